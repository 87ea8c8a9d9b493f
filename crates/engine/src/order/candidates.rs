//! Packets that do not continue their leg: duplicates, strays, a second sender, or one that has restarted.
//!
//! These look alike at first. So they wait here, sorted into candidates, each of which could be one sender's run.

use std::collections::VecDeque;

use super::timeline::Timeline;
use super::{DropReason, Likeness};
use crate::format::{Agreement, Label, Payload};
use crate::packet::Packet;
use crate::{MILLISECOND, NEAR_TICKS, Nanos, Settings};

/// Enough for a loop of one picture to repeat throughout the longest reorder window.
pub(super) const MAX_CANDIDATES: usize = 128;
/// How far apart two successive packets of one sender can be.
const MAX_DISORDER: i64 = 4096;
/// So many packets in a row are no chance.
pub(super) const MIN_SEQUENTIAL: u32 = 8;

/// A packet of a candidate, with its sequence number counted from the candidate's first.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) label: Label,
    pub(super) offset: i64,
    pub(super) arrived: Nanos,
}

pub(super) struct Waiting<B> {
    pub(super) packet: Packet<B>,
    pub(super) member: Member,
    pub(super) candidate: u32,
    /// What it counts as if it is dropped.
    pub(super) reason: DropReason,
}

pub(super) struct Candidate {
    pub(super) id: u32,
    pub(super) leg: usize,
    pub(super) first: Member,
    /// An early packet, which shows whether this is the run on air once that has reached it.
    pub(super) probe: Member,
    pub(super) newest: Member,
    /// The highest offset that it has had, and a bit for each that it has had around 0.
    highest: i64,
    early: u128,
    pub(super) born: Nanos,
    /// How many of its packets have come right after the one before. Strays never do. A jump sets it back.
    pub(super) successions: u32,
    /// The run on air has gone on beside it for longer than the reorder window.
    pub(super) is_outlived: bool,
    /// It was there before its leg came to the run on air, so it may hold packets that the leg has passed.
    pub(super) predates_lock: bool,
    /// It repeats an earlier candidate, so it is not the same run as that one.
    pub(super) is_next_loop: bool,
    /// How many packets that one has had since.
    overlap: u32,
    /// How many packets it has had, and how many of them repeated the stream's or came too late.
    total: u32,
    repeats: u32,
    /// The stream has had another packet where it has one, and since then so many that are the same, the last at this offset.
    pub(super) is_contradicted: bool,
    pub(super) copies: (i64, u8),
    pub(super) evidence: Evidence,
}

/// Of the packets that a candidate holds.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    /// When the first came, and the first since their sequence numbers last jumped or the stream went on.
    pub(super) since: Nanos,
    pub(super) unbroken_since: Nanos,
    pub(super) packets: u32,
    pub(super) picture_starts: u32,
    pub(super) has_marker: bool,
    /// One of them repeats the first packet of a run.
    pub(super) repeats_run: bool,
    /// How many came after the leg's last packet of the stream, and how many of the latest came in sequence.
    pub(super) unopposed: u32,
    pub(super) in_sequence: u32,
}

impl Candidate {
    /// Whether the packet is one of the candidate's first again, after a whole picture.
    fn is_repeated_by(&self, label: &Label, timeline: &Timeline) -> bool {
        let offset = self.newest.offset + label.steps_after(&self.newest.label);
        let has_picture = self.evidence.picture_starts > 0 && (self.evidence.has_marker || label.is_opaque());
        // A first packet that it lacked may just have come, from the next loop.
        let is_at_end = self.newest.offset >= self.highest * 3 / 4 || self.newest.offset < offset.min(0);
        let is_far = self.highest - offset
            >= (timeline.picture_packets() as i64 * 3 / 4).max(3).max(self.highest * 3 / 4);
        is_at_end
            && self.early & Self::bit(offset) != 0
            && has_picture
            && is_far
            && label.has_sender_of(&self.newest.label)
    }

    fn bit(offset: i64) -> u128 {
        u32::try_from(offset + 32).ok().and_then(|shift| 1u128.checked_shl(shift)).unwrap_or(0)
    }

    /// Whether it is old video rather than new, but for a few packets that cannot be recognised.
    pub(super) fn only_repeats(&self) -> bool {
        self.repeats > self.total / 2
    }

