//! The engine's buffers and outputs: headers, copies for further outputs, and what became of each.

use std::sync::Arc;

use config::{MAX_OUTPUTS, MAX_STREAMS};
use dpdk::{Clock, Mbuf, Pool, Stash};
use engine::{Engine, Io, Nanos, Outgoing, StreamId};
use wire::{Checksums, HeaderTemplate, Mac, RTP_OFFSET};

use super::messages::Receipt;
use super::{BACKLOG, BURST, Exchange, Meter, Outlet, Packet, Tap};
use crate::PortCounters;

/// How many packets back the fates of a packet's copies are still matched up.
const TICKETS: usize = 1 << 16;

/// One output of a stream.
pub(crate) struct Destination {
    headers: HeaderTemplate,
    checksums: Checksums,
    port: usize,
    open: bool,
    /// Whether the UDP checksum is computed here.
    pub(crate) sums: bool,
    /// Otherwise it is meant to send nothing, and drops nothing that counts.
    pub(crate) enabled: bool,
    /// Its number among the stream's outputs before a change.
    pub(crate) formerly: Option<usize>,
    dropped: u64,
}

impl Destination {
    pub(crate) fn new(port: usize, headers: HeaderTemplate, checksums: Checksums, open: bool) -> Self {
        Self { headers, checksums, port, open, sums: false, enabled: true, formerly: None, dropped: 0 }
    }

    #[inline(always)]
    fn address(&self, mbuf: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>) {
        let frame = self.headers.write(mbuf.room(), rtp_len, self.checksums);
        if self.sums {
            self.headers.add_udp_checksum(mbuf.room(), rtp_len, data_sum);
        }
        mbuf.set_frame(frame);
        if self.checksums == Checksums::Offloaded {
            mbuf.offload_checksums(self.headers.ethernet_len() as u8);
        }
    }
}

/// Counts the copies that no port took.
struct Ledger {
    worker: u16,
    /// By stream.
    destinations: Box<[Box<[Destination]>]>,
    /// By ticket: the ticket, and how many of its copies have been refused.
    refusals: Box<[(u32, u8)]>,
    /// Packets of which every copy was refused, until the engine can be told.
    unsent: Vec<(StreamId, u16)>,
}

impl Ledger {
    #[cold]
    fn refuse(&mut self, receipt: Receipt, exchange: &Exchange) {
        if receipt.worker != self.worker {
            // The queue has room for all that can be under way.
            let _ = exchange.mailboxes[usize::from(receipt.worker)].refused.push(receipt);
            return;
        }
        let destinations = &mut self.destinations[receipt.stream.index()];
        // The stream may have changed since.
        let Some(destination) = destinations.get_mut(usize::from(receipt.output)) else { return };
        destination.dropped += u64::from(destination.enabled);
        let (ticket, refused) = &mut self.refusals[receipt.ticket as usize % TICKETS];
        *refused = if *ticket == receipt.ticket { *refused + 1 } else { 1 };
        *ticket = receipt.ticket;
        if usize::from(*refused) == destinations.len() {
            *refused = 0;
            self.unsent.push((receipt.stream, receipt.data_len));
        }
    }
}

pub(crate) struct Egress {
    stash: Stash,
    /// By port.
    pub(super) outlets: Box<[Outlet]>,
    /// As the worker last read it.
    pub(super) now: Nanos,
    exchange: Arc<Exchange>,
    ledger: Ledger,
    ticket: u32,
    pub(super) meter: Meter,
    /// The stream that is being recorded.
    pub(super) tap: Option<(StreamId, Box<Tap>)>,
}

impl Egress {
    pub(super) fn new(worker: usize, pool: Pool, outlets: Vec<Outlet>, exchange: Arc<Exchange>) -> Self {
        let ledger = Ledger {
            worker: worker as u16,
            destinations: (0..MAX_STREAMS).map(|_| Box::default()).collect(),
            refusals: vec![(0, 0); TICKETS].into(),
            // One turn cannot refuse more than was held in buffers, plus what its input is cut into.
            unsent: Vec::with_capacity(pool.available() + TICKETS),
        };
        Self {
            stash: Stash::new(pool),
            outlets: outlets.into(),
            now: 0,
            exchange,
            ledger,
            ticket: 0,
            meter: Meter::new(),
            tap: None,
        }
    }

    /// Returns the destinations that the stream had. Those that stay keep their counts.
    pub(super) fn connect(
        &mut self,
        stream: StreamId,
        slot: usize,
        mut destinations: Box<[Destination]>,
    ) -> Box<[Destination]> {
        let old = &mut self.ledger.destinations[stream.index()];
        for destination in &mut destinations {
            destination.dropped =
                destination.formerly.and_then(|number| old.get(number)).map_or(0, |old| old.dropped);
        }
        self.meter.slots[stream.index()] = slot as u16;
        std::mem::replace(old, destinations)
    }

    pub(super) fn set_output(&mut self, stream: StreamId, output: usize, mac: Option<Mac>) {
        if let Some(destination) = self.ledger.destinations[stream.index()].get_mut(output) {
            destination.open = mac.inspect(|&mac| destination.headers.set_destination_mac(mac)).is_some();
        }
    }

    /// Whether any packet has been sent since the last flush.
    #[inline]
    pub(super) fn has_sent(&self) -> bool {
        self.meter.has_notes()
    }

