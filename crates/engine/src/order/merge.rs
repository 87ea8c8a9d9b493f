//! Decides when the first packet in the ring leaves it, and whether as part of the stream.

use super::Order;
use super::ring::Held;
use super::timeline::SHORT_STEP;
use super::tracker::{MAX_UNCONFIRMED_STEP, State, Tracker};
use crate::format::Agreement;
use crate::io::Step;
use crate::sink::PacketSink;
use crate::{Buffer, Io, Nanos};

/// More sequence numbers than this between two successive pictures are a jump, not lost empty packets.
const MAX_EMPTY_PACKETS: u64 = 256;

impl<B: Buffer> Order<B> {
    /// Delivers the packets that need not wait any longer. Without `now`, no wait runs out.
    pub(super) fn release<I: Io<Buffer = B>>(
        &mut self,
        now: Option<Nanos>,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while let Some(first) = self.ring.held.front()
            && (self.is_ready(first) || now.is_some() && self.merge_deadline() <= now)
        {
            self.end_wait(out, step);
        }
    }

    fn is_ready(&self, first: &Held<B>) -> bool {
        let position = &first.position;
        if !self.ring.is_open() {
            // Nothing before the start of a picture is worth waiting for.
            return position.label.starts_picture && !first.packet.is_shuffled();
        }
        // Only its second packet can speak for a picture's timestamp.
        let is_passed = match position.label.starts_picture && !position.label.may_step_back() {
            true => self.ring.held.get(1).is_some_and(|next| next.position.index == position.index + 1),
            false => self.timeline.head.index > position.index,
        };
        position.index == self.ring.next
            && !self.is_stray(first)
            && (first.in_turn
                || is_passed
                || self.timeline.agreement(&self.ring.delivered, position) == Agreement::Confirms)
    }

    /// Whether the first packet has a wrong header.
    fn is_stray(&self, first: &Held<B>) -> bool {
        let (position, leg) = (&first.position, &self.legs[usize::from(first.packet.leg)]);
        let (hole, before) =
            (position.index - self.ring.next, self.timeline.agreement(&self.ring.delivered, position));
        let (is_outlived, is_unconfirmed) =
            (leg.last.index < position.index, leg.highest.index < position.index);
        // Its own leg speaks against it.
        let is_disowned = match before {
            Agreement::Confirms => return false,
            Agreement::Contradicts if is_outlived => true,
            Agreement::Contradicts if is_unconfirmed && hole == 0 => {
                !position.label.starts_picture && !self.timeline.is_erratic()
            }
            Agreement::Unknown => is_unconfirmed && is_outlived && hole > 0,
            _ => is_unconfirmed && hole > MAX_UNCONFIRMED_STEP,
        };
        // Or its neighbours agree better with each other than with it.
        let successor = self.ring.held.get(1).filter(|_| !first.in_turn && !self.timeline.is_erratic());
        is_disowned
            || successor.is_some_and(|Held { position: successor, .. }| {
                let after = (successor.index == position.index + 1)
                    .then(|| self.timeline.agreement(position, successor));
                match (
                    before.min(after.unwrap_or(before)),
                    self.timeline.agreement(&self.ring.delivered, successor),
                ) {
                    (Agreement::Contradicts, across) => across > before.min(Agreement::Doubts),
                    (Agreement::Doubts, across) => across == Agreement::Confirms,
                    _ => false,
                }
            })
    }

    /// The first packet waits for the reorder window, and beyond it while a leg is about to bring the next.
    pub(super) fn merge_deadline(&self) -> Option<Nanos> {
        let first = self.ring.held.front()?;
        let (by_window, is_wide) =
            (first.packet.arrived + self.window, first.position.index > self.ring.next + SHORT_STEP);
        let is_at_hole = |leg: &&Tracker| {
            let at = if is_wide { leg.last.index } else { leg.highest.index };
            let is_awaited = first.position.index > self.ring.next || leg.heard > first.packet.arrived;
            is_awaited
                && leg.state == State::Locked
                && [at, leg.highest.index].contains(&self.ring.next.wrapping_sub(1))
        };
        let by_leg =
            self.legs.iter().filter(is_at_hole).map(|leg| leg.heard + self.timeline.silence_timeout());
        Some(by_leg.fold(by_window, Nanos::max))
    }

    /// Delivers or drops the first packet. Returns whether there was one.
    pub(super) fn end_wait<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) -> bool {
        let is_stray =
            self.ring.is_open() && self.ring.held.front().is_some_and(|first| self.is_stray(first));
        let Some(first) = self.ring.pop() else { return false };
        if is_stray {
            step.discard(first.packet, |counters| &mut counters.dropped_stray);
            return true;
        }
        let (before, label) = (&self.ring.delivered.label, &first.position.label);
        match if self.ring.is_open() { first.position.index - self.ring.next } else { 0 } {
            0 => {}
            lost if lost > MAX_EMPTY_PACKETS
                && before.marker
                && label.starts_picture
                && self.timeline.is_usual_step(label.ticks_after(before)) =>
            {
                step.counters.restarts += 1
            }
            lost => {
                step.counters.packets_lost += lost;
                out.gap(lost);
            }
        }
        self.ring.skip_to(first.position.index);
        self.deliver(first, out, step);
        true
    }

    #[inline(always)]
    pub(super) fn deliver<I: Io<Buffer = B>>(
        &mut self,
        Held { mut packet, position, .. }: Held<B>,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.ring.advance(position.label.fingerprint);
        self.ring.delivered = position;
        packet.index = position.index;
        packet.lag = self.skew.lag_of(packet.leg).min(self.window).try_into().unwrap_or(u32::MAX);
        out.packet(packet, step);
    }
}
