//! Chooses which of a device's features to turn on, from what the port wants and what its driver can be trusted with.

use config::LaunchTime;
use dpdk::{DeviceInfo, Offloads};
use tracing::warn;

use super::drivers::{ClockAccess, Driver};
use super::pci::PciDevice;
use crate::error::PortError;

/// What a port's configuration asks of its device.
#[derive(Clone, Default)]
pub(crate) struct Request {
    pub(crate) name: String,
    pub(crate) launch_time: LaunchTime,
    /// The MTU to give the device, if it is to be given one.
    pub(crate) mtu: Option<usize>,
    /// Whether frames longer than a buffer may arrive, as chains.
    pub(crate) scatter: bool,
    /// Whether a stream may come to have several outputs on it.
    pub(crate) gather: bool,
    /// Absent for a virtual device.
    pub(crate) pci: Option<PciDevice>,
}

/// What a device is started with.
pub(crate) struct Features {
    pub(crate) request: Request,
    pub(crate) driver: &'static Driver,
    pub(crate) mtu: Option<usize>,
    pub(crate) tx_checksums: bool,
    pub(crate) offloads: Offloads,
    pub(crate) launch_time: bool,
    pub(crate) rx_timestamps: bool,
    /// Whether the device has launch time, asked for or not.
    can_launch: bool,
}

impl Features {
    pub(crate) fn choose(
        request: Request,
        driver: &'static Driver,
        info: &DeviceInfo,
    ) -> Result<Self, PortError> {
        if request.mtu.is_some_and(|mtu| mtu > info.max_mtu) {
            return Err(PortError::MtuTooLarge(info.max_mtu));
        }
        let (pci, setting) = (request.pci.as_ref(), request.launch_time);
        if setting == LaunchTime::Hardware && !info.launch_time {
            return Err(PortError::NoLaunchTime(info.driver.clone()));
        }
        let can_launch = info.launch_time && driver.trusts_launch_offer(pci.and_then(|pci| pci.id));
        let launch_time = setting == LaunchTime::Hardware || setting == LaunchTime::Auto && can_launch;
        let would_set_kernel_s_clock = driver.timing.clock == ClockAccess::SharedTimesync
            && pci.is_some_and(|pci| pci.kernel_has_sibling);
        if launch_time && would_set_kernel_s_clock {
            warn!(
                "port {}: launch time sets the clock that all of this NIC's ports share, which disturbs a ptp4l on \
                 another of them; set launch_time = \"auto\" if one runs",
                request.name
            );
        }
        // A virtual device's times are those of a file or of the kernel.
        let rx_timestamps = pci.is_some()
            && info.receive_time
            && driver.timing.rx_timestamps
            && (launch_time || setting == LaunchTime::Auto && !would_set_kernel_s_clock);
        let mut offloads = info.offloads;
        offloads.gather &= request.gather && !driver.passes_chains_on;
        offloads.rx_checksums &= driver.rx_checksums;
        offloads.vlan_filter &= driver.needs_vlans;
        // The driver writes its MTU to the kernel's interface, which must not shrink.
        let mtu = request.mtu.max(pci.and_then(|pci| pci.kernel_mtu));
        let tx_checksums = info.checksum_offload && driver.tx_checksums;
        Ok(Self { request, driver, mtu, tx_checksums, offloads, launch_time, rx_timestamps, can_launch })
    }

    /// Where a driver has launch time on all its ports or on none, settles which. A port without it would leave each
    /// packet to be sent at whatever time its buffer last had.
    pub(crate) fn agree_on_launch_time(ports: &mut [Self]) {
        for index in (0..ports.len())
            .filter(|&index| ports[index].driver.timing.launch_is_process_wide)
            .collect::<Vec<_>>()
        {
            let driver = ports[index].driver.name;
            let alike = || ports.iter().filter(|port| port.driver.name == driver);
            let is_demanded = alike().any(|port| port.request.launch_time == LaunchTime::Hardware);
            let is_refused =
                alike().any(|port| port.can_launch && port.request.launch_time == LaunchTime::Software);
            let port = &mut ports[index];
            let agreed = (port.launch_time || port.can_launch) && (is_demanded || !is_refused);
            if std::mem::replace(&mut port.launch_time, agreed) != agreed {
                warn!(
                    "port {}: launch time is in {}, because the driver {driver} has one setting for all its ports; \
                     give them the same `launch_time`",
                    port.request.name,
                    if agreed { "hardware" } else { "software" }
                );
            }
        }
    }
}
