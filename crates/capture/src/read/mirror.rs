//! Takes a frame out of the wrapping that a switch's mirror port has put around it.

use std::fmt;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86DD;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];
const ARISTA: u16 = 0xD28B;
const UDP: u8 = 17;
const GRE: u8 = 47;
/// The port of RFC 7348, and the one that Linux uses by default.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
/// A frame may have been mirrored more than once.
const MAX_DEPTH: usize = 4;
/// A network's own protocols send shorter frames than this, so a longer one of an unknown kind may wrap media.
const MIN_MEDIA_FRAME: usize = 600;

/// A wrapping that is not read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wrapping {
    Named(&'static str),
    EtherType(u16),
    IpProtocol(u8),
    Gre(u16),
}

impl fmt::Display for Wrapping {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => out.write_str(name),
            Self::EtherType(number) => write!(out, "EtherType {number:#06x}"),
            Self::IpProtocol(number) => write!(out, "IP protocol {number}"),
            Self::Gre(number) => write!(out, "GRE with protocol {number:#06x}"),
        }
    }
}

/// Removes every wrapping that is known. Returns the one that is left, if there is one.
pub(super) fn unwrap(frame: &mut Vec<u8>) -> Option<Wrapping> {
    for _ in 0..MAX_DEPTH {
        match outermost(frame)? {
            Ok(header) if header.end < frame.len() => drop(frame.drain(header)),
            Ok(_) => break,
            Err(wrapping) => return Some(wrapping),
        }
    }
    None
}

/// The bytes of a wrapping, or its name if it is not read. A plain frame has `None`.
type Found = Option<Result<std::ops::Range<usize>, Wrapping>>;

fn word(frame: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?))
}

fn named(name: &'static str) -> Found {
    Some(Err(Wrapping::Named(name)))
}

fn outermost(frame: &[u8]) -> Found {
    let mut at = 12;
    while VLAN_TAGS.contains(&word(frame, at)?) {
        at += 4;
    }
    let ip = at + 2;
    match word(frame, at)? {
        // A subtype and a version come before a time of 64 or 48 bits, and then the frame's own EtherType.
        ARISTA => match (word(frame, at + 2)?, word(frame, at + 4)? & 0xF0) {
            (1, 0x10) => Some(Ok(at..at + 14)),
            (1, 0x20) => Some(Ok(at..at + 12)),
            _ => named("an Arista header of an unknown kind"),
        },
        IPV4 => {
            let (protocol, fragment) = (*frame.get(ip + 9)?, word(frame, ip + 6)? & 0x3FFF);
            let found = in_ip(frame, protocol, ip + 4 * usize::from(frame[ip] & 15));
            match fragment {
                0 => found,
                0x2000 => found.and(named("fragments of a tunnel, whose link needs a larger MTU")),
                _ => None,
            }
        }
        IPV6 => in_ip(frame, *frame.get(ip + 6)?, ip + 40),
        0x8847 | 0x8848 => named("MPLS"),
        0x8864 => named("PPPoE"),
        0x88E5 => named("MACsec"),
        0x88E7 => named("provider backbone bridging"),
        0x8926 => named("VN-Tag"),
        other => {
            (other >= 0x600 && frame.len() >= MIN_MEDIA_FRAME).then_some(Err(Wrapping::EtherType(other)))
        }
    }
}

fn in_ip(frame: &[u8], protocol: u8, at: usize) -> Found {
    match protocol {
        GRE => in_gre(frame, at),
        UDP => match (word(frame, at + 2)?, *frame.get(at + 8)?) {
            (port, 0x08) if VXLAN_PORTS.contains(&port) => Some(Ok(0..at + 16)),
            // RTP may use any port.
            (_, 0x80..=0xBF) => None,
            (2152, _) => named("GTP-U"),
            (4790, _) => named("VXLAN-GPE"),
            (6081, _) => named("Geneve"),
            (6343, _) => named("sFlow"),
            (6635, _) => named("MPLS"),
            (37_008, _) => named("TZSP"),
            _ => None,
        },
        4 | 41 => named("IP in IP"),
        50 => named("IPsec"),
        115 => named("L2TP"),
        // ICMP, TCP, and IPv6's own headers.
        0 | 1 | 6 | 44 | 58 => None,
        other => (frame.len() >= MIN_MEDIA_FRAME).then_some(Err(Wrapping::IpProtocol(other))),
    }
}

fn in_gre(frame: &[u8], at: usize) -> Found {
    const CHECKSUM_KEY_AND_SEQUENCE: u16 = 0xB000;
    const SEQUENCE: u16 = 0x1000;
    let flags = word(frame, at)?;
    let body = at + 4 + 4 * (flags & CHECKSUM_KEY_AND_SEQUENCE).count_ones() as usize;
    let header = match word(frame, at + 2)? {
        // Bridged Ethernet.
        0x6558 => 0,
        // ERSPAN type II has a sequence number and a header, and type I has neither.
        0x88BE => 8 * usize::from(flags & SEQUENCE != 0),
        // ERSPAN type III may have a subheader, and may carry something other than Ethernet.
        0x22EB => match word(frame, body + 10)? {
            last if last & 0x7C00 == 0 => 12 + 8 * usize::from(last & 1),
            _ => return named("ERSPAN without an Ethernet header"),
        },
        other => return Some(Err(Wrapping::Gre(other))),
    };
    Some(Ok(0..body + header))
}
