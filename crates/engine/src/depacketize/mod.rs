//! Walks each picture as its packets come, and passes on its bytes and where its slices start.
//!
//! Both directions take this one path. What the sender claims in L, M and SEP is not needed while nothing
//! is lost: the lengths in the codestream say where slices and pictures end.

mod cadence;
mod counting;
mod picture;
mod recovery;
mod resumption;
mod search;

use std::ops::Range;

use cadence::Cadence;
use counting::Counting;
use jpegxs::{Boxes, Event, Walker, looks_like_picture_start};
use search::Search;
use wire::PAYLOAD_HEADER;

use crate::format::Framing;
use crate::io::prefetch_lines;
use crate::packet::{Packet, PictureKey};
use crate::rebase::Rebase;
use crate::sink::{PictureEvent, PictureSink};
use crate::step::Step;
use crate::{Buffer, Chain, Continuity, Format, Io, Mode, Nanos, Numbering, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The first picture of a run has not begun.
    Waiting,
    Walking,
    /// The walker has lost its place, but the byte offset is known, which is all that codestream mode needs.
    /// For an output with pointers, the next slice is searched for meanwhile.
    Counting {
        offset: u32,
        end: Option<u32>,
    },
    Searching,
    /// Nothing more of this picture can be placed.
    Skipping,
    /// EOC has passed, so any further bytes of this picture are padding.
    Ended,
}

#[repr(C, align(64))]
pub(crate) struct Depacketizer<B> {
    counting: Counting,
    state: State,
    /// A byte that the walker has used and the sink has not, because it may start the next slice.
    withheld: bool,
    framing: Framing,
    /// When the bytes now being walked came in.
    arriving: Nanos,
    walker: Walker,
    key: Option<PictureKey>,
    /// Packets lost since the last one.
    lost: u64,
    /// The walker has the last picture's header, since this one's was lost.
    header_is_borrowed: bool,
    is_malformed: bool,
    cadence: Cadence,
    search: Search<B>,
    /// The boxes of this picture.
    boxes: Boxes,
    input: (Mode, bool),
    first_index: u64,
    /// The size of the last whole picture in this format, or 0 if there was none.
    picture_bytes: u32,
    /// Input packets from the start of one picture to that of the next, lately; 0 if unknown.
    input_packets: u64,
    sender: SenderBehaviour,
    format: Option<Format>,
    chains: [Chain; 2],
    pub(crate) rebase: Rebase,
    is_numbered_by_clock: bool,
    /// The sink leaves this picture out on purpose.
    is_skipped: bool,
}

/// What this sender has been seen to do.
#[derive(Default)]
struct SenderBehaviour {
    pads: bool,
    extends_slices: bool,
    /// The sender uses slice mode and starts a packet with each slice (RFC 9134, section 4.1).
    marks_slices: bool,
}

impl<B: Buffer> Depacketizer<B> {
    pub(crate) fn new(settings: &Settings, continuity: &Continuity) -> Self {
        Self {
            state: State::Waiting,
            key: None,
            lost: 0,
            walker: Walker::default(),
            withheld: false,
            header_is_borrowed: false,
            counting: Counting::default(),
            framing: Framing::of(settings.mode),
            arriving: 0,
            is_malformed: false,
            cadence: Cadence::new(settings),
            search: Search::new(settings),
            boxes: Boxes::default(),
            input: (Mode::Codestream, true),
            first_index: 0,
            picture_bytes: 0,
            input_packets: 0,
            sender: SenderBehaviour::default(),
            format: None,
            chains: [Chain::default(); 2],
            rebase: Rebase::new(continuity.continuous_timestamps, false),
            is_numbered_by_clock: continuity.numbering == Numbering::Clock,
            is_skipped: false,
        }
    }

