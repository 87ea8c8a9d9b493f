//! Frame rates as exact fractions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The rate of the RTP clock in hertz (RFC 9134, section 4.2).
pub(crate) const RTP_CLOCK: u64 = 90_000;
const BROADCAST_RATES: [u32; 11] = [24, 25, 30, 48, 50, 60, 100, 120, 150, 200, 240];

/// Frames a second, in lowest terms, from 0.1 to 1000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameRate {
    numerator: u32,
    denominator: u32,
}

/// The error for text that is not a frame rate from 0.1 to 1000.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a frame rate from 0.1 to 1000; write it as 50, 60000/1001 or 59.94")]
pub struct BadRate(String);

impl FrameRate {
    /// Reduces a fraction to lowest terms. Returns `None` unless it is from 0.1 to 1000 frames a second.
    pub fn new(numerator: u32, denominator: u32) -> Option<Self> {
        let (n, d) = (u64::from(numerator), u64::from(denominator));
        if d == 0 || n * 10 < d || n > 1000 * d {
            return None;
        }
        let (mut divisor, mut remainder) = (numerator, denominator);
        while remainder != 0 {
            (divisor, remainder) = (remainder, divisor % remainder);
        }
        Some(Self { numerator: numerator / divisor, denominator: denominator / divisor })
    }

    /// The rate whose frames are `ticks` of the 90 kHz clock apart. A broadcast rate is preferred if one
    /// fits.
    pub fn from_ticks(ticks: u32) -> Option<Self> {
        Self::broadcast_rates().find(|rate| rate.fits(ticks)).or_else(|| Self::new(RTP_CLOCK as u32, ticks))
    }

    /// The usual whole rates, each followed by its 1000/1001 variant where it has one.
    pub fn broadcast_rates() -> impl Iterator<Item = Self> {
        let variants = |whole: u32| {
            [Self::new(whole, 1), Self::new(whole * 1000, 1001).filter(|_| !whole.is_multiple_of(25))]
        };
        BROADCAST_RATES.into_iter().flat_map(variants).flatten()
    }

    /// Whether two successive frames can have timestamps `ticks` apart.
    pub fn fits(self, ticks: u32) -> bool {
        let numerator = u64::from(self.numerator);
        (u64::from(ticks) * numerator).abs_diff(RTP_CLOCK * u64::from(self.denominator)) < numerator
    }

    /// The numerator in lowest terms, such as 60000 for 59.94 frames a second.
    pub fn numerator(self) -> u32 {
        self.numerator
    }

    /// The denominator in lowest terms, such as 1001 for 59.94 frames a second.
    pub fn denominator(self) -> u32 {
        self.denominator
    }

    /// How long `frames` last on the 90 kHz clock, rounded down.
    pub fn ticks(self, frames: u64) -> u64 {
        self.span(frames, RTP_CLOCK)
    }

    /// How long `frames` last in nanoseconds, rounded down.
    pub fn nanos(self, frames: u64) -> u64 {
        self.span(frames, 1_000_000_000)
    }

    fn span(self, frames: u64, clock: u64) -> u64 {
        (u128::from(frames) * u128::from(clock * u64::from(self.denominator)) / u128::from(self.numerator))
            as u64
    }

    /// The frames a second, as a floating-point approximation.
    pub fn per_second(self) -> f64 {
        f64::from(self.numerator) / f64::from(self.denominator)
    }

    /// People write 59.94 and mean 60000/1001.
    fn from_decimal(value: f64) -> Option<Self> {
        Self::broadcast_rates()
            .find(|rate| (rate.per_second() - value).abs() < 0.005)
            .or_else(|| Self::new((value * 1000.0).round() as u32, 1000))
    }
}

impl FromStr for FrameRate {
    type Err = BadRate;

    fn from_str(text: &str) -> Result<Self, BadRate> {
        let whole = |part: &str| part.trim().parse().ok();
        match text.split_once('/') {
            Some((n, d)) => whole(n).zip(whole(d)).and_then(|(n, d)| Self::new(n, d)),
            None => text.trim().parse().ok().and_then(Self::from_decimal),
        }
        .ok_or_else(|| BadRate(text.to_owned()))
    }
}

impl fmt::Display for FrameRate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.denominator {
            1 => write!(out, "{}", self.numerator),
            denominator => write!(out, "{}/{denominator}", self.numerator),
        }
    }
}

impl Serialize for FrameRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for FrameRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a frame rate is written as 50, \"60000/1001\" or 59.94")]
        enum Written {
            Number(f64),
            Text(String),
        }
        match Written::deserialize(deserializer)? {
            Written::Number(number) => number.to_string().parse(),
            Written::Text(text) => text.parse(),
        }
        .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_rates_as_people_write_them() {
        for (text, exact) in [
            ("50", "50"),
            ("59.94", "60000/1001"),
            ("23.98", "24000/1001"),
            ("120000/2002", "60000/1001"),
            ("24995/1000", "4999/200"),
            ("12.5", "25/2"),
        ] {
            assert_eq!(text.parse::<FrameRate>().unwrap().to_string(), exact);
        }
        for text in ["", "0", "1/0", "-50", "NaN", "inf", "1001", "fifty"] {
            assert!(text.parse::<FrameRate>().is_err(), "{text}");
        }
    }

    #[test]
    fn finds_the_rate_from_a_timestamp_step() {
        for (ticks, rate) in
            [(1500, "60"), (1501, "60000/1001"), (1502, "60000/1001"), (3754, "24000/1001"), (9000, "10")]
        {
            assert_eq!(FrameRate::from_ticks(ticks).unwrap().to_string(), rate);
        }
        assert_eq!(FrameRate::from_ticks(0), None);
    }
}
