//! Decides where each packet goes: into the ring, onto probation, or away as a duplicate.

use super::probation::Waiting;
use super::ring::Held;
use super::{Likeness, Order, Position};
use crate::format::{Agreement, Label};
use crate::packet::Packet;
use crate::sink::{DropReason, MergeSink};
use crate::{Buffer, Nanos};

/// A packet's position, and how it compares with what the stream has there.
pub(super) type Placed = (Position, Likeness);

impl<B: Buffer> Order<B> {
    /// Gives a packet to the stream or to a candidate, whichever it continues better.
    #[inline(always)]
    pub(super) fn sort(&mut self, packet: Packet<B>, label: Label, out: &mut impl MergeSink<B>) {
        let (leg, now, timeline) = (usize::from(packet.leg), packet.arrived, &self.timeline);
        let tracker = &self.legs[leg];
        let position =
            tracker.extend_sequence(&label, timeline, now).filter(|_| !self.has_been_away(leg, now));
        let placed = position.map(|it| (it, self.likeness(&it)));
        let likeness = placed.map_or(Likeness::Unknown, |it| it.1);
        // A packet is needed if the stream lacks it, or if it is a copy that shows how far its leg has come.
        let needed = placed
            .filter(|it| likeness == Likeness::Wanted || likeness.is_repeat() && tracker.awaits(it.0.index));
        let fit = (needed.is_some(), likeness.is_consistent());
        match (self.probation[leg].claimant(&label, &tracker.highest.label, fit, timeline), needed) {
            (None, Some(needed)) => self.accept(packet, needed, out),
            (claimant, _) => self.set_aside(packet, claimant, placed, out),
        }
    }

    /// Finds a position above the index `after` for a packet that does not continue its leg. If a loop allows
    /// several, one above `recent` is preferred.
    pub(super) fn locate(&self, label: &Label, after: u64, recent: u64, now: Nanos) -> Option<Placed> {
        let timeline = &self.timeline;
        let from =
            std::cmp::min_by_key(&timeline.head, self.furthest(), |it| label.ticks_after(&it.label).abs());
        let near = || timeline.extrapolate(from, label, now).filter(|it| it.index > after);
        let long_ago = || (recent > after).then(|| timeline.recognise(label, after))?;
        let position = timeline.recognise(label, recent.max(after)).or_else(near).or_else(long_ago)?;
        Some((position, self.likeness(&position)))
    }

    #[inline]
    pub(super) fn likeness(&self, position: &Position) -> Likeness {
        if position.index < self.timeline.floor {
            return self.timeline.recall(position);
        } else if position.index < self.ring.next {
            return self.ring.recall(position).unwrap_or_else(|| self.timeline.recall(position));
        }
        let Some(held) = self.ring.get(position.index) else { return Likeness::Wanted };
        // Of two packets with one index, the one that fits its neighbours is kept.
        let fit = |position: &Position| {
            let [before, after] = self.agreements(position).map(|it| it.unwrap_or(Agreement::Unknown));
            // An empty packet is the worse choice, since dropping it loses no data.
            let best = if position.label.is_empty { Agreement::Contradicts } else { Agreement::Unknown };
            (before.min(after).min(best), before.max(after) == Agreement::Confirms)
        };
        let is_better = || (fit(position), true) > (fit(&held.position), held.in_turn);
        match Likeness::of(held.position.label.fingerprint, &position.label) {
            Likeness::Contradiction if is_better() => Likeness::Wanted,
            likeness => likeness,
        }
    }

    /// Takes a packet that belongs to the stream.
    #[inline(always)]
    fn accept(&mut self, packet: Packet<B>, (position, likeness): Placed, out: &mut impl MergeSink<B>) {
        let (tracker, index) = (&mut self.legs[usize::from(packet.leg)], position.index);
        let is_reordered = index < tracker.highest.index.max(tracker.last);
        out.counters().packets_reordered += u64::from(is_reordered && likeness != Likeness::Late);
        let in_turn = tracker.follow(position, &self.timeline, packet.arrived);
        if self.paired && tracker.highest.index == index {
            self.skew.observe(packet.leg, index, likeness == Likeness::Wanted, packet.arrived);
        }
        self.probation[usize::from(packet.leg)].interrupt();
        if likeness != Likeness::Wanted {
            self.ring.get_mut(index).into_iter().for_each(|held| held.in_turn |= in_turn);
            return out.discard(packet, likeness.drop_reason());
        }
        self.progress = self.progress.max(packet.arrived);
        let held = Held { packet, position, in_turn };
        if self.ring.held.is_empty() && self.ring.is_open() && self.is_ready(&held, None) {
            self.deliver(held, out);
        } else if let Some(replaced) = self.ring.insert(held) {
            out.discard(replaced.packet, |counters| &mut counters.dropped_stray);
        }
    }

    /// Puts a packet on probation, unless it is plainly a duplicate or a second sender's.
    #[inline(never)]
    fn set_aside(
        &mut self,
        packet: Packet<B>,
        claimant: Option<usize>,
        placed: Option<Placed>,
        out: &mut impl MergeSink<B>,
    ) {
        let (label, leg, now) = (Label::of(&packet), usize::from(packet.leg), packet.arrived);
        let (own, timeline) = (&self.legs[leg].highest, &self.timeline);
        let likeness = placed.or_else(|| self.locate(&label, 0, 0, now)).map_or(Likeness::Unknown, |it| it.1);
        let is_recent = placed.is_some_and(|it| own.index <= it.0.index + timeline.disorder());
        let may_begin_loop = !is_recent || label.starts_picture && !label.is_opaque();
        let says_nothing = label.is_empty && !label.is_opaque() && likeness == Likeness::Contradiction;
        if claimant.is_none() && (likeness.is_repeat() && !may_begin_loop || says_nothing) {
            return out.discard(packet, likeness.drop_reason());
        }
        let is_idle = own.index == 0;
        let is_foreign =
            label.ssrc != timeline.head.label.ssrc || !is_idle && label.source != own.label.source;
        let find =
            || self.probation[leg].find(&label, likeness.is_repeat(), is_foreign || is_idle, now, timeline);
        let at = claimant.unwrap_or_else(find);
        let is_second_sender = is_foreign || self.probation[leg].candidates[at].is_outlived && !is_idle;
        let reason: DropReason = match likeness {
            _ if is_second_sender && !likeness.is_repeat() => |counters| &mut counters.dropped_other_sender,
            // A slow leg still brings packets that were sent before the stream began.
            Likeness::Unknown if is_idle && self.outdated()(label.timestamp) => {
                |it| &mut it.dropped_duplicate
            }
            _ => likeness.drop_reason(),
        };
        let is_delayed_copy = timeline.is_analysis
            && likeness.is_repeat()
            && self.probation[leg].candidates[at].is_delayed_copy(&label);
        if is_delayed_copy || self.is_second_sender_blocked(leg, at, likeness) {
            out.discard(packet, reason);
        } else {
            let probation = &mut self.probation[leg];
            let candidate = &mut probation.candidates[at];
            // A slow leg may begin with packets from before the stream did.
            candidate.is_repeat |= is_idle && likeness == Likeness::Repeat;
            candidate.add_evidence(label, now, own.index.saturating_sub(timeline.first), timeline);
            probation.waiting.push_back(Waiting { packet, is_repeat: candidate.is_repeat, reason });
        }
        self.probation[leg].extend(at, label, now);
    }
}
