//! Connects each stage to the next. These types only borrow the stages, so a call through them costs nothing.

use crate::depacketize::Depacketizer;
use crate::failover::{Queued, SourceQueue};
use crate::format::{Passthrough, Reader};
use crate::pace::Pacer;
use crate::packet::{Packet, PictureKey};
use crate::packetize::Packetizer;
use crate::sink::{CodestreamSink, DropReason, MergeSink, PacketSink};
use crate::step::Step;
use crate::unshuffle::Unshuffle;
use crate::{Buffer, Counters, Io};

/// The stages after ordering.
pub(super) struct Delivery<'a, 'b, I: Io> {
    pub(super) reader: &'a mut Reader,
    /// With a backup, packets wait here until a source has been chosen.
    pub(super) queue: &'a mut Option<Box<SourceQueue<I::Buffer>>>,
    pub(super) passthrough: &'a mut Option<Passthrough>,
    pub(super) unshuffle: &'a mut Unshuffle<I::Buffer>,
    pub(super) out: Depacketize<'a, I::Buffer>,
    pub(super) step: &'a mut Step<'b, I>,
}

impl<B: Buffer, I: Io<Buffer = B>> Delivery<'_, '_, I> {
    #[inline(always)]
    fn pass_on(&mut self, packet: Packet<B>) {
        self.step.counters.bytes_in += packet.len() as u64;
        match self.passthrough {
            Some(passthrough) => passthrough.receive(packet.into(), self.out.pacer, self.step),
            None => self.unshuffle.receive(packet, &mut self.out, self.step),
        }
    }

    /// Says that the next packet is another sender's, or the first of one that has started afresh.
    pub(super) fn begin_run(&mut self) {
        self.passthrough.iter_mut().for_each(Passthrough::restart);
        self.unshuffle.finish(&mut self.out, self.step);
        self.out.restart(self.step);
    }

    /// Takes a packet of the source that is on air.
    pub(super) fn take(&mut self, Queued { packet, lost, follows_restart, .. }: Queued<B>) {
        if follows_restart {
            self.begin_run();
        }
        if lost > 0 {
            self.unshuffle.gap::<I>(lost, &mut self.out);
        }
        self.pass_on(packet);
    }
}

impl<B: Buffer, I: Io<Buffer = B>> MergeSink<B> for Delivery<'_, '_, I> {
    #[inline(always)]
    fn packet(&mut self, mut packet: Packet<B>) {
        self.reader.complete(&mut packet);
        match self.queue {
            None => self.pass_on(packet),
            Some(queue) => queue.push(packet),
        }
    }

    fn gap(&mut self, packets: u64) {
        match self.queue {
            None => self.unshuffle.gap::<I>(packets, &mut self.out),
            Some(queue) => queue.gap(packets),
        }
    }

    fn restart(&mut self) {
        match self.queue {
            None => self.begin_run(),
            Some(queue) => queue.restart(),
        }
    }

    #[inline]
    fn discard(&mut self, packet: Packet<B>, reason: DropReason) {
        self.step.discard(packet, reason);
    }

    #[inline]
    fn counters(&mut self) -> &mut Counters {
        match self.queue {
            None => self.step.counters,
            Some(queue) => queue.counters(self.step.counters),
        }
    }
}

/// The stages after unshuffling.
pub(super) struct Depacketize<'a, B> {
    pub(super) depacketizer: &'a mut Depacketizer<B>,
    pub(super) packetizer: &'a mut Packetizer<B>,
    pub(super) pacer: &'a mut Pacer<B>,
}

impl<B: Buffer, I: Io<Buffer = B>> PacketSink<I> for Depacketize<'_, B> {
    #[inline(always)]
    fn packet(&mut self, packet: Packet<B>, step: &mut Step<'_, I>) {
        self.depacketizer.receive(packet, &mut self.packetizer.writing_to(self.pacer), step);
    }

    fn gap(&mut self, packets: u64) {
        self.depacketizer.lose(packets);
    }

    fn restart(&mut self, step: &mut Step<'_, I>) {
        self.depacketizer.restart(&mut self.packetizer.writing_to(self.pacer), step);
    }
}

impl<B: Buffer, I: Io<Buffer = B>> CodestreamSink<I> for Depacketize<'_, B> {
    fn has_ended(&self, picture: PictureKey) -> bool {
        self.depacketizer.has_ended(picture)
    }

    fn counters_may_wrap(&self, packet: &Packet<B>) -> bool {
        self.depacketizer.counters_may_wrap(packet)
    }
}
