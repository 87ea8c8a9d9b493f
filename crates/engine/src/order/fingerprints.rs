//! What the latest packets looked like, which tells a duplicate from a sender that uses its numbers again.

use crate::Buffer;
use crate::arrival::Arrival;

const REMEMBERED: usize = 4096;
const UNKNOWN: u16 = 0;

pub(super) struct Fingerprints(Box<[u16; REMEMBERED]>);

#[inline(always)]
fn fingerprint<B: Buffer>(packet: &Arrival<B>) -> u16 {
    let counters = u32::from_be_bytes(packet.header.to_bytes());
    let all = u64::from(packet.rtp.timestamp) << 32 | u64::from(counters);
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
    pub(super) fn record<B: Buffer>(&mut self, packet: &Arrival<B>, head: u64) {
        if packet.place > head + 1 {
            (head + 1..packet.place)
                .take(REMEMBERED)
                .for_each(|lost| self.0[lost as usize % REMEMBERED] = UNKNOWN);
        }
        if packet.place + REMEMBERED as u64 > head {
            self.0[packet.place as usize % REMEMBERED] = fingerprint(packet);
        }
    }

    /// Whether another packet is known to have had this one's place.
    pub(super) fn contradict<B: Buffer>(&self, packet: &Arrival<B>, head: u64) -> bool {
        let known = self.0[packet.place as usize % REMEMBERED];
        head.wrapping_sub(packet.place) < REMEMBERED as u64
            && known != UNKNOWN
            && known != fingerprint(packet)
    }
}
