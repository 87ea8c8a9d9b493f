//! Follows one leg by itself, so that a slow leg is never mistaken for a jump.

use super::Position;
use super::timeline::{MAX_SKEW, SHORT_STEP, Timeline};
use crate::format::{Agreement, Label};
use crate::reception::{Jitter, Losses};
use crate::{NEAR_TICKS, Nanos};

/// A packet further ahead of its leg than this is not believed on its own word.
pub(super) const MAX_UNCONFIRMED_STEP: u64 = 16;
/// Nor on that of another packet that is further from it than this.
const MAX_CONFIRMING_STEP: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The leg has brought nothing of the stream yet.
    Idle,
    /// It is bringing the run that is on air.
    Locked,
    /// It is still bringing an earlier run, and was within that run until this time.
    Draining(Nanos),
}

pub(super) struct Tracker {
    pub(super) state: State,
    /// The furthest packet that is believed, and the one that came last.
    pub(super) highest: Position,
    pub(super) last: Position,
    /// A packet ahead of `highest` that no other has confirmed yet, and when it came.
    pub(super) unconfirmed: Option<(Position, Nanos)>,
    /// When the last packet came.
    pub(super) heard: Nanos,
    pub(super) packets_in: u64,
    pub(super) losses: Losses,
    pub(super) jitter: Jitter,
    window: Nanos,
}

impl Tracker {
    pub(super) fn new(window: Nanos) -> Self {
        Self {
            state: State::Idle,
            highest: Position::NONE,
            last: Position::NONE,
            unconfirmed: None,
            heard: 0,
            packets_in: 0,
            losses: Losses::new(window),
            jitter: Jitter::default(),
            window,
        }
    }

    /// The index of a packet that continues what the leg has been bringing.
    #[inline]
    pub(super) fn place(&self, label: &Label, timeline: &Timeline, now: Nanos) -> Option<u64> {
        if self.state == State::Idle || label.ssrc != self.highest.label.ssrc {
            return None;
        }
        // Timestamps may jump between pictures while the sequence numbers run on, as they do after a gateway.
        let is_next = |from: &&Position| {
            label.steps_after(&from.label) == 1
                && (label.ticks_after(&from.label).abs() <= NEAR_TICKS
                    || label.starts_picture && from.label.may_end_picture())
        };
        let index = match [&self.highest, &self.last].into_iter().find(is_next) {
            Some(from) => from.index + 1,
            None if label.source != self.last.label.source => return None,
            None => {
                // The leg's own position serves best, unless an outage or a jump of the timestamps lies between.
                let apart = |from: &&Position| label.ticks_after(&from.label).abs();
                let others = [&self.last, &timeline.head]
                    .into_iter()
                    .take(1 + usize::from(self.state == State::Locked));
                let nearer = others
                    .min_by_key(apart)
                    .filter(|other| apart(other) < apart(&&self.highest) - NEAR_TICKS);
                let froms = [nearer.unwrap_or(&self.highest), &self.last];
                let index = froms.into_iter().find_map(|from| timeline.extrapolate(from, label, now))?;
                // A stale packet of an earlier run may fit far ahead by chance.
                let is_stale = index > timeline.head.index + SHORT_STEP
                    && timeline.recognise(label, 0, Nanos::MAX).is_some();
                (!is_stale).then_some(index)?
            }
        };
        let State::Draining(ended) = self.state else { return Some(index) };
        // A leg that goes on with a run after the stream has left it is a second sender.
        let is_over = now > ended + self.window + MAX_SKEW && timeline.is_after_end(index);
        // In a loop, a leg that has been away is further on than its numbers say.
        let has_moved_on =
            !self.is_flowing(timeline, now) && timeline.recognise(label, timeline.floor, 0).is_some();
        (!is_over && !has_moved_on).then_some(index)
    }

    pub(super) fn is_flowing(&self, timeline: &Timeline, now: Nanos) -> bool {
        self.state != State::Idle && now <= self.heard + timeline.silence_timeout()
    }

    /// Whether the leg has yet to bring this index, as far as it remembers.
    pub(super) fn awaits(&self, index: u64) -> bool {
        index > self.highest.index || self.losses.is_awaited(index)
    }

