//! Decides whether a port times its packets itself, and keeps track of its clock.

use std::time::Duration;

use anyhow::{Context, bail};
use config::LaunchTime;
use dpdk::{Clock, DeviceInfo, Eal, Port, Stamp};

use super::drivers::{Traits, traits_of};
use super::map::{Mapper, Reading};
use super::{ArrivalClock, ClockMap, Stamper};

/// Between the first two readings of a NIC's clock.
const BASELINE: Duration = Duration::from_millis(20);

/// What a port's clock is to be used for.
pub(crate) struct TimingPlan {
    traits: Traits,
    pub(crate) launch: Option<Stamp>,
    pub(crate) arrival: Option<Stamp>,
}

pub(crate) struct NicClock {
    plan: TimingPlan,
    mapper: Mapper,
}

impl TimingPlan {
    /// Call before the port is configured: that is when drivers look for the field.
    pub(crate) fn new(eal: Eal, wish: LaunchTime, info: &DeviceInfo, is_nic: bool) -> anyhow::Result<Self> {
        let traits = traits_of(&info.driver);
        let launch = match wish {
            LaunchTime::Hardware if !info.launch_time => bail!(
                "its driver, {}, offers no launch time; set launch_time = \"auto\", or for a ConnectX-6 Dx add \
                 \",tx_pp=500\" to `device`",
                info.driver
            ),
            LaunchTime::Hardware => true,
            LaunchTime::Auto => info.launch_time && traits.trusted,
            LaunchTime::Software => false,
        };
        // A virtual device's times are those of a file or of the kernel.
        let arrival = is_nic && info.receive_time && wish != LaunchTime::Software;
        let unregistered = "DPDK has no room for timestamps in its buffers";
        Ok(Self {
            traits,
            launch: launch.then(|| Stamp::launch_time(eal)).transpose().context(unregistered)?,
            arrival: arrival.then(|| Stamp::receive_time(eal)).transpose().context(unregistered)?,
        })
    }

    /// Call once the port has started, which resets some NICs' clocks.
    pub(crate) fn start(self, port: &Port, clock: &mut Clock) -> anyhow::Result<Option<NicClock>> {
        if self.launch.is_none() && self.arrival.is_none() {
            return Ok(None);
        }
        let running = !self.traits.uses_timesync || port.enable_timesync().is_ok();
        let first = self.read(port, clock).filter(|_| running);
        std::thread::sleep(BASELINE);
        match first.zip(self.read(port, clock)).and_then(|(first, second)| Mapper::new(first, second)) {
            Some(mapper) => Ok(Some(NicClock { plan: self, mapper })),
            None if self.launch.is_none() => Ok(None),
            None => bail!(
                "the NIC offers launch time, but its clock cannot be read; set launch_time = \"software\""
            ),
        }
    }

    fn read(&self, port: &Port, clock: &mut Clock) -> Option<Reading> {
        let nic = || if self.traits.uses_timesync { port.timesync_time() } else { port.clock() }.ok();
        Reading::take(|| clock.now(), nic)
    }
}

impl NicClock {
    pub(crate) fn stamper(&self) -> Option<Stamper> {
        Some(Stamper::new(self.plan.launch?, self.plan.traits.stamp_mask, self.mapper.map))
    }

    pub(crate) fn arrival_clock(&self) -> Option<ArrivalClock> {
        Some(ArrivalClock { field: self.plan.arrival?, map: self.mapper.map })
    }

    pub(crate) fn refresh(&mut self, port: &Port, clock: &mut Clock) -> Option<ClockMap> {
        self.mapper.update(self.plan.read(port, clock)?);
        Some(self.mapper.map)
    }
}
