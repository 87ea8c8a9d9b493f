//! The report as a table for people.

use std::io::{self, Write};

use model::{Report, StreamReport};

pub(super) fn write(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let width =
        report.streams.iter().map(|stream| stream.name.chars().count()).fold("stream".len(), usize::max);
    writeln!(
        out,
        "{:width$}  pictures  damaged  packets in  packets out     lost    Gb/s    Mpps",
        "stream"
    )?;
    for StreamReport { name, status, .. } in &report.streams {
        let counters = &status.counters;
        writeln!(
            out,
            "{name:width$} {:>9} {:>8} {:>11} {:>12} {:>8} {:>7.2} {:>7.3}",
            counters.pictures_ok,
            counters.pictures_damaged,
            counters.packets_in,
            counters.packets_out,
            counters.packets_lost,
            counters.bytes_out as f64 * 8e-9 / report.seconds,
            counters.packets_out as f64 * 1e-6 / report.seconds,
        )?;
    }
    if let Some(latency) = report.latency_ns.filter(|latency| latency.count > 0) {
        let [p50, p99, p99_9] = [latency.p50, latency.p99, latency.p99_9].map(|nanos| nanos as f64 / 1000.0);
        writeln!(out, "latency through the gateway: p50 {p50:.1} µs, p99 {p99:.1} µs, p99.9 {p99_9:.1} µs")?;
    }
    Ok(())
}
