//! When each picture that waits is to start and end, and how fast it may catch up.

use std::collections::VecDeque;

use crate::{Nanos, Pacing, SECOND};

/// The catch-up rate. The bucket of ST 2110-21 drains at 110% of the packet rate, and the difference covers
/// an error in the forecast.
const CATCH_UP_PERCENT: u64 = 107;

pub(super) struct Plan {
    pub(super) start: Nanos,
    pub(super) end: Nanos,
    pub(super) period: Nanos,
    pub(super) period_is_guess: bool,
    pub(super) queued: u32,
    pub(super) sent: u32,
    /// The expected number of packets. It is exact once the picture has ended.
    pub(super) expected: u32,
    pub(super) ended: bool,
    /// The last result of [`spread`](Self::spread).
    pub(super) spacing: u32,
    /// The least spacing when catching up, and how far a burst may run ahead of that.
    pub(super) min_spacing: Nanos,
    pub(super) burst: Nanos,
}

impl Plan {
    /// Returns `time ÷ packets`. The quotient changes only with the forecast, and is much quicker to check than
    /// to compute.
    #[inline(always)]
    pub(super) fn spread(&mut self, time: Nanos, packets: u32) -> Nanos {
        let (last, packets) = (Nanos::from(self.spacing), Nanos::from(packets));
        if time.checked_sub(last * packets).is_some_and(|remainder| remainder < packets) {
            return last;
        }
        self.spacing = (time / packets) as u32;
        time / packets
    }

    pub(super) fn set_limits(&mut self, pacing: Pacing, peak: u32) {
        // What is still to come may be fewer packets than forecast, and the model would then drain more slowly.
        let doubtful = if peak > 0 { self.expected.saturating_sub(self.queued) / 8 } else { 0 };
        let packets = u64::from(peak.max(self.expected - doubtful).max(1));
        let rate = packets * SECOND / self.period.max(1);
        let cmax = if pacing == Pacing::Wide { (rate / 21_600).max(16) } else { (rate / 43_200).max(4) };
        self.min_spacing = (self.period * 100).div_ceil(packets * CATCH_UP_PERCENT);
        // A lead of n spacings allows a burst of n + 1 packets, for which CINST can read n + 2. One more
        // packet is kept as a margin below CMAX (ST 2110-21).
        self.burst = (cmax - 3) * self.min_spacing;
    }
}

/// A queue that stores its first plan inline. Every departure needs that plan, and it is usually the only
/// one.
#[repr(C)]
pub(super) struct Plans {
    first: Option<Plan>,
    later: VecDeque<Plan>,
}

impl Plans {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { first: None, later: VecDeque::with_capacity(capacity) }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.later.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    #[inline(always)]
    pub(super) fn front(&self) -> Option<&Plan> {
        self.first.as_ref()
    }

    #[inline(always)]
    pub(super) fn front_mut(&mut self) -> Option<&mut Plan> {
        self.first.as_mut()
    }

    #[inline(always)]
    pub(super) fn back_mut(&mut self) -> Option<&mut Plan> {
        self.later.back_mut().or(self.first.as_mut())
    }

    pub(super) fn latest_first(&mut self) -> impl Iterator<Item = &mut Plan> {
        self.later.iter_mut().rev().chain(&mut self.first)
    }

    pub(super) fn push_back(&mut self, plan: Plan) {
        match self.first {
            None => self.first = Some(plan),
            Some(_) => self.later.push_back(plan),
        }
    }

    pub(super) fn pop_front(&mut self) {
        self.first = self.later.pop_front();
    }
}
