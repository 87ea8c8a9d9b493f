//! `xsgate convert`, which converts the flows of a capture.

use std::io::Write;
use std::net::SocketAddrV4;
use std::path::PathBuf;

use capture::{Conversion, Output, Selection};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use engine::{
    Fec, FlowProtection, InputFormat, Mode, Nanos, Numbering, Pacing, Settings, StreamReport, Timestamps,
    units,
};
use jpegxs::FrameRate;
use wire::FecFormat;

use super::{flags, interrupt};
use crate::console;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A capture: pcap or pcapng, plain or gzipped
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The nanosecond pcap to write
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// The packetization mode of the output
    #[arg(long, alias = "mode", value_name = "MODE", value_parser = flags::packetization())]
    to: Mode,
    /// Convert only the flow to this destination; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', value_parser = flags::address)]
    flow: Vec<SocketAddrV4>,
    /// Treat two flows as one ST 2022-7 pair, sent to the first; may be repeated
    #[arg(long, value_name = "ADDR:PORT,ADDR:PORT", value_parser = flags::pair)]
    merge: Vec<[SocketAddrV4; 2]>,
    /// Fail over from the first flow to the second, and send to the first; may be repeated
    #[arg(long, value_name = "MAIN:PORT,BACKUP:PORT", value_parser = flags::pair)]
    backup: Vec<[SocketAddrV4; 2]>,
    /// Write the JSON report here
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    key: flags::Key,
    #[command(flatten, next_help_heading = "Stream keys")]
    keys: StreamKeys,
    #[command(flatten, next_help_heading = "Protection of the output")]
    protection: OutputProtection,
}

#[derive(clap::Args)]
struct OutputProtection {
    /// Add parity in this format, on the UDP ports 2 and 4 above each flow
    #[arg(long, value_name = "FORMAT", value_parser = fec_format())]
    fec: Option<FecFormat>,
    /// The columns of the parity matrix
    #[arg(long, value_name = "L", default_value_t = Fec::DEFAULT_SIZE, requires = "fec")]
    columns: u16,
    /// The rows of the parity matrix
    #[arg(long, value_name = "D", default_value_t = Fec::DEFAULT_SIZE, requires = "fec")]
    rows: u16,
    /// Add parity for the rows too
    #[arg(long, requires = "fec")]
    row_parity: bool,
    /// Seal the output with the key in this file
    #[arg(long, value_name = "FILE")]
    output_srtp_key_file: Option<PathBuf>,
}

fn fec_format() -> impl TypedValueParser<Value = FecFormat> {
    let named =
        |name: String| FecFormat::ALL.iter().copied().find(|it| it.name() == name).unwrap_or_default();
    PossibleValuesParser::new(FecFormat::ALL.iter().map(|format| format.name())).map(named)
}

impl OutputProtection {
    fn resolve(&self) -> anyhow::Result<FlowProtection> {
        let (mut flow, fec) =
            (FlowProtection::default(), |format| Fec::new(format, self.columns, self.rows, self.row_parity));
        flow.fec = self.fec.map(fec).transpose().map_err(flags::conflict)?;
        flow.keys = self.output_srtp_key_file.as_deref().map(srtp::Keys::load).transpose()?;
        Ok(flow)
    }
}

#[derive(clap::Args)]
struct StreamKeys {
    /// The payload format of the flows to convert
    #[arg(long, value_name = "FORMAT", default_value = "rfc9134", value_parser = flags::input_format())]
    input_format: InputFormat,
    /// JPEG XS bytes in a packet, 64 to 8936 [default: 1432, or 1424 with both parity and SRTP]
    #[arg(long, value_name = "BYTES", value_parser = flags::payload_size)]
    payload_size: Option<usize>,
    /// The ST 2110-21 sender type to pace as
    #[arg(long, default_value = "off", value_parser = flags::word::<Pacing>(Pacing::WORDS))]
    pacing: Pacing,
    /// With pacing, how long a picture is held to absorb jitter [default: 2ms, plus a pair's window]
    #[arg(long, value_name = "DURATION", value_parser = flags::wait)]
    delay: Option<Nanos>,
    /// Frames a second, as in 50 or 60000/1001 [default: from the timestamps]
    #[arg(long)]
    rate: Option<FrameRate>,
    /// How long a missing packet is waited for [default: 1ms, 10ms for a pair, or what parity or resends need]
    #[arg(long, value_name = "DURATION", value_parser = flags::wait)]
    reorder_window: Option<Nanos>,
    /// Drop input beyond this rate, as in 2Gb/s
    #[arg(long, value_name = "RATE", value_parser = units::parse_bit_rate)]
    max_rate: Option<u64>,
    /// Fill every picture up to one packet count with empty packets
    #[arg(long)]
    constant_packets: bool,
    /// The timestamps of interlaced video
    #[arg(long, default_value = "keep", value_parser = flags::word::<Timestamps>(Timestamps::WORDS))]
    timestamps: Timestamps,
    /// The silence after which the other source goes on air [default: 10ms, or the reorder window]
    #[arg(long, value_name = "DURATION", value_parser = flags::wait, requires = "backup")]
    failover_after: Option<Nanos>,
    /// Go back to the main source once it has been sound for this long
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration, requires = "backup")]
    revert_after: Option<Nanos>,
    /// Rebase the timestamps across restarts and switches, so that they always rise
    #[arg(long)]
    continuous_timestamps: bool,
    /// Where sequence numbers and F come from; twin gateways need `clock`
    #[arg(long, default_value = "running", value_parser = flags::word::<Numbering>(Numbering::WORDS))]
    numbering: Numbering,
    /// Skip whole frames once the output is further behind than this
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    max_latency: Option<Nanos>,
}

