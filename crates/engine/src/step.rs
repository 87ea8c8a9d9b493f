//! The context that the stages share during one call into a stream.

use crate::packet::Packet;
use crate::{Counters, Io, Nanos, Outgoing, StreamId};

/// What every stage needs during one call into a stream.
pub(crate) struct Step<'a, I> {
    pub(crate) io: &'a mut I,
    pub(crate) counters: &'a mut Counters,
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
        stream: StreamId,
        now: Nanos,
        tai_offset: i64,
        holding: bool,
    ) -> Self {
        Self { io, counters, stream, now, tai_offset, holding, routine: true }
    }

    /// Runs rare work on a copy of the step, so that the fast path can keep the original in registers.
    #[inline(always)]
    pub(crate) fn aside<T>(&mut self, work: impl FnOnce(&mut Step<'_, I>) -> T) -> T {
        let mut copy = Step { io: &mut *self.io, counters: &mut *self.counters, ..*self };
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
        self.io.send(self.stream, packet);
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
