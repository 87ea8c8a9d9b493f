//! Cuts a picture's bytes into packets. Each byte is copied at most once, into the buffer that will be sent.

use std::ops::Range;

use wire::{Field, PAYLOAD_HEADER, RTP_HEADER, RTP_OFFSET, RtpHeader};

use crate::format::Writer;
use crate::io::{DATA_OFFSET, prefetch_lines};
use crate::sink::OutputSink;
use crate::step::Step;
use crate::{Buffer, Io, Nanos, Outgoing, Settings};

#[repr(C)]
pub(super) struct Cutter<B> {
    /// The packet being filled. If it is `None` while `filled` is above 0, the packet has lost bytes and is
    /// omitted.
    block: Option<B>,
    filled: usize,
    sum: Option<u32>,
    size: usize,
    /// The arrival times of the bytes that are being written, and of the block's last bytes.
    pub(super) arriving: Nanos,
    arrived: Nanos,
    pub(super) rtp: RtpHeader,
    headers: Writer,
    /// The number of sequence numbers that this picture has used, and whether any of its packets was omitted.
    pub(super) slots: u32,
    pub(super) omitted: bool,
    pub(super) has_sent: bool,
    /// No more packets of this picture are sent.
    pub(super) is_muted: bool,
    /// A packet needs neither a sum nor a pointer, and the picture is not muted.
    is_plain: bool,
}

