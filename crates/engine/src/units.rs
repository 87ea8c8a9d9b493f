//! Durations and bit rates as people write them.

use crate::{MICROSECOND, MILLISECOND, Nanos, SECOND};

/// Why a text cannot be read as a quantity. Each variant holds the text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadQuantity {
    /// The text is not a duration.
    #[error("{0:?} is not a duration; write it as 150us, 10ms or 5s")]
    Duration(String),
    /// The text is not a bit rate.
    #[error("{0:?} is not a bit rate; write it as 400Mb/s or 2Gb/s")]
    BitRate(String),
}

/// Reads a duration such as `150us`, `10ms` or `5s`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Nanos, BadQuantity> {
    scaled(text, |unit| match unit {
        "ns" => Some(1),
        "us" | "µs" | "μs" => Some(MICROSECOND),
        "ms" => Some(MILLISECOND),
        "s" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3600 * SECOND),
        "" if text.trim() == "0" => Some(1),
        _ => None,
    })
    .ok_or_else(|| BadQuantity::Duration(text.to_owned()))
}

/// Writes a duration in the shortest exact form that [`parse_duration`] reads.
pub fn format_duration(duration: Nanos) -> String {
    let units = [(SECOND, "s"), (MILLISECOND, "ms"), (MICROSECOND, "us")];
    let (size, unit) = units.into_iter().find(|unit| duration.is_multiple_of(unit.0)).unwrap_or((1, "ns"));
    format!("{}{unit}", duration / size)
}

/// Reads a bit rate such as `400Mb/s`, and returns it in bits a second.
pub fn parse_bit_rate(text: &str) -> Result<u64, BadQuantity> {
    scaled(text, |unit| match ["b/s", "bit/s", "bps"].iter().find_map(|tail| unit.strip_suffix(tail))? {
        "" => Some(1),
        "k" | "K" => Some(1_000),
        "M" => Some(1_000_000),
        "G" => Some(1_000_000_000),
        _ => None,
    })
    .filter(|&rate| rate > 0)
    .ok_or_else(|| BadQuantity::BitRate(text.to_owned()))
}

fn scaled(text: &str, scale_of: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let value = number.parse::<f64>().ok()? * scale_of(unit.trim_start())? as f64;
    (value < 1e18).then(|| value.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_quantities_and_refuses_those_without_a_unit() {
        assert_eq!(
            ["150us", "1.5 ms", "5s", "0"].map(parse_duration),
            [150_000, 1_500_000, 5 * SECOND, 0].map(Ok)
        );
        assert_eq!(["2Gb/s", "1.5Mbps"].map(parse_bit_rate), [2_000_000_000, 1_500_000].map(Ok));
        assert!(
            ["5", "-1s", "ms", "1e3s", "99999999999999h"].iter().all(|text| parse_duration(text).is_err())
        );
        assert!(["2", "2GB/s", "0Mb/s"].iter().all(|text| parse_bit_rate(text).is_err()));
        assert_eq!(format_duration(1_500_000), "1500us");
    }
}
