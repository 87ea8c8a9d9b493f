//! Turns the workers' counts into rates, percentiles and alarms.

use config::ClockSource;
use engine::units::format_duration;
use engine::{Counters, Nanos, NumberingFault, Pacing, Settings, Source};
use model::{AlarmKind, Latency, RaisedAlarm, Rates, Report, StreamReport};
use tracing::{info, warn};
use worker::Histograms;

use crate::origin::{Origin, carry_over};

const SECOND: Nanos = 1_000_000_000;
/// Workers publish five times a second, so this makes rates over about one.
const RATE_SPAN: Nanos = SECOND * 9 / 10;
const SIGNAL_TIMEOUT: Nanos = SECOND;
const STALL_TIMEOUT: Nanos = SECOND;
/// An alarm for something that happened stays up this long, so that whoever polls sees it.
const ALARM_HOLD_TIME: Nanos = 10 * SECOND;
const MAX_SAMPLES: usize = 4096;
const MAX_LINES: usize = 10;

/// A count, and when it last moved.
#[derive(Clone, Copy, Default)]
struct TimedCount {
    count: u64,
    moved: Option<Nanos>,
}

impl TimedCount {
    fn note(&mut self, count: u64, at: Nanos) {
        if count > self.count {
            self.moved = Some(at);
        }
        self.count = count;
    }

    fn moved_within(self, span: Nanos, at: Nanos) -> bool {
        self.moved.is_some_and(|moved| at.saturating_sub(moved) < span)
    }
}

#[derive(Default)]
struct StreamHistory {
    /// When the first update of the stream came.
    since: Option<Nanos>,
    rate_base: Option<(Nanos, Counters)>,
    /// Those of the input, and then those of the backup.
    legs: [TimedCount; 4],
    failovers: u64,
    /// The latest reason why the stream was not numbered by the clock, and when that was.
    numbering_fault: Option<(NumberingFault, Nanos)>,
    loss: TimedCount,
    refused: TimedCount,
    late: TimedCount,
    not_authentic: TimedCount,
    samples: Vec<Nanos>,
}

impl StreamHistory {
    fn note(&mut self, stream: &mut StreamReport, at: Nanos) {
        let counters = stream.status.counters;
        let (then, before) = *self.rate_base.get_or_insert((at, counters));
        if at.saturating_sub(then) >= RATE_SPAN {
            stream.rates = Rates::between(&before, &counters, (at - then) as f64 / SECOND as f64);
            stream.latency_ns = Latency::of_samples(&mut self.samples);
            self.samples.clear();
            self.rate_base = Some((at, counters));
        }
        self.legs
            .iter_mut()
            .zip(stream.status.all_legs())
            .for_each(|(leg, (status, _))| leg.note(status.packets_in, at));
        let dropped: u64 = stream.outputs.iter().map(|output| output.packets_dropped).sum();
        self.loss.note(
            counters.packets_lost + counters.pictures_damaged + counters.dropped_too_long + dropped,
            at,
        );
        self.refused.note(counters.dropped_other_format + counters.dropped_interlaced, at);
        self.late.note(counters.packets_late + counters.packets_early, at);
        self.not_authentic.note(counters.dropped_not_authentic, at);
        for switch in stream.status.switches_since(std::mem::replace(&mut self.failovers, counters.failovers))
        {
            warn!("stream {}: {switch}", stream.name);
        }
        let before = self.numbering_fault.take().filter(|fault| at < fault.1 + ALARM_HOLD_TIME);
        self.numbering_fault = stream.status.numbering_fault().map(|fault| (fault, at)).or(before);
        if let Some((fault, _)) =
            self.numbering_fault.filter(|now| before.is_none_or(|before| before.0 != now.0))
        {
            warn!("stream {}: it cannot be numbered by the clock, since {fault}", stream.name);
        }
        let needed = unmet_window(stream);
        if let Some(needed) = needed.filter(|_| !stream.alarms.contains(&AlarmKind::ShortWindow)) {
            warn!(
                "stream {}: repairs come too late; set `reorder_window` to {} or more, and any `delay` to {} or more",
                stream.name,
                format_duration(needed),
                format_duration(Settings::default_delay(2, needed))
            );
        }

        let settled = at.saturating_sub(*self.since.get_or_insert(at)) >= SIGNAL_TIMEOUT;
        let (main_legs, backup_legs) = self.legs.split_at(stream.inputs.len());
        // For each source: its legs that are silent, and those that are enabled.
        let sources = [(main_legs, &stream.config.inputs), (backup_legs, &stream.config.backup)].map(
            |(legs, inputs)| {
                let enabled = legs.iter().zip(inputs).filter(|(_, input)| input.enabled);
                let silent =
                    enabled.clone().filter(|(leg, _)| settled && !leg.moved_within(SIGNAL_TIMEOUT, at));
                (silent.count(), enabled.count())
            },
        );
        let (silent, enabled) = sources[stream.status.on_air() as usize];
        let backup_is_down =
            |it: &engine::FailoverStatus| !it.is_up(Source::Backup, at.saturating_sub(SIGNAL_TIMEOUT));
        let found = [
            (AlarmKind::NoSignal, silent > 0 && silent == enabled),
            (AlarmKind::LegDown, sources.iter().any(|&(silent, enabled)| silent > 0 && silent < enabled)),
            (AlarmKind::Loss, self.loss.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::WrongFormat, self.refused.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::TdcChainBroken, stream.status.chains.iter().any(|chain| chain.broken)),
            (AlarmKind::LatePackets, self.late.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::OutputBlocked, stream.outputs.iter().any(|output| output.alarm.is_some())),
            (AlarmKind::NotAuthentic, self.not_authentic.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::ShortWindow, needed.is_some()),
            (AlarmKind::OnBackup, stream.status.on_air() == Source::Backup),
            (
                AlarmKind::BackupDown,
                settled && sources[1].1 > 0 && stream.status.failover().is_some_and(backup_is_down),
            ),
            (AlarmKind::NotClockNumbered, self.numbering_fault.is_some()),
        ];
        stream.alarms = found.into_iter().filter(|found| found.1).map(|found| found.0).collect();
    }
}

