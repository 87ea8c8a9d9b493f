//! A pinned thread that carries its streams from RX queue to TX queue.
//!
//! Between its start and its end a worker neither locks, allocates, logs nor makes a system call.

mod drain;
mod housekeeping;
#[cfg(test)]
mod simulated_nic;
mod thread;

use std::sync::Arc;

use dpdk::{Clock, Eal, Pool};
use engine::Nanos;

pub use self::thread::WorkerExit;
use crate::commands::CommandQueues;
use crate::flows::FlowTable;
use crate::packet::BURST;
use crate::rx::RxPoller;
use crate::shared::Shared;
use crate::streams::Streams;
use crate::tx::{Egress, TxPort};

const MILLISECOND: Nanos = 1_000_000;
/// A turn that takes longer than this is counted as a stall.
const STALL: Nanos = 10_000;
/// While input waits unread, the packet that a stream is missing may be among it, so waits last this much longer.
const BACKLOG_GRACE: Nanos = 100 * MILLISECOND;
/// Turns between looks at the pool's level, which is slow to read.
const TURNS_PER_LEVEL_CHECK: u32 = 16;
const LOW_POOL: usize = 2 * BURST * TURNS_PER_LEVEL_CHECK as usize + Pool::MAX_CACHED;

/// All that a worker needs, made on the control thread.
pub struct WorkerInit {
    /// The core that the worker is to be pinned to.
    pub core: usize,
    /// The worker's buffers.
    pub pool: Pool,
    /// The gateway's clock.
    pub clock: Clock,
    pub(crate) index: usize,
    pub(crate) eal: Eal,
    /// Replay ports wait while more buffers than this are in use and some are due to leave.
    pub(crate) replay_limit: usize,
    pub(crate) ports: usize,
    pub(crate) shared: Arc<Shared>,
    pub(crate) queues: Arc<CommandQueues>,
}

/// Which inputs a turn takes packets from.
#[derive(Clone, Copy, PartialEq)]
enum Inputs {
    All,
    LivePorts,
    OtherWorkers,
}

/// The poll loop of one core.
pub struct Worker {
    index: usize,
    clock: Clock,
    shared: Arc<Shared>,
    queues: Arc<CommandQueues>,
    rx_queues: Vec<RxPoller>,
    flows: Arc<FlowTable>,
    streams: Streams,
    pool: Pool,
    replay_limit: usize,
    has_replay: bool,
    replay_may_start: bool,
    short_of_buffers: bool,
    turns: u32,
    /// The least and most time before their departure at which packets are handed to the ports.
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
    /// Makes a worker on the calling thread, and carries out the commands that wait for it. A gateway uses
    /// [`WorkerInit::spawn`] instead.
    pub fn new(init: WorkerInit) -> Self {
        let WorkerInit { index, clock, pool, replay_limit, ports, shared, queues, .. } = init;
        let tx_ports = (0..ports).map(|_| TxPort::new()).collect();
        let mut worker = Self {
            index,
            clock,
            queues,
            rx_queues: Vec::with_capacity(ports),
            flows: Arc::new(FlowTable::new(&[])),
            streams: Streams::new(Egress::new(index, pool, tx_ports, shared.clone())),
            pool,
            replay_limit,
            has_replay: shared.has_replay,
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
            shared,
        };
        while !worker.poll_commands(0) {}
        worker
    }

    /// Replaces the worker's clock, for a benchmark that runs on virtual time.
    pub fn set_clock(&mut self, clock: Clock) {
        self.clock = clock;
    }

    /// The latency of the packets that it has sent since its histograms were last taken.
    pub fn latency(&self) -> model::Latency {
        self.streams.egress.meter.histograms.percentiles()[0]
    }

    /// Makes one turn of the poll loop.
    pub fn poll(&mut self) {
        self.turn(Inputs::All);
    }

    /// One pass over everything that the worker serves. Returns how many packets its ports gave.
    fn turn(&mut self, inputs: Inputs) -> usize {
        let take_replay = self.has_replay && self.replay_may_start && !self.replay_must_wait();
        let (mut received, mut backlog) = (0, self.has_replay && !take_replay && inputs == Inputs::All);
        for queue in &mut self.rx_queues {
            let wanted = match inputs {
                Inputs::All => take_replay || !queue.is_replay(),
                Inputs::LivePorts => !queue.is_replay(),
                Inputs::OtherWorkers => false,
            };
            if queue.hand_over_waiting(&self.shared) && wanted && queue.fetch() > 0 {
                let now = self.clock.now();
                self.streams.egress.now = now;
                let count = queue.dispatch(self.index, &self.flows, &self.shared, &mut self.streams, now);
                (received, backlog) = (received + count, backlog || count == BURST);
            }
        }
        let now = self.clock.now();
        self.streams.egress.now = now;
        let handed_over = self.take_handed_over(take_replay, now);
        backlog |= handed_over == Some(true);
        // A stall may have come after the queues were read.
        let turn = now - self.last_turn.replace(now).unwrap_or(now);
        if turn > STALL {
            self.streams.egress.meter.histograms.stalls.record(turn, 1);
            backlog = true;
        }
        let Streams { engine, egress, .. } = &mut self.streams;
        engine.expire(if backlog { now.saturating_sub(BACKLOG_GRACE) } else { now }, egress);
        engine.depart(now, now + self.ahead.0..=now + self.ahead.1, egress);
        let was_busy = received > 0 || handed_over.is_some() || egress.has_sent();
        egress.flush(now, &mut self.clock);
        egress.count_refusals(engine);
        let ended = if was_busy { self.clock.now() } else { now };
        if was_busy && self.turn_ended > 0 {
            self.busy += ended.saturating_sub(self.turn_ended);
        }
        self.turn_ended = ended;
        if now >= self.next_commands {
            self.poll_commands(now);
        }
        if now >= self.next_publishing {
            self.publish(now);
        }
        received
    }

    /// Takes packets that other workers have received. If there were any, returns whether more are waiting.
    #[inline]
    fn take_handed_over(&mut self, take_replay: bool, now: Nanos) -> Option<bool> {
        let inbox = &self.shared.inboxes[self.index];
        if inbox.live.is_empty() && inbox.replayed.is_empty() {
            return None;
        }
        let live = std::iter::from_fn(|| inbox.live.pop()).take(2 * BURST);
        let replayed = std::iter::from_fn(|| Some((inbox.replayed.pop()?, now)));
        for (arrival, arrived) in live.chain(replayed.take(if take_replay { 2 * BURST } else { 0 })) {
            self.streams.receive(arrival, arrived);
        }
        Some(!inbox.live.is_empty() || !inbox.replayed.is_empty())
    }

    /// A file is read far faster than a paced or slow output sends, and unlike a wire it can wait.
    fn replay_must_wait(&mut self) -> bool {
        self.turns = self.turns.wrapping_add(1);
        if self.turns.is_multiple_of(TURNS_PER_LEVEL_CHECK) {
            self.short_of_buffers = self.pool.available() < LOW_POOL
                || self.streams.engine.has_departures() && self.pool.in_use() > self.replay_limit;
        }
        self.short_of_buffers || self.streams.engine.is_crowded() || self.streams.egress.is_congested()
    }
}
