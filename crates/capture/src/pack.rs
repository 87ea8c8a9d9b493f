//! Codestreams to a capture, as a sender would send them.

use engine::{Mode, Packer};
use jpegxs::{FrameRate, Layout, boxes_for};
use wire::{Checksums, HeaderTemplate, RTP_OFFSET, Route, RtpHeader};

use crate::segments::Segments;
use crate::{Error, Input, Output, Writer};

pub struct Packing {
    pub mode: Mode,
    pub payload_size: usize,
    pub rate: FrameRate,
    pub interlaced: bool,
    pub repeat: u64,
    pub route: Route,
    /// The header of the first packet.
    pub first: RtpHeader,
}

#[derive(Default)]
pub struct Packed {
    pub pictures: u64,
    pub packets: u64,
}

pub fn pack(input: &Input, packing: &Packing, output: &mut Output) -> Result<Packed, Error> {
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
        let odd =
            format!("with --interlaced each picture is a field, and {pictures} is an odd number of them");
        if packing.repeat > 1 {
            return Err(input.refuse(format!("{odd}: repeating them would swap first and second fields")));
        }
        tracing::warn!("{}: {odd}: the last frame has no second field", input.path().display());
    }
    Ok(largest)
}

fn behind_boxes(mut layout: Layout, length: usize) -> Layout {
    layout.slices.iter_mut().for_each(|offset| *offset += length);
    Layout { soc: length, end: layout.end + length, ..layout }
}
