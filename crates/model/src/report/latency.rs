//! Percentiles of a duration.

use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Percentiles of a duration, in nanoseconds.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Latency {
    /// How many durations were measured.
    pub count: u64,
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p99_9: u64,
    /// The longest.
    pub max: u64,
}

impl Latency {
    /// Sorts `samples`, and returns their percentiles unless there are none.
    pub fn of_samples(samples: &mut [u64]) -> Option<Self> {
        samples.sort_unstable();
        let (max, count) = (*samples.last()?, samples.len());
        let [p50, p99, p99_9] = [500, 990, 999].map(|thousandths| samples[count * thousandths / 1000]);
        Some(Self { count: count as u64, p50, p99, p99_9, max })
    }
}

impl From<&Histogram<u64>> for Latency {
    fn from(histogram: &Histogram<u64>) -> Self {
        Self {
            count: histogram.len(),
            p50: histogram.value_at_quantile(0.5),
            p99: histogram.value_at_quantile(0.99),
            p99_9: histogram.value_at_quantile(0.999),
            max: histogram.max(),
        }
    }
}
