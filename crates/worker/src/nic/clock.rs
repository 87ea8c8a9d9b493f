//! Starts a NIC's clock, and keeps track of it.

use std::time::Duration;

use dpdk::Clock;

use super::calls::PortCalls;
use super::drivers::ClockAccess;
use crate::timing::ClockMap;
use crate::timing::map::{Mapper, Reading};

/// The time between the first two readings of a NIC's clock.
const BASELINE: Duration = Duration::from_millis(20);

pub(super) struct NicClock {
    access: ClockAccess,
    mapper: Mapper,
}

impl NicClock {
    /// Call this once the port has started, which resets some NICs' clocks. Returns `None` if the clock cannot be
    /// read, or does not run.
    pub(super) fn start(port: &impl PortCalls, access: ClockAccess, clock: &mut Clock) -> Option<Self> {
        if access != ClockAccess::ReadClock {
            port.enable_timesync().ok()?;
        }
        let first = read(port, access, clock)?;
        std::thread::sleep(BASELINE);
        Some(Self { access, mapper: Mapper::new(first, read(port, access, clock)?)? })
    }

    pub(super) fn map(&self) -> ClockMap {
        self.mapper.map
    }

    pub(super) fn refresh(&mut self, port: &impl PortCalls, clock: &mut Clock) -> Option<ClockMap> {
        self.mapper.update(read(port, self.access, clock)?);
        Some(self.map())
    }
}

fn read(port: &impl PortCalls, access: ClockAccess, clock: &mut Clock) -> Option<Reading> {
    let nic = || if access == ClockAccess::ReadClock { port.clock() } else { port.timesync_time() }.ok();
    Reading::take(|| clock.now(), nic)
}
