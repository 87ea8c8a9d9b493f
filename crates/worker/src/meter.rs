//! What a worker measures of its own timing.

use config::MAX_STREAMS;
use dpdk::Clock;
use engine::{Nanos, StreamId};
use model::Latency;

use crate::histogram::DurationCounts;
use crate::shared::Inbox;

const MAX_RUNS: usize = 256;
/// One packet in so many gives its stream a sample. A prime, so that interleaved streams all get some.
const SAMPLE: usize = 31;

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
    arrivals: Vec<(Nanos, u64)>,
    samples: Vec<(StreamId, Nanos)>,
    until_sample: usize,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self {
            histograms: Histograms::new(),
            slots: vec![0; MAX_STREAMS].into(),
            arrivals: Vec::with_capacity(MAX_RUNS),
            samples: Vec::with_capacity(MAX_RUNS),
            until_sample: 0,
        }
    }

    /// Notes packets that are being sent. The histogram is then updated once for each run of equal times.
    #[inline(always)]
    pub(crate) fn note(&mut self, packets: impl ExactSizeIterator<Item = (StreamId, Nanos)> + Clone) {
        let (room, count) = (MAX_RUNS - self.samples.len(), packets.len());
        self.samples.extend(packets.clone().skip(self.until_sample).step_by(SAMPLE).take(room));
        self.until_sample = (self.until_sample + SAMPLE - count % SAMPLE) % SAMPLE;

        let mut times = packets.map(|packet| packet.1);
        let Some(mut run) = times.next().map(|time| (time, 1)) else { return };
        for time in times {
            if time != run.0 {
                self.note_run(std::mem::replace(&mut run, (time, 0)));
            }
            run.1 += 1;
        }
        self.note_run(run);
    }

    #[inline(always)]
    fn note_run(&mut self, run: (Nanos, u64)) {
        match self.arrivals.get_mut(MAX_RUNS - 1) {
            Some(last) => last.1 += run.1,
            None => self.arrivals.push(run),
        }
    }

    #[inline]
    pub(crate) fn has_notes(&self) -> bool {
        !self.arrivals.is_empty()
    }

    /// Records the latencies of the noted packets, which are leaving now.
    #[inline]
    pub(crate) fn record_departure(&mut self, clock: &mut Clock, inbox: &Inbox) {
        if !self.has_notes() {
            return;
        }
        let leaving = clock.now();
        for (arrived, packets) in self.arrivals.drain(..) {
            self.histograms.latency.record(leaving.saturating_sub(arrived), packets);
        }
        for (stream, arrived) in self.samples.drain(..) {
            let _ = inbox.samples.push((self.slots[stream.index()], leaving.saturating_sub(arrived)));
        }
    }
}
