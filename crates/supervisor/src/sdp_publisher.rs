//! Keeps each output's SDP in step with its payload, and warns where an input's SDP disagrees with the payload.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use config::Config;
use engine::{Format, Mode, Pacing, Settings, Status};
use model::{Basis, OutputDescription, Report, StreamReport};
use sdp::{Cadence, Description, Leg, LegProtection, Parity, Sending};
use tracing::{info, warn};
use wire::Route;
use worker::PortFacts;

use crate::origin::{Origin, carry_over};
use crate::routes::output_route;

const USUAL_PAYLOAD_TYPE: u8 = 112;

#[derive(Default)]
pub(crate) struct SdpPublisher {
    /// By stream.
    streams: Vec<StreamSdp>,
}

struct StreamSdp {
    settings: Settings,
    upstream: Option<Description>,
    /// The SDP for the report comes first, and then those that are written to files.
    outputs: Vec<OutputSdp>,
    disagreements: Vec<String>,
    /// The largest picture since the format last changed, and whether all have been that large.
    largest: Option<(Format, bool)>,
}

struct OutputSdp {
    path: Option<PathBuf>,
    /// Two for a pair.
    routes: Vec<(Route, LegProtection)>,
    written: Option<(Description, Basis)>,
    version: u64,
    failing: bool,
}

impl SdpPublisher {
    pub(crate) fn change(&mut self, config: &Config, origins: &[Origin], facts: &[PortFacts]) {
        carry_over(&mut self.streams, origins, |index, old| {
            let stream = &config.streams[index];
            let route = |(output, protection): (&config::Output, &config::Protection)| {
                let parity = protection.flow.fec.zip(protection.column_flow);
                let parity =
                    parity.map(|(fec, columns)| Parity::of_sender(fec, columns, protection.row_flow));
                (
                    output_route(config, output, facts).1,
                    LegProtection::new(parity, protection.flow.keys.is_some()),
                )
            };
            let mut files = BTreeMap::<_, Vec<_>>::new();
            for (output, path) in
                stream.protected_outputs().filter_map(|output| Some((output, output.0.sdp.clone()?)))
            {
                files.entry(path).or_default().push(route(output));
            }
            // Any two outputs are a pair, unless their files say otherwise.
            let pair =
                stream.protected_outputs().take(2).filter(|output| output.0.sdp == stream.outputs[0].sdp);
            let version = old
                .map_or(0, |old| old.outputs.iter().map(|output_sdp| output_sdp.version).max().unwrap_or(0));
            let output_sdp =
                |(path, routes)| OutputSdp { path, routes, written: None, version, failing: false };
            let files = files.into_iter().map(|(path, routes)| (Some(path), routes));
            StreamSdp {
                settings: stream.settings(),
                upstream: stream.description.clone(),
                outputs: [(None, pair.map(route).collect())]
                    .into_iter()
                    .chain(files)
                    .map(output_sdp)
                    .collect(),
                disagreements: Vec::new(),
                largest: None,
            }
        });
    }

    pub(crate) fn review(&mut self, report: &mut Report) {
        let grandmaster =
            report.clock.ptp.as_ref().and_then(|ptp| Some((ptp.grandmaster.as_deref()?, ptp.domain)));
        for (sdp, stream) in self.streams.iter_mut().zip(&mut report.streams) {
            sdp.note_payload(stream);
            for index in 0..sdp.outputs.len() {
                let routes = &sdp.outputs[index].routes;
                let Some((mut description, basis)) =
                    sdp.describe(&stream.name, &stream.status, routes, grandmaster)
                else {
                    continue;
                };
                description.set_protection(routes.iter().map(|route| route.1));
                if let Some(description) = sdp.outputs[index].publish(description, basis) {
                    stream.description = Some(Arc::new(OutputDescription::new(description, basis)));
                }
            }
        }
    }
}

