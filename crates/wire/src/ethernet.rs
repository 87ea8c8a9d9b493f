//! Ethernet II, with up to two VLAN tags (IEEE 802.1Q).

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub(crate) const VLAN_TAG: u16 = 0x8100;
const SERVICE_TAGS: [u16; 2] = [0x88A8, 0x9100];

/// A 48-bit MAC address. It is parsed from hexadecimal octets with colons or hyphens between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

/// The error for text that is not a MAC address.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a MAC address; write it as 02:00:5e:10:00:01")]
pub struct BadMac(String);

impl Mac {
    /// The address that reaches every station on the link.
    pub const BROADCAST: Self = Self([0xFF; 6]);

    /// The MAC address of an IPv4 multicast group (RFC 1112, section 6.4).
    pub fn of_group(group: Ipv4Addr) -> Self {
        let [_, b, c, d] = group.octets();
        Self([0x01, 0x00, 0x5E, b & 0x7F, c, d])
    }
}

impl FromStr for Mac {
    type Err = BadMac;

    fn from_str(text: &str) -> Result<Self, BadMac> {
        let octet = |part: &str| {
            let two_digits = part.len() == 2 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| two_digits)
        };
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        octets.and_then(|octets| octets.try_into().ok()).map(Self).ok_or_else(|| BadMac(text.to_owned()))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl Serialize for Mac {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Mac {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A parsed Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ethernet {
    /// The station or group that the frame is for.
    pub destination: Mac,
    /// The station that sent the frame.
    pub source: Mac,
    /// The VLAN id in the innermost tag, or `None` if the frame is untagged.
    pub vlan: Option<u16>,
    /// The payload's protocol, which follows any tags.
    pub ether_type: u16,
    /// The header's length in bytes, tags included. The payload starts here.
    pub length: usize,
}

impl Ethernet {
    /// The EtherType of IPv4.
    pub const IPV4: u16 = 0x0800;
    /// The EtherType of IPv6.
    pub const IPV6: u16 = 0x86DD;

    /// The length of a frame's first IEEE 802.1Q tag, or 0 if it has none. Without that many of its first bytes, a
    /// frame with one tag reads as an untagged frame, apart from its MAC addresses.
    #[inline(always)]
    pub fn tag_len(frame: &[u8]) -> usize {
        if frame.get(12..14) == Some(&VLAN_TAG.to_be_bytes()) { 4 } else { 0 }
    }

    /// Reads the header at the start of a frame. Returns `None` if the frame is too short.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let word = |at: usize| frame.get(at..at + 2).map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
        let (mut ether_type, mut length, mut vlan) = (word(12)?, 14, None);
        while length < 22 && (ether_type == VLAN_TAG || SERVICE_TAGS.contains(&ether_type)) {
            vlan = Some(word(length)? & 0x0FFF);
            ether_type = word(length + 2)?;
            length += 4;
        }
        let (destination, source) = (Mac(*frame.first_chunk()?), Mac(*frame[6..].first_chunk()?));
        Some(Self { destination, source, vlan, ether_type, length })
    }
}
