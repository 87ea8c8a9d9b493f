//! The kinds of thing that a stream can carry.

use std::fmt;

use serde::Deserialize;

/// What a stream carries, in the terms of NMOS's formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Essence {
    /// Video, compressed or not.
    Video,
    /// Audio.
    Audio,
    /// Ancillary data, or anything that is unknown.
    Data,
    /// Several essences in one flow, as in ST 2022-6 or a transport stream.
    Mux,
}

impl Essence {
    /// `media` is the type in the `m=` line, and `encoding` is from `a=rtpmap`.
    pub(crate) fn of(media: &str, encoding: &str) -> Self {
        let encoding = encoding.to_lowercase();
        match (media.to_lowercase().as_str(), encoding.split('/').next().unwrap_or_default()) {
            (_, "smpte291" | "") => Self::Data,
            (_, "smpte2022-6" | "mp2t") => Self::Mux,
            ("video", _) => Self::Video,
            ("audio", _) => Self::Audio,
            _ => Self::Data,
        }
    }
}

impl fmt::Display for Essence {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(["video", "audio", "data", "mux"][*self as usize])
    }
}
