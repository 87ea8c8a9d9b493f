//! Which registries there are: those that are configured, then those in the DNS, then those on the local link.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mdns_sd::{Receiver, ServiceDaemon, ServiceEvent};
use tracing::warn;

use crate::advert::{Advert, SERVICE};
use crate::dns_sd::DnsSd;

/// The minimum time between DNS lookups. It also keeps a silent server from delaying a failover.
const DNS_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Discovery {
    configured: Vec<String>,
    resolver: Option<DnsSd>,
    in_dns: (Vec<Advert>, Option<Instant>),
    browser: Option<(ServiceDaemon, Receiver<ServiceEvent>)>,
    /// The registries that multicast DNS has found, by instance name.
    on_link: BTreeMap<String, Advert>,
    /// Spreads the nodes of a facility over registries of equal priority.
    shuffle: RandomState,
}

impl Discovery {
    pub(crate) fn new(config: &config::Nmos) -> Self {
        let browse = || {
            let daemon = ServiceDaemon::new()?;
            daemon.browse(&format!("{SERVICE}.local.")).map(|events| (daemon, events))
        };
        // A configured domain says where the facility's registries are, so the local link is not searched.
        let browser = (config.discover && config.domain.is_none()).then(browse);
        Self {
            configured: config.registry.clone(),
            resolver: config.discover.then(|| DnsSd::new(config)).flatten(),
            in_dns: (Vec::new(), None),
            browser: browser.and_then(|browser| {
                browser.inspect_err(|error| warn!("NMOS: cannot use mDNS: {error}")).ok()
            }),
            on_link: BTreeMap::new(),
            shuffle: RandomState::new(),
        }
    }

    /// The addresses of the registries, the best first.
    pub(crate) async fn registries(&mut self) -> Vec<String> {
        if let Some(resolver) = self
            .resolver
            .as_ref()
            .filter(|_| self.in_dns.1.is_none_or(|asked| asked.elapsed() > DNS_INTERVAL))
        {
            // If the name server is down, its last answer still holds.
            self.in_dns = (resolver.adverts().await.unwrap_or(self.in_dns.0.clone()), Some(Instant::now()));
        }
        for event in self.browser.iter().flat_map(|(_, events)| events.try_iter()) {
            match event {
                ServiceEvent::ServiceResolved(found) => {
                    let address = found
                        .get_addresses_v4()
                        .into_iter()
                        .min()
                        .map(|ip| SocketAddr::from((ip, found.get_port())));
                    let text = |key: &str| found.get_property_val_str(key).map(str::to_owned);
                    match address.and_then(|address| Advert::new(address.to_string(), text)) {
                        Some(advert) => self.on_link.insert(found.get_fullname().into(), advert),
                        None => self.on_link.remove(found.get_fullname()),
                    }
                }
                ServiceEvent::ServiceRemoved(_, name) => self.on_link.remove(&name),
                _ => None,
            };
        }
        let mut found = if self.in_dns.0.is_empty() {
            self.on_link.values().cloned().collect()
        } else {
            self.in_dns.0.clone()
        };
        found.sort_by_key(|advert| (advert.priority, self.shuffle.hash_one(&advert.address)));
        self.configured.iter().cloned().chain(found.into_iter().map(|advert| advert.address)).collect()
    }
}
