//! A stream's state as users see it.

use jpegxs::{Boxes, FrameRate, Header};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::{Counters, FailoverStatus, LegStatus, Mode, Nanos, NumberingFault, OneOrTwo, Source, Switch};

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

impl Status {
    /// The state of the stream's two sources, if it has a backup.
    pub fn failover(&self) -> Option<&FailoverStatus> {
        self.counters.continuity.failover.as_ref()
    }

    /// The source whose pictures are sent.
    pub fn on_air(&self) -> Source {
        self.failover().map_or(Source::Main, |failover| failover.on_air)
    }

    /// The switches after the first `known`, with the oldest first, as far as the stream remembers them.
    pub fn switches_since(&self, known: u64) -> impl Iterator<Item = Switch> {
        let new = self.counters.failovers.saturating_sub(known) as usize;
        self.failover().into_iter().flat_map(move |it| it.switches.into_iter().take(new).rev().flatten())
    }

    /// Why the stream is not numbered by the clock, if it should be.
    pub fn numbering_fault(&self) -> Option<NumberingFault> {
        self.counters.continuity.numbering_fault
    }

    /// The legs of the input and then those of the backup, each with the SSRC of its sender.
    pub fn all_legs(&self) -> impl Iterator<Item = (&LegStatus, Option<u32>)> {
        let backup =
            self.failover().into_iter().flat_map(|it| it.backup_legs.iter().map(|leg| (leg, it.backup_ssrc)));
        self.legs.iter().map(|leg| (leg, self.input_ssrc)).chain(backup)
    }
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
#[non_exhaustive]
pub struct Schedule {
    /// True if the sender's timestamps agree with our clock. Otherwise the schedule follows the arrival
    /// times.
    pub locked: bool,
    /// The delay from the time in a picture's timestamp to the departure of its first packet.
    pub timestamp_delay_ns: i64,
    /// How much slower the sender's clock runs than ours, in parts per billion.
    pub drift_ppb: i64,
}
