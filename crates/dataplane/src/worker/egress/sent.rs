//! Keeps the counts of sent packets from falling.
//!
//! The engine counts a packet when it hands it over, and takes that back if no port takes it. A report therefore
//! leaves out the packets that still wait for a port.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use config::MAX_STREAMS;
use engine::{Counters, StreamId};

use crate::worker::messages::Receipt;

/// A count of packets in the high half, and of their bytes in the low half, so that one atomic holds both.
pub(super) fn weight(receipt: &Receipt) -> u64 {
    1 << 32 | u64::from(receipt.data_len)
}

/// For each of a worker's streams, the [`weight`] of the packets that another worker is yet to send for it.
pub(in crate::worker) struct Relayed(Box<[AtomicU64]>);

impl Relayed {
    pub(in crate::worker) fn new() -> Self {
        Self((0..MAX_STREAMS).map(|_| AtomicU64::new(0)).collect())
    }

    pub(in crate::worker) fn begin(&self, receipt: &Receipt) {
        self.0[receipt.stream.index()].fetch_add(weight(receipt), Relaxed);
    }

    /// A port has taken the packet, or its own worker has learnt that none will.
    pub(in crate::worker) fn end(&self, receipt: &Receipt) {
        self.0[receipt.stream.index()].fetch_sub(weight(receipt), Relaxed);
    }

    pub(super) fn weight_of(&self, stream: StreamId) -> u64 {
        self.0[stream.index()].load(Relaxed)
    }
}

/// What was last reported of a stream.
#[derive(Clone, Copy, Default)]
pub(super) struct SentCount {
    packets: u64,
    bytes: u64,
}

impl SentCount {
    /// `waiting` is the [`weight`] of the copies that a port may yet refuse. A packet can have several.
    pub(super) fn publish(&mut self, counters: &mut Counters, waiting: u64) {
        self.packets = self.packets.max(counters.packets_out.saturating_sub(waiting >> 32));
        self.bytes = self.bytes.max(counters.bytes_out.saturating_sub(waiting & u64::from(u32::MAX)));
        (counters.packets_out, counters.bytes_out) = (self.packets, self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_that_a_port_may_yet_refuse_are_never_published() {
        let mut count = SentCount::default();
        // The port stops at 120, and refuses the rest in turn. Later two ports each have a copy of ten packets.
        let readings = [(100, 0), (150, 30), (160, 40), (120, 0), (130, 20), (200, 0)];
        let published = readings.map(|(packets, waiting): (u64, u64)| {
            let mut counters = Counters::default();
            (counters.packets_out, counters.bytes_out) = (packets, packets * 1000);
            count.publish(&mut counters, (waiting << 32) + waiting * 1000);
            assert_eq!(counters.bytes_out, counters.packets_out * 1000);
            counters.packets_out
        });
        assert_eq!(published, [100, 120, 120, 120, 120, 200]);
    }
}
