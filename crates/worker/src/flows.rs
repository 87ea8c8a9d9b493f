//! Finds the stream that a packet belongs to.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use config::MAX_STREAMS;
use engine::SideFlow;

/// How many slots there are. One change can give every stream a slot that no flow leads to yet.
pub const SLOTS: usize = 2 * MAX_STREAMS;
/// More than there can be rules.
const EMPTY: u16 = u16::MAX;

/// Where a stream is carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamSlot {
    /// The index of the stream's worker.
    pub worker: usize,
    /// The stream's number in the whole gateway, below [`SLOTS`].
    pub slot: usize,
}

impl StreamSlot {
    /// The slot `slot`, on the worker with the index `worker`.
    pub fn new(worker: usize, slot: usize) -> Self {
        Self { worker, slot }
    }
}

/// Where a flow's packets go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) worker: u16,
    pub(crate) slot: u16,
    pub(crate) leg: u8,
    /// Which of a protected stream's other flows this is, if it is not its media.
    pub(crate) side: Option<SideFlow>,
    /// Other targets may want the same packets.
    pub(crate) is_shared: bool,
}

impl Target {
    /// For the control thread.
    pub(crate) const RTCP: Self = Self { worker: u16::MAX, slot: 0, leg: 0, side: None, is_shared: false };

    pub(crate) fn is_control_thread(self) -> bool {
        self.worker == Self::RTCP.worker
    }

    /// Whether both take a flow for the same kind of packet: media, parity or RTCP.
    pub(crate) fn has_use_of(self, other: Self) -> bool {
        let kind = |target: Self| match target.side {
            Some(SideFlow::Parity(_)) => 1,
            None if !target.is_control_thread() => 0,
            _ => 2,
        };
        kind(self) == kind(other)
    }
}

/// Says where the datagrams to one address on one port go.
pub struct Rule {
    port: usize,
    destination: SocketAddrV4,
    source: Option<Ipv4Addr>,
    target: Target,
}

impl Rule {
    /// Sends an input, which arrives on the port with the index `port`, to one leg of a stream.
    pub fn for_input(port: usize, input: &config::Input, stream: StreamSlot, leg: u8) -> Self {
        let target = Target {
            worker: stream.worker as u16,
            slot: stream.slot as u16,
            leg,
            side: None,
            is_shared: false,
        };
        Self { port, destination: input.address.0, source: input.source, target }
    }

    /// Sends a flow to a protected stream, as its parity or as RIST's RTCP.
    pub fn beside(
        port: usize,
        destination: SocketAddrV4,
        source: Option<Ipv4Addr>,
        stream: StreamSlot,
        side: SideFlow,
    ) -> Self {
        let target = Target {
            worker: stream.worker as u16,
            slot: stream.slot as u16,
            leg: 0,
            side: Some(side),
            is_shared: false,
        };
        Self { port, destination, source, target }
    }

