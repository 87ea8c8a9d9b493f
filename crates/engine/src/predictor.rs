//! Guesses which streams will send next, so that their state can be loaded in time.
//!
//! Evenly paced streams leave in nearly the same order, round after round. A wrong guess costs only time.

use crate::{MAX_STREAMS, StreamId};

/// The number of departures that are handled while a prefetch takes effect.
const AHEAD: usize = 4;

pub(crate) struct DeparturePredictor {
    /// For each stream, the stream that sent `AHEAD` packets after its last departure.
    followers: Box<[u16; MAX_STREAMS]>,
    /// The last `AHEAD` streams, the latest in the lowest bits.
    latest: u64,
}

impl DeparturePredictor {
    pub(crate) fn new() -> Self {
        Self { followers: Box::new([0; MAX_STREAMS]), latest: 0 }
    }

    /// Notes a departure. Returns the streams that are expected `AHEAD` packets later, and twice that.
    #[inline(always)]
    pub(crate) fn turn(&mut self, stream: StreamId) -> (StreamId, StreamId) {
        let earlier = (self.latest >> (16 * (AHEAD - 1))) as u16;
        self.followers[usize::from(earlier) % MAX_STREAMS] = stream.0;
        self.latest = self.latest << 16 | u64::from(stream.0);
        let near = self.followers[stream.index() % MAX_STREAMS];
        (StreamId(near), StreamId(self.followers[usize::from(near) % MAX_STREAMS]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn learns_an_order_in_one_round() {
        let order = [7, 900, 3, 41, 0, 12, 5, 1023, 64, 2, 8].map(StreamId);
        let (mut predictor, at) = (DeparturePredictor::new(), |turn: usize| order[turn % order.len()]);
        for turn in 0..50 {
            let expected = predictor.turn(at(turn));
            assert!(turn < order.len() + AHEAD || expected == (at(turn + AHEAD), at(turn + 2 * AHEAD)));
        }
    }
}
