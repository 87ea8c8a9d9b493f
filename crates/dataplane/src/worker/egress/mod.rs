//! The engine's buffers, and its way out.

mod addressing;
mod destination;
mod ledger;
mod sent;

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use config::{MAX_OUTPUTS, MAX_STREAMS};
use dpdk::{Clock, Mbuf, Pool, Stash};
use engine::{Counters, Engine, Io, Nanos, Outgoing, StreamId};
use wire::Mac;

pub(crate) use self::destination::Destination;
use self::ledger::Ledger;
use self::sent::SentCount;
use super::messages::Receipt;
use super::{BACKLOG, BURST, Exchange, Meter, Outlet, Packet, Tap};
use crate::PortCounters;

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
    /// By stream.
    sent: Box<[SentCount]>,
    pub(super) meter: Meter,
    /// The stream that is being recorded.
    pub(super) tap: Option<(StreamId, Box<Tap>)>,
}

impl Egress {
    pub(super) fn new(worker: usize, pool: Pool, outlets: Vec<Outlet>, exchange: Arc<Exchange>) -> Self {
        Self {
            stash: Stash::new(pool),
            ready: ArrayVec::new(),
            outlets: outlets.into(),
            now: 0,
            exchange,
            ledger: Ledger::new(worker, pool),
            ticket: 0,
            sent: vec![Default::default(); MAX_STREAMS].into(),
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
                outlet.transmit(ring, &self.exchange.mailboxes, self.ledger.worker, now);
                if outlet.waiting() > 0 && outlet.is_dead(now) {
                    outlet.discard().for_each(|receipt| self.ledger.refuse(receipt, &self.exchange));
                }
            }
        }
    }

    #[inline]
    pub(super) fn settle_refusals(&mut self, engine: &mut Engine<Packet>) {
        let mailbox = &self.exchange.mailboxes[usize::from(self.ledger.worker)];
        while !mailbox.refused.is_empty()
            && let Some(receipt) = mailbox.refused.pop()
        {
            mailbox.relayed.end(&receipt);
            self.ledger.refuse(receipt, &self.exchange);
        }
        while let Some((stream, data_len)) = self.ledger.unsent.pop() {
            engine.not_sent(stream, data_len.into());
        }
    }

    /// Leaves out of a stream's `packets_out` and `bytes_out` what a port may yet refuse.
    pub(super) fn count_only_taken(&mut self, stream: StreamId, counters: &mut Counters) {
        let worker = self.ledger.worker;
        let receipts =
            self.outlets.iter().flat_map(Outlet::receipts).chain(self.ready.iter().map(|it| &it.receipt));
        let waiting: u64 =
            receipts.filter(|it| (it.worker, it.stream) == (worker, stream)).map(Receipt::weight).sum();
        let relayed = self.exchange.mailboxes[usize::from(worker)].relayed.weight_of(stream);
        self.sent[stream.index()].publish(counters, waiting + relayed);
    }

    /// For a new stream that has an earlier one's id.
    pub(super) fn reset_counts(&mut self, stream: StreamId) {
        self.sent[stream.index()] = Default::default();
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
        self.ticket = self.ticket.wrapping_add(1);
        let (ticket, data_len, worker) = (self.ticket, data_len as u16, self.ledger.worker);
        let receipt = Receipt { stream, departure, ticket, data_len, worker, output: 0 };
        // Unlike `push`, this is always inlined. There is room.
        let _ = self.ready.try_push(Ready { mbuf, arrived, receipt, data_sum, rtp_len: rtp_len as u16 });
    }
}
