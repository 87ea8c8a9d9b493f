//! Decides whether packets on probation are a sender that has restarted.
//!
//! It takes a whole picture, while the old run stays silent. Nothing is lost by waiting: the packets are
//! received again, in a new run.

use super::leg::Leg;
use super::probation::Likeness;
use super::timeline::{FRAME_TICKS, Point};
use super::{ESTABLISHED, Order, SILENCE};
use crate::arrival::Arrival;
use crate::delivery::Delivery;
use crate::io::Step;
use crate::{Buffer, Io, MILLISECOND, Nanos, SECOND, nanos_to_ticks, ticks_between};

/// A probation that nothing has joined for this long, beyond the reorder window, is settled.
const PATIENCE: Nanos = 100 * MILLISECOND;
/// Audio changes its timestamp with every packet, and may still pause for longer.
const LEAST_QUIET: Nanos = 20 * MILLISECOND;
/// With two whole pictures, this many packets are proof in themselves, as they must be when a file is
/// replayed in no time.
const LONG_RUN: usize = 256;
/// The first packets of a new run can overtake the last of the old. This many outlive the old run's return.
const OVERTAKERS: usize = 32;

/// The sequence number and timestamp that a run ended with, and those that the next began with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Jump {
    from: (u16, u32),
    to: (u16, u32),
}

impl<B: Buffer> Order<B> {
    pub(super) fn suspect(
        &mut self,
        packet: Arrival<B>,
        likeness: Likeness,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let (leg, is_close_copy) = (usize::from(packet.leg & 1), self.is_close_copy(&packet));
        let now = packet.arrived;
        let old_run_quiet = now.saturating_sub(self.legs[leg].heard) >= self.quiet_time();
        // The other leg has gone on with the old run for longer than the skew explains.
        let outlived = self.legs[1 - leg].heard > self.legs[leg].heard + self.window + 2 * self.quiet_time();
        let probation = &mut self.legs[leg].probation;
        probation.is_proven &= !outlived;
        if !probation.fits(&packet) && probation.has_whole_picture {
            probation.is_proven = !outlived;
            if self.other_leg_allows(leg, now) {
                self.replay.push_front(packet);
                return self.restart(leg, out, step);
            }
        }
        let probation = &mut self.legs[leg].probation;
        // While a slow leg is waited for, the sender may restart again.
        if !probation.fits(&packet) && !probation.is_proven {
            if likeness == Likeness::Copy
                && !probation.could_be_copies
                && (is_close_copy || !packet.starts_picture())
            {
                return self.queue.discard_unwanted(packet, step);
            }
            if probation.run >= ESTABLISHED as usize && !probation.just_refused && !packet.starts_picture() {
                probation.just_refused = true;
                return step.discard(packet, |counters| &mut counters.dropped_stray);
            }
            self.drop_suspects(leg, 0, step);
        }
        self.legs[leg].probation.admit(packet, likeness);
        step.holding = true;
        if self.paired && self.rejoin(leg) {
            return;
        }

        let probation = &self.legs[leg].probation;
        let silent = now.saturating_sub(self.heard) >= SILENCE;
        let proven = silent && probation.picture_starts >= 1 && probation.run >= ESTABLISHED as usize
            || probation.picture_starts >= 2 && old_run_quiet
            || probation.picture_starts >= 3 && probation.run >= LONG_RUN;
        // A looped playout makes the same jump again and again, and need not prove it each time.
        let known_loop = probation.run == 1 && self.queue.len() == 0 && self.jump(leg) == self.last_jump;
        if proven || known_loop || probation.is_proven {
            if self.other_leg_allows(leg, now) {
                self.restart(leg, out, step);
            } else {
                self.legs[leg].probation.is_proven = !outlived;
            }
        } else if self.legs[1 - leg].probation.is_proven && self.has_jumped(leg) {
            self.restart(1 - leg, out, step);
        }
    }

