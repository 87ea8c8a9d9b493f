//! One worker's way to one port: a TX queue of its own, or a ring to the worker that has one.

use crossbeam::queue::ArrayQueue;
use dpdk::{Mbuf, TxQueue};
use engine::Nanos;
use model::PortCounters;

use crate::packet::BURST;
use crate::shared::{BACKLOG, Inbox, TxMeta};
use crate::timing::Stamper;

/// A port that takes nothing for this long is dead: its packets are dropped, not sent late.
const DEAD_PORT_TIMEOUT: Nanos = 100_000_000;

/// Packets are stamped anew at each offer, so an offer is kept short.
const MAX_STAMPED: usize = 512;

/// Two outputs on one port queue this many packets in a busy turn.
const FEW_PACKETS: usize = 8 * BURST;

type SharedRing = ArrayQueue<(Mbuf, TxMeta)>;

/// What a worker needs to send on a port.
pub(crate) struct TxAccess {
    pub(crate) queue: Option<TxQueue>,
    pub(crate) stamper: Option<Stamper>,
    pub(crate) serves_others: bool,
    pub(crate) gathers: bool,
}

pub(crate) struct TxPort {
    queue: Option<TxQueue>,
    /// Present if the port has launch time.
    pub(crate) stamper: Option<Stamper>,
    /// Whether packets must wait here for their time. They come early if another port has launch time.
    pub(crate) holds_back: bool,
    /// While the link is down nothing is queued, or packets would leave stale when the link returns.
    pub(crate) link_up: bool,
    /// Whether this worker sends for those that have no queue.
    serves_others: bool,
    /// Whether this worker has a queue that takes chains.
    gathers: bool,
    packets: Vec<Mbuf>,
    /// One for each of `packets`.
    metas: Vec<TxMeta>,
    refusing_since: Option<Nanos>,
    pub(crate) counters: PortCounters,
}

impl TxPort {
    /// The port sends nothing until it is opened.
    pub(crate) fn new() -> Self {
        Self {
            queue: None,
            stamper: None,
            holds_back: false,
            link_up: true,
            serves_others: false,
            gathers: false,
            packets: Vec::with_capacity(BACKLOG + 1),
            metas: Vec::with_capacity(BACKLOG),
            refusing_since: None,
            counters: PortCounters::default(),
        }
    }

    pub(crate) fn open(&mut self, access: TxAccess) {
        TxAccess {
            queue: self.queue,
            stamper: self.stamper,
            serves_others: self.serves_others,
            gathers: self.gathers,
        } = access;
    }

    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.packets.len()
    }

    /// Whether the link is up and few packets wait, so that one more can be pushed without further checks.
    #[inline(always)]
    pub(crate) fn keeps_up(&self) -> bool {
        self.link_up && self.waiting() < FEW_PACKETS
    }

    /// A chain holds two buffers. A backlog has only whole packets, for which the pool is sized.
    #[inline(always)]
    pub(crate) fn takes_chains(&self) -> bool {
        self.gathers && self.keeps_up()
    }

    pub(crate) fn metas(&self) -> &[TxMeta] {
        &self.metas
    }

    pub(crate) fn has_queue(&self) -> bool {
        self.queue.is_some()
    }

    pub(crate) fn serves_others(&self) -> bool {
        self.serves_others
    }

    /// There must be fewer than `BACKLOG` waiting.
    #[inline(always)]
    pub(crate) fn push(&mut self, packet: Mbuf, meta: TxMeta) {
        self.packets.push(packet);
        self.metas.push(meta);
    }

    /// Takes in other workers' packets, leaving room for this worker's own.
    #[inline]
    pub(crate) fn collect(&mut self, ring: &SharedRing) {
        while self.waiting() < BACKLOG / 8
            && let Some((packet, meta)) = ring.pop()
        {
            self.push(packet, meta);
        }
    }

    /// Passes on as many packets as will go.
    #[inline]
    pub(crate) fn transmit(&mut self, ring: &SharedRing, inboxes: &[Inbox], worker: u16, now: Nanos) {
        let departures = self.metas.iter().map(|meta| meta.departure);
        let due = match self.holds_back {
            true => departures.clone().take_while(|&departure| departure <= now).count(),
            false => self.packets.len(),
        };
        let taken = match (&mut self.queue, &mut self.stamper) {
            (Some(queue), None) => queue.transmit(&mut self.packets, due),
            (Some(queue), Some(stamper)) => {
                stamper.stamp(&mut self.packets, departures.clone().take(MAX_STAMPED), now);
                let taken = queue.transmit(&mut self.packets, MAX_STAMPED);
                stamper.taken(departures.take(taken).max().unwrap_or(0), now);
                let late = self.metas[..taken].iter().filter(|meta| (1..now).contains(&meta.departure));
                self.counters.packets_launched_late += late.count() as u64;
                taken
            }
            (None, _) => self.pass_to_owner(ring, due),
        };
        if self.queue.is_some() {
            self.counters.packets_sent += taken as u64;
        } else {
            self.metas[..taken].iter().for_each(|it| inboxes[usize::from(worker)].relayed.begin(it));
        }
        if self.serves_others {
            let of_others = self.metas[..taken].iter().filter(|it| it.worker != worker);
            of_others.for_each(|it| inboxes[usize::from(it.worker)].relayed.end(it));
        }
        if taken > 0 || due == 0 {
            self.metas.drain(..taken);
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
        let mut metas = self.metas.iter();
        let mut refused = None;
        // Another worker may fill the ring meanwhile, so stop at the first refusal.
        let mut offered = self.packets.extract_if(..room, |_| true);
        let mut taken = 0;
        while let Some((packet, &meta)) = offered.next().zip(metas.next()) {
            if let Err((packet, _)) = ring.push((packet, meta)) {
                refused = Some(packet);
                break;
            }
            taken += 1;
        }
        drop(offered);
        if let Some(packet) = refused {
            self.packets.insert(0, packet);
        }
        taken
    }

    /// Whether the link is down, or the port has taken nothing for too long. Call this whenever packets are left
    /// waiting.
    pub(crate) fn is_dead(&mut self, now: Nanos) -> bool {
        !self.link_up || self.has_queue() && now - *self.refusing_since.get_or_insert(now) > DEAD_PORT_TIMEOUT
    }

    /// Drops all that waits, and returns the metadata of each.
    pub(crate) fn discard(&mut self) -> impl Iterator<Item = TxMeta> {
        let PortCounters { dropped_output_full, dropped_no_route, .. } = &mut self.counters;
        *if self.link_up { dropped_output_full } else { dropped_no_route } += self.packets.len() as u64;
        self.packets.clear();
        self.metas.drain(..)
    }
}
