//! RTCP (RFC 3550, section 6). Repacketizing changes every count and sequence number, so a session ends at
//! the gateway on each side, and nothing is forwarded.
//!
//! Every `now` is in nanoseconds of a monotonic clock.

mod breaker;
mod receiver;
mod sender;

pub use breaker::Trip;
pub use receiver::{Received, Receiver};
use rtcp_types::{Bye, Compound, RtcpPacketWriter, RtcpPacketWriterExt, Sdes, SdesChunk, SdesItem};
pub use sender::{FarEnd, Sender, Sent};

use crate::{Nanos, SECOND};

/// At video rates, RTCP's share of the bandwidth always allows the minimum interval (RFC 3550, section 6.2).
const INTERVAL: Nanos = 5 * SECOND;

/// When the next report is due.
struct Timer(Nanos);

impl Timer {
    fn starting(now: Nanos) -> Self {
        Self(now + Self::randomised(INTERVAL / 2))
    }

    /// Multiplies an interval by 0.5 to 1.5 at random, and divides it by e − 3/2 (RFC 3550, section 6.3.1).
    fn randomised(interval: Nanos) -> Nanos {
        fastrand::u64(interval / 2..interval * 3 / 2) * 100_000 / 121_828
    }

    fn fires(&mut self, now: Nanos) -> bool {
        let due = now >= self.0;
        if due {
            self.0 = now + Self::randomised(INTERVAL);
        }
        due
    }
}

/// Builds a compound packet: the report, the CNAME, and a BYE if `leaving` (RFC 3550, section 6.1).
fn compound(report: impl RtcpPacketWriter, ssrc: u32, cname: &str, leaving: bool) -> Option<Vec<u8>> {
    let name = Sdes::builder()
        .add_chunk(SdesChunk::builder(ssrc).add_item(SdesItem::builder(SdesItem::CNAME, cname)));
    let mut packets = Compound::builder().add_packet(report).add_packet(name);
    if leaving {
        packets = packets.add_packet(Bye::builder().add_source(ssrc));
    }
    let mut bytes = vec![0; packets.calculate_size().ok()?];
    packets.write_into(&mut bytes).ok()?;
    Some(bytes)
}

fn packets(datagram: &[u8]) -> impl Iterator<Item = rtcp_types::Packet<'_>> {
    Compound::parse(datagram).into_iter().flatten().map_while(Result::ok)
}

/// Converts to 65536ths of a second, the unit of DLSR (RFC 3550, section 6.4.1).
fn short_time(nanos: Nanos) -> u32 {
    ((u128::from(nanos) << 16) / u128::from(SECOND)) as u32
}
