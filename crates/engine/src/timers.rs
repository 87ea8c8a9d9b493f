//! Keeps at most one deadline for each stream, and finds the earliest in constant time.

use std::hint::select_unpredictable;

use crate::{MAX_STREAMS, Nanos, StreamId};

/// Marks a stream without a deadline. It is below the maximum because a comparison adds one to it.
const UNSET: Nanos = Nanos::MAX - 1;

/// A tournament tree: each node holds the earlier of its two children, and the streams are the leaves. Unlike
/// a heap's, its updates have no branch that could be mispredicted.
///
/// The lower stream wins a tie, so that streams locked to one clock keep their order, and each its spacing.
pub(crate) struct Timers {
    times: Box<[Nanos; 2 * MAX_STREAMS]>,
    streams: Box<[u16; 2 * MAX_STREAMS]>,
    /// The lowest node above all the streams that have had a time.
    top: usize,
}

impl Timers {
    pub(crate) fn new() -> Self {
        let streams = std::array::from_fn(|node| node.saturating_sub(MAX_STREAMS) as u16);
        Self { times: Box::new([UNSET; 2 * MAX_STREAMS]), streams: Box::new(streams), top: MAX_STREAMS }
    }

    #[inline(always)]
    pub(crate) fn earliest(&self) -> Option<(Nanos, StreamId)> {
        let top = self.top % (2 * MAX_STREAMS);
        (self.times[top] != UNSET).then_some((self.times[top], StreamId(self.streams[top])))
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, stream: StreamId, time: Option<Nanos>) {
        let time = time.map_or(UNSET, |time| time.min(UNSET - 1));
        if self.times[MAX_STREAMS + stream.index() % MAX_STREAMS] != time {
            self.replay(stream.0, time);
        }
    }

    fn replay(&mut self, mut stream: u16, mut time: Nanos) {
        while usize::from(stream) * self.top >= MAX_STREAMS {
            (self.times[self.top / 2], self.streams[self.top / 2]) =
                (self.times[self.top], self.streams[self.top]);
            self.top /= 2;
        }
        let mut node = MAX_STREAMS + usize::from(stream) % MAX_STREAMS;
        self.times[node] = time;
        while node > 2 * self.top - 1 {
            let rival_wins = self.times[node ^ 1] < time + (node & 1) as Nanos;
            time = select_unpredictable(rival_wins, self.times[node ^ 1], time);
            stream = select_unpredictable(rival_wins, self.streams[node ^ 1], stream);
            node /= 2;
            (self.times[node], self.streams[node]) = (time, stream);
        }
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
            let set = table.iter().zip(0..).filter_map(|(time, stream)| Some(((*time)?, StreamId(stream))));
            assert_eq!(timers.earliest(), set.min());
        }
    }
}
