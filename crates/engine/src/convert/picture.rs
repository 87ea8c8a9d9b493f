//! The beginning and the end of each picture, and its account.

use jpegxs::{Boxes, FrameRate, Walker};
use wire::{Field, HEADER_SEGMENT};

use super::counting::Counting;
use super::{Converter, Habits, State};
use crate::arrival::Arrival;
use crate::io::Step;
use crate::pace::PictureTime;
use crate::{Buffer, Format, Io, Mode, SECOND};

impl<B: Buffer> Converter<B> {
    /// `from_start` says that `packet` is the picture's first.
    pub(super) fn begin_picture(
        &mut self,
        packet: &Arrival<B>,
        lost: u64,
        from_start: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let joining = self.state == State::Waiting;
        self.cut_picture_short(true, step);
        if !self.cutter.has_sent {
            self.cutter.rtp.ssrc = self.ssrc.unwrap_or(packet.rtp.ssrc);
            self.cutter.rtp.payload_type = self.payload_type.unwrap_or(packet.rtp.payload_type);
            self.cutter.rtp.sequence = packet.rtp.sequence;
        }
        let key = packet.picture();
        let field = if key.field == Field::Reserved { Field::Progressive } else { key.field };
        if from_start {
            self.boxes = Boxes::parse(packet.data());
            self.habits.marks_slices =
                packet.header.slice_mode && packet.header.sep == HEADER_SEGMENT && packet.header.last
                    || self.habits.marks_slices && packet.header.slice_mode;
        }
        let hint = if self.cadence.rate.is_none() { self.rate_in_boxes(packet) } else { None };

        // A picture can be far smaller than the last, so this bound is generous.
        let most_missing = if joining { 0 } else { lost.min(lost * 16 / self.input_packets.max(1)) };
        let beat = self.cadence.next(key, most_missing, hint);
        self.account_for_missing(beat.missing, key.timestamp, step);
        if !joining && beat.missing == 0 && from_start {
            self.input_packets =
                if packet.is_shuffled() { 0 } else { packet.place.saturating_sub(self.first_place) };
        }

        let mode = match (packet.draft, packet.header.slice_mode) {
            (Some(_), _) => Mode::Draft2018,
            (None, true) => Mode::Slice,
            (None, false) => Mode::Codestream,
        };
        (self.key, self.first_place, self.input) = (Some(key), packet.place, (mode, !packet.is_shuffled()));
        (self.state, self.walker, self.withheld) = (State::Walking, Walker::default(), false);
        self.header_is_borrowed = false;
        self.began = packet.arrived.saturating_sub(self.lag[usize::from(packet.leg & 1)]);
        self.counting.begin_picture();
        self.cutter.begin_picture(beat.timestamp, field, beat.frame);
        if self.cutter.pacer.is_on() {
            let rate = self.cadence.rate.or(hint);
            let time = PictureTime {
                timestamp: beat.instant,
                arrived: self.began,
                period: rate.map_or(SECOND / 60, |rate| rate.nanos(1) >> u8::from(field.is_interlaced())),
                period_is_guess: rate.is_none(),
            };
            self.cutter.pacer.begin_picture(time, self.forecast.packets.max(self.forecast.constant), step);
        }
    }

    /// The rate that the boxes give, if what else they say about the video is true.
    fn rate_in_boxes(&self, packet: &Arrival<B>) -> Option<FrameRate> {
        let (video, interlaced) = (self.boxes.video?, packet.header.field.is_interlaced());
        let mut walker = Walker::default();
        walker.advance(packet.data()).ok()?;
        let lcod = u64::from(super::recovery::header_so_far(walker)?.lcod);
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
        let each = self.forecast.packets.max(self.forecast.constant).max(self.cutter.slots).max(1);
        self.cutter.omit(u32::try_from(pictures).unwrap_or(u32::MAX).saturating_mul(each));
        let interlaced = self.key.is_some_and(|key| key.field.is_interlaced());
        self.break_chain(self.frame_buffer() ^ usize::from(interlaced), timestamp);
        if interlaced && pictures > 1 {
            self.break_chain(self.frame_buffer(), timestamp);
        }
    }

