//! Capture files in and out, and the commands that work on them.

mod convert;
mod describe;
mod destination;
mod error;
mod input;
pub mod inspect;
mod output;
mod pack;
mod probe;
mod rate;
mod read;
mod replay;
mod segments;
mod survey;
mod unpack;
mod write;

pub use convert::convert;
pub use describe::describe;
pub use error::Error;
pub use input::Input;
pub use output::Output;
pub use pack::{Packed, Packing, pack};
pub use read::{ReadError, Reader, Record};
pub use survey::Selection;
pub use unpack::unpack;
pub use write::Writer;
