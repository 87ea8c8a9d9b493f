//! What each kind of device needs, worked out before DPDK starts.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

use config::{Config, Device, STANDARD_MTU, Stream, Subnet, VirtualDevice};
use dpdk::DeviceInfo;

use super::captures::examine_captures;
use crate::error::PortError;
use crate::nic::{DESCRIPTORS, Driver, PciDevice, QueueCount, Request};

/// The two sizes of buffer. Both divide a whole number of pages, as af_packet's frames must.
pub(super) const STANDARD_ROOM: usize = 2048;
pub(super) const JUMBO_ROOM: usize = 10240;
/// What shares a buffer with an IP packet: Ethernet, VLAN tags, and af_packet's own header.
const FRAMING: usize = 128;
/// The longest packet that a standard buffer holds.
pub(super) const MAX_STANDARD_MTU: usize = STANDARD_ROOM - FRAMING;
/// Each of af_packet's two rings: 20 ms at 10 Gb/s, for a worker that shares its core.
const INTERFACE_RING_BYTES: usize = 32 << 20;
const MIN_INTERFACE_FRAMES: usize = 64;

/// The size of the buffers that hold packets of this MTU.
pub(super) fn room_for(mtu: usize) -> usize {
    if mtu <= MAX_STANDARD_MTU { STANDARD_ROOM } else { JUMBO_ROOM }
}

#[derive(Clone, Copy)]
pub(super) struct Queues {
    pub(super) rx: usize,
    pub(super) tx: usize,
}

impl Queues {
    pub(super) fn both(count: usize) -> Self {
        Self { rx: count, tx: count }
    }

    pub(super) fn limited_to(self, device: &DeviceInfo, driver: &Driver) -> Self {
        let rx = self.rx.min(device.max_rx_queues);
        let rx = if driver.queues == QueueCount::PowerOfTwo { 1 << rx.max(1).ilog2() } else { rx };
        Self { rx, tx: self.tx.min(device.max_tx_queues) }
    }
}

/// How a port uses a Linux interface.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InterfaceUse {
    /// Through af_packet, which leaves the kernel its copy of each frame.
    Packet,
    /// Through libpcap, which does the same.
    Pcap,
    /// Through AF_XDP, which takes every frame from the kernel.
    Xdp,
    /// The port is on the interface's NIC, and takes only its own flows.
    SharedNic,
}

/// How one port's device is to be set up. [`new`](Self::new) looks only at the configuration,
/// [`examine`](Self::examine) reads files and interfaces, and [`prepare`](Self::prepare) opens them.
pub(super) struct DevicePlan {
    /// DPDK's name for the port.
    pub(super) name: String,
    /// The DPDK driver and its arguments, unless the device is on PCI.
    virtual_device: Option<VirtualDevice>,
    /// For a NIC this is judged by its PCI id, until DPDK has named it.
    pub(super) driver: &'static Driver,
    /// What the device is to be asked for.
    pub(super) request: Request,
    /// How many queues to use, if the device has them.
    pub(super) queues: Queues,
    /// The buffer size that its RX queues need.
    pub(super) rx_room: usize,
    /// Whether nothing real can be received on it.
    pub(super) is_send_only: bool,
    /// Whether the gateway speaks ARP and IGMP on it.
    pub(super) is_host: bool,
    pub(super) interface: Option<(String, InterfaceUse)>,
    /// Whether it reads a file, which can wait.
    pub(super) replay: bool,
    /// By RX queue: the buffers that the driver keeps a looped file in.
    pub(super) preloaded: Vec<usize>,
    /// Whether it receives what it sends.
    pub(super) is_loopback: bool,
    held_open: Vec<OwnedFd>,
}

