//! statime's Kalman filter, kept from believing a message that was merely read late.
//!
//! By itself it steps the clock by the whole error of any one measurement that is over its threshold, and a
//! worker that stalls for a millisecond makes such a measurement.

use statime::Clock;
use statime::filters::{Filter, FilterEstimate, FilterUpdate, KalmanConfiguration, KalmanFilter};
use statime::port::Measurement;
use statime::time::{Duration, Time};

/// Milliseconds for which every measurement must be far off. All that a stall has delayed are read at one time.
const DOUBT: i64 = 1000;
/// The most that the time between two of them counts for, since it may itself be a stall.
const LONGEST_GAP: i64 = 250;

#[derive(Clone, Copy)]
enum Trust {
    /// Nothing has confirmed the clock since it was last stepped.
    Unsettled,
    Settled,
    Doubted {
        for_so_long: Duration,
        until: Time,
    },
}

pub(crate) struct Servo {
    filter: KalmanFilter,
    threshold: Duration,
    trust: Trust,
}

impl Filter for Servo {
    type Config = KalmanConfiguration;

    fn new(config: Self::Config) -> Self {
        Self { threshold: config.step_threshold, filter: KalmanFilter::new(config), trust: Trust::Unsettled }
    }

    fn measurement<C: Clock>(&mut self, measurement: Measurement, clock: &mut C) -> FilterUpdate {
        let (expected, time) = (self.filter.current_estimates().offset_from_master, measurement.event_time);
        let offset = measurement.raw_sync_offset.or(measurement.raw_delay_offset);
        let is_far = offset.is_some_and(|offset| (offset - expected).abs() > self.threshold);
        self.trust = match self.trust {
            _ if !is_far => Trust::Settled,
            Trust::Settled => Trust::Doubted { for_so_long: Duration::ZERO, until: time },
            Trust::Doubted { for_so_long, until } => {
                let gap = (time - until).clamp(Duration::ZERO, Duration::from_millis(LONGEST_GAP));
                match for_so_long + gap < Duration::from_millis(DOUBT) {
                    true => Trust::Doubted { for_so_long: for_so_long + gap, until: until.max(time) },
                    false => Trust::Unsettled,
                }
            }
            Trust::Unsettled => Trust::Unsettled,
        };
        match self.trust {
            Trust::Doubted { .. } => FilterUpdate::default(),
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
