//! A pinned thread that carries its streams from RX queue to TX queue.
//!
//! Between its start and its end a worker neither locks, allocates, logs nor makes a system call.

mod chores;
mod classify;
mod drain;
mod egress;
mod ingress;
mod messages;
mod meter;
mod outlet;
#[cfg(test)]
mod simulated_nic;
mod tally;
mod tap;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use anyhow::{Context, ensure};
use config::MAX_STREAMS;
use dpdk::{Clock, Eal, Mbuf, Pool};
use engine::{Datagram, Engine, Nanos, StreamId};

pub(crate) use self::classify::Interest;
pub(crate) use self::egress::{Destination, Egress};
pub(crate) use self::ingress::{BURST, Source};
pub(crate) use self::messages::{
    Arrival, Channel, Command, Exchange, Heard, INBOX, Returned, SHARED_TX_RING, Update,
};
pub(crate) use self::meter::Histograms;
use self::meter::Meter;
pub(crate) use self::outlet::{BACKLOG, Exit, Outlet};
pub use self::tap::Side;
pub(crate) use self::tap::Tap;
use crate::flows::{FlowTable, SLOTS};

const MILLISECOND: Nanos = 1_000_000;
/// A turn that takes longer than this is counted as a stall.
const STALL: Nanos = 10_000;
/// While input waits unread, the packet that a stream is missing may be among it, so waits last this much longer.
const BACKLOG_GRACE: Nanos = 100 * MILLISECOND;
/// Turns between looks at the pool's level, which is slow to read.
const TURNS_PER_LEVEL_CHECK: u32 = 16;
const LOW_POOL: usize = 2 * BURST * TURNS_PER_LEVEL_CHECK as usize + Pool::MOST_CACHED;

pub(crate) struct Packet(pub(crate) Mbuf);

impl engine::Buffer for Packet {
    #[inline]
    fn frame(&self) -> &[u8] {
        self.0.frame()
    }

    #[inline]
    fn room(&mut self) -> &mut [u8] {
        self.0.frame_onwards()
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch_fields();
    }
}

/// What the control thread gives a new worker.
pub(crate) struct Equipment {
    pub(crate) index: usize,
    pub(crate) core: usize,
    pub(crate) eal: Eal,
    pub(crate) clock: Clock,
    pub(crate) pool: Pool,
    /// Buffers that streams may borrow beyond their shares.
    pub(crate) reserve: usize,
    /// Replay ports wait while more buffers than this are in use and some are due to leave.
    pub(crate) replay_limit: usize,
    pub(crate) sources: Vec<Source>,
    /// One for each port.
    pub(crate) outlets: Vec<Outlet>,
    pub(crate) exchange: Arc<Exchange>,
}

/// What a worker leaves behind.
pub(crate) struct Remains {
    pub(crate) updates: Vec<Update>,
    /// By port, for the last words of the control thread.
    pub(crate) outlets: Box<[Outlet]>,
    pub(crate) histograms: Box<Histograms>,
    pub(crate) sources: Vec<Source>,
}

pub(crate) fn run(equipment: Equipment) -> anyhow::Result<Remains> {
    let core = equipment.core;
    ensure!(
        core_affinity::set_for_current(core_affinity::CoreId { id: core }),
        "this process may not run on core {core}; choose another in `workers`"
    );
    let _lcore = equipment.eal.register_thread().context("DPDK has no room for another worker")?;
    let mut worker = Worker::new(equipment);
    let exchange = worker.exchange.clone();
    exchange.prepared.fetch_add(1, Release);
    while !exchange.go.load(Acquire) && !exchange.stop.load(Acquire) {
        std::thread::yield_now();
    }
    while !exchange.stop.load(Acquire) {
        worker.work();
    }
    worker.drain();
    Ok(worker.finish())
}

#[derive(Clone, Copy, PartialEq)]
enum Intake {
    All,
    LivePorts,
    OtherWorkers,
}

/// The streams, and their way out.
struct Lanes {
    engine: Engine<Packet>,
    /// By slot.
    ids: Box<[Option<StreamId>]>,
    /// Those that have an id, each with its stream's serial number.
    slots: Vec<(usize, u64)>,
    egress: Egress,
    dropped_no_stream: u64,
}

impl Lanes {
    #[inline(always)]
    fn receive(&mut self, arrival: Arrival, now: Nanos) {
        let Arrival { mbuf, target, payload, source, integrity } = arrival;
        let Some(id) = self.ids[usize::from(target.slot)] else { return self.dropped_no_stream += 1 };
        if let Some((_, tap)) = self.egress.tap.as_mut().filter(|tap| tap.0 == id) {
            tap.input(mbuf.frame(), now);
        }
        let datagram = Datagram { buffer: Packet(mbuf), payload, source };
        self.engine.receive_checked(id, target.leg.into(), datagram, integrity, now, &mut self.egress);
    }
}

pub(crate) struct Worker {
    index: usize,
    pub(crate) clock: Clock,
    exchange: Arc<Exchange>,
    sources: Vec<Source>,
    flows: Arc<FlowTable>,
    lanes: Lanes,
    pool: Pool,
    replay_limit: usize,
    has_replay: bool,
    replay_may_start: bool,
    short_of_buffers: bool,
    turns: u32,
    /// How far from now the departures lie that it hands to its ports.
    ahead: (Nanos, Nanos),
    last_turn: Option<Nanos>,
    /// The time taken by turns that moved a packet.
    busy: Nanos,
    turn_ended: Nanos,
    next_commands: Nanos,
    next_publishing: Nanos,
    next_published: usize,
}

