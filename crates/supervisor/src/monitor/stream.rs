//! Follows one stream's counts over time, and raises its alarms.

use engine::units::format_duration;
use engine::{Counters, Mode, Nanos, NumberingFault, Pacing, Settings, Source, Status};
use model::{AlarmKind, Latency, Rates, StreamReport};
use tracing::warn;

use super::lasting::LastingFaults;
use super::{RATE_SPAN, SECOND};

const SIGNAL_TIMEOUT: Nanos = SECOND;
/// An alarm for something that happened stays up this long, so that whoever polls sees it.
pub(super) const ALARM_HOLD_TIME: Nanos = 10 * SECOND;
/// How far a stream may be behind its delay, its window and a frame, before its latency is high.
const LATENCY_MARGIN: Nanos = SECOND / 10;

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
pub(super) struct StreamHistory {
    /// When the first update of the stream came.
    pub(super) since: Option<Nanos>,
    rate_base: Option<(Nanos, Counters)>,
    /// Those of the input, and then those of the backup.
    legs: [TimedCount; 4],
    failovers: u64,
    /// The latest reason why the stream was not numbered by the clock, and when that was.
    pub(super) numbering_fault: Option<(NumberingFault, Nanos)>,
    loss: TimedCount,
    refused: TimedCount,
    late: TimedCount,
    not_authentic: TimedCount,
    pictures: TimedCount,
    packets_out: TimedCount,
    pub(super) lasting: LastingFaults,
    restarts: u64,
    packets_in: TimedCount,
    duplicates: TimedCount,
    /// Since when the source on air has brought packets on one leg, and on two.
    receiving_since: [Option<Nanos>; 2],
    /// The reason for which most packets have been dropped lately.
    pub(super) main_drop: Option<&'static str>,
    /// The status from before the `loss` and `not_authentic` alarms that are up now.
    pub(super) before_faults: Status,
    /// For each leg: whether it is enabled and silent.
    pub(super) silent_legs: [bool; 4],
    /// How long there has been no signal in all, and the time up to which that has been counted.
    silence: (Nanos, Nanos),
    /// The seconds with errors, and the latest of them.
    errored: (u64, Option<Nanos>),
    /// Its input is a file, which waits for the output and so has no latency of its own.
    pub(super) is_replay: bool,
    pub(super) samples: Vec<Nanos>,
}

impl StreamHistory {
    pub(super) fn note(&mut self, stream: &mut StreamReport, at: Nanos) {
        self.note_counts(stream, at);
        self.log_news(stream, at);
        stream.alarms = self.alarms(stream, at);
        self.count_seconds(stream, at);
        if !stream.alarms.iter().any(|it| matches!(it, AlarmKind::Loss | AlarmKind::NotAuthentic)) {
            self.before_faults = stream.status;
        }
    }