    /// The stream has left the run that the leg may be bringing.
    pub(super) fn end_run(&mut self, now: Nanos) {
        if self.state == State::Locked {
            self.state = State::Draining(now);
        }
    }

    /// Moves the leg to the run that this packet is from, which is about to be followed.
    pub(super) fn lock(&mut self, position: Position, timeline: &Timeline, now: Nanos) {
        if self.state != State::Idle {
            self.count_skipped(position.index, timeline, now);
        }
        self.state = if position.index < timeline.floor { State::Draining(now) } else { State::Locked };
        (self.highest, self.last, self.unconfirmed) = (position, position, None);
        self.jitter.restart();
        self.jitter.observe(position.label.timestamp, now, !position.label.is_opaque());
    }

    /// Takes a packet that belongs to the stream. Returns whether it came right after the one before it.
    #[inline]
    pub(super) fn follow(&mut self, position: Position, timeline: &mut Timeline, now: Nanos) -> bool {
        let is_in_turn =
            position.index == self.last.index + 1 && self.is_plausible_successor(&position, timeline);
        if position.index <= self.highest.index {
            self.losses.fill(position.index);
            timeline.record(position, now);
        } else if is_in_turn && self.last.index == self.highest.index || self.is_near(&position, timeline) {
            self.advance(position, timeline, now);
        } else {
            self.doubt(position, timeline, now);
        }
        if let Some((early, arrived)) = self.unconfirmed.filter(|unconfirmed| unconfirmed.0 != position) {
            let is_refuted = position.index < early.index
                && timeline.agreement(&position, &early) == Agreement::Contradicts;
            if early.index <= self.highest.index || is_refuted || now > arrived + self.window {
                self.losses.fill(early.index);
                self.unconfirmed = None;
            }
        }
        if matches!(self.state, State::Draining(_)) && !timeline.is_after_end(position.index) {
            self.state = State::Draining(now);
        }
        (self.last, self.heard) = (position, self.heard.max(now));
        is_in_turn
    }

    #[inline]
    fn is_plausible_successor(&self, position: &Position, timeline: &mut Timeline) -> bool {
        let goes_on = position.label.has_picture_of(&self.last.label) || position.label.is_opaque();
        match timeline.agreement(&self.last, position) {
            Agreement::Confirms => true,
            Agreement::Unknown => goes_on,
            Agreement::Doubts => false,
            Agreement::Contradicts => {
                timeline.note_contradiction();
                goes_on && timeline.is_erratic()
            }
        }
    }

    fn is_near(&self, position: &Position, timeline: &Timeline) -> bool {
        position.index - self.highest.index <= MAX_UNCONFIRMED_STEP
            && timeline.agreement(&self.highest, position) >= Agreement::Unknown
    }

    /// Of two packets that are both far ahead and fit each other, the nearer one is believed.
    #[cold]
    fn doubt(&mut self, position: Position, timeline: &mut Timeline, now: Nanos) {
        let new = (position, now);
        let Some(old) = self.unconfirmed.replace(new).filter(|old| old.0.index != position.index) else {
            return;
        };
        let (nearer, further) = if old.0.index < position.index { (old, new) } else { (new, old) };
        let is_refuted =
            timeline.agreement(&nearer.0, &further.0) == Agreement::Contradicts && !timeline.is_erratic();
        if is_refuted || further.0.index - nearer.0.index > MAX_CONFIRMING_STEP {
            return;
        }
        self.advance(nearer.0, timeline, nearer.1);
        self.unconfirmed = Some(further);
        if self.is_near(&further.0, timeline) {
            self.advance(further.0, timeline, further.1);
            self.unconfirmed = None;
        }
    }

    #[inline]
    fn advance(&mut self, position: Position, timeline: &mut Timeline, arrived: Nanos) {
        if position.index > self.highest.index + 1 {
            self.count_skipped(position.index, timeline, arrived);
        }
        self.jitter.observe(position.label.timestamp, arrived, !position.label.is_opaque());
        timeline.record(position, arrived);
        self.highest = position;
    }

    /// The leg has not brought the packets between its highest and `index`.
    pub(super) fn count_skipped(&mut self, index: u64, timeline: &Timeline, now: Nanos) {
        timeline.between(self.highest.index, index).into_iter().for_each(|gap| self.losses.open(gap, now));
    }
}
