//! From an RX queue to the stream that each packet belongs to, on this worker or another.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use dpdk::{Mbuf, Pool, RxQueue};
use engine::{Datagram, Io, Nanos, StreamId};
use network::Protocol;
use wire::{NotUdp, Udp};

use super::{Arrival, Channel, Egress, Exchange, Heard, Lanes, Packet};
use crate::PortCounters;
use crate::flows::{FlowTable, Miss, Target};
use crate::time::ArrivalClock;

pub(crate) const BURST: usize = 32;
/// So many streams stay in the cache without being prefetched.
const FEW_STREAMS: usize = 8;
/// Packets handled while a prefetch takes effect.
const AHEAD: usize = 2;
/// Ethernet with no tag, IPv4 with no options, and UDP.
const PLAIN_HEADERS: usize = 42;

/// What the control thread wants to hear of a port.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interest {
    /// The port's address, if it is a host; unspecified if it only joins groups.
    pub(crate) host: Option<Ipv4Addr>,
    pub(crate) ptp: bool,
}

pub(crate) struct Source {
    pub(crate) port: usize,
    pub(crate) arrival_clock: Option<ArrivalClock>,
    pub(crate) interest: Interest,
    queue: RxQueue,
    /// A file, which must lose nothing and can wait.
    replay: bool,
    /// Buffers for frames that arrive as chains, and their size.
    jumbo: Option<(Pool, usize)>,
    burst: Vec<Mbuf>,
    /// Replayed packets for a worker whose inbox was full.
    waiting: VecDeque<Arrival>,
    counters: PortCounters,
}

