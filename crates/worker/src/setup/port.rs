//! A started port, which gives its queues to the workers when a stream first needs them.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddrV4};

use config::{Config, UdpChecksum};
use dpdk::{Clock, Device, DeviceInfo, Eal, Pool, Port, RxQueue, Stamp, TxQueue};
use engine::Nanos;
use model::{AdmissionError, PortReport};
use wire::{Checksums, Mac};

use super::device::{DevicePlan, InterfaceUse, Queues};
use super::facts::{KernelSide, PortFacts};
use super::interface::Interface;
use super::placement::Placement;
use crate::channels::WorkerChannels;
use crate::commands::Command;
use crate::error::PortError;
use crate::nic::{Features, Flow, Nic};
use crate::packet::BURST;
use crate::rx::{ControlFilter, RxPoller};
use crate::timing::{ArrivalClock, Stamper};
use crate::tx::TxAccess;

/// A flow that a port is to receive.
#[derive(Clone, Copy)]
pub struct WantedFlow {
    source: Option<Ipv4Addr>,
    destination: SocketAddrV4,
    worker: Option<usize>,
}

impl WantedFlow {
    /// An input, which is best delivered to the worker with this index.
    pub fn for_input(input: &config::Input, worker: usize) -> Self {
        Self { source: input.source, destination: input.address.0, worker: Some(worker) }
    }

    /// A flow of a protected stream's parity or RTCP, which is best delivered to the worker with this index.
    pub fn beside(destination: SocketAddrV4, source: Option<Ipv4Addr>, worker: usize) -> Self {
        Self { source, destination, worker: Some(worker) }
    }

    /// A flow from any source, which any worker may receive.
    pub fn to(destination: SocketAddrV4) -> Self {
        Self { source: None, destination, worker: None }
    }
}

/// A started port, as the control thread holds it.
pub struct OpenPort {
    /// What never changes about it.
    pub facts: PortFacts,
    /// The RX queues that no worker polls. Those of a port with no input are free for a test signal.
    pub idle_rx: Vec<RxQueue>,
    /// The TX queues that no worker sends on. Those of a port with no output are free for a test signal.
    pub idle_tx: Vec<TxQueue>,
    /// Whether the configuration at start-up has the port receive, and send.
    pub(super) is_used_to_receive: bool,
    pub(super) is_used_to_send: bool,
    nic: Nic<Port>,
    interface: Option<Interface>,
    /// The fields for the time at which to send, and for the time of arrival, if the NIC uses them.
    launch_field: Option<Stamp>,
    arrival_field: Option<Stamp>,
    was_up: bool,
    index: usize,
    /// The worker of each queue number. There are at least as many numbers as workers.
    owners: Vec<usize>,
    workers: usize,
    queues: Queues,
    receives: bool,
    sends: bool,
    filter: ControlFilter,
    jumbo: Option<(Pool, usize)>,
    plan: DevicePlan,
}

pub(super) struct PortOpener<'a> {
    pub(super) eal: Eal,
    pub(super) clock: &'a Clock,
    pub(super) config: &'a Config,
    pub(super) placement: &'a Placement,
    /// By worker.
    pub(super) pools: &'a [Pool],
    pub(super) jumbo: Option<(Pool, usize)>,
    /// The Linux interface of each port that has one.
    pub(super) interfaces: Vec<String>,
}

