//! The IPv4 header.

use std::net::Ipv4Addr;
use std::ops::Range;

use crate::{Ethernet, NotUdp};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ipv4 {
    pub ethernet: Ethernet,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub dscp: u8,
    pub ttl: u8,
    /// In the frame, without options, Ethernet padding or FCS.
    pub payload: Range<usize>,
}

impl Ipv4 {
    pub const UDP: u8 = 17;

    /// The header checksum is left to [`Integrity`](crate::Integrity).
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
