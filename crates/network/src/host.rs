//! One port as a host on its network.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use wire::{Ethernet, Ipv4, Mac, checksum};

use crate::arp::{self, Arp};
use crate::frames::{Identity, IpHeader};
use crate::igmp::{self, Igmp};
use crate::{Membership, Nanos, Neighbour, Reach, SECOND};

const ICMP: u8 = 1;
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

/// What a host listens to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Arp,
    Ping,
    Igmp,
}

impl Protocol {
    /// Which a frame is, if it concerns the host with this address. Cheap enough for the packet path.
    pub fn of(frame: &[u8], address: Ipv4Addr) -> Option<Self> {
        let ethernet = Ethernet::parse(frame)?;
        if ethernet.ether_type == arp::ETHER_TYPE {
            let message = arp::Message::parse(&frame[ethernet.length..])?;
            let concerns_us = message.target == address || message.target == message.sender;
            return (concerns_us && !address.is_unspecified()).then_some(Self::Arp);
        }
        let ip = Ipv4::parse(frame).ok()?;
        match (ip.protocol, &frame[ip.payload]) {
            (ICMP, [ECHO_REQUEST, _, _, _, _, _, _, _, ..]) if ip.destination == address => Some(Self::Ping),
            (igmp::PROTOCOL, [igmp::QUERY, ..]) => Some(Self::Igmp),
            _ => None,
        }
    }
}

pub struct Host {
    us: Identity,
    arp: Arp,
    igmp: Igmp,
    outbox: Vec<Vec<u8>>,
}

impl Host {
    /// Queries come to this group, which is never joined.
    pub const ALL_HOSTS: Ipv4Addr = igmp::ALL_HOSTS;

    /// With an unspecified address it only joins groups.
    pub fn new(mac: Mac, address: Ipv4Addr) -> Self {
        Self { us: Identity { mac, address }, arp: Arp::default(), igmp: Igmp::default(), outbox: Vec::new() }
    }

    /// Replaces the groups that it is a member of.
    pub fn want_groups(&mut self, wanted: &[Membership], now: Nanos) {
        self.igmp.want(&self.us, wanted, now, &mut self.outbox);
    }

    /// Replaces the neighbours that it keeps track of.
    pub fn want_neighbours(&mut self, wanted: &BTreeSet<Neighbour>) {
        self.arp.want(wanted);
    }

    pub fn reach(&self, neighbour: Neighbour) -> Reach {
        self.arp.reach(neighbour)
    }

    pub fn link_up(&mut self, now: Nanos) {
        if !self.us.address.is_unspecified() {
            self.arp.link_up(&self.us, &mut self.outbox);
        }
        self.igmp.link_up(&self.us, now, &mut self.outbox);
    }

    pub fn receive(&mut self, frame: &[u8], now: Nanos) {
        let Some((protocol, ethernet)) = Protocol::of(frame, self.us.address).zip(Ethernet::parse(frame))
        else {
            return;
        };
        // A tag with id 0 gives only a priority.
        let vlan = ethernet.vlan.filter(|&id| id != 0);
        match (protocol, Ipv4::parse(frame)) {
            (Protocol::Arp, _) => {
                if let Some(message) = arp::Message::parse(&frame[ethernet.length..]) {
                    self.arp.receive(&self.us, vlan, &message, now, &mut self.outbox);
                }
            }
            (Protocol::Igmp, Ok(ip)) => self.igmp.receive(vlan, &frame[ip.payload], now),
            (Protocol::Ping, Ok(ip)) => {
                let request = &frame[ip.payload];
                let from_a_host =
                    ethernet.source.0[0] & 1 == 0 && !ip.source.is_multicast() && !ip.source.is_broadcast();
                if from_a_host && checksum(&[request]) == 0 {
                    let header = IpHeader {
                        destination: ip.source,
                        protocol: ICMP,
                        tos: ip.dscp << 2,
                        ttl: 64,
                        options: &[],
                    };
                    self.outbox.push(self.us.ip(
                        ethernet.source,
                        vlan,
                        &header,
                        [&[ECHO_REPLY], &request[1..]].concat(),
                    ));
                }
            }
            (_, Err(_)) => {}
        }
    }

    /// The frames to send now.
    pub fn poll(&mut self, now: Nanos) -> Vec<Vec<u8>> {
        self.arp.poll(&self.us, now, &mut self.outbox);
        self.igmp.poll(&self.us, now, &mut self.outbox);
        std::mem::take(&mut self.outbox)
    }

    /// The frames that leave every group, with their repeats.
    pub fn leave(mut self, now: Nanos) -> Vec<Vec<u8>> {
        self.want_groups(&[], now);
        self.igmp.poll(&self.us, now + SECOND, &mut self.outbox);
        self.outbox
    }
}
