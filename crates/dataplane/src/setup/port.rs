//! A started port, and the queues that it deals out to the workers when a stream first needs them.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Context, ensure};
use config::{Config, Input, PACKET_OVERHEAD};
use dpdk::{Clock, Device, DeviceInfo, Eal, FlowRule, Pool, Port, PortSetup, RxQueue, TxQueue};
use tracing::warn;
use wire::{Checksums, Mac};

use super::attachment::Attachment;
use super::budget::DESCRIPTORS;
use super::placement::{Placement, Queues};
use super::routes::{memberships, source_address};
use crate::time::{NicClock, TimingPlan};
use crate::worker::{BURST, Exit, Interest, Source};
use crate::{PortCounters, PortReport};

pub(crate) struct OpenPort {
    pub(crate) port: Port,
    pub(crate) nic_clock: Option<NicClock>,
    /// The queues that no worker needs: RX of a port with no input, TX of one with no output.
    pub(crate) idle_rx: Vec<RxQueue>,
    pub(crate) idle_tx: Vec<TxQueue>,
    pub(crate) mac: Mac,
    pub(crate) checksums: Checksums,
    index: usize,
    /// By queue number, for as many as there are workers or queues.
    owners: Vec<usize>,
    workers: usize,
    queues: Queues,
    receives: bool,
    sends: bool,
    interest: Interest,
    jumbo: Option<(Pool, usize)>,
    groups: BTreeSet<[u8; 6]>,
    attachment: Attachment,
}

pub(super) struct Opening<'a> {
    pub(super) eal: Eal,
    pub(super) clock: &'a Clock,
    pub(super) config: &'a Config,
    pub(super) placement: &'a Placement,
    /// By worker.
    pub(super) pools: &'a [Pool],
    pub(super) jumbo: Option<(Pool, usize)>,
}

impl Opening<'_> {
    pub(super) fn open(
        &self,
        index: usize,
        device: Device,
        info: &DeviceInfo,
        attachment: Attachment,
    ) -> anyhow::Result<(OpenPort, PortReport)> {
        let Self { eal, clock, config, placement, pools, jumbo } = *self;
        let (own, queues, workers) = (&config.ports[index], placement.queues[index], placement.worker_count);
        let timing = TimingPlan::new(eal, own.launch_time, info, attachment.is_pci)?;
        if let Some(mtu) = attachment.device_mtu {
            ensure!(mtu <= info.max_mtu, "the device's MTU is at most {}; lower `mtu`", info.max_mtu);
        }
        let owners: Vec<_> = (0..queues.rx.max(workers)).map(|queue| placement.owner(index, queue)).collect();
        let setup = PortSetup {
            rx_pools: owners[..queues.rx].iter().map(|&worker| pools[worker]).collect(),
            tx_queues: queues.tx as u16,
            descriptors: DESCRIPTORS as u16,
            mtu: attachment.device_mtu.map(|mtu| mtu as u16),
            scatter: attachment.may_chain,
            checksum_offload: info.checksum_offload,
            launch_time: timing.launch.is_some(),
            receive_time: timing.arrival.is_some(),
        };
        let (port, mut idle_rx, idle_tx) = device.start(&setup).context(if setup.launch_time {
            "the device did not start with launch time, which some offer but lack; try launch_time = \"software\""
        } else {
            "the device did not start"
        })?;
        if attachment.interface.is_some() {
            idle_rx.iter_mut().for_each(discard_backlog);
        }
        let nic_clock = timing.start(&port, &mut clock.clone())?;
        let address = own.address.map_or(Ipv4Addr::UNSPECIFIED, |subnet| subnet.host);
        let report = PortReport {
            name: own.name.clone(),
            driver: info.driver.clone(),
            mac: Mac(info.mac),
            address: source_address(own, Mac(info.mac)),
            steered_flows: 0,
            link_up: true,
            link_losses: 0,
            multicast_filter: None,
            rx_queues: queues.rx,
            tx_queues: queues.tx,
            checksum_offload: info.checksum_offload,
            launch_time: if setup.launch_time { "hardware" } else { "software" },
            rx_timestamps: nic_clock.as_ref().and_then(NicClock::arrival_clock).is_some(),
            pacing_xstats: Default::default(),
            counters: PortCounters::default(),
            device_missed: 0,
            device_no_mbuf: 0,
            device_rx_errors: 0,
            device_tx_errors: 0,
        };
        let open = OpenPort {
            port,
            nic_clock,
            idle_rx,
            idle_tx,
            mac: Mac(info.mac),
            checksums: if info.checksum_offload { Checksums::Offloaded } else { Checksums::Software },
            index,
            owners,
            workers,
            queues,
            receives: false,
            sends: false,
            interest: Interest {
                host: own.is_host().then_some(address),
                ptp: config.ptp_port() == Some(index),
            },
            jumbo,
            groups: BTreeSet::new(),
            attachment,
        };
        Ok((open, report))
    }
}

