//! Checks whether DPDK can use the NICs, and whether they can send at a given time.

use std::io::ErrorKind;

use config::{Config, Device, LaunchTime};
use worker::{Driver, LaunchSupport, UIO_DRIVERS};

use crate::Finding;
use crate::interfaces::{interface, xdp};
use crate::machine::{Machine, boot_with};
use crate::privileges::{
    CAP_DAC_READ_SEARCH, CAP_IPC_LOCK, CAP_SYS_ADMIN, CAP_SYS_RAWIO, SET_UP_HOST, service_lacks,
};

const PCI: &str = "sys/bus/pci/devices";
const GROUPS: &str = "sys/kernel/iommu_groups";
const ETHERNET_CLASS: &str = "0x0200";

struct Nic {
    address: String,
    /// The vendor and device ids, or `None` if the machine has nothing at the address.
    id: Option<(u16, u16)>,
    driver: Option<String>,
    node: Option<usize>,
    /// The `launch_time` key and the driver arguments of the NIC's port, if the configuration has one for it.
    settings: Option<(LaunchTime, String)>,
}

pub(crate) struct Nics {
    nics: Vec<Nic>,
    interfaces: Vec<String>,
    has_xdp: bool,
}

impl Nics {
    pub(crate) fn find(machine: &Machine, config: Option<&Config>) -> Self {
        let nic = |address: &String, settings| {
            let id = |file| {
                u16::from_str_radix(machine.text(&format!("{PCI}/{address}/{file}")).strip_prefix("0x")?, 16)
                    .ok()
            };
            Nic {
                address: address.clone(),
                id: id("vendor").zip(id("device")),
                driver: machine.link(&format!("{PCI}/{address}/driver")),
                node: machine.number(&format!("{PCI}/{address}/numa_node")),
                settings,
            }
        };
        let mut found = Self { nics: Vec::new(), interfaces: Vec::new(), has_xdp: false };
        let Some(config) = config else {
            let is_ethernet = |address: &&String| {
                machine.text(&format!("{PCI}/{address}/class")).starts_with(ETHERNET_CLASS)
            };
            found.nics =
                machine.names(PCI).iter().filter(is_ethernet).map(|address| nic(address, None)).collect();
            return found;
        };
        for port in &config.ports {
            match &port.device {
                Device::Pci { address, arguments } => {
                    found.nics.push(nic(address, Some((port.launch_time, arguments.clone()))))
                }
                Device::Interface(name) => found.interfaces.push(name.clone()),
                Device::Virtual(device) if device.is("net_af_") => {
                    found.has_xdp |= device.is("net_af_xdp");
                    found.interfaces.extend(device.values("iface").map(str::to_owned))
                }
                Device::Virtual(_) => {}
            }
        }
        found
    }

    pub(crate) fn are_required(&self) -> bool {
        self.nics.iter().any(|nic| nic.settings.is_some())
    }

    pub(crate) fn nodes(&self) -> Vec<usize> {
        self.nics.iter().filter_map(|nic| nic.node).collect()
    }

    pub(crate) fn iommu(&self, machine: &Machine) -> Finding {
        const CHECK: &str = "IOMMU";
        // VFIO makes groups of its own in no-IOMMU mode.
        let is_real = |group: &String| machine.text(&format!("{GROUPS}/{group}/name")) != "vfio-noiommu";
        if machine.names(GROUPS).iter().any(is_real) {
            return Finding::ok(CHECK, "it is on");
        }
        if !self.nics.iter().any(Nic::needs_vfio) {
            return Finding::ok(CHECK, "it is off, and no port needs it");
        }
        let is_required = self.nics.iter().any(|nic| nic.settings.is_some() && nic.needs_vfio());
        let without = format!("{SET_UP_HOST} --no-iommu PAGES PCI-ADDRESS...");
        let has_no_iommu_mode = machine.text("sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        if !has_no_iommu_mode && !self.nics.iter().any(Nic::is_under_uio) {
            let fix = boot_with("intel_iommu=on iommu=pt")
                + &format!(", with VT-d or AMD-Vi on in the firmware. On a host that has none: {without}");
            return Finding::warning(
                CHECK,
                "it is off, and VFIO needs it to give DPDK any NIC but a ConnectX",
                fix,
            )
            .failure_if(is_required);
        }
        // DPDK must then read physical addresses.
        let may_read =
            [CAP_DAC_READ_SEARCH, CAP_SYS_RAWIO, CAP_SYS_ADMIN].map(|it| machine.has_capability(it));
        if may_read.contains(&false) {
            let found = "it is off, and this user lacks the capabilities to do without";
            Finding::warning(CHECK, found, format!("run as root, or as the service after: {without}"))
                .failure_if(is_required)
        } else if service_lacks(machine, "CAP_SYS_ADMIN") {
            Finding::warning(
                CHECK,
                "it is off, and the service lacks the capabilities to do without",
                without,
            )
        } else {
            Finding::ok(CHECK, "it is off, so nothing keeps a NIC from writing to any memory")
        }
    }

