//! Decides what becomes of the packets on probation. There are three outcomes.
//!
//! - Their leg joins the stream, if the stream turns out to have a place for them.
//! - They are dropped, if the stream goes on beside them for longer than the reorder window.
//! - They take over, if they prove to be a sender's, the reorder window has passed, and the stream is silent.
//!   That is the only way in which a new run begins. Nothing is lost by waiting, since the packets are kept.

use super::probation::{Candidate, Evidence, MIN_SEQUENTIAL, Waiting};
use super::sort::Placed;
use super::timeline::MAX_SKEW;
use super::tracker::{State, Tracker};
use super::{Likeness, Order, Position};
use crate::format::{Agreement, Label};
use crate::packet::Packet;
use crate::sink::MergeSink;
use crate::{Buffer, MILLISECOND, Nanos, nanos_to_ticks, ticks_between};

/// A second sender on the stream's own leg needs this much silence: a second, less a little for jitter.
const SECOND_SENDER_TIMEOUT: Nanos = 950 * MILLISECOND;
/// A candidate is such a sender once it has run beside the stream for this long, beyond the reorder window.
const OVERLAP: Nanos = 100 * MILLISECOND;
/// A replayed file takes no time, so this many pictures count for as much as any wait.
const REPLAYED_PICTURES: u32 = 16;

/// The SSRC, sequence number and timestamp that a run ended with, and those that the next began with.
pub(super) type Jump = [(u32, u16, u32); 2];

impl<B: Buffer> Order<B> {
    /// Acts on all that is due. Without `now`, no wait runs out.
    #[inline(never)]
    pub(super) fn review(&mut self, now: Option<Nanos>, out: &mut impl MergeSink<B>) {
        while self.held() > self.ring.held.len() {
            if (0..2).any(|leg| self.join(leg, out)) {
                continue;
            }
            self.release(None, out);
            for leg in 0..2 {
                let has_expired = |order: &Self| order.expiry(leg).is_some_and(|it| Some(it) <= now);
                while self.is_outlived(leg) || has_expired(self) && self.successor().is_none() {
                    self.drop_oldest(leg, self.is_outlived(leg), out);
                }
            }
            match self.successor().filter(|&(time, ..)| time <= now.unwrap_or(0)) {
                Some((_, leg, candidate)) => self.take_over(leg, candidate, out),
                None => break,
            }
        }
        self.release(now, out);
    }

    /// Sorts a leg's waiting packets again, now that the leg or the stream has moved. Drops those that fail `test`.
    fn sort_again(&mut self, leg: usize, test: impl Fn(&Waiting<B>) -> bool, out: &mut impl MergeSink<B>) {
        let probation = &mut self.probation[leg];
        probation.forget(Nanos::MAX, false);
        probation.candidates.retain(|it| it.is_outlived);
        for _ in 0..probation.waiting.len() {
            match self.probation[leg].pop() {
                Some(waiting) if test(&waiting) => {
                    let label = Label::of(&waiting.packet);
                    self.sort(waiting.packet, label, out);
                }
                Some(waiting) => out.discard(waiting.packet, waiting.reason),
                None => {}
            }
        }
    }

    /// Moves a leg to a candidate that turns out to belong to the stream. Returns whether there was one.
    fn join(&mut self, leg: usize, out: &mut impl MergeSink<B>) -> bool {
        let mut candidates = self.probation[leg].candidates.iter().enumerate();
        let Some((at, (position, since))) =
            candidates.find_map(|(at, it)| Some((at, self.find_in_stream(leg, it)?)))
        else {
            return false;
        };
        self.probation[leg].candidates.remove(at);
        self.legs[leg].lock(position, &self.timeline, since);
        self.sort_again(leg, |_| true, out);
        true
    }

    /// The position and arrival of a candidate's first packet that has a place in the stream.
    fn find_in_stream(&self, leg: usize, candidate: &Candidate) -> Option<(Position, Nanos)> {
        let Evidence { first, since, probe, uninterrupted, .. } = candidate.evidence?;
        let (own, timeline) = (&self.legs[leg].highest, &self.timeline);
        // A leg that returns after an outage can be behind by at most the window and one pause.
        let long_ago = since.saturating_sub(self.window + timeline.silence_timeout());
        let recent =
            if self.has_been_away(leg, since) { timeline.reached_by(long_ago).saturating_sub(1) } else { 0 };
        // A leg that has carried the stream is trusted on its sequence numbers. Any other leg must bring
        // copies of the stream's packets.
        let is_trusted = match self.legs[leg].state(timeline) {
            _ if candidate.is_outlived || uninterrupted < 2 => false,
            State::Locked => first.has_sender_of(&own.label),
            state => state == State::Draining,
        };
        let is_proof = |(it, likeness): &Placed| match likeness {
            _ if is_trusted && it.label == first => likeness.is_consistent(),
            Likeness::Copy => it.label.has_unique_fingerprint(),
            Likeness::Wanted if it.label == first && !candidate.is_outlived => {
                self.agreements(it) == [Some(Agreement::Confirms); 2]
            }
            _ => false,
        };
        let labels = [&first, &probe, &candidate.newest].into_iter();
        let (proof, _) = labels.filter_map(|it| self.locate(it, own.index, recent, since)).find(is_proof)?;
        let has_place = |it: &Position| it.index > own.index && self.likeness(it) != Likeness::Unknown;
        let first = timeline.extrapolate(&proof, &first, since).filter(has_place);
        Some(first.map_or((proof, candidate.last_seen), |first| (first, since)))
    }

