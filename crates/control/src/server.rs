//! Serves HTTP on one thread of its own, within limits that no client can stretch.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::auth::{Auth, Peer};
use crate::error::ApiError;
use crate::manager::ConfigManager;
use crate::service::Service;
use crate::tls::{self, TlsError};
use crate::{api, dashboard};

const MAX_CONNECTIONS: usize = 128;
const MAX_HEADER_BYTES: usize = 16 << 10;
const MAX_BODY_BYTES: usize = 256 << 10;
/// The time allowed for a handshake, for a request's headers, for its body, and between requests.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection takes no more requests, and has as long again to finish its last.
const LIFETIME: Duration = Duration::from_secs(60);

/// Why the HTTP server did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// The certificate or its key cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The token file cannot be used.
    #[error(transparent)]
    Token(#[from] config::TokenError),
    /// This address cannot be listened on.
    #[error("cannot listen on {0}: {1}; choose another address or port")]
    Listen(SocketAddr, io::Error),
    /// The server's runtime or thread could not be made.
    #[error("cannot start the HTTP server: {0}")]
    Spawn(io::Error),
}

/// An open socket, on which nothing is answered yet.
pub struct Listener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    auth: Auth,
}

impl Listener {
    /// Reads the certificate and its key, without listening.
    pub fn check_tls(control: &config::Control) -> Result<(), TlsError> {
        tls::acceptor(control).map(drop)
    }

    /// Opens the socket that `control` names, if it names one.
    pub fn open(control: &config::Control) -> Result<Option<Self>, ServerError> {
        let Some(address) = control.listen else { return Ok(None) };
        let (tls, auth) = (tls::acceptor(control)?, Auth::new(control)?);
        let failed = |error| ServerError::Listen(address, error);
        let socket = std::net::TcpListener::bind(address).map_err(failed)?;
        socket.set_nonblocking(true).map_err(failed)?;
        Ok(Some(Self { address: socket.local_addr().map_err(failed)?, socket, tls, auth }))
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its scheme and address.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Starts a thread that serves until the process ends, on the cores of the calling thread. `more` adds routes, and
    /// may start tasks.
    pub fn spawn(
        self,
        manager: Arc<ConfigManager>,
        more: impl FnOnce(&Service) -> Router,
    ) -> Result<(), ServerError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(4)
            .build()
            .map_err(ServerError::Spawn)?;
        let url = self.url();
        let service = Service::new(manager, self.auth);
        let (socket, more) = {
            let _inside = runtime.enter();
            (TcpListener::from_std(self.socket).map_err(ServerError::Spawn)?, more(&service))
        };
        let routes = api::routes(service).merge(dashboard::routes()).merge(more);
        let routes = routes
            .fallback(async || ApiError::not_found("there is nothing here"))
            .layer(middleware::from_fn(buffer_body));
        let serve = move || runtime.block_on(accept(socket, self.tls, routes));
        std::thread::Builder::new().name("http".into()).spawn(serve).map_err(ServerError::Spawn)?;
        tracing::info!("listening on {url}");
        Ok(())
    }
}

/// Reads each body whole before any route sees it, and adds the headers that every response has.
async fn buffer_body(request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    let mut response = match read(body).await {
        Ok(bytes) => next.run(Request::from_parts(parts, bytes.into())).await,
        Err(error) => error.into_response(),
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

async fn read(body: Body) -> Result<Bytes, ApiError> {
    let too_large = || ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "a body may be at most 256 KiB");
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let read = timeout(READ_TIMEOUT, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
    read.map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?
        .map_err(|_| too_large())
}

async fn accept(socket: TcpListener, tls: Option<TlsAcceptor>, routes: Router) {
    let mut open: VecDeque<(IpAddr, JoinHandle<()>)> = VecDeque::new();
    loop {
        let Ok((stream, from)) = socket.accept().await else {
            sleep(Duration::from_millis(50)).await; // Out of descriptors, most likely.
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            // The oldest connection of the address that has the most is closed, so that idle clients cannot keep
            // an operator out.
            let count = |peer: IpAddr| open.iter().filter(|other| other.0 == peer).count();
            let oldest = (0..open.len()).rev().max_by_key(|&index| count(open[index].0));
            oldest.and_then(|index| open.remove(index)).inspect(|(_, task)| task.abort());
        }
        let peer = from.ip().to_canonical();
        open.push_back((peer, tokio::spawn(handshake(stream, Peer(peer), tls.clone(), routes.clone()))));
        // Without this, a burst of connections could close one before it had been served.
        tokio::task::yield_now().await;
    }
}

async fn handshake(stream: TcpStream, peer: Peer, tls: Option<TlsAcceptor>, routes: Router) {
    let _ = stream.set_nodelay(true);
    match tls {
        None => serve_connection(stream, peer, routes).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = timeout(READ_TIMEOUT, tls.accept(stream)).await {
                serve_connection(stream, peer, routes).await;
            }
        }
    }
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Peer,
    routes: Router,
) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        routes.call(request)
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).max_buf_size(MAX_HEADER_BYTES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
