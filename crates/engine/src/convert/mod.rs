//! Walks each picture as its packets come, and has it cut afresh.
//!
//! Both directions take this one path. What the sender claims in L, M and SEP is not needed while nothing
//! is lost: the lengths in the codestream say where slices and pictures end.

mod cadence;
mod counting;
mod cutter;
mod forecast;
mod picture;
mod recovery;
mod resumption;
mod search;

use std::ops::Range;

use cadence::Cadence;
use counting::Counting;
use cutter::Cutter;
use forecast::Forecast;
use jpegxs::{Boxes, Event, Walker, looks_like_picture_start};
use search::Search;
use wire::PAYLOAD_HEADER;

use crate::arrival::{Arrival, PictureKey};
use crate::io::{Step, prefetch_lines};
use crate::{Buffer, Chain, Format, Io, Mode, Nanos, RtpState, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// For the first picture of a run.
    Waiting,
    Walking,
    /// The walk is lost but the offset is known, which is all that codestream mode needs. For the draft's
    /// pointers, the next slice is searched for meanwhile.
    Counting {
        offset: u32,
        end: Option<u32>,
    },
    Searching,
    /// Nothing more of this picture can be placed.
    Skipping,
    /// What else comes of this picture is padding.
    Ended,
}

#[repr(C, align(64))]
pub(crate) struct Converter<B> {
    counting: Counting,
    state: State,
    /// A byte that the walker has used and the cutter has not, because it may start the next slice.
    withheld: bool,
    walker: Walker,
    pub(crate) cutter: Cutter<B>,
    key: Option<PictureKey>,
    /// Packets lost since the last one.
    lost: u64,
    /// The walker has the last picture's header, since this one's was lost.
    header_is_borrowed: bool,
    /// How far each leg of a pair runs behind the other.
    pub(crate) lag: [Nanos; 2],
    cadence: Cadence,
    forecast: Forecast,
    search: Search<B>,
    /// Of this picture.
    boxes: Boxes,
    input: (Mode, bool),
    first_place: u64,
    began: Nanos,
    /// Input packets from the start of one picture to that of the next, lately; 0 if unknown.
    input_packets: u64,
    habits: Habits,
    format: Option<Format>,
    chains: [Chain; 2],
    ssrc: Option<u32>,
    payload_type: Option<u8>,
}

/// What this sender has been seen to do.
#[derive(Default)]
struct Habits {
    pads: bool,
    extends_slices: bool,
    /// In slice mode, it starts a packet with each slice, as it should.
    marks_slices: bool,
}

