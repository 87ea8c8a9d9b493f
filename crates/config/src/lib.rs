//! The gateway's configuration: its keys, how a file is read, and the checks between keys.

mod check;
mod control;
mod deprecated;
mod descriptions;
mod device;
mod error;
mod fault;
mod load;
mod model;
mod nmos;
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
pub use model::{Clock, ClockSource, Config, Dpdk, Hugepages, LaunchTime, Port, UdpChecksum};
pub use nmos::{Connection, Nmos};
pub use stream::{Input, Output, Stream};
pub use tables::StreamError;
pub use values::{Flow, Subnet};

pub const MAX_OUTPUTS: usize = 16;
pub const MAX_PORTS: usize = 32;
pub const MAX_FILE_SIZE: usize = 1 << 20;
pub const STANDARD_MTU: usize = 1500;
/// IPv4, UDP, RTP and the payload header.
pub const PACKET_OVERHEAD: usize = 20 + 8 + wire::RTP_HEADER + wire::PAYLOAD_HEADER;
