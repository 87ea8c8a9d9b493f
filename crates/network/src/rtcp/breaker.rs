//! The circuit breakers of RFC 8083, with its constants worked out for reports five seconds apart.
//!
//! The gateway cannot lower the rate of the video, so a trip stops the output.

use std::collections::VecDeque;

use serde::Serialize;

use super::INTERVAL;
use crate::{Nanos, SECOND};

/// How long a sender goes on without a report (RFC 8083, section 4.1).
const RTCP_TIMEOUT: Nanos = 3 * INTERVAL;
/// MEDIA_TIMEOUT: this many reports in a row with no progress stop the output (RFC 8083, section 4.2).
const REPORTS_WITHOUT_PROGRESS: u32 = 5;
/// CB_INTERVAL: the number of reports over which loss is averaged (RFC 8083, section 4.3).
const CONGESTION_REPORTS: usize = 3;
/// The output may send this many times what TCP would (RFC 8083, section 4.3).
const TCP_MULTIPLE: f64 = 10.0;

/// The circuit breaker that has stopped an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Trip {
    /// The receiver has stopped reporting (RFC 8083, section 4.1). The output resumes when the receiver
    /// reports on it again, but no sooner than 15 seconds after the trip.
    RtcpTimeout,
    /// The receiver reports that no packets arrive (RFC 8083, section 4.2).
    MediaTimeout,
    /// The output sends over ten times what TCP would at the reported loss and round trip (RFC 8083,
    /// section 4.3).
    Congestion,
}

pub(super) struct Feedback {
    pub(super) time: Nanos,
    pub(super) highest_sequence: u32,
    pub(super) fraction_lost: f64,
    pub(super) packets_sent: u64,
}

pub(super) struct Breaker {
    pub(super) trip: Option<Trip>,
    tripped: Nanos,
    /// When the last report came, or when the output was last idle and so expected no report.
    last_report: Nanos,
    last_sent: Nanos,
    without_progress: u32,
    recent: VecDeque<Feedback>,
    /// The smoothed round-trip time, in seconds.
    round_trip: Option<f64>,
}

fn seconds(nanos: Nanos) -> f64 {
    nanos as f64 / SECOND as f64
}

impl Breaker {
    pub(super) fn new(now: Nanos) -> Self {
        Self {
            trip: None,
            tripped: 0,
            last_report: now,
            last_sent: now,
            without_progress: 0,
            recent: VecDeque::new(),
            round_trip: None,
        }
    }

    /// Checks for an RTCP timeout. `sending` says whether packets have left since the last call.
    pub(super) fn check_timeout(&mut self, sending: bool, now: Nanos) {
        if sending {
            self.last_sent = now;
        } else if now - self.last_sent > SECOND {
            self.last_report = now;
        }
        if now.saturating_sub(self.last_report) > RTCP_TIMEOUT {
            self.open(Trip::RtcpTimeout, now);
        }
    }

    pub(super) fn handle_report(&mut self, feedback: Feedback, round_trip: Option<Nanos>) {
        let now = feedback.time;
        // An RTCP timeout ends once the output has been stopped for as long as the timeout (RFC 8083, section 4.5).
        if self.trip == Some(Trip::RtcpTimeout) && now > self.tripped + RTCP_TIMEOUT {
            *self = Self::new(now);
        }
        self.last_report = now;
        if let Some(sample) = round_trip.map(seconds) {
            self.round_trip = Some(self.round_trip.map_or(sample, |old| 0.8 * old + 0.2 * sample));
        }
        let stuck = |last: &Feedback| {
            last.highest_sequence == feedback.highest_sequence && last.packets_sent < feedback.packets_sent
        };
        self.without_progress =
            if self.recent.front().is_some_and(stuck) { self.without_progress + 1 } else { 0 };
        self.recent.truncate(CONGESTION_REPORTS);
        self.recent.push_front(feedback);
        if self.without_progress >= REPORTS_WITHOUT_PROGRESS {
            self.open(Trip::MediaTimeout, now);
        } else if self.is_congested() {
            self.open(Trip::Congestion, now);
        }
    }

    /// Compares the output's rate with TCP's, which is 1 / (RTT √(2p/3)) packets a second (RFC 8083,
    /// section 4.3).
    fn is_congested(&self) -> bool {
        let Some((oldest, round_trip)) = self.recent.get(CONGESTION_REPORTS).zip(self.round_trip) else {
            return false;
        };
        let (newest, intervals) = (&self.recent[0], self.recent.iter().zip(self.recent.iter().skip(1)));
        let span = seconds(newest.time.saturating_sub(oldest.time));
        let lossy: f64 = intervals
            .map(|(later, earlier)| later.fraction_lost * seconds(later.time.saturating_sub(earlier.time)))
            .sum();
        let rate = newest.packets_sent.saturating_sub(oldest.packets_sent) as f64 / span;
        rate * round_trip * (2.0 * lossy / span / 3.0).sqrt() > TCP_MULTIPLE
    }

    fn open(&mut self, trip: Trip, now: Nanos) {
        if self.trip.is_none() {
            (self.trip, self.tripped) = (Some(trip), now);
        }
    }
}