impl PortOpener<'_> {
    pub(super) fn open(
        &self,
        index: usize,
        device: Device,
        info: &DeviceInfo,
        features: Features,
        plan: DevicePlan,
    ) -> Result<(OpenPort, PortReport), PortError> {
        let Self { eal, clock, config, placement, pools, jumbo, .. } = *self;
        let (own, queues, workers) = (&config.ports[index], placement.queues[index], placement.worker_count);
        let name = plan.interface.as_ref().map(|interface| &interface.0);
        let has_other_port = self.interfaces.iter().filter(|other| Some(*other) == name).count() > 1;
        let interface = Interface::open(eal, &plan, has_other_port)?;
        // Drivers look for these fields when they are configured.
        let field = |is_used: bool, register: fn(Eal) -> _| {
            is_used.then(|| register(eal)).transpose().map_err(PortError::NoTimestampField)
        };
        let launch_field = field(features.launch_time, Stamp::launch_time)?;
        let arrival_field = field(features.rx_timestamps, Stamp::receive_time)?;

        let owners: Vec<_> = (0..queues.rx.max(workers)).map(|queue| placement.owner(index, queue)).collect();
        let rx_pools = owners[..queues.rx].iter().map(|&worker| pools[worker]).collect();
        let (nic, (mut idle_rx, idle_tx)) =
            Nic::start(device, features, rx_pools, queues.tx, &mut clock.clone())?;
        if plan.uses(InterfaceUse::Packet) {
            idle_rx.iter_mut().for_each(discard_backlog);
        }
        let Features { tx_checksums, launch_time, rx_timestamps, offloads, .. } = nic.features;
        let (mac, subnet) = (Mac(info.mac), plan.subnet(own));
        let facts = PortFacts {
            mac,
            address: subnet.map_or(link_local(mac), |subnet| subnet.host),
            subnet,
            checksums: if tx_checksums { Checksums::Offloaded } else { Checksums::Software },
            sums_udp: !tx_checksums && own.udp_checksum == UdpChecksum::Always,
            is_host: plan.is_host,
            is_send_only: plan.is_send_only,
            is_on_network: plan.is_pci() || interface.is_some(),
            replay: plan.replay,
        };
        let mut report = PortReport::new(&own.name, &info.driver, mac, facts.address, launch_time);
        (report.rx_queues, report.tx_queues, report.checksum_offload) = (queues.rx, queues.tx, tx_checksums);
        (report.gather, report.rx_timestamps) = (offloads.gather, rx_timestamps);
        report.firmware.clone_from(&info.firmware);
        let open = OpenPort {
            facts,
            is_used_to_receive: placement.receives[index],
            is_used_to_send: placement.sends[index],
            nic,
            interface,
            launch_field: launch_field.filter(|_| launch_time),
            arrival_field: arrival_field.filter(|_| rx_timestamps),
            was_up: true,
            idle_rx,
            idle_tx,
            index,
            owners,
            workers,
            queues,
            receives: false,
            sends: false,
            filter: ControlFilter {
                host: plan.is_host.then_some(facts.address),
                ptp: config.ptp_port() == Some(index),
            },
            jumbo,
            plan,
        };
        Ok((open, report))
    }
}

impl OpenPort {
    fn name(&self) -> String {
        self.plan.request.name.clone()
    }

    /// Whether the port is a NIC whose link has not come up yet.
    pub fn is_negotiating(&self) -> bool {
        self.plan.is_pci() && !self.nic.port.link_is_up()
    }

    /// Returns whether the link is up, and notes its speed in `report`. A virtual device has no link to lose,
    /// whatever its driver says.
    pub fn read_link(&mut self, now: Nanos, report: &mut PortReport) -> bool {
        let is_up = if self.plan.is_pci() {
            let speed = self.nic.link_speed(now);
            report.link_speed_mbps = speed.filter(|&speed| speed > 0);
            speed.is_some()
        } else {
            self.interface.as_mut().is_none_or(Interface::is_running)
        };
        if is_up && !self.was_up {
            self.interface.iter().for_each(Interface::discard_unsent);
        }
        self.was_up = is_up;
        is_up
    }

    /// Whether the device has lost its set-up, and will carry nothing more. Call this often, on the control thread.
    pub fn was_reset(&self) -> bool {
        self.plan.is_pci() && self.nic.was_reset()
    }

    /// The Linux interface under the port or beside it, if there is one.
    pub fn kernel_side(&self) -> Option<KernelSide> {
        self.interface
            .as_ref()
            .map(|it| KernelSide { interface: it.name.clone(), hears_port: it.kernel_hears() })
    }

    /// Takes the next ARP, ICMP or IGMP frame that the NIC has given to the kernel, and not to the port.
    pub fn frame_from_kernel(&mut self) -> Option<&[u8]> {
        self.interface.as_mut()?.listener.as_mut()?.receive()
    }

    /// Catches up with changes to the kernel's addresses and sockets. Call this about once a second.
    pub fn review_interface(&mut self) {
        self.interface.iter_mut().for_each(Interface::bind_sinks);
    }

    /// The worker that polls all its input, if only one does.
    pub fn only_reader(&self) -> Option<usize> {
        (self.queues.rx == 1).then_some(self.owners[0])
    }

    /// Checks that the port's RX queues have not been taken for a test signal.
    pub fn check_can_receive(&self) -> Result<(), AdmissionError> {
        let has_queues = self.receives || self.idle_rx.len() == self.queues.rx;
        if has_queues { Ok(()) } else { Err(AdmissionError::PortCannotReceive(self.name())) }
    }

    /// Checks that the port's TX queues have not been taken for a test signal, and that its MTU is enough for a stream.
    pub fn check_can_send(&self, stream: &config::Stream) -> Result<(), AdmissionError> {
        if !self.sends && self.idle_tx.len() < self.queues.tx {
            return Err(AdmissionError::PortCannotSend(self.name()));
        }
        let port = self.name();
        let checked = self.interface.as_ref().filter(|_| !self.plan.uses(InterfaceUse::Pcap));
        match checked.and_then(|interface| dpdk::interface::mtu(&interface.name).ok()) {
            Some(mtu)
                if stream.outputs.iter().any(|it| it.port == port) && mtu < stream.needed_mtu_on(&port) =>
            {
                Err(AdmissionError::MtuTooSmall { max_payload: stream.max_payload_on(&port, mtu), port, mtu })
            }
            _ => Ok(()),
        }
    }

