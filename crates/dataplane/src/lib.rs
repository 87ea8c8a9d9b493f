//! The engine joined to DPDK: ports, pinned workers, and the control thread's view of them.

mod demo;
mod flows;
mod gateway;
mod plant;
mod report;
mod setup;
mod time;
mod warnings;
mod worker;

pub use demo::{DemoOutcome, demo};
pub use gateway::Gateway;
pub use report::{
    Alarm, ClockReport, Latency, OutputReport, PortCounters, PortReport, Report, StreamReport, WorkerReport,
};
