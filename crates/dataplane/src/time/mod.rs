//! The gateway runs on the cycle counter. This relates that to TAI, and to the clocks of its NICs.

mod drivers;
mod keeper;
pub(crate) mod map;
mod nic;
mod stamper;

pub(crate) use drivers::PACING_XSTATS;
pub(crate) use keeper::Timekeeper;
pub(crate) use map::ClockMap;
pub(crate) use nic::{NicClock, TimingPlan};
pub(crate) use stamper::{ArrivalClock, HORIZON, LEAD, Stamper};
