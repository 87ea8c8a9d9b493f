//! Why ports and workers do not start. Each message names the cause and the fix.

use std::fmt;
use std::io::{self, ErrorKind};

/// Why a gateway did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// A port could not be set up.
    #[error("port `{0}`: {1}")]
    Port(String, PortError),
    /// The command line and the configuration disagree on hugepages.
    #[error("--no-huge contradicts hugepages = \"require\"; drop one")]
    HugepagesContradicted,
    /// Hugepages are required, and too few are free.
    #[error("{0}")]
    TooFewHugepages(MemoryAdvice),
    /// A pool could not be created, even at its smallest.
    #[error("{0}: {1}")]
    NoMemory(MemoryAdvice, dpdk::Error),
    /// The control thread's affinity could not be set.
    #[error("cannot move the control thread off the workers' cores: {0}")]
    ControlAffinity(io::Error),
    /// DPDK's environment did not start.
    #[error(
        "DPDK did not start: {}. Its own words are above ({cause}). It was given: {}",
        likely_cause(cause, *has_user_arguments),
        arguments.join(" ")
    )]
    Eal {
        /// DPDK's error.
        cause: dpdk::Error,
        /// All the arguments that DPDK was given.
        arguments: Vec<String>,
        /// Whether some of them came from the command line.
        has_user_arguments: bool,
    },
    /// No unused SSRC could be recorded for a key of the stream with this name.
    #[error("stream `{0}`: {1}")]
    NoSrtpSession(String, String),
    /// A worker did not start.
    #[error(transparent)]
    Worker(#[from] WorkerError),
}

fn likely_cause(error: &dpdk::Error, has_user_arguments: bool) -> &'static str {
    match error.kind() {
        ErrorKind::InvalidInput if has_user_arguments => {
            "it does not understand an argument after `--`; check those"
        }
        ErrorKind::InvalidInput => "it does not understand a device's arguments, or a driver is missing",
        ErrorKind::PermissionDenied => {
            "it may not use hugepages or a device; run as root, or set hugepages = \"off\" if there is no NIC"
        }
        ErrorKind::OutOfMemory => "it could not map its memory; reserve more hugepages, or lift `ulimit -v`",
        _ => "a device could not be set up; check its `device`, and that its driver is installed",
    }
}

/// How much memory the streams want, and how to make room for it.
#[derive(Clone, Copy, Debug)]
pub struct MemoryAdvice {
    pub(crate) wanted_megabytes: usize,
    /// With hugepages: the megabytes that are free, and the value of `vm.nr_hugepages` that would be enough.
    pub(crate) hugepages: Option<(usize, usize)>,
}

impl fmt::Display for MemoryAdvice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the streams want {} MB of ", self.wanted_megabytes)?;
        match self.hugepages {
            Some((free, pages)) => write!(
                out,
                "hugepages and {free} MB are free; reserve them with `sudo sysctl vm.nr_hugepages={pages}`"
            ),
            None => out.write_str("memory; free some, or lower `mbufs`, `reorder_window` or `delay`"),
        }
    }
}

/// Why the workers did not start, or did not end well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WorkerError {
    /// The thread could not be created.
    #[error("cannot start a worker: {0}")]
    Spawn(io::Error),
    /// The thread could not be pinned to this core.
    #[error("this process may not run on core {0}; choose another in `workers`")]
    CoreNotAllowed(usize),
    /// DPDK did not register the thread.
    #[error("DPDK has no room for another worker: {0}")]
    NoLcore(dpdk::Error),
    /// The worker with this number panicked.
    #[error("worker {0} crashed")]
    Crashed(usize),
    /// The port with this name has lost its set-up.
    #[error("port `{0}`: its NIC was reset, and carries nothing until the gateway is started again")]
    PortReset(String),
}

