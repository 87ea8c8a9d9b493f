//! Decides what becomes of each candidate. There are three outcomes.
//!
//! - It joins the stream, if the stream turns out to have its packets.
//! - It is dropped, if the stream goes on beside it for longer than the reorder window.
//! - It takes over, if it has shown itself to be a sender, the reorder window has passed, and the stream is silent.
//!   That is the only way in which a new run begins. Nothing is lost by waiting, since its packets are kept.

use super::candidates::{Candidate, Evidence, MIN_SEQUENTIAL, Member, Waiting};
use super::timeline::{MAX_SKEW, SHORT_STEP};
use super::{Likeness, Order, Position, State};
use crate::format::{Agreement, Label};
use crate::io::Step;
use crate::sink::PacketSink;
use crate::{Buffer, Io, MILLISECOND, Nanos, SECOND, nanos_to_ticks};

/// A second sender on the stream's own leg needs this much silence: a second, less a little for jitter.
const SECOND_SENDER_TIMEOUT: Nanos = 950 * MILLISECOND;
/// A candidate is such a sender once it has run beside the stream for this long, beyond the reorder window. After
/// twice as long without proof, its packets are dropped.
const OVERLAP: Nanos = 100 * MILLISECOND;
/// A replayed file takes no time, so this many pictures count as silence too.
const SILENT_PICTURES: u32 = 16;
/// A passthrough stream with pauses this long is sparse, and one packet of it is as good as a picture.
const SPARSE: Nanos = 10 * MILLISECOND;

/// The sequence number and timestamp that a run ended with, and those that the next began with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Jump([(u32, u16, u32); 2]);

impl<B: Buffer> Order<B> {
    /// Acts on all that is due. Without `now`, no wait runs out.
    #[inline(never)]
    pub(super) fn review<I: Io<Buffer = B>>(
        &mut self,
        now: Option<Nanos>,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while !self.candidates.waiting.is_empty() {
            self.join_or_drop(out, step);
            self.release(None, out, step);
            match self.successor().filter(|&(_, time)| time <= now.unwrap_or(0)) {
                Some((at, _)) => self.take_over(at, out, step),
                None => break,
            }
        }
        self.release(now, out, step);
        for at in 0..self.candidates.all.len() {
            if now
                .is_some_and(|now| self.expiry(&self.candidates.all[at]).is_some_and(|expiry| expiry <= now))
            {
                self.drop_packets(at, step);
            }
        }
    }

    fn join_or_drop<I: Io<Buffer = B>>(&mut self, out: &mut impl PacketSink<I>, step: &mut Step<'_, I>) {
        let mut at = 0;
        while at < self.candidates.all.len() {
            if let Some(origin) = self.find_in_stream(at) {
                self.adopt(at, origin, |_| true, out, step);
                at = 0; // Its packets may show where an earlier candidate belongs.
            } else {
                at += 1;
            }
        }
        for at in 0..self.candidates.all.len() {
            let candidate = &self.candidates.all[at];
            if candidate.evidence.packets > 0 && self.is_outlived(candidate) {
                self.candidates.all[at].is_outlived |= candidate.successions >= 2;
                self.drop_packets(at, step);
            }
        }
    }

    /// When the stream last showed a sign of life that counts against a candidate.
    fn last_activity(&self, candidate: &Candidate) -> Nanos {
        self.progress.max(self.legs[candidate.leg].heard)
    }

    /// Once it has been, a candidate's packets are not kept again until the stream has fallen silent.
    fn is_outlived(&self, candidate: &Candidate) -> bool {
        let (activity, since) = (self.last_activity(candidate), candidate.evidence.since);
        let shares_leg = self.legs[candidate.leg].heard > candidate.born + self.window + OVERLAP;
        let timeout = if shares_leg { SECOND_SENDER_TIMEOUT } else { self.timeline.silence_timeout() };
        // A slow leg may bring the end of the old run a little beyond the window.
        let overlap = if candidate.successions >= 2 && !candidate.only_repeats() { OVERLAP } else { 0 };
        activity > since + self.window + overlap
            || candidate.is_outlived && (candidate.only_repeats() || since < activity + timeout)
    }

