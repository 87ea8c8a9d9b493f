//! All that threads share: bounded lock-free queues, and a few flags.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering};

use config::{MAX_OUTPUTS, MAX_STREAMS};
use crossbeam::queue::ArrayQueue;
use dpdk::Mbuf;
use engine::{Nanos, Status, Stream, StreamId};

use wire::{Integrity, Mac};

use super::{BACKLOG, Destination, Exit, Histograms, Packet, Source, Tap};
use crate::PortCounters;
use crate::flows::{FlowTable, Target};
use crate::time::ClockMap;

const CONTROL_INBOX: usize = 128;
pub(crate) const INBOX: usize = 2048;
pub(crate) const SHARED_TX_RING: usize = 2048;

/// Room for a change that removes every stream and adds as many, beside the control thread's own frames.
const COMMANDS: usize = 4 * MAX_STREAMS;
const SAMPLES: usize = 4096;

/// From the control thread, which allocates whatever the worker will need.
pub(crate) enum Command {
    /// Adds a stream, or replaces the one in `former_slot`. With no `stream`, only its outputs change.
    SetStream {
        slot: usize,
        former_slot: Option<usize>,
        /// Tells its updates from those of the slot's earlier streams.
        serial: u64,
        stream: Option<Box<Stream<Packet>>>,
        destinations: Box<[Destination]>,
    },
    RemoveStream {
        slot: usize,
    },
    SetReserve(usize),
    SetFlows(Arc<FlowTable>),
    /// For a port that no stream used before, like the next.
    AddSource(Box<Option<Source>>),
    OpenOutlet {
        port: usize,
        exit: Exit,
    },
    /// Empty ones, for which the worker gives back those that it has filled.
    SwapHistograms(Box<Histograms>),
    /// The worker gives back the recording that it had.
    Record(Option<Box<Tap>>),
    /// None stops the output.
    SetOutput {
        slot: usize,
        output: usize,
        mac: Option<Mac>,
    },
    SetLink {
        port: usize,
        up: bool,
    },
    SetNicClock {
        port: usize,
        map: ClockMap,
    },
    /// A frame of the control thread's own. If `timed`, it is told when that left.
    Send {
        port: usize,
        packet: Mbuf,
        timed: bool,
    },
}

/// To the control thread. Counts are totals, so a lost update does no harm.
#[expect(clippy::large_enum_variant, reason = "a box would make the worker allocate")]
pub(crate) enum Update {
    Stream { serial: u64, at: Nanos, status: Status, dropped: [u64; MAX_OUTPUTS] },
    Port { port: usize, counters: PortCounters },
    Worker { at: Nanos, busy: Nanos, dropped_no_stream: u64 },
    Sent(Nanos),
}

/// What a command leaves over, which only the control thread may free.
#[expect(dead_code, reason = "most of it is only to be dropped")]
pub(crate) enum Returned {
    Stream(Option<Box<Stream<Packet>>>, Box<[Destination]>),
    Flows(Arc<FlowTable>),
    Source(Box<Option<Source>>),
    Histograms(Box<Histograms>),
    Recording(Box<Tap>),
}

/// Each has a queue of its own to the control thread, so that a flood of one cannot crowd out another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Channel {
    Arp,
    Ping,
    Igmp,
    Rtcp,
    Ptp,
}

pub(crate) struct Heard {
    pub(crate) port: usize,
    pub(crate) packet: Mbuf,
    pub(crate) arrived: Nanos,
}

/// A received packet whose stream is known.
pub(crate) struct Arrival {
    pub(crate) mbuf: Mbuf,
    pub(crate) target: Target,
    pub(crate) payload: Range<usize>,
    pub(crate) source: Ipv4Addr,
    pub(crate) integrity: Integrity,
}

/// Goes with each copy of an outgoing packet, so that its stream can be told if no port took it.
#[derive(Clone, Copy)]
pub(super) struct Receipt {
    pub(super) stream: StreamId,
    /// 0 for a packet that is not paced.
    pub(super) departure: Nanos,
    /// The same on all copies of a packet.
    pub(super) ticket: u32,
    pub(super) data_len: u16,
    pub(super) worker: u16,
    pub(super) output: u8,
}

impl Receipt {
    /// A count of packets in the high half, and of their bytes in the low half, so that one atomic holds both.
    pub(super) fn weight(&self) -> u64 {
        1 << 32 | u64::from(self.data_len)
    }
}

