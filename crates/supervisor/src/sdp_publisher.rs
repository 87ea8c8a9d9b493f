//! Keeps each output's SDP in step with its payload, and warns where an input's SDP disagrees with the payload.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use config::Config;
use engine::{Format, Mode, Nanos, Pacing, Settings, Status};
use model::{Basis, OutputDescription, Report, StreamReport};
use sdp::{Cadence, Description, Leg, LegProtection, Parity, Sending};
use tracing::{info, warn};
use wire::Route;
use worker::PortFacts;

use crate::origin::{Origin, carry_over};
use crate::routes::output_route;

const USUAL_PAYLOAD_TYPE: u8 = 112;
/// The `interlace_mode` of the video support box (ISO/IEC 21122-3).
const BOTTOM_FIELD_FIRST: u8 = 2;
/// Timestamps that are further from the departures than this count from another epoch, and give no `TSDELAY`.
const MAX_TIMESTAMP_DELAY: Nanos = 1_000_000_000;
/// `TSDELAY` follows the schedule in steps of this size, so that jitter and drift do not keep changing the SDP.
const TIMESTAMP_DELAY_STEP: Nanos = 250_000;

#[derive(Default)]
pub(crate) struct SdpPublisher {
    /// By stream.
    streams: Vec<StreamSdp>,
    /// The grandmaster and the domain that the configuration names for the system's clock.
    grandmaster: Option<(String, u8)>,
}

struct StreamSdp {
    settings: Settings,
    upstream: Option<Description>,
    /// The SDP for the report comes first, and then those that are written to files.
    outputs: Vec<OutputSdp>,
    disagreements: Vec<String>,
    /// The largest picture since the format last changed, and whether all have been that large.
    largest: Option<(Format, bool)>,
    timestamp_delay: Option<Nanos>,
    kept_payload_type: Option<u8>,
}

/// One output, as an SDP describes it.
struct OutputLeg {
    route: Route,
    protection: LegProtection,
    /// The port of its RTCP, if that is not the usual one.
    rtcp_port: Option<u16>,
}

struct OutputSdp {
    path: Option<PathBuf>,
    /// Two for a pair.
    routes: Vec<OutputLeg>,
    written: Option<(Description, Basis)>,
    version: u64,
    failing: bool,
}

impl SdpPublisher {
    pub(crate) fn change(&mut self, config: &Config, origins: &[Origin], facts: &[PortFacts]) {
        self.grandmaster = config.clock.grandmaster().map(|identity| (identity, config.clock.domain()));
        carry_over(&mut self.streams, origins, |index, old| {
            let stream = &config.streams[index];
            let route = |(number, (output, protection)): (usize, (&config::Output, &config::Protection))| {
                let parity = protection.flow.fec.zip(protection.column_flow);
                let parity =
                    parity.map(|(fec, columns)| Parity::of_sender(fec, columns, protection.row_flow));
                let rtcp_port = stream.rtcp_of_output(number).map(|ports| ports.destination);
                OutputLeg {
                    route: output_route(config, output, facts).1,
                    protection: LegProtection::new(
                        parity,
                        protection.flow.keys.is_some() || stream.passes_srtp(),
                    ),
                    rtcp_port: rtcp_port.filter(|&port| port - 1 != output.address.0.port()),
                }
            };
            let (mut files, outputs) = (BTreeMap::<_, Vec<_>>::new(), stream.protected_outputs().enumerate());
            for (output, path) in outputs.clone().filter_map(|output| Some((output, output.1.0.sdp.clone()?)))
            {
                files.entry(path).or_default().push(route(output));
            }
            // Any two outputs are a pair, unless their files say otherwise.
            let pair = outputs.take(2).filter(|(_, (output, _))| output.sdp == stream.outputs[0].sdp);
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
                timestamp_delay: None,
                kept_payload_type: None,
            }
        });
    }

    /// `kept` has each stream's payload type, if that has been given out.
    pub(crate) fn review(&mut self, report: &mut Report, kept: impl Iterator<Item = Option<u8>>) {
        let followed =
            report.clock.ptp.as_ref().and_then(|ptp| Some((ptp.grandmaster.as_deref()?, ptp.domain)));
        let grandmaster =
            followed.or(self.grandmaster.as_ref().map(|(identity, domain)| (&**identity, *domain)));
        for ((sdp, stream), kept) in self.streams.iter_mut().zip(&mut report.streams).zip(kept) {
            sdp.kept_payload_type = kept;
            sdp.note_payload(stream);
            sdp.note_schedule(&stream.status);
            let boxes = sdp.largest.filter(|it| it.0.interlaced).and_then(|it| it.0.boxes.video);
            let facts = PayloadFacts {
                keeps_payload_type: kept.is_some(),
                is_bottom_field_first: boxes.is_some_and(|video| video.interlace_mode == BOTTOM_FIELD_FIRST),
            };
            if stream.description.as_deref().is_some_and(|known| PayloadFacts::of(known) != facts) {
                let known = stream.description.take().map(|it| (it.description.clone(), it.basis));
                stream.description = known.map(|(description, basis)| facts.with(description, basis));
            }
            for index in 0..sdp.outputs.len() {
                let routes = &sdp.outputs[index].routes;
                let Some((mut description, basis)) =
                    sdp.describe(&stream.name, &stream.status, routes, grandmaster)
                else {
                    continue;
                };
                description.set_protection(routes.iter().map(|leg| leg.protection));
                description.set_rtcp_ports(routes.iter().map(|leg| leg.rtcp_port));
                sdp.timestamp_delay.inspect(|&delay| description.set_timestamp_delay(delay));
                if let Some(description) = sdp.outputs[index].publish(description, basis) {
                    stream.description = Some(facts.with(description, basis));
                }
            }
        }
    }

    /// The index and the payload type of each stream that has written an SDP file, and does not keep its type yet.
    pub(crate) fn payload_types_in_files(&self) -> impl Iterator<Item = (usize, u8)> {
        let streams = self.streams.iter().enumerate().filter(|(_, sdp)| sdp.kept_payload_type.is_none());
        streams.filter_map(|(index, sdp)| Some((index, sdp.outputs.get(1)?.written.as_ref()?.0.payload_type)))
    }
}

