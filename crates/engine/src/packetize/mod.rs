//! Makes packets of the pictures' bytes, numbers them, and tells the next stage how many to expect.

mod cutter;
mod forecast;
mod packer;

use std::ops::Range;

use jpegxs::Header;
use wire::RtpHeader;

use self::cutter::Cutter;
use self::forecast::Forecast;
pub use self::packer::Packer;
use crate::io::prefetch_lines;
use crate::sink::{OutputEvent, OutputSink, PictureEvent, PictureSink, PictureStart};
use crate::step::Step;
use crate::{Buffer, Io, Nanos, Pacing, RtpState, Settings};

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
}

impl<B: Buffer> Packetizer<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            cutter: Cutter::new(settings),
            is_paced: settings.pacing != Pacing::Off,
            forecast: Forecast::new(settings),
            began: 0,
            ssrc: settings.ssrc,
            payload_type: settings.payload_type,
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
        let (PictureStart { rtp, field, frame, time }, cutter) = (start, &mut self.cutter);
        if !cutter.has_sent {
            let (ssrc, payload_type) =
                (self.ssrc.unwrap_or(rtp.ssrc), self.payload_type.unwrap_or(rtp.payload_type));
            cutter.rtp = RtpHeader { ssrc, payload_type, ..*rtp };
        }
        let each = self.forecast.usual_packets().max(cutter.slots).max(1);
        cutter.omit(u32::try_from(time.missing).unwrap_or(u32::MAX).saturating_mul(each));
        cutter.begin_picture(rtp.timestamp, *field, *frame);
        self.began = time.arrived.saturating_sub(time.lag);
        out.event(OutputEvent::PictureStart(time, self.forecast.usual_packets()), step);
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
        (cutter.slots..forecast.constant).for_each(|_| cutter.send_filler(out, step));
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
            (self.cutter.rtp, self.cutter.has_sent) = (RtpHeader { payload_type, ..old.cutter.rtp }, true);
        }
        runs_on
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
        let Packetizer { cutter, forecast, .. } = packetizer;
        match event {
            PictureEvent::Start(start) => packetizer.begin_picture(start, out, step),
            PictureEvent::Header { header, length, is_new_format } => {
                if is_new_format {
                    forecast.forget();
                    out.event(OutputEvent::NewFormat, step);
                }
                let changed = length.is_some_and(|bytes| forecast.make_room(header, bytes));
                step.counters.packet_count_changes += u64::from(changed);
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
}
