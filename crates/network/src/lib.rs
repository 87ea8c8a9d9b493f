//! What a kernel would do for a port that DPDK owns: ARP, ping and IGMP; and RTCP. Nothing here does I/O or
//! reads a clock.

mod arp;
mod frames;
mod host;
mod igmp;
pub mod rtcp;

pub use arp::{Neighbour, Reach};
pub use host::{AddressKind, Host, Protocol};
pub use igmp::Membership;

type Nanos = u64;
/// A VLAN id, or `None` for untagged frames.
pub type Vlan = Option<u16>;

const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1_000_000_000;
