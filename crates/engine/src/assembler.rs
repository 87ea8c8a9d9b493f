//! Joins packets that are already in order, such as the engine's output, into whole pictures.

use jpegxs::{Layout, MAX_PICTURE, looks_like_picture_start};
use wire::{DraftHeader, Field, PAYLOAD_HEADER, PayloadHeader, Rtp};

/// Joins RTP packets that are in order into whole pictures. It reads RFC 9134 and the 2018 draft.
#[derive(Default)]
pub struct Assembler {
    segment: Vec<u8>,
    /// The sequence number that continues `segment`. It is `None` between pictures and after a gap.
    next: Option<u16>,
}

/// A frame or field that has arrived without a gap.
#[non_exhaustive]
pub struct WholePicture<'a> {
    /// The picture segment: the boxes and then the codestream (RFC 9134, section 3.4).
    pub segment: &'a [u8],
    /// The positions of the codestream and its slices in `segment`.
    pub layout: Layout,
    /// The RTP timestamp of the picture's last packet.
    pub timestamp: u32,
    /// Whether the picture is a progressive frame, a first field or a second field.
    pub field: Field,
}

impl WholePicture<'_> {
    /// Returns the codestream without the boxes.
    pub fn codestream(&self) -> &[u8] {
        &self.segment[self.layout.soc..]
    }
}

impl Assembler {
    /// Returns the picture that this RTP packet completes, if it has no gap and its structure is sound.
    pub fn push(&mut self, packet: &[u8]) -> Option<WholePicture<'_>> {
        let rtp = Rtp::parse(packet).ok()?;
        let payload = &packet[rtp.payload];
        // RFC 9134 packets that are in order have T set. That bit is always 0 in the 2018 draft's header.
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
