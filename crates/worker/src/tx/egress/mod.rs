//! The engine's buffers, and its way out.
//!
//! The packet of a stream with one output gets its headers as soon as it is cut, while it is in the cache. When
//! its time comes it goes straight to its port, untouched. Any other packet goes by way of `fan_out.rs`.

mod fan_out;
mod protected;

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use config::{MAX_OUTPUTS, MAX_STREAMS};
use dpdk::{Clock, MbufCache, Pool};
use engine::{Channel, Counters, Engine, Io, Nanos, Outgoing, StreamId};
use model::PortCounters;
use wire::Mac;

use self::fan_out::{Leaving, Selection, remove_headers};
use super::destination::Destination;
use super::drops::TxDrops;
use super::port::TxPort;
use super::return_path::ReturnPath;
use super::sent::SentCount;
use crate::meter::Meter;
use crate::packet::{BURST, Packet};
use crate::shared::{BACKLOG, Shared, TxMeta};
use crate::tap::Tap;

pub(crate) struct Egress {
    cache: MbufCache,
    /// These are fanned out together, by which time their buffers have been prefetched.
    ready: ArrayVec<Leaving, { 2 * BURST }>,
    /// By port.
    pub(crate) tx_ports: Box<[TxPort]>,
    /// The time, as the worker last read it.
    pub(crate) now: Nanos,
    shared: Arc<Shared>,
    drops: TxDrops,
    packet_id: u32,
    /// By stream.
    sent: Box<[SentCount]>,
    /// By stream, and then by leg.
    pub(crate) return_paths: Box<[Box<[Option<ReturnPath>]>]>,
    pub(crate) meter: Meter,
    /// The stream that is being recorded.
    pub(crate) tap: Option<(StreamId, Box<Tap>)>,
}

impl Egress {
    pub(crate) fn new(worker: usize, pool: Pool, tx_ports: Vec<TxPort>, shared: Arc<Shared>) -> Self {
        Self {
            cache: MbufCache::new(pool),
            ready: ArrayVec::new(),
            tx_ports: tx_ports.into(),
            now: 0,
            shared,
            drops: TxDrops::new(worker, pool),
            packet_id: 0,
            sent: vec![Default::default(); MAX_STREAMS].into(),
            return_paths: vec![Box::default(); MAX_STREAMS].into(),
            meter: Meter::new(),
            tap: None,
        }
    }

    /// Returns the destinations that the stream had. Those that stay keep their counts. `waiting` is
    /// the number of its packets that wait in the engine.
    pub(crate) fn connect(
        &mut self,
        stream: StreamId,
        slot: usize,
        destinations: Box<[Destination]>,
        waiting: usize,
    ) -> Box<[Destination]> {
        self.fan_out_ready();
        self.meter.slots[stream.index()] = slot as u16;
        self.drops.outputs.replace(stream, destinations, waiting)
    }

    pub(crate) fn set_output(&mut self, stream: StreamId, output: usize, mac: Option<Mac>, waiting: usize) {
        self.drops.outputs.set_mac(stream, output, mac, waiting);
    }

    /// Whether any packet has been sent since the last flush.
    #[inline]
    pub(crate) fn has_sent(&self) -> bool {
        self.meter.has_notes()
    }

    #[inline(always)]
    pub(crate) fn recorded(&self) -> Option<StreamId> {
        self.tap.as_ref().map(|tap| tap.0)
    }

    #[inline(always)]
    pub(crate) fn prefetch_destinations(&self, stream: StreamId) {
        self.drops.outputs.prefetch(stream, 0);
    }

    /// Sends what has gathered in this turn.
    #[inline]
    pub(crate) fn flush(&mut self, now: Nanos, clock: &mut Clock) {
        if !self.ready.is_empty() {
            self.fan_out_ready();
        }
        self.meter.record_departure(clock, &self.shared.inboxes[usize::from(self.drops.worker)]);
        for (tx_port, ring) in self.tx_ports.iter_mut().zip(&self.shared.shared_tx) {
            if tx_port.serves_others() {
                tx_port.collect(ring);
            }
            if tx_port.waiting() > 0 {
                if tx_port.link_up {
                    tx_port.transmit(ring, &self.shared.inboxes, self.drops.worker, now);
                }
                if tx_port.waiting() > 0 && tx_port.is_dead(now) {
                    tx_port.discard().for_each(|meta| self.drops.refuse(meta, &self.shared));
                }
            }
        }
    }

    #[inline]
    pub(crate) fn count_refusals(&mut self, engine: &mut Engine<Packet>) {
        let inbox = &self.shared.inboxes[usize::from(self.drops.worker)];
        while !inbox.refused.is_empty()
            && let Some(meta) = inbox.refused.pop()
        {
            inbox.relayed.end(&meta);
            self.drops.refuse(meta, &self.shared);
        }
        while let Some((stream, data_len)) = self.drops.unsent.pop() {
            engine.not_sent(stream, data_len.into());
        }
    }

