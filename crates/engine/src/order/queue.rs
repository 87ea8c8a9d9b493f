//! Packets that wait behind a hole in the sequence numbers.

use std::collections::VecDeque;

use super::gaps::Gaps;
use crate::arrival::Arrival;
use crate::delivery::Delivery;
use crate::io::Step;
use crate::{Buffer, Io, MILLISECOND, Nanos, Settings};

/// A hole wider than this is not believed on the word of one packet.
const WIDE_HOLE: u64 = 16;
const LONE_PACKET_WAIT: Nanos = 100 * MILLISECOND;

pub(super) struct Queue<B> {
    /// The place to deliver next; 0 until the first is chosen.
    pub(super) next: u64,
    /// In order of place.
    held: VecDeque<Arrival<B>>,
    /// When a packet last arrived that could be delivered at once.
    pub(super) progressed: Nanos,
    window: Nanos,
    paired: bool,
    given_up: Gaps,
}

impl<B: Buffer> Queue<B> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            next: 0,
            held: VecDeque::with_capacity(settings.queue_capacity(usize::MAX)),
            progressed: 0,
            window: settings.reorder_window,
            paired: settings.legs > 1,
            given_up: Gaps::new(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn wants(&self, place: u64) -> bool {
        place == self.next || place > self.next && self.slot_for(place).is_some()
    }

    /// Where a packet goes among those held, unless it is there already.
    #[inline]
    fn slot_for(&self, place: u64) -> Option<usize> {
        if self.held.back().is_none_or(|last| last.place < place) {
            return Some(self.held.len());
        }
        self.held.binary_search_by_key(&place, |held| held.place).err()
    }

    /// May say no of an old place that was.
    #[inline(always)]
    pub(super) fn has_delivered(&self, place: u64) -> bool {
        place < self.next && self.given_up.are_before(place)
    }

    #[inline(always)]
    pub(super) fn offer(
        &mut self,
        packet: Arrival<B>,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        if packet.place == self.next {
            self.next += 1;
            self.progressed = step.now;
            out.receive(packet, step);
            if !self.held.is_empty() {
                self.deliver_ready(out, step);
            }
        } else if packet.place < self.next {
            self.discard_unwanted(packet, step);
        } else {
            self.hold(packet, out, step);
        }
    }

    #[inline]
    pub(super) fn discard_unwanted(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        match self.given_up.fill(packet.place) {
            true => step.discard(packet, |counters| &mut counters.dropped_late),
            false => step.discard(packet, |counters| &mut counters.dropped_duplicate),
        }
    }

    #[inline(never)]
    fn hold(&mut self, packet: Arrival<B>, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let Some(slot) = self.slot_for(packet.place) else { return self.discard_unwanted(packet, step) };
        // Nothing before the start of a picture is worth waiting for.
        let opens_stream = self.next == 0 && slot == 0 && packet.starts_picture() && !packet.is_shuffled();
        self.held.insert(slot, packet);
        step.holding = true;
        if opens_stream {
            self.progressed = step.now;
            self.give_up(out, step);
        }
    }

    #[inline(never)]
    fn deliver_ready(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while self.held.front().is_some_and(|packet| packet.place <= self.next)
            && let Some(packet) = self.held.pop_front()
        {
            if packet.place < self.next {
                self.discard_unwanted(packet, step);
            } else {
                self.next += 1;
                out.receive(packet, step);
            }
        }
        if self.held.is_empty() {
            self.held.clear(); // Starts again at the front, which is in the cache.
        }
    }

    /// When to stop waiting for the first hole.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Nanos> {
        let first = self.held.front()?;
        Some(
            match self.held.len() {
                _ if self.next == 0 || first.place - self.next <= WIDE_HOLE || self.first_is_stray() => {
                    first.arrived
                }
                1 => first.arrived.max(self.progressed) + LONE_PACKET_WAIT,
                _ => first.arrived.max(self.progressed),
            } + self.window,
        )
    }

    /// Far ahead and almost alone, while the packets before it keep coming in their order.
    fn first_is_stray(&self) -> bool {
        self.held.front().is_some_and(|first| {
            let far = self.next > 0 && first.place - self.next > WIDE_HOLE;
            far && !self.paired && self.held.len() <= 2 && self.progressed > first.arrived
        })
    }

    pub(super) fn expire(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while self.deadline().is_some_and(|deadline| deadline <= step.now) {
            self.give_up(out, step);
        }
    }

    /// Stops waiting for the first hole. Returns whether there was one.
    pub(super) fn give_up(
        &mut self,
        out: &mut Delivery<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> bool {
        if self.first_is_stray()
            && let Some(stray) = self.held.pop_front()
        {
            step.discard(stray, |counters| &mut counters.dropped_stray);
            return true;
        }
        let Some(first) = self.held.front() else { return false };
        if self.next > 0 {
            let missing = first.place - self.next;
            if out.unshuffle.converter.follows_directly(first, missing) {
                step.counters.restarts += 1;
            } else {
                step.counters.packets_lost += missing;
                self.given_up.open(self.next..first.place);
                out.unshuffle.lose(missing);
            }
        }
        self.next = first.place;
        self.deliver_ready(out, step);
        true
    }

    /// Delivers all that it holds, and starts afresh.
    pub(super) fn end_run(&mut self, out: &mut Delivery<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while self.give_up(out, step) {}
        self.next = 0;
        self.given_up.clear();
    }
}