impl Source {
    pub(crate) fn new(port: usize, queue: RxQueue, replay: bool, jumbo: Option<(Pool, usize)>) -> Self {
        let (burst, waiting) = (Vec::with_capacity(BURST), VecDeque::with_capacity(BURST));
        Self {
            port,
            arrival_clock: None,
            interest: Interest::default(),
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

    pub(super) fn is_replay(&self) -> bool {
        self.replay
    }

    pub(super) fn is_settled(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn counters_of(&self, port: usize) -> Option<PortCounters> {
        (port == self.port).then_some(self.counters)
    }

    /// Returns whether none is left waiting.
    #[inline]
    pub(super) fn hand_over_waiting(&mut self, exchange: &Exchange) -> bool {
        while let Some(arrival) = self.waiting.pop_front() {
            if let Err(arrival) =
                exchange.mailboxes[usize::from(arrival.target.worker)].replayed.push(arrival)
            {
                self.waiting.push_front(arrival);
                return false;
            }
        }
        true
    }

    #[inline]
    pub(super) fn fetch(&mut self) -> usize {
        let count = self.queue.receive(&mut self.burst);
        self.burst.iter().for_each(Mbuf::prefetch);
        count
    }

    /// Deals out the fetched packets, and returns how many there were.
    #[inline(never)]
    pub(super) fn dispatch(
        &mut self,
        worker: usize,
        flows: &FlowTable,
        exchange: &Exchange,
        lanes: &mut Lanes,
        now: Nanos,
    ) -> usize {
        let count = self.burst.len();
        self.counters.packets_received += count as u64;
        let mut burst = std::mem::take(&mut self.burst);
        let mut found = [None; BURST];
        find_usual(&burst, &mut found, self.port, worker, flows, lanes);
        let prefetches = lanes.slots.len() > FEW_STREAMS;
        if prefetches {
            (0..2 * AHEAD).for_each(|index| lanes.prefetch(&found, index));
        }
        for (index, mbuf) in burst.drain(..).enumerate() {
            if prefetches {
                lanes.prefetch(&found, index + 2 * AHEAD);
            }
            let arrived = self.arrival_clock.as_ref().map_or(now, |clock| clock.arrival(&mbuf, now));
            match found[index] {
                Some(Found { stream, leg, source, end }) => {
                    let datagram =
                        Datagram { buffer: Packet(mbuf), payload: PLAIN_HEADERS..end.into(), source };
                    lanes.engine.receive(stream, leg.into(), datagram, arrived, &mut lanes.egress);
                }
                None => {
                    engine::rarely();
                    self.dispatch_any(mbuf, worker, flows, exchange, lanes, arrived)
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
        exchange: &Exchange,
        lanes: &mut Lanes,
        arrived: Nanos,
    ) {
        let counters = &mut self.counters;
        if mbuf.is_chained() {
            let Some(whole) = gather(&mbuf, self.jumbo, counters) else { return };
            mbuf = whole;
        }
        let arrival = match classify(mbuf, self.port, self.interest, flows, counters) {
            Class::Stream(arrival) => arrival,
            Class::Control(channel, packet) => {
                counters.packets_control += 1;
                if let Err(refused) =
                    exchange.heard[channel as usize].push(Heard { port: self.port, packet, arrived })
                {
                    counters.dropped_control_flood += 1;
                    lanes.egress.release(Packet(refused.packet));
                }
                return;
            }
            Class::Unwanted(mbuf) => return lanes.egress.release(Packet(mbuf)),
        };
        let owner = usize::from(arrival.target.worker);
        if owner == worker {
            lanes.receive(arrival, arrived);
        } else if self.replay {
            counters.packets_handed_over += 1;
            self.waiting.push_back(arrival);
        } else if exchange.mailboxes[owner].live.push((arrival, arrived)).is_ok() {
            counters.packets_handed_over += 1;
        } else {
            counters.dropped_worker_busy += 1;
        }
    }
}

/// The usual packet: a plain one, for a stream of this worker that is not being recorded.
#[derive(Clone, Copy)]
struct Found {
    source: Ipv4Addr,
    stream: StreamId,
    /// Of the UDP payload in the frame.
    end: u16,
    leg: u8,
}

impl Lanes {
    /// Starts loading the stream of the packet at `index`, and what the stream of an earlier one points to.
    #[inline(always)]
    fn prefetch(&self, found: &[Option<Found>; BURST], index: usize) {
        if let Some(Some(found)) = found.get(index) {
            self.engine.prefetch::<Egress>(found.stream);
        }
        if let Some(Some(found)) = found.get(index.wrapping_sub(AHEAD)) {
            self.engine.prefetch_further::<Egress>(found.stream, found.leg.into());
            self.egress.prefetch_destinations(found.stream);
        }
    }
}

/// A loop of its own, so that the lookups of a burst overlap.
#[inline(never)]
fn find_usual(
    burst: &[Mbuf],
    found: &mut [Option<Found>; BURST],
    port: usize,
    worker: usize,
    flows: &FlowTable,
    lanes: &Lanes,
) {
    let (ids, recorded) = (&*lanes.ids, lanes.egress.recorded().map_or(usize::MAX, StreamId::index));
    for (mbuf, found) in burst.iter().zip(found) {
        if let Some((source, destination, payload)) = Udp::parse_plain(mbuf.frame())
            && !mbuf.is_chained()
            && let Ok(target) = flows.find(port, destination, source)
            && target.worker == worker as u16
            && let Some(stream) = ids[usize::from(target.slot)]
            && stream.index() != recorded
        {
            *found = Some(Found { source, stream, end: payload.end as u16, leg: target.leg });
        } else {
            engine::rarely();
        }
    }
}

enum Class {
    Stream(Arrival),
    Control(Channel, Mbuf),
    /// The reason has been counted.
    Unwanted(Mbuf),
}

#[inline(always)]
fn classify(
    mbuf: Mbuf,
    port: usize,
    interest: Interest,
    flows: &FlowTable,
    counters: &mut PortCounters,
) -> Class {
    let reason = match Udp::parse(mbuf.frame()) {
        Ok(Udp { source, destination, payload, .. }) => match flows.find(port, destination, *source.ip()) {
            Ok(&Target::RTCP) => return Class::Control(Channel::Rtcp, mbuf),
            Ok(&target) => return Class::Stream(Arrival { mbuf, target, payload, source: *source.ip() }),
            Err(_) if interest.ptp && matches!(destination.port(), ptp::EVENT_PORT | ptp::GENERAL_PORT) => {
                return Class::Control(Channel::Ptp, mbuf);
            }
            Err(Miss::UnknownFlow) => &mut counters.dropped_unknown_flow,
            Err(Miss::WrongSource) => &mut counters.dropped_wrong_source,
        },
        Err(fault @ (NotUdp::NotIp | NotUdp::OtherProtocol)) => {
            match interest.host.and_then(|address| Protocol::of(mbuf.frame(), address)) {
                Some(Protocol::Arp) => return Class::Control(Channel::Arp, mbuf),
                Some(Protocol::Ping) => return Class::Control(Channel::Ping, mbuf),
                Some(Protocol::Igmp) => return Class::Control(Channel::Igmp, mbuf),
                None if fault == NotUdp::NotIp => &mut counters.dropped_not_ip,
                None => &mut counters.dropped_not_udp,
            }
        }
        Err(NotUdp::Ipv6) => &mut counters.dropped_ipv6,

        Err(NotUdp::Fragment) => &mut counters.dropped_fragment,
        Err(NotUdp::Truncated) => &mut counters.dropped_truncated,
        Err(NotUdp::Malformed) => &mut counters.dropped_malformed,
    };
    *reason += 1;
    Class::Unwanted(mbuf)
}

#[cold]
fn gather(chain: &Mbuf, jumbo: Option<(Pool, usize)>, counters: &mut PortCounters) -> Option<Mbuf> {
    let Some((pool, _)) = jumbo.filter(|&(_, room)| chain.packet_len() <= room) else {
        counters.dropped_oversize += 1;
        return None;
    };
    let whole = chain.gathered(pool);
    counters.dropped_no_mbuf += u64::from(whole.is_none());
    whole
}
