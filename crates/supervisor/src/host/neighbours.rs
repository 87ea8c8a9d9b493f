//! Each port as a host: its groups, its neighbours and its link.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use config::Config;
use engine::Nanos;
use model::Report;
use network::{Host, Neighbour};
use tracing::{info, warn};
use wire::Mac;
use worker::{ControlFrame, OpenPort, PortFacts, WorkerChannels};

use crate::routes::{NextHop, memberships, next_hop};

pub(super) struct Hosts {
    pub(super) facts: Vec<PortFacts>,
    /// By port.
    hosts: Vec<Option<Host>>,
    /// By stream, then by output: its port and next hop, if it is enabled.
    outputs: Vec<Vec<Option<(usize, NextHop)>>>,
    rtcp_peers: BTreeSet<(usize, Neighbour)>,
    /// The ports and VLANs of which the log has said that their joins name no source.
    unfiltered: BTreeSet<(usize, Option<u16>)>,
}

impl Hosts {
    pub(super) fn new(config: &Config, facts: Vec<PortFacts>, now: Nanos) -> Self {
        let host = |(port, facts): (usize, &PortFacts)| {
            let address = config.ports[port].address.map_or(Ipv4Addr::UNSPECIFIED, |subnet| subnet.host);
            let mut host = facts.is_host.then(|| Host::new(facts.mac, address))?;
            if !facts.is_send_only {
                host.link_up(now);
            }
            Some(host)
        };
        Self {
            hosts: facts.iter().enumerate().map(host).collect(),
            facts,
            outputs: Vec::new(),
            rtcp_peers: BTreeSet::new(),
            unfiltered: BTreeSet::new(),
        }
    }

    pub(super) fn change(&mut self, config: &Config, now: Nanos) {
        let hop = |output: &config::Output| output.enabled.then(|| next_hop(config, output));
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

    fn ask_for_neighbours(&mut self) {
        let all: Vec<_> = self.neighbours_of_outputs().chain(self.rtcp_peers.iter().copied()).collect();
        for (port, host) in self.hosts.iter_mut().enumerate() {
            let wanted = all.iter().filter(|wanted| wanted.0 == port).map(|wanted| wanted.1).collect();
            host.iter_mut().for_each(|host| host.want_neighbours(&wanted));
        }
    }

    pub(super) fn is_resolving(&self) -> bool {
        let mut live = self.neighbours_of_outputs().filter(|&(port, _)| !self.facts[port].replay);
        live.any(|(port, neighbour)| self.resolve(port, NextHop::Neighbour(neighbour)).0.is_none())
    }

    /// The address to send to, if there is one, and whether the neighbour has failed to answer.
    pub(super) fn resolve(&self, port: usize, hop: NextHop) -> (Option<Mac>, bool) {
        match hop {
            NextHop::Known(mac) => (Some(mac), false),
            NextHop::Neighbour(neighbour) => {
                let reach = self.hosts[port].as_ref().map(|host| host.reach(neighbour)).unwrap_or_default();
                (reach.mac.or(self.facts[port].is_send_only.then_some(Mac::BROADCAST)), reach.silent)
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
        ports: &[OpenPort],
        channels: &WorkerChannels,
        report: &mut Report,
        now: Nanos,
    ) {
        for (port, (open, report)) in ports.iter().zip(&mut report.ports).enumerate() {
            let up = open.link_is_up();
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

fn frames(by_port: impl Iterator<Item = Option<Vec<Vec<u8>>>>) -> Vec<ControlFrame> {
    let of_port = |(port, frames): (usize, Option<Vec<_>>)| {
        frames.into_iter().flatten().map(move |frame| ControlFrame::new(port, frame))
    };
    by_port.enumerate().flat_map(of_port).collect()
}
