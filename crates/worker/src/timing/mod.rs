//! The gateway runs on the cycle counter. This module relates that clock to the clocks of its NICs.

mod drivers;
pub(crate) mod map;
mod nic;
mod stamper;

pub(crate) use drivers::PACING_XSTATS;
pub(crate) use map::ClockMap;
pub(crate) use nic::{NicClock, TimingPlan};
pub(crate) use stamper::{ArrivalClock, HORIZON, LEAD, Stamper};
