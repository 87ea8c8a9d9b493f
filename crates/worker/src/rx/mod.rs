//! From an RX queue to the stream that each packet belongs to, on this worker or another.

mod classify;

use std::collections::VecDeque;

use config::MAX_STREAMS;
use dpdk::{Mbuf, Pool, RxQueue};
use engine::{Datagram, Io, Nanos};
use model::PortCounters;

pub(crate) use self::classify::ControlFilter;
use self::classify::{Class, Found, classify, find_usual};
use crate::flows::FlowTable;
use crate::packet::{BURST, Packet};
use crate::shared::{Arrival, ControlPacket, ControlProtocol, Shared, WrongSource};
use crate::streams::Streams;
use crate::timing::ArrivalClock;
use crate::tx::Egress;

/// Packets handled while a prefetch takes effect.
const AHEAD: usize = 2;

/// One RX queue, as a worker polls it.
pub(crate) struct RxPoller {
    pub(crate) port: usize,
    pub(crate) arrival_clock: Option<ArrivalClock>,
    pub(crate) filter: ControlFilter,
    queue: RxQueue,
    /// Whether the queue reads a file, which must lose nothing and can wait.
    replay: bool,
    /// Buffers for frames that arrive as chains, and their size.
    jumbo: Option<(Pool, usize)>,
    burst: Vec<Mbuf>,
    /// Replayed packets for a worker whose inbox was full.
    waiting: VecDeque<Arrival>,
    counters: PortCounters,
}

impl RxPoller {
    pub(crate) fn new(port: usize, queue: RxQueue, replay: bool, jumbo: Option<(Pool, usize)>) -> Self {
        let (burst, waiting) = (
            Vec::with_capacity(BURST),
            VecDeque::with_capacity(if replay { BURST * MAX_STREAMS } else { 0 }),
        );
        Self {
            port,
            arrival_clock: None,
            filter: ControlFilter::default(),
            queue,
            replay,
            jumbo,
            burst,
            waiting,
            counters: PortCounters::default(),
        }
    }

    pub(crate) fn into_queue(self) -> RxQueue {
        self.queue
    }

    pub(crate) fn is_replay(&self) -> bool {
        self.replay
    }

