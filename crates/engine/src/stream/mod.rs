//! One stream: its stages, side by side.

mod failover;
mod protection;
mod wiring;

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::{Integrity, PAYLOAD_HEADER};

use self::failover::Failover;
pub use self::protection::Protection;
use self::wiring::{Delivery, Depacketize};
use crate::continuity::ContinuityStatus;
use crate::depacketize::Depacketizer;
use crate::failover::SourceQueue;
use crate::format::{Opaque, Passthrough, Reader};
use crate::io::prefetch_lines;
use crate::order::{Headers, Order, Predicted};
use crate::pace::Pacer;
use crate::packet::{Packet, PictureKey};
use crate::packetize::Packetizer;
use crate::policer::Policer;
use crate::protect::Protect;
use crate::recover::Recover;
use crate::step::Step;
use crate::unshuffle::Unshuffle;
use crate::verify::{Received, Verify};
use crate::{
    Buffer, Continuity, Counters, Datagram, Format, Io, LegStatus, Mode, Nanos, OneOrTwo, RtpState, Settings,
    Status, rarely,
};

// Here and in the stages, the fields that every packet needs come first, so that they share cache lines.
/// One stream, with all its stages and counters. An [`Engine`](crate::Engine) drives it.
#[repr(C, align(64))]
pub struct Stream<B> {
    /// The stream holds packets or has timers. That is always so if it is protected or has a backup.
    pub(crate) holding: bool,
    /// Whether it has `stages.recover` or `stages.failover`.
    pub(crate) receives_aside: bool,
    pub(crate) borrowed: u32,
    pub(crate) share: usize,
    pub(crate) protect: Option<Box<Protect<B>>>,
    pub(crate) counters: Counters,
    pub(crate) cap: usize,
    pub(crate) stages: Stages<B>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Open,
    /// The input closes once no picture is under way.
    Closing,
    Closed,
}

// The stages are in the order that keeps the usual packet's fields closest to the counters.
#[repr(C, align(64))]
pub(crate) struct Stages<B> {
    pacer: Pacer<B>,
    packetizer: Packetizer<B>,
    depacketizer: Depacketizer<B>,
    policer: Option<Box<Policer>>,
    verify: Verify<B>,
    order: Order<B>,
    reader: Reader,
    unshuffle: Unshuffle<B>,
    /// Takes the place of unshuffling, the depacketizer and the packetizer.
    passthrough: Option<Passthrough>,
    recover: Option<Box<Recover<B>>>,
    queue: Option<Box<SourceQueue<B>>>,
    failover: Option<Box<Failover<B>>>,
    input: Input,
    pub(crate) slow_path_packets: u64,
}

impl<B: Buffer> Stream<B> {
    /// Makes a stream. With [`Settings::preallocate`], this allocates all the memory that the stream will
    /// need.
    pub fn new(settings: &Settings) -> Box<Self> {
        Self::with_continuity(settings, &Continuity::default())
    }

    /// Works as [`new`](Self::new). A backup's legs are numbered from [`FIRST_BACKUP_LEG`](crate::FIRST_BACKUP_LEG).
    pub fn with_continuity(settings: &Settings, continuity: &Continuity) -> Box<Self> {
        let has_backup = continuity.backup_legs > 0;
        Box::new(Self {
            stages: Stages::new(settings, continuity),
            counters: Counters::default(),
            holding: has_backup,
            receives_aside: has_backup,
            protect: None,
            share: settings.share.min(settings.cap),
            cap: settings.cap,
            borrowed: 0,
        })
    }

    /// Says that the input is a file, which is read ahead of its time. A paced stream then plays the file at
    /// its frame rate. It would otherwise move its schedule forward to meet the early arrivals.
    pub fn expect_replay(&mut self) {
        self.stages.order.expect_replay();
        self.stages.pacer.expect_replay();
        self.stages.depacketizer.rebase.is_replay = true;
        self.stages.passthrough.iter_mut().for_each(|passthrough| passthrough.rebase.is_replay = true);
        self.stages.failover.iter_mut().for_each(|failover| failover.backup.order.expect_replay());
    }

