//! A started port, which gives its queues to the workers when a stream first needs them.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use config::{Config, Input, UdpChecksum};
use dpdk::{Clock, Device, DeviceInfo, Eal, FlowRule, Pool, Port, PortSetup, RxQueue, TxQueue};
use model::{AdmissionError, PortReport};
use tracing::warn;
use wire::{Checksums, Mac};

use super::device::{DevicePlan, Queues};
use super::memory::DESCRIPTORS;
use super::placement::Placement;
use crate::channels::WorkerChannels;
use crate::commands::Command;
use crate::error::PortError;
use crate::packet::BURST;
use crate::rx::{ControlFilter, RxPoller};
use crate::timing::{NicClock, PACING_XSTATS, TimingPlan};
use crate::tx::TxAccess;

/// What never changes about a started port.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct PortFacts {
    /// Its MAC address.
    pub mac: Mac,
    /// The IP address that it sends from.
    pub address: Ipv4Addr,
    /// Whether the NIC or the worker computes its checksums.
    pub checksums: Checksums,
    /// Whether the worker computes the UDP checksums too.
    pub sums_udp: bool,
    /// Whether the gateway speaks ARP and IGMP on it.
    pub is_host: bool,
    /// Whether nothing can be received on it, so that no neighbour will ever answer.
    pub is_send_only: bool,
    /// Whether it reads a file.
    pub replay: bool,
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
    port: Port,
    name: String,
    nic_clock: Option<NicClock>,
    index: usize,
    /// The worker of each queue number. There are at least as many numbers as workers.
    owners: Vec<usize>,
    workers: usize,
    queues: Queues,
    receives: bool,
    sends: bool,
    gathers: bool,
    filter: ControlFilter,
    jumbo: Option<(Pool, usize)>,
    groups: BTreeSet<[u8; 6]>,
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
}

impl PortOpener<'_> {
    pub(super) fn open(
        &self,
        index: usize,
        mut device: Device,
        info: &DeviceInfo,
        plan: DevicePlan,
    ) -> Result<(OpenPort, PortReport), PortError> {
        let Self { eal, clock, config, placement, pools, jumbo } = *self;
        let (own, queues, workers) = (&config.ports[index], placement.queues[index], placement.worker_count);
        let timing = TimingPlan::new(eal, own.launch_time, info, plan.is_pci)?;
        if plan.device_mtu.is_some_and(|mtu| mtu > info.max_mtu) {
            return Err(PortError::MtuTooLarge(info.max_mtu));
        }
        let owners: Vec<_> = (0..queues.rx.max(workers)).map(|queue| placement.owner(index, queue)).collect();
        let setup = PortSetup {
            rx_pools: owners[..queues.rx].iter().map(|&worker| pools[worker]).collect(),
            tx_queues: queues.tx as u16,
            descriptors: DESCRIPTORS as u16,
            mtu: plan.device_mtu.map(|mtu| mtu as u16),
            scatter: plan.may_chain,
            checksum_offload: info.checksum_offload,
            launch_time: timing.launch.is_some(),
            receive_time: timing.arrival.is_some(),
        };
        let gathers = info.gather && !plan.passes_chains_on && may_share_payloads(config, &own.name);
        device.set_gather(gathers);
        let (port, mut idle_rx, idle_tx) = device.start(&setup).map_err(if setup.launch_time {
            PortError::NotStartedWithLaunchTime
        } else {
            PortError::NotStarted
        })?;
        if plan.interface.is_some() {
            idle_rx.iter_mut().for_each(discard_backlog);
        }
        let nic_clock = timing.start(&port, &mut clock.clone())?;
        let (mac, address) = (Mac(info.mac), own.address.map(|subnet| subnet.host));
        let facts = PortFacts {
            mac,
            address: address.unwrap_or(link_local(mac)),
            checksums: if info.checksum_offload { Checksums::Offloaded } else { Checksums::Software },
            sums_udp: !info.checksum_offload && own.udp_checksum == UdpChecksum::Always,
            is_host: own.is_host(),
            is_send_only: plan.is_send_only,
            replay: plan.replay,
        };
        let mut report = PortReport::new(&own.name, &info.driver, mac, facts.address, setup.launch_time);
        (report.rx_queues, report.tx_queues, report.checksum_offload) =
            (queues.rx, queues.tx, info.checksum_offload);
        report.gather = gathers;
        report.rx_timestamps = nic_clock.as_ref().and_then(NicClock::arrival_clock).is_some();
        let open = OpenPort {
            facts,
            is_used_to_receive: placement.receives[index],
            is_used_to_send: placement.sends[index],
            port,
            name: own.name.clone(),
            nic_clock,
            idle_rx,
            idle_tx,
            index,
            owners,
            workers,
            queues,
            receives: false,
            sends: false,
            gathers,
            filter: ControlFilter {
                host: own.is_host().then_some(address.unwrap_or(Ipv4Addr::UNSPECIFIED)),
                ptp: config.ptp_port() == Some(index),
            },
            jumbo,
            groups: BTreeSet::new(),
            plan,
        };
        Ok((open, report))
    }
}

impl OpenPort {
    /// Whether the port is a NIC whose link has not come up yet.
    pub fn is_negotiating(&self) -> bool {
        self.plan.is_pci && !self.link_is_up()
    }

