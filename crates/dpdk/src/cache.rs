//! A worker's own cache of packet buffers.

use crate::mbuf::forget_front;
use crate::{Mbuf, Pool};

const BULK: usize = 32;

/// One thread's spare buffers, handed out most recent first: a packet that was just read is still
/// in the cache, so it makes the best block for the next packet to send. The pool is only
/// visited in bulk.
pub struct MbufCache {
    pool: Pool,
    spare: Vec<Mbuf>,
    /// Buffers of other pools, and chains, waiting to be freed together.
    foreign: Vec<Mbuf>,
}

impl MbufCache {
    /// The most buffers that a cache keeps out of their pools.
    pub const MAX_HELD: usize = 3 * BULK;

    /// Creates an empty cache that refills from `pool`.
    pub fn new(pool: Pool) -> Self {
        Self { pool, spare: Vec::with_capacity(2 * BULK), foreign: Vec::with_capacity(BULK) }
    }

    /// Returns a buffer, or `None` if the pool is empty. The buffer still holds its old bytes.
    #[inline]
    pub fn take(&mut self) -> Option<Mbuf> {
        self.spare.pop().or_else(|| self.refill())
    }

    /// Returns `count` buffers as [`take`](Self::take) would, or none. `count` may be up to 32.
    #[inline(always)]
    pub fn take_several(&mut self, count: usize) -> Option<impl Iterator<Item = Mbuf>> {
        if self.spare.len() < count {
            self.pool.allocate_bulk(&mut self.spare, BULK);
        }
        let rest = self.spare.len().checked_sub(count)?;
        Some(self.spare.drain(rest..))
    }

    #[cold]
    fn refill(&mut self) -> Option<Mbuf> {
        self.pool.allocate_bulk(&mut self.spare, BULK);
        // The pool gives its most recent buffer first.
        self.spare.reverse();
        self.spare.pop().or_else(|| self.pool.allocate())
    }

    /// Whether `mbuf` can stand in for one from [`take`](Self::take): it is a single, unshared buffer of this
    /// pool.
    #[inline(always)]
    pub fn could_give(&self, mbuf: &Mbuf) -> bool {
        mbuf.is_reusable_as(self.pool)
    }

    /// Keeps a buffer for reuse, or for freeing in bulk if it cannot be reused. A full cache frees its
    /// oldest.
    #[inline(always)]
    pub fn put(&mut self, mbuf: Mbuf) {
        let list = if mbuf.is_reusable_as(self.pool) { &mut self.spare } else { &mut self.foreign };
        if list.len() == list.capacity() {
            free_oldest(list);
        }
        list.push(mbuf);
    }
}

#[cold]
fn free_oldest(list: &mut Vec<Mbuf>) {
    let count = list.len().min(BULK);
    // SAFETY: the first `count` mbufs are ours to free, and are forgotten straight afterwards.
    unsafe {
        dpdk_sys::rte_pktmbuf_free_bulk(list.as_mut_ptr().cast(), count as u32);
        forget_front(list, count);
    }
}