    pub(crate) fn inherit_from(&mut self, old: &mut Self) {
        self.counters = old.counters;
        // The protection goes with the stream, so that no packet can leave in the clear by mistake.
        self.protect = old.protect.take();
        let (new, old) = (&mut self.stages, &mut old.stages);
        new.inherit_input_from(old);
        if let Some((new, old)) = new.failover.as_mut().zip(old.failover.as_mut()) {
            new.backup.inherit_input_from(&mut old.backup);
            new.selector.inherit_from(&old.selector);
        }
        if let Some((new, old)) = new.passthrough.as_mut().zip(old.passthrough.as_ref()) {
            new.inherit_from(old);
        }
        let output_runs_on = new.packetizer.inherit_from(&old.packetizer);
        new.depacketizer.inherit_from(&old.depacketizer, output_runs_on);
        self.note_stages();
    }

    pub(crate) fn set_payload_type(&mut self, payload_type: u8) {
        self.stages.packetizer.set_payload_type(payload_type);
        self.stages
            .passthrough
            .iter_mut()
            .for_each(|passthrough| passthrough.payload_type = Some(payload_type));
    }

    /// Call this when the stream has gained or lost a stage.
    fn note_stages(&mut self) {
        self.receives_aside = self.stages.recover.is_some() || self.stages.failover.is_some();
        self.holding |= self.has_timers();
    }

    /// Whether it may have a deadline while it holds no packet.
    pub(crate) fn has_timers(&self) -> bool {
        self.receives_aside || self.protect.is_some()
    }

    pub(crate) fn held(&self) -> usize {
        self.stages.held() + self.protect.as_ref().map_or(0, |protect| protect.held())
    }

