//! Checks the Linux interfaces that ports use.

use crate::Finding;
use crate::machine::Machine;
use crate::privileges::{CAP_NET_RAW, CAP_SYS_ADMIN, SET_UP_HOST, service_lacks};

pub(crate) fn interface(machine: &Machine, name: &str) -> Finding {
    let check = format!("interface {name}");
    let (found, fix) = match machine.interface_is_up(name) {
        None => ("there is none of that name", "ip link   # lists those that there are".to_owned()),
        _ if !machine.has_capability(CAP_NET_RAW) => {
            ("this user may not open it", "sudo xsgate run CONFIG".to_owned())
        }
        Some(false) => {
            return Finding::warning(
                &check,
                "it is down",
                format!("sudo ip link set {name} up   # and check its cable"),
            );
        }
        Some(true) => return Finding::ok(&check, "it is up"),
    };
    Finding::warning(&check, found, fix).failure_if(true)
}

pub(crate) fn xdp(machine: &Machine) -> Finding {
    const CHECK: &str = "AF_XDP";
    let (lacks, fix) = ("may not attach an XDP program", format!("{SET_UP_HOST} --af-xdp PAGES"));
    if !machine.has_capability(CAP_SYS_ADMIN) {
        let fix = format!("run as root, or as the service after: {fix}");
        Finding::warning(CHECK, format!("this user {lacks}"), fix).failure_if(true)
    } else if service_lacks(machine, "CAP_SYS_ADMIN") {
        Finding::warning(CHECK, format!("the service {lacks}"), fix)
    } else {
        Finding::ok(CHECK, "this user may attach an XDP program")
    }
}
