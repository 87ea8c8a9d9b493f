//! Session descriptions (RFC 8866) of JPEG XS streams and their companions: read as people save them, and
//! written from the real payload.

mod answer;
mod choice;
mod essence;
mod output;
mod parameters;
mod payload;
mod protection;
mod read;
mod section;
mod text;
mod write;

use std::net::{Ipv4Addr, SocketAddrV4};

pub use answer::Answer;
pub use choice::Wanted;
use engine::InputFormat;
pub use essence::Essence;
pub use output::{Cadence, Sending};
pub use parameters::Parameters;
pub use protection::{LegProtection, Parity, without_keys};
pub use read::{Error, MAX_FILE_SIZE};
use serde::Serialize;
pub use text::decode;

const JPEG_XS: &str = "jxsv/90000";
const DRAFT_2018: &str = "jpeg-xs/90000";

/// One stream, on one leg or on the two of an ST 2022-7 pair. `Display` is its SDP.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Description {
    /// The session's name, from the `s=` line.
    pub name: String,
    /// The session's id and version.
    #[serde(skip)]
    pub origin: (u64, u64),
    /// The flow of each media section. There are two if `a=group:DUP` pairs them (RFC 7104, section 3.1).
    pub legs: Vec<Leg>,
    /// The media type in the `m=` line, such as `video`.
    pub media: String,
    /// The RTP payload type, from 0 to 127.
    pub payload_type: u8,
    /// The encoding and clock rate in `a=rtpmap`, such as `jxsv/90000`.
    pub encoding: String,
    /// The format parameters in `a=fmtp`.
    pub parameters: Parameters,
    /// The bandwidth in `b=AS`, which includes the IP, UDP and RTP headers (ST 2110-22).
    pub kilobits_per_second: Option<u64>,
    /// The value of each `a=ts-refclk` line (RFC 7273, section 4.8).
    pub reference_clocks: Vec<String>,
    /// The value of `a=mediaclk` (RFC 7273, section 5.4).
    pub(crate) media_clock: Option<String>,
    /// The value of `a=privacy`, which is present if the payload is encrypted.
    pub privacy: Option<String>,
    /// The other attributes that describe the payload, such as `ptime:1`.
    pub attributes: Vec<String>,
    /// A sentence for each departure from the standards that does not stop the description being used.
    pub deviations: Vec<String>,
    /// By leg. It is empty if no leg is protected.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    protection: Vec<LegProtection>,
    /// The second leg's reference clock, if each leg names its own interface.
    #[serde(skip)]
    second_clock: Option<String>,
    #[serde(skip)]
    direction: Option<String>,
    /// The deviations that cost a leg or a value.
    #[serde(skip)]
    warnings: Vec<String>,
    /// The parameters as they were written, if some have been mended or left out.
    #[serde(skip)]
    as_offered: Option<Parameters>,
    /// The leg of a pair that is inactive or has no address, while the other is sent.
    #[serde(skip)]
    unused_leg: Option<usize>,
    #[serde(skip)]
    is_inactive: bool,
    /// By leg: the UDP port in `a=rtcp`. It is empty if no leg has one.
    #[serde(skip)]
    rtcp_ports: Vec<Option<u16>>,
    /// The numbers of the lines that say `SAVP` and `a=hkep`, for errors.
    #[serde(skip)]
    srtp_line: usize,
    #[serde(skip)]
    hkep_line: Option<usize>,
    /// Each `m=` line of the file, with the leg that it describes.
    #[serde(skip)]
    sections: Vec<(String, Option<usize>)>,
}

/// The addresses of one flow of a stream.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Leg {
    /// The address in the `c=` line, and the UDP port in the `m=` line.
    pub destination: SocketAddrV4,
    /// The sender in `a=source-filter` (RFC 4570, section 3), or `None` for any sender.
    pub source: Option<Ipv4Addr>,
    /// The time to live that follows a multicast address in the `c=` line.
    pub ttl: Option<u8>,
    /// The value of `a=mid`, by which `a=group` names the media section.
    pub mid: Option<String>,
}

impl Description {
    /// The JPEG XS payload format that the encoding names, or `None` if the stream is not JPEG XS.
    pub fn payload_format(&self) -> Option<InputFormat> {
        match self.encoding.as_str() {
            JPEG_XS => Some(InputFormat::Rfc9134),
            DRAFT_2018 => Some(InputFormat::Draft2018),
            _ => None,
        }
    }

    /// What the stream carries.
    pub fn essence(&self) -> Essence {
        Essence::of(&self.media, &self.encoding)
    }

    /// Each leg with its index, but for one of a pair that is inactive or has no address.
    pub fn used_legs(&self) -> impl Iterator<Item = (usize, &Leg)> + Clone {
        self.legs.iter().enumerate().filter(|leg| Some(leg.0) != self.unused_leg)
    }

