//! The `[[stream]]` table, and its inputs and outputs.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use engine::{InputFormat, Mode, Nanos, PAYLOAD_SIZES, Pacing, Settings, Timestamps};
use jpegxs::FrameRate;
use serde::Deserialize;
use wire::Mac;

use crate::values::{Flow, bit_rate, duration, frame_rate, name, within, yes};
use crate::{Connection, PACKET_OVERHEAD, STANDARD_MTU};

const MIN_PAYLOAD: u64 = *PAYLOAD_SIZES.start() as u64;
const MAX_PAYLOAD: u64 = *PAYLOAD_SIZES.end() as u64;

/// A `[[stream]]` table. [`settings`](Self::settings) gives the keys that the engine needs.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[stream]] table")]
pub struct Stream {
    /// The stream's unique name, of 1 to 128 characters.
    #[serde(deserialize_with = "name")]
    pub name: String,
    /// The flow to receive, or the two flows of an ST 2022-7 pair.
    #[serde(rename = "input")]
    pub inputs: Vec<Input>,
    /// The 1 to 16 flows to send, which all carry identical RTP packets.
    #[serde(rename = "output")]
    pub outputs: Vec<Output>,
    /// The packetization mode of the outputs.
    pub mode: Mode,
    /// The payload format of the inputs. The default is the SDP's, or else RFC 9134.
    pub input_format: Option<InputFormat>,
    #[serde(default, deserialize_with = "within::<_, _, MIN_PAYLOAD, MAX_PAYLOAD>")]
    payload_size: Option<usize>,
    pacing: Option<Pacing>,
    #[serde(default, deserialize_with = "duration")]
    delay: Option<Nanos>,
    #[serde(default, deserialize_with = "frame_rate")]
    rate: Option<FrameRate>,
    #[serde(default, deserialize_with = "duration")]
    reorder_window: Option<Nanos>,
    #[serde(default, deserialize_with = "bit_rate")]
    max_rate: Option<u64>,
    #[serde(default)]
    constant_packets: bool,
    timestamps: Option<Timestamps>,
    /// Whether RTCP reports are exchanged on each input and output. The default is false.
    #[serde(default)]
    pub rtcp: bool,
    /// The parsed SDP of the input, if the stream has one.
    #[serde(skip)]
    pub description: Option<sdp::Description>,
    /// What NMOS controllers have set on the stream.
    #[serde(default)]
    pub nmos: Connection,
    /// The stream's table as the file or the request gave it, with no defaults filled in.
    #[serde(skip)]
    pub table: serde_json::Value,
    // These belong to the stream rather than to an output, because all outputs carry identical RTP packets.
    #[serde(default, deserialize_with = "within::<_, _, 0, 0xFFFF_FFFF>")]
    ssrc: Option<u32>,
    #[serde(default, deserialize_with = "within::<_, _, 0, 127>")]
    payload_type: Option<u8>,
}

/// One flow that a stream receives.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "studio", address = "239.1.1.1:5004" }"#)]
pub struct Input {
    /// The name of the port to receive on.
    pub port: String,
    /// The flow's destination address and UDP port. The default is the SDP's.
    #[serde(default = "Flow::unset")]
    pub address: Flow,
    pub(crate) sdp: Option<PathBuf>,
    /// The text of the input's SDP, in place of an `sdp` file.
    pub sdp_text: Option<String>,
    /// Whether the flow is joined and read. The default is true.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// The address of the only sender to accept. The default is the SDP's source, or else any sender.
    pub source: Option<Ipv4Addr>,
    /// The VLAN id, from 0 to 4094, on which IGMP and RTCP are sent. The flow itself is accepted with any
    /// tag.
    #[serde(default, deserialize_with = "within::<_, _, 0, 4094>")]
    pub vlan: Option<u16>,
}

/// One flow that a stream sends.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "wan", address = "239.2.1.1:5004" }"#)]
pub struct Output {
    /// The name of the port to send on.
    pub port: String,
    /// The flow's destination address and UDP port.
    pub address: Flow,
    /// Whether packets are sent. The default is true.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// The destination MAC address. By default it is the multicast group's, or is found by ARP.
    pub mac: Option<Mac>,
    /// The VLAN id, from 0 to 4094. By default frames are untagged.
    #[serde(default, deserialize_with = "within::<_, _, 0, 4094>")]
    pub vlan: Option<u16>,
    /// The Differentiated Services code point, from 0 to 63. The default is 34.
    #[serde(default, deserialize_with = "within::<_, _, 0, 63>")]
    pub dscp: Option<u8>,
    /// The IPv4 time to live, from 1 to 255. The default is 64.
    #[serde(default, deserialize_with = "within::<_, _, 1, 255>")]
    pub ttl: Option<u8>,
    /// The UDP source port. The default is the destination's port.
    #[serde(default, deserialize_with = "within::<_, _, 1, 65535>")]
    pub source_port: Option<u16>,
    /// Whether the circuit breakers of RFC 8083 may stop this unicast output. The default is false.
    #[serde(default)]
    pub circuit_breaker: bool,
    /// The file to write the output's SDP to. Two outputs that name one file are described as a pair.
    pub sdp: Option<PathBuf>,
}

impl Output {
    /// Creates an output on `port` to `address`, with every other key at its default.
    pub fn to(port: &str, address: Flow, vlan: Option<u16>) -> Self {
        Self {
            port: port.to_owned(),
            address,
            enabled: true,
            mac: None,
            vlan,
            dscp: None,
            ttl: None,
            source_port: None,
            circuit_breaker: false,
            sdp: None,
        }
    }
}

impl Stream {
    /// The engine's settings, with its defaults for absent keys.
    pub fn settings(&self) -> Settings {
        let defaults = Settings::new(self.mode, self.inputs.len());
        let reorder_window = self.reorder_window.unwrap_or(defaults.reorder_window);
        let pacing = self.pacing.unwrap_or(Pacing::Narrow);
        let usual_delay = Settings::default_delay(defaults.legs, reorder_window);
        // A passthrough stream cannot choose the size of its packets, so it takes any that fit.
        let usual_size = if self.mode == Mode::Passthrough {
            STANDARD_MTU - PACKET_OVERHEAD
        } else {
            defaults.payload_size
        };
        let described = self.description.as_ref().and_then(sdp::Description::payload_format);
        Settings {
            input_format: self.input_format.or(described).unwrap_or(defaults.input_format),
            payload_size: self.payload_size.unwrap_or(usual_size),
            pacing,
            delay: self.delay.unwrap_or(if pacing == Pacing::Off { 0 } else { usual_delay }),
            rate: self.rate.or_else(|| self.description.as_ref()?.rate()),
            reorder_window,
            max_rate: self.max_rate,
            constant_packets: self.constant_packets,
            timestamps: self.timestamps.unwrap_or(defaults.timestamps),
            ssrc: self.ssrc,
            payload_type: self.payload_type,
            ..defaults
        }
    }

    /// The expected rate in bits a second: `max_rate`, or else the bandwidth in the input's SDP.
    pub fn expected_rate(&self) -> Option<u64> {
        self.max_rate.or_else(|| Some(self.description.as_ref()?.kilobits_per_second?.saturating_mul(1000)))
    }

    /// The length of the longest IP packet that the stream sends.
    pub fn needed_mtu(&self) -> usize {
        self.settings().payload_size + PACKET_OVERHEAD
    }
}
