//! The SEP and P counters of RFC 9134, section 4.3.

use wire::payload_bits::{L, P, SEP};
use wire::{Field, HEADER_SEGMENT, PAYLOAD_HEADER, PayloadHeader};

use super::Agreement;

/// P has 11 bits, so it says nothing about packets further apart than half its range.
const P_RANGE: u64 = 2048;

/// Counts the packets of the output.
pub(super) struct UnitCounters {
    /// The payload header of the unit's first packet, with L clear.
    unit: u32,
    packet: u32,
    /// The bits that count packets. In codestream mode, P carries into SEP (RFC 9134, section 4.3).
    count_mask: u32,
}

impl UnitCounters {
    pub(super) fn new(slice_mode: bool) -> Self {
        Self { unit: 0, packet: 0, count_mask: if slice_mode { P } else { SEP | P } }
    }

    pub(super) fn begin_picture(&mut self, field: Field, frame: u8) {
        let slice_mode = self.count_mask == P;
        let sep = if slice_mode { HEADER_SEGMENT } else { 0 };
        let header =
            PayloadHeader { sequential: true, slice_mode, last: false, field, frame, sep, packet: 0 };
        (self.unit, self.packet) = (u32::from_be_bytes(header.to_bytes()), 0);
    }

    #[inline]
    pub(super) fn begin_slice(&mut self, index: u32) {
        let sep = index % u32::from(HEADER_SEGMENT);
        (self.unit, self.packet) = (self.unit & !SEP | sep << SEP.trailing_zeros(), 0);
    }

    #[inline(always)]
    pub(super) fn next(&mut self, last: bool) -> [u8; PAYLOAD_HEADER] {
        let count = self.packet & self.count_mask;
        self.packet += 1;
        (self.unit | count | if last { L } else { 0 }).to_be_bytes()
    }

    pub(super) fn skip(&mut self, packets: u32) {
        self.packet += packets;
    }
}

/// Judges by their counters whether two T=1 packets of one picture can be `distance` packets apart.
#[inline]
pub(super) fn agreement(earlier: &PayloadHeader, later: &PayloadHeader, distance: u64) -> Agreement {
    let unit = |header: &PayloadHeader| i32::from((header.sep + 1) % 2048);
    let units = if earlier.slice_mode { unit(later) - unit(earlier) } else { 0 };
    let counted = match (units, earlier.last && earlier.slice_mode) {
        _ if distance >= P_RANGE / 2 => return Agreement::Unknown,
        (-1023..0, _) => return Agreement::Contradicts,
        (0 | 1, true) => u64::from(later.packet) + 1,
        (0, false) => u64::from(later.packet.wrapping_sub(earlier.packet)) % P_RANGE,
        _ if u64::from(later.packet) >= distance => return Agreement::Contradicts,
        // There is no room for the last packet of the earlier slice.
        (_, false) if u64::from(later.packet) + 1 == distance => return Agreement::Doubts,
        _ => return Agreement::Unknown,
    };
    match counted {
        // Only a sender that counts the header segment as slice 0 ends a unit and stays in it.
        _ if counted == distance && units == 0 && earlier.last => Agreement::Unknown,
        _ if counted == distance => Agreement::Confirms,
        // Empty packets may use sequence numbers without counting.
        1.. if counted < distance => Agreement::Doubts,
        _ => Agreement::Contradicts,
    }
}

/// Returns the fewest packets that can lie before this one in a T=1 picture.
pub(super) fn min_packets_before(header: &PayloadHeader, starts_picture: bool) -> u64 {
    let units = if header.slice_mode && header.sep != HEADER_SEGMENT {
        header.sep.max(u16::from(!starts_picture))
    } else {
        0
    };
    u64::from(header.packet) + u64::from(units)
}
