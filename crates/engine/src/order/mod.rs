//! Merges a stream's legs (ST 2022-7) into one run of packets, in sequence order and without duplicates.
//!
//! ```text
//! packet → sort ─┬────────────→ Ring → merge → sink
//!           ↑    └→ Probation
//!           └─ takeover ─┘
//! ```
//!
//! A [`Tracker`] gives each packet of its leg an index: the sequence number without its wraps, in a range that is
//! above those of all earlier runs. The [`Ring`] delivers rising indices only, so nothing can be sent twice or out
//! of order. A packet that does not continue its leg waits on [`Probation`], and `takeover.rs` has the one rule
//! by which such packets begin a new run.

mod fingerprints;
mod merge;
mod prediction;
mod probation;
mod repair;
mod resequencer;
mod ring;
mod sort;
mod takeover;
#[cfg(test)]
mod tests;
mod timeline;
mod tracker;

use self::prediction::Prediction;
pub(crate) use self::prediction::{Headers, Predicted};
use self::probation::Probation;
pub use self::resequencer::{DropCause, Resequenced, Resequencer};
use self::ring::Ring;
use self::takeover::Jump;
use self::timeline::{MAX_SKEW, Timeline};
use self::tracker::Tracker;
use crate::format::Label;
use crate::packet::Packet;
use crate::reception::Skew;
use crate::sink::{DropReason, MergeSink};
use crate::{Buffer, LegStatus, Mode, Nanos, Settings};

#[derive(Clone, Copy, Default)]
struct Position {
    index: u64,
    label: Label,
}

/// How a packet compares with what the stream has at its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Likeness {
    /// The stream has no packet there yet, or one that fits worse.
    Wanted,
    /// The stream has a packet with the same fingerprint there.
    Copy,
    /// The packet seems to be a copy, but the stream no longer has the fingerprint to prove it.
    Repeat,
    /// The stream has stopped waiting for the packet.
    Late,
    /// The stream has another packet there.
    Contradiction,
    /// The packet has no index, or one from before the run began.
    Unknown,
}

impl Likeness {
    fn of(fingerprint: u32, label: &Label) -> Self {
        if fingerprint == label.fingerprint { Self::Copy } else { Self::Contradiction }
    }

    fn is_repeat(self) -> bool {
        matches!(self, Self::Copy | Self::Repeat | Self::Late)
    }

    /// Returns whether the packet could belong to the stream.
    fn is_consistent(self) -> bool {
        self == Self::Wanted || self.is_repeat()
    }

    fn drop_reason(self) -> DropReason {
        match self {
            Self::Copy | Self::Repeat => |counters| &mut counters.dropped_duplicate,
            Self::Late => |counters| &mut counters.dropped_late,
            _ => |counters| &mut counters.dropped_stray,
        }
    }
}

#[repr(C)] // A predicted packet needs only the start.
pub(crate) struct Order<B> {
    paired: bool,
    /// The stream is in passthrough mode, so its packets have no payload header.
    opaque: bool,
    prediction: Prediction,
    skew: Skew,
    ring: Ring<B>,
    /// The arrival time of the last packet that the ring wanted, and the latest time that this stage has
    /// seen.
    progress: Nanos,
    clock: Nanos,
    window: Nanos,
    legs: [Tracker; 2],
    timeline: Timeline,
    probation: [Probation<B>; 2],
    last_jump: Option<Jump>,
    /// The input is a file, which has no pauses.
    is_replay: bool,
    /// How long parity takes to fill a hole. A hole is waited for this long, if that is longer than the window.
    pub(crate) parity_wait: Nanos,
}

