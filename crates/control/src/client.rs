//! Asks a gateway, or a registry, one thing at a time.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use axum::body::{Body, Bytes};
use axum::http::uri::Authority;
use axum::http::{Method, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::tls;

/// The status of 1024 streams takes a few megabytes.
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Client {
    authority: Authority,
    tls: Option<TlsConnector>,
    token: Option<String>,
    patience: Duration,
}

pub struct Answer {
    pub status: StatusCode,
    pub body: Bytes,
}

impl Answer {
    /// The body, or else the reason that the server gave.
    pub fn json(&self) -> anyhow::Result<Value> {
        let body = serde_json::from_slice::<Value>(&self.body);
        if self.status.is_success() {
            return body.context("the answer is not JSON; is this a gateway?");
        }
        bail!(
            "{}",
            body.ok()
                .and_then(|body| Some(body["error"].as_str()?.to_owned()))
                .unwrap_or(self.status.to_string())
        )
    }
}

impl Client {
    /// `url` is a host and port, with or without a scheme. For https, the server must have `certificate`.
    pub fn new(
        url: &str,
        certificate: Option<&Path>,
        token: Option<String>,
        patience: Duration,
    ) -> anyhow::Result<Self> {
        let uri =
            url.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), None | Some("http" | "https")));
        let wrong = || anyhow!("{url:?} is not an address; write it like http://127.0.0.1:9134");
        let uri = uri.ok_or_else(wrong)?;
        let tls = match (uri.scheme_str(), certificate) {
            (Some("https"), None) => bail!("https needs the server's certificate; give --certificate FILE"),
            (Some("https") | None, Some(file)) => Some(tls::connector(file)?),
            _ => None,
        };
        Ok(Self { authority: uri.authority().ok_or_else(wrong)?.clone(), tls, token, patience })
    }

    /// For a caller that has no runtime.
    pub fn ask_and_wait(&self, method: Method, path: &str) -> anyhow::Result<Answer> {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(self.ask(method, path, None))
    }

    pub async fn ask(&self, method: Method, path: &str, body: Option<&Value>) -> anyhow::Result<Answer> {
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
        let answer = tokio::time::timeout(self.patience, self.connect(request?)).await;
        answer
            .unwrap_or_else(|_| Err(anyhow!("it took too long")))
            .with_context(|| format!("no answer from {}", self.authority))
    }

    async fn connect(&self, request: Request<Body>) -> anyhow::Result<Answer> {
        let host = self.authority.host().trim_matches(['[', ']']);
        let port = self.authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => exchange(tls.connect(host.to_owned().try_into()?, stream).await?, request).await,
            None => exchange(stream, request).await,
        }
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Body>,
) -> anyhow::Result<Answer> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let answer = async move {
        let (parts, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MOST_BYTES).collect().await.map_err(|error| anyhow!(error))?;
        Ok(Answer { status: parts.status, body: body.to_bytes() })
    };
    // The connection ends when the sender is dropped.
    tokio::join!(answer, connection).0
}
