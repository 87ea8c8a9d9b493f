//! The RTP header (RFC 3550).

use std::ops::Range;

/// The length of a header with no CSRC or extension, which is what the gateway sends.
pub const RTP_HEADER: usize = 12;
const RTCP_TYPES: Range<u8> = 200..208;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotRtp {
    #[error("not RTP version 2")]
    Version,
    #[error("RTCP")]
    Rtcp,
    #[error("shorter than its RTP header and padding")]
    Truncated,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RtpHeader {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl RtpHeader {
    /// The header and payload of a packet with no CSRC, extension or padding.
    #[inline(always)]
    pub fn parse_plain(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (fixed, payload) = packet.split_first_chunk()?;
        (fixed[0] == 0x80 && !RTCP_TYPES.contains(&fixed[1])).then_some((Self::read(fixed), payload))
    }

    #[inline(always)]
    fn read(fixed: &[u8; RTP_HEADER]) -> Self {
        Self {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7F,
            sequence: u16::from_be_bytes([fixed[2], fixed[3]]),
            timestamp: u32::from_be_bytes([fixed[4], fixed[5], fixed[6], fixed[7]]),
            ssrc: u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]]),
        }
    }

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

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rtp {
    pub header: RtpHeader,
    pub csrc_count: u8,
    pub has_extension: bool,
    pub has_padding: bool,
    /// In the RTP packet, without padding.
    pub payload: Range<usize>,
}

impl Rtp {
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