    /// Sends a flow to the control thread, as RTCP.
    pub fn for_rtcp(port: usize, destination: SocketAddrV4) -> Self {
        Self { port, destination, source: None, target: Target::RTCP }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Miss {
    UnknownFlow,
    WrongSource,
}

struct Entry {
    key: u64,
    source: Option<Ipv4Addr>,
    target: Target,
}

/// Finds the stream of each packet. It is an open-addressed table that is at most a quarter full. It never changes: the
/// control thread builds a new one and sends it to the workers.
pub struct FlowTable {
    /// Indexes into `entries`, which are apart so that both take few cache lines.
    buckets: Box<[u16]>,
    entries: Box<[Entry]>,
    shift: u32,
}

impl FlowTable {
    /// Builds the table. Where several rules match a packet, it goes to the first, and to those with the same use for it.
    pub fn new(rules: &[Rule]) -> Self {
        let size = (4 * rules.len()).max(4).next_power_of_two();
        let mut by_key = HashMap::<_, Vec<_>>::new();
        rules.iter().for_each(|rule| by_key.entry(key(rule.port, rule.destination)).or_default().push(rule));
        let entry = |rule: &Rule| {
            let key = key(rule.port, rule.destination);
            let overlaps =
                |other: &&&Rule| other.source.zip(rule.source).is_none_or(|(one, other)| one == other);
            let is_shared = by_key[&key].iter().filter(overlaps).nth(1).is_some();
            Entry { key, source: rule.source, target: Target { is_shared, ..rule.target } }
        };
        let (buckets, entries) = (vec![EMPTY; size].into(), rules.iter().map(entry).collect());
        let mut table = Self { buckets, entries, shift: u64::BITS - size.ilog2() };
        for (index, entry) in (0..EMPTY).zip(&table.entries) {
            let mut at = table.home(entry.key);
            while table.buckets[at] != EMPTY {
                at = (at + 1) % size;
            }
            table.buckets[at] = index;
        }
        table
    }

    #[inline(always)]
    pub(crate) fn find(
        &self,
        port: usize,
        destination: SocketAddrV4,
        source: Ipv4Addr,
    ) -> Result<&Target, Miss> {
        let key = key(port, destination);
        let (mut at, mut miss) = (self.home(key), Miss::UnknownFlow);
        loop {
            let Some(entry) = self.entries.get(usize::from(self.buckets[at])) else {
                engine::rarely();
                return Err(miss);
            };
            if entry.key == key {
                if entry.source.is_none_or(|wanted| wanted == source) {
                    return Ok(&entry.target);
                }
                engine::rarely();
                miss = Miss::WrongSource;
            }
            at = (at + 1) & (self.buckets.len() - 1);
        }
    }

    /// The targets of all the rules that match, beginning with the one that [`find`](Self::find) gives.
    pub(crate) fn find_all(
        &self,
        port: usize,
        destination: SocketAddrV4,
        source: Ipv4Addr,
    ) -> impl Iterator<Item = Target> {
        let key = key(port, destination);
        let run = (self.home(key)..)
            .map_while(|at| self.entries.get(usize::from(self.buckets[at % self.buckets.len()])));
        run.filter(move |it| it.key == key && it.source.is_none_or(|wanted| wanted == source))
            .map(|it| it.target)
    }

    /// Fibonacci hashing, which spreads the consecutive addresses that facilities use.
    #[inline]
    fn home(&self, key: u64) -> usize {
        ((key ^ key >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> self.shift) as usize
    }
}

#[inline]
fn key(port: usize, destination: SocketAddrV4) -> u64 {
    (port as u64) << 48 | u64::from(destination.port()) << 32 | u64::from(destination.ip().to_bits())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(number: u16) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::from_bits(0xEF01_0000 + u32::from(number)), 5004)
    }

    fn target(slot: u16, leg: u8) -> Target {
        Target { worker: slot % 3, slot, leg, side: None, is_shared: false }
    }

    #[test]
    fn finds_both_legs_of_1024_streams_and_nothing_else() {
        let legs = || (0..1024).flat_map(|slot| [(slot, 0), (slot, 1)]);
        let rule = |(slot, leg): (u16, u8)| Rule {
            port: leg.into(),
            destination: group(slot),
            source: None,
            target: target(slot, leg),
        };
        let table = FlowTable::new(&legs().map(rule).collect::<Vec<_>>());
        for (slot, leg) in legs() {
            let find = |port, destination| table.find(port, destination, Ipv4Addr::LOCALHOST);
            assert_eq!(find(leg.into(), group(slot)), Ok(&target(slot, leg)));
            assert_eq!(find(2, group(slot)), Err(Miss::UnknownFlow));
            assert_eq!(find(0, group(slot + 1024)), Err(Miss::UnknownFlow));
        }
        let nowhere = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
        assert_eq!(table.find(0, nowhere, Ipv4Addr::UNSPECIFIED), Err(Miss::UnknownFlow));
    }

    #[test]
    fn tells_senders_to_one_group_apart() {
        let sender = |number: u16| Ipv4Addr::new(192, 0, 2, number as u8);
        let rule = |slot| Rule {
            port: 0,
            destination: group(1),
            source: Some(sender(slot)),
            target: target(slot, 0),
        };
        let table = FlowTable::new(&[rule(1), rule(2)]);
        assert_eq!(table.find(0, group(1), sender(2)), Ok(&target(2, 0)));
        assert_eq!(table.find(0, group(1), sender(3)), Err(Miss::WrongSource));
    }
}
