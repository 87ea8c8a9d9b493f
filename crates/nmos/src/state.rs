//! What the node's routes, its scheduler and its registration share.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::{HeaderMap, header};
use control::{ApiError, Service};
use model::Report;

use crate::catalogue::{Catalogue, Key};
use crate::identity::Identity;
use crate::parameters::Settings;
use crate::tai;

pub(crate) struct NodeState {
    pub(crate) service: Service,
    pub(crate) config: config::Nmos,
    pub(crate) clock: config::Clock,
    pub(crate) identity: Identity,
    catalogue: Mutex<Catalogue>,
}

pub(crate) fn unknown(key: &Key) -> ApiError {
    ApiError::not_found(format!("there is no {} {}", key.0.name(), key.1))
}

impl NodeState {
    pub(crate) fn new(service: Service, config: &config::Config, identity: Identity) -> Self {
        Self {
            service,
            config: config.nmos.clone(),
            clock: config.clock.clone(),
            identity,
            catalogue: Mutex::default(),
        }
    }

    /// Whether a request may make changes without the token.
    pub(crate) fn trusts(&self, peer: IpAddr, headers: &HeaderMap) -> bool {
        let mut origins = headers.get_all(header::ORIGIN).iter();
        self.config.allows(peer)
            && origins.all(|origin| self.config.allows_origin(origin.to_str().unwrap_or("?")))
    }

    /// Checks that a request may make changes.
    pub(crate) fn authorize(&self, peer: IpAddr, headers: &HeaderMap) -> Result<(), ApiError> {
        if self.trusts(peer, headers) {
            return Ok(());
        }
        let fix = match self.config.allows(peer) {
            true => "this page's origin to `allow_origins`".into(),
            false => format!("{peer} to `allow`"),
        };
        let refusal =
            |error: ApiError| ApiError::new(error.status(), format!("{error}, or add {fix} in [nmos]"));
        self.service.auth.authorize(headers).map_err(refusal)
    }

    pub(crate) fn now(&self) -> Duration {
        tai::now(&self.service.manager.gateway().report().clock)
    }

    /// Brings the catalogue up to date, and gives it to `read`.
    pub(crate) fn with_catalogue<T>(&self, read: impl FnOnce(&mut Catalogue, &Report) -> T) -> T {
        let mut catalogue = self.catalogue.lock().unwrap_or_else(PoisonError::into_inner);
        let report = self.service.manager.gateway().report();
        catalogue.update(&self.identity, &report);
        read(&mut catalogue, &report)
    }

    /// Calls `read` on the stream that a resource belongs to.
    pub(crate) fn with_stream<T>(
        &self,
        key: &Key,
        read: impl FnOnce(&model::StreamReport, &Report) -> T,
    ) -> Result<T, ApiError> {
        let found = self.with_catalogue(|catalogue, report| {
            Some(read(report.stream(&catalogue.resources.get(key)?.stream)?, report))
        });
        found.ok_or_else(|| unknown(key))
    }

    /// Returns the stream of a sender or receiver, and its active settings.
    pub(crate) fn settings(&self, key: &Key) -> Result<(Arc<config::Stream>, Settings), ApiError> {
        self.with_stream(key, |stream, report| {
            (stream.config.clone(), Settings::active(key.0, stream, report))
        })
    }
}
