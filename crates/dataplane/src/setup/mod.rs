//! From a configuration to started ports, filled pools and equipped workers.

mod attachment;
mod budget;
mod environment;
mod placement;
mod pools;
mod port;
mod purse;
mod routes;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use config::Config;
use dpdk::{Calibration, Device, DeviceInfo, Pool};
use tracing::{info, warn};
use wire::Mac;

use self::attachment::{Attachment, JUMBO_ROOM};
use self::budget::Budget;
use self::placement::Placement;
pub(crate) use self::placement::{Loads, port_named};
use self::pools::create_pools;
pub(crate) use self::port::OpenPort;
use self::port::Opening;
pub(crate) use self::purse::Purse;
pub(crate) use self::routes::{
    NextHop, control_flow, control_flows, destination, hop_towards, memberships, next_hop, output_route,
    sums_data,
};
use crate::plant::{Plant, PortFacts, Post};
use crate::roster::{Roster, Seat, Works};
use crate::time::Timekeeper;
use crate::worker::{Equipment, Exchange, Outlet};
use crate::{Report, WorkerReport};

pub(crate) struct Setup {
    pub(crate) ports: Vec<OpenPort>,
    /// Each worker's, then any others.
    pub(crate) pools: Vec<Pool>,
    pub(crate) workers: Vec<Equipment>,
    pub(crate) post: Post,
    pub(crate) plant: Plant,
    pub(crate) roster: Roster,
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
        outlets: infos.iter().map(|_| Outlet::new()).collect(),
        exchange: exchange.clone(),
    };
    let mut workers: Vec<_> = cores.iter().enumerate().map(equip).collect();
    let jumbo = pools.get(cores.len()).map(|&pool| (pool, JUMBO_ROOM));
    let opening = Opening { eal, clock: &clock, config, placement: &placement, pools: &pools, jumbo };
    let (mut ports, mut port_reports) = (Vec::new(), Vec::new());
    for (index, (device, attachment)) in devices.into_iter().zip(attachments).enumerate() {
        let opened = opening.open(index, device, &infos[index], attachment);
        let (mut port, report) = opened.with_context(|| format!("port `{}`", config.ports[index].name))?;
        if placement.receives[index] {
            port.take_sources().into_iter().for_each(|(worker, source)| workers[worker].sources.push(source));
        }
        if placement.sends[index] {
            port.take_exits()
                .into_iter()
                .for_each(|(worker, exit)| workers[worker].outlets[index].open(exit));
            info!("port {}: launch time in {}", report.name, report.launch_time);
        }
        ports.push(port);
        port_reports.push(report);
    }

    routes::warn_of_guesses(config, &facts);
    let senders = (0..ports.len()).map(|port| placement.owner(port, 0)).map(|worker| (worker, pools[worker]));
    let mut post = Post { exchange, senders: senders.collect(), carriers: Vec::new() };
    let mut timekeeper = Timekeeper::new(config, clock, &facts);
    timekeeper.tick(&post);
    let now = timekeeper.clock.now();
    let mut plant = Plant::new(config, facts, now);
    let worker_report = |(&core, pool): (&usize, &budget::PoolPlan)| WorkerReport {
        core,
        mbufs: pool.count(),
        mbuf_size: pool.room,
        ..WorkerReport::default()
    };
    let mut report = Report {
        seconds: 0.0,
        hugepages,
        alarms: Vec::new(),
        streams: Vec::new(),
        ports: port_reports,
        workers: cores.iter().zip(&budget.workers).map(worker_report).collect(),
        clock: timekeeper.report(),
        latency_ns: None,
        pacing_error_ns: None,
        stalls_ns: None,
        mbufs_leaked: None,
    };
    let seat =
        |(stream, &worker): (_, &usize)| Seat { worker, settings: budget.workers[worker].settings(stream) };
    let seats = config.streams.iter().zip(&placement.workers).map(seat).collect();
    let mut roster = Roster::new(config, budget.workers.iter().map(budget::PoolPlan::purse).collect());
    let works = Works { ports: &mut ports, post: &mut post, plant: &mut plant, report: &mut report, now };
    roster.carry_out(config.clone(), seats, works);
    Ok(Setup { ports, pools, workers, post, plant, roster, timekeeper, report })
}
