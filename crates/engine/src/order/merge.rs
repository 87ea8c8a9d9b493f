//! Decides when the first packet leaves the ring, and whether it is delivered or dropped as a stray.

use super::ring::Held;
use super::timeline::SHORT_STEP;
use super::{Order, Position};
use crate::format::Agreement;
use crate::sink::MergeSink;
use crate::{Buffer, MILLISECOND, Nanos};

/// More sequence numbers than this between two successive pictures are a jump, not lost empty packets.
const MAX_EMPTY_PACKETS: u64 = 256;
/// How long an unconfirmed packet may wait for the next packet of its leg.
const CONFIRMATION_TIMEOUT: Nanos = 100 * MILLISECOND;

impl<B: Buffer> Order<B> {
    /// Delivers the packets that need not wait any longer. Without `now`, no wait runs out.
    pub(super) fn release(&mut self, now: Option<Nanos>, out: &mut impl MergeSink<B>) {
        while let Some(first) = self.ring.held.front()
            && (self.is_ready(first, self.ring.held.get(1)) || now.is_some() && self.merge_deadline() <= now)
        {
            self.end_wait(out);
        }
    }

    /// Returns whether a packet can be delivered: it is the next one, and the packet before or after it
    /// confirms its header.
    #[inline]
    pub(super) fn is_ready(&self, first: &Held<B>, successor: Option<&Held<B>>) -> bool {
        let (Position { index, label }, head) = (&first.position, &self.timeline.head);
        if !self.ring.is_open() {
            // The gateway has no use for packets from before the first picture's start, but an analysis has.
            let awaits_earlier = self.timeline.is_analysis && self.ring.held.len() as u64 <= SHORT_STEP;
            return label.starts_picture && !first.packet.is_shuffled() && !awaits_earlier;
        }
        let goes_on = || first.in_turn && label.may_share_picture(&head.label);
        match self.timeline.agreement(head, &first.position) {
            _ if *index != self.ring.next => false,
            Agreement::Confirms => true,
            Agreement::Unknown if goes_on() => true,
            _ => successor.is_some_and(|it| it.position.index == index + 1) && !self.is_stray(first),
        }
    }

    /// Returns how well a packet agrees with the nearest packet on each side, where there is one. The packet
    /// must not lie before the ring's next index.
    pub(super) fn agreements(&self, position: &Position) -> [Option<Agreement>; 2] {
        let [before, after] = self.ring.neighbours(position.index);
        // A neighbour that is far ahead may well have a wrong header itself.
        let after = after.filter(|it| it.index <= position.index + SHORT_STEP);
        let before = before.or(self.ring.is_open().then_some(&self.timeline.head));
        let agreement = |earlier, later| self.timeline.agreement(earlier, later);
        [before.map(|it| agreement(it, position)), after.map(|it| agreement(position, it))]
    }

    /// Whether the first packet has a wrong header.
    fn is_stray(&self, first: &Held<B>) -> bool {
        let (position, leg) = (&first.position, &self.legs[usize::from(first.packet.leg)]);
        let before = self.timeline.agreement(&self.timeline.head, position);
        // The packet is a stray if its leg has gone on, and no other packet of that leg has come as far.
        let is_unconfirmed = match before {
            Agreement::Confirms => return false,
            _ if leg.highest.index >= position.index => false,
            Agreement::Contradicts => !(first.in_turn && position.label.starts_picture),
            _ if position.index > self.ring.next + SHORT_STEP => leg.advanced > first.packet.arrived,
            _ => !self.timeline.is_analysis && leg.advanced > first.packet.arrived + self.window,
        };
        // It is also a stray if its neighbours agree better with each other than with it.
        let Some(Held { position: successor, .. }) = self.ring.held.get(1).filter(|_| !is_unconfirmed) else {
            return is_unconfirmed;
        };
        let after =
            (successor.index == position.index + 1).then(|| self.timeline.agreement(position, successor));
        let across = self.timeline.agreement(&self.timeline.head, successor);
        match before.min(after.unwrap_or(before)) {
            Agreement::Contradicts => across > before.min(Agreement::Doubts),
            worst => worst == Agreement::Doubts && across == Agreement::Confirms,
        }
    }

    /// Returns when the first packet stops waiting. It waits for the reorder window, and longer while the
    /// next packet of a leg could fill the hole or confirm it.
    pub(super) fn merge_deadline(&self) -> Option<Nanos> {
        let (Held { packet, position, .. }, next) = (self.ring.held.front()?, self.ring.next);
        let is_doubtful = (position.index > next || !position.label.is_opaque())
            && self.timeline.agreement(&self.timeline.head, position) < Agreement::Confirms;
        let by_leg = self.legs.iter().map(|leg| {
            let is_at_hole = leg.last + 1 == next || leg.last < next && leg.highest.index + 1 == next;
            if is_at_hole && (position.index > next || leg.last_seen > packet.arrived) {
                leg.last_seen + self.timeline.silence_timeout()
            } else if is_doubtful && leg.last == position.index {
                leg.last_seen + CONFIRMATION_TIMEOUT
            } else {
                0
            }
        });
        let parity_wait = if self.ring.is_open() && position.index > next { self.parity_wait } else { 0 };
        Some(by_leg.fold(packet.arrived + self.window.max(parity_wait), Nanos::max))
    }

    /// Delivers or drops the first packet. Returns whether there was one.
    pub(super) fn end_wait(&mut self, out: &mut impl MergeSink<B>) -> bool {
        let is_open = self.ring.is_open();
        let is_stray = is_open && self.ring.held.front().is_some_and(|first| self.is_stray(first));
        let Some(first) = self.ring.pop() else { return false };
        let (head, Position { index, label }) = (self.timeline.head, first.position);
        if index == self.ring.next
            && self.timeline.agreement(&head, &first.position) == Agreement::Contradicts
        {
            self.timeline.note_contradiction();
        }
        if is_stray {
            out.discard(first.packet, |counters| &mut counters.dropped_stray);
            return true;
        }
        let is_next_picture = head.label.marker
            && label.starts_picture
            && self.timeline.is_usual_step(label.ticks_after(&head.label));
        match if is_open { index - self.ring.next } else { 0 } {
            0 => {}
            lost if lost > MAX_EMPTY_PACKETS && is_next_picture => out.counters().restarts += 1,
            lost => {
                out.counters().packets_lost += lost;
                out.gap(lost);
            }
        }
        self.ring.skip_to(index);
        self.deliver(first, out);
        true
    }

    #[inline(always)]
    pub(super) fn deliver(&mut self, held: Held<B>, out: &mut impl MergeSink<B>) {
        let Held { mut packet, position, .. } = held;
        self.ring.advance(position.label.fingerprint);
        self.timeline.record(position, packet.arrived);
        packet.index = position.index;
        packet.lag = self.lag_of(packet.leg);
        out.packet(packet);
    }
}
