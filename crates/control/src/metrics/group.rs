//! Builds the metrics of things of one kind, such as streams or ports.

use model::Latency;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

pub(super) type Labels = Vec<LabelPair>;

/// `labels`, and one more.
pub(super) fn with(labels: &[LabelPair], name: &str, value: impl ToString) -> Labels {
    let mut label = LabelPair::default();
    label.set_name(name.into());
    label.set_value(value.to_string());
    [labels, &[label]].concat()
}

pub(super) fn seconds(nanos: i64) -> f64 {
    nanos as f64 / 1e9
}

/// Things of one kind, each with the labels that name it.
pub(super) struct Group<'a, T> {
    pub(super) out: &'a mut Vec<MetricFamily>,
    pub(super) prefix: &'static str,
    pub(super) members: Vec<(Labels, T)>,
}

impl<T> Group<'_, T> {
    /// Adds a metric. `samples` gives a member's values, each with its value of the further label `by`, if there is one.
    pub(super) fn metric<S: IntoIterator<Item = (&'static str, f64)>>(
        &mut self,
        (kind, name, help): (MetricType, &str, &str),
        by: Option<&str>,
        samples: impl Fn(&T) -> S,
    ) {
        let mut metrics = Vec::new();
        for (labels, member) in &self.members {
            for (label, value) in samples(member) {
                metrics.push(sample(
                    kind,
                    by.map_or_else(|| labels.clone(), |by| with(labels, by, label)),
                    value,
                ));
            }
        }
        // The encoder refuses a metric that has no sample.
        if metrics.is_empty() {
            return;
        }
        let mut family = MetricFamily::default();
        let suffix = if kind == MetricType::COUNTER { "_total" } else { "" };
        family.set_name(format!("xsgate_{}{name}{suffix}", self.prefix));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(metrics);
        self.out.push(family);
    }

    pub(super) fn counter(&mut self, name: &str, help: &str, count: impl Fn(&T) -> u64) {
        self.metric((MetricType::COUNTER, name, help), None, |member| [("", count(member) as f64)]);
    }

    /// Adds a counter for each name, meaning and value that `counters` gives. Every member has the same names.
    pub(super) fn counters<C: Iterator<Item = (&'static str, &'static str, u64)>>(
        &mut self,
        counters: impl Fn(&T) -> C,
    ) {
        let Some(first) = self.members.first().map(|(_, member)| counters(member)) else { return };
        for (index, (name, help, _)) in first.enumerate() {
            self.counter(name, help, |member| counters(member).nth(index).map_or(0, |(.., count)| count));
        }
    }

    /// Adds one counter of dropped packets, from each reason and its count.
    pub(super) fn drops<D: IntoIterator<Item = (&'static str, u64)>>(&mut self, drops: impl Fn(&T) -> D) {
        self.metric(
            (MetricType::COUNTER, "dropped_packets", "Packets dropped, by reason"),
            Some("reason"),
            |member| drops(member).into_iter().map(|(reason, count)| (reason, count as f64)),
        );
    }

    /// A member whose value is unknown has no sample.
    pub(super) fn gauge<V: Into<Option<f64>>>(&mut self, name: &str, help: &str, value: impl Fn(&T) -> V) {
        self.metric((MetricType::GAUGE, name, help), None, |member| {
            value(member).into().map(|value| ("", value))
        });
    }

    pub(super) fn percentiles(&mut self, name: &str, help: &str, latency: impl Fn(&T) -> Option<Latency>) {
        self.metric((MetricType::GAUGE, name, help), Some("percentile"), |member| {
            let all = |it: Latency| [("50", it.p50), ("99", it.p99), ("99.9", it.p99_9), ("100", it.max)];
            let known = latency(member).filter(|latency| latency.count > 0);
            known.into_iter().flat_map(all).map(|(percentile, nanos)| (percentile, seconds(nanos as i64)))
        });
    }
}

fn sample(kind: MetricType, labels: Labels, value: f64) -> Metric {
    let mut metric = Metric::from_label(labels);
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}
