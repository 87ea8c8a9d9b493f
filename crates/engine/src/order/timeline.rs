//! Records how the sequence numbers and timestamps of the delivered packets relate to each other.
//!
//! Sixteen bits of sequence number can wrap several times within the skew of a pair or an outage. The
//! timestamp says roughly where a packet belongs, and the sequence number then says exactly.

use std::collections::VecDeque;
use std::ops::Range;

use super::{Likeness, Position};
use crate::format::{Agreement, Label};
use crate::{MILLISECOND, NEAR_TICKS, Nanos, SECOND, nanos_to_ticks, ticks_between, ticks_to_nanos};

/// The ticks in a frame at 23.98 Hz, the lowest usual rate.
pub(super) const FRAME_TICKS: i64 = 3754;
/// A step in sequence numbers up to this size is accepted without checking it against the packet rate.
pub(super) const SHORT_STEP: u64 = 64;
/// The step that is accepted while the packet rate is not known.
pub(super) const LONG_STEP: u64 = 4096;
/// The number of packets that the largest picture takes at the smallest payload size.
const MAX_PICTURE_PACKETS: u64 = 1 << 20;
/// In a distance, being of another picture counts for this many packets.
const OTHER_PICTURE: u64 = 8;
/// The number of pictures that are remembered, which is about five seconds of video.
const MAX_MARKS: usize = 256;
/// Where every packet has a timestamp of its own, a mark covers this much time.
const MARK_TIME: Nanos = 16 * MILLISECOND;
/// The indices that are left free on either side of a run, for the packets that only a slow leg brings.
const RUN_GAP: u64 = 1 << 24;
/// The largest skew of a pair that is expected beyond its reorder window.
pub(super) const MAX_SKEW: Nanos = SECOND;

/// The delivered packets of one picture.
#[derive(Clone, Copy)]
struct Mark {
    first: u64,
    last: u64,
    arrived: Nanos,
    ssrc: u32,
    timestamp: u32,
    /// The fingerprint of the last packet.
    fingerprint: u32,
    /// The packets that were lost after it, and how far the timestamp rose over them.
    lost: (u32, u32),
}

#[derive(Default)]
pub(super) struct Timeline {
    /// The pictures of this run and of earlier ones, oldest first.
    marks: VecDeque<Mark>,
    /// The packet that was delivered last, and when it came. A new run starts with the one that gave it its indices.
    pub(super) head: Position,
    head_arrived: Nanos,
    /// When the head's picture would have come, had no stall held it up.
    head_due: Nanos,
    /// The first index of this run, and the indices that the run before it had.
    pub(super) first: u64,
    previous_run: Range<u64>,
    /// Lower indices belong to earlier runs.
    pub(super) floor: u64,
    /// This run repeats an earlier one.
    is_loop: bool,
    /// The recent packet rate, as packets and the ticks that they took.
    rate: (i64, i64),
    picture_packets: u64,
    /// The last two rises of the timestamp.
    steps: [i64; 2],
    /// A score that rises when a packet contradicts the one before it, and falls with each new timestamp.
    contradictions: u8,
    /// A score that rises when a step differs from the one before it, and falls when it does not.
    unevenness: u8,
    /// The longest recent pause between two timestamps.
    pause: Nanos,
    pub(super) window: Nanos,
    /// The packets are ordered for analysis, not for sending. [`Resequencer`](super::Resequencer) lists what
    /// that changes.
    pub(super) is_analysis: bool,
}

impl Timeline {
    pub(super) fn new(window: Nanos) -> Self {
        Self { marks: VecDeque::with_capacity(MAX_MARKS), window, ..Self::default() }
    }

    /// Gives a packet an index above all that earlier runs can have.
    pub(super) fn begin_run(&mut self, label: Label, is_loop: bool, arrived: Nanos) -> Position {
        self.previous_run = self.first..self.head.index + 1;
        self.floor = (self.head.index + RUN_GAP).next_multiple_of(RUN_GAP);
        self.first = self.floor + RUN_GAP + u64::from(label.sequence);
        (self.head, self.head_due) = (Position { index: self.first, label }, arrived);
        (self.is_loop, self.rate, self.pause) = (is_loop, (0, 0), 0);
        self.head
    }

