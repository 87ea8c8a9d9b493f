//! Gives each packet its departure time, by the network compatibility model of ST 2110-21, which RFC 9134
//! recommends in section 5.
//!
//! The packets that wait here are the stream's frame buffer. A picture starts a fixed delay after its time,
//! and what is left of it is always spread over what is left of its period. After a stall it catches up a
//! little more slowly than the model's bucket drains.

mod anchor;
mod drift;
mod plan;
mod ring;
#[cfg(test)]
mod tests;

use anchor::{Anchor, Delay};
use plan::{Plan, Plans};
use ring::Ring;

use crate::io::prefetch_lines;
use crate::sink::{OutputEvent, OutputSink, PictureTime};
use crate::step::Step;
use crate::{Buffer, Counters, Io, MICROSECOND, Mode, Nanos, Outgoing, Pacing, Schedule, Settings};

/// A packet is late when it misses its time by more than this, and by more than one packet's spacing.
const LATE_TOLERANCE: Nanos = 10 * MICROSECOND;
/// A packet that is later than this, about a frame, has missed its picture at any receiver.
const VERY_LATE: Nanos = 20_000 * MICROSECOND;
const MAX_PICTURES: usize = 512;
/// The packet count that is assumed for a first picture until its header segment has been read.
const DEFAULT_PICTURE_PACKETS: u32 = 1000;

/// An [`Outgoing`] in less memory, since many wait.
struct Waiting<B> {
    buffer: B,
    arrived: Nanos,
    /// The earliest time at which the packet may leave.
    ready: Nanos,
    data_sum: Option<u32>,
    /// For a packet without a plan: how long after its time it became ready.
    overdue: u32,
    rtp_len: u16,
    data_len: u16,
}

impl<B> Waiting<B> {
    #[inline(always)]
    fn new(packet: Outgoing<B>, ready: Nanos, overdue: Nanos) -> Self {
        let Outgoing { buffer, arrived, data_sum, rtp_len, data_len, .. } = packet;
        let overdue = overdue.try_into().unwrap_or(u32::MAX);
        Self { buffer, arrived, ready, data_sum, overdue, rtp_len: rtp_len as u16, data_len: data_len as u16 }
    }
}

#[repr(C, align(64))]
pub(crate) struct Pacer<B> {
    pacing: Pacing,
    cap: usize,
    packets: Ring<Waiting<B>>,
    /// The time at which the schedule wants the first packet sent, and the time at which the catch-up rate
    /// allows it.
    due: Nanos,
    allowed: Nanos,
    plans: Plans,
    /// The most packets in a recent picture, from which the model takes its rate.
    peak: u32,
    anchor: Option<Anchor>,
    delay: Delay,
    max_latency: Option<Nanos>,
    is_catching_up: bool,
}

impl<B: Buffer> Pacer<B> {
    pub(crate) fn new(settings: &Settings, max_latency: Option<Nanos>) -> Self {
        let capacity = |limit| {
            if settings.pacing == Pacing::Off && settings.mode != Mode::Passthrough { 0 } else { limit }
        };
        Self {
            pacing: settings.pacing,
            packets: Ring::with_capacity(capacity(settings.queue_capacity(usize::MAX))),
            due: 0,
            allowed: 0,
            plans: Plans::with_capacity(capacity(MAX_PICTURES)),
            peak: 0,
            anchor: None,
            delay: Delay::new(settings),
            cap: settings.cap,
            max_latency,
            is_catching_up: false,
        }
    }

