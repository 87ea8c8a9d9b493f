//! The packets that do not continue their leg: duplicates, strays, a second sender, or one that has restarted.
//!
//! These look alike at first, so they wait here in order of arrival. A [`Candidate`] gathers the evidence of those
//! that could be one sender's run. It only chooses where the leg goes next; the packets are then sorted afresh.

use std::collections::VecDeque;

use super::timeline::{LONG_STEP, MAX_SKEW, SHORT_STEP, Timeline};
use crate::format::Label;
use crate::packet::Packet;
use crate::sink::DropReason;
use crate::{Buffer, MILLISECOND, NEAR_TICKS, Nanos, Settings};

pub(super) const MAX_CANDIDATES: usize = 8;
/// This many packets in sequence show a sender and not chance. RFC 3550, appendix A.1, uses probation in the
/// same way.
pub(super) const MIN_SEQUENTIAL: u32 = 8;
/// A passthrough stream with pauses this long is sparse, and one packet of it is as good as a picture.
const MIN_SPARSE_INTERVAL: Nanos = 10 * MILLISECOND;

pub(super) struct Waiting<B> {
    pub(super) packet: Packet<B>,
    pub(super) is_repeat: bool,
    /// The counter that the packet goes to if it is dropped.
    pub(super) reason: DropReason,
}

/// A run of packets on probation that could come from one sender.
#[derive(Clone, Copy, Default)]
pub(super) struct Candidate {
    pub(super) newest: Label,
    pub(super) last_seen: Nanos,
    pub(super) first_seen: Nanos,
    /// The number of its packets that directly followed the one before in sequence. Strays never do.
    pub(super) successions: u32,
    /// The candidate began with a packet that the stream has already had.
    pub(super) is_repeat: bool,
    /// The stream has gone on beside the candidate, so the candidate is a second sender.
    pub(super) is_outlived: bool,
    pub(super) evidence: Option<Evidence>,
}

/// What a candidate's waiting packets have shown.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    pub(super) first: Label,
    pub(super) since: Nanos,
    /// A packet that the stream has yet to pass, and whose fingerprint can then prove it to be of the stream.
    pub(super) probe: Label,
    packets: u64,
    pub(super) picture_starts: u32,
    /// How many packets came after the leg's last packet of the stream, and since when they have come in sequence.
    pub(super) uninterrupted: u32,
    unbroken_since: Nanos,
    /// The packets come from a sender, and are not strays or duplicates.
    pub(super) is_proven: bool,
}

impl Candidate {
    fn is_near(&self, label: &Label) -> bool {
        let (steps, ticks) = (label.steps_after(&self.newest), label.ticks_after(&self.newest));
        label.has_sender_of(&self.newest) && steps.unsigned_abs() <= LONG_STEP && ticks.abs() <= NEAR_TICKS
    }

    /// Whether the packet continues repeats that the stream has run beside, so that its sender has not gone back.
    pub(super) fn is_delayed_copy(&self, label: &Label) -> bool {
        self.is_repeat
            && self.evidence.is_none_or(|it| it.uninterrupted == 0)
            && (1..SHORT_STEP as i64).contains(&label.steps_after(&self.newest))
    }

    /// Returns whether the candidate is an established run that the packet continues.
    fn leads_to(&self, label: &Label, is_needed: bool, timeline: &Timeline) -> bool {
        let Evidence { first, uninterrupted, unbroken_since, .. } = self.evidence.unwrap_or_default();
        let follows = match label.has_counters() {
            true => self.evidence.is_some() && timeline.confirm_each_other(&self.newest, label),
            false => {
                uninterrupted > 0
                    && label.has_picture_of(&self.newest)
                    && (1..=4).contains(&label.steps_after(&self.newest))
            }
        };
        // Only a loop repeats a packet that the stream still needs.
        let is_loop = || {
            uninterrupted > 0 && timeline.begins_run(&first) && self.last_seen > unbroken_since + MILLISECOND
        };
        match self.is_repeat {
            true => follows && (!is_needed || is_loop()),
            false => {
                follows && label.may_share_picture(&self.newest)
                    || self.successions.max(uninterrupted) >= MIN_SEQUENTIAL
            }
        }
    }

    /// Adds a packet that is kept to the evidence. `run_packets` is the length of the stream's current run.
    pub(super) fn add_evidence(
        &mut self,
        label: Label,
        arrived: Nanos,
        run_packets: u64,
        timeline: &Timeline,
    ) {
        let steps = if self.evidence.is_some() { label.steps_after(&self.newest) } else { 1 };
        let has_jumped = steps.unsigned_abs() > SHORT_STEP;
        // A stray that the stream has gone past is not the start of what comes now.
        self.evidence.take_if(|it| it.uninterrupted == 0 && has_jumped);
        let it =
            self.evidence.get_or_insert(Evidence { first: label, since: arrived, ..Evidence::default() });
        if it.packets == 0
            || !it.probe.has_unique_fingerprint()
            || timeline.head.label.ticks_after(&it.probe) > 0
        {
            it.probe = label;
        }
        if it.uninterrupted == 0 || has_jumped {
            it.unbroken_since = arrived;
        }
        it.packets += 1;
        it.uninterrupted += u32::from(steps != 0);
        it.picture_starts += u32::from(label.starts_picture && steps != 0);
        let is_sparse = !self.is_repeat && !(1..MIN_SPARSE_INTERVAL).contains(&timeline.interval());
        let needed = match label.is_opaque() {
            true if is_sparse => 1,
            is_opaque if is_opaque || label.marker => 2,
            _ => MIN_SEQUENTIAL,
        };
        // A network repeats packets in a burst. A sender that goes back takes its time, unless it is a file in a loop.
        let goes_back = arrived >= it.unbroken_since + timeline.silence_timeout() * 4 / 3
            || it.packets >= run_packets * 3 / 4;
        it.is_proven |= it.picture_starts > 0 && it.uninterrupted >= needed && (goes_back || !self.is_repeat);
    }

