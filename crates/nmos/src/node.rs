//! The node: what its routes, its scheduler and its registration share.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::Router;
use control::{Client, Refusal, Service};
use dataplane::Report;
use tokio::sync::Notify;

use crate::catalogue::{Catalogue, Key};
use crate::connection::Connections;
use crate::identity::Identity;
use crate::parameters::Settings;
use crate::{registration, routes, tai};

pub struct Node {
    pub(crate) service: Service,
    pub(crate) config: config::Nmos,
    pub(crate) identity: Identity,
    catalogue: Mutex<Catalogue>,
    /// Held for the whole of an activation, as IS-05 asks.
    pub(crate) connections: tokio::sync::Mutex<Connections>,
    pub(crate) rescheduled: Notify,
    /// The one that it is registered with.
    pub(crate) registry: Mutex<Option<Client>>,
    has_left: AtomicBool,
}

impl Node {
    /// Starts its tasks on the server's runtime, which the caller is in.
    pub fn start(
        service: &Service,
        config: &config::Config,
        config_file: Option<&Path>,
        listening: SocketAddr,
    ) -> Arc<Self> {
        let node = Arc::new(Self {
            service: service.clone(),
            config: config.nmos.clone(),
            identity: Identity::new(config, config_file, listening),
            catalogue: Mutex::default(),
            connections: Default::default(),
            rescheduled: Notify::new(),
            registry: Mutex::new(None),
            has_left: false.into(),
        });
        tokio::spawn(node.clone().keep_schedule());
        if node.config.discover || !node.config.registry.is_empty() {
            tokio::spawn(registration::keep_registered(node.clone()));
        }
        node
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        routes::routes(self.clone())
    }

    /// Takes the node out of its registry, which would otherwise show it for twelve seconds more.
    pub fn leave(&self) {
        self.has_left.store(true, Ordering::SeqCst);
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner).take();
        registry.inspect(|registry| registration::unregister(self, registry));
    }

    pub(crate) fn has_left(&self) -> bool {
        self.has_left.load(Ordering::SeqCst)
    }

    pub(crate) fn now(&self) -> Duration {
        tai::now(&self.service.steward.remote().report().clock)
    }

    /// It is brought up to date first.
    pub(crate) fn with_catalogue<T>(&self, read: impl FnOnce(&mut Catalogue, &Report) -> T) -> T {
        let mut catalogue = self.catalogue.lock().unwrap_or_else(PoisonError::into_inner);
        let report = self.service.steward.remote().report();
        catalogue.update(&self.identity, &report);
        read(&mut catalogue, &report)
    }

    /// What `read` makes of the stream that a resource belongs to.
    pub(crate) fn with_stream<T>(
        &self,
        key: &Key,
        read: impl FnOnce(&dataplane::StreamReport, &Report) -> T,
    ) -> Result<T, Refusal> {
        let found = self.with_catalogue(|catalogue, report| {
            Some(read(report.stream(&catalogue.resources.get(key)?.stream)?, report))
        });
        found.ok_or_else(|| routes::unknown(key))
    }

    /// A sender's or receiver's stream, and what is active.
    pub(crate) fn settings(&self, key: &Key) -> Result<(Arc<config::Stream>, Settings), Refusal> {
        self.with_stream(key, |stream, report| {
            (stream.config.clone(), Settings::active(key.0, stream, report))
        })
    }
}
