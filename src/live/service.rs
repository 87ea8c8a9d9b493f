//! What surrounds a running gateway: HTTP, NMOS, SIGHUP and systemd.

use std::sync::Arc;
use std::time::Duration;

use control::{ConfigManager, EffectiveConfig, Listener};
use model::{Health, Report};
use nmos::Node;
use sd_notify::NotifyState;
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;
use supervisor::Gateway;

/// Made before the gateway starts, so that a port in use is found first, and an early SIGHUP is not fatal.
pub(super) struct Service {
    effective: EffectiveConfig,
    listener: Option<Listener>,
    hangups: Signals,
}

impl Service {
    pub(super) fn prepare(effective: EffectiveConfig) -> anyhow::Result<Self> {
        Ok(Self {
            listener: Listener::open(&effective.config().control)?,
            hangups: Signals::new([SIGHUP])?,
            effective,
        })
    }

    pub(super) fn config(&self) -> &config::Config {
        self.effective.config()
    }

    pub(super) fn url(&self) -> Option<String> {
        self.listener.as_ref().map(Listener::url)
    }

    /// Its threads inherit the cores of the control thread, which are not the workers'.
    pub(super) fn start(mut self, gateway: &mut Gateway) -> anyhow::Result<Serving> {
        let (effective, mut node) = (&self.effective, None);
        let manager = ConfigManager::start(effective.clone(), gateway.handle())?;
        if let Some(listener) = self.listener {
            let address = listener.address();
            let start_node = |service: &control::Service| {
                let node = node.insert(Node::start(service, effective.config(), effective.file(), address));
                node.routes().merge(crate::thumbnail::routes(service.clone()))
            };
            listener.spawn(manager.clone(), start_node)?;
        }
        feed_watchdog(manager.clone());
        // The manager logs what came of it.
        let reloader = manager.clone();
        std::thread::spawn(move || self.hangups.forever().for_each(|_| drop(reloader.reload())));
        tell_systemd(NotifyState::Ready);
        Ok(Serving { node, manager })
    }
}

pub(super) struct Serving {
    node: Option<Arc<Node>>,
    manager: Arc<ConfigManager>,
}

impl Serving {
    /// Tells systemd and the registry, while the gateway drains.
    pub(super) fn stop(self, gateway: Gateway) -> anyhow::Result<Report> {
        tell_systemd(NotifyState::Stopping);
        std::thread::scope(|scope| {
            scope.spawn(|| self.node.as_deref().map(Node::leave));
            let report = gateway.stop()?;
            self.manager.note_stop();
            Ok(report)
        })
    }
}

/// Does nothing when systemd did not start the process.
fn tell_systemd(state: NotifyState) {
    let _ = sd_notify::notify(false, &[state]);
}

/// Feeds the watchdog only while the workers are alive, so that systemd restarts a gateway that has hung.
fn feed_watchdog(manager: Arc<ConfigManager>) {
    let mut micros = 0;
    if sd_notify::watchdog_enabled(false, &mut micros) {
        std::thread::spawn(move || {
            loop {
                if manager.gateway().health() == Health::Ok {
                    tell_systemd(NotifyState::Watchdog);
                }
                std::thread::sleep(Duration::from_micros(micros / 4));
            }
        });
    }
}
