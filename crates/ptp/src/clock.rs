//! A software clock, kept as an offset from the gateway's. Steering it changes no clock of the machine or the
//! NIC.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use statime::config::TimePropertiesDS;
use statime::port::Measurement;
use statime::time::{Duration, Time};

#[derive(Default)]
pub(crate) struct Steering {
    /// The latest time of the gateway's clock that the follower has been given.
    pub(crate) now: u64,
    /// This clock's time less the gateway's, in nanoseconds, at the gateway's time `since`.
    offset: i64,
    since: u64,
    /// How fast the offset grows, in parts per million.
    pub(crate) ppm: f64,
    pub(crate) has_been_set: bool,
    /// The gateway's time when a Sync last gave a measurement, and when a Delay_Resp did.
    pub(crate) sync_measured: Option<u64>,
    pub(crate) delay_measured: Option<u64>,
}

impl Steering {
    pub(crate) fn offset_at(&self, time: u64) -> i64 {
        let gained = (time.wrapping_sub(self.since) as i64 as f64 * self.ppm / 1e6).round();
        self.offset.saturating_add(gained as i64)
    }

    pub(crate) fn time_at(&self, time: u64) -> Time {
        Time::from_nanos(time.saturating_add_signed(self.offset_at(time)))
    }

    pub(crate) fn note(&mut self, measurement: &Measurement) {
        let now = self.now;
        self.sync_measured = measurement.raw_sync_offset.map(|_| now).or(self.sync_measured);
        self.delay_measured = measurement.raw_delay_offset.map(|_| now).or(self.delay_measured);
    }

    fn steer(&mut self, step: i64, ppm: f64) -> Time {
        (self.offset, self.since) = (self.offset_at(self.now).saturating_add(step), self.now);
        self.ppm = if ppm.is_finite() { ppm } else { 0.0 };
        self.time_at(self.now)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Clock(Arc<Mutex<Steering>>);

impl Clock {
    pub(crate) fn steering(&self) -> MutexGuard<'_, Steering> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl statime::Clock for Clock {
    type Error = Infallible;

    fn now(&self) -> Time {
        let steering = self.steering();
        steering.time_at(steering.now)
    }

    fn step_clock(&mut self, offset: Duration) -> Result<Time, Infallible> {
        let mut steering = self.steering();
        let (step, ppm) =
            (offset.nanos_rounded().clamp(i64::MIN.into(), i64::MAX.into()) as i64, steering.ppm);
        steering.has_been_set = true;
        Ok(steering.steer(step, ppm))
    }

    fn set_frequency(&mut self, ppm: f64) -> Result<Time, Infallible> {
        Ok(self.steering().steer(0, ppm))
    }

    fn set_properties(&mut self, _: &TimePropertiesDS) -> Result<(), Infallible> {
        Ok(())
    }
}
