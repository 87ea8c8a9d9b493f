//! From a configuration to started ports, filled pools and equipped workers.

mod attachment;
mod budget;
mod environment;
mod placement;
mod routes;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use config::Config;
use dpdk::{Calibration, Clock, Device, DeviceInfo, Eal, Pool, Port, PortSetup, RxQueue, TxQueue};
use tracing::{info, warn};
use wire::{Checksums, Mac};

use self::attachment::{Attachment, JUMBO_ROOM};
use self::budget::{Budget, DESCRIPTORS, JUMBO_BUFFERS};
use self::placement::{Placement, Queues};
pub(crate) use self::routes::{NextHop, control_flow, hop_towards, memberships, next_hop, output_route};
use crate::flows::{FlowTable, Rule, Target};
use crate::plant::{Plant, PortFacts, Post};
use crate::time::{NicClock, Timekeeper, TimingPlan};
use crate::worker::{BURST, Command, Equipment, Exchange, Interest, Outlet, Source};
use crate::{OutputReport, PortCounters, PortReport, Report, StreamReport, WorkerReport};

/// A started port.
pub(crate) struct OpenPort {
    pub(crate) port: Port,
    pub(crate) nic_clock: Option<NicClock>,
    /// The queues that no worker needs: RX of a port with no input, TX of one with no output.
    pub(crate) idle_rx: Vec<RxQueue>,
    pub(crate) idle_tx: Vec<TxQueue>,
    pub(crate) mac: Mac,
    steered_flows: usize,
    attachment: Attachment,
    multicast_filter: Option<&'static str>,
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
}

pub(crate) struct Setup {
    pub(crate) ports: Vec<OpenPort>,
    /// Each worker's, then any others.
    pub(crate) pools: Vec<Pool>,
    pub(crate) workers: Vec<Equipment>,
    pub(crate) post: Post,
    pub(crate) plant: Plant,
    pub(crate) timekeeper: Timekeeper,
    pub(crate) report: Report,
}

