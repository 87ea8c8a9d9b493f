//! The items that this crate offered before it was split, for programs that use them.
//!
//! New code should use `xsgate-model`, `xsgate-supervisor` and `xsgate-testsignal`, whose errors are typed.

#![expect(deprecated, reason = "these items refer to each other")]

mod gateway;
mod signal;

pub use gateway::Gateway;
/// The former name of [`model::AlarmKind`].
pub use model::AlarmKind as Trouble;
/// The former name of [`model::OutputFault`].
pub use model::OutputFault as Alarm;
pub use model::{
    Basis, ClockReport, InputReport, Latency, OutputDescription, OutputReport, PortCounters, PortReport,
    RaisedAlarm, Rates, Recording, Report, Side, StreamReport, WorkerReport,
};
pub use signal::{BenchCase, Card, DemoSignal, TestPort, bench, demo};
pub use testsignal::{BenchResult, DemoOutcome, Generated, Verdict};

/// The former name of [`model::GatewayHandle`].
#[deprecated(note = "use `xsgate_model::GatewayHandle`")]
pub type Remote = model::GatewayHandle;
