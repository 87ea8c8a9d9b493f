//! The payload format of the 2018 draft (video/jpeg-xs). Section 4.2 of the draft has its payload header.
//!
//! Input is relabelled as codestream mode, which cuts at the same places. In the output, packets are of one
//! size, and the first slice to start in each begins a group. That makes the groups as small as the draft
//! allows, so that a receiver loses the least with a packet.

use jpegxs::looks_like_picture_start;
use wire::{DraftCount, DraftHeader, PAYLOAD_HEADER, RTP_HEADER};

use crate::packet::Packet;
use crate::{Buffer, Mode};

/// The range of the widest picture counter that any payload format has.
pub(crate) const PICTURE_NUMBERS: u16 = DraftHeader::PICTURES;

/// Relabels a packet that has been parsed as RFC 9134. Returns whether it has the draft's header.
pub(super) fn translate<B: Buffer>(packet: &mut Packet<B>) -> bool {
    let Some(draft) = DraftHeader::parse(&packet.header.to_bytes()) else { return false };
    (packet.mode, packet.header) = (Mode::Draft2018, draft.as_codestream_mode(packet.rtp.marker));
    (packet.picture_number, packet.slice_pointer) = (draft.picture, draft.group_start);
    true
}

/// Gives a translated packet its SEP and P.
pub(super) fn count<B: Buffer>(count: &mut DraftCount, packet: &mut Packet<B>) {
    if let Some(draft) = DraftHeader::parse(packet.payload()).filter(|_| packet.len() > 0) {
        count.count(&draft, packet.rtp.timestamp, packet.index, &mut packet.header);
    }
}

/// Finds the draft's packets in a stream that should be in RFC 9134's format.
#[derive(Default)]
pub(crate) struct Detector {
    /// The SSRC of a sender whose last picture was in the draft's format. Only a picture's first packet shows
    /// that: the others read as RFC 9134 with T and K both 0, which a few senders do write.
    sender: Option<u32>,
}

impl Detector {
    #[inline]
    pub(super) fn is_draft<B: Buffer>(&mut self, packet: &Packet<B>) -> bool {
        let (draft, ssrc) = (DraftHeader::parse(&packet.header.to_bytes()), packet.rtp.ssrc);
        let is_first = |draft: DraftHeader| draft.starts_picture && draft.starts_fragment && draft.group == 0;
        if draft.is_some_and(is_first) && packet.len() >= 8 && looks_like_picture_start(packet.data()) {
            self.sender = Some(ssrc);
        } else if self.sender == Some(ssrc) && packet.starts_picture() {
            self.sender = None;
        }
        draft.is_some() && self.sender == Some(ssrc)
    }
}

/// Holds the header of the packet being filled.
#[derive(Default)]
pub(super) struct Groups(DraftHeader);

impl Groups {
    pub(super) fn of_picture(picture: u16) -> Self {
        Self(DraftHeader { starts_fragment: true, starts_picture: true, picture, ..DraftHeader::default() })
    }

    /// Slice `index` starts right after this packet, which is full.
    pub(super) fn slice_follows(&mut self, index: u32) {
        // Slice 0 is in the same fragment as the header segment (2018 draft, section 4.2).
        self.0.ends_fragment |= index > 0;
    }

    /// Slice `index` starts `offset` bytes into this packet's data.
    pub(super) fn slice_starts(&mut self, index: u32, offset: usize) {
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
    pub(super) fn finish_packet(&mut self, ends_picture: bool) -> [u8; PAYLOAD_HEADER] {
        let next = DraftHeader { group: self.0.group, picture: self.0.picture, ..DraftHeader::default() };
        let header = std::mem::replace(&mut self.0, next);
        DraftHeader { ends_fragment: header.ends_fragment || ends_picture, ..header }.to_bytes()
    }
}
