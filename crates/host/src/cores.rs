//! Checks the workers' cores.

use config::Config;

use crate::Finding;
use crate::machine::{Machine, boot_with};

const CPUS: &str = "sys/devices/system/cpu";
const NODES: &str = "sys/devices/system/node";

fn listed(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

pub(crate) fn workers(machine: &Machine, config: Option<&Config>) -> Vec<usize> {
    let last = || Vec::from_iter(machine.cores(&format!("{CPUS}/online")).pop());
    config.and_then(|config| config.dpdk.workers.clone()).unwrap_or_else(last)
}

/// Checks that the workers are near their NICs. `nic_nodes` are the NUMA nodes of the NICs in use.
pub(crate) fn numa(machine: &Machine, workers: &[usize], nic_nodes: &[usize]) -> Finding {
    const CHECK: &str = "NUMA";
    if machine.cores(&format!("{NODES}/online")).len() < 2 {
        return Finding::ok(CHECK, "the machine has one node");
    }
    let near: Vec<_> =
        nic_nodes.iter().flat_map(|node| machine.cores(&format!("{NODES}/node{node}/cpulist"))).collect();
    let far: Vec<_> = workers.iter().copied().filter(|core| !near.contains(core)).collect();
    match nic_nodes.first() {
        None => Finding::ok(CHECK, "no NIC in use belongs to a node"),
        Some(_) if far.is_empty() => Finding::ok(CHECK, "the workers are on their NICs' nodes"),
        Some(node) => Finding::warning(
            CHECK,
            format!("core {} is not on a NIC's node", listed(&far)),
            format!("cat /{NODES}/node{node}/cpulist   # and set `workers` in [dpdk] to some of those"),
        ),
    }
}

pub(crate) fn isolation(machine: &Machine, workers: &[usize]) -> Finding {
    const CHECK: &str = "core isolation";
    let quiet = ["isolated", "nohz_full"].map(|file| machine.cores(&format!("{CPUS}/{file}")));
    let cores = listed(workers);
    if workers.iter().all(|core| quiet.iter().all(|quiet| quiet.contains(core))) {
        return Finding::ok(CHECK, format!("core {cores} is isolated and has no timer tick"));
    }
    Finding::warning(
        CHECK,
        format!("other work or the timer tick can interrupt core {cores}, which makes software pacing late"),
        boot_with(&format!("isolcpus={cores} nohz_full={cores} rcu_nocbs={cores}"))
            + ", and name the cores in `workers`",
    )
}
