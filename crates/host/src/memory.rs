use config::{Config, Hugepages};

use crate::Finding;
use crate::machine::Machine;

const POOLS: &str = "sys/kernel/mm/hugepages";
/// A worker's rings and reserve, and a stream's share, in megabytes. `run` names the exact figure.
const FOR_A_WORKER: usize = 300;
const FOR_A_STREAM: usize = 5;
/// With less, not even a shrunken pool fits.
const LEAST: usize = 64;

pub(crate) fn hugepages(machine: &Machine, config: Option<&Config>, has_nics: bool) -> Finding {
    const CHECK: &str = "hugepages";
    let wish = config.map(|config| config.dpdk.hugepages).unwrap_or_default();
    if wish == Hugepages::Off {
        return Finding::ok(CHECK, "the configuration turns them off");
    }
    let pages = |size: &str, file| machine.number(&format!("{POOLS}/{size}/{file}")).unwrap_or(0);
    let megabytes = |size: &String| {
        let kilobytes: usize = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(pages(size, "free_hugepages").saturating_sub(pages(size, "resv_hugepages")) * kilobytes / 1024)
    };
    let free: usize = machine.names(POOLS).iter().filter_map(megabytes).sum();
    let workers = config.and_then(|config| config.dpdk.workers.as_ref()).map_or(1, Vec::len);
    let wanted = workers * FOR_A_WORKER
        + config.map_or(1, |config| config.streams.len()).min(64 * workers) * FOR_A_STREAM;
    let found = format!("{free} MB are free, and about {wanted} MB are wanted");
    if free >= wanted {
        return Finding::ok(CHECK, found);
    }
    let total =
        (pages("hugepages-2048kB", "nr_hugepages") + (wanted - free).div_ceil(2)).next_multiple_of(64);
    Finding::warning(CHECK, found, format!("sudo sysctl vm.nr_hugepages={total}"))
        .failure_if(free < LEAST && (wish == Hugepages::Require || has_nics))
}
