//! Session descriptions (RFC 8866) of JPEG XS streams and their companions: read as people save them, and
//! written from the real payload.

mod answer;
mod output;
mod parameters;
mod payload;
mod read;
mod text;
mod write;

use std::net::{Ipv4Addr, SocketAddrV4};

pub use answer::Answer;
use engine::InputFormat;
pub use output::{Cadence, Sending};
pub use parameters::Parameters;
pub use read::{Error, MAX_FILE_SIZE};
use serde::Serialize;
pub use text::decode;

const JPEG_XS: &str = "jxsv/90000";
const DRAFT_2018: &str = "jpeg-xs/90000";

/// One stream, on one leg or on the two of an ST 2022-7 pair. `Display` is its SDP.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Description {
    pub name: String,
    /// The session's id and version.
    #[serde(skip)]
    pub origin: (u64, u64),
    pub legs: Vec<Leg>,
    /// Such as `video`.
    pub media: String,
    pub payload_type: u8,
    /// As in `a=rtpmap`, such as `jxsv/90000`.
    pub encoding: String,
    pub parameters: Parameters,
    /// `b=AS`
    pub kilobits_per_second: Option<u64>,
    pub reference_clocks: Vec<String>,
    pub(crate) media_clock: Option<String>,
    /// The payload is encrypted: the value of `a=privacy`.
    pub privacy: Option<String>,
    /// Those that describe the payload, such as `ptime:1`.
    pub attributes: Vec<String>,
    /// Departures from the standards that do not stop it being used.
    pub deviations: Vec<String>,
    /// The second leg's, where that names its own interface.
    #[serde(skip)]
    second_clock: Option<String>,
    #[serde(skip)]
    direction: Option<String>,
    /// Each `m=` line of the file, with the leg that it describes.
    #[serde(skip)]
    sections: Vec<(String, Option<usize>)>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Leg {
    pub destination: SocketAddrV4,
    pub source: Option<Ipv4Addr>,
    pub ttl: Option<u8>,
    pub mid: Option<String>,
}

impl Description {
    /// None if it is not JPEG XS.
    pub fn payload_format(&self) -> Option<InputFormat> {
        match self.encoding.as_str() {
            JPEG_XS => Some(InputFormat::Rfc9134),
            DRAFT_2018 => Some(InputFormat::Draft2018),
            _ => None,
        }
    }

    pub fn is_interlaced(&self) -> bool {
        self.parameters.has("interlace")
    }

    /// For people.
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
