//! The Ethernet, IPv4 and UDP headers of an output, prepared once and stamped on each packet.

use std::net::SocketAddrV4;
use std::ops::Range;

use crate::checksum::{add, fold, sum};
use crate::ethernet::VLAN_TAG;
use crate::{Ethernet, Ipv4, Mac, PAYLOAD_HEADER, RTP_HEADER};

/// Where an outgoing RTP packet lies in its buffer. It leaves room for a tagged Ethernet header, IPv4 and
/// UDP, and in a fresh buffer puts the JPEG XS data on a cache line.
pub const RTP_OFFSET: usize = 48;
const IP: usize = RTP_OFFSET - 28;
const UDP: usize = RTP_OFFSET - 8;
const DONT_FRAGMENT: u8 = 0x40;

/// The addresses and other header fields that are the same in every packet of a UDP flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The MAC address of the sending port.
    pub source_mac: Mac,
    /// The MAC address of the next hop or the multicast group.
    pub destination_mac: Mac,
    /// The IPv4 address and UDP port that packets come from.
    pub source: SocketAddrV4,
    /// The IPv4 address and UDP port that packets go to.
    pub destination: SocketAddrV4,
    /// The VLAN id for an IEEE 802.1Q tag, or `None` to send untagged frames.
    pub vlan: Option<u16>,
    /// The Differentiated Services code point, from 0 to 63.
    pub dscp: u8,
    /// The IPv4 time to live, in hops.
    pub ttl: u8,
}

impl Route {
    /// Builds a whole frame around a UDP payload. This allocates, so it is not for the packet path.
    pub fn frame(&self, payload: &[u8]) -> Vec<u8> {
        let mut room = [&[0; RTP_OFFSET], payload].concat();
        let frame = HeaderTemplate::new(self).write(&mut room, payload.len(), Checksums::Software);
        room.split_off(frame.start)
    }
}

/// How the checksums of an outgoing packet are filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checksums {
    /// The IPv4 checksum is computed here. The UDP checksum is zero, which means none (RFC 768).
    Software,
    /// The port computes both. The IPv4 checksum is left zero, and the UDP checksum holds the pseudo-header's
    /// sum.
    Offloaded,
}

/// The encoded Ethernet, IPv4 and UDP headers of a [`Route`], lacking only the lengths and checksums.
#[derive(Clone, Debug)]
pub struct HeaderTemplate {
    bytes: [u8; RTP_OFFSET],
    frame_start: u8,
    /// This sum and the next leave out the length fields, which differ from packet to packet.
    ip_sum: u16,
    pseudo_header_sum: u16,
}

impl HeaderTemplate {
    /// Encodes the headers of a route, with the Don't Fragment flag set.
    pub fn new(route: &Route) -> Self {
        let mut bytes = [0; RTP_OFFSET];
        let frame_start = if route.vlan.is_some() { IP - 18 } else { IP - 14 };
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        put(frame_start, &route.destination_mac.0);
        put(frame_start + 6, &route.source_mac.0);
        if let Some(vlan) = route.vlan {
            put(IP - 6, &VLAN_TAG.to_be_bytes());
            put(IP - 4, &vlan.to_be_bytes());
        }
        put(IP - 2, &Ethernet::IPV4.to_be_bytes());
        put(IP, &[0x45, route.dscp << 2, 0, 0, 0, 0, DONT_FRAGMENT, 0, route.ttl, Ipv4::UDP]);
        put(IP + 12, &route.source.ip().octets());
        put(IP + 16, &route.destination.ip().octets());
        put(UDP, &route.source.port().to_be_bytes());
        put(UDP + 2, &route.destination.port().to_be_bytes());
        Self {
            bytes,
            frame_start: frame_start as u8,
            ip_sum: fold(sum(&bytes[IP..UDP])),
            pseudo_header_sum: fold(sum(&bytes[IP + 12..UDP]) + u64::from(Ipv4::UDP)),
        }
    }

    /// Changes the next hop, as when ARP has resolved it.
    pub fn set_destination_mac(&mut self, mac: Mac) {
        self.bytes[self.frame_start.into()..][..6].copy_from_slice(&mac.0);
    }

    /// Changes the source and destination ports in headers that [`write`](Self::write) has made.
    #[inline]
    pub fn rewrite_ports(room: &mut [u8], ports: [u16; 2]) {
        room[UDP..UDP + 4].copy_from_slice(ports.map(u16::to_be_bytes).as_flattened());
    }

    /// Adds the UDP checksum to headers that [`write`](Self::write) has made with [`Checksums::Software`].
    /// `data_sum` is the sum of what follows the RTP and payload headers, if that is known.
    #[inline]
    pub fn add_udp_checksum(&self, room: &mut [u8], rtp_len: usize, data_sum: Option<u32>) {
        let unsummed = if data_sum.is_some() { RTP_HEADER + PAYLOAD_HEADER } else { rtp_len };
        let pseudo_header = u64::from(self.pseudo_header_sum) + rtp_len as u64 + 8;
        let checksum =
            !fold(pseudo_header + sum(&room[UDP..RTP_OFFSET + unsummed]) + u64::from(data_sum.unwrap_or(0)));
        // A checksum of zero is sent as all ones, because zero means none (RFC 768).
        room[UDP + 6..UDP + 8]
            .copy_from_slice(&if checksum == 0 { u16::MAX } else { checksum }.to_be_bytes());
    }

    /// The length of the Ethernet header.
    #[inline]
    pub fn ethernet_len(&self) -> usize {
        IP - usize::from(self.frame_start)
    }

    /// Writes the headers in front of the `rtp_len` bytes at [`RTP_OFFSET`], and returns where the frame lies.
    #[inline(always)]
    pub fn write(&self, room: &mut [u8], rtp_len: usize, checksums: Checksums) -> Range<usize> {
        let headers = &mut room[..RTP_OFFSET];
        headers.copy_from_slice(&self.bytes);
        let (udp_len, ip_len) = (rtp_len as u16 + 8, rtp_len as u16 + 28);
        let mut put = |at: usize, word: u16| headers[at..at + 2].copy_from_slice(&word.to_be_bytes());
        put(IP + 2, ip_len);
        put(UDP + 4, udp_len);
        match checksums {
            Checksums::Software => put(IP + 10, !add(self.ip_sum, ip_len)),
            Checksums::Offloaded => put(UDP + 6, add(self.pseudo_header_sum, udp_len)),
        }
        usize::from(self.frame_start)..RTP_OFFSET + rtp_len
    }
}
