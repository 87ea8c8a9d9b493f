//! Finds the faults that a healthy stream also shows for a moment, and so count only once they have lasted.

use engine::{Counters, Mode, Nanos, Status};
use model::{AlarmKind, RaisedAlarm, StreamReport};

use super::SECOND;

/// A fault must show in so many readings in a row. They are about a second apart.
const READINGS: u8 = 3;
const RTP_CLOCK: f64 = 90_000.0;
/// The share of its frames below which a stream's rate is low.
const MIN_FRAME_SHARE: f64 = 0.6;
/// The timestamp is seen five times a second, and a looped capture can show the same one a few times by chance.
const FROZEN_TIMEOUT: Nanos = 2 * SECOND;

#[derive(Default)]
pub(super) struct LastingFaults {
    previous: Option<Status>,
    /// The faults of the latest reading, each with the number of readings in a row that have shown it.
    found: Vec<(RaisedAlarm, u8)>,
    packets_since_parity: u64,
    /// The latest RTP timestamp, with the time at which it was first seen.
    timestamp: Option<(u32, Nanos)>,
    is_frozen: bool,
}

/// What a stream has done between two readings.
struct Interval<'a> {
    before: &'a Status,
    stream: &'a StreamReport,
    seconds: f64,
}

impl LastingFaults {
    pub(super) fn raised(&self) -> impl Iterator<Item = &RaisedAlarm> {
        self.found.iter().filter(|(_, readings)| *readings >= READINGS).map(|(alarm, _)| alarm)
    }

    pub(super) fn note_timestamp(&mut self, status: &Status, at: Nanos) {
        let latest = status.rtp.map(|rtp| rtp.timestamp);
        self.timestamp = self.timestamp.filter(|it| Some(it.0) == latest).or(latest.map(|it| (it, at)));
        self.is_frozen = self.timestamp.is_some_and(|(_, since)| at > since + FROZEN_TIMEOUT);
    }

    /// Takes a reading, `seconds` after the last.
    pub(super) fn note_reading(&mut self, stream: &StreamReport, seconds: f64) {
        let Some(before) = self.previous.replace(stream.status) else { return };
        let interval = Interval { before: &before, stream, seconds };
        self.packets_since_parity = match interval.rise(|it| it.parity_packets_in) {
            0 => self.packets_since_parity + interval.rise(|it| it.packets_in),
            _ => 0,
        };
        let faults = [
            interval.bad_timestamps(self.is_frozen),
            interval.low_frame_rate(),
            interval.leg_loss(),
            interval.unprotected_input(self.packets_since_parity).or_else(|| interval.unprotected_output()),
        ];
        let readings = |kind| self.found.iter().find(|old| old.0.alarm == kind).map_or(0, |old| old.1);
        let counted =
            faults.into_iter().flatten().map(|fault| (readings(fault.alarm).saturating_add(1), fault));
        self.found = counted.map(|(readings, fault)| (fault, readings)).collect();
    }
}

