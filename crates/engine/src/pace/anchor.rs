//! Finds when each picture is to start: at its time, plus an offset, plus the delay.
//!
//! - Pictures' times lie a whole number of periods apart. Timestamps say how many, so neither their wobble nor
//!   their steps reach the output.
//! - The offset is the first picture's transit. It is 0 for a sender that is locked to PTP and near enough.
//! - When every picture has missed that offset the same way for half a second, it is set afresh.

use super::drift::{Drift, MIN_NOISE, Sample};
use crate::sink::PictureTime;
use crate::{MILLISECOND, Nanos, Schedule, Settings, nanos_to_ticks, ticks_between, ticks_to_nanos};

/// How far a locked sender's clock may be from ours.
const CLOCK_ERROR: i64 = MILLISECOND as i64;
const TREND_TIME: i64 = 500 * MILLISECOND as i64;

/// A stream's `delay`, and how it is shared out.
#[derive(Clone, Copy)]
pub(super) struct Delay {
    whole: i64,
    /// The part that absorbs jitter. The rest is kept for a repair.
    for_jitter: i64,
    /// The part that a locked sender's transit may use up. A delay that the user chose counts from the timestamp.
    for_transit: i64,
    pub(super) is_replay: bool,
}

impl Delay {
    pub(super) fn new(settings: &Settings) -> Self {
        let Settings { delay, legs, reorder_window, .. } = *settings;
        let is_default = delay == Settings::default_delay(legs, reorder_window);
        let for_repair = if (legs > 1 || is_default) && delay > reorder_window { reorder_window } else { 0 };
        let (whole, for_jitter) = (delay as i64, (delay - for_repair) as i64);
        let for_transit = if is_default { for_jitter.min(CLOCK_ERROR) } else { whole };
        Self { whole, for_jitter, for_transit, is_replay: false }
    }

    pub(super) fn length(&self) -> Nanos {
        self.whole as Nanos
    }

    /// Returns the negative excess below which a picture would wait needlessly long.
    fn too_early(&self) -> i64 {
        if self.is_replay { i64::MIN } else { -self.whole.max(CLOCK_ERROR) }
    }

    /// Returns a picture's arrival time in TAI. A slow leg's picture counts as if the fast leg had brought
    /// it, as far as the delay covers the skew.
    fn arrival(&self, picture: &PictureTime, tai_offset: i64) -> i64 {
        let covered = (self.whole - 2 * MILLISECOND as i64).max(self.whole - self.for_jitter);
        (picture.arrived as i64 - covered.min(picture.lag as i64)).saturating_add(tai_offset)
    }
}

/// Pictures in a row that have all come later than expected, or all much earlier.
#[derive(Clone, Copy)]
struct Trend {
    since: i64,
    /// The excess that each of the pictures goes beyond. It is negative for early pictures.
    threshold: i64,
    least: i64,
    /// How many of them the delay did not cover.
    uncovered: u32,
}

pub(super) struct Anchor {
    delay: Delay,
    /// The latest picture's timestamp without its wraps, and its time and period.
    ticks: i64,
    time: i64,
    period: Nanos,
    offset: i64,
    tai_offset: i64,
    /// The timestamps have agreed with our clock throughout.
    is_locked: bool,
    drift: Drift,
    trend: Option<Trend>,
    /// How much later than expected the last picture came, and the mean change in that. Of jitter that is evenly
    /// spread, the mean change is a third.
    excess: i64,
    variation: i64,
}

impl Anchor {
    pub(super) fn new(picture: &PictureTime, tai_offset: i64, delay: Delay) -> Self {
        Self::at(picture, delay.arrival(picture, tai_offset), tai_offset, delay)
    }

    fn at(picture: &PictureTime, arrived: i64, tai_offset: i64, delay: Delay) -> Self {
        let now = nanos_to_ticks(arrived);
        let ticks = now + ticks_between(now as u32, picture.timestamp);
        let time = ticks_to_nanos(ticks);
        let transit = arrived - time;
        let is_locked = (-CLOCK_ERROR..=delay.whole).contains(&transit);
        let offset = if is_locked && transit <= delay.for_transit { 0 } else { transit };
        let (period, drift) = (picture.period, Drift::new(Sample { time, transit }));
        Self {
            delay,
            ticks,
            time,
            period,
            offset,
            tai_offset,
            is_locked,
            drift,
            trend: None,
            excess: transit - offset,
            variation: 0,
        }
    }

    /// When the latest picture is to start, in TAI.
    pub(super) fn start(&self) -> i64 {
        self.time + self.offset + self.delay.whole
    }

    pub(super) fn schedule(&self) -> Schedule {
        let timestamp_delay_ns = self.start() - ticks_to_nanos(self.ticks);
        Schedule { locked: self.is_locked, timestamp_delay_ns, drift_ppb: self.drift.ppb }
    }

