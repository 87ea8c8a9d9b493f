//! Chooses between a stream's main source and its backup.
//!
//! The source that is not on air keeps its packets from the start of the first frame that has not been on air yet.
//! A switch therefore repeats no picture, and loses only what a failure has cut short.

mod health;
mod queue;

use self::health::Begins;
pub(crate) use self::queue::{Queued, SourceQueue};
use crate::packet::Packet;
use crate::step::Step;
use crate::{
    Buffer, Continuity, FailoverStatus, Io, LegStatus, MILLISECOND, Mode, NEAR_TICKS, Nanos, OneOrTwo,
    Settings, Source, Switch, SwitchReason, nanos_to_ticks, ticks_between,
};

/// How far one encoder may be ahead of the other, for a switch to lose no picture.
const MAX_LEAD: Nanos = 200 * MILLISECOND;
/// A source that has never been heard gets this much longer, since the two do not start at the same instant.
const START_GRACE: Nanos = 100 * MILLISECOND;
/// Two encoders' timestamps for one frame may differ by this much. No field is as short.
const SAME_FRAME_TICKS: i64 = 200;

/// The queues of the main source and of the backup.
pub(crate) type Queues<'a, B> = [&'a mut SourceQueue<B>; 2];

/// What the stages after the choice are to do next.
pub(crate) enum Next<B> {
    Take(Queued<B>),
    /// The packets from now on are another encoder's.
    Switch,
}

pub(crate) struct Selector {
    on_air: Source,
    selected: Option<Source>,
    /// The source on air has not yet reached a frame that can follow the latest picture.
    is_joining: bool,
    /// The timestamp and the arrival of the latest frame on air.
    latest: Option<(u32, Nanos)>,
    silence: Nanos,
    revert_after: Option<Nanos>,
    keeps_source: bool,
    switches: [Option<Switch>; 4],
}

fn other(source: Source) -> Source {
    if source == Source::Main { Source::Backup } else { Source::Main }
}

impl Selector {
    pub(crate) fn new(settings: &Settings, continuity: &Continuity) -> Self {
        Self {
            on_air: Source::Main,
            selected: None,
            is_joining: false,
            latest: None,
            silence: continuity.silence(settings),
            revert_after: continuity.revert_after,
            keeps_source: continuity.keeps_source,
            switches: [None; 4],
        }
    }

    pub(crate) fn inherit_from(&mut self, old: &Self) {
        self.switches = old.switches;
        if self.keeps_source {
            (self.on_air, self.selected) = (old.on_air, old.selected);
        }
    }

    /// The source goes on air at the next frame at which it is up.
    pub(crate) fn select(&mut self, source: Option<Source>) {
        self.selected = source;
    }

    /// Notes when each source's latest packet came.
    pub(crate) fn hear<B>(&self, queues: &mut Queues<'_, B>, times: [Nanos; 2]) {
        queues.iter_mut().zip(times).for_each(|(queue, time)| queue.health.hear(time, self.silence));
    }

