//! What the latest packets looked like, which tells a duplicate from a sender that uses its numbers again.

use wire::PAYLOAD_HEADER;

use super::timeline::Point;
use crate::Buffer;
use crate::arrival::Arrival;

const REMEMBERED: usize = 4096;
const UNKNOWN: u16 = 0;

pub(super) struct Fingerprints(Box<[u16; REMEMBERED]>);

#[inline(always)]
fn fingerprint(timestamp: u32, header: [u8; PAYLOAD_HEADER]) -> u16 {
    let all = u64::from(timestamp) << 32 | u64::from(u32::from_ne_bytes(header));
    (all.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 48) as u16
}

impl Fingerprints {
    pub(super) fn new() -> Self {
        Self(Box::new([UNKNOWN; REMEMBERED]))
    }

    pub(super) fn clear(&mut self) {
        self.0.fill(UNKNOWN);
    }

    /// `head` is the furthest place before this packet.
    #[inline(always)]
    pub(super) fn record(&mut self, point: Point, header: [u8; PAYLOAD_HEADER], head: u64) {
        if point.place > head + 1 {
            self.forget(head + 1..point.place);
        }
        if point.place + REMEMBERED as u64 > head {
            self.write(point, header);
        }
    }

    /// As `record`, for the packet right after the head.
    #[inline(always)]
    pub(super) fn write(&mut self, point: Point, header: [u8; PAYLOAD_HEADER]) {
        self.0[point.place as usize % REMEMBERED] = fingerprint(point.timestamp, header);
    }

    #[inline(always)]
    pub(super) fn at(&self, place: u64) -> &u16 {
        &self.0[place as usize % REMEMBERED]
    }

    #[cold]
    fn forget(&mut self, lost: std::ops::Range<u64>) {
        lost.take(REMEMBERED).for_each(|place| self.0[place as usize % REMEMBERED] = UNKNOWN);
    }

    /// Whether another packet is known to have had this one's place.
    pub(super) fn contradict<B: Buffer>(&self, packet: &Arrival<B>, head: u64) -> bool {
        let known = self.0[packet.place as usize % REMEMBERED];
        head.wrapping_sub(packet.place) < REMEMBERED as u64
            && known != UNKNOWN
            && known != fingerprint(packet.rtp.timestamp, packet.header.to_bytes())
    }
}