    /// Whether the stream has gone on without the leg, for longer than the leg can be behind.
    pub(super) fn has_been_away(&self, leg: usize, now: Nanos) -> bool {
        let unheard = self.progress.min(now).saturating_sub(self.legs[leg].last_seen);
        unheard > self.window && unheard > self.window + self.timeline.silence_timeout()
    }

    /// Returns the time of the stream's last packet that counts against the candidates on a leg.
    fn last_activity(&self, leg: usize) -> Nanos {
        self.progress.max(self.legs[leg].last_seen)
    }

    /// Returns whether a second sender's packet is dropped at once. Such packets are kept only when the
    /// stream has fallen silent, or when they may be a leg's copies of the stream.
    pub(super) fn is_second_sender_blocked(&self, leg: usize, at: usize, likeness: Likeness) -> bool {
        let Candidate { first_seen, is_outlived, .. } = self.probation[leg].candidates[at];
        let timeout = match self.legs[leg].last_seen > first_seen + self.window + OVERLAP {
            true => SECOND_SENDER_TIMEOUT,
            false if likeness.is_consistent() => return false,
            false => self.timeline.silence_timeout(),
        };
        is_outlived && self.clock < self.last_activity(leg) + timeout
    }

    /// Whether the stream has gone on for longer than the window after the oldest waiting packet of a leg came.
    fn is_outlived(&self, leg: usize) -> bool {
        // If the leg's own sender has stopped, the other leg may be bringing the end of its run.
        let skew = if self.legs[leg].state(&self.timeline) == State::Locked { MAX_SKEW } else { 0 };
        let activity = self.legs[leg].last_seen.max(self.progress.saturating_sub(skew));
        let oldest = self.probation[leg].waiting.front();
        oldest.is_some_and(|it| activity > it.packet.arrived + self.window)
    }

    /// When the oldest waiting packet of a leg is dropped, if the stream is silent and nothing takes over.
    fn expiry(&self, leg: usize) -> Option<Nanos> {
        let since = self.probation[leg].waiting.front()?.packet.arrived.max(self.last_activity(leg));
        Some(since + self.window + (2 * OVERLAP).max(4 * self.timeline.interval()))
    }

    fn drop_oldest(&mut self, leg: usize, is_outlived: bool, out: &mut impl MergeSink<B>) {
        if let Some(Waiting { packet, reason, .. }) = self.probation[leg].pop() {
            self.probation[leg].forget(packet.arrived, is_outlived);
            out.discard(packet, reason);
        }
    }

    pub(super) fn probation_deadline(&self) -> Option<Nanos> {
        self.successor().map(|it| it.0).or_else(|| (0..2).filter_map(|leg| self.expiry(leg)).min())
    }

    fn jump_to(&self, first: &Label) -> Jump {
        [&self.timeline.head.label, first].map(|label| (label.ssrc, label.sequence, label.timestamp))
    }

    /// Returns the proven candidate that has waited longest, with the time at which it may take over and its
    /// leg.
    pub(super) fn successor(&self) -> Option<(Nanos, usize, Candidate)> {
        let all = (0..2).flat_map(|leg| self.probation[leg].candidates.iter().map(move |it| (leg, it)));
        let ready = all.filter_map(|(leg, it)| Some((self.takeover_time(leg, it)?, leg, *it)));
        ready.min_by_key(|(.., it)| it.evidence.map(|it| it.since))
    }

