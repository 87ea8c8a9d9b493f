//! Finds the next slice after a loss, in packets that do not start with one.
//!
//! Coded data can hold false slice headers with the right index. So each one seen is only a candidate, until
//! its precinct lengths have led exactly to the header of the slice after it, or to EOC. Candidates are walked
//! side by side, so that a false one never holds up the true one.
//!
//! Where the payload format points at its slices, no other place is considered.

use std::collections::VecDeque;

use jpegxs::{Event, Header, Walker, slice_header_index};

use crate::format::Framing;
use crate::packet::Packet;
use crate::{Buffer, Settings};

const MAX_CANDIDATES: usize = 64;
const MAX_HELD: usize = 16_384;
const SLICE_HEADER: u32 = 6;

#[derive(Clone, Copy)]
struct Candidate {
    /// The candidate's offset from the start of the search.
    start: u32,
    index: u32,
    walker: Walker,
    /// The walker's offset once it has checked the next slice's header.
    proven_at: Option<u32>,
    proven: bool,
}

pub(super) struct Search<B> {
    header: Header,
    lowest_index: u32,
    candidates: Vec<Candidate>,
    /// The packets from the earliest candidate on, and the offset of the first of them.
    held: VecDeque<Packet<B>>,
    held_from: u32,
    /// No slice that can still be found starts before this.
    needed_from: u32,
    max_held: usize,
    scanned: u32,
    last_bytes: u64,
}

/// A slice starts this far into the packets that the search still holds.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) index: u32,
    pub(super) offset: usize,
}

impl Candidate {
    /// Walks on through `bytes`, and returns whether the candidate can still be a true slice.
    fn walk(&mut self, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() && !self.proven {
            let room = self
                .proven_at
                .map_or(bytes.len(), |end| bytes.len().min((end - self.walker.offset()) as usize));
            let Ok((used, event)) = self.walker.advance(&bytes[..room]) else { return false };
            bytes = &bytes[used..];
            if event == Event::Slice(self.index + 1) {
                self.proven_at = Some(self.walker.offset() + SLICE_HEADER - 2);
            }
            self.proven = event == Event::End || self.proven_at == Some(self.walker.offset());
        }
        true
    }

    fn end(&self) -> u32 {
        self.start + self.walker.offset()
    }
}