    /// Whether the link is up. A virtual device has no link to lose, whatever its driver says.
    pub fn link_is_up(&self) -> bool {
        match &self.plan.interface {
            Some(name) => dpdk::interface::is_running(name),
            None => !self.plan.is_pci || self.port.link_is_up(),
        }
    }

    /// The worker that polls all its input, if only one does.
    pub fn only_reader(&self) -> Option<usize> {
        (self.queues.rx == 1).then_some(self.owners[0])
    }

    /// Checks that the port's RX queues have not been taken for a test signal.
    pub fn check_can_receive(&self) -> Result<(), AdmissionError> {
        let has_queues = self.receives || self.idle_rx.len() == self.queues.rx;
        if has_queues { Ok(()) } else { Err(AdmissionError::PortCannotReceive(self.name.clone())) }
    }

    /// Checks that the port's TX queues have not been taken for a test signal, and that its MTU is enough.
    pub fn check_can_send(&self, needed_mtu: usize) -> Result<(), AdmissionError> {
        if !self.sends && self.idle_tx.len() < self.queues.tx {
            return Err(AdmissionError::PortCannotSend(self.name.clone()));
        }
        match self.plan.interface.as_ref().and_then(|name| dpdk::interface::mtu(name).ok()) {
            Some(mtu) if mtu < needed_mtu => {
                Err(AdmissionError::MtuTooSmall { port: self.name.clone(), mtu })
            }
            _ => Ok(()),
        }
    }

    /// Gives each RX queue to its worker. A second call does nothing.
    pub fn start_receiving(&mut self, channels: &WorkerChannels) {
        self.receives = true;
        for (&worker, queue) in self.owners.iter().zip(self.idle_rx.drain(..)) {
            let mut poller = RxPoller::new(self.index, queue, self.plan.replay, self.jumbo);
            poller.arrival_clock = self.nic_clock.as_ref().and_then(NicClock::arrival_clock);
            poller.filter = self.filter;
            channels.command(worker, Command::OpenRx(Box::new(Some(poller))));
        }
    }

    /// Gives each worker a TX queue, or a way to the worker that has the first. A second call does nothing.
    pub fn start_sending(&mut self, channels: &WorkerChannels) {
        if std::mem::replace(&mut self.sends, true) {
            return;
        }
        let mut queues = self.idle_tx.drain(..);
        for (number, &worker) in self.owners[..self.workers].iter().enumerate() {
            let (queue, stamper) = (queues.next(), self.nic_clock.as_ref().and_then(NicClock::stamper));
            let serves_others = queue.is_some() && number == 0 && self.queues.tx < self.workers;
            let gathers = self.gathers && queue.is_some();
            channels.command(
                worker,
                Command::OpenTx {
                    port: self.index,
                    access: TxAccess { queue, stamper, serves_others, gathers },
                },
            );
        }
    }

    /// Asks the NIC to deliver an input to its own worker, until the rule is dropped. Without a rule, whichever worker
    /// receives a packet hands it over.
    pub fn steer(&self, input: &Input, worker: usize) -> Option<FlowRule> {
        let queue = self.owners[..self.queues.rx].iter().position(|&owner| owner == worker)?;
        (self.queues.rx > 1).then(|| self.port.add_rule(input.source, input.address.0, queue as u16).ok())?
    }

    /// Sets the NIC's multicast filter to these groups and the all-hosts group, unless it has them already.
    pub fn receive_groups(&mut self, groups: impl IntoIterator<Item = Ipv4Addr>, report: &mut PortReport) {
        let groups = groups.into_iter().chain([network::Host::ALL_HOSTS]);
        let macs: BTreeSet<_> = groups.map(|group| Mac::of_group(group).0).collect();
        if self.plan.filters_multicast && macs != self.groups {
            let filter = self.port.receive_groups(&Vec::from_iter(macs.iter().copied()));
            report.multicast_filter = filter
                .inspect_err(|error| warn!("port {} may not receive multicast: {error}", self.name))
                .ok();
            self.groups = macs;
        }
    }

    /// Copies the driver's counters of dropped packets into `report`.
    pub fn read_counters(&self, report: &mut PortReport) {
        if let Ok(stats) = self.port.stats() {
            (report.device_missed, report.device_no_mbuf) = (stats.missed, stats.no_mbuf);
            (report.device_rx_errors, report.device_tx_errors) = (stats.rx_errors, stats.tx_errors);
        }
    }

    /// If the NIC's clock is in use, reads it and tells the workers how it relates to `clock` now.
    pub fn read_nic_clock(&mut self, clock: &mut Clock, channels: &WorkerChannels, report: &mut PortReport) {
        let Some(nic_clock) = &mut self.nic_clock else { return };
        if let Some(map) = nic_clock.refresh(&self.port, clock) {
            // If there is no room for this map, the next will do as well.
            channels.command_all(|| Command::SetNicClock { port: self.index, map });
        }
        if nic_clock.stamper().is_some() {
            let read = |name| Some((name, self.port.xstat(name)?));
            report.pacing_xstats = PACING_XSTATS.into_iter().filter_map(read).collect();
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

/// Intel's drivers give up their fastest transmit path on a port that gathers. So a port does not gather if it
/// starts with streams, and none of them has a second output.
fn may_share_payloads(config: &Config, port: &str) -> bool {
    let streams =
        || config.streams.iter().filter(|stream| stream.outputs.iter().any(|output| output.port == port));
    streams().next().is_none() || streams().any(|stream| stream.outputs.len() > 1)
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