impl OpenPort {
    pub(crate) fn is_negotiating(&self) -> bool {
        self.attachment.is_pci && !self.link_is_up()
    }

    /// A virtual device has no link to lose, whatever its driver says.
    pub(crate) fn link_is_up(&self) -> bool {
        match &self.attachment.interface {
            Some(name) => dpdk::interface::is_running(name),
            None => !self.attachment.is_pci || self.port.link_is_up(),
        }
    }

    /// The worker that polls all its input, if only one does.
    pub(crate) fn only_reader(&self) -> Option<usize> {
        (self.queues.rx == 1).then_some(self.owners[0])
    }

    /// The demo keeps some queues for its own sender and checker.
    pub(crate) fn check_can_receive(&self) -> anyhow::Result<()> {
        ensure!(self.receives || self.idle_rx.len() == self.queues.rx, "it is not for input");
        Ok(())
    }

    pub(crate) fn check_can_send(&self, needed_mtu: usize) -> anyhow::Result<()> {
        ensure!(self.sends || self.idle_tx.len() == self.queues.tx, "it is not for output");
        let mtu = self.attachment.interface.as_ref().and_then(|name| dpdk::interface::mtu(name).ok());
        if let Some(mtu) = mtu.filter(|&mtu| mtu < needed_mtu) {
            anyhow::bail!("its MTU is {mtu}; keep `payload_size` to {}", mtu.saturating_sub(PACKET_OVERHEAD));
        }
        Ok(())
    }

    /// Each with its worker. Nothing after the first call, like the next.
    pub(crate) fn take_sources(&mut self) -> Vec<(usize, Source)> {
        self.receives = true;
        let source = |queue| {
            let mut source = Source::new(self.index, queue, self.attachment.replay, self.jumbo);
            source.arrival_clock = self.nic_clock.as_ref().and_then(NicClock::arrival_clock);
            source.interest = self.interest;
            source
        };
        self.owners.iter().copied().zip(self.idle_rx.drain(..).map(source)).collect()
    }

    pub(crate) fn take_exits(&mut self) -> Vec<(usize, Exit)> {
        if std::mem::replace(&mut self.sends, true) {
            return Vec::new();
        }
        let mut queues = self.idle_tx.drain(..);
        let exit = |number: usize| {
            let (queue, stamper) = (queues.next(), self.nic_clock.as_ref().and_then(NicClock::stamper));
            let serves_others = queue.is_some() && number == 0 && self.queues.tx < self.workers;
            (self.owners[number], Exit { queue, stamper, serves_others })
        };
        (0..self.workers).map(exit).collect()
    }

    /// Asks the NIC to deliver an input to its own worker. Otherwise whichever worker gets it hands it over.
    pub(crate) fn steer(&self, input: &Input, worker: usize) -> Option<FlowRule> {
        let queue = self.owners[..self.queues.rx].iter().position(|&owner| owner == worker)?;
        (self.queues.rx > 1).then(|| self.port.add_rule(input.source, input.address.0, queue as u16).ok())?
    }

    /// Tells the NIC's multicast filter, if they have changed.
    pub(crate) fn receive_groups(&mut self, config: &Config, report: &mut PortReport) {
        let groups = memberships(config, self.index).into_iter().map(|membership| membership.group);
        let macs: BTreeSet<_> =
            groups.chain([network::Host::ALL_HOSTS]).map(|group| Mac::of_group(group).0).collect();
        if self.attachment.filters_multicast && macs != self.groups {
            let filter = self.port.receive_groups(&Vec::from_iter(macs.iter().copied()));
            report.multicast_filter = filter
                .inspect_err(|error| warn!("port {} may not receive multicast: {error}", report.name))
                .ok();
            self.groups = macs;
        }
    }
}

/// While af_packet sets a socket up, that hears every interface for a moment and then none, so what it has
/// gathered is stale, foreign, or has a hole in it.
fn discard_backlog(queue: &mut RxQueue) {
    const MOST_BURSTS: usize = 1024;
    let mut burst = Vec::with_capacity(BURST);
    for _ in 0..MOST_BURSTS {
        burst.clear();
        if queue.receive(&mut burst) < BURST {
            break;
        }
    }
}
