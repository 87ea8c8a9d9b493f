//! Joins the two stages of protection to the others.

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::Integrity;

use super::{Input, Stages, Stream};
use crate::protect::Protect;
use crate::recover::{Origin, Recover};
use crate::step::Step;
use crate::verify::Received;
use crate::{Buffer, Datagram, FIRST_BACKUP_LEG, Io, Nanos, ProtectionSettings, SideFlow};

/// The stages that protect a stream's flows, with all the memory that they will need. [`Engine::protect`] gives them to
/// a stream.
///
/// [`Engine::protect`]: crate::Engine::protect
pub struct Protection<B> {
    recover: Option<Box<Recover<B>>>,
    recover_backup: Option<Box<Recover<B>>>,
    protect: Option<Box<Protect<B>>>,
}

impl<B: Buffer> Protection<B> {
    /// Makes the stages that the settings need, which may be none.
    pub fn new(settings: &ProtectionSettings) -> Self {
        Self {
            recover: Recover::new(settings, &settings.inputs, 0),
            recover_backup: Recover::new(settings, &settings.backup, FIRST_BACKUP_LEG),
            protect: Protect::new(settings),
        }
    }
}

impl<B: Buffer> Stream<B> {
    pub(crate) fn swap_protection(
        &mut self,
        Protection { recover, recover_backup, protect }: &mut Protection<B>,
    ) {
        self.stages.swap_recovery(recover);
        self.stages.failover.iter_mut().for_each(|failover| failover.backup.swap_recovery(recover_backup));
        protect.as_mut().zip(self.protect.as_mut()).into_iter().for_each(|(new, old)| new.inherit_from(old));
        std::mem::swap(protect, &mut self.protect);
        self.holding = true;
        self.note_stages();
    }
}

impl<B: Buffer> Stages<B> {
    fn swap_recovery(&mut self, recover: &mut Option<Box<Recover<B>>>) {
        recover.as_mut().zip(self.recover.as_mut()).into_iter().for_each(|(new, old)| new.inherit_from(old));
        std::mem::swap(recover, &mut self.recover);
        self.order.parity_wait = 0;
    }

    #[inline(always)]
    pub(super) fn receive_protected(
        &mut self,
        leg: usize,
        buffer: B,
        payload: Range<usize>,
        source: Ipv4Addr,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let (leg, mut datagram) = (leg.min(1), Datagram { buffer, payload, source });
        step.counters.packets_in += 1;
        if !self.verify.passes(integrity) {
            let verified =
                self.verify.receive(Received { datagram, leg, arrived: step.now }, integrity, step);
            self.release_verified(step.now, step);
            step.routine = false;
            let Some(verified) = verified else { return };
            datagram = verified.datagram;
        }
        self.recover(leg, datagram, step);
    }

    #[inline(never)]
    pub(super) fn recover(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let followed = self.order.ssrc();
        let (opened, may_restore) = match &mut self.recover {
            Some(it) => (
                step.with_context(|context| it.receive(leg, datagram, followed, context)),
                it.may_restore(leg),
            ),
            None => (Some((datagram, Origin::Original)), false),
        };
        match opened {
            Some((datagram, Origin::Original)) => self.forward(leg, datagram, None, step),
            Some((datagram, origin)) => self.repair(leg, datagram, origin, step),
            None => {}
        }
        if may_restore || !step.routine {
            self.restore(leg, step.now, step);
        }
        // A worker with unread input runs its timers late, and a request cannot wait for that.
        if let Some(recover) = self.recover.as_mut().filter(|it| it.has_rtcp_due(step.now)) {
            step.with_context(|context| recover.expire(&self.order, context));
            step.routine = false;
        }
    }

    pub(crate) fn receive_beside(
        &mut self,
        flow: SideFlow,
        datagram: Datagram<B>,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let (stages, flow) = match flow {
            SideFlow::Parity(leg) => {
                let (stages, leg) = self.of_leg(leg.into());
                (stages, SideFlow::Parity(leg as u8))
            }
            SideFlow::SenderRtcp(leg) => {
                let (stages, leg) = self.of_leg(leg.into());
                (stages, SideFlow::SenderRtcp(leg as u8))
            }
            _ => (&mut *self, flow),
        };
        stages.receive_own_beside(flow, datagram, integrity, step);
        self.choose_source(false, step);
    }

    fn receive_own_beside(
        &mut self,
        flow: SideFlow,
        datagram: Datagram<B>,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        match (flow, &mut self.recover) {
            _ if self.verify.is_corrupt(integrity) => step.counters.dropped_bad_checksum += 1,
            (SideFlow::Parity(leg @ 0..2), Some(recover)) => {
                step.with_context(|context| recover.receive_parity(leg.into(), datagram, context));
                if recover.may_restore(leg.into()) {
                    self.restore(leg.into(), step.now, step);
                }
                return;
            }
            (SideFlow::SenderRtcp(leg @ 0..2), Some(recover)) => {
                step.with_context(|context| recover.receive_rtcp(leg.into(), &datagram, context));
            }
            (SideFlow::ReceiverRtcp(output @ 0..16), _) => {
                let packet = datagram.buffer.frame().get(datagram.payload).unwrap_or_default();
                step.with_protect(|protect, context| protect.receive_rtcp(output.into(), packet, context));
            }
            _ => {}
        }
        step.io.release(datagram.buffer);
    }

    /// Passes on all that a leg's parity can restore by `now`, and notes the holes that are left.
    #[inline(never)]
    fn restore(&mut self, leg: usize, now: Nanos, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while let Some(recover) = self.recover.as_mut().filter(|recover| recover.may_restore(leg))
            && let Some(datagram) = step.with_context(|context| recover.restore(leg, now, context))
        {
            self.repair(leg, datagram, Origin::Parity, step);
        }
        if let Some(recover) = self.recover.as_mut().filter(|_| self.order.has_hole()) {
            recover.watch_holes(&mut self.order, step.now);
            step.routine = false;
        }
    }

    #[inline(never)]
    fn repair(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        origin: Origin,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        step.routine = false;
        if self.input == Input::Closed {
            return step.io.release(datagram.buffer);
        }
        let Some(packet) = self.read(Received { datagram, leg, arrived: step.now }, step) else { return };
        let (order, mut out) = self.wire(step);
        match (order.repair(packet, &mut out), origin) {
            (Ok(_), Origin::Parity) => step.counters.packets_repaired_fec += 1,
            (Ok(index), _) => {
                step.counters.packets_repaired_resend += 1;
                self.recover.iter_mut().for_each(|recover| recover.note_resend(leg, index, step.now));
            }
            // Such a packet never came, so it is not counted as dropped.
            (Err((packet, _)), Origin::Parity) => step.io.release(packet.buffer),
            (Err((packet, reason)), _) => step.discard(packet, reason),
        }
        if self.input == Input::Open {
            self.predict();
        }
    }

    pub(super) fn expire_recovery(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.recover.is_some() {
            (0..2).for_each(|leg| self.restore(leg, step.now, step));
        }
        if let Some(recover) = &mut self.recover {
            step.with_context(|context| recover.expire(&self.order, context));
        }
    }

    pub(super) fn end_recovery(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        (0..2).for_each(|leg| self.restore(leg, Nanos::MAX, step));
        self.recover.iter_mut().for_each(|recover| recover.end_input(step.io));
    }
}
