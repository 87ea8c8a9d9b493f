//! What keeps a stream's output going when an encoder or a gateway fails: the settings, and their state.

use std::fmt;

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::units::format_duration;
use crate::{LegStatus, MILLISECOND, Mode, Nanos, Numbering, OneOrTwo, Pacing, Settings, Source};

const USUAL_FAILOVER_AFTER: Nanos = 10 * MILLISECOND;
/// The backup's legs are numbered from here.
pub const FIRST_BACKUP_LEG: usize = 2;

/// The settings that [`Stream::with_continuity`](crate::Stream::with_continuity) takes beside the [`Settings`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Continuity {
    /// The flows of the backup encoder: 0, 1, or 2 for an ST 2022-7 pair.
    pub backup_legs: usize,
    /// The silence after which the other source goes on air. The default is 10 ms, or the reorder window if that is longer.
    pub failover_after: Option<Nanos>,
    /// How long the main source must have been sound before it goes back on air. Without it, it does not.
    pub revert_after: Option<Nanos>,
    /// Whether the timestamps are rebased across restarts and switches, so that they always rise.
    pub continuous_timestamps: bool,
    /// Where the sequence numbers and the frame counter come from.
    pub numbering: Numbering,
    /// The time through the gateway beyond which whole frames are skipped.
    pub max_latency: Option<Nanos>,
    /// Whether a stream that replaces another keeps that stream's source on air.
    pub keeps_source: bool,
}

impl Default for Continuity {
    fn default() -> Self {
        Self {
            backup_legs: 0,
            failover_after: None,
            revert_after: None,
            continuous_timestamps: false,
            numbering: Numbering::Running,
            max_latency: None,
            keeps_source: true,
        }
    }
}

/// Settings that cannot work together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ContinuityError {
    /// This key needs a backup.
    #[error("`{0}` has no effect without a `backup`; add one, or remove it")]
    NoBackup(&'static str),
    /// Every pause between two packets would be a failure.
    #[error("every pause between two packets would count as silence; set `failover_after` to 1ms or more")]
    ShortSilence,
    /// Twins would send different packets with this key.
    #[error(
        "two gateways with `{0}` would not send identical packets, as each would go its own way; remove that, or \
         numbering by the clock"
    )]
    NotForTwins(&'static str),
    /// A passthrough stream has no frames to skip.
    #[error(
        "a passthrough stream holds each packet for a fixed time, and has no frames to skip; remove `max_latency`"
    )]
    NothingToSkip,
    /// The limit is not above this time, for which packets are held anyway.
    #[error("every picture may be held for {}; set `max_latency` above that", format_duration(*.0))]
    ShortLatency(Nanos),
}

impl ContinuityError {
    /// The key that is at fault.
    pub fn key(self) -> &'static str {
        match self {
            Self::NoBackup(key) => key,
            Self::ShortSilence => "failover_after",
            Self::NotForTwins(_) => "numbering",
            Self::NothingToSkip | Self::ShortLatency(_) => "max_latency",
        }
    }
}

impl Continuity {
    /// The silence after which the other source goes on air.
    pub fn silence(&self, settings: &Settings) -> Nanos {
        self.failover_after.unwrap_or(USUAL_FAILOVER_AFTER.max(settings.reorder_window))
    }

    /// Checks these settings against each other and the stream's. `is_encrypted` says whether any output is.
    pub fn check(&self, settings: &Settings, is_encrypted: bool) -> Result<(), ContinuityError> {
        use ContinuityError::*;
        let (has_backup, is_twin) = (self.backup_legs > 0, self.numbering == Numbering::Clock);
        let held =
            settings.reorder_window.max(if settings.pacing == Pacing::Off { 0 } else { settings.delay });
        let faults = [
            (!has_backup && self.failover_after.is_some(), NoBackup("failover_after")),
            (!has_backup && self.revert_after.is_some(), NoBackup("revert_after")),
            (self.silence(settings) < MILLISECOND, ShortSilence),
            (is_twin && has_backup, NotForTwins("backup")),
            (is_twin && self.continuous_timestamps, NotForTwins("continuous_timestamps")),
            (is_twin && is_encrypted, NotForTwins("srtp_key_file")),
            (self.max_latency.is_some() && settings.mode == Mode::Passthrough, NothingToSkip),
            (self.max_latency.is_some_and(|limit| limit <= held), ShortLatency(held)),
        ];
        faults.into_iter().find(|fault| fault.0).map_or(Ok(()), |fault| Err(fault.1))
    }
}

