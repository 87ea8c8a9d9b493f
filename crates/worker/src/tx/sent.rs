//! Keeps the counts of sent packets from falling.
//!
//! The engine counts a packet when it hands it over, and takes that back if no port takes it. A report therefore
//! leaves out the packets that still wait for a port.

use engine::Counters;

/// What was last reported of a stream.
#[derive(Clone, Copy, Default)]
pub(crate) struct SentCount {
    packets: u64,
    bytes: u64,
}

impl SentCount {
    /// `waiting` is the summed `TxMeta::weight` of the copies that a port may yet refuse. A packet can have several.
    pub(crate) fn publish(&mut self, counters: &mut Counters, waiting: u64) {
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
