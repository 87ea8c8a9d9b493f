//! Safe owners over DPDK: the environment, pools, packets, ports and their queues.

mod cache;
mod clock;
mod copy;
mod deprecated;
mod eal;
mod error;
mod heap;
pub mod interface;
pub mod kernel;
mod listener;
mod mbuf;
mod packet_sockets;
mod pool;
mod port;
mod queue;
mod stamp;

pub use cache::MbufCache;
pub use clock::{Calibration, Clock, tai_is_utc};
pub use copy::{copy_and_sum, sum_of_words, xor_into};
#[expect(deprecated, reason = "it is kept for other programs")]
pub use deprecated::Stash;
pub use eal::{Eal, Lcore, allowed_cores, confine_thread, version};
pub use error::Error;
pub use heap::map_large_allocations;
pub use listener::Listener;
pub use mbuf::{Mbuf, SharedSegment, prefetch};
pub use packet_sockets::PacketSockets;
pub use pool::Pool;
pub use port::{Device, DeviceInfo, FlowRule, MAX_PORTS, Offloads, Port, PortSetup, PortStats};
pub use queue::{RxQueue, TxQueue};
pub use stamp::Stamp;