    /// Whether every leg is inactive or has port 0.
    pub fn is_inactive(&self) -> bool {
        self.is_inactive
    }

    /// A sentence for each leg that has been left out, and for each value that has been mended or ignored.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The UDP port that `a=rtcp` gives the leg with this index.
    pub fn rtcp_port(&self, leg: usize) -> Option<u16> {
        *self.rtcp_ports.get(leg)?
    }

    /// Sets the UDP port in each leg's `a=rtcp`.
    pub fn set_rtcp_ports(&mut self, legs: impl IntoIterator<Item = Option<u16>>) {
        self.rtcp_ports = legs.into_iter().collect();
        if self.rtcp_ports.iter().all(Option::is_none) {
            self.rtcp_ports.clear();
        }
    }

    /// Whether a leg that is used has SRTP.
    pub fn is_srtp(&self) -> bool {
        self.used_legs().any(|(leg, _)| self.protection(leg).is_encrypted)
    }

    /// How the leg with this index is protected.
    pub fn protection(&self, leg: usize) -> LegProtection {
        self.protection.get(leg).copied().unwrap_or_default()
    }

    /// Says how each leg is protected.
    pub fn set_protection(&mut self, legs: impl IntoIterator<Item = LegProtection>) {
        self.protection = legs.into_iter().collect();
        if self.protection.iter().all(|leg| *leg == LegProtection::default()) {
            self.protection.clear();
        }
    }

    /// Whether `a=fmtp` has the `interlace` flag (RFC 9134, section 7.1).
    pub fn is_interlaced(&self) -> bool {
        self.parameters.has("interlace")
    }

    /// The description as a table of several lines, for people to read.
    pub fn summary(&self) -> String {
        let leg = |leg: &Leg| {
            (
                "Flow",
                format!(
                    "{} from {}",
                    leg.destination,
                    leg.source.map_or("any source".into(), |source| source.to_string())
                ),
            )
        };
        let mut rows: Vec<_> = self.legs.iter().map(leg).collect();
        for parity in self.protection.iter().filter_map(|leg| leg.parity) {
            let flows: Vec<_> = parity.flows().map(|flow| flow.to_string()).collect();
            rows.push(("Parity", format!("ST {} to {}", parity.format.name(), flows.join(" and "))));
        }
        rows.extend(
            self.protection.iter().any(|leg| leg.is_encrypted).then(|| ("Encryption", "SRTP".into())),
        );
        rows.push((
            "Payload",
            format!("{}/{}, payload type {}", self.media, self.encoding, self.payload_type),
        ));
        rows.push(("Parameters", self.parameters.to_string()));
        rows.extend(self.kilobits_per_second.map(|rate| ("Bandwidth", format!("{rate} kb/s"))));
        rows.extend(
            self.reference_clocks.iter().chain(&self.media_clock).map(|clock| ("Clock", clock.clone())),
        );
        rows.extend(
            self.privacy.iter().map(|_| ("Privacy", "encrypted, so it can only pass through".into())),
        );
        rows.extend(self.deviations.iter().map(|deviation| ("Deviation", deviation.clone())));
        rows.extend(self.deviations.is_empty().then(|| ("Deviations", "none".into())));
        let rows: String = rows
            .iter()
            .map(|(label, value)| format!("  {label:<11} {}\n", value.replace(char::is_control, " ")))
            .collect();
        format!("Session description: {}\n{rows}", self.name.replace(char::is_control, " "))
    }

    /// Says why the stream's mode cannot be changed, if it cannot.
    pub fn check_convertible(&self) -> Result<(), Error> {
        self.check_readable(false).and_then(|()| self.check_payload())
    }

    /// Says why the stream's packets cannot be read, if HDCP or SRTP hides them. `has_key` says whether SRTP can be opened.
    pub fn check_readable(&self, has_key: bool) -> Result<(), Error> {
        let (line, reason) = match self.hkep_line {
            Some(line) => (line, "a=hkep says that HDCP encrypts the payload, so it can only pass through"),
            None if self.is_srtp() && !has_key => (
                self.srtp_line,
                "RTP/SAVP says that the stream is SRTP, so it can only pass through, unless a gateway's input has its \
                 `srtp_key_file`",
            ),
            None => return Ok(()),
        };
        Err(Error::Line(line, reason.into()))
    }

    /// Says why the payload is not JPEG XS that can be converted, if it is not.
    pub fn check_payload(&self) -> Result<(), Error> {
        match &self.privacy {
            Some(_) => Err(Error::Encrypted),
            None if self.payload_format().is_none() => {
                Err(Error::NotJpegXs(format!("{}/{}", self.media, self.encoding)))
            }
            None if self.encoding == DRAFT_2018 && self.is_interlaced() => Err(Error::InterlacedDraft),
            None => Ok(()),
        }
    }
}
