//! Merges a stream's legs into one run of packets, in sequence order and without duplicates.
//!
//! A packet in order passes straight through. Only those behind a hole are held, as the buffers they came in.

mod fingerprints;
mod gaps;
mod leg;
mod prediction;
mod probation;
mod queue;
mod restart;
mod skew;
mod timeline;
mod verdict;

use std::collections::VecDeque;

use fingerprints::Fingerprints;
use leg::Leg;
use prediction::Prediction;
pub(crate) use prediction::{HEADERS, Predicted};
use probation::Likeness;
use queue::Queue;
use restart::Jump;
use skew::Skew;
use timeline::{Point, Timeline};
use verdict::Verdict;
use wire::RtpHeader;

use crate::arrival::Arrival;
use crate::delivery::Delivery;
use crate::io::Step;
use crate::{Buffer, Io, LegStatus, MILLISECOND, Nanos, OneOrTwo, SECOND, Settings};

/// After this much silence any sender may have the stream: a second, less a little for jitter.
const SILENCE: Nanos = 950 * MILLISECOND;
/// Until it has brought this many packets, a sender may be a stray that happened to come first.
const ESTABLISHED: u64 = 8;

#[repr(C)] // A predicted packet needs only the start.
pub(crate) struct Order<B> {
    fingerprints: Fingerprints,
    paired: bool,
    prediction: Prediction,
    skew: Skew,
    /// Of the sender that has the stream.
    ssrc: Option<u32>,
    /// When the very first packet came.
    began: Option<Nanos>,
    heard: Nanos,
    accepted: u64,
    window: Nanos,
    timeline: Timeline,
    queue: Queue<B>,
    legs: [Leg<B>; 2],
    last_jump: Option<Jump>,
    /// Packets out of probation, to be received again after a restart.
    replay: VecDeque<Arrival<B>>,
}

