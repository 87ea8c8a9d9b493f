//! What is known of each DPDK driver, as read from its source in DPDK 22.11 and 25.11.

use std::ops::RangeInclusive;

use engine::Nanos;

const AMAZON: u16 = 0x1D0F;
const INTEL: u16 = 0x8086;
const MELLANOX: u16 = 0x15B3;
const RED_HAT: u16 = 0x1AF4;
const VMWARE: u16 = 0x15AD;

/// What the gateway knows of one DPDK driver.
pub struct Driver {
    /// How the driver's name, or that of a virtual device of it, begins.
    pub(crate) name: &'static str,
    /// The Debian package that has it, without its version number.
    pub(crate) package: &'static str,
    /// Whether the kernel keeps its own interface on the NIC. DPDK would then take the kernel's traffic, so the port
    /// is isolated, and receives only the flows that it has rules for.
    pub shares_with_kernel: bool,
    vendor: u16,
    models: &'static [Model],
    pub(crate) queues: QueueCount,
    pub(crate) groups: GroupFilter,
    /// Whether the physical function may accept a request for all multicast, and ignore it.
    pub(crate) needs_trust: bool,
    /// Whether a link that returns must be taken for a reset. Reading the link can swallow the reset's own message.
    pub(crate) resets_with_link: bool,
    /// Whether the device drops the frames of every VLAN that has not been registered.
    pub(crate) needs_vlans: bool,
    /// Whether its offers to compute and to verify checksums are taken up.
    pub(crate) tx_checksums: bool,
    pub(crate) rx_checksums: bool,
    /// Whether a virtual device can deliver a long frame as a chain.
    pub(crate) receives_chains: bool,
    /// Whether a chain that is sent would reach another program as a chain, which it may not expect.
    pub(crate) passes_chains_on: bool,
    /// The longest packet that a virtual device sends, if its driver has a limit of its own.
    pub(crate) max_mtu: Option<usize>,
    pub(crate) timing: Timing,
}

/// NICs of one driver that differ in their launch time.
#[non_exhaustive]
pub struct Model {
    devices: &'static [RangeInclusive<u16>],
    /// What they are called, with an article.
    pub name: &'static str,
    /// Whether they can send at a given time.
    pub launch_time: LaunchSupport,
}

/// Whether a NIC can send at a given time, and what it needs for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LaunchSupport {
    /// It cannot, even if its driver offers to.
    None,
    /// It can from this release of DPDK.
    Since(&'static str),
    /// It can from this release of DPDK, but only `launch_time = "hardware"` turns it on.
    Experimental(&'static str),
    /// It can with the device argument `tx_pp`.
    WithTxPp,
    /// It can if the process may open the NIC's `resource0` for writing, to read its real-time clock.
    WithBarAccess,
}

/// How many queues a device is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum QueueCount {
    /// One for each worker.
    Any,
    /// As above, but the number of RX queues is rounded down to a power of two.
    PowerOfTwo,
    /// As many as this device argument says, since the far end may not know of more.
    Argument(&'static str),
}

/// The first way in which a device is asked for multicast groups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum GroupFilter {
    /// It has no filter.
    None,
    /// The whole list is replaced at each change.
    List,
    /// Single addresses are added and removed.
    Addresses,
    /// Each flow's rule brings it.
    Rules,
}

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) clock: ClockAccess,
    /// Whether the timestamps of arrival that it offers can be used.
    pub(crate) rx_timestamps: bool,
    /// Whether it offers launch time on models that lack it, and then fails to start them.
    pub(crate) offers_launch_blindly: bool,
    /// Whether launch time on one port makes all its ports in the process read a time from every packet.
    pub(crate) launch_is_process_wide: bool,
    /// Whether it reads the launch time only of a packet that has an offload flag.
    pub(crate) needs_offload_flag: bool,
    /// The bits of a time that it may be given.
    pub(crate) stamp_mask: u64,
    /// How far ahead a launch time must be. A NIC that gets only a time's low bits reads the past as the future.
    pub(crate) min_lead: Nanos,
    /// The counters that it keeps of its own pacing.
    pub(crate) xstats: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClockAccess {
    ReadClock,
    /// By the timesync calls, since Intel's `read_clock` may give a clock of the host.
    Timesync,
    /// As above, but all the NIC's ports have one clock, and enabling it sets it.
    SharedTimesync,
}

const fn model(
    devices: &'static [RangeInclusive<u16>],
    name: &'static str,
    launch_time: LaunchSupport,
) -> Model {
    Model { devices, name, launch_time }
}

/// A driver that is not listed below.
const OTHER: Driver = Driver {
    name: "",
    package: "librte-meta-allpmds",
    shares_with_kernel: false,
    vendor: 0,
    models: &[],
    queues: QueueCount::Any,
    groups: GroupFilter::List,
    needs_trust: false,
    resets_with_link: false,
    needs_vlans: false,
    tx_checksums: true,
    rx_checksums: true,
    receives_chains: false,
    passes_chains_on: false,
    max_mtu: None,
    timing: TIMING,
};
const OTHER_VIRTUAL: Driver =
    Driver { queues: QueueCount::Argument("queue_count"), receives_chains: true, ..OTHER };
