//! Creates the pools that the plan asks for, or as much of them as there is memory for.

use dpdk::{Eal, Pool};
use tracing::warn;

use super::device::JUMBO_ROOM;
use super::eal::{advice, free_hugepage_bytes};
use super::memory::{JUMBO_BUFFERS, MemoryPlan};
use crate::error::SetupError;

/// One pool for each worker, then one for jumbo frames if any port may deliver them as chains.
pub(super) fn create_pools(
    eal: Eal,
    memory: &mut MemoryPlan,
    hugepages: bool,
    numa_node: impl Fn(usize) -> Option<u32>,
) -> Result<Vec<Pool>, SetupError> {
    let wanted = memory.bytes();
    // This is worked out now, before the pools take what is free.
    let advice = advice(wanted, hugepages);
    if hugepages {
        memory.shrink_to(free_hugepage_bytes());
    }
    let jumbo = memory.has_jumbo_pool.then(|| Pool::create(eal, "jumbo", JUMBO_BUFFERS, JUMBO_ROOM, None));
    let jumbo = jumbo.transpose().map_err(|error| SetupError::NoMemory(advice, error))?;
    let mut pools = Vec::new();
    for (worker, plan) in memory.pools.iter_mut().enumerate() {
        let (name, node) = (format!("worker{worker}"), numa_node(worker));
        let (room, is_in_pages) = (plan.room, plan.xdp_port.is_some());
        let create_on = |count, node| match is_in_pages {
            true => Pool::create_in_pages(eal, &name, count, node),
            false => Pool::create(eal, &name, count, room, node),
        };
        let create = |count| {
            create_on(count, node).or_else(|error| match node {
                Some(node) => create_on(count, None).inspect(|_| {
                    warn!("worker {worker} has its buffers away from its NIC's NUMA node, {node}")
                }),
                None => Err(error),
            })
        };
        // Another process may have taken pages since they were counted.
        pools.push(loop {
            match create(plan.count()) {
                Ok(pool) => break pool,
                Err(_) if plan.streams.shrink() => {}
                Err(error) => return Err(SetupError::NoMemory(advice, error)),
            }
        });
    }
    if memory.pools.iter().any(|plan| plan.streams.is_short()) {
        warn!("running with fewer buffers than large pictures and long waits need: {advice}");
    }
    pools.extend(jumbo);
    Ok(pools)
}
