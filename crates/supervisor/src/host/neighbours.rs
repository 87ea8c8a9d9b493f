//! Each port as a host: its groups, its neighbours and its link.

use std::collections::BTreeSet;

use config::Config;
use engine::Nanos;
use model::Report;
use network::{AddressKind, Host, Neighbour};
use tracing::{info, warn};
use wire::Mac;
use worker::{ControlFrame, OpenPort, PortFacts, WorkerChannels};

use super::kernel::{KernelHop, KernelTables};
use crate::routes::{NextHop, memberships, next_hop};

pub(super) struct Hosts {
    pub(super) facts: Vec<PortFacts>,
    /// By port.
    hosts: Vec<Option<Host>>,
    /// By port, for those on a Linux interface.
    kernels: Vec<Option<KernelTables>>,
    /// By stream, then by output: its port and next hop, if it is enabled.
    outputs: Vec<Vec<Option<(usize, NextHop)>>>,
    rtcp_peers: BTreeSet<(usize, Neighbour)>,
    /// The ports and VLANs of which the log has said that their joins name no source.
    unfiltered: BTreeSet<(usize, Option<u16>)>,
}

impl Hosts {
    pub(super) fn new(config: &Config, ports: &[OpenPort], now: Nanos) -> Self {
        let kernel = |(port, own): (&OpenPort, &config::Port)| {
            Some(KernelTables::new(port.kernel_side()?, port.facts, own))
        };
        let kernels: Vec<_> = ports.iter().zip(&config.ports).map(kernel).collect();
        let host = |(OpenPort { facts, .. }, kernel): (&OpenPort, &Option<KernelTables>)| {
            let mut host = facts.is_host.then(|| Host::new(facts.mac, facts.address))?;
            host.set_address_kind(address_kind(facts, kernel));
            if !facts.is_send_only {
                host.link_up(now);
            }
            Some(host)
        };
        Self {
            facts: ports.iter().map(|port| port.facts).collect(),
            hosts: ports.iter().zip(&kernels).map(host).collect(),
            kernels,
            outputs: Vec::new(),
            rtcp_peers: BTreeSet::new(),
            unfiltered: BTreeSet::new(),
        }
    }

    pub(super) fn change(&mut self, config: &Config, now: Nanos) {
        let hop = |output: &config::Output| output.enabled.then(|| next_hop(config, output, &self.facts));
        self.outputs = config.streams.iter().map(|stream| stream.outputs.iter().map(hop).collect()).collect();
        for (port, host) in self.hosts.iter_mut().enumerate() {
            host.iter_mut().for_each(|host| host.want_groups(&memberships(config, port), now));
        }
        self.ask_for_neighbours();
    }

    pub(super) fn has_hosts(&self) -> bool {
        self.hosts.iter().any(Option::is_some)
    }

    fn neighbours_of_outputs(&self) -> impl Iterator<Item = (usize, Neighbour)> {
        self.outputs.iter().flatten().flatten().filter_map(|&(port, hop)| match hop {
            NextHop::Neighbour(neighbour) => Some((port, neighbour)),
            NextHop::Known(_) => None,
        })
    }

    /// Resolves these neighbours too, each on its port.
    pub(super) fn set_rtcp_peers(&mut self, neighbours: BTreeSet<(usize, Neighbour)>) {
        if neighbours != self.rtcp_peers {
            self.rtcp_peers = neighbours;
            self.ask_for_neighbours();
        }
    }

    /// Looks every destination up in the kernel's tables, and has ARP resolve the next hops that need it.
    pub(super) fn ask_for_neighbours(&mut self) {
        let all: BTreeSet<_> = self.neighbours_of_outputs().chain(self.rtcp_peers.iter().copied()).collect();
        for port in 0..self.hosts.len() {
            let destinations = || all.iter().filter(|wanted| wanted.0 == port).map(|wanted| wanted.1);
            self.kernels[port].iter_mut().for_each(|kernel| kernel.read(destinations()));
            let hops = destinations().map(|destination| self.hop_to(port, destination));
            let wanted = hops.filter(|hop| !hop.is_static).map(|hop| hop.neighbour).collect();
            if let Some(host) = &mut self.hosts[port] {
                host.set_address_kind(address_kind(&self.facts[port], &self.kernels[port]));
                host.want_neighbours(&wanted);
            }
        }
    }

