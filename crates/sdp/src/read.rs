//! Reads a description. Lines are parsed here rather than by a library, because devices and editors break the
//! grammar's order, case and line ends, and an error must name its line.

use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use engine::InputFormat;
use jpegxs::FrameRate;
use wire::FecFormat;

use crate::{DRAFT_2018, Description, JPEG_XS, Leg, LegProtection, Parameters, Parity, decode};

/// The length in bytes of the longest description that is read: 1 MiB.
pub const MAX_FILE_SIZE: usize = 1 << 20;
const MAX_SECTIONS: usize = 256;
const MAX_PARITY_GROUPS: usize = 16;
const PAYLOAD_ATTRIBUTES: [&str; 5] = ["ptime", "maxptime", "framerate", "framecount", "extmap"];
const DIRECTIONS: [&str; 4] = ["sendonly", "recvonly", "sendrecv", "inactive"];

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

struct Line {
    number: usize,
    /// The letter in lower case, and for an attribute its name too: `c`, `a=fmtp`.
    key: String,
    value: String,
}

impl Line {
    fn fault(&self, message: impl Into<String>) -> Error {
        Error::Line(self.number, message.into())
    }

    fn word(&self, index: usize) -> &str {
        self.value.split_whitespace().nth(index).unwrap_or_default()
    }

    fn address(&self, text: &str) -> Result<Ipv4Addr, Error> {
        text.parse()
            .map_err(|_| self.fault(format!("`{text}` is not an IPv4 address, and only those are supported")))
    }
}

fn lines(text: &str) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty()) {
        match (line.as_bytes(), lines.last_mut()) {
            ([letter, b'=', ..], _) if letter.is_ascii_alphabetic() => {
                let (letter, value) = (letter.to_ascii_lowercase() as char, line[2..].trim());
                let (name, rest) = value.split_once(':').unwrap_or((value, ""));
                let (key, value) = if letter == 'a' {
                    (format!("a={}", name.trim().to_lowercase()), rest.trim())
                } else {
                    (letter.into(), value)
                };
                lines.push(Line { number, key, value: value.into() });
            }
            // This continues an `a=fmtp` line that was wrapped to fit a page or an email.
            (_, Some(last)) if last.key == "a=fmtp" && !line.starts_with('#') => {
                last.value.extend(last.value.bytes().all(|byte| byte.is_ascii_digit()).then_some(' '));
                last.value.push_str(line.trim_start_matches('\\'));
            }
            _ => {}
        }
    }
    lines
}

/// A media section, which falls back on the lines of the session.
struct Section<'a> {
    session: &'a [Line],
    own: &'a [Line],
}