    fn note_counts(&mut self, stream: &mut StreamReport, at: Nanos) {
        let counters = stream.status.counters;
        let (then, before) = *self.rate_base.get_or_insert((at, counters));
        if at.saturating_sub(then) >= RATE_SPAN {
            let seconds = (at - then) as f64 / SECOND as f64;
            stream.rates = Rates::between(&before, &counters, seconds);
            // A slow stream has no sample in some seconds.
            let last = stream.latency_ns.filter(|_| counters.packets_out > before.packets_out);
            stream.latency_ns = Latency::of_samples(&mut self.samples).or(last);
            self.lasting.note_reading(stream, seconds);
            self.samples.clear();
            let drops = counters
                .drops()
                .zip(before.drops())
                .map(|((reason, new), (_, old))| (new.saturating_sub(old), reason));
            self.main_drop = drops.filter(|it| it.0 > 0 && it.1 != "duplicate").max().map(|it| it.1);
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
        let late = counters.packets_very_late + counters.packets_early;
        // The first packets of a sender that has restarted are held until it has proved itself.
        if std::mem::replace(&mut self.restarts, counters.restarts) != counters.restarts {
            self.late.count = late;
        }
        self.late.note(late, at);
        self.not_authentic.note(counters.dropped_not_authentic, at);
        self.pictures.note(counters.pictures_ok, at);
        self.lasting.note_timestamp(&stream.status, at);
        self.packets_out.note(counters.packets_out, at);
        self.packets_in.note(counters.packets_in - counters.packets_standby.min(counters.packets_in), at);
        self.duplicates.note(counters.dropped_duplicate, at);
    }

    fn log_news(&mut self, stream: &StreamReport, at: Nanos) {
        let counters = &stream.status.counters;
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
        if let Some(needed) =
            unmet_window(stream).filter(|_| !stream.alarms.contains(&AlarmKind::ShortWindow))
        {
            warn!(
                "stream {}: repairs come too late; set `reorder_window` to {} or more, and any `delay` to {} or more",
                stream.name,
                format_duration(needed),
                format_duration(Settings::default_delay(2, needed))
            );
        }
    }

    fn alarms(&mut self, stream: &StreamReport, at: Nanos) -> Vec<AlarmKind> {
        let settled = at.saturating_sub(*self.since.get_or_insert(at)) >= SIGNAL_TIMEOUT;
        // For each source: its legs that are silent, those that are enabled, and those that bring packets.
        let mut sources = [(0, 0, 0); 2];
        self.silent_legs = [false; 4];
        for (leg, _) in stream.config.all_inputs().enumerate().filter(|(_, input)| input.enabled) {
            let (source, is_heard) = (
                &mut sources[usize::from(leg >= stream.inputs.len())],
                self.legs[leg].moved_within(SIGNAL_TIMEOUT, at),
            );
            self.silent_legs[leg] = settled && !is_heard;
            *source = (
                source.0 + usize::from(self.silent_legs[leg]),
                source.1 + 1,
                source.2 + usize::from(is_heard),
            );
        }
        let (silent, enabled, heard) = sources[stream.status.on_air() as usize];
        // Packets that are not even RTP count on no leg.
        let is_fed =
            heard > 0 || stream.config.backup.is_empty() && self.packets_in.moved_within(SIGNAL_TIMEOUT, at);
        for (since, holds) in self.receiving_since.iter_mut().zip([is_fed, heard == 2]) {
            *since = since.or(Some(at)).filter(|_| holds && settled);
        }
        let settings = stream.config.settings();
        let period = stream.status.format.and_then(|format| format.rate).map_or(0, |rate| rate.nanos(1));
        let allowed = settings.delay + settings.reorder_window + period;
        // Something that should follow from the packets has not moved, although they have kept coming.
        let is_stuck = |count: TimedCount, since: Option<Nanos>| {
            let until = self.packets_in.moved.unwrap_or(0);
            since
                .max(count.moved.filter(|_| since.is_some()))
                .is_some_and(|from| until > from + SIGNAL_TIMEOUT + allowed)
        };
        let is_sending = stream.outputs.iter().any(|output| output.enabled);
        let has_no_output = is_stuck(self.packets_out, self.receiving_since[0])
            || stream.mode != Mode::Passthrough && is_stuck(self.pictures, self.receiving_since[0]);
        let has_skew = heard == 2
            && stream.status.skew_ns.is_some_and(|skew| skew.unsigned_abs() > settings.reorder_window);
        let backup_is_down =
            |it: &engine::FailoverStatus| !it.is_up(Source::Backup, at.saturating_sub(SIGNAL_TIMEOUT));
        let found = [
            (AlarmKind::NoSignal, silent > 0 && silent == enabled),
            (AlarmKind::NoOutput, is_sending && has_no_output),
            (AlarmKind::LegMismatch, has_skew || is_stuck(self.duplicates, self.receiving_since[1])),
            (
                AlarmKind::HighLatency,
                !self.is_replay && stream.latency_ns.is_some_and(|it| it.p50 > allowed + LATENCY_MARGIN),
            ),
            (AlarmKind::LegDown, sources.iter().any(|&(silent, enabled, _)| silent > 0 && silent < enabled)),
            (AlarmKind::Loss, self.loss.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::WrongFormat, self.refused.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::TdcChainBroken, stream.status.chains.iter().any(|chain| chain.broken)),
            (AlarmKind::LatePackets, is_sending && self.late.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::OutputBlocked, stream.outputs.iter().any(|output| output.alarm.is_some())),
            (AlarmKind::NotAuthentic, self.not_authentic.moved_within(ALARM_HOLD_TIME, at)),
            (AlarmKind::ShortWindow, unmet_window(stream).is_some()),
            (AlarmKind::OnBackup, stream.status.on_air() == Source::Backup),
            (
                AlarmKind::BackupDown,
                settled && sources[1].1 > 0 && stream.status.failover().is_some_and(backup_is_down),
            ),
            (AlarmKind::NotClockNumbered, self.numbering_fault.is_some()),
        ];
        let mut alarms = Vec::from_iter(found.into_iter().filter(|found| found.1).map(|found| found.0));
        // Legs that do not match each count the other's packets as lost.
        let has_mismatch = alarms.contains(&AlarmKind::LegMismatch);
        alarms.extend(
            self.lasting.raised().map(|it| it.alarm).filter(|&it| it != AlarmKind::LegLoss || !has_mismatch),
        );
        alarms
    }

    fn count_seconds(&mut self, stream: &mut StreamReport, at: Nanos) {
        if stream.alarms.contains(&AlarmKind::NoSignal) {
            // The silence began before its alarm did.
            let began = self.legs.iter().filter_map(|leg| leg.moved).chain(self.since).max().unwrap_or(at);
            self.silence = (self.silence.0 + at.saturating_sub(began.max(self.silence.1)), at);
        }
        if self.loss.moved == Some(at) && self.errored.1 != Some(at / SECOND) {
            self.errored = (self.errored.0 + 1, Some(at / SECOND));
        }
        let counters = &mut stream.status.counters;
        (counters.seconds_with_errors, counters.seconds_without_signal) =
            (self.errored.0, (self.silence.0 + SECOND / 2) / SECOND);
    }
}

/// The window that a stream's repairs are seen to need, if its own window or its delay is shorter.
pub(super) fn unmet_window(stream: &StreamReport) -> Option<Nanos> {
    let needed = stream.status.all_legs().filter_map(|(leg, _)| leg.window_needed_ns).max()?;
    let (settings, protection) = (stream.config.settings(), stream.config.protection_settings());
    let follows = protection.waits_for_parity && !protection.inputs.iter().any(|flow| flow.rist);
    let is_short = !follows && settings.reorder_window < needed
        || settings.pacing != Pacing::Off && settings.delay < needed;
    is_short.then_some(needed)
}
