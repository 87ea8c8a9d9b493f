//! `xsgate convert`, which converts the flows of a capture.

use std::io::Write;
use std::net::SocketAddrV4;
use std::path::PathBuf;

use capture::{Output, Selection};
use engine::{InputFormat, Mode, Nanos, Pacing, Settings, StreamReport, Timestamps, units};
use jpegxs::FrameRate;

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
    /// Write the JSON report here
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Stream keys")]
    keys: StreamKeys,
}

#[derive(clap::Args)]
struct StreamKeys {
    /// The payload format of the flows to convert
    #[arg(long, value_name = "FORMAT", default_value = "rfc9134", value_parser = flags::input_format())]
    input_format: InputFormat,
    /// JPEG XS bytes in a packet, 64 to 8936 [default: 1432]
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
    /// How long a missing packet is waited for [default: 1ms, or 10ms for a pair]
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
}

impl StreamKeys {
    fn settings(&self, mode: Mode, legs: usize) -> Settings {
        let defaults = Settings::new(mode, legs);
        let reorder_window = self.reorder_window.unwrap_or(defaults.reorder_window);
        Settings {
            payload_size: self.payload_size.unwrap_or(defaults.payload_size),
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
    pub(super) fn run(self) -> anyhow::Result<()> {
        let selection =
            Selection { flows: self.flow, pairs: self.merge, format: Some(self.keys.input_format) };
        if let Some(leg) = selection.repeated_leg() {
            return Err(flags::conflict(format_args!("{leg} is in more than one --merge")));
        }
        self.keys.settings(self.to, 1).check(false).map_err(flags::conflict)?;
        let input = console::open(&self.input)?;
        let mut output = Output::create(&self.output, &[&self.input])?;
        let report_file =
            self.report.map(|path| Output::create(&path, &[&self.input, &self.output])).transpose()?;
        let outputs = || report_file.iter().chain([&output]);
        interrupt::remove_on_interrupt(outputs())?;
        let stdout_is_free = !outputs().any(Output::is_stdout);

        let report = capture::convert_capture(
            &input,
            &selection,
            |legs| self.keys.settings(self.to, legs),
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
    format!(
        "{}: {} pictures whole, {} damaged; {} packets in, {} out, {} lost\n",
        stream.name,
        counters.pictures_ok,
        counters.pictures_damaged,
        counters.packets_in,
        counters.packets_out,
        counters.packets_lost
    )
}
