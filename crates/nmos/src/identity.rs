//! The node's ids, and the address at which controllers reach it.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;

use uuid::Uuid;

/// The kinds of IS-04 resource, in the order in which they are registered. Each refers only to kinds before
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    Node,
    Device,
    Source,
    Flow,
    Sender,
    Receiver,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        ["node", "device", "source", "flow", "sender", "receiver"][self as usize]
    }

    /// Returns the kind that a list in a URL path holds, such as `senders`.
    pub(crate) fn of_list(list: &str) -> Option<Self> {
        let all = [Self::Device, Self::Source, Self::Flow, Self::Sender, Self::Receiver];
        all.into_iter().find(|kind| list.strip_suffix('s') == Some(kind.name()))
    }
}

pub(crate) struct Identity {
    seed: Uuid,
    pub(crate) label: String,
    pub(crate) hostname: String,
    pub(crate) scheme: &'static str,
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// Finds the local address of the default route. Connecting a UDP socket sends nothing.
fn own_address() -> Option<IpAddr> {
    let socket = UdpSocket::bind("0.0.0.0:0").ok()?;
    socket.connect("192.0.2.1:9").and_then(|()| socket.local_addr()).ok().map(|address| address.ip())
}

impl Identity {
    pub(crate) fn new(config: &config::Config, config_file: Option<&Path>, listening: SocketAddr) -> Self {
        let read = |file| std::fs::read_to_string(file).unwrap_or_default().trim().to_owned();
        let (nmos, hostname) = (&config.nmos, read("/proc/sys/kernel/hostname"));
        // The configuration file's path tells apart the gateways on one machine.
        let file = config_file.and_then(|file| std::path::absolute(file).ok()).unwrap_or_default();
        let seed = nmos
            .identity
            .clone()
            .unwrap_or_else(|| format!("{} {hostname} {}", read("/etc/machine-id"), file.display()));
        let address =
            || Some(listening.ip()).filter(|address| !address.is_unspecified()).or_else(own_address);
        Self {
            seed: Uuid::new_v5(&Uuid::NAMESPACE_OID, format!("xsgate {seed}").as_bytes()),
            label: nmos.label.clone().unwrap_or(format!("xsgate on {hostname}")),
            scheme: if config.control.tls_key.is_some() { "https" } else { "http" },
            host: nmos.host.clone().or_else(|| Some(address()?.to_string())).unwrap_or(hostname.clone()),
            port: listening.port(),
            hostname,
        }
    }

    /// Derives a resource's id. `stream` is empty for the node and the device.
    pub(crate) fn id(&self, kind: Kind, stream: &str) -> String {
        Uuid::new_v5(&self.seed, format!("{} {stream}", kind.name()).as_bytes()).to_string()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        let Self { scheme, host, port, .. } = self;
        if host.contains(':') {
            format!("{scheme}://[{host}]:{port}/{path}")
        } else {
            format!("{scheme}://{host}:{port}/{path}")
        }
    }
}
