//! Turns the workers' counts into rates, percentiles and alarms.

use config::ClockSource;
use engine::{Counters, Nanos};
use tracing::{info, warn};

use crate::roster::{Origin, carry_over};
use crate::worker::Histograms;
use crate::{Latency, RaisedAlarm, Rates, Report, StreamReport, Trouble};

const SECOND: Nanos = 1_000_000_000;
/// Workers publish five times a second, so this makes rates over about one.
const RATE_SPAN: Nanos = SECOND * 9 / 10;
const SILENCE: Nanos = SECOND;
const STALL: Nanos = SECOND;
/// An alarm for something that happened stays up this long, so that whoever polls sees it.
const HOLD: Nanos = 10 * SECOND;
const MOST_SAMPLES: usize = 4096;
const MOST_LINES: usize = 10;

/// A count, and when it last moved.
#[derive(Clone, Copy, Default)]
struct Moving {
    count: u64,
    moved: Option<Nanos>,
}

impl Moving {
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
struct Watch {
    /// When its worker first told of it.
    since: Option<Nanos>,
    rate_base: Option<(Nanos, Counters)>,
    legs: [Moving; 2],
    loss: Moving,
    refused: Moving,
    late: Moving,
    samples: Vec<Nanos>,
}

impl Watch {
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
            .zip(stream.status.legs.iter())
            .for_each(|(leg, status)| leg.note(status.packets_in, at));
        let dropped: u64 = stream.outputs.iter().map(|output| output.packets_dropped).sum();
        self.loss.note(counters.packets_lost + counters.pictures_damaged + dropped, at);
        self.refused.note(counters.dropped_other_format + counters.dropped_interlaced, at);
        self.late.note(counters.packets_late + counters.packets_early, at);

        let settled = at.saturating_sub(*self.since.get_or_insert(at)) >= SILENCE;
        let enabled = || self.legs.iter().zip(&stream.inputs).filter(|(_, input)| input.enabled);
        let silent = enabled().filter(|(leg, _)| settled && !leg.moved_within(SILENCE, at)).count();
        let found = [
            (Trouble::NoSignal, silent > 0 && silent == enabled().count()),
            (Trouble::LegDown, silent > 0 && silent < enabled().count()),
            (Trouble::Loss, self.loss.moved_within(HOLD, at)),
            (Trouble::WrongFormat, self.refused.moved_within(HOLD, at)),
            (Trouble::TdcChainBroken, stream.status.chains.iter().any(|chain| chain.broken)),
            (Trouble::LatePackets, self.late.moved_within(HOLD, at)),
            (Trouble::OutputBlocked, stream.outputs.iter().any(|output| output.alarm.is_some())),
        ];
        stream.alarms = found.into_iter().filter(|found| found.1).map(|found| found.0).collect();
    }
}

pub(crate) struct Monitor {
    /// By stream.
    watches: Vec<Watch>,
    /// By worker: its last time and time spent busy.
    busy_bases: Vec<(Nanos, Nanos)>,
    totals: Box<Histograms>,
    clock_source: Option<ClockSource>,
    logged: Vec<RaisedAlarm>,
}

impl Monitor {
    pub(crate) fn new(report: &Report, clock_source: Option<ClockSource>) -> Self {
        Self {
            watches: report.streams.iter().map(|_| Watch::default()).collect(),
            busy_bases: vec![(0, 0); report.workers.len()],
            totals: Histograms::new(),
            clock_source,
            logged: Vec::new(),
        }
    }

    pub(crate) fn change(&mut self, origins: &[Origin]) {
        // A changed stream keeps its counters, but has a moment to find its signal.
        carry_over(&mut self.watches, origins, |_, old| Watch { since: None, ..old.unwrap_or_default() });
    }

    /// The stream's worker has told its state as it was `at`.
    pub(crate) fn note_stream(&mut self, index: usize, report: &mut Report, at: Nanos) {
        self.watches[index].note(&mut report.streams[index], at);
    }

    pub(crate) fn note_sample(&mut self, index: usize, latency: Nanos) {
        let samples = &mut self.watches[index].samples;
        samples.extend((samples.len() < MOST_SAMPLES).then_some(latency));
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
        (own.latency_ns, own.pacing_error_ns, own.stalls_ns) = recent.percentiles();
        self.totals.add(recent);
        (report.latency_ns, report.pacing_error_ns, report.stalls_ns) = self.totals.percentiles();
    }

    /// `quiet` is how long each worker has shown no sign of life.
    pub(crate) fn review(&mut self, report: &mut Report, quiet: impl Iterator<Item = Nanos>) {
        report.workers.iter_mut().zip(quiet).for_each(|(worker, quiet)| worker.stalled = quiet > STALL);
        let clock_is_lost = match &report.clock.ptp {
            Some(ptp) => ptp.state != ptp::Phase::Following,
            None => self.clock_source.is_some() && !report.clock.system_tai_offset_is_set,
        };
        let raise = |alarm, subject: &str| RaisedAlarm { alarm, subject: subject.to_owned() };
        let mut all = Vec::from_iter(clock_is_lost.then(|| raise(Trouble::ClockLost, report.clock.source)));
        let stalled = report.workers.iter().filter(|worker| worker.stalled);
        all.extend(stalled.map(|worker| raise(Trouble::WorkerStalled, &worker.core.to_string())));
        all.extend(
            report.ports.iter().filter(|port| !port.link_up).map(|port| raise(Trouble::LinkDown, &port.name)),
        );
        // The others have warnings of their own, and a stream that has never had a signal has lost none.
        let mut news: Vec<_> =
            all.iter().filter(|raised| raised.alarm == Trouble::WorkerStalled).cloned().collect();
        for stream in &report.streams {
            for &alarm in &stream.alarms {
                all.push(raise(alarm, &stream.name));
                if !matches!(alarm, Trouble::Loss | Trouble::WrongFormat | Trouble::OutputBlocked)
                    && stream.status.counters.packets_in > 0
                {
                    news.push(raise(alarm, &stream.name));
                }
            }
        }
        report.alarms = all;
        if news != self.logged {
            news.iter()
                .filter(|new| !self.logged.contains(new))
                .take(MOST_LINES)
                .for_each(|new| warn!("alarm: {new}"));
            self.logged
                .iter()
                .filter(|old| !news.contains(old))
                .take(MOST_LINES)
                .for_each(|old| info!("cleared: {old}"));
            self.logged = news;
        }
    }
}
