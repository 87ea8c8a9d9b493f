//! What can be wrong with a gateway.

use std::fmt;

use network::rtcp::Trip;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    NoSignal,
    LegDown,
    Loss,
    WrongFormat,
    TdcChainBroken,
    LatePackets,
    OutputBlocked,
    LinkDown,
    ClockLost,
    WorkerStalled,
}

impl Trouble {
    pub const OF_STREAMS: [Self; 7] = [
        Self::NoSignal,
        Self::LegDown,
        Self::Loss,
        Self::WrongFormat,
        Self::TdcChainBroken,
        Self::LatePackets,
        Self::OutputBlocked,
    ];

    /// Its name in reports and metrics, what has it, and what it means.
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
            Self::LinkDown => ["link_down", "port", "the link is down"],
            Self::ClockLost => ["clock_lost", "clock", "it follows no grandmaster, or has no TAI offset"],
            Self::WorkerStalled => ["worker_stalled", "core", "its worker has not come round for a second"],
        }
    }

    pub fn name(self) -> &'static str {
        self.words()[0]
    }
}

impl Serialize for Trouble {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RaisedAlarm {
    pub alarm: Trouble,
    /// The name of the stream, port or clock, or the worker's core.
    pub subject: String,
}

impl fmt::Display for RaisedAlarm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [name, kind, meaning] = self.alarm.words();
        write!(out, "{name}, {kind} {}: {meaning}", self.subject)
    }
}

/// Why an output does not send.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Alarm {
    NoArpReply,
    RtcpTimeout,
    MediaTimeout,
    Congestion,
}

impl From<Trip> for Alarm {
    fn from(trip: Trip) -> Self {
        match trip {
            Trip::RtcpTimeout => Self::RtcpTimeout,
            Trip::MediaTimeout => Self::MediaTimeout,
            Trip::Congestion => Self::Congestion,
        }
    }
}

impl fmt::Display for Alarm {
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