    /// Records a packet that is delivered.
    #[inline]
    pub(super) fn record(&mut self, position: Position, arrived: Nanos) {
        let Position { index, label } = position;
        if label.timestamp != self.head.label.timestamp
            || self.marks.back().is_none_or(|it| it.last < self.floor)
        {
            self.record_timestamp(position, arrived);
        }
        self.marks
            .back_mut()
            .into_iter()
            .for_each(|it| (it.last, it.fingerprint) = (index, label.fingerprint));
        (self.head, self.head_arrived) = (position, arrived);
    }

    fn record_timestamp(&mut self, Position { index, label }: Position, arrived: Nanos) {
        if let Some(mark) = self.marks.back_mut().filter(|mark| mark.last >= self.floor) {
            let (packets, ticks) = (
                (index - mark.first).min(MAX_PICTURE_PACKETS),
                ticks_between(mark.timestamp, label.timestamp),
            );
            let (rise, reach) = if label.is_opaque() {
                (label.ticks_after(&self.head.label), 1)
            } else {
                (ticks, SHORT_STEP)
            };
            if rise > 0 && index <= self.head.index + reach {
                self.unevenness = match rise == self.steps[0] {
                    true => self.unevenness.saturating_sub(1),
                    false => (self.unevenness + 4).min(64),
                };
                self.steps = [rise, self.steps[0]];
                self.pause = arrived.saturating_sub(self.head_arrived).max(self.pause - self.pause / 8);
            }
            self.contradictions = self.contradictions.saturating_sub(2);
            let is_its = if label.is_opaque() {
                arrived < mark.arrived + MARK_TIME
            } else {
                label.may_step_back() && ticks <= 0
            };
            if is_its && ticks.abs() <= NEAR_TICKS {
                return;
            } else if (1..=NEAR_TICKS).contains(&ticks) {
                let halve = u8::from(self.rate.1 > nanos_to_ticks(2 * SECOND as i64));
                self.rate = ((self.rate.0 >> halve) + packets as i64, (self.rate.1 >> halve) + ticks);
                self.picture_packets = packets.max(self.picture_packets * 7 / 8);
            }
            mark.lost = ((index - mark.last - 1) as u32, ticks.max(0) as u32);
            // The extra 1/64 lets the estimate follow a slow clock or a longer route.
            let step = if ticks > 0 { ticks_to_nanos(ticks + ticks / 64) as Nanos } else { Nanos::MAX };
            self.head_due = self.head_due.saturating_add(step).min(arrived);
        } else {
            self.first = index;
        }
        if self.marks.len() == MAX_MARKS {
            self.marks.pop_front();
        }
        let Label { ssrc, timestamp, fingerprint, .. } = label;
        self.marks.push_back(Mark {
            first: index,
            last: index,
            arrived,
            ssrc,
            timestamp,
            fingerprint,
            lost: (0, 0),
        });
    }

    fn picture_packets(&self) -> u64 {
        self.picture_packets
            .max(self.marks.back().map_or(0, |mark| mark.last - mark.first))
            .min(MAX_PICTURE_PACKETS)
    }

    /// Returns how many packets ordinary reordering can span. No loop is as short as that.
    pub(super) fn disorder(&self) -> u64 {
        self.picture_packets() / 2
    }

    fn usual_step(&self) -> i64 {
        self.steps.into_iter().filter(|&ticks| ticks > 0).min().unwrap_or(FRAME_TICKS)
    }

    pub(super) fn is_usual_step(&self, ticks: i64) -> bool {
        self.steps.contains(&ticks)
    }

    /// The time from one picture to the next. It is 0 for a passthrough stream that has not shown one.
    pub(super) fn interval(&self) -> Nanos {
        let is_opaque = self.head.label.is_opaque();
        if is_opaque { self.pause } else { ticks_to_nanos(self.usual_step()) as Nanos }.min(10 * SECOND)
    }

    /// Returns a time that is longer than any pause that a healthy sender makes.
    pub(super) fn silence_timeout(&self) -> Nanos {
        (self.interval() * 3 / 2).clamp(20 * MILLISECOND, SECOND)
    }

