//! An HTTP client for a gateway or a registry, with one connection for each request.

use std::io;
use std::path::Path;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::uri::Authority;
use axum::http::{Method, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::tls::{self, TlsError};

/// The status of 1024 streams takes a few megabytes.
const MAX_BODY_BYTES: usize = 64 << 20;

/// Why a request brought no usable answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// This text is not a server's address.
    #[error("{0:?} is not an address; write it like http://127.0.0.1:9134")]
    BadUrl(String),
    /// The address is https, and no certificate was given.
    #[error("https needs the server's certificate; give --certificate FILE")]
    NoCertificate,
    /// The certificate cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The path or the token cannot be put in a request.
    #[error(transparent)]
    BadRequest(#[from] axum::http::Error),
    /// The server at this address could not be reached, or did not answer in time.
    #[error("no answer from {0}: {cause}", cause = with_causes(.1))]
    NoAnswer(Authority, io::Error),
    /// The server answered with this error status, for this reason.
    #[error("{1}")]
    Refused(StatusCode, String),
    /// The server's answer is not JSON.
    #[error("the answer is not JSON; is this a gateway?: {0}")]
    NotJson(serde_json::Error),
}

/// hyper's own messages leave out their causes.
fn with_causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}

/// Sends requests to one server.
#[derive(Clone)]
pub struct Client {
    authority: Authority,
    tls: Option<TlsConnector>,
    token: Option<String>,
    timeout: Duration,
}

/// A server's response.
pub struct Answer {
    /// Its status.
    pub status: StatusCode,
    /// Its whole body.
    pub body: Bytes,
}

impl Answer {
    /// The body of a successful response. Any other response gives an error with the server's reason.
    pub fn to_json(&self) -> Result<Value, ClientError> {
        let body = serde_json::from_slice::<Value>(&self.body);
        if self.status.is_success() {
            return body.map_err(ClientError::NotJson);
        }
        let reason = body.ok().and_then(|body| Some(body["error"].as_str()?.to_owned()));
        Err(ClientError::Refused(self.status, reason.unwrap_or(self.status.to_string())))
    }
}

impl Client {
    /// `url` is a host and port, with or without a scheme. For https, the server must have `certificate`. The token
    /// is sent only with requests that make changes.
    pub fn for_url(
        url: &str,
        certificate: Option<&Path>,
        token: Option<String>,
        timeout: Duration,
    ) -> Result<Self, ClientError> {
        let uri =
            url.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), None | Some("http" | "https")));
        let wrong = || ClientError::BadUrl(url.into());
        let uri = uri.ok_or_else(wrong)?;
        let tls = match (uri.scheme_str(), certificate) {
            (Some("https"), None) => return Err(ClientError::NoCertificate),
            (Some("https") | None, Some(file)) => Some(tls::connector(file)?),
            _ => None,
        };
        Ok(Self { authority: uri.authority().ok_or_else(wrong)?.clone(), tls, token, timeout })
    }

    /// As [`request`](Self::request) with no body, for a caller that has no runtime.
    pub fn request_blocking(&self, method: Method, path: &str) -> Result<Answer, ClientError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|error| self.no_answer(error))?.block_on(self.request(method, path, None))
    }

    /// Sends one request, and waits for the whole response.
    pub async fn request(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Answer, ClientError> {
        let mut request =
            Request::builder().method(&method).uri(path).header(header::HOST, self.authority.as_str());
        if let Some(token) = self.token.as_ref().filter(|_| !method.is_safe()) {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = match body {
            Some(body) => {
                request.header(header::CONTENT_TYPE, "application/json").body(Body::from(body.to_string()))
            }
            None if method == Method::POST => request.header(header::CONTENT_LENGTH, 0).body(Body::empty()),
            None => request.body(Body::empty()),
        };
        let answer = tokio::time::timeout(self.timeout, self.connect(request?)).await;
        let too_slow = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "it took too long"));
        answer.unwrap_or_else(too_slow).map_err(|error| self.no_answer(error))
    }

    fn no_answer(&self, error: io::Error) -> ClientError {
        ClientError::NoAnswer(self.authority.clone(), error)
    }

    async fn connect(&self, request: Request<Body>) -> io::Result<Answer> {
        let host = self.authority.host().trim_matches(['[', ']']);
        let port = self.authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                exchange(
                    tls.connect(host.to_owned().try_into().map_err(io::Error::other)?, stream).await?,
                    request,
                )
                .await
            }
            None => exchange(stream, request).await,
        }
    }
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, request: Request<Body>) -> io::Result<Answer> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    let answer = async move {
        let (parts, body) = sender.send_request(request).await.map_err(io::Error::other)?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(io::Error::other)?;
        Ok(Answer { status: parts.status, body: body.to_bytes() })
    };
    // The connection ends when the sender is dropped.
    tokio::join!(answer, connection).0
}