    /// Whether it is a run that is under way, and leads to this packet. A stray leads to none.
    fn runs_into(&self, label: &Label, timeline: &Timeline) -> bool {
        let (newest, steps) = (&self.newest.label, label.steps_after(&self.newest.label));
        let follows = match label.payload {
            _ if !(1..=4).contains(&steps) => false,
            Payload::Counted | Payload::Opaque => {
                timeline.agreement_at(newest, label, steps as u64) == Agreement::Confirms
            }
            _ => label.has_picture_of(newest),
        };
        self.is_outlived && !self.only_repeats() && self.successions >= MIN_SEQUENTIAL
            || self.evidence.unopposed >= if follows { 1 } else { MIN_SEQUENTIAL }
    }

    fn could_continue_with(&self, label: &Label, is_repeat: bool, timeline: &Timeline) -> bool {
        let newest = &self.newest.label;
        let (steps, ticks) = (label.steps_after(newest), label.ticks_after(newest));
        // Duplicates that trail the stream must not hide a sender that goes back.
        let leaves_duplicates = self.is_outlived && self.only_repeats() && (!is_repeat || steps < -32);
        label.has_sender_of(newest)
            && steps.abs() <= MAX_DISORDER
            && (ticks.abs() <= NEAR_TICKS || steps == 1 && label.starts_picture)
            && !leaves_duplicates
            && !self.is_repeated_by(label, timeline)
            && (is_repeat == self.only_repeats() || self.runs_into(label, timeline))
    }

    /// Whether it may have a packet that its leg could use too, and that lies `distance` from it.
    pub(super) fn may_claim(&self, label: &Label, distance: u64, timeline: &Timeline) -> bool {
        match self.only_repeats() {
            true => {
                let takes_time = self.newest.arrived
                    >= self.evidence.unbroken_since + timeline.interval() / 8 + MILLISECOND;
                let is_loop = (self.evidence.repeats_run || self.is_next_loop) && takes_time;
                is_loop && !self.is_outlived && distance < 4 && self.evidence.in_sequence >= MIN_SEQUENTIAL
            }
            false => self.runs_into(label, timeline),
        }
    }

    fn add(&mut self, label: Label, likeness: Likeness, begins_run: bool, arrived: Nanos) {
        let (steps, evidence) = (label.steps_after(&self.newest.label), &mut self.evidence);
        let is_unbroken = (-32..=64).contains(&steps);
        if evidence.packets == 0 {
            evidence.since = arrived;
        }
        if evidence.unopposed == 0 || !is_unbroken {
            evidence.unbroken_since = arrived;
        }
        let is_first =
            evidence.packets == 0 || label.timestamp != self.newest.label.timestamp || !label.is_opaque();
        evidence.picture_starts +=
            u32::from(label.starts_picture && is_first && (steps != 0 || evidence.packets == 0));
        evidence.has_marker |= label.marker;
        evidence.repeats_run |= begins_run;
        (evidence.packets, evidence.unopposed) = (evidence.packets + 1, evidence.unopposed + 1);
        evidence.in_sequence =
            if (1..=4).contains(&steps) { evidence.in_sequence.saturating_add(1) } else { 1 };
        self.successions = if is_unbroken {
            self.successions.saturating_add((steps == 1).into())
        } else {
            self.successions.min(2)
        };
        (self.total, self.repeats) =
            (self.total.saturating_add(1), self.repeats.saturating_add(likeness.is_repeat().into()));
        self.is_contradicted |= likeness == Likeness::Contradiction;
        self.newest = Member { label, offset: self.newest.offset + steps, arrived };
        (self.highest, self.early) =
            (self.highest.max(self.newest.offset), self.early | Self::bit(self.newest.offset));
        if !self.probe.label.is_telling() {
            self.probe = self.newest;
        }
    }
}

pub(super) struct Candidates<B> {
    /// Oldest first.
    pub(super) all: Vec<Candidate>,
    /// In order of arrival.
    pub(super) waiting: VecDeque<Waiting<B>>,
    next_id: u32,
}

impl<B> Candidates<B> {
    pub(super) fn new(settings: &Settings) -> Self {
        let waiting = VecDeque::with_capacity(settings.queue_capacity(usize::MAX));
        Self { all: Vec::with_capacity(MAX_CANDIDATES), waiting, next_id: 0 }
    }