impl<B: Buffer> Search<B> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            header: Header::default(),
            lowest_index: 0,
            candidates: Vec::with_capacity(MAX_CANDIDATES),
            held: VecDeque::with_capacity(settings.queue_capacity(MAX_HELD)),
            held_from: 0,
            needed_from: 0,
            max_held: MAX_HELD.min(settings.cap),
            scanned: 0,
            last_bytes: 0,
        }
    }

    pub(super) fn begin(&mut self, header: &Header, lowest_index: u32) {
        (self.header, self.lowest_index) = (*header, lowest_index);
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn could_come_next(&self, index: u32) -> bool {
        (self.lowest_index..self.header.slices()).contains(&index)
    }

    #[inline]
    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    pub(super) fn take_held(&mut self) -> Option<Packet<B>> {
        self.held.pop_front()
    }

    /// The oldest packet, if the search has no more use for it.
    pub(super) fn take_passed(&mut self) -> Option<Packet<B>> {
        let end = self.held_from + self.held.front()?.len() as u32;
        if end > self.needed_from {
            return None;
        }
        self.held_from = end;
        self.held.pop_front()
    }

    pub(super) fn is_full(&self) -> bool {
        self.held.len() >= self.max_held || self.scanned > jpegxs::MAX_PICTURE
    }

    /// Forgets all that it has seen, once its packets have been taken.
    pub(super) fn forget(&mut self) {
        self.candidates.clear();
        (self.held_from, self.needed_from, self.scanned, self.last_bytes) = (0, 0, 0, 0);
    }

    /// Searches one more packet. The offset of a slice that is found counts from the first packet that is
    /// left after [`take_passed`](Self::take_passed).
    pub(super) fn examine(&mut self, packet: Packet<B>) -> Option<Found> {
        let has_pointers = Framing::of(packet.mode) == Framing::Pointers;
        if !has_pointers {
            self.scan(packet.data());
        }
        self.scanned += packet.len() as u32;
        self.held.push_back(packet);
        let index = if has_pointers { self.follow_pointers() } else { self.settle() }?;
        let starts = self.held.iter().scan(self.held_from, |start, packet| {
            Some(std::mem::replace(start, *start + packet.len() as u32))
        });
        let packet_start = starts.take_while(|&start| start <= self.needed_from).last()?;
        Some(Found { index, offset: (self.needed_from - packet_start) as usize })
    }

    /// The index of the slice at `needed_from`, once all its header is here.
    fn follow_pointers(&mut self) -> Option<u32> {
        let mut start = self.held_from;
        for (number, packet) in self.held.iter().enumerate() {
            if let Some(offset) = packet.pointed_slice() {
                self.needed_from = start + offset as u32;
                let mut bytes = self.held.range(number..).flat_map(Packet::data).skip(offset);
                let mut slice_header = [0; SLICE_HEADER as usize];
                for byte in &mut slice_header {
                    *byte = *bytes.next()?;
                }
                if let Some(index) =
                    slice_header_index(&slice_header).filter(|&index| self.could_come_next(index))
                {
                    return Some(index);
                }
            }
            start += packet.len() as u32;
        }
        self.needed_from = self.scanned;
        None
    }

    fn scan(&mut self, data: &[u8]) {
        self.candidates.retain_mut(|candidate| candidate.walk(data));
        for (at, &byte) in data.iter().enumerate() {
            self.last_bytes = self.last_bytes << 8 | u64::from(byte);
            let bytes = &self.last_bytes.to_be_bytes()[2..];
            if let Some(index) = slice_header_index(bytes).filter(|&index| self.could_come_next(index)) {
                let (start, walker) =
                    (self.scanned + at as u32 + 1 - SLICE_HEADER, Walker::before_slice(&self.header, index));
                let mut candidate = Candidate { start, index, walker, proven_at: None, proven: false };
                if candidate.walk(bytes) && candidate.walk(&data[at + 1..]) {
                    self.consider(candidate);
                }
            }
        }
    }

    /// The index of the slice at `needed_from`, once it is proven.
    fn settle(&mut self) -> Option<u32> {
        let winner = self.winner();
        let earliest = self.candidates.iter().map(|candidate| candidate.start).min();
        self.needed_from = winner
            .map(|winner| winner.start)
            .or(earliest)
            .unwrap_or(self.scanned.saturating_sub(SLICE_HEADER - 1));
        winner.map(|winner| winner.index)
    }

    /// Adds a candidate. If there is no room, the one that would take longest to prove is dropped.
    fn consider(&mut self, candidate: Candidate) {
        let settles = |candidate: &Candidate| candidate.end() + candidate.walker.opaque_ahead();
        if self.candidates.len() < MAX_CANDIDATES {
            self.candidates.push(candidate);
        } else if let Some(slowest) = self.candidates.iter_mut().max_by_key(|other| settles(other))
            && settles(&candidate) < settles(slowest)
        {
            *slowest = candidate;
        }
    }

    /// Returns the first candidate to be proven. Two that end at the same place cannot both be true, so
    /// neither is taken.
    fn winner(&mut self) -> Option<Candidate> {
        loop {
            let first = *self
                .candidates
                .iter()
                .filter(|candidate| candidate.proven)
                .min_by_key(|candidate| candidate.end())?;
            let before = self.candidates.len();
            self.candidates.retain(|other| !other.proven || other.end() != first.end());
            if before - self.candidates.len() == 1 {
                return Some(first);
            }
        }
    }
}
