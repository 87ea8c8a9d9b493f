//! One port as a host on its network.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use wire::{Ethernet, Ipv4, Mac, checksum};

use crate::arp::{self, Arp};
use crate::frames::{Identity, IpHeader};
use crate::igmp::{self, Igmp};
use crate::{Membership, Nanos, Neighbour, Reach, SECOND, Vlan};

const ICMP: u8 = 1;
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

/// The kinds of frame that a [`Host`] handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// An ARP message for the host's address, or another host's announcement (RFC 826).
    Arp,
    /// An ICMP echo request for the host's address (RFC 792).
    Ping,
    /// An IGMP membership query of any version (RFC 3376, section 4.1).
    Igmp,
}

impl Protocol {
    /// Classifies a frame, or returns `None` if it does not concern the host with this address. This is cheap
    /// enough for the packet path.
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

/// Whose a [`Host`]'s address is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AddressKind {
    /// It is the host's alone.
    #[default]
    Own,
    /// The kernel has it too, and announces it and answers ping and untagged ARP for it.
    Kernel,
    /// It was made up for want of another. IGMP is sent from 0.0.0.0 instead, because a router may ignore a report
    /// from outside its network (RFC 3376, section 4.2.13).
    LinkLocal,
}

/// The ARP, ping and IGMP state of one port. It is fed received frames, and polled for frames to send. All
/// times are nanoseconds of a monotonic clock.
pub struct Host {
    us: Identity,
    kind: AddressKind,
    arp: Arp,
    igmp: Igmp,
    outbox: Vec<Vec<u8>>,
}

impl Host {
    /// The group to which general queries are sent. Membership of it is never reported (RFC 3376, section 5).
    pub const ALL_HOSTS: Ipv4Addr = igmp::ALL_HOSTS;

    /// Creates a host with no groups or neighbours. If `address` is 0.0.0.0, it takes part only in IGMP.
    pub fn new(mac: Mac, address: Ipv4Addr) -> Self {
        let (kind, arp, igmp, outbox) = Default::default();
        Self { us: Identity { mac, address }, kind, arp, igmp, outbox }
    }

    /// Says whose the host's address is.
    pub fn set_address_kind(&mut self, kind: AddressKind) {
        self.kind = kind;
    }

    fn igmp_identity(&self) -> Identity {
        let address =
            if self.kind == AddressKind::LinkLocal { Ipv4Addr::UNSPECIFIED } else { self.us.address };
        Identity { address, ..self.us }
    }

    /// Replaces the host's multicast memberships, and queues the joins and leaves that follow.
    pub fn want_groups(&mut self, wanted: &[Membership], now: Nanos) {
        self.igmp.set_memberships(&self.igmp_identity(), wanted, now, &mut self.outbox);
    }

    /// Returns the VLANs on which an IGMPv2 or IGMPv1 querier has taken the source filter from a membership.
    pub fn unfiltered_vlans(&self, now: Nanos) -> impl Iterator<Item = Vlan> {
        self.igmp.unfiltered_vlans(now)
    }

    /// Replaces the set of neighbours whose MAC addresses the host resolves and refreshes.
    pub fn want_neighbours(&mut self, wanted: &BTreeSet<Neighbour>) {
        self.arp.set_neighbours(wanted);
    }

    /// Returns what ARP knows of a neighbour that [`want_neighbours`](Self::want_neighbours) has named.
    pub fn reach(&self, neighbour: Neighbour) -> Reach {
        self.arp.reach(neighbour)
    }

    /// Announces the host's address and joins its groups again. Call this whenever the link comes up.
    pub fn link_up(&mut self, now: Nanos) {
        if !self.us.address.is_unspecified() && self.kind == AddressKind::Own {
            self.outbox.push(arp::announcement(&self.us));
        }
        self.arp.link_up();
        self.igmp.link_up(&self.igmp_identity(), now, &mut self.outbox);
    }

    /// Handles a received frame. Any answer comes from a later [`poll`](Self::poll).
    pub fn receive(&mut self, frame: &[u8], now: Nanos) {
        let Some((protocol, ethernet)) = Protocol::of(frame, self.us.address).zip(Ethernet::parse(frame))
        else {
            return;
        };
        // A tag with id 0 gives only a priority (IEEE 802.1Q).
        let vlan = ethernet.vlan.filter(|&id| id != 0);
        match (protocol, Ipv4::parse(frame)) {
            (Protocol::Arp, _) => {
                if let Some(message) = arp::Message::parse(&frame[ethernet.length..]) {
                    let reply = self.arp.receive(&self.us, vlan, &message, now);
                    self.outbox.extend(reply.filter(|_| self.kind != AddressKind::Kernel || vlan.is_some()));
                }
            }
            (Protocol::Igmp, Ok(ip)) => self.igmp.receive(vlan, &frame[ip.payload], now),
            (Protocol::Ping, Ok(ip)) => {
                let request = &frame[ip.payload];
                // Echo requests are answered (RFC 1122, section 3.2.2.6), unless their source is a broadcast
                // or multicast address (section 3.2.1.3).
                let from_a_host =
                    ethernet.source.0[0] & 1 == 0 && !ip.source.is_multicast() && !ip.source.is_broadcast();
                if from_a_host && self.kind != AddressKind::Kernel && checksum(&[request]) == 0 {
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

    /// Returns the frames that are due to be sent.
    pub fn poll(&mut self, now: Nanos) -> Vec<Vec<u8>> {
        self.arp.poll(&self.us, now, &mut self.outbox);
        self.igmp.poll(&self.igmp_identity(), now, &mut self.outbox);
        std::mem::take(&mut self.outbox)
    }

    /// Leaves every group. Returns the frames to send, including the repeats that would otherwise follow
    /// later.
    pub fn leave(mut self, now: Nanos) -> Vec<Vec<u8>> {
        self.want_groups(&[], now);
        self.igmp.poll(&self.igmp_identity(), now + SECOND, &mut self.outbox);
        self.outbox
    }
}
