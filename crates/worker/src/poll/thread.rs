//! How a worker's thread starts and ends.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dpdk::RxQueue;

use super::{Worker, WorkerInit};
use crate::commands::Update;
use crate::error::WorkerError;
use crate::tx::TxPort;

/// What a worker gives back when it ends.
pub struct WorkerExit {
    /// The final state of its streams and ports, and its last histograms.
    pub updates: Vec<Update>,
    /// Its RX queues, each with the index of its port.
    pub rx_queues: Vec<(usize, RxQueue)>,
    pub(crate) tx_ports: Box<[TxPort]>,
}

impl WorkerInit {
    /// Starts the worker's thread, which polls from [`start`](crate::WorkerChannels::start) until
    /// [`stop`](crate::WorkerChannels::stop).
    pub fn spawn(self) -> Result<JoinHandle<Result<WorkerExit, WorkerError>>, WorkerError> {
        thread::Builder::new()
            .name(format!("worker{}", self.core))
            .spawn(|| self.run())
            .map_err(WorkerError::Spawn)
    }

    fn run(self) -> Result<WorkerExit, WorkerError> {
        if !core_affinity::set_for_current(core_affinity::CoreId { id: self.core }) {
            return Err(WorkerError::CoreNotAllowed(self.core));
        }
        let _lcore = self.eal.register_thread().map_err(WorkerError::NoLcore)?;
        let (shared, mut worker) = (self.shared.clone(), Worker::new(self));
        shared.ready.fetch_add(1, Release);
        while !shared.go.load(Acquire) && !shared.stop.load(Acquire) {
            // Yielding instead could cost a worker that shares its core its turn for a long while afterwards.
            thread::sleep(Duration::from_micros(100));
        }
        while !shared.stop.load(Acquire) {
            worker.poll();
        }
        worker.drain();
        Ok(worker.finish())
    }
}

impl Worker {
    fn finish(mut self) -> WorkerExit {
        let mut updates: Vec<_> = (0..self.subjects()).map(|subject| self.update(subject)).collect();
        updates.push(Update::Histograms(self.streams.egress.meter.histograms));
        WorkerExit {
            updates,
            rx_queues: self.rx_queues.into_iter().map(|queue| (queue.port, queue.into_queue())).collect(),
            tx_ports: self.streams.egress.tx_ports,
        }
    }
}
