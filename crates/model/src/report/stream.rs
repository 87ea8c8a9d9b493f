//! What a stream reports.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use engine::{Counters, Mode, Status};
use network::rtcp::FarEnd;
use schemars::JsonSchema;
use serde::{Serialize, Serializer};
use wire::Mac;

use super::latency::Latency;
use super::schema;
use crate::alarms::{AlarmKind, OutputFault};

/// The state of one stream.
#[derive(Clone, Serialize, JsonSchema)]
pub struct StreamReport {
    /// The stream's name.
    pub name: String,
    /// The core of the worker that carries it.
    pub core: usize,
    /// Its counters, and what the engine has read from its payload.
    #[serde(flatten)]
    #[schemars(with = "schema::Status")]
    pub status: Status,
    /// The packetization mode of its output.
    #[schemars(with = "String", extend("enum" = Mode::WORDS))]
    pub mode: Mode,
    /// Its inputs: two for an ST 2022-7 pair.
    pub inputs: Vec<InputReport>,
    /// Its outputs.
    pub outputs: Vec<OutputReport>,
    /// Its rates over about the last second.
    pub rates: Rates,
    /// Its latency over the last second, from a sample of its packets.
    pub latency_ns: Option<Latency>,
    /// The alarms that are raised for it.
    pub alarms: Vec<AlarmKind>,
    /// Its configuration. In JSON this is its table as it was written.
    #[serde(serialize_with = "as_written")]
    pub config: Arc<config::Stream>,
    /// The SDP of its first output, or of its first two outputs as a pair.
    #[serde(skip)]
    pub description: Option<Arc<OutputDescription>>,
}

fn as_written<S: Serializer>(stream: &config::Stream, serializer: S) -> Result<S::Ok, S::Error> {
    stream.table.serialize(serializer)
}

/// The SDP of an output.
#[non_exhaustive]
pub struct OutputDescription {
    /// The session description.
    pub description: sdp::Description,
    /// What it was made from.
    pub basis: Basis,
    /// Whether its payload type has been given out, and so no longer follows the input's.
    pub keeps_payload_type: bool,
    /// Whether the video's boxes say that the bottom field comes first, which an SDP cannot say.
    pub is_bottom_field_first: bool,
}

impl OutputDescription {
    /// Pairs a description with what it was made from.
    pub fn new(description: sdp::Description, basis: Basis) -> Self {
        Self { description, basis, keeps_payload_type: false, is_bottom_field_first: false }
    }
}

/// What the SDP of an output is made from.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Basis {
    /// The video that has passed through.
    Payload,
    /// The input's SDP, since no video has come yet.
    InputSdp,
    /// A default format, since there is neither video nor an input SDP.
    Presumption,
}

/// A stream's rates, each per second.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Rates {
    /// Bits of JPEG XS received.
    pub bits_in: f64,
    /// Bits of JPEG XS sent.
    pub bits_out: f64,
    /// Packets received, on all legs.
    pub packets_in: f64,
    /// Packets sent, each counted once however many outputs carry it.
    pub packets_out: f64,
    /// Packets that no leg delivered in time.
    pub packets_lost: f64,
}

impl Rates {
    /// The rates between two readings of a stream's counters.
    pub fn between(before: &Counters, after: &Counters, seconds: f64) -> Self {
        let rate = |count: fn(&Counters) -> u64| count(after).saturating_sub(count(before)) as f64 / seconds;
        Self {
            bits_in: 8.0 * rate(|counters| counters.bytes_in),
            bits_out: 8.0 * rate(|counters| counters.bytes_out),
            packets_in: rate(|counters| counters.packets_in),
            packets_out: rate(|counters| counters.packets_out),
            packets_lost: rate(|counters| counters.packets_lost),
        }
    }
}

/// One input of a stream.
#[derive(Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct InputReport {
    /// The name of the port that it arrives on.
    pub port: String,
    /// The destination address and UDP port of its packets.
    pub address: SocketAddrV4,
    /// The only sender that is accepted, if there is one.
    pub source: Option<Ipv4Addr>,
    /// Whether it is being received.
    pub enabled: bool,
    /// The media type that its SDP gives, such as `audio/L24/48000/2`.
    pub carries: Option<String>,
}

impl From<&config::Input> for InputReport {
    fn from(input: &config::Input) -> Self {
        Self {
            port: input.port.clone(),
            address: input.address.0,
            source: input.source,
            enabled: input.enabled,
            carries: None,
        }
    }
}

/// One output of a stream.
#[derive(Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct OutputReport {
    /// The name of the port that it leaves on.
    pub port: String,
    /// The destination address and UDP port of its packets.
    pub address: SocketAddrV4,
    /// Whether it is meant to send.
    pub enabled: bool,
    /// Packets that the port did not take.
    pub packets_dropped: u64,
    /// The MAC address that it sends to. There is none while it may not send.
    #[schemars(with = "Option<String>")]
    pub mac: Option<Mac>,
    /// Why it does not send, if it is meant to.
    pub alarm: Option<OutputFault>,
    /// What the receiver has reported by RTCP.
    #[schemars(with = "Option<schema::FarEnd>")]
    pub far_end: Option<FarEnd>,
}

impl OutputReport {
    /// The report of an output that has sent nothing yet.
    pub fn new(output: &config::Output, mac: Option<Mac>) -> Self {
        let (port, address, enabled) = (output.port.clone(), output.address.0, output.enabled);
        Self { port, address, enabled, packets_dropped: 0, mac, alarm: None, far_end: None }
    }
}
