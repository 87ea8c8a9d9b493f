//! Values that several subcommands take.

use std::fmt::{Debug, Display};
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use engine::{InputFormat, Mode, Nanos, PAYLOAD_SIZES, units};

const MAX_WAIT: Nanos = 10_000_000_000;

/// The key of a recorded link.
#[derive(clap::Args)]
pub(crate) struct Key {
    /// Open SRTP with the keys in this file
    #[arg(long, value_name = "FILE")]
    srtp_key_file: Option<PathBuf>,
}

impl Key {
    /// Opens a capture, to be read with this key.
    pub(crate) fn open(&self, capture: &Path) -> anyhow::Result<capture::Input> {
        let keys = self.srtp_key_file.as_deref().map(srtp::Keys::load).transpose()?;
        let mut input = crate::console::open(capture)?;
        keys.into_iter().for_each(|keys| input.set_keys(keys));
        Ok(input)
    }

    /// The files that no output may replace: `capture`, and the key file.
    pub(super) fn inputs<'a>(&'a self, capture: &'a Path) -> Vec<&'a Path> {
        [capture].into_iter().chain(self.srtp_key_file.as_deref()).collect()
    }
}

/// Parses one of a few words, which `--help` lists.
pub(super) fn word<T>(words: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = String> + Clone + Debug + Send + Sync + 'static,
{
    PossibleValuesParser::new(words).try_map(|word| word.parse())
}

/// The modes that say how JPEG XS is cut.
pub(crate) fn packetization() -> impl TypedValueParser<Value = Mode> {
    word(&["slice", "codestream", "draft-2018"])
}

pub(super) fn input_format() -> impl TypedValueParser<Value = InputFormat> {
    word(InputFormat::WORDS)
}

/// Makes the usage error for flags that are each valid, but conflict.
pub(super) fn conflict(reason: impl Display) -> anyhow::Error {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{reason}\n")).into()
}

pub(super) fn payload_size(text: &str) -> Result<usize, String> {
    let wrong =
        || format!("the payload size is from {} to {} bytes", PAYLOAD_SIZES.start(), PAYLOAD_SIZES.end());
    text.parse().ok().filter(|size| PAYLOAD_SIZES.contains(size)).ok_or_else(wrong)
}

pub(super) fn wait(text: &str) -> Result<Nanos, String> {
    match units::parse_duration(text).map_err(|error| error.to_string())? {
        wait @ ..=MAX_WAIT => Ok(wait),
        _ => Err(format!("the longest is {}", units::format_duration(MAX_WAIT))),
    }
}

pub(super) fn address(text: &str) -> Result<SocketAddrV4, &'static str> {
    text.trim().parse().map_err(|_| "write an IPv4 address and a port, as in 239.1.1.1:5004")
}

pub(super) fn pair(text: &str) -> Result<[SocketAddrV4; 2], &'static str> {
    match text.split_once(',').map(|(first, second)| (address(first), address(second))) {
        Some((Ok(first), Ok(second))) if first != second => Ok([first, second]),
        Some((Ok(_), Ok(_))) => {
            Err("the two legs must differ; copies to one destination are merged without this")
        }
        _ => Err("write the destinations of the two legs, as in 239.1.1.1:5004,239.2.1.1:5004"),
    }
}

/// Parses an SSRC in decimal, or in hexadecimal as Wireshark shows it.
pub(super) fn ssrc(text: &str) -> Result<u32, std::num::ParseIntError> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
}
