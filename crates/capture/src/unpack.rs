//! Writes a capture's whole pictures as bare codestreams.

use std::io::{self, Write};

use engine::{Assembler, Mode, Nanos, Outgoing, Settings, WholePicture};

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
    let written =
        each_picture(input, selection, reorder_window, |picture| output.write_all(picture.codestream()))?;
    written.map_err(|error| output.unwritable(error))
}

/// The first whole picture of the one selected flow or pair, as a bare codestream. The flag says whether it is a field.
pub fn first_picture(input: &Input, selection: &Selection) -> Result<(Vec<u8>, bool), Error> {
    let (mut first, window) = (None, Settings::new(Mode::Codestream, 2).reorder_window);
    let _stopped = each_picture(input, selection, window, |picture| {
        first.get_or_insert_with(|| (picture.codestream().to_vec(), picture.field.is_interlaced()));
        Err(io::ErrorKind::Other.into())
    })?;
    first.ok_or_else(|| input.refuse(ContentError::NothingToUnpack))
}

/// Gives each whole picture to `take`, until that fails. Returns how many there were.
fn each_picture(
    input: &Input,
    selection: &Selection,
    reorder_window: Nanos,
    mut take: impl FnMut(WholePicture) -> io::Result<()>,
) -> Result<io::Result<u64>, Error> {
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
            take(picture)
        },
    )?;
    written.iter().for_each(warn_of_trouble);
    if pictures == 0 {
        return Err(input.refuse(ContentError::NothingToUnpack));
    }
    Ok(written.map(|_| pictures))
}