impl StreamSdp {
    fn note_payload(&mut self, stream: &StreamReport) {
        let Some(mut format) =
            stream.status.format.filter(|format| format.picture_bytes > 0 && format.rate.is_some())
        else {
            return;
        };
        let disagreements =
            self.upstream.as_ref().map(|upstream| upstream.disagreements(&format)).unwrap_or_default();
        if disagreements != self.disagreements && !disagreements.is_empty() {
            warn!(
                "stream {}: the payload wins over its SDP, which says {}",
                stream.name,
                disagreements.join("; ")
            );
        }
        self.disagreements = disagreements;

        let shape = |format: &Format| (format.header.width, format.height(), format.interlaced, format.rate);
        let mut constant = format.header.lcod > 0;
        if let Some((before, was_constant)) =
            self.largest.filter(|(before, _)| shape(before) == shape(&format))
        {
            constant &= was_constant && before.picture_bytes == format.picture_bytes;
            format.picture_bytes = format.picture_bytes.max(before.picture_bytes);
            format.picture_packets = format.picture_packets.max(before.picture_packets);
        }
        self.largest = Some((format, constant));
    }

    fn describe(
        &self,
        name: &str,
        status: &Status,
        routes: &[(Route, LegProtection)],
        grandmaster: Option<(&str, u8)>,
    ) -> Option<(Description, Basis)> {
        let Settings { mode, pacing, delay, payload_size, constant_packets, payload_type, .. } =
            self.settings;
        let leg = |(route, _): &(Route, _)| Leg {
            destination: route.destination,
            source: Some(*route.source.ip()),
            ttl: Some(route.ttl),
            mid: None,
        };
        let upstream = self.upstream.as_ref();
        let sending = Sending {
            name,
            legs: routes.iter().map(leg).collect(),
            payload_type: status
                .rtp
                .map(|rtp| rtp.payload_type)
                .or(payload_type)
                .or(upstream.map(|upstream| upstream.payload_type))
                .unwrap_or(USUAL_PAYLOAD_TYPE),
            macs: routes.iter().map(|route| route.0.source_mac).collect(),
            grandmaster,
            locked: status.schedule.is_some_and(|schedule| schedule.locked),
            delay: Some(if pacing == Pacing::Off && mode != Mode::Passthrough { 0 } else { delay }),
            upstream,
        };
        if mode == Mode::Passthrough {
            return Some((upstream?.clone().sent(sending), Basis::Payload));
        }
        let Some((format, constant_bytes)) = self.largest else {
            let cadence = Cadence { mode, pacing, constant: false };
            return Some(match upstream {
                Some(upstream) => (upstream.clone().converted(cadence).sent(sending), Basis::InputSdp),
                None => (Description::presumed(cadence).sent(sending), Basis::Presumption),
            });
        };
        let cadence = Cadence {
            mode,
            pacing,
            constant: constant_bytes && (constant_packets || mode == Mode::Codestream),
        };
        // SRTP's tag counts towards the bandwidth and the size of a datagram.
        let tag = if routes.iter().any(|route| route.1.is_encrypted) { srtp::TAG } else { 0 };
        let picture_bytes = format.picture_bytes + format.picture_packets * tag as u32;
        let format = Format { input_sequential: true, picture_bytes, ..format };
        Some((Description::of_video(&format, cadence, payload_size + tag, sending), Basis::Payload))
    }
}

impl OutputSdp {
    /// A file gets only what the payload has shown. The output_sdp that has no file is finished when it is new.
    fn publish(&mut self, description: Description, basis: Basis) -> Option<Description> {
        let is_old =
            self.written.as_ref().is_some_and(|written| (&written.0, written.1) == (&description, basis));
        if is_old || self.path.is_some() && basis != Basis::Payload {
            return None;
        }
        // The version must rise with each change (RFC 8866, section 5.2). Taken from the time, it does so across a restart.
        let version = (self.version + 1).max(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        let flow = self.routes[0].0.destination;
        let mut numbered = description.clone();
        numbered.origin = (u64::from(flow.ip().to_bits()) << 16 | u64::from(flow.port()), version);
        if let Some(path) = &self.path {
            match replace(path, &numbered.to_string()) {
                Ok(()) if self.written.is_none() => info!("wrote {}", path.display()),
                Ok(()) => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.failing, true) {
                        warn!("{error}");
                    }
                    return None;
                }
            }
        }
        (self.written, self.version, self.failing) = (Some((description, basis)), version, false);
        self.path.is_none().then_some(numbered)
    }
}

/// Replaces a file in one step. A reader sees the old text or the new, never a part.
fn replace(path: &Path, text: &str) -> Result<(), capture::Error> {
    let mut file = capture::Output::create(path, &[])?;
    file.write_all(text.as_bytes()).map_err(|error| file.unwritable(error))?;
    file.finish()
}
