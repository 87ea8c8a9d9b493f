use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use host::{Finding, Verdict};
use model::PortReport;
use serde::Serialize;
use testsignal::{SelfTest, SelfTestReport};

use super::card::Format;
use crate::console::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Port a: a PCI address, a DPDK virtual device or a Linux interface
    device_a: String,
    /// Port b, at the other end of the cable
    device_b: String,
    /// What times the packets, as a port's `launch_time` says
    #[arg(long, default_value = "auto", value_parser = ["auto", "hardware", "software"])]
    launch_time: String,
    /// The test card
    #[arg(long, default_value = "1080p")]
    format: Format,
    /// How long each of the five measurements sends for
    #[arg(long, default_value = "4s", value_parser = duration)]
    duration: Duration,
    /// The worker's core [default: the last]
    #[arg(long)]
    core: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Further arguments for DPDK
    #[arg(last = true, value_name = "EAL ARGS")]
    eal: Vec<String>,
}

fn duration(text: &str) -> anyhow::Result<Duration> {
    let duration = Duration::from_nanos(engine::units::parse_duration(text)?);
    ensure!(
        duration >= Duration::from_millis(100),
        "that is too short to measure anything; give 100ms or more"
    );
    Ok(duration)
}

#[derive(Serialize)]
struct Printed<'a> {
    verdict: Verdict,
    versions: String,
    cpu: String,
    devices: [&'a str; 2],
    /// What `doctor` finds.
    host: Vec<Finding>,
    #[serde(flatten)]
    report: SelfTestReport,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments { device_a, device_b, launch_time, format, duration, core, json, eal } = arguments;
    let (devices, stop) = ([device_a.as_str(), device_b], super::interrupted()?);
    let test = SelfTest::new(devices, launch_time, *core, format.card()?, *duration);
    let config = test.config()?;
    // Now, since a running gateway holds the NICs and the hugepages.
    let host = host::examine(Path::new("/"), Some(&config));
    let report = test.run(eal, &stop).map_err(|error| match error {
        testsignal::Error::Setup(error) => super::with_diagnosis(error, &config),
        error => error.into(),
    })?;

    let count = |verdict| report.findings.iter().filter(|finding| finding.verdict == verdict).count();
    let failures = count(Verdict::Failure);
    let verdict = [Verdict::Failure, Verdict::Warning].into_iter().find(|&verdict| count(verdict) > 0);
    let printed = Printed {
        verdict: verdict.unwrap_or(Verdict::Ok),
        versions: versions(),
        cpu: cpu(),
        devices,
        host,
        report,
    };
    console::print(if *json { serde_json::to_string_pretty(&printed)? + "\n" } else { text(&printed)? })?;
    ensure!(failures == 0, "{} failed", counted(failures, "check"));
    Ok(())
}

fn versions() -> String {
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("xsgate {}, {}, Linux {}", env!("CARGO_PKG_VERSION"), testsignal::dpdk_version(), kernel.trim())
}

fn cpu() -> String {
    let facts = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let name = facts.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    name.map_or("unknown", |(_, name)| name.trim()).to_owned()
}

fn text(printed: &Printed) -> Result<String, std::fmt::Error> {
    let mut out = format!("{}\nCPU: {}\n\nHost\n", printed.versions, printed.cpu);
    printed.host.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
    for (port, device) in printed.report.ports.iter().zip(printed.devices) {
        write_port(&mut out, port, device)?;
    }
    writeln!(out, "\nMeasurements")?;
    printed.report.findings.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
    let verdict = match printed.verdict {
        Verdict::Ok => "PASS",
        Verdict::Warning => "PASS, with warnings",
        Verdict::Failure => "FAIL",
    };
    writeln!(out, "\nVerdict: {verdict}")?;
    Ok(out)
}

fn write_port(out: &mut String, port: &PortReport, device: &str) -> std::fmt::Result {
    let (word, unknown) = (|on| if on { "on" } else { "off" }, || "unknown".to_owned());
    writeln!(out, "\nPort {}: {device}", port.name)?;
    writeln!(
        out,
        "  driver {}, firmware {}, link speed {}",
        port.driver,
        port.firmware.clone().unwrap_or_else(unknown),
        port.link_speed_mbps.map_or_else(unknown, |speed| format!("{speed} Mb/s"))
    )?;
    writeln!(
        out,
        "  launch time in {}, RX timestamps {}, checksum offload {}, gather {}, multicast filter {}",
        port.launch_time,
        word(port.rx_timestamps),
        word(port.checksum_offload),
        word(port.gather),
        port.multicast_filter.unwrap_or("none")
    )?;
    let of_device = [
        ("device_missed", port.device_missed),
        ("device_no_mbuf", port.device_no_mbuf),
        ("device_rx_errors", port.device_rx_errors),
        ("device_tx_errors", port.device_tx_errors),
    ];
    let counters = port.counters.each().chain(of_device).chain(port.pacing_xstats.clone());
    let counters = Vec::from_iter(
        counters.filter(|counter| counter.1 > 0).map(|(name, count)| format!("{name} {count}")),
    );
    writeln!(
        out,
        "  {}",
        if counters.is_empty() { "every counter is zero".into() } else { counters.join(", ") }
    )
}
