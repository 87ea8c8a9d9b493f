//! What /sys tells of a NIC before DPDK takes it.

use std::fs;
use std::path::Path;

/// The kernel drivers that give DPDK a NIC without VFIO, and so without an IOMMU.
pub const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
const DEVICES: &str = "/sys/bus/pci/devices";

#[derive(Clone, Default)]
pub(crate) struct PciDevice {
    pub(crate) address: String,
    /// The vendor and device ids.
    pub(crate) id: Option<(u16, u16)>,
    /// Whether it is bound to a kernel driver that lets DPDK take it.
    pub(crate) is_bound_for_dpdk: bool,
    /// The kernel's interface on it, and that interface's MTU, if DPDK is to share the NIC with the kernel.
    pub(crate) interface: Option<String>,
    pub(crate) kernel_mtu: Option<usize>,
    /// Whether the kernel has an interface on another function of the same NIC.
    pub(crate) kernel_has_sibling: bool,
}

impl PciDevice {
    /// Returns `None` if the host has nothing at this address.
    pub(crate) fn read(address: &str) -> Option<Self> {
        let folder = Some(Path::new(DEVICES).join(address)).filter(|folder| folder.exists())?;
        let text = |file: &str| Some(fs::read_to_string(folder.join(file)).ok()?.trim().to_owned());
        let hex = |file| u16::from_str_radix(text(file)?.strip_prefix("0x")?, 16).ok();
        let number = |name: &str, file| text(&format!("net/{name}/{file}"))?.parse::<usize>().ok();
        let id = hex("vendor").zip(hex("device"));
        let is_shared = id.is_some_and(|id| super::Driver::of_pci_id(id).0.shares_with_kernel);
        // Any further interfaces represent virtual functions, and are made later.
        let interface =
            interfaces_of(address).filter(|_| is_shared).min_by_key(|name| number(name, "ifindex"));
        let driver = fs::read_link(folder.join("driver")).unwrap_or_default();
        let mut siblings = (0..8).map(|function| format!("{}{function}", &address[..address.len() - 1]));
        Some(Self {
            address: address.to_owned(),
            id,
            is_bound_for_dpdk: interface.is_some()
                || !is_shared && UIO_DRIVERS.iter().chain(&["vfio-pci"]).any(|name| driver.ends_with(name)),
            kernel_mtu: interface.as_ref().and_then(|name| number(name, "mtu")),
            interface,
            kernel_has_sibling: siblings
                .any(|other| other != address && interfaces_of(&other).next().is_some()),
        })
    }
}

fn interfaces_of(address: &str) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(Path::new(DEVICES).join(address).join("net")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}
