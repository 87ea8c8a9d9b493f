//! Keeps each output's SDP file true of its payload, and warns where an input's is not.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use config::Config;
use engine::{Format, Mode, Pacing, Settings, Status};
use sdp::{Cadence, Description, Leg, Sending};
use tracing::{info, warn};
use wire::Route;

use super::PortFacts;
use crate::setup::output_route;
use crate::{Report, StreamReport};

pub(crate) struct Publisher {
    /// By stream.
    streams: Vec<Subject>,
}

struct Subject {
    settings: Settings,
    upstream: Option<Description>,
    files: Vec<Published>,
    disagreements: Vec<String>,
    /// The largest picture since the format last changed, and whether all have been that large.
    largest: Option<(Format, bool)>,
}

struct Published {
    path: PathBuf,
    /// Two for a pair.
    routes: Vec<Route>,
    written: Option<Description>,
    version: u64,
    failing: bool,
}

impl Publisher {
    pub(crate) fn new(config: &Config, facts: &[PortFacts]) -> Self {
        let subject = |stream: &config::Stream| {
            let mut files = BTreeMap::<_, Vec<_>>::new();
            for (output, path) in
                stream.outputs.iter().filter_map(|output| Some((output, output.sdp.clone()?)))
            {
                files.entry(path).or_default().push(output_route(config, output, facts).1);
            }
            let file = |(path, routes)| Published { path, routes, written: None, version: 0, failing: false };
            let (settings, upstream) = (stream.settings(), stream.description.clone());
            Subject {
                settings,
                upstream,
                files: files.into_iter().map(file).collect(),
                disagreements: Vec::new(),
                largest: None,
            }
        };
        Self { streams: config.streams.iter().map(subject).collect() }
    }

    pub(crate) fn review(&mut self, report: &Report) {
        let grandmaster =
            report.clock.ptp.as_ref().and_then(|ptp| Some((ptp.grandmaster.as_deref()?, ptp.domain)));
        for (subject, stream) in self.streams.iter_mut().zip(&report.streams) {
            subject.note_payload(stream);
            for index in 0..subject.files.len() {
                if let Some(description) =
                    subject.describe(&stream.name, &stream.status, &subject.files[index].routes, grandmaster)
                {
                    subject.files[index].publish(description);
                }
            }
        }
    }
}

impl Subject {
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
        routes: &[Route],
        grandmaster: Option<(&str, u8)>,
    ) -> Option<Description> {
        let Settings { mode, pacing, delay, payload_size, constant_packets, payload_type, .. } =
            self.settings;
        let leg = |route: &Route| Leg {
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
                .or(upstream.map(|upstream| upstream.payload_type))?,
            mac: routes[0].source_mac,
            grandmaster,
            locked: status.schedule.is_some_and(|schedule| schedule.locked),
            delay: Some(if pacing == Pacing::Off && mode != Mode::Passthrough { 0 } else { delay }),
            upstream,
        };
        if mode == Mode::Passthrough {
            return Some(upstream?.clone().sent(sending));
        }
        let (format, constant_bytes) = self.largest?;
        let cadence = Cadence {
            mode,
            pacing,
            constant: constant_bytes && (constant_packets || mode == Mode::Codestream),
        };
        Some(Description::of_video(
            &Format { input_sequential: true, ..format },
            cadence,
            payload_size,
            sending,
        ))
    }
}

impl Published {
    fn publish(&mut self, description: Description) {
        if self.written.as_ref() == Some(&description) {
            return;
        }
        // From the time, so that the version also rises across a restart.
        let version = (self.version + 1).max(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        let flow = self.routes[0].destination;
        let mut numbered = description.clone();
        numbered.origin = (u64::from(flow.ip().to_bits()) << 16 | u64::from(flow.port()), version);
        match replace(&self.path, &numbered.to_string()) {
            Ok(()) => {
                if self.written.replace(description).is_none() {
                    info!("wrote {}", self.path.display());
                }
                (self.version, self.failing) = (version, false);
            }
            Err(error) if !std::mem::replace(&mut self.failing, true) => warn!("{error}"),
            Err(_) => {}
        }
    }
}

/// A reader sees the old text or the new, never a part.
fn replace(path: &Path, text: &str) -> Result<(), capture::Error> {
    let mut file = capture::Output::create(path, &[])?;
    file.write_all(text.as_bytes()).map_err(|error| file.unwritable(error))?;
    file.finish()
}
