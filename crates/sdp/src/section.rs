//! The lines and the media sections of a description. They are parsed here rather than by a library, because devices and
//! editors break the grammar's order, case and line ends, and an error must name its line.

use std::net::{Ipv4Addr, SocketAddrV4};

use wire::FecFormat;

use crate::{DRAFT_2018, Description, Error, Essence, JPEG_XS, Leg, LegProtection, Parameters, Parity};

const PAYLOAD_ATTRIBUTES: [&str; 5] = ["ptime", "maxptime", "framerate", "framecount", "extmap"];
const DIRECTIONS: [&str; 4] = ["sendonly", "recvonly", "sendrecv", "inactive"];

pub(crate) struct Line {
    pub(crate) number: usize,
    /// The letter in lower case, and for an attribute its name too: `c`, `a=fmtp`.
    pub(crate) key: String,
    pub(crate) value: String,
}

impl Line {
    pub(crate) fn fault(&self, message: impl Into<String>) -> Error {
        Error::Line(self.number, message.into())
    }

    pub(crate) fn word(&self, index: usize) -> &str {
        self.value.split_whitespace().nth(index).unwrap_or_default()
    }

    fn address(&self, text: &str) -> Result<Ipv4Addr, Error> {
        text.parse()
            .map_err(|_| self.fault(format!("`{text}` is not an IPv4 address, and only those are supported")))
    }
}

pub(crate) fn lines(text: &str) -> Vec<Line> {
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
pub(crate) struct Section<'a> {
    pub(crate) session: &'a [Line],
    pub(crate) own: &'a [Line],
}

