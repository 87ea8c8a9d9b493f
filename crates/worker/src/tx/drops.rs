//! Counts the copies that no port took.

use dpdk::Pool;
use engine::StreamId;

use super::outputs::OutputTable;
use crate::shared::{Shared, TxMeta};

/// The refusals of a packet's copies are matched up for this many packets back.
const TRACKED_PACKETS: usize = 1 << 16;

pub(crate) struct TxDrops {
    pub(crate) worker: u16,
    pub(crate) outputs: OutputTable,
    /// By packet id: the whole id, and how many copies of that packet have been refused.
    refusals: Box<[(u32, u8)]>,
    /// Packets of which every copy was refused, until the engine can be told.
    pub(crate) unsent: Vec<(StreamId, u16)>,
}

impl TxDrops {
    pub(crate) fn new(worker: usize, pool: Pool) -> Self {
        Self {
            worker: worker as u16,
            outputs: OutputTable::new(),
            refusals: vec![(0, 0); TRACKED_PACKETS].into(),
            // One turn cannot refuse more than was held in buffers, plus what its input is cut into.
            unsent: Vec::with_capacity(pool.available() + TRACKED_PACKETS),
        }
    }

    #[cold]
    pub(crate) fn refuse(&mut self, meta: TxMeta, shared: &Shared) {
        if meta.worker != self.worker {
            // The queue has room for all that can be under way.
            let _ = shared.inboxes[usize::from(meta.worker)].refused.push(meta);
            return;
        }
        let destinations = self.outputs.of_mut(meta.stream);
        // The stream may have changed since.
        let Some(destination) = destinations.get_mut(usize::from(meta.output)).filter(|_| meta.is_media)
        else {
            return;
        };
        destination.dropped += u64::from(destination.enabled);
        let (packet_id, refused) = &mut self.refusals[meta.packet_id as usize % TRACKED_PACKETS];
        *refused = if *packet_id == meta.packet_id { *refused + 1 } else { 1 };
        *packet_id = meta.packet_id;
        if usize::from(*refused) == destinations.len() {
            *refused = 0;
            self.unsent.push((meta.stream, meta.data_len));
        }
    }
}
