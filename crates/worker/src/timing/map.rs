//! The straight line from the gateway's clock to a NIC's, whatever that one's unit and epoch.

use std::collections::VecDeque;

use engine::Nanos;

const SCALE_BITS: u32 = 40;
const BRACKETS: usize = 8;
/// The rate is measured across this many readings.
const READINGS: usize = 20;
/// A reading this far off the line means that the NIC's clock has been set.
const STEP: Nanos = 200_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    ours: Nanos,
    nic: u64,
}

impl Reading {
    /// Reads the NIC's clock between two readings of ours, several times, and keeps the tightest.
    pub(crate) fn take(
        mut ours: impl FnMut() -> Nanos,
        mut nic: impl FnMut() -> Option<u64>,
    ) -> Option<Self> {
        let bracket = |_| {
            let (before, nic, after) = (ours(), nic()?, ours());
            Some((after - before, Self { ours: before.midpoint(after), nic }))
        };
        (0..BRACKETS).filter_map(bracket).min_by_key(|bracket| bracket.0).map(|bracket| bracket.1)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockMap {
    origin: Reading,
    /// The NIC's units in a nanosecond, and the reverse, in fixed point.
    scale: i64,
    inverse: i64,
}

impl ClockMap {
    fn through(earlier: Reading, later: Reading) -> Option<Self> {
        let (ours, nic) = (later.ours.checked_sub(earlier.ours)?, later.nic.checked_sub(earlier.nic)?);
        let ratio = |a: u64, b: u64| i64::try_from((u128::from(a) << SCALE_BITS).checked_div(b.into())?).ok();
        Some(Self { origin: later, scale: ratio(nic, ours)?, inverse: ratio(ours, nic)? })
    }

    #[inline]
    pub(crate) fn nic_time(&self, ours: Nanos) -> u64 {
        self.origin.nic.wrapping_add_signed(scaled(ours.wrapping_sub(self.origin.ours), self.scale))
    }

    #[inline]
    pub(crate) fn our_time(&self, nic: u64) -> Nanos {
        self.origin.ours.saturating_add_signed(scaled(nic.wrapping_sub(self.origin.nic), self.inverse))
    }
}

#[inline]
fn scaled(difference: u64, scale: i64) -> i64 {
    ((i128::from(difference as i64) * i128::from(scale)) >> SCALE_BITS) as i64
}

/// Keeps a map true as both clocks drift.
pub(crate) struct Mapper {
    readings: VecDeque<Reading>,
    pub(crate) map: ClockMap,
}

impl Mapper {
    /// None if the NIC's clock stood still between the readings.
    pub(crate) fn new(first: Reading, second: Reading) -> Option<Self> {
        Some(Self { readings: [first, second].into(), map: ClockMap::through(first, second)? })
    }

    pub(crate) fn update(&mut self, reading: Reading) {
        if self.map.our_time(reading.nic).abs_diff(reading.ours) > STEP {
            self.readings.clear();
        } else if self.readings.len() == READINGS {
            self.readings.pop_front();
        }
        let line = self.readings.front().and_then(|&oldest| ClockMap::through(oldest, reading));
        self.map = line.unwrap_or(ClockMap { origin: reading, ..self.map });
        self.readings.push_back(reading);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    #[test]
    fn follows_a_drifting_counter_of_any_unit_and_survives_its_being_set() {
        for per_million_ns in [1_000_080, 156_250] {
            let nic = |ours: u64| ours * per_million_ns / MS + if ours < 3000 * MS { 1 << 60 } else { 5 };
            let reading = |ours: u64| Reading { ours, nic: nic(ours) };
            let mut mapper = Mapper::new(reading(0), reading(20 * MS)).unwrap();
            for now in (1..60).map(|tenth| tenth * 100 * MS) {
                mapper.update(reading(now));
                assert!(mapper.map.nic_time(now + 90 * MS).abs_diff(nic(now + 90 * MS)) < 20, "{now}");
                assert!(mapper.map.our_time(nic(now + MS)).abs_diff(now + MS) < 20);
            }
        }
    }

    #[test]
    fn an_interrupted_reading_is_passed_over() {
        let now = std::cell::Cell::new(0);
        let nic = || {
            let time = now.get() + 100;
            now.set(time + if time < 50_000 { 30_000 } else { 100 });
            Some(time + 7)
        };
        let reading = Reading::take(|| now.get(), nic).unwrap();
        assert_eq!(reading.nic - reading.ours, 7);
    }
}
