//! Finds each picture's time on our clock.
//!
//! A sender locked to PTP stamps its pictures with that time. Any other sender's timestamps are steady but
//! have an offset that drifts, which only the arrivals show. Jitter only ever delays a picture, so the least
//! transit of a window of pictures is the truest. The offset moves only on evidence, and then gently.

use super::PictureTime;
use crate::{
    MICROSECOND, MILLISECOND, Nanos, SECOND, Schedule, nanos_to_ticks, ticks_between, ticks_to_nanos,
};

/// How far ahead of our clock a locked sender's may be.
const CLOCK_ERROR: i64 = MILLISECOND as i64;
/// A picture later than this means that the timestamps or the clock have jumped.
const HOPELESSLY_LATE: i64 = 100 * MILLISECOND as i64;
const SHORTEST_WINDOW: i64 = 200 * MILLISECOND as i64;
const LONGEST_WINDOW: i64 = 5 * SECOND as i64;
/// More jitter needs more pictures to find the least transit.
const WINDOW_PER_JITTER: i64 = 1500;
/// A little over one tick of the RTP clock.
const LEAST_NOISE: i64 = 15 * MICROSECOND as i64;
const MOST_DRIFT_PPB: i64 = 250_000;
const MOST_SLEW_PPM: i64 = 400;
const HISTORY: usize = 9;

/// A picture's time by its timestamp, and how much later it arrived.
#[derive(Clone, Copy, Default)]
struct Sample {
    time: i64,
    transit: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Follows {
    Timestamps,
    /// A fixed offset, since no drift has shown.
    FirstArrival,
    Arrivals,
}

pub(super) struct Anchor {
    delay: i64,
    follows: Follows,
    /// What is added to a picture's timestamp to get its time.
    offset: i64,
    timestamp: u32,
    ticks: i64,
    last: Sample,
    window_start: i64,
    least: Sample,
    most_transit: i64,
    jitter: i64,
    /// The least of each of the last windows, oldest first.
    history: [Sample; HISTORY],
    windows: usize,
    /// The least transit less the offset, which is kept as it was in the first window.
    margin: i64,
    /// The sum of its sudden changes since.
    stepped: i64,
    drift_ppb: i64,
}

impl Anchor {
    pub(super) fn new(timestamp: u32, arrived: i64, delay: Nanos) -> Self {
        let now = nanos_to_ticks(arrived);
        let ticks = now + ticks_between(now as u32, timestamp);
        let time = ticks_to_nanos(ticks);
        let first = Sample { time, transit: arrived - time };
        let locked = (-CLOCK_ERROR..=delay as i64).contains(&first.transit);
        Self {
            delay: delay as i64,
            follows: if locked { Follows::Timestamps } else { Follows::FirstArrival },
            offset: if locked { 0 } else { first.transit },
            timestamp,
            ticks,
            last: first,
            window_start: time,
            least: first,
            most_transit: first.transit,
            jitter: 0,
            history: [first; HISTORY],
            windows: 0,
            margin: 0,
            stepped: 0,
            drift_ppb: 0,
        }
    }

    /// When the latest picture is to start, in TAI.
    pub(super) fn start(&self) -> i64 {
        self.last.time + self.offset + self.delay
    }

    pub(super) fn schedule(&self) -> Schedule {
        let locked = self.follows == Follows::Timestamps;
        Schedule { locked, timestamp_delay_ns: self.offset + self.delay, drift_ppb: self.drift_ppb }
    }

    /// Moves on to a picture that arrived at `arrived` in TAI.
    pub(super) fn follow(&mut self, picture: &PictureTime, arrived: i64) {
        let ticks = self.ticks + ticks_between(self.timestamp, picture.timestamp);
        let time = ticks_to_nanos(ticks);
        let sample = Sample { time, transit: arrived - time };
        let (elapsed, period) = (time - self.last.time, picture.period as i64);
        let leapt_ahead = self.last.transit - sample.transit > 5 * period / 2 + self.delay
            && self.offset - sample.transit > period + self.delay;
        if elapsed <= 0 || leapt_ahead || sample.transit - self.offset > self.delay + HOPELESSLY_LATE {
            *self = Self::new(picture.timestamp, arrived, self.delay as Nanos);
            return;
        }
        (self.timestamp, self.ticks, self.last) = (picture.timestamp, ticks, sample);

        if sample.transit <= self.least.transit {
            self.least = sample;
        }
        self.most_transit = self.most_transit.max(sample.transit);
        self.jitter = self.jitter.max(self.most_transit - self.least.transit).min(SECOND as i64);
        if time - self.window_start >= (SHORTEST_WINDOW + self.jitter * WINDOW_PER_JITTER).min(LONGEST_WINDOW)
        {
            self.end_window();
            (self.window_start, self.least, self.most_transit) = (time, sample, sample.transit);
            self.jitter -= self.jitter / 4;
        }
        if self.follows == Follows::Arrivals {
            let latest = self.history[HISTORY - 1];
            let drifted = (time - latest.time).min(2 * LONGEST_WINDOW) * self.drift_ppb / SECOND as i64;
            let most = elapsed / 1_000_000 * MOST_SLEW_PPM + 1;
            self.offset += (latest.transit + drifted - self.margin - self.offset).clamp(-most, most);
        }
    }

    fn end_window(&mut self) {
        let (least, noise) = (self.least, self.jitter / 8 + LEAST_NOISE);
        let margin = least.transit - self.offset;
        // Every picture is late, or far too early: slewing would take too long.
        if margin > self.delay + noise || margin < -(4 * self.delay).max(10 * MILLISECOND as i64) {
            (self.offset, self.follows, self.windows) = (least.transit, Follows::FirstArrival, 0);
        }
        if self.windows == 0 {
            (self.margin, self.drift_ppb) =
                ((least.transit - self.offset).max(-self.delay.max(CLOCK_ERROR)), 0);
        }
        let change = least.transit - self.history[HISTORY - 1].transit;
        if self.windows > 0 && change.abs() > noise {
            self.stepped += change;
        }
        self.history.rotate_left(1);
        self.history[HISTORY - 1] = least;
        self.windows = HISTORY.min(self.windows + 1);

        let known = &self.history[HISTORY - self.windows..];
        let (oldest, middle) = (known[0], known[known.len() / 2]);
        let (earlier, later) = (middle.transit - oldest.transit, least.transit - middle.transit);
        let margin = least.transit - self.offset;
        let must_follow = match self.follows {
            // One step is a change of path, which a locked sender's schedule should ride out.
            Follows::Timestamps => {
                let drifts = earlier.min(later) > noise || earlier.max(later) < -noise;
                let creeps = (margin - self.margin - self.stepped).abs() > 4 * noise;
                drifts || creeps || !(-CLOCK_ERROR..=self.delay).contains(&margin)
            }
            _ => (margin - self.margin).abs() > noise,
        };
        if must_follow {
            self.follows = Follows::Arrivals;
        }
        if self.follows == Follows::Arrivals && least.time > oldest.time {
            let drift =
                i128::from(earlier + later) * i128::from(SECOND) / i128::from(least.time - oldest.time);
            self.drift_ppb = drift.clamp((-MOST_DRIFT_PPB).into(), MOST_DRIFT_PPB.into()) as i64;
        }
    }
}
