//! The context that the stages share during one call into a stream.

use crate::context::Context;
use crate::packet::Packet;
use crate::protect::Protect;
use crate::{Counters, Io, Nanos, Outgoing, StreamId};

/// What every stage needs during one call into a stream.
pub(crate) struct Step<'a, I: Io> {
    pub(crate) io: &'a mut I,
    pub(crate) counters: &'a mut Counters,
    /// The stage that every packet leaves by, if the stream has it.
    pub(crate) protect: &'a mut Option<Box<Protect<I::Buffer>>>,
    pub(crate) stream: StreamId,
    pub(crate) now: Nanos,
    /// How far TAI is ahead of the engine's clock.
    pub(crate) tai_offset: i64,
    /// Set by a stage that keeps a packet, so that the engine looks at its timers and budget only then.
    pub(crate) holding: bool,
    /// True if the call has only queued packets behind the pacer's first, and has not moved that packet's time. No
    /// timer then needs updating.
    pub(crate) routine: bool,
}

impl<'a, I: Io> Step<'a, I> {
    #[inline(always)]
    pub(crate) fn new(
        io: &'a mut I,
        counters: &'a mut Counters,
        protect: &'a mut Option<Box<Protect<I::Buffer>>>,
        stream: StreamId,
        now: Nanos,
        tai_offset: i64,
        holding: bool,
    ) -> Self {
        Self { io, counters, protect, stream, now, tai_offset, holding, routine: true }
    }

    /// Runs rare work on a copy of the step, so that the fast path can keep the original in registers.
    #[inline(always)]
    pub(crate) fn aside<T>(&mut self, work: impl FnOnce(&mut Step<'_, I>) -> T) -> T {
        let mut copy =
            Step { io: &mut *self.io, counters: &mut *self.counters, protect: &mut *self.protect, ..*self };
        let result = work(&mut copy);
        (self.holding, self.routine) = (copy.holding, copy.routine);
        result
    }

    #[inline]
    pub(crate) fn copy_and_sum(&self, to: &mut [u8], from: &[u8]) -> u16 {
        I::copy_and_sum(to, from)
    }

    #[inline(always)]
    pub(crate) fn send(&mut self, packet: Outgoing<I::Buffer>) {
        self.counters.packets_out += 1;
        self.counters.bytes_out += packet.data_len as u64;
        if self.protect.is_none() {
            self.io.send(self.stream, packet);
        } else {
            crate::rarely();
            self.aside(|step| step.send_protected(packet));
        }
    }

    #[inline(never)]
    fn send_protected(&mut self, packet: Outgoing<I::Buffer>) {
        self.with_protect(|protect, context| protect.send(packet, context));
    }

    /// Runs `work` on the stage that protects the outputs, if there is one.
    #[inline(always)]
    pub(crate) fn with_protect<T>(
        &mut self,
        work: impl FnOnce(&mut Protect<I::Buffer>, &mut Context<'_, I>) -> T,
    ) -> Option<T> {
        let mut context = Context::new(self.io, self.counters, self.stream, self.now, self.tai_offset);
        let result = work(self.protect.as_mut()?, &mut context);
        self.routine &= !context.needs_review;
        Some(result)
    }

    /// Runs `work` for the stage that recovers the inputs.
    #[inline(always)]
    pub(crate) fn with_context<T>(&mut self, work: impl FnOnce(&mut Context<'_, I>) -> T) -> T {
        let mut context = Context::new(self.io, self.counters, self.stream, self.now, self.tai_offset);
        let result = work(&mut context);
        self.routine &= !context.needs_review;
        result
    }

    /// Drops a packet, and adds one to the counter that `reason` picks.
    #[inline]
    pub(crate) fn discard(
        &mut self,
        packet: Packet<I::Buffer>,
        reason: impl FnOnce(&mut Counters) -> &mut u64,
    ) {
        *reason(self.counters) += 1;
        self.io.release(packet.buffer);
    }
}
