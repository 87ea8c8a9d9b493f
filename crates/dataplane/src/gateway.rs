//! The gateway, with untyped errors.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use config::Config;
use model::{GatewayHandle, Report};

/// [`supervisor::Gateway`], with untyped errors.
#[deprecated(note = "use `xsgate_supervisor::Gateway`")]
pub struct Gateway(pub(crate) supervisor::Gateway);

impl Gateway {
    /// See [`supervisor::Gateway::start`].
    pub fn start(config: &Config, eal_arguments: &[String]) -> anyhow::Result<Self> {
        Ok(Self(supervisor::Gateway::start(config, eal_arguments)?))
    }

    /// See [`supervisor::Gateway::handle`].
    pub fn remote(&mut self) -> GatewayHandle {
        self.0.handle()
    }

    /// See [`supervisor::Gateway::supervise`].
    pub fn supervise(&mut self, duration: Option<Duration>, interrupted: &AtomicBool) {
        self.0.supervise(duration, interrupted);
    }

    /// See [`supervisor::Gateway::report`].
    pub fn report(&mut self) -> &Report {
        self.0.report()
    }

    /// See [`supervisor::Gateway::stop`].
    pub fn stop(self) -> anyhow::Result<Report> {
        Ok(self.0.stop()?)
    }
}
