//! The engine joined to DPDK: ports, pinned workers, and the control thread's view of them.

mod alarms;
mod flows;
mod gateway;
mod monitor;
mod plant;
mod remote;
mod report;
mod roster;
mod setup;
mod signal;
mod time;
mod warnings;
mod worker;

pub use alarms::{Alarm, RaisedAlarm, Trouble};
pub use gateway::Gateway;
pub use remote::{Recording, Remote};
pub use report::{
    Basis, ClockReport, InputReport, Latency, OutputDescription, OutputReport, PortCounters, PortReport,
    Rates, Report, StreamReport, WorkerReport,
};
pub use signal::{
    BenchCase, BenchResult, Card, DemoOutcome, DemoSignal, Generated, TestPort, Verdict, bench, demo,
};
pub use worker::Side;