    /// Leaves out of a stream's `packets_out` and `bytes_out` what a port may yet refuse.
    pub(crate) fn count_only_taken(&mut self, stream: StreamId, counters: &mut Counters) {
        let worker = self.drops.worker;
        let metas = self.tx_ports.iter().flat_map(TxPort::metas).chain(self.ready.iter().map(|it| &it.meta));
        let waiting: u64 =
            metas.filter(|it| (it.worker, it.stream) == (worker, stream)).map(TxMeta::weight).sum();
        let relayed = self.shared.inboxes[usize::from(worker)].relayed.weight_of(stream);
        self.sent[stream.index()].publish(counters, waiting + relayed);
    }

    /// Forgets the counts of an earlier stream whose id a new stream has taken.
    pub(crate) fn reset_counts(&mut self, stream: StreamId) {
        self.sent[stream.index()] = Default::default();
    }

    /// Drops whatever still waits.
    pub(crate) fn abandon(&mut self) {
        for tx_port in &mut self.tx_ports {
            tx_port.discard().for_each(|meta| self.drops.refuse(meta, &self.shared));
        }
    }

    #[inline]
    pub(crate) fn is_congested(&self) -> bool {
        self.tx_ports.iter().any(|tx_port| tx_port.waiting() > BACKLOG / 8)
    }

    /// Whether nothing waits to go to another worker.
    pub(crate) fn has_passed_on_all(&self) -> bool {
        self.ready.is_empty()
            && self.tx_ports.iter().all(|tx_port| tx_port.has_queue() || tx_port.waiting() == 0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        let mut tx_ports = self.tx_ports.iter().zip(&self.shared.shared_tx);
        tx_ports
            .all(|(tx_port, ring)| tx_port.waiting() == 0 && (!tx_port.serves_others() || ring.is_empty()))
    }

    /// Measures a packet of a stream that is leaving, and gives it the next packet id.
    #[inline(always)]
    fn count_departure(&mut self, stream: StreamId, arrived: Nanos, due: Option<Nanos>, departure: Nanos) {
        self.meter.note(stream, arrived);
        due.inspect(|&due| self.meter.histograms.pacing_error.record(departure.saturating_sub(due), 1));
        self.packet_id = self.packet_id.wrapping_add(1);
    }

    pub(crate) fn ports(&self) -> usize {
        self.tx_ports.len()
    }

    pub(crate) fn counters_of(&self, port: usize) -> PortCounters {
        self.tx_ports[port].counters
    }

    pub(crate) fn dropped(&self, stream: StreamId) -> [u64; MAX_OUTPUTS] {
        let destinations = self.drops.outputs.of(stream);
        std::array::from_fn(|output| destinations.get(output).map_or(0, |destination| destination.dropped))
    }
}

impl Io for Egress {
    type Buffer = Packet;

    #[inline(always)]
    fn allocate(&mut self) -> Option<Packet> {
        let mut mbuf = self.cache.take()?;
        mbuf.rewind();
        Some(Packet(mbuf))
    }

    #[inline(always)]
    fn reuse(&mut self, packet: &mut Packet, kept: Range<usize>, offset: usize, room: usize) -> bool {
        self.cache.could_give(&packet.0) && packet.0.reframe(kept, offset, room)
    }

    #[inline(always)]
    fn release(&mut self, packet: Packet) {
        self.cache.put(packet.0);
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
    fn prepare(&mut self, stream: StreamId, packet: &mut Outgoing<Packet>) {
        if let Some(only) = self.drops.outputs.only(stream).filter(|only| !only.is_protected) {
            only.address(&mut packet.buffer.0, packet.rtp_len, packet.data_sum);
        }
    }

    #[inline(always)]
    fn unprepare(&mut self, packet: &mut Outgoing<Packet>) {
        remove_headers(&mut packet.buffer.0, packet.rtp_len);
    }

    #[inline]
    fn xor_into(to: &mut [u8], from: &[u8]) {
        dpdk::xor_into(to, from);
    }

    #[inline(always)]
    fn send_on(&mut self, stream: StreamId, channel: Channel, packet: Outgoing<Packet>) {
        self.send_protected(stream, channel, packet);
    }

    fn note_sender(&mut self, stream: StreamId, leg: usize, frame: &[u8], is_rtcp: bool) {
        if let Some(Some(path)) = self.return_paths[stream.index()].get_mut(leg) {
            path.learn(frame, is_rtcp);
        }
    }

    #[inline(always)]
    fn send(&mut self, stream: StreamId, packet: Outgoing<Packet>) {
        let Outgoing { buffer: Packet(mbuf), rtp_len, data_len, data_sum, arrived, due, departure } = packet;
        self.count_departure(stream, arrived, due, departure);
        let departure = due.map_or(0, |_| departure);
        let (packet_id, data_len, worker) = (self.packet_id, data_len as u16, self.drops.worker);
        let meta = TxMeta { stream, departure, packet_id, data_len, worker, output: 0, is_media: true };
        // No packet may overtake those that are ready, since a port sends in order of departure.
        if let Some(port) = self.drops.outputs.next_packet(stream)
            && let tx_port = &mut self.tx_ports[port]
            && tx_port.keeps_up()
            && self.ready.is_empty()
            && self.tap.as_ref().is_none_or(|tap| tap.0 != stream)
        {
            tx_port.push(mbuf, meta);
        } else {
            engine::rarely();
            self.make_ready(Leaving {
                mbuf,
                meta,
                data_sum,
                rtp_len: rtp_len as u16,
                selection: Selection::ALL,
            });
        }
    }
}