/// For each of a worker's streams, the weight of the packets that another worker is yet to send for it.
pub(super) struct Relayed(Box<[AtomicU64]>);

impl Relayed {
    fn new() -> Self {
        Self((0..MAX_STREAMS).map(|_| AtomicU64::new(0)).collect())
    }

    pub(super) fn begin(&self, receipt: &Receipt) {
        self.0[receipt.stream.index()].fetch_add(receipt.weight(), Ordering::Relaxed);
    }

    /// A port has taken the packet, or its own worker has learnt that none will.
    pub(super) fn end(&self, receipt: &Receipt) {
        self.0[receipt.stream.index()].fetch_sub(receipt.weight(), Ordering::Relaxed);
    }

    pub(super) fn weight_of(&self, stream: StreamId) -> u64 {
        self.0[stream.index()].load(Ordering::Relaxed)
    }
}

pub(crate) struct Mailbox {
    pub(crate) commands: ArrayQueue<Command>,
    pub(crate) returned: ArrayQueue<Returned>,
    pub(crate) updates: ArrayQueue<Update>,
    /// The latencies of some packets, each with its stream's slot.
    pub(crate) samples: ArrayQueue<(u16, Nanos)>,
    /// When the worker last showed that it is alive.
    pub(crate) pulse: AtomicU64,
    /// Packets that another worker received from a live port, and when.
    pub(super) live: ArrayQueue<(Arrival, Nanos)>,
    /// The same from a replay port; kept apart because these may be left to wait.
    pub(super) replayed: ArrayQueue<Arrival>,
    /// Packets of this worker that another could not send for it.
    pub(super) refused: ArrayQueue<Receipt>,
    pub(super) relayed: Relayed,
}

pub(crate) struct Exchange {
    /// By worker.
    pub(crate) mailboxes: Box<[Mailbox]>,
    /// By port: packets from workers without a TX queue, for the owner of the first one.
    pub(super) shared_tx: Box<[ArrayQueue<(Mbuf, Receipt)>]>,
    pub(crate) has_replay: bool,
    /// By channel.
    pub(crate) heard: [ArrayQueue<Heard>; Channel::Ptp as usize + 1],
    /// Files wait until their outputs have had a moment to resolve.
    pub(crate) replay_may_start: AtomicBool,
    /// TAI less the gateway's clock.
    pub(crate) tai_offset: AtomicI64,
    pub(crate) go: AtomicBool,
    pub(crate) stop: AtomicBool,
    // How many workers have reached each step.
    pub(crate) prepared: AtomicUsize,
    pub(super) pictures_ended: AtomicUsize,
    pub(super) input_ended: AtomicUsize,
    pub(super) output_ended: AtomicUsize,
    pub(super) sending_ended: AtomicUsize,
}

impl Exchange {
    pub(crate) fn new(workers: usize, ports: usize, has_replay: bool) -> Self {
        let mailbox = |_| Mailbox {
            commands: ArrayQueue::new(COMMANDS),
            returned: ArrayQueue::new(COMMANDS),
            samples: ArrayQueue::new(SAMPLES),
            pulse: 0.into(),
            updates: ArrayQueue::new(MAX_STREAMS),
            live: ArrayQueue::new(INBOX),
            replayed: ArrayQueue::new(INBOX),
            // Room for all that a worker can have under way between two of its turns.
            refused: ArrayQueue::new(if workers > 1 { ports * 2 * (BACKLOG + SHARED_TX_RING) } else { 1 }),
            relayed: Relayed::new(),
        };
        Self {
            mailboxes: (0..workers).map(mailbox).collect(),
            shared_tx: (0..ports).map(|_| ArrayQueue::new(SHARED_TX_RING)).collect(),
            has_replay,
            heard: std::array::from_fn(|_| ArrayQueue::new(CONTROL_INBOX)),
            replay_may_start: false.into(),
            tai_offset: 0.into(),
            go: false.into(),
            stop: false.into(),
            prepared: 0.into(),
            pictures_ended: 0.into(),
            input_ended: 0.into(),
            output_ended: 0.into(),
            sending_ended: 0.into(),
        }
    }

    pub(crate) fn all(&self, step: &AtomicUsize) -> bool {
        step.load(Ordering::Acquire) == self.mailboxes.len()
    }
}
