//! The `[[stream]]` table.

use std::path::Path;

use engine::{
    Continuity, FIRST_BACKUP_LEG, InputFormat, Mode, Nanos, Numbering, PAYLOAD_SIZES, Pacing,
    ProtectionSettings, Settings, Timestamps,
};
use jpegxs::FrameRate;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::fault::Fault;
use crate::flows::{Input, Output, OutputTable, RtcpPorts};
use crate::protection::{Direction, Protection};
use crate::values::{Quantity, Within, bit_rate, duration, frame_rate, long_duration, name};
use crate::{Connection, PACKET_OVERHEAD, STANDARD_MTU};

const MIN_PAYLOAD: u64 = *PAYLOAD_SIZES.start() as u64;
const MAX_PAYLOAD: u64 = *PAYLOAD_SIZES.end() as u64;

/// A `[[stream]]` table. [`settings`](Self::settings) gives the keys that the engine needs.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "StreamKeys")]
#[schemars(with = "StreamKeys", rename = "StreamTable")]
#[schemars(
    description = "A `[[stream]]` table. The manual gives the defaults. The gateway reads null as an absent key."
)]
pub struct Stream {
    /// The stream's unique name, of 1 to 128 characters.
    pub name: String,
    /// The flow to receive, or the two flows of an ST 2022-7 pair.
    pub inputs: Vec<Input>,
    /// The flow or the pair of another encoder, which takes over if the first fails. It is empty if there is none.
    pub backup: Vec<Input>,
    /// The 1 to 16 flows to send, which all carry the same RTP packets.
    pub outputs: Vec<Output>,
    /// The packetization mode of the outputs.
    pub mode: Mode,
    /// The payload format of the inputs. The default is the SDP's, or else RFC 9134.
    pub input_format: Option<InputFormat>,
    /// Whether RTCP reports are exchanged on each input and output. The default is false.
    pub rtcp: bool,
    /// The parsed SDP of the input, if the stream has one.
    pub description: Option<sdp::Description>,
    /// What NMOS controllers have set on the stream.
    pub nmos: Connection,
    /// The stream's table as the file or the request gave it, with no defaults filled in.
    pub table: serde_json::Value,
    /// By output. [`Output`] itself cannot have more fields, since callers build it.
    output_protections: Vec<Protection>,
    keys: StreamKeys,
}

