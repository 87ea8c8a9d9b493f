use std::io::{Write, stdout};
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;
use engine::{MAX_STREAMS, Mode, Nanos, units};
use testsignal::{BenchCase, BenchResult};

use super::card::Format;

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
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// DPDK starts once in a process, so each measurement is a process of its own
    #[arg(long, hide = true)]
    only_to: Option<Mode>,
}

#[derive(serde::Serialize)]
struct Row {
    format: String,
    to: Mode,
    streams: u16,
    #[serde(flatten)]
    result: BenchResult,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (mut out, &Arguments { paced, paired, .. }) = (stdout(), arguments);
    if let Some(mode) = arguments.only_to {
        let (card, duration) = (arguments.format[0].card()?, Duration::from_nanos(arguments.duration));
        let mut case = BenchCase::new(&card, mode, arguments.streams[0].into(), duration);
        (case.paced, case.paired) = (paced, paired);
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
            let flags = format!(
                "bench --format {format} --streams {streams} --only-to {to} --duration {}ns",
                arguments.duration
            );
            let measured = Command::new(std::env::current_exe()?)
                .args(flags.split(' ').chain(paced.then_some("--paced")).chain(paired.then_some("--paired")))
                .output()?;
            ensure!(
                measured.status.success(),
                "{format} to {to}: {}",
                String::from_utf8_lossy(&measured.stderr).trim_end()
            );
            let result: BenchResult = serde_json::from_slice(&measured.stdout)?;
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
            }
            rows.push(Row { format: format.clone(), to, streams, result });
        }
    }
    let footnote = "One worker's own time between ring ports, without a NIC's driver. A sample of each output was verified.";
    Ok(writeln!(
        out,
        "{}",
        if arguments.json { serde_json::to_string_pretty(&rows)? } else { footnote.into() }
    )?)
}
