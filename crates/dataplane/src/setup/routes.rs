//! The headers of each output.

use std::net::{Ipv4Addr, SocketAddrV4};

use config::{Config, Device, Output};
use dpdk::DeviceInfo;
use tracing::warn;
use wire::{Checksums, HeaderTemplate, Mac, Route};

use super::placement;
use crate::worker::Destination;

/// AF41, which AES67 and most ST 2110 plants give to media.
const DEFAULT_DSCP: u8 = 34;
const DEFAULT_TTL: u8 = 64;

pub(super) fn destination(config: &Config, infos: &[DeviceInfo], output: &Output) -> Destination {
    let port = placement::port(config, &output.port);
    let (info, destination) = (&infos[port], output.address.0);
    let host = config.ports[port].address.map_or_else(|| link_local(info), |subnet| subnet.host);
    let group_mac = destination.ip().is_multicast().then(|| Mac::of_group(*destination.ip()));
    let route = Route {
        source_mac: Mac(info.mac),
        destination_mac: output.mac.or(group_mac).unwrap_or(Mac::BROADCAST),
        source: SocketAddrV4::new(host, output.source_port.unwrap_or(destination.port())),
        destination,
        vlan: output.vlan,
        dscp: output.dscp.unwrap_or(DEFAULT_DSCP),
        ttl: output.ttl.unwrap_or(DEFAULT_TTL),
    };
    let checksums = if info.checksum_offload { Checksums::Offloaded } else { Checksums::Software };
    Destination::new(port, HeaderTemplate::new(&route), checksums)
}

/// For a port with no address: receivers discard packets from 0.0.0.0.
fn link_local(info: &DeviceInfo) -> Ipv4Addr {
    Ipv4Addr::new(169, 254, info.mac[4].clamp(1, 254), info.mac[5])
}

/// One line a port for each thing that the configuration left the gateway to guess.
pub(super) fn warn_of_guesses(config: &Config, infos: &[DeviceInfo]) {
    for (port, info) in config.ports.iter().zip(infos) {
        let outputs = || {
            config.streams.iter().flat_map(|stream| &stream.outputs).filter(|output| output.port == port.name)
        };
        let on_a_wire = !matches!(port.device, Device::Virtual(_));
        if on_a_wire && port.address.is_none() && outputs().next().is_some() {
            warn!("port {} has no `address`, so it sends from {}", port.name, link_local(info));
        }
        if let Some(output) =
            outputs().find(|output| output.mac.is_none() && !output.address.0.ip().is_multicast())
        {
            warn!(
                "port {}: unicast outputs without a `mac`, such as {}, go to the broadcast MAC address",
                port.name, output.address.0
            );
        }
    }
}
