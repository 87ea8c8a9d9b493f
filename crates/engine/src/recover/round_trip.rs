//! The round trip to a RIST sender, smoothed as TCP's is (RFC 6298, section 2).

use crate::{MICROSECOND, MILLISECOND, Nanos, SECOND};

/// A longer time is not an answer to a request of this stream's.
const MAX_ROUND_TRIP: Nanos = 5 * SECOND;

#[derive(Clone, Copy, Default)]
pub(super) struct RoundTrip {
    smoothed: Option<Nanos>,
    variation: Nanos,
    last_echo: Option<Nanos>,
}

impl RoundTrip {
    /// Takes the answer to an echo request that was `sent` at that time, and `held` for so many microseconds.
    pub(super) fn note_echo(&mut self, sent: Nanos, held: u32, now: Nanos) {
        if let Some(time) = now.checked_sub(sent).filter(|&time| time < MAX_ROUND_TRIP) {
            self.last_echo = Some(now);
            self.note(time.saturating_sub(Nanos::from(held) * MICROSECOND));
        }
    }

    /// Takes the time from a first request to its resend, unless echoes give a better measure. If the request
    /// `was_repeated`, a long time is that of the answer to a later try (Karn's rule).
    pub(super) fn note_resend(&mut self, time: Nanos, was_repeated: bool, now: Nanos) {
        let answers_retry = was_repeated && self.smoothed.is_some_and(|smoothed| time >= 2 * smoothed);
        if !answers_retry && self.last_echo.is_none_or(|echo| echo + SECOND < now) {
            self.note(time);
        }
    }

    fn note(&mut self, time: Nanos) {
        let before = self.smoothed.unwrap_or(time);
        self.variation = (3 * self.variation + before.abs_diff(time)) / 4;
        self.smoothed = Some((7 * before + time) / 8);
    }

    pub(super) fn smoothed(&self) -> Option<Nanos> {
        self.smoothed
    }

    /// How long a resend is waited for before it is asked for again.
    pub(super) fn timeout(&self) -> Option<Nanos> {
        self.smoothed.map(|time| time + (4 * self.variation).min(time / 2).max(MILLISECOND))
    }
}
