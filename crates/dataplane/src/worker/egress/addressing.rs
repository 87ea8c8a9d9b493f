//! Gives the packets that are ready their headers, copies them for further outputs, and queues them at ports.

use dpdk::Mbuf;
use engine::Io;
use wire::RTP_OFFSET;

use super::{Egress, Ready};
use crate::worker::messages::Receipt;
use crate::worker::{BACKLOG, BURST, Packet};

impl Egress {
    /// Each step is a short loop of its own, whose turns do not wait for each other.
    #[inline(never)]
    pub(super) fn address_ready(&mut self) {
        self.meter.note(self.ready.iter().map(|packet| (packet.receipt.stream, packet.arrived)));
        if let Some((port, count)) = self.address_plain() {
            let (packets, receipts) = self.outlets[port].lists();
            receipts.extend(self.ready[..count].iter().map(|packet| packet.receipt));
            packets.extend(self.ready.drain(..count).map(|packet| packet.mbuf));
        }
        self.ready.reverse();
        while let Some(Ready { mbuf, receipt, data_sum, rtp_len, .. }) = self.ready.pop() {
            self.fan_out(mbuf, rtp_len.into(), data_sum, receipt);
        }
    }

    /// Addresses packets for as long as each has one output, all on one port that can take them. Returns that
    /// port and their count.
    #[inline(never)]
    fn address_plain(&mut self) -> Option<(usize, usize)> {
        let destinations = &*self.ledger.destinations;
        let port = destinations[self.ready.first()?.receipt.stream.index()].first()?.port;
        let outlet = &self.outlets[usize::from(port)];
        if self.tap.is_some() || !outlet.link_up || outlet.waiting() >= 2 * BURST {
            return None;
        }
        let mut count = 0;
        for packet in &mut self.ready {
            match &*destinations[packet.receipt.stream.index()] {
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
    fn enqueue(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        let destination = &self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)];
        destination.address(&mut mbuf, rtp_len, data_sum);
        if let Some((_, tap)) = self.tap.as_mut().filter(|tap| tap.0 == receipt.stream && destination.open) {
            tap.output(mbuf.frame(), self.now.max(receipt.departure));
        }
        let outlet = &mut self.outlets[usize::from(destination.port)];
        if outlet.waiting() < 2 * BURST && destination.open && outlet.link_up {
            outlet.push(mbuf, receipt);
        } else {
            self.enqueue_slowly(mbuf, receipt);
        }
    }

    #[cold]
    fn enqueue_slowly(&mut self, mbuf: Mbuf, receipt: Receipt) {
        let destination = &self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)];
        let outlet = &mut self.outlets[usize::from(destination.port)];
        // Keeps the port busy while the engine releases a long run of packets.
        if outlet.waiting() > BURST && outlet.waiting().is_multiple_of(2 * BURST) {
            let ring = &self.exchange.shared_tx[usize::from(destination.port)];
            outlet.transmit(ring, &self.exchange.mailboxes, self.ledger.worker, self.now);
        }
        let routed = destination.open && outlet.link_up;
        if routed && outlet.waiting() < BACKLOG {
            outlet.push(mbuf, receipt);
        } else {
            *if routed {
                &mut outlet.counters.dropped_output_full
            } else {
                &mut outlet.counters.dropped_no_route
            } += u64::from(destination.enabled);
            self.stash.put(mbuf);
            self.ledger.refuse(receipt, &self.exchange);
        }
    }

    #[inline(always)]
    fn fan_out(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        let last = self.ledger.destinations[receipt.stream.index()].len() as u8 - 1;
        for output in 0..last {
            self.enqueue_copy(&mut mbuf, rtp_len, data_sum, Receipt { output, ..receipt });
        }
        self.enqueue(mbuf, rtp_len, data_sum, Receipt { output: last, ..receipt });
    }

    /// A copy rather than a shared segment, so that no port needs to gather and none holds up another.
    fn enqueue_copy(&mut self, original: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        if let Some(Packet(mut copy)) = self.allocate() {
            let rtp = RTP_OFFSET..RTP_OFFSET + rtp_len;
            copy.room()[rtp.clone()].copy_from_slice(&original.frame_onwards()[rtp]);
            self.enqueue(copy, rtp_len, data_sum, receipt);
        } else {
            let port = self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)].port;
            self.outlets[usize::from(port)].counters.dropped_no_mbuf += 1;
            self.ledger.refuse(receipt, &self.exchange);
        }
    }
}
