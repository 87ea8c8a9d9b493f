//! Shows the holes that the ring is waiting for, and fills them with packets that were resent or restored.
//!
//! Such a packet says nothing about its leg. It cannot move the leg or begin a run, and the leg still counts it as lost.

use std::ops::Range;

use super::ring::Held;
use super::timeline::{LONG_STEP, SHORT_STEP};
use super::{Likeness, Order, Position};
use crate::format::Label;
use crate::packet::Packet;
use crate::sink::{DropReason, MergeSink};
use crate::{Buffer, NEAR_TICKS, Nanos};

impl<B: Buffer> Order<B> {
    /// Takes a packet if it fills a hole, and returns its index. Otherwise returns the packet, and why it is of no use.
    pub(crate) fn repair(
        &mut self,
        mut packet: Packet<B>,
        out: &mut impl MergeSink<B>,
    ) -> Result<u64, (Packet<B>, DropReason)> {
        self.advance_clock(packet.arrived);
        let label = Label::of(&packet);
        let Some(position) = self.place_repair(label) else {
            return Err((packet, Likeness::Unknown.drop_reason()));
        };
        let successor = self.ring.from(position.index).next();
        let likeness = match self.likeness(&position) {
            Likeness::Wanted if successor.is_some_and(|it| it.position.index == position.index) => {
                Likeness::Contradiction
            }
            Likeness::Wanted if !self.has_timestamp_between_neighbours(&position) => Likeness::Unknown,
            likeness => likeness,
        };
        if likeness != Likeness::Wanted {
            return Err((packet, likeness.drop_reason()));
        }
        // It takes the time of the packet after it, so that neither the wait for a hole nor the schedule moves.
        if let Some(Held { packet: after, .. }) = successor {
            (packet.arrived, packet.leg) = (after.arrived.min(packet.arrived), after.leg);
        }
        self.ring.insert(Held { packet, position, in_turn: true });
        self.review(None, out);
        Ok(position.index)
    }

    /// The first index with the packet's sequence number from the start of the ring on, or else the one before that.
    fn place_repair(&self, label: Label) -> Option<Position> {
        let first = if self.ring.is_open() {
            self.ring.next
        } else {
            self.ring.held.front()?.position.index - LONG_STEP
        };
        let index = first + u64::from(label.sequence.wrapping_sub(first as u16));
        let index =
            if index <= self.furthest().index.max(first) + LONG_STEP { index } else { index - (1 << 16) };
        (label.ssrc == self.timeline.head.label.ssrc).then_some(Position { index, label })
    }

    /// A packet from one wrap earlier has the right sequence number, but not the right timestamp.
    fn has_timestamp_between_neighbours(&self, Position { index, label }: &Position) -> bool {
        let [before, after] = self.ring.neighbours(*index);
        let before = before.or(self.ring.is_open().then_some(&self.timeline.head));
        let slack = if label.may_step_back() { NEAR_TICKS } else { 0 };
        let is_near = |other: &Position| label.ticks_after(&other.label).abs() <= slack;
        before.into_iter().chain(after).any(is_near)
            || before.is_none_or(|it| label.ticks_after(&it.label) > 0)
                && after.is_none_or(|it| label.ticks_after(&it.label) < 0)
    }

    /// The index up to which the holes are real. A lone packet far ahead may merely have a wrong sequence number.
    pub(crate) fn known_end(&self) -> u64 {
        let reached = self.legs.iter().map(|leg| {
            Some(leg.furthest().index)
                .filter(|&it| it <= leg.highest.index + SHORT_STEP)
                .unwrap_or(leg.highest.index)
        });
        reached.max().unwrap_or(0)
    }

    /// The first run of indices in `within` that the ring is waiting for.
    pub(crate) fn next_hole(&self, within: Range<u64>) -> Option<Range<u64>> {
        // A run that begins in the middle of a picture waits for that picture's start, and has holes meanwhile.
        let first = if self.ring.is_open() { self.ring.next } else { self.ring.held.front()?.position.index };
        let mut start = within.start.max(first);
        for held in self.ring.from(start).map(|held| held.position.index) {
            if start >= within.end || held > start {
                return Some(start..held.min(within.end)).filter(|hole| !hole.is_empty());
            }
            start = held + 1;
        }
        None
    }

    /// How far a leg has come, if it has brought a packet of this run since that time.
    pub(crate) fn leg_reached(&self, leg: usize, since: Nanos) -> Option<u64> {
        let tracker = &self.legs[leg];
        Some(tracker.furthest().index)
            .filter(|&index| index >= self.timeline.floor && tracker.last_seen >= since)
    }
}
