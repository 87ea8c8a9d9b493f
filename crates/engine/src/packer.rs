//! Makes RTP packets of whole picture segments, as a sender does.

use jpegxs::{FrameRate, Layout};
use wire::{Field, HEADER_SEGMENT, PayloadHeader, RtpHeader};

use crate::format::Groups;
use crate::{Mode, Nanos};

pub struct Packer {
    mode: Mode,
    payload_size: usize,
    rate: FrameRate,
    interlaced: bool,
    /// Of the next packet, but with the first picture's timestamp.
    rtp: RtpHeader,
    pictures: u64,
    packet: Vec<u8>,
}

impl Packer {
    /// `first` is the header of the first packet.
    pub fn new(mode: Mode, payload_size: usize, rate: FrameRate, interlaced: bool, first: RtpHeader) -> Self {
        Self {
            mode,
            payload_size: payload_size.max(1),
            rate,
            interlaced,
            rtp: first,
            pictures: 0,
            packet: Vec::new(),
        }
    }

    /// The number of the frame that the next picture belongs to, from 0.
    pub fn frame(&self) -> u64 {
        self.pictures >> u8::from(self.interlaced)
    }

    /// Gives `emit` each packet of the next picture, with its time after the first picture's start. They are
    /// evenly spread over the picture's period.
    pub fn pack(&mut self, segment: &[u8], layout: &Layout, mut emit: impl FnMut(Nanos, &[u8])) {
        let slice_mode = self.mode == Mode::Slice;
        let cuts = [&[0][..], if slice_mode { &layout.slices } else { &[] }, &[layout.end]].concat();
        let total: usize = cuts.windows(2).map(|unit| (unit[1] - unit[0]).div_ceil(self.payload_size)).sum();
        let per_picture = u8::from(self.interlaced);
        let [start, end] =
            [self.pictures, self.pictures + 1].map(|picture| self.rate.nanos(picture) >> per_picture);
        let timestamp =
            self.rtp.timestamp.wrapping_add((self.rate.ticks(self.pictures) >> per_picture) as u32);
        let field = if self.interlaced {
            [Field::First, Field::Second][self.pictures as usize % 2]
        } else {
            Field::Progressive
        };

        let mut groups = (self.mode == Mode::Draft2018).then(|| Groups::of_picture(self.pictures as u16));
        let mut slices = (0..).zip(&layout.slices).peekable();
        let mut sent = 0;
        for (number, unit) in cuts.windows(2).enumerate() {
            let mut pieces = segment[unit[0]..unit[1]].chunks(self.payload_size).enumerate().peekable();
            while let Some((index, data)) = pieces.next() {
                let sep = match number.checked_sub(1) {
                    _ if !slice_mode => (index >> 11) as u16,
                    None => HEADER_SEGMENT,
                    Some(slice) => (slice % usize::from(HEADER_SEGMENT)) as u16,
                };
                let (last, frame) = (pieces.peek().is_none(), self.frame() as u8);
                let header = PayloadHeader {
                    sequential: true,
                    slice_mode,
                    last,
                    field,
                    frame,
                    sep,
                    packet: index as u16,
                };
                let header = groups.as_mut().map_or(header.to_bytes(), |groups| {
                    let (start, end) = (index * self.payload_size, index * self.payload_size + data.len());
                    while let Some((slice, offset)) = slices.next_if(|(_, offset)| **offset < end) {
                        groups.slice_starts(slice, offset - start);
                    }
                    if let Some(&(slice, _)) = slices.peek().filter(|(_, offset)| **offset == end) {
                        groups.slice_follows(slice);
                    }
                    groups.finish_packet(last)
                });
                self.packet.clear();
                self.packet.extend(RtpHeader { marker: sent + 1 == total, timestamp, ..self.rtp }.to_bytes());
                self.packet.extend(header);
                self.packet.extend(data);
                emit(start + (end - start) * sent as u64 / total as u64, &self.packet);
                self.rtp.sequence = self.rtp.sequence.wrapping_add(1);
                sent += 1;
            }
        }
        self.pictures += 1;
    }
}
