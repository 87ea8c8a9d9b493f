//! What the control thread and one worker say to each other, through bounded lock-free queues.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use config::{MAX_OUTPUTS, MAX_STREAMS};
use crossbeam::queue::ArrayQueue;
use dpdk::Mbuf;
use engine::{Nanos, Protection, Source, Status, Stream};
use model::{PortCounters, Recording};
use wire::Mac;

use crate::flows::FlowTable;
use crate::meter::Histograms;
use crate::packet::Packet;
use crate::rx::RxPoller;
use crate::tap::Tap;
use crate::timing::ClockMap;
use crate::tx::{Destination, ReturnPath, TxAccess};

/// Room for a change that removes every stream and adds as many, beside the control thread's own frames.
const MAX_COMMANDS: usize = 4 * MAX_STREAMS;

/// What a worker needs for a stream that is new or has changed. The worker returns it with what the stream had before.
pub struct StreamChange {
    /// None if the stream runs on, and only its outputs or its protection change.
    pub(crate) stream: Option<Box<Stream<Packet>>>,
    pub(crate) protection: Protection<Packet>,
    pub(crate) destinations: Box<[Destination]>,
    /// By leg.
    pub(crate) return_paths: Box<[Option<ReturnPath>]>,
}

impl StreamChange {
    /// With no `stream`, the running stream goes on. `return_paths` has a path for each leg that uses RIST.
    pub fn new(
        stream: Option<Box<Stream<Packet>>>,
        protection: Protection<Packet>,
        destinations: Box<[Destination]>,
        return_paths: Box<[Option<ReturnPath>]>,
    ) -> Box<Self> {
        Box::new(Self { stream, protection, destinations, return_paths })
    }
}

/// A command from the control thread, which has allocated whatever the worker will need for it.
pub(crate) enum Command {
    /// Adds a stream, or replaces the one in `former_slot`.
    SetStream {
        slot: usize,
        former_slot: Option<usize>,
        serial: u64,
        change: Box<StreamChange>,
    },
    RemoveStream {
        slot: usize,
    },
    SetShare {
        slot: usize,
        buffers: usize,
    },
    SelectSource {
        slot: usize,
        source: Option<Source>,
    },
    SetPayloadType {
        slot: usize,
        payload_type: u8,
    },
    SetSharedBuffers(usize),
    SetFlows(Arc<FlowTable>),
    /// Starts polling a port that no stream received on before.
    OpenRx(Box<Option<RxPoller>>),
    /// Starts sending on a port that no stream sent on before.
    OpenTx {
        port: usize,
        access: TxAccess,
    },
    /// Gives the worker empty histograms, for which it returns those that it has filled.
    SwapHistograms(Box<Histograms>),
    /// Starts or ends a recording. The worker returns the recording that it had.
    Record(Option<Box<Tap>>),
    /// With no `mac`, the output stops.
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
    /// Sends a frame for the control thread. If `timed`, the worker reports when the frame left.
    Send {
        port: usize,
        packet: Mbuf,
        timed: bool,
    },
}

/// What a worker tells the control thread. Counts are totals, so a lost update does no harm.
#[expect(clippy::large_enum_variant, reason = "a box would make the worker allocate")]
#[non_exhaustive]
pub enum Update {
    /// The state of one stream.
    #[non_exhaustive]
    Stream {
        /// The number that the stream was set with.
        serial: u64,
        /// When the state was read.
        at: Nanos,
        /// The engine's view of the stream.
        status: Status,
        /// For each output, the packets that its port did not take.
        dropped: [u64; MAX_OUTPUTS],
    },
    /// What the worker has counted on the port with this index.
    Port(usize, PortCounters),
    /// The worker's own figures.
    #[non_exhaustive]
    Worker {
        /// When they were read.
        at: Nanos,
        /// All the time that it has spent moving packets.
        busy: Nanos,
        /// Packets that came for a stream that it no longer has.
        dropped_no_stream: u64,
    },
    /// A frame that was sent with a request for its time left at this time.
    Sent(Nanos),
    /// The durations that the worker has measured since it was last asked for them.
    Histograms(Box<Histograms>),
    /// A recording has ended.
    Recording(Recording),
}

/// Memory that a worker has finished with. Only the control thread may free it.
#[expect(dead_code, reason = "most of it is only to be dropped")]
pub(crate) enum Finished {
    Stream(Option<Box<Stream<Packet>>>, Box<[Destination]>),
    Change(Box<StreamChange>),
    Flows(Arc<FlowTable>),
    RxBox(Box<Option<RxPoller>>),
    Histograms(Box<Histograms>),
    Recording(Box<Tap>),
}

/// The queues between the control thread and one worker.
pub(crate) struct CommandQueues {
    pub(crate) commands: ArrayQueue<Command>,
    pub(crate) finished: ArrayQueue<Finished>,
    pub(crate) updates: ArrayQueue<Update>,
    /// When the worker last looked for commands.
    pub(crate) heartbeat: AtomicU64,
}

impl CommandQueues {
    pub(crate) fn new() -> Self {
        Self {
            commands: ArrayQueue::new(MAX_COMMANDS),
            finished: ArrayQueue::new(MAX_COMMANDS),
            updates: ArrayQueue::new(MAX_STREAMS),
            heartbeat: 0.into(),
        }
    }
}
