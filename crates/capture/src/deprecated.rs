//! Former functions, which give the reason for an unusable file as text, kept for programs that use them.

use engine::{Nanos, Report, Settings};
use sdp::Description;

use crate::{
    ContentError, Error, Input, Output, Packed, Packing, Selection, convert_capture, describe_flow,
    pack_codestreams, unpack_capture,
};

/// Works as [`convert_capture`], but returns [`Error::Content`] for an unusable file.
#[deprecated(note = "use `convert_capture`")]
pub fn convert(
    input: &Input,
    selection: &Selection,
    settings: impl Fn(usize) -> Settings,
    output: &mut Output,
) -> Result<Report, Error> {
    convert_capture(input, selection, settings, output).map_err(Error::with_text)
}

/// Works as [`describe_flow`]. The inner error says as text why a usable capture has no description.
#[deprecated(note = "use `describe_flow`")]
pub fn describe(input: &Input, selection: &Selection) -> Result<Result<Description, String>, Error> {
    match describe_flow(input, selection) {
        Ok(description) => Ok(Ok(description)),
        Err(Error::Unusable(
            _,
            reason @ (ContentError::SeveralFlowsToDescribe(_) | ContentError::NothingToDescribe),
        )) => Ok(Err(reason.to_string())),
        Err(error) => Err(error.with_text()),
    }
}

/// Works as [`pack_codestreams`], but returns [`Error::Content`] for an unusable file.
#[deprecated(note = "use `pack_codestreams`")]
pub fn pack(input: &Input, packing: &Packing, output: &mut Output) -> Result<Packed, Error> {
    pack_codestreams(input, packing, output).map_err(Error::with_text)
}

/// Works as [`unpack_capture`], but returns [`Error::Content`] for an unusable file.
#[deprecated(note = "use `unpack_capture`")]
pub fn unpack(
    input: &Input,
    selection: &Selection,
    reorder_window: Nanos,
    output: &mut Output,
) -> Result<u64, Error> {
    unpack_capture(input, selection, reorder_window, output).map_err(Error::with_text)
}