impl<B: Buffer> Converter<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            state: State::Waiting,
            key: None,
            lost: 0,
            walker: Walker::default(),
            withheld: false,
            header_is_borrowed: false,
            counting: Counting::default(),
            cutter: Cutter::new(settings),
            lag: [0; 2],
            cadence: Cadence::new(settings),
            forecast: Forecast::new(settings),
            search: Search::new(settings),
            boxes: Boxes::default(),
            input: (Mode::Codestream, true),
            first_place: 0,
            began: 0,
            input_packets: 0,
            habits: Habits::default(),
            format: None,
            chains: [Chain::default(); 2],
            ssrc: settings.ssrc,
            payload_type: settings.payload_type,
        }
    }

    /// Takes the next packet that has data.
    #[inline(always)]
    pub(crate) fn receive(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.cutter.arriving = packet.arrived;
        if self.is_walking(packet.picture()) {
            self.walk_packet(packet, false, step);
        } else {
            self.receive_unusual(packet, step);
        }
    }

    #[inline(always)]
    pub(crate) fn is_walking(&self, picture: PictureKey) -> bool {
        self.lost == 0 && matches!(self.state, State::Walking) && self.key == Some(picture)
    }

    /// Takes the next packet, which has just come, of the picture that it [is walking](Self::is_walking).
    /// Returns whether it still is.
    #[inline(always)]
    pub(crate) fn walk_on(
        &mut self,
        header: [u8; PAYLOAD_HEADER],
        buffer: B,
        data: Range<usize>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> bool {
        self.cutter.arriving = step.now;
        self.walk_data(header, buffer, data, false, step);
        matches!(self.state, State::Walking)
    }

    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        prefetch_lines::<I>(self, 2);
        prefetch_lines::<I>(&self.cutter, 3);
    }

    pub(crate) fn lose(&mut self, packets: u64) {
        self.lost += packets;
    }

    #[inline(never)]
    fn receive_unusual(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.cutter.writes_draft() && packet.header.field.is_interlaced() {
            self.end_input(step);
            return step.discard(packet, |counters| &mut counters.dropped_interlaced);
        }
        let lost = std::mem::take(&mut self.lost);
        let other_picture = self.key != Some(packet.picture());
        let in_its_turn = other_picture && lost == 0 && self.state == State::Ended;
        if packet.starts_picture() || in_its_turn && looks_like_picture_start(packet.data()) {
            self.begin_picture(&packet, lost, true, step);
            return self.walk_packet(packet, false, step);
        }
        if other_picture && packet.is_counted_first() && !(packet.header.slice_mode && packet.header.sep == 0)
        {
            step.counters.pictures_malformed += 1;
        }
        if self.state == State::Waiting {
            return step.discard(packet, |counters| &mut counters.dropped_before_first_picture);
        }
        if other_picture {
            self.begin_picture(&packet, lost, false, step);
        }
        self.recover(packet, lost, other_picture, step);
    }

    #[inline(never)]
    fn walk_packet(
        &mut self,
        packet: Arrival<B>,
        after_loss: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let data = packet.data_range();
        self.walk_data(packet.header.to_bytes(), packet.buffer, data, after_loss, step);
    }

    #[inline(always)]
    fn walk_data(
        &mut self,
        header: [u8; PAYLOAD_HEADER],
        buffer: B,
        data: Range<usize>,
        after_loss: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let bytes = &buffer.frame()[data.clone()];
        let len = bytes.len();
        if self.walker.pass_within_slice(bytes) {
            self.cutter.take_within_unit(buffer, data, step);
        } else {
            step.aside(|step| self.cross_boundary(buffer, data, step));
            if matches!(self.state, State::Ended) {
                return;
            }
        }
        self.counting.follow(header, len, after_loss);
    }

    /// For a packet in which a slice or the picture starts or ends.
    #[inline(never)]
    fn cross_boundary(
        &mut self,
        buffer: B,
        mut data: Range<usize>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let (bytes, offset) = (&buffer.frame()[data.clone()], self.walker.offset());
        let Some((boundary, index)) = self.walker.pass_into_next_slice(bytes) else {
            self.walk(bytes, step);
            return step.io.release(buffer);
        };
        if self.cutter.needs_slices() {
            self.cutter.write(&bytes[..boundary], step);
            self.cutter.begin_slice(index, offset as usize + boundary > 0, step);
            data.start += boundary;
        }
        self.renew_forecast(index, offset + boundary as u32);
        self.cutter.take_within_unit(buffer, data, step);
    }

    #[inline(never)]
    fn walk(&mut self, data: &[u8], step: &mut Step<'_, impl Io<Buffer = B>>) {
        let offset = self.walker.offset();
        let (mut written, mut walked) = (0, 0);
        let event = loop {
            let (used, event) = match self.walker.advance(&data[walked..]) {
                Ok(progress) => progress,
                Err(fault) => {
                    return self.walk_failed(fault, &data[written..], offset + written as u32, step);
                }
            };
            walked += used;
            let Event::Slice(index) = event else { break event };
            if index == 0 {
                self.read_header(step);
            }
            if self.cutter.needs_slices() {
                let boundary = walked.saturating_sub(2).max(written);
                if walked >= 2 {
                    self.write_withheld(step);
                }
                self.cutter.write(&data[written..boundary], step);
                written = boundary;
                // A slice found again after a loss has no unit before it.
                self.cutter.begin_slice(index, self.walker.offset() > 2, step);
            }
            self.renew_forecast(index, self.walker.offset() - 2);
        };

        self.write_withheld(step);
        self.withheld = self.cutter.needs_slices() && self.walker.last_byte_undecided();
        self.cutter.write(&data[written..walked - usize::from(self.withheld)], step);
        if event == Event::End {
            self.end_picture(self.walker.offset(), data.len() - walked, step);
        } else if !(self.cutter.needs_slices() && self.walker.slice_may_follow()) {
            self.cutter.send_if_full(step);
        }
    }

    #[inline]
    fn write_withheld(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if std::mem::take(&mut self.withheld) {
            self.cutter.write(&[0xFF], step);
        }
    }

    pub(crate) fn has_ended(&self, key: PictureKey) -> bool {
        self.state == State::Ended && self.key == Some(key)
    }

    /// Whether `packet` starts the very next picture, so that the `skipped` sequence numbers before it, too
    /// many for empty packets, are a jump and no loss.
    pub(crate) fn follows_directly(&self, packet: &Arrival<B>, skipped: u64) -> bool {
        let many = self.input_packets > 0 && skipped > self.input_packets.max(64);
        many && self.state == State::Ended
            && packet.starts_picture()
            && self.cadence.is_next(packet.picture())
    }

    /// Whether another packet of this picture could have the same SEP and P.
    pub(crate) fn counters_may_wrap(&self, packet: &Arrival<B>) -> bool {
        self.format.filter(|_| self.key == Some(packet.picture())).is_some_and(|Format { header, .. }| {
            let slice_bytes = (header.lcod.max(self.forecast.bytes) / header.slices()) as usize;
            u32::from(packet.header.sep) + 2047 < header.slices()
                || !packet.header.last && slice_bytes > 1800 * packet.len()
        })
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.search.held() + self.cutter.pacer.held()
    }

    pub(crate) fn relieve(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.forget_search(step);
    }

    /// Carries on another's output, so that receivers see one sender, unless it is to be called otherwise.
    pub(crate) fn succeed(&mut self, old: &Self) {
        let knows_its_type = self.payload_type.is_some() || old.payload_type.is_none();
        if old.cutter.has_sent && self.ssrc == old.ssrc && knows_its_type {
            let payload_type = self.payload_type.unwrap_or(old.cutter.rtp.payload_type);
            (self.cutter.rtp, self.cutter.has_sent) =
                (wire::RtpHeader { payload_type, ..old.cutter.rtp }, true);
            self.cadence.succeed(&old.cadence);
        }
    }

    pub(crate) fn format(&self) -> Option<Format> {
        self.format.map(|format| Format {
            rate: self.cadence.rate,
            fields_share_timestamp: self.cadence.fields_share_timestamp && format.interlaced,
            picture_bytes: self.forecast.bytes,
            picture_packets: self.forecast.packets.max(self.forecast.constant),
            ..format
        })
    }

    pub(crate) fn rtp_state(&self) -> Option<RtpState> {
        let wire::RtpHeader { ssrc, payload_type, timestamp, .. } = self.cutter.rtp;
        self.cutter.has_sent.then_some(RtpState { ssrc, payload_type, timestamp, time: self.began })
    }

    pub(crate) fn chains(&self) -> [Chain; 2] {
        self.chains
    }
}