    /// Moves on to the next picture.
    pub(super) fn follow(&mut self, picture: &PictureTime, tai_offset: i64) {
        let arrived = self.delay.arrival(picture, tai_offset);
        let ticks = self.ticks + ticks_between(self.ticks as u32, picture.timestamp);
        let clock_step = tai_offset.saturating_sub(std::mem::replace(&mut self.tai_offset, tai_offset));
        let is_continuous = !picture.follows_restart && clock_step.unsigned_abs() <= CLOCK_ERROR as u64;
        // A much higher rate shows only after a few pictures, which have been put too far apart meanwhile.
        let is_far_ahead = self.start() - arrived > self.delay.whole + picture.period as i64;
        if 2 * picture.period < self.period && is_far_ahead && !self.delay.is_replay {
            return *self = Self::at(picture, arrived, tai_offset, self.delay);
        }
        let Some(time) = self.time_of(picture, ticks, arrived).filter(|_| is_continuous) else {
            let periods = 1 + picture.missing as i64;
            let next_start = self.start().saturating_add(clock_step) + periods * self.period as i64;
            return self.reanchor(picture, arrived, next_start);
        };
        let (elapsed, transit) = (time - self.time, arrived - time);
        // A shorter route has overtaken some pictures. The schedule moves into the gap that they leave.
        if picture.missing > 0 && transit - self.offset < self.delay.too_early() {
            return self.reanchor(picture, arrived, self.start() + self.period as i64);
        }
        (self.ticks, self.time, self.period) = (ticks, time, picture.period);
        if let Some(excess) = self.follow_trend(transit - self.offset, arrived) {
            let anchor = Self::at(picture, time + self.offset + excess, tai_offset, self.delay);
            if anchor.start() != self.start() {
                return *self = anchor;
            }
        }
        if !self.delay.is_replay {
            self.offset += self.drift.follow(Sample { time, transit }, elapsed, self.offset, self.is_locked);
        }
        self.is_locked &= !self.drift.is_shown && (ticks_to_nanos(ticks) - time).abs() <= CLOCK_ERROR;
    }

    /// The time of a picture whose timestamp goes on from the last.
    fn time_of(&self, picture: &PictureTime, ticks: i64, arrived: i64) -> Option<i64> {
        let (stamped, period) = (ticks_to_nanos(ticks), picture.period as i64);
        let step = stamped - ticks_to_nanos(self.ticks);
        let periods = ((step + period / 2) / period).max(1);
        // A longer step than the lost pictures explain is a pause only if the arrival shows one too.
        let paused = arrived - (self.time + self.offset) > step - period / 2 - self.delay.for_jitter;
        if picture.period_is_guess || picture.period != self.period {
            return (step > 0 && (periods <= 3 + picture.missing as i64 || paused)).then_some(stamped);
        }
        let is_regular = (step - periods * period).abs() <= period / 4
            && (periods <= 1 + picture.missing as i64 || paused);
        let time = self.time + periods * period;
        is_regular.then_some(if (stamped - time).abs() <= MIN_NOISE { stamped } else { time })
    }

    /// Sets a new anchor after the timestamps or our clock have jumped. The picture starts at `next_start`,
    /// which keeps the output regular, unless it comes too late for that or its timestamp can be followed.
    fn reanchor(&mut self, picture: &PictureTime, arrived: i64, next_start: i64) {
        *self = Self::at(picture, arrived, self.tai_offset, self.delay);
        let shift = next_start - self.start();
        let follows_timestamps = self.is_locked && self.offset == 0 && shift < picture.period as i64;
        if shift >= -self.delay.for_jitter / 2 && !follows_timestamps {
            self.offset += shift;
            self.is_locked &= shift <= self.delay.for_jitter;
        }
    }

    /// Takes a picture that came `excess` later than expected. Once a trend calls for a new offset, returns the
    /// least excess that it has had.
    fn follow_trend(&mut self, excess: i64, arrived: i64) -> Option<i64> {
        let for_jitter = self.delay.for_jitter;
        let exceeds =
            |threshold: &i64| if *threshold < 0 { excess < *threshold } else { excess > *threshold };
        let later = (self.variation * 9 / 4).clamp(for_jitter / 4, for_jitter);
        let change = excess.abs_diff(std::mem::replace(&mut self.excess, excess)).min(for_jitter as u64);
        self.variation += (change as i64 - self.variation) / 16;
        let mut trend = self.trend.take().filter(|trend| exceeds(&trend.threshold)).or_else(|| {
            let threshold = [later, self.delay.too_early()].into_iter().find(exceeds)?;
            Some(Trend { since: arrived, threshold, least: excess, uncovered: 0 })
        })?;
        trend.least = trend.least.min(excess);
        trend.uncovered = trend.uncovered.saturating_add((excess > for_jitter).into());
        // Later pictures that the delay still covers are no reason to move, and neither is a rare one that it does not.
        let age = arrived - trend.since;
        let calls_for_it = age >= TREND_TIME && (trend.threshold < 0 || trend.uncovered >= 3);
        self.trend = (!calls_for_it && age < 2 * TREND_TIME).then_some(trend);
        calls_for_it.then_some(trend.least)
    }
}
