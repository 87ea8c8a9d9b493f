//! Whether a machine is ready to be a gateway, read from /sys and /proc. Nothing here changes anything.

mod cores;
mod finding;
mod interfaces;
mod machine;
mod memory;
mod nics;
mod privileges;

use std::path::Path;

use config::Config;
pub use finding::{Finding, Verdict};
use machine::Machine;

/// Runs every check. `root` is the folder that holds /sys, /proc and /dev. With no `config`, every NIC is
/// examined, and none is required.
pub fn examine(root: &Path, config: Option<&Config>) -> Vec<Finding> {
    let machine = Machine::new(root);
    let nics = nics::Nics::find(&machine, config);
    let workers = cores::workers(&machine, config);
    let mut findings = vec![memory::hugepages(&machine, config, nics.are_required())];
    findings.push(nics.iommu(&machine));
    findings.extend(nics.each(&machine));
    findings.extend([
        cores::numa(&machine, &workers, &nics.nodes()),
        cores::isolation(&machine, &workers),
        tai_offset(),
    ]);
    findings
}

fn tai_offset() -> Finding {
    if dpdk::tai_is_utc() {
        let what =
            "the kernel's TAI offset is unset, so senders locked to PTP are followed by their arrivals";
        return Finding::warning(
            "TAI offset",
            what,
            "sudo phc2sys -s eth0 -w   # beside ptp4l; or give chrony `leapsectz right/UTC`",
        );
    }
    Finding::ok("TAI offset", "the kernel's is set")
}
