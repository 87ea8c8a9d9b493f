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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[stream]] table")]
pub struct Stream {
    #[serde(deserialize_with = "name")]
    pub name: String,
    #[serde(rename = "input")]
    pub inputs: Vec<Input>,
    #[serde(rename = "output")]
    pub outputs: Vec<Output>,
    pub mode: Mode,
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
    #[serde(default)]
    pub rtcp: bool,
    /// From its input's SDP file.
    #[serde(skip)]
    pub description: Option<sdp::Description>,
    #[serde(default)]
    pub nmos: Connection,
    /// As it is written.
    #[serde(skip)]
    pub table: serde_json::Value,
    // Of the stream, not of an output, because all outputs carry identical RTP packets.
    #[serde(default, deserialize_with = "within::<_, _, 0, 0xFFFF_FFFF>")]
    ssrc: Option<u32>,
    #[serde(default, deserialize_with = "within::<_, _, 0, 127>")]
    payload_type: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "studio", address = "239.1.1.1:5004" }"#)]
pub struct Input {
    pub port: String,
    #[serde(default = "Flow::unset")]
    pub address: Flow,
    pub(crate) sdp: Option<PathBuf>,
    /// In place of a file, the description itself.
    pub sdp_text: Option<String>,
    #[serde(default = "yes")]
    pub enabled: bool,
    /// Absent: any sender.
    pub source: Option<Ipv4Addr>,
    /// Where IGMP and RTCP are sent. The stream itself is accepted with any tag.
    #[serde(default, deserialize_with = "within::<_, _, 0, 4094>")]
    pub vlan: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "wan", address = "239.2.1.1:5004" }"#)]
pub struct Output {
    pub port: String,
    pub address: Flow,
    #[serde(default = "yes")]
    pub enabled: bool,
    pub mac: Option<Mac>,
    #[serde(default, deserialize_with = "within::<_, _, 0, 4094>")]
    pub vlan: Option<u16>,
    #[serde(default, deserialize_with = "within::<_, _, 0, 63>")]
    pub dscp: Option<u8>,
    #[serde(default, deserialize_with = "within::<_, _, 1, 255>")]
    pub ttl: Option<u8>,
    #[serde(default, deserialize_with = "within::<_, _, 1, 65535>")]
    pub source_port: Option<u16>,
    #[serde(default)]
    pub circuit_breaker: bool,
    /// The file to describe it in. Two outputs that name one file are a pair.
    pub sdp: Option<PathBuf>,
}

impl Output {
    /// With every other key at its default.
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

    /// In bits a second, where the configuration or its SDP tells.
    pub fn expected_rate(&self) -> Option<u64> {
        self.max_rate.or_else(|| Some(self.description.as_ref()?.kilobits_per_second?.saturating_mul(1000)))
    }

    /// The length of the longest IP packet that the stream sends.
    pub fn needed_mtu(&self) -> usize {
        self.settings().payload_size + PACKET_OVERHEAD
    }
}
