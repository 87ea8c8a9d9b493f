use std::net::Ipv4Addr;

use serde::Deserialize;

use crate::values::{Subnet, name, within};
use crate::{Control, Device, Nmos, STANDARD_MTU, Stream};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    pub dpdk: Dpdk,
    #[serde(default)]
    pub clock: Clock,
    #[serde(default)]
    pub control: Control,
    #[serde(default)]
    pub nmos: Nmos,
    #[serde(default, rename = "port")]
    pub ports: Vec<Port>,
    #[serde(default, rename = "stream")]
    pub streams: Vec<Stream>,
    /// All but the streams, as they are written.
    #[serde(skip)]
    pub(crate) tables: serde_json::Map<String, serde_json::Value>,
}

impl Config {
    pub fn port_index(&self, name: &str) -> Option<usize> {
        self.ports.iter().position(|port| port.name == name)
    }

    /// The port on which a grandmaster is followed.
    pub fn ptp_port(&self) -> Option<usize> {
        self.port_index(self.clock.port.as_ref().filter(|_| self.clock.source == Some(ClockSource::Ptp))?)
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [clock] table")]
pub struct Clock {
    /// Absent: the system's.
    pub source: Option<ClockSource>,
    pub(crate) port: Option<String>,
    #[serde(default, deserialize_with = "within::<_, _, 0, 127>")]
    pub(crate) domain: Option<u8>,
}

impl Clock {
    /// By default that of ST 2059-2.
    pub fn domain(&self) -> u8 {
        self.domain.unwrap_or(127)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ClockSource {
    System,
    Ptp,
}

/// Who enforces the packets' departure times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LaunchTime {
    #[default]
    Auto,
    Hardware,
    Software,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [dpdk] table")]
#[non_exhaustive]
pub struct Dpdk {
    /// Cores. Absent: one worker on the last core.
    pub workers: Option<Vec<usize>>,
    #[serde(default)]
    pub hugepages: Hugepages,
    /// The least number of buffers in each worker's pool.
    #[serde(default, deserialize_with = "within::<_, _, 1, 16_777_216>")]
    pub mbufs: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hugepages {
    #[default]
    Auto,
    Require,
    Off,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[port]] table")]
pub struct Port {
    #[serde(deserialize_with = "name")]
    pub name: String,
    pub device: Device,
    pub address: Option<Subnet>,
    pub gateway: Option<Ipv4Addr>,
    #[serde(default, deserialize_with = "within::<_, _, 576, 9600>")]
    pub mtu: Option<usize>,
    #[serde(default)]
    pub launch_time: LaunchTime,
    #[serde(default)]
    pub udp_checksum: UdpChecksum,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum UdpChecksum {
    /// If the port computes it; otherwise zero.
    #[default]
    Auto,
    Always,
}

impl Port {
    /// Whether the gateway speaks ARP and IGMP on it. A virtual device with no address only replays or records.
    pub fn is_host(&self) -> bool {
        self.address.is_some() || !matches!(self.device, Device::Virtual(_))
    }

    /// The MTU, where it is known without touching the device.
    pub(crate) fn known_mtu(&self) -> Option<usize> {
        self.mtu.or(matches!(self.device, Device::Pci { .. }).then_some(STANDARD_MTU))
    }
}