    /// The walker has reached the first slice.
    pub(super) fn read_header(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let Some(&header) = self.walker.header() else { return };
        let interlaced = self.key.is_some_and(|key| key.field.is_interlaced());
        let shape = |header: &jpegxs::Header| {
            (header.width, header.height, header.sampling(), header.depth, header.slices())
        };
        let before =
            self.format.filter(|old| shape(&old.header) == shape(&header) && old.interlaced == interlaced);
        if before.is_none() && self.format.is_some() {
            step.counters.format_changes += 1;
            self.forecast.forget();
            self.cutter.pacer.forget_packet_rate();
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
        if let Some(bytes) = self.declared_length() {
            step.counters.packet_count_changes += u64::from(self.forecast.make_room(&header, bytes));
        }
    }

    /// The length of this picture segment, if its own header was seen and gives one.
    pub(super) fn declared_length(&self) -> Option<u32> {
        let header = self.walker.header().filter(|header| header.lcod > 0 && !self.header_is_borrowed)?;
        Some(self.walker.soc() + header.lcod)
    }

    /// `done` bytes lie before the slice.
    #[inline]
    pub(super) fn renew_forecast(&mut self, slice: u32, done: u32) {
        if self.cutter.pacer.is_on()
            && !self.cutter.omitted
            && let Some(header) = self.walker.header()
        {
            let total = self.declared_length();
            self.cutter.pacer.expect(self.forecast.packets_in_picture(
                header,
                total,
                slice,
                done,
                self.cutter.slots,
            ));
        }
    }

    /// EOC has been written, `bytes` into the picture.
    pub(super) fn end_picture(
        &mut self,
        bytes: u32,
        padding: usize,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        self.cutter.end_unit(true, step);
        self.count_padding(padding, step);
        let whole = !self.cutter.omitted && self.state == State::Walking;
        if let Some(header) = self.walker.header().filter(|_| whole) {
            (self.forecast.bytes, self.forecast.packets) = (bytes, self.cutter.slots);
            step.counters.packet_count_changes += u64::from(self.forecast.make_room(header, bytes));
        }
        for _ in self.cutter.slots..self.forecast.constant {
            self.cutter.send_filler(step);
        }
        self.close_picture(whole, step);
    }

    pub(super) fn count_padding(&mut self, bytes: usize, step: &mut Step<'_, impl Io<Buffer = B>>) {
        step.counters.padding_bytes += bytes as u64;
        self.habits.pads |= bytes > 0;
    }

    /// The picture under way, if there is one, will get no more packets.
    fn cut_picture_short(&mut self, leave_gap: bool, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.forget_search(step);
        if matches!(self.state, State::Waiting | State::Ended) {
            return;
        }
        if self.state == State::Walking && self.cutter.cuts_slices() {
            self.break_off_slice(step);
        }
        self.skip_the_rest(step);
        if leave_gap {
            let usual = self.forecast.packets.max(self.forecast.constant);
            self.cutter.omit(usual.saturating_sub(self.cutter.slots).max(1));
        }
        self.close_picture(false, step);
    }

    fn close_picture(&mut self, whole: bool, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.habits.extends_slices |= self.walker.saw_extension();
        if let Some(format) = &mut self.format {
            format.tdc |= self.walker.saw_tdc();
        }
        if whole {
            step.counters.pictures_ok += 1;
            let chain = &mut self.chains[self.frame_buffer()];
            chain.pictures_since_break += 1;
            chain.broken &= self.walker.saw_tdc();
        } else {
            step.counters.pictures_damaged += 1;
            self.break_chain(self.frame_buffer(), self.key.map_or(0, |key| key.timestamp));
        }
        self.cutter.pacer.end_picture();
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

    /// The sender starts afresh, and the output runs on unbroken.
    pub(crate) fn restart(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.end_input(step);
        self.cadence.restart();
        self.cutter.pacer.restart();
        (self.counting, self.habits) = (Counting::default(), Habits::default());
    }

    pub(crate) fn end_input(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.cut_picture_short(false, step);
        (self.state, self.lost) = (State::Waiting, 0);
    }
}