    fn hop_to(&self, port: usize, destination: Neighbour) -> KernelHop {
        let of_kernel = self.kernels[port].as_ref().and_then(|kernel| kernel.hop_to(destination));
        of_kernel.unwrap_or(KernelHop::direct(destination))
    }

    pub(super) fn is_resolving(&self) -> bool {
        let mut live = self.neighbours_of_outputs().filter(|&(port, _)| !self.facts[port].replay);
        live.any(|(port, neighbour)| self.resolve(port, NextHop::Neighbour(neighbour)).0.is_none())
    }

    /// The address to send to, if there is one, and whether the neighbour has failed to answer.
    pub(super) fn resolve(&self, port: usize, hop: NextHop) -> (Option<Mac>, bool) {
        match hop {
            NextHop::Known(mac) => (Some(mac), false),
            NextHop::Neighbour(destination) => {
                let (hop, facts) = (self.hop_to(port, destination), &self.facts[port]);
                let host = self.hosts[port].as_ref().filter(|_| !hop.is_static);
                let reach = host.map(|host| host.reach(hop.neighbour)).unwrap_or_default();
                let only_records = facts.is_send_only && !facts.is_on_network;
                (reach.mac.or(hop.mac).or(only_records.then_some(Mac::BROADCAST)), reach.silent)
            }
        }
    }

    pub(super) fn next_hop_of(&self, stream: usize, output: usize) -> (Option<Mac>, bool) {
        self.outputs[stream][output].map_or((None, false), |(port, hop)| self.resolve(port, hop))
    }

    pub(super) fn receive(&mut self, port: usize, frame: &[u8], now: Nanos) {
        self.hosts[port].iter_mut().for_each(|host| host.receive(frame, now));
    }

    pub(super) fn watch_links(
        &mut self,
        ports: &mut [OpenPort],
        channels: &WorkerChannels,
        report: &mut Report,
        now: Nanos,
    ) {
        for (port, (open, report)) in ports.iter_mut().zip(&mut report.ports).enumerate() {
            let up = open.read_link(now, report);
            if up == report.link_up || !channels.set_link(port, up) {
                continue;
            }
            report.link_up = up;
            if up {
                info!("port {}: the link is up", report.name);
                self.hosts[port].iter_mut().for_each(|host| host.link_up(now));
            } else {
                warn!("port {}: the link is down", report.name);
                report.link_losses += 1;
            }
        }
    }

    /// Warns when an old querier takes a source filter away.
    pub(super) fn watch_queriers(&mut self, report: &Report, now: Nanos) {
        let hosts = self.hosts.iter().enumerate().filter_map(|(port, host)| Some((port, host.as_ref()?)));
        let unfiltered: BTreeSet<_> =
            hosts.flat_map(|(port, host)| host.unfiltered_vlans(now).map(move |vlan| (port, vlan))).collect();
        for &(port, vlan) in unfiltered.difference(&self.unfiltered) {
            warn!(
                "port {}{}: the querier uses IGMPv2 or IGMPv1, so joins cannot name their `source`; a group will \
                 arrive from every sender, or in 232.0.0.0/8 not at all; set the querier to IGMPv3",
                report.ports[port].name,
                vlan.map(|vlan| format!(", VLAN {vlan}")).unwrap_or_default()
            );
        }
        self.unfiltered = unfiltered;
    }

    pub(super) fn poll(&mut self, now: Nanos) -> Vec<ControlFrame> {
        frames(self.hosts.iter_mut().map(|host| Some(host.as_mut()?.poll(now))))
    }

    pub(super) fn leave(&mut self, now: Nanos) -> Vec<ControlFrame> {
        frames(self.hosts.iter_mut().map(|host| Some(host.take()?.leave(now))))
    }
}

fn address_kind(facts: &PortFacts, kernel: &Option<KernelTables>) -> AddressKind {
    let otherwise = if facts.subnet.is_some() { AddressKind::Own } else { AddressKind::LinkLocal };
    kernel.as_ref().and_then(KernelTables::address_kind).unwrap_or(otherwise)
}

fn frames(by_port: impl Iterator<Item = Option<Vec<Vec<u8>>>>) -> Vec<ControlFrame> {
    let of_port = |(port, frames): (usize, Option<Vec<_>>)| {
        frames.into_iter().flatten().map(move |frame| ControlFrame::new(port, frame))
    };
    by_port.enumerate().flat_map(of_port).collect()
}