    pub(crate) fn each(&self, machine: &Machine) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.interfaces.iter().map(|name| interface(machine, name)));
        findings.extend(self.has_xdp.then(|| xdp(machine)));
        for nic in &self.nics {
            findings.push(nic.binding(machine));
            findings.extend(nic.id.map(|id| nic.launch_time(machine, id)));
        }
        if self.nics.is_empty() {
            findings.push(Finding::ok("VFIO", "there is no PCI NIC to bind"));
            findings.push(Finding::ok(
                "launch time",
                "virtual devices and Linux interfaces have none, so they are paced in software",
            ));
        } else if self.are_required() {
            findings.push(locked_memory(machine));
        }
        findings
    }
}

/// A NIC's buffers are pinned, and count against this limit.
fn locked_memory(machine: &Machine) -> Finding {
    const CHECK: &str = "locked memory";
    let limit = machine
        .words_after("proc/self/limits", "Max locked memory")
        .first()
        .and_then(|bytes| bytes.parse::<u64>().ok());
    match limit.filter(|&bytes| bytes < 1 << 30 && !machine.has_capability(CAP_IPC_LOCK)) {
        None => Finding::ok(CHECK, "this user may lock enough"),
        Some(bytes) => Finding::warning(
            CHECK,
            format!("this user may lock only {} MB, too little for a NIC's buffers", bytes >> 20),
            "sudo prlimit --pid $$ --memlock=unlimited   # the systemd unit has no limit",
        )
        .failure_if(true),
    }
}

impl Nic {
    /// A ConnectX keeps its kernel driver.
    fn needs_vfio(&self) -> bool {
        self.id.is_some_and(|id| !Driver::of_pci_id(id).0.shares_with_kernel)
    }

    fn is_under_uio(&self) -> bool {
        self.driver.as_deref().is_some_and(|driver| UIO_DRIVERS.contains(&driver))
    }

    fn binding(&self, machine: &Machine) -> Finding {
        let (address, check) = (&self.address, format!("VFIO binding of {}", self.address));
        let is_up = |name: &String| machine.text(&format!("{PCI}/{address}/net/{name}/operstate")) == "up";
        let in_use = machine.names(&format!("{PCI}/{address}/net")).into_iter().find(is_up);
        let in_use = in_use.map(|name| format!("the kernel is using it as {name}"));
        let (found, fix) = match self.driver.as_deref() {
            _ if self.id.is_none() => {
                ("this machine has no such device".into(), "lspci -D | grep -i ethernet".into())
            }
            Some("mlx5_core") => {
                return Finding::ok(&check, "none is needed: DPDK shares a ConnectX with the kernel");
            }
            _ if !self.needs_vfio() => (
                "a ConnectX must keep the kernel's driver".into(),
                format!("sudo dpdk-devbind.py --bind=mlx5_core {address}"),
            ),
            Some(driver) if self.is_under_uio() => {
                return Finding::ok(&check, format!("none is needed: it is bound to {driver}"));
            }
            Some("vfio-pci") => match self.vfio_fault(machine) {
                None => return Finding::ok(&check, "it is bound to vfio-pci, and this user may open it"),
                Some(fault) => fault,
            },
            // The user may be logged in through this NIC, so unbinding it is not advised.
            Some(driver) if self.settings.is_none() => {
                let found = in_use.unwrap_or(format!("the kernel drives it with {driver}"));
                return Finding::ok(
                    &check,
                    format!("{found}; to have it checked, name it in a configuration"),
                );
            }
            driver => (
                in_use.unwrap_or(format!("it is bound to {}, not vfio-pci", driver.unwrap_or("no driver"))),
                format!(
                    "sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind=vfio-pci {address}   # takes it from the kernel"
                ),
            ),
        };
        Finding::warning(&check, found, fix).failure_if(self.settings.is_some())
    }

