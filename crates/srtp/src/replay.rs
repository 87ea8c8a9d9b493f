//! Remembers which packets of each sender have come (RFC 3711, section 3.3.2).

use std::collections::VecDeque;

/// The indices below a sender's highest that are told apart. Older ones count as replays.
pub(crate) struct Window<const WORDS: usize> {
    /// One above the highest index, or 0 before the first.
    end: u64,
    /// Every index below this counts as seen.
    floor: u64,
    seen: [u64; WORDS],
}

impl<const WORDS: usize> Window<WORDS> {
    pub(crate) const EMPTY: Self = Self { end: 0, floor: 0, seen: [0; WORDS] };

    #[inline]
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// Starts afresh, for a sender that has already sent the indices below `floor`.
    pub(crate) fn reset(&mut self, floor: u64) {
        (self.end, self.floor) = (floor, floor);
        self.seen.fill(0);
    }

    #[inline]
    pub(crate) fn is_new(&self, index: u64) -> bool {
        let is_remembered = || index >= self.floor && (self.end - 1) / 64 - index / 64 < WORDS as u64;
        index >= self.end
            || is_remembered() && self.seen[(index / 64) as usize % WORDS] >> (index % 64) & 1 == 0
    }

    #[inline]
    pub(crate) fn insert(&mut self, index: u64) {
        let words_entered = self.end.div_ceil(64)..index / 64 + 1;
        words_entered.take(WORDS).for_each(|word| self.seen[word as usize % WORDS] = 0);
        self.seen[(index / 64) as usize % WORDS] |= 1 << (index % 64);
        self.end = self.end.max(index + 1);
    }
}

/// How far the senders that are no longer followed had come.
pub(crate) struct Retired(VecDeque<(u32, u64)>);

impl Retired {
    const MAX: usize = 1024;

    pub(crate) fn new() -> Self {
        Self(VecDeque::with_capacity(Self::MAX))
    }

    /// The index below which all of a sender's packets are replays.
    pub(crate) fn floor(&self, ssrc: u32) -> u64 {
        self.0.iter().rev().find(|it| it.0 == ssrc).map_or(0, |it| it.1)
    }

    pub(crate) fn add(&mut self, ssrc: u32, end: u64) {
        self.0.retain(|it| it.0 != ssrc);
        if self.0.len() == Self::MAX {
            self.0.pop_front();
        }
        self.0.push_back((ssrc, end));
    }
}
