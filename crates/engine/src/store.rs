//! Copies of a flow's recent packets, by index: the sequence number without its wraps.

use wire::{RTP_HEADER, RTP_OFFSET, Recovery};

use crate::context::Context;
use crate::{Buffer, Io, Nanos};

/// A packet as it was on the wire, with the time at which it came or left.
pub(crate) struct Stored<B> {
    buffer: B,
    pub(crate) time: Nanos,
    pub(crate) fields: Recovery,
}

impl<B: Buffer> Stored<B> {
    /// Copies an RTP packet, if a buffer is free.
    #[inline(always)]
    pub(crate) fn copy_of(packet: &[u8], context: &mut Context<'_, impl Io<Buffer = B>>) -> Option<Self> {
        Some(Self { buffer: context.copy_of(packet, 0)?, time: context.now, fields: Recovery::of(packet) })
    }

    #[inline]
    pub(crate) fn packet(&mut self) -> &[u8] {
        &self.buffer.room()[RTP_OFFSET..][..RTP_HEADER + usize::from(self.fields.length)]
    }

    #[inline]
    pub(crate) fn release(self, io: &mut impl Io<Buffer = B>) {
        io.release(self.buffer);
    }
}

/// `SLOTS` is a power of two, and at most half of the sequence numbers.
pub(crate) struct PacketStore<B, const SLOTS: usize> {
    slots: Box<[Option<Stored<B>>]>,
    /// The indices that can have a packet.
    start: u64,
    end: u64,
    count: usize,
}

impl<B: Buffer, const SLOTS: usize> PacketStore<B, SLOTS> {
    pub(crate) fn new() -> Self {
        Self { slots: (0..SLOTS).map(|_| None).collect(), start: 1 << 32, end: 1 << 32, count: 0 }
    }

    #[inline]
    pub(crate) fn start(&self) -> u64 {
        self.start
    }

    #[inline]
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.count
    }

    /// The index with this sequence number that is nearest to the end.
    #[inline]
    pub(crate) fn index_of(&self, sequence: u16) -> u64 {
        self.end.wrapping_add_signed((sequence.wrapping_sub(self.end as u16) as i16).into())
    }

    #[inline]
    pub(crate) fn get(&mut self, index: u64) -> Option<&mut Stored<B>> {
        self.slots[index as usize % SLOTS].as_mut().filter(|_| (self.start..self.end).contains(&index))
    }

    /// Adds a packet at a free index that is not before the start. Only the latest `span` indices are kept.
    #[inline(always)]
    pub(crate) fn insert(&mut self, index: u64, packet: Stored<B>, span: u64, io: &mut impl Io<Buffer = B>) {
        self.release_before((index + 1).saturating_sub(span.clamp(1, SLOTS as u64)), io);
        self.slots[index as usize % SLOTS] = Some(packet);
        (self.end, self.count) = (self.end.max(index + 1), self.count + 1);
    }

    #[inline(always)]
    fn release_before(&mut self, start: u64, io: &mut impl Io<Buffer = B>) {
        for index in self.start..start.min(self.end) {
            if let Some(packet) = self.slots[index as usize % SLOTS].take() {
                packet.release(io);
                self.count -= 1;
            }
        }
        (self.start, self.end) = (self.start.max(start), self.end.max(start));
    }

    /// Moves the start up to the oldest packet, and returns that packet's time.
    #[inline]
    pub(crate) fn oldest_time(&mut self) -> Option<Nanos> {
        (self.count > 0).then_some(())?;
        self.start = (self.start..self.end).find(|&index| self.slots[index as usize % SLOTS].is_some())?;
        self.get(self.start).map(|packet| packet.time)
    }

    /// Releases the oldest packet. Returns whether there was one.
    #[inline]
    pub(crate) fn release_oldest(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.oldest_time().inspect(|_| self.release_before(self.start + 1, io)).is_some()
    }

    /// Releases every packet, and goes on at an index with this sequence number. The `room` indices before it can
    /// still be filled. All of them are above the indices that were used before.
    #[cold]
    pub(crate) fn restart_at(&mut self, sequence: u16, room: u64, io: &mut impl Io<Buffer = B>) {
        let end = self.end.next_multiple_of(1 << 16) + (1 << 17) + u64::from(sequence);
        self.release_before(end - room, io);
        self.end = end;
    }
}
