//! Begins and ends each picture, and counts it as whole or damaged.

use jpegxs::{Boxes, FrameRate, Header, Walker};
use wire::{Field, HEADER_SEGMENT, RtpHeader};

use super::counting::Counting;
use super::{Depacketizer, SenderBehaviour, State};
use crate::format::Framing;
use crate::packet::Packet;
use crate::rebase::{Period, Stamp};
use crate::sink::{PictureEvent, PictureSink, PictureStart, PictureTime};
use crate::step::Step;
use crate::{Buffer, Format, Io, SECOND};

/// The codestream header in a picture's first bytes, and the length of the picture segment if it declares one.
fn header_in(first_bytes: &[u8]) -> Option<(Header, Option<u32>)> {
    let mut walker = Walker::default();
    walker.advance(first_bytes).ok()?;
    let header = super::recovery::header_so_far(walker)?;
    Some((header, (header.lcod > 0).then(|| walker.soc() + header.lcod)))
}

impl<B: Buffer> Depacketizer<B> {
    /// `from_start` says that `packet` is the picture's first.
    pub(super) fn begin_picture<I: Io<Buffer = B>>(
        &mut self,
        packet: &Packet<B>,
        lost: u64,
        from_start: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let joining = self.state == State::Waiting;
        self.cut_picture_short(true, out, step);
        let key = packet.picture();
        let field = if key.field == Field::Reserved { Field::Progressive } else { key.field };
        if from_start {
            self.boxes = Boxes::parse(packet.data());
            self.sender.marks_slices =
                packet.header.slice_mode && packet.header.sep == HEADER_SEGMENT && packet.header.last
                    || self.sender.marks_slices && packet.header.slice_mode;
        }
        let needs_hint = self.cadence.rate().is_none() || self.is_numbered_by_clock;
        let hint = if needs_hint { self.rate_in_boxes(packet) } else { None };

        // A picture can be far smaller than the last, so this bound is generous.
        let max_missing = if joining { 0 } else { lost.min(lost * 16 / self.input_packets.max(1)) };
        let numbering = self.cadence.next(key, max_missing, hint);
        self.account_for_missing(numbering.missing, key.timestamp, step);
        if !joining && numbering.missing == 0 && from_start {
            self.input_packets =
                if packet.is_shuffled() { 0 } else { packet.index.saturating_sub(self.first_index) };
        }

        (self.key, self.first_index, self.input) =
            (Some(key), packet.index, (packet.mode, !packet.is_shuffled()));
        (self.state, self.walker, self.withheld) = (State::Walking, Walker::default(), false);
        (self.header_is_borrowed, self.is_malformed) = (false, false);
        self.counting.begin_picture();
        let rate = self.cadence.rate().or(hint);
        let (arrived, halve) = (packet.arrived, u8::from(field.is_interlaced()));
        if let Some(rate) = rate {
            self.rebase.period =
                Period { milliticks: rate.ticks(1000) as i64 >> halve, nanos: rate.nanos(1) >> halve };
        }
        let is_second_field = field.is_interlaced().then_some(field == Field::Second);
        let stamp =
            Stamp { timestamp: numbering.instant, arrived, follows_restart: joining, is_second_field };
        self.rebase.follow(&stamp, step.counters);
        let time = PictureTime {
            timestamp: numbering.instant.wrapping_add(self.rebase.offset()),
            arrived,
            lag: packet.lag.into(),
            period: rate.map_or(SECOND / 60, |rate| rate.nanos(1) >> halve),
            period_is_guess: rate.is_none(),
            missing: numbering.missing,
            follows_restart: joining,
        };
        let start = PictureStart {
            rtp: RtpHeader {
                timestamp: numbering.timestamp.wrapping_add(self.rebase.offset()),
                ..packet.rtp
            },
            field,
            frame: numbering.frame,
            time,
            rate_in_boxes: hint,
            estimated_rate: self.cadence.rate(),
            frame_timestamp: numbering.frame_timestamp,
            header: (self.is_numbered_by_clock && from_start).then(|| header_in(packet.data())).flatten(),
        };
        out.event(PictureEvent::Start(&start), step);
        self.is_skipped = out.is_skipped();
    }

    /// The rate that the boxes give, if what else they say about the video is true.
    fn rate_in_boxes(&self, packet: &Packet<B>) -> Option<FrameRate> {
        let (video, interlaced) = (self.boxes.video?, packet.header.field.is_interlaced());
        let lcod = u64::from(header_in(packet.data())?.0.lcod);
        let megabits = (lcod * 8) as f64 * video.rate?.per_second() * if interlaced { 2e-6 } else { 1e-6 };
        let rate_fits =
            lcod == 0 || (megabits * 0.9..megabits * 1.5 + 1.0).contains(&video.megabits_per_second.into());
        video.rate.filter(|_| rate_fits && interlaced == (video.interlace_mode != 0))
    }

    fn account_for_missing(
        &mut self,
        pictures: u64,
        timestamp: u32,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        if pictures == 0 {
            return;
        }
        step.counters.pictures_missing += pictures;
        step.counters.pictures_damaged += pictures;
        let interlaced = self.key.is_some_and(|key| key.field.is_interlaced());
        self.break_chain(self.frame_buffer() ^ usize::from(interlaced), timestamp);
        if interlaced && pictures > 1 {
            self.break_chain(self.frame_buffer(), timestamp);
        }
    }

