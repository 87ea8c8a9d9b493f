//! Checked views and writers for the headers on the wire.

mod checksum;
mod draft;
mod error;
mod ethernet;
mod fec;
mod integrity;
mod ipv4;
mod payload;
mod rist;
mod route;
mod rtp;
mod udp;

pub use checksum::{checksum, copy_and_sum, sum_of_words};
pub use draft::{DraftCount, DraftHeader};
pub use error::NotUdp;
pub use ethernet::{BadMac, Ethernet, Mac};
pub use fec::{FEC_HEADER, FecFormat, MAX_MATRIX, Parity, Recovery, xor_into};
pub use integrity::Integrity;
pub use ipv4::Ipv4;
pub use payload::{Field, HEADER_SEGMENT, PAYLOAD_HEADER, PayloadHeader, bits as payload_bits};
pub use rist::{Compound, CompoundWriter, Nack, RtcpItem};
pub use route::{Checksums, HeaderTemplate, RTP_OFFSET, Route};
pub use rtp::{NotRtp, RTP_HEADER, Rtp, RtpHeader};
pub use udp::Udp;
