//! The most recent runs of missing packets.

use std::collections::VecDeque;
use std::ops::Range;

const REMEMBERED: usize = 256;

pub(super) struct Gaps(VecDeque<Range<u64>>);

impl Gaps {
    pub(super) fn new() -> Self {
        Self(VecDeque::with_capacity(REMEMBERED + 1))
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    /// Gaps are opened in rising order.
    pub(super) fn open(&mut self, gap: Range<u64>) {
        self.0.push_back(gap);
        self.forget_oldest();
    }

    #[inline]
    pub(super) fn are_before(&self, place: u64) -> bool {
        self.0.back().is_none_or(|newest| newest.end <= place)
    }

    /// Whether `place` was missing. It no longer is.
    #[inline]
    pub(super) fn fill(&mut self, place: u64) -> bool {
        if self.are_before(place) {
            return false;
        }
        let index = self.0.partition_point(|gap| gap.end <= place);
        let Some(gap) = self.0.get(index).filter(|gap| gap.contains(&place)).cloned() else { return false };
        self.0.remove(index);
        for part in [place + 1..gap.end, gap.start..place].into_iter().filter(|part| !part.is_empty()) {
            self.0.insert(index, part);
        }
        self.forget_oldest();
        true
    }

    fn forget_oldest(&mut self) {
        if self.0.len() > REMEMBERED {
            self.0.pop_front();
        }
    }
}
