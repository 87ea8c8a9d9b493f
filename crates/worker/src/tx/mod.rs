//! From the engine to the TX queues: addressing, shared payloads or copies for further outputs, and the count of what no port took.

mod destination;
mod drops;
mod egress;
mod outputs;
mod port;
mod return_path;
mod sent;

pub use destination::Destination;
pub(crate) use egress::Egress;
pub(crate) use port::{TxAccess, TxPort};
pub use return_path::ReturnPath;
