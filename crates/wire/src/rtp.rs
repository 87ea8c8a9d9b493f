//! The RTP header (RFC 3550, section 5.1).

use std::ops::Range;

/// The length of a header with no CSRC or extension, which is what the gateway sends.
pub const RTP_HEADER: usize = 12;
/// These values of the second byte are RTCP packet types (RFC 5761, section 4).
const RTCP_TYPES: Range<u8> = 200..208;

/// Why a UDP payload is not an RTP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotRtp {
    /// The version field is not 2.
    #[error("not RTP version 2")]
    Version,
    /// The second byte is an RTCP packet type.
    #[error("RTCP")]
    Rtcp,
    /// The packet is too short for its header, CSRCs, extension and padding.
    #[error("shorter than its RTP header and padding")]
    Truncated,
}

/// The fields of the fixed RTP header that identify and order a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RtpHeader {
    /// The M bit. For JPEG XS it marks the last packet of a frame or field (RFC 9134, section 4.2).
    pub marker: bool,
    /// The number, from 0 to 127, that the SDP maps to a payload format.
    pub payload_type: u8,
    /// The sequence number, which rises by one with each packet and wraps.
    pub sequence: u16,
    /// The sampling instant on the media clock, which for video runs at 90 kHz.
    pub timestamp: u32,
    /// The synchronization source, which identifies the sender's stream.
    pub ssrc: u32,
}

impl RtpHeader {
    /// Splits a packet into its header and payload. Returns `None` unless it is RTP with no CSRC, extension
    /// or padding.
    #[inline(always)]
    pub fn parse_plain(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (fixed, payload) = packet.split_first_chunk()?;
        (fixed[0] == 0x80 && !RTCP_TYPES.contains(&fixed[1])).then_some((Self::read(fixed), payload))
    }

    /// Reads the fields of a fixed header, and checks nothing.
    #[inline(always)]
    pub fn read(fixed: &[u8; RTP_HEADER]) -> Self {
        Self {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7F,
            sequence: u16::from_be_bytes([fixed[2], fixed[3]]),
            timestamp: u32::from_be_bytes([fixed[4], fixed[5], fixed[6], fixed[7]]),
            ssrc: u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]]),
        }
    }

    /// Encodes the header as version 2, with no CSRC, extension or padding.
    #[inline(always)]
    pub fn to_bytes(&self) -> [u8; RTP_HEADER] {
        let flags = 0x8000 | u64::from(self.marker) << 7 | u64::from(self.payload_type & 0x7F);
        let first = flags << 48 | u64::from(self.sequence) << 32 | u64::from(self.timestamp);
        let mut bytes = [0; RTP_HEADER];
        bytes[..8].copy_from_slice(&first.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        bytes
    }
}

/// A parsed RTP packet, which may have CSRCs, an extension and padding.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rtp {
    /// The fields of the fixed header.
    pub header: RtpHeader,
    /// The number of contributing sources that follow the fixed header, from 0 to 15.
    pub csrc_count: u8,
    /// The X bit: a header extension precedes the payload (RFC 3550, section 5.3.1).
    pub has_extension: bool,
    /// The P bit: padding follows the payload.
    pub has_padding: bool,
    /// Where the payload lies in the RTP packet, without its padding.
    pub payload: Range<usize>,
}

impl Rtp {
    /// Reads a UDP payload as RTP, and checks that its lengths fit.
    #[inline(always)]
    pub fn parse(packet: &[u8]) -> Result<Self, NotRtp> {
        match *packet {
            [first, ..] if first >> 6 != 2 => return Err(NotRtp::Version),
            [_, kind, ..] if RTCP_TYPES.contains(&kind) => return Err(NotRtp::Rtcp),
            _ => {}
        }
        let fixed: &[u8; RTP_HEADER] = packet.first_chunk().ok_or(NotRtp::Truncated)?;
        let (csrc_count, has_extension, has_padding) =
            (fixed[0] & 15, fixed[0] & 0x10 != 0, fixed[0] & 0x20 != 0);
        let mut start = RTP_HEADER + 4 * usize::from(csrc_count);
        if has_extension {
            let words = packet.get(start + 2..start + 4).ok_or(NotRtp::Truncated)?;
            start += 4 + 4 * usize::from(u16::from_be_bytes([words[0], words[1]]));
        }
        let padding = if has_padding { usize::from(packet[packet.len() - 1]) } else { 0 };
        if start + padding > packet.len() {
            return Err(NotRtp::Truncated);
        }
        let header = RtpHeader::read(fixed);
        Ok(Self { header, csrc_count, has_extension, has_padding, payload: start..packet.len() - padding })
    }
}