    pub(super) fn note_contradiction(&mut self) {
        self.contradictions = self.contradictions.saturating_add(4);
    }

    /// Judges whether two packets agree. Contradictions are ignored if the sender makes them regularly, as
    /// one does that miscounts or sends B-frames.
    #[inline]
    pub(super) fn agreement(&self, earlier: &Position, later: &Position) -> Agreement {
        // A flow that is stamped with its times of sending has two equal steps now and then, by chance.
        let steps = if later.label.is_opaque() && self.unevenness > 16 { [0; 2] } else { self.steps };
        let agreement = later.label.agreement(&earlier.label, later.index.wrapping_sub(earlier.index), steps);
        if self.contradictions > 24 || self.is_analysis {
            agreement.max(Agreement::Unknown)
        } else {
            agreement
        }
    }

    /// Whether the counters or timestamps of two packets show that they are numbered alike.
    pub(super) fn confirm_each_other(&self, one: &Label, other: &Label) -> bool {
        let steps = other.steps_after(one);
        let (earlier, later) = if steps > 0 { (one, other) } else { (other, one) };
        steps != 0 && later.agreement(earlier, steps.unsigned_abs(), self.steps) == Agreement::Confirms
    }

    /// How many packets a packet lies from right after `from`, by its sequence number and its timestamp.
    pub(super) fn distance(&self, from: &Label, label: &Label) -> u64 {
        let (steps, ticks, step) = (label.steps_after(from), label.ticks_after(from), self.usual_step());
        let pictures = (ticks - ticks.clamp(0, step)).unsigned_abs().div_ceil(step as u64);
        let by_picture =
            OTHER_PICTURE * u64::from(!label.has_picture_of(from)) + pictures * self.picture_packets().max(1);
        steps.abs_diff(1) + by_picture
    }

    /// The position of a packet of the same run as `from`, if its sequence number and timestamp agree on one.
    /// This is the one rule by which a jump is told from loss and disorder.
    pub(super) fn extrapolate(&self, from: &Position, label: &Label, now: Nanos) -> Option<Position> {
        let (steps, ticks) = (label.steps_after(&from.label), label.ticks_after(&from.label));
        let at = |index| (label.ssrc == from.label.ssrc).then_some(Position { index, label: *label });
        let goes_on = label.has_picture_of(&from.label) || label.may_step_back() && ticks.abs() <= NEAR_TICKS;
        // Timestamps may jump between pictures while the sequence numbers run on, as they do after a gateway.
        if steps == 1
            && (goes_on
                || self.is_analysis
                || label.starts_picture && (from.label.may_end_picture() || ticks.abs() <= NEAR_TICKS))
        {
            return at(from.index + 1);
        }
        // An analysis must keep the packets of a sender whose timestamps are wrong, in order to report that.
        if self.is_analysis
            && steps.unsigned_abs() <= SHORT_STEP
            && ticks.abs() <= nanos_to_ticks(SECOND as i64)
        {
            return at(from.index.checked_add_signed(steps)?);
        }
        let elapsed = now.saturating_sub(self.head_due).min(6 * 3600 * SECOND);
        // The clock of a passthrough stream may be faster than 90 kHz.
        let scale = |time: Nanos| nanos_to_ticks(time as i64) * if label.is_opaque() { 3 } else { 1 };
        let reach =
            -scale(self.window + MAX_SKEW)..=scale(elapsed + elapsed / 64 + self.window + MAX_SKEW / 2);
        let (packets, (measured, span)) = (self.picture_packets(), self.rate);
        let expected = ticks.saturating_mul(measured).checked_div(span).unwrap_or(0);
        let distance = expected + i64::from(steps.wrapping_sub(expected) as i16);
        let far = distance.unsigned_abs();
        let is_other_picture = distance > 0 && !label.has_picture_of(&from.label) && !label.may_step_back();
        let contradicts = || label.agreement(&from.label, far, self.steps) == Agreement::Contradicts;
        let fits = if is_other_picture && !self.is_analysis && contradicts() {
            false
        } else if ticks == 0 {
            far <= (2 * packets).max(LONG_STEP)
        } else if (ticks > 0) != (distance > 0) {
            label.may_step_back() && ticks.abs() <= FRAME_TICKS && far <= SHORT_STEP.max(2 * packets)
        } else {
            // Loss and interleaved pictures blur the marks, so the rate is trusted only after several frames.
            distance.abs_diff(expected) <= 2 * packets + expected.unsigned_abs() / 2 + SHORT_STEP
                || span < NEAR_TICKS && far <= LONG_STEP + 3 * packets * (1 + ticks.unsigned_abs() / 1500)
        };
        // A stale packet of an earlier run may fit by chance.
        let is_stale = || {
            let is_old = |old: Position| old.index < self.floor;
            far > SHORT_STEP
                && from.index >= self.floor
                && !self.is_loop
                && self.recognise(label, 0).is_some_and(is_old)
        };
        at(from
            .index
            .checked_add_signed(distance)
            .filter(|_| fits && reach.contains(&ticks) && !is_stale())?)
    }

