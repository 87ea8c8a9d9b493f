//! The packets of the current run, by index: those that wait, and what became of the earlier ones.
//!
//! Only packets behind a hole wait, as the buffers they came in. They are kept sorted rather than in a slot for
//! each index, so that a hole takes no memory, however long the outage.

use std::collections::VecDeque;
use std::ops::Range;

use super::fingerprints::{FINGERPRINTS, Fingerprints};
use super::timeline::SHORT_STEP;
use super::{Likeness, Position};
use crate::Settings;
use crate::packet::Packet;

const MAX_GAPS: usize = 256;

pub(super) struct Held<B> {
    pub(super) packet: Packet<B>,
    pub(super) position: Position,
    /// The packet came right after its predecessor, on at least one leg.
    pub(super) in_turn: bool,
}

#[repr(C)] // A predicted packet needs only the start.
pub(super) struct Ring<B> {
    /// The next index to deliver, and the first index of the run. Both are 0 until the run's first packet is
    /// chosen.
    pub(super) next: u64,
    start: u64,
    fingerprints: Fingerprints,
    pub(super) held: VecDeque<Held<B>>,
    given_up: VecDeque<Range<u64>>,
}

impl<B> Ring<B> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            fingerprints: Fingerprints::new(),
            next: 0,
            start: 0,
            held: VecDeque::with_capacity(settings.queue_capacity(usize::MAX)),
            given_up: VecDeque::with_capacity(MAX_GAPS),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.next > 0
    }

    /// Resets the ring for a new run. No packet may be held.
    pub(super) fn close(&mut self) {
        (self.next, self.start) = (0, 0);
        self.given_up.clear();
    }

    #[inline]
    fn search(&self, index: u64) -> Result<usize, usize> {
        match self.held.back() {
            Some(last) if last.position.index >= index => {
                self.held.binary_search_by_key(&index, |held| held.position.index)
            }
            _ => Err(self.held.len()),
        }
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u64) -> Option<&mut Held<B>> {
        self.search(index).ok().map(|at| &mut self.held[at])
    }

    #[inline]
    pub(super) fn get(&self, index: u64) -> Option<&Held<B>> {
        self.search(index).ok().map(|at| &self.held[at])
    }

    /// The packets that wait at this index and after it.
    pub(super) fn from(&self, index: u64) -> impl Iterator<Item = &Held<B>> {
        self.held.range(self.search(index).unwrap_or_else(|at| at)..)
    }

    /// How a packet compares with the stream at an index before `next`, unless that is too long ago.
    #[inline]
    pub(super) fn recall(&self, &Position { index, ref label }: &Position) -> Option<Likeness> {
        let gap = || self.given_up.get(self.given_up.partition_point(|gap| gap.end <= index));
        match self.fingerprint(index) {
            _ if index + SHORT_STEP < self.start => Some(Likeness::Unknown),
            _ if index < self.start || gap().is_some_and(|gap| gap.contains(&index)) => Some(Likeness::Late),
            fingerprint => fingerprint.map(|fingerprint| Likeness::of(fingerprint, label)),
        }
    }

    /// The nearest packets that wait on either side of an index.
    pub(super) fn neighbours(&self, index: u64) -> [Option<&Position>; 2] {
        let (before, after) = self.search(index).map_or_else(|at| (at, at), |at| (at, at + 1));
        [before.wrapping_sub(1), after].map(|at| self.held.get(at).map(|held| &held.position))
    }

    /// Returns the fingerprint at an index before `next`, if it is still remembered.
    #[inline(always)]
    pub(super) fn fingerprint(&self, index: u64) -> Option<u32> {
        (self.next - index <= FINGERPRINTS as u64).then(|| *self.fingerprint_at(index))
    }

    #[inline(always)]
    pub(super) fn fingerprint_at(&self, index: u64) -> &u32 {
        self.fingerprints.get(index)
    }

    /// Whether every packet from this index up to `next` was delivered.
    pub(super) fn is_unbroken_from(&self, index: u64) -> bool {
        (self.start + 1..=self.next).contains(&index)
            && self.given_up.back().is_none_or(|gap| gap.end <= index)
    }

    /// Adds a packet, and returns the one that it replaces at the same index, if any.
    pub(super) fn insert(&mut self, held: Held<B>) -> Option<Held<B>> {
        match self.search(held.position.index) {
            Ok(at) => return Some(std::mem::replace(&mut self.held[at], held)),
            Err(at) => self.held.insert(at, held),
        }
        None
    }

    pub(super) fn pop(&mut self) -> Option<Held<B>> {
        let first = self.held.pop_front();
        if self.held.is_empty() {
            self.held.clear(); // Starts again at the front, which is in the cache.
        }
        first
    }

    /// Notes that the packet at `next` has been delivered.
    #[inline(always)]
    pub(super) fn advance(&mut self, fingerprint: u32) {
        self.fingerprints.set(self.next, fingerprint);
        self.next += 1;
    }

    /// Gives up on all packets before this index.
    pub(super) fn skip_to(&mut self, index: u64) {
        if !self.is_open() {
            self.start = index;
        } else if index > self.next {
            if self.given_up.len() == MAX_GAPS {
                self.given_up.pop_front();
            }
            self.given_up.push_back(self.next..index);
        }
        self.next = index;
    }
}
