//! The four-byte payload header of the 2018 draft (video/jpeg-xs), as the table in its section 4.2 gives it.

use crate::{PAYLOAD_HEADER, PayloadHeader};

/// The fields of the 2018 draft's payload header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DraftHeader {
    /// The f bit: a fragment starts in this packet.
    pub starts_fragment: bool,
    /// The l bit: the fragment that holds the packet's first byte ends in this packet.
    pub ends_fragment: bool,
    /// SlcGp: the slice group's index, modulo 32.
    pub group: u8,
    /// SliceGrpStart (11 bits): the offset of a slice group from the first byte of the RTP header, or 0 if
    /// none starts in this packet.
    pub group_start: u16,
    /// The F bit: this is the first packet of a picture.
    pub starts_picture: bool,
    /// The picture's number, modulo 1024.
    pub picture: u16,
}

impl DraftHeader {
    /// The modulus of [`group`](Self::group).
    pub const GROUPS: u8 = 32;
    /// The modulus of [`picture`](Self::picture).
    pub const PICTURES: u16 = 1024;
    /// The largest offset that [`group_start`](Self::group_start) can hold.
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

    /// Encodes the header. Counters wrap at the widths of their fields.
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

    /// The RFC 9134 header that this packet would have in codestream mode, which cuts at the same places.
    ///
    /// Until [`DraftCount`] has filled in SEP and P, they tell only whether the packet is a picture's first.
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

/// Derives the SEP and P counters, which the draft's packets lack, from their sequence numbers.
#[derive(Default)]
pub struct DraftCount {
    /// The timestamp and number of the current picture.
    picture: Option<(u32, u16)>,
    /// The extended sequence number of that picture's first packet.
    origin: u64,
}

impl DraftCount {
    /// Sets SEP and P in `header`. `extended_seq` is the sequence number without its wraps.
    ///
    /// If a picture's first packet was lost, the count starts at 1, and only differences between counts are
    /// true.
    #[inline]
    pub fn count(
        &mut self,
        draft: &DraftHeader,
        timestamp: u32,
        extended_seq: u64,
        header: &mut PayloadHeader,
    ) {
        let picture = Some((timestamp, draft.picture));
        if draft.starts_picture || picture != self.picture || extended_seq <= self.origin {
            (self.picture, self.origin) =
                (picture, extended_seq.wrapping_sub(u64::from(!draft.starts_picture)));
        }
        let index = extended_seq.wrapping_sub(self.origin);
        (header.sep, header.packet) = ((index >> 11) as u16 & 2047, index as u16 & 2047);
    }
}