    /// Starts loading the fields that ordering needs, and those that point to other memory.
    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        prefetch_lines::<I>(self, 1);
        prefetch_lines::<I>(&self.stages.policer, 3);
        prefetch_lines::<I>(&self.stages.packetizer, 1);
        prefetch_lines::<I>(&self.stages.pacer, 1);
    }

    /// Starts loading the rest of what the usual packet needs. A slow leg's copy gets no further than ordering.
    #[inline(always)]
    pub(crate) fn prefetch_further<I: Io>(&self, leg: usize) {
        let Stages { order, depacketizer, packetizer, pacer, .. } = &self.stages;
        order.prefetch::<I>(leg.min(1));
        if !order.expects_copy(leg.min(1)) {
            depacketizer.prefetch::<I>();
            packetizer.prefetch::<I>();
            pacer.prefetch::<I>();
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_frame_buffer<I: Io>(&mut self, leg: usize) {
        if !self.stages.order.expects_copy(leg.min(1)) {
            self.stages.packetizer.prefetch_frame_buffer::<I>();
        }
    }

    /// Returns the stream's counters and present state.
    pub fn status(&self) -> Status {
        let Stages { order, passthrough, depacketizer, packetizer, pacer, .. } = &self.stages;
        let (picture_bytes, picture_packets) = packetizer.picture_size();
        let format = depacketizer.format().map(|format| Format { picture_bytes, picture_packets, ..format });
        let interlaced = format.is_some_and(|format| format.interlaced);
        let mut counters = self.counters;
        counters.continuity = ContinuityStatus {
            failover: self.stages.failover_status(),
            numbering_fault: packetizer.numbering_fault(),
        };
        let rtp =
            passthrough.as_ref().map_or_else(|| packetizer.rtp_state(), |passthrough| passthrough.state);
        let as_sent = |rtp: RtpState| RtpState {
            ssrc: self.protect.as_ref().map_or(rtp.ssrc, |protect| protect.ssrc_for(rtp.ssrc)),
            ..rtp
        };
        Status {
            frame_buffers: 1 + u8::from(interlaced),
            counters,
            buffers_held: self.held(),
            legs: self.stages.legs(),
            skew_ns: order.skew(),
            chains: OneOrTwo::new(depacketizer.chains(), interlaced),
            format,
            input_ssrc: order.ssrc(),
            rtp: rtp.map(as_sent),
            schedule: pacer.schedule(),
        }
    }
}

impl<B: Buffer> Stages<B> {
    fn new(settings: &Settings, continuity: &Continuity) -> Self {
        let has_backup = continuity.backup_legs > 0;
        Self {
            policer: settings.max_rate.map(Policer::new).map(Box::new),
            verify: Verify::new(settings),
            order: Order::new(settings),
            reader: Reader::new(settings),
            passthrough: (settings.mode == Mode::Passthrough).then(|| Passthrough::new(settings, continuity)),
            unshuffle: Unshuffle::new(settings),
            depacketizer: Depacketizer::new(settings, continuity),
            packetizer: Packetizer::new(settings, continuity),
            pacer: Pacer::new(settings, continuity.max_latency),
            recover: None,
            queue: has_backup.then(|| SourceQueue::new(settings)),
            failover: has_backup.then(|| Failover::new(settings, continuity)),
            input: Input::Open,
            slow_path_packets: 0,
        }
    }

    fn inherit_input_from(&mut self, old: &mut Self) {
        self.recover = old.recover.take();
        self.verify.inherit_from(&old.verify);
        self.order.inherit_from(&old.order);
    }

    fn legs(&self) -> OneOrTwo<LegStatus> {
        let leg = |leg: usize| {
            let status =
                LegStatus { dropped_bad_checksum: self.verify.dropped(leg), ..self.order.leg_status(leg) };
            self.recover.as_ref().map_or(status, |recover| recover.leg_status(leg, status))
        };
        OneOrTwo::new([0, 1].map(leg), self.order.is_paired())
    }

    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        step.counters.packets_in += 1;
        self.forward(leg.min(1), datagram, Some(integrity), step);
    }

    /// Takes a packet in the clear. It has no `integrity` if its checksums have been verified already.
    #[inline(always)]
    fn forward(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        integrity: Option<Integrity>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        if self.policer.as_mut().is_some_and(|policer| !policer.admits(leg, datagram.payload.len(), step.now))
        {
            step.counters.dropped_over_rate += 1;
            return step.io.release(datagram.buffer);
        }
        let Datagram { buffer, payload, source } = datagram;
        // Nearly every packet is in order and from the middle of a picture. The stages do the same for
        // it here as in `receive_any`, but without making a `Packet` that could be held.
        if integrity.is_none_or(|integrity| self.verify.passes(integrity))
            && payload.start <= payload.end
            && payload.end <= buffer.frame().len().min(u16::MAX.into())
            && let Some(headers) = Headers::read(&buffer.frame()[payload.clone()])
            && let Some(predicted) = self.order.take_predicted(leg, &headers, source, step.now)
        {
            if predicted == Predicted::Copy {
                step.counters.dropped_duplicate += 1;
                return step.io.release(buffer);
            }
            if self.order.is_opaque() {
                rarely();
                return step
                    .aside(|step| self.pass_predicted(leg, buffer, payload, headers.payload_len, step));
            }
            let data_len = headers.payload_len - PAYLOAD_HEADER;
            step.counters.bytes_in += data_len as u64;
            let data = payload.end - data_len..payload.end;
            let out = &mut self.packetizer.writing_to(&mut self.pacer);
            if !self.depacketizer.walk_on(headers.payload_header(), buffer, data, out, step) {
                self.order.predict_no_walk();
                step.routine = false;
            }
        } else {
            rarely();
            step.routine = false;
            step.aside(|step| self.receive_any(leg, buffer, payload, source, integrity, step));
        }
    }

    /// The rest of the fast path, for a passthrough stream.
    #[inline(never)]
    fn pass_predicted(
        &mut self,
        leg: usize,
        buffer: B,
        rtp: Range<usize>,
        data_len: usize,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        step.counters.bytes_in += data_len as u64;
        let packet = Opaque { buffer, rtp, data_len, arrived: step.now, lag: self.order.lag_of(leg as u8) };
        if let Some(passthrough) = &mut self.passthrough {
            passthrough.receive(packet, &mut self.pacer, step);
        }
    }

    /// The slow path. It takes the datagram's fields one by one, so that the fast path can keep them in
    /// registers.
    #[inline(never)]
    fn receive_any(
        &mut self,
        leg: usize,
        buffer: B,
        payload: Range<usize>,
        source: Ipv4Addr,
        integrity: Option<Integrity>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        self.slow_path_packets += 1;
        if self.input != Input::Open && !self.has_picture_under_way() {
            self.input = Input::Closed;
            step.counters.dropped_stopping += 1;
            return step.io.release(buffer);
        }
        let mut packet =
            Some(Received { datagram: Datagram { buffer, payload, source }, leg, arrived: step.now });
        if let Some(integrity) = integrity.filter(|&integrity| !self.verify.passes(integrity)) {
            packet = packet.and_then(|packet| self.verify.receive(packet, integrity, step));
            self.release_verified(step.now, step);
        }
        packet.into_iter().for_each(|packet| self.receive_verified(packet, step));
    }

    fn release_verified(&mut self, now: Nanos, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while let Some(packet) = self.verify.release(now) {
            self.pass_verified(packet, step);
        }
    }

    /// Takes a packet that verification has held.
    fn pass_verified(&mut self, packet: Received<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        match self.recover {
            Some(_) => self.recover(packet.leg, packet.datagram, step),
            None => self.receive_verified(packet, step),
        }
    }

    #[inline(never)]
    fn receive_verified(&mut self, received: Received<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let Some(packet) = self.read(received, step) else { return };
        let (order, mut out) = self.wire(step);
        order.receive(packet, &mut out);
        step.holding |= self.order.held() > 0;
        self.predict();
    }

    #[inline(always)]
    fn read(&mut self, received: Received<B>, step: &mut Step<'_, impl Io<Buffer = B>>) -> Option<Packet<B>> {
        let Received { datagram, leg, arrived } = received;
        let mut packet = match Packet::parse(datagram, leg as u8, self.reader.is_opaque(), arrived) {
            Ok(packet) => packet,
            Err(buffer) => {
                step.counters.dropped_not_rtp += 1;
                step.io.release(buffer);
                return None;
            }
        };
        if !self.reader.read(&mut packet) {
            step.discard(packet, |counters| &mut counters.dropped_other_format);
            return None;
        }
        Some(packet)
    }

    /// Lets the next packet take the fast path, if every stage can.
    #[inline(always)]
    fn predict(&mut self) {
        let Self { order, reader, unshuffle, depacketizer, queue: None, .. } = self else { return };
        if reader.is_opaque() {
            order.predict(|_, _| true);
        } else if reader.is_native() {
            order.predict(|timestamp, header| {
                unshuffle.passes(header) && depacketizer.is_walking(PictureKey::of(timestamp, header))
            });
        }
    }

    /// The ordering stage, and all that comes after it as one sink.
    #[inline(always)]
    fn wire<'a, 'b, I: Io<Buffer = B>>(
        &'a mut self,
        step: &'a mut Step<'b, I>,
    ) -> (&'a mut Order<B>, Delivery<'a, 'b, I>) {
        let Self { order, reader, queue, passthrough, unshuffle, depacketizer, packetizer, pacer, .. } = self;
        (
            order,
            Delivery {
                reader,
                queue,
                passthrough,
                unshuffle,
                out: Depacketize { depacketizer, packetizer, pacer },
                step,
            },
        )
    }

    #[inline]
    pub(crate) fn pacer(&mut self) -> &mut Pacer<B> {
        &mut self.pacer
    }

    /// The packets that wait in the pacer.
    #[inline(always)]
    pub(crate) fn paced(&self) -> usize {
        self.pacer.held()
    }

    #[inline(always)]
    pub(crate) fn held(&self) -> usize {
        self.verify.held()
            + self.recover.as_ref().map_or(0, |recover| recover.held())
            + self.order.held()
            + self.queue.as_ref().map_or(0, |queue| queue.held())
            + self.failover.as_ref().map_or(0, |failover| failover.held())
            + self.unshuffle.held()
            + self.depacketizer.held()
            + self.pacer.held()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        let recover = self.recover.as_ref().and_then(|recover| recover.deadline());
        [
            self.verify.deadline(),
            recover,
            self.order.deadline(),
            self.failover_deadline(),
            self.unshuffle.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub(crate) fn expire(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.release_verified(step.now, step);
        self.expire_recovery(step);
        let (order, mut delivery) = self.wire(step);
        order.expire(delivery.step.now, &mut delivery);
        delivery.unshuffle.expire(&mut delivery.out, delivery.step);
        self.failover.iter_mut().for_each(|failover| failover.backup.expire(step));
        self.choose_source(true, step);
    }

    pub(crate) fn begin_stopping(&mut self) {
        // Only the slow path closes the input.
        self.order.commit_predicted();
        self.input = if self.input == Input::Open { Input::Closing } else { self.input };
    }

    pub(crate) fn has_picture_under_way(&self) -> bool {
        let is_waiting = self.order.has_hole() || self.unshuffle.held() > 0;
        self.input != Input::Closed && (is_waiting || !self.depacketizer.is_between_pictures())
    }

    pub(crate) fn end_input(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.release_verified(Nanos::MAX, step);
        self.end_recovery(step);
        let (order, mut delivery) = self.wire(step);
        order.end_input(&mut delivery);
        self.failover.iter_mut().for_each(|failover| failover.backup.end_input(step));
        self.choose_source(false, step);
        while self.release_standby(step) {}
        let (_, mut delivery) = self.wire(step);
        delivery.unshuffle.finish(&mut delivery.out, delivery.step);
        self.depacketizer.end_input(&mut self.packetizer.writing_to(&mut self.pacer), step);
    }

    /// Gives up the picture under way, without sending what is held.
    pub(crate) fn break_off(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.order.commit_predicted();
        step.counters.dropped_not_sent += self.pacer.held() as u64;
        self.depacketizer.end_input(&mut self.packetizer.writing_to(&mut self.pacer), step);
    }

    /// Frees at least one held packet, in the way that harms the video least.
    #[cold]
    pub(crate) fn release_buffers(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if !self.release_standby(step) {
            let held = self.held();
            match self.failover.as_mut().filter(|failover| 2 * failover.held() > held) {
                Some(failover) => failover.backup.release_own_buffers(step),
                None => self.release_own_buffers(step),
            }
        }
        self.choose_source(false, step);
    }

    fn release_own_buffers(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.recover.as_mut().is_some_and(|recover| recover.release_spare(step.io))
            || self.pacer.send_early(step)
        {
            return;
        }
        step.counters.buffer_limit_hits += 1;
        if self.recover.as_mut().is_some_and(|recover| recover.release_buffer(step.io)) {
            return;
        }
        if let Some(packet) = self.verify.release(Nanos::MAX) {
            return self.pass_verified(packet, step);
        }
        let (order, mut delivery) = self.wire(step);
        if !order.release_buffers(&mut delivery)
            && !delivery.unshuffle.release_buffers(&mut delivery.out, delivery.step)
        {
            self.depacketizer.release_buffers(&mut self.packetizer.writing_to(&mut self.pacer), step);
        }
    }
}
