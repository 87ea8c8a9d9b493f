//! Creates the pools that the budget asks for, or as much of them as there is memory for.

use anyhow::Context;
use dpdk::{Eal, Pool};
use tracing::warn;

use super::attachment::JUMBO_ROOM;
use super::budget::{Budget, JUMBO_BUFFERS, PoolPlan};
use super::environment;

/// One pool for each worker, then one for jumbo frames if any port may deliver them as chains.
pub(super) fn create_pools(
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
    if budget.workers.iter().any(PoolPlan::is_short) {
        warn!("running with fewer buffers than large pictures and long waits need: {advice}");
    }
    pools.extend(jumbo);
    Ok(pools)
}
