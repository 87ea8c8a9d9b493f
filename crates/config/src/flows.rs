//! The tables of a stream's inputs and outputs.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use wire::Mac;

use crate::protection::{FecKeys, Protection};
use crate::values::{Flow, Within, yes};

/// One flow that a stream receives.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "studio", address = "239.1.1.1:5004" }"#)]
#[schemars(rename = "InputTable")]
pub struct Input {
    /// The name of the port to receive on.
    pub port: String,
    /// The flow's destination address and UDP port. The default is the SDP's.
    #[serde(default = "Flow::unset")]
    pub address: Flow,
    /// The SDP file to read. A request may only keep the one that the stream has.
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
    #[serde(default, with = "Within::<0, 4094>")]
    pub vlan: Option<u16>,
    pub(crate) fec: Option<FecKeys>,
    /// Whether lost packets are sent again, by RIST Simple Profile.
    #[serde(default)]
    pub(crate) rist: bool,
    /// The key of SRTP. A request may name only a file that the configuration names.
    pub(crate) srtp_key_file: Option<PathBuf>,
    /// Whether this flow has RTCP. The default is the stream's `rtcp`.
    pub(crate) rtcp: Option<bool>,
    /// The destination UDP port of the RTCP.
    #[serde(default, with = "Within::<1, 65535>")]
    pub(crate) rtcp_port: Option<u16>,
    /// How the flow is protected, once the configuration has been checked.
    #[serde(skip)]
    pub protection: Protection,
}

/// One flow that a stream sends. [`Stream::protected_outputs`](crate::Stream::protected_outputs) gives its protection.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "OutputTable")]
pub struct Output {
    /// The name of the port to send on.
    pub port: String,
    /// The flow's destination address and UDP port.
    pub address: Flow,
    /// Whether packets are sent. The default is true.
    pub enabled: bool,
    /// The destination MAC address. By default it is the multicast group's, or is found by ARP.
    pub mac: Option<Mac>,
    /// The VLAN id, from 0 to 4094. By default frames are untagged.
    pub vlan: Option<u16>,
    /// The Differentiated Services code point, from 0 to 63. The default is 34.
    pub dscp: Option<u8>,
    /// The IPv4 time to live, from 1 to 255. The default is 64.
    pub ttl: Option<u8>,
    /// The UDP source port. The default is the destination's port.
    pub source_port: Option<u16>,
    /// Whether the circuit breakers of RFC 8083 may stop this unicast output. The default is false.
    pub circuit_breaker: bool,
    /// The file to write the output's SDP to. Two outputs that name one file are described as a pair.
    pub sdp: Option<PathBuf>,
}

/// The keys of an output as they are written.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = r#"a table like { port = "wan", address = "239.2.1.1:5004" }"#)]
pub(crate) struct OutputTable {
    /// The name of the port to send on.
    port: String,
    pub(crate) address: Flow,
    /// Whether packets are sent.
    #[serde(default = "yes")]
    enabled: bool,
    /// The destination MAC address.
    #[schemars(with = "Option<String>")]
    mac: Option<Mac>,
    /// The VLAN id.
    #[serde(default, with = "Within::<0, 4094>")]
    vlan: Option<u16>,
    /// The Differentiated Services code point.
    #[serde(default, with = "Within::<0, 63>")]
    dscp: Option<u8>,
    /// The IPv4 time to live.
    #[serde(default, with = "Within::<1, 255>")]
    ttl: Option<u8>,
    /// The UDP source port.
    #[serde(default, with = "Within::<1, 65535>")]
    source_port: Option<u16>,
    /// Whether the rules of RFC 8083 may stop this unicast output.
    #[serde(default)]
    circuit_breaker: bool,
    /// The SDP file to write. A request may only keep the one that the stream has.
    sdp: Option<PathBuf>,
    pub(crate) fec: Option<FecKeys>,
    /// Whether lost packets are sent again, by RIST Simple Profile.
    #[serde(default)]
    pub(crate) rist: bool,
    /// The key of SRTP. A request may name only a file that the configuration names.
    pub(crate) srtp_key_file: Option<PathBuf>,
    /// Whether this flow has RTCP. The default is the stream's `rtcp`.
    pub(crate) rtcp: Option<bool>,
    /// The destination UDP port of the RTCP.
    #[serde(default, with = "Within::<1, 65535>")]
    pub(crate) rtcp_port: Option<u16>,
    /// The UDP source port of the RTCP.
    #[serde(default, with = "Within::<1, 65535>")]
    pub(crate) rtcp_source_port: Option<u16>,
}

/// The UDP ports of a flow's RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RtcpPorts {
    /// The port that the sender's reports go to.
    pub destination: u16,
    /// The port that the gateway's own reports come from.
    pub source: u16,
}

impl From<OutputTable> for Output {
    fn from(table: OutputTable) -> Self {
        let OutputTable {
            port,
            address,
            enabled,
            mac,
            vlan,
            dscp,
            ttl,
            source_port,
            circuit_breaker,
            sdp,
            ..
        } = table;
        Self { port, address, enabled, mac, vlan, dscp, ttl, source_port, circuit_breaker, sdp }
    }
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