    /// Returns the first position above `after` at which the stream has delivered or lost a packet with this
    /// sequence number and timestamp.
    pub(super) fn recognise(&self, label: &Label, after: u64) -> Option<Position> {
        let slack = if label.may_step_back() { NEAR_TICKS } else { 0 };
        let from = self.marks.partition_point(|mark| mark.last + u64::from(mark.lost.0) <= after);
        self.marks.range(from..).find_map(|mark| {
            let index = mark.first + u64::from(label.sequence.wrapping_sub(mark.first as u16));
            let (lost, rise) = if index > mark.last { mark.lost } else { (0, 0) };
            let is_its = || {
                label.ssrc == mark.ssrc
                    && (-slack..=slack + i64::from(rise))
                        .contains(&ticks_between(mark.timestamp, label.timestamp))
            };
            (index <= mark.last + u64::from(lost) && index > after && is_its())
                .then_some(Position { index, label: *label })
        })
    }

    /// How a packet compares with the stream at an index that the ring has forgotten.
    pub(super) fn recall(&self, Position { index, label }: &Position) -> Likeness {
        let at = self.marks.partition_point(|mark| mark.first <= *index).checked_sub(1);
        match at.map(|at| &self.marks[at]) {
            Some(mark) if *index == mark.last => Likeness::of(mark.fingerprint, label),
            Some(mark) if *index > mark.last => {
                // A slow leg may bring the end of a run that the other has lost. Beyond that it is a second sender.
                let ticks = ticks_between(mark.timestamp, label.timestamp);
                let is_near = index - mark.last < RUN_GAP / 2 && ticks <= nanos_to_ticks(MAX_SKEW as i64);
                if is_near { Likeness::Late } else { Likeness::Unknown }
            }
            _ => Likeness::Repeat,
        }
    }

    /// Whether a packet has one of the first few sequence numbers of this run.
    pub(super) fn begins_run(&self, label: &Label) -> bool {
        (label.sequence.wrapping_sub(self.first as u16) as i16).unsigned_abs() < 8
    }

    /// Whether an index lies well before the point to which the sender has gone back.
    pub(super) fn is_before_loop(&self, index: u64) -> bool {
        self.is_loop && (self.floor..self.first - self.disorder()).contains(&index)
    }

    /// The first index of the last picture that began to arrive before `time`, or 0.
    pub(super) fn reached_by(&self, time: Nanos) -> u64 {
        let at = self.marks.partition_point(|mark| mark.arrived < time).checked_sub(1);
        at.map_or(0, |at| self.marks[at].first)
    }

    /// Returns the stream's indices between `earlier` and `later`, in the previous run and in this one.
    #[inline]
    pub(super) fn between(&self, earlier: u64, later: u64) -> [Range<u64>; 2] {
        let clip = |run: Range<u64>| run.start.max(earlier + 1)..run.end.min(later);
        [clip(self.previous_run.clone()), clip(self.first..u64::MAX)]
    }

    /// Returns the extended sequence number that RTCP reports (RFC 3550, section 6.4.1). It counts the wraps
    /// since the run began.
    pub(super) fn with_wraps(&self, index: u64) -> u32 {
        index.wrapping_sub(self.floor + RUN_GAP) as u32
    }
}
