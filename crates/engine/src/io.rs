//! What the engine needs from the world around it.

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::{PAYLOAD_HEADER, RTP_HEADER, RTP_OFFSET};

use crate::packet::Packet;
use crate::{Counters, Nanos};

/// Where the JPEG XS data of an outgoing packet lies in its buffer.
pub(crate) const DATA_OFFSET: usize = RTP_OFFSET + RTP_HEADER + PAYLOAD_HEADER;

/// A packet-sized block of memory. Dropping it frees it.
pub trait Buffer {
    /// The bytes of a received frame.
    fn frame(&self) -> &[u8];
    /// All the memory of a buffer from [`Io::allocate`]: at least [`Settings::room`](crate::Settings::room).
    fn room(&mut self) -> &mut [u8];
    /// A hint that it will soon be sent.
    fn prefetch(&self) {}
}

impl Buffer for Vec<u8> {
    fn frame(&self) -> &[u8] {
        self
    }

    fn room(&mut self) -> &mut [u8] {
        self
    }
}

pub trait Io {
    type Buffer: Buffer;

    fn allocate(&mut self) -> Option<Self::Buffer>;

    /// Turns a received buffer into one as from [`allocate`](Self::allocate), with `room` bytes of room that
    /// hold the bytes `kept` of its frame at `offset`. That saves copying them. Returns whether it has.
    fn reuse(
        &mut self,
        _buffer: &mut Self::Buffer,
        _kept: Range<usize>,
        _offset: usize,
        _room: usize,
    ) -> bool {
        false
    }

    fn send(&mut self, stream: StreamId, packet: Outgoing<Self::Buffer>);

    /// As [`wire::copy_and_sum`], which may be done faster.
    fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
        wire::copy_and_sum(to, from)
    }

    /// A hint that the cache line at this address, which need not be valid, will soon be used.
    fn prefetch(_address: *const u8) {}

    /// Takes back a buffer that the engine has finished with.
    fn release(&mut self, buffer: Self::Buffer) {
        drop(buffer);
    }
}

/// Starts loading so many cache lines from `start` on.
#[inline(always)]
pub(crate) fn prefetch_lines<I: Io>(start: &impl Sized, lines: usize) {
    (0..lines).for_each(|line| I::prefetch(std::ptr::from_ref(start).cast::<u8>().wrapping_add(64 * line)));
}

/// A stream's place in its engine: the lowest one that was free when it was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StreamId(pub(crate) u16);

impl StreamId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

pub struct Datagram<B> {
    pub buffer: B,
    /// The UDP payload in the buffer's frame.
    pub payload: Range<usize>,
    pub source: Ipv4Addr,
}

pub struct Outgoing<B> {
    /// Holds the RTP packet at [`RTP_OFFSET`].
    pub buffer: B,
    pub rtp_len: usize,
    /// The JPEG XS bytes among them.
    pub data_len: usize,
    /// The sum of their 16-bit words, if the settings ask for it.
    pub data_sum: Option<u32>,
    /// When its last byte came in.
    pub arrived: Nanos,
    /// When the schedule, if there is one, wants it sent.
    pub due: Option<Nanos>,
    pub departure: Nanos,
}

impl<B: Buffer> Outgoing<B> {
    pub fn rtp(&mut self) -> &[u8] {
        &self.buffer.room()[RTP_OFFSET..RTP_OFFSET + self.rtp_len]
    }
}

/// What every stage needs during one call into a stream.
pub(crate) struct Step<'a, I> {
    pub(crate) io: &'a mut I,
    pub(crate) counters: &'a mut Counters,
    pub(crate) stream: StreamId,
    pub(crate) now: Nanos,
    /// TAI less the engine's clock.
    pub(crate) tai_offset: i64,
    /// Set by a stage that keeps a packet, so that the engine looks at its timers and budget only then.
    pub(crate) holding: bool,
    /// Cleared unless all that has changed is that more packets wait behind the pacer's first.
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

    /// Does rare work with a copy, so that the usual packet's step can stay in registers.
    #[inline(always)]
    pub(crate) fn aside<T>(&mut self, work: impl FnOnce(&mut Step<'_, I>) -> T) -> T {
        let mut copy = Step { io: &mut *self.io, counters: &mut *self.counters, ..*self };
        let result = work(&mut copy);
        (self.holding, self.routine) = (copy.holding, false);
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

    /// Drops a packet, which always takes a reason.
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