    /// A leg that returns ahead of the other is known for what it is once that one has caught up with its
    /// first packet. Returns whether that has happened.
    fn rejoin(&mut self, leg: usize) -> bool {
        let Leg { probation, position: Some(own), stale_until: 0, .. } = &self.legs[leg] else {
            return false;
        };
        let first =
            probation.packets.front().map(|first| first.rtp).filter(|first| Some(first.ssrc) == self.ssrc);
        let known = first.and_then(|first| {
            Some(Point {
                place: self.timeline.recognise(first.sequence, first.timestamp)?,
                timestamp: first.timestamp,
            })
        });
        let Some(known) = known.filter(|known| known.place > own.place) else { return false };
        self.legs[leg].note(known);
        self.line_up_suspects(leg);
        true
    }

    /// Whether a leg that has brought nothing yet is bringing the end of the run before this one.
    pub(super) fn brings_old_run(&self, packet: &Arrival<B>) -> bool {
        let reach = nanos_to_ticks((self.window + SECOND / 2) as i64);
        let before_its_end =
            |jump: Jump| (0..=reach).contains(&ticks_between(packet.rtp.timestamp, jump.from.1));
        let is_near_head =
            ticks_between(self.timeline.head.timestamp, packet.rtp.timestamp).abs() <= FRAME_TICKS;
        packet.arrived < self.legs[usize::from(packet.leg & 1)].stale_until
            && self.last_jump.is_some_and(before_its_end)
            && !is_near_head
            && self.timeline.recognise(packet.rtp.sequence, packet.rtp.timestamp).is_none()
    }

    /// Longer than any pause that a healthy sender makes.
    fn quiet_time(&self) -> Nanos {
        (self.timeline.picture_time() * 3 / 2).max(LEAST_QUIET)
    }

    fn jump(&self, leg: usize) -> Option<Jump> {
        let (head, first) = (self.timeline.head, &self.legs[leg].probation.packets.front()?.rtp);
        Some(Jump { from: (head.place as u16, head.timestamp), to: (first.sequence, first.timestamp) })
    }

    /// Whether its suspects are too many to be strays, and from too far back to be duplicates.
    fn has_jumped(&self, leg: usize) -> bool {
        let probation = &self.legs[leg].probation;
        let are_duplicates = probation.could_be_copies
            && probation.packets.front().is_some_and(|first| self.is_close_copy(first));
        probation.is_proven || probation.run >= ESTABLISHED as usize && !are_duplicates
    }

    /// The other leg of a pair may still bring the end of the old run, or prove it healthy.
    fn other_leg_allows(&self, leg: usize, now: Nanos) -> bool {
        let (own, other) = (&self.legs[leg], &self.legs[1 - leg]);

        let has_had_its_time = now.saturating_sub(own.heard) >= self.window
            && now.saturating_sub(self.queue.progressed) >= self.quiet_time()
            && (self.queue.len() == 0 || now.saturating_sub(other.heard) >= self.quiet_time());
        let is_dead =
            now.saturating_sub(other.heard.max(self.began.unwrap_or(now))) > self.window + SECOND / 2;
        !self.paired || is_dead || self.has_jumped(1 - leg) || has_had_its_time
    }

    /// The leg's own run has gone on.
    pub(super) fn dismiss_suspects(
        &mut self,
        leg: usize,
        now: Nanos,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let probation = &self.legs[leg].probation;
        let recent = probation.packets.iter().rev().take(OVERTAKERS);
        let may_have_overtaken = |packet: &&Arrival<B>| {
            now.saturating_sub(packet.arrived) <= self.window && !self.is_close_copy(packet)
        };
        self.drop_suspects(leg, recent.take_while(may_have_overtaken).count(), step);
    }

    /// Whether it repeats a packet so recent that no loop could be so short.
    pub(super) fn is_close_copy(&self, packet: &Arrival<B>) -> bool {
        let own = self.legs[usize::from(packet.leg & 1)].position;
        own.is_some_and(|own| own.place.abs_diff(packet.place) <= self.timeline.picture_packets() / 2)
    }