impl<'a> Section<'a> {
    pub(crate) fn all(&self, key: &'a str) -> impl Iterator<Item = &'a Line> {
        let lines = if self.own.iter().any(|line| line.key == key) { self.own } else { self.session };
        lines.iter().filter(move |line| line.key == key)
    }

    pub(crate) fn first(&self, key: &'a str) -> Option<&'a Line> {
        self.all(key).next()
    }

    /// Finds the `a=rtpmap` line for JPEG XS, and the encoding that it should name. RFC 9134 is preferred to
    /// the draft.
    pub(crate) fn jpeg_xs(&self) -> Option<(&'a Line, &'static str)> {
        [("jxsv", JPEG_XS), ("jpeg-xs", DRAFT_2018)].into_iter().find_map(|(name, encoding)| {
            Some((self.all("a=rtpmap").find(|line| line.word(1).to_lowercase().starts_with(name))?, encoding))
        })
    }

    pub(crate) fn leg(&self) -> Result<Leg, Error> {
        let media = &self.own[0];
        let port = media.word(1).split('/').next().and_then(|port| port.parse().ok());
        let port = port.ok_or_else(|| media.fault(format!("`{}` is not a UDP port", media.word(1))))?;
        // The example in RFC 9134, section 8.1 has no `c=` line.
        let connection = self.first("c");
        let mut parts = connection.map_or("0.0.0.0", |line| line.word(2)).split('/');
        let address = connection.unwrap_or(media).address(parts.next().unwrap_or_default())?;
        Ok(Leg {
            destination: SocketAddrV4::new(address, port),
            source: self.sources(address)?.first().copied(),
            ttl: parts.next().and_then(|ttl| ttl.parse().ok()),
            mid: self.first("a=mid").map(|line| line.value.clone()),
        })
    }

    /// The senders that `a=source-filter` gives for a destination, in one line or in several.
    pub(crate) fn sources(&self, destination: Ipv4Addr) -> Result<Vec<Ipv4Addr>, Error> {
        let is_its = |line: &&Line| {
            line.word(0).eq_ignore_ascii_case("incl")
                && ["*", &destination.to_string()].contains(&line.word(3))
        };
        let mut sources = Vec::new();
        for line in self.all("a=source-filter").filter(is_its) {
            sources.push(line.address(line.word(4))?);
            sources.extend(
                line.value.split_whitespace().skip(5).filter_map(|word| word.parse::<Ipv4Addr>().ok()),
            );
        }
        sources.dedup();
        Ok(sources)
    }

    fn direction(&self) -> Option<&'a str> {
        let mut lines = self.own.iter().chain(self.session);
        lines.find_map(|line| line.key.strip_prefix("a=").filter(|name| DIRECTIONS.contains(name)))
    }

    /// Whether the section says that its flow is not sent.
    pub(crate) fn is_inactive(&self) -> bool {
        self.direction() == Some("inactive") || self.leg().is_ok_and(|leg| leg.destination.port() == 0)
    }

    /// Whether the section describes a flow that is sent, and says where to.
    pub(crate) fn is_used(&self) -> bool {
        // An address that cannot be read is an error later on.
        !self.is_inactive() && !self.leg().is_ok_and(|leg| leg.destination.ip().is_unspecified())
    }

    pub(crate) fn essence(&self) -> Essence {
        let rtpmap = self.all("a=rtpmap").find(|line| line.word(0) == self.own[0].word(3));
        Essence::of(self.own[0].word(0), rtpmap.map_or("", |line| line.word(1)))
    }

    /// The UDP port in `a=rtcp` (RFC 3605).
    pub(crate) fn rtcp_port(&self) -> Option<u16> {
        self.first("a=rtcp")?.word(0).parse().ok().filter(|&port| port != 0)
    }

    /// The format of a section that describes parity, or `None` for any other section.
    pub(crate) fn parity_format(&self) -> Option<FecFormat> {
        let encoding = self.first("a=rtpmap").map(|line| line.word(1).to_lowercase()).unwrap_or_default();
        if encoding.starts_with("1d-interleaved-parityfec") || encoding.contains("2022-1") {
            return Some(FecFormat::St2022_1);
        }
        let is_repair_flow = self.own.iter().any(|line| line.key == "a=fec-repair-flow");
        (is_repair_flow || self.own[0].word(2).eq_ignore_ascii_case("UDP/FEC") || encoding.contains("2022-5"))
            .then_some(FecFormat::St2022_5)
    }

    pub(crate) fn is_in(&self, group: &Line) -> bool {
        self.first("a=mid")
            .is_some_and(|mid| group.value.split_whitespace().skip(1).any(|name| name == mid.value))
    }

    /// `groups` are the `FEC-FR` groups, which join a section to its parity (RFC 5956, section 4.1). The first parity
    /// section is taken for the columns, and a second for the rows.
    pub(crate) fn protection(&self, groups: &[&Line], sections: &[Section]) -> LegProtection {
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

    pub(crate) fn payload(&self) -> Result<Description, Error> {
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
        let mut warnings = Vec::new();
        let fmtp = of_payload("a=fmtp").map(|line| (line, &line.value[number.len()..]));
        let parameters = match fmtp {
            Some((line, text)) if jpeg_xs.is_some() => {
                Parameters::of_jpeg_xs(text, &mut warnings).map_err(|error| line.fault(error))?
            }
            _ => Parameters::parse(fmtp.map_or("", |it| it.1)),
        };
        let as_offered = fmtp.filter(|_| !warnings.is_empty()).map(|it| Parameters::parse(it.1));
        if self.all("c").count() > 1
            || self.first("c").is_some_and(|line| line.word(2).split('/').nth(2).is_some_and(|it| it != "1"))
        {
            warnings.push(format!(
                "the section in line {} has several addresses, and only the first is received",
                media.number
            ));
        }
        let bandwidth = self.all("b").filter_map(|line| line.value.split_once(':'));
        let bandwidth =
            bandwidth.filter(|(kind, _)| kind.eq_ignore_ascii_case("AS")).map(|it| it.1.trim()).next();
        let kilobits_per_second = bandwidth.and_then(|text| text.parse().ok());
        if let (Some(text), None) = (bandwidth, kilobits_per_second) {
            warnings.push(format!("b=AS:{text} is ignored: it must be a whole number of kb/s"));
        }
        let attributes = self.own.iter().filter(|line| {
            line.key.strip_prefix("a=").is_some_and(|name| PAYLOAD_ATTRIBUTES.contains(&name))
        });
        let attributes = attributes.chain(self.all("a=hkep"));
        Ok(Description {
            media: media.word(0).to_lowercase(),
            payload_type,
            encoding: encoding.into(),
            parameters,
            as_offered,
            warnings,
            kilobits_per_second,
            reference_clocks: self.all("a=ts-refclk").map(|line| line.value.clone()).collect(),
            media_clock: self.first("a=mediaclk").map(|line| line.value.clone()),
            privacy: self.first("a=privacy").map(|line| line.value.clone()),
            attributes: attributes.map(|line| format!("{}:{}", &line.key[2..], line.value)).collect(),
            direction: self.direction().map(Into::into),
            hkep_line: self.first("a=hkep").map(|line| line.number),
            ..Description::default()
        })
    }
}
