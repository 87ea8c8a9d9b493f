//! Checks that enough hugepages are free.

use config::{Config, Hugepages};
use worker::MemoryPlan;

use crate::Finding;
use crate::machine::Machine;

const POOLS: &str = "sys/kernel/mm/hugepages";
/// The minimum that is advised for each worker. It leaves room to add ports and streams.
const MEGABYTES_PER_WORKER: usize = 305;
/// With less than this, not even the smallest pool fits.
const MIN_MEGABYTES: usize = 64;

pub(crate) fn hugepages(machine: &Machine, config: Option<&Config>, has_nics: bool) -> Finding {
    const CHECK: &str = "hugepages";
    let setting = config.map(|config| config.dpdk.hugepages).unwrap_or_default();
    if setting == Hugepages::Off {
        return Finding::ok(CHECK, "the configuration turns them off");
    }
    let pages = |size: &str, file| machine.number(&format!("{POOLS}/{size}/{file}")).unwrap_or(0);
    let megabytes = |size: &String| {
        let kilobytes: usize = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(pages(size, "free_hugepages").saturating_sub(pages(size, "resv_hugepages")) * kilobytes / 1024)
    };
    let free: usize = machine.names(POOLS).iter().filter_map(megabytes).sum();
    let workers = config.and_then(|config| config.dpdk.workers.as_ref()).map_or(1, Vec::len);
    let needed = config.map_or(0, |config| MemoryPlan::estimate(config).bytes().div_ceil(1 << 20));
    let wanted = needed.max(workers * MEGABYTES_PER_WORKER);
    let found = format!("{free} MB are free, and about {wanted} MB are wanted");
    if free >= wanted {
        return Finding::ok(CHECK, found);
    }
    let total =
        (pages("hugepages-2048kB", "nr_hugepages") + (wanted - free).div_ceil(2)).next_multiple_of(64);
    Finding::warning(CHECK, found, format!("sudo sysctl vm.nr_hugepages={total}"))
        .failure_if(free < MIN_MEGABYTES && (setting == Hugepages::Require || has_nics))
}
