//! Capture files in and out, and the commands that work on them.

mod clock;
mod conversion;
mod convert;
mod deprecated;
mod describe;
mod destination;
mod error;
mod flow;
mod input;
pub mod inspect;
mod link;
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

pub use conversion::Conversion;
pub use convert::{convert_capture, convert_with};
#[expect(deprecated, reason = "they are kept for other programs")]
pub use deprecated::{convert, describe, pack, unpack};
pub use describe::describe_flow;
pub use error::{ContentError, Error, FlowError, NoFlow};
pub use input::Input;
pub use output::Output;
pub use pack::{Packed, Packing, pack_codestreams};
pub use read::{ReadError, Reader, Record};
pub use survey::Selection;
pub use unpack::{first_picture, unpack_capture};
pub use write::Writer;
