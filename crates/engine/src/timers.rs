//! Keeps at most one deadline for each stream, and finds the earliest in constant time.

use crate::{MAX_STREAMS, Nanos, StreamId};

/// A key has a time in its high bits and a stream in its low bits, so that one comparison orders both.
const STREAM_BITS: u32 = MAX_STREAMS.ilog2();
/// The furthest that a key's time can lie after the origin, which is about 100 days. Later times count as this.
const FAR: Nanos = 1 << (63 - STREAM_BITS);
/// The key of a stream without a deadline.
const UNSET: u64 = u64::MAX;

/// A tournament tree: each node holds the earlier of its two children, and the streams are the leaves. Unlike
/// a heap's, its updates have no branch that could be mispredicted. Unlike a timing wheel, it takes no longer
/// when many streams are due at the same time, as streams that are locked to one clock are.
///
/// The lower stream wins a tie, so that such streams keep their order, and each its spacing.
pub(crate) struct Timers {
    keys: Box<[u64; 2 * MAX_STREAMS]>,
    /// The lowest node above all the streams that have had a time.
    top: usize,
    /// The time from which keys count. No deadline is before it, and the earliest is less than `FAR` after it.
    origin: Nanos,
    /// By stream: the deadline, if its key says only `FAR`.
    far_times: Box<[Nanos; MAX_STREAMS]>,
}

impl Timers {
    pub(crate) fn new() -> Self {
        let (keys, far_times) = (Box::new([UNSET; 2 * MAX_STREAMS]), Box::new([0; MAX_STREAMS]));
        Self { keys, top: MAX_STREAMS, origin: 0, far_times }
    }

    #[inline(always)]
    pub(crate) fn earliest(&self) -> Option<(Nanos, StreamId)> {
        let key = self.keys[self.top % (2 * MAX_STREAMS)];
        (key != UNSET)
            .then(|| (self.origin + (key >> STREAM_BITS), StreamId(key as u16 % MAX_STREAMS as u16)))
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, stream: StreamId, time: Option<Nanos>) {
        let stream = stream.index();
        match time.filter(|&time| time < self.origin || time - self.origin >= FAR) {
            None => self.replay(stream, time.map_or(UNSET, |time| self.key(stream, time))),
            Some(time) => self.set_out_of_range(stream, time),
        }
        if (FAR << STREAM_BITS..UNSET).contains(&self.keys[self.top % (2 * MAX_STREAMS)]) {
            self.move_origin(Nanos::MAX);
        }
    }

    #[inline(always)]
    fn key(&self, stream: usize, time: Nanos) -> u64 {
        (time - self.origin).min(FAR) << STREAM_BITS | stream as u64
    }

    #[inline(always)]
    fn replay(&mut self, stream: usize, mut key: u64) {
        let mut node = MAX_STREAMS + stream;
        while stream * self.top >= MAX_STREAMS {
            crate::rarely();
            self.keys[self.top / 2] = self.keys[self.top];
            self.top /= 2;
        }
        let (keys, top) = (&mut *self.keys, self.top);
        if std::mem::replace(&mut keys[node], key) == key {
            return;
        }
        while node > top {
            key = key.min(keys[node ^ 1]);
            node /= 2;
            keys[node] = key;
        }
    }

    #[cold]
    fn set_out_of_range(&mut self, stream: usize, time: Nanos) {
        if time < self.origin {
            self.move_origin(time);
        }
        self.far_times[stream] = time;
        self.replay(stream, self.key(stream, time));
    }

    /// Puts the origin well before `time` and before every deadline.
    #[cold]
    fn move_origin(&mut self, mut time: Nanos) {
        for (&key, deadline) in self.keys[MAX_STREAMS..].iter().zip(&mut *self.far_times) {
            if key >> STREAM_BITS < FAR {
                *deadline = self.origin + (key >> STREAM_BITS);
            }
            time = if key == UNSET { time } else { time.min(*deadline) };
        }
        self.origin = time.saturating_sub(FAR / 2);
        for stream in 0..MAX_STREAMS {
            if self.keys[MAX_STREAMS + stream] != UNSET {
                self.replay(stream, self.key(stream, self.far_times[stream]));
            }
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
        // A capture's times may be anything, and may jump.
        for epochs in [&[0][..], &[1 << 60], &[0, FAR - 50, 3 * FAR, 1 << 60, Nanos::MAX - 99]] {
            for _ in 0..10_000 {
                let (stream, epoch) = (random.below(table.len()), epochs[random.below(epochs.len())]);
                table[stream] = (!random.one_in(3)).then(|| epoch + random.number() % 100);
                timers.set(StreamId(stream as u16), table[stream]);
                let set =
                    table.iter().zip(0..).filter_map(|(time, stream)| Some(((*time)?, StreamId(stream))));
                assert_eq!(timers.earliest(), set.min());
            }
        }
    }
}
