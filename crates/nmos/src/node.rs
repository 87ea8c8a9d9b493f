//! The node: its routes, its scheduler and its registration, started together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use axum::Router;
use control::Service;

use crate::connection::Connections;
use crate::identity::Identity;
use crate::registration::Registrar;
use crate::routes;
use crate::state::NodeState;

/// The gateway as an NMOS node.
pub struct Node {
    connections: Arc<Connections>,
    registrar: Arc<Registrar>,
}

impl Node {
    /// Starts the node's tasks on the HTTP server's runtime, which the caller must be in. `config_file` is part of the
    /// node's default identity, and `listening` is the server's address.
    pub fn start(
        service: &Service,
        config: &config::Config,
        config_file: Option<&Path>,
        listening: SocketAddr,
    ) -> Arc<Self> {
        let identity = Identity::new(config, config_file, listening);
        let state = Arc::new(NodeState::new(service.clone(), config, identity));
        let (connections, registrar) =
            (Arc::new(Connections::new(state.clone())), Arc::new(Registrar::new(state)));
        tokio::spawn(connections.clone().keep_schedule());
        tokio::spawn(connections.status.clone().keep_current());
        if config.nmos.discover || !config.nmos.registry.is_empty() {
            tokio::spawn(registrar.clone().keep_registered());
        }
        Arc::new(Self { connections, registrar })
    }

    /// The routes under `/x-nmos/`.
    pub fn routes(self: &Arc<Self>) -> Router {
        routes::routes(self.connections.clone()).merge(self.connections.status.clone().routes())
    }

    /// Takes the node out of its registry, which would otherwise show it for twelve seconds more. This blocks.
    pub fn leave(&self) {
        self.registrar.unregister();
    }
}
