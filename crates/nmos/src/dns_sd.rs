//! Finds registries by unicast DNS-SD (RFC 6763).

use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::domain::usage;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::parse_resolv_conf;
use tracing::warn;

use crate::advert::{Advert, SERVICE};

/// How long each name server is given to answer.
const QUERY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REGISTRIES: usize = 16;

pub(crate) struct DnsSd {
    /// There is one resolver for each name server, in order of preference, so that a silent server cannot use
    /// up the time of the next.
    resolvers: Vec<TokioResolver>,
    /// The service's name in each domain.
    services: Vec<Name>,
}

impl DnsSd {
    /// Returns none if there is no domain to look in.
    pub(crate) fn new(config: &config::Nmos) -> Option<Self> {
        // The parser wants a name server. The local one is also the system's default.
        let text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
        let parsed =
            parse_resolv_conf(&text).or_else(|_| parse_resolv_conf(text + "\nnameserver 127.0.0.1\n"));
        let (_, mut domains, mut servers) = parsed.map(|(system, _)| system.into_parts()).unwrap_or_default();
        if let Some(domain) = &config.domain {
            domains = Vec::from_iter(Name::from_str_relaxed(domain).ok());
        }
        if let Some(address) = config.dns_server {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            servers = vec![server];
        }
        let is_reserved = |domain: &&Name| {
            [&*usage::LOCALHOST, &*usage::INVALID, &*usage::ONION].iter().any(|zone| zone.zone_of(domain))
        };
        // RFC 6761, sections 6.3 and 6.4, and RFC 7686, section 2.
        for domain in domains.iter().filter(is_reserved) {
            warn!(
                "NMOS: the domain {domain} is reserved, and no name server is asked about it; set another `domain`"
            );
        }
        let service = |domain: &Name| Name::from_ascii(SERVICE).ok()?.append_domain(domain).ok();
        let services: Vec<_> =
            domains.iter().filter(|domain| !domain.is_root()).filter_map(service).collect();
        (!services.is_empty())
            .then(|| Self { resolvers: servers.into_iter().filter_map(resolver).collect(), services })
    }

    /// Returns none if no server answers.
    pub(crate) async fn adverts(&self) -> Option<Vec<Advert>> {
        let mut adverts = Vec::new();
        for service in &self.services {
            // RFC 6763, section 4.1.
            for record in self.lookup(service, RecordType::PTR).await?.into_iter().take(MAX_REGISTRIES) {
                if let RData::PTR(instance) = record {
                    adverts.extend(self.resolve(&instance).await);
                }
            }
        }
        Some(adverts)
    }

    /// Reads one instance's SRV and TXT records (RFC 6763, sections 5 and 6).
    async fn resolve(&self, instance: &Name) -> Option<Advert> {
        let RData::SRV(service) = self.lookup(instance, RecordType::SRV).await?.pop()? else { return None };
        let RData::TXT(text) = self.lookup(instance, RecordType::TXT).await?.pop()? else { return None };
        let host = match self.lookup(&service.target, RecordType::A).await?.pop() {
            Some(RData::A(address)) => address.to_string(),
            _ => service.target.to_ascii().trim_end_matches('.').to_owned(),
        };
        let pairs = || text.txt_data.iter().filter_map(|pair| str::from_utf8(pair).ok()?.split_once('='));
        let value = |key: &str| Some(pairs().find(|pair| pair.0.eq_ignore_ascii_case(key))?.1.to_owned());
        Advert::new(format!("{host}:{}", service.port), value)
    }

    /// The records of one type, from the first server that answers.
    async fn lookup(&self, name: &Name, kind: RecordType) -> Option<Vec<RData>> {
        for resolver in &self.resolvers {
            match resolver.lookup(name.clone(), kind).await {
                Ok(found) => {
                    let records = found.answers().iter().filter(|record| record.record_type() == kind);
                    return Some(records.map(|record| record.data.clone()).collect());
                }
                Err(error) if error.is_no_records_found() => return Some(Vec::new()),
                Err(_) => {}
            }
        }
        None
    }
}

fn resolver(server: NameServerConfig) -> Option<TokioResolver> {
    let config = ResolverConfig::from_name_servers(vec![server]);
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.edns0) = (QUERY_TIMEOUT, 0, false);
    // Nothing is cached, so that the next lookup finds a registry that has moved, whatever its old record's
    // TTL.
    (options.cache_size, options.use_hosts_file) = (0, ResolveHosts::Never);
    builder.build().ok()
}