impl<B: Buffer> Order<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let window = settings.reorder_window;
        Self {
            paired: settings.legs > 1,
            opaque: settings.mode == Mode::Passthrough,
            prediction: Prediction::NONE,
            ring: Ring::new(settings),
            skew: Skew::default(),
            progress: 0,
            clock: 0,
            window,
            legs: [Tracker::new(window), Tracker::new(window)],
            timeline: Timeline::new(window),
            probation: [0, 1].map(|leg| Probation::new(settings, leg)),
            last_jump: None,
            is_replay: false,
            parity_wait: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn receive(&mut self, packet: Packet<B>, out: &mut impl MergeSink<B>) {
        self.advance_clock(packet.arrived);
        let (leg, label) = (usize::from(packet.leg), Label::of(&packet));
        self.legs[leg].packets_in += 1;
        if self.timeline.floor == 0 {
            let first = self.timeline.begin_run(label, false, packet.arrived);
            self.legs[leg].lock(first, &self.timeline, packet.arrived);
        }
        let is_new = !label.is_opaque() || label.timestamp != self.legs[leg].highest.label.timestamp;
        self.sort(packet, label, out);
        if self.paired && label.starts_picture && is_new {
            self.count_silence(1 - leg, Timeline::reached_by);
        }
        if self.held() > 0 {
            self.review(None, out);
        }
    }

    /// Every call begins here. It makes expired losses final, so that a count that a status has shown can
    /// never fall.
    #[inline(always)]
    fn advance_clock(&mut self, now: Nanos) {
        self.commit_predicted();
        self.clock = self.clock.max(now);
        self.legs.iter_mut().for_each(|tracker| tracker.losses.expire(self.clock));
    }

    /// Counts the packets up to the index that `reached` gives as lost on a leg, if that leg has long been
    /// silent.
    fn count_silence(&mut self, leg: usize, reached: impl Fn(&Timeline, Nanos) -> u64) {
        let long_ago = self.clock.saturating_sub(self.window + MAX_SKEW / 2);
        if self.legs[leg].last_seen < long_ago {
            self.legs[leg].count_skipped(reached(&self.timeline, long_ago), &self.timeline, self.clock);
        }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.ring.held.len() + self.probation[0].waiting.len() + self.probation[1].waiting.len()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        let probation = (self.held() > self.ring.held.len()).then(|| self.probation_deadline()).flatten();
        self.merge_deadline().into_iter().chain(probation).min()
    }

    pub(crate) fn expire(&mut self, now: Nanos, out: &mut impl MergeSink<B>) {
        self.advance_clock(now);
        self.review(Some(now), out);
    }

    pub(crate) fn end_input(&mut self, out: &mut impl MergeSink<B>) {
        self.advance_clock(0);
        self.review(Some(Nanos::MAX), out);
        for leg in 0..2 {
            self.count_silence(leg, |timeline, _| timeline.head.index + 1);
            self.legs[leg].finish(&self.timeline);
        }
    }

    /// Stops waiting for whatever keeps the most packets. Returns whether it held any.
    pub(crate) fn release_buffers(&mut self, out: &mut impl MergeSink<B>) -> bool {
        self.advance_clock(0);
        let (held, waiting) = (self.held(), |leg: usize| self.probation[leg].waiting.len());
        if waiting(0) + waiting(1) > self.ring.held.len() {
            self.decide_now(usize::from(waiting(1) > waiting(0)), out);
        } else {
            self.end_wait(out);
        }
        self.review(None, out);
        held > 0
    }

    /// When the latest packet came that the stream lacked. Packets on the fast path are not counted at once.
    pub(crate) fn last_progress(&self) -> Nanos {
        self.progress
    }

    pub(crate) fn has_hole(&self) -> bool {
        !self.ring.held.is_empty()
    }

    pub(crate) fn leg_status(&self, leg: usize) -> LegStatus {
        let (tracker, predicted) = (&self.legs[leg], self.predicted(leg));
        let highest = (tracker.highest.index > 0).then_some(tracker.highest.index + predicted);
        LegStatus {
            packets_in: tracker.packets_in + predicted,
            packets_lost: tracker.losses.total(self.prediction.last_seen().max(self.clock)),
            source: highest.map(|_| tracker.highest.label.source),
            jitter_ticks: tracker.jitter.ticks(),
            media_jitter_ticks: tracker.jitter.media_ticks(),
            highest_sequence: highest.map_or(0, |index| self.timeline.with_wraps(index)),
            ..LegStatus::default()
        }
    }

    /// Continues the counts of the stage that this one replaces.
    pub(crate) fn inherit_from(&mut self, old: &Self) {
        for (leg, tracker) in self.legs.iter_mut().enumerate() {
            tracker.packets_in = old.legs[leg].packets_in + old.predicted(leg);
            tracker.losses.inherit_from(&old.legs[leg].losses);
        }
    }

    pub(crate) fn expect_replay(&mut self) {
        self.is_replay = true;
    }

    #[inline(always)]
    pub(crate) fn is_opaque(&self) -> bool {
        self.opaque
    }

    /// How far a leg runs behind the other, as far as the reorder window waits for it.
    #[inline]
    pub(crate) fn lag_of(&self, leg: u8) -> u32 {
        self.skew.lag_of(leg).min(self.window).try_into().unwrap_or(u32::MAX)
    }

    pub(crate) fn is_paired(&self) -> bool {
        self.paired
    }

    pub(crate) fn ssrc(&self) -> Option<u32> {
        (self.timeline.floor > 0).then_some(self.timeline.head.label.ssrc)
    }

    pub(crate) fn skew(&self) -> Option<i64> {
        self.skew.measured
    }
}
