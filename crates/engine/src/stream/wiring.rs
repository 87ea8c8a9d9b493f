//! Connects each stage to the next. These types only borrow the stages, so a call through them costs nothing.

use crate::depacketize::Depacketizer;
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
    pub(super) passthrough: &'a mut Option<Passthrough>,
    pub(super) unshuffle: &'a mut Unshuffle<I::Buffer>,
    pub(super) out: Depacketize<'a, I::Buffer>,
    pub(super) step: &'a mut Step<'b, I>,
}

impl<B: Buffer, I: Io<Buffer = B>> MergeSink<B> for Delivery<'_, '_, I> {
    #[inline(always)]
    fn packet(&mut self, mut packet: Packet<B>) {
        self.step.counters.bytes_in += packet.len() as u64;
        self.reader.complete(&mut packet);
        match self.passthrough {
            Some(passthrough) => passthrough.receive(packet.into(), self.out.pacer, self.step),
            None => self.unshuffle.receive(packet, &mut self.out, self.step),
        }
    }

    fn gap(&mut self, packets: u64) {
        self.unshuffle.gap::<I>(packets, &mut self.out);
    }

    fn restart(&mut self) {
        self.unshuffle.finish(&mut self.out, self.step);
        self.out.restart(self.step);
    }

    #[inline]
    fn discard(&mut self, packet: Packet<B>, reason: DropReason) {
        self.step.discard(packet, reason);
    }

    #[inline]
    fn counters(&mut self) -> &mut Counters {
        self.step.counters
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
