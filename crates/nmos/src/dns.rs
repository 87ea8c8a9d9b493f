//! Unicast DNS-SD (RFC 6763). The system's resolver gives only addresses, so the name servers are asked directly.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::ensure;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::discovery::{Advert, SERVICE, advert};

const PATIENCE: Duration = Duration::from_secs(1);
const MOST_REGISTRIES: usize = 16;

pub(crate) struct Resolver {
    servers: Vec<SocketAddr>,
    domains: Vec<String>,
}

impl Resolver {
    /// None if there is no domain to look in.
    pub(crate) fn new(config: &config::Nmos) -> Option<Self> {
        let system = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
        let values = |keys: &'static [&str]| {
            let lines = system.lines().map(str::split_whitespace);
            lines.filter_map(move |mut words| keys.contains(&words.next()?).then_some(words)).flatten()
        };
        let servers =
            values(&["nameserver"]).filter_map(|address| Some(SocketAddr::new(address.parse().ok()?, 53)));
        let domains = values(&["search", "domain"]).filter(|&domain| domain != ".").map(str::to_owned);
        let resolver = Self {
            servers: config.dns_server.map_or_else(|| servers.collect(), |server| vec![server]),
            domains: config.domain.clone().map_or_else(|| domains.collect(), |domain| vec![domain]),
        };
        (!resolver.domains.is_empty()).then_some(resolver)
    }

    /// None if no server answers.
    pub(crate) async fn adverts(&self) -> Option<Vec<Advert>> {
        let mut adverts = Vec::new();
        for domain in &self.domains {
            let service = format!("{SERVICE}.{domain}");
            for record in
                self.ask(Name::new_unchecked(&service), TYPE::PTR).await?.into_iter().take(MOST_REGISTRIES)
            {
                if let RData::PTR(instance) = record {
                    adverts.extend(self.resolve(instance.0).await);
                }
            }
        }
        Some(adverts)
    }

    async fn resolve(&self, instance: Name<'_>) -> Option<Advert> {
        let RData::SRV(service) = self.ask(instance.clone(), TYPE::SRV).await?.pop()? else { return None };
        let RData::TXT(text) = self.ask(instance, TYPE::TXT).await?.pop()? else { return None };
        let host = match self.ask(service.target.clone(), TYPE::A).await?.pop() {
            Some(RData::A(record)) => Ipv4Addr::from_bits(record.address).to_string(),
            _ => service.target.to_string(),
        };
        let attributes = text.attributes();
        advert(format!("{host}:{}", service.port), |key| attributes.get(key)?.clone())
    }

    /// The records of one type, from the first server that answers.
    async fn ask(&self, name: Name<'_>, kind: TYPE) -> Option<Vec<RData<'static>>> {
        let mut query = Packet::new_query(RandomState::new().hash_one(0) as u16);
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        query.questions.push(Question::new(name, kind.into(), CLASS::IN.into(), false));
        let bytes = query.build_bytes_vec().ok()?;
        for &server in &self.servers {
            let Ok(Ok(reply)) = timeout(PATIENCE, exchange(server, &bytes)).await else { continue };
            let is_answer = |reply: &Packet| matches!(reply.rcode(), RCODE::NoError | RCODE::NameError);
            if let Some(reply) = Packet::parse(&reply).ok().filter(is_answer) {
                let records = reply.answers.into_iter().map(|answer| answer.rdata.into_owned());
                return Some(records.filter(|record| record.type_code() == kind).collect());
            }
        }
        None
    }
}

/// Over UDP, and again over TCP if the reply did not fit.
async fn exchange(server: SocketAddr, query: &[u8]) -> anyhow::Result<Vec<u8>> {
    const TRUNCATED: u8 = 2;
    let any = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut reply) = (UdpSocket::bind(SocketAddr::new(any, 0)).await?, vec![0; 4096]);
    socket.connect(server).await?;
    socket.send(query).await?;
    let length = socket.recv(&mut reply).await?;
    ensure!(length > 2 && reply[..2] == query[..2], "it answers another query");
    reply.truncate(length);
    if reply[2] & TRUNCATED != 0 {
        let mut stream = TcpStream::connect(server).await?;
        stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
        reply = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut reply).await?;
    }
    Ok(reply)
}
