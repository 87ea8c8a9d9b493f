//! Pools of packet buffers.

use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::Eal;
use crate::error::{Error, c_string};

/// A handle to a pool of packet buffers. Pools are never freed, so no mbuf can outlive its own.
#[derive(Clone, Copy)]
pub struct Pool(NonNull<sys::rte_mempool>);

// SAFETY: pools are multi-producer and multi-consumer, with a cache for each registered thread.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    const CACHE: usize = 256;
    /// The most buffers that one thread's cache keeps from the others.
    pub const MAX_CACHED: usize = 2 * Self::CACHE;
    /// The room of each buffer of a pool from [`create_in_pages`](Self::create_in_pages).
    pub const PAGE_ROOM: usize = sys::XS_PAGE_ROOM as usize;

    /// Creates a pool of `count` buffers with `room` bytes each, on NUMA node `socket` if one is given.
    pub fn create(_: Eal, name: &str, count: usize, room: usize, socket: Option<u32>) -> Result<Self, Error> {
        let name = c_string(name)?;
        let count = u32::try_from(count).map_err(|_| Error::INVALID)?;
        let size = u16::try_from(room + sys::XS_HEADROOM as usize).map_err(|_| Error::INVALID)?;
        let socket = socket.map_or(-1, |socket| socket as i32);
        // SAFETY: the environment is set up, and DPDK copies the name.
        let pool = unsafe {
            sys::rte_pktmbuf_pool_create(name.as_ptr(), count, Self::CACHE as u32, 0, size, socket)
        };
        NonNull::new(pool).map(Self).ok_or_else(Error::last)
    }

    /// Creates a pool whose buffers each fill one page, with no gap between them, as AF_XDP needs. Before DPDK
    /// 24.07 its driver overlooks gaps, and a NIC's driver in the kernel drops a frame that crosses a page.
    pub fn create_in_pages(_: Eal, name: &str, count: usize, socket: Option<u32>) -> Result<Self, Error> {
        let (name, count) = (c_string(name)?, u32::try_from(count).map_err(|_| Error::INVALID)?);
        let socket = socket.map_or(-1, |socket| socket as i32);
        // SAFETY: the environment is set up, and DPDK copies the name.
        let pool = unsafe { sys::xs_pool_create_in_pages(name.as_ptr(), count, Self::CACHE as u32, socket) };
        NonNull::new(pool).map(Self).ok_or_else(Error::last)
    }

    /// An upper bound on the memory that each buffer takes.
    pub const fn bytes_per_buffer(room: usize) -> usize {
        /// The pool's header and ring slot, and padding that spreads buffers over memory channels.
        const OVERHEAD: usize = 192;
        room + (sys::XS_HEADROOM + sys::XS_MBUF_SIZE) as usize + OVERHEAD
    }

    /// The number of buffers that are out of the pool. This visits every thread's cache, so it is slow.
    pub fn in_use(self) -> usize {
        // SAFETY: the pool is live.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) as usize }
    }

    /// The number of buffers in the pool or in DPDK's caches of it. This is as slow as
    /// [`in_use`](Self::in_use).
    pub fn available(self) -> usize {
        // SAFETY: the pool is live.
        unsafe { sys::rte_mempool_avail_count(self.as_ptr()) as usize }
    }

    pub(crate) fn from_ptr(pool: *mut sys::rte_mempool) -> Option<Self> {
        NonNull::new(pool).map(Self)
    }

    #[inline]
    pub(crate) fn as_ptr(self) -> *mut sys::rte_mempool {
        self.0.as_ptr()
    }
}
