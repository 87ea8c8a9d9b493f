//! A former function, which gives the reason for an unusable file as text, kept for programs that use it.

use std::net::SocketAddrV4;

use super::{Inspection, inspect_file};
use crate::{Error, Input};

/// Works as [`inspect_file`], but returns [`Error::Content`] for an unusable file.
#[deprecated(note = "use `inspect_file`")]
pub fn inspect(input: &Input, wanted: &[SocketAddrV4]) -> Result<Inspection, Error> {
    inspect_file(input, wanted).map_err(Error::with_text)
}
