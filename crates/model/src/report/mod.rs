//! What the gateway has done, as `--report` and the status write it.

mod latency;
mod port;
mod schema;
mod stream;
mod worker;

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

pub use self::latency::Latency;
pub use self::port::{PortCounters, PortReport};
pub use self::stream::{Basis, InputReport, OutputDescription, OutputReport, Rates, StreamReport};
pub use self::worker::{MemoryReport, WorkerReport};
use crate::alarms::RaisedAlarm;

/// The state of a whole gateway.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Report {
    /// How long the gateway has been forwarding.
    pub seconds: f64,
    /// Whether its buffers are in hugepages.
    pub hugepages: bool,
    /// The alarms that are raised now.
    pub alarms: Vec<RaisedAlarm>,
    /// The streams, in the order of the configuration.
    pub streams: Vec<StreamReport>,
    /// The ports, in the order of the configuration.
    pub ports: Vec<PortReport>,
    /// The workers. In JSON they are followed by [`memory`](Self::memory).
    #[serde(flatten, serialize_with = "workers_and_memory")]
    #[schemars(with = "WorkersAndMemory")]
    pub workers: Vec<WorkerReport>,
    /// The clock that the gateway paces by.
    pub clock: ClockReport,
    /// The time from the arrival of an output packet's last byte until its port is offered the packet.
    /// This and the next two cover the whole run, and are known after the first second.
    pub latency_ns: Option<Latency>,
    /// How long after its scheduled time each paced packet was sent, or was stamped to be sent.
    pub pacing_error_ns: Option<Latency>,
    /// The lengths of the poll loop's turns that took over 10 µs.
    pub stalls_ns: Option<Latency>,
    /// The buffers that were not back in their pool after the ports closed. It is known only at the end.
    pub mbufs_leaked: Option<usize>,
}

impl Report {
    /// The stream with this name.
    pub fn stream(&self, name: &str) -> Option<&StreamReport> {
        self.streams.iter().find(|stream| stream.name == name)
    }

    /// The memory of all the workers together.
    pub fn memory(&self) -> MemoryReport {
        MemoryReport::of(&self.workers)
    }
}

// `memory` is not a field of the report, because callers may build or match a report field by field.
#[derive(Serialize, JsonSchema)]
struct WorkersAndMemory<'a> {
    workers: &'a [WorkerReport],
    memory: MemoryReport,
}

fn workers_and_memory<S: Serializer>(workers: &[WorkerReport], serializer: S) -> Result<S::Ok, S::Error> {
    WorkersAndMemory { workers, memory: MemoryReport::of(workers) }.serialize(serializer)
}

/// The state of the gateway's clock.
#[derive(Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClockReport {
    /// `system` or `ptp`.
    pub source: &'static str,
    /// Whether the kernel knows how far TAI is ahead of UTC.
    pub system_tai_offset_is_set: bool,
    /// How far the gateway's time is ahead of the system's `CLOCK_TAI`.
    pub ahead_of_system_ns: i64,
    /// The state of the PTP follower, if there is one.
    #[schemars(with = "Option<schema::PtpStatus>")]
    pub ptp: Option<ptp::Status>,
}

impl ClockReport {
    /// The source is PTP if there is a follower, and otherwise the system.
    pub fn new(ptp: Option<ptp::Status>, system_tai_offset_is_set: bool, ahead_of_system_ns: i64) -> Self {
        let source = if ptp.is_some() { "ptp" } else { "system" };
        Self { source, system_tai_offset_is_set, ahead_of_system_ns, ptp }
    }
}
