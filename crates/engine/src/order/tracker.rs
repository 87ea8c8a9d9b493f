//! Follows one leg by itself, so that a slow leg is never mistaken for a jump (compare RFC 3550, appendix A.1).

use super::Position;
use super::timeline::{FRAME_TICKS, Timeline};
use crate::format::{Agreement, Label};
use crate::reception::{Jitter, Losses};
use crate::{NEAR_TICKS, Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Nothing shows that the leg carries the stream.
    Idle,
    /// The leg is bringing the current run.
    Locked,
    /// The leg is still bringing an earlier run.
    Draining,
}

#[derive(Default)]
pub(super) struct Tracker {
    /// The furthest packet that is confirmed. Its index is 0 while the leg is idle.
    pub(super) highest: Position,
    /// When that packet came.
    pub(super) advanced: Nanos,
    /// A packet beyond a gap, and its arrival time. It is confirmed once a second packet has come beyond that
    /// gap.
    pub(super) unconfirmed: Option<(Position, Nanos)>,
    /// The index of the packet that came last, and when.
    pub(super) last: u64,
    pub(super) last_seen: Nanos,
    pub(super) packets_in: u64,
    pub(super) losses: Losses,
    pub(super) jitter: Jitter,
}

impl Tracker {
    pub(super) fn new(window: Nanos) -> Self {
        Self { losses: Losses::new(window), ..Self::default() }
    }

    #[inline]
    pub(super) fn state(&self, timeline: &Timeline) -> State {
        match self.highest.index {
            0 => State::Idle,
            index if index < timeline.floor => State::Draining,
            _ => State::Locked,
        }
    }

    /// Extends the sequence number of a packet that continues the leg. Returns `None` for any other packet.
    #[inline]
    pub(super) fn extend_sequence(&self, label: &Label, timeline: &Timeline, now: Nanos) -> Option<Position> {
        let Position { index, label: own } = &self.highest;
        if *index == 0 || label.source != own.source && label.steps_after(own) != 1 {
            return None;
        }
        let after_jump = || timeline.extrapolate(&self.unconfirmed?.0, label, now);
        let position = timeline.extrapolate(&self.highest, label, now).or_else(after_jump);
        position.filter(|it| it.index >= *index || !timeline.is_before_loop(it.index))
    }

    /// Returns the leg's furthest packet. An unconfirmed packet counts for as long as it is the latest.
    pub(super) fn furthest(&self) -> &Position {
        self.unconfirmed.as_ref().map(|it| &it.0).filter(|it| it.index == self.last).unwrap_or(&self.highest)
    }

    /// Whether the leg has yet to bring this index, as far as it remembers.
    pub(super) fn awaits(&self, index: u64) -> bool {
        index > self.highest.index
            || index == self.last + 1 && index == self.highest.index
            || self.losses.is_awaited(index)
    }

    /// Moves the leg to just before a packet that it is about to bring.
    pub(super) fn lock(&mut self, position: Position, timeline: &Timeline, now: Nanos) {
        self.count_skipped(position.index + 1, timeline, now);
        (self.highest, self.unconfirmed) = (position, None);
        (self.last, self.last_seen) = (position.index - 1, self.last_seen.max(now));
        self.jitter.restart();
        self.jitter.observe(position.label.timestamp, now, !position.label.is_opaque());
    }

    /// Takes a packet that belongs to the stream. Returns whether it came right after the one before it.
    #[inline]
    pub(super) fn follow(&mut self, position: Position, timeline: &Timeline, now: Nanos) -> bool {
        let new = (position, now);
        // A packet that its leg does not catch up with has a wrong sequence number.
        self.unconfirmed.take_if(|old| old.0.index > position.index && now > old.1 + timeline.window);
        let confirms = |old: &Position| {
            let [nearer, further] =
                if old.index < position.index { [old, &position] } else { [&position, old] };
            let is_near = old.index == self.last
                || timeline.distance(&old.label, &position.label) <= timeline.disorder();
            // A sender may miscount, so two successive packets of one picture are accepted whatever their
            // counters say.
            let goes_on = old.index + 1 == position.index
                && position.label.may_share_picture(&old.label)
                && position.label.ticks_after(&old.label).abs() <= NEAR_TICKS;
            is_near
                && old.index != position.index
                && (goes_on || timeline.agreement(nearer, further) >= Agreement::Unknown)
        };
        match self.unconfirmed {
            _ if self.has_reached(&position, timeline) => self.confirm(new, timeline),
            Some(old) if confirms(&old.0) => {
                let (nearer, further) = if old.0.index < position.index { (old, new) } else { (new, old) };
                self.confirm(nearer, timeline);
                self.unconfirmed = Some(further);
            }
            _ => self.unconfirmed = Some(new),
        }
        if let Some(old) = self.unconfirmed.filter(|it| self.has_reached(&it.0, timeline)) {
            self.confirm(old, timeline);
            self.unconfirmed = None;
        }
        self.last_seen = self.last_seen.max(now);
        std::mem::replace(&mut self.last, position.index) + 1 == position.index
    }

    /// Returns whether the packet leaves no gap and its header agrees with the packet before it.
    #[inline]
    fn has_reached(&self, position: &Position, timeline: &Timeline) -> bool {
        let is_start = position.label.starts_picture && !position.label.may_step_back();
        let least = if is_start { Agreement::Confirms } else { Agreement::Unknown };
        let ticks = position.label.ticks_after(&self.highest.label);
        let is_next = || {
            (-FRAME_TICKS..=NEAR_TICKS).contains(&ticks)
                && timeline.agreement(&self.highest, position) >= least
        };
        position.index <= self.highest.index || position.index == self.highest.index + 1 && is_next()
    }

    #[inline]
    fn confirm(&mut self, (position, arrived): (Position, Nanos), timeline: &Timeline) {
        self.count_skipped(position.index, timeline, arrived);
        self.losses.fill(position.index);
        if position.index > self.highest.index {
            self.jitter.observe(position.label.timestamp, arrived, !position.label.is_opaque());
            (self.highest, self.advanced) = (position, arrived);
        }
    }

    /// Ends the input. The leg's last packet is confirmed if the stream has reached it, since no later packet
    /// can confirm it.
    pub(super) fn finish(&mut self, timeline: &Timeline) {
        if let Some(last) = self.unconfirmed.take_if(|it| it.0.index <= timeline.head.index) {
            self.confirm(last, timeline);
        }
        self.losses.expire(Nanos::MAX);
    }

    /// Notes that the leg has skipped the packets between its highest and `index`.
    #[inline]
    pub(super) fn count_skipped(&mut self, index: u64, timeline: &Timeline, now: Nanos) {
        if index > self.highest.index + 1 && self.highest.index > 0 {
            for gap in timeline.between(self.highest.index, index) {
                self.losses.open(gap, now);
            }
        }
    }
}
