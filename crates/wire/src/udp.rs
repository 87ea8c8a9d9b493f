//! A UDP datagram (RFC 768) in an Ethernet frame.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use crate::{Ethernet, Ipv4, Mac, NotUdp};

/// The parsed Ethernet, IPv4 and UDP headers of a datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Udp {
    /// The IPv4 address and UDP port that the datagram comes from.
    pub source: SocketAddrV4,
    /// The IPv4 address and UDP port that the datagram goes to.
    pub destination: SocketAddrV4,
    /// The MAC address of the last hop.
    pub source_mac: Mac,
    /// The MAC address of the receiving port or the multicast group.
    pub destination_mac: Mac,
    /// The VLAN id in the innermost tag, or `None` if the frame is untagged.
    pub vlan: Option<u16>,
    /// The Differentiated Services code point, from 0 to 63.
    pub dscp: u8,
    /// The IPv4 time to live, in hops.
    pub ttl: u8,
    /// Where the UDP payload lies in the frame.
    pub payload: Range<usize>,
}

impl Udp {
    /// A fast path for the usual frame, which is valid and has no VLAN tag or IP option. Returns its source,
    /// its destination and where its payload lies, or `None` for any other frame.
    #[inline(always)]
    pub fn parse_plain(frame: &[u8]) -> Option<(Ipv4Addr, SocketAddrV4, Range<usize>)> {
        const IP: usize = 14;
        const UDP: usize = IP + 20;
        let headers: &[u8; UDP + 8] = frame.first_chunk()?;
        let word = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
        let address =
            |at: usize| Ipv4Addr::new(headers[at], headers[at + 1], headers[at + 2], headers[at + 3]);
        let (ip_end, udp_end) = (IP + usize::from(word(IP + 2)), UDP + usize::from(word(UDP + 4)));
        let masked = |at: usize, mask| u32::from_ne_bytes(address(at).octets()) & u32::from_ne_bytes(mask);
        let [high, low] = Ethernet::IPV4.to_be_bytes();
        let is_plain = masked(IP - 2, [0xFF, 0xFF, 0xFF, 0]) == u32::from_ne_bytes([high, low, 0x45, 0])
            // The packet is not a fragment, and its protocol is UDP.
            && masked(IP + 6, [0x3F, 0xFF, 0, 0xFF]) == u32::from_ne_bytes([0, 0, 0, Ipv4::UDP])
            && (UDP + 8..=frame.len()).contains(&udp_end)
            && ip_end == udp_end;
        is_plain
            .then(|| (address(IP + 12), SocketAddrV4::new(address(IP + 16), word(UDP + 2)), UDP + 8..udp_end))
    }

    /// Reads a frame's headers and checks their lengths. Checksums are left to
    /// [`Integrity`](crate::Integrity).
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<Self, NotUdp> {
        let ip = Ipv4::parse(frame)?;
        if ip.protocol != Ipv4::UDP {
            return Err(NotUdp::OtherProtocol);
        }
        let header: &[u8; 8] = frame[ip.payload.clone()].first_chunk().ok_or(NotUdp::Malformed)?;
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let length = usize::from(word(4));
        if length < 8 || length > ip.payload.len() {
            return Err(NotUdp::Malformed);
        }
        Ok(Self {
            source: SocketAddrV4::new(ip.source, word(0)),
            destination: SocketAddrV4::new(ip.destination, word(2)),
            source_mac: ip.ethernet.source,
            destination_mac: ip.ethernet.destination,
            vlan: ip.ethernet.vlan,
            dscp: ip.dscp,
            ttl: ip.ttl,
            payload: ip.payload.start + 8..ip.payload.start + length,
        })
    }
}
