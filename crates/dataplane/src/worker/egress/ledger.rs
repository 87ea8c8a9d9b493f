//! Counts the copies that no port took.

use config::MAX_STREAMS;
use dpdk::Pool;
use engine::StreamId;

use super::Destination;
use crate::worker::Exchange;
use crate::worker::messages::Receipt;

/// How many packets back the fates of a packet's copies are still matched up.
const TICKETS: usize = 1 << 16;

pub(super) struct Ledger {
    pub(super) worker: u16,
    /// By stream.
    pub(super) destinations: Box<[Box<[Destination]>]>,
    /// By ticket: the ticket, and how many of its copies have been refused.
    refusals: Box<[(u32, u8)]>,
    /// Packets of which every copy was refused, until the engine can be told.
    pub(super) unsent: Vec<(StreamId, u16)>,
}

impl Ledger {
    pub(super) fn new(worker: usize, pool: Pool) -> Self {
        Self {
            worker: worker as u16,
            destinations: (0..MAX_STREAMS).map(|_| Box::default()).collect(),
            refusals: vec![(0, 0); TICKETS].into(),
            // One turn cannot refuse more than was held in buffers, plus what its input is cut into.
            unsent: Vec::with_capacity(pool.available() + TICKETS),
        }
    }

    #[cold]
    pub(super) fn refuse(&mut self, receipt: Receipt, exchange: &Exchange) {
        if receipt.worker != self.worker {
            // The queue has room for all that can be under way.
            let _ = exchange.mailboxes[usize::from(receipt.worker)].refused.push(receipt);
            return;
        }
        let destinations = &mut self.destinations[receipt.stream.index()];
        // The stream may have changed since.
        let Some(destination) = destinations.get_mut(usize::from(receipt.output)) else { return };
        destination.dropped += u64::from(destination.enabled);
        let (ticket, refused) = &mut self.refusals[receipt.ticket as usize % TICKETS];
        *refused = if *ticket == receipt.ticket { *refused + 1 } else { 1 };
        *ticket = receipt.ticket;
        if usize::from(*refused) == destinations.len() {
            *refused = 0;
            self.unsent.push((receipt.stream, receipt.data_len));
        }
    }
}
