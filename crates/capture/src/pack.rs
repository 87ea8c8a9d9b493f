//! Writes codestreams to a capture, as a sender would send them.

use engine::{Mode, Packer};
use jpegxs::{FrameRate, Layout, boxes_for};
use wire::{Checksums, HeaderTemplate, RTP_OFFSET, Route, RtpHeader};

use crate::error::odd_fields;
use crate::segments::Segments;
use crate::{ContentError, Error, Input, Output, Writer};

/// How codestreams are to be sent.
pub struct Packing {
    /// The packetization mode.
    pub mode: Mode,
    /// The number of JPEG XS bytes in a full packet.
    pub payload_size: usize,
    /// The frame rate, which counts frames also for interlaced video.
    pub rate: FrameRate,
    /// Whether the pictures are first and second fields in turn.
    pub interlaced: bool,
    /// The number of times that the file is sent.
    pub repeat: u64,
    /// The Ethernet, IP and UDP addresses of the packets.
    pub route: Route,
    /// The header of the first packet.
    pub first: RtpHeader,
}

/// What [`pack_codestreams`] has written.
#[derive(Default)]
pub struct Packed {
    /// The number of frames or fields.
    pub pictures: u64,
    /// The number of packets.
    pub packets: u64,
}

/// Packetizes a file of codestreams, and writes the packets to `output` as pcap. A bare codestream gets the
/// boxes that a picture segment needs (RFC 9134, section 3.4).
pub fn pack_codestreams(input: &Input, packing: &Packing, output: &mut Output) -> Result<Packed, Error> {
    let &Packing { mode, payload_size, rate, interlaced, repeat, route, first } = packing;
    let largest = largest_codestream(input, packing)?;
    let path = output.path().to_owned();
    let unwritable = |error| Error::Write(path.clone(), error);
    let mut writer = Writer::new(output).map_err(unwritable)?;
    let mut packer = Packer::new(mode, payload_size, rate, interlaced, first);
    let template = HeaderTemplate::new(&route);
    let (mut packed, mut boxed, mut room) = (Packed::default(), Vec::new(), vec![0; RTP_OFFSET]);
    for round in 0..repeat {
        let mut segments = Segments::new(input, input.round("packing", round, repeat))?;
        while let Some(segment) = segments.next_segment()? {
            let (bytes, layout) = if segment.layout.soc > 0 {
                (segment.bytes, segment.layout)
            } else {
                let boxes = boxes_for(&segment.layout.header, largest, rate, interlaced, packer.frame());
                boxed.clear();
                boxed.extend_from_slice(&boxes);
                boxed.extend_from_slice(segment.bytes);
                (&boxed[..], behind_boxes(segment.layout, boxes.len()))
            };
            let mut written = Ok(());
            packer.pack(bytes, &layout, |time, rtp| {
                room.truncate(RTP_OFFSET);
                room.extend_from_slice(rtp);
                let frame = template.write(&mut room, rtp.len(), Checksums::Software);
                if written.is_ok() {
                    written = writer.write(time, &room[frame]);
                }
                packed.packets += 1;
            });
            written.map_err(unwritable)?;
            packed.pictures += 1;
        }
    }
    Ok(packed)
}

/// The boxes state the highest bit rate and may not change, so the whole file is checked first.
fn largest_codestream(input: &Input, packing: &Packing) -> Result<usize, Error> {
    let mut segments = Segments::new(input, input.pass("scanning"))?;
    let (mut pictures, mut largest) = (0, 0);
    while let Some(segment) = segments.next_segment()? {
        (pictures, largest) = (segment.number, largest.max(segment.layout.end - segment.layout.soc));
    }
    if packing.interlaced && pictures % 2 == 1 {
        if packing.repeat > 1 {
            return Err(input.refuse(ContentError::OddFields(pictures)));
        }
        let odd = odd_fields(pictures);
        tracing::warn!("{}: {odd}: the last frame has no second field", input.path().display());
    }
    Ok(largest)
}

fn behind_boxes(mut layout: Layout, length: usize) -> Layout {
    layout.slices.iter_mut().for_each(|offset| *offset += length);
    Layout { soc: length, end: layout.end + length, ..layout }
}
