//! What a gateway reports, how it is changed, and the rule by which streams get buffers.
//!
//! Nothing here needs DPDK, so the HTTP API and NMOS build and are tested without it.

mod alarms;
pub mod buffers;
mod deprecated;
mod error;
mod handle;
mod load;
mod report;

pub use alarms::{AlarmKind, OutputFault, RaisedAlarm, Severity};
pub use error::{AdmissionError, ChangeError, RecordError, SelectError};
pub use handle::{GatewayHandle, Health, RecordRequest, Recording, Request, Side};
pub use load::{WorkerLoads, assumed_rate};
pub use report::{
    Basis, ClockReport, InputReport, Latency, MemoryReport, OutputDescription, OutputReport, PortCounters,
    PortReport, Rates, Report, StreamReport, WorkerReport,
};
