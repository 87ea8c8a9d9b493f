//! Reads a description, and notes where it departs from the standards.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use engine::InputFormat;
use jpegxs::FrameRate;

use crate::choice::Choice;
use crate::section::{Section, lines};
use crate::{Description, Wanted, decode};

/// The length in bytes of the longest description that is read: 1 MiB.
pub const MAX_FILE_SIZE: usize = 1 << 20;
const MAX_SECTIONS: usize = 256;
const MAX_PARITY_GROUPS: usize = 16;

/// Why a description cannot be read, or its stream cannot be converted.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file cannot be read.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The description is longer than [`MAX_FILE_SIZE`].
    #[error("an SDP file may be at most 1 MiB; is this the right file?")]
    TooLarge,
    /// The text has no `m=` line.
    #[error("this is no session description: it has no m= line")]
    NoMedia,
    /// The line with this number, counted from 1, is invalid for the reason given.
    #[error("line {0}: {1}")]
    Line(usize, String),
    /// The payload is encrypted, as `a=privacy` shows.
    #[error(
        "a=privacy says that the payload is encrypted, so its slices cannot be found; it can only pass through"
    )]
    Encrypted,
    /// The stream has this media type, which is not JPEG XS.
    #[error("it describes {0}, not video/jxsv or video/jpeg-xs; such a stream can only pass through")]
    NotJpegXs(String),
    /// The stream is interlaced, which the 2018 draft's format cannot carry.
    #[error("it says `interlace`, but video/jpeg-xs cannot carry interlaced video; remove that")]
    InterlacedDraft,
}

