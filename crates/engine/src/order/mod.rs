//! Merges a stream's legs into one run of packets, in sequence order and without duplicates.
//!
//! ```text
//! leg 0 → Tracker ─┬─────────────────────────→ Ring → sink
//! leg 1 → Tracker ─┴→ Candidates → takeover ──↗
//! ```
//!
//! A [`Tracker`] gives each packet of its leg an index: the sequence number without its wraps, in a range that is
//! above those of all earlier runs. The [`Ring`] delivers rising indices only, so nothing can be sent twice or out
//! of order. A packet that continues no leg is a candidate, and `takeover.rs` has the one rule by which
//! candidates begin a new run.

mod candidates;
mod merge;
mod prediction;
mod ring;
mod takeover;
mod timeline;
mod tracker;

use self::candidates::{Candidates, MAX_CANDIDATES};
use self::prediction::Prediction;
pub(crate) use self::prediction::{HEADERS, PREDICTED_BYTES, Predicted};
use self::ring::{Held, Ring, Slot};
use self::takeover::Jump;
use self::timeline::{MAX_SKEW, SHORT_STEP, Timeline};
use self::tracker::{State, Tracker};
use crate::format::{Agreement, Label};
use crate::io::Step;
use crate::packet::Packet;
use crate::reception::Skew;
use crate::sink::PacketSink;
use crate::{Buffer, Counters, Io, LegStatus, Nanos, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position {
    index: u64,
    label: Label,
}

impl Position {
    const NONE: Self = Self { index: 0, label: Label::NONE };
}

/// How a packet compares with what the stream has at its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Likeness {
    Wanted,
    /// It has the same fingerprint.
    Copy,
    /// It seems to be a copy, but the fingerprint is forgotten.
    Repeat,
    Late,
    Contradiction,
    /// It has no index, or one from before the run began.
    Unknown,
}

impl Likeness {
    fn is_repeat(self) -> bool {
        matches!(self, Self::Copy | Self::Repeat | Self::Late)
    }

    fn drop_reason(self) -> DropReason {
        match self {
            Self::Copy | Self::Repeat => |counters| &mut counters.dropped_duplicate,
            Self::Late => |counters| &mut counters.dropped_late,
            _ => |counters| &mut counters.dropped_stray,
        }
    }
}

type DropReason = fn(&mut Counters) -> &mut u64;

#[repr(C)] // A predicted packet needs only the start.
pub(crate) struct Order<B> {
    paired: bool,
    prediction: Prediction,
    ring: Ring<B>,
    skew: Skew,
    /// When a packet last came that the ring wanted, and when any did.
    progress: Nanos,
    clock: Nanos,
    window: Nanos,
    legs: [Tracker; 2],
    timeline: Timeline,
    candidates: Candidates<B>,
    last_jump: Option<Jump>,
}

