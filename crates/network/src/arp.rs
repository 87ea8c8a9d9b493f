//! ARP (RFC 826): answers for the port's address, and resolves and refreshes the neighbours that it sends to.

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
/// Cached addresses must be refreshed (RFC 1122, section 2.3.2.1). This is well inside the five minutes after
/// which a switch forgets a silent host, and floods that host's video to every port.
const REFRESH_INTERVAL: Nanos = 20 * SECOND;
const RETRY_INTERVAL: Nanos = 250 * MILLISECOND;
/// After this many unanswered requests a neighbour counts as silent. It is then asked once a second, the rate
/// that RFC 1122, section 2.3.2.1 recommends as a limit.
const MAX_QUICK_REQUESTS: u32 = 4;

/// A host or router on the link, whose MAC address is found by ARP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbour {
    /// The VLAN on which requests are sent.
    pub vlan: Vlan,
    /// The IPv4 address to resolve.
    pub address: Ipv4Addr,
}

/// What ARP knows of a neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    /// The MAC address that the neighbour last gave, even if it has been silent since.
    pub mac: Option<Mac>,
    /// Whether the neighbour has left four or more requests in a row unanswered.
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

/// Announces the port's address (RFC 5227, section 2.3).
pub(crate) fn announcement(us: &Identity) -> Vec<u8> {
    frame(us, None, REQUEST, None, us.address)
}

impl Arp {
    pub(crate) fn set_neighbours(&mut self, wanted: &BTreeSet<Neighbour>) {
        self.neighbours.retain(|neighbour, _| wanted.contains(neighbour));
        wanted.iter().for_each(|&neighbour| _ = self.neighbours.entry(neighbour).or_default());
    }

    pub(crate) fn reach(&self, neighbour: Neighbour) -> Reach {
        let entry = self.neighbours.get(&neighbour);
        entry.map_or(Reach::default(), |entry| Reach {
            mac: entry.mac,
            silent: entry.unanswered > MAX_QUICK_REQUESTS,
        })
    }

    /// Resolves every neighbour again, since the cable may now lead somewhere else.
    pub(crate) fn link_up(&mut self) {
        self.neighbours.values_mut().for_each(|entry| entry.next_request = 0);
    }

    /// Learns from a message, and returns the reply that it asks for.
    pub(crate) fn receive(
        &mut self,
        us: &Identity,
        vlan: Vlan,
        message: &Message,
        now: Nanos,
    ) -> Option<Vec<u8>> {
        if message.sender_mac == us.mac || message.sender_mac.0[0] & 1 == 1 {
            return None;
        }
        if let Some(entry) = self.neighbours.get_mut(&Neighbour { vlan, address: message.sender }) {
            *entry =
                Entry { mac: Some(message.sender_mac), unanswered: 0, next_request: now + REFRESH_INTERVAL };
        }
        (message.operation == REQUEST && message.target == us.address)
            .then(|| frame(us, vlan, REPLY, Some(message.sender_mac), message.sender))
    }

    pub(crate) fn poll(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (neighbour, entry) in self.neighbours.iter_mut().filter(|(_, entry)| entry.next_request <= now) {
            entry.unanswered = entry.unanswered.saturating_add(1);
            entry.next_request =
                now + if entry.unanswered > MAX_QUICK_REQUESTS { SECOND } else { RETRY_INTERVAL };
            out.push(frame(us, neighbour.vlan, REQUEST, None, neighbour.address));
        }
    }
}
