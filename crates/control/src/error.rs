//! Why a request was not carried out.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use config::StreamError;
use model::{ChangeError, RecordError, SelectError};
use schemars::JsonSchema;
use serde::Serialize;

use crate::state::StateError;

/// Why a request was not carried out. The variant decides the HTTP status.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ApiError {
    /// The request is malformed (400).
    #[error("{0}")]
    Invalid(String),
    /// A stream's table is wrong (400).
    #[error(transparent)]
    Table(#[from] StreamError),
    /// The configuration file that was to be reloaded is wrong (400).
    #[error(transparent)]
    Config(#[from] config::Error),
    /// The token is absent (401).
    #[error("this needs the gateway's token; send `Authorization: Bearer TOKEN`")]
    Unauthorized,
    /// The token is wrong (401).
    #[error("the token is wrong; send the gateway's own as `Authorization: Bearer TOKEN`")]
    WrongToken,
    /// The gateway has no token, and the request may be from another site's page (403).
    #[error(
        "without a token, changes are taken only at a loopback address, and from no other site's page; set `token_file`"
    )]
    Forbidden,
    /// There is no such route, stream or resource (404).
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, but the gateway's state does not allow it (409).
    #[error("{0}")]
    Conflict(String),
    /// The running gateway has refused the change (409).
    #[error(transparent)]
    Change(#[from] ChangeError),
    /// The running gateway has refused to record (409).
    #[error(transparent)]
    Record(#[from] RecordError),
    /// The running gateway has refused to put a source on air (409).
    #[error(transparent)]
    Select(#[from] SelectError),
    /// Too many changes wait for their turn (429).
    #[error("too many changes are waiting; try again")]
    Busy,
    /// The state file could not be written (500).
    #[error(transparent)]
    State(#[from] StateError),
    /// The error arose while the stream with this name was being changed.
    #[error("stream `{0}`: {1}")]
    InStream(String, Box<ApiError>),
    /// An error with a status that no other variant has.
    #[error("{1}")]
    Other(StatusCode, String),
}

// Callers rely on these, and the I/O errors inside are never changed.
impl std::panic::UnwindSafe for ApiError {}
impl std::panic::RefUnwindSafe for ApiError {}

impl ApiError {
    /// An error with any status.
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self::Other(status, reason.into())
    }

    /// An [`Invalid`](Self::Invalid) error.
    pub fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid(reason.into())
    }

    /// A [`NotFound`](Self::NotFound) error.
    pub fn not_found(reason: impl Into<String>) -> Self {
        Self::NotFound(reason.into())
    }

    pub(crate) fn no_stream(name: &str) -> Self {
        Self::not_found(format!("there is no stream {name:?}"))
    }

    pub(crate) fn internal(error: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }

    /// Names the stream at fault, unless the error does already.
    pub(crate) fn in_stream(self, name: &str) -> Self {
        if self.streams().first() == Some(&name) { self } else { Self::InStream(name.into(), Box::new(self)) }
    }

    /// The names of the streams at fault: the one that was refused, and any that it clashes with.
    pub fn streams(&self) -> Vec<&str> {
        match self {
            Self::InStream(name, _) | Self::Change(ChangeError::Stream { name, .. }) => vec![name],
            Self::Table(StreamError::Invalid { stream, other_stream, .. }) => {
                [stream].into_iter().chain(other_stream).map(String::as_str).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The HTTP status that the client is sent.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) | Self::Table(_) | Self::Config(_) => StatusCode::BAD_REQUEST,
            Self::Unauthorized | Self::WrongToken => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound(_) | Self::Select(SelectError::NoSuchStream(_)) => StatusCode::NOT_FOUND,
            Self::Conflict(_) | Self::Change(_) | Self::Record(_) | Self::Select(_) => StatusCode::CONFLICT,
            Self::Busy => StatusCode::TOO_MANY_REQUESTS,
            Self::State(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::InStream(_, error) => error.status(),
            Self::Other(status, _) => *status,
        }
    }
}

/// Why a request was refused. This is the error object of NMOS IS-04.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(crate) struct ErrorBody {
    /// The HTTP status.
    code: u16,
    /// The cause, and how to mend it.
    error: String,
    debug: Option<String>,
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = self.status();
        let body = ErrorBody { code: status.as_u16(), error: self.to_string(), debug: None };
        let mut response = (status, Json(body)).into_response();
        // RFC 6750, section 3.
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