    /// Takes the next packet that has data.
    #[inline(always)]
    pub(crate) fn receive<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.arriving = packet.arrived;
        if self.is_walking(packet.picture()) {
            self.walk_packet(packet, false, out, step);
        } else {
            self.receive_unusual(packet, out, step);
        }
    }

    #[inline(always)]
    pub(crate) fn is_walking(&self, picture: PictureKey) -> bool {
        self.lost == 0 && matches!(self.state, State::Walking) && self.key == Some(picture)
    }

    /// Takes the next packet, which has just come, of the picture that it [is walking](Self::is_walking).
    /// Returns whether it still is.
    #[inline(always)]
    pub(crate) fn walk_on<I: Io<Buffer = B>>(
        &mut self,
        header: [u8; PAYLOAD_HEADER],
        buffer: B,
        data: Range<usize>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) -> bool {
        self.arriving = step.now;
        self.walk_data(header, buffer, data, false, out, step);
        matches!(self.state, State::Walking)
    }

    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        prefetch_lines::<I>(self, 2);
    }

    pub(crate) fn lose(&mut self, packets: u64) {
        self.lost += packets;
    }

    #[inline(never)]
    fn receive_unusual<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if self.framing == Framing::Pointers && packet.header.field.is_interlaced() {
            self.end_input(out, step);
            return step.discard(packet, |counters| &mut counters.dropped_interlaced);
        }
        let lost = std::mem::take(&mut self.lost);
        let other_picture = self.key != Some(packet.picture());
        let in_its_turn = other_picture && lost == 0 && self.state == State::Ended;
        if packet.starts_picture() || in_its_turn && looks_like_picture_start(packet.data()) {
            self.begin_picture(&packet, lost, true, out, step);
            return self.walk_packet(packet, false, out, step);
        }
        if other_picture && packet.is_counted_first() && !(packet.header.slice_mode && packet.header.sep == 0)
        {
            step.counters.pictures_malformed += 1;
        }
        if self.state == State::Waiting {
            return step.discard(packet, |counters| &mut counters.dropped_before_first_picture);
        }
        if other_picture {
            self.begin_picture(&packet, lost, false, out, step);
        }
        self.recover(packet, lost, other_picture, out, step);
    }

    #[inline(never)]
    fn walk_packet<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        after_loss: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let data = packet.data_range();
        self.walk_data(packet.header.to_bytes(), packet.buffer, data, after_loss, out, step);
    }

    #[inline(always)]
    fn walk_data<I: Io<Buffer = B>>(
        &mut self,
        header: [u8; PAYLOAD_HEADER],
        buffer: B,
        data: Range<usize>,
        after_loss: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let bytes = &buffer.frame()[data.clone()];
        let len = bytes.len();
        if self.walker.pass_within_slice(bytes) {
            out.take(buffer, data, self.arriving, step);
        } else {
            step.aside(|step| self.cross_boundary(buffer, data, out, step));
            if matches!(self.state, State::Ended) {
                return;
            }
        }
        self.counting.follow(header, len, after_loss);
    }

    /// Walks a packet in which a slice or the picture starts or ends.
    #[inline(never)]
    fn cross_boundary<I: Io<Buffer = B>>(
        &mut self,
        buffer: B,
        mut data: Range<usize>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (bytes, offset) = (&buffer.frame()[data.clone()], self.walker.offset());
        let Some((boundary, index)) = self.walker.pass_into_next_slice(bytes) else {
            self.walk(bytes, out, step);
            return step.io.release(buffer);
        };
        if self.framing.needs_slices() {
            out.write(&bytes[..boundary], self.arriving, step);
            out.event(PictureEvent::Slice { index, after_unit: offset as usize + boundary > 0 }, step);
            data.start += boundary;
        }
        self.tell_progress(index, offset + boundary as u32, out, step);
        out.take(buffer, data, self.arriving, step);
    }

    #[inline(never)]
    fn walk<I: Io<Buffer = B>>(
        &mut self,
        data: &[u8],
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let offset = self.walker.offset();
        let (mut written, mut walked) = (0, 0);
        let event = loop {
            let (used, event) = match self.walker.advance(&data[walked..]) {
                Ok(progress) => progress,
                Err(fault) => {
                    return self.walk_failed(fault, &data[written..], offset + written as u32, out, step);
                }
            };
            walked += used;
            let Event::Slice(index) = event else { break event };
            if index == 0 {
                self.read_header(out, step);
            }
            if self.framing.needs_slices() {
                let boundary = walked.saturating_sub(2).max(written);
                if walked >= 2 {
                    self.write_withheld(out, step);
                }
                out.write(&data[written..boundary], self.arriving, step);
                written = boundary;
                // A slice found again after a loss has no unit before it.
                out.event(PictureEvent::Slice { index, after_unit: self.walker.offset() > 2 }, step);
            }
            self.tell_progress(index, self.walker.offset() - 2, out, step);
        };

        self.write_withheld(out, step);
        self.withheld = self.framing.needs_slices() && self.walker.last_byte_undecided();
        out.write(&data[written..walked - usize::from(self.withheld)], self.arriving, step);
        if event == Event::End {
            self.end_picture(self.walker.offset(), data.len() - walked, out, step);
        } else if !(self.framing.needs_slices() && self.walker.slice_may_follow()) {
            out.event(PictureEvent::UnitGoesOn, step);
        }
    }

    #[inline]
    fn write_withheld<I: Io<Buffer = B>>(&mut self, out: &mut impl PictureSink<I>, step: &mut Step<'_, I>) {
        if std::mem::take(&mut self.withheld) {
            out.write(&[0xFF], self.arriving, step);
        }
    }

    pub(crate) fn has_ended(&self, key: PictureKey) -> bool {
        self.state == State::Ended && self.key == Some(key)
    }

    pub(crate) fn is_between_pictures(&self) -> bool {
        matches!(self.state, State::Waiting | State::Ended)
    }

    /// Whether another packet of this picture could have the same SEP and P.
    pub(crate) fn counters_may_wrap(&self, packet: &Packet<B>) -> bool {
        self.format.filter(|_| self.key == Some(packet.picture())).is_some_and(|Format { header, .. }| {
            let slice_bytes = (header.lcod.max(self.picture_bytes) / header.slices()) as usize;
            u32::from(packet.header.sep) + 2047 < header.slices()
                || !packet.header.last && slice_bytes > 1800 * packet.len()
        })
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.search.held()
    }

    pub(crate) fn release_buffers<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.forget_search(out, step);
    }

    /// Continues the counts of the depacketizer that this one replaces, and its frame numbers if the output
    /// runs on.
    pub(crate) fn inherit_from(&mut self, old: &Self, output_runs_on: bool) {
        // Both counts go to the first chain, since the second is shown only while the video is interlaced.
        self.chains[0].breaks = old.chains.iter().map(|chain| chain.breaks).sum();
        if output_runs_on {
            self.cadence.inherit_from(&old.cadence);
            self.rebase.inherit_from(&old.rebase);
        }
    }

    /// Returns the video format. The packetizer fills in the picture sizes.
    pub(crate) fn format(&self) -> Option<Format> {
        self.format.map(|format| Format {
            rate: self.cadence.rate(),
            fields_share_timestamp: self.cadence.fields_share_timestamp && format.interlaced,
            ..format
        })
    }

    pub(crate) fn chains(&self) -> [Chain; 2] {
        self.chains
    }
}
