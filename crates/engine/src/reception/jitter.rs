//! Interarrival jitter (RFC 3550, section 6.4.1).

use crate::{NEAR_TICKS, Nanos, SECOND, nanos_to_ticks, ticks_between, ticks_to_nanos};

/// The clock rate of a passthrough stream is measured over half of this time or more.
const CLOCK_SPAN: i64 = 20 * SECOND as i64;

#[derive(Default)]
pub(crate) struct Jitter {
    /// Sixteen times the jitter, in nanoseconds.
    scaled: i64,
    /// The timestamp and arrival time of the last packet that was counted.
    previous: Option<(u32, Nanos)>,
    /// The measured rate of an unknown RTP clock, as ticks and the nanoseconds that they took.
    clock: (i64, i64),
}

impl Jitter {
    /// Only the first packet with each timestamp counts: the others share its timestamp, but not its time.
    #[inline]
    pub(crate) fn observe(&mut self, timestamp: u32, arrived: Nanos, clock_is_known: bool) {
        if let Some((before, then)) = self.previous {
            let (ticks, nanos) = (ticks_between(before, timestamp), arrived.saturating_sub(then) as i64);
            if (-NEAR_TICKS..=0).contains(&ticks) {
                return;
            }
            let expected = match self.clock {
                _ if clock_is_known => ticks_to_nanos(ticks),
                (0, _) => nanos,
                (all_ticks, all_nanos) => (ticks as f64 * all_nanos as f64 / all_ticks as f64) as i64,
            };
            // A difference of a second or more is a jump of the timestamps, and not jitter.
            if ticks > 0 && nanos.abs_diff(expected) < SECOND {
                self.scaled += (nanos - expected).abs() - self.scaled / 16;
                let halve = u8::from(self.clock.1 > CLOCK_SPAN);
                self.clock = if clock_is_known {
                    (0, 0)
                } else {
                    ((self.clock.0 >> halve) + ticks, (self.clock.1 >> halve) + nanos)
                };
            } else {
                self.clock = (0, 0);
            }
        }
        self.previous = Some((timestamp, arrived));
    }

    pub(crate) fn restart(&mut self) {
        (self.previous, self.clock) = (None, (0, 0));
    }

    /// Returns the jitter in ticks of a 90 kHz clock.
    pub(crate) fn ticks(&self) -> u32 {
        nanos_to_ticks(self.scaled / 16) as u32
    }

    /// Returns the jitter in ticks of the stream's own RTP clock.
    pub(crate) fn media_ticks(&self) -> u32 {
        match self.clock {
            (_, 0) => self.ticks(),
            (ticks, nanos) => ((self.scaled / 16) as f64 * ticks as f64 / nanos as f64) as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MILLISECOND;

    #[test]
    fn is_the_mean_deviation_on_any_clock() {
        for (ticks_a_packet, clock_is_known, media_ticks) in [(900, true, 90), (480, false, 48)] {
            let mut jitter = Jitter::default();
            for packet in 0..3000 {
                // A jump of the timestamps is no jitter, and a picture's later packets do not count.
                let timestamp = packet * ticks_a_packet + (packet / 2990) * (1 << 30);
                let arrived = u64::from(packet * 10 + packet % 2) * MILLISECOND;
                jitter.observe(timestamp, arrived, clock_is_known);
                jitter.observe(timestamp, arrived + 5 * MILLISECOND, clock_is_known);
                if packet == 2989 {
                    assert!(jitter.media_ticks().abs_diff(media_ticks) <= 1, "{}", jitter.media_ticks());
                }
                assert!(!(200..=2990).contains(&packet) || jitter.ticks().abs_diff(90) <= 1, "{packet}");
            }
        }
    }
}
