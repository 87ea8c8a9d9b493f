//! The 2018 draft's cutting rule: packets are of one size, and the first slice to start in each begins a group.
//!
//! That makes the groups as small as the draft allows, so that a receiver loses the least with a packet.

use wire::{DraftHeader, PAYLOAD_HEADER, RTP_HEADER};

pub(crate) const MOST_PAYLOAD: usize = DraftHeader::FURTHEST_START as usize + 1 - RTP_HEADER - PAYLOAD_HEADER;

/// Holds the header of the packet being filled.
#[derive(Default)]
pub(crate) struct Groups(DraftHeader);

impl Groups {
    pub(crate) fn of_picture(picture: u16) -> Self {
        Self(DraftHeader { starts_fragment: true, starts_picture: true, picture, ..DraftHeader::default() })
    }

    /// Slice `index` starts right after this packet, which is full.
    pub(crate) fn slice_follows(&mut self, index: u32) {
        // Slice 0 is in the fragment of the header segment.
        self.0.ends_fragment |= index > 0;
    }

    /// Slice `index` starts `offset` bytes into this packet's data.
    pub(crate) fn slice_starts(&mut self, index: u32, offset: usize) {
        let header = &mut self.0;
        if header.group_start > 0 {
            return;
        }
        header.group_start = (RTP_HEADER + PAYLOAD_HEADER + offset) as u16;
        if index > 0 {
            (header.starts_fragment, header.ends_fragment) = (true, offset > 0);
            header.group = header.group.wrapping_add(1);
        }
    }

    /// Returns this packet's header, and goes on to the next.
    pub(crate) fn finish_packet(&mut self, ends_picture: bool) -> [u8; PAYLOAD_HEADER] {
        let next = DraftHeader { group: self.0.group, picture: self.0.picture, ..DraftHeader::default() };
        let header = std::mem::replace(&mut self.0, next);
        DraftHeader { ends_fragment: header.ends_fragment || ends_picture, ..header }.to_bytes()
    }
}