    /// Takes the format from the codestream header, once the walker has reached the first slice.
    pub(super) fn read_header<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let Some(&header) = self.walker.header() else { return };
        let interlaced = self.key.is_some_and(|key| key.field.is_interlaced());
        let shape = |header: &jpegxs::Header| {
            (header.width, header.height, header.sampling(), header.depth, header.slices())
        };
        let before =
            self.format.filter(|old| shape(&old.header) == shape(&header) && old.interlaced == interlaced);
        let is_new_format = before.is_none() && self.format.is_some();
        if is_new_format {
            step.counters.format_changes += 1;
            self.picture_bytes = 0;
        }
        if !interlaced {
            // The second chain is no longer shown, and a count must not fall.
            self.chains[0].breaks += std::mem::take(&mut self.chains[1]).breaks;
        }
        self.format = Some(Format {
            header,
            boxes: self.boxes,
            interlaced,
            fields_share_timestamp: false,
            rate: None,
            input_mode: self.input.0,
            input_sequential: self.input.1,
            tdc: header.announces_tdc() || self.walker.saw_tdc() || before.is_some_and(|old| old.tdc),
            picture_bytes: 0,
            picture_packets: 0,
        });
        out.event(
            PictureEvent::Header { header: &header, length: self.declared_length(), is_new_format },
            step,
        );
    }

    /// The length of this picture segment, if its own header was seen and gives one.
    pub(super) fn declared_length(&self) -> Option<u32> {
        let header = self.walker.header().filter(|header| header.lcod > 0 && !self.header_is_borrowed)?;
        Some(self.walker.soc() + header.lcod)
    }

    /// `bytes` of the picture lie before the slice.
    #[inline(always)]
    pub(super) fn tell_progress<I: Io<Buffer = B>>(
        &self,
        slice: u32,
        bytes: u32,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if let Some(header) = self.walker.header() {
            out.event(PictureEvent::Progress { header, length: self.declared_length(), slice, bytes }, step);
        }
    }

    /// EOC has been written, `bytes` into the picture.
    pub(super) fn end_picture<I: Io<Buffer = B>>(
        &mut self,
        bytes: u32,
        padding: usize,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let is_walked = self.state == State::Walking && !self.is_malformed;
        out.event(
            PictureEvent::End(self.walker.header().filter(|_| is_walked).map(|header| (header, bytes))),
            step,
        );
        self.count_padding(padding, step);
        let whole = is_walked && out.is_whole();
        if whole {
            self.picture_bytes = bytes;
        }
        self.close_picture(whole, step);
    }

    pub(super) fn count_padding(&mut self, bytes: usize, step: &mut Step<'_, impl Io<Buffer = B>>) {
        step.counters.padding_bytes += bytes as u64;
        self.sender.pads |= bytes > 0;
    }

    /// Ends the picture under way, if there is one, because it will get no more packets.
    fn cut_picture_short<I: Io<Buffer = B>>(
        &mut self,
        rest_is_lost: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.forget_search(out, step);
        if self.is_between_pictures() {
            return;
        }
        if self.state == State::Walking && self.framing == Framing::Slices {
            self.break_off_slice(out, step);
        }
        self.skip_the_rest(out, step);
        out.event(PictureEvent::CutShort { rest_is_lost }, step);
        self.close_picture(false, step);
    }

    fn close_picture(&mut self, whole: bool, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.sender.extends_slices |= self.walker.saw_extension();
        if let Some(format) = &mut self.format {
            format.tdc |= self.walker.saw_tdc();
        }
        if whole {
            step.counters.pictures_ok += 1;
            let chain = &mut self.chains[self.frame_buffer()];
            chain.pictures_since_break += 1;
            chain.broken &= self.walker.saw_tdc();
        } else {
            *if self.is_skipped {
                &mut step.counters.pictures_skipped
            } else {
                &mut step.counters.pictures_damaged
            } += 1;
            self.break_chain(self.frame_buffer(), self.key.map_or(0, |key| key.timestamp));
        }
        self.state = State::Ended;
    }

    fn frame_buffer(&self) -> usize {
        usize::from(self.key.is_some_and(|key| key.field == Field::Second))
    }

    fn break_chain(&mut self, frame_buffer: usize, timestamp: u32) {
        if self.format.is_some_and(|format| format.tdc) {
            let chain = &mut self.chains[frame_buffer];
            chain.breaks += 1;
            (chain.broken, chain.last_break_timestamp, chain.pictures_since_break) =
                (true, Some(timestamp), 0);
        }
    }

    /// Says that the next pictures are another encoder's. Returns whether that breaks a TDC chain.
    pub(crate) fn break_chains(&mut self) -> bool {
        let Some((format, key)) = self.format.zip(self.key) else { return false };
        (0..=usize::from(format.interlaced)).for_each(|chain| self.break_chain(chain, key.timestamp));
        format.tdc
    }

    /// Forgets the sender, which has restarted. The output runs on unbroken.
    pub(crate) fn restart<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.end_input(out, step);
        self.cadence.restart();
        (self.counting, self.sender) = (Counting::default(), SenderBehaviour::default());
    }

    pub(crate) fn end_input<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.cut_picture_short(false, out, step);
        (self.state, self.lost) = (State::Waiting, 0);
    }
}
