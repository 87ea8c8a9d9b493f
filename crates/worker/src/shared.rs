//! What all the threads share: bounded lock-free queues of packets, and the flags that start and stop the workers.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering};

use config::MAX_STREAMS;
use crossbeam::queue::ArrayQueue;
use dpdk::Mbuf;
use engine::{Nanos, StreamId};
use wire::Integrity;

use crate::flows::Target;

/// Packets that may wait for a port. An unpaced picture can leave the engine faster than any wire.
pub(crate) const BACKLOG: usize = 4096;
/// Received packets that may wait for the worker that has their stream.
pub(crate) const INBOX: usize = 2048;
/// Packets that may wait for the worker that has a port's TX queue.
pub(crate) const SHARED_TX_RING: usize = 2048;
const CONTROL_INBOX: usize = 128;
const SAMPLES: usize = 4096;

/// The protocols that the control thread speaks. Each has a queue of its own, so that a flood of one cannot crowd
/// out another.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ControlProtocol {
    /// ARP requests and replies.
    Arp,
    /// ICMP echo requests.
    Ping,
    /// IGMP queries and reports.
    Igmp,
    /// RTCP reports.
    Rtcp,
    /// PTP event and general messages.
    Ptp,
}

const WRONG_SOURCES: usize = 64;

/// A packet that came to an input's address, but from a source that no input accepts.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct WrongSource {
    /// The index of the port that it came on.
    pub port: usize,
    /// Its destination.
    pub destination: std::net::SocketAddrV4,
    /// Its sender.
    pub source: std::net::Ipv4Addr,
}

/// A packet that a worker has received for the control thread.
#[non_exhaustive]
pub struct ControlPacket {
    /// The index of the port that it came on.
    pub port: usize,
    /// The Ethernet frame.
    pub packet: Mbuf,
    /// When it came, on the gateway's clock.
    pub arrived: Nanos,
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
pub(crate) struct TxMeta {
    pub(crate) stream: StreamId,
    /// 0 for a packet that is not paced.
    pub(crate) departure: Nanos,
    /// The same on all copies of a packet.
    pub(crate) packet_id: u32,
    pub(crate) data_len: u16,
    pub(crate) worker: u16,
    pub(crate) output: u8,
    /// False for parity, a resend or RTCP, which the stream does not count as its packets.
    pub(crate) is_media: bool,
}

impl TxMeta {
    /// A count of packets in the high half, and of their bytes in the low half, so that one atomic holds both.
    pub(crate) fn weight(&self) -> u64 {
        u64::from(self.is_media) << 32 | u64::from(self.data_len)
    }
}

/// For each of a worker's streams, the weight of the packets that another worker is yet to send for it.
pub(crate) struct Relayed(Box<[AtomicU64]>);

impl Relayed {
    fn new() -> Self {
        Self((0..MAX_STREAMS).map(|_| AtomicU64::new(0)).collect())
    }

    pub(crate) fn begin(&self, meta: &TxMeta) {
        self.0[meta.stream.index()].fetch_add(meta.weight(), Ordering::Relaxed);
    }

    /// A port has taken the packet, or its own worker has learnt that none will.
    pub(crate) fn end(&self, meta: &TxMeta) {
        self.0[meta.stream.index()].fetch_sub(meta.weight(), Ordering::Relaxed);
    }

    pub(crate) fn weight_of(&self, stream: StreamId) -> u64 {
        self.0[stream.index()].load(Ordering::Relaxed)
    }
}

/// The queues of one worker that other workers, or the control thread, have the other end of.
pub(crate) struct Inbox {
    /// The latencies of some packets, each with its stream's slot.
    pub(crate) samples: ArrayQueue<(u16, Nanos)>,
    /// Packets that another worker received from a live port, and when.
    pub(crate) live: ArrayQueue<(Arrival, Nanos)>,
    /// Packets that another worker read from a file. They are kept apart because they may be left to wait.
    pub(crate) replayed: ArrayQueue<Arrival>,
    /// Packets of this worker that another could not send for it.
    pub(crate) refused: ArrayQueue<TxMeta>,
    pub(crate) relayed: Relayed,
}

pub(crate) struct Shared {
    /// By worker.
    pub(crate) inboxes: Box<[Inbox]>,
    /// By port: packets from workers without a TX queue, for the owner of the first one.
    pub(crate) shared_tx: Box<[ArrayQueue<(Mbuf, TxMeta)>]>,
    pub(crate) has_replay: bool,
    /// By protocol.
    pub(crate) control_packets: [ArrayQueue<ControlPacket>; ControlProtocol::Ptp as usize + 1],
    /// A sample of the packets that came from a source that no input accepts.
    pub(crate) wrong_sources: ArrayQueue<WrongSource>,
    /// Files wait until their outputs have had a moment to resolve.
    pub(crate) replay_may_start: AtomicBool,
    /// How far TAI is ahead of the gateway's clock.
    pub(crate) tai_offset: AtomicI64,
    pub(crate) go: AtomicBool,
    pub(crate) stop: AtomicBool,
    // How many workers have reached each step.
    pub(crate) ready: AtomicUsize,
    pub(crate) pictures_ended: AtomicUsize,
    pub(crate) input_ended: AtomicUsize,
    pub(crate) output_ended: AtomicUsize,
    pub(crate) sending_ended: AtomicUsize,
}

impl Shared {
    pub(crate) fn new(workers: usize, ports: usize, has_replay: bool) -> Self {
        let inbox = |_| Inbox {
            samples: ArrayQueue::new(SAMPLES),
            live: ArrayQueue::new(INBOX),
            replayed: ArrayQueue::new(INBOX),
            // Room for all that a worker can have under way between two of its turns.
            refused: ArrayQueue::new(if workers > 1 { ports * 2 * (BACKLOG + SHARED_TX_RING) } else { 1 }),
            relayed: Relayed::new(),
        };
        Self {
            inboxes: (0..workers).map(inbox).collect(),
            shared_tx: (0..ports).map(|_| ArrayQueue::new(SHARED_TX_RING)).collect(),
            has_replay,
            control_packets: std::array::from_fn(|_| ArrayQueue::new(CONTROL_INBOX)),
            wrong_sources: ArrayQueue::new(WRONG_SOURCES),
            replay_may_start: false.into(),
            tai_offset: 0.into(),
            go: false.into(),
            stop: false.into(),
            ready: 0.into(),
            pictures_ended: 0.into(),
            input_ended: 0.into(),
            output_ended: 0.into(),
            sending_ended: 0.into(),
        }
    }

    /// Whether every worker has reached a step.
    pub(crate) fn all(&self, step: &AtomicUsize) -> bool {
        step.load(Ordering::Acquire) == self.inboxes.len()
    }
}