    pub(crate) fn has_handed_over_all(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(crate) fn counters_of(&self, port: usize) -> Option<PortCounters> {
        (port == self.port).then_some(self.counters)
    }

    /// Returns whether none is left waiting.
    #[inline]
    pub(crate) fn hand_over_waiting(&mut self, shared: &Shared) -> bool {
        while let Some(arrival) = self.waiting.pop_front() {
            if let Err(arrival) = shared.inboxes[usize::from(arrival.target.worker)].replayed.push(arrival) {
                self.waiting.push_front(arrival);
                return false;
            }
        }
        true
    }

    #[inline]
    pub(crate) fn fetch(&mut self) -> usize {
        let count = self.queue.receive(&mut self.burst);
        self.burst.iter().for_each(Mbuf::prefetch);
        count
    }

    /// Passes each fetched packet to its stream, and returns how many there were.
    #[inline(never)]
    pub(crate) fn dispatch(
        &mut self,
        worker: usize,
        flows: &FlowTable,
        shared: &Shared,
        streams: &mut Streams,
        now: Nanos,
    ) -> usize {
        let count = self.burst.len();
        self.counters.packets_received += count as u64;
        let mut burst = std::mem::take(&mut self.burst);
        let mut found = [None; BURST];
        find_usual(&burst, &mut found, self.port, worker, flows, streams);
        let (prefetches, is_pacing) = (streams.engine.needs_prefetching(), streams.engine.has_departures());
        if prefetches {
            (0..3 * AHEAD).for_each(|index| streams.prefetch(&found, index, is_pacing));
        }
        for (index, mbuf) in burst.drain(..).enumerate() {
            if prefetches {
                streams.prefetch(&found, index + 3 * AHEAD, is_pacing);
            }
            let arrived = self.arrival_clock.as_ref().map_or(now, |clock| clock.arrival(&mbuf, now));
            match found[index] {
                Some(Found { stream, leg, source, start, end, integrity }) => {
                    let datagram =
                        Datagram { buffer: Packet(mbuf), payload: start.into()..end.into(), source };
                    streams.engine.receive_checked(
                        stream,
                        leg.into(),
                        datagram,
                        integrity,
                        arrived,
                        &mut streams.egress,
                    );
                }
                None => {
                    engine::rarely();
                    self.dispatch_any(mbuf, worker, flows, shared, streams, arrived)
                }
            }
        }
        self.burst = burst;
        count
    }

    #[inline(never)]
    fn dispatch_any(
        &mut self,
        mut mbuf: Mbuf,
        worker: usize,
        flows: &FlowTable,
        shared: &Shared,
        streams: &mut Streams,
        arrived: Nanos,
    ) {
        let counters = &mut self.counters;
        if mbuf.is_chained() {
            let Some(whole) = gather(&mut mbuf, self.jumbo, counters) else { return };
            mbuf = whole;
        }
        match classify(mbuf, self.port, self.filter, flows, counters) {
            Class::Stream(arrival) => self.pass_on(arrival, worker, shared, streams, arrived),
            Class::Shared(arrival, destination) => {
                for target in flows
                    .find_all(self.port, destination, arrival.source)
                    .skip(1)
                    .filter(|it| it.has_use_of(arrival.target))
                {
                    match arrival.mbuf.pool().and_then(|pool| pool.copy_of(arrival.mbuf.frame())) {
                        Some(mbuf) => {
                            let copy = Arrival { mbuf, target, payload: arrival.payload.clone(), ..arrival };
                            self.pass_on(copy, worker, shared, streams, arrived);
                        }
                        None => self.counters.dropped_no_mbuf += 1,
                    }
                }
                self.pass_on(arrival, worker, shared, streams, arrived);
            }
            Class::Control(protocol, packet) => {
                self.pass_to_control(protocol, packet, shared, streams, arrived)
            }
            Class::WrongSource(mbuf) => {
                self.sample_wrong_source(&mbuf, shared);
                streams.egress.release(Packet(mbuf));
            }
            Class::Unwanted(mbuf) => streams.egress.release(Packet(mbuf)),
        }
    }

    /// Tells the control thread, so that an alarm can name the sender.
    #[cold]
    fn sample_wrong_source(&self, mbuf: &Mbuf, shared: &Shared) {
        if !shared.wrong_sources.is_full()
            && let Ok(udp) = wire::Udp::parse(mbuf.frame())
        {
            let sample =
                WrongSource { port: self.port, destination: udp.destination, source: *udp.source.ip() };
            let _ = shared.wrong_sources.push(sample);
        }
    }

    fn pass_to_control(
        &mut self,
        protocol: ControlProtocol,
        packet: Mbuf,
        shared: &Shared,
        streams: &mut Streams,
        arrived: Nanos,
    ) {
        self.counters.packets_control += 1;
        if let Err(refused) =
            shared.control_packets[protocol as usize].push(ControlPacket { port: self.port, packet, arrived })
        {
            self.counters.dropped_control_flood += 1;
            streams.egress.release(Packet(refused.packet));
        }
    }

    /// Gives a packet to its target, or to the worker that has its stream.
    #[inline(never)]
    fn pass_on(
        &mut self,
        arrival: Arrival,
        worker: usize,
        shared: &Shared,
        streams: &mut Streams,
        arrived: Nanos,
    ) {
        if arrival.target.is_control_thread() {
            return self.pass_to_control(ControlProtocol::Rtcp, arrival.mbuf, shared, streams, arrived);
        }
        let counters = &mut self.counters;
        let owner = usize::from(arrival.target.worker);
        if owner == worker {
            streams.receive(arrival, arrived);
        } else if self.replay && self.waiting.len() < self.waiting.capacity() {
            counters.packets_handed_over += 1;
            self.waiting.push_back(arrival);
        } else if shared.inboxes[owner].live.push((arrival, arrived)).is_ok() {
            counters.packets_handed_over += 1;
        } else {
            counters.dropped_worker_busy += 1;
        }
    }
}

impl Streams {
    /// Starts loading the stream of the packet at `index`, and for earlier packets what that has led to.
    #[inline(always)]
    fn prefetch(&mut self, found: &[Option<Found>; BURST], index: usize, is_pacing: bool) {
        if let Some(Some(found)) = found.get(index) {
            self.engine.prefetch::<Egress>(found.stream);
        }
        if let Some(Some(found)) = found.get(index.wrapping_sub(AHEAD)) {
            self.engine.prefetch_further::<Egress>(found.stream, found.leg.into());
            self.egress.prefetch_destinations(found.stream);
        }
        if is_pacing && let Some(Some(found)) = found.get(index.wrapping_sub(2 * AHEAD)) {
            self.engine.prefetch_frame_buffer::<Egress>(found.stream, found.leg.into());
        }
    }
}

/// A ring port gives back the chains that were sent on it, which fit one buffer of their own pool.
#[cold]
fn gather(chain: &mut Mbuf, jumbo: Option<(Pool, usize)>, counters: &mut PortCounters) -> Option<Mbuf> {
    let own = chain.pool().map(|pool| (pool, chain.room().len()));
    let Some((pool, _)) = own.into_iter().chain(jumbo).find(|&(_, room)| chain.packet_len() <= room) else {
        counters.dropped_oversize += 1;
        return None;
    };
    let whole = chain.gathered(pool);
    counters.dropped_no_mbuf += u64::from(whole.is_none());
    whole
}
