//! Former names, and former methods whose errors are untyped, kept for programs that use them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderMap, Method};
use model::GatewayHandle;
use serde_json::Value;

use crate::{
    Answer, ApiError, Auth, Client, ClientError, ConfigManager, EffectiveConfig, Listener, LoadError, Service,
};

/// The former name of [`Auth`].
#[deprecated(note = "use `Auth`")]
pub type Guard = Auth;

/// The former name of [`EffectiveConfig`].
#[deprecated(note = "use `EffectiveConfig`")]
pub type Plan = EffectiveConfig;

/// The former name of [`ApiError`].
#[deprecated(note = "use `ApiError`")]
pub type Refusal = ApiError;

/// The former name of [`ConfigManager`].
#[deprecated(note = "use `ConfigManager`")]
pub type Steward = ConfigManager;

impl Auth {
    /// The former name of [`authorize`](Self::authorize).
    #[deprecated(note = "use `authorize`")]
    pub fn admits(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        self.authorize(headers)
    }
}

impl EffectiveConfig {
    /// As [`read`](Self::read), with an untyped error.
    #[deprecated(note = "use `read`")]
    pub fn load(file: &Path) -> anyhow::Result<Self> {
        Self::read(file).map_err(|error| match error {
            LoadError::Config(error) => error.into(),
            error => error.into(),
        })
    }
}

impl ConfigManager {
    /// As [`start`](Self::start), with an untyped error.
    #[deprecated(note = "use `start`")]
    pub fn new(config: EffectiveConfig, gateway: GatewayHandle) -> anyhow::Result<Arc<Self>> {
        Ok(Self::start(config, gateway)?)
    }

    /// The former name of [`gateway`](Self::gateway).
    #[deprecated(note = "use `gateway`")]
    pub fn remote(&self) -> &GatewayHandle {
        self.gateway()
    }
}

impl Listener {
    /// As [`check_tls`](Self::check_tls), with an untyped error.
    #[deprecated(note = "use `check_tls`")]
    pub fn check(control: &config::Control) -> anyhow::Result<()> {
        Ok(Self::check_tls(control)?)
    }

    /// As [`open`](Self::open), with an untyped error.
    #[deprecated(note = "use `open`")]
    pub fn bind(control: &config::Control) -> anyhow::Result<Option<Self>> {
        Ok(Self::open(control)?)
    }

    /// As [`spawn`](Self::spawn), with an untyped error.
    #[deprecated(note = "use `spawn`")]
    pub fn serve(
        self,
        manager: Arc<ConfigManager>,
        more: impl FnOnce(&Service) -> Router,
    ) -> anyhow::Result<()> {
        Ok(self.spawn(manager, more)?)
    }
}

/// Keeps an I/O error where a caller can downcast to it.
fn untyped(error: ClientError) -> anyhow::Error {
    match error {
        ClientError::NoAnswer(address, cause) => {
            anyhow::Error::new(cause).context(format!("no answer from {address}"))
        }
        error => error.into(),
    }
}

impl Client {
    /// As [`for_url`](Self::for_url), with an untyped error.
    #[deprecated(note = "use `for_url`")]
    pub fn new(
        url: &str,
        certificate: Option<&Path>,
        token: Option<String>,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        Ok(Self::for_url(url, certificate, token, timeout)?)
    }

    /// As [`request_blocking`](Self::request_blocking), with an untyped error.
    #[deprecated(note = "use `request_blocking`")]
    pub fn ask_and_wait(&self, method: Method, path: &str) -> anyhow::Result<Answer> {
        self.request_blocking(method, path).map_err(untyped)
    }

    /// As [`request`](Self::request), with an untyped error.
    #[deprecated(note = "use `request`")]
    pub async fn ask(&self, method: Method, path: &str, body: Option<&Value>) -> anyhow::Result<Answer> {
        self.request(method, path, body).await.map_err(untyped)
    }
}

impl Answer {
    /// As [`to_json`](Self::to_json), with an untyped error.
    #[deprecated(note = "use `to_json`")]
    pub fn json(&self) -> anyhow::Result<Value> {
        Ok(self.to_json()?)
    }
}
