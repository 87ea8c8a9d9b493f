//! One worker's way to one port: a TX queue of its own, or a ring to the worker that has one.

use crossbeam::queue::ArrayQueue;
use dpdk::{Mbuf, TxQueue};
use engine::Nanos;

use super::messages::{Mailbox, Receipt};
use crate::PortCounters;
use crate::time::Stamper;

/// Packets that may wait for a port. An unpaced picture can leave the engine faster than any wire.
pub(crate) const BACKLOG: usize = 4096;
/// A port that takes nothing for this long is dead: its packets are dropped, not sent late.
const PATIENCE: Nanos = 100_000_000;

/// Packets are stamped anew at each offer, so an offer is kept short.
const MOST_STAMPED: usize = 512;

type SharedRing = ArrayQueue<(Mbuf, Receipt)>;

/// What a worker gets of a port that sends.
pub(crate) struct Exit {
    pub(crate) queue: Option<TxQueue>,
    pub(crate) stamper: Option<Stamper>,
    pub(crate) serves_others: bool,
}

pub(crate) struct Outlet {
    queue: Option<TxQueue>,
    /// If the port has launch time.
    pub(crate) stamper: Option<Stamper>,
    /// Whether packets come early for the sake of another port that has, and must wait here.
    pub(super) holds_back: bool,
    /// While it is down nothing is queued, or it would leave stale when the link returns.
    pub(super) link_up: bool,
    /// Whether this worker sends for those that have no queue.
    serves_others: bool,
    packets: Vec<Mbuf>,
    /// One for each of `packets`.
    receipts: Vec<Receipt>,
    refusing_since: Option<Nanos>,
    pub(super) counters: PortCounters,
}

impl Outlet {
    /// It leads nowhere until it is opened.
    pub(crate) fn new() -> Self {
        Self {
            queue: None,
            stamper: None,
            holds_back: false,
            link_up: true,
            serves_others: false,
            packets: Vec::with_capacity(BACKLOG + 1),
            receipts: Vec::with_capacity(BACKLOG),
            refusing_since: None,
            counters: PortCounters::default(),
        }
    }

    pub(crate) fn open(&mut self, exit: Exit) {
        Exit { queue: self.queue, stamper: self.stamper, serves_others: self.serves_others } = exit;
    }

    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.packets.len()
    }

    pub(super) fn receipts(&self) -> &[Receipt] {
        &self.receipts
    }

    pub(crate) fn into_queue(self) -> Option<TxQueue> {
        self.queue
    }

    pub(super) fn has_queue(&self) -> bool {
        self.queue.is_some()
    }

    pub(super) fn serves_others(&self) -> bool {
        self.serves_others
    }

    /// There must be fewer than `BACKLOG` waiting.
    #[inline(always)]
    pub(super) fn push(&mut self, packet: Mbuf, receipt: Receipt) {
        self.packets.push(packet);
        self.receipts.push(receipt);
    }

    /// To `push` many at once: each must get as many as the other.
    #[inline(always)]
    pub(super) fn lists(&mut self) -> (&mut Vec<Mbuf>, &mut Vec<Receipt>) {
        (&mut self.packets, &mut self.receipts)
    }

    /// Takes in other workers' packets, leaving room for this worker's own.
    #[inline]
    pub(super) fn collect(&mut self, ring: &SharedRing) {
        while self.waiting() < BACKLOG / 8
            && let Some((packet, receipt)) = ring.pop()
        {
            self.push(packet, receipt);
        }
    }

    /// Passes on as many packets as will go.
    #[inline]
    pub(super) fn transmit(&mut self, ring: &SharedRing, mailboxes: &[Mailbox], worker: u16, now: Nanos) {
        let departures = self.receipts.iter().map(|receipt| receipt.departure);
        let due = match self.holds_back {
            true => departures.clone().take_while(|&departure| departure <= now).count(),
            false => self.packets.len(),
        };
        let taken = match (&mut self.queue, &mut self.stamper) {
            (Some(queue), None) => queue.transmit(&mut self.packets, due),
            (Some(queue), Some(stamper)) => {
                stamper.stamp(&mut self.packets, departures.clone().take(MOST_STAMPED), now);
                let taken = queue.transmit(&mut self.packets, MOST_STAMPED);
                stamper.taken(departures.take(taken).max().unwrap_or(0), now);
                let late =
                    self.receipts[..taken].iter().filter(|receipt| (1..now).contains(&receipt.departure));
                self.counters.packets_launched_late += late.count() as u64;
                taken
            }
            (None, _) => self.pass_to_owner(ring, due),
        };
        if self.queue.is_some() {
            self.counters.packets_sent += taken as u64;
        } else {
            self.receipts[..taken].iter().for_each(|it| mailboxes[usize::from(worker)].relayed.begin(it));
        }
        if self.serves_others {
            let of_others = self.receipts[..taken].iter().filter(|it| it.worker != worker);
            of_others.for_each(|it| mailboxes[usize::from(it.worker)].relayed.end(it));
        }
        if taken > 0 || due == 0 {
            self.receipts.drain(..taken);
            self.refusing_since = None;
        }
    }

    /// Sends a frame of the control thread's ahead of any that wait. Returns when it leaves.
    pub(crate) fn send_control(&mut self, packet: Mbuf, now: Nanos) -> Option<Nanos> {
        let queue = self.queue.as_mut().filter(|_| self.link_up)?;
        self.packets.insert(0, packet);
        self.stamper.inspect(|stamper| stamper.stamp(&mut self.packets, std::iter::once(now), now));
        if queue.transmit(&mut self.packets, 1) == 0 {
            self.packets.remove(0);
            self.counters.dropped_output_full += 1;
            return None;
        }
        self.counters.packets_sent += 1;
        self.stamper.iter_mut().for_each(|stamper| stamper.taken(now, now));
        Some(self.stamper.map_or(now, |stamper| stamper.next_free(now)))
    }

    fn pass_to_owner(&mut self, ring: &SharedRing, due: usize) -> usize {
        let room = (ring.capacity() - ring.len()).min(due);
        let mut receipts = self.receipts.iter();
        let mut returned = None;
        // Another worker may fill the ring meanwhile, so stop at the first refusal.
        let mut offered = self.packets.extract_if(..room, |_| true);
        let mut taken = 0;
        while let Some((packet, &receipt)) = offered.next().zip(receipts.next()) {
            if let Err((packet, _)) = ring.push((packet, receipt)) {
                returned = Some(packet);
                break;
            }
            taken += 1;
        }
        drop(offered);
        if let Some(packet) = returned {
            self.packets.insert(0, packet);
        }
        taken
    }

    /// Call while packets are left waiting after `transmit`.
    pub(super) fn is_dead(&mut self, now: Nanos) -> bool {
        self.has_queue() && now - *self.refusing_since.get_or_insert(now) > PATIENCE
    }

    /// Drops all that waits, and gives its receipts.
    pub(super) fn discard(&mut self) -> impl Iterator<Item = Receipt> {
        self.counters.dropped_output_full += self.waiting() as u64;
        self.packets.clear();
        self.receipts.drain(..)
    }
}
