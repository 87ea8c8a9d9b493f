//! How the stream's sequence numbers and timestamps have run together.
//!
//! Sixteen bits of sequence number can wrap several times within the skew of a pair or an outage. The
//! timestamp says roughly where a packet belongs, and the sequence number then says exactly.

use std::collections::VecDeque;
use std::ops::Range;

use super::Position;
use crate::format::{Agreement, Label};
use crate::{MILLISECOND, NEAR_TICKS, Nanos, SECOND, nanos_to_ticks, ticks_between, ticks_to_nanos};

/// The longest usual frame.
const FRAME_TICKS: i64 = 3754;
/// A step in sequence numbers up to this needs no support from the packet rate.
pub(super) const SHORT_STEP: u64 = 64;
/// About five seconds of video.
const MAX_MARKS: usize = 256;
/// Where every packet has a timestamp of its own, a mark covers this much time.
const MARK_TIME: Nanos = 16 * MILLISECOND;
/// The indices that are left free before each run, for the packets that a slow leg brings.
const RUN_GAP: u64 = 1 << 24;
/// The largest skew of a pair that is expected beyond its reorder window.
pub(super) const MAX_SKEW: Nanos = SECOND;

/// The packets of one picture.
#[derive(Clone, Copy)]
struct Mark {
    first: Position,
    last: u64,
    /// One timestamp, unless pictures mingle or are very short.
    timestamps: [u32; 2],
    arrived: Nanos,
    begins_run: bool,
}

impl Mark {
    fn new(first: Position, arrived: Nanos, begins_run: bool) -> Self {
        Self { first, last: first.index, timestamps: [first.label.timestamp; 2], arrived, begins_run }
    }

    fn has_timestamp(&self, label: &Label) -> bool {
        let [earliest, latest] = self.timestamps;
        label.ssrc == self.first.label.ssrc
            && label.timestamp.wrapping_sub(earliest) <= latest.wrapping_sub(earliest)
    }
}

pub(super) struct Timeline {
    /// Of this run and earlier ones, oldest first.
    marks: VecDeque<Mark>,
    /// The furthest packet of the run, and when it came.
    pub(super) head: Position,
    head_arrived: Nanos,
    /// When the head's picture would have come, had no stall held it up.
    head_due: Nanos,
    /// The lowest index that the run has, and the indices that the run before it had.
    pub(super) first: u64,
    previous_run: Range<u64>,
    /// Lower indices belong to earlier runs.
    pub(super) floor: u64,
    /// The starts of two earlier pictures, up to two seconds back, between which the packet rate is measured.
    rate_base: Option<[Position; 2]>,
    picture_packets: u64,
    /// The last two rises of the timestamp.
    steps: [i64; 2],
    /// Rises when a packet contradicts the one before it, and falls with each new timestamp.
    contradictions: u8,
    /// The longest recent pause of a passthrough stream.
    pause: Nanos,
    window: Nanos,
}

