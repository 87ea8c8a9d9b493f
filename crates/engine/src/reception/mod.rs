//! Measures how each leg is received. Nothing here decides what is sent.

mod jitter;
mod losses;
mod skew;

pub(crate) use self::jitter::Jitter;
pub(crate) use self::losses::Losses;
pub(crate) use self::skew::Skew;
