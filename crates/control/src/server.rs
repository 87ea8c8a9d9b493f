//! Serves HTTP on one thread of its own, within limits that no client can stretch.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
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
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::{Guard, Peer, Refusal, Steward, api, dashboard, tls};

const MOST_CONNECTIONS: usize = 128;
const MOST_HEADER_BYTES: usize = 16 << 10;
const MOST_BODY_BYTES: usize = 256 << 10;
/// For a handshake, for a request's headers, for its body, and between requests.
const PATIENCE: Duration = Duration::from_secs(10);
/// After this a connection takes no more requests, and has as long again to finish its last.
const LIFETIME: Duration = Duration::from_secs(60);
const MOST_WAITING_CHANGES: usize = 64;

/// What the routes have to work with.
#[derive(Clone)]
pub struct Service {
    pub steward: Arc<Steward>,
    pub guard: Arc<Guard>,
    waiting: Arc<Semaphore>,
    pub(crate) recording: Arc<Semaphore>,
}

impl Service {
    /// Does work that waits, away from the thread that serves. It is finished even if its client leaves.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Steward) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let busy = |_| Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too many changes are waiting; try again");
        let (place, steward) =
            (self.waiting.clone().try_acquire_owned().map_err(busy)?, self.steward.clone());
        let done = tokio::task::spawn_blocking(move || {
            let _place = place;
            work(&steward)
        });
        done.await.map_err(Refusal::failed)?
    }
}

/// An open socket, on which nothing is answered yet.
pub struct Listener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    guard: Guard,
}

impl Listener {
    /// Reads the certificate and its key, without listening.
    pub fn check(control: &config::Control) -> anyhow::Result<()> {
        tls::acceptor(control).map(drop)
    }

    /// None if `control` names no address.
    pub fn bind(control: &config::Control) -> anyhow::Result<Option<Self>> {
        let Some(address) = control.listen else { return Ok(None) };
        let (tls, guard) = (tls::acceptor(control)?, Guard::new(control)?);
        let socket = std::net::TcpListener::bind(address).map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; choose another address or port")
        })?;
        socket.set_nonblocking(true)?;
        Ok(Some(Self { address: socket.local_addr()?, socket, tls, guard }))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until the process ends, on the cores of the calling thread. `more` adds routes, and may start tasks.
    pub fn serve(self, steward: Arc<Steward>, more: impl FnOnce(&Service) -> Router) -> anyhow::Result<()> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
        let url = self.url();
        let service = Service {
            steward,
            guard: Arc::new(self.guard),
            waiting: Arc::new(Semaphore::new(MOST_WAITING_CHANGES)),
            recording: Arc::new(Semaphore::new(1)),
        };
        let (socket, more) = {
            let _inside = runtime.enter();
            (TcpListener::from_std(self.socket)?, more(&service))
        };
        let routes = api::routes(service).merge(dashboard::routes()).merge(more);
        let routes = routes
            .fallback(async || Refusal::not_found("there is nothing here"))
            .layer(middleware::from_fn(frame));
        let serve = move || runtime.block_on(accept(socket, self.tls, routes));
        std::thread::Builder::new()
            .name("http".into())
            .spawn(serve)
            .context("cannot start the HTTP server")?;
        tracing::info!("listening on {url}");
        Ok(())
    }
}

/// Reads each body whole before any route sees it, and marks each response.
async fn frame(request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    let mut response = match read(body).await {
        Ok(bytes) => next.run(Request::from_parts(parts, bytes.into())).await,
        Err(refusal) => refusal.into_response(),
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

async fn read(body: Body) -> Result<Bytes, Refusal> {
    let too_large = || Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "a body may be at most 256 KiB");
    if body.size_hint().lower() > MOST_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let read = timeout(PATIENCE, axum::body::to_bytes(body, MOST_BODY_BYTES)).await;
    read.map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?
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
        if open.len() >= MOST_CONNECTIONS {
            // The oldest of whoever has most makes way, so that no crowd of idle clients keeps an operator out.
            let count = |peer: IpAddr| open.iter().filter(|other| other.0 == peer).count();
            let oldest = (0..open.len()).rev().max_by_key(|&index| count(open[index].0));
            oldest.and_then(|index| open.remove(index)).inspect(|(_, task)| task.abort());
        }
        let peer = from.ip().to_canonical();
        open.push_back((peer, tokio::spawn(greet(stream, Peer(peer), tls.clone(), routes.clone()))));
        // So that a burst of connections cannot push one out before it has had a turn.
        tokio::task::yield_now().await;
    }
}

async fn greet(stream: TcpStream, peer: Peer, tls: Option<TlsAcceptor>, routes: Router) {
    let _ = stream.set_nodelay(true);
    match tls {
        None => converse(stream, peer, routes).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(stream)).await {
                converse(stream, peer, routes).await;
            }
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send, peer: Peer, routes: Router) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        routes.call(request)
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MOST_HEADER_BYTES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