    fn interrupt(&mut self) {
        self.evidence.iter_mut().for_each(|it| (it.uninterrupted, it.is_proven) = (0, false));
    }
}

pub(super) struct Probation<B> {
    /// Oldest first.
    pub(super) candidates: Vec<Candidate>,
    pub(super) waiting: VecDeque<Waiting<B>>,
}

impl<B: Buffer> Probation<B> {
    pub(super) fn new(settings: &Settings, leg: usize) -> Self {
        let waiting = VecDeque::with_capacity(if leg < settings.legs {
            settings.queue_capacity(usize::MAX)
        } else {
            0
        });
        Self { candidates: Vec::with_capacity(MAX_CANDIDATES), waiting }
    }

    /// Finds the candidate that the packet continues best, among those that pass `test`. Returns it with the
    /// packet's distance from it.
    fn nearest(
        &self,
        label: &Label,
        timeline: &Timeline,
        test: impl Fn(&Candidate) -> bool,
    ) -> Option<(usize, u64)> {
        let near = self.candidates.iter().enumerate().filter(|(_, it)| it.is_near(label) && test(it));
        near.map(|(at, it)| (at, timeline.distance(&it.newest, label))).rev().min_by_key(|found| found.1)
    }

    /// Returns the candidate that the packet continues better than it continues its leg. `own` is the leg's
    /// furthest packet.
    #[inline]
    pub(super) fn claimant(
        &self,
        label: &Label,
        own: &Label,
        (is_needed, is_consistent): (bool, bool),
        timeline: &Timeline,
    ) -> Option<usize> {
        self.candidates.first()?;
        let leads_to =
            |it: &Candidate| (is_consistent || !it.is_repeat) && it.leads_to(label, is_needed, timeline);
        let (at, distance) = self.nearest(label, timeline, leads_to)?;
        let own_distance = if is_needed && own == label { 0 } else { timeline.distance(own, label) };
        // At the end of a loop that lacked its last packets, the next one is as near as the leg.
        let Candidate { is_repeat, evidence, .. } = self.candidates[at];
        let wins_tie = !is_needed
            || is_repeat && evidence.is_some_and(|it| u64::from(it.uninterrupted) > it.packets / 2);
        (distance < own_distance + u64::from(wins_tie)).then_some(at)
    }

    /// The candidate for a packet that none has claimed, which may be a new one.
    pub(super) fn find(
        &mut self,
        label: &Label,
        is_repeat: bool,
        is_foreign: bool,
        now: Nanos,
        timeline: &Timeline,
    ) -> usize {
        let memory = timeline.window + MAX_SKEW + timeline.interval();
        self.candidates.retain(|it| it.evidence.is_some() || now <= it.last_seen + memory);
        if let Some((at, _)) = self.nearest(label, timeline, |it| it.is_repeat == is_repeat) {
            return at;
        }
        // A second sender stays one when its own numbers jump.
        let is_its_sender = |it: &&Candidate| is_foreign && it.is_outlived && it.newest.has_sender_of(label);
        let known = self.candidates.iter().find(is_its_sender).map(|it| it.first_seen);
        if self.candidates.len() == MAX_CANDIDATES {
            let weakest = (0..MAX_CANDIDATES).rev().min_by_key(|&at| self.candidates[at].successions.min(2));
            self.candidates.remove(weakest.unwrap_or(0));
        }
        let (first_seen, is_outlived) = (known.unwrap_or(now), known.is_some());
        let new = Candidate { newest: *label, first_seen, is_repeat, is_outlived, ..Candidate::default() };
        self.candidates.push(new);
        self.candidates.len() - 1
    }

    /// Records a candidate's new packet. Once the candidate is an established run, it interrupts later
    /// candidates of the same sender, and repeats that came during it are taken for duplicates.
    pub(super) fn extend(&mut self, at: usize, label: Label, now: Nanos) {
        let it = &mut self.candidates[at];
        it.successions = it.successions.saturating_add((label.steps_after(&it.newest) == 1).into());
        (it.newest, it.last_seen) = (label, now);
        let Candidate { first_seen, is_repeat: false, is_outlived, successions: MIN_SEQUENTIAL.., .. } = *it
        else {
            return;
        };
        for (place, other) in self.candidates.iter_mut().enumerate() {
            let is_duplicate = other.is_repeat && other.last_seen > first_seen && !is_outlived;
            if is_duplicate || place > at && other.newest.has_sender_of(&label) {
                other.interrupt();
            }
        }
    }

    /// Interrupts every candidate, because the leg has brought a packet of the stream.
    #[inline]
    pub(super) fn interrupt(&mut self) {
        self.candidates.iter_mut().for_each(Candidate::interrupt);
    }

    /// Forgets the evidence of the packets that came by `time`.
    pub(super) fn forget(&mut self, time: Nanos, is_outlived: bool) {
        for it in &mut self.candidates {
            let is_spent = it.evidence.take_if(|evidence| evidence.since <= time).is_some();
            it.is_outlived |= is_spent && is_outlived && !it.is_repeat && it.successions >= 2;
        }
    }

    pub(super) fn pop(&mut self) -> Option<Waiting<B>> {
        let first = self.waiting.pop_front();
        if self.waiting.is_empty() {
            self.waiting.clear(); // Starts again at the front, which is in the cache.
        }
        first
    }
}
