//! The parity packets of ST 2022-5 and ST 2022-1, which differ only in their headers.
//!
//! A parity packet is an RTP header, a FEC header, and the XOR of all that follows the fixed RTP header in the
//! packets that it covers. Shorter packets count as padded with zeros.

use crate::{RTP_HEADER, Rtp, RtpHeader};

/// The length of the FEC header, in both formats.
pub const FEC_HEADER: usize = 16;
/// The most packets in a matrix (ST 2022-5).
pub const MAX_MATRIX: u16 = 6000;
/// The bits of the first two bytes of an RTP header that parity covers: all but the version.
const COVERED_FLAGS: u16 = 0x3FFF;
const PAYLOAD_TYPE: u16 = 0x7F;
const VERSION: u16 = 0x8000;

/// The standard that parity packets follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FecFormat {
    /// SMPTE ST 2022-5, which is meant for high rates.
    #[default]
    St2022_5,
    /// SMPTE ST 2022-1, which is meant for transport streams.
    St2022_1,
}

impl FecFormat {
    /// Every format.
    pub const ALL: &[Self] = &[Self::St2022_5, Self::St2022_1];

    /// The format's name in files, flags and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::St2022_5 => "2022-5",
            Self::St2022_1 => "2022-1",
        }
    }
}

/// The XOR of the header fields and lengths of some RTP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// P, X, CC, M and the payload type, as they lie in the first two bytes of the header.
    pub flags: u16,
    /// The length of what follows the fixed header.
    pub length: u16,
    /// The RTP timestamp.
    pub timestamp: u32,
}

impl Recovery {
    /// The fields of one packet, which must hold a fixed RTP header.
    #[inline]
    pub fn of(packet: &[u8]) -> Self {
        let length = (packet.len() - RTP_HEADER) as u16;
        Self { flags: word(packet, 0) & COVERED_FLAGS, length, timestamp: long(packet, 4) }
    }

    /// Adds a packet's fields, or takes them out again.
    #[inline]
    pub fn toggle(&mut self, other: Self) {
        self.flags ^= other.flags;
        self.length ^= other.length;
        self.timestamp ^= other.timestamp;
    }

    /// The fixed RTP header of the one packet whose fields are left.
    pub fn header(self, sequence: u16, ssrc: u32) -> [u8; RTP_HEADER] {
        let mut bytes =
            RtpHeader { sequence, ssrc, timestamp: self.timestamp, ..RtpHeader::default() }.to_bytes();
        bytes[..2].copy_from_slice(&(VERSION | self.flags).to_be_bytes());
        bytes
    }
}

/// The headers of a parity packet. It covers the sequence numbers `base + n × offset`, for each `n` below `count`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parity {
    /// SNbase, the first sequence number that is covered.
    pub base: u16,
    /// The number of columns for a column's parity, and 1 for a row's.
    pub offset: u16,
    /// NA, the number of packets that are covered.
    pub count: u16,
    /// The XOR of their header fields.
    pub recovery: Recovery,
}

impl Parity {
    /// Describes the parity of `count` packets.
    pub fn new(base: u16, offset: u16, count: u16, recovery: Recovery) -> Self {
        Self { base, offset, count, recovery }
    }

    /// Reads a UDP payload, and returns where the XOR of the payloads starts in it. Returns `None` if the packet is
    /// not parity in this format.
    #[inline]
    pub fn parse(format: FecFormat, packet: &[u8]) -> Option<(Self, usize)> {
        // In ST 2022-1, P, X and CC are those of the covered packets, and announce nothing (RFC 2733, section 6.1).
        let start = match format {
            FecFormat::St2022_5 => Rtp::parse(packet).ok()?.payload.start,
            FecFormat::St2022_1 => (packet.first()? >> 6 == 2).then_some(RTP_HEADER)?,
        };
        let fec: &[u8; FEC_HEADER] = packet.get(start..)?.first_chunk()?;
        let (parity, reserved) = match format {
            FecFormat::St2022_5 => {
                let recovery =
                    Recovery { flags: word(fec, 0), length: word(fec, 8), timestamp: long(fec, 4) };
                let (offset, count) = (word(fec, 12), word(fec, 14));
                let reserved = recovery.flags & !COVERED_FLAGS | word(fec, 10) | (offset | count) & 0x3F;
                (Self::new(word(fec, 2), offset >> 6, count >> 6, recovery), u32::from(reserved))
            }
            FecFormat::St2022_1 => {
                let flags =
                    word(packet, 0) & COVERED_FLAGS & !PAYLOAD_TYPE | u16::from(fec[4]) & PAYLOAD_TYPE;
                let recovery = Recovery { flags, length: word(fec, 2), timestamp: long(fec, 8) };
                // E is 1. The mask, X, and the type and index that would name another code are 0.
                let reserved = (long(fec, 4) ^ 1 << 31) & 0x80FF_FFFF | u32::from(fec[12] & !0x40);
                (Self::new(word(fec, 0), fec[13].into(), fec[14].into(), recovery), reserved)
            }
        };
        let matrix = u32::from(parity.offset) * u32::from(parity.count);
        (reserved == 0 && (1..=MAX_MATRIX.into()).contains(&matrix)).then_some((parity, start + FEC_HEADER))
    }

