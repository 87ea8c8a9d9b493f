//! The gateway's configuration: its keys, how a file is read, and the checks between keys.

mod check;
mod control;
mod deprecated;
mod descriptions;
mod device;
mod error;
mod fault;
mod flows;
mod load;
mod model;
mod nmos;
mod protection;
mod stream;
mod tables;
mod values;

pub use control::{Control, TokenError, load_token};
#[expect(deprecated, reason = "it is kept for other programs")]
pub use deprecated::read_token;
pub use descriptions::SdpError;
pub use device::{Device, VirtualDevice};
pub use engine::MAX_STREAMS;
pub use error::{Error, Place};
pub use flows::{Input, Output, RtcpPorts};
pub use model::{Clock, ClockSource, Config, Dpdk, Hugepages, LaunchTime, Port, UdpChecksum};
pub use nmos::{Connection, Nmos};
pub use protection::{FecKeys, Protection};
pub use stream::Stream;
pub use tables::{StreamError, remove_sdp_keys};
pub use values::{Flow, Subnet};

/// The most outputs that one stream can have.
pub const MAX_OUTPUTS: usize = 16;
/// The most ports that one gateway can have.
pub const MAX_PORTS: usize = 32;
/// The length in bytes of the longest configuration file that is read: 1 MiB.
pub const MAX_FILE_SIZE: usize = 1 << 20;
/// Ethernet's usual MTU in bytes, which a PCI port has unless its `mtu` key says otherwise.
pub const STANDARD_MTU: usize = 1500;
/// The bytes of IPv4, UDP, RTP and payload headers in each packet.
pub const PACKET_OVERHEAD: usize = 20 + 8 + wire::RTP_HEADER + wire::PAYLOAD_HEADER;
