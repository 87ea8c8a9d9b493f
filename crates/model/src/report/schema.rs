//! The JSON Schemas of the parts of the report that `engine`, `network` and `ptp` serialize.
//!
//! Those crates cannot derive them. schemars links serde_json, whose `PartialEq` for integers would stop
//! `assert_eq!(numbers, [])` from compiling in their callers. The test of the API's description keeps these in step.

#![expect(dead_code, reason = "only the schemas of these types are used")]

use std::borrow::Cow;
use std::net::Ipv4Addr;

use engine::Mode;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, json};

#[derive(JsonSchema)]
pub(super) struct Status {
    /// The frame buffers: one for progressive video, and two for interlaced.
    frame_buffers: u8,
    #[serde(flatten)]
    counters: Counters,
    /// The source whose pictures are sent.
    on_air: Source,
    #[serde(flatten)]
    failover: Option<Failover>,
    /// Why the stream is not numbered by the clock, if it should be.
    numbering_fault: Option<NumberingFault>,
    /// The packet buffers that the stream holds now.
    buffers_held: usize,
    /// One for each input.
    legs: Vec<Leg>,
    /// How far the second leg of a pair is behind the first.
    skew_ns: Option<i64>,
    /// One for each frame buffer.
    chains: Vec<Chain>,
    format: Option<Format>,
    schedule: Option<Schedule>,
    input_ssrc: Option<u32>,
    rtp: Option<OutputRtp>,
}

struct Counters;

impl JsonSchema for Counters {
    fn schema_name() -> Cow<'static, str> {
        "Counters".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let counter =
            |meaning| json!({ "type": "integer", "format": "uint64", "minimum": 0, "description": meaning });
        let all = engine::Counters::default().each();
        let properties = Map::from_iter(all.map(|(name, meaning, _)| (name.to_owned(), counter(meaning))));
        json_schema!({ "type": "object", "required": Vec::from_iter(properties.keys()), "properties": properties })
    }
}

/// The keys that only a stream with a backup has.
#[derive(JsonSchema)]
struct Failover {
    /// The source that an operator has chosen, if any.
    selected: Option<Source>,
    last_switch: Option<Switch>,
    backup_legs: Vec<Leg>,
}

#[derive(JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Source {
    Main,
    Backup,
}

/// A switch between a stream's main source and its backup.
#[derive(JsonSchema)]
struct Switch {
    to: Source,
    reason: SwitchReason,
    breaks_tdc_chain: bool,
}

#[derive(JsonSchema)]
#[serde(rename_all = "snake_case")]
enum SwitchReason {
    Silence,
    Damage,
    Request,
    Revert,
}

#[derive(JsonSchema)]
#[serde(rename_all = "snake_case")]
enum NumberingFault {
    VariableRate,
    IrregularTimestamps,
    NotLocked,
}

/// The reception statistics of one input.
#[derive(JsonSchema)]
struct Leg {
    packets_in: u64,
    /// The packets missing from this leg, even if the other leg had them.
    packets_lost: u64,
    dropped_bad_checksum: u64,
    dropped_not_authentic: u64,
    dropped_replayed: u64,
    fec_columns: Option<u16>,
    fec_rows: Option<u16>,
    /// The round trip to the sender of a RIST input.
    round_trip_ns: Option<u64>,
    /// How long a missing packet must be waited for.
    window_needed_ns: Option<u64>,
    source: Option<Ipv4Addr>,
    /// The interarrival jitter between pictures, at 90 kHz.
    jitter_ticks: u32,
}

/// The state of a TDC prediction chain.
#[derive(JsonSchema)]
struct Chain {
    breaks: u64,
    broken: bool,
    last_break_timestamp: Option<u32>,
    pictures_since_break: u64,
}

/// The video, as read from the payload.
#[derive(JsonSchema)]
struct Format {
    width: u16,
    /// The lines of a whole frame.
    height: u32,
    interlaced: bool,
    /// Frames a second, such as `60000/1001`.
    rate: Option<String>,
    sampling: String,
    depth: u8,
    profile: Option<String>,
    level: Option<String>,
    sublevel: Option<String>,
    slices: u32,
    tdc: bool,
    #[schemars(with = "String", extend("enum" = Mode::WORDS))]
    input_mode: Mode,
    /// Whether the input is sent in order (T=1).
    input_sequential: bool,
    /// The bytes of the latest whole picture in the output.
    picture_bytes: u32,
    picture_packets: u32,
}

/// How a paced stream's pictures are timed.
#[derive(JsonSchema)]
struct Schedule {
    /// Whether the sender's timestamps agree with the gateway's clock.
    locked: bool,
    /// The delay from a picture's timestamp to the departure of its first packet.
    timestamp_delay_ns: i64,
    /// How much slower the sender's clock runs than the gateway's.
    drift_ppb: i64,
}

#[derive(JsonSchema)]
struct OutputRtp {
    ssrc: u32,
    payload_type: u8,
}

/// What the latest RTCP receiver report said about an output.
#[derive(JsonSchema)]
pub(super) struct FarEnd {
    reports: u64,
    fraction_lost: f64,
    /// Duplicates can make it negative.
    packets_lost: i32,
    jitter_ticks: u32,
    round_trip_ns: Option<u64>,
    said_bye: bool,
}

/// The state of the PTP follower.
#[derive(JsonSchema)]
pub(super) struct PtpStatus {
    state: PtpPhase,
    domain: u8,
    grandmaster: Option<String>,
    offset_ns: Option<i64>,
    path_delay_ns: Option<i64>,
    /// How much faster the master runs than the gateway's clock.
    frequency_ppm: f64,
}

#[derive(JsonSchema)]
#[serde(rename_all = "snake_case")]
enum PtpPhase {
    Listening,
    Following,
    Holdover,
}
