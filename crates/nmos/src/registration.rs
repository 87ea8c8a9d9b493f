//! Keeps a registry's copy of the node's resources up to date, and moves to another registry when that one fails
//! (IS-04, "Behaviour: Registration").
//!
//! It only ever waits on sockets, on the HTTP thread, so nothing that a registry does reaches the video.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::{Method, StatusCode};
use control::{Answer, Client, ClientError};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use crate::catalogue::Key;
use crate::discovery::Discovery;
use crate::identity::Kind;
use crate::state::NodeState;

const API: &str = "/x-nmos/registration/v1.3";
const HEARTBEAT: Duration = Duration::from_secs(5);
/// This is short enough to reach the next registry before the node expires, after twelve seconds (IS-04).
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(8));

fn path_of(key: &Key) -> String {
    format!("{API}/resource/{}s/{}", key.0.name(), key.1)
}

fn own_key(node: &NodeState) -> Key {
    (Kind::Node, node.identity.id(Kind::Node, ""))
}

/// Why the node no longer uses a registry.
#[derive(Debug, thiserror::Error)]
enum RegistryError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("it answers a heartbeat with {0}")]
    HeartbeatRefused(StatusCode),
    #[error("it answers the node's registration with {0}")]
    NodeRefused(StatusCode),
    #[error("it answers {0}")]
    ServerError(StatusCode),
    #[error("the node has left")]
    Left,
}

/// Registers one node, until it is told to leave.
pub(crate) struct Registrar {
    node: Arc<NodeState>,
    /// The registry that the node is registered with.
    registry: Mutex<Option<Client>>,
    has_left: AtomicBool,
}

impl Registrar {
    pub(crate) fn new(node: Arc<NodeState>) -> Self {
        Self { node, registry: Mutex::new(None), has_left: false.into() }
    }

    pub(crate) fn unregister(&self) {
        self.has_left.store(true, Ordering::SeqCst);
        // The lock is released before the request, since the HTTP thread takes it too.
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(registry) = registry {
            let _ = registry.request_blocking(Method::DELETE, &path_of(&own_key(&self.node)));
        }
    }

    fn has_left(&self) -> bool {
        self.has_left.load(Ordering::SeqCst)
    }

    pub(crate) async fn keep_registered(self: Arc<Self>) {
        let mut discovery = Discovery::new(&self.node.config);
        let mut registration = Registration {
            registrar: &self,
            node: &self.node,
            registered: BTreeMap::new(),
            is_accepted: false,
        };
        let (mut failed, mut warned, mut pause) = (Vec::new(), Vec::new(), RETRY_PAUSES.0);
        loop {
            let Some(address) =
                discovery.registries().await.into_iter().find(|address| !failed.contains(address))
            else {
                sleep(pause).await;
                pause = if failed.is_empty() { RETRY_PAUSES.0 } else { (2 * pause).min(RETRY_PAUSES.1) };
                failed.clear();
                continue;
            };
            let Err(error) = registration.follow(&address).await;
            if self.has_left() {
                return;
            }
            if std::mem::take(&mut registration.is_accepted) {
                (warned, pause) = (Vec::new(), RETRY_PAUSES.0);
            }
            if !warned.contains(&address) {
                warn!("NMOS: the registry at {address} has failed: {error}");
                warned.push(address.clone());
            }
            failed.push(address);
        }
    }
}

struct Registration<'a> {
    registrar: &'a Registrar,
    node: &'a NodeState,
    /// The versions that the registry has. A facility's registries share what they hold, so this outlasts a failover.
    registered: BTreeMap<Key, Duration>,
    /// Whether the registry now followed has accepted the node.
    is_accepted: bool,
}

