//! Capture files in and out, and the commands that work on them.

mod destination;
mod error;
mod input;
pub mod inspect;
mod output;
mod probe;
mod rate;
mod read;
mod segments;
mod survey;
mod write;

pub use error::Error;
pub use input::Input;
pub use output::Output;
pub use read::{ReadError, Reader, Record};
pub use survey::Selection;
pub use write::Writer;
