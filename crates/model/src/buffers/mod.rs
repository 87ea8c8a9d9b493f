//! The one rule by which streams get packet buffers, at start-up and on a live change alike.
//!
//! Each stream has a [`guarantee`]. A stream is admitted if the guarantees fit in its worker's [`BufferQuota`], and
//! the buffers that are left are shared. [`PoolDemand`] says how many buffers a worker should start with.

mod demand;
mod guarantee;
mod quota;
#[cfg(test)]
mod tests;

pub use demand::PoolDemand;
pub use guarantee::{Holding, guarantee};
pub use quota::{Allocation, BufferQuota, report_capacity};
