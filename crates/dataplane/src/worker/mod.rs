//! A pinned thread that carries its streams from RX queue to TX queue.
//!
//! Between its start and its end a worker neither locks, allocates, logs nor makes a system call.

mod egress;
mod ingress;
mod messages;
mod outlet;
#[cfg(test)]
mod simulated_nic;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use anyhow::{Context, ensure};
use config::MAX_STREAMS;
use dpdk::{Clock, Eal, Mbuf, Pool};
use engine::{Datagram, Engine, Nanos, StreamId};
use hdrhistogram::Histogram;

pub(crate) use self::egress::{Destination, Egress, latency_histogram};
pub(crate) use self::ingress::{BURST, Interest, Source};
pub(crate) use self::messages::{Arrival, Channel, Command, Exchange, Heard, INBOX, SHARED_TX_RING, Update};
pub(crate) use self::outlet::{BACKLOG, Outlet};
use crate::PortCounters;
use crate::flows::FlowTable;
use crate::time::{HORIZON, LEAD};

const MILLISECOND: Nanos = 1_000_000;
/// Every stream and port is published once in this time, one after the other, so that no turn is long.
const PUBLISH_ROUND: Nanos = 200 * MILLISECOND;
/// Between looks at the control thread's commands.
const COMMAND_INTERVAL: Nanos = MILLISECOND;
/// A turn that takes longer than this is counted as a stall.
const STALL: Nanos = 10_000;
/// While input waits unread, the packet that a stream is missing may be among it, so waits last this much longer.
const BACKLOG_GRACE: Nanos = 100 * MILLISECOND;
/// How long a worker that is told to stop goes on emptying the RX queues of live ports.
const LAST_INPUT: Nanos = 20 * MILLISECOND;
/// How long it then keeps to the schedule, which covers the longest `delay`.
const LAST_PACED: Nanos = 1500 * MILLISECOND;
/// How long it may take to send the rest ahead of time.
const LAST_HURRIED: Nanos = 1000 * MILLISECOND;
/// How long it waits for a port, or for another worker to do all that.
const DRAIN_STEP: Nanos = LAST_PACED + LAST_HURRIED + 500 * MILLISECOND;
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
        self.0.room()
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
    /// Latency, pacing error and stalls.
    pub(crate) histograms: [Histogram<u64>; 3],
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
    /// Those that have an id.
    slots: Vec<usize>,
    egress: Egress,
}

impl Lanes {
    #[inline(always)]
    fn receive(&mut self, arrival: Arrival, now: Nanos) {
        let Arrival { mbuf, target, payload, source } = arrival;
        if let Some(id) = self.ids[usize::from(target.slot)] {
            let datagram = Datagram { buffer: Packet(mbuf), payload, source };
            self.engine.receive(id, target.leg.into(), datagram, now, &mut self.egress);
        }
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
    stalls: Histogram<u64>,
    next_commands: Nanos,
    next_chores: Nanos,
    next_published: usize,
}

impl Worker {
    pub(crate) fn new(equipment: Equipment) -> Self {
        let Equipment { index, clock, pool, reserve, replay_limit, sources, mut outlets, exchange, .. } =
            equipment;
        let launch_time = outlets.iter().any(|outlet| outlet.stamper.is_some());
        outlets.iter_mut().for_each(|outlet| outlet.holds_back = launch_time && outlet.stamper.is_none());
        let mut worker = Self {
            index,
            clock,
            sources,
            flows: Arc::new(FlowTable::new(&[])),
            lanes: Lanes {
                engine: Engine::new(reserve),
                ids: vec![None; MAX_STREAMS].into(),
                slots: Vec::with_capacity(MAX_STREAMS),
                egress: Egress::new(index, pool, outlets, exchange.clone()),
            },
            pool,
            replay_limit,
            has_replay: exchange.has_replay,
            replay_may_start: false,
            short_of_buffers: false,
            turns: 0,
            ahead: if launch_time { (LEAD, HORIZON) } else { (0, 0) },
            last_turn: None,
            stalls: latency_histogram(),
            next_commands: 0,
            next_chores: 0,
            next_published: 0,
            exchange,
        };
        worker.obey();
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
        backlog |= self.take_handed_over(take_replay, now);
        // A stall may have come after the queues were read.
        let turn = now - self.last_turn.replace(now).unwrap_or(now);
        if turn > STALL {
            self.stalls.saturating_record(turn);
            backlog = true;
        }
        let Lanes { engine, egress, .. } = &mut self.lanes;
        engine.expire(if backlog { now.saturating_sub(BACKLOG_GRACE) } else { now }, egress);
        engine.depart(now, now + self.ahead.0..=now + self.ahead.1, egress);
        egress.flush(now, &mut self.clock);
        egress.settle_refusals(engine);
        if now >= self.next_commands {
            self.obey();
            self.next_commands = now + COMMAND_INTERVAL;
        }
        if now >= self.next_chores {
            self.chores(now);
        }
        received
    }

