//! Tells the operator of loss and damage, without flooding the log.

use std::time::{Duration, Instant};

use tracing::warn;

use crate::{PortReport, Report, StreamReport};

const INTERVAL: Duration = Duration::from_secs(5);
const MOST_LINES: usize = 10;

#[derive(Default)]
pub(crate) struct Warnings {
    /// The counts last warned of: each stream's, then each port's.
    told: Vec<[u64; 3]>,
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
        self.told.resize(report.streams.len() + report.ports.len(), [0; 3]);
        let mut lines = 0;
        for ((kind, name, faults), told) in streams.chain(ports).zip(&mut self.told) {
            let news = faults.iter().zip(&*told).filter(|((count, _), told)| count > told);
            let news: Vec<_> =
                news.map(|((count, what), told)| format!("{what}: {}", count - told)).collect();
            *told = faults.map(|(count, _)| count);
            if !news.is_empty() {
                lines += 1;
                self.last = Some(Instant::now());
                if lines <= MOST_LINES {
                    warn!("{kind} {name}: {}", news.join(", "));
                }
            }
        }
        if lines > MOST_LINES {
            warn!("{} more streams and ports have new faults; the report has each", lines - MOST_LINES);
        }
    }
}

fn of_stream(stream: &StreamReport) -> [(u64, &'static str); 3] {
    [
        (stream.status.counters.packets_lost, "packets lost"),
        (stream.status.counters.pictures_damaged, "pictures damaged"),
        (
            stream.outputs.iter().map(|output| output.packets_dropped).sum(),
            "packets dropped at a full or dead output",
        ),
    ]
}

fn of_port(port: &PortReport) -> [(u64, &'static str); 3] {
    let counters = &port.counters;
    [
        (port.device_missed + counters.dropped_worker_busy, "packets missed by a busy worker"),
        (port.device_no_mbuf + counters.dropped_no_mbuf, "times out of buffers (raise `mbufs`)"),
        (
            counters.dropped_oversize + counters.dropped_truncated,
            "frames too long or cut short (check `mtu`)",
        ),
    ]
}
