//! Which worker owns each queue and each stream.

use config::Config;
use dpdk::DeviceInfo;
use engine::Mode;

use super::attachment::Attachment;
use super::budget::RATE_HD;

/// In bits a second, for a passthrough stream that says nothing of its own.
const RATE_AUDIO: u64 = 10_000_000;

#[derive(Clone, Copy)]
pub(super) struct Queues {
    pub(super) rx: usize,
    pub(super) tx: usize,
}

impl Queues {
    pub(super) fn both(count: usize) -> Self {
        Self { rx: count, tx: count }
    }

    pub(super) fn limited_to(self, device: &DeviceInfo) -> Self {
        Self { rx: self.rx.min(device.max_rx_queues), tx: self.tx.min(device.max_tx_queues) }
    }
}

pub(super) struct Placement {
    pub(super) worker_count: usize,
    // By port.
    pub(super) queues: Vec<Queues>,
    pub(super) receives: Vec<bool>,
    pub(super) sends: Vec<bool>,
    first_owner: Vec<usize>,
    /// By stream.
    pub(super) workers: Vec<usize>,
}

pub(super) fn port(config: &Config, name: &str) -> usize {
    config.port_index(name).expect("a checked configuration names only its own ports")
}

impl Placement {
    pub(super) fn new(
        config: &Config,
        worker_count: usize,
        queues: Vec<Queues>,
        ports: &[Attachment],
    ) -> Self {
        let (mut receives, mut sends) = (vec![false; queues.len()], vec![false; queues.len()]);
        for stream in &config.streams {
            stream.inputs.iter().for_each(|input| receives[port(config, &input.port)] = true);
            stream.outputs.iter().for_each(|output| sends[port(config, &output.port)] = true);
        }

        let mut first_owner = vec![0; queues.len()];
        for (turn, port) in (0..queues.len()).filter(|&port| receives[port]).enumerate() {
            first_owner[port] = turn % worker_count;
        }

        let rate = |stream: &config::Stream| match stream.mode {
            Mode::Passthrough => stream.expected_rate().unwrap_or(RATE_AUDIO),
            _ => stream.expected_rate().unwrap_or(RATE_HD),
        };
        let home = |stream: &config::Stream| {
            Some(port(config, &stream.inputs[0].port))
                .filter(|&input| queues[input].rx == 1)
                .map(|input| first_owner[input])
        };
        let workers = balance(
            &config.streams.iter().map(|stream| (rate(stream), home(stream))).collect::<Vec<_>>(),
            worker_count,
        );

        // Likewise a port that only sends belongs first to a worker that has something to send on it.
        for (stream, &worker) in config.streams.iter().zip(&workers).rev() {
            let outputs = stream.outputs.iter().map(|output| port(config, &output.port));
            outputs.filter(|&port| !receives[port]).for_each(|port| first_owner[port] = worker);
        }
        for port in (0..queues.len()).filter(|&port| config.ports[port].is_host()) {
            (receives[port], sends[port]) = (receives[port] || !ports[port].deaf, true);
        }
        Self { worker_count, queues, receives, sends, first_owner, workers }
    }

    /// The worker that has a port's RX and TX queues of this number.
    pub(super) fn owner(&self, port: usize, queue: usize) -> usize {
        (self.first_owner[port] + queue) % self.worker_count
    }

    /// The numbers of the RX queues that a worker has on a port.
    pub(super) fn rx_queues_of(&self, worker: usize, port: usize) -> impl Iterator<Item = usize> {
        (0..self.queues[port].rx).filter(move |&queue| self.owner(port, queue) == worker)
    }

    /// The node of the first NIC that the worker's streams use.
    pub(super) fn numa_node(&self, config: &Config, infos: &[DeviceInfo], worker: usize) -> Option<u32> {
        let streams = config.streams.iter().zip(&self.workers).filter(|&(_, &owner)| owner == worker);
        let names = streams.flat_map(|(stream, _)| {
            stream
                .inputs
                .iter()
                .map(|input| &input.port)
                .chain(stream.outputs.iter().map(|output| &output.port))
        });
        let is_nic = |&port: &usize| matches!(config.ports[port].device, config::Device::Pci { .. });
        names.map(|name| port(config, name)).filter(is_nic).find_map(|port| infos[port].numa_node)
    }
}

/// A worker for each stream, given its rate and the worker that polls its input, if only one does. The fastest
/// are placed first, and a stream stays with that worker until it has its fair share.
fn balance(streams: &[(u64, Option<usize>)], workers: usize) -> Vec<usize> {
    let fair_share = streams.iter().map(|stream| u128::from(stream.0)).sum::<u128>() / workers as u128;
    let (mut loads, mut placed) = (vec![0; workers], vec![0; streams.len()]);
    let mut order: Vec<_> = (0..streams.len()).collect();
    order.sort_by_key(|&stream| std::cmp::Reverse(streams[stream].0));
    for stream in order {
        let (rate, home) = (u128::from(streams[stream].0), streams[stream].1);
        let home = home.filter(|&home| loads[home] == 0 || loads[home] + rate / 2 <= fair_share);
        placed[stream] = home.or_else(|| (0..workers).min_by_key(|&worker| loads[worker])).unwrap_or(0);
        loads[placed[stream]] += rate;
    }
    placed
}

#[cfg(test)]
mod tests {
    use super::balance;

    #[test]
    fn one_fast_stream_weighs_as_much_as_many_slow_ones() {
        assert_eq!(
            balance(&[(400, None), (400, None), (1600, None), (400, None), (400, None)], 2),
            [1, 1, 0, 1, 1]
        );
        assert_eq!(balance(&[(400, Some(1)); 4], 2), [1, 1, 0, 0]);
    }
}
