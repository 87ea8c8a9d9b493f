//! What a worker reports of its load and its memory.

use schemars::JsonSchema;
use serde::Serialize;

use super::latency::Latency;

/// The state of one worker.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct WorkerReport {
    /// The core that the worker is pinned to.
    pub core: usize,
    /// The buffers in its pool.
    pub mbufs: usize,
    /// The bytes that one buffer holds.
    pub mbuf_size: usize,
    /// The buffers that are out of the pool now.
    pub mbufs_in_use: usize,
    /// The sum of its streams' [guarantees](crate::buffers::guarantee).
    pub mbufs_guaranteed: usize,
    /// The buffers that it can still guarantee to further streams.
    pub mbufs_free: usize,
    /// Its part of [`MemoryReport::more_streams`].
    #[serde(skip)]
    pub more_streams: usize,
    /// Its part of [`MemoryReport::bytes`].
    #[serde(skip)]
    pub memory_bytes: usize,
    /// Its part of [`MemoryReport::needed_bytes`].
    #[serde(skip)]
    pub memory_needed_bytes: usize,
    /// The share of the last second that it spent moving packets, rather than polling empty queues.
    pub busy: f64,
    /// All the time that it has spent moving packets.
    pub busy_seconds: f64,
    /// Whether it has not polled for a second.
    pub stalled: bool,
    /// Packets that were under way to a stream when that was removed, or given other inputs.
    pub dropped_no_stream: u64,
    /// As the gateway's [`latency_ns`](crate::Report::latency_ns), but over the last second.
    pub latency_ns: Option<Latency>,
    /// As the gateway's [`pacing_error_ns`](crate::Report::pacing_error_ns), but over the last second.
    pub pacing_error_ns: Option<Latency>,
    /// As the gateway's [`stalls_ns`](crate::Report::stalls_ns), but over the last second.
    pub stalls_ns: Option<Latency>,
}

/// The memory that a gateway has for packets, and the room that is left in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MemoryReport {
    /// The memory that DPDK has taken.
    pub bytes: usize,
    /// The memory that the streams asked for at start-up. It exceeds `bytes` if too little was free.
    pub needed_bytes: usize,
    /// How many more streams with default settings can be given their full guarantee.
    pub more_streams: usize,
}

impl MemoryReport {
    /// Sums the workers' parts.
    pub fn of(workers: &[WorkerReport]) -> Self {
        let sum = |part: fn(&WorkerReport) -> usize| workers.iter().map(part).sum();
        Self {
            bytes: sum(|worker| worker.memory_bytes),
            needed_bytes: sum(|worker| worker.memory_needed_bytes),
            more_streams: sum(|worker| worker.more_streams),
        }
    }
}