/// The keys of a stream as they are written.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a [[stream]] table")]
struct StreamKeys {
    /// A request may leave it out, since its path has the name.
    #[serde(deserialize_with = "name")]
    #[schemars(with = "Option<String>")]
    name: String,
    /// One flow, or the two of an ST 2022-7 pair.
    input: Vec<Input>,
    /// The flow or the pair of another encoder.
    #[serde(default)]
    backup: Vec<Input>,
    /// 1 to 16 flows, which all carry the same RTP packets.
    output: Vec<OutputTable>,
    /// The packetization mode of the outputs.
    #[schemars(with = "String", extend("enum" = Mode::WORDS))]
    mode: Mode,
    /// The payload format of the inputs.
    #[schemars(with = "Option<String>", extend("enum" = InputFormat::WORDS))]
    input_format: Option<InputFormat>,
    /// The JPEG XS bytes in an output packet.
    #[serde(default, with = "Within::<MIN_PAYLOAD, MAX_PAYLOAD>")]
    payload_size: Option<usize>,
    /// The ST 2110-21 sender type.
    #[schemars(with = "Option<String>", extend("enum" = Pacing::WORDS))]
    pacing: Option<Pacing>,
    /// How long a paced picture, or a passthrough packet, is held.
    #[serde(default, deserialize_with = "duration")]
    #[schemars(with = "Option<Quantity>")]
    delay: Option<Nanos>,
    /// Frames a second.
    #[serde(default, deserialize_with = "frame_rate")]
    #[schemars(with = "Option<Quantity>")]
    rate: Option<FrameRate>,
    /// How long a missing packet is waited for.
    #[serde(default, deserialize_with = "duration")]
    #[schemars(with = "Option<Quantity>")]
    reorder_window: Option<Nanos>,
    /// The highest bit rate of each input.
    #[serde(default, deserialize_with = "bit_rate")]
    #[schemars(with = "Option<Quantity>")]
    max_rate: Option<u64>,
    /// Whether empty packets keep the packet count of each picture constant.
    #[serde(default)]
    constant_packets: bool,
    /// The timestamps of interlaced video.
    #[schemars(with = "Option<String>", extend("enum" = Timestamps::WORDS))]
    timestamps: Option<Timestamps>,
    /// Whether each flow sends and receives RTCP.
    #[serde(default)]
    rtcp: bool,
    /// What a passthrough stream carries.
    #[schemars(with = "Option<String>", extend("enum" = ["video", "audio", "data", "mux"]))]
    essence: Option<sdp::Essence>,
    /// The group in which NMOS controllers show the stream.
    group: Option<String>,
    #[serde(default)]
    nmos: Connection,
    /// How long sent packets are kept for resends.
    #[serde(default, deserialize_with = "duration")]
    #[schemars(with = "Option<Quantity>")]
    rist_buffer: Option<Nanos>,
    /// The most resends on an output, in percent of its live packets.
    #[serde(default, with = "Within::<1, 100>")]
    rist_resend_limit: Option<u8>,
    /// The silence after which the other source goes on air.
    #[serde(default, deserialize_with = "duration")]
    #[schemars(with = "Option<Quantity>")]
    failover_after: Option<Nanos>,
    /// How long the main source must have been sound before it returns.
    #[serde(default, deserialize_with = "long_duration")]
    #[schemars(with = "Option<Quantity>")]
    revert_after: Option<Nanos>,
    /// Whether the timestamps are rebased across restarts and switches.
    #[serde(default)]
    continuous_timestamps: bool,
    /// With `clock`, twin gateways send identical packets.
    #[schemars(with = "Option<String>", extend("enum" = Numbering::WORDS))]
    numbering: Option<Numbering>,
    /// The time through the gateway beyond which it skips frames.
    #[serde(default, deserialize_with = "long_duration")]
    #[schemars(with = "Option<Quantity>")]
    max_latency: Option<Nanos>,
    /// The SSRC of all the outputs, since they carry the same RTP packets.
    #[serde(default, with = "Within::<0, 0xFFFF_FFFF>")]
    ssrc: Option<u32>,
    /// The RTP payload type of all the outputs.
    #[serde(default, with = "Within::<0, 127>")]
    payload_type: Option<u8>,
}

impl From<StreamKeys> for Stream {
    fn from(mut keys: StreamKeys) -> Self {
        Self {
            name: keys.name.clone(),
            inputs: std::mem::take(&mut keys.input),
            backup: std::mem::take(&mut keys.backup),
            outputs: keys.output.iter().cloned().map(Output::from).collect(),
            mode: keys.mode,
            input_format: keys.input_format,
            rtcp: keys.rtcp,
            description: None,
            nmos: keys.nmos.clone(),
            table: serde_json::Value::Null,
            output_protections: vec![Protection::default(); keys.output.len()],
            keys,
        }
    }
}

impl Stream {
    /// The engine's settings, with its defaults for absent keys.
    pub fn settings(&self) -> Settings {
        let (defaults, keys) =
            (Settings::new(self.mode, self.inputs.len().max(self.backup.len())), &self.keys);
        let repair_time =
            self.all_inputs().map(|it| it.protection.flow.default_window(self.mode, self.expected_rate()));
        let repair_time = repair_time.max().unwrap_or(0);
        let reorder_window = keys.reorder_window.unwrap_or(defaults.reorder_window.max(repair_time));
        let pacing = keys.pacing.unwrap_or(Pacing::Narrow);
        // A repair by parity or by a resend is waited for, as one from a second leg is.
        let usual_delay =
            Settings::default_delay(if repair_time > 0 { 2 } else { defaults.legs }, reorder_window);
        // A passthrough stream cannot choose the size of its packets, so it takes any that fit.
        let largest = STANDARD_MTU - PACKET_OVERHEAD - self.overhead(|_| true);
        let usual_size =
            if self.mode == Mode::Passthrough { largest } else { defaults.payload_size.min(largest) };
        let described = self.description.as_ref().and_then(sdp::Description::payload_format);
        Settings {
            input_format: self.input_format.or(described).unwrap_or(defaults.input_format),
            payload_size: keys.payload_size.unwrap_or(usual_size),
            pacing,
            delay: keys.delay.unwrap_or(if pacing == Pacing::Off { 0 } else { usual_delay }),
            rate: keys.rate.or_else(|| self.description.as_ref()?.rate()),
            reorder_window,
            max_rate: keys.max_rate,
            legs: self.inputs.len(),
            constant_packets: keys.constant_packets
                || self.mode == Mode::Slice && keys.numbering == Some(Numbering::Clock),
            timestamps: keys.timestamps.unwrap_or(defaults.timestamps),
            ssrc: keys.ssrc,
            payload_type: keys.payload_type,
            ..defaults
        }
    }

