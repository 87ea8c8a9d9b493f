//! Packets that do not continue their leg's run: duplicates, strays, or a sender that has restarted.
//!
//! They look alike at first, so they wait here. If the old run goes on, they were noise.

use std::collections::VecDeque;

use super::timeline::{NEAR_TICKS, Point};
use crate::arrival::Arrival;
use crate::{Buffer, Nanos, ticks_between};

/// How far out of order the packets of one run can be.
const DISORDER: usize = 1024;
/// The same first packet again within so many is a duplicate, not a loop.
const COPY_DISTANCE: usize = 12;

/// How a packet compares with the one that had its place in the old run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    /// It has no place there.
    None,
    Copy,
    Contradiction,
}

pub(super) struct Probation<B> {
    pub(super) packets: VecDeque<Arrival<B>>,
    /// The rest is evidence for a restart, gathered since the old run was last heard.
    pub(super) run: usize,
    pub(super) picture_starts: u32,
    pub(super) has_whole_picture: bool,
    /// Every one of them could be a copy of a packet already seen.
    pub(super) could_be_copies: bool,
    /// They use the old run's sequence numbers for other packets.
    contradicts: bool,
    /// They are a restart, which waits only for the other leg.
    pub(super) is_proven: bool,
    /// The last one offered did not fit.
    pub(super) just_refused: bool,
}

impl<B: Buffer> Probation<B> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            packets: VecDeque::with_capacity(capacity),
            run: 0,
            picture_starts: 0,
            has_whole_picture: false,
            could_be_copies: true,
            contradicts: false,
            is_proven: false,
            just_refused: false,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub(super) fn newest_arrival(&self) -> Option<Nanos> {
        self.packets.back().map(|packet| packet.arrived)
    }

    /// Whether `packet` could come from the same sender as those here, which may itself be looping.
    pub(super) fn fits(&self, packet: &Arrival<B>) -> bool {
        self.packets.back().is_none_or(|newest| {
            let steps = packet.rtp.sequence.wrapping_sub(newest.rtp.sequence) as i16;
            let ticks = ticks_between(newest.rtp.timestamp, packet.rtp.timestamp);
            newest.rtp.ssrc == packet.rtp.ssrc
                && (steps == 1 || usize::from(steps.unsigned_abs()) <= DISORDER && ticks.abs() <= NEAR_TICKS)
        })
    }

    /// Whether `packet` continues these rather than the old run. After a short jump back, a new run's
    /// sequence numbers run into the old one's, and only the timestamps tell them apart.
    pub(super) fn claims(&self, packet: &Arrival<B>, old: Point) -> bool {
        let distance = |from: u32| ticks_between(from, packet.rtp.timestamp).abs();
        self.packets.back().is_some_and(|newest| distance(newest.rtp.timestamp) < distance(old.timestamp))
            && self.fits(packet)
    }

    /// As `claims`, where the timestamps are too close to tell, but these are known to be no copies.
    pub(super) fn rewrites(&self, packet: &Arrival<B>, old: Point) -> bool {
        let Some(newest) = self.packets.back().filter(|_| self.contradicts) else { return false };
        let near = ticks_between(newest.rtp.timestamp, packet.rtp.timestamp).abs() <= NEAR_TICKS;
        let is_next = packet.rtp.sequence == newest.rtp.sequence.wrapping_add(1);
        // One contradiction may be a stray, and the old run's last packets may yet come out of order.
        near && self.fits(packet)
            && (self.run > 1 || newest.header.frame == packet.header.frame)
            && (is_next || packet.rtp.timestamp != old.timestamp)
    }

    /// Whether `packet` comes next, but for a small loss, in a run that is too long to be chance.
    pub(super) fn runs_into(&self, packet: &Arrival<B>) -> bool {
        let steps = |newest: &Arrival<B>| packet.rtp.sequence.wrapping_sub(newest.rtp.sequence);
        self.run > if self.picture_starts > 0 { 2 } else { 8 }
            && self.packets.back().is_some_and(|newest| (1..=4).contains(&steps(newest)))
    }

    pub(super) fn admit(&mut self, packet: Arrival<B>, likeness: Likeness) {
        let is_copy = |other: &Arrival<B>| other.rtp == packet.rtp;
        let starts = packet.starts_picture()
            && !self.packets.iter().rev().take(self.run.min(COPY_DISTANCE)).any(is_copy);
        self.picture_starts += u32::from(starts);
        self.has_whole_picture |= self.picture_starts > 1
            || packet.rtp.marker && self.picture_starts > 0 && self.run > 0
            || packet.is_shuffled() && self.picture_starts > 0 && self.run > 8;
        self.could_be_copies &= likeness == Likeness::Copy;
        self.contradicts |= likeness == Likeness::Contradiction;
        self.just_refused = false;
        self.run += 1;
        self.packets.push_back(packet);
    }

    pub(super) fn forget_evidence(&mut self) {
        (self.run, self.picture_starts, self.has_whole_picture) = (0, 0, false);
        (self.contradicts, self.is_proven) = (false, false);
        if self.packets.is_empty() {
            self.could_be_copies = true;
            self.packets.clear(); // Starts again at the front, which is in the cache.
        }
    }
}
