//! The session description of a captured flow.

use engine::{Mode, Pacing, Settings};
use sdp::{Cadence, Description, Leg, LegProtection, Parity, Sending};

use crate::inspect::inspect_capture;
use crate::link::LinkReport;
use crate::replay::replay;
use crate::survey::{Selection, Survey};
use crate::{ContentError, Error, Input};

/// Makes the session description of the one selected flow or ST 2022-7 pair, from its payload and timing.
pub fn describe_flow(input: &Input, selection: &Selection) -> Result<Description, Error> {
    let (_, mut flows) = Survey::of(input, selection)?;
    flows.retain(|flow| selection.pairs.is_empty() || flow.second_leg.is_some());
    let [flow] = &flows[..] else {
        let destinations = flows.iter().map(|flow| flow.route.destination).collect();
        return Err(input.refuse(ContentError::SeveralFlowsToDescribe(destinations)));
    };
    let settings = |legs| Settings::new(Mode::Codestream, legs);
    let report =
        replay(input, &flows, settings, &Default::default(), |_, _, _: &mut _| Ok(()))?.unwrap_or_default();
    let addresses: Vec<_> = [flow.route.destination].into_iter().chain(flow.second_leg).collect();
    let inspected = inspect_capture(input, &addresses)?;
    let leg_to = |address| inspected.flows.iter().find(|leg| leg.destination == address);
    let format = report.streams.first().and_then(|stream| stream.status.format);
    let Some((mut format, (first, video))) =
        format.zip(leg_to(addresses[0]).and_then(|leg| Some((leg, leg.video.as_ref()?))))
    else {
        return Err(input.refuse(ContentError::NothingToDescribe));
    };

    // The description gives the sizes that were captured, and not those of the engine's output.
    format.picture_bytes = format.picture_bytes.max(video.largest_picture as u32);
    let pictures = (first.pictures_ok + first.pictures_damaged + first.pictures_partial).max(1);
    format.picture_packets =
        first.pacing.as_ref().map_or(first.packets.div_ceil(pictures), |pacing| pacing.packets_per_picture)
            as u32;
    let cadence = Cadence {
        mode: format.input_mode,
        pacing: first.pacing.as_ref().map_or(Pacing::Off, |report| report.pacing),
        constant: video.smallest_picture == video.largest_picture
            && first.pacing.as_ref().is_some_and(|pacing| pacing.constant_packets),
    };
    let leg = |&destination: &_| Leg {
        destination,
        source: leg_to(destination).map(|leg| *leg.source.ip()),
        ttl: Some(flow.route.ttl),
        mid: None,
    };
    let sending = Sending {
        name: &format!("JPEG XS to {}", addresses[0]),
        legs: addresses.iter().map(leg).collect(),
        payload_type: first.payload_type,
        macs: vec![flow.route.source_mac],
        grandmaster: None,
        locked: false,
        delay: None,
        upstream: None,
    };
    let mut description = Description::of_video(&format, cadence, first.payload_size, sending);
    let protection = |link: &LinkReport| {
        let mut flows = link.parity_flows();
        let parity = link
            .protection
            .fec
            .zip(flows.next())
            .map(|(fec, columns)| Parity::of_sender(fec, columns, flows.next()));
        LegProtection::new(parity, link.protection.keys.is_some())
    };
    description.set_protection(
        flow.links[..addresses.len()].iter().map(|it| it.as_ref().map(protection).unwrap_or_default()),
    );
    Ok(description)
}
