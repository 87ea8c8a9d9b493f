//! Makes packets of the pictures' bytes, numbers them, and tells the next stage how many to expect.

mod clock;
mod cutter;
mod forecast;
mod packer;

use std::ops::Range;

use jpegxs::Header;
use wire::{Field, RtpHeader};

use self::clock::{ClockNumbering, Place};
use self::cutter::Cutter;
use self::forecast::Forecast;
pub use self::packer::Packer;
use crate::format::PICTURE_NUMBERS;
use crate::io::prefetch_lines;
use crate::sink::{OutputEvent, OutputSink, PictureEvent, PictureSink, PictureStart};
use crate::step::Step;
use crate::{Buffer, Continuity, Io, Nanos, Numbering, NumberingFault, Pacing, RtpState, Settings};

#[repr(C, align(64))]
pub(crate) struct Packetizer<B> {
    cutter: Cutter<B>,
    /// Only pacing needs the forecast renewed within a picture.
    is_paced: bool,
    forecast: Forecast,
    /// The time at which the picture began to arrive, or would have on the faster leg.
    began: Nanos,
    ssrc: Option<u32>,
    payload_type: Option<u8>,
    clock: Option<ClockNumbering>,
    /// A twin sends this picture with the same numbers, so no packet may be sent whose number is a guess.
    is_exact: bool,
    /// While a picture is skipped: the sequence number that the next picture starts with.
    skipped_from: Option<u16>,
    /// Whether this frame is skipped to catch up, and how many have been. F runs on across them.
    is_catching_up: bool,
    frames_skipped: u16,
}

impl<B: Buffer> Packetizer<B> {
    pub(crate) fn new(settings: &Settings, continuity: &Continuity) -> Self {
        let clock = (continuity.numbering == Numbering::Clock).then(|| ClockNumbering::new(settings.rate));
        Self {
            cutter: Cutter::new(settings),
            is_paced: settings.pacing != Pacing::Off,
            forecast: Forecast::new(settings, settings.constant_packets && clock.is_none()),
            began: 0,
            ssrc: settings.ssrc,
            payload_type: settings.payload_type,
            clock,
            is_exact: false,
            skipped_from: None,
            is_catching_up: false,
            frames_skipped: 0,
        }
    }

