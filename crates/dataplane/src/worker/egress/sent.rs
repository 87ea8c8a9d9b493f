//! Keeps a count of sent packets from falling.
//!
//! The engine counts a packet when it hands it over, and takes that back if no port takes it. A port decides within
//! 100 ms, and a count is published every 200 ms. So of two successive readings, the lower is safe.

#[derive(Clone, Copy, Default)]
pub(super) struct SentCount {
    last_reading: u64,
    published: u64,
}

impl SentCount {
    /// `is_settled` says that no packet of the `reading` still waits for a port.
    pub(super) fn publish(&mut self, reading: u64, is_settled: bool) -> u64 {
        let before = std::mem::replace(&mut self.last_reading, reading);
        self.published = self.published.max(if is_settled { reading } else { reading.min(before) });
        self.published
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_that_a_port_goes_on_to_refuse_are_never_published() {
        let mut count = SentCount::default();
        // The port stops at 120, while 30 more wait for it. Later it is busy, and at last idle.
        let readings = [(100, true), (150, false), (120, true), (200, false), (300, false), (400, true)];
        let published = readings.map(|(reading, is_settled)| count.publish(reading, is_settled));
        assert_eq!(published, [100, 100, 120, 120, 200, 400]);
    }
}
