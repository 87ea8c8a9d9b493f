//! What can be wrong with a gateway.

use std::fmt;

use network::rtcp::Trip;
use schemars::JsonSchema;
use serde::{Serialize, Serializer};

/// The kinds of alarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema)]
#[schemars(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AlarmKind {
    /// No enabled input of a stream has brought a packet for a second.
    NoSignal,
    /// One leg of a pair has brought no packet for a second.
    LegDown,
    /// A stream has lost a packet, or sent a damaged picture, in the last ten seconds.
    Loss,
    /// A stream has dropped input of a format that it cannot take in the last ten seconds.
    WrongFormat,
    /// A stream's TDC pictures are predicted from a damaged picture.
    TdcChainBroken,
    /// A paced packet has left early, or more than 20 ms late, in the last ten seconds.
    LatePackets,
    /// One of a stream's outputs has an [`OutputFault`].
    OutputBlocked,
    /// A port's link is down.
    LinkDown,
    /// The clock that the configuration asks for is not being followed.
    ClockLost,
    /// A worker has not polled for a second.
    WorkerStalled,
    /// A stream has dropped a packet that no accepted key has sealed, in the last ten seconds.
    NotAuthentic,
    /// A stream's parity or resends are seen to need more time than its `reorder_window` or its `delay`.
    ShortWindow,
    /// A stream's backup is on air.
    OnBackup,
    /// A stream's backup has delivered no whole picture for a second.
    BackupDown,
    /// A stream that should be numbered by the clock has not been, in the last ten seconds.
    NotClockNumbered,
    /// Packets come in, but no whole picture has gone out for a second.
    NoOutput,
    /// Both legs of a pair bring packets, but not the same ones, or with more skew than the window.
    LegMismatch,
    /// A stream's output is far behind its `delay`.
    HighLatency,
    /// A stream's RTP timestamps stand still, or jump at most pictures.
    BadTimestamps,
    /// A stream's sender leaves out many of its frames.
    LowFrameRate,
    /// One leg of a pair keeps losing over a tenth of its packets.
    LegLoss,
    /// A flow is configured for parity or resends, but its peer does not take part.
    Unprotected,
}

/// How urgent an alarm is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// The video is whole, but its protection or its timing is not as configured.
    Warning,
    /// The video is missing or harmed.
    Critical,
}

impl AlarmKind {
    /// The kinds that are raised for a stream, rather than for a port, the clock or a worker.
    pub const FOR_STREAMS: &[Self] = &[
        Self::NoSignal,
        Self::LegDown,
        Self::Loss,
        Self::WrongFormat,
        Self::TdcChainBroken,
        Self::LatePackets,
        Self::OutputBlocked,
        Self::NotAuthentic,
        Self::ShortWindow,
        Self::OnBackup,
        Self::BackupDown,
        Self::NotClockNumbered,
        Self::NoOutput,
        Self::LegMismatch,
        Self::HighLatency,
        Self::BadTimestamps,
        Self::LowFrameRate,
        Self::LegLoss,
        Self::Unprotected,
    ];

    /// The alarm's name, the kind of thing that it is raised for, and its meaning.
    fn words(self) -> [&'static str; 3] {
        match self {
            Self::NoSignal => ["no_signal", "stream", "no packet has come for a second"],
            Self::LegDown => ["leg_down", "stream", "one leg of its pair is silent"],
            Self::Loss => ["loss", "stream", "packets have been lost or pictures damaged"],
            Self::WrongFormat => [
                "wrong_format",
                "stream",
                "its input is not in `input_format`, or is interlaced for draft-2018",
            ],
            Self::TdcChainBroken => {
                ["tdc_chain_broken", "stream", "a TDC picture is predicted from a damaged one"]
            }
            Self::LatePackets => ["late_packets", "stream", "paced packets have not left at their time"],
            Self::OutputBlocked => ["output_blocked", "stream", "an output is unresolved or stopped"],
            Self::NotAuthentic => ["not_authentic", "stream", "packets have come that its key did not seal"],
            Self::ShortWindow => {
                ["short_window", "stream", "repairs take longer than its window or its delay"]
            }
            Self::OnBackup => ["on_backup", "stream", "its backup is on air"],
            Self::BackupDown => ["backup_down", "stream", "its backup is silent or damaged"],
            Self::NotClockNumbered => {
                ["not_clock_numbered", "stream", "its packets may differ from its twin's"]
            }
            Self::NoOutput => ["no_output", "stream", "packets come in, but no whole picture goes out"],
            Self::LegMismatch => ["leg_mismatch", "stream", "the legs of its pair cannot mend each other"],
            Self::HighLatency => ["high_latency", "stream", "its output is far behind its delay"],
            Self::BadTimestamps => ["bad_timestamps", "stream", "no receiver can play it by its timestamps"],
            Self::LowFrameRate => ["low_frame_rate", "stream", "its sender leaves out frames"],
            Self::LegLoss => {
                ["leg_loss", "stream", "one leg of its pair loses too much to protect the other"]
            }
            Self::Unprotected => ["unprotected", "stream", "its parity or its resends are not working"],
            Self::LinkDown => ["link_down", "port", "the link is down"],
            Self::ClockLost => ["clock_lost", "clock", "it follows no grandmaster, or has no TAI offset"],
            Self::WorkerStalled => ["worker_stalled", "core", "its worker has not come round for a second"],
        }
    }

