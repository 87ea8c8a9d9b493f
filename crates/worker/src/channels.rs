//! The control thread's end of its queues to the workers.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use dpdk::{Mbuf, Pool};
use engine::{Nanos, Source};
use model::Side;
use wire::Mac;

use crate::commands::{Command, CommandQueues, Finished, StreamChange, Update};
use crate::flows::{FlowTable, StreamSlot};
use crate::meter::Histograms;
use crate::poll::WorkerExit;
use crate::shared::{ControlPacket, ControlProtocol, Shared, WrongSource};
use crate::tap::Tap;

/// With this many commands waiting, control frames are dropped, so that answers to a flood cannot fill the queue.
const MAX_WAITING_FRAMES: usize = 1024;
const PINGS_A_TICK: usize = 4;
const CONTROL_PACKETS_A_TICK: usize = 32;

/// A frame that the control thread sends, such as an ARP request or an RTCP report.
pub struct ControlFrame {
    port: usize,
    frame: Vec<u8>,
}

impl ControlFrame {
    /// An Ethernet frame for the port with this index.
    pub fn new(port: usize, frame: Vec<u8>) -> Self {
        Self { port, frame }
    }
}

/// Sends commands to the workers, and receives their updates. No method waits.
///
/// A method that returns `bool` says whether the worker's queue had room. The queues have room for any one change of
/// the streams, provided that the workers [are idle](Self::are_idle) before it.
pub struct WorkerChannels {
    pub(crate) shared: Arc<Shared>,
    /// By worker.
    pub(crate) queues: Vec<Arc<CommandQueues>>,
    /// By port: a worker that has a TX queue on the port, and that worker's pool.
    pub(crate) senders: Vec<(usize, Pool)>,
}

impl WorkerChannels {
    pub(crate) fn command(&self, worker: usize, command: Command) -> bool {
        self.queues[worker].commands.push(command).is_ok()
    }

    pub(crate) fn command_all(&self, command: impl Fn() -> Command) -> bool {
        (0..self.queues.len()).filter(|&worker| !self.command(worker, command())).count() == 0
    }

    /// Whether every worker has taken all of its commands.
    pub fn are_idle(&self) -> bool {
        self.queues.iter().all(|queues| queues.commands.is_empty())
    }

    /// Adds a stream, or replaces the one that the same worker has in `former_slot`. The stream's updates carry `serial`, which tells them from those of earlier streams.
    pub fn set_stream(
        &self,
        StreamSlot { worker, slot }: StreamSlot,
        former_slot: Option<usize>,
        serial: u64,
        change: Box<StreamChange>,
    ) {
        self.command(worker, Command::SetStream { slot, former_slot, serial, change });
    }

    /// Removes a stream, and drops the packets that it holds.
    pub fn remove_stream(&self, StreamSlot { worker, slot }: StreamSlot) {
        self.command(worker, Command::RemoveStream { slot });
    }

    /// Sets how many buffers a stream can always hold.
    pub fn set_share(&self, StreamSlot { worker, slot }: StreamSlot, buffers: usize) {
        self.command(worker, Command::SetShare { slot, buffers });
    }

    /// Chooses the source of a stream that has a backup, or with `None` lets the stream choose.
    pub fn select_source(&self, StreamSlot { worker, slot }: StreamSlot, source: Option<Source>) -> bool {
        self.command(worker, Command::SelectSource { slot, source })
    }

    /// Gives a stream's output this payload type from now on.
    pub fn set_payload_type(&self, StreamSlot { worker, slot }: StreamSlot, payload_type: u8) -> bool {
        self.command(worker, Command::SetPayloadType { slot, payload_type })
    }

    /// Sets how many buffers a worker's streams may borrow together.
    pub fn set_shared_buffers(&self, worker: usize, buffers: usize) {
        self.command(worker, Command::SetSharedBuffers(buffers));
    }

    /// Replaces the table by which every worker finds a packet's stream.
    pub fn set_flows(&self, flows: Arc<FlowTable>) {
        self.command_all(|| Command::SetFlows(flows.clone()));
    }

    /// Tells one of a stream's outputs which MAC address to send to. With none, the output stops.
    pub fn set_output(
        &self,
        StreamSlot { worker, slot }: StreamSlot,
        output: usize,
        mac: Option<Mac>,
    ) -> bool {
        self.command(worker, Command::SetOutput { slot, output, mac })
    }

    /// Tells every worker whether a port's link is up.
    pub fn set_link(&self, port: usize, up: bool) -> bool {
        self.command_all(|| Command::SetLink { port, up })
    }

