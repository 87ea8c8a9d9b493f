//! Limits an input to its `max_rate`, with a leaky bucket for each leg.

use crate::{MILLISECOND, Nanos, SECOND};

/// A sender may run this far ahead of the rate, so that whole pictures can come in bursts.
const BURST: Nanos = 100 * MILLISECOND;
/// A small packet counts as this many bytes, since it costs as much work as a larger one.
const MIN_CHARGED_BYTES: usize = 64;
const FRACTION_BITS: u32 = 16;

pub(crate) struct Policer {
    /// The nanoseconds that one byte takes, and the time at which each leg's bucket will be empty. Both are
    /// in fixed point.
    byte_time: u128,
    charged_until: [u128; 2],
}

impl Policer {
    pub(crate) fn new(bits_a_second: u64) -> Self {
        Self {
            byte_time: (u128::from(8 * SECOND) << FRACTION_BITS) / u128::from(bits_a_second.max(1)),
            charged_until: [0; 2],
        }
    }

    #[inline]
    pub(crate) fn admits(&mut self, leg: usize, bytes: usize, now: Nanos) -> bool {
        let charged_until = &mut self.charged_until[leg];
        let now = u128::from(now) << FRACTION_BITS;
        let admitted = *charged_until <= now + (u128::from(BURST) << FRACTION_BITS);
        if admitted {
            *charged_until = now.max(*charged_until) + self.byte_time * bytes.max(MIN_CHARGED_BYTES) as u128;
        }
        admitted
    }
}
