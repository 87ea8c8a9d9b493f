//! Tells the operator of loss and damage, without flooding the log.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use model::{PortReport, Report, StreamReport};
use tracing::warn;

const INTERVAL: Duration = Duration::from_secs(5);
const MAX_LINES: usize = 10;

#[derive(Default)]
pub(crate) struct Warnings {
    /// The counts last warned of, by kind and name.
    logged: HashMap<(&'static str, String), Vec<u64>>,
    last: Option<Instant>,
}

impl Warnings {
    /// Warns of what went wrong since the last warning, unless that was only a moment ago.
    pub(crate) fn review(&mut self, report: &Report) {
        if self.last.is_none_or(|last| last.elapsed() >= INTERVAL) {
            self.flush(report);
        }
    }

    pub(crate) fn flush(&mut self, report: &Report) {
        let streams = report.streams.iter().map(|stream| ("stream", &stream.name, of_stream(stream)));
        let ports = report.ports.iter().map(|port| ("port", &port.name, of_port(port)));
        let before = std::mem::take(&mut self.logged);
        let mut lines = 0;
        for (kind, name, faults) in streams.chain(ports) {
            let subject = (kind, name.clone());
            let news = faults
                .iter()
                .zip(before.get(&subject).into_iter().flatten().chain(std::iter::repeat(&0)))
                .filter(|&((count, _), logged)| count > logged);
            let news: Vec<_> =
                news.map(|((count, what), logged)| format!("{what}: {}", count - logged)).collect();
            self.logged.insert(subject, faults.iter().map(|fault| fault.0).collect());
            if !news.is_empty() {
                lines += 1;
                self.last = Some(Instant::now());
                if lines <= MAX_LINES {
                    warn!("{kind} {name}: {}", news.join(", "));
                }
            }
        }
        if lines > MAX_LINES {
            warn!("{} more streams and ports have new faults; the report has each", lines - MAX_LINES);
        }
    }
}

/// Warns of streams that received nothing. The usual cause is an address that differs from the sender's.
pub(crate) fn warn_of_silence(report: &Report) {
    let silent: Vec<_> =
        report.streams.iter().filter(|stream| stream.status.counters.packets_in == 0).collect();
    let unwanted =
        |port: &PortReport| port.counters.dropped_unknown_flow + port.counters.dropped_wrong_source;
    let unwanted: u64 = report.ports.iter().map(unwanted).sum();
    if let (Some(first), 1..) = (silent.first(), unwanted) {
        let others = if silent.len() > 1 { format!(" and {} more", silent.len() - 1) } else { String::new() };
        warn!(
            "stream {}{others} received nothing, while {unwanted} packets matched no input; check `address` and `source`",
            first.name
        );
    }
}

fn of_stream(stream: &StreamReport) -> Vec<(u64, &'static str)> {
    vec![
        (stream.status.counters.packets_lost, "packets lost"),
        (stream.status.counters.pictures_damaged, "pictures damaged"),
        (stream.status.counters.pictures_skipped, "pictures skipped"),
        (
            stream.status.counters.timestamp_steps_back,
            "times that the timestamps went back, which stops some receivers (set `continuous_timestamps`)",
        ),
        (stream.status.counters.dropped_bad_checksum, "packets with a wrong checksum"),
        (
            stream.status.counters.dropped_not_authentic,
            "packets that its key did not seal (is it the sender's key?)",
        ),
        (stream.status.counters.dropped_replayed, "replayed packets"),
        (
            stream.status.counters.dropped_bad_parity,
            "unusable parity packets (is the `format` in `fec` right?)",
        ),
        (
            stream.status.counters.dropped_too_long,
            "packets longer than `payload_size` (raise it, and the MTU if parity and SRTP leave no room)",
        ),
        (stream.status.counters.dropped_over_rate, "packets over `max_rate`"),
        (
            stream.status.counters.dropped_other_format,
            "packets in another payload format (set `input_format`)",
        ),
        (
            stream.status.counters.dropped_interlaced,
            "packets of interlaced video, which draft-2018 cannot carry",
        ),
        (
            stream.outputs.iter().map(|output| output.packets_dropped).sum(),
            "packets dropped at an output that is full, dead or unresolved",
        ),
    ]
}

fn of_port(port: &PortReport) -> Vec<(u64, &'static str)> {
    let counters = &port.counters;
    vec![
        (port.device_missed + counters.dropped_worker_busy, "packets missed by a busy worker"),
        (port.device_tx_errors, "packets that the device failed to send (is its link up?)"),
        (port.device_no_mbuf + counters.dropped_no_mbuf, "times out of buffers (raise `mbufs`)"),
        (
            counters.dropped_oversize + counters.dropped_truncated,
            "frames too long or cut short (check `mtu`)",
        ),
    ]
}