const UNFILTERED: Driver = Driver { groups: GroupFilter::None, ..OTHER };
const TIMING: Timing = Timing {
    clock: ClockAccess::ReadClock,
    rx_timestamps: true,
    offers_launch_blindly: false,
    launch_is_process_wide: false,
    needs_offload_flag: false,
    stamp_mask: u64::MAX,
    min_lead: 0,
    xstats: &[],
};
const INTEL_TIMING: Timing =
    Timing { clock: ClockAccess::Timesync, offers_launch_blindly: true, min_lead: 10_000, ..TIMING };
/// igc offers timestamps of arrival, and never puts one in a packet's field.
const IGB_TIMING: Timing =
    Timing { rx_timestamps: false, launch_is_process_wide: true, needs_offload_flag: true, ..INTEL_TIMING };

/// Of two names that begin alike, the longer comes first.
const DRIVERS: &[Driver] = &[
    Driver {
        name: "mlx5",
        package: "librte-net-mlx5-",
        shares_with_kernel: true,
        vendor: MELLANOX,
        models: &[
            model(&[0x101D..=0x101D, 0xA2D6..=0xA2D6], "a ConnectX-6 Dx", LaunchSupport::WithTxPp),
            model(&[0x1021..=0x1025, 0xA2DC..=0xA2DC], "a ConnectX-7 or later", LaunchSupport::WithBarAccess),
            model(&[0..=u16::MAX], "this ConnectX", LaunchSupport::None),
        ],
        groups: GroupFilter::Rules,
        timing: Timing {
            // Wait-on-time (ConnectX-7 and later) leaves them at zero.
            xstats: &[
                "tx_pp_timestamp_past_errors",
                "tx_pp_timestamp_future_errors",
                "tx_pp_timestamp_order_errors",
                "tx_pp_missed_interrupt_errors",
                "tx_pp_rearm_queue_errors",
                "tx_pp_clock_queue_errors",
                "tx_pp_jitter",
                "tx_pp_wander",
                "tx_pp_sync_lost",
            ],
            ..TIMING
        },
        ..OTHER
    },
    Driver {
        name: "net_ice",
        package: "librte-net-ice",
        vendor: INTEL,
        models: &[
            model(&[0x1591..=0x1593, 0x1599..=0x159B], "an E810", LaunchSupport::None),
            model(
                &[0x12D1..=0x12DE, 0x1248..=0x124A, 0x1261..=0x1267],
                "an E830 or E835",
                LaunchSupport::Experimental("25.07"),
            ),
        ],
        groups: GroupFilter::Addresses,
        // The driver takes the time modulo one second, where the NIC counts modulo 2^26 ns. A time below that
        // passes unharmed.
        timing: Timing { clock: ClockAccess::SharedTimesync, stamp_mask: (1 << 26) - 1, ..INTEL_TIMING },
        ..OTHER
    },
    Driver {
        name: "net_i40e",
        package: "librte-net-i40e",
        vendor: INTEL,
        models: &[model(
            &[0x1572..=0x1574, 0x1580..=0x158B, 0x15FF..=0x15FF, 0x37CE..=0x37D3],
            "an X710 or X722",
            LaunchSupport::None,
        )],
        groups: GroupFilter::Addresses,
        ..OTHER
    },
    Driver {
        name: "net_iavf",
        package: "librte-net-iavf",
        vendor: INTEL,
        models: &[model(
            &[0x154C..=0x154C, 0x1571..=0x1571, 0x1889..=0x1889, 0x37CD..=0x37CD],
            "an Intel virtual function",
            LaunchSupport::None,
        )],
        // Replacing its list removes every group for a moment.
        groups: GroupFilter::Addresses,
        needs_trust: true,
        // Its clock cannot be read, and with timestamps on it waits for the physical function inside an RX burst.
        timing: Timing { rx_timestamps: false, ..TIMING },
        ..OTHER
    },
    Driver {
        name: "net_igc",
        package: "librte-net-igc",
        vendor: INTEL,
        models: &[model(
            &[
                0x15F2..=0x15F3,
                0x15F8..=0x15F8,
                0x0D9F..=0x0D9F,
                0x125B..=0x125D,
                0x3100..=0x3102,
                0x5502..=0x5503,
            ],
            "an i225 or i226",
            LaunchSupport::Since("23.11"),
        )],
        timing: Timing { offers_launch_blindly: false, ..IGB_TIMING },
        ..OTHER
    },
    Driver { name: "net_ixgbe_vf", package: "librte-net-ixgbe", resets_with_link: true, ..OTHER },
    Driver {
        name: "net_e1000_igb_vf",
        package: "librte-net-e1000-",
        resets_with_link: true,
        timing: IGB_TIMING,
        ..OTHER
    },
    Driver {
        name: "net_e1000_igb",
        package: "librte-net-e1000-",
        vendor: INTEL,
        models: &[model(
            &[0x1533..=0x1538, 0x157B..=0x157C, 0x15F6..=0x15F6],
            "an i210",
            LaunchSupport::Since("24.11"),
        )],
        timing: IGB_TIMING,
        ..OTHER
    },
    Driver {
        name: "net_ena",
        package: "librte-net-ena",
        vendor: AMAZON,
        models: &[model(&[0xEC20..=0xEC21], "an Elastic Network Adapter", LaunchSupport::None)],
        // Its offload needs a pass over every packet first, and takes a hint from a field that a reused buffer
        // has left over.
        tx_checksums: false,
        ..UNFILTERED
    },
    Driver {
        name: "net_vmxnet3",
        package: "librte-net-vmxnet3-",
        vendor: VMWARE,
        models: &[model(&[0x07B0..=0x07B0], "a vmxnet3", LaunchSupport::None)],
        queues: QueueCount::PowerOfTwo,
        ..OTHER
    },
    Driver { name: "net_virtio_user", package: "librte-net-virtio", ..OTHER_VIRTUAL },
    Driver {
        name: "net_virtio",
        package: "librte-net-virtio",
        vendor: RED_HAT,
        models: &[model(&[0x1000..=0x1000, 0x1041..=0x1041], "a virtio NIC", LaunchSupport::None)],
        groups: GroupFilter::Addresses,
        needs_vlans: true,
        ..OTHER
    },
    // One socket both sends and receives, and the kernel does not show a socket its own packets.
    Driver { name: "net_af_packet", queues: QueueCount::Argument("qpairs"), ..UNFILTERED },
    Driver {
        name: "net_af_xdp",
        package: "librte-net-af-xdp",
        queues: QueueCount::Argument("queue_count"),
        ..UNFILTERED
    },
    Driver {
        name: "net_memif",
        package: "librte-net-memif",
        groups: GroupFilter::None,
        passes_chains_on: true,
        ..OTHER_VIRTUAL
    },
    // It verifies checksums in software, more slowly than the gateway does.
    Driver {
        name: "net_tap",
        package: "librte-net-tap",
        rx_checksums: false,
        max_mtu: Some(1500),
        ..OTHER_VIRTUAL
    },
    Driver { name: "net_pcap", receives_chains: true, ..UNFILTERED },
    Driver { name: "net_null", ..UNFILTERED },
    Driver { name: "net_ring", ..UNFILTERED },
];

