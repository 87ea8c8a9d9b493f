//! What a file holds, and each way it departs from the standards.

mod captured;
mod deprecated;
mod draft;
mod finding;
mod flow;
mod order;
mod pacing;
mod picture;
mod pictures;
mod plot;
mod text;
mod video;

use std::collections::HashMap;
use std::net::SocketAddrV4;

use engine::FlowProtection;
use jpegxs::{Boxes, FrameRate};
use serde::Serialize;
use wire::{Rtp, Udp};

use crate::link::Opener;
pub use crate::link::{LinkReport, ParityReport};
use crate::probe::Packet;
use crate::segments::Segments;
use crate::survey::{Selection, Survey};
use crate::{Error, Input, Record};
#[expect(deprecated, reason = "it is kept for other programs")]
pub use deprecated::inspect;
use finding::{Class, Findings, Kind};
pub use finding::{Finding, Place};
use flow::FlowCheck;
pub use flow::FlowReport;
use pacing::PictureCounter;
pub use pacing::{PacingReport, Spacing};
pub use plot::Plot;
pub use video::Video;
use video::VideoCheck;

/// The most packets that are held to restore order, over all flows and for any one flow.
const MAX_HELD_TOTAL: usize = 1 << 17;
const MAX_HELD_PER_FLOW: usize = 1 << 12;

/// What an inspection has found in a file. Its `Display` form is the report for people.
#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Inspection {
    /// The file is a capture.
    Capture(CaptureReport),
    /// The file holds codestreams.
    Codestreams(CodestreamReport),
}

/// What an inspection has found in a capture.
#[derive(Debug, Serialize)]
pub struct CaptureReport {
    /// The name of the file format, such as `pcapng, gzip`.
    pub format: &'static str,
    /// The number of packets in the capture.
    pub packets: u64,
    /// The number of packets that belong to none of the flows below.
    pub(crate) other_packets: u64,
    /// Messages about the parts of the capture that could not be used.
    pub warnings: Vec<String>,
    /// The report on each JPEG XS flow.
    pub flows: Vec<FlowReport>,
    /// The report on each flow that has parity, resends or SRTP. A flow that no key has opened is only here.
    pub protection: Vec<LinkReport>,
    /// Why no flow could be inspected, if the capture has only such flows.
    #[serde(skip)]
    pub refusal: Option<Error>,
}

/// What an inspection has found in a file of codestreams.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct CodestreamReport {
    /// The number of pictures before the end of the file, or before the first malformed one.
    pub pictures: u64,
    /// The bytes of those pictures, with their boxes and without padding.
    pub bytes: u64,
    /// The frame rate that the boxes give, if there are any.
    pub rate: Option<FrameRate>,
    /// The video format.
    pub video: Option<Video>,
    /// The ways in which the pictures depart from a standard.
    pub deviations: Vec<Finding>,
    /// The changes of format within the file.
    pub disturbances: Vec<Finding>,
}

/// Inspects a capture or a file of codestreams. In a capture it inspects the flows to `wanted`, or all flows
/// if that is empty.
pub fn inspect_file(input: &Input, wanted: &[SocketAddrV4]) -> Result<Inspection, Error> {
    if input.holds_codestreams() {
        codestreams(input).map(Inspection::Codestreams)
    } else {
        inspect_capture(input, wanted).map(Inspection::Capture)
    }
}