    /// The engine's settings for failover, timestamps, numbering and latency.
    pub fn continuity(&self) -> Continuity {
        let (mut continuity, keys) = (Continuity::default(), &self.keys);
        (continuity.backup_legs, continuity.max_latency) = (self.backup.len(), keys.max_latency);
        (continuity.failover_after, continuity.revert_after) = (keys.failover_after, keys.revert_after);
        continuity.continuous_timestamps = keys.continuous_timestamps;
        continuity.numbering = keys.numbering.unwrap_or(continuity.numbering);
        continuity
    }

    /// The flows of `input`, and then those of `backup`.
    pub fn all_inputs(&self) -> impl Iterator<Item = &Input> + Clone {
        self.inputs.iter().chain(&self.backup)
    }

    /// The same flows, each with the engine's number for its leg.
    pub fn legs(&self) -> impl Iterator<Item = (&Input, u8)> + Clone {
        self.inputs.iter().zip(0..).chain(self.backup.iter().zip(FIRST_BACKUP_LEG as u8..))
    }

    /// The `essence` key. A stream that has it takes no SDP of another essence.
    pub fn fixed_essence(&self) -> Option<sdp::Essence> {
        self.keys.essence
    }

    /// What the stream carries. A passthrough stream of which nothing is known carries data.
    pub fn essence(&self) -> sdp::Essence {
        match self.mode {
            Mode::Passthrough => {
                let described = self.description.as_ref().map(sdp::Description::essence);
                self.keys.essence.or(described).unwrap_or(sdp::Essence::Data)
            }
            _ => sdp::Essence::Video,
        }
    }

    /// The `group` key, under which NMOS controllers show streams together.
    pub fn group(&self) -> Option<&str> {
        self.keys.group.as_deref()
    }

    /// Whether every input has an SRTP key.
    pub(crate) fn has_input_keys(&self) -> bool {
        self.inputs.iter().all(|input| input.srtp_key_file.is_some())
    }

    /// Whether the stream passes SRTP through unopened, so that its headers must stay as they are.
    pub fn passes_srtp(&self) -> bool {
        self.mode == Mode::Passthrough
            && !self.has_input_keys()
            && self.description.as_ref().is_some_and(sdp::Description::is_srtp)
    }

    /// The RTCP ports of one of the stream's inputs, if it has RTCP. The usual port follows RTP's (RFC 3550, section 11).
    pub fn rtcp_of_input(&self, input: &Input) -> Option<RtcpPorts> {
        let port = input.rtcp_port.unwrap_or(input.address.0.port().wrapping_add(1));
        input.rtcp.unwrap_or(self.rtcp).then_some(RtcpPorts { destination: port, source: port })
    }

    /// The RTCP ports of the output with this index, if it has RTCP.
    pub fn rtcp_of_output(&self, number: usize) -> Option<RtcpPorts> {
        let (output, keys) = (self.outputs.get(number)?, self.keys.output.get(number));
        let destination = keys.and_then(|it| it.rtcp_port).unwrap_or(output.address.0.port().wrapping_add(1));
        let after_media = output.source_port.unwrap_or(output.address.0.port()).wrapping_add(1);
        let source = keys.and_then(|it| it.rtcp_source_port).unwrap_or(after_media);
        keys.and_then(|it| it.rtcp).unwrap_or(self.rtcp).then_some(RtcpPorts { destination, source })
    }

    /// The expected rate in bits a second: `max_rate`, or else the bandwidth in the input's SDP.
    pub fn expected_rate(&self) -> Option<u64> {
        self.keys
            .max_rate
            .or_else(|| Some(self.description.as_ref()?.kilobits_per_second?.saturating_mul(1000)))
    }

