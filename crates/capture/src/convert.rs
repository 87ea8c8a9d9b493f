//! Converts a capture's flows with the engine, and writes them to another capture.

use engine::{Channel, Outgoing, Report, Settings};
use wire::{Checksums, HeaderTemplate, Route};

use crate::flow::join_backups;
use crate::link::parity_flows;
use crate::replay::{replay, warn_of_trouble};
use crate::survey::Survey;
use crate::{ContentError, Conversion, Error, Input, Output, Selection, Writer};

/// Converts the selected flows of a capture, and writes them to `output` as pcap. `settings` is called for
/// each flow with its number of legs.
pub fn convert_capture(
    input: &Input,
    selection: &Selection,
    settings: impl Fn(usize) -> Settings,
    output: &mut Output,
) -> Result<Report, Error> {
    convert_with(input, selection, settings, &Conversion::default(), output)
}

/// Works as [`convert_capture`], with protection, failover and the rest of `conversion`.
pub fn convert_with(
    input: &Input,
    selection: &Selection,
    settings: impl Fn(usize) -> Settings,
    conversion: &Conversion,
    output: &mut Output,
) -> Result<Report, Error> {
    let (_, mut flows) = Survey::of(input, selection)?;
    join_backups(&mut flows, &conversion.backups)
        .map_err(|main| input.refuse(ContentError::NoSource(main)))?;
    for flow in &flows {
        let refuse = |reason| input.refuse(ContentError::Uncarried(flow.route.destination, reason));
        settings(1).check(flow.interlaced).map_err(refuse)?;
        let is_free =
            |port: &Option<_>| port.is_some_and(|it| flows.iter().all(|other| other.route.destination != it));
        if conversion.protection.fec.is_some() && !parity_flows(flow.route.destination).iter().all(is_free) {
            return Err(input.refuse(ContentError::NoPortsForParity(flow.route.destination)));
        }
    }
    let headers = |route: Route| {
        [0, 2, 4].map(|offset| {
            let (mut source, mut destination) = (route.source, route.destination);
            [&mut source, &mut destination]
                .into_iter()
                .for_each(|it| it.set_port(it.port().wrapping_add(offset)));
            HeaderTemplate::new(&Route { source, destination, ..route })
        })
    };
    let templates: Vec<_> = flows.iter().map(|flow| headers(flow.route)).collect();
    let written = match Writer::new(&mut *output) {
        Ok(mut writer) => replay(
            input,
            &flows,
            settings,
            conversion,
            |flow: usize, channel, packet: &mut Outgoing<Vec<u8>>| {
                let [media, columns, rows] = &templates[flow];
                let headers = match channel {
                    Channel::ColumnParity(_) => columns,
                    Channel::RowParity(_) => rows,
                    _ => media,
                };
                let frame = headers.write(&mut packet.buffer, packet.rtp_len, Checksums::Software);
                writer.write(packet.departure, &packet.buffer[frame])
            },
        )?,
        Err(error) => Err(error),
    };
    written.map_err(|error| output.unwritable(error)).inspect(warn_of_trouble)
}