    /// Sends what has gathered in this turn.
    #[inline]
    pub(super) fn flush(&mut self, now: Nanos, clock: &mut Clock) {
        self.meter.settle(clock, &self.exchange.mailboxes[usize::from(self.ledger.worker)]);
        for (outlet, ring) in self.outlets.iter_mut().zip(&self.exchange.shared_tx) {
            if outlet.serves_others() {
                outlet.collect(ring);
            }
            if outlet.waiting() > 0 {
                outlet.transmit(ring, now);
                if outlet.waiting() > 0 && outlet.is_dead(now) {
                    outlet.discard().for_each(|receipt| self.ledger.refuse(receipt, &self.exchange));
                }
            }
        }
    }

    #[inline]
    pub(super) fn settle_refusals(&mut self, engine: &mut Engine<Packet>) {
        let returned = &self.exchange.mailboxes[usize::from(self.ledger.worker)].refused;
        while !returned.is_empty()
            && let Some(receipt) = returned.pop()
        {
            self.ledger.refuse(receipt, &self.exchange);
        }
        while let Some((stream, data_len)) = self.ledger.unsent.pop() {
            engine.not_sent(stream, data_len.into());
        }
    }

    /// Drops whatever still waits.
    pub(super) fn abandon(&mut self) {
        for outlet in &mut self.outlets {
            outlet.discard().for_each(|receipt| self.ledger.refuse(receipt, &self.exchange));
        }
    }

    #[inline]
    pub(super) fn is_congested(&self) -> bool {
        self.outlets.iter().any(|outlet| outlet.waiting() > BACKLOG / 8)
    }

    /// Whether nothing waits to go to another worker.
    pub(super) fn has_passed_on_all(&self) -> bool {
        self.outlets.iter().all(|outlet| outlet.has_queue() || outlet.waiting() == 0)
    }

    pub(super) fn is_empty(&self) -> bool {
        let mut outlets = self.outlets.iter().zip(&self.exchange.shared_tx);
        outlets.all(|(outlet, ring)| outlet.waiting() == 0 && (!outlet.serves_others() || ring.is_empty()))
    }

    pub(super) fn ports(&self) -> usize {
        self.outlets.len()
    }

    pub(super) fn counters_of(&self, port: usize) -> PortCounters {
        self.outlets[port].counters
    }

    pub(super) fn dropped(&self, stream: StreamId) -> [u64; MAX_OUTPUTS] {
        let destinations = &self.ledger.destinations[stream.index()];
        std::array::from_fn(|output| destinations.get(output).map_or(0, |destination| destination.dropped))
    }

    #[inline(always)]
    fn enqueue(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        let destination = &self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)];
        destination.address(&mut mbuf, rtp_len, data_sum);
        if let Some((_, tap)) = self.tap.as_mut().filter(|tap| tap.0 == receipt.stream && destination.open) {
            tap.output(mbuf.frame(), self.now.max(receipt.departure));
        }
        let outlet = &mut self.outlets[destination.port];
        if outlet.waiting() < 2 * BURST && destination.open && outlet.link_up {
            outlet.push(mbuf, receipt);
        } else {
            self.enqueue_slowly(mbuf, receipt);
        }
    }

    #[cold]
    fn enqueue_slowly(&mut self, mbuf: Mbuf, receipt: Receipt) {
        let destination = &self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)];
        let outlet = &mut self.outlets[destination.port];
        // Keeps the port busy while the engine releases a long run of packets.
        if outlet.waiting() > BURST && outlet.waiting().is_multiple_of(2 * BURST) {
            outlet.transmit(&self.exchange.shared_tx[destination.port], self.now);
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

    #[inline(never)]
    fn fan_out(&mut self, mut mbuf: Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        let last = self.ledger.destinations[receipt.stream.index()].len() as u8 - 1;
        for output in 0..last {
            self.enqueue_copy(&mut mbuf, rtp_len, data_sum, Receipt { output, ..receipt });
        }
        self.enqueue(mbuf, rtp_len, data_sum, Receipt { output: last, ..receipt });
    }

    /// A copy rather than a shared segment, so that no port needs to gather and none holds up another.
    fn enqueue_copy(&mut self, original: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>, receipt: Receipt) {
        if let Some(mut copy) = self.stash.take() {
            let rtp = RTP_OFFSET..RTP_OFFSET + rtp_len;
            copy.room()[rtp.clone()].copy_from_slice(&original.room()[rtp]);
            self.enqueue(copy, rtp_len, data_sum, receipt);
        } else {
            let port = self.ledger.destinations[receipt.stream.index()][usize::from(receipt.output)].port;
            self.outlets[port].counters.dropped_no_mbuf += 1;
            self.ledger.refuse(receipt, &self.exchange);
        }
    }
}

impl Io for Egress {
    type Buffer = Packet;

    #[inline(always)]
    fn allocate(&mut self) -> Option<Packet> {
        self.stash.take().map(Packet)
    }

    #[inline(always)]
    fn release(&mut self, packet: Packet) {
        self.stash.put(packet.0);
    }

    #[inline]
    fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
        dpdk::copy_and_sum(to, from)
    }

    #[inline(always)]
    fn send(&mut self, stream: StreamId, packet: Outgoing<Packet>) {
        let Outgoing { buffer: Packet(mbuf), rtp_len, data_len, data_sum, arrived, due, departure } = packet;
        let departure = due.map_or(0, |due| {
            self.meter.histograms.pacing_error.saturating_record(departure.saturating_sub(due));
            departure
        });
        self.meter.note(stream, arrived);
        self.ticket = self.ticket.wrapping_add(1);
        let (ticket, worker) = (self.ticket, self.ledger.worker);
        let receipt = Receipt { stream, departure, ticket, data_len: data_len as u16, worker, output: 0 };
        if self.ledger.destinations[stream.index()].len() > 1 {
            self.fan_out(mbuf, rtp_len, data_sum, receipt);
        } else {
            self.enqueue(mbuf, rtp_len, data_sum, receipt);
        }
    }
}
