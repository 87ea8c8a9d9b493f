//! What the control thread knows of a started port.

use std::net::Ipv4Addr;

use config::Subnet;
use wire::{Checksums, Mac};

/// What never changes about a started port.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct PortFacts {
    /// Its MAC address.
    pub mac: Mac,
    /// The IP address that it sends from.
    pub address: Ipv4Addr,
    /// That address with its prefix, unless it is a link-local address that the gateway has made up.
    pub subnet: Option<Subnet>,
    /// Whether the NIC or the worker computes its checksums.
    pub checksums: Checksums,
    /// Whether the worker computes the UDP checksums too.
    pub sums_udp: bool,
    /// Whether the gateway speaks ARP and IGMP on it.
    pub is_host: bool,
    /// Whether nothing can be received on it, so that no neighbour will ever answer.
    pub is_send_only: bool,
    /// Whether it is a NIC or a Linux interface, where a broadcast would reach other hosts.
    pub is_on_network: bool,
    /// Whether it reads a file.
    pub replay: bool,
}

/// The Linux interface under a port, or beside it on the same NIC.
#[derive(Clone)]
#[non_exhaustive]
pub struct KernelSide {
    /// The interface's name.
    pub interface: String,
    /// Whether the kernel receives the ARP and ping that reach the port.
    pub hears_port: bool,
}
