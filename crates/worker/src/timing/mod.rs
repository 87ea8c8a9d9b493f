//! The gateway runs on the cycle counter. This module relates that clock to the clocks of its NICs.

pub(crate) mod map;
mod stamper;

pub(crate) use map::ClockMap;
pub(crate) use stamper::{ArrivalClock, HORIZON, LEAD, Stamper};