    /// The length of the longest IP packet that the stream sends.
    pub fn needed_mtu(&self) -> usize {
        self.settings().payload_size + PACKET_OVERHEAD + self.overhead(|_| true)
    }

    /// The length of the longest IP packet that the stream sends on the port with this name.
    pub fn needed_mtu_on(&self, port: &str) -> usize {
        self.settings().payload_size + PACKET_OVERHEAD + self.overhead(|output| output.port == port)
    }

    /// The largest `payload_size` whose packets fit a port that has this MTU.
    pub fn max_payload_on(&self, port: &str, mtu: usize) -> usize {
        mtu.saturating_sub(PACKET_OVERHEAD + self.overhead(|output| output.port == port))
    }

    /// The most bytes that protection adds to a packet of the chosen outputs.
    fn overhead(&self, is_chosen: impl Fn(&Output) -> bool) -> usize {
        self.protected_outputs()
            .filter(|it| is_chosen(it.0))
            .map(|it| it.1.flow.overhead())
            .max()
            .unwrap_or(0)
    }

    /// Each output, with its protection.
    pub fn protected_outputs(&self) -> impl Iterator<Item = (&Output, &Protection)> + Clone {
        static NONE: std::sync::LazyLock<Protection> = std::sync::LazyLock::new(Protection::default);
        self.outputs.iter().zip(self.output_protections.iter().chain(std::iter::repeat(&*NONE)))
    }

    /// The engine's settings for the protection of the stream's flows. They have no SRTP sessions yet.
    pub fn protection_settings(&self) -> ProtectionSettings {
        let inputs = self.inputs.iter().map(|input| input.protection.flow.clone()).collect();
        let outputs = self.protected_outputs().map(|(_, protection)| protection.flow.clone()).collect();
        let mut settings = ProtectionSettings::new(inputs, outputs, self.settings().reorder_window);
        settings.backup = self.backup.iter().map(|input| input.protection.flow.clone()).collect();
        settings.waits_for_parity = self.keys.reorder_window.is_none();
        settings.rist_buffer = self.keys.rist_buffer.unwrap_or(settings.rist_buffer);
        settings.resend_limit = self.keys.rist_resend_limit.unwrap_or(settings.resend_limit);
        let mut outputs = self.protected_outputs().enumerate();
        settings.sends_sender_reports =
            outputs.all(|(number, it)| !it.1.flow.rist || self.rtcp_of_output(number).is_none());
        settings
    }

    /// The names of the ports that the stream receives on. An output with RIST receives requests.
    pub fn receiving_ports(&self) -> impl Iterator<Item = &str> {
        let outputs = self.protected_outputs().filter(|it| it.1.flow.rist).map(|(output, _)| &*output.port);
        self.all_inputs().map(|input| &*input.port).chain(outputs)
    }

    /// The names of the ports that the stream sends on. An input with RIST sends requests.
    pub fn sending_ports(&self) -> impl Iterator<Item = &str> {
        let inputs = self.all_inputs().filter(|input| input.protection.flow.rist).map(|input| &*input.port);
        self.outputs.iter().map(|output| &*output.port).chain(inputs)
    }

    /// The key files of all its flows.
    pub fn key_files(&self) -> impl Iterator<Item = &srtp::Keys> {
        let protections = self.all_inputs().map(|input| &input.protection);
        protections.chain(&self.output_protections).flat_map(|protection| &protection.flow.keys)
    }

    /// Checks the protection of each output, and reads the key files, whose paths start at `folder`.
    pub(crate) fn resolve_output_protection(&mut self, folder: &Path) -> Result<(), Fault> {
        let of_output = |(number, output): (usize, &OutputTable)| {
            let key_file = output.srtp_key_file.as_ref().map(|file| folder.join(file));
            Protection::resolve(
                output.fec.clone(),
                output.rist,
                key_file.as_deref(),
                output.address,
                Direction::Out,
            )
            .map_err(|fault| fault.in_flow("output", number))
        };
        self.output_protections =
            self.keys.output.iter().enumerate().map(of_output).collect::<Result<_, _>>()?;
        Ok(())
    }
}