impl Registration<'_> {
    /// Returns when the registry fails, or the node has left.
    async fn follow(&mut self, address: &str) -> Result<Infallible, RegistryError> {
        let registry = Client::for_url(address, None, None, REQUEST_TIMEOUT)?;
        let mut next_heartbeat = Instant::now();
        loop {
            self.check_present()?;
            if Instant::now() >= next_heartbeat {
                next_heartbeat = Instant::now() + HEARTBEAT;
                if self.registered.is_empty() || !self.send_heartbeat(&registry).await? {
                    self.register_afresh(&registry).await?;
                    info!("NMOS: registered with {address}");
                } else if !self.is_accepted {
                    info!("NMOS: carrying on with the registry at {address}");
                }
            }
            self.is_accepted = true;
            *self.registrar.registry.lock().unwrap_or_else(PoisonError::into_inner) = Some(registry.clone());
            self.send_changes(&registry, next_heartbeat).await?;
            sleep_until(next_heartbeat.min(Instant::now() + POLL_INTERVAL)).await;
        }
    }

    fn check_present(&self) -> Result<(), RegistryError> {
        if self.registrar.has_left() { Err(RegistryError::Left) } else { Ok(()) }
    }

    /// Returns whether the registry knows the node.
    async fn send_heartbeat(&self, registry: &Client) -> Result<bool, RegistryError> {
        let answer = registry
            .request(Method::POST, &format!("{API}/health/nodes/{}", own_key(self.node).1), None)
            .await?;
        let is_unknown = [StatusCode::NOT_FOUND, StatusCode::CONFLICT].contains(&answer.status);
        if !is_unknown && !answer.status.is_success() {
            return Err(RegistryError::HeartbeatRefused(answer.status));
        }
        Ok(!is_unknown)
    }

    async fn register_afresh(&mut self, registry: &Client) -> Result<(), RegistryError> {
        let key = own_key(self.node);
        self.registered.clear();
        let mut status = self.post(registry, &key).await?;
        // The registry still has the node from an earlier run, perhaps with streams that are gone.
        if [StatusCode::OK, StatusCode::CONFLICT].contains(&status) {
            registry.request(Method::DELETE, &path_of(&key), None).await?;
            status = self.post(registry, &key).await?;
        }
        if !status.is_success() {
            self.registered.clear();
            return Err(RegistryError::NodeRefused(status));
        }
        Ok(())
    }

    /// Parents are added first, and children removed first. It stops when a heartbeat is due.
    async fn send_changes(&mut self, registry: &Client, until: Instant) -> Result<(), RegistryError> {
        let (changed, gone): (Vec<Key>, Vec<Key>) = self.node.with_catalogue(|catalogue, _| {
            let changed =
                catalogue.resources.iter().filter(|(key, it)| self.registered.get(key) != Some(&it.version));
            let gone = self.registered.keys().rev().filter(|key| !catalogue.resources.contains_key(key));
            (changed.map(|(key, _)| key.clone()).collect(), gone.cloned().collect())
        });
        for key in changed.iter().take_while(|_| Instant::now() < until) {
            self.post(registry, key).await?;
        }
        for key in gone.iter().take_while(|_| Instant::now() < until) {
            unless_server_error(registry.request(Method::DELETE, &path_of(key), None).await?)?;
            self.registered.remove(key);
        }
        Ok(())
    }

    /// Registers one resource. A resource that is refused is not offered again until it changes, as IS-04 asks.
    async fn post(&mut self, registry: &Client, key: &Key) -> Result<StatusCode, RegistryError> {
        // The node may have left while the last request was under way.
        self.check_present()?;
        let found = self
            .node
            .with_catalogue(|catalogue, _| catalogue.resources.get(key).map(|it| (it.version, it.to_json())));
        let Some((version, data)): Option<(_, Value)> = found else { return Ok(StatusCode::NO_CONTENT) };
        let body = json!({ "type": key.0.name(), "data": data });
        let answer = unless_server_error(
            registry.request(Method::POST, &format!("{API}/resource"), Some(&body)).await?,
        )?;
        if let Some(error) =
            answer.to_json().err().filter(|_| !answer.status.is_success() && key.0 != Kind::Node)
        {
            warn!("NMOS: the registry refuses {} {}: {:?}", key.0.name(), key.1, error.to_string());
        }
        self.registered.insert(key.clone(), version);
        Ok(answer.status)
    }
}

fn unless_server_error(answer: Answer) -> Result<Answer, RegistryError> {
    if answer.status.is_server_error() { Err(RegistryError::ServerError(answer.status)) } else { Ok(answer) }
}
