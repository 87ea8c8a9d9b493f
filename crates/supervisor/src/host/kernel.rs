//! What the kernel knows of a port's network, where the port is on a Linux interface.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use dpdk::kernel;
use network::{AddressKind, Neighbour};
use tracing::warn;
use wire::Mac;
use worker::{KernelSide, PortFacts};

/// How the kernel would reach one destination.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct KernelHop {
    /// The destination itself, or the router towards it.
    pub(super) neighbour: Neighbour,
    pub(super) mac: Option<Mac>,
    /// Whether `mac` holds without ARP.
    pub(super) is_static: bool,
}

impl KernelHop {
    pub(super) fn direct(neighbour: Neighbour) -> Self {
        Self { neighbour, mac: None, is_static: false }
    }
}

pub(super) struct KernelTables {
    side: KernelSide,
    facts: PortFacts,
    has_gateway: bool,
    /// Whether the port took its address from the kernel. It may not claim that address when the kernel gives it up.
    has_borrowed_address: bool,
    /// Whether the port's address is one of the kernel's.
    shares_address: bool,
    hops: BTreeMap<Neighbour, KernelHop>,
}

impl KernelTables {
    pub(super) fn new(side: KernelSide, facts: PortFacts, port: &config::Port) -> Self {
        let (has_gateway, has_borrowed_address) =
            (port.gateway.is_some(), port.address.is_none() && facts.subnet.is_some());
        let shares_address = kernel::is_local(None, facts.address);
        Self { side, facts, has_gateway, has_borrowed_address, shares_address, hops: BTreeMap::new() }
    }

    /// Whose the port's address is, if the gateway is not to answer for it.
    pub(super) fn address_kind(&self) -> Option<AddressKind> {
        let is_kernel_s = if self.shares_address { self.side.hears_port } else { self.has_borrowed_address };
        is_kernel_s.then_some(AddressKind::Kernel)
    }

    /// Reads the port's address and these destinations afresh, and forgets all others.
    pub(super) fn read(&mut self, destinations: impl Iterator<Item = Neighbour>) {
        let (address, shared) = (self.facts.address, self.shares_address);
        self.shares_address = kernel::is_local(None, address);
        if shared && !self.shares_address && self.has_borrowed_address {
            warn!(
                "{} no longer has the address {address}, which the gateway sends from; restart the gateway",
                self.side.interface
            );
        }
        self.hops = destinations.map(|destination| (destination, self.look_up(destination))).collect();
    }

    pub(super) fn hop_to(&self, destination: Neighbour) -> Option<KernelHop> {
        self.hops.get(&destination).copied()
    }

    fn look_up(&self, destination: Neighbour) -> KernelHop {
        let interface = &self.side.interface;
        // The kernel keeps a VLAN's routes and neighbours under another interface.
        if destination.vlan.is_some() {
            return KernelHop::direct(destination);
        }
        // A port with an address of its own is a host of its own, and has no use for the kernel's routes.
        let source = match self.facts.subnet {
            _ if self.has_gateway => None,
            Some(subnet) => self.shares_address.then_some(subnet.host),
            None => Some(Ipv4Addr::UNSPECIFIED),
        };
        let router = source.and_then(|source| kernel::router_towards(interface, source, destination.address));
        let neighbour = Neighbour { address: router.unwrap_or(destination.address), ..destination };
        let known =
            kernel::neighbour(interface, neighbour.address).map(|(mac, is_static)| (Mac(mac), is_static));
        let known =
            known.or_else(|| (!dpdk::interface::uses_arp(interface)).then_some((self.facts.mac, true)));
        KernelHop {
            neighbour,
            mac: known.map(|known| known.0),
            is_static: known.is_some_and(|known| known.1),
        }
    }
}
