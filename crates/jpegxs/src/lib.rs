//! The structure of JPEG XS picture segments: boxes, codestream header and slices. Nothing here decodes.

mod boxes;
mod error;
mod estimator;
mod header;
mod layout;
mod names;
mod rate;
#[cfg(feature = "synthetic")]
pub mod synthetic;
mod walker;

pub use boxes::{Boxes, Colour, VideoInformation, boxes_for, looks_like_picture_start};
pub use error::Malformed;
pub use estimator::RateEstimator;
pub use header::{Header, Sampling};
pub use layout::Layout;
pub use rate::{BadRate, FrameRate};
pub use walker::{Event, MAX_PICTURE, Walker, slice_header_index};

/// The two-byte markers that the walk depends on (ISO/IEC 21122-1).
pub mod marker {
    /// The marker that starts a codestream.
    pub const SOC: u16 = 0xFF10;
    /// The marker that ends a codestream.
    pub const EOC: u16 = 0xFF11;
    pub(crate) const PIH: u16 = 0xFF12;
    pub(crate) const CDT: u16 = 0xFF13;
    pub(crate) const CWD: u16 = 0xFF17;
    pub(crate) const SLH: u16 = 0xFF20;
    pub(crate) const SLI: u16 = 0xFF21;
    pub(crate) const CAP: u16 = 0xFF50;
}

/// The big-endian number in up to eight bytes.
#[inline]
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
