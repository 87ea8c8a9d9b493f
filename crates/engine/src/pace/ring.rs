//! A queue that goes round only as much of its memory as it needs. A packet then takes a slot that has
//! only just been vacated, and is still in the cache.
//!
//! A `VecDeque` that is never empty goes round all of it, which for a paced stream is megabytes.

use crate::Io;
use crate::io::prefetch_lines;

/// The initial capacity, which is enough for an HD pair at the default delay. Blocks this small lie side by side
/// in the heap. Each large block has page tables of its own, which makes a TLB miss several times as slow.
const SMALL: usize = 640;

#[repr(C)] // The usual packet needs only the start.
pub(super) struct Ring<T> {
    slots: Vec<Option<T>>,
    head: usize,
    len: usize,
    /// The whole capacity, until `slots` is outgrown and the two change places.
    spare: Vec<Option<T>>,
}

/// The slots that a queue of this length goes round.
fn width_for(len: usize) -> usize {
    len + len / 16 + 4
}

impl<T> Ring<T> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let (mut slots, spare) = (Vec::with_capacity(capacity.min(SMALL)), Vec::with_capacity(capacity));
        // Writing to them now spares the worker the page faults.
        slots.resize_with(capacity.min(SMALL), || None);
        slots.clear();
        Self { slots, head: 0, len: 0, spare }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn front(&self) -> Option<&T> {
        self.slots.get(self.head)?.as_ref()
    }

    /// Starts loading the slot that is `position` places behind the front, and the next.
    #[inline(always)]
    pub(super) fn prefetch<I: Io>(&self, position: usize) {
        let slot = self.head + position;
        if let Some(slot) = self.slots.get(slot.checked_sub(self.slots.len()).unwrap_or(slot)) {
            prefetch_lines::<I>(slot, 2);
        }
    }

    #[inline(always)]
    pub(super) fn pop_front(&mut self) -> Option<T> {
        let item = self.slots.get_mut(self.head)?.take()?;
        (self.head, self.len) = (self.head + 1, self.len - 1);
        if self.head == self.slots.len() {
            self.begin_lap();
        }
        Some(item)
    }

    #[inline(always)]
    pub(super) fn push_back(&mut self, item: T) {
        if self.len == self.slots.len() {
            self.widen();
        }
        let end = self.head + self.len;
        let end = end.checked_sub(self.slots.len()).unwrap_or(end);
        self.slots[end].get_or_insert(item);
        self.len += 1;
    }

    /// After a backlog, the ring narrows again by one slot a lap.
    #[cold]
    fn begin_lap(&mut self) {
        self.head = 0;
        if self.slots.len() > width_for(self.len) {
            self.slots.pop();
        }
    }

    /// Allocates only beyond the capacity that it was made with.
    #[cold]
    fn widen(&mut self) {
        self.slots.rotate_left(std::mem::take(&mut self.head));
        if self.len == self.slots.capacity() && self.len < self.spare.capacity() {
            self.spare.append(&mut self.slots);
            std::mem::swap(&mut self.slots, &mut self.spare);
        }
        let (wanted, capacity) = (width_for(self.len), self.slots.capacity());
        self.slots.resize_with(if self.len < capacity { wanted.min(capacity) } else { wanted }, || None);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use jpegxs::synthetic::Random;

    use super::*;

    #[test]
    fn agrees_with_a_deque() {
        for capacity in [0, 40, SMALL, SMALL + 1, 4 * SMALL] {
            let (mut ring, mut deque, mut random) =
                (Ring::with_capacity(capacity), VecDeque::new(), Random(1));
            for item in 0..10_000 {
                if random.below(100) < [60, 40][item / 2500 % 2] {
                    ring.push_back(item);
                    deque.push_back(item);
                } else {
                    assert_eq!(ring.pop_front(), deque.pop_front());
                }
                assert_eq!((ring.len(), ring.front()), (deque.len(), deque.front()));
            }
        }
    }

    #[test]
    fn fills_its_capacity_in_the_memory_that_it_was_made_with() {
        let mut ring = Ring::with_capacity(4 * SMALL);
        let (small, large) = (ring.slots.as_ptr(), ring.spare.as_ptr());
        (0..4 * SMALL).for_each(|item| ring.push_back(item));
        assert_eq!((ring.slots.as_ptr(), ring.spare.as_ptr()), (large, small));
    }
}