    /// Returns whether more are waiting.
    #[inline]
    fn take_handed_over(&mut self, take_replay: bool, now: Nanos) -> bool {
        let mailbox = &self.exchange.mailboxes[self.index];
        if mailbox.live.is_empty() && mailbox.replayed.is_empty() {
            return false;
        }
        let live = std::iter::from_fn(|| mailbox.live.pop()).take(2 * BURST);
        let replayed = std::iter::from_fn(|| Some((mailbox.replayed.pop()?, now)));
        for (arrival, arrived) in live.chain(replayed.take(if take_replay { 2 * BURST } else { 0 })) {
            self.lanes.receive(arrival, arrived);
        }
        !mailbox.live.is_empty() || !mailbox.replayed.is_empty()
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

    #[cold]
    fn chores(&mut self, now: Nanos) {
        let subjects = self.subjects();
        self.next_published = (self.next_published + 1) % subjects;
        let update = self.update(self.next_published);
        // If the control thread is behind, the next round brings newer figures anyway.
        let _ = self.exchange.mailboxes[self.index].updates.push(update);
        self.next_chores = now + PUBLISH_ROUND / subjects as Nanos;
    }

    #[cold]
    fn obey(&mut self) {
        // Read first, so that the commands given before it was set are all obeyed below.
        self.replay_may_start = self.exchange.replay_may_start.load(Acquire);
        self.lanes.engine.set_tai_offset(self.exchange.tai_offset.load(Relaxed));
        while let Some(command) = self.exchange.mailboxes[self.index].commands.pop() {
            match command {
                Command::AddStream { slot, stream, destinations } => {
                    let id = self.lanes.engine.add(stream);
                    self.lanes.egress.connect(id, destinations);
                    self.lanes.ids[slot] = Some(id);
                    self.lanes.slots.push(slot);
                }
                Command::SetFlows(flows) => self.flows = flows,
                Command::SetOutput { slot, output, mac } => {
                    self.lanes.ids[slot]
                        .into_iter()
                        .for_each(|id| self.lanes.egress.set_output(id, output, mac));
                }
                Command::SetLink { port, up } => self.lanes.egress.outlets[port].link_up = up,
                Command::SetNicClock { port, map } => {
                    self.lanes.egress.outlets[port].stamper.iter_mut().for_each(|stamper| stamper.map = map);
                    let sources = self.sources.iter_mut().filter(|source| source.port == port);
                    sources.flat_map(|source| &mut source.arrival_clock).for_each(|clock| clock.map = map);
                }
                Command::Send { port, packet, timed } => {
                    let left = self.lanes.egress.outlets[port].send_control(packet, self.clock.now());
                    if let Some(time) = left.filter(|_| timed) {
                        let _ = self.exchange.mailboxes[self.index].updates.push(Update::Sent(time));
                    }
                }
            }
        }
    }

    fn subjects(&self) -> usize {
        self.lanes.slots.len() + self.lanes.egress.ports()
    }

    /// The state of one of the worker's streams or, after those, of a port.
    fn update(&self, subject: usize) -> Update {
        let Lanes { engine, ids, slots, egress } = &self.lanes;
        match slots.get(subject).and_then(|&slot| Some((slot, ids[slot]?))) {
            Some((slot, id)) => {
                Update::Stream { slot, status: engine.status(id), dropped: egress.dropped(id) }
            }
            None => {
                let port = subject - slots.len();
                let received = self.sources.iter().filter_map(|source| source.counters_of(port));
                Update::Port {
                    port,
                    counters: received.chain([egress.counters_of(port)]).sum::<PortCounters>(),
                }
            }
        }
    }

    /// Lets every packet that has come in go out. Workers pass packets to each other, so they
    /// move from step to step together.
    fn drain(&mut self) {
        let exchange = self.exchange.clone();
        let mailbox = &exchange.mailboxes[self.index];
        let deadline = self.clock.now() + LAST_INPUT;
        while self.turn(Intake::LivePorts) > 0 && self.clock.now() < deadline {}

        self.turn_until(|worker| worker.sources.iter().all(Source::is_settled));
        exchange.input_ended.fetch_add(1, Release);
        self.turn_until(|_| {
            exchange.all(&exchange.input_ended) && mailbox.live.is_empty() && mailbox.replayed.is_empty()
        });

        self.lanes.engine.end_input(self.clock.now(), &mut self.lanes.egress);
        self.send_the_rest();
        self.turn_until(|worker| worker.lanes.egress.has_passed_on_all());
        exchange.output_ended.fetch_add(1, Release);
        self.turn_until(|worker| exchange.all(&exchange.output_ended) && worker.lanes.egress.is_empty());

        self.lanes.egress.abandon();
        exchange.sending_ended.fetch_add(1, Release);
        self.turn_until(|_| exchange.all(&exchange.sending_ended));
        self.lanes.egress.settle_refusals(&mut self.lanes.engine);
    }

    /// A replayed file can have many seconds of video waiting for its time.
    fn send_the_rest(&mut self) {
        let started = self.clock.now();
        while let Some(next) = self.lanes.engine.next_event() {
            let (now, Lanes { engine, egress, .. }) = (self.clock.now(), &mut self.lanes);
            if now > started + LAST_PACED + LAST_HURRIED {
                return engine.flush(now, egress);
            }
            if now > started + LAST_PACED && !egress.is_congested() {
                engine.depart(now, now..=next.max(now) + MILLISECOND, egress);
            }
            self.turn(Intake::OtherWorkers);
        }
    }

    fn turn_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.clock.now() + DRAIN_STEP;
        while !done(self) && self.clock.now() < deadline {
            self.turn(Intake::OtherWorkers);
        }
    }

    pub(crate) fn finish(self) -> Remains {
        let updates = (0..self.subjects()).map(|subject| self.update(subject)).collect();
        Remains {
            updates,
            outlets: self.lanes.egress.outlets,
            histograms: [self.lanes.egress.latency, self.lanes.egress.pacing_error, self.stalls],
        }
    }
}