pub(crate) fn set_up(config: &Config, eal_arguments: &[String]) -> anyhow::Result<Setup> {
    let calibration = Calibration::begin();
    let allowed = dpdk::allowed_cores();
    let cores = config.dpdk.workers.clone().unwrap_or_else(|| allowed.last().copied().into_iter().collect());
    let attach = |(index, port): (usize, &config::Port)| {
        Attachment::new(config, index, cores.len()).with_context(|| format!("port `{}`", port.name))
    };
    let attachments = config.ports.iter().enumerate().map(attach).collect::<anyhow::Result<Vec<_>>>()?;

    // DPDK must be told about memory before it can say how many queues each device has.
    let hoped = Placement::new(
        config,
        cores.len(),
        attachments.iter().map(|port| port.queues).collect(),
        &attachments,
    );
    let estimate = Budget::new(config, &attachments, &hoped);
    let (eal, hugepages) =
        environment::start(config, &attachments, &estimate, &allowed, &cores, eal_arguments)?;

    let claim = |(port, attachment): (&config::Port, &Attachment)| {
        let device =
            Device::claim(eal, &attachment.name).map_err(|_| anyhow!("{}", attachment.why_missing()));
        device
            .and_then(|device| Ok((device.info()?, device)))
            .with_context(|| format!("port `{}`", port.name))
    };
    let claimed = config.ports.iter().zip(&attachments).map(claim).collect::<anyhow::Result<Vec<_>>>()?;
    let (infos, devices): (Vec<DeviceInfo>, Vec<Device>) = claimed.into_iter().unzip();
    let queues = attachments.iter().zip(&infos).map(|(port, info)| port.queues.limited_to(info)).collect();
    let placement = Placement::new(config, cores.len(), queues, &attachments);
    let describe = |((port, attachment), info): ((&config::Port, &Attachment), &DeviceInfo)| PortFacts {
        mac: Mac(info.mac),
        is_host: port.is_host(),
        deaf: attachment.deaf,
        replay: attachment.replay,
    };
    let facts: Vec<_> = config.ports.iter().zip(&attachments).zip(&infos).map(describe).collect();
    for (worker, core) in cores.iter().enumerate() {
        let node = placement.numa_node(config, &infos, worker);
        if let Some(node) =
            node.filter(|node| !Path::new(&format!("/sys/devices/system/cpu/cpu{core}/node{node}")).exists())
        {
            warn!(
                "core {core} is not on its NIC's NUMA node; choose `workers` from /sys/devices/system/node/node{node}/cpulist"
            );
        }
    }
    let mut budget = Budget::new(config, &attachments, &placement);
    let pools =
        create_pools(eal, &mut budget, hugepages, |worker| placement.numa_node(config, &infos, worker))?;

    let exchange =
        Arc::new(Exchange::new(cores.len(), infos.len(), attachments.iter().any(|port| port.replay)));
    let clock = calibration.finish();
    let equip = |(index, &core): (usize, &usize)| Equipment {
        index,
        core,
        eal,
        clock: clock.clone(),
        pool: pools[index],
        reserve: budget.workers[index].reserve,
        replay_limit: budget.workers[index].replay_limit(),
        sources: Vec::new(),
        outlets: Vec::new(),
        exchange: exchange.clone(),
    };
    let mut workers: Vec<_> = cores.iter().enumerate().map(equip).collect();
    let jumbo = pools.get(cores.len()).map(|&pool| (pool, JUMBO_ROOM));
    let mut ports = Vec::new();
    for (index, (device, attachment)) in devices.into_iter().zip(attachments).enumerate() {
        let opening =
            Opening { eal, clock: &clock, config, index, info: &infos[index], placement: &placement, jumbo };
        let port = opening.open(device, attachment, &mut workers);
        ports.push(port.with_context(|| format!("port `{}`", config.ports[index].name))?);
    }

    let streams = assign_streams(config, &infos, &facts, &placement, &budget, &cores, &exchange)?;
    let senders = (0..ports.len()).map(|port| placement.owner(port, 0)).map(|worker| (worker, pools[worker]));
    let post = Post { exchange, senders: senders.collect(), carriers: placement.workers.clone() };
    let mut timekeeper = Timekeeper::new(config, clock, &facts);
    timekeeper.tick(&post);
    let plant = Plant::new(config, facts, timekeeper.clock.now());
    let report = Report {
        seconds: 0.0,
        hugepages,
        streams,
        ports: (0..ports.len())
            .map(|port| port_report(config, port, &infos[port], placement.queues[port], &ports[port]))
            .collect(),
        workers: (cores.iter().zip(&budget.workers))
            .map(|(&core, pool)| WorkerReport { core, mbufs: pool.count(), mbuf_size: pool.room })
            .collect(),
        clock: timekeeper.report(),
        latency_ns: None,
        pacing_error_ns: None,
        stalls_ns: None,
        mbufs_leaked: None,
    };
    for (port, _) in report.ports.iter().zip(&placement.sends).filter(|(_, sends)| **sends) {
        info!("port {}: launch time in {}", port.name, port.launch_time);
    }
    Ok(Setup { ports, pools, workers, post, plant, timekeeper, report })
}

/// One pool for each worker, then one for jumbo frames if any port may deliver them as chains.
fn create_pools(
    eal: Eal,
    budget: &mut Budget,
    hugepages: bool,
    numa_node: impl Fn(usize) -> Option<u32>,
) -> anyhow::Result<Vec<Pool>> {
    let wanted = budget.bytes();
    // Worded now, before the pools take what is free.
    let advice = environment::advice(wanted, hugepages);
    if hugepages {
        budget.shrink_to(environment::free_hugepage_bytes());
    }
    let jumbo = budget.jumbo.then(|| Pool::create(eal, "jumbo", JUMBO_BUFFERS, JUMBO_ROOM, None));
    let jumbo = jumbo.transpose().context(advice.clone())?;
    let mut pools = Vec::new();
    for (worker, plan) in budget.workers.iter_mut().enumerate() {
        let (name, node) = (format!("worker{worker}"), numa_node(worker));
        let create = |count, room| {
            let near = Pool::create(eal, &name, count, room, node);
            near.or_else(|error| match node {
                Some(node) => Pool::create(eal, &name, count, room, None).inspect(|_| {
                    warn!("worker {worker} has its buffers away from its NIC's NUMA node, {node}")
                }),
                None => Err(error),
            })
        };
        // Another process may have taken pages since they were counted.
        pools.push(loop {
            match create(plan.count(), plan.room) {
                Ok(pool) => break pool,
                Err(_) if plan.shrink() => {}
                Err(error) => return Err(error).context(advice.clone()),
            }
        });
    }
    if budget.bytes() < wanted {
        warn!("running with fewer buffers than large pictures and long waits need: {advice}");
    }
    pools.extend(jumbo);
    Ok(pools)
}

