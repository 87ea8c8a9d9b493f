//! The engine joined to DPDK: ports, pinned workers, and the control thread's view of them.

mod flows;
mod gateway;
mod plant;
mod report;
mod setup;
mod signal;
mod time;
mod warnings;
mod worker;

pub use gateway::Gateway;
pub use report::{
    Alarm, ClockReport, Latency, OutputReport, PortCounters, PortReport, Report, StreamReport, WorkerReport,
};
pub use signal::{BenchCase, BenchResult, Card, DemoOutcome, Generated, TestPort, Verdict, bench, demo};