impl Driver {
    fn find(name: &str) -> Option<&'static Self> {
        DRIVERS.iter().find(|driver| name.starts_with(driver.name))
    }

    /// The driver of a NIC, by the name that DPDK reports for it.
    pub(crate) fn of_nic(name: &str) -> &'static Self {
        Self::find(name).unwrap_or(&OTHER)
    }

    /// The driver of the virtual device with this name.
    pub(crate) fn of_virtual_device(name: &str) -> &'static Self {
        Self::find(name).unwrap_or(&OTHER_VIRTUAL)
    }

    /// The driver that takes the NIC with these vendor and device ids, and the model if it is known.
    pub fn of_pci_id((vendor, device): (u16, u16)) -> (&'static Self, Option<&'static Model>) {
        let is_it = |model: &&Model| model.devices.iter().any(|range| range.contains(&device));
        let mut drivers = DRIVERS.iter().filter(|driver| driver.vendor == vendor);
        let found = drivers.find_map(|driver| Some((driver, Some(driver.models.iter().find(is_it)?))));
        found.unwrap_or((&OTHER, None))
    }

    /// Whether `launch_time = "auto"` takes up this driver's offer of launch time on the NIC with these ids.
    pub(crate) fn trusts_launch_offer(&self, id: Option<(u16, u16)>) -> bool {
        let support = id.and_then(|id| Self::of_pci_id(id).1).map(|model| model.launch_time);
        !self.timing.offers_launch_blindly || matches!(support, Some(LaunchSupport::Since(_)))
    }

    /// The command that installs the driver on Debian.
    pub(crate) fn install_command(&self) -> String {
        format!("sudo apt install '{}*'", self.package)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ice_stamp_survives_the_driver_s_modulo() {
        let descriptor = |stamp: u64| (stamp % 1_000_000_000) >> 7 & 0x7_FFFF;
        for time in [1_800_000_000_123_456_789_u64, 999_999_999, 1_000_000_001, 1 << 40] {
            assert_eq!(descriptor(time & Driver::of_nic("net_ice").timing.stamp_mask), time >> 7 & 0x7_FFFF);
        }
    }

    #[test]
    fn no_name_hides_a_later_one() {
        DRIVERS.iter().for_each(|driver| assert_eq!(Driver::of_nic(driver.name).name, driver.name));
    }
}
