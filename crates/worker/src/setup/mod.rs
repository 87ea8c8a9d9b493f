//! From a configuration to started ports, filled pools and workers that are ready to run.

mod captures;
mod device;
mod eal;
mod facts;
mod interface;
mod memory;
mod placement;
mod pools;
mod port;
mod warnings;

use std::path::Path;
use std::sync::Arc;

use config::Config;
use dpdk::{Calibration, Clock, Device, DeviceInfo, Eal, Pool};
use model::PortReport;
use tracing::{info, warn};

use self::device::{DevicePlan, JUMBO_ROOM, MAX_STANDARD_MTU};
pub use self::facts::{KernelSide, PortFacts};
pub use self::memory::MemoryPlan;
use self::placement::Placement;
pub use self::placement::port_named;
use self::port::PortOpener;
pub use self::port::{OpenPort, WantedFlow};
pub use self::warnings::output_warnings;
use crate::channels::WorkerChannels;
use crate::commands::CommandQueues;
use crate::error::{PortError, SetupError};
use crate::nic::{Driver, Features};
use crate::poll::WorkerInit;
use crate::shared::Shared;

/// Started ports and filled pools. The workers do not run yet, and have no streams.
#[non_exhaustive]
pub struct Setup {
    /// The ports, in the order of the configuration.
    pub ports: Vec<OpenPort>,
    /// A report for each port.
    pub port_reports: Vec<PortReport>,
    /// Each worker's pool, and then the pool for jumbo frames if there is one.
    pub pools: Vec<Pool>,
    /// The sizes that the pools were given.
    pub memory: MemoryPlan,
    /// Whether the pools are in hugepages.
    pub hugepages: bool,
    /// What each worker needs to run.
    pub workers: Vec<WorkerInit>,
    /// The way to the workers.
    pub channels: WorkerChannels,
    /// The gateway's clock.
    pub clock: Clock,
}

impl Setup {
    /// Starts DPDK and every port. The ports that the configuration uses are given to the workers.
    /// DPDK starts only once, so a process can call this only once.
    pub fn open(config: &Config, eal_arguments: &[String]) -> Result<Self, SetupError> {
        let mut setup = Self::open_idle(config, eal_arguments)?;
        for (port, report) in setup.ports.iter_mut().zip(&setup.port_reports) {
            if port.is_used_to_receive {
                port.start_receiving(&setup.channels);
            }
            if port.is_used_to_send {
                port.start_sending(&setup.channels);
                info!("port {}: launch time in {}", report.name, report.launch_time);
            }
        }
        Ok(setup)
    }

    /// As [`open`](Self::open), but every queue is left idle, for a test signal to use.
    pub fn open_idle(config: &Config, eal_arguments: &[String]) -> Result<Self, SetupError> {
        let (calibration, cores) = (Calibration::begin(), memory::worker_cores(config));
        let (mut plans, arguments): (Vec<_>, Vec<_>) = for_each_port(config, 0.., |index, _| {
            let mut plan = DevicePlan::new(config, index, cores.len());
            plan.examine(config, index)?;
            let argument = plan.prepare(&config.ports[index].device)?;
            Ok((plan, argument))
        })?;

        // DPDK must be told about memory before it can say how many queues each device has.
        let estimate =
            MemoryPlan::new(config, &cores, &plans, &Placement::expected(config, cores.len(), &plans));
        if let Some(port) = estimate.xdp_port_with_jumbo_buffers() {
            let name = config.ports[port].name.clone();
            return Err(SetupError::Port(name, PortError::TooLongForXdp(MAX_STANDARD_MTU)));
        }
        let (eal, hugepages) = eal::start(config, &plans, &estimate, arguments, &cores, eal_arguments)?;
        let (infos, devices): (Vec<_>, Vec<_>) =
            for_each_port(config, &mut plans, |_, plan| claim(eal, plan))?;
        let (mut features, queues): (Vec<_>, Vec<_>) = for_each_port(config, &plans, |index, plan| {
            let features = Features::choose(plan.request.clone(), plan.driver, &infos[index])?;
            Ok((features, plan.queues.limited_to(&infos[index], plan.driver)))
        })?;
        Features::agree_on_launch_time(&mut features);
        let placement = Placement::new(config, cores.len(), queues, &plans);

        let numa_node = |worker| placement.numa_node(config, &infos, worker);
        cores.iter().enumerate().for_each(|(worker, &core)| warn_of_numa(core, numa_node(worker)));
        let mut memory = MemoryPlan::new(config, &cores, &plans, &placement);
        let pools = pools::create_pools(eal, &mut memory, hugepages, numa_node)?;

        let (clock, has_replay) = (calibration.finish(), plans.iter().any(|plan| plan.replay));
        let jumbo = pools.get(cores.len()).map(|&pool| (pool, JUMBO_ROOM));
        let interfaces = plans.iter().filter_map(|plan| Some(plan.interface.clone()?.0)).collect();
        let opener = PortOpener {
            eal,
            clock: &clock,
            config,
            placement: &placement,
            pools: &pools,
            jumbo,
            interfaces,
        };
        let open =
            |index, ((device, features), plan)| opener.open(index, device, &infos[index], features, plan);
        let (ports, port_reports) =
            for_each_port(config, devices.into_iter().zip(features).zip(plans), open)?;

        let senders = (0..ports.len()).map(|port| placement.owner(port, 0));
        let channels = WorkerChannels {
            shared: Arc::new(Shared::new(cores.len(), ports.len(), has_replay)),
            queues: cores.iter().map(|_| Arc::new(CommandQueues::new())).collect(),
            senders: senders.map(|worker| (worker, pools[worker])).collect(),
        };
        let worker = |(index, &core): (usize, &usize)| WorkerInit {
            index,
            core,
            eal,
            clock: clock.clone(),
            pool: pools[index],
            replay_limit: memory.pools[index].replay_limit(),
            ports: ports.len(),
            shared: channels.shared.clone(),
            queues: channels.queues[index].clone(),
        };
        let workers = cores.iter().enumerate().map(worker).collect();
        Ok(Self { ports, port_reports, pools, memory, hugepages, workers, channels, clock })
    }
}

/// Does one step for each port, with that port's item, and names the port in an error.
fn for_each_port<T, A, B>(
    config: &Config,
    items: impl IntoIterator<Item = T>,
    mut step: impl FnMut(usize, T) -> Result<(A, B), PortError>,
) -> Result<(Vec<A>, Vec<B>), SetupError> {
    let ports = config.ports.iter().enumerate().zip(items);
    ports
        .map(|((index, port), item)| {
            step(index, item).map_err(|error| SetupError::Port(port.name.clone(), error))
        })
        .collect()
}

fn claim(eal: Eal, plan: &mut DevicePlan) -> Result<(DeviceInfo, Device), PortError> {
    let device = Device::claim(eal, &plan.name).map_err(|_| plan.missing())?;
    let info = device.info().map_err(PortError::NoInfo)?;
    if plan.is_pci() {
        plan.driver = Driver::of_nic(&info.driver);
    }
    Ok((info, device))
}

fn warn_of_numa(core: usize, node_of_nic: Option<u32>) {
    let is_on = |node: &u32| Path::new(&format!("/sys/devices/system/cpu/cpu{core}/node{node}")).exists();
    if let Some(node) = node_of_nic.filter(|node| !is_on(node)) {
        warn!(
            "core {core} is not on its NIC's NUMA node; choose `workers` from /sys/devices/system/node/node{node}/cpulist"
        );
    }
}
