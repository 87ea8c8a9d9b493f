//! The engine's buffers and outputs: headers, copies for further outputs, and what became of each.

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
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
#[repr(C, align(64))] // What a packet needs is in one cache line.
pub(crate) struct Destination {
    headers: HeaderTemplate,
    port: u16,
    checksums: Checksums,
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
        Self {
            headers,
            checksums,
            port: port as u16,
            open,
            sums: false,
            enabled: true,
            formerly: None,
            dropped: 0,
        }
    }

    #[inline(always)]
    fn address(&self, mbuf: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>) {
        mbuf.compose(
            #[inline(always)]
            |room| {
                let frame = self.headers.write(room, rtp_len, self.checksums);
                if self.sums {
                    engine::rarely();
                    self.headers.add_udp_checksum(room, rtp_len, data_sum);
                }
                frame
            },
        );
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
        if destinations.len() == 1 {
            return self.unsent.push((receipt.stream, receipt.data_len));
        }
        let (ticket, refused) = &mut self.refusals[receipt.ticket as usize % TICKETS];
        *refused = if *ticket == receipt.ticket { *refused + 1 } else { 1 };
        *ticket = receipt.ticket;
        if usize::from(*refused) == destinations.len() {
            *refused = 0;
            self.unsent.push((receipt.stream, receipt.data_len));
        }
    }
}

/// A packet that the engine has sent, and that has no addresses yet.
struct Ready {
    mbuf: Mbuf,
    arrived: Nanos,
    receipt: Receipt,
    data_sum: Option<u32>,
    rtp_len: u16,
}

pub(crate) struct Egress {
    stash: Stash,
    /// They are addressed together, in a short loop, by when their buffers have been prefetched.
    ready: ArrayVec<Ready, { 2 * BURST }>,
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
            ready: ArrayVec::new(),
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
        self.address_ready();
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
        !self.ready.is_empty() || self.meter.has_notes()
    }

    #[inline(always)]
    pub(super) fn recorded(&self) -> Option<StreamId> {
        self.tap.as_ref().map(|tap| tap.0)
    }

    #[inline(always)]
    pub(super) fn prefetch_destinations(&self, stream: StreamId) {
        dpdk::prefetch(self.ledger.destinations[stream.index()].as_ptr().cast());
    }

    /// Sends what has gathered in this turn.
    #[inline]
    pub(super) fn flush(&mut self, now: Nanos, clock: &mut Clock) {
        if !self.ready.is_empty() {
            self.address_ready();
        }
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
        self.ready.is_empty() && self.outlets.iter().all(|outlet| outlet.has_queue() || outlet.waiting() == 0)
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

    /// Each step is a short loop of its own, whose turns do not wait for each other.
    #[inline(never)]
    fn address_ready(&mut self) {
        self.meter.note(self.ready.iter().map(|packet| (packet.receipt.stream, packet.arrived)));
        if let Some((port, count)) = self.address_plain() {
            let outlet = &mut self.outlets[port];
            outlet.receipts.extend(self.ready[..count].iter().map(|packet| packet.receipt));
            outlet.packets.extend(self.ready.drain(..count).map(|packet| packet.mbuf));
        }
        self.ready.reverse();
        while let Some(Ready { mbuf, receipt, data_sum, rtp_len, .. }) = self.ready.pop() {
            self.ticket = self.ticket.wrapping_add(1);
            self.fan_out(mbuf, rtp_len.into(), data_sum, Receipt { ticket: self.ticket, ..receipt });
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
            outlet.transmit(&self.exchange.shared_tx[usize::from(destination.port)], self.now);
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

impl Io for Egress {
    type Buffer = Packet;

    #[inline(always)]
    fn allocate(&mut self) -> Option<Packet> {
        let mut mbuf = self.stash.take()?;
        mbuf.rewind();
        Some(Packet(mbuf))
    }

    #[inline(always)]
    fn reuse(&mut self, packet: &mut Packet, kept: Range<usize>, offset: usize, room: usize) -> bool {
        self.stash.could_give(&packet.0) && packet.0.reframe(kept, offset, room)
    }

    #[inline(always)]
    fn release(&mut self, packet: Packet) {
        self.stash.put(packet.0);
    }

    #[inline(always)]
    fn prefetch(address: *const u8) {
        dpdk::prefetch(address);
    }

    #[inline]
    fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
        dpdk::copy_and_sum(to, from)
    }

    #[inline(always)]
    fn send(&mut self, stream: StreamId, packet: Outgoing<Packet>) {
        let Outgoing { buffer: Packet(mbuf), rtp_len, data_len, data_sum, arrived, due, departure } = packet;
        if self.ready.is_full() {
            engine::rarely();
            self.address_ready();
        }
        let departure = due.map_or(0, |due| {
            self.meter.histograms.pacing_error.record(departure.saturating_sub(due), 1);
            departure
        });
        let (data_len, worker) = (data_len as u16, self.ledger.worker);
        let receipt = Receipt { stream, departure, ticket: 0, data_len, worker, output: 0 };
        let _ = self.ready.try_push(Ready { mbuf, arrived, receipt, data_sum, rtp_len: rtp_len as u16 });
    }
}
