//! Holds an input to its `max_rate`.

use crate::{MILLISECOND, Nanos, SECOND};

/// A sender may run this far ahead of the rate, so that whole pictures can come in bursts.
const BURST: Nanos = 100 * MILLISECOND;
/// Small packets cost as much work as larger ones.
const LEAST_CHARGE: usize = 64;
const FRACTION_BITS: u32 = 16;

pub(crate) struct Police {
    /// Nanoseconds a byte, and the time that each leg has paid up to, both in fixed point.
    byte_time: u128,
    paid_until: [u128; 2],
}

impl Police {
    pub(crate) fn new(bits_a_second: u64) -> Self {
        Self {
            byte_time: (u128::from(8 * SECOND) << FRACTION_BITS) / u128::from(bits_a_second.max(1)),
            paid_until: [0; 2],
        }
    }

    #[inline]
    pub(crate) fn admits(&mut self, leg: usize, bytes: usize, now: Nanos) -> bool {
        let paid_until = &mut self.paid_until[leg];
        let now = u128::from(now) << FRACTION_BITS;
        let admitted = *paid_until <= now + (u128::from(BURST) << FRACTION_BITS);
        if admitted {
            *paid_until = now.max(*paid_until) + self.byte_time * bytes.max(LEAST_CHARGE) as u128;
        }
        admitted
    }
}
