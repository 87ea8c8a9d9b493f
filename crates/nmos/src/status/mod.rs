//! Status monitors (BCP-008-01 and -02) for every receiver and sender, served over IS-12's WebSocket.

mod classes;
mod commands;
mod datatypes;
mod device;
mod facts;
mod monitor;
mod session;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::{State, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::get;
use axum::{Extension, Router};
use control::{ApiError, Peer};
use serde_json::Value;
use tokio::sync::{Semaphore, broadcast};

use self::device::Device;
use crate::catalogue::Key;
use crate::state::NodeState;

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
const MAX_SESSIONS: usize = 32;
const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// A session that falls this many batches of notifications behind is closed.
const MAX_BACKLOG: usize = 256;

pub(crate) struct StatusService {
    node: Arc<NodeState>,
    device: Mutex<Device>,
    notifications: broadcast::Sender<Arc<[Value]>>,
    sessions: Arc<Semaphore>,
}

impl StatusService {
    pub(crate) fn new(node: Arc<NodeState>) -> Self {
        let (device, notifications) =
            (Device::new(&node.identity).into(), broadcast::Sender::new(MAX_BACKLOG));
        Self { node, device, notifications, sessions: Semaphore::new(MAX_SESSIONS).into() }
    }

    pub(crate) fn routes(self: Arc<Self>) -> Router {
        Router::new()
            .route("/x-nmos/ncp/v1.0", get(connect))
            .route("/x-nmos/ncp/v1.0/", get(connect))
            .with_state(self)
    }

    pub(crate) async fn keep_current(self: Arc<Self>) {
        loop {
            self.with_device(|device| self.review(device));
            tokio::time::sleep(REVIEW_INTERVAL).await;
        }
    }

    /// IS-05 has activated or deactivated a sender or a receiver.
    pub(crate) fn note_activation(&self, key: &Key) {
        self.with_device(|device| {
            device.note_activation(key);
            self.review(device);
        });
    }

    fn review(&self, device: &mut Device) {
        device.review(&self.node, &self.node.service.manager.gateway().report(), Instant::now());
    }

    /// Gives the device to `work`, and tells the sessions what that has changed.
    fn with_device<T>(&self, work: impl FnOnce(&mut Device) -> T) -> T {
        let mut device: MutexGuard<_> = self.device.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = work(&mut device);
        if !device.notifications.is_empty() {
            let _ = self.notifications.send(device.notifications.drain(..).collect());
        }
        outcome
    }
}

async fn connect(
    State(status): State<Arc<StatusService>>,
    Extension(Peer(peer)): Extension<Peer>,
    headers: HeaderMap,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, ApiError> {
    status.node.authorize(peer, &headers)?;
    let upgrade =
        upgrade.map_err(|_| ApiError::invalid("IS-12 needs a WebSocket; connect with ws:// or wss://"))?;
    let permit = status.sessions.clone().try_acquire_owned().map_err(|_| {
        ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{MAX_SESSIONS} controllers are connected already; close one"),
        )
    })?;
    let upgrade = upgrade.max_message_size(MAX_MESSAGE_BYTES).max_frame_size(MAX_MESSAGE_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        session::serve(&status, socket).await;
        drop(permit);
    }))
}
