//! The C library's heap, which holds all that is not a packet.

/// Keeps large allocations from growing the heap: each gets a mapping, which is returned whole when it is freed.
///
/// A stream reserves megabytes of queues and uses little of them. Left to itself, glibc moves such blocks into
/// its heap once one has been freed, where each successor touches other pages until all are resident.
pub fn map_large_allocations() {
    #[cfg(target_env = "gnu")]
    {
        // No smaller, as unmapping interrupts the workers. Only the reports of hundreds of streams are this large.
        const LARGE: i32 = 1 << 20;
        const KEPT_FREE: i32 = 16 << 20;
        // SAFETY: these take the allocator's lock, and change only where later blocks come from.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE);
            libc::mallopt(libc::M_TRIM_THRESHOLD, KEPT_FREE);
        }
    }
}
