//! Checks whether DPDK can use the NICs, and whether they can send at a given time.

use std::fs::OpenOptions;
use std::io::ErrorKind;

use config::{Config, Device, LaunchTime};

use crate::Finding;
use crate::machine::{Machine, boot_with};

const PCI: &str = "sys/bus/pci/devices";
const ETHERNET_CLASS: &str = "0x0200";
const MELLANOX: u16 = 0x15B3;
const INTEL: u16 = 0x8086;
const CAP_NET_RAW: u32 = 13;
const CAP_IPC_LOCK: u32 = 14;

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
        let mut found = Self { nics: Vec::new(), interfaces: Vec::new() };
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
        if !machine.names("sys/kernel/iommu_groups").is_empty() {
            return Finding::ok(CHECK, "it is on");
        }
        if !self.nics.iter().any(Nic::needs_vfio) {
            return Finding::ok(CHECK, "it is off, and no port needs it");
        }
        let fix = boot_with("intel_iommu=on iommu=pt") + ", with VT-d or AMD-Vi on in the firmware";
        let does_without = machine.text("sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        Finding::warning(CHECK, "it is off, and VFIO needs it to give DPDK any NIC but a ConnectX", fix)
            .failure_if(
                !does_without && self.nics.iter().any(|nic| nic.settings.is_some() && nic.needs_vfio()),
            )
    }

    pub(crate) fn each(&self, machine: &Machine) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.interfaces.iter().map(|name| interface(machine, name)));
        for nic in &self.nics {
            findings.push(nic.binding(machine));
            findings.extend(nic.id.map(|id| nic.launch_time(id)));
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

fn interface(machine: &Machine, name: &str) -> Finding {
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
        self.id.is_some_and(|(vendor, _)| vendor != MELLANOX)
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
        for other in machine.names(&format!("sys/kernel/iommu_groups/{group}/devices")) {
            let driver = machine.link(&format!("{PCI}/{other}/driver"));
            if driver.is_some_and(|driver| !["vfio-pci", "pci-stub", "pcieport"].contains(&driver.as_str())) {
                let found = format!("the kernel still drives {other}, which is in the same IOMMU group");
                return Some((found, format!("sudo dpdk-devbind.py --bind=vfio-pci {other}")));
            }
        }
        let error = OpenOptions::new()
            .read(true)
            .write(true)
            .open(machine.path(&format!("dev/vfio/{group}")))
            .err()?;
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
    fn launch_time(&self, id: (u16, u16)) -> Finding {
        let (address, check) = (&self.address, format!("launch time of {}", self.address));
        let (setting, arguments) = self.settings.clone().unwrap_or_default();
        let supported = match id {
            (MELLANOX, 0x101D | 0xA2D6) if !arguments.contains("tx_pp") => {
                let fix = format!("set device = \"{address},tx_pp=500\"");
                return Finding::warning(&check, "a ConnectX-6 Dx has it, but only when asked", fix)
                    .failure_if(setting == LaunchTime::Hardware);
            }
            (MELLANOX, 0x101D | 0xA2D6) => "a ConnectX-6 Dx has it",
            (MELLANOX, 0x1021..=0x1025 | 0xA2DC) => "a ConnectX-7 or later has it",
            (INTEL, 0x12D1..=0x12DE) => {
                "an E830 has it from DPDK 25.07, with launch_time = \"hardware\"; it is experimental"
            }
            (INTEL, 0x15F2 | 0x15F3 | 0x15F8 | 0x0D9F | 0x125B..=0x125D) => {
                "an i225 or i226 has it from DPDK 23.11"
            }
            (INTEL, 0x1533..=0x1538 | 0x157B | 0x157C) => "an i210 has it from DPDK 24.11",
            _ if setting == LaunchTime::Hardware => {
                return Finding::warning(
                    &check,
                    "this NIC is not known to have it",
                    "set launch_time = \"auto\"",
                );
            }
            _ => "this NIC is not known to have it, so it is paced in software",
        };
        Finding::ok(&check, supported)
    }
}