    /// Returns why this user cannot open the NIC through VFIO, and the command that mends it.
    fn vfio_fault(&self, machine: &Machine) -> Option<(String, String)> {
        let group = machine.link(&format!("{PCI}/{}/iommu_group", self.address))?;
        for other in machine.names(&format!("{GROUPS}/{group}/devices")) {
            let driver = machine.link(&format!("{PCI}/{other}/driver"));
            if driver.is_some_and(|driver| !["vfio-pci", "pci-stub", "pcieport"].contains(&driver.as_str())) {
                let found = format!("the kernel still drives {other}, which is in the same IOMMU group");
                return Some((found, format!("sudo dpdk-devbind.py --bind=vfio-pci {other}")));
            }
        }
        let has_no_iommu = machine.path(&format!("dev/vfio/noiommu-{group}")).exists();
        let group = if has_no_iommu { format!("noiommu-{group}") } else { group };
        let error = machine.open_for_writing(&format!("dev/vfio/{group}")).err()?;
        match error.kind() {
            ErrorKind::PermissionDenied => Some((
                format!("this user may not open /dev/vfio/{group}"),
                format!("sudo chown $USER /dev/vfio/{group}"),
            )),
            ErrorKind::ResourceBusy => {
                Some(("another process has it".into(), format!("sudo fuser -v /dev/vfio/{group}")))
            }
            _ => None,
        }
    }

    /// Judges by the PCI ids in DPDK's drivers, since asking the device would take it from a running gateway.
    fn launch_time(&self, machine: &Machine, id: (u16, u16)) -> Finding {
        let (address, check) = (&self.address, format!("launch time of {}", self.address));
        let (setting, arguments) = self.settings.clone().unwrap_or_default();
        let model = Driver::of_pci_id(id).1;
        let (name, support) = model.map_or(("this NIC", LaunchSupport::None), |it| (it.name, it.launch_time));
        let is_demanded = setting == LaunchTime::Hardware;
        let found = match support {
            LaunchSupport::WithTxPp if !arguments.contains("tx_pp") => {
                let fix = format!("set device = \"{address},tx_pp=500\"");
                return Finding::warning(&check, format!("{name} has it, but only when asked"), fix)
                    .failure_if(is_demanded);
            }
            LaunchSupport::WithBarAccess
                if setting != LaunchTime::Software && !arguments.contains("tx_pp") =>
            {
                let (bar, fix) =
                    (format!("{PCI}/{address}/resource0"), format!("{SET_UP_HOST} PAGES {address}"));
                let lacks =
                    |who| format!("{name} reads its clock from /{bar}, which {who} may not open for writing");
                if machine.open_for_writing(&bar).is_err() {
                    let fix = format!("run as root, or as the service after: {fix}");
                    return Finding::warning(&check, lacks("this user"), fix).failure_if(is_demanded);
                } else if service_lacks(machine, &bar) {
                    return Finding::warning(&check, lacks("the service"), fix);
                }
                format!("{name} has it")
            }
            LaunchSupport::WithTxPp | LaunchSupport::WithBarAccess => format!("{name} has it"),
            LaunchSupport::Since(release) => format!("{name} has it from DPDK {release}"),
            LaunchSupport::Experimental(release) => {
                format!(
                    "{name} has it from DPDK {release}, with launch_time = \"hardware\"; it is experimental"
                )
            }
            _ if is_demanded => {
                return Finding::warning(
                    &check,
                    format!("{name} is not known to have it"),
                    "set launch_time = \"auto\"",
                );
            }
            _ => format!("{name} is not known to have it, so it is paced in software"),
        };
        Finding::ok(&check, found)
    }
}
