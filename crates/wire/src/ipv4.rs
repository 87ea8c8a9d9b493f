//! The IPv4 header (RFC 791, section 3.1).

use std::net::Ipv4Addr;
use std::ops::Range;

use crate::{Ethernet, NotUdp};

/// The parsed headers of an unfragmented IPv4 packet in an Ethernet frame.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ipv4 {
    /// The header of the frame that carries the packet.
    pub ethernet: Ethernet,
    /// The address of the sending host.
    pub source: Ipv4Addr,
    /// The address of the receiving host or multicast group.
    pub destination: Ipv4Addr,
    /// The payload's protocol number, such as [`UDP`](Self::UDP).
    pub protocol: u8,
    /// The Differentiated Services code point, from 0 to 63.
    pub dscp: u8,
    /// The time to live: how many more hops the packet may make.
    pub ttl: u8,
    /// Where the payload lies in the frame. It excludes IP options, Ethernet padding and the FCS.
    pub payload: Range<usize>,
}

impl Ipv4 {
    /// The protocol number of UDP (RFC 768).
    pub const UDP: u8 = 17;

    /// Reads a frame's Ethernet and IPv4 headers. The checksum is left to [`Integrity`](crate::Integrity).
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<Self, NotUdp> {
        let ethernet = Ethernet::parse(frame).ok_or(NotUdp::Truncated)?;
        match ethernet.ether_type {
            Ethernet::IPV4 => {}
            Ethernet::IPV6 => return Err(NotUdp::Ipv6),
            _ => return Err(NotUdp::NotIp),
        }
        let packet = &frame[ethernet.length..];
        let header: &[u8; 20] = packet.first_chunk().ok_or(NotUdp::Truncated)?;
        let header_length = usize::from(header[0] & 15) * 4;
        let total_length = usize::from(u16::from_be_bytes([header[2], header[3]]));
        if header[0] >> 4 != 4 || header_length < 20 || total_length < header_length {
            return Err(NotUdp::Malformed);
        }
        if total_length > packet.len() {
            return Err(NotUdp::Truncated);
        }
        if u16::from_be_bytes([header[6], header[7]]) & 0x3FFF != 0 {
            return Err(NotUdp::Fragment);
        }
        Ok(Self {
            ethernet,
            source: Ipv4Addr::new(header[12], header[13], header[14], header[15]),
            destination: Ipv4Addr::new(header[16], header[17], header[18], header[19]),
            protocol: header[9],
            dscp: header[1] >> 2,
            ttl: header[8],
            payload: ethernet.length + header_length..ethernet.length + total_length,
        })
    }
}
