//! Converts a capture's flows with the engine, and writes them to another capture.

use engine::{Outgoing, Report, Settings};
use wire::{Checksums, HeaderTemplate};

use crate::replay::{replay, warn_of_trouble};
use crate::survey::Survey;
use crate::{ContentError, Error, Input, Output, Selection, Writer};

/// Converts the selected flows of a capture, and writes them to `output` as pcap. `settings` is called for
/// each flow with its number of legs.
pub fn convert_capture(
    input: &Input,
    selection: &Selection,
    settings: impl Fn(usize) -> Settings,
    output: &mut Output,
) -> Result<Report, Error> {
    let (_, flows) = Survey::of(input, selection)?;
    for flow in &flows {
        let refuse = |reason| input.refuse(ContentError::Uncarried(flow.route.destination, reason));
        settings(1).check(flow.interlaced).map_err(refuse)?;
    }
    let templates: Vec<_> = flows.iter().map(|flow| HeaderTemplate::new(&flow.route)).collect();
    let written = match Writer::new(&mut *output) {
        Ok(mut writer) => replay(input, &flows, settings, |flow: usize, packet: &mut Outgoing<Vec<u8>>| {
            let frame = templates[flow].write(&mut packet.buffer, packet.rtp_len, Checksums::Software);
            writer.write(packet.departure, &packet.buffer[frame])
        })?,
        Err(error) => Err(error),
    };
    written.map_err(|error| output.unwritable(error)).inspect(warn_of_trouble)
}
