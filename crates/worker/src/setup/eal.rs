//! Starts DPDK with the memory that there is, and only the devices that were named.

use std::fs;
use std::path::Path;

use config::{Config, Hugepages};
use dpdk::Eal;
use tracing::warn;

use super::device::DevicePlan;
use super::memory::MemoryPlan;
use crate::error::{MemoryAdvice, SetupError};

const HUGEPAGES: &str = "/sys/kernel/mm/hugepages";
const MEGABYTE: usize = 1 << 20;

/// Returns whether DPDK uses hugepages. Leaves the calling thread off the workers' cores.
pub(super) fn start(
    config: &Config,
    ports: &[DevicePlan],
    memory: &MemoryPlan,
    device_arguments: Vec<String>,
    worker_cores: &[usize],
    extra: &[String],
) -> Result<(Eal, bool), SetupError> {
    let given =
        |options: &[&str]| extra.iter().any(|word| options.iter().any(|option| word.starts_with(option)));
    let setting = match config.dpdk.hugepages {
        Hugepages::Require if given(&["--no-huge"]) => return Err(SetupError::HugepagesContradicted),
        _ if given(&["--no-huge"]) => Hugepages::Off,
        setting => setting,
    };
    let hugepages = use_hugepages(setting, memory)?;
    let allowed_cores = dpdk::allowed_cores();
    let mut control: Vec<usize> =
        allowed_cores.iter().copied().filter(|core| !worker_cores.contains(core)).collect();
    if control.is_empty() {
        control = allowed_cores;
    }

    let has_pci = ports.iter().any(DevicePlan::is_pci);
    let mut arguments: Vec<String> = Vec::new();
    // Each is left out when the user passes an option that it would clash with.
    let mut default = |argument: &str, clashes: &[&str]| {
        if !given(clashes) && !given(&[argument]) {
            arguments.push(argument.to_owned());
        }
    };
    default(&format!("--lcores=0@{}", control.first().unwrap_or(&0)), &["-l", "-c", "--lcores"]);
    default("--log-level=warning", &["--log-level"]);
    // It warns of every page size that is not reserved.
    default("--log-level=lib.eal:error", &["--log-level"]);
    default("--no-telemetry", &["--telemetry"]);
    if hugepages && !given(&["--legacy-mem", "--huge-unlink", "--huge-dir"]) {
        default("--in-memory", &[]);
    } else {
        default("--no-shconf", &["--in-memory"]);
    }
    if !hugepages {
        default("--no-huge", &[]);
        // Only address space: pages are taken as the pools touch them.
        default(&format!("-m{}", 2 * memory.bytes() / MEGABYTE + 256), &["-m", "--socket-mem"]);
    }
    if !has_pci {
        default("--no-pci", &["-a", "--allow"]);
        default("--iova-mode=va", &["--iova-mode"]);
    }
    arguments.extend(device_arguments);
    arguments.extend_from_slice(extra);

    dpdk::map_large_allocations();
    let confine = || dpdk::confine_thread(&control).map_err(SetupError::ControlAffinity);
    // DPDK puts its own threads on whichever of this thread's cores it was not given, and then pins this one.
    confine()?;
    let eal = Eal::init(&arguments).map_err(|cause| SetupError::Eal {
        cause,
        arguments,
        has_user_arguments: !extra.is_empty(),
    })?;
    confine()?;
    Ok((eal, hugepages))
}

fn use_hugepages(setting: Hugepages, memory: &MemoryPlan) -> Result<bool, SetupError> {
    let enough = free_hugepage_bytes() >= memory.min_bytes();
    match setting {
        Hugepages::Require if !enough => {
            return Err(SetupError::TooFewHugepages(advice(memory.bytes(), true)));
        }
        Hugepages::Auto if !enough => {
            warn!("running in ordinary memory, which is slower: {}", advice(memory.bytes(), true));
        }
        _ => {}
    }
    Ok(enough && setting != Hugepages::Off)
}

/// How to make room for pools of this size.
pub(super) fn advice(bytes: usize, hugepages: bool) -> MemoryAdvice {
    let free = free_hugepage_bytes();
    let reserved = count(&Path::new(HUGEPAGES).join("hugepages-2048kB"), "nr_hugepages");
    let pages = (reserved + bytes.saturating_sub(free).div_ceil(2 * MEGABYTE) + 1).next_multiple_of(64);
    MemoryAdvice {
        wanted_megabytes: bytes.div_ceil(MEGABYTE),
        hugepages: hugepages.then_some((free / MEGABYTE, pages)),
    }
}

pub(super) fn free_hugepage_bytes() -> usize {
    let free = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let kilobytes: usize = name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let pages =
            count(&entry.path(), "free_hugepages").saturating_sub(count(&entry.path(), "resv_hugepages"));
        Some(pages * kilobytes * 1024)
    };
    fs::read_dir(HUGEPAGES).into_iter().flatten().flatten().filter_map(free).sum()
}

fn count(folder: &Path, file: &str) -> usize {
    fs::read_to_string(folder.join(file)).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}
