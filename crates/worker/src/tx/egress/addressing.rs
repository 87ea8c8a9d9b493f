//! Gives the packets that are ready their headers, copies them for further outputs, and queues them at ports.

use dpdk::Mbuf;
use engine::Io;
use wire::RTP_OFFSET;

use super::{Egress, Unaddressed};
use crate::packet::{BURST, Packet};
use crate::shared::{BACKLOG, TxMeta};

impl Egress {
    /// Each step is a short loop of its own, whose turns do not wait for each other.
    #[inline(never)]
    pub(super) fn address_ready(&mut self) {
        self.meter.note(self.ready.iter().map(|packet| (packet.meta.stream, packet.arrived)));
        if let Some((port, count)) = self.address_plain() {
            let (packets, metas) = self.tx_ports[port].lists();
            metas.extend(self.ready[..count].iter().map(|packet| packet.meta));
            packets.extend(self.ready.drain(..count).map(|packet| packet.mbuf));
        }
        self.ready.reverse();
        while let Some(Unaddressed { mbuf, meta, data_sum, rtp_len, .. }) = self.ready.pop() {
            self.fan_out(mbuf, rtp_len.into(), data_sum, meta);
        }
    }

    /// Addresses packets for as long as each has one output, all on one port that can take them. Returns that
    /// port and their count.
    #[inline(never)]
    fn address_plain(&mut self) -> Option<(usize, usize)> {
        let destinations = &*self.drops.destinations;
        let port = destinations[self.ready.first()?.meta.stream.index()].first()?.port;
        let tx_port = &self.tx_ports[usize::from(port)];
        if self.tap.is_some() || !tx_port.link_up || tx_port.waiting() >= 2 * BURST {
            return None;
        }
        let mut count = 0;
        for packet in &mut self.ready {
            match &*destinations[packet.meta.stream.index()] {
                [only] if only.open && only.port == port => {
                    only.address(&mut packet.mbuf, packet.rtp_len.into(), packet.data_sum)
                }
                _ => break,
            }
            count += 1;
        }
        Some((port.into(), count))
    }

    #[inline(always)]
    fn enqueue(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, meta: TxMeta) {
        let destination = &self.drops.destinations[meta.stream.index()][usize::from(meta.output)];
        destination.address(&mut mbuf, rtp_len, data_sum);
        if let Some((_, tap)) = self.tap.as_mut().filter(|tap| tap.0 == meta.stream && destination.open) {
            tap.output(mbuf.frame(), self.now.max(meta.departure));
        }
        let tx_port = &mut self.tx_ports[usize::from(destination.port)];
        if tx_port.waiting() < 2 * BURST && destination.open && tx_port.link_up {
            tx_port.push(mbuf, meta);
        } else {
            self.enqueue_slowly(mbuf, meta);
        }
    }

    #[cold]
    fn enqueue_slowly(&mut self, mbuf: Mbuf, meta: TxMeta) {
        let destination = &self.drops.destinations[meta.stream.index()][usize::from(meta.output)];
        let tx_port = &mut self.tx_ports[usize::from(destination.port)];
        // Keeps the port busy while the engine releases a long run of packets.
        if tx_port.waiting() > BURST && tx_port.waiting().is_multiple_of(2 * BURST) {
            let ring = &self.shared.shared_tx[usize::from(destination.port)];
            tx_port.transmit(ring, &self.shared.inboxes, self.drops.worker, self.now);
        }
        let routed = destination.open && tx_port.link_up;
        if routed && tx_port.waiting() < BACKLOG {
            tx_port.push(mbuf, meta);
        } else {
            *if routed {
                &mut tx_port.counters.dropped_output_full
            } else {
                &mut tx_port.counters.dropped_no_route
            } += u64::from(destination.enabled);
            self.cache.put(mbuf);
            self.drops.refuse(meta, &self.shared);
        }
    }

    #[inline(always)]
    fn fan_out(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, meta: TxMeta) {
        let last = self.drops.destinations[meta.stream.index()].len() as u8 - 1;
        for output in 0..last {
            self.enqueue_copy(&mut mbuf, rtp_len, data_sum, TxMeta { output, ..meta });
        }
        self.enqueue(mbuf, rtp_len, data_sum, TxMeta { output: last, ..meta });
    }

    /// A copy rather than a shared segment, so that no port needs to gather and none holds up another.
    fn enqueue_copy(&mut self, original: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>, meta: TxMeta) {
        if let Some(Packet(mut copy)) = self.allocate() {
            let rtp = RTP_OFFSET..RTP_OFFSET + rtp_len;
            copy.room()[rtp.clone()].copy_from_slice(&original.frame_onwards()[rtp]);
            self.enqueue(copy, rtp_len, data_sum, meta);
        } else {
            let port = self.drops.destinations[meta.stream.index()][usize::from(meta.output)].port;
            self.tx_ports[usize::from(port)].counters.dropped_no_mbuf += 1;
            self.drops.refuse(meta, &self.shared);
        }
    }
}
