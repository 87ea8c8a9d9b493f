//! Who may change the gateway.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};
use subtle::ConstantTimeEq;

use crate::error::ApiError;

/// The address that a request came from. The server puts it among the extensions of each request.
#[derive(Clone, Copy)]
pub struct Peer(pub IpAddr);

/// Decides who may change the gateway. It has no `Debug`, so that the token cannot reach a log.
pub struct Auth {
    token: Option<String>,
}

impl Auth {
    pub(crate) fn new(control: &config::Control) -> Result<Self, config::TokenError> {
        Ok(Self { token: control.token_file.as_deref().map(config::load_token).transpose()? })
    }

    /// Whether changes need a bearer token.
    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    /// Checks that a request with these headers may make a change (RFC 6750, section 2.1).
    pub fn authorize(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let Some(token) = &self.token else {
            return authorize_page(
                text(header::HOST),
                text(header::ORIGIN),
                text(header::HeaderName::from_static("sec-fetch-site")),
            );
        };
        let offered = text(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let offered = offered
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map_or("", |(_, token)| token.trim());
        if offered.as_bytes().ct_eq(token.as_bytes()).into() {
            return Ok(());
        }
        Err(if offered.is_empty() { ApiError::Unauthorized } else { ApiError::WrongToken })
    }
}

/// With no token the gateway listens on loopback, where any page in a browser on this machine can reach it.
fn authorize_page(host: Option<&str>, origin: Option<&str>, site: Option<&str>) -> Result<(), ApiError> {
    // A page whose own name has been pointed at 127.0.0.1 is of the same origin to its browser.
    let is_loopback = |host: &str| {
        host.parse::<Authority>().is_ok_and(|host| {
            let address = host.host().trim_matches(['[', ']']).parse::<IpAddr>();
            host.host().eq_ignore_ascii_case("localhost")
                || address.is_ok_and(|address| address.is_loopback())
        })
    };
    let is_own =
        |origin: &str| origin.split_once("://").is_some_and(|(_, authority)| Some(authority) == host);
    if host.is_none_or(is_loopback)
        && origin.is_none_or(is_own)
        && site.is_none_or(|site| ["same-origin", "none"].contains(&site))
    {
        return Ok(());
    }
    Err(ApiError::Forbidden)
}