struct Opening<'a> {
    eal: Eal,
    clock: &'a Clock,
    config: &'a Config,
    index: usize,
    info: &'a DeviceInfo,
    placement: &'a Placement,
    jumbo: Option<(Pool, usize)>,
}

impl Opening<'_> {
    /// Asks the NIC to deliver each input to its own worker, and returns how many it will. The others are handed
    /// over by whichever worker gets them.
    fn steer(&self, port: &Port) -> usize {
        let Self { config, index, placement, .. } = *self;
        let (mut steered, mut refused) = (0, 0);
        for (stream, &worker) in
            config.streams.iter().zip(&placement.workers).filter(|_| placement.queues[index].rx > 1)
        {
            let queue = placement.rx_queues_of(worker, index).next();
            for (input, queue) in stream
                .inputs
                .iter()
                .filter(|input| input.port == config.ports[index].name)
                .zip(queue.into_iter().cycle())
            {
                *if port.steer(input.source, input.address.0, queue as u16).is_ok() {
                    &mut steered
                } else {
                    &mut refused
                } += 1;
            }
        }
        if refused > 0 {
            info!(
                "port {}: its driver does not steer {refused} inputs, so workers hand their packets over",
                config.ports[index].name
            );
        }
        steered
    }

    /// Starts a device, and deals its queues out to the workers.
    fn open(
        &self,
        device: Device,
        attachment: Attachment,
        workers: &mut [Equipment],
    ) -> anyhow::Result<OpenPort> {
        let Self { eal, clock, config, index, info, placement, jumbo } = *self;
        let timing = TimingPlan::new(eal, config.ports[index].launch_time, info, attachment.is_pci)?;
        let queues = placement.queues[index];
        let mtu = attachment.device_mtu;
        if let Some(mtu) = mtu {
            anyhow::ensure!(mtu <= info.max_mtu, "the device's MTU is at most {}; lower `mtu`", info.max_mtu);
        }
        let setup = PortSetup {
            rx_pools: (0..queues.rx).map(|queue| workers[placement.owner(index, queue)].pool).collect(),
            tx_queues: queues.tx as u16,
            descriptors: DESCRIPTORS as u16,
            mtu: mtu.map(|mtu| mtu as u16),
            scatter: attachment.may_chain,
            checksum_offload: info.checksum_offload,
            launch_time: timing.launch.is_some(),
            receive_time: timing.arrival.is_some(),
        };
        let (port, mut rx, mut tx) = device.start(&setup).context(match setup.launch_time {
true => "the device did not start with launch time, which some offer but lack; try launch_time = \"software\"",
false => "the device did not start",
})?;
        if attachment.interface.is_some() {
            rx.iter_mut().for_each(discard_backlog);
        }
        let nic_clock = timing.start(&port, &mut clock.clone())?;
        let own = &config.ports[index];
        let address = own.address.map_or(Ipv4Addr::UNSPECIFIED, |subnet| subnet.host);
        let interest =
            Interest { host: own.is_host().then_some(address), ptp: config.ptp_port() == Some(index) };
        let groups = memberships(config, index).into_iter().map(|membership| membership.group);
        let macs: BTreeSet<_> =
            groups.chain([network::Host::ALL_HOSTS]).map(|group| Mac::of_group(group).0).collect();
        let multicast_filter = attachment
            .filters_multicast
            .then(|| port.receive_groups(&Vec::from_iter(macs)))
            .and_then(|filter| {
                filter.inspect_err(|error| warn!("port {} may not receive multicast: {error}", own.name)).ok()
            });

        if placement.receives[index] {
            for (number, queue) in rx.drain(..).enumerate() {
                let mut source = Source::new(index, queue, attachment.replay, jumbo);
                source.arrival_clock = nic_clock.as_ref().and_then(NicClock::arrival_clock);
                source.interest = interest;
                workers[placement.owner(index, number)].sources.push(source);
            }
        }
        let mut own = if placement.sends[index] { std::mem::take(&mut tx) } else { Vec::new() }.into_iter();
        for number in 0..workers.len() {
            let queue = own.next();
            let serves_others = queue.is_some() && number == 0 && queues.tx < workers.len();
            let mut outlet = Outlet::new(queue, serves_others);
            outlet.stamper =
                nic_clock.as_ref().and_then(NicClock::stamper).filter(|_| placement.sends[index]);
            workers[placement.owner(index, number)].outlets.push(outlet);
        }
        let steered_flows = self.steer(&port);
        Ok(OpenPort {
            port,
            mac: Mac(info.mac),
            steered_flows,
            nic_clock,
            idle_rx: rx,
            idle_tx: tx,
            attachment,
            multicast_filter,
        })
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

/// Posts each worker its streams, and the table that finds them.
fn assign_streams(
    config: &Config,
    infos: &[DeviceInfo],
    facts: &[PortFacts],
    placement: &Placement,
    budget: &Budget,
    cores: &[usize],
    exchange: &Exchange,
) -> anyhow::Result<Vec<StreamReport>> {
    let post = |worker: usize, command| {
        exchange.mailboxes[worker]
            .commands
            .push(command)
            .map_err(|_| anyhow!("worker {worker} takes no commands"))
    };
    routes::warn_of_guesses(config, facts);
    let checksums =
        |port: usize| if infos[port].checksum_offload { Checksums::Offloaded } else { Checksums::Software };
    let (mut rules, mut reports) = (Vec::new(), Vec::new());
    for (slot, (stream, &worker)) in config.streams.iter().zip(&placement.workers).enumerate() {
        rules.extend(stream.inputs.iter().zip(0..).map(|(input, leg)| Rule {
            port: placement::port(config, &input.port),
            destination: input.address.0,
            source: input.source,
            target: Target { worker: worker as u16, slot: slot as u16, leg },
        }));
        let (destinations, macs): (Vec<_>, Vec<_>) =
            stream.outputs.iter().map(|output| routes::destination(config, output, facts, checksums)).unzip();
        let state = engine::Stream::new(&engine::Settings {
            sums_data: destinations.iter().any(|destination| destination.sums),
            ..budget.workers[worker].settings(stream)
        });
        post(worker, Command::AddStream { slot, stream: state, destinations: destinations.into() })?;
        let output = |(output, mac): (&config::Output, _)| OutputReport {
            port: output.port.clone(),
            address: output.address.0,
            packets_dropped: 0,
            mac,
            alarm: None,
            far_end: None,
        };
        reports.push(StreamReport {
            name: stream.name.clone(),
            core: cores[worker],
            status: engine::Status::default(),
            outputs: stream.outputs.iter().zip(macs).map(output).collect(),
        });
    }
    // After the streams' own, which come first where an address is both.
    let control_flows = routes::control_flows(config, facts).into_iter();
    rules.extend(control_flows.map(|(port, destination)| Rule {
        port,
        destination,
        source: None,
        target: Target::RTCP,
    }));
    let flows = Arc::new(FlowTable::new(&rules));
    (0..cores.len()).try_for_each(|worker| post(worker, Command::SetFlows(flows.clone())))?;
    Ok(reports)
}

fn port_report(
    config: &Config,
    port: usize,
    info: &DeviceInfo,
    queues: Queues,
    open: &OpenPort,
) -> PortReport {
    let clock = open.nic_clock.as_ref();
    PortReport {
        name: config.ports[port].name.clone(),
        driver: info.driver.clone(),
        steered_flows: open.steered_flows,
        link_up: true,
        link_losses: 0,
        multicast_filter: open.multicast_filter,
        rx_queues: queues.rx,
        tx_queues: queues.tx,
        checksum_offload: info.checksum_offload,
        launch_time: if clock.and_then(NicClock::stamper).is_some() { "hardware" } else { "software" },
        rx_timestamps: clock.and_then(NicClock::arrival_clock).is_some(),
        pacing_xstats: Default::default(),
        counters: PortCounters::default(),
        device_missed: 0,
        device_no_mbuf: 0,
        device_rx_errors: 0,
        device_tx_errors: 0,
    }
}
