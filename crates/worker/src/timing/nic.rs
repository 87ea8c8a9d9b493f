//! Decides whether a port times its packets itself, and keeps track of its clock.

use std::time::Duration;

use config::LaunchTime;
use dpdk::{Clock, DeviceInfo, Eal, Port, Stamp};

use super::drivers::{DriverQuirks, quirks_of};
use super::map::{ClockMap, Mapper, Reading};
use super::stamper::{ArrivalClock, Stamper};
use crate::error::PortError;

/// The time between the first two readings of a NIC's clock.
const BASELINE: Duration = Duration::from_millis(20);

/// What a port's clock is to be used for.
pub(crate) struct TimingPlan {
    quirks: DriverQuirks,
    pub(crate) launch: Option<Stamp>,
    pub(crate) arrival: Option<Stamp>,
}

pub(crate) struct NicClock {
    plan: TimingPlan,
    mapper: Mapper,
}

impl TimingPlan {
    /// Call before the port is configured: that is when drivers look for the field.
    pub(crate) fn new(
        eal: Eal,
        setting: LaunchTime,
        info: &DeviceInfo,
        is_nic: bool,
    ) -> Result<Self, PortError> {
        let quirks = quirks_of(&info.driver);
        let launch = match setting {
            LaunchTime::Hardware if !info.launch_time => {
                return Err(PortError::NoLaunchTime(info.driver.clone()));
            }
            LaunchTime::Hardware => true,
            LaunchTime::Auto => info.launch_time && quirks.trusted,
            LaunchTime::Software => false,
        };
        // A virtual device's times are those of a file or of the kernel.
        let arrival = is_nic && info.receive_time && setting != LaunchTime::Software;
        Ok(Self {
            quirks,
            launch: launch
                .then(|| Stamp::launch_time(eal))
                .transpose()
                .map_err(PortError::NoTimestampField)?,
            arrival: arrival
                .then(|| Stamp::receive_time(eal))
                .transpose()
                .map_err(PortError::NoTimestampField)?,
        })
    }

    /// Call once the port has started, which resets some NICs' clocks.
    pub(crate) fn start(self, port: &Port, clock: &mut Clock) -> Result<Option<NicClock>, PortError> {
        if self.launch.is_none() && self.arrival.is_none() {
            return Ok(None);
        }
        let running = !self.quirks.uses_timesync || port.enable_timesync().is_ok();
        let first = self.read(port, clock).filter(|_| running);
        std::thread::sleep(BASELINE);
        match first.zip(self.read(port, clock)).and_then(|(first, second)| Mapper::new(first, second)) {
            Some(mapper) => Ok(Some(NicClock { plan: self, mapper })),
            None if self.launch.is_none() => Ok(None),
            None => Err(PortError::ClockUnreadable),
        }
    }

    fn read(&self, port: &Port, clock: &mut Clock) -> Option<Reading> {
        let nic = || if self.quirks.uses_timesync { port.timesync_time() } else { port.clock() }.ok();
        Reading::take(|| clock.now(), nic)
    }
}

impl NicClock {
    pub(crate) fn stamper(&self) -> Option<Stamper> {
        Some(Stamper::new(self.plan.launch?, self.plan.quirks.stamp_mask, self.mapper.map))
    }

    pub(crate) fn arrival_clock(&self) -> Option<ArrivalClock> {
        Some(ArrivalClock { field: self.plan.arrival?, map: self.mapper.map })
    }

    pub(crate) fn refresh(&mut self, port: &Port, clock: &mut Clock) -> Option<ClockMap> {
        self.mapper.update(self.plan.read(port, clock)?);
        Some(self.mapper.map)
    }
}
