//! Spreads streams over workers by their bit rates.

use config::Stream;
use engine::Mode;

/// The bits a second of a video stream that states no rate: 1080p59.94 at about 3 bits a pixel.
pub(crate) const RATE_HD: u64 = 400_000_000;
/// The bits a second of a passthrough stream that states no rate.
const RATE_AUDIO: u64 = 10_000_000;

/// The bits a second that a stream is taken to have when it is given a worker.
pub fn assumed_rate(stream: &Stream) -> u64 {
    stream.expected_rate().unwrap_or(if stream.mode == Mode::Passthrough { RATE_AUDIO } else { RATE_HD })
}

/// The bits a second that each worker has been given.
pub struct WorkerLoads {
    loads: Vec<u128>,
    average: u128,
}

impl WorkerLoads {
    /// Starts with no load on any worker. `streams` are all that will be added or placed.
    pub fn new(workers: usize, streams: &[Stream]) -> Self {
        let total: u128 = streams.iter().map(|stream| u128::from(assumed_rate(stream))).sum();
        Self { loads: vec![0; workers], average: total / workers as u128 }
    }

    /// Counts a stream that already has a worker.
    pub fn add(&mut self, worker: usize, stream: &Stream) {
        self.add_rate(worker, assumed_rate(stream));
    }

    pub(crate) fn add_rate(&mut self, worker: usize, rate: u64) {
        self.loads[worker] += u128::from(rate);
    }

    /// Chooses a stream's worker. `reader` is the worker that polls the stream's input, if only one does.
    /// That worker is preferred until it has the average load, since it needs no hand-over.
    pub fn place(&mut self, stream: &Stream, reader: Option<usize>) -> usize {
        let half_rate = u128::from(assumed_rate(stream) / 2);
        let has_room =
            |&worker: &usize| self.loads[worker] == 0 || self.loads[worker] + half_rate <= self.average;
        let worker = reader.filter(has_room).unwrap_or_else(|| self.least_loaded());
        self.add(worker, stream);
        worker
    }

    pub(crate) fn least_loaded(&self) -> usize {
        (0..self.loads.len()).min_by_key(|&worker| self.loads[worker]).unwrap_or(0)
    }
}
