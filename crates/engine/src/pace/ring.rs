//! A queue that goes round only as much of its memory as it has needed, so that it stays in the cache.
//!
//! A `VecDeque` that is never empty goes round all of it, which for a paced stream is megabytes.

pub(super) struct Ring<T> {
    slots: Vec<Option<T>>,
    head: usize,
    len: usize,
}

impl<T> Ring<T> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { slots: Vec::with_capacity(capacity), head: 0, len: 0 }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn front(&self) -> Option<&T> {
        self.slots.get(self.head)?.as_ref()
    }

    /// Of the slot so far behind the front, for a prefetch. Beyond one turn it is not in the ring.
    #[inline(always)]
    pub(super) fn address(&self, position: usize) -> *const u8 {
        let slot = self.head + position;
        self.slots.as_ptr().wrapping_add(slot.checked_sub(self.slots.len()).unwrap_or(slot)).cast()
    }

    #[inline(always)]
    pub(super) fn pop_front(&mut self) -> Option<T> {
        let item = self.slots.get_mut(self.head)?.take()?;
        self.head = if self.head + 1 == self.slots.len() { 0 } else { self.head + 1 };
        self.len -= 1;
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

    /// Allocates only beyond the capacity that it was made with.
    #[cold]
    fn widen(&mut self) {
        self.slots.rotate_left(std::mem::take(&mut self.head));
        let (wanted, capacity) = (self.len + self.len / 2 + 16, self.slots.capacity());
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
        let (mut ring, mut deque, mut random) = (Ring::with_capacity(40), VecDeque::new(), Random(1));
        for item in 0..10_000 {
            if random.below(100) < [55, 45][item / 2500 % 2] {
                ring.push_back(item);
                deque.push_back(item);
            } else {
                assert_eq!(ring.pop_front(), deque.pop_front());
            }
            assert_eq!((ring.len(), ring.front()), (deque.len(), deque.front()));
        }
    }
}