    /// The packetizer as a sink that writes to `out`.
    #[inline(always)]
    pub(crate) fn writing_to<'a, S>(&'a mut self, out: &'a mut S) -> Packetize<'a, B, S> {
        Packetize { packetizer: self, out }
    }

    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        prefetch_lines::<I>(self, 2);
        self.cutter.prefetch_block();
    }

    #[inline(always)]
    pub(crate) fn prefetch_frame_buffer<I: Io>(&mut self) {
        self.cutter.prefetch_unfilled::<I>();
    }

    fn begin_picture<I: Io<Buffer = B>>(
        &mut self,
        start: &PictureStart,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (PictureStart { rtp, field, frame, time, .. }, cutter) = (start, &mut self.cutter);
        cutter.rtp.sequence = self.skipped_from.take().unwrap_or(cutter.rtp.sequence);
        // Twins have seen different pasts, so they follow the sender that they have now.
        if !cutter.has_sent || self.clock.is_some() {
            let (ssrc, payload_type) =
                (self.ssrc.unwrap_or(rtp.ssrc), self.payload_type.unwrap_or(rtp.payload_type));
            let sequence = if cutter.has_sent { cutter.rtp.sequence } else { rtp.sequence };
            cutter.rtp = RtpHeader { ssrc, payload_type, sequence, ..*rtp };
        }
        let each = self.forecast.usual_packets().max(cutter.slots).max(1);
        cutter.omit(u32::try_from(time.missing).unwrap_or(u32::MAX).saturating_mul(each));
        if *field != Field::Second {
            self.is_catching_up = out.must_skip(time, step);
            self.frames_skipped = self.frames_skipped.wrapping_add(self.is_catching_up.into());
        }
        let place = self.place_by_clock(start, step.tai_offset);
        let (cutter, mut frame) =
            (&mut self.cutter, frame.wrapping_sub(self.frames_skipped) % PICTURE_NUMBERS);
        if let Place::At { sequence, frame: by_clock } = place {
            (cutter.rtp.sequence, frame) = (sequence, by_clock);
        }
        self.is_exact = matches!(place, Place::At { .. });
        cutter.begin_picture(rtp.timestamp, *field, frame);
        self.began = time.arrived.saturating_sub(time.lag);
        if self.is_catching_up || matches!(place, Place::Withheld) {
            self.skipped_from = Some(cutter.rtp.sequence);
            return cutter.mute(step);
        }
        out.event(OutputEvent::PictureStart(time, self.forecast.usual_packets()), step);
    }

    fn place_by_clock(&mut self, start: &PictureStart, tai_offset: i64) -> Place {
        let packets = start.header.map(|(header, length)| self.packets_by_clock(&header, length));
        let Some(clock) = &mut self.clock else { return Place::RunsOn };
        let place = clock.place(start, packets, tai_offset);
        self.fill_to_clock_count();
        place
    }

    /// The packet count of a picture that is numbered by the clock. It depends on nothing but that picture's header.
    fn packets_by_clock(&self, header: &Header, length: Option<u32>) -> u32 {
        length.map_or(0, |bytes| self.forecast.bound(header, bytes))
    }

    fn fill_to_clock_count(&mut self) {
        if let Some(clock) = self.clock.as_ref().filter(|_| !self.cutter.has_pointers()) {
            self.forecast.constant = clock.packets.unwrap_or(0);
        }
    }

    pub(crate) fn numbering_fault(&self) -> Option<NumberingFault> {
        self.clock.as_ref()?.fault
    }

    fn end_picture<I: Io<Buffer = B>>(
        &mut self,
        walked: Option<(&Header, u32)>,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let Self { cutter, forecast, .. } = self;
        cutter.end_unit(true, out, step);
        let whole = walked.filter(|_| !cutter.omitted);
        if let Some((header, bytes)) = whole {
            (forecast.bytes, forecast.packets) = (bytes, cutter.slots);
            step.counters.packet_count_changes += u64::from(forecast.make_room(header, bytes));
        }
        // A filler packet that gets no buffer does not make the picture damaged.
        let omitted = cutter.omitted;
        let constant = if cutter.is_muted { 0 } else { forecast.constant };
        (cutter.slots..constant).for_each(|_| cutter.send_filler(out, step));
        cutter.omitted = omitted;
        out.event(OutputEvent::PictureEnd, step);
        if let Some((header, bytes)) = whole {
            step.counters.packet_count_changes += u64::from(forecast.review_constant(header, bytes));
        }
    }

    /// After a loss the forecast is not renewed, so it must not stay at an early guess.
    fn forecast_as_usual<I: Io<Buffer = B>>(&self, out: &mut impl OutputSink<I>, step: &mut Step<'_, I>) {
        if let packets @ 1.. = self.forecast.usual_packets() {
            out.event(OutputEvent::Forecast(packets), step);
        }
    }

    /// Leaves a gap up to where the output would probably have got, so that receivers count the loss fairly.
    fn omit_up_to(&mut self, slots: u32) {
        self.cutter.omit(slots.saturating_sub(self.cutter.slots).max(1));
    }

    /// Continues the RTP numbering of the packetizer that this one replaces, so that receivers see one
    /// sender. It does not if the SSRC setting has changed, or the payload type setting has been removed.
    /// Returns whether it does.
    pub(crate) fn inherit_from(&mut self, old: &Self) -> bool {
        let knows_its_type = self.payload_type.is_some() || old.payload_type.is_none();
        let runs_on = old.cutter.has_sent && self.ssrc == old.ssrc && knows_its_type;
        if runs_on {
            let payload_type = self.payload_type.unwrap_or(old.cutter.rtp.payload_type);
            let sequence = old.skipped_from.unwrap_or(old.cutter.rtp.sequence);
            (self.cutter.rtp, self.cutter.has_sent) =
                (RtpHeader { payload_type, sequence, ..old.cutter.rtp }, true);
            self.frames_skipped = old.frames_skipped;
        }
        runs_on
    }

    pub(crate) fn set_payload_type(&mut self, payload_type: u8) {
        (self.payload_type, self.cutter.rtp.payload_type) = (Some(payload_type), payload_type);
    }

    /// The bytes and packets of the latest whole picture.
    pub(crate) fn picture_size(&self) -> (u32, u32) {
        (self.forecast.bytes, self.forecast.usual_packets())
    }

    pub(crate) fn rtp_state(&self) -> Option<RtpState> {
        let RtpHeader { ssrc, payload_type, timestamp, .. } = self.cutter.rtp;
        self.cutter.has_sent.then_some(RtpState { ssrc, payload_type, timestamp, time: self.began })
    }
}