impl StreamKeys {
    fn settings(&self, mode: Mode, legs: usize, protection: &FlowProtection) -> Settings {
        let defaults = Settings::new(mode, legs);
        let reorder_window = self.reorder_window.unwrap_or(defaults.reorder_window);
        let largest = config::STANDARD_MTU - config::PACKET_OVERHEAD - protection.overhead();
        Settings {
            payload_size: self.payload_size.unwrap_or(defaults.payload_size.min(largest)),
            pacing: self.pacing,
            delay: self.delay.unwrap_or(Settings::default_delay(legs, reorder_window)),
            rate: self.rate,
            reorder_window,
            max_rate: self.max_rate,
            constant_packets: self.constant_packets,
            timestamps: self.timestamps,
            ..defaults
        }
    }
}

impl Arguments {
    fn conversion(&self) -> anyhow::Result<Conversion> {
        let (mut conversion, keys) = (Conversion::default(), &self.keys);
        (conversion.protection, conversion.backups) = (self.protection.resolve()?, self.backup.clone());
        let continuity = &mut conversion.continuity;
        (continuity.backup_legs, continuity.numbering) = (self.backup.len().min(1), keys.numbering);
        (continuity.failover_after, continuity.revert_after) = (keys.failover_after, keys.revert_after);
        (continuity.continuous_timestamps, continuity.max_latency) =
            (keys.continuous_timestamps, keys.max_latency);
        let settings = keys.settings(self.to, 1, &conversion.protection);
        settings.check(false).map_err(flags::conflict)?;
        continuity.check(&settings, conversion.protection.keys.is_some()).map_err(flags::conflict)?;
        Ok(conversion)
    }

    fn selection(&self) -> anyhow::Result<Selection> {
        let (mut flows, sources) = (self.flow.clone(), self.backup.as_flattened());
        flows.extend(sources.iter().filter(|_| !self.flow.is_empty()));
        let selection = Selection { flows, pairs: self.merge.clone(), format: Some(self.keys.input_format) };
        if let Some(leg) = selection.repeated_leg() {
            return Err(flags::conflict(format_args!("{leg} is in more than one --merge")));
        }
        let is_taken = |&(at, flow): &(usize, _)| {
            sources[..at].contains(flow) || self.merge.iter().any(|it| it[1] == *flow)
        };
        match sources.iter().enumerate().find(is_taken) {
            Some((_, flow)) => Err(flags::conflict(format_args!(
                "{flow} is a leg or a source already; in --backup, name each flow once, and a pair by its first leg"
            ))),
            None => Ok(selection),
        }
    }

    pub(super) fn run(self) -> anyhow::Result<()> {
        let (selection, conversion) = (self.selection()?, self.conversion()?);
        let input = self.key.open(&self.input)?;
        let mut in_use = self.key.inputs(&self.input);
        in_use.extend(self.protection.output_srtp_key_file.as_deref());
        let mut output = Output::create(&self.output, &in_use)?;
        in_use.push(&self.output);
        let report_file = self.report.map(|path| Output::create(&path, &in_use)).transpose()?;
        let outputs = || report_file.iter().chain([&output]);
        interrupt::remove_on_interrupt(outputs())?;
        let stdout_is_free = !outputs().any(Output::is_stdout);

        let report = capture::convert_with(
            &input,
            &selection,
            |legs| self.keys.settings(self.to, legs, &conversion.protection),
            &conversion,
            &mut output,
        )?;
        output.finish()?;
        if let Some(mut file) = report_file {
            writeln!(file, "{}", serde_json::to_string_pretty(&report)?)
                .map_err(|error| file.unwritable(error))?;
            file.finish()?;
        }
        console::summarize(stdout_is_free, report.streams.iter().map(summary).collect::<String>())
    }
}

fn summary(stream: &StreamReport) -> String {
    let counters = &stream.status.counters;
    let repaired = match (counters.packets_repaired_fec, counters.packets_repaired_resend) {
        (0, 0) => String::new(),
        (parity, resends) => format!("; {parity} repaired by parity, {resends} by resends"),
    };
    format!(
        "{}: {} pictures whole, {} damaged; {} packets in, {} out, {} lost{repaired}\n",
        stream.name,
        counters.pictures_ok,
        counters.pictures_damaged,
        counters.packets_in,
        counters.packets_out,
        counters.packets_lost
    )
}
