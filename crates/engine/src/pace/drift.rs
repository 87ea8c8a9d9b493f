//! Follows a sender whose clock is not ours.
//!
//! Jitter only ever delays a picture, so the least transit of a window of pictures is the truest. The schedule
//! moves only on evidence, and then gently.

use crate::{MICROSECOND, MILLISECOND, SECOND};

const MIN_WINDOW: i64 = 200 * MILLISECOND as i64;
const MAX_WINDOW: i64 = 5 * SECOND as i64;
/// More jitter needs more pictures to find the least transit.
const WINDOW_PER_JITTER: i64 = 1500;
/// The smallest change that is taken for more than noise. It is a little over one tick of the RTP clock.
pub(super) const MIN_NOISE: i64 = 17 * MICROSECOND as i64;
const MAX_DRIFT_PPB: i64 = 250_000;
const MAX_SLEW_PPM: i64 = 400;
const HISTORY: usize = 9;

/// A picture's time, and how much later it arrived.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) time: i64,
    pub(super) transit: i64,
}

pub(super) struct Drift {
    window_start: i64,
    least: Sample,
    max_transit: i64,
    jitter: i64,
    /// The sample with the least transit in each of the last windows, oldest first.
    history: [Sample; HISTORY],
    windows: usize,
    /// The least transit less the schedule's offset, which is kept as it was in the first window.
    margin: i64,
    /// The sum of the sudden changes in transit since the first window.
    stepped: i64,
    pub(super) is_shown: bool,
    pub(super) ppb: i64,
}

impl Drift {
    pub(super) fn new(first: Sample) -> Self {
        Self {
            window_start: first.time,
            least: first,
            max_transit: first.transit,
            jitter: 0,
            history: [first; HISTORY],
            windows: 0,
            margin: 0,
            stepped: 0,
            is_shown: false,
            ppb: 0,
        }
    }

    /// Takes a picture that is `elapsed` after the last one, and returns how far to move the schedule's `offset`.
    pub(super) fn follow(&mut self, sample: Sample, elapsed: i64, offset: i64, is_locked: bool) -> i64 {
        if sample.transit <= self.least.transit {
            self.least = sample;
        }
        self.max_transit = self.max_transit.max(sample.transit);
        self.jitter = self.jitter.max(self.max_transit - self.least.transit).min(SECOND as i64);
        if sample.time - self.window_start >= (MIN_WINDOW + self.jitter * WINDOW_PER_JITTER).min(MAX_WINDOW) {
            self.end_window(offset, is_locked);
            (self.window_start, self.least, self.max_transit) = (sample.time, sample, sample.transit);
            self.jitter -= self.jitter / 4;
        }
        let latest = self.history[HISTORY - 1];
        let drifted = (sample.time - latest.time).min(2 * MAX_WINDOW) * self.ppb / SECOND as i64;
        let most = if self.is_shown { elapsed.max(0) / 1_000_000 * MAX_SLEW_PPM + 1 } else { 0 };
        (latest.transit + drifted - self.margin - offset).clamp(-most, most)
    }

    fn end_window(&mut self, offset: i64, is_locked: bool) {
        let (least, noise) = (self.least, self.jitter / 8 + MIN_NOISE);
        let (margin, change) = (least.transit - offset, least.transit - self.history[HISTORY - 1].transit);
        if self.windows == 0 {
            self.margin = margin;
        } else if change.abs() > noise {
            self.stepped += change;
        }
        self.history.rotate_left(1);
        self.history[HISTORY - 1] = least;
        self.windows = HISTORY.min(self.windows + 1);

        let known = &self.history[HISTORY - self.windows..];
        let (oldest, middle) = (known[0], known[known.len() / 2]);
        let (earlier, later) = (middle.transit - oldest.transit, least.transit - middle.transit);
        // One step is a change of path, which a locked sender's schedule should ride out.
        let drifts = earlier.min(later) > noise || earlier.max(later) < -noise;
        let creeps = (margin - self.margin - self.stepped).abs() > 4 * noise;
        self.is_shown |= if is_locked { drifts || creeps } else { (margin - self.margin).abs() > noise };
        if self.is_shown && least.time > oldest.time {
            let ppb = i128::from(earlier + later) * i128::from(SECOND) / i128::from(least.time - oldest.time);
            self.ppb = ppb.clamp((-MAX_DRIFT_PPB).into(), MAX_DRIFT_PPB.into()) as i64;
        }
    }
}
