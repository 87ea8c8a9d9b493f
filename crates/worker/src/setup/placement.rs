//! Which worker owns each queue and each stream.

use config::Config;
use dpdk::DeviceInfo;
use model::{WorkerLoads, assumed_rate};

use super::device::{DevicePlan, Queues};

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

/// The index of the port with this name.
///
/// # Panics
/// If there is none, which cannot be for a name that a checked configuration uses.
pub fn port_named(config: &Config, name: &str) -> usize {
    config.port_index(name).expect("a checked configuration names only its own ports")
}

impl Placement {
    pub(super) fn new(
        config: &Config,
        worker_count: usize,
        queues: Vec<Queues>,
        ports: &[DevicePlan],
    ) -> Self {
        let (mut receives, mut sends) = (vec![false; queues.len()], vec![false; queues.len()]);
        for stream in &config.streams {
            stream.receiving_ports().for_each(|port| receives[port_named(config, port)] = true);
            stream.sending_ports().for_each(|port| sends[port_named(config, port)] = true);
        }

        let mut first_owner = vec![0; queues.len()];
        for (turn, port) in (0..queues.len()).filter(|&port| receives[port]).enumerate() {
            first_owner[port] = turn % worker_count;
        }

        let reader = |stream: &config::Stream| {
            Some(port_named(config, &stream.inputs[0].port))
                .filter(|&input| queues[input].rx == 1)
                .map(|input| first_owner[input])
        };
        let (mut loads, mut workers) =
            (WorkerLoads::new(worker_count, &config.streams), vec![0; config.streams.len()]);
        let mut fastest_first: Vec<_> = config.streams.iter().enumerate().collect();
        fastest_first.sort_by_key(|(_, stream)| std::cmp::Reverse(assumed_rate(stream)));
        for (index, stream) in fastest_first {
            workers[index] = loads.place(stream, reader(stream));
        }

        // Likewise a port that only sends belongs first to a worker that has something to send on it.
        for (stream, &worker) in config.streams.iter().zip(&workers).rev() {
            let outputs = stream.outputs.iter().map(|output| port_named(config, &output.port));
            outputs.filter(|&port| !receives[port]).for_each(|port| first_owner[port] = worker);
        }
        for port in (0..queues.len()).filter(|&port| ports[port].is_host) {
            (receives[port], sends[port]) = (receives[port] || !ports[port].is_send_only, true);
        }
        Self { worker_count, queues, receives, sends, first_owner, workers }
    }

    /// The placement if every device has as many queues as its plan asks for.
    pub(super) fn expected(config: &Config, worker_count: usize, ports: &[DevicePlan]) -> Self {
        Self::new(config, worker_count, ports.iter().map(|port| port.queues).collect(), ports)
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
        names.map(|name| port_named(config, name)).filter(is_nic).find_map(|port| infos[port].numa_node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn placed(megabits: &[u32], rx_queues: usize) -> Vec<usize> {
        let mut text = "port = [{ name = 'a', device = 'net_null0' }]\n".to_owned();
        for (number, rate) in (1..).zip(megabits) {
            let flow = format!("[{{ port = 'a', address = '239.0.0.1:{number}' }}]");
            text += &format!("[[stream]]\nname = '{number}'\nmode = 'slice'\nmax_rate = '{rate}Mb/s'\n");
            text += &format!("input = {flow}\noutput = {flow}\n");
        }
        let config = Config::parse(&text, "test.toml".as_ref()).unwrap();
        Placement::new(&config, 2, vec![Queues::both(rx_queues)], &[DevicePlan::new(&config, 0, 2)]).workers
    }

    #[test]
    fn one_fast_stream_weighs_as_much_as_many_slow_ones() {
        assert_eq!(placed(&[400, 400, 1600, 400, 400], 2), [1, 1, 0, 1, 1]);
        assert_eq!(placed(&[400; 4], 1), [0, 0, 1, 1]);
    }
}
