//! What a worker measures of its own timing.

use arrayvec::ArrayVec;
use config::MAX_STREAMS;
use dpdk::Clock;
use engine::{Nanos, StreamId};
use model::Latency;

use crate::histogram::DurationCounts;
use crate::shared::Inbox;

const MAX_RUNS: usize = 256;
/// The gaps between the packets that give their streams a sample. They vary, so that interleaved streams all get some.
const MIN_SAMPLE_GAP: usize = 16;
const SAMPLE_GAP_BITS: u32 = 5;

/// A worker's latencies, pacing errors and stalls.
pub struct Histograms {
    pub(crate) latency: DurationCounts,
    pub(crate) pacing_error: DurationCounts,
    pub(crate) stalls: DurationCounts,
}

impl Histograms {
    /// Empty histograms.
    pub fn new() -> Box<Self> {
        Box::new(Self {
            latency: DurationCounts::new(),
            pacing_error: DurationCounts::new(),
            stalls: DurationCounts::new(),
        })
    }

    /// Adds the counts of `other`.
    pub fn add(&mut self, other: &Self) {
        self.latency.add(&other.latency);
        self.pacing_error.add(&other.pacing_error);
        self.stalls.add(&other.stalls);
    }

    /// The percentiles of latency, pacing error and stalls, in that order.
    pub fn percentiles(&self) -> [Latency; 3] {
        [&self.latency, &self.pacing_error, &self.stalls].map(|counts| (&counts.to_histogram()).into())
    }
}

pub(crate) struct Meter {
    pub(crate) histograms: Box<Histograms>,
    /// By stream.
    pub(crate) slots: Box<[u16]>,
    /// Since the last flush: times of arrival, each with its count of packets.
    arrivals: ArrayVec<(Nanos, u64), MAX_RUNS>,
    /// The latest of those, which is still growing.
    run: (Nanos, u64),
    samples: ArrayVec<(StreamId, Nanos), MAX_RUNS>,
    until_sample: usize,
    /// The state of a linear congruential generator.
    random: u32,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self {
            histograms: Histograms::new(),
            slots: vec![0; MAX_STREAMS].into(),
            arrivals: ArrayVec::new(),
            samples: ArrayVec::new(),
            run: (0, 0),
            until_sample: 1,
            random: 0,
        }
    }

    /// Notes a packet that is being sent. The histogram is then updated once for each run of equal times.
    #[inline(always)]
    pub(crate) fn note(&mut self, stream: StreamId, arrived: Nanos) {
        if self.run.0 != arrived {
            self.end_run();
            self.run.0 = arrived;
        }
        self.run.1 += 1;
        self.until_sample -= 1;
        if self.until_sample == 0 {
            self.random = self.random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            self.until_sample = MIN_SAMPLE_GAP + (self.random >> (u32::BITS - SAMPLE_GAP_BITS)) as usize;
            let _ = self.samples.try_push((stream, arrived));
        }
    }

    #[inline(always)]
    fn end_run(&mut self) {
        let run = std::mem::take(&mut self.run);
        if run.1 > 0 && self.arrivals.try_push(run).is_err() {
            self.arrivals[MAX_RUNS - 1].1 += run.1;
        }
    }

    #[inline]
    pub(crate) fn has_notes(&self) -> bool {
        self.run.1 > 0
    }

    /// Records the latencies of the noted packets, which are leaving now.
    #[inline]
    pub(crate) fn record_departure(&mut self, clock: &mut Clock, inbox: &Inbox) {
        if !self.has_notes() {
            return;
        }
        self.end_run();
        let leaving = clock.now();
        for (arrived, packets) in self.arrivals.drain(..) {
            self.histograms.latency.record(leaving.saturating_sub(arrived), packets);
        }
        for (stream, arrived) in self.samples.drain(..) {
            let _ = inbox.samples.push((self.slots[stream.index()], leaving.saturating_sub(arrived)));
        }
    }
}