/// Why the other source went on air.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SwitchReason {
    /// The source on air fell silent.
    Silence,
    /// The source on air kept delivering damaged pictures.
    Damage,
    /// An operator chose it.
    Request,
    /// The main source had been sound for `revert_after`.
    Revert,
}

/// One switch between a stream's sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Switch {
    /// The source that went on air.
    pub to: Source,
    /// Why it did.
    pub reason: SwitchReason,
    /// Whether the video uses TDC, so that the next pictures are predicted from another encoder's.
    pub breaks_tdc_chain: bool,
}

impl fmt::Display for Switch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from = if self.to == Source::Main { Source::Backup } else { Source::Main };
        write!(out, "switched to the {} source, ", self.to)?;
        match self.reason {
            SwitchReason::Silence => write!(out, "because the {from} source was silent"),
            SwitchReason::Damage => write!(out, "because the {from} source kept delivering damaged pictures"),
            SwitchReason::Request => write!(out, "on request"),
            SwitchReason::Revert => write!(out, "because it has been sound for `revert_after`"),
        }?;
        out.write_str(if self.breaks_tdc_chain { "; this breaks the TDC chain" } else { "" })
    }
}

/// Why a stream's packets may differ from its twin's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NumberingFault {
    /// The pictures declare no length, or take different numbers of packets.
    VariableRate,
    /// The timestamps have no steady frame rate.
    IrregularTimestamps,
    /// The timestamps are over a minute from the gateway's clock.
    NotLocked,
}

impl fmt::Display for NumberingFault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::VariableRate => {
                "its pictures vary in size or declare no length (Lcod); set the encoder to a constant bit rate"
            }
            Self::IrregularTimestamps => "its timestamps have no steady frame rate",
            Self::NotLocked => {
                "its timestamps are far from the gateway's clock; lock the sender and the gateway to one PTP time"
            }
        })
    }
}

/// The state of a stream's two sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailoverStatus {
    /// The source whose pictures are sent.
    pub on_air: Source,
    /// The source that an operator has chosen, if any.
    pub selected: Option<Source>,
    /// The reception statistics of the backup's legs.
    pub backup_legs: OneOrTwo<LegStatus>,
    /// The SSRC of the backup's sender.
    pub backup_ssrc: Option<u32>,
    /// The latest switches, with the newest first.
    pub(crate) switches: [Option<Switch>; 4],
    pub(crate) up_until: [Nanos; 2],
}

impl FailoverStatus {
    /// Whether a source was delivering whole pictures at that time, or has since.
    pub fn is_up(&self, source: Source, time: Nanos) -> bool {
        time < self.up_until[source as usize]
    }
}

/// The state of all that [`Continuity`] turns on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ContinuityStatus {
    pub(crate) failover: Option<FailoverStatus>,
    pub(crate) numbering_fault: Option<NumberingFault>,
}

impl Serialize for ContinuityStatus {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut keys = serializer.serialize_map(None)?;
        keys.serialize_entry("on_air", &self.failover.as_ref().map_or(Source::Main, |it| it.on_air))?;
        if let Some(failover) = &self.failover {
            keys.serialize_entry("selected", &failover.selected)?;
            keys.serialize_entry("last_switch", &failover.switches[0])?;
            keys.serialize_entry("backup_legs", &failover.backup_legs)?;
        }
        keys.serialize_entry("numbering_fault", &self.numbering_fault)?;
        keys.end()
    }
}