    /// The name in reports and metrics, such as `no_signal`.
    pub fn name(self) -> &'static str {
        self.words()[0]
    }

    /// How urgent the alarm is.
    pub fn severity(self) -> Severity {
        use AlarmKind::*;
        match self {
            NoSignal | NoOutput | Loss | WrongFormat | TdcChainBroken | OutputBlocked | NotAuthentic
            | HighLatency | BadTimestamps | LinkDown | WorkerStalled => Severity::Critical,
            LegDown | LegMismatch | LatePackets | ShortWindow | OnBackup | BackupDown | NotClockNumbered
            | LowFrameRate | LegLoss | Unprotected | ClockLost => Severity::Warning,
        }
    }

    /// What is wrong, as a clause for the operator.
    pub fn meaning(self) -> &'static str {
        self.words()[2]
    }
}

impl Serialize for AlarmKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// An alarm that is raised now.
#[derive(Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct RaisedAlarm {
    /// What is wrong.
    pub alarm: AlarmKind,
    /// The name of the stream, port or clock, or the worker's core.
    pub subject: String,
    /// How urgent it is.
    pub severity: Severity,
    /// The port at fault, if one is.
    pub port: Option<String>,
    /// The index of the input at fault, if one is. Those of a backup follow those of `input`.
    pub leg: Option<usize>,
    /// The likely cause, where more is known than the alarm's own meaning.
    pub cause: Option<String>,
}

impl RaisedAlarm {
    /// Raises `alarm` for the named subject.
    pub fn new(alarm: AlarmKind, subject: &str) -> Self {
        Self {
            alarm,
            subject: subject.to_owned(),
            severity: alarm.severity(),
            port: None,
            leg: None,
            cause: None,
        }
    }

    /// The alarm's name and its subject, such as `no_signal, stream cam1`.
    pub fn title(&self) -> String {
        let [name, kind, _] = self.alarm.words();
        format!("{name}, {kind} {}", self.subject)
    }
}

impl fmt::Display for RaisedAlarm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.title(), self.alarm.meaning())?;
        self.cause.iter().try_for_each(|cause| write!(out, "; {cause}"))
    }
}

/// Why an output does not send.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OutputFault {
    /// The next hop does not answer ARP.
    NoArpReply,
    /// The RTCP timeout circuit breaker has tripped (RFC 8083, section 4.1).
    RtcpTimeout,
    /// The media timeout circuit breaker has tripped (RFC 8083, section 4.2).
    MediaTimeout,
    /// The congestion circuit breaker has tripped (RFC 8083, section 4.3).
    Congestion,
}

impl From<Trip> for OutputFault {
    fn from(trip: Trip) -> Self {
        match trip {
            Trip::RtcpTimeout => Self::RtcpTimeout,
            Trip::MediaTimeout => Self::MediaTimeout,
            Trip::Congestion => Self::Congestion,
        }
    }
}

impl fmt::Display for OutputFault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NoArpReply => {
                "its next hop does not answer ARP; check the address and `gateway`, or set `mac`"
            }
            Self::RtcpTimeout => "stopped by its circuit breaker: no RTCP report has come for 15 s",
            Self::MediaTimeout => "stopped by its circuit breaker: the receiver reports that nothing arrives",
            Self::Congestion => "stopped by its circuit breaker: the path is congested",
        })
    }
}
