//! The RTP header (RFC 3550).

use std::ops::Range;

/// The length of a header with no CSRC or extension, which is what the gateway sends.
pub const RTP_HEADER: usize = 12;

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
    #[inline]
    pub fn to_bytes(&self) -> [u8; RTP_HEADER] {
        let mut bytes =
            [0x80, u8::from(self.marker) << 7 | self.payload_type & 0x7F, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        bytes[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        bytes
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rtp {
    pub header: RtpHeader,
    pub csrc_count: u8,
    pub has_extension: bool,
    pub has_padding: bool,
    /// In the RTP packet, without padding.
    pub payload: Range<usize>,
}

impl Rtp {
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, NotRtp> {
        match *packet {
            [first, ..] if first >> 6 != 2 => return Err(NotRtp::Version),
            [_, 200..=207, ..] => return Err(NotRtp::Rtcp),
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
        let header = RtpHeader {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7F,
            sequence: u16::from_be_bytes([fixed[2], fixed[3]]),
            timestamp: u32::from_be_bytes([fixed[4], fixed[5], fixed[6], fixed[7]]),
            ssrc: u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]]),
        };
        Ok(Self { header, csrc_count, has_extension, has_padding, payload: start..packet.len() - padding })
    }
}
