//! At most one time for each stream, with the earliest always at hand.

use crate::{MAX_STREAMS, Nanos, StreamId};

const UNSET: u16 = u16::MAX;

/// A binary heap that knows where each stream's entry is, so that an entry moves rather than piles up.
pub(crate) struct Timers {
    heap: Vec<(Nanos, StreamId)>,
    positions: Vec<u16>,
}

impl Timers {
    pub(crate) fn new() -> Self {
        Self { heap: Vec::with_capacity(MAX_STREAMS), positions: vec![UNSET; MAX_STREAMS] }
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Option<(Nanos, StreamId)> {
        self.heap.first().copied()
    }

    #[inline]
    pub(crate) fn set(&mut self, stream: StreamId, time: Option<Nanos>) {
        let position = self.positions[stream.index()];
        match (position, time) {
            (UNSET, None) => {}
            (UNSET, Some(time)) => {
                self.heap.push((time, stream));
                self.settle(self.heap.len() - 1, (time, stream));
            }
            (_, Some(time)) if self.heap[usize::from(position)].0 == time => {}
            (_, Some(time)) => self.settle(position.into(), (time, stream)),
            (_, None) => {
                self.positions[stream.index()] = UNSET;
                if let Some(last) = self.heap.pop().filter(|last| last.1 != stream) {
                    self.settle(position.into(), last);
                }
            }
        }
    }

    /// Puts `entry` in the place `at`, or wherever above or below it belongs.
    fn settle(&mut self, mut at: usize, entry: (Nanos, StreamId)) {
        while at > 0 && entry.0 < self.heap[(at - 1) / 2].0 {
            self.put(at, self.heap[(at - 1) / 2]);
            at = (at - 1) / 2;
        }
        while let Some(left) = self.heap.get(2 * at + 1) {
            let child =
                2 * at + 1 + usize::from(self.heap.get(2 * at + 2).is_some_and(|right| right.0 < left.0));
            if entry.0 <= self.heap[child].0 {
                break;
            }
            self.put(at, self.heap[child]);
            at = child;
        }
        self.put(at, entry);
    }

    fn put(&mut self, at: usize, entry: (Nanos, StreamId)) {
        self.heap[at] = entry;
        self.positions[entry.1.index()] = at as u16;
    }
}

#[cfg(test)]
mod tests {
    use jpegxs::synthetic::Random;

    use super::*;

    #[test]
    fn agrees_with_a_plain_table() {
        let (mut timers, mut table, mut random) = (Timers::new(), [None; 20], Random(1));
        for _ in 0..10_000 {
            let stream = random.below(table.len());
            table[stream] = (!random.one_in(3)).then(|| random.number() % 100);
            timers.set(StreamId(stream as u16), table[stream]);
            assert_eq!(timers.earliest().map(|entry| entry.0), table.iter().flatten().min().copied());
            assert!(timers.earliest().is_none_or(|(time, stream)| table[stream.index()] == Some(time)));
        }
    }
}