    fn takeover_time(&self, leg: usize, candidate: &Candidate) -> Option<Nanos> {
        let Evidence { first, since, picture_starts, uninterrupted, is_proven, .. } = candidate.evidence?;
        let may_go_back = self.may_go_back(leg, candidate);
        // A looped playout makes the same jump again and again, and need not prove it each time.
        let is_known_loop = self.last_jump == Some(self.jump_to(&first)) && self.ring.held.is_empty();
        let has_plenty = picture_starts >= REPLAYED_PICTURES && uninterrupted >= MIN_SEQUENTIAL
            || is_proven && candidate.is_repeat && self.timeline.begins_run(&first);
        if may_go_back && (is_known_loop || self.is_replay && !self.paired && has_plenty) {
            return Some(0);
        }
        // A flow whose packet interval is not known yet may be sparse, so it needs the long timeout.
        let is_unsure = !may_go_back && self.timeline.interval() == 0;
        let silent = self.last_activity(leg)
            + if is_unsure { SECOND_SENDER_TIMEOUT } else { self.timeline.silence_timeout() };
        (is_proven && (may_go_back || !candidate.is_repeat)).then_some(silent.max(since + self.window))
    }

    /// Returns whether the candidate may repeat old timestamps. Only the current sender may; any other must
    /// go on from the present.
    fn may_go_back(&self, leg: usize, candidate: &Candidate) -> bool {
        self.legs[leg].state(&self.timeline) == State::Locked && !candidate.is_outlived
    }

    /// Returns a test of whether the stream, as it is now, has recently passed a timestamp.
    pub(super) fn outdated(&self) -> impl Fn(u32) -> bool + use<B> {
        let (furthest, reach) =
            (self.furthest().label.timestamp, nanos_to_ticks((self.window + MAX_SKEW) as i64));
        move |timestamp| i64::from(furthest.wrapping_sub(timestamp)) <= reach
    }

    /// The furthest packet of any leg, which may still wait behind a hole.
    pub(super) fn furthest(&self) -> &Position {
        let further = |one, other| std::cmp::max_by_key(one, other, |it: &&Position| it.index);
        self.legs.iter().map(Tracker::furthest).fold(&self.timeline.head, further)
    }

    pub(super) fn take_over(&mut self, leg: usize, candidate: Candidate, out: &mut impl MergeSink<B>) {
        let Evidence { first, since, .. } = candidate.evidence.unwrap_or_default();
        let (may_go_back, is_outdated) = (self.may_go_back(leg, &candidate), self.outdated());
        let candidates = &mut self.probation[leg].candidates;
        if !may_go_back && is_outdated(first.timestamp) {
            candidates.iter_mut().for_each(|it| it.is_outlived |= it.newest == candidate.newest);
            let is_present = |it: &Packet<B>| it.arrived >= since && !is_outdated(it.rtp.timestamp);
            return self.sort_again(leg, |it| is_present(&it.packet), out);
        }
        candidates.retain(|it| it.newest != candidate.newest);
        // The candidate may be the same run, on a new leg or from a new address.
        let position = match self.timeline.extrapolate(self.furthest(), &first, since) {
            Some(position) if position.index > self.furthest().index && !candidate.is_outlived => position,
            _ => {
                self.end_run(out);
                self.last_jump = Some(self.jump_to(&first));
                if !may_go_back {
                    self.legs[1 - leg].highest = Position::default();
                }
                self.timeline.begin_run(first, candidate.is_repeat, since)
            }
        };
        self.legs[leg].lock(position, &self.timeline, since);
        // Duplicates of the old run could pass for packets of the new one.
        let is_new = |it: &Waiting<B>| candidate.is_repeat || !it.is_repeat;
        let is_present =
            |it: &Packet<B>| may_go_back || ticks_between(first.timestamp, it.rtp.timestamp) >= 0;
        self.sort_again(leg, |it| is_new(it) && is_present(&it.packet), out);
        if !may_go_back {
            self.end_wait(out); // Opens the ring, so that no earlier packet can get in.
        }
        self.sort_again(1 - leg, is_new, out);
    }

    fn end_run(&mut self, out: &mut impl MergeSink<B>) {
        while self.end_wait(out) {}
        self.ring.close();
        out.restart();
        // A lone packet of video was a stray that happened to come first.
        let head = self.timeline.head;
        out.counters().restarts += u64::from(head.index > self.timeline.first || head.label.is_opaque());
    }

    /// Ends the wait on a leg because no buffers are left. A candidate that has the leg to itself takes over.
    /// Otherwise the oldest packet is dropped.
    pub(super) fn decide_now(&mut self, leg: usize, out: &mut impl MergeSink<B>) {
        let is_alone = |it: Evidence| {
            (it.is_proven || it.uninterrupted > 4 * MIN_SEQUENTIAL) && self.progress <= it.since + self.window
        };
        match self.probation[leg].candidates.iter().find(|it| it.evidence.is_some_and(is_alone)) {
            Some(&candidate) => self.take_over(leg, candidate, out),
            None => self.drop_oldest(leg, true, out),
        }
    }
}