impl<B: Buffer> Cutter<B> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            block: None,
            filled: 0,
            sum: settings.sums_data.then_some(0),
            size: settings.payload_size.max(1),
            arriving: 0,
            arrived: 0,
            rtp: RtpHeader::default(),
            headers: Writer::new(settings.mode),
            slots: 0,
            omitted: false,
            has_sent: false,
            is_muted: false,
            is_plain: false,
        }
    }

    pub(super) fn begin_picture(&mut self, timestamp: u32, field: Field, number: u16) {
        self.headers.begin_picture(field, number);
        (self.rtp.timestamp, self.slots, self.omitted) = (timestamp, 0, false);
        (self.is_muted, self.is_plain) = (false, self.sum.is_none() && !self.has_pointers());
    }

    pub(super) fn has_pointers(&self) -> bool {
        self.headers.has_pointers()
    }

    /// Omits the rest of the picture.
    pub(super) fn mute(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.drop_block(step);
        (self.is_muted, self.is_plain) = (true, false);
    }

    /// The next byte starts a slice. `after_unit` says that the one before it was written too.
    #[inline]
    pub(super) fn begin_slice<I: Io<Buffer = B>>(
        &mut self,
        index: u32,
        after_unit: bool,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if !self.headers.has_pointers() && after_unit {
            self.send(true, false, out, step);
        } else if self.headers.has_pointers() && self.filled == self.size {
            self.headers.slice_follows(index);
            self.send(false, false, out, step);
        }
        self.headers.slice_starts(index, self.filled);
    }

    /// Appends bytes to the picture. A packet that is exactly full is kept until it is known whether it ends
    /// its unit, because that decides its L bit (RFC 9134, section 4.3).
    #[inline(never)]
    pub(super) fn write<I: Io<Buffer = B>>(
        &mut self,
        mut bytes: &[u8],
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while !bytes.is_empty() {
            self.send_if_full(out, step);
            bytes = self.fill(bytes, step);
        }
    }

    /// Writes the bytes `data` of a received frame, after which the unit is known to go on. The last of them
    /// start a packet, so they stay where they are, and their buffer becomes its block.
    #[inline(always)]
    pub(super) fn take_within_unit<I: Io<Buffer = B>>(
        &mut self,
        mut buffer: B,
        mut data: Range<usize>,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (size, filled, is_plain) = (self.size, self.filled, self.is_plain);
        // This does what `write` and `send` would do for the bytes that finish the block, without their other
        // cases.
        if is_plain
            && let Some(first) =
                buffer.frame()[data.clone()].get(..size - filled).filter(|first| first.len() < data.len())
            && let Some(mut block) = self.block.take()
        {
            let room = &mut block.room()[..DATA_OFFSET + size];
            let header = self.headers.next_within_unit();
            self.write_headers(room, header, false);
            room[DATA_OFFSET + filled..].copy_from_slice(first);
            data.start += first.len();
            if !first.is_empty() {
                self.arrived = self.arriving;
            }
            self.pass_on(block, size, None, out, step);
            self.next_packet();
        }
        if is_plain
            && self.filled == 0
            && (1..=size).contains(&data.len())
            && step.io.reuse(&mut buffer, data.clone(), DATA_OFFSET, DATA_OFFSET + size)
        {
            (self.block, self.filled, self.arrived) = (Some(buffer), data.len(), self.arriving);
        } else {
            step.aside(|step| self.write(&buffer.frame()[data], out, step));
            step.io.release(buffer);
        }
        if self.filled == size {
            step.aside(|step| self.send(false, false, out, step));
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_block(&self) {
        if let Some(block) = &self.block {
            block.prefetch();
        }
    }

    /// Starts loading the block's headers, and the part of it that is still to be filled.
    #[inline(always)]
    pub(super) fn prefetch_unfilled<I: Io>(&mut self) {
        if let Some(block) = &mut self.block {
            let room = &block.room()[..DATA_OFFSET + self.size];
            [0, DATA_OFFSET - 1, room.len() - 1].into_iter().for_each(|at| I::prefetch(&room[at]));
            let mut at = DATA_OFFSET + self.filled;
            while at < room.len() {
                prefetch_lines::<I>(&room[at], 2);
                at += 2 * 64;
            }
        }
    }

    /// Copies bytes into the packet being filled, and returns those that do not fit.
    #[inline(always)]
    fn fill<'a>(&mut self, bytes: &'a [u8], step: &mut Step<'_, impl Io<Buffer = B>>) -> &'a [u8] {
        if self.filled == 0 {
            self.block = self.allocate(step);
        }
        let (fitting, rest) = bytes.split_at(bytes.len().min(self.size - self.filled));
        if let Some(block) = &mut self.block {
            let place = &mut block.room()[DATA_OFFSET + self.filled..][..fitting.len()];
            match &mut self.sum {
                None => place.copy_from_slice(fitting),
                // At an odd offset, each byte falls in the other half of its word.
                Some(sum) => {
                    *sum +=
                        u32::from(step.copy_and_sum(place, fitting).rotate_left(8 * (self.filled as u32 % 2)))
                }
            }
        }
        self.filled += fitting.len();
        self.arrived = self.arriving;
        rest
    }

    #[inline(always)]
    fn allocate(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) -> Option<B> {
        self.sum = self.sum.map(|_| 0);
        if self.is_muted {
            return None;
        }
        let block = step.io.allocate();
        if block.is_none() {
            step.counters.dropped_no_buffer += 1;
        }
        block
    }

    /// Moves on by bytes that were lost, omitting every packet that they touch.
    pub(super) fn skip<I: Io<Buffer = B>>(
        &mut self,
        count: usize,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if count == 0 {
            return;
        }
        self.send_if_full(out, step);
        self.drop_block(step);
        let passed = (self.filled + count - 1) / self.size;
        self.filled = self.filled + count - passed * self.size;
        self.headers.skip(passed as u32);
        self.omit(passed as u32);
    }

    /// Sends the packet being filled if it is full. Call it only when the unit is known to go on.
    #[inline(always)]
    pub(super) fn send_if_full<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if self.filled == self.size {
            self.send(false, false, out, step);
        }
    }

    #[inline]
    pub(super) fn end_unit<I: Io<Buffer = B>>(
        &mut self,
        ends_picture: bool,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.send(true, ends_picture, out, step);
    }

    /// Forgets the packet being filled, without using a sequence number.
    pub(super) fn abandon_unit<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        // With pointers, a full packet was only waiting to learn whether a slice follows it.
        if self.headers.has_pointers() {
            self.send_if_full(out, step);
        }
        self.drop_block(step);
        self.filled = 0;
    }

    fn drop_block(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if let Some(block) = self.block.take() {
            step.io.release(block);
        }
        self.omitted = true;
    }

    /// Leaves a gap in the sequence numbers.
    pub(super) fn omit(&mut self, packets: u32) {
        // A gap of a multiple of 65,536 would not show in the sequence numbers.
        let shown = if packets > 0 && packets as u16 == 0 { 1 } else { packets as u16 };
        self.rtp.sequence = self.rtp.sequence.wrapping_add(shown);
        self.slots = self.slots.saturating_add(packets);
    }

    /// Sends an empty packet after the marker packet, to keep the packet count constant (RFC 9134, section
    /// 4.1).
    pub(super) fn send_filler<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.block = self.allocate(step);
        step.counters.packets_filler += 1;
        self.send(false, false, out, step);
    }

    #[inline(never)]
    fn send<I: Io<Buffer = B>>(
        &mut self,
        last: bool,
        marker: bool,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let header = self.headers.next(last, marker);
        if let Some(mut block) = self.block.take() {
            self.write_headers(block.room(), header, marker);
            self.pass_on(block, self.filled, self.sum, out, step);
        } else {
            self.omitted = true;
        }
        self.next_packet();
    }

    #[inline(always)]
    fn write_headers(&self, room: &mut [u8], header: [u8; PAYLOAD_HEADER], marker: bool) {
        let headers = &mut room[RTP_OFFSET..DATA_OFFSET];
        headers[..RTP_HEADER].copy_from_slice(&RtpHeader { marker, ..self.rtp }.to_bytes());
        headers[RTP_HEADER..].copy_from_slice(&header);
    }

    #[inline(always)]
    fn pass_on<I: Io<Buffer = B>>(
        &mut self,
        buffer: B,
        data_len: usize,
        data_sum: Option<u32>,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (rtp_len, arrived) = (RTP_HEADER + PAYLOAD_HEADER + data_len, self.arrived);
        let packet =
            Outgoing { buffer, rtp_len, data_len, data_sum, arrived, due: None, departure: step.now };
        out.push(packet, step);
        self.has_sent = true;
    }

    #[inline(always)]
    fn next_packet(&mut self) {
        self.rtp.sequence = self.rtp.sequence.wrapping_add(1);
        self.slots = self.slots.wrapping_add(1);
        self.filled = 0;
    }
}