/// Why a port could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PortError {
    /// The host has no device at this PCI address.
    #[error("this machine has no PCI device {0}; `lspci -D` lists those it has")]
    NoPciDevice(String),
    /// No DPDK driver has taken the device at this PCI address.
    #[error("DPDK has no port at {0}; unless it is a ConnectX, bind it: dpdk-devbind.py --bind=vfio-pci {0}")]
    NotBound(String),
    /// The NIC at this address is ready for DPDK, and no driver has taken it. The command installs its driver.
    #[error("DPDK has no port at {0}; its driver is missing, or has failed above; install it: {1}")]
    NoDriver(String, String),
    /// DPDK did not create this virtual device. The command installs its driver.
    #[error("DPDK could not create {0}; check its arguments, and that its driver is installed: {1}")]
    NotCreated(String, String),
    /// The port could not be kept from taking the kernel's traffic.
    #[error("the NIC could not be set to leave the kernel its traffic: {0}")]
    NotIsolated(dpdk::Error),
    /// A worker would need buffers for jumbo frames, and receives from AF_XDP.
    #[error(
        "AF_XDP takes packets of at most {0} bytes, on any port of the same worker; lower `payload_size` and `mtu`, \
         or write the interface's name as the `device`"
    )]
    TooLongForXdp(usize),
    /// A device argument, given with its value, should be a number.
    #[error("{0}={1} is not a number")]
    NotANumber(&'static str, String),
    /// An af_packet device names no interface.
    #[error("net_af_packet needs iface=NAME")]
    InterfaceNotNamed,
    /// The host has no interface of this name.
    #[error("there is no interface {0}; `ip link` lists those there are")]
    NoInterface(String),
    /// A Linux interface cannot carry the configured packets.
    #[error(
        "{name} has an MTU of {mtu}, too small for packets of {needed} bytes; run `ip link set {name} mtu {needed}`, \
         or keep `payload_size` to {max_payload} and leave `mtu` out"
    )]
    InterfaceMtu {
        /// The interface's name.
        name: String,
        /// Its MTU.
        mtu: usize,
        /// The MTU that the configuration needs.
        needed: usize,
        /// The largest `payload_size` that fits the interface.
        max_payload: usize,
    },
    /// This Linux interface could not be opened.
    #[error(
        "cannot open {0}: {1}{fix}",
        fix = if .1.is_permission_denied() { "; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN" } else { "" }
    )]
    InterfaceNotOpened(String, dpdk::Error),
    /// This file or folder could not be read.
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    /// This file is not a sound capture.
    #[error("cannot replay {0}: {1}")]
    BadCapture(String, capture::ReadError),
    /// This capture is compressed.
    #[error("cannot replay {0}: DPDK reads no compressed capture; gunzip it first")]
    CompressedCapture(String),
    /// This capture has another link type than Ethernet.
    #[error(
        "cannot replay {0}: DPDK replays only Ethernet captures; `xsgate convert` reads this one and writes Ethernet"
    )]
    NotEthernet(String),
    /// This capture is to be looped, and is empty.
    #[error("cannot replay {0}: it holds no packet to repeat")]
    EmptyLoop(String),
    /// This file cannot be recorded to.
    #[error("cannot record to {0}: its folder does not exist")]
    NoFolder(String),
    /// The port's `mtu` is above this limit of the device.
    #[error("the device's MTU is at most {0}; lower `mtu`")]
    MtuTooLarge(usize),
    /// The driver did not describe the device.
    #[error("{0}")]
    NoInfo(dpdk::Error),
    /// The device did not start.
    #[error("the device did not start: {0}")]
    NotStarted(dpdk::Error),
    /// The device did not start, and launch time had been asked of it.
    #[error(
        "the device did not start with launch time, which some offer but lack; try launch_time = \"software\": {0}"
    )]
    NotStartedWithLaunchTime(dpdk::Error),
    /// Hardware launch time is demanded of this driver, which has none.
    #[error(
        "its driver, {0}, offers no launch time; set launch_time = \"auto\", or for a ConnectX-6 Dx add \
         \",tx_pp=500\" to `device`"
    )]
    NoLaunchTime(String),
    /// DPDK did not register the mbuf field for timestamps.
    #[error("DPDK has no room for timestamps in its buffers: {0}")]
    NoTimestampField(dpdk::Error),
    /// The NIC's clock, which launch time needs, does not run.
    #[error("the NIC offers launch time, but its clock cannot be read; set launch_time = \"software\"")]
    ClockUnreadable,
    /// The real-time clock of the ConnectX at this address cannot be read.
    #[error(
        "the NIC's real-time clock cannot be read; it needs REAL_TIME_CLOCK_ENABLE=1 in its firmware, DPDK 22.11.2, \
         and permission to write /sys/bus/pci/devices/{0}/resource0, which `set-up-host PAGES {0}` gives the service"
    )]
    NoRealTimeClock(String),
}