impl<B: Buffer> Order<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let paired = settings.legs > 1;
        Self {
            prediction: Prediction::new(),
            ssrc: None,
            began: None,
            heard: 0,
            accepted: 0,
            paired,
            window: settings.reorder_window,
            timeline: Timeline::new(),
            queue: Queue::new(settings),
            fingerprints: Fingerprints::new(),
            legs: [Leg::new(settings, true), Leg::new(settings, paired)],
            skew: Skew::default(),
            last_jump: None,
            replay: VecDeque::with_capacity(settings.queue_capacity(usize::MAX)),
        }
    }

    /// The place of a packet that simply continues its leg's picture.
    #[inline(always)]
    fn place_in_turn(&self, leg: u8, rtp: &RtpHeader) -> Option<u64> {
        let leg = &self.legs[usize::from(leg & 1)];
        let position = leg.position?;
        let continues = rtp.sequence == (position.place + 1) as u16
            && rtp.timestamp == position.timestamp
            && Some(rtp.ssrc) == self.ssrc
            && leg.stale_until == 0
            && leg.probation.is_empty();
        continues.then_some(position.place + 1)
    }

    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        packet: Arrival<B>,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        self.settle();
        self.legs[usize::from(packet.leg & 1)].status.packets_in += 1;
        if let Some(place) = self.place_in_turn(packet.leg, &packet.rtp) {
            self.accept(place, packet, out, step);
        } else {
            self.examine(packet, out, step);
            self.replay(out, step);
        }
    }

    #[inline(always)]
    fn accept(
        &mut self,
        place: u64,
        mut packet: Arrival<B>,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let point = Point { place, timestamp: packet.rtp.timestamp };
        let leg = &mut self.legs[usize::from(packet.leg & 1)];
        if !leg.note(point) {
            step.counters.packets_reordered += 1;
        }
        (leg.heard, leg.source, self.heard) = (packet.arrived, packet.source, packet.arrived);
        self.accepted += 1;
        if self.paired {
            self.skew.observe(packet.leg, place, place > self.timeline.head.place, packet.arrived);
            out.unshuffle.converter.lag = [0, 1].map(|leg| self.skew.lag_of(leg));
        }
        self.fingerprints.record(point, packet.header.to_bytes(), self.timeline.head.place);
        self.timeline.extend(point);
        packet.place = place;
        self.queue.offer(packet, out, step);
    }

    #[inline(never)]
    fn examine(
        &mut self,
        mut packet: Arrival<B>,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let leg = usize::from(packet.leg & 1);
        let silent = packet.arrived.saturating_sub(self.heard) >= SILENCE;
        let verdict = if self.ssrc.is_some() { self.judge(&packet) } else { Verdict::Foreign };
        match verdict {
            Verdict::Belongs(place) | Verdict::Rejoins(place) => {
                if !out.passes_through() {
                    self.legs[leg].time_picture(packet.rtp.timestamp, packet.arrived);
                }
                if packet.len() > 0 {
                    self.timeline.mingles = packet.is_shuffled();
                }
                if self.legs[leg].position.is_some() && matches!(verdict, Verdict::Belongs(_)) {
                    self.dismiss_suspects(leg, packet.arrived, step);
                } else {
                    self.line_up_suspects(leg); // Now that the leg has a place, they may have one too.
                }
                self.accept(place, packet, out, step);
            }
            _ if self.ssrc.is_none() => {
                self.ssrc = Some(packet.rtp.ssrc);
                self.timeline.begin_run(packet.rtp.sequence, packet.rtp.timestamp, packet.starts_picture());
                self.timeline.mingles = packet.is_shuffled();
                self.legs[leg].forget_run();
                self.fingerprints.clear();
                self.began.get_or_insert(packet.arrived);
                self.accept(self.timeline.head.place, packet, out, step);
            }
            Verdict::Repeats(place) => {
                packet.place = place;
                if self.fingerprints.contradict(&packet, self.timeline.head.place) {
                    packet.place = 0;
                    return self.suspect(packet, Likeness::Contradiction, out, step);
                }
                self.legs[leg].note(Point { place, timestamp: packet.rtp.timestamp });
                if self.is_close_copy(&packet)
                    && !packet.starts_picture()
                    && !self.continues_suspects(&packet)
                {
                    self.queue.discard_unwanted(packet, step);
                } else {
                    self.suspect(packet, Likeness::Copy, out, step);
                }
            }
            Verdict::Stale => step.discard(packet, |counters| &mut counters.dropped_duplicate),
            Verdict::Foreign if self.accepted >= ESTABLISHED && !silent => {
                step.discard(packet, |counters| &mut counters.dropped_other_sender);
            }
            Verdict::Foreign | Verdict::Suspect => self.suspect(packet, Likeness::None, out, step),
        }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.queue.len() + self.legs[0].probation.packets.len() + self.legs[1].probation.packets.len()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        if self.held() == 0 {
            return None;
        }
        [self.queue.deadline(), self.probation_deadline(0), self.probation_deadline(1)]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn expire(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.settle();
        self.queue.expire(out, step);
        for leg in 0..2 {
            if self.probation_deadline(leg).is_some_and(|deadline| deadline <= step.now) {
                self.end_probation(leg, out, step);
            }
        }
    }

    pub(crate) fn end_input(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.settle();
        while let Some(leg) = self.legs.iter().position(|leg| !leg.probation.is_empty()) {
            self.end_probation(leg, out, step);
        }
        while self.queue.give_up(out, step) {}
    }

    /// Stops waiting for whatever keeps the most packets. Returns whether it held any.
    pub(crate) fn relieve(
        &mut self,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> bool {
        self.settle();
        let suspects = |leg: usize| self.legs[leg].probation.packets.len();
        let leg = usize::from(suspects(1) > suspects(0));
        if suspects(leg) <= self.queue.len() {
            return self.queue.give_up(out, step);
        }
        self.cut_probation_short(leg, out, step);
        true
    }

    pub(crate) fn leg_status(&self) -> OneOrTwo<LegStatus> {
        let legs = [0, 1].map(|leg| self.prediction.progress(leg, &self.legs[leg]));
        let heard = self.heard.max(legs[0].heard).max(legs[1].heard);
        let advanced = legs.iter().filter(|leg| leg.predicted > 0);
        let head = advanced.filter_map(|leg| leg.place).fold(self.timeline.head.place, u64::max);
        let status = |number: usize| {
            let (leg, progress) = (&self.legs[number], &legs[number]);
            // A leg that has gone silent loses all that the other brings.
            let unplugged = leg.stale_until == 0 && heard > progress.heard + self.window + SECOND / 2;
            let since = progress.place.filter(|_| unplugged).map_or(0, |place| head - place);
            LegStatus {
                packets_in: leg.status.packets_in + progress.predicted,
                packets_lost: leg.status.packets_lost + since,
                source: Some(leg.source).filter(|source| !source.is_unspecified()),
                jitter_ticks: (leg.jitter / 16) as u32,
                highest_sequence: progress.place.unwrap_or(0) as u32,
                ..leg.status
            }
        };
        OneOrTwo::new([0, 1].map(status), self.paired)
    }

    /// Carries on another's counts.
    pub(crate) fn succeed(&mut self, old: &Self) {
        self.legs.iter_mut().zip(&old.legs).for_each(|(leg, old)| leg.status = old.status);
    }

    pub(crate) fn ssrc(&self) -> Option<u32> {
        self.ssrc
    }

    pub(crate) fn skew(&self) -> Option<i64> {
        self.skew.measured
    }
}
