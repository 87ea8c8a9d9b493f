//! Gives a packet to each of its stream's outputs, as a shared payload or as a copy, and queues it at their ports.

use arrayvec::ArrayVec;
use config::MAX_OUTPUTS;
use dpdk::Mbuf;
use engine::Io;
use model::PortCounters;
use wire::RTP_OFFSET;

use super::Egress;
use crate::packet::{BURST, Packet};
use crate::shared::{BACKLOG, TxMeta};
use crate::tx::destination::PortPair;

/// The outputs that a packet is for, as a bit each, and which of their flows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Selection {
    pub(super) outputs: u16,
    pub(super) ports: PortPair,
}

impl Selection {
    pub(super) const ALL: Self = Self { outputs: u16::MAX, ports: PortPair::Media };
}

/// A packet that the engine has sent, and that no port has yet.
pub(super) struct Leaving {
    pub(super) mbuf: Mbuf,
    pub(super) meta: TxMeta,
    pub(super) data_sum: Option<u32>,
    pub(super) rtp_len: u16,
    pub(super) selection: Selection,
}

/// Undoes [`Io::prepare`], if that gave the packet headers.
#[inline(always)]
pub(super) fn remove_headers(mbuf: &mut Mbuf, rtp_len: usize) {
    if let end @ 1.. = mbuf.frame().len() {
        // This moves no bytes and cannot fail, since the packet was at that offset before.
        mbuf.reframe(end - rtp_len..end, RTP_OFFSET, RTP_OFFSET + rtp_len);
    }
}

impl Leaving {
    fn prefetch_payload(&mut self) {
        let lines = (RTP_OFFSET + usize::from(self.rtp_len)).div_ceil(64);
        self.mbuf.frame_onwards().chunks(64).take(lines).for_each(|line| dpdk::prefetch(line.as_ptr()));
    }
}

impl Egress {
    #[inline(always)]
    pub(super) fn make_ready(&mut self, packet: Leaving) {
        if self.ready.is_full() {
            engine::rarely();
            self.fan_out_ready();
        }
        packet.mbuf.prefetch_fields();
        (0..2).for_each(|output| self.drops.outputs.prefetch(packet.meta.stream, output));
        // Unlike `push`, this is always inlined. There is room.
        let _ = self.ready.try_push(packet);
    }

    #[inline(never)]
    pub(super) fn fan_out_ready(&mut self) {
        self.ready.reverse();
        while let Some(mut packet) = self.ready.pop() {
            remove_headers(&mut packet.mbuf, packet.rtp_len.into());
            if let Err(packet) = self.share(packet) {
                self.copy(packet);
            }
        }
    }

    /// Sends each output its own headers, followed by the one buffer that holds the RTP packet. The payload is
    /// neither copied nor read. Gives the packet back unless it has several outputs that can all take that now.
    #[inline(always)]
    fn share(&mut self, packet: Leaving) -> Result<(), Leaving> {
        let (meta, rtp_len) = (packet.meta, usize::from(packet.rtp_len));
        let is_recorded = self.recorded() == Some(meta.stream);
        let (outputs, tx_ports) = (self.drops.outputs.of(meta.stream), &mut *self.tx_ports);
        let all_gather =
            outputs.iter().all(|to| to.open && !to.sums_udp && tx_ports[usize::from(to.port)].takes_chains());
        if outputs.len() < 2 || !all_gather || is_recorded || packet.selection != Selection::ALL {
            return Err(packet);
        }
        // With no buffers left for headers, the packet can still go to one output.
        let Some(heads) = self.cache.take_several(outputs.len()) else { return Err(packet) };
        let mut mbuf = packet.mbuf;
        mbuf.compose(|_| RTP_OFFSET..RTP_OFFSET + rtp_len);
        let mut payload = mbuf.share(outputs.len() as u16);
        for ((output, destination), mut head) in (0..).zip(outputs).zip(heads) {
            head.rewind();
            destination.address_head(&mut head, rtp_len);
            payload.append_to(&mut head);
            tx_ports[usize::from(destination.port)].push(head, TxMeta { output, ..meta });
        }
        Ok(())
    }

