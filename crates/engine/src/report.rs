//! A stream's state as users see it.

use std::net::Ipv4Addr;

use jpegxs::{Boxes, FrameRate, Header};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::{Counters, Mode, Nanos};

/// The state of all streams at one moment.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Report {
    /// The time that the counters cover, in seconds.
    pub seconds: f64,
    /// Whether the packet buffers are in hugepages.
    pub hugepages: bool,
    /// The state of each stream.
    pub streams: Vec<StreamReport>,
}

/// The state of one stream, with its name.
#[derive(Clone, Debug, serde::Serialize)]
pub struct StreamReport {
    /// The stream's name.
    pub name: String,
    /// The stream's state.
    #[serde(flatten)]
    pub status: Status,
}

/// The counters and the present state of one stream.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Status {
    /// The number of frame buffers: one for progressive video and two for interlaced.
    pub frame_buffers: u8,
    /// What the stream has counted since it was added.
    #[serde(flatten)]
    pub counters: Counters,
    /// The number of packet buffers that the stream holds now.
    pub buffers_held: usize,
    /// The reception statistics of each input leg.
    pub legs: OneOrTwo<LegStatus>,
    /// How far the second leg of an ST 2022-7 pair is behind the first, as last measured.
    pub skew_ns: Option<i64>,
    /// The state of the TDC prediction chain of each frame buffer.
    pub chains: OneOrTwo<Chain>,
    /// The video format, once a codestream header has been read.
    pub format: Option<Format>,
    /// The pacing schedule, once a paced stream has begun a picture.
    pub schedule: Option<Schedule>,
    /// The SSRC of the sender that is being followed.
    pub input_ssrc: Option<u32>,
    /// The RTP state of the output, once a packet has been made.
    pub rtp: Option<RtpState>,
}

/// What an RTCP sender report needs to know of the output (RFC 3550, section 6.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct RtpState {
    /// The SSRC of the output.
    pub ssrc: u32,
    /// The payload type of the output.
    pub payload_type: u8,
    /// The latest RTP timestamp.
    #[serde(skip)]
    pub timestamp: u32,
    /// The time at which that timestamp was received.
    #[serde(skip)]
    pub time: Nanos,
}

/// A list of one or two items that needs no allocation. It dereferences to a slice, and is serialized as a
/// list.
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

/// The reception statistics of one input leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct LegStatus {
    /// The number of packets received on this leg.
    pub packets_in: u64,
    /// The number of packets missing from this leg, whether or not the other leg made up for them.
    pub packets_lost: u64,
    /// The number of packets dropped because their IPv4 or UDP checksum was wrong.
    pub dropped_bad_checksum: u64,
    /// The number of packets dropped because no accepted key has sealed them.
    pub dropped_not_authentic: u64,
    /// The number of authentic packets dropped because they had come before.
    pub dropped_replayed: u64,
    /// The columns of the parity matrix, once parity has been seen to match the media.
    pub fec_columns: Option<u16>,
    /// The rows of that matrix.
    pub fec_rows: Option<u16>,
    /// The round trip to the sender of a RIST input, once it has been measured.
    pub round_trip_ns: Option<Nanos>,
    /// How long a missing packet must be waited for, by the measured matrix and round trip.
    pub window_needed_ns: Option<Nanos>,
    /// The address of the sender, once the leg has carried the stream.
    pub source: Option<Ipv4Addr>,
    /// The interarrival jitter between pictures (RFC 3550, section 6.4.1), in ticks of a 90 kHz clock.
    pub jitter_ticks: u32,
    /// The same jitter in ticks of the stream's own RTP clock, as RTCP reports it.
    #[serde(skip)]
    pub media_jitter_ticks: u32,
    /// The extended highest sequence number (RFC 3550, section 6.4.1). Its upper half counts the wraps.
    #[serde(skip)]
    pub highest_sequence: u32,
}

/// The state of a TDC prediction chain. With TDC, each picture is predicted from the one before it in the
/// same frame buffer, so a damaged picture spoils the later ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Chain {
    /// The number of times that a damaged or missing picture has broken the chain.
    pub breaks: u64,
    /// True if no picture without TDC slices has passed since the last break. The decoder may have recovered
    /// by gradual refresh, which only decoding could show.
    pub broken: bool,
    /// The RTP timestamp at which the last break showed.
    pub last_break_timestamp: Option<u32>,
    pub(crate) pictures_since_break: u64,
}

/// The video, as read from the payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// The latest codestream header.
    pub header: Header,
    /// What the boxes in front of that codestream say.
    pub boxes: Boxes,
    /// Whether the I bits say that the video is interlaced (RFC 9134, section 4.3).
    pub interlaced: bool,
    /// Whether both fields of the input's frames have one timestamp.
    pub fields_share_timestamp: bool,
    /// The frame rate, once it is known.
    pub rate: Option<FrameRate>,
    /// The packetization mode of the input.
    pub input_mode: Mode,
    /// Whether the input is sent in order, which T=1 signals (RFC 9134, section 4.3).
    pub input_sequential: bool,
    /// Whether the video uses temporal differential coding (TDC).
    pub tdc: bool,
    /// The bytes of the latest whole picture in the output, with its boxes. It is 0 before the first.
    pub picture_bytes: u32,
    /// The packets of that picture, with its filler packets. It is 0 before the first.
    pub picture_packets: u32,
}

impl Format {
    /// Returns the height of a whole frame in lines.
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

/// How a paced stream's pictures are timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Schedule {
    /// True if the sender's timestamps agree with our clock. Otherwise the schedule follows the arrival
    /// times.
    pub locked: bool,
    /// The delay from the time in a picture's timestamp to the departure of its first packet.
    pub(crate) timestamp_delay_ns: i64,
    /// How much slower the sender's clock runs than ours, in parts per billion.
    pub drift_ppb: i64,
}
