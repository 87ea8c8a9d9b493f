//! The largest value of a measurement in each of the last few seconds.

use crate::{Nanos, SECOND};

#[derive(Clone, Copy, Default)]
pub(super) struct Peak {
    /// The second that is under way comes first. Seconds without a value are left out.
    seconds: [u64; 3],
    ends: Nanos,
}

impl Peak {
    #[inline]
    pub(super) fn note(&mut self, value: u64, now: Nanos) {
        if now >= self.ends {
            (self.seconds, self.ends) = ([0, self.seconds[0], self.seconds[1]], now + SECOND);
        }
        self.seconds[0] = self.seconds[0].max(value);
    }

    /// The largest recent value.
    #[inline]
    pub(super) fn recent(&self) -> u64 {
        self.seconds[0].max(self.seconds[1])
    }

    /// A value that was reached in both of the last whole seconds, so that one stall does not count.
    pub(super) fn steady(&self) -> u64 {
        self.seconds[1].min(self.seconds[2])
    }
}