impl DevicePlan {
    pub(super) fn new(config: &Config, index: usize, workers: usize) -> Self {
        let port = &config.ports[index];
        let device = match &port.device {
            Device::Pci { .. } => None,
            Device::Virtual(device) => Some(device.clone()),
            Device::Interface(interface) => Some(VirtualDevice {
                name: format!("net_af_packet_port{index}"),
                arguments: vec![("iface".into(), interface.clone())],
            }),
        };
        let is = |driver| device.as_ref().is_some_and(|device| device.is(driver));
        let values = |key| device.iter().flat_map(move |device| device.values(key));
        let count = |keys: &[&'static str]| keys.iter().flat_map(|key| values(key)).count();
        let (is_pci, is_pcap) = (device.is_none(), is("net_pcap"));
        let driver =
            device.as_ref().map_or(Driver::of_nic(""), |device| Driver::of_virtual_device(&device.name));
        let uses = [
            ("net_af_packet", "iface", InterfaceUse::Packet),
            ("net_af_xdp", "iface", InterfaceUse::Xdp),
            ("net_pcap", "iface", InterfaceUse::Pcap),
            ("net_pcap", "tx_iface", InterfaceUse::Pcap),
        ];
        let mut uses = uses.into_iter().filter(|&(driver, ..)| is(driver));
        let interface = uses.find_map(|(_, key, usage)| Some((values(key).next()?.to_owned(), usage)));
        let pcap_inputs = count(&["rx_pcap", "rx_iface", "rx_iface_in"]);
        let pcap_queues =
            Queues { rx: pcap_inputs.max(1), tx: count(&["tx_pcap", "tx_iface"]).clamp(1, workers) };
        Self {
            name: device.as_ref().map_or(port.device.name(), |device| &device.name).to_owned(),
            driver,
            request: Request {
                name: port.name.clone(),
                launch_time: port.launch_time,
                mtu: port.mtu.filter(|_| is_pci),
                scatter: driver.receives_chains,
                gather: may_share_payloads(config, &port.name),
                pci: is_pci.then(PciDevice::default),
            },
            queues: if is_pcap { pcap_queues } else { Queues::both(workers) },
            rx_room: room_for(port.mtu.unwrap_or(STANDARD_MTU)),
            is_send_only: is("net_null") || is_pcap && pcap_inputs + count(&["iface"]) == 0,
            is_host: port.is_host() || interface.is_some(),
            interface,
            replay: is_pcap && count(&["rx_pcap"]) > 0,
            preloaded: Vec::new(),
            is_loopback: is("net_ring"),
            held_open: Vec::new(),
            virtual_device: device.clone(),
        }
    }

    /// A plan that is complete only in its interface. Making it reads no capture file.
    pub(super) fn with_interface(config: &Config, index: usize) -> Self {
        let mut plan = Self::new(config, index, 1);
        if plan.is_pci() {
            let _ = plan.examine(config, index);
        }
        plan
    }

    pub(super) fn is_pci(&self) -> bool {
        self.request.pci.is_some()
    }

    pub(super) fn uses(&self, usage: InterfaceUse) -> bool {
        self.interface.as_ref().is_some_and(|interface| interface.1 == usage)
    }

    /// The port's configured address, or else that of its Linux interface.
    pub(super) fn subnet(&self, port: &config::Port) -> Option<Subnet> {
        let of_kernel = || dpdk::kernel::address_of(&self.interface.as_ref()?.0);
        port.address.or_else(|| of_kernel().and_then(|(host, prefix)| Subnet::new(host, prefix)))
    }

    /// The buffers that the driver holds for each of its RX and TX queues.
    pub(super) fn descriptors(&self) -> usize {
        match self.is_pci() {
            true => DESCRIPTORS,
            // It has a second ring each way, for buffers that the kernel has finished with.
            false if self.uses(InterfaceUse::Xdp) => 2 * DESCRIPTORS,
            false => 0,
        }
    }

    /// Completes the plan from the host's files and interfaces, and changes none of them.
    pub(super) fn examine(&mut self, config: &Config, index: usize) -> Result<(), PortError> {
        let Some(device) = self.virtual_device.clone() else {
            let pci = PciDevice::read(&self.name).ok_or_else(|| PortError::NoPciDevice(self.name.clone()))?;
            self.driver = pci.id.map_or(self.driver, |id| Driver::of_pci_id(id).0);
            self.interface = pci.interface.clone().map(|name| (name, InterfaceUse::SharedNic));
            self.rx_room = self.rx_room.max(room_for(pci.kernel_mtu.unwrap_or(0)));
            self.request.pci = Some(pci);
            return Ok(());
        };
        if let QueueCount::Argument(key) = self.driver.queues {
            self.queues = Queues::both(number(&device, key)?.unwrap_or(1));
        }
        if device.is("net_pcap") {
            let looped = examine_captures(&device)?;
            if looped.iter().any(|file| file.longest_frame > STANDARD_ROOM) {
                self.rx_room = JUMBO_ROOM;
            }
            self.preloaded = looped.iter().map(|file| file.packets).collect();
            self.request.scatter = looped.is_empty();
        } else if device.is("net_af_packet") {
            self.examine_interface(device, config, index)?;
        } else if let Some((name, _)) = &self.interface {
            interface_mtu(name)?;
        }
        Ok(())
    }

    /// Checks the interface's MTU, and gives af_packet the arguments that the configuration has left out.
    fn examine_interface(
        &mut self,
        mut device: VirtualDevice,
        config: &Config,
        index: usize,
    ) -> Result<(), PortError> {
        let (port, (name, _)) =
            (&config.ports[index], self.interface.clone().ok_or(PortError::InterfaceNotNamed)?);
        let mtu = interface_mtu(&name)?;
        let needed =
            streams_sent_on(config, &port.name).map(|it| it.needed_mtu_on(&port.name)).chain(port.mtu).max();
        if let Some(needed) = needed.filter(|&needed| needed > mtu) {
            let fitting = streams_sent_on(config, &port.name).map(|it| it.max_payload_on(&port.name, mtu));
            let max_payload = fitting.min().unwrap_or(mtu.saturating_sub(config::PACKET_OVERHEAD));
            return Err(PortError::InterfaceMtu { name, mtu, needed, max_payload });
        }
        // tcpdump sees only what passes the queueing discipline. On `lo` it sees each frame arrive instead.
        if device.values("qdisc_bypass").next().is_none() && !dpdk::interface::is_loopback(&name) {
            device.arguments.push(("qdisc_bypass".into(), "0".into()));
        }
        if ["framesz", "blocksz", "framecnt"].iter().all(|key| device.values(key).next().is_none()) {
            let frame = room_for(mtu);
            let mut frames = (INTERFACE_RING_BYTES / frame / 2 + 1).next_power_of_two();
            let rings = 2 * self.queues.rx * config.ports.len();
            while frames > MIN_INTERFACE_FRAMES && !dpdk::interface::can_lock_memory(rings * frames * frame) {
                frames /= 2;
            }
            let sizes = [("framesz", frame), ("blocksz", 2 * frame), ("framecnt", frames)];
            device.arguments.extend(sizes.map(|(key, size)| (key.to_owned(), size.to_string())));
        }
        self.rx_room = number(&device, "framesz")?.unwrap_or(0).max(STANDARD_ROOM);
        self.virtual_device = Some(device);
        Ok(())
    }

    /// Opens what the device needs held open, and returns the argument that names the device to DPDK.
    pub(super) fn prepare(&mut self, configured: &Device) -> Result<String, PortError> {
        if let Device::Pci { address, arguments } = configured {
            return Ok(format!("--allow={address}{arguments}"));
        }
        let mut device = self.virtual_device.clone().expect("a device that is not on PCI is virtual");
        if let Some((name, InterfaceUse::Packet | InterfaceUse::Xdp)) = &self.interface {
            let socket = dpdk::interface::receive_all_multicast(name);
            self.held_open.push(socket.map_err(|error| PortError::InterfaceNotOpened(name.clone(), error))?);
        }
        device.paths_mut().try_for_each(|path| self.avoid_punctuation(path))?;
        Ok(format!("--vdev={device}"))
    }

    /// DPDK's arguments cannot quote, so a folder with punctuation in its name is named by a descriptor.
    fn avoid_punctuation(&mut self, path: &mut String) -> Result<(), PortError> {
        if let Some((folder, file)) =
            path.rsplit_once('/').filter(|(folder, _)| folder.contains([',', '=', '[', ']']))
        {
            let opened = File::open(folder).map_err(|error| PortError::Unreadable(folder.into(), error))?;
            *path = format!("/proc/self/fd/{}/{file}", opened.as_raw_fd());
            self.held_open.push(opened.into());
        }
        Ok(())
    }

    /// The error for when DPDK has started without this device.
    pub(super) fn missing(&self) -> PortError {
        let (name, install) = (self.name.clone(), self.driver.install_command());
        match &self.request.pci {
            Some(pci) if pci.is_bound_for_dpdk => PortError::NoDriver(name, install),
            Some(_) => PortError::NotBound(name),
            None => PortError::NotCreated(name, install),
        }
    }
}

fn interface_mtu(name: &str) -> Result<usize, PortError> {
    dpdk::interface::mtu(name).map_err(|_| PortError::NoInterface(name.to_owned()))
}

/// Intel's drivers give up their fastest transmit path on a port that gathers. So a port does not gather if it
/// starts with streams, and none of them has a second output.
fn may_share_payloads(config: &Config, port: &str) -> bool {
    streams_sent_on(config, port).map(|stream| stream.outputs.len()).max() != Some(1)
}

fn streams_sent_on<'a>(config: &'a Config, port: &'a str) -> impl Iterator<Item = &'a Stream> {
    config.streams.iter().filter(move |stream| stream.outputs.iter().any(|output| output.port == port))
}

fn number(device: &VirtualDevice, key: &'static str) -> Result<Option<usize>, PortError> {
    let parse = |value: &str| {
        value.parse::<u16>().map(usize::from).map_err(|_| PortError::NotANumber(key, value.into()))
    };
    device.values(key).next().map(parse).transpose()
}