    #[inline]
    fn is_on(&self) -> bool {
        self.pacing != Pacing::Off
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.packets.len()
    }

    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.plans.len() > MAX_PICTURES / 2
    }

    pub(crate) fn schedule(&self) -> Option<Schedule> {
        self.anchor.as_ref().map(Anchor::schedule)
    }

    /// Says that the input is a file that is read ahead, so that early arrivals are ignored.
    pub(crate) fn expect_replay(&mut self) {
        self.delay.is_replay = true;
    }

    fn begin_picture(&mut self, time: &PictureTime, expected: u32, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let anchor = match &mut self.anchor {
            Some(anchor) => {
                anchor.follow(time, step.tai_offset);
                anchor
            }
            none => none.insert(Anchor::new(time, step.tai_offset, self.delay)),
        };
        let start = anchor.start().saturating_sub(step.tai_offset).max(0) as Nanos;

        // No earlier picture may be planned to outlast this one's start.
        for plan in self.plans.latest_first().take_while(|plan| plan.end > start) {
            (plan.start, plan.end) = (plan.start.min(start), start);
            if plan.period_is_guess && time.period < plan.period {
                plan.period = time.period;
                plan.set_limits(self.pacing, self.peak);
            }
        }
        // Nor may pictures that were planned for a much lower rate hold this one up at that rate.
        for plan in self.plans.latest_first().take_while(|plan| plan.period > 2 * time.period) {
            plan.period = time.period;
            plan.set_limits(self.pacing, self.peak);
        }
        while self.plans.len() == MAX_PICTURES && self.send_early(step) {}
        self.due = if self.plans.is_empty() { start } else { self.due.min(start) };
        self.plans.push_back(Plan {
            start,
            end: start + time.period,
            period: time.period,
            period_is_guess: time.period_is_guess,
            queued: 0,
            sent: 0,
            expected: 0,
            ended: false,
            spacing: 0,
            min_spacing: 0,
            burst: 0,
        });
        self.expect(
            [expected, self.peak].into_iter().find(|&packets| packets > 0).unwrap_or(DEFAULT_PICTURE_PACKETS),
        );
    }

    /// The picture being cut is now thought to take this many packets.
    #[inline]
    fn expect(&mut self, packets: u32) {
        if let Some(plan) = self.plans.back_mut().filter(|plan| plan.expected != packets && !plan.ended) {
            plan.expected = packets;
            plan.set_limits(self.pacing, self.peak);
        }
    }

    fn end_picture(&mut self) {
        let Some(plan) = self.plans.back_mut() else { return };
        self.peak = plan.queued.max(self.peak - self.peak / 64);
        (plan.ended, plan.expected) = (true, plan.queued);
        plan.set_limits(self.pacing, self.peak);
        self.retire_plans();
    }

    fn retire_plans(&mut self) {
        while self.plans.front().is_some_and(|plan| plan.ended && plan.sent == plan.queued) {
            self.plans.pop_front();
            self.due = self.plans.front().map_or(0, |next| next.start);
        }
    }

    #[inline(always)]
    fn queue(&mut self, packet: Outgoing<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.packets.len() > self.cap {
            step.aside(|step| self.send_early(step));
        }
        let Some(plan) = self.plans.back_mut() else { return step.send(packet) };
        plan.queued += 1;
        step.routine &= self.packets.len() > 0;
        self.packets.push_back(Waiting::new(packet, step.now, 0));
        step.holding = true;
    }

    #[inline(always)]
    pub(crate) fn next_departure(&self) -> Option<Nanos> {
        let packet = self.packets.front()?;
        Some(self.scheduled().max(packet.ready))
    }

    /// The earliest time at which the plan lets the first packet leave.
    #[inline(always)]
    fn scheduled(&self) -> Nanos {
        self.plans.front().map_or(0, |plan| self.due.max(self.allowed.saturating_sub(plan.burst)))
    }

    #[inline(always)]
    pub(crate) fn depart<I: Io<Buffer = B>>(&mut self, departure: Nanos, step: &mut Step<'_, I>) {
        let Some(packet) = self.packets.pop_front() else { return };
        // The next slot was last used a whole delay ago, so it has left the cache.
        self.packets.prefetch::<I>(1);
        let due = Some(self.move_on(&packet, departure, step.counters));
        let Waiting { buffer, arrived, data_sum, rtp_len, data_len, .. } = packet;
        let (rtp_len, data_len) = (rtp_len.into(), data_len.into());
        step.send(Outgoing { buffer, rtp_len, data_len, data_sum, arrived, due, departure });
    }

    /// Starts loading what the next departure needs.
    #[inline(always)]
    pub(crate) fn prefetch_front<I: Io>(&self) {
        self.packets.prefetch::<I>(0);
    }

    /// Starts loading the place of the next packet to wait.
    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        if self.is_on() {
            prefetch_lines::<I>(&self.plans, 2);
            self.packets.prefetch::<I>(self.packets.len());
        }
    }

    /// Takes a packet off the schedule, and returns when it was due.
    #[inline(always)]
    fn move_on(&mut self, packet: &Waiting<B>, departure: Nanos, counters: &mut Counters) -> Nanos {
        let Some(plan) = self.plans.front_mut() else {
            counters.packets_late += u64::from(Nanos::from(packet.overdue) > LATE_TOLERANCE);
            counters.packets_very_late += u64::from(Nanos::from(packet.overdue) > VERY_LATE);
            return packet.ready - Nanos::from(packet.overdue);
        };
        let late = departure > self.due + plan.min_spacing.max(LATE_TOLERANCE) && !plan.period_is_guess;
        if late {
            counters.packets_late += 1;
            counters.packets_very_late += u64::from(departure > self.due + VERY_LATE);
        }
        let due = self.due;

        self.allowed = self.allowed.max(departure) + plan.min_spacing;
        // While the picture has not ended, at least one more packet is coming.
        let left = plan.expected.max(plan.queued + u32::from(!plan.ended)) - plan.sent;
        self.due += plan.spread(plan.end.saturating_sub(self.due), left);
        plan.sent += 1;
        if plan.ended && plan.sent == plan.queued {
            self.retire_plans();
        }
        due
    }

    /// Sends the first packet now, to free its buffer. Returns whether there was a packet to send.
    #[cold]
    pub(crate) fn send_early(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) -> bool {
        let Some(time) = self.next_departure() else { return false };
        step.counters.packets_early += u64::from(time > step.now);
        self.depart(step.now, step);
        step.routine = false;
        self.allowed = self.allowed.min(step.now);
        true
    }
}