    /// Sends the packet itself to the last output that has a route, and a copy to each other one. A pair that has
    /// lost a link therefore copies nothing.
    #[inline(never)]
    fn copy(&mut self, mut packet: Leaving) {
        let (meta, mut routed) = (packet.meta, ArrayVec::<u8, MAX_OUTPUTS>::new());
        let is_recorded = self.recorded() == Some(meta.stream);
        let all = 0..self.drops.outputs.of(meta.stream).len() as u8;
        for output in all.filter(|output| packet.selection.outputs >> output & 1 == 1) {
            let destination = &self.drops.outputs.of(meta.stream)[usize::from(output)];
            let tx_port = &mut self.tx_ports[usize::from(destination.port)];
            // A recording shows what the stream sends, even while the link is down.
            if destination.open && (tx_port.link_up || is_recorded) {
                routed.push(output);
            } else {
                tx_port.counters.dropped_no_route += u64::from(destination.enabled);
                self.drops.refuse(TxMeta { output, ..meta }, &self.shared);
            }
        }
        let Some((&last, others)) = routed.split_last() else { return self.cache.put(packet.mbuf) };
        // A paced packet has left the cache while it waited.
        if let Some(next) = self.ready.last_mut().filter(|_| !others.is_empty() && meta.departure > 0) {
            next.prefetch_payload();
        }
        others.iter().for_each(|&output| self.enqueue_copy(&mut packet, output));
        self.enqueue(Leaving { meta: TxMeta { output: last, ..meta }, ..packet });
    }

    #[inline(always)]
    fn enqueue_copy(&mut self, original: &mut Leaving, output: u8) {
        let meta = TxMeta { output, ..original.meta };
        if let Some(Packet(mut mbuf)) = self.allocate() {
            let rtp = RTP_OFFSET..RTP_OFFSET + usize::from(original.rtp_len);
            mbuf.room()[rtp.clone()].copy_from_slice(&original.mbuf.frame_onwards()[rtp]);
            self.enqueue(Leaving { mbuf, meta, ..*original });
        } else {
            let port = self.drops.outputs.of(meta.stream)[usize::from(output)].port;
            self.tx_ports[usize::from(port)].counters.dropped_no_mbuf += 1;
            self.drops.refuse(meta, &self.shared);
        }
    }

    #[inline(always)]
    fn enqueue(&mut self, Leaving { mut mbuf, meta, data_sum, rtp_len, selection }: Leaving) {
        let destination = &self.drops.outputs.of(meta.stream)[usize::from(meta.output)];
        destination.address_beside(&mut mbuf, rtp_len.into(), data_sum, selection.ports);
        if let Some((_, tap)) = self.tap.as_mut().filter(|tap| tap.0 == meta.stream) {
            tap.output(mbuf.frame(), self.now.max(meta.departure));
        }
        let (port, tx_port) =
            (usize::from(destination.port), &mut self.tx_ports[usize::from(destination.port)]);
        // Keeps the port busy while the engine releases a long run of packets.
        if tx_port.link_up && !tx_port.keeps_up() && tx_port.waiting().is_multiple_of(2 * BURST) {
            tx_port.transmit(&self.shared.shared_tx[port], &self.shared.inboxes, self.drops.worker, self.now);
        }
        if tx_port.link_up && tx_port.waiting() < BACKLOG {
            tx_port.push(mbuf, meta);
        } else {
            let PortCounters { dropped_output_full, dropped_no_route, .. } = &mut tx_port.counters;
            *if tx_port.link_up { dropped_output_full } else { dropped_no_route } +=
                u64::from(destination.enabled);
            self.cache.put(mbuf);
            self.drops.refuse(meta, &self.shared);
        }
    }
}
