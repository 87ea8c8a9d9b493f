//! Joins a backup to a stream. It has stages of its own up to ordering, and shares those that follow.

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::Integrity;

use super::{Input, Stages};
use crate::failover::{Next, Selector, SourceQueue};
use crate::step::Step;
use crate::{Buffer, Continuity, FIRST_BACKUP_LEG, FailoverStatus, Io, Mode, Pacing, Settings, Source};

pub(super) struct Failover<B> {
    /// Its stages after ordering get no packets.
    pub(super) backup: Stages<B>,
    pub(super) selector: Selector,
}

impl<B: Buffer> Failover<B> {
    pub(super) fn new(settings: &Settings, continuity: &Continuity) -> Box<Self> {
        let mode = if settings.mode == Mode::Passthrough { settings.mode } else { Mode::Codestream };
        let own = Settings { mode, legs: continuity.backup_legs, pacing: Pacing::Off, ..settings.clone() };
        let backup =
            Stages { queue: Some(SourceQueue::new(settings)), ..Stages::new(&own, &Continuity::default()) };
        Box::new(Self { backup, selector: Selector::new(settings, continuity) })
    }

    #[inline(never)]
    pub(super) fn held(&self) -> usize {
        self.backup.held()
    }
}

impl<B: Buffer> Stages<B> {
    /// Works as [`receive`](Self::receive), for a stream with a backup or with protection on an input.
    #[inline(never)]
    pub(crate) fn receive_aside(
        &mut self,
        leg: usize,
        buffer: B,
        payload: Range<usize>,
        source: Ipv4Addr,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        if self.failover.is_some() && self.input != Input::Open && !self.has_picture_under_way() {
            self.input = Input::Closed;
            self.failover.iter_mut().for_each(|failover| failover.backup.input = Input::Closed);
        }
        let (stages, leg) = self.of_leg(leg);
        stages.receive_protected(leg, buffer, payload, source, integrity, step);
        self.choose_source(false, step);
    }

    /// The stages that a leg belongs to, and its number among their legs.
    #[inline(always)]
    pub(super) fn of_leg(&mut self, leg: usize) -> (&mut Self, usize) {
        if leg < FIRST_BACKUP_LEG || self.failover.is_none() {
            return (self, leg);
        }
        (&mut self.failover.as_mut().expect("it has just been seen").backup, leg - FIRST_BACKUP_LEG)
    }

    /// Passes on what the source on air has queued, and switches if that is called for.
    #[inline(always)]
    pub(super) fn choose_source(&mut self, times_out: bool, step: &mut Step<'_, impl Io<Buffer = B>>) {
        // Without its queue, the stream's wiring leads to the shared stages.
        if self.failover.is_some()
            && let Some((mut failover, mut main)) = self.failover.take().zip(self.queue.take())
        {
            self.pass_on_air(&mut failover, &mut main, times_out, step);
            (self.failover, self.queue) = (Some(failover), Some(main));
        }
    }

    #[inline(never)]
    fn pass_on_air(
        &mut self,
        Failover { backup, selector }: &mut Failover<B>,
        main: &mut SourceQueue<B>,
        times_out: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let times = [self.order.last_progress(), backup.order.last_progress()];
        let Some(mut queues) = backup.queue.as_deref_mut().map(|backup| [main, backup]) else { return };
        selector.hear(&mut queues, times);
        while let Some(next) = selector.next(&mut queues, times_out, step) {
            match next {
                Next::Take(queued) => self.wire(step).1.take(queued),
                Next::Switch => {
                    self.wire(step).1.begin_run();
                    selector.note_broken_chain(self.depacketizer.break_chains());
                }
            }
        }
        (step.holding, step.routine) = (true, false);
    }

    pub(crate) fn select_source(&mut self, source: Option<Source>) {
        self.failover.iter_mut().for_each(|failover| failover.selector.select(source));
    }

    pub(super) fn failover_deadline(&self) -> Option<crate::Nanos> {
        let Failover { backup, selector } = self.failover.as_deref()?;
        let silence = selector.deadline([self.queue.as_deref()?, backup.queue.as_deref()?]);
        silence.into_iter().chain(backup.deadline()).min()
    }

    /// Frees a packet of the source that is not on air. Returns whether it had one.
    pub(super) fn release_standby(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) -> bool {
        let Some((failover, main)) = self.failover.as_deref_mut().zip(self.queue.as_deref_mut()) else {
            return false;
        };
        failover
            .backup
            .queue
            .as_deref_mut()
            .is_some_and(|backup| failover.selector.release_buffer([main, backup], step))
    }

    pub(super) fn failover_status(&self) -> Option<FailoverStatus> {
        let Failover { backup, selector } = self.failover.as_deref()?;
        let queues = [self.queue.as_deref()?, backup.queue.as_deref()?];
        Some(selector.status(queues, backup.legs(), backup.order.ssrc()))
    }
}
