//! Safe owners over DPDK: the environment, pools, packets, ports and their queues.

mod cache;
mod clock;
mod copy;
mod deprecated;
mod eal;
mod error;
mod heap;
pub mod interface;
mod mbuf;
mod pool;
mod port;
mod stamp;

pub use cache::MbufCache;
pub use clock::{Calibration, Clock, tai_is_utc};
pub use copy::{copy_and_sum, sum_of_words};
#[expect(deprecated, reason = "it is kept for other programs")]
pub use deprecated::Stash;
pub use eal::{Eal, Lcore, allowed_cores, confine_thread};
pub use error::Error;
pub use heap::map_large_allocations;
pub use mbuf::{Mbuf, SharedSegment, prefetch};
pub use pool::Pool;
pub use port::{Device, DeviceInfo, FlowRule, MAX_PORTS, Port, PortSetup, PortStats, RxQueue, TxQueue};
pub use stamp::Stamp;