    pub(super) fn continues_suspects(&self, packet: &Arrival<B>) -> bool {
        let leg = &self.legs[usize::from(packet.leg & 1)];
        leg.probation.packets.back().zip(leg.position).is_some_and(|(newest, own)| {
            let steps = packet.rtp.sequence.wrapping_sub(newest.rtp.sequence) as i16;
            let nearer = u64::from(steps.unsigned_abs()) <= own.place.abs_diff(packet.place).max(1);
            leg.probation.run > 0
                && leg.probation.fits(packet)
                && (nearer || packet.rtp.timestamp != own.timestamp)
        })
    }

    fn drop_suspects(&mut self, leg: usize, kept: usize, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let probation = &mut self.legs[leg].probation;
        let dropped = probation.packets.len() - kept;
        for packet in probation.packets.drain(..dropped) {
            match packet.place {
                0 => step.discard(packet, |counters| &mut counters.dropped_stray),
                _ => self.queue.discard_unwanted(packet, step),
            }
        }
        probation.forget_evidence();
    }

    pub(super) fn probation_deadline(&self, leg: usize) -> Option<Nanos> {
        Some(self.legs[leg].probation.newest_arrival()? + self.window + PATIENCE.max(self.quiet_time()))
    }

    /// Nothing more is coming to decide it.
    pub(super) fn end_probation(
        &mut self,
        leg: usize,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let probation = &self.legs[leg].probation;
        let newest = probation.newest_arrival().unwrap_or(0);
        // Copies follow their originals closely; a loop takes its time, or goes on.
        let more_than_copies = !probation.could_be_copies
            || newest.saturating_sub(self.legs[leg].heard) >= self.timeline.picture_time() / 2
                && probation.run >= 8
            || probation.picture_starts >= 2 && probation.run >= 16;
        let old_run_over = self.queue.progressed <= newest + self.window;
        let restarted = probation.has_whole_picture && more_than_copies && old_run_over;
        self.settle_probation(leg, restarted, out, step);
    }

    /// There are no buffers left to wait with.
    pub(super) fn cut_probation_short(
        &mut self,
        leg: usize,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let old_run_over = self.legs[leg]
            .probation
            .packets
            .front()
            .is_some_and(|first| !self.paired || self.queue.progressed <= first.arrived + self.window);
        let restarted = self.legs[leg].probation.run > OVERTAKERS && old_run_over;
        self.settle_probation(leg, restarted, out, step);
    }

    fn settle_probation(
        &mut self,
        leg: usize,
        restarted: bool,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        if restarted {
            self.restart(leg, out, step);
            self.replay(out, step);
        } else {
            self.drop_suspects(leg, 0, step);
        }
    }

    /// Ends the old run. The suspects are lined up to begin the new one, those of `leg` first.
    pub(super) fn restart(
        &mut self,
        leg: usize,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        self.last_jump = self.jump(leg);
        self.queue.end_run(out, step);
        out.unshuffle.restart(step);
        step.counters.restarts += u64::from(self.accepted >= ESTABLISHED);
        (self.ssrc, self.accepted) = (None, 0);
        self.skew.forget_probe();

        let other = &mut self.legs[1 - leg];
        if self.paired && !other.probation.is_proven && other.probation.run < 2 {
            other.stale_until = step.now + self.window + SECOND / 2;
        } else {
            other.forget_run();
        }
        self.legs[leg].forget_run();
        self.line_up_suspects(1 - leg);
        self.line_up_suspects(leg);
    }

    pub(super) fn line_up_suspects(&mut self, leg: usize) {
        let probation = &mut self.legs[leg].probation;
        while let Some(mut packet) = probation.packets.pop_back() {
            packet.place = 0;
            self.replay.push_front(packet);
        }
        probation.forget_evidence();
    }

    pub(super) fn replay(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while let Some(packet) = self.replay.pop_front() {
            self.examine(packet, out, step);
        }
        self.replay.clear(); // Starts again at the front, which is in the cache.
    }
}
