//! Decides whether a set of streams fits the gateway, and gives each stream its worker and its buffers.
//!
//! Nothing here changes the gateway, so a refused change costs nothing.

use config::{Config, MAX_STREAMS, Stream};
use engine::Settings;
use model::buffers::{BufferQuota, Holding, report_capacity};
use model::{AdmissionError, ChangeError, WorkerLoads, WorkerReport};
use tracing::warn;
use worker::{MemoryPlan, OpenPort, port_named};

use crate::origin::Origin;

/// The worker and the buffers of every stream.
pub(crate) struct Assignment {
    /// By stream.
    pub(crate) workers: Vec<usize>,
    /// By stream: its settings, with its share of its worker's buffers.
    pub(crate) settings: Vec<Settings>,
    /// By worker: the buffers that its streams may borrow.
    pub(crate) shared_buffers: Vec<usize>,
}

pub(crate) struct Admission {
    memory: MemoryPlan,
    /// By worker.
    quotas: Vec<BufferQuota>,
}

impl Admission {
    pub(crate) fn new(memory: MemoryPlan) -> Self {
        Self { quotas: memory.quotas(), memory }
    }

    /// Assigns the streams that the pools were sized for.
    pub(crate) fn assign_first(&self, config: &Config) -> Assignment {
        self.allocate(config, self.memory.stream_workers().to_vec())
    }

    /// Assigns the streams of a change. `old_workers` has the worker of each stream before it, and a stream stays there.
    pub(crate) fn assign(
        &self,
        config: &Config,
        origins: &[Origin],
        old_workers: &[usize],
        ports: &[OpenPort],
    ) -> Result<Assignment, ChangeError> {
        if config.streams.len() > MAX_STREAMS {
            return Err(ChangeError::TooManyStreams);
        }
        let refuse =
            |index: usize, reason| ChangeError::Stream { name: config.streams[index].name.clone(), reason };
        let workers = self.place(config, origins, old_workers, ports);
        let is_same = |index: usize| matches!(origins[index], Origin::Same(_));
        for (index, stream) in config.streams.iter().enumerate().filter(|&(index, _)| !is_same(index)) {
            self.check_packets_fit(config, stream, workers[index], ports)
                .map_err(|reason| refuse(index, reason))?;
        }
        let assignment = self.allocate(config, workers);
        for (worker, quota) in self.quotas.iter().enumerate() {
            // The streams that were there come first, so that the refusal names one that the change brought.
            let mut own: Vec<_> = streams_of(worker, &assignment.workers).collect();
            own.sort_by_key(|&index| (!is_same(index), origins[index] == Origin::New));
            let holdings: Vec<_> = own.iter().map(|&index| Holding::from(&config.streams[index])).collect();
            quota.admit(&holdings).map_err(|(at, reason)| refuse(own[at], reason))?;
        }
        Ok(assignment)
    }

    /// The worker of each stream.
    fn place(
        &self,
        config: &Config,
        origins: &[Origin],
        old_workers: &[usize],
        ports: &[OpenPort],
    ) -> Vec<usize> {
        let mut loads = WorkerLoads::new(self.quotas.len(), &config.streams);
        let streams =
            || config.streams.iter().zip(origins.iter().map(|origin| Some(old_workers[origin.index()?])));
        for (stream, worker) in streams() {
            worker.inspect(|&worker| loads.add(worker, stream));
        }
        let reader = |stream: &Stream| ports[port_named(config, &stream.inputs[0].port)].only_reader();
        streams()
            .map(|(stream, worker)| worker.unwrap_or_else(|| loads.place(stream, reader(stream))))
            .collect()
    }

    fn check_packets_fit(
        &self,
        config: &Config,
        stream: &Stream,
        worker: usize,
        ports: &[OpenPort],
    ) -> Result<(), AdmissionError> {
        let port = |name: &str| &ports[port_named(config, name)];
        stream.receiving_ports().try_for_each(|name| port(name).check_can_receive())?;
        stream.sending_ports().try_for_each(|name| port(name).check_can_send(stream))?;
        if self.memory.has_room_for(worker, stream) { Ok(()) } else { Err(AdmissionError::NoJumboBuffers) }
    }

    fn allocate(&self, config: &Config, workers: Vec<usize>) -> Assignment {
        let mut settings: Vec<_> = config.streams.iter().map(Stream::settings).collect();
        let mut shared_buffers = Vec::new();
        for (worker, quota) in self.quotas.iter().enumerate() {
            let own: Vec<_> =
                streams_of(worker, &workers).map(|index| Holding::from(&config.streams[index])).collect();
            let allocation = quota.allocate(&own);
            for ((index, share), holding) in streams_of(worker, &workers).zip(allocation.shares).zip(&own) {
                (settings[index].share, settings[index].cap) = (share, quota.cap(holding));
            }
            shared_buffers.push(allocation.shared);
        }
        Assignment { workers, settings, shared_buffers }
    }

    /// Reports how full each worker is after a change, and warns of one that the change has filled beyond its quota.
    /// The first streams draw no warning here, since their reports are filled in already and a short pool has its own.
    pub(crate) fn report(&self, config: &Config, workers: &[usize], reports: &mut [WorkerReport]) {
        let before: Vec<_> = reports.iter().map(|report| report.mbufs_guaranteed).collect();
        report_capacity(&self.quotas, &config.streams, workers, reports);
        for ((report, quota), before) in reports.iter().zip(&self.quotas).zip(before) {
            if report.mbufs_guaranteed > quota.limit().max(before) {
                warn!(
                    "the streams on core {} need {} buffers, and only {} can be guaranteed, so their packets may \
                     leave early or be lost; restart with more `mbufs`",
                    report.core,
                    report.mbufs_guaranteed,
                    quota.limit()
                );
            }
        }
    }
}

/// The indexes of one worker's streams.
fn streams_of(worker: usize, workers: &[usize]) -> impl Iterator<Item = usize> {
    (0..workers.len()).filter(move |&index| workers[index] == worker)
}
