//! Keeps a registry's copy of the catalogue true, and moves to another when that one fails.
//!
//! It only ever waits on sockets, on the HTTP thread, so nothing that a registry does reaches the video.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use anyhow::ensure;
use axum::http::{Method, StatusCode};
use control::{Answer, Client};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use crate::catalogue::Key;
use crate::discovery::Discovery;
use crate::identity::Kind;
use crate::node::Node;

const API: &str = "/x-nmos/registration/v1.3";
const HEARTBEAT: Duration = Duration::from_secs(5);
/// Short enough to reach the next registry before the first forgets the node, after twelve seconds.
const PATIENCE: Duration = Duration::from_secs(2);
const LOOK_FOR_CHANGES: Duration = Duration::from_millis(200);
const PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(8));

fn path_of(key: &Key) -> String {
    format!("{API}/resource/{}s/{}", key.0.name(), key.1)
}

fn own_key(node: &Node) -> Key {
    (Kind::Node, node.identity.id(Kind::Node, ""))
}

pub(crate) fn unregister(node: &Node, registry: &Client) {
    let _ = registry.ask_and_wait(Method::DELETE, &path_of(&own_key(node)));
}

pub(crate) async fn keep_registered(node: Arc<Node>) {
    let mut discovery = Discovery::new(&node.config);
    let mut registration = Registration { node, registered: BTreeMap::new(), was_heard: false };
    let (mut failed, mut warned, mut pause) = (Vec::new(), Vec::new(), PAUSES.0);
    loop {
        let Some(address) =
            discovery.registries().await.into_iter().find(|address| !failed.contains(address))
        else {
            sleep(pause).await;
            pause = if failed.is_empty() { PAUSES.0 } else { (2 * pause).min(PAUSES.1) };
            failed.clear();
            continue;
        };
        let Err(error) = registration.follow(&address).await;
        if registration.node.has_left() {
            return;
        }
        if std::mem::take(&mut registration.was_heard) {
            (warned, pause) = (Vec::new(), PAUSES.0);
        }
        if !warned.contains(&address) {
            warn!("NMOS: the registry at {address} has failed: {error:#}");
            warned.push(address.clone());
        }
        failed.push(address);
    }
}

struct Registration {
    node: Arc<Node>,
    /// The versions that the registry has. A plant's registries share what they hold, so this outlasts a failover.
    registered: BTreeMap<Key, Duration>,
    /// Whether the registry now followed has accepted the node.
    was_heard: bool,
}

impl Registration {
    /// Returns when the registry fails, or the node has left.
    async fn follow(&mut self, address: &str) -> anyhow::Result<Infallible> {
        let registry = Client::new(address, None, None, PATIENCE)?;
        let mut next_heartbeat = Instant::now();
        loop {
            self.check_present()?;
            if Instant::now() >= next_heartbeat {
                next_heartbeat = Instant::now() + HEARTBEAT;
                if self.registered.is_empty() || !self.beat(&registry).await? {
                    self.register_afresh(&registry).await?;
                    info!("NMOS: registered with {address}");
                } else if !self.was_heard {
                    info!("NMOS: carrying on with the registry at {address}");
                }
            }
            self.was_heard = true;
            *self.node.registry.lock().unwrap_or_else(PoisonError::into_inner) = Some(registry.clone());
            self.send_changes(&registry, next_heartbeat).await?;
            sleep_until(next_heartbeat.min(Instant::now() + LOOK_FOR_CHANGES)).await;
        }
    }

    fn check_present(&self) -> anyhow::Result<()> {
        ensure!(!self.node.has_left(), "the node has left");
        Ok(())
    }

    /// Returns whether the registry knows the node.
    async fn beat(&self, registry: &Client) -> anyhow::Result<bool> {
        let answer = registry
            .ask(Method::POST, &format!("{API}/health/nodes/{}", own_key(&self.node).1), None)
            .await?;
        let is_unknown = [StatusCode::NOT_FOUND, StatusCode::CONFLICT].contains(&answer.status);
        ensure!(is_unknown || answer.status.is_success(), "it answers a heartbeat with {}", answer.status);
        Ok(!is_unknown)
    }

    async fn register_afresh(&mut self, registry: &Client) -> anyhow::Result<()> {
        let key = own_key(&self.node);
        self.registered.clear();
        let mut status = self.post(registry, &key).await?;
        // It still has the node from an earlier run, perhaps with streams that are gone.
        if [StatusCode::OK, StatusCode::CONFLICT].contains(&status) {
            registry.ask(Method::DELETE, &path_of(&key), None).await?;
            status = self.post(registry, &key).await?;
        }
        if !status.is_success() {
            self.registered.clear();
        }
        ensure!(status.is_success(), "it answers the node's registration with {status}");
        Ok(())
    }

    /// Parents are added first, and children removed first. It stops when a heartbeat is due.
    async fn send_changes(&mut self, registry: &Client, until: Instant) -> anyhow::Result<()> {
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
            sound(registry.ask(Method::DELETE, &path_of(key), None).await?)?;
            self.registered.remove(key);
        }
        Ok(())
    }

    /// One that is refused is not offered again until it changes, as IS-04 asks.
    async fn post(&mut self, registry: &Client, key: &Key) -> anyhow::Result<StatusCode> {
        // The node may have left while the last request was under way.
        self.check_present()?;
        let found = self
            .node
            .with_catalogue(|catalogue, _| catalogue.resources.get(key).map(|it| (it.version, it.to_json())));
        let Some((version, data)): Option<(_, Value)> = found else { return Ok(StatusCode::NO_CONTENT) };
        let body = json!({ "type": key.0.name(), "data": data });
        let answer = sound(registry.ask(Method::POST, &format!("{API}/resource"), Some(&body)).await?)?;
        if let Some(error) =
            answer.json().err().filter(|_| !answer.status.is_success() && key.0 != Kind::Node)
        {
            warn!("NMOS: the registry refuses {} {}: {:?}", key.0.name(), key.1, error.to_string());
        }
        self.registered.insert(key.clone(), version);
        Ok(answer.status)
    }
}

fn sound(answer: Answer) -> anyhow::Result<Answer> {
    ensure!(!answer.status.is_server_error(), "it answers {}", answer.status);
    Ok(answer)
}