/// What NMOS must know of an output, and an SDP cannot say.
#[derive(Clone, Copy, PartialEq)]
struct PayloadFacts {
    keeps_payload_type: bool,
    is_bottom_field_first: bool,
}

impl PayloadFacts {
    fn of(known: &OutputDescription) -> Self {
        Self {
            keeps_payload_type: known.keeps_payload_type,
            is_bottom_field_first: known.is_bottom_field_first,
        }
    }

    fn with(self, description: Description, basis: Basis) -> Arc<OutputDescription> {
        let mut known = OutputDescription::new(description, basis);
        known.keeps_payload_type = self.keeps_payload_type;
        known.is_bottom_field_first = self.is_bottom_field_first;
        known.into()
    }
}

impl StreamSdp {
    fn note_schedule(&mut self, status: &Status) {
        let Some(schedule) = status.schedule else { return };
        let delay =
            Nanos::try_from(schedule.timestamp_delay_ns).ok().filter(|&delay| delay < MAX_TIMESTAMP_DELAY);
        let is_near = delay
            .zip(self.timestamp_delay)
            .is_some_and(|(new, old)| new.abs_diff(old) < TIMESTAMP_DELAY_STEP);
        self.timestamp_delay = if is_near { self.timestamp_delay } else { delay };
    }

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
        routes: &[OutputLeg],
        grandmaster: Option<(&str, u8)>,
    ) -> Option<(Description, Basis)> {
        let Settings { mode, pacing, delay, payload_size, constant_packets, payload_type, .. } =
            self.settings;
        let leg = |OutputLeg { route, .. }: &OutputLeg| Leg {
            destination: route.destination,
            source: Some(*route.source.ip()),
            ttl: Some(route.ttl),
            mid: None,
        };
        let upstream = self.upstream.as_ref();
        let sending = Sending {
            name,
            legs: routes.iter().map(leg).collect(),
            payload_type: self
                .kept_payload_type
                .or(status.rtp.map(|rtp| rtp.payload_type))
                .or(payload_type)
                .or(upstream.map(|upstream| upstream.payload_type))
                .unwrap_or(USUAL_PAYLOAD_TYPE),
            macs: routes.iter().map(|leg| leg.route.source_mac).collect(),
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
        let tag = if routes.iter().any(|leg| leg.protection.is_encrypted) { srtp::TAG } else { 0 };
        let picture_bytes = format.picture_bytes + format.picture_packets * tag as u32;
        let format = Format { input_sequential: true, picture_bytes, ..format };
        Some((Description::of_video(&format, cadence, payload_size + tag, sending), Basis::Payload))
    }
}

impl OutputSdp {
    /// A file gets only what the payload has shown. The SDP that has no file is finished when it is new.
    fn publish(&mut self, description: Description, basis: Basis) -> Option<Description> {
        let is_old =
            self.written.as_ref().is_some_and(|written| (&written.0, written.1) == (&description, basis));
        if is_old || self.path.is_some() && basis != Basis::Payload {
            return None;
        }
        // The version must rise with each change (RFC 8866, section 5.2). Taken from the time, it does so across a restart.
        let version = (self.version + 1).max(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        let flow = self.routes[0].route.destination;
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