    /// Encodes both headers. `media` is the header of the latest media packet, with the parity flow's own sequence
    /// number.
    #[inline]
    pub fn to_bytes(
        &self,
        format: FecFormat,
        is_row: bool,
        media: RtpHeader,
    ) -> [u8; RTP_HEADER + FEC_HEADER] {
        let Recovery { flags, length, timestamp } = self.recovery;
        let mut bytes = [0; RTP_HEADER + FEC_HEADER];
        bytes[..RTP_HEADER].copy_from_slice(&media.to_bytes());
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        match format {
            FecFormat::St2022_5 => {
                put(0, &(VERSION | 99).to_be_bytes());
                put(RTP_HEADER, &flags.to_be_bytes());
                put(RTP_HEADER + 2, &self.base.to_be_bytes());
                put(RTP_HEADER + 4, &timestamp.to_be_bytes());
                put(RTP_HEADER + 8, &length.to_be_bytes());
                put(RTP_HEADER + 12, &(self.offset << 6).to_be_bytes());
                put(RTP_HEADER + 14, &(self.count << 6).to_be_bytes());
            }
            FecFormat::St2022_1 => {
                put(0, &(VERSION | flags & !PAYLOAD_TYPE | 96).to_be_bytes());
                put(8, &[0; 4]);
                put(RTP_HEADER, &self.base.to_be_bytes());
                put(RTP_HEADER + 2, &length.to_be_bytes());
                put(RTP_HEADER + 4, &[0x80 | flags as u8]);
                put(RTP_HEADER + 8, &timestamp.to_be_bytes());
                put(RTP_HEADER + 12, &[u8::from(is_row) << 6, self.offset as u8, self.count as u8]);
            }
        }
        bytes
    }
}

/// XORs `from` into the start of `to`, which must be at least as long.
#[inline(always)]
pub fn xor_into(to: &mut [u8], from: &[u8]) {
    const BLOCK: usize = 32;
    let xor = |to: &[u8; BLOCK], from: &[u8; BLOCK]| std::array::from_fn(|at| to[at] ^ from[at]);
    let to = &mut to[..from.len()];
    let ends = [to.first_chunk().zip(from.first_chunk()), to.last_chunk().zip(from.last_chunk())];
    let [Some(first), Some(last)]: [Option<[u8; BLOCK]>; 2] =
        ends.map(|end| end.map(|(to, from)| xor(to, from)))
    else {
        return to.iter_mut().zip(from).for_each(|(to, from)| *to ^= from);
    };
    // A store across two cache lines is slow, so the blocks are aligned. The two ends overlap them.
    let start = to.as_ptr().addr().wrapping_neg() % BLOCK;
    for (to, from) in to[start..].as_chunks_mut().0.iter_mut().zip(from[start..].as_chunks().0) {
        *to = xor(to, from);
    }
    to[..BLOCK].copy_from_slice(&first);
    to[from.len() - BLOCK..].copy_from_slice(&last);
}

#[inline(always)]
fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline(always)]
fn long(bytes: &[u8], at: usize) -> u32 {
    u32::from(word(bytes, at)) << 16 | u32::from(word(bytes, at + 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xor_is_right_at_every_alignment_and_length() {
        let from = Vec::from_iter((0..130u8).map(|byte| byte.wrapping_mul(37)));
        for (start, length) in (0..32).flat_map(|start| (0..=from.len()).map(move |length| (start, length))) {
            let mut to = [0x5A; 200];
            xor_into(&mut to[start..], &from[..length]);
            let expected = |at: usize| 0x5A ^ from[..length].get(at.wrapping_sub(start)).unwrap_or(&0);
            assert_eq!(to, std::array::from_fn(expected));
        }
    }

    #[test]
    fn each_format_has_its_fields_where_its_standard_puts_them() {
        let parity = Parity::new(
            0x1234,
            5,
            4,
            Recovery { flags: 0x1280 | 112, length: 0x5A5, timestamp: 0x0A0B_0C0D },
        );
        let media =
            RtpHeader { marker: true, payload_type: 112, sequence: 7, timestamp: 9, ssrc: 0xAABB_CCDD };
        let expected: [&[u8]; 2] = [
            b"\x80\x63\0\x07\0\0\0\x09\xAA\xBB\xCC\xDD\x12\xF0\x12\x34\x0A\x0B\x0C\x0D\x05\xA5\0\0\x01\x40\x01\x00",
            b"\x92\xE0\0\x07\0\0\0\x09\0\0\0\0\x12\x34\x05\xA5\xF0\0\0\0\x0A\x0B\x0C\x0D\0\x05\x04\0",
        ];
        for (number, (&format, expected)) in FecFormat::ALL.iter().zip(expected).enumerate() {
            assert_eq!(parity.to_bytes(format, false, media), expected);
            assert_eq!(Parity::parse(format, expected), Some((parity, 28)));
            assert_eq!(Parity::parse(FecFormat::ALL[1 - number], expected), None);
            assert!((0..28).all(|length| Parity::parse(format, &expected[..length]).is_none()));
            for (offset, count) in [(0, 4), (4, 0), (255, 255)] {
                let wrong = Parity { offset, count, ..parity }.to_bytes(format, false, media);
                assert_eq!(Parity::parse(format, &wrong), None);
            }
        }
    }
}