    /// Tells every worker how far TAI is ahead of the gateway's clock.
    pub fn set_tai_offset(&self, offset: i64) {
        self.shared.tai_offset.store(offset, Relaxed);
    }

    /// Asks a worker for an [`Update::Histograms`].
    pub fn request_histograms(&self, worker: usize) {
        self.command(worker, Command::SwapHistograms(Histograms::new()));
    }

    /// Starts recording a stream into the spare capacity of `memory`. `epoch` is how far the wall clock is ahead of
    /// the gateway's clock.
    pub fn start_recording(&self, stream: StreamSlot, side: Side, memory: Vec<u8>, epoch: i64) -> bool {
        self.command(stream.worker, Command::Record(Some(Tap::new(stream.slot, side, memory, epoch))))
    }

    /// Ends a worker's recording, which then comes as an [`Update::Recording`].
    pub fn end_recording(&self, worker: usize) -> bool {
        self.command(worker, Command::Record(None))
    }

    /// The worker that can send the frame, and the frame in one of that worker's buffers.
    fn packet_for(&self, frame: &ControlFrame) -> Option<(usize, Mbuf)> {
        let (worker, pool) = self.senders[frame.port];
        Some((worker, pool.copy_of(&frame.frame)?))
    }

    /// Sends a frame, or drops it if there is no room: every control protocol survives a lost message.
    /// If `timed`, an [`Update::Sent`] follows.
    pub fn send(&self, frame: &ControlFrame, timed: bool) {
        if let Some((worker, packet)) = self.packet_for(frame)
            && self.queues[worker].commands.len() < MAX_WAITING_FRAMES
        {
            self.command(worker, Command::Send { port: frame.port, packet, timed });
        }
    }

    /// Sends a frame from the calling thread, after the workers have ended. `exits` has one item for each worker.
    pub fn send_after_exit(&self, exits: &mut [WorkerExit], frame: &ControlFrame, now: Nanos) {
        if let Some((worker, packet)) = self.packet_for(frame) {
            exits[worker].tx_ports[frame.port].send_control(packet, now);
        }
    }

    /// Takes a bounded number of one protocol's packets, however fast they come.
    pub fn receive(&self, protocol: ControlProtocol) -> impl Iterator<Item = ControlPacket> {
        let queue = &self.shared.control_packets[protocol as usize];
        let limit = if protocol == ControlProtocol::Ping { PINGS_A_TICK } else { CONTROL_PACKETS_A_TICK };
        std::iter::from_fn(|| queue.pop()).take(limit)
    }

    /// Takes a sample of the packets that have come from a wrong source since the last call.
    pub fn wrong_sources(&self) -> impl Iterator<Item = WrongSource> {
        std::iter::from_fn(|| self.shared.wrong_sources.pop()).take(self.shared.wrong_sources.capacity())
    }

    /// Takes a worker's next update, and frees the memory that the worker has finished with on the way.
    pub fn next_update(&self, worker: usize) -> Option<Update> {
        let queues = &self.queues[worker];
        queues.updates.pop().or_else(|| {
            std::iter::from_fn(|| queues.finished.pop()).find_map(|finished| match finished {
                Finished::Histograms(histograms) => Some(Update::Histograms(histograms)),
                Finished::Recording(tap) => Some(Update::Recording(tap.finish())),
                _ => None,
            })
        })
    }

    /// Takes the latencies that a worker has sampled, each with the slot of its stream.
    pub fn latency_samples(&self, worker: usize) -> impl Iterator<Item = (usize, Nanos)> {
        let samples = &self.shared.inboxes[worker].samples;
        std::iter::from_fn(|| samples.pop())
            .take(samples.capacity())
            .map(|(slot, latency)| (slot.into(), latency))
    }

    /// When each worker last looked for commands.
    pub fn heartbeats(&self) -> impl Iterator<Item = Nanos> {
        self.queues.iter().map(|queues| queues.heartbeat.load(Relaxed))
    }

    /// Whether every worker thread is pinned and waits for [`start`](Self::start).
    pub fn are_ready(&self) -> bool {
        self.shared.ready.load(Acquire) == self.queues.len()
    }

    /// Lets the workers poll their live ports.
    pub fn start(&self) {
        self.shared.go.store(true, Release);
    }

    /// Lets the workers read the ports that replay files.
    pub fn start_replay(&self) {
        self.shared.replay_may_start.store(true, Release);
    }

    /// Tells the workers to finish their pictures, send what they hold, and end.
    pub fn stop(&self) {
        self.shared.stop.store(true, Release);
    }
}