pub(crate) fn inspect_capture(input: &Input, wanted: &[SocketAddrV4]) -> Result<CaptureReport, Error> {
    let (survey, flows) = Survey::scan(input, &Selection { flows: wanted.to_vec(), ..Selection::default() })?;
    let mut protection: Vec<_> = survey.locked(wanted).collect();
    let (flows, refusal) = match flows.map_err(|reason| input.refuse(reason)) {
        Err(error) if !protection.is_empty() => (Vec::new(), Some(error)),
        flows => (flows?, None),
    };
    protection.extend(flows.iter().filter_map(|flow| flow.links[0].clone()));
    let max_held = (MAX_HELD_TOTAL / flows.len().max(1)).min(MAX_HELD_PER_FLOW);
    let index: HashMap<_, _> = flows
        .iter()
        .enumerate()
        .map(|(at, flow)| (flow.route.destination, (at, flow.protection(0))))
        .collect();
    let formats: Vec<_> = flows.iter().map(|flow| flow.format).collect();
    let mut checks: Vec<_> = flows.into_iter().map(|flow| FlowCheck::new(flow, max_held)).collect();
    let mut counters: Vec<_> = checks.iter().map(|_| PictureCounter::default()).collect();
    each_datagram(input, "inspecting", &index, |at, record, frame, udp| {
        checks[at].add(record.number, record.time, frame, udp);
        rtp_in(frame, udp).inspect(|rtp| counters[at].add(record.time, Packet::parse(rtp, formats[at])));
    })?;
    let mut flows: Vec<_> = checks.into_iter().map(FlowCheck::finish).collect();
    let mut meters: Vec<_> =
        counters.into_iter().zip(&flows).map(|(counter, flow)| counter.into_meter(flow.rate)).collect();
    each_datagram(input, "timing", &index, |at, record, frame, udp| {
        if let Some((meter, rtp)) = meters[at].as_mut().zip(rtp_in(frame, udp)) {
            meter.add(record.time, Packet::parse(rtp, formats[at]));
        }
    })?;
    for (flow, meter) in flows.iter_mut().zip(meters) {
        flow.pacing = meter.map(|meter| meter.finish());
    }
    let parity = protection.iter().flat_map(|link| &link.parity).map(|it| it.column_packets + it.row_packets);
    let other_packets =
        survey.packets.saturating_sub(flows.iter().map(|flow| flow.packets).chain(parity).sum());
    let Survey { format, packets, warnings, .. } = survey;
    Ok(CaptureReport { format, packets, other_packets, warnings, flows, protection, refusal })
}

/// One pass over the flows in `index`, giving each datagram in the clear with its flow's number.
fn each_datagram(
    input: &Input,
    doing: &'static str,
    index: &HashMap<SocketAddrV4, (usize, FlowProtection)>,
    mut take: impl FnMut(usize, &Record, &[u8], &Udp),
) -> Result<(), Error> {
    let (mut reader, mut opener) = (input.capture(doing)?, Opener::new(input.keys.as_ref()));
    while let Some(record) = reader.next_record().map_err(|error| input.unreadable(error))? {
        if let Ok(frame) = record.frame
            && let Ok(udp) = Udp::parse(frame)
            && let Some((at, protection)) = index.get(&udp.destination)
            && let Some(frame) = opener.unprotect(frame, &udp, protection)
            && let Ok(udp) = Udp::parse(frame)
        {
            take(*at, &record, frame, &udp);
        }
    }
    Ok(())
}

fn rtp_in<'a>(frame: &'a [u8], udp: &Udp) -> Option<&'a [u8]> {
    Some(&frame[udp.payload.clone()]).filter(|datagram| Rtp::parse(datagram).is_ok())
}

fn codestreams(input: &Input) -> Result<CodestreamReport, Error> {
    let mut segments = Segments::new(input, input.pass("inspecting"))?;
    let (mut check, mut findings) = (VideoCheck::new(None), Findings::default());
    let (mut pictures, mut bytes, mut rate) = (0, 0, None);
    loop {
        let segment = match segments.next_segment() {
            Ok(Some(segment)) => segment,
            Ok(None) => break,
            // Nothing after a malformed picture can be found, but what came before is worth telling.
            Err(Error::Unusable(_, reason)) if pictures > 0 => {
                findings.explain(Kind::Malformed, pictures + 1, reason);
                break;
            }
            Err(error) => return Err(error),
        };
        (pictures, bytes) = (segment.number, bytes + segment.bytes.len() as u64);
        rate = rate.or(Boxes::parse(&segment.bytes[..segment.layout.soc]).video.and_then(|video| video.rate));
        check.check(segment.bytes, &segment.layout, None, pictures, &mut findings);
        findings.add_if(segment.padding > 0, Kind::PaddingAfterEoc, pictures);
    }
    Ok(CodestreamReport {
        pictures,
        bytes,
        rate,
        video: check.video,
        deviations: findings.list(Class::Deviation, Place::Picture),
        disturbances: findings.list(Class::Disturbance, Place::Picture),
    })
}