    /// Gives each RX queue to its worker. A second call does nothing.
    pub fn start_receiving(&mut self, channels: &WorkerChannels) {
        self.receives = true;
        for (&worker, queue) in self.owners.iter().zip(self.idle_rx.drain(..)) {
            let mut poller = RxPoller::new(self.index, queue, self.plan.replay, self.jumbo);
            poller.arrival_clock =
                self.arrival_field.zip(self.nic.clock_map()).map(|(field, map)| ArrivalClock { field, map });
            poller.filter = self.filter;
            channels.command(worker, Command::OpenRx(Box::new(Some(poller))));
        }
    }

    /// Gives each worker a TX queue, or a way to the worker that has the first. A second call does nothing.
    pub fn start_sending(&mut self, channels: &WorkerChannels) {
        if std::mem::replace(&mut self.sends, true) {
            return;
        }
        let (timing, map) = (&self.plan.driver.timing, self.nic.clock_map());
        let stamper = self.launch_field.zip(map).map(|(field, map)| Stamper::new(field, timing, map));
        let mut queues = self.idle_tx.drain(..);
        for (number, &worker) in self.owners[..self.workers].iter().enumerate() {
            let queue = queues.next();
            let serves_others = queue.is_some() && number == 0 && self.queues.tx < self.workers;
            let gathers = self.nic.features.offloads.gather && queue.is_some();
            channels.command(
                worker,
                Command::OpenTx {
                    port: self.index,
                    access: TxAccess { queue, stamper, serves_others, gathers },
                },
            );
        }
    }

    /// Has the device receive these flows from now on, each on its own worker's queue if it can. Otherwise whichever
    /// worker receives a packet hands it over.
    pub fn receive_flows(&mut self, wanted: &[WantedFlow], report: &mut PortReport) {
        let owners = &self.owners[..self.queues.rx];
        let queue_of = |worker| owners.iter().position(|&owner| owner == worker).filter(|_| owners.len() > 1);
        let flow = |&WantedFlow { source, destination, worker }| Flow {
            source,
            destination,
            queue: worker.and_then(queue_of).map(|queue| queue as u16),
        };
        // A flow that several streams share goes to the queue of the first.
        let mut seen = HashSet::new();
        let flows: Vec<_> =
            wanted.iter().filter(|it| seen.insert((it.source, it.destination))).map(flow).collect();
        self.nic.receive(&flows, report);
        self.interface.iter_mut().for_each(|interface| interface.receive(&flows));
    }

    /// Copies the driver's counters of dropped packets into `report`.
    pub fn read_counters(&self, report: &mut PortReport) {
        if let Ok(stats) = self.nic.port.stats() {
            (report.device_missed, report.device_no_mbuf) = (stats.missed, stats.no_mbuf);
            (report.device_rx_errors, report.device_tx_errors) = (stats.rx_errors, stats.tx_errors);
        }
    }

    /// If the NIC's clock is in use, reads it and tells the workers how it relates to `clock` now.
    pub fn read_nic_clock(&mut self, clock: &mut Clock, channels: &WorkerChannels, report: &mut PortReport) {
        if let Some(map) = self.nic.read_clock(clock, report) {
            // If there is no room for this map, the next will do as well.
            channels.command_all(|| Command::SetNicClock { port: self.index, map });
        }
    }
}

impl Drop for OpenPort {
    /// A loopback device does not free the packets that are left in it.
    fn drop(&mut self) {
        let mut left = Vec::with_capacity(BURST);
        for queue in self.idle_rx.iter_mut().filter(|_| self.plan.is_loopback) {
            while queue.receive(&mut left) > 0 {
                left.clear();
            }
        }
    }
}

/// The address of a port that has none configured (RFC 3927, section 2.1). Receivers discard packets from 0.0.0.0.
fn link_local(mac: Mac) -> Ipv4Addr {
    Ipv4Addr::new(169, 254, mac.0[4].clamp(1, 254), mac.0[5])
}

/// While af_packet sets a socket up, the socket receives from every interface for a moment and then from none. So
/// the packets that it has gathered are stale or foreign, or have a hole among them.
fn discard_backlog(queue: &mut RxQueue) {
    const MAX_BURSTS: usize = 1024;
    let mut burst = Vec::with_capacity(BURST);
    for _ in 0..MAX_BURSTS {
        burst.clear();
        if queue.receive(&mut burst) < BURST {
            break;
        }
    }
}
