use std::io::{Write, stdout};
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;
use engine::{MAX_STREAMS, Mode, Nanos, units};
use testsignal::{BenchCase, BenchResult};

use super::card::Format;

const BOTH_SIDES: usize = 3;
/// What protection adds is a small difference, so each of its terms is the best of this many measurements.
const ROUNDS: usize = 3;
/// The JPEG XS bytes of a full packet.
const FULL_PACKET: usize = 1432;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The test cards to measure with
    #[arg(long, value_delimiter = ',', default_value = "1080p,1080i")]
    format: Vec<Format>,
    /// How many streams, interleaved packet by packet
    #[arg(long, value_delimiter = ',', default_value = "1,16,256", value_parser = value_parser!(u16).range(1..=MAX_STREAMS as i64))]
    streams: Vec<u16>,
    /// Of each measurement
    #[arg(long, default_value = "500ms", value_parser = units::parse_duration)]
    duration: Nanos,
    /// Pace the streams, on a virtual clock
    #[arg(long)]
    paced: bool,
    /// Give each stream an ST 2022-7 pair in and out
    #[arg(long)]
    paired: bool,
    /// Give each flow ST 2022-5 parity in 10 rows and 10 columns, and show what that adds on each side
    #[arg(long)]
    fec: bool,
    /// Encrypt each flow with AES-128-GCM, and show what that adds on each side
    #[arg(long)]
    srtp: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// DPDK starts once in a process, so each measurement is a process of its own
    #[arg(long, hide = true)]
    only_to: Option<Mode>,
    /// The sides that such a measurement protects: 1 for the input, plus 2 for the output
    #[arg(long, hide = true, default_value_t = BOTH_SIDES)]
    sides: usize,
}

/// What protection adds to the time for each input packet, in nanoseconds.
#[derive(serde::Serialize)]
struct Cost {
    unprotected_ns: f64,
    input_adds_ns: f64,
    output_adds_ns: f64,
    /// The library's own time to open the same bytes, and to seal them.
    #[serde(skip_serializing_if = "Option::is_none")]
    library_open_ns: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    library_seal_ns: Option<f64>,
}

#[derive(serde::Serialize)]
struct Row {
    format: String,
    to: Mode,
    streams: u16,
    #[serde(flatten)]
    result: BenchResult,
    #[serde(flatten)]
    cost: Option<Cost>,
}

impl Arguments {
    /// Measures one case in a process of its own.
    fn measure(&self, format: &str, to: Mode, streams: u16, sides: usize) -> anyhow::Result<BenchResult> {
        let case = format!("bench --format {format} --streams {streams} --only-to {to} --sides {sides}");
        let switches =
            [("--paced", self.paced), ("--paired", self.paired), ("--fec", self.fec), ("--srtp", self.srtp)];
        let measured = Command::new(std::env::current_exe()?)
            .args(case.split(' ').chain(["--duration", &format!("{}ns", self.duration)]))
            .args(switches.iter().filter(|switch| switch.1).map(|switch| switch.0))
            .output()?;
        ensure!(
            measured.status.success(),
            "{format} to {to}: {}",
            String::from_utf8_lossy(&measured.stderr).trim_end()
        );
        Ok(serde_json::from_slice(&measured.stdout)?)
    }

    /// Measures a case with no side protected, with each, and with both. Returns the last of these.
    fn measure_cost(&self, format: &str, to: Mode, streams: u16) -> anyhow::Result<(BenchResult, Cost)> {
        let (mut best, mut library) = ([f64::MAX; BOTH_SIDES], [f64::MAX; 2]);
        for _ in 0..ROUNDS {
            for (sides, best) in best.iter_mut().enumerate() {
                *best = self.measure(format, to, streams, sides)?.ns_per_packet.min(*best);
            }
            if self.srtp {
                let times = srtp::time_library(
                    FULL_PACKET + wire::PAYLOAD_HEADER,
                    Duration::from_nanos(self.duration),
                );
                library = [0, 1].map(|at| library[at].min(times[at]));
            }
        }
        let both = self.measure(format, to, streams, BOTH_SIDES)?;
        // A pair is opened on each leg, and sealed once.
        let full_packets =
            both.gigabits_per_second * 125.0 / both.megapackets_per_second / FULL_PACKET as f64;
        let cost = Cost {
            unprotected_ns: best[0],
            input_adds_ns: best[1] - best[0],
            output_adds_ns: best[2] - best[0],
            library_open_ns: self
                .srtp
                .then_some(library[1] * full_packets * if self.paired { 2.0 } else { 1.0 }),
            library_seal_ns: self.srtp.then_some(library[0] * full_packets),
        };
        Ok((both, cost))
    }
}

impl std::fmt::Display for Cost {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "        {:.0} ns unprotected", self.unprotected_ns)?;
        let sides = [
            ("input", self.input_adds_ns, self.library_open_ns),
            ("output", self.output_adds_ns, self.library_seal_ns),
        ];
        for (side, adds, library) in sides {
            write!(out, "; the {side} adds {adds:.0}")?;
            library
                .iter()
                .try_for_each(|time| write!(out, ", {:.2} times the library's {time:.0}", adds / time))?;
        }
        Ok(())
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (mut out, &Arguments { paced, paired, fec, srtp, sides, .. }) = (stdout(), arguments);
    if let Some(mode) = arguments.only_to {
        let (card, duration) = (arguments.format[0].card()?, Duration::from_nanos(arguments.duration));
        let mut case = BenchCase::new(&card, mode, arguments.streams[0].into(), duration);
        (case.paced, case.paired) = (paced, paired);
        [case.fec, case.srtp] = [fec, srtp].map(|is_on| [1, 2].map(|side| is_on && sides & side != 0));
        let result = testsignal::bench(&case)?;
        return Ok(serde_json::to_writer(out, &result)?);
    }
    if !arguments.json {
        writeln!(
            out,
            "format  to          streams    Gb/s    Mpps  ns/packet  streams/core  p50 µs  p99 µs  p99.9 µs"
        )?;
    }
    let mut rows = Vec::new();
    for format in arguments.format.iter().map(|format| format.name()) {
        for (to, &streams) in [Mode::Slice, Mode::Codestream]
            .into_iter()
            .flat_map(|to| arguments.streams.iter().map(move |streams| (to, streams)))
        {
            let (result, cost) = match fec || srtp {
                true => {
                    arguments.measure_cost(&format, to, streams).map(|(result, cost)| (result, Some(cost)))?
                }
                false => (arguments.measure(&format, to, streams, 0)?, None),
            };
            let BenchResult {
                gigabits_per_second: gigabits,
                megapackets_per_second: megapackets,
                ns_per_packet,
                streams_per_core,
                latency_ns,
                ..
            } = result;
            let [p50, p99, p99_9] =
                [latency_ns.p50, latency_ns.p99, latency_ns.p99_9].map(|nanos| nanos as f64 / 1000.0);
            if !arguments.json {
                write!(
                    out,
                    "{format:7} {to:11} {streams:7} {gigabits:7.1} {megapackets:7.2} {ns_per_packet:10.0} "
                )?;
                writeln!(out, "{streams_per_core:13} {p50:7.1} {p99:7.1} {p99_9:9.1}")?;
                cost.iter().try_for_each(|cost| writeln!(out, "{cost}"))?;
            }
            rows.push(Row { format: format.clone(), to, streams, result, cost });
        }
    }
    let footnote = "One worker's own time between ring ports, without a NIC's driver. A sample of each output was verified.";
    Ok(writeln!(
        out,
        "{}",
        if arguments.json { serde_json::to_string_pretty(&rows)? } else { footnote.into() }
    )?)
}