    /// The candidate on this leg that the packet continues best, and its distance from that.
    pub(super) fn nearest(
        &self,
        leg: usize,
        label: &Label,
        is_repeat: bool,
        timeline: &Timeline,
    ) -> Option<(usize, u64)> {
        let possible = self
            .all
            .iter()
            .enumerate()
            .filter(|(_, it)| it.leg == leg && it.could_continue_with(label, is_repeat, timeline));
        // What seemed to be the next loop was a burst of duplicates, if it goes beyond the end of the first.
        let goes_beyond = |it: &Candidate| {
            (1..=64).contains(&(it.newest.offset + label.steps_after(&it.newest.label) - it.highest))
        };
        let original = possible
            .clone()
            .rev()
            .find(|(_, it)| !it.is_next_loop && it.evidence.picture_starts > 0 && goes_beyond(it));
        let with_distance = |(at, it): (usize, &Candidate)| (at, timeline.distance(&it.newest.label, label));
        let nearest = possible.rev().map(with_distance).min_by_key(|found| found.1)?;
        Some(original.filter(|_| self.all[nearest.0].is_next_loop).map_or(nearest, with_distance))
    }

    /// Whether a second sender on this leg has lately sent what comes well after this packet of its own.
    pub(super) fn has_passed(&self, leg: usize, label: &Label) -> bool {
        let is_its_sender =
            |it: &&Candidate| it.leg == leg && it.is_outlived && it.newest.label.has_sender_of(label);
        let is_later =
            |it: &Candidate| (-60 * 90_000..-NEAR_TICKS).contains(&label.ticks_after(&it.newest.label));
        self.all
            .iter()
            .filter(is_its_sender)
            .any(|it| !it.only_repeats() && it.successions >= MIN_SEQUENTIAL && is_later(it))
    }

    /// Returns its place in `all`.
    pub(super) fn open(
        &mut self,
        leg: usize,
        label: Label,
        (is_foreign, is_idle): (bool, bool),
        arrived: Nanos,
        timeline: &Timeline,
    ) -> usize {
        let first = Member { label, offset: 0, arrived };
        // A second sender stays one when its own numbers jump.
        let is_its_sender =
            |it: &&Candidate| it.leg == leg && it.is_outlived && it.newest.label.has_sender_of(&label);
        let known_since = self.all.iter().find(is_its_sender).filter(|_| is_foreign).map(|it| it.born);
        self.next_id = self.next_id.wrapping_add(1);
        self.all.push(Candidate {
            id: self.next_id,
            leg,
            first,
            probe: first,
            newest: first,
            born: known_since.unwrap_or(arrived),
            is_outlived: known_since.is_some(),
            highest: 0,
            early: 0,
            predates_lock: false,
            overlap: 0,
            successions: 0,
            is_next_loop: self.all.iter().any(|it| it.leg == leg && it.is_repeated_by(&label, timeline)),
            total: 0,
            repeats: 0,
            copies: (0, 0),
            is_contradicted: is_idle
                && self.all.iter().any(|it| it.leg == leg && it.is_contradicted && it.successions >= 2),
            evidence: Evidence::default(),
        });
        self.all.len() - 1
    }

    pub(super) fn add(
        &mut self,
        at: usize,
        packet: Packet<B>,
        label: Label,
        found: (Likeness, bool, DropReason),
    ) {
        let (candidate, (likeness, begins_run, reason)) = (&mut self.all[at], found);
        candidate.add(label, likeness, begins_run, packet.arrived);
        self.waiting.push_back(Waiting { packet, member: candidate.newest, candidate: candidate.id, reason });
        // A loop begins when the one before it has ended.
        let (leg, is_original) = (candidate.leg, !candidate.is_next_loop);
        for later in
            self.all[at + 1..].iter_mut().filter(|it| it.leg == leg && it.is_next_loop && is_original)
        {
            later.overlap += 1;
            later.is_next_loop = later.overlap < 4 * MIN_SEQUENTIAL;
        }
    }

    /// The leg has brought a packet of the stream.
    #[inline]
    pub(super) fn oppose(&mut self, leg: usize) {
        for Candidate { evidence, .. } in self.all.iter_mut().filter(|candidate| candidate.leg == leg) {
            (evidence.unopposed, evidence.in_sequence) = (0, 0);
        }
    }

    /// The next waiting packet if it is of candidate `id`; any other goes to the back. Calling this once for each
    /// waiting packet keeps their order.
    pub(super) fn take_if_of(&mut self, id: u32) -> Result<Waiting<B>, Option<&mut Candidate>> {
        let waiting = self.waiting.pop_front().ok_or(None)?;
        if self.waiting.is_empty() {
            self.waiting.clear(); // Starts again at the front, which is in the cache.
        }
        let owner = waiting.candidate;
        if owner == id {
            return Ok(waiting);
        }
        self.waiting.push_back(waiting);
        Err(self.all.iter_mut().find(|candidate| candidate.id == owner))
    }
}