    /// The index that a candidate's first packet has in the stream, if it is of the stream.
    fn find_in_stream(&mut self, at: usize) -> Option<u64> {
        let candidate = self.candidates.all.get(at).filter(|candidate| candidate.evidence.packets > 0)?;
        let (tracker, timeline) = (&self.legs[candidate.leg], &self.timeline);
        let Candidate { first, probe, newest, .. } = *candidate;
        // A leg that has been away cannot be further behind than it may be.
        let since = newest.arrived.saturating_sub(self.window + timeline.silence_timeout());
        let since = if tracker.is_flowing(timeline, candidate.born) { 0 } else { since };
        let (mut is_contradicted, mut copies, mut probe_is_spent) =
            (candidate.is_contradicted, candidate.copies, false);
        let after = match candidate.only_repeats() || candidate.is_next_loop {
            true => tracker.highest.index,
            false if candidate.predates_lock => timeline.floor,
            false => tracker.highest.index.min(tracker.last.index),
        };
        for Member { label, offset, .. } in [probe, newest] {
            let Some(index) = timeline.recognise(&label, after, since) else { continue };
            let position = Position { index, label };
            let is_proof = match self.likeness(&position) {
                Likeness::Contradiction => {
                    (is_contradicted, copies) = (true, (offset, 0));
                    false
                }
                // Fingerprints can be the same by chance, so it takes several to outweigh a contradiction.
                Likeness::Copy if label.is_telling() => {
                    copies = (offset, copies.1 + u8::from(copies.0 != offset));
                    !is_contradicted || copies.1 >= 4
                }
                Likeness::Repeat => {
                    timeline.begins_picture(&position)
                        || label.is_telling()
                            && !is_contradicted
                            && timeline.has_timestamp(&position).unwrap_or(index < timeline.floor)
                }
                Likeness::Wanted => !is_contradicted && label.is_telling() && self.fits_hole(&position),
                _ => false,
            };
            if is_proof {
                return index.checked_add_signed(-offset);
            }
            probe_is_spent |= offset == probe.offset;
        }
        // Its own leg may have come near enough since to place it.
        let is_plain = !is_contradicted && !candidate.is_outlived;
        let placed = match tracker.state {
            // Or it has restarted as the other leg just has, though the two have no packet in common yet.
            State::Draining(ended)
                if first.arrived <= ended + self.window + MAX_SKEW
                    && first.label.ssrc == timeline.head.label.ssrc
                    && candidate.successions >= 2 =>
            {
                timeline.extrapolate(&timeline.head, &first.label, self.clock)
            }
            _ => tracker.place(&first.label, timeline, first.arrived),
        };
        if let Some(index) = placed
            && is_plain
            && !candidate.only_repeats()
            && !candidate.is_next_loop
            && index
                <= timeline.head.index + if candidate.successions > 0 { u32::MAX.into() } else { SHORT_STEP }
            && match self.likeness(&Position { index, label: first.label }) {
                Likeness::Copy => {
                    candidate.predates_lock || index.wrapping_add_signed(newest.offset) > timeline.head.index
                }
                likeness => likeness == Likeness::Wanted,
            }
        {
            return Some(index);
        }
        let candidate = &mut self.candidates.all[at];
        (candidate.is_contradicted, candidate.copies) = (is_contradicted, copies);
        if probe_is_spent || newest.arrived > probe.arrived + self.window + MAX_SKEW {
            candidate.probe = newest;
        }
        None
    }

    /// Whether a packet agrees with those on either side of its place. With T=0, any would.
    fn fits_hole(&self, position: &Position) -> bool {
        let ([Some(before), Some(after)], false) =
            (self.ring.neighbours(position.index), position.label.header.is_shuffled())
        else {
            return false;
        };
        self.timeline.agreement(before, position).min(self.timeline.agreement(position, after))
            >= Agreement::Unknown
    }

    /// Whether its packets are a sender's, rather than strays or duplicates.
    fn is_proven(&self, candidate: &Candidate) -> bool {
        let Evidence { since, packets, picture_starts, has_marker, repeats_run, unopposed, .. } =
            candidate.evidence;
        let interval = self.timeline.interval();
        let has_picture = if candidate.newest.label.is_opaque() {
            let is_sparse =
                !(1..SPARSE).contains(&interval) || since >= self.last_activity(candidate) + SECOND;
            packets >= 2 || is_sparse && !candidate.only_repeats()
        } else {
            picture_starts >= 2
                || picture_starts == 1 && packets >= if has_marker { 2 } else { MIN_SEQUENTIAL }
        };
        // A network repeats packets in a burst. A sender that goes back takes its time, unless it is a file in a loop.
        let time = candidate.newest.arrived.saturating_sub(candidate.evidence.unbroken_since);
        let is_whole_run =
            u64::from(packets) >= self.timeline.shortest_run() * 3 / 4 || picture_starts >= SILENT_PICTURES;
        let goes_back = repeats_run && (is_whole_run || time >= self.timeline.silence_timeout() / 2)
            || picture_starts >= 3 && time >= self.timeline.silence_timeout() * 4 / 3;
        // Old packets that come while a new run is under way are duplicates.
        let is_new_run = |other: &Candidate| {
            let is_under_way =
                other.evidence.packets > 0 && other.successions >= 2 && other.born < candidate.newest.arrived;
            other.leg == candidate.leg && is_under_way && !other.only_repeats() && !other.is_next_loop
        };
        let is_old_video =
            || candidate.only_repeats() && (!goes_back || self.candidates.all.iter().any(is_new_run));
        // A route that has become shorter mingles the start of a run with the end of the one before.
        let share = if candidate.only_repeats() { 2 } else { (picture_starts / 2).clamp(2, 8) };
        share * unopposed > packets && has_picture && !is_old_video()
    }