impl<B: Buffer> Order<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let window = settings.reorder_window;
        Self {
            paired: settings.legs > 1,
            prediction: Prediction::new(),
            ring: Ring::new(settings),
            skew: Skew::default(),
            progress: 0,
            clock: 0,
            window,
            legs: [Tracker::new(window), Tracker::new(window)],
            timeline: Timeline::new(window),
            candidates: Candidates::new(settings),
            last_jump: None,
        }
    }

    #[inline(always)]
    pub(crate) fn receive<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.settle();
        let (label, leg, now) = (Label::of(&packet), usize::from(packet.leg), packet.arrived);
        self.clock = self.clock.max(now);
        self.legs[leg].packets_in += 1;
        self.legs[leg].losses.expire(self.clock);
        self.prediction.note_payload_type(leg, packet.rtp.payload_type);
        let index = if self.timeline.has_begun() {
            self.legs[leg].place(&label, &self.timeline, now)
        } else {
            let index = self.timeline.begin_run(label, now);
            self.legs[leg].lock(Position { index, label }, &self.timeline, now);
            Some(index)
        };
        let placed = index.map(|index| Position { index, label }).map(|it| (it, self.likeness(&it)));
        match placed {
            Some((position, likeness))
                if self.candidates.all.is_empty() && self.is_needed(leg, position.index, likeness) =>
            {
                self.accept(packet, position, likeness, out, step);
            }
            _ => self.examine(packet, label, placed, out, step),
        }
        if self.paired && label.starts_picture {
            self.count_silence(1 - leg, self.clock.saturating_sub(self.window + MAX_SKEW / 2));
        }
        if self.held() > 0 {
            self.review(None, out, step);
        }
    }

    #[inline]
    fn likeness(&self, position: &Position) -> Likeness {
        let Position { index, label } = position;
        let by_timestamp = || match self.timeline.has_timestamp(position) {
            // Only the ends of pictures are compared, since predicted packets cannot be.
            Some(false) if (label.starts_picture || label.marker) && !label.may_step_back() => {
                Likeness::Contradiction
            }
            _ => Likeness::Repeat,
        };
        if self.timeline.is_before_previous_run(*index) {
            return Likeness::Unknown;
        } else if *index < self.timeline.floor {
            return if self.timeline.is_after_end(*index) { Likeness::Late } else { by_timestamp() };
        }
        match self.ring.slot(*index) {
            Slot::Free => Likeness::Wanted,
            Slot::Held(held) if held.position.label.fingerprint == label.fingerprint => Likeness::Copy,
            Slot::Held(held) => {
                // Of two packets with one index, the one that fits its neighbours is kept.
                let [before, after] = self.ring.neighbours(*index);
                let fit = |position| {
                    let before =
                        before.map_or(Agreement::Unknown, |before| self.timeline.agreement(before, position));
                    let after =
                        after.map_or(Agreement::Unknown, |after| self.timeline.agreement(position, after));
                    (before.min(after).min(Agreement::Unknown), before.max(after) == Agreement::Confirms)
                };
                let is_better = (fit(position), true) > (fit(&held.position), held.in_turn);
                if is_better { Likeness::Wanted } else { Likeness::Contradiction }
            }
            Slot::Delivered(Some(fingerprint)) if fingerprint == label.fingerprint => Likeness::Copy,
            Slot::Delivered(Some(_)) => Likeness::Contradiction,
            Slot::Delivered(None) => by_timestamp(),
            Slot::GivenUp => Likeness::Late,
            Slot::BeforeStart(..=SHORT_STEP) if self.paired => Likeness::Repeat,
            Slot::BeforeStart(..=SHORT_STEP) => Likeness::Late,
            Slot::BeforeStart(_) => Likeness::Unknown,
        }
    }

    /// Whether the stream needs the packet, or its leg has yet to bring it.
    #[inline]
    fn is_needed(&self, leg: usize, index: u64, likeness: Likeness) -> bool {
        likeness == Likeness::Wanted || likeness.is_repeat() && self.legs[leg].awaits(index)
    }

    /// Gives a packet to its leg or to a candidate, whichever it continues better.
    #[inline(never)]
    fn examine<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        label: Label,
        placed: Option<(Position, Likeness)>,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (leg, now) = (usize::from(packet.leg), packet.arrived);
        let memory = self.window + MAX_SKEW + self.timeline.interval();
        self.candidates.all.retain(|it| it.evidence.packets > 0 || now <= it.newest.arrived + memory);
        let recognised = || Some(Position { index: self.timeline.recognise(&label, 0, Nanos::MAX)?, label });
        let found = placed.or_else(|| recognised().map(|it| (it, self.likeness(&it))));
        let unfound =
            || if self.candidates.has_passed(leg, &label) { Likeness::Repeat } else { Likeness::Unknown };
        let (tracker, likeness) = (&self.legs[leg], found.map_or_else(unfound, |found| found.1));
        let nearest = self.candidates.nearest(leg, &label, likeness.is_repeat(), &self.timeline);
        if let Some((position, _)) = placed {
            let is_needed = self.is_needed(leg, position.index, likeness);
            let is_claimed = nearest.is_some_and(|(at, distance)| {
                [tracker.highest, tracker.last]
                    .iter()
                    .all(|own| distance + u64::from(is_needed) <= self.timeline.distance(&own.label, &label))
                    && (!is_needed || self.candidates.all[at].may_claim(&label, distance, &self.timeline))
            });
            // No loop is shorter than a picture.
            let is_recent = tracker.highest.index <= position.index + self.timeline.picture_packets() / 2;
            if !is_claimed && is_needed {
                return self.accept(packet, position, likeness, out, step);
            } else if !is_claimed && likeness.is_repeat() && is_recent && !label.starts_picture {
                return step.discard(packet, likeness.drop_reason());
            }
        }

        let begins_run = found.is_some_and(|found| self.timeline.begins_run(found.0.index));
        let is_idle = tracker.state == State::Idle;
        let is_foreign = label.ssrc != self.timeline.head.label.ssrc
            || !is_idle && label.source != tracker.last.label.source;
        let reason: DropReason = match likeness {
            _ if likeness.is_repeat() => likeness.drop_reason(),
            _ if is_foreign => |counters| &mut counters.dropped_other_sender,
            // A slow leg brings what went before the stream began.
            Likeness::Unknown if self.paired && is_idle && self.outdated()(&label) => {
                Likeness::Repeat.drop_reason()
            }
            _ => likeness.drop_reason(),
        };
        let at = nearest.map_or_else(
            || {
                if self.candidates.all.len() == MAX_CANDIDATES {
                    self.make_room(step);
                }
                self.candidates.open(leg, label, (is_foreign, is_idle), now, &self.timeline)
            },
            |nearest| nearest.0,
        );
        self.candidates.add(at, packet, label, (likeness, begins_run, reason));
        step.holding = true;
    }

    /// Takes a packet that is of the stream.
    #[inline(always)]
    fn accept<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        position: Position,
        likeness: Likeness,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (tracker, index) = (&mut self.legs[usize::from(packet.leg)], position.index);
        let is_first_copy = index > self.timeline.head.index;
        step.counters.packets_reordered +=
            u64::from(index < tracker.highest.index && likeness != Likeness::Late);
        let in_turn = tracker.follow(position, &mut self.timeline, packet.arrived);
        if self.paired && tracker.highest.index == index {
            self.skew.observe(packet.leg, index, is_first_copy, packet.arrived);
        }
        if likeness == Likeness::Wanted || tracker.highest.index == index {
            self.candidates.oppose(packet.leg.into());
        }
        if likeness != Likeness::Wanted {
            if in_turn {
                self.ring.confirm(index);
            }
            return step.discard(packet, likeness.drop_reason());
        }
        self.progress = self.progress.max(packet.arrived);
        let held = Held { packet, position, in_turn };
        if in_turn && index == self.ring.next && self.ring.held.is_empty() {
            return self.deliver(held, out, step);
        }
        step.holding = true;
        if let Some(replaced) = self.ring.insert(held) {
            step.discard(replaced.packet, |counters| &mut counters.dropped_stray);
        }
    }

    /// A leg that has been silent since `time` has lost what the other had brought by then.
    fn count_silence(&mut self, leg: usize, time: Nanos) {
        let tracker = &mut self.legs[leg];
        if tracker.state != State::Idle
            && tracker.heard < time
            && let Some(index) = self.timeline.reached_by(time)
        {
            tracker.count_skipped(index, &self.timeline, self.clock);
        }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.ring.held.len() + self.candidates.waiting.len()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        self.merge_deadline().into_iter().chain(self.candidates_deadline()).min()
    }

    pub(crate) fn expire<I: Io<Buffer = B>>(&mut self, out: &mut impl PacketSink<I>, step: &mut Step<'_, I>) {
        self.settle();
        self.review(Some(step.now), out, step);
        self.clock = self.clock.max(step.now);
    }

    pub(crate) fn end_input<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.settle();
        self.review(Some(Nanos::MAX), out, step);
        for tracker in &mut self.legs {
            if tracker.state != State::Idle && tracker.heard + self.window + MAX_SKEW / 2 < self.clock {
                tracker.count_skipped(self.timeline.head.index + 1, &self.timeline, self.clock);
            }
            tracker.losses.expire(Nanos::MAX);
        }
    }

    /// Stops waiting for whatever keeps the most packets. Returns whether it held any.
    pub(crate) fn release_buffers<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PacketSink<I>,
        step: &mut Step<'_, I>,
    ) -> bool {
        self.settle();
        let held = self.held();
        if self.candidates.waiting.len() > self.ring.held.len() {
            self.decide_now(out, step);
        } else {
            self.end_wait(out, step);
        }
        self.review(None, out, step);
        held > 0
    }

    pub(crate) fn has_hole(&self) -> bool {
        !self.ring.held.is_empty()
    }

    pub(crate) fn leg_status(&self, leg: usize) -> LegStatus {
        let (tracker, predicted) = (&self.legs[leg], self.predicted(leg));
        let highest = (tracker.state != State::Idle).then_some(tracker.highest.index + predicted);
        LegStatus {
            packets_in: tracker.packets_in + predicted,
            packets_lost: tracker.losses.total(self.prediction.heard().max(self.clock)),
            source: highest.map(|_| tracker.last.label.source),
            jitter_ticks: tracker.jitter.ticks(),
            media_jitter_ticks: tracker.jitter.media_ticks(),
            highest_sequence: highest.map_or(0, |index| self.timeline.with_wraps(index)),
            ..LegStatus::default()
        }
    }

    /// Carries on another's counts.
    pub(crate) fn inherit_from(&mut self, old: &Self) {
        for (leg, tracker) in self.legs.iter_mut().enumerate() {
            tracker.packets_in = old.legs[leg].packets_in + old.predicted(leg);
            tracker.losses.inherit_from(&old.legs[leg].losses);
        }
    }

    pub(crate) fn is_paired(&self) -> bool {
        self.paired
    }

    pub(crate) fn ssrc(&self) -> Option<u32> {
        self.timeline.has_begun().then_some(self.timeline.head.label.ssrc)
    }

    pub(crate) fn skew(&self) -> Option<i64> {
        self.skew.measured
    }
}
