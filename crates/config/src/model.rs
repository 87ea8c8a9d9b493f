//! The top-level tables, and the `[dpdk]`, `[clock]` and `[[port]]` tables.

use std::net::Ipv4Addr;

use serde::Deserialize;

use crate::values::{Subnet, Within, name};
use crate::{Control, Device, Nmos, STANDARD_MTU, Stream};

/// A gateway's whole configuration. [`load`](Self::load) and [`parse`](Self::parse) also check it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The `[dpdk]` table: the workers' cores and memory.
    #[serde(default)]
    pub dpdk: Dpdk,
    /// The `[clock]` table: where the time comes from.
    #[serde(default)]
    pub clock: Clock,
    /// The `[control]` table: the HTTP server.
    #[serde(default)]
    pub control: Control,
    /// The `[nmos]` table: the node's identity and registries.
    #[serde(default)]
    pub nmos: Nmos,
    /// The `[[port]]` tables, in the file's order.
    #[serde(default, rename = "port")]
    pub ports: Vec<Port>,
    /// The `[[stream]]` tables, in the file's order.
    #[serde(default, rename = "stream")]
    pub streams: Vec<Stream>,
    /// Every table but the streams, as the file gives it, so that two configurations can be compared.
    #[serde(skip)]
    pub(crate) tables: serde_json::Map<String, serde_json::Value>,
}

impl Config {
    /// The index in [`ports`](Self::ports) of the port with this name.
    pub fn port_index(&self, name: &str) -> Option<usize> {
        self.ports.iter().position(|port| port.name == name)
    }

    /// The index of the port on which a PTP grandmaster is followed, if there is one.
    pub fn ptp_port(&self) -> Option<usize> {
        self.port_index(self.clock.port.as_ref().filter(|_| self.clock.source == Some(ClockSource::Ptp))?)
    }
}

/// The `[clock]` table, which says where the gateway gets TAI from.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [clock] table")]
pub struct Clock {
    /// The source of time. The default is the system's clock.
    pub source: Option<ClockSource>,
    pub(crate) port: Option<String>,
    #[serde(default, with = "Within::<0, 127>")]
    pub(crate) domain: Option<u8>,
    #[serde(default, with = "Within::<0, 4094>")]
    pub(crate) vlan: Option<u16>,
    pub(crate) grandmaster: Option<String>,
}

impl Clock {
    /// The grandmaster that the system's clock is said to follow, as SDP writes it (RFC 7273, section 4.8).
    pub fn grandmaster(&self) -> Option<String> {
        let digits = self.grandmaster.as_ref()?.replace(['-', ':', '.'], "");
        let is_sound = digits.len() == 16 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let identity = u64::from_str_radix(&digits, 16).ok().filter(|_| is_sound)?;
        Some(identity.to_be_bytes().map(|byte| format!("{byte:02X}")).join("-"))
    }

    /// The PTP domain, from 0 to 127. The default is 127, as in ST 2059-2.
    pub fn domain(&self) -> u8 {
        self.domain.unwrap_or(127)
    }

    /// The VLAN of the PTP messages, if they are tagged.
    pub fn vlan(&self) -> Option<u16> {
        self.vlan
    }
}

/// Where the gateway gets TAI from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ClockSource {
    /// The gateway reads the kernel's `CLOCK_TAI`.
    System,
    /// The gateway follows a PTP grandmaster itself, on one of its ports.
    Ptp,
}

/// Whether the NIC or the worker holds each packet until its departure time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LaunchTime {
    /// The NIC holds packets if it is known to be able to. This is the default.
    #[default]
    Auto,
    /// The NIC holds packets. The gateway does not start if the driver cannot do that.
    Hardware,
    /// The worker holds packets, whatever the NIC offers.
    Software,
}

/// The `[dpdk]` table, which gives the workers their cores and memory.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [dpdk] table")]
#[non_exhaustive]
pub struct Dpdk {
    /// The core of each worker. The default is one worker on the last core.
    pub workers: Option<Vec<usize>>,
    /// Whether packet buffers are kept in hugepages.
    #[serde(default)]
    pub hugepages: Hugepages,
    /// The minimum number of buffers in each worker's pool. By default the streams decide the size.
    #[serde(default, with = "Within::<1, 16_777_216>")]
    pub mbufs: Option<usize>,
}

/// Whether DPDK's memory comes from hugepages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hugepages {
    /// Hugepages are used if enough are free. Otherwise the gateway warns. This is the default.
    #[default]
    Auto,
    /// The gateway does not start without hugepages.
    Require,
    /// Ordinary memory is used.
    Off,
}

/// A `[[port]]` table: one network device, and its addresses.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[port]] table")]
pub struct Port {
    /// The name by which streams refer to the port, of 1 to 128 characters.
    #[serde(deserialize_with = "name")]
    pub name: String,
    /// The NIC, virtual device or Linux interface.
    pub device: Device,
    /// The port's own address and prefix. The default is that of its Linux interface, or else a link-local address.
    pub address: Option<Subnet>,
    /// The router for unicast destinations outside the port's subnet.
    pub gateway: Option<Ipv4Addr>,
    /// The length of the longest IP packet, from 576 to 9600 bytes. The default depends on the device.
    #[serde(default, with = "Within::<576, 9600>")]
    pub mtu: Option<usize>,
    /// Whether the NIC or the worker paces the port's packets.
    #[serde(default)]
    pub launch_time: LaunchTime,
    /// Whether outgoing packets must have UDP checksums.
    #[serde(default)]
    pub udp_checksum: UdpChecksum,
}

/// When a port's outgoing packets have UDP checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum UdpChecksum {
    /// They have one if the port computes it. Otherwise the field is zero. This is the default.
    #[default]
    Auto,
    /// They always have one. It is computed in software if the port cannot do it.
    Always,
}

impl Port {
    /// Whether the gateway speaks ARP and IGMP on it whatever its driver is. A virtual device with no address does
    /// so only if it is on a Linux interface.
    pub fn is_host(&self) -> bool {
        self.address.is_some() || !matches!(self.device, Device::Virtual(_))
    }

    /// Whether it has an address, or is on a Linux interface that can give it one.
    pub(crate) fn may_have_address(&self) -> bool {
        self.address.is_some()
            || matches!(&self.device, Device::Interface(_))
            || matches!(&self.device, Device::Virtual(device) if device.is("net_af_"))
    }

    /// The MTU, where it is known without touching the device.
    pub(crate) fn known_mtu(&self) -> Option<usize> {
        self.mtu.or(matches!(self.device, Device::Pci { .. }).then_some(STANDARD_MTU))
    }
}