impl Timeline {
    pub(super) fn new(window: Nanos) -> Self {
        Self {
            marks: VecDeque::with_capacity(MAX_MARKS),
            head: Position::NONE,
            head_arrived: 0,
            head_due: 0,
            first: 0,
            previous_run: 0..0,
            floor: 0,
            rate_base: None,
            picture_packets: 0,
            steps: [0; 2],
            contradictions: 0,
            pause: 0,
            window,
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        !self.marks.is_empty()
    }

    /// Returns the index of the run's first packet, which is above all that earlier runs can have.
    pub(super) fn begin_run(&mut self, label: Label, arrived: Nanos) -> u64 {
        self.previous_run = self.first..self.head.index + 1;
        self.floor = (self.head.index + RUN_GAP).next_multiple_of(RUN_GAP);
        self.first = self.floor + RUN_GAP + u64::from(label.sequence);
        (self.head, self.head_arrived, self.head_due) =
            (Position { index: self.first, label }, arrived, arrived);
        (self.rate_base, self.picture_packets, self.pause) = (None, 0, 0);
        self.push(Mark::new(self.head, arrived, true));
        self.first
    }

    fn push(&mut self, mark: Mark) {
        if self.marks.len() == MAX_MARKS {
            self.marks.pop_front();
        }
        self.marks.push_back(mark);
    }

    /// Takes a packet whose sequence number is believed.
    #[inline]
    pub(super) fn record(&mut self, position: Position, arrived: Nanos) {
        if (self.floor..self.first).contains(&position.index) {
            self.first = position.index;
        } else if position.index > self.head.index {
            if position.label.timestamp != self.head.label.timestamp {
                self.record_timestamp(position, arrived);
            }
            self.marks.back_mut().into_iter().for_each(|mark| mark.last = position.index);
            (self.head, self.head_arrived) = (position, arrived);
        }
    }

    fn record_timestamp(&mut self, position: Position, arrived: Nanos) {
        let (Position { index, label }, Some(mark)) = (position, self.marks.back_mut()) else { return };
        let ticks = ticks_between(mark.timestamps[1], label.timestamp);
        if index - self.head.index <= if label.is_opaque() { 1 } else { SHORT_STEP } && ticks > 0 {
            self.steps = [ticks, self.steps[0]];
            let pause = arrived.saturating_sub(self.head_arrived);
            self.pause = pause.max(self.pause.saturating_sub(pause / 8));
        }
        self.contradictions = self.contradictions.saturating_sub(2);
        let is_short =
            label.is_opaque() && arrived < mark.arrived + MARK_TIME && index < mark.first.index + 256;
        if label.may_step_back() && (-NEAR_TICKS..=if is_short { NEAR_TICKS } else { 0 }).contains(&ticks) {
            if !mark.has_timestamp(&label) {
                mark.timestamps[usize::from(ticks > 0)] = label.timestamp;
            }
            return;
        }
        // Packets that this one has overtaken have the timestamps in between.
        let mut next = Mark::new(position, arrived, false);
        if label.is_opaque() && (1..=NEAR_TICKS).contains(&ticks) {
            next.timestamps[0] = mark.timestamps[1].wrapping_add(1);
        }
        let ticks = label.ticks_after(&mark.first.label);
        if (1..=NEAR_TICKS).contains(&ticks) {
            self.picture_packets = (index - mark.first.index).max(self.picture_packets * 7 / 8);
        }
        self.rate_base = match self.rate_base {
            // The timestamps have jumped by themselves.
            _ if ticks < 0 || ticks > NEAR_TICKS && index == self.head.index + 1 => Some([position; 2]),
            Some([_, recent]) if label.ticks_after(&recent.label) > 90_000 => Some([recent, position]),
            base => base.or(Some([position; 2])),
        };
        // A little slack follows a slow clock, and a longer route.
        let step = if ticks > 0 { ticks_to_nanos(ticks + ticks / 64) as Nanos } else { Nanos::MAX };
        self.head_due = self.head_due.saturating_add(step).min(arrived);
        self.push(next);
    }

    pub(super) fn picture_packets(&self) -> u64 {
        self.picture_packets.max(self.marks.back().map_or(0, |mark| mark.last - mark.first.index))
    }

    /// The time from one picture to the next. It is 0 for a passthrough stream that has not shown one.
    pub(super) fn interval(&self) -> Nanos {
        let ticks = self.steps.into_iter().filter(|&ticks| ticks > 0).min().unwrap_or(FRAME_TICKS);
        if self.head.label.is_opaque() { self.pause } else { ticks_to_nanos(ticks) as Nanos }.min(10 * SECOND)
    }

    /// Longer than any pause that a healthy sender makes.
    pub(super) fn silence_timeout(&self) -> Nanos {
        (self.interval() * 3 / 2).clamp(20 * MILLISECOND, SECOND)
    }

    pub(super) fn note_contradiction(&mut self) {
        self.contradictions = self.contradictions.saturating_add(4);
    }

    /// Whether the sender contradicts itself as a habit, by miscounting or by sending B-frames.
    pub(super) fn is_erratic(&self) -> bool {
        self.contradictions > 24
    }

    /// The packets of this run or the one before it, whichever has fewer.
    pub(super) fn shortest_run(&self) -> u64 {
        let previous = Some(self.previous_run.end - self.previous_run.start).filter(|&packets| packets > 1);
        previous.unwrap_or(u64::MAX).min(self.head.index + 1 - self.first)
    }

    pub(super) fn is_usual_step(&self, ticks: i64) -> bool {
        self.steps.contains(&ticks)
    }

    #[inline]
    pub(super) fn agreement(&self, earlier: &Position, later: &Position) -> Agreement {
        self.agreement_at(&earlier.label, &later.label, later.index.wrapping_sub(earlier.index))
    }

    #[inline]
    pub(super) fn agreement_at(&self, earlier: &Label, later: &Label, distance: u64) -> Agreement {
        later.agreement(earlier, distance, self.steps)
    }

    /// How many packets a packet lies from right after `from`, by its sequence number and its timestamp.
    pub(super) fn distance(&self, from: &Label, label: &Label) -> u64 {
        let (steps, ticks) = (label.steps_after(from), label.ticks_after(from));
        let step = self.steps.into_iter().filter(|&ticks| ticks > 0).min().unwrap_or(FRAME_TICKS);
        let pictures = (ticks - ticks.clamp(0, step)).unsigned_abs().div_ceil(step as u64);
        let disagrees = steps > 0 && label.agreement(from, steps as u64, self.steps) < Agreement::Unknown;
        let by_picture = u64::from(!label.has_picture_of(from)) + pictures * self.picture_packets().max(1);
        steps.abs_diff(1) + by_picture + u64::from(disagrees)
    }

    /// The index of a packet of the same run as `from`, if its sequence number and timestamp agree on one.
    pub(super) fn extrapolate(&self, from: &Position, label: &Label, now: Nanos) -> Option<u64> {
        let (steps, ticks) = (label.steps_after(&from.label), label.ticks_after(&from.label));
        let elapsed = now.saturating_sub(self.head_due).min(6 * 3600 * SECOND);
        // The clock of a passthrough stream may be faster than 90 kHz.
        let scale = |time: Nanos| nanos_to_ticks(time as i64) * if label.is_opaque() { 3 } else { 1 };
        let reach =
            -scale(self.window + MAX_SKEW)..=scale(elapsed + elapsed / 64 + self.window + MAX_SKEW / 2);
        let (packets, (measured, span)) = (self.picture_packets(), self.rate());
        let expected =
            (i128::from(ticks) * i128::from(measured)).checked_div(span.into()).unwrap_or(0) as i64;
        let distance = expected + i64::from(steps.wrapping_sub(expected) as i16);
        let far = distance.unsigned_abs();
        let fits = if ticks == 0 {
            far <= (2 * packets).max(4096)
        } else if (ticks > 0) != (distance > 0) {
            ticks.abs() <= FRAME_TICKS
                && far <= SHORT_STEP.max(2 * packets * u64::from(label.may_step_back()))
        } else {
            // Loss and mingled pictures blur the marks, so that it takes several frames to be sure of the rate.
            let rate_is_unsure = span < NEAR_TICKS;
            far <= SHORT_STEP
                || distance.abs_diff(expected) <= 2 * packets + expected.unsigned_abs() / 2 + SHORT_STEP
                || rate_is_unsure && far <= 4096 + 3 * packets * (1 + ticks.unsigned_abs() / 1500)
        };
        let index = from.index.checked_add_signed(distance)?;
        (fits && reach.contains(&ticks) && (index < self.floor) == (from.index < self.floor)).then_some(index)
    }

    /// So many packets lately took so many ticks.
    fn rate(&self) -> (u64, i64) {
        let (Some([old, _]), Some(Mark { first, .. })) = (self.rate_base, self.marks.back()) else {
            return (0, 0);
        };
        (first.index - old.index, first.label.ticks_after(&old.label))
    }

    /// The index above `after` at which a picture with the packet's very timestamp has its sequence number.
    /// A loop has several: then it is the first that came at `since` or later, or else the last.
    pub(super) fn recognise(&self, label: &Label, after: u64, since: Nanos) -> Option<u64> {
        let (mut found, mut end) = (None, self.head.index + 1);
        for (number, mark) in self.marks.iter().enumerate().rev().take_while(|_| self.head.index > after) {
            if end <= after || found.is_some() && mark.arrived < since {
                break;
            }
            let before = number.checked_sub(1).filter(|_| !mark.begins_run).map(|before| &self.marks[before]);
            // It may be of a picture that was lost.
            let is_between = |before: &&Mark| {
                label.ssrc == mark.first.label.ssrc
                    && before.last + 1 < mark.first.index
                    && ticks_between(before.timestamps[1], label.timestamp) > 0
                    && label.ticks_after(&mark.first.label) < 0
            };
            let indices = match before {
                _ if !mark.has_timestamp(label) => {
                    before.filter(is_between).map(|before| before.last + 1..mark.first.index)
                }
                _ if mark.first.label.starts_picture && !label.may_step_back() => Some(mark.first.index..end),
                Some(before) => Some(before.last + 1..end),
                None => Some(mark.first.index - self.picture_packets().max(4096)..end),
            };
            if let Some(indices) = indices {
                let middle = if indices.end > mark.first.index {
                    mark.first.index.midpoint(mark.last)
                } else {
                    indices.start.midpoint(indices.end)
                };
                let index =
                    middle.wrapping_add_signed((label.sequence.wrapping_sub(middle as u16) as i16).into());
                found = Some(index).filter(|index| *index > after && indices.contains(index)).or(found);
            }
            end = mark.first.index;
            if mark.begins_run && number > 0 {
                end = self.marks[number - 1].last + 1;
            }
        }
        found
    }

    fn mark_at(&self, index: u64) -> Option<&Mark> {
        self.marks
            .get(self.marks.partition_point(|mark| mark.last < index))
            .filter(|mark| mark.first.index <= index)
    }

    /// Whether the picture that is remembered at this index has the packet's timestamp, if any is.
    pub(super) fn has_timestamp(&self, position: &Position) -> Option<bool> {
        self.mark_at(position.index).map(|mark| mark.has_timestamp(&position.label))
    }

    /// Whether it is a copy of the very packet that began a picture here.
    pub(super) fn begins_picture(&self, position: &Position) -> bool {
        let identity = |position: &Position| (position.index, position.label.fingerprint);
        self.mark_at(position.index).is_some_and(|mark| identity(&mark.first) == identity(position))
    }

    /// Whether the index is one of the first few of a run.
    pub(super) fn begins_run(&self, index: u64) -> bool {
        self.mark_at(index).is_some_and(|mark| mark.begins_run && index < mark.first.index + 8)
    }

    /// The index of the last picture that began to arrive before `time`.
    pub(super) fn reached_by(&self, time: Nanos) -> Option<u64> {
        Some(
            self.marks
                .get(self.marks.partition_point(|mark| mark.arrived < time).checked_sub(1)?)?
                .first
                .index,
        )
    }

    /// Whether the index lies well before the start of the previous run, where no run has been.
    pub(super) fn is_before_previous_run(&self, index: u64) -> bool {
        (SHORT_STEP..RUN_GAP).contains(&self.previous_run.start.wrapping_sub(index))
    }

    /// Whether an earlier run had ended before this index.
    pub(super) fn is_after_end(&self, index: u64) -> bool {
        let next = self.marks.get(self.marks.partition_point(|mark| mark.last < index));
        next.is_some_and(|mark| mark.first.index > index + RUN_GAP / 2)
    }

    /// The indices of the stream that lie between two.
    #[inline]
    pub(super) fn between(&self, earlier: u64, later: u64) -> [Range<u64>; 2] {
        let clip = |run: Range<u64>| run.start.max(earlier + 1)..run.end.min(later);
        [clip(self.previous_run.clone()), clip(self.first..u64::MAX)]
    }

    /// The sequence number with its wraps since the run began.
    pub(super) fn with_wraps(&self, index: u64) -> u32 {
        index.wrapping_sub(self.floor + RUN_GAP) as u32
    }
}