    /// `times_out` says whether a silence may be declared. It may not while input may be waiting unread.
    pub(crate) fn next<B: Buffer>(
        &mut self,
        queues: &mut Queues<'_, B>,
        times_out: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> Option<Next<B>> {
        let [on_air, standby] = self.by_role(queues.each_mut());
        (on_air.is_on_air, standby.is_on_air) = (true, false);
        self.trim(standby, step);
        if self.is_joining {
            self.trim(on_air, step);
        }
        let reason = match on_air.front() {
            Some(first) if first.is_of_new_frame() && !self.is_joining => {
                self.reason_to_switch(on_air, standby, step.now)
            }
            Some(_) => None,
            None => {
                let has_timed_out =
                    times_out && self.silence_deadline(on_air, standby).is_some_and(|it| it <= step.now);
                Some(has_timed_out.then_some(SwitchReason::Silence)?)
            }
        };
        if let Some(reason) = reason {
            self.switch(reason);
            step.counters.failovers += 1;
            return Some(Next::Switch);
        }
        let mut queued = on_air.pop()?;
        if std::mem::take(&mut self.is_joining) {
            (queued.lost, queued.follows_restart) = (0, false);
        }
        if queued.is_of_new_frame() {
            self.latest = Some((queued.packet.rtp.timestamp, queued.packet.arrived));
        }
        Some(Next::Take(queued))
    }

    /// The item of the source on air, and then that of the other.
    fn by_role<T>(&self, [main, backup]: [T; 2]) -> [T; 2] {
        if self.on_air == Source::Main { [main, backup] } else { [backup, main] }
    }

    /// Why the other source should take over at the frame that is about to begin.
    fn reason_to_switch<B>(
        &self,
        on_air: &SourceQueue<B>,
        standby: &SourceQueue<B>,
        now: Nanos,
    ) -> Option<SwitchReason> {
        let (health, source) = (&standby.health, other(self.on_air));
        let has_recovered = |after| now >= health.sound_since + after && !health.keeps_failing();
        if now >= health.up_until(self.silence) {
            None
        } else if self.selected == Some(source) {
            Some(SwitchReason::Request)
        } else if on_air.health.keeps_failing() && health.is_better_than(&on_air.health) {
            Some(SwitchReason::Damage)
        } else if self
            .latest
            .is_some_and(|(_, began)| (health.heard_since..on_air.health.heard_since).contains(&began))
        {
            // The silence ended before the other source, which is later, came to the frames that it took.
            Some(SwitchReason::Silence)
        } else {
            let may_revert = source == Source::Main && self.selected.is_none();
            (may_revert && self.revert_after.is_some_and(has_recovered)).then_some(SwitchReason::Revert)
        }
    }

    /// When the source on air counts as silent. That needs the other to have gone on meanwhile, and to have a new frame.
    /// A failure that stops both is then no reason to switch.
    fn silence_deadline<B: Buffer>(
        &self,
        on_air: &SourceQueue<B>,
        standby: &SourceQueue<B>,
    ) -> Option<Nanos> {
        let (since, health) = (on_air.health.due.max(standby.health.heard_since), &standby.health);
        let deadline = since + self.silence + if on_air.health.heard == 0 { START_GRACE } else { 0 };
        let has_gone_on =
            health.heard > deadline - self.silence / 2 && deadline < health.up_until(self.silence);
        (has_gone_on && standby.held() > 0).then_some(deadline)
    }

    pub(crate) fn deadline<B: Buffer>(&self, queues: [&SourceQueue<B>; 2]) -> Option<Nanos> {
        let [on_air, standby] = self.by_role(queues);
        self.silence_deadline(on_air, standby)
    }

    fn switch(&mut self, reason: SwitchReason) {
        (self.on_air, self.is_joining) = (other(self.on_air), true);
        // An operator's choice ends when its source fails, or the stream would go back as soon as that source stirred.
        self.selected = self.selected.filter(|&source| source == self.on_air);
        self.switches.rotate_right(1);
        self.switches[0] = Some(Switch { to: self.on_air, reason, breaks_tdc_chain: false });
    }

    pub(crate) fn note_broken_chain(&mut self, is_broken: bool) {
        self.switches[0].iter_mut().for_each(|switch| switch.breaks_tdc_chain = is_broken);
    }

    /// Drops packets up to the start of a frame that could go on air next.
    fn trim<B: Buffer>(&self, queue: &mut SourceQueue<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let oldest = queue.health.heard.saturating_sub(self.silence + MAX_LEAD);
        let period = queue.health.period;
        let is_next = |it: &Queued<B>| {
            it.begins == Begins::Frame
                && it.packet.arrived >= oldest
                && self.follows_latest(&it.packet, period)
        };
        while queue.front().is_some_and(|first| !is_next(first)) {
            Self::drop_first(queue, step);
        }
    }

    /// Whether a frame is later than the latest on air. Encoders that are locked to one clock are compared by their
    /// timestamps, and others by their arrivals.
    fn follows_latest<B: Buffer>(&self, first: &Packet<B>, period: Nanos) -> bool {
        let Some((timestamp, arrived)) = self.latest else { return true };
        let (ticks, elapsed) =
            (ticks_between(timestamp, first.rtp.timestamp), first.arrived as i64 - arrived as i64);
        match (ticks - nanos_to_ticks(elapsed)).abs() <= NEAR_TICKS {
            true => ticks > if first.mode == Mode::Passthrough { 0 } else { SAME_FRAME_TICKS },
            false => elapsed > (period as i64) << u8::from(first.header.field.is_interlaced()) >> 1,
        }
    }

    fn drop_first<B: Buffer>(queue: &mut SourceQueue<B>, step: &mut Step<'_, impl Io<Buffer = B>>) -> bool {
        queue
            .pop()
            .map(|first| step.discard(first.packet, |counters| &mut counters.packets_standby))
            .is_some()
    }

    /// Frees a packet of the source that is not on air. Returns whether it had one.
    pub(crate) fn release_buffer<B: Buffer>(
        &self,
        queues: Queues<'_, B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> bool {
        let [_, standby] = self.by_role(queues);
        Self::drop_first(standby, step)
    }

    pub(crate) fn status<B>(
        &self,
        queues: [&SourceQueue<B>; 2],
        backup_legs: OneOrTwo<LegStatus>,
        backup_ssrc: Option<u32>,
    ) -> FailoverStatus {
        let Self { on_air, selected, switches, .. } = *self;
        let up_until = queues.map(|queue| queue.health.up_until(self.silence));
        FailoverStatus { on_air, selected, backup_legs, backup_ssrc, switches, up_until }
    }
}
