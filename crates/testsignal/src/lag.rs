//! Finds whether a stream that is sent in real time falls further and further behind.

use engine::Nanos;

const MILLISECOND: Nanos = 1_000_000;
/// A stall delays some pictures of a window, but a backlog delays them all.
const WINDOW: Nanos = 500 * MILLISECOND;

/// Follows how long after its timestamp the earliest picture of each window arrives.
#[derive(Default)]
pub(crate) struct Lag {
    /// The last timestamp, and the ticks from the first timestamp to it.
    clock: Option<(u32, i64)>,
    /// When the open window began, and its least lag.
    window: Option<(Nanos, i64)>,
    /// The least lag of any whole window, and that of the latest.
    lags: Option<(i64, i64)>,
}

impl Lag {
    pub(crate) fn note_picture(&mut self, timestamp: u32, arrived: Nanos) {
        let ticks =
            self.clock.map_or(0, |(last, ticks)| ticks + i64::from(timestamp.wrapping_sub(last) as i32));
        self.clock = Some((timestamp, ticks));
        let lag = arrived as i64 - ticks.saturating_mul(100_000) / 9;
        if let Some((_, least)) = self.window.take_if(|window| arrived >= window.0 + WINDOW) {
            self.lags = Some((self.lags.map_or(least, |lags| lags.0.min(least)), least));
        }
        let (_, least) = self.window.get_or_insert((arrived, lag));
        *least = lag.min(*least);
    }

    /// How much later the stream ran in its last whole window than in its best.
    pub(crate) fn growth(&self) -> Nanos {
        self.lags.map_or(0, |(least, latest)| latest.abs_diff(least))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three seconds at 50 pictures a second, across the wrap of the timestamps.
    fn growth(lateness: impl Fn(u64) -> Nanos) -> Nanos {
        let mut lag = Lag::default();
        for picture in 0..151 {
            let timestamp = (u64::from(u32::MAX) - 90_000 + picture * 1800) as u32;
            lag.note_picture(timestamp, picture * 20 * MILLISECOND + lateness(picture));
        }
        lag.growth()
    }

    #[test]
    fn a_backlog_counts_and_a_stall_does_not() {
        assert_eq!(growth(|_| 7 * MILLISECOND), 0);
        assert_eq!(growth(|picture| if picture % 10 == 0 { 15 * MILLISECOND } else { 0 }), 0);
        assert_eq!(growth(|picture| if picture < 60 { 0 } else { 9 * MILLISECOND }), 9 * MILLISECOND);
        // The last whole window begins with picture 125.
        assert_eq!(growth(|picture| picture * 100_000), 125 * 100_000);
    }
}
