//! The report, for Prometheus.

use std::fmt::{self, Write};
use std::sync::Arc;

use dataplane::{Latency, PortCounters, Report, Trouble};
use engine::Counters;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeLabelValue, LabelValueEncoder};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

pub(crate) fn encode(report: Arc<Report>) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::with_prefix("xsgate"), String::new());
    registry.register_collector(Box::new(Snapshot(report)));
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(as_classic(&text))
}

/// The library writes OpenMetrics. Every scraper reads Prometheus's own format, which names a counter in full.
fn as_classic(open_metrics: &str) -> String {
    let mut text = String::with_capacity(open_metrics.len());
    for family in open_metrics.trim_end_matches("# EOF\n").split_inclusive("\n# HELP ") {
        let name = family.trim_start_matches("# HELP ").split(' ').next().unwrap_or_default();
        match family.contains(&format!("\n# TYPE {name} counter\n")) {
            true => text += &family.replacen(&format!("{name} "), &format!("{name}_total "), 2),
            false => text += family,
        }
    }
    text
}

/// A label's value. The library writes those as they are, and a stream's name may hold anything.
#[derive(Clone)]
struct Text(String);

impl EncodeLabelValue for Text {
    fn encode(&self, out: &mut LabelValueEncoder) -> fmt::Result {
        out.write_str(&self.0.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
    }
}

type Labels = Vec<(&'static str, Text)>;

fn with(labels: &[(&'static str, Text)], name: &'static str, value: impl ToString) -> Labels {
    [labels, &[(name, Text(value.to_string()))]].concat()
}

fn flag(is_set: bool) -> f64 {
    u8::from(is_set).into()
}

fn seconds(nanos: i64) -> f64 {
    nanos as f64 / 1e9
}

/// Things of one kind, each with the labels that name it.
struct Family<'a, 'e, T> {
    out: &'a mut DescriptorEncoder<'e>,
    prefix: &'static str,
    members: Vec<(Labels, T)>,
}

impl<T> Family<'_, '_, T> {
    /// `samples` gives each with the value of the one more label `by`, which is empty if there is none.
    fn metric<S: IntoIterator<Item = (&'static str, f64)>>(
        &mut self,
        (kind, name, help): (MetricType, &str, &str),
        by: &'static str,
        samples: impl Fn(&T) -> S,
    ) -> fmt::Result {
        let name = format!("{}{name}", self.prefix);
        let mut metric = self.out.encode_descriptor(&name, help, None, kind)?;
        for (labels, member) in &self.members {
            for (label, value) in samples(member) {
                let labels = if by.is_empty() { labels.clone() } else { with(labels, by, label) };
                let mut sample = metric.encode_family(&labels)?;
                match kind {
                    Counter if value.fract() == 0.0 => {
                        sample.encode_counter::<Labels, _, u64>(&(value as u64), None)?
                    }
                    Counter => sample.encode_counter::<Labels, _, u64>(&value, None)?,
                    _ if value.fract() == 0.0 => sample.encode_gauge(&(value as i64))?,
                    _ => sample.encode_gauge(&value)?,
                }
            }
        }
        Ok(())
    }

    fn counter(&mut self, name: &str, help: &str, count: impl Fn(&T) -> u64) -> fmt::Result {
        self.metric((Counter, name, help), "", |member| [("", count(member) as f64)])
    }

    fn gauge<V: Into<Option<f64>>>(
        &mut self,
        name: &str,
        help: &str,
        value: impl Fn(&T) -> V,
    ) -> fmt::Result {
        self.metric((Gauge, name, help), "", |member| value(member).into().map(|value| ("", value)))
    }

    fn percentiles(
        &mut self,
        name: &str,
        help: &str,
        latency: impl Fn(&T) -> Option<Latency>,
    ) -> fmt::Result {
        self.metric((Gauge, name, help), "percentile", |member| {
            let all = |it: Latency| [("50", it.p50), ("99", it.p99), ("99.9", it.p99_9), ("100", it.max)];
            let known = latency(member).filter(|latency| latency.count > 0);
            known.into_iter().flat_map(all).map(|(percentile, nanos)| (percentile, seconds(nanos as i64)))
        })
    }

    /// Counters whose names begin `dropped_` become one, by reason.
    fn drops<C: Iterator<Item = (&'static str, u64)>>(&mut self, counters: impl Fn(&T) -> C) -> fmt::Result {
        self.metric((Counter, "dropped_packets", "Packets dropped, by reason"), "reason", |member| {
            counters(member).filter_map(|(name, count)| Some((name.strip_prefix("dropped_")?, count as f64)))
        })
    }
}

struct Snapshot(Arc<Report>);

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Snapshot")
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        [gateway, streams, legs_and_outputs, ports, workers]
            .into_iter()
            .try_for_each(|part| part(&mut out, &self.0))
    }
}

fn gateway(out: &mut DescriptorEncoder, report: &Report) -> fmt::Result {
    let members = vec![(with(&[], "version", env!("CARGO_PKG_VERSION")), report)];
    let mut family = Family { out, prefix: "", members };
    family.gauge("uptime_seconds", "Time spent forwarding", |report| report.seconds)?;
    family.gauge("hugepages", "Whether the buffers are in hugepages", |report| flag(report.hugepages))?;
    family.gauge("streams", "Streams carried", |report| report.streams.len() as f64)?;

    let mut family = Family {
        out,
        prefix: "clock_",
        members: vec![(with(&[], "source", report.clock.source), &report.clock)],
    };
    let is_lost = report.alarms.iter().any(|raised| raised.alarm == Trouble::ClockLost);
    family.gauge("lost", "Whether the clock that was asked for is not being followed", |_| flag(is_lost))?;
    family.gauge("tai_offset_is_set", "Whether the kernel knows TAI", |clock| {
        flag(clock.system_tai_offset_is_set)
    })?;
    family.gauge("ahead_of_system_seconds", "The gateway's time less CLOCK_TAI", |clock| {
        seconds(clock.ahead_of_system_ns)
    })?;
    family.gauge("ptp_offset_seconds", "From the grandmaster", |clock| {
        clock.ptp.as_ref()?.offset_ns.map(seconds)
    })?;
    family.gauge("ptp_path_delay_seconds", "To the grandmaster", |clock| {
        clock.ptp.as_ref()?.path_delay_ns.map(seconds)
    })
}

fn streams(out: &mut DescriptorEncoder, report: &Report) -> fmt::Result {
    let members = report.streams.iter().map(|stream| (with(&[], "stream", &stream.name), stream)).collect();
    let mut family = Family { out, prefix: "stream_", members };
    for (index, (name, help, _)) in
        Counters::default().each().enumerate().filter(|(_, it)| !it.0.starts_with("dropped_"))
    {
        family.counter(name, help, |stream| stream.status.counters.each().nth(index).map_or(0, |it| it.2))?;
    }
    family.drops(|stream| stream.status.counters.each().map(|(name, _, count)| (name, count)))?;
    family.metric(
        (Gauge, "bytes_per_second", "Of JPEG XS, over the last second"),
        "direction",
        |stream| [("in", stream.rates.bits_in / 8.0), ("out", stream.rates.bits_out / 8.0)],
    )?;
    family.metric((Gauge, "packets_per_second", "Over the last second"), "direction", |stream| {
        [("in", stream.rates.packets_in), ("out", stream.rates.packets_out)]
    })?;
    family.percentiles(
        "latency_seconds",
        "Through the gateway, in a sample of the last second",
        |stream| stream.latency_ns,
    )?;
    family.gauge("skew_seconds", "How far the second leg is behind the first", |stream| {
        stream.status.skew_ns.map(seconds)
    })?;
    family.gauge("buffers_held", "Packet buffers held now", |stream| stream.status.buffers_held as f64)?;
    family.gauge("locked", "Whether it is paced by its timestamps", |stream| {
        stream.status.schedule.map(|it| flag(it.locked))
    })?;
    family.counter("tdc_chain_breaks", "In all its frame buffers", |stream| {
        stream.status.chains.iter().map(|it| it.breaks).sum()
    })?;
    family.metric((Gauge, "alarm", "Whether an alarm is raised"), "alarm", |stream| {
        Trouble::OF_STREAMS.map(|alarm| (alarm.name(), flag(stream.alarms.contains(&alarm))))
    })
}

fn legs_and_outputs(out: &mut DescriptorEncoder, report: &Report) -> fmt::Result {
    let (mut legs, mut outputs) = (Vec::new(), Vec::new());
    for stream in &report.streams {
        let labels = with(&[], "stream", &stream.name);
        legs.extend(
            (0..).zip(stream.status.legs.iter()).map(|(number, leg)| (with(&labels, "leg", number), leg)),
        );
        outputs.extend(
            (0..).zip(&stream.outputs).map(|(number, output)| (with(&labels, "output", number), output)),
        );
    }
    let mut family = Family { out, prefix: "leg_", members: legs };
    family.counter("packets_in", "Packets received", |leg| leg.packets_in)?;
    family.counter("packets_lost", "Packets missing, whether or not the other leg had them", |leg| {
        leg.packets_lost
    })?;
    family.drops(|leg| [("dropped_bad_checksum", leg.dropped_bad_checksum)].into_iter())?;
    family.gauge("jitter_seconds", "Between pictures, as RFC 3550 reckons it", |leg| {
        f64::from(leg.jitter_ticks) / 90e3
    })?;

    let mut family = Family { out, prefix: "output_", members: outputs };
    family
        .counter("dropped_packets", "Packets that its port did not take", |output| output.packets_dropped)?;
    family.gauge("blocked", "Whether it is unresolved or stopped", |output| flag(output.alarm.is_some()))?;
    family.gauge("round_trip_seconds", "By RTCP", |output| {
        output.far_end?.round_trip_ns.map(|nanos| seconds(nanos as i64))
    })
}

fn ports(out: &mut DescriptorEncoder, report: &Report) -> fmt::Result {
    let members = report.ports.iter().map(|port| (with(&[], "port", &port.name), port)).collect();
    let mut family = Family { out, prefix: "port_", members };
    for (index, (name, _)) in
        PortCounters::default().each().enumerate().filter(|(_, it)| !it.0.starts_with("dropped_"))
    {
        family.counter(name, &name.replace('_', " "), |port| {
            port.counters.each().nth(index).map_or(0, |it| it.1)
        })?;
    }
    family.drops(|port| {
        port.counters.each().chain([
            ("dropped_device_missed", port.device_missed),
            ("dropped_device_no_mbuf", port.device_no_mbuf),
            ("dropped_device_rx_errors", port.device_rx_errors),
            ("dropped_device_tx_errors", port.device_tx_errors),
        ])
    })?;
    family.gauge("link_up", "Whether the link is up", |port| flag(port.link_up))?;
    family.counter("link_losses", "Times that the link has gone down", |port| port.link_losses)?;
    family.gauge("hardware_launch_time", "Whether the NIC times the packets", |port| {
        flag(port.launch_time == "hardware")
    })
}

fn workers(out: &mut DescriptorEncoder, report: &Report) -> fmt::Result {
    let members = report.workers.iter().map(|worker| (with(&[], "core", worker.core), worker)).collect();
    let mut family = Family { out, prefix: "worker_", members };
    family.gauge("busy_ratio", "The share of the last second spent moving packets", |worker| worker.busy)?;
    family.metric((Counter, "busy_seconds", "Time spent moving packets"), "", |worker| {
        [("", worker.busy_seconds)]
    })?;
    family.gauge("stalled", "Whether it has not come round for a second", |worker| flag(worker.stalled))?;
    family.gauge("buffers", "Buffers in its pool", |worker| worker.mbufs as f64)?;
    family.gauge("buffers_in_use", "Buffers out of its pool", |worker| worker.mbufs_in_use as f64)?;
    family.drops(|worker| [("dropped_no_stream", worker.dropped_no_stream)].into_iter())?;
    family.percentiles("latency_seconds", "Through the gateway, in the last second", |worker| {
        worker.latency_ns
    })?;
    family.percentiles(
        "pacing_error_seconds",
        "How late paced packets left, in the last second",
        |worker| worker.pacing_error_ns,
    )?;
    family.percentiles("stall_seconds", "Turns of over 10 microseconds, in the last second", |worker| {
        worker.stalls_ns
    })
}
