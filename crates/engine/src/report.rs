//! A stream's state as users see it.

use std::net::Ipv4Addr;

use jpegxs::{Boxes, FrameRate, Header};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::{Counters, Mode, Nanos};

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Report {
    pub seconds: f64,
    pub hugepages: bool,
    pub streams: Vec<StreamReport>,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct StreamReport {
    pub name: String,
    #[serde(flatten)]
    pub status: Status,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Status {
    /// One for progressive video, two for interlaced.
    pub frame_buffers: u8,
    #[serde(flatten)]
    pub counters: Counters,
    /// Packet buffers held now.
    pub buffers_held: usize,
    pub legs: OneOrTwo<LegStatus>,
    /// How far the second leg is behind the first, as last measured.
    pub skew_ns: Option<i64>,
    /// One for each frame buffer.
    pub chains: OneOrTwo<Chain>,
    pub format: Option<Format>,
    pub schedule: Option<Schedule>,
    pub input_ssrc: Option<u32>,
    /// Of the output.
    pub rtp: Option<RtpState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct RtpState {
    pub ssrc: u32,
    pub payload_type: u8,
    /// The latest timestamp, and when it came in.
    #[serde(skip)]
    pub timestamp: u32,
    #[serde(skip)]
    pub time: Nanos,
}

/// Written as a list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OneOrTwo<T> {
    items: [T; 2],
    two: bool,
}

impl<T> OneOrTwo<T> {
    pub(crate) fn new(items: [T; 2], two: bool) -> Self {
        Self { items, two }
    }
}

impl<T> std::ops::Deref for OneOrTwo<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items[..1 + usize::from(self.two)]
    }
}

impl<T: Serialize> Serialize for OneOrTwo<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct LegStatus {
    pub packets_in: u64,
    /// Missing from this leg, whether or not the other made up for them.
    pub packets_lost: u64,
    /// Packets dropped because their IPv4 or UDP checksum was wrong.
    pub dropped_bad_checksum: u64,
    pub source: Option<Ipv4Addr>,
    /// Between pictures, as RFC 3550 reckons it, on the 90 kHz clock.
    pub jitter_ticks: u32,
    /// The same on the stream's own RTP clock, as RTCP reports it.
    #[serde(skip)]
    pub media_jitter_ticks: u32,
    /// With its wraps in the upper half.
    #[serde(skip)]
    pub highest_sequence: u32,
}

/// With TDC, each picture is predicted from the one before it in the same frame buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Chain {
    pub breaks: u64,
    /// No picture that stands alone has passed since the last break. The decoder may have recovered by
    /// gradual refresh, which only decoding could show.
    pub broken: bool,
    /// The RTP timestamp at which the last break showed.
    pub last_break_timestamp: Option<u32>,
    pub(crate) pictures_since_break: u64,
}

/// The video, as read from the payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub header: Header,
    pub boxes: Boxes,
    pub interlaced: bool,
    /// Whether both fields of the input's frames have one timestamp.
    pub fields_share_timestamp: bool,
    pub rate: Option<FrameRate>,
    pub input_mode: Mode,
    /// T=1
    pub input_sequential: bool,
    pub tdc: bool,
    /// Of the latest whole picture in the output, boxes and filler packets included; 0 before the first.
    pub picture_bytes: u32,
    pub picture_packets: u32,
}

impl Format {
    /// Of a whole frame.
    pub fn height(&self) -> u32 {
        u32::from(self.header.height) << u8::from(self.interlaced)
    }
}

impl Serialize for Format {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut out = serializer.serialize_struct("Format", 15)?;
        out.serialize_field("width", &self.header.width)?;
        out.serialize_field("height", &self.height())?;
        out.serialize_field("interlaced", &self.interlaced)?;
        out.serialize_field("rate", &self.rate)?;
        out.serialize_field("sampling", &format_args!("{}", self.header.sampling()))?;
        out.serialize_field("depth", &self.header.depth)?;
        out.serialize_field("profile", &self.header.profile())?;
        out.serialize_field("level", &self.header.level())?;
        out.serialize_field("sublevel", &self.header.sublevel())?;
        out.serialize_field("slices", &self.header.slices())?;
        out.serialize_field("tdc", &self.tdc)?;
        out.serialize_field("input_mode", &self.input_mode)?;
        out.serialize_field("input_sequential", &self.input_sequential)?;
        out.serialize_field("picture_bytes", &self.picture_bytes)?;
        out.serialize_field("picture_packets", &self.picture_packets)?;
        out.end()
    }
}

/// What a paced stream's pictures are timed by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Schedule {
    /// The sender's timestamps agree with our clock. Otherwise its arrivals are followed.
    pub locked: bool,
    /// From the time in a picture's timestamp to its first packet's departure.
    pub(crate) timestamp_delay_ns: i64,
    /// How much slower the sender's clock runs than ours, in parts per billion.
    pub drift_ppb: i64,
}
