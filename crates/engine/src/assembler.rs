//! Joins packets that are already in order, such as the engine's output, into whole pictures.

use jpegxs::{Layout, MAX_PICTURE, looks_like_picture_start};
use wire::{DraftHeader, Field, PAYLOAD_HEADER, PayloadHeader, Rtp};

#[derive(Default)]
pub struct Assembler {
    segment: Vec<u8>,
    /// The sequence number that continues `segment`; none between pictures and after a gap.
    next: Option<u16>,
}

#[non_exhaustive]
pub struct WholePicture<'a> {
    /// Boxes and codestream.
    pub segment: &'a [u8],
    pub layout: Layout,
    pub timestamp: u32,
    pub field: Field,
}

impl WholePicture<'_> {
    pub fn codestream(&self) -> &[u8] {
        &self.segment[self.layout.soc..]
    }
}

impl Assembler {
    /// Returns the picture that this RTP packet completes, if it has no gap and its structure is sound.
    pub fn push(&mut self, packet: &[u8]) -> Option<WholePicture<'_>> {
        let rtp = Rtp::parse(packet).ok()?;
        let payload = &packet[rtp.payload];
        // Packets in order have T set, which the draft's never do.
        let draft = DraftHeader::parse(payload).map(|draft| draft.as_codestream_mode(rtp.header.marker));
        let header = draft.or(PayloadHeader::parse(payload))?;
        let data = &payload[PAYLOAD_HEADER..];
        if self.next.take() != Some(rtp.header.sequence) {
            if header.packet != 0 || !looks_like_picture_start(data) {
                return None;
            }
            self.segment.clear();
        }
        self.segment.extend_from_slice(data);
        if !rtp.header.marker {
            self.next =
                (self.segment.len() <= MAX_PICTURE as usize).then_some(rtp.header.sequence.wrapping_add(1));
            return None;
        }
        let layout = Layout::of(&self.segment).ok().filter(|layout| layout.end == self.segment.len())?;
        Some(WholePicture {
            segment: &self.segment,
            layout,
            timestamp: rtp.header.timestamp,
            field: header.field,
        })
    }
}