    fn jump_to(&self, first: &Label) -> Jump {
        Jump([&self.timeline.head.label, first].map(|label| (label.ssrc, label.sequence, label.timestamp)))
    }

    /// The candidate that is next to take over, and when.
    fn successor(&self) -> Option<(usize, Nanos)> {
        let holding = || self.candidates.all.iter().enumerate().filter(|(_, it)| it.evidence.packets > 0);
        let has_plenty = |leg: usize| {
            let own = holding()
                .map(|it| it.1)
                .filter(|it| it.leg == leg && 2 * it.evidence.unopposed > it.evidence.packets);
            let scale = if self.timeline.head.label.is_opaque() { SILENT_PICTURES } else { 1 };
            own.map(|it| it.evidence.picture_starts).sum::<u32>() >= SILENT_PICTURES * scale
        };
        holding().find_map(|(at, candidate)| {
            // A looped playout makes the same jump again and again, and need not prove it each time.
            let is_known_loop = self.last_jump == Some(self.jump_to(&candidate.first.label))
                && self.ring.held.is_empty()
                && self.legs[candidate.leg].state == State::Locked
                && !candidate.is_outlived;
            if !is_known_loop && !self.is_proven(candidate) {
                return None;
            }
            let silent = self.last_activity(candidate) + self.timeline.silence_timeout();
            let at_once = is_known_loop || has_plenty(0) && (!self.paired || has_plenty(1));
            Some((at, if at_once { 0 } else { silent.max(candidate.evidence.since + self.window) }))
        })
    }

    /// When the packets of a candidate that proves nothing are dropped.
    fn expiry(&self, candidate: &Candidate) -> Option<Nanos> {
        let since = candidate.evidence.unbroken_since.max(self.legs[candidate.leg].heard);
        (candidate.evidence.packets > 0 && !self.is_proven(candidate))
            .then(|| since + self.window + (2 * OVERLAP).max(3 * self.timeline.interval()))
    }

    pub(super) fn candidates_deadline(&self) -> Option<Nanos> {
        self.candidates.waiting.front()?;
        let expiries = self.candidates.all.iter().filter_map(|candidate| self.expiry(candidate));
        expiries.chain(self.successor().map(|successor| successor.1)).min()
    }

    /// Tells whether the stream, as it is now, has just had a picture with a packet's timestamp or a later one.
    pub(super) fn outdated(&self) -> impl Fn(&Label) -> bool + use<B> {
        let (head, reach) = (self.timeline.head.label, nanos_to_ticks((self.window + MAX_SKEW) as i64));
        move |label| (-reach..=0).contains(&label.ticks_after(&head))
    }

