//! What the IPv4 and UDP checksums of a received datagram say (RFC 791, section 3.1; RFC 768).

use std::ops::Range;

use crate::checksum::{fold, sum, sum_of_words};
use crate::{Ethernet, Ipv4};

const PLAIN_IP: usize = 14;
const UDP_HEADER: usize = 8;

/// The result of verifying a datagram's checksums. Each is right, wrong or neither. A checksum is neither if
/// it is absent, or was left for a NIC to finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Integrity(u8);

impl Integrity {
    /// The bit for an IPv4 header checksum that is right.
    pub const IPV4_RIGHT: u8 = 1;
    /// The bit for an IPv4 header checksum that is wrong.
    pub const IPV4_WRONG: u8 = 2;
    /// The bit for a UDP checksum that is right.
    pub const UDP_RIGHT: u8 = 4;
    /// The bit for a UDP checksum that is wrong.
    pub const UDP_WRONG: u8 = 8;
    /// Nothing is known of either checksum.
    pub const UNCHECKED: Self = Self(0x80);

    /// Verifies a frame whose UDP `payload` has been found by [`Udp::parse`](crate::Udp::parse).
    pub fn of(frame: &[u8], payload: Range<usize>) -> Self {
        Self::with_sum(frame, payload, sum_of_words)
    }

    /// Like [`of`](Self::of), with the caller's faster version of [`sum_of_words`].
    pub fn with_sum(frame: &[u8], payload: Range<usize>, sum_of_words: impl Fn(&[u8]) -> u16) -> Self {
        let (Some(ethernet), udp) = (Ethernet::parse(frame), payload.start.wrapping_sub(UDP_HEADER)) else {
            return Self::UNCHECKED;
        };
        let (Some(ip @ [_, _, _, _, _, _, _, _, _, _, high, low, _, _, _, _, _, _, _, _, ..]), Some(udp)) = (
            frame.get(ethernet.length..udp),
            frame.get(udp..payload.end).filter(|udp| udp.len() >= UDP_HEADER),
        ) else {
            return Self::UNCHECKED;
        };
        let ipv4 = match (fold(sum(ip)), [high, low]) {
            (u16::MAX, _) => Self::IPV4_RIGHT,
            (_, [0, 0]) => 0,
            _ => Self::IPV4_WRONG,
        };
        let addresses = sum(&ip[12..20]) + u64::from(Ipv4::UDP);
        let pseudo_header = addresses + udp.len() as u64;
        let udp = match u16::from_be_bytes([udp[6], udp[7]]) {
            // Zero means that the sender computed no checksum (RFC 768).
            0 => 0,
            _ if fold(pseudo_header + u64::from(sum_of_words(udp))) == u16::MAX => Self::UDP_RIGHT,
            // What a host leaves for its NIC: the sum of the pseudo-header, with or without the length.
            seed if seed == fold(pseudo_header) || seed == fold(addresses) => 0,
            _ => Self::UDP_WRONG,
        };
        Self(Self::UNCHECKED.0 | ipv4 | udp)
    }

    /// A fast path for a frame that [`Udp::parse_plain`](crate::Udp::parse_plain) accepts. Returns `None`
    /// unless its IPv4 checksum is right and it has no UDP checksum.
    #[inline(always)]
    pub fn of_plain(frame: &[u8]) -> Option<Self> {
        let headers = with_right_ipv4(frame)?;
        (headers[26..] == [0, 0]).then_some(Self(Self::UNCHECKED.0 | Self::IPV4_RIGHT))
    }

    /// Like [`of_plain`](Self::of_plain), for a frame that ends with its datagram and has a UDP checksum. Returns
    /// `None` unless both checksums are right.
    #[inline(always)]
    pub fn of_plain_with_sum(frame: &[u8], sum_of_words: impl Fn(&[u8]) -> u16) -> Option<Self> {
        // The pseudo-header's addresses lie right before the UDP header.
        const ADDRESSES: usize = PLAIN_IP + 12;
        let &[.., high, low, _, _] = with_right_ipv4(frame).filter(|headers| headers[26..] != [0, 0])?;
        let rest = u64::from(Ipv4::UDP) + u64::from(u16::from_be_bytes([high, low]));
        let is_right = fold(rest + u64::from(sum_of_words(&frame[ADDRESSES..]))) == u16::MAX;
        is_right.then_some(Self(Self::UNCHECKED.0 | Self::IPV4_RIGHT | Self::UDP_RIGHT))
    }

    /// The result for a frame whose checksums a NIC has called good. A NIC also says that of an absent UDP
    /// checksum.
    #[inline(always)]
    pub fn good(frame: &[u8], payload_start: usize) -> Self {
        let has_udp =
            frame.get(payload_start.wrapping_sub(2)..payload_start).is_some_and(|sum| sum != [0, 0]);
        Self(Self::UNCHECKED.0 | Self::IPV4_RIGHT | if has_udp { Self::UDP_RIGHT } else { 0 })
    }

    /// The result as a mask of [`IPV4_RIGHT`](Self::IPV4_RIGHT) and the other three bits. The top bit is
    /// always set.
    #[inline(always)]
    pub fn bits(self) -> u8 {
        self.0
    }

    /// Whether either checksum is wrong.
    pub fn is_wrong(self) -> bool {
        self.0 & (Self::IPV4_WRONG | Self::UDP_WRONG) != 0
    }

    /// Returns this result as if the datagram had no UDP checksum.
    pub fn without_udp(self) -> Self {
        Self(self.0 & !(Self::UDP_RIGHT | Self::UDP_WRONG))
    }
}

/// Returns the IPv4 and UDP headers of a plain frame, if the IPv4 checksum is right.
#[inline(always)]
fn with_right_ipv4(frame: &[u8]) -> Option<&[u8; 20 + UDP_HEADER]> {
    let headers: &[u8; 20 + UDP_HEADER] = frame.get(PLAIN_IP..)?.first_chunk()?;
    let words = headers[..20].as_chunks().0.iter().map(|word| u64::from(u32::from_ne_bytes(*word)));
    // In any byte order, a right checksum makes the sum a multiple of 65,535.
    words.sum::<u64>().is_multiple_of(0xFFFF).then_some(headers)
}
