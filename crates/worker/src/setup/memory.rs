//! How much memory the workers' pools take: their streams' buffers, and those of the rings and queues.

use config::{Config, Stream};
use dpdk::{MbufCache, Pool};
use model::WorkerReport;
use model::buffers::{BufferQuota, Holding, PoolDemand, report_capacity};

use super::device::{DevicePlan, InterfaceUse, JUMBO_ROOM, STANDARD_ROOM, room_for};
use super::placement::{Placement, port_named};
use crate::shared::{BACKLOG, INBOX, SHARED_TX_RING};

pub(super) const JUMBO_BUFFERS: usize = 4096;
const MAX_READ_AHEAD: usize = 1 << 15;
/// The buffers for bursts under way, and for the control thread's frames.
const IN_FLIGHT: usize = 4096;
/// DPDK's own tables and rings.
const EAL_BYTES: usize = 16 << 20;

/// The size of every worker's pool.
pub struct MemoryPlan {
    pub(super) pools: Vec<PoolPlan>,
    /// Whether a further pool is needed, to gather chained frames into.
    pub(super) has_jumbo_pool: bool,
    /// By stream.
    stream_workers: Vec<usize>,
}

pub(super) struct PoolPlan {
    core: usize,
    /// The bytes that one buffer holds.
    pub(super) room: usize,
    /// The port that receives into it through AF_XDP, if one does. Each buffer is then one page.
    pub(super) xdp_port: Option<usize>,
    /// The buffers that a driver keeps a looped file in.
    preloaded: usize,
    rings: usize,
    pub(super) streams: PoolDemand,
    /// The pool's buffers before any shrinking.
    needed: usize,
}

/// The cores that the workers run on.
pub(super) fn worker_cores(config: &Config) -> Vec<usize> {
    config.dpdk.workers.clone().unwrap_or_else(|| vec![dpdk::allowed_cores().last().copied().unwrap_or(0)])
}

impl MemoryPlan {
    /// The memory that a gateway with this configuration would ask for. This opens no device and does not start
    /// DPDK. A device or file that is absent is taken to need nothing special.
    pub fn estimate(config: &Config) -> Self {
        let cores = worker_cores(config);
        let examined = |index| {
            let mut device = DevicePlan::new(config, index, cores.len());
            let _ = device.examine(config, index);
            device
        };
        let devices: Vec<_> = (0..config.ports.len()).map(examined).collect();
        Self::new(config, &cores, &devices, &Placement::expected(config, cores.len(), &devices))
    }

    pub(super) fn new(
        config: &Config,
        cores: &[usize],
        devices: &[DevicePlan],
        placement: &Placement,
    ) -> Self {
        let pool = |(worker, &core)| PoolPlan::new(config, devices, placement, worker, core);
        let mut receiving = devices.iter().zip(&placement.receives).filter(|(_, receives)| **receives);
        Self {
            pools: cores.iter().enumerate().map(pool).collect(),
            has_jumbo_pool: receiving.any(|(device, _)| device.request.scatter),
            stream_workers: placement.workers.clone(),
        }
    }

    /// The memory of all the pools, with DPDK's own.
    pub fn bytes(&self) -> usize {
        self.bytes_with(PoolPlan::count)
    }

    /// The least memory that the gateway starts with, once every pool has shrunk as far as it can.
    pub fn min_bytes(&self) -> usize {
        self.bytes_with(|pool| pool.preloaded + pool.rings + pool.streams.min_total())
    }

    /// The first AF_XDP port whose worker needs buffers for jumbo frames, which AF_XDP cannot use.
    pub(super) fn xdp_port_with_jumbo_buffers(&self) -> Option<usize> {
        self.pools.iter().find_map(|pool| pool.xdp_port.filter(|_| pool.room > Pool::PAGE_ROOM))
    }

    fn bytes_with(&self, count: impl Fn(&PoolPlan) -> usize) -> usize {
        self.common_bytes() + self.pools.iter().map(|pool| pool.bytes_of(count(pool))).sum::<usize>()
    }

    fn common_bytes(&self) -> usize {
        EAL_BYTES + usize::from(self.has_jumbo_pool) * JUMBO_BUFFERS * Pool::bytes_per_buffer(JUMBO_ROOM)
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        while self.bytes() > bytes
            && self.pools.iter_mut().map(|pool| pool.streams.shrink()).filter(|&shrank| shrank).count() > 0
        {
        }
    }

    /// For each worker, the part of its pool that is for streams.
    pub fn quotas(&self) -> Vec<BufferQuota> {
        self.pools.iter().map(|pool| pool.streams.quota()).collect()
    }

    /// The worker of each stream in the configuration.
    pub fn stream_workers(&self) -> &[usize] {
        &self.stream_workers
    }

    /// Whether a worker's buffers can hold a stream's packets.
    pub fn has_room_for(&self, worker: usize, stream: &Stream) -> bool {
        room_for(stream.needed_mtu()) <= self.pools[worker].room
    }