impl<'a> Section<'a> {
    fn all(&self, key: &'a str) -> impl Iterator<Item = &'a Line> {
        let lines = if self.own.iter().any(|line| line.key == key) { self.own } else { self.session };
        lines.iter().filter(move |line| line.key == key)
    }

    fn first(&self, key: &'a str) -> Option<&'a Line> {
        self.all(key).next()
    }

    /// Finds the `a=rtpmap` line for JPEG XS, and the encoding that it should name. RFC 9134 is preferred to
    /// the draft.
    fn jpeg_xs(&self) -> Option<(&'a Line, &'static str)> {
        [("jxsv", JPEG_XS), ("jpeg-xs", DRAFT_2018)].into_iter().find_map(|(name, encoding)| {
            Some((self.all("a=rtpmap").find(|line| line.word(1).to_lowercase().starts_with(name))?, encoding))
        })
    }

    fn leg(&self) -> Result<Leg, Error> {
        let media = &self.own[0];
        let port = media.word(1).split('/').next().and_then(|port| port.parse().ok());
        let port = port.ok_or_else(|| media.fault(format!("`{}` is not a UDP port", media.word(1))))?;
        // The example in RFC 9134, section 8.1 has no `c=` line.
        let connection = self.first("c");
        let mut parts = connection.map_or("0.0.0.0", |line| line.word(2)).split('/');
        let address = connection.unwrap_or(media).address(parts.next().unwrap_or_default())?;
        let is_its = |line: &&Line| {
            line.word(0).eq_ignore_ascii_case("incl") && ["*", &address.to_string()].contains(&line.word(3))
        };
        Ok(Leg {
            destination: SocketAddrV4::new(address, port),
            source: self
                .all("a=source-filter")
                .find(is_its)
                .map(|line| line.address(line.word(4)))
                .transpose()?,
            ttl: parts.next().and_then(|ttl| ttl.parse().ok()),
            mid: self.first("a=mid").map(|line| line.value.clone()),
        })
    }

    /// The format of a section that describes parity, or `None` for any other section.
    fn parity_format(&self) -> Option<FecFormat> {
        let encoding = self.first("a=rtpmap").map(|line| line.word(1).to_lowercase()).unwrap_or_default();
        if encoding.starts_with("1d-interleaved-parityfec") || encoding.contains("2022-1") {
            return Some(FecFormat::St2022_1);
        }
        let is_repair_flow = self.own.iter().any(|line| line.key == "a=fec-repair-flow");
        (is_repair_flow || self.own[0].word(2).eq_ignore_ascii_case("UDP/FEC") || encoding.contains("2022-5"))
            .then_some(FecFormat::St2022_5)
    }

    fn is_in(&self, group: &Line) -> bool {
        self.first("a=mid")
            .is_some_and(|mid| group.value.split_whitespace().skip(1).any(|name| name == mid.value))
    }

    /// `groups` are the `FEC-FR` groups, which join a section to its parity (RFC 5956, section 4.1). The first parity
    /// section is taken for the columns, and a second for the rows.
    fn protection(&self, groups: &[&Line], sections: &[Section]) -> LegProtection {
        let groups: Vec<_> = groups.iter().filter(|group| self.is_in(group)).collect();
        let grouped = sections.iter().filter(|other| groups.iter().any(|group| other.is_in(group)));
        let mut flows = grouped
            .filter_map(|other| Some((other.parity_format()?, other.leg().ok()?.destination)))
            .filter(|(_, flow)| flow.port() != 0 && !flow.ip().is_unspecified());
        let parity = flows.next().map(|(format, columns)| {
            let rows = flows.next().map(|it| it.1).filter(|rows| rows.ip() == columns.ip());
            Parity { format, columns, rows, matrix: None }
        });
        LegProtection::new(parity, self.own[0].word(2).to_uppercase().contains("SAVP"))
    }

    fn payload(&self) -> Result<Description, Error> {
        let (media, jpeg_xs) = (&self.own[0], self.jpeg_xs());
        let (named_in, number) = jpeg_xs.map_or((media, media.word(3)), |(line, _)| (line, line.word(0)));
        let payload_type = number.parse().ok().filter(|&number: &u8| number < 128);
        let payload_type = payload_type
            .ok_or_else(|| named_in.fault(format!("`{number}` is not a payload type from 0 to 127")))?;
        let of_payload = |key| self.all(key).find(|line| line.word(0) == number);
        let encoding = match jpeg_xs {
            Some((line, encoding)) if !line.word(1).eq_ignore_ascii_case(encoding) => {
                return Err(line.fault(format!("`{}` is invalid: it must be {encoding}", line.word(1))));
            }
            Some((_, encoding)) => encoding,
            None => of_payload("a=rtpmap").map_or("", |line| line.word(1)),
        };
        let parse = |line: &Line| {
            Parameters::parse(&line.value[number.len()..], jpeg_xs.is_some())
                .map_err(|error| line.fault(error.to_string()))
        };
        let bandwidth = self.all("b").find_map(|line| {
            Some((
                line,
                line.value.split_once(':').filter(|(kind, _)| kind.eq_ignore_ascii_case("AS"))?.1.trim(),
            ))
        });
        let kilobits = |(line, text): (&Line, &str)| {
            text.parse()
                .map_err(|_| line.fault(format!("b=AS:{text} is invalid: it must be a whole number of kb/s")))
        };
        let attributes = self.own.iter().filter(|line| {
            line.key.strip_prefix("a=").is_some_and(|name| PAYLOAD_ATTRIBUTES.contains(&name))
        });
        Ok(Description {
            media: media.word(0).to_lowercase(),
            payload_type,
            encoding: encoding.into(),
            parameters: of_payload("a=fmtp").map(parse).transpose()?.unwrap_or_default(),
            kilobits_per_second: bandwidth.map(kilobits).transpose()?,
            reference_clocks: self.all("a=ts-refclk").map(|line| line.value.clone()).collect(),
            media_clock: self.first("a=mediaclk").map(|line| line.value.clone()),
            privacy: self.first("a=privacy").map(|line| line.value.clone()),
            attributes: attributes.map(|line| format!("{}:{}", &line.key[2..], line.value)).collect(),
            direction: self.own.iter().chain(self.session).find_map(|line| {
                Some(line.key.strip_prefix("a=").filter(|name| DIRECTIONS.contains(name))?.into())
            }),
            ..Description::default()
        })
    }
}

impl Description {
    /// Reads a file, and [parses](Self::parse) it.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
        Self::parse(&bytes)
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
        let first = sections.iter().position(|section| section.jpeg_xs().is_some());
        let first =
            first.or_else(|| sections.iter().position(|it| it.parity_format().is_none())).unwrap_or(0);
        let mut description = sections[first].payload()?;
        let mut chosen = vec![first];

        // `a=group:DUP` names the two legs of a pair (RFC 7104, section 3.1).
        let groups = |kind: &'static str| {
            lines
                .iter()
                .filter(move |line| line.key == "a=group" && line.word(0).eq_ignore_ascii_case(kind))
                .take(MAX_SECTIONS)
        };
        if let Some(group) = groups("DUP").find(|group| sections[first].is_in(group)) {
            let second = (0..sections.len()).find(|&index| index != first && sections[index].is_in(group));
            let second = second.ok_or_else(|| {
                group.fault("group:DUP names a second section that is not there; check a=mid")
            })?;
            let other = sections[second].payload()?;
            if (&other.encoding, &other.parameters) != (&description.encoding, &description.parameters) {
                description
                    .deviations
                    .push("the two legs differ in a=rtpmap or a=fmtp; the first is used".into());
            }
            description.privacy = description.privacy.or(other.privacy);
            chosen.push(second);
        }
        description.legs = chosen.iter().map(|&index| sections[index].leg()).collect::<Result<_, _>>()?;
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
                self.legs.iter().any(|leg| leg.destination.ip().is_unspecified()),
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
        self.deviations.extend(found.into_iter().filter(|found| found.0).map(|found| found.1.into()));
    }
}
