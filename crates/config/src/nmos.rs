//! The `[nmos]` table, and what a controller has said of a stream.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{self, Deserializer};

use crate::fault::{Fault, refuse};
use crate::values::{Within, listen_address, yes};

/// The `[nmos]` table, which sets up the gateway as an NMOS node (AMWA IS-04 and IS-05).
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [nmos] table")]
#[non_exhaustive]
pub struct Nmos {
    /// The host and port of each registry, in order of preference.
    #[serde(default, deserialize_with = "registries")]
    pub registry: Vec<String>,
    /// Whether to find registries by DNS-SD too.
    #[serde(default)]
    pub discover: bool,
    /// The domain for unicast DNS-SD, in place of the search domains in /etc/resolv.conf.
    pub domain: Option<String>,
    /// The name server for unicast DNS-SD, in place of those in /etc/resolv.conf.
    #[serde(default, deserialize_with = "listen_address")]
    pub dns_server: Option<SocketAddr>,
    /// The networks whose controllers may make changes without the token.
    #[serde(default, deserialize_with = "networks")]
    allow: Vec<IpNet>,
    /// The web pages that may make use of `allow`. Without the key, any page may.
    #[serde(default, deserialize_with = "origins")]
    allow_origins: Option<Vec<String>>,
    /// The name that controllers show for the node.
    pub label: Option<String>,
    /// The name or address by which controllers reach the gateway.
    pub host: Option<String>,
    /// The text from which the resources' ids are derived. The same text gives the same ids on any machine.
    pub identity: Option<String>,
}

impl Nmos {
    /// Whether `peer` is in one of the `allow` networks, and so may make changes without the token.
    pub fn allows(&self, peer: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&peer))
    }

    /// Whether a request with this `Origin` header may make use of `allow`. Only browsers send that header.
    pub fn allows_origin(&self, origin: &str) -> bool {
        self.allow_origins.as_ref().is_none_or(|origins| origins.contains(&plain_origin(origin)))
    }

    /// Whether any web page that is open on an allowed machine can make changes.
    pub(crate) fn trusts_any_page(&self) -> bool {
        !self.allow.is_empty() && self.allow_origins.is_none()
    }

    pub(crate) fn check(&self, is_listening: bool) -> Result<(), Fault> {
        if !is_listening && (self.discover || !self.registry.is_empty() || !self.allow.is_empty()) {
            refuse!("nmos", "NMOS is served at the address in [control]; add `listen` there");
        }
        if !self.discover && (self.domain.is_some() || self.dns_server.is_some()) {
            refuse!("nmos", "`domain` and `dns_server` are for finding registries; add discover = true");
        }
        if let Some(host) =
            self.host.as_ref().filter(|host| !is_name(host) && host.parse::<IpAddr>().is_err())
        {
            refuse!("nmos.host", "{host:?} is no host name or IP address; give it without a scheme or port");
        }
        if let Some(domain) = self.domain.as_ref().filter(|domain| !is_name(domain)) {
            refuse!("nmos.domain", "{domain:?} is no domain name; write it like \"studio.example\"");
        }
        Ok(())
    }
}

fn is_name(text: &str) -> bool {
    (1..=200).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn one_or_more<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "this must be a value in quotes, or a list of them")]
    enum Texts {
        One(String),
        More(Vec<String>),
    }
    Ok(match Texts::deserialize(from)? {
        Texts::One(text) => vec![text],
        Texts::More(texts) => texts,
    })
}

fn registries<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let authority = |url: &String| {
        let rest = url.trim().strip_prefix("http://").unwrap_or(url.trim());
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = authority.split_once(':').unwrap_or((authority, "80"));
        let is_sound =
            authority.parse::<SocketAddr>().is_ok() || is_name(host) && port.parse::<u16>().is_ok();
        let wrong = || {
            format!(r#"{url:?} is no registry's address; write it like "http://192.0.2.5:8010", without TLS"#)
        };
        (is_sound && (path.is_empty() || path.starts_with("x-nmos")))
            .then(|| authority.to_owned())
            .ok_or_else(|| de::Error::custom(wrong()))
    };
    one_or_more(from)?.iter().map(authority).collect()
}

/// An origin as browsers write it: in lower case, and without the usual port of its scheme.
fn plain_origin(text: &str) -> String {
    let origin = text.trim().trim_end_matches('/').to_lowercase();
    origin.strip_suffix(if origin.starts_with("https:") { ":443" } else { ":80" }).unwrap_or(&origin).into()
}

fn origins<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<String>>, D::Error> {
    let origin = |text: &String| {
        let origin = plain_origin(text);
        let host = origin.strip_prefix("http://").or(origin.strip_prefix("https://")).unwrap_or_default();
        let is_sound = is_name(&host.replace([':', '[', ']'], ""));
        is_sound.then_some(origin).ok_or_else(|| {
            de::Error::custom(format!(
                r#"{text:?} is no origin; write it like "http://controller.example:8080", without a path"#
            ))
        })
    };
    one_or_more(from)?.iter().map(origin).collect::<Result<_, _>>().map(Some)
}

fn networks<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: &String| {
        let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        parsed.map_err(|_| {
            de::Error::custom(format!(r#"{text:?} is no address or network; write it like "192.0.2.0/24""#))
        })
    };
    one_or_more(from)?.iter().map(network).collect()
}

/// A stream's `nmos` table, which IS-05 activations write.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "NmosTable")]
#[non_exhaustive]
pub struct Connection {
    /// The receiver's `master_enable`. If it is false, all the inputs are disabled. The default is true.
    #[serde(default = "yes")]
    pub receive: bool,
    /// The sender's `master_enable`. If it is false, all the outputs are disabled. The default is true.
    #[serde(default = "yes")]
    pub send: bool,
    /// The id of the NMOS sender that the stream receives from.
    pub sender_id: Option<String>,
    /// The id of the NMOS receiver that the stream sends to.
    pub receiver_id: Option<String>,
    /// The text of the input's SDP. Only what it says of the payload is used, since the inputs hold the
    /// addresses.
    pub transport_file: Option<String>,
    /// What the stream has carried last, as an SDP. It stands while there is no transport file, for as long as the
    /// stream is disconnected or passes through.
    pub last_sdp: Option<String>,
    /// The payload type of the sender's transport file.
    #[serde(default, with = "Within::<0, 127>")]
    pub payload_type: Option<u8>,
}

impl Default for Connection {
    fn default() -> Self {
        Self {
            receive: true,
            send: true,
            sender_id: None,
            receiver_id: None,
            transport_file: None,
            last_sdp: None,
            payload_type: None,
        }
    }
}
