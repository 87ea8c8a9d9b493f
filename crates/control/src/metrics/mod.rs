//! The report, for Prometheus.

mod group;

use model::{AlarmKind, Report};
use prometheus::TextEncoder;
use prometheus::proto::MetricFamily;
use prometheus::proto::MetricType::{COUNTER, GAUGE};

use self::group::{Group, seconds, with};

/// In Prometheus's text format, version 0.0.4.
pub(crate) fn encode(report: &Report) -> prometheus::Result<String> {
    let mut families = Vec::new();
    [gateway, streams, legs_and_outputs, ports, workers].iter().for_each(|add| add(&mut families, report));
    TextEncoder::new().encode_to_string(&families)
}

fn flag(is_set: bool) -> f64 {
    u8::from(is_set).into()
}

fn gateway(out: &mut Vec<MetricFamily>, report: &Report) {
    let members = vec![(with(&[], "version", env!("CARGO_PKG_VERSION")), report)];
    let mut group = Group { out, prefix: "", members };
    group.gauge("uptime_seconds", "Time spent forwarding", |report| report.seconds);
    group.gauge("hugepages", "Whether the buffers are in hugepages", |report| flag(report.hugepages));
    group.gauge("streams", "Streams carried", |report| report.streams.len() as f64);
    group.gauge("more_streams", "Further streams with default settings that fit in the buffers", |report| {
        report.memory().more_streams as f64
    });

    let mut group = Group {
        out,
        prefix: "clock_",
        members: vec![(with(&[], "source", report.clock.source), &report.clock)],
    };
    let is_lost = report.alarms.iter().any(|raised| raised.alarm == AlarmKind::ClockLost);
    group.gauge("lost", "Whether the clock that was asked for is not being followed", |_| flag(is_lost));
    group.gauge("tai_offset_is_set", "Whether the kernel knows TAI", |clock| {
        flag(clock.system_tai_offset_is_set)
    });
    group.gauge("ahead_of_system_seconds", "How far the gateway's time is ahead of CLOCK_TAI", |clock| {
        seconds(clock.ahead_of_system_ns)
    });
    group.gauge("ptp_offset_seconds", "The offset from the PTP grandmaster", |clock| {
        clock.ptp.as_ref()?.offset_ns.map(seconds)
    });
    group.gauge("ptp_path_delay_seconds", "The path delay to the PTP grandmaster", |clock| {
        clock.ptp.as_ref()?.path_delay_ns.map(seconds)
    });
}

fn streams(out: &mut Vec<MetricFamily>, report: &Report) {
    let members = report.streams.iter().map(|stream| (with(&[], "stream", &stream.name), stream)).collect();
    let mut group = Group { out, prefix: "stream_", members };
    group.counters(|stream| stream.status.counters.totals());
    group.drops(|stream| stream.status.counters.drops());
    group.metric(
        (GAUGE, "bytes_per_second", "JPEG XS bytes a second, over the last second"),
        Some("direction"),
        |stream| [("in", stream.rates.bits_in / 8.0), ("out", stream.rates.bits_out / 8.0)],
    );
    group.metric(
        (GAUGE, "packets_per_second", "Packets a second, over the last second"),
        Some("direction"),
        |stream| [("in", stream.rates.packets_in), ("out", stream.rates.packets_out)],
    );
    group.percentiles(
        "latency_seconds",
        "Latency through the gateway, in a sample of the last second",
        |stream| stream.latency_ns,
    );
    group.gauge("skew_seconds", "How far the second leg is behind the first", |stream| {
        stream.status.skew_ns.map(seconds)
    });
    group.gauge("buffers_held", "Packet buffers held now", |stream| stream.status.buffers_held as f64);
    group.gauge("locked", "Whether it is paced by its timestamps", |stream| {
        stream.status.schedule.map(|it| flag(it.locked))
    });
    group.counter("tdc_chain_breaks", "Breaks of the TDC chain, in all frame buffers", |stream| {
        stream.status.chains.iter().map(|it| it.breaks).sum()
    });
    group.metric((GAUGE, "alarm", "Whether an alarm is raised"), Some("alarm"), |stream| {
        Vec::from_iter(
            AlarmKind::FOR_STREAMS.iter().map(|alarm| (alarm.name(), flag(stream.alarms.contains(alarm)))),
        )
    });
}

