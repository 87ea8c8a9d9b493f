//! Answers for our address, and finds and refreshes those of the neighbours that we send to (RFC 826).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use wire::Mac;

use crate::frames::Identity;
use crate::{MILLISECOND, Nanos, SECOND, Vlan};

pub(crate) const ETHER_TYPE: u16 = 0x0806;
/// Ethernet and IPv4, their address lengths, and the high byte of the operation.
const PREAMBLE: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// Well inside the five minutes after which switches forget a silent host, and flood its video to every port.
const REFRESH: Nanos = 20 * SECOND;
const QUICK_RETRY: Nanos = 250 * MILLISECOND;
/// After so many requests a neighbour is called silent, and asked once a second.
const TRIES: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbour {
    pub vlan: Vlan,
    pub address: Ipv4Addr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    /// The last that was heard, even if it has been silent since.
    pub mac: Option<Mac>,
    pub silent: bool,
}

pub(crate) struct Message {
    operation: u8,
    sender_mac: Mac,
    pub(crate) sender: Ipv4Addr,
    pub(crate) target: Ipv4Addr,
}

impl Message {
    #[inline]
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let body: &[u8; 21] = payload.strip_prefix(&PREAMBLE)?.first_chunk()?;
        let address = |at: usize| Ipv4Addr::new(body[at], body[at + 1], body[at + 2], body[at + 3]);
        Some(Self {
            operation: body[0],
            sender_mac: Mac(*body[1..].first_chunk()?),
            sender: address(7),
            target: address(17),
        })
    }
}

#[derive(Default)]
struct Entry {
    mac: Option<Mac>,
    unanswered: u32,
    next_request: Nanos,
}

#[derive(Default)]
pub(crate) struct Arp {
    neighbours: BTreeMap<Neighbour, Entry>,
}

fn frame(us: &Identity, vlan: Vlan, operation: u8, target_mac: Option<Mac>, target: Ipv4Addr) -> Vec<u8> {
    let parts: [&[u8]; 6] = [
        &PREAMBLE,
        &[operation],
        &us.mac.0,
        &us.address.octets(),
        &target_mac.unwrap_or_default().0,
        &target.octets(),
    ];
    us.ethernet(target_mac.unwrap_or(Mac::BROADCAST), vlan, ETHER_TYPE, &parts.concat())
}

impl Arp {
    pub(crate) fn want(&mut self, wanted: &BTreeSet<Neighbour>) {
        self.neighbours.retain(|neighbour, _| wanted.contains(neighbour));
        wanted.iter().for_each(|&neighbour| _ = self.neighbours.entry(neighbour).or_default());
    }

    pub(crate) fn reach(&self, neighbour: Neighbour) -> Reach {
        let entry = self.neighbours.get(&neighbour);
        entry.map_or(Reach::default(), |entry| Reach { mac: entry.mac, silent: entry.unanswered > TRIES })
    }

    /// Tells the network where our address is now, and asks afresh: the cable may lead somewhere else.
    pub(crate) fn link_up(&mut self, us: &Identity, out: &mut Vec<Vec<u8>>) {
        out.push(frame(us, None, REQUEST, None, us.address));
        self.neighbours.values_mut().for_each(|entry| entry.next_request = 0);
    }

    pub(crate) fn receive(
        &mut self,
        us: &Identity,
        vlan: Vlan,
        message: &Message,
        now: Nanos,
        out: &mut Vec<Vec<u8>>,
    ) {
        if message.sender_mac == us.mac || message.sender_mac.0[0] & 1 == 1 {
            return;
        }
        if let Some(entry) = self.neighbours.get_mut(&Neighbour { vlan, address: message.sender }) {
            *entry = Entry { mac: Some(message.sender_mac), unanswered: 0, next_request: now + REFRESH };
        }
        if message.operation == REQUEST && message.target == us.address {
            out.push(frame(us, vlan, REPLY, Some(message.sender_mac), message.sender));
        }
    }

    pub(crate) fn poll(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (neighbour, entry) in self.neighbours.iter_mut().filter(|(_, entry)| entry.next_request <= now) {
            entry.unanswered = entry.unanswered.saturating_add(1);
            entry.next_request = now + if entry.unanswered > TRIES { SECOND } else { QUICK_RETRY };
            out.push(frame(us, neighbour.vlan, REQUEST, None, neighbour.address));
        }
    }
}