/// The window that a stream's repairs are seen to need, if its own window or its delay is shorter.
fn unmet_window(stream: &StreamReport) -> Option<Nanos> {
    let needed = stream.status.all_legs().filter_map(|(leg, _)| leg.window_needed_ns).max()?;
    let (settings, protection) = (stream.config.settings(), stream.config.protection_settings());
    let follows = protection.waits_for_parity && !protection.inputs.iter().any(|flow| flow.rist);
    let is_short = !follows && settings.reorder_window < needed
        || settings.pacing != Pacing::Off && settings.delay < needed;
    is_short.then_some(needed)
}

pub(crate) struct Monitor {
    /// By stream.
    histories: Vec<StreamHistory>,
    /// By worker: when its load was last worked out, and its busy time until then.
    busy_bases: Vec<(Nanos, Nanos)>,
    totals: Box<Histograms>,
    clock_source: Option<ClockSource>,
    logged: Vec<RaisedAlarm>,
}

impl Monitor {
    pub(crate) fn new(workers: usize, clock_source: Option<ClockSource>) -> Self {
        Self {
            histories: Vec::new(),
            busy_bases: vec![(0, 0); workers],
            totals: Histograms::new(),
            clock_source,
            logged: Vec::new(),
        }
    }

    pub(crate) fn change(&mut self, origins: &[Origin]) {
        // A changed stream keeps its counters, but has a moment to find its signal.
        carry_over(&mut self.histories, origins, |_, old| StreamHistory {
            since: None,
            ..old.unwrap_or_default()
        });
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
        let mut all = Vec::from_iter(clock_is_lost.then(|| raise(AlarmKind::ClockLost, report.clock.source)));
        let stalled = report.workers.iter().filter(|worker| worker.stalled);
        all.extend(stalled.map(|worker| raise(AlarmKind::WorkerStalled, &worker.core.to_string())));
        all.extend(
            report
                .ports
                .iter()
                .filter(|port| !port.link_up)
                .map(|port| raise(AlarmKind::LinkDown, &port.name)),
        );
        // Alarms that have a warning of their own are not logged, nor are those of a stream that never had a signal.
        let mut to_log: Vec<_> =
            all.iter().filter(|raised| raised.alarm == AlarmKind::WorkerStalled).cloned().collect();
        for stream in &report.streams {
            for &alarm in &stream.alarms {
                all.push(raise(alarm, &stream.name));
                if !matches!(
                    alarm,
                    AlarmKind::Loss
                        | AlarmKind::WrongFormat
                        | AlarmKind::OutputBlocked
                        | AlarmKind::ShortWindow
                ) && stream.status.counters.packets_in > 0
                {
                    to_log.push(raise(alarm, &stream.name));
                }
            }
        }
        report.alarms = all;
        if to_log != self.logged {
            to_log
                .iter()
                .filter(|new| !self.logged.contains(new))
                .take(MAX_LINES)
                .for_each(|new| warn!("alarm: {new}"));
            self.logged
                .iter()
                .filter(|old| !to_log.contains(old))
                .take(MAX_LINES)
                .for_each(|old| info!("cleared: {old}"));
            self.logged = to_log;
        }
    }
}
