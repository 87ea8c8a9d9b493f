//! Starts DPDK with the memory that there is, and only the devices that were named.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use config::{Config, Hugepages};
use dpdk::Eal;
use tracing::warn;

use super::attachment::Attachment;
use super::budget::Budget;

const HUGEPAGES: &str = "/sys/kernel/mm/hugepages";
const MEGABYTE: usize = 1 << 20;

/// Returns whether DPDK uses hugepages. Leaves the calling thread off the workers' cores.
pub(super) fn start(
    config: &Config,
    ports: &[Attachment],
    budget: &Budget,
    allowed_cores: &[usize],
    worker_cores: &[usize],
    extra: &[String],
) -> anyhow::Result<(Eal, bool)> {
    let given =
        |options: &[&str]| extra.iter().any(|word| options.iter().any(|option| word.starts_with(option)));
    let wish = match config.dpdk.hugepages {
        Hugepages::Require if given(&["--no-huge"]) => {
            bail!("--no-huge contradicts hugepages = \"require\"; drop one")
        }
        _ if given(&["--no-huge"]) => Hugepages::Off,
        wish => wish,
    };
    let hugepages = use_hugepages(wish, budget)?;
    let mut control: Vec<usize> =
        allowed_cores.iter().copied().filter(|core| !worker_cores.contains(core)).collect();
    if control.is_empty() {
        control = allowed_cores.to_vec();
    }

    let has_pci = ports.iter().any(|port| port.is_pci);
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
        default(&format!("-m{}", 2 * budget.bytes() / MEGABYTE + 256), &["-m", "--socket-mem"]);
    }
    if !has_pci {
        default("--no-pci", &["-a", "--allow"]);
        default("--iova-mode=va", &["--iova-mode"]);
    }
    arguments.extend(ports.iter().map(|port| port.eal_argument.clone()));
    arguments.extend_from_slice(extra);

    dpdk::map_large_allocations();
    let confine =
        || dpdk::confine_thread(&control).context("cannot move the control thread off the workers' cores");
    // DPDK puts its own threads on whichever of this thread's cores it was not given, and then pins this one.
    confine()?;
    let eal = Eal::init(&arguments).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::InvalidInput if !extra.is_empty() => "it does not understand an argument after `--`; check those",
            ErrorKind::InvalidInput => "it does not understand a device's arguments, or a driver is missing",
            ErrorKind::PermissionDenied => {
                "it may not use hugepages or a device; run as root, or set hugepages = \"off\" if there is no NIC"
            }
            ErrorKind::OutOfMemory => "it could not map its memory; reserve more hugepages, or lift `ulimit -v`",
            _ => "a device could not be set up; check its `device`, and that its driver is installed",
        };
        anyhow!("DPDK did not start: {cause}. Its own words are above ({error}). It was given: {}", arguments.join(" "))
    })?;
    confine()?;
    Ok((eal, hugepages))
}

fn use_hugepages(wish: Hugepages, budget: &Budget) -> anyhow::Result<bool> {
    let enough = free_hugepage_bytes() >= budget.least_bytes();
    match wish {
        Hugepages::Require if !enough => bail!("{}", advice(budget.bytes(), true)),
        Hugepages::Auto if !enough => {
            warn!("running in ordinary memory, which is slower: {}", advice(budget.bytes(), true));
        }
        _ => {}
    }
    Ok(enough && wish != Hugepages::Off)
}

/// How to make room for pools of this size.
pub(super) fn advice(bytes: usize, hugepages: bool) -> String {
    let wanted = bytes.div_ceil(MEGABYTE);
    if !hugepages {
        return format!(
            "the streams want {wanted} MB of memory; free some, or lower `mbufs`, `reorder_window` or `delay`"
        );
    }
    let free = free_hugepage_bytes();
    let reserved = count(&Path::new(HUGEPAGES).join("hugepages-2048kB"), "nr_hugepages");
    let pages = (reserved + bytes.saturating_sub(free).div_ceil(2 * MEGABYTE) + 1).next_multiple_of(64);
    format!(
        "the streams want {wanted} MB of hugepages and {} MB are free; reserve them with `sudo sysctl vm.nr_hugepages={pages}`",
        free / MEGABYTE
    )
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
