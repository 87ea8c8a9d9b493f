//! Tells from its counters whether all of a picture's packets have come.

use wire::HEADER_SEGMENT;

use super::position::Position;
use crate::Buffer;
use crate::packet::Packet;

#[derive(Default)]
pub(super) struct PacketCounts {
    /// How many packets have come, and the sum of their places in their units.
    packets: (u64, u64),
    /// The same two numbers for all the packets that must exist, going by the packets with L set.
    implied: (u64, u64),
    /// How many units have ended, and the sum of their numbers.
    ended_units: (u64, u64),
    last_unit: Option<u32>,
}

impl PacketCounts {
    pub(super) fn add<B: Buffer>(&mut self, position: Position, packet: &Packet<B>) {
        let add = |counts: &mut (u64, u64), count: u64, sum: u64| {
            *counts = (counts.0 + count, counts.1.wrapping_add(sum))
        };
        let place = u64::from(position.packet);
        add(&mut self.packets, 1, place);
        if packet.header.last {
            add(&mut self.implied, place + 1, place * (place + 1) / 2);
            add(&mut self.ended_units, 1, position.unit.into());
        }
        if packet.header.last && (packet.rtp.marker || packet.data().ends_with(&[0xFF, 0x11])) {
            self.last_unit = self.last_unit.max(Some(position.unit));
        }
    }

    pub(super) fn is_whole(&self) -> bool {
        // SEP gives a slice's index only modulo 2047 (RFC 9134, section 4.3).
        let agree = |a: u64, b: u64| a.abs_diff(b).is_multiple_of(HEADER_SEGMENT.into());
        self.packets == self.implied
            && self.last_unit.map(u64::from).is_some_and(|last| {
                agree(self.ended_units.0, last + 1) && agree(self.ended_units.1, last * (last + 1) / 2)
            })
    }
}
