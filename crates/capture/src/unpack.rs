//! Writes a capture's whole pictures as bare codestreams.

use std::io::Write;

use engine::{Assembler, Mode, Nanos, Outgoing, Settings};

use crate::replay::{replay, warn_of_trouble};
use crate::survey::Survey;
use crate::{ContentError, Conversion, Error, Input, Output, Selection};

/// Writes the whole pictures of the one selected flow or pair to `output` as bare codestreams. Returns the
/// number of pictures written.
pub fn unpack_capture(
    input: &Input,
    selection: &Selection,
    reorder_window: Nanos,
    output: &mut Output,
) -> Result<u64, Error> {
    let (_, flows) = Survey::of(input, selection)?;
    if flows.len() > 1 {
        let destinations = flows.iter().map(|flow| flow.route.destination).collect();
        return Err(input.refuse(ContentError::SeveralFlowsToUnpack(destinations)));
    }
    let settings = |legs| Settings { reorder_window, ..Settings::new(Mode::Codestream, legs) };
    let (mut assembler, mut pictures) = (Assembler::default(), 0);
    let written = replay(
        input,
        &flows,
        settings,
        &Conversion { always_waits_for_parity: true, ..Conversion::default() },
        |_, _, packet: &mut Outgoing<Vec<u8>>| {
            let Some(picture) = assembler.push(packet.rtp()) else { return Ok(()) };
            pictures += 1;
            output.write_all(picture.codestream())
        },
    )?;
    warn_of_trouble(&written.map_err(|error| output.unwritable(error))?);
    if pictures == 0 {
        return Err(input.refuse(ContentError::NothingToUnpack));
    }
    Ok(pictures)
}
