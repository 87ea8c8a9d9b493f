//! Which registries there are: those that are configured, then those in the DNS, then those on the local link.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mdns_sd::{Receiver, ServiceDaemon, ServiceEvent};
use tracing::warn;

use crate::dns::Resolver;

pub(crate) const SERVICE: &str = "_nmos-register._tcp";
/// The DNS is asked no more often, which also keeps a silent server from delaying a failover.
const DNS_INTERVAL: Duration = Duration::from_secs(10);

/// A registry's priority, and its host and port.
pub(crate) type Advert = (u32, String);

/// None if this node cannot use it. `text` gives the values in its TXT record.
pub(crate) fn advert(address: String, text: impl Fn(&str) -> Option<String>) -> Option<Advert> {
    let speaks_our_version = text("api_ver")?.split(',').any(|version| version.trim() == "v1.3");
    let is_open = text("api_proto")? == "http" && text("api_auth").is_none_or(|needed| needed == "false");
    (speaks_our_version && is_open)
        .then(|| (text("pri").and_then(|priority| priority.parse().ok()).unwrap_or(100), address))
}

pub(crate) struct Discovery {
    configured: Vec<String>,
    resolver: Option<Resolver>,
    in_dns: (Vec<Advert>, Option<Instant>),
    browser: Option<(ServiceDaemon, Receiver<ServiceEvent>)>,
    /// By instance name.
    on_link: BTreeMap<String, Advert>,
    /// Spreads the nodes of a plant over registries of equal priority.
    shuffle: RandomState,
}

impl Discovery {
    pub(crate) fn new(config: &config::Nmos) -> Self {
        let browse = || {
            let daemon = ServiceDaemon::new()?;
            daemon.browse(&format!("{SERVICE}.local.")).map(|events| (daemon, events))
        };
        // A domain that is given says where the plant's registries are.
        let browser = (config.discover && config.domain.is_none()).then(browse);
        Self {
            configured: config.registry.clone(),
            resolver: config.discover.then(|| Resolver::new(config)).flatten(),
            in_dns: (Vec::new(), None),
            browser: browser.and_then(|browser| {
                browser.inspect_err(|error| warn!("NMOS: cannot use mDNS: {error}")).ok()
            }),
            on_link: BTreeMap::new(),
            shuffle: RandomState::new(),
        }
    }

    /// The best first.
    pub(crate) async fn registries(&mut self) -> Vec<String> {
        if let Some(resolver) = self
            .resolver
            .as_ref()
            .filter(|_| self.in_dns.1.is_none_or(|asked| asked.elapsed() > DNS_INTERVAL))
        {
            // If the server is down, what it said before still holds.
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
                    match address.and_then(|address| advert(address.to_string(), text)) {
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
        found.sort_by_key(|(priority, address)| (*priority, self.shuffle.hash_one(address)));
        self.configured.iter().cloned().chain(found.into_iter().map(|(_, address)| address)).collect()
    }
}