pub(crate) struct Packetize<'a, B, S> {
    packetizer: &'a mut Packetizer<B>,
    out: &'a mut S,
}

impl<B: Buffer, I: Io<Buffer = B>, S: OutputSink<I>> PictureSink<I> for Packetize<'_, B, S> {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8], arrived: Nanos, step: &mut Step<'_, I>) {
        self.packetizer.cutter.arriving = arrived;
        self.packetizer.cutter.write(bytes, self.out, step);
    }

    #[inline(always)]
    fn take(&mut self, buffer: B, data: Range<usize>, arrived: Nanos, step: &mut Step<'_, I>) {
        self.packetizer.cutter.arriving = arrived;
        self.packetizer.cutter.take_within_unit(buffer, data, self.out, step);
    }

    #[inline(always)]
    fn event(&mut self, event: PictureEvent<'_>, step: &mut Step<'_, I>) {
        let (packetizer, out) = (&mut *self.packetizer, &mut *self.out);
        let Packetizer { cutter, forecast, is_exact, .. } = packetizer;
        // After these, the place of the next packet is a guess.
        let is_guess = matches!(event, PictureEvent::Break | PictureEvent::Resume { .. })
            || matches!(event, PictureEvent::Gap(_)) && cutter.has_pointers();
        if is_guess && *is_exact {
            cutter.mute(step);
        }
        match event {
            PictureEvent::Start(start) => packetizer.begin_picture(start, out, step),
            PictureEvent::Header { header, length, is_new_format } => {
                if is_new_format {
                    forecast.forget();
                    out.event(OutputEvent::NewFormat, step);
                }
                let changed = length.is_some_and(|bytes| forecast.make_room(header, bytes));
                step.counters.packet_count_changes += u64::from(changed);
                // A header that stands in for a lost one gives no length, although the picture has one.
                let packets = (length.is_some() || header.lcod == 0)
                    .then(|| packetizer.packets_by_clock(header, length));
                packetizer
                    .clock
                    .iter_mut()
                    .zip(packets)
                    .for_each(|(clock, packets)| clock.note_packets(packets));
                packetizer.fill_to_clock_count();
            }
            PictureEvent::Slice { index, after_unit } => cutter.begin_slice(index, after_unit, out, step),
            PictureEvent::Progress { header, length, slice, bytes } => {
                if packetizer.is_paced && !cutter.omitted {
                    let packets = forecast.packets_in_picture(header, length, slice, bytes, cutter.slots);
                    out.event(OutputEvent::Forecast(packets), step);
                }
            }
            PictureEvent::UnitGoesOn => cutter.send_if_full(out, step),
            PictureEvent::UnitEnd => cutter.end_unit(false, out, step),
            PictureEvent::Gap(bytes) => {
                cutter.skip(bytes, out, step);
                packetizer.forecast_as_usual(out, step);
            }
            PictureEvent::Break => {
                cutter.abandon_unit(out, step);
                packetizer.forecast_as_usual(out, step);
            }
            PictureEvent::Resume { slice, slices } => {
                let usual = u64::from(forecast.packets) * u64::from(slice) / u64::from(slices);
                packetizer.omit_up_to(usual as u32 + 1);
            }
            PictureEvent::End(walked) => packetizer.end_picture(walked, out, step),
            PictureEvent::CutShort { rest_is_lost } => {
                if rest_is_lost {
                    packetizer.omit_up_to(packetizer.forecast.usual_packets());
                }
                out.event(OutputEvent::PictureEnd, step);
            }
        }
    }

    fn is_whole(&self) -> bool {
        !self.packetizer.cutter.omitted
    }

    fn is_skipped(&self) -> bool {
        self.packetizer.skipped_from.is_some()
    }
}