fn legs_and_outputs(out: &mut Vec<MetricFamily>, report: &Report) {
    let (mut legs, mut outputs) = (Vec::new(), Vec::new());
    for stream in &report.streams {
        let labels = with(&[], "stream", &stream.name);
        legs.extend(
            (0..).zip(stream.status.legs.iter()).map(|(number, leg)| (with(&labels, "leg", number), leg)),
        );
        let backup = stream.status.failover().into_iter().flat_map(|failover| failover.backup_legs.iter());
        legs.extend(
            (0..).zip(backup).map(|(number, leg)| (with(&labels, "leg", format!("backup{number}")), leg)),
        );
        outputs.extend(
            (0..).zip(&stream.outputs).map(|(number, output)| (with(&labels, "output", number), output)),
        );
    }
    let mut group = Group { out, prefix: "leg_", members: legs };
    group.counter("packets_in", "Packets received", |leg| leg.packets_in);
    group.counter("packets_lost", "Packets missing, whether or not the other leg had them", |leg| {
        leg.packets_lost
    });
    group.drops(|leg| {
        [
            ("bad_checksum", leg.dropped_bad_checksum),
            ("not_authentic", leg.dropped_not_authentic),
            ("replayed", leg.dropped_replayed),
        ]
    });
    group.gauge("round_trip_seconds", "The round trip to the sender, by RIST", |leg| {
        leg.round_trip_ns.map(|nanos| seconds(nanos as i64))
    });
    group.gauge("window_needed_seconds", "How long parity or resends need to repair a loss", |leg| {
        leg.window_needed_ns.map(|nanos| seconds(nanos as i64))
    });
    group.gauge("jitter_seconds", "Jitter between pictures, by RFC 3550", |leg| {
        f64::from(leg.jitter_ticks) / 90e3
    });

    let mut group = Group { out, prefix: "output_", members: outputs };
    group.counter("dropped_packets", "Packets that its port did not take", |output| output.packets_dropped);
    group.gauge("blocked", "Whether it is unresolved or stopped", |output| flag(output.alarm.is_some()));
    group.gauge("round_trip_seconds", "The round-trip time, by RTCP", |output| {
        output.far_end?.round_trip_ns.map(|nanos| seconds(nanos as i64))
    });
}

fn ports(out: &mut Vec<MetricFamily>, report: &Report) {
    let members = report.ports.iter().map(|port| (with(&[], "port", &port.name), port)).collect();
    let mut group = Group { out, prefix: "port_", members };
    group.counters(|port| port.counters.totals());
    group.drops(|port| {
        port.counters.drops().chain([
            ("device_missed", port.device_missed),
            ("device_no_mbuf", port.device_no_mbuf),
            ("device_rx_errors", port.device_rx_errors),
            ("device_tx_errors", port.device_tx_errors),
        ])
    });
    group.gauge("link_up", "Whether the link is up", |port| flag(port.link_up));
    group.counter("link_losses", "Times that the link has gone down", |port| port.link_losses);
    group.gauge("hardware_launch_time", "Whether the NIC times the packets", |port| {
        flag(port.hardware_launch_time)
    });
}

fn workers(out: &mut Vec<MetricFamily>, report: &Report) {
    let members = report.workers.iter().map(|worker| (with(&[], "core", worker.core), worker)).collect();
    let mut group = Group { out, prefix: "worker_", members };
    group.gauge("busy_ratio", "The share of the last second spent moving packets", |worker| worker.busy);
    group.metric((COUNTER, "busy_seconds", "Time spent moving packets"), None, |worker| {
        [("", worker.busy_seconds)]
    });
    group.gauge("stalled", "Whether it has not polled for a second", |worker| flag(worker.stalled));
    group.gauge("buffers", "Buffers in its pool", |worker| worker.mbufs as f64);
    group.gauge("buffers_in_use", "Buffers out of its pool", |worker| worker.mbufs_in_use as f64);
    group.gauge("buffers_free", "Buffers that it can still guarantee to further streams", |worker| {
        worker.mbufs_free as f64
    });
    group.drops(|worker| [("no_stream", worker.dropped_no_stream)]);
    group.percentiles("latency_seconds", "Latency through the gateway, in the last second", |worker| {
        worker.latency_ns
    });
    group.percentiles("pacing_error_seconds", "How late paced packets left, in the last second", |worker| {
        worker.pacing_error_ns
    });
    group.percentiles("stall_seconds", "Turns of over 10 microseconds, in the last second", |worker| {
        worker.stalls_ns
    });
}
