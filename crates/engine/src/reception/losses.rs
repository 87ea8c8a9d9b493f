//! Counts the packets that a leg did not bring. A packet counts only once its reorder window has passed, so
//! that the count never has to fall.

use std::collections::VecDeque;
use std::ops::Range;

use crate::Nanos;

const MAX_GAPS: usize = 256;

#[derive(Default)]
pub(crate) struct Losses {
    /// The indices that may still come, in rising order, and when each gap showed.
    gaps: VecDeque<(Range<u64>, Nanos)>,
    lost: u64,
    /// No index below this is counted again.
    counted_to: u64,
    window: Nanos,
}

impl Losses {
    pub(crate) fn new(window: Nanos) -> Self {
        Self { gaps: VecDeque::with_capacity(MAX_GAPS + 1), lost: 0, counted_to: 0, window }
    }

    /// Notes that the leg has skipped these indices.
    #[inline]
    pub(crate) fn open(&mut self, gap: Range<u64>, now: Nanos) {
        let gap = gap.start.max(self.counted_to)..gap.end;
        if !gap.is_empty() {
            self.counted_to = gap.end;
            self.insert(self.gaps.len(), gap, now);
        }
    }

    fn insert(&mut self, at: usize, gap: Range<u64>, since: Nanos) {
        self.gaps.insert(at, (gap, since));
        if self.gaps.len() > MAX_GAPS {
            self.count_oldest();
        }
    }

    fn count_oldest(&mut self) {
        self.lost += self.gaps.pop_front().map_or(0, |(gap, _)| gap.end - gap.start);
    }

    fn find(&self, index: u64) -> Option<usize> {
        let at = self.gaps.partition_point(|(gap, _)| gap.end <= index);
        self.gaps.get(at).is_some_and(|(gap, _)| gap.contains(&index)).then_some(at)
    }

    pub(crate) fn is_awaited(&self, index: u64) -> bool {
        self.find(index).is_some()
    }

    /// Notes that a skipped packet has come after all.
    #[inline]
    pub(crate) fn fill(&mut self, index: u64) {
        let Some(at) = self.find(index) else { return };
        let (gap, since) = self.gaps[at].clone();
        match [gap.start..index, index + 1..gap.end] {
            [before, after] if before.is_empty() && after.is_empty() => _ = self.gaps.remove(at),
            [rest, empty] | [empty, rest] if empty.is_empty() => self.gaps[at].0 = rest,
            [before, after] => {
                self.gaps[at].0 = before;
                self.insert(at + 1, after, since);
            }
        }
    }

    fn has_expired(&self, since: Nanos, now: Nanos) -> bool {
        now.saturating_sub(since) > self.window
    }

    #[inline]
    pub(crate) fn expire(&mut self, now: Nanos) {
        while self.gaps.front().is_some_and(|gap| self.has_expired(gap.1, now)) {
            self.count_oldest();
        }
    }

    /// Returns the number of lost packets, as it would be after [`expire`](Self::expire).
    pub(crate) fn total(&self, now: Nanos) -> u64 {
        let expired = self.gaps.iter().take_while(|gap| self.has_expired(gap.1, now));
        self.lost + expired.map(|(gap, _)| gap.end - gap.start).sum::<u64>()
    }

    pub(crate) fn inherit_from(&mut self, old: &Self) {
        self.lost = old.total(Nanos::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_lost_only_after_its_window() {
        let mut losses = Losses::new(100);
        losses.open(10..15, 1000);
        losses.open(20..21, 1050);
        let fill = |index| (losses.is_awaited(index), losses.fill(index)).0;
        assert_eq!([12, 12, 10, 14, 20, 15].map(fill), [true, false, true, true, true, false]);
        assert_eq!((losses.total(1100), losses.total(1101)), (0, 2));
        losses.expire(1101);
        assert!(!losses.is_awaited(11) && !losses.is_awaited(13));
        assert_eq!(losses.total(0), 2);
    }

    #[test]
    fn no_packet_is_counted_twice_or_forgotten() {
        let mut losses = Losses::new(100);
        losses.open(0..10, 0);
        losses.open(5..20, 0);
        (0..1000).for_each(|gap| losses.open(100 + 4 * gap..103 + 4 * gap, 0));
        assert_eq!(losses.total(0), 20 + 3 * (1000 - MAX_GAPS as u64));
        losses.fill(4097);
        assert!(!losses.is_awaited(4097) && losses.is_awaited(4096) && losses.is_awaited(4098));
        assert_eq!(losses.total(101), 20 + 3000 - 1);
    }
}
