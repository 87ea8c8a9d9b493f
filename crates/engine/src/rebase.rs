//! Watches the timestamps of an output, and for `continuous_timestamps` adds an offset that keeps them rising evenly.

use crate::{Counters, NEAR_TICKS, Nanos, SECOND, ticks_between};

/// Another encoder on the same clock may be up to 200 ms later.
const MAX_LEAD_TICKS: i64 = 18_000;

/// The usual step from one timestamp to the next.
#[derive(Clone, Copy)]
pub(crate) struct Period {
    /// In thousandths of a tick, since a fractional rate has no whole number of ticks.
    pub(crate) milliticks: i64,
    pub(crate) nanos: Nanos,
}

/// A picture, or the first passthrough packet with its timestamp.
pub(crate) struct Stamp {
    pub(crate) timestamp: u32,
    pub(crate) arrived: Nanos,
    pub(crate) follows_restart: bool,
    /// For interlaced video: whether it is a second field.
    pub(crate) is_second_field: Option<bool>,
}

#[derive(Clone, Copy)]
pub(crate) struct Rebase {
    is_on: bool,
    /// A passthrough flow may step back a little, as video with B-frames does.
    is_opaque: bool,
    /// The input is a file, whose arrival times mean nothing.
    pub(crate) is_replay: bool,
    pub(crate) period: Period,
    offset: u32,
    /// The latest timestamp of the output, when it arrived, and whether it was a second field's.
    latest: Option<(u32, Nanos, Option<bool>)>,
    /// The ticks and the time of a passthrough flow's recent steps, which give the rate of its clock.
    measured: (u64, Nanos),
}

impl Rebase {
    pub(crate) fn new(is_on: bool, is_opaque: bool) -> Self {
        let period = Period { milliticks: 1_500_000, nanos: SECOND / 60 };
        Self { is_on, is_opaque, is_replay: false, period, offset: 0, latest: None, measured: (0, 0) }
    }

    /// Continues from the stage of a stream whose output runs on.
    pub(crate) fn inherit_from(&mut self, old: &Self) {
        let offset = if self.is_on { old.offset } else { 0 };
        *self = Self { is_on: self.is_on, is_replay: self.is_replay, offset, ..*old };
    }

    /// What is to be added to the input's timestamps now.
    #[inline]
    pub(crate) fn offset(&self) -> u32 {
        self.offset
    }

    pub(crate) fn follow(&mut self, stamp: &Stamp, counters: &mut Counters) {
        if let Some((latest, then, field)) = self.latest {
            let step_with = |offset| ticks_between(latest, stamp.timestamp.wrapping_add(offset));
            let least = if self.is_opaque && !stamp.follows_restart { -NEAR_TICKS } else { 0 };
            if self.is_on {
                let elapsed = if self.is_replay { 0 } else { stamp.arrived.saturating_sub(then) };
                let same_field = field.zip(stamp.is_second_field).map(|(old, new)| old == new);
                let (ticks, expected) =
                    (self.period.milliticks / 1000, self.expected_step(elapsed, same_field));
                let most = expected + if self.is_opaque || self.is_replay { NEAR_TICKS } else { 2 * ticks };
                if stamp.follows_restart || !(least + 1..=most).contains(&step_with(self.offset)) {
                    // Another encoder on the same clock needs no new offset.
                    let goes_on = |&it: &u32| {
                        ((expected - ticks - MAX_LEAD_TICKS).max(1)..=expected + ticks + 1)
                            .contains(&step_with(it))
                            && self.is_whole(step_with(it))
                    };
                    let fresh = latest.wrapping_add(expected as u32).wrapping_sub(stamp.timestamp);
                    let offset = [0, self.offset].into_iter().find(goes_on).unwrap_or(fresh);
                    counters.timestamps_rebased +=
                        u64::from(std::mem::replace(&mut self.offset, offset) != offset);
                } else if self.is_opaque {
                    self.measure(step_with(self.offset), elapsed);
                }
            }
            counters.timestamp_steps_back += u64::from(step_with(self.offset) < least);
        }
        self.latest = Some((stamp.timestamp.wrapping_add(self.offset), stamp.arrived, stamp.is_second_field));
    }

    /// The ticks of the whole periods that have passed. The fields of interlaced video must still take turns.
    fn expected_step(&self, elapsed: Nanos, same_field: Option<bool>) -> i64 {
        let Period { milliticks, nanos } = self.period;
        // A longer step would look like one back.
        let most = (1000 << 30) / milliticks.max(1);
        let periods = (((elapsed + nanos / 2) / nanos.max(1)) as i64).min(most).max(1);
        let periods = periods + i64::from(same_field.is_some_and(|is_same| is_same != (periods % 2 == 0)));
        (periods * milliticks + 500) / 1000
    }

    /// Whether a step is a whole number of periods, within the rounding of two timestamps.
    fn is_whole(&self, step: i64) -> bool {
        let period = self.period.milliticks.max(1);
        let slack = if self.is_opaque { 0 } else { 2000 };
        1000 * step + slack >= period && (1000 * step + slack) % period <= 2 * slack
    }

    /// Learns the period of a passthrough flow. The shortest step is the period, since a loss only lengthens one.
    fn measure(&mut self, step: i64, elapsed: Nanos) {
        let Ok(step @ 1..) = u64::try_from(step) else { return };
        let (ticks, time) = self.measured;
        let usual = if ticks == 0 { step } else { step.min((self.period.milliticks / 1000) as u64) };
        let halve = u8::from(time > 10 * SECOND);
        self.measured = ((ticks >> halve) + step, (time >> halve) + elapsed);
        let nanos = u128::from(usual) * u128::from(self.measured.1) / u128::from(self.measured.0);
        self.period = Period { milliticks: 1000 * usual as i64, nanos: nanos as Nanos };
    }
}
