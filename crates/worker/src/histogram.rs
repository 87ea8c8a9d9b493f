//! Counts durations in the buckets of an HDR histogram, more cheaply than recording in one.

use engine::Nanos;
use hdrhistogram::Histogram;

const LONGEST: Nanos = 60_000_000_000;
/// Each doubling has this many bits' worth of buckets, which gives two significant digits.
const STEP_BITS: u32 = 7;
const BUCKETS: usize = bucket(LONGEST) + 1;

pub(crate) struct DurationCounts([u64; BUCKETS]);

#[inline(always)]
const fn bucket(duration: Nanos) -> usize {
    let shift = (duration | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift as usize) << STEP_BITS) + (duration >> shift) as usize
}

impl DurationCounts {
    pub(crate) fn new() -> Self {
        Self([0; BUCKETS])
    }

    #[inline(always)]
    pub(crate) fn record(&mut self, duration: Nanos, count: u64) {
        self.0[bucket(duration.min(LONGEST))] += count;
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(count, more)| *count += more);
    }

    pub(crate) fn to_histogram(&self) -> Histogram<u64> {
        let mut histogram = Histogram::new_with_max(LONGEST, 2).expect("the bounds are valid");
        for (bucket, &count) in (0u64..).zip(&self.0).filter(|entry| *entry.1 > 0) {
            let shift = (bucket >> STEP_BITS).saturating_sub(1);
            histogram.saturating_record_n((bucket - (shift << STEP_BITS)) << shift, count);
        }
        histogram
    }
}

#[cfg(test)]
mod tests {
    use jpegxs::synthetic::Random;

    use super::*;

    #[test]
    fn gives_the_histogram_that_recording_would() {
        let (mut counts, mut random) = (DurationCounts::new(), Random(1));
        let mut direct = counts.to_histogram();
        for duration in (0..100_000).map(|_| random.number() >> random.below(64)).chain(0..1000) {
            counts.record(duration, 3);
            direct.saturating_record_n(duration.min(LONGEST), 3);
        }
        assert_eq!(counts.to_histogram(), direct);
    }
}
