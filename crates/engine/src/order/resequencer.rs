//! The ordering stage by itself, for a tool that analyses a capture.

use std::collections::VecDeque;

use super::Order;
use super::probation::MAX_CANDIDATES;
use crate::format::Reader;
use crate::packet::Packet;
use crate::sink::{DropReason, MergeSink};
use crate::{Buffer, Counters, Datagram, InputFormat, MILLISECOND, Mode, Nanos, Settings};

/// The reorder window that the rules for strays and second senders use. It ends no wait for a missing packet.
const WINDOW: Nanos = 500 * MILLISECOND;

/// Puts one flow's RTP packets into sequence order.
///
/// It extends sequence numbers, and tells loss, duplicates, strays and restarts apart, by the same rules as a
/// [`Stream`](crate::Stream). An analysis must report what a capture holds and not what could be sent in time,
/// so these things differ:
///
/// - A wait ends after a number of packets, however much time they took.
/// - A packet is never dropped because its counters or timestamp contradict its neighbours. That may be the very
///   fault that is looked for.
/// - A short step in sequence numbers continues the flow even if the timestamp goes the other way.
/// - Late packets from before the first picture are waited for.
/// - A delayed copy of the flow is no restart when it goes on after the flow has ended.
pub struct Resequencer<B> {
    order: Order<B>,
    reader: Reader,
    max_held: usize,
    output: Output<B>,
}

/// What has become of a packet that was given to a [`Resequencer`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Resequenced<B> {
    /// The packet is the next one of the flow.
    #[non_exhaustive]
    Delivered {
        /// The buffer that the packet came in.
        buffer: B,
        /// The sequence number without its wraps. It rises from packet to packet, also across a restart.
        extended_sequence: u64,
        /// The number of packets that are lost just before this one.
        lost_before: u64,
        /// Whether this is the first packet after a restart of the sender.
        follows_restart: bool,
    },
    /// The packet is no part of the flow.
    Dropped(B, DropCause),
}

/// Why a [`Resequencer`] has dropped a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropCause {
    /// The datagram is not RTP.
    NotRtp,
    /// A copy of the packet had come before.
    Duplicate,
    /// The packet came after the wait for it had ended.
    Late,
    /// The packet came from a second sender.
    OtherSender,
    /// The packet's sequence number and timestamp fit nowhere.
    Stray,
}

impl<B: Buffer> Resequencer<B> {
    /// Makes a resequencer that holds at most `max_held` packets behind a hole, and as many on probation.
    pub fn new(input_format: InputFormat, max_held: usize) -> Self {
        let defaults = Settings::new(Mode::Codestream, 1);
        let settings = Settings { input_format, reorder_window: WINDOW, preallocate: false, ..defaults };
        let mut order = Order::new(&settings);
        order.timeline.is_analysis = true;
        let output = Output { results: VecDeque::new(), counters: Counters::default(), lost: 0 };
        Self { order, reader: Reader::new(&settings), max_held, output }
    }

    /// Takes the next captured datagram. `arrived` must never decrease.
    pub fn push(&mut self, datagram: Datagram<B>, arrived: Nanos) {
        let mut packet = match Packet::parse(datagram, 0, false, arrived) {
            Ok(packet) => packet,
            Err(buffer) => {
                return self.output.results.push_back(Resequenced::Dropped(buffer, DropCause::NotRtp));
            }
        };
        // A packet in the other payload format still has a place in the sequence.
        self.reader.read(&mut packet);
        self.order.receive(packet, &mut self.output);
        self.limit_held();
    }

    /// Ends all waits, because no more packets will come.
    pub fn finish(&mut self) {
        self.flush_ring();
        self.order.end_input(&mut self.output);
    }

    /// Returns the next packet that has been delivered or dropped. Call it after each push until it returns `None`.
    pub fn pop(&mut self) -> Option<Resequenced<B>> {
        self.output.results.pop_front()
    }

    fn limit_held(&mut self) {
        loop {
            let probation = &self.order.probation[0];
            let is_full = probation.waiting.len() > self.max_held;
            // With no room for another candidate, the evidence of a restart could be forgotten.
            let must_decide = is_full || probation.candidates.len() == MAX_CANDIDATES;
            // A sender that has gone back must be followed before its packets can fill the holes of its last run.
            let is_silent = self.order.clock >= self.order.progress + self.order.timeline.silence_timeout();
            if self.order.successor().is_some_and(|(.., next)| must_decide || next.is_repeat && is_silent) {
                self.flush_ring();
                if let Some((_, leg, candidate)) = self.order.successor() {
                    self.order.take_over(leg, candidate, &mut self.output);
                }
            } else if is_full {
                self.order.decide_now(0, &mut self.output);
            } else if self.order.ring.held.len() > self.max_held {
                self.order.end_wait(&mut self.output);
            } else {
                return;
            }
            self.order.review(None, &mut self.output);
        }
    }

    /// Gives up on every hole. The packet rate is measured on delivery, and it tells a long outage from a restart.
    fn flush_ring(&mut self) {
        while self.order.end_wait(&mut self.output) {}
        self.order.review(None, &mut self.output);
    }
}

struct Output<B> {
    results: VecDeque<Resequenced<B>>,
    /// The restarts since the last delivered packet. The other counters are not read.
    counters: Counters,
    /// The packets lost since the last delivered packet.
    lost: u64,
}

impl<B> MergeSink<B> for Output<B> {
    fn packet(&mut self, packet: Packet<B>) {
        self.results.push_back(Resequenced::Delivered {
            buffer: packet.buffer,
            extended_sequence: packet.index,
            lost_before: std::mem::take(&mut self.lost),
            follows_restart: std::mem::take(&mut self.counters.restarts) > 0,
        });
    }

    fn gap(&mut self, packets: u64) {
        self.lost += packets;
    }

    fn restart(&mut self) {
        self.counters.restarts += 1;
    }

    fn discard(&mut self, packet: Packet<B>, reason: DropReason) {
        let mut counted = Counters::default();
        *reason(&mut counted) = 1;
        let cause = match counted {
            Counters { dropped_duplicate: 1, .. } => DropCause::Duplicate,
            Counters { dropped_late: 1, .. } => DropCause::Late,
            Counters { dropped_other_sender: 1, .. } => DropCause::OtherSender,
            _ => DropCause::Stray,
        };
        self.results.push_back(Resequenced::Dropped(packet.buffer, cause));
    }

    fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }
}
