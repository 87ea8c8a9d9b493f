//! The four-byte payload header of the 2018 draft (video/jpeg-xs), as its table gives it.

use crate::{PAYLOAD_HEADER, PayloadHeader};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DraftHeader {
    /// f
    pub starts_fragment: bool,
    /// l: the fragment that holds the packet's first byte ends in it.
    pub ends_fragment: bool,
    /// SlcGp, 5 bits
    pub group: u8,
    /// SliceGrpStart, 11 bits: from the first byte of the RTP header, or 0 if no slice group starts here.
    pub group_start: u16,
    /// F
    pub starts_picture: bool,
    /// 10 bits
    pub picture: u16,
}

impl DraftHeader {
    pub const GROUPS: u8 = 32;
    pub const PICTURES: u16 = 1024;
    pub const FURTHEST_START: u16 = 2047;

    /// Reads the start of an RTP payload, if its version is 0.
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let bits = u32::from_be_bytes(*payload.first_chunk()?);
        (bits >> 29 == 0).then_some(Self {
            starts_fragment: bits >> 28 & 1 != 0,
            ends_fragment: bits >> 27 & 1 != 0,
            group: (bits >> 22) as u8 % Self::GROUPS,
            group_start: (bits >> 11) as u16 & Self::FURTHEST_START,
            starts_picture: bits >> 10 & 1 != 0,
            picture: bits as u16 % Self::PICTURES,
        })
    }

    /// Counters are written modulo their widths.
    #[inline]
    pub fn to_bytes(&self) -> [u8; PAYLOAD_HEADER] {
        let bits = u32::from(self.starts_fragment) << 28
            | u32::from(self.ends_fragment) << 27
            | u32::from(self.group % Self::GROUPS) << 22
            | u32::from(self.group_start & Self::FURTHEST_START) << 11
            | u32::from(self.starts_picture) << 10
            | u32::from(self.picture % Self::PICTURES);
        bits.to_be_bytes()
    }

    /// What codestream mode, which cuts at the same places, would say of the packet. Its counters tell only
    /// whether it is the first, until [`DraftCount`] has given them.
    #[inline]
    pub fn as_codestream_mode(&self, marker: bool) -> PayloadHeader {
        PayloadHeader {
            sequential: true,
            last: marker,
            frame: (self.picture % 32) as u8,
            packet: u16::from(!self.starts_picture),
            ..PayloadHeader::default()
        }
    }
}

/// Gives a draft's packets the SEP and P that they lack, from their sequence numbers.
#[derive(Default)]
pub struct DraftCount {
    /// The timestamp and number of the picture under way, and the place of its first packet.
    picture: Option<(u32, u16)>,
    origin: u64,
}

impl DraftCount {
    /// `place` is the sequence number without its wraps. Where a picture's start was lost, the count is from 1,
    /// and only differences mean anything.
    #[inline]
    pub fn count(&mut self, draft: &DraftHeader, timestamp: u32, place: u64, header: &mut PayloadHeader) {
        let picture = Some((timestamp, draft.picture));
        if draft.starts_picture || picture != self.picture || place <= self.origin {
            (self.picture, self.origin) = (picture, place.wrapping_sub(u64::from(!draft.starts_picture)));
        }
        let index = place.wrapping_sub(self.origin);
        (header.sep, header.packet) = ((index >> 11) as u16 & 2047, index as u16 & 2047);
    }
}