    /// The workers' reports before their first packet. `config` is the configuration that the plan was made for.
    pub fn worker_reports(&self, config: &Config) -> Vec<WorkerReport> {
        let report = |(worker, pool): (usize, &PoolPlan)| {
            // The memory that is no worker's is counted with the first.
            let common = if worker == 0 { self.common_bytes() } else { 0 };
            let mut report = WorkerReport::default();
            (report.core, report.mbufs, report.mbuf_size) = (pool.core, pool.count(), pool.room);
            report.memory_bytes = common + pool.bytes_of(pool.count());
            report.memory_needed_bytes = common + pool.bytes_of(pool.needed);
            report
        };
        let mut reports: Vec<_> = self.pools.iter().enumerate().map(report).collect();
        report_capacity(&self.quotas(), &config.streams, &self.stream_workers, &mut reports);
        reports
    }
}

impl PoolPlan {
    fn new(
        config: &Config,
        devices: &[DevicePlan],
        placement: &Placement,
        worker: usize,
        core: usize,
    ) -> Self {
        let workers = placement.worker_count;
        let (mut room, mut preloaded, mut xdp_port) = (STANDARD_ROOM, 0, None);
        let mut rings =
            IN_FLIGHT + workers * (Pool::MAX_CACHED + MbufCache::MAX_HELD) + (workers - 1) * INBOX;
        for (port, device) in devices.iter().enumerate() {
            let descriptors = device.descriptors();
            for queue in placement.rx_queues_of(worker, port) {
                room = room.max(device.rx_room);
                xdp_port = xdp_port.or(device.uses(InterfaceUse::Xdp).then_some(port));
                rings += descriptors;
                preloaded += device.preloaded.get(queue).unwrap_or(&0);
            }
            // Any port may come to have an output.
            let shared = if placement.queues[port].tx < workers { SHARED_TX_RING } else { 0 };
            rings += BACKLOG + descriptors + shared;
        }

        let polls = |input: &config::Input| {
            placement.rx_queues_of(worker, port_named(config, &input.port)).count() > 0
        };
        let (mut own, mut received) = (Vec::new(), Vec::new());
        for (stream, &owner) in config.streams.iter().zip(&placement.workers) {
            if owner == worker {
                room = room.max(room_for(stream.needed_mtu()));
                // Parity needs a copy of each input packet in this worker's own buffers.
                for input in stream.all_inputs().filter(|input| input.protection.flow.fec.is_some()) {
                    room = room.max(devices[port_named(config, &input.port)].rx_room);
                }
                own.push(Holding::from(stream));
            } else if stream.all_inputs().any(polls) {
                received.push(Holding::from(stream));
            }
        }
        let room = if xdp_port.is_some() { room.max(Pool::PAGE_ROOM) } else { room };
        let min_total = config.dpdk.mbufs.unwrap_or(0).saturating_sub(preloaded + rings);
        let streams = PoolDemand::new(&own, &received, config.control.listen.is_some(), min_total);
        Self { core, room, xdp_port, preloaded, rings, needed: preloaded + rings + streams.total(), streams }
    }

    /// The buffers in the pool.
    pub(super) fn count(&self) -> usize {
        self.preloaded + self.rings + self.streams.total()
    }

    fn bytes_of(&self, buffers: usize) -> usize {
        buffers * Pool::bytes_per_buffer(self.room)
    }

    /// A replayed file waits while more buffers than this are in use, which is before any stream is refused one.
    pub(super) fn replay_limit(&self) -> usize {
        self.preloaded + self.streams.read_ahead().min(MAX_READ_AHEAD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The plan for streams between two NICs.
    fn plan(streams: usize, workers: usize, head: &str) -> MemoryPlan {
        let mut text =
            format!("{head}\nport = [{{name='a', device='17:00.0'}}, {{name='b', device='17:00.1'}}]\n");
        for number in 1..=streams {
            let flow = |port| format!("[{{port='{port}', address='239.0.0.1:{number}'}}]");
            text += &format!(
                "[[stream]]\nname='{number}'\nmode='slice'\ninput={}\noutput={}\n",
                flow("a"),
                flow("b")
            );
        }
        let mut config = Config::parse(&text, "test.toml".as_ref()).unwrap();
        config.dpdk.workers = Some((0..workers).collect());
        MemoryPlan::estimate(&config)
    }

    #[test]
    fn sixty_four_streams_fit_in_two_gigabytes() {
        for workers in [1, 2, 4] {
            assert!(plan(64, workers, "").bytes() < 2_000_000_000);
        }
    }

    #[test]
    fn shrinking_stops_at_the_mbufs_key() {
        let mut free = plan(1, 1, "");
        let (wanted, least) = (free.bytes(), free.min_bytes());
        free.shrink_to(0);
        assert!(free.bytes() == least && least < wanted / 2);

        let mut fixed = plan(1, 1, "dpdk.mbufs = 500000");
        fixed.shrink_to(0);
        assert_eq!(fixed.pools[0].count(), 500_000);
    }
}
