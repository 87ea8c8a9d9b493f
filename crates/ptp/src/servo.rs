//! statime's Kalman filter, behind an outlier filter that drops the messages that were only read late.
//!
//! By itself, statime steps the clock by the whole error of any one measurement that is over its threshold. A
//! worker that stalls for a millisecond makes such a measurement.

use statime::Clock;
use statime::filters::{Filter, FilterEstimate, FilterUpdate, KalmanConfiguration, KalmanFilter};
use statime::port::Measurement;
use statime::time::{Duration, Time};

/// Outliers are accepted once every measurement for this long has been one. A count would not do, because all
/// the messages that a stall has delayed are read at once.
const OUTLIER_TIMEOUT_MS: i64 = 1000;
/// The gap between two outliers counts for at most this long, since the gap may itself be a stall.
const MAX_GAP_MS: i64 = 250;

#[derive(Clone, Copy)]
enum LockState {
    /// Nothing has confirmed the clock since it was last stepped, so every measurement is used.
    Unlocked,
    /// The last measurement was within the step threshold.
    Locked,
    /// Measurements have been over the threshold for `elapsed`, up to the time `latest`. They are dropped.
    RejectingOutliers { elapsed: Duration, latest: Time },
}

pub(crate) struct Servo {
    filter: KalmanFilter,
    threshold: Duration,
    state: LockState,
    clock: crate::clock::Clock,
}

impl Filter for Servo {
    type Config = (KalmanConfiguration, crate::clock::Clock);

    fn new((config, clock): Self::Config) -> Self {
        Self {
            threshold: config.step_threshold,
            filter: KalmanFilter::new(config),
            state: LockState::Unlocked,
            clock,
        }
    }

    fn measurement<C: Clock>(&mut self, measurement: Measurement, clock: &mut C) -> FilterUpdate {
        self.clock.steering().note(&measurement);
        let (expected, time) = (self.filter.current_estimates().offset_from_master, measurement.event_time);
        let offset = measurement.raw_sync_offset.or(measurement.raw_delay_offset);
        let is_outlier = offset.is_some_and(|offset| (offset - expected).abs() > self.threshold);
        self.state = match self.state {
            _ if !is_outlier => LockState::Locked,
            LockState::Locked => LockState::RejectingOutliers { elapsed: Duration::ZERO, latest: time },
            LockState::RejectingOutliers { elapsed, latest } => {
                let gap = (time - latest).clamp(Duration::ZERO, Duration::from_millis(MAX_GAP_MS));
                match elapsed + gap < Duration::from_millis(OUTLIER_TIMEOUT_MS) {
                    true => LockState::RejectingOutliers { elapsed: elapsed + gap, latest: latest.max(time) },
                    false => LockState::Unlocked,
                }
            }
            LockState::Unlocked => LockState::Unlocked,
        };
        match self.state {
            LockState::RejectingOutliers { .. } => FilterUpdate::default(),
            _ => self.filter.measurement(measurement, clock),
        }
    }

    fn update<C: Clock>(&mut self, clock: &mut C) -> FilterUpdate {
        self.filter.update(clock)
    }

    fn demobilize<C: Clock>(self, clock: &mut C) {
        self.filter.demobilize(clock);
    }

    fn current_estimates(&self) -> FilterEstimate {
        self.filter.current_estimates()
    }
}
