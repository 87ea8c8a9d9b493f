//! Turns the workers' counts into rates, percentiles and alarms.

mod causes;
mod lasting;
mod stream;

use std::collections::BTreeSet;

use config::{ClockSource, Config};
use engine::Nanos;
use model::{AlarmKind, RaisedAlarm, Report};
use tracing::{info, warn};
use worker::{Histograms, PortFacts, WrongSource, port_named};

use self::causes::{WrongSources, explained, lost_clock};
use self::stream::{ALARM_HOLD_TIME, StreamHistory};
use crate::origin::{Origin, carry_over};

const SECOND: Nanos = 1_000_000_000;
/// Workers publish five times a second, so this makes rates over about one.
const RATE_SPAN: Nanos = SECOND * 9 / 10;
const STALL_TIMEOUT: Nanos = SECOND;
const MAX_SAMPLES: usize = 4096;
const MAX_LINES: usize = 10;

pub(crate) struct Monitor {
    /// By stream.
    histories: Vec<StreamHistory>,
    /// By worker: when its load was last worked out, and its busy time until then.
    busy_bases: Vec<(Nanos, Nanos)>,
    totals: Box<Histograms>,
    clock_source: Option<ClockSource>,
    wrong_sources: WrongSources,
    /// The titles of the alarms that have been logged, and not cleared.
    logged: BTreeSet<String>,
}

impl Monitor {
    pub(crate) fn new(workers: usize, clock_source: Option<ClockSource>) -> Self {
        Self {
            histories: Vec::new(),
            busy_bases: vec![(0, 0); workers],
            totals: Histograms::new(),
            clock_source,
            wrong_sources: WrongSources::new(),
            logged: BTreeSet::new(),
        }
    }

    pub(crate) fn change(&mut self, config: &Config, origins: &[Origin], facts: &[PortFacts]) {
        // A changed stream keeps its counters, but has a moment to find its signal.
        carry_over(&mut self.histories, origins, |index, old| {
            let mut history = old.unwrap_or_default();
            history.since = None;
            history.is_replay =
                config.streams[index].all_inputs().any(|input| facts[port_named(config, &input.port)].replay);
            history
        });
    }

    pub(crate) fn note_wrong_sources(&mut self, samples: impl Iterator<Item = WrongSource>, now: Nanos) {
        self.wrong_sources.extend(samples.map(|it| ((it.port, it.destination), (it.source, now))));
        self.wrong_sources.retain(|_, (_, seen)| now < *seen + ALARM_HOLD_TIME);
    }

    /// Takes note of a stream's status, which its worker read at the time `at`.
    pub(crate) fn note_stream(&mut self, index: usize, report: &mut Report, at: Nanos) {
        self.histories[index].note(&mut report.streams[index], at);
    }

    pub(crate) fn note_sample(&mut self, index: usize, latency: Nanos) {
        let samples = &mut self.histories[index].samples;
        samples.extend((samples.len() < MAX_SAMPLES).then_some(latency));
    }

    pub(crate) fn note_busy(&mut self, worker: usize, report: &mut Report, at: Nanos, busy: Nanos) {
        let (report, (then, before)) = (&mut report.workers[worker], self.busy_bases[worker]);
        report.busy_seconds = busy as f64 / SECOND as f64;
        if at.saturating_sub(then) >= RATE_SPAN {
            report.busy = ((busy - before) as f64 / (at - then) as f64).min(1.0);
            self.busy_bases[worker] = (at, busy);
        }
    }

    pub(crate) fn note_histograms(&mut self, worker: usize, report: &mut Report, recent: &Histograms) {
        let own = &mut report.workers[worker];
        [own.latency_ns, own.pacing_error_ns, own.stalls_ns] = recent.percentiles().map(Some);
        self.totals.add(recent);
        [report.latency_ns, report.pacing_error_ns, report.stalls_ns] = self.totals.percentiles().map(Some);
    }

    /// Raises and clears the alarms. `silences` has the time since each worker's last heartbeat.
    pub(crate) fn review(&mut self, report: &mut Report, silences: impl Iterator<Item = Nanos>) {
        report
            .workers
            .iter_mut()
            .zip(silences)
            .for_each(|(worker, silence)| worker.stalled = silence > STALL_TIMEOUT);
        let clock_is_lost = match &report.clock.ptp {
            Some(ptp) => ptp.state != ptp::Phase::Following,
            None => self.clock_source.is_some() && !report.clock.system_tai_offset_is_set,
        };
        let raise = RaisedAlarm::new;
        let mut all = Vec::from_iter(clock_is_lost.then(|| lost_clock(&report.clock)));
        let stalled = report.workers.iter().filter(|worker| worker.stalled);
        all.extend(stalled.map(|worker| raise(AlarmKind::WorkerStalled, &worker.core.to_string())));
        all.extend(report.ports.iter().filter(|port| !port.link_up).map(|port| {
            let mut raised = raise(AlarmKind::LinkDown, &port.name);
            raised.port = Some(port.name.clone());
            raised
        }));
        let mut to_log =
            Vec::from_iter(all.iter().filter(|raised| raised.alarm == AlarmKind::WorkerStalled).cloned());
        for (stream, history) in report.streams.iter().zip(&self.histories) {
            for &alarm in &stream.alarms {
                let raised = explained(alarm, stream, history, report, &self.wrong_sources);
                // Alarms that have a warning of their own are not logged, nor are those of a stream that never had a signal.
                let has_warning = matches!(
                    alarm,
                    AlarmKind::Loss
                        | AlarmKind::WrongFormat
                        | AlarmKind::OutputBlocked
                        | AlarmKind::ShortWindow
                );
                to_log
                    .extend((!has_warning && stream.status.counters.packets_in > 0).then(|| raised.clone()));
                all.push(raised);
            }
        }
        report.alarms = all;
        self.log(&to_log);
    }

    fn log(&mut self, raised: &[RaisedAlarm]) {
        let before = std::mem::replace(&mut self.logged, raised.iter().map(RaisedAlarm::title).collect());
        raised
            .iter()
            .filter(|it| !before.contains(&it.title()))
            .take(MAX_LINES)
            .for_each(|new| warn!("alarm: {new}"));
        before.difference(&self.logged).take(MAX_LINES).for_each(|old| info!("cleared: {old}"));
    }
}
