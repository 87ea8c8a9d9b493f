//! Ports, queues and the poll loop: the engine joined to DPDK.
//!
//! [`Setup::open`] starts DPDK and the ports. Each [`WorkerInit`] then becomes a pinned thread that carries its
//! streams from RX queue to TX queue, and the control thread reaches the workers through [`WorkerChannels`].

mod channels;
mod commands;
mod error;
mod flows;
mod histogram;
mod meter;
mod nic;
mod packet;
mod poll;
mod rx;
mod setup;
mod shared;
mod streams;
mod tap;
mod timing;
mod tx;

pub use channels::{ControlFrame, WorkerChannels};
pub use commands::{StreamChange, Update};
pub use error::{MemoryAdvice, PortError, SetupError, WorkerError};
pub use flows::{FlowTable, Rule, SLOTS, StreamSlot};
pub use meter::Histograms;
pub use nic::{Driver, LaunchSupport, Model, UIO_DRIVERS};
pub use packet::{BURST, Packet};
pub use poll::{Worker, WorkerExit, WorkerInit};
pub use setup::{
    KernelSide, MemoryPlan, OpenPort, PortFacts, Setup, WantedFlow, output_warnings, port_named,
};
pub use shared::{ControlPacket, ControlProtocol, WrongSource};
pub use tx::{Destination, ReturnPath};