impl<B: Buffer, I: Io<Buffer = B>> OutputSink<I> for Pacer<B> {
    #[inline(always)]
    fn push(&mut self, mut packet: Outgoing<B>, step: &mut Step<'_, I>) {
        step.io.prepare(step.stream, &mut packet);
        if self.is_on() { self.queue(packet, step) } else { step.send(packet) }
    }

    /// The packet also waits for those before it.
    fn hold(&mut self, mut packet: Outgoing<B>, due: Nanos, step: &mut Step<'_, I>) {
        step.io.prepare(step.stream, &mut packet);
        if self.packets.len() > self.cap {
            self.send_early(step);
        }
        step.routine &= self.packets.len() > 0;
        self.packets.push_back(Waiting::new(packet, due.max(step.now), step.now.saturating_sub(due)));
        step.holding = true;
    }

    #[inline(always)]
    fn event(&mut self, event: OutputEvent<'_>, step: &mut Step<'_, I>) {
        match event {
            _ if !self.is_on() => {}
            OutputEvent::PictureStart(time, packets) => self.begin_picture(time, packets, step),
            OutputEvent::Forecast(packets) => {
                let before = self.scheduled();
                self.expect(packets);
                step.routine &= self.scheduled() == before;
            }
            OutputEvent::NewFormat => self.peak = 0,
            OutputEvent::PictureEnd => self.end_picture(),
        }
    }

    /// Once the output is too far behind, frames are skipped until the queue is as short as the delay needs. The
    /// schedule then starts afresh.
    fn must_skip(&mut self, time: &PictureTime, step: &Step<'_, I>) -> bool {
        let Some(limit) = self.max_latency.filter(|_| !self.delay.is_replay) else { return false };
        let (free, queued) = (self.allowed.max(step.now), self.packets.len() as u64);
        let start =
            self.plans.back_mut().map_or(step.now, |plan| plan.end.max(free + queued * plan.min_spacing));
        let (latency, usual) = (start.saturating_sub(time.arrived), self.delay.length() + time.period / 2);
        let was_catching_up = self.is_catching_up;
        // A limit that a healthy stream reaches would skip frames for ever.
        self.is_catching_up =
            latency > if was_catching_up { usual } else { limit.max(usual + time.period / 2) };
        if was_catching_up && !self.is_catching_up {
            self.anchor = None;
        }
        self.is_catching_up
    }
}
