//! The C library's heap, which holds all that is not a packet.

/// Gives each large allocation its own mapping, which goes back to the kernel when it is freed.
///
/// A stream reserves megabytes of queues and uses little of them. By default, glibc puts such blocks in its
/// heap once one has been freed. Each later stream then touches other pages of the heap, until all are
/// resident.
pub fn map_large_allocations() {
    #[cfg(target_env = "gnu")]
    {
        // A lower threshold would unmap often, which interrupts the workers. Among frequent allocations, only
        // a report of hundreds of streams is this large.
        const MMAP_THRESHOLD: i32 = 1 << 20;
        const TRIM_THRESHOLD: i32 = 16 << 20;
        // SAFETY: these take the allocator's lock, and change only where later blocks come from.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, MMAP_THRESHOLD);
            libc::mallopt(libc::M_TRIM_THRESHOLD, TRIM_THRESHOLD);
        }
    }
}