impl Interval<'_> {
    fn rise(&self, count: fn(&Counters) -> u64) -> u64 {
        count(&self.stream.status.counters).saturating_sub(count(&self.before.counters))
    }

    fn pictures(&self) -> u64 {
        self.rise(|it| it.pictures_ok + it.pictures_damaged + it.pictures_skipped)
    }

    /// For each leg, the packets that it has brought and those that it has lost.
    fn legs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.stream.status.all_legs().zip(self.before.all_legs()).map(|((new, _), (old, _))| {
            (new.packets_in.saturating_sub(old.packets_in), new.packets_lost.saturating_sub(old.packets_lost))
        })
    }

    fn fault(&self, alarm: AlarmKind, leg: Option<usize>, cause: impl Into<String>) -> RaisedAlarm {
        let mut raised = RaisedAlarm::new(alarm, &self.stream.name);
        raised.port = leg.and_then(|leg| self.stream.config.all_inputs().nth(leg)).map(|it| it.port.clone());
        (raised.leg, raised.cause) = (leg, Some(cause.into()));
        raised
    }

    fn bad_timestamps(&self, is_frozen: bool) -> Option<RaisedAlarm> {
        let jumps = self.rise(|it| it.restarts).max(self.rise(|it| it.timestamp_steps_back));
        let cause = if is_frozen && self.rise(|it| it.packets_out) > 0 {
            "they stand still, so the media clock of the sender has stopped"
        } else if self.stream.mode != Mode::Passthrough && self.pictures() > 2 && 3 * jumps > self.pictures()
        {
            "they go back, or the sender restarts, at many pictures"
        } else {
            return None;
        };
        Some(self.fault(AlarmKind::BadTimestamps, None, cause))
    }

    fn low_frame_rate(&self) -> Option<RaisedAlarm> {
        let (status, format) = (&self.stream.status, self.stream.status.format?);
        let rate = self.stream.config.settings().rate.or(format.rate)?;
        // The frames are counted against the timestamps, since a replay need not run in real time.
        let ticks = status.rtp?.timestamp.wrapping_sub(self.before.rtp?.timestamp) as i32;
        let seconds = (f64::from(ticks) / RTP_CLOCK).min(self.seconds);
        let frames = self.pictures() as f64 / if format.interlaced { 2.0 } else { 1.0 };
        let is_low = frames > 0.0 && frames < MIN_FRAME_SHARE * seconds * rate.per_second();
        is_low.then(|| {
            let cause =
                format!("about {:.0} frames come in a second, but its rate is {rate}", frames / seconds);
            self.fault(AlarmKind::LowFrameRate, None, cause)
        })
    }

    fn leg_loss(&self) -> Option<RaisedAlarm> {
        let (inputs, backup) = (self.stream.inputs.len(), self.stream.config.backup.len());
        let is_paired = |leg| if leg < inputs { inputs == 2 } else { backup == 2 };
        let (leg, (brought, lost)) = self
            .legs()
            .enumerate()
            .find(|&(leg, (brought, lost))| is_paired(leg) && brought > 0 && 9 * lost > brought)?;
        let cause = format!("it loses {}% of its packets", 100 * lost / (brought + lost));
        Some(self.fault(AlarmKind::LegLoss, Some(leg), cause))
    }

    fn unprotected_input(&self, packets_since_parity: u64) -> Option<RaisedAlarm> {
        let statuses = self.stream.status.all_legs().map(|(status, _)| status);
        let legs = self.stream.config.all_inputs().zip(statuses).zip(self.legs()).enumerate();
        legs.filter(|(_, (_, (brought, _)))| *brought > 0).find_map(|(leg, ((input, status), _))| {
            let flow = &input.protection.flow;
            // A slow flow takes a long time to fill two matrices.
            let lacks_parity = flow.fec.is_some_and(|fec| {
                let unanswered =
                    if status.fec_columns.is_none() { status.packets_in } else { packets_since_parity };
                unanswered > 2 * u64::from(fec.columns()) * u64::from(fec.rows())
            });
            let cause = if lacks_parity {
                "no usable parity comes; check the sender's FEC, and the `format` and the ports in `fec`"
            } else if flow.rist && self.rise(|it| it.rist_sender_reports) == 0 {
                "no RTCP comes from the sender, so it may not use RIST"
            } else {
                return None;
            };
            Some(self.fault(AlarmKind::Unprotected, Some(leg), cause))
        })
    }

    fn unprotected_output(&self) -> Option<RaisedAlarm> {
        let (output, _) = self
            .stream
            .config
            .protected_outputs()
            .find(|(it, protection)| it.enabled && protection.flow.rist)?;
        (self.rise(|it| it.packets_out) > 0 && self.rise(|it| it.rist_receiver_reports) == 0).then(|| {
            let cause = format!(
                "no RTCP comes from {}, so it may not use RIST, or has no way back",
                output.address.0
            );
            let mut raised = self.fault(AlarmKind::Unprotected, None, cause);
            raised.port = Some(output.port.clone());
            raised
        })
    }
}