    fn take_over<I: Io<Buffer = B>>(
        &mut self,
        at: usize,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let candidate = &self.candidates.all[at];
        // Only the sender that is on air can go back. Any other must go on from the present.
        let tracker = &self.legs[candidate.leg];
        let overlaps = tracker.heard > candidate.born + self.window
            && !candidate.first.label.has_sender_of(&tracker.last.label);
        let may_go_back = tracker.state == State::Locked && !candidate.is_outlived && !overlaps;
        let own = self.candidates.waiting.iter().filter(|waiting| waiting.candidate == candidate.id);
        let (leg, head, is_outdated) = (candidate.leg, self.timeline.head, self.outdated());
        let is_current = |member: &Member| may_go_back || !is_outdated(&member.label);
        // One packet with a wrong timestamp must not speak for the rest.
        let mut members = own.map(|waiting| waiting.member).peekable();
        let mut pairs = std::iter::from_fn(|| Some((members.next()?, members.peek().copied())));
        let is_lone = candidate.evidence.packets == 1;
        let Some((first, _)) =
            pairs.find(|(it, next)| is_current(it) && next.map_or(is_lone, |next| is_current(&next)))
        else {
            return self.drop_packets(at, step);
        };
        let is_old = |it: &Waiting<B>| {
            usize::from(it.packet.leg) == leg
                && !is_current(&it.member)
                && it.member.label.timestamp != head.label.timestamp
        };
        let is_second_sender = candidate.is_outlived || self.candidates.waiting.iter().any(is_old);
        // It may be the same run, on a new leg or from a new address.
        let is_plain =
            !(is_second_sender || candidate.is_contradicted) && first.label.ssrc == head.label.ssrc;
        let goes_on = self
            .timeline
            .extrapolate(&head, &first.label, first.arrived)
            .filter(|&index| is_plain && index > head.index);
        let index = goes_on.unwrap_or_else(|| {
            while self.end_wait(out, step) {}
            out.restart(step);
            // A lone packet of video was a stray that happened to come first.
            step.counters.restarts += u64::from(head.index > self.timeline.first || head.label.is_opaque());
            self.last_jump = Some(self.jump_to(&first.label));
            self.ring.close();
            // The other leg's copy of the new run has contradicted the old one too.
            self.candidates
                .all
                .iter_mut()
                .for_each(|it| it.is_contradicted &= it.is_outlived || it.leg == leg);
            self.legs.iter_mut().for_each(|tracker| tracker.end_run(step.now));
            let index = self.timeline.begin_run(first.label, first.arrived);
            if is_second_sender {
                self.ring.skip_to(index);
            }
            index
        });
        self.adopt(at, index.wrapping_add_signed(-first.offset), is_current, out, step);
    }

    /// Makes the packets that pass `test` part of the stream, the candidate's first at `origin`.
    fn adopt<I: Io<Buffer = B>>(
        &mut self,
        at: usize,
        origin: u64,
        test: impl Fn(&Member) -> bool,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let Candidate { id, leg, .. } = self.candidates.all.remove(at);
        let mut must_lock = self.legs[leg].state != State::Locked;
        for other in self.candidates.all.iter_mut().filter(|other| other.leg == leg && must_lock) {
            other.predates_lock = !other.is_next_loop && !other.only_repeats();
        }
        let mut has_opposed = false;
        for _ in 0..self.candidates.waiting.len() {
            let waiting = match self.candidates.take_if_of(id) {
                Ok(waiting) => waiting,
                Err(other) => {
                    // The adopted packets oppose only those that came before them.
                    let evidence = other
                        .filter(|other| other.leg == leg && has_opposed)
                        .map(|other| &mut other.evidence);
                    evidence.into_iter().for_each(|it| it.unopposed = it.packets.min(it.unopposed + 1));
                    continue;
                }
            };
            let Member { label, offset, arrived } = waiting.member;
            let position = Position { index: origin.wrapping_add_signed(offset), label };
            let likeness = self.likeness(&position);
            if !test(&waiting.member) || matches!(likeness, Likeness::Contradiction | Likeness::Unknown) {
                step.discard(waiting.packet, waiting.reason);
                continue;
            }
            if std::mem::take(&mut must_lock) {
                self.legs[leg].lock(position, &self.timeline, arrived);
            }
            has_opposed |= likeness == Likeness::Wanted || position.index > self.legs[leg].highest.index;
            self.accept(waiting.packet, position, likeness, out, step);
        }
    }

    fn drop_packets(&mut self, at: usize, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let candidate = &mut self.candidates.all[at];
        let (id, held) = (candidate.id, std::mem::take(&mut candidate.evidence).packets);
        for _ in 0..if held > 0 { self.candidates.waiting.len() } else { 0 } {
            if let Ok(waiting) = self.candidates.take_if_of(id) {
                step.discard(waiting.packet, waiting.reason);
            }
        }
    }

    /// There are no buffers left to wait with, so the largest candidate takes over or is dropped.
    pub(super) fn decide_now<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let all = self.candidates.all.iter().map(|candidate| candidate.evidence).enumerate();
        match (self.successor(), all.max_by_key(|(_, evidence)| evidence.packets)) {
            (Some((at, _)), _) => self.take_over(at, out, step),
            (_, Some((at, evidence))) if evidence.unopposed > 4 * MIN_SEQUENTIAL => {
                self.take_over(at, out, step)
            }
            (_, Some((at, _))) => self.drop_packets(at, step),
            _ => {}
        }
    }

    /// Forgets the candidate that has the least to show.
    pub(super) fn make_room(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let worth = |it: &Candidate| (it.successions >= 2, it.newest.arrived);
        if let Some((at, _)) = self.candidates.all.iter().enumerate().min_by_key(|(_, it)| worth(it)) {
            self.drop_packets(at, step);
            self.candidates.all.remove(at);
        }
    }
}