impl Description {
    /// Reads a file, and [parses](Self::parse) it.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::load_for(path, Wanted::default())
    }

    /// Reads a file, and takes the stream that is wanted.
    pub fn load_for(path: &Path, wanted: Wanted) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
        Self::parse_for(&bytes, wanted)
    }

    /// Whether a file starts as a description does, whatever it is called.
    pub fn is_in(path: &Path) -> bool {
        let mut start = Vec::new();
        // Looking into a pipe would empty it.
        let read = path.is_file()
            && File::open(path).and_then(|file| file.take(256).read_to_end(&mut start)).is_ok();
        read && matches!(decode(&start).trim_start().to_lowercase().get(..2), Some("v=" | "m="))
    }

    /// Reads a description in any encoding that [`decode`] accepts. If it has several streams, the first JPEG
    /// XS stream is taken, or else the first stream.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Self::parse_for(bytes, Wanted::default())
    }

    /// Works as [`parse`](Self::parse), but takes the stream that is wanted.
    pub fn parse_for(bytes: &[u8], wanted: Wanted) -> Result<Self, Error> {
        if bytes.len() > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        let lines = lines(&decode(bytes));
        let (session, media) =
            lines.split_at(lines.iter().position(|line| line.key == "m").ok_or(Error::NoMedia)?);
        let sections: Vec<_> =
            media.chunk_by(|_, next| next.key != "m").map(|own| Section { session, own }).collect();
        if let Some(extra) = sections.get(MAX_SECTIONS) {
            return Err(
                extra.own[0].fault(format!("a description may have at most {MAX_SECTIONS} media sections"))
            );
        }
        let groups = |kind: &'static str| {
            lines
                .iter()
                .filter(move |line| line.key == "a=group" && line.word(0).eq_ignore_ascii_case(kind))
                .take(MAX_SECTIONS)
        };
        let choice = Choice::new(&sections, &Vec::from_iter(groups("DUP")), wanted)?;
        let mut description = sections[choice.payload].payload()?;
        let chosen: Vec<_>;
        (chosen, description.legs) = choice.legs.into_iter().unzip();
        description.unused_leg = choice.unused_leg;
        description.warnings.extend(choice.warnings);
        if let (&[first, second], None) = (&chosen[..], choice.unused_leg)
            && first != second
        {
            let other = sections[second].payload()?;
            if (&other.encoding, &other.parameters) != (&description.encoding, &description.parameters) {
                description
                    .deviations
                    .push("the two legs differ in a=rtpmap or a=fmtp; the first is used".into());
            }
            description.privacy = description.privacy.or(other.privacy);
            description.hkep_line = description.hkep_line.or(other.hkep_line);
        }
        description.is_inactive = chosen.iter().all(|&index| sections[index].is_inactive());
        description
            .warnings
            .extend(description.is_inactive.then(|| "no leg is sent: each is inactive or has port 0".into()));
        let mut media_lines = chosen.iter().map(|&index| &sections[index].own[0]);
        description.srtp_line = media_lines
            .find(|line| line.word(2).to_uppercase().contains("SAVP"))
            .map_or(0, |line| line.number);
        description.set_rtcp_ports(chosen.iter().map(|&index| sections[index].rtcp_port()));
        let parity_groups: Vec<_> = groups("FEC-FR").chain(groups("FEC")).take(MAX_PARITY_GROUPS).collect();
        description.set_protection(
            chosen.iter().map(|&index| sections[index].protection(&parity_groups, &sections)),
        );
        let summary = |(index, section): (usize, &Section)| {
            (section.own[0].value.clone(), chosen.iter().position(|&leg| leg == index))
        };
        description.sections = sections.iter().enumerate().map(summary).collect();
        let of_session = |key| session.iter().find(|line| line.key == key);
        description.name = of_session("s").map(|line| line.value.clone()).unwrap_or_default();
        let number = |index| of_session("o").and_then(|line| line.word(index).parse().ok()).unwrap_or(0);
        description.origin = (number(1), number(2));
        description.note_deviations();
        Ok(description)
    }

    /// The frame rate, from `exactframerate` or else from `a=framerate`.
    pub fn rate(&self) -> Option<FrameRate> {
        let attribute = || self.attributes.iter().find_map(|attribute| attribute.strip_prefix("framerate:"));
        self.parameters.get("exactframerate").or_else(attribute)?.parse().ok()
    }

    fn note_deviations(&mut self) {
        let (parameters, format) = (&self.parameters, self.payload_format());
        let (is_jpeg_xs, is_draft) = (format.is_some(), format == Some(InputFormat::Draft2018));
        let (exact, claims_22) = (
            parameters.get("exactframerate"),
            parameters.get("SSN").is_some_and(|name| name.starts_with("ST2110-22")) && !is_draft,
        );
        let found = [
            (
                self.used_legs().any(|(_, leg)| leg.destination.ip().is_unspecified()),
                "it gives no address in a c= line",
            ),
            (
                is_jpeg_xs && !is_draft && !parameters.has("packetmode"),
                "packetmode is missing, which RFC 9134 requires",
            ),
            (is_draft && self.is_interlaced(), "the 2018 draft cannot carry interlaced video"),
            (is_draft && !parameters.has("TP"), "TP is missing, which the 2018 draft requires"),
            (is_draft && !parameters.has("SSN"), "SSN is missing, which the 2018 draft requires"),
            (
                is_jpeg_xs && exact.is_some() && exact != self.rate().map(|rate| rate.to_string()).as_deref(),
                "exactframerate is not in lowest terms",
            ),
            (self.payload_type < 96 && is_jpeg_xs, "the payload type is not a dynamic one, from 96 to 127"),
            (self.reference_clocks.is_empty(), "a=ts-refclk is missing, which ST 2110-10 requires"),
            (self.media_clock.is_none(), "a=mediaclk is missing, which ST 2110-10 requires"),
            (claims_22 && !parameters.has("TP"), "TP is missing, which ST 2110-22 requires"),
            (claims_22 && self.kilobits_per_second.is_none(), "b=AS is missing, which ST 2110-22 requires"),
            (
                claims_22 && !(parameters.has("width") && parameters.has("height") && self.rate().is_some()),
                "width, height or the frame rate is missing, which ST 2110-22 requires",
            ),
            (
                parameters.get("SSN") == Some("ST2110-22:2019") && parameters.get("TP") == Some("2110TPN"),
                "TP=2110TPN came only with ST 2110-22:2022",
            ),
        ];
        self.deviations.extend(self.warnings.iter().cloned());
        self.deviations.extend(found.into_iter().filter(|found| found.0).map(|found| found.1.into()));
    }
}