impl Worker {
    pub(crate) fn new(equipment: Equipment) -> Self {
        let Equipment { index, clock, pool, reserve, replay_limit, mut sources, outlets, exchange, .. } =
            equipment;
        sources.reserve(outlets.len());
        let mut worker = Self {
            index,
            clock,
            sources,
            flows: Arc::new(FlowTable::new(&[])),
            lanes: Lanes {
                engine: Engine::new(reserve),
                ids: vec![None; SLOTS].into(),
                slots: Vec::with_capacity(MAX_STREAMS),
                egress: Egress::new(index, pool, outlets, exchange.clone()),
                dropped_no_stream: 0,
            },
            pool,
            replay_limit,
            has_replay: exchange.has_replay,
            replay_may_start: false,
            short_of_buffers: false,
            turns: 0,
            ahead: (0, 0),
            last_turn: None,
            busy: 0,
            turn_ended: 0,
            next_commands: 0,
            next_publishing: 0,
            next_published: 0,
            exchange,
        };
        worker.agree_on_launch_time();
        while !worker.obey(0) {}
        worker
    }

    /// One turn.
    pub(crate) fn work(&mut self) {
        self.turn(Intake::All);
    }

    /// One pass over everything that the worker serves. Returns how many packets its ports gave.
    fn turn(&mut self, intake: Intake) -> usize {
        let take_replay = self.has_replay && self.replay_may_start && !self.replay_must_wait();
        let (mut received, mut backlog) = (0, self.has_replay && !take_replay && intake == Intake::All);
        for source in &mut self.sources {
            let wanted = match intake {
                Intake::All => take_replay || !source.is_replay(),
                Intake::LivePorts => !source.is_replay(),
                Intake::OtherWorkers => false,
            };
            if source.hand_over_waiting(&self.exchange) && wanted && source.fetch() > 0 {
                let now = self.clock.now();
                self.lanes.egress.now = now;
                let count = source.dispatch(self.index, &self.flows, &self.exchange, &mut self.lanes, now);
                (received, backlog) = (received + count, backlog || count == BURST);
            }
        }
        let now = self.clock.now();
        self.lanes.egress.now = now;
        let handed_over = self.take_handed_over(take_replay, now);
        backlog |= handed_over == Some(true);
        // A stall may have come after the queues were read.
        let turn = now - self.last_turn.replace(now).unwrap_or(now);
        if turn > STALL {
            self.lanes.egress.meter.histograms.stalls.record(turn, 1);
            backlog = true;
        }
        let Lanes { engine, egress, .. } = &mut self.lanes;
        engine.expire(if backlog { now.saturating_sub(BACKLOG_GRACE) } else { now }, egress);
        engine.depart(now, now + self.ahead.0..=now + self.ahead.1, egress);
        let was_busy = received > 0 || handed_over.is_some() || egress.has_sent();
        egress.flush(now, &mut self.clock);
        egress.settle_refusals(engine);
        let ended = if was_busy { self.clock.now() } else { now };
        if was_busy && self.turn_ended > 0 {
            self.busy += ended.saturating_sub(self.turn_ended);
        }
        self.turn_ended = ended;
        if now >= self.next_commands {
            self.obey(now);
        }
        if now >= self.next_publishing {
            self.publish(now);
        }
        received
    }

    /// If there were any, returns whether more are waiting.
    #[inline]
    fn take_handed_over(&mut self, take_replay: bool, now: Nanos) -> Option<bool> {
        let mailbox = &self.exchange.mailboxes[self.index];
        if mailbox.live.is_empty() && mailbox.replayed.is_empty() {
            return None;
        }
        let live = std::iter::from_fn(|| mailbox.live.pop()).take(2 * BURST);
        let replayed = std::iter::from_fn(|| Some((mailbox.replayed.pop()?, now)));
        for (arrival, arrived) in live.chain(replayed.take(if take_replay { 2 * BURST } else { 0 })) {
            self.lanes.receive(arrival, arrived);
        }
        Some(!mailbox.live.is_empty() || !mailbox.replayed.is_empty())
    }

    /// A file is read far faster than a paced or slow output sends, and unlike a wire it can wait.
    fn replay_must_wait(&mut self) -> bool {
        self.turns = self.turns.wrapping_add(1);
        if self.turns.is_multiple_of(TURNS_PER_LEVEL_CHECK) {
            self.short_of_buffers = self.pool.available() < LOW_POOL
                || self.lanes.engine.has_departures() && self.pool.in_use() > self.replay_limit;
        }
        self.short_of_buffers || self.lanes.engine.is_crowded() || self.lanes.egress.is_congested()
    }

    pub(crate) fn finish(mut self) -> Remains {
        let updates = (0..self.subjects()).map(|subject| self.update(subject)).collect();
        Remains {
            updates,
            sources: self.sources,
            outlets: self.lanes.egress.outlets,
            histograms: self.lanes.egress.meter.histograms,
        }
    }
}
