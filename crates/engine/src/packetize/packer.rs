//! Makes RTP packets of whole picture segments, with the same [`Cutter`] that a stream's output goes through.

use jpegxs::{FrameRate, Layout, MAX_PICTURE};
use wire::{Field, RtpHeader};

use super::cutter::Cutter;
use crate::format::Framing;
use crate::sink::{OutputEvent, OutputSink};
use crate::step::Step;
use crate::{Counters, Io, Mode, Nanos, Outgoing, Settings, StreamId};

/// A sender that turns whole pictures into evenly spaced RTP packets.
pub struct Packer {
    cutter: Cutter<Vec<u8>>,
    framing: Framing,
    rate: FrameRate,
    interlaced: bool,
    first_timestamp: u32,
    pictures: u64,
    buffers: Buffers,
}

impl Packer {
    /// Makes a sender whose first packet has the RTP header `first`. `rate` counts frames, not fields.
    pub fn new(mode: Mode, payload_size: usize, rate: FrameRate, interlaced: bool, first: RtpHeader) -> Self {
        let payload_size = payload_size.clamp(1, MAX_PICTURE as usize);
        let settings = Settings { payload_size, ..Settings::new(mode, 1) };
        let mut cutter = Cutter::new(&settings);
        cutter.rtp = first;
        Self {
            cutter,
            framing: Framing::of(mode),
            rate,
            interlaced,
            first_timestamp: first.timestamp,
            pictures: 0,
            buffers: Buffers { size: settings.room(), free: Vec::new(), packets: Vec::new() },
        }
    }

    /// Returns the number of the frame that the next picture belongs to, counted from 0.
    pub fn frame(&self) -> u64 {
        self.pictures >> u8::from(self.interlaced)
    }

    /// Gives `emit` each packet of the next picture, with its time after the first picture's start. The packets
    /// are evenly spread over the picture's period.
    pub fn pack(&mut self, segment: &[u8], layout: &Layout, mut emit: impl FnMut(Nanos, &[u8])) {
        self.cut(segment, layout);
        let [start, end] = [self.pictures, self.pictures + 1]
            .map(|picture| self.rate.nanos(picture) >> u8::from(self.interlaced));
        let Buffers { free, packets, .. } = &mut self.buffers;
        let total = packets.len() as u64;
        for (sent, mut packet) in (0..).zip(packets.drain(..)) {
            emit(start + (end - start) * sent / total, packet.rtp());
            free.push(packet.buffer);
        }
        self.pictures += 1;
    }

    /// Cuts the next picture into `self.buffers.packets`.
    fn cut(&mut self, segment: &[u8], layout: &Layout) {
        // Each field has its own timestamp, as the revision of RFC 9134 asks.
        let ticks = self.rate.ticks(self.pictures) >> u8::from(self.interlaced);
        let field = match self.interlaced {
            true => [Field::First, Field::Second][self.pictures as usize % 2],
            false => Field::Progressive,
        };
        // F counts frames (RFC 9134, section 4.3). The 2018 draft has no fields, and counts pictures.
        let number = if self.framing == Framing::Pointers { self.pictures } else { self.frame() };
        let Self { cutter, buffers, .. } = self;
        cutter.begin_picture(self.first_timestamp.wrapping_add(ticks as u32), field, number as u16);

        let mut counters = Counters::default();
        let unprotected = &mut None;
        let step = &mut Step::new(buffers, &mut counters, unprotected, StreamId(0), 0, 0, false);
        let slices = if self.framing.needs_slices() { &layout.slices[..] } else { &[] };
        let mut written = 0;
        for (index, &start) in (0..).zip(slices) {
            cutter.write(&segment[written..start], &mut Unpaced, step);
            cutter.begin_slice(index, start > written, &mut Unpaced, step);
            written = start;
        }
        cutter.write(&segment[written..layout.end], &mut Unpaced, step);
        cutter.end_unit(true, &mut Unpaced, step);
    }
}

/// Collects a picture's packets, since their spacing is known only once they have been counted.
struct Buffers {
    size: usize,
    free: Vec<Vec<u8>>,
    packets: Vec<Outgoing<Vec<u8>>>,
}

impl Io for Buffers {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(self.free.pop().unwrap_or_else(|| vec![0; self.size]))
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        self.packets.push(packet);
    }
}

/// Takes the place of the pacer, and sends every packet at once.
struct Unpaced;

impl<I: Io> OutputSink<I> for Unpaced {
    fn push(&mut self, packet: Outgoing<I::Buffer>, step: &mut Step<'_, I>) {
        step.send(packet);
    }

    fn hold(&mut self, packet: Outgoing<I::Buffer>, _: Nanos, step: &mut Step<'_, I>) {
        step.send(packet);
    }

    fn event(&mut self, _: OutputEvent<'_>, _: &mut Step<'_, I>) {}
}
