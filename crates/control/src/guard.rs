//! Who may change the gateway.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use crate::Refusal;

/// The address that a request came from, among its extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub IpAddr);

/// It has no `Debug`, so that the token cannot reach a log.
pub struct Guard {
    token: Option<String>,
}

impl Guard {
    pub(crate) fn new(control: &config::Control) -> anyhow::Result<Self> {
        let token = control.token_file.as_deref().map(config::read_token).transpose();
        Ok(Self { token: token.map_err(anyhow::Error::msg)? })
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub fn admits(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let Some(token) = &self.token else {
            return admits_page(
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
        Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "this needs the gateway's token; send `Authorization: Bearer TOKEN`",
        ))
    }
}

/// With no token the gateway listens on loopback, where any page in a browser on this machine can reach it.
fn admits_page(host: Option<&str>, origin: Option<&str>, site: Option<&str>) -> Result<(), Refusal> {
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
    Err(Refusal::new(
        StatusCode::FORBIDDEN,
        "without a token, changes are taken only at a loopback address, and from no other site's page; set `token_file`",
    ))
}
