//! What each kind of device needs, worked out before DPDK starts.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use config::{Config, Device, STANDARD_MTU, VirtualDevice};
use dpdk::DeviceInfo;

use crate::error::PortError;

/// The two sizes of buffer. Both divide a whole number of pages, as af_packet's frames must.
pub(super) const STANDARD_ROOM: usize = 2048;
pub(super) const JUMBO_ROOM: usize = 10240;
/// What shares a buffer with an IP packet: Ethernet, VLAN tags, and af_packet's own header.
const FRAMING: usize = 128;
/// Each of af_packet's two rings: 20 ms at 10 Gb/s, for a worker that shares its core.
const INTERFACE_RING_BYTES: usize = 32 << 20;
const MIN_INTERFACE_FRAMES: usize = 64;
const LINK_ETHERNET: u8 = 1;

/// The size of the buffers that hold packets of this MTU.
pub(super) fn room_for(mtu: usize) -> usize {
    if mtu + FRAMING <= STANDARD_ROOM { STANDARD_ROOM } else { JUMBO_ROOM }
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

    pub(super) fn limited_to(self, device: &DeviceInfo) -> Self {
        Self { rx: self.rx.min(device.max_rx_queues), tx: self.tx.min(device.max_tx_queues) }
    }
}

/// How one port's device is to be set up. [`new`](Self::new) looks only at the configuration,
/// [`examine`](Self::examine) reads files and interfaces, and [`prepare`](Self::prepare) opens them.
pub(super) struct DevicePlan {
    /// DPDK's name for the port.
    pub(super) name: String,
    /// The DPDK driver and its arguments, unless the device is on PCI.
    virtual_device: Option<VirtualDevice>,
    pub(super) is_pci: bool,
    /// How many queues to use, if the device has them.
    pub(super) queues: Queues,
    pub(super) device_mtu: Option<usize>,
    /// The buffer size that its RX queues need.
    pub(super) rx_room: usize,
    /// Whether longer frames than that can arrive, as chains.
    pub(super) may_chain: bool,
    /// Whether a chain that is sent would reach another program as a chain, which it may not expect.
    pub(super) passes_chains_on: bool,
    pub(super) filters_multicast: bool,
    /// Whether nothing real can be received on it.
    pub(super) is_send_only: bool,
    /// The Linux interface under it.
    pub(super) interface: Option<String>,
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
        let is_other = !is_pci && !["net_af_packet", "net_pcap", "net_null", "net_ring"].into_iter().any(is);
        let pcap_inputs = count(&["rx_pcap", "rx_iface", "rx_iface_in"]);
        let pcap_queues =
            Queues { rx: pcap_inputs.max(1), tx: count(&["tx_pcap", "tx_iface"]).clamp(1, workers) };
        Self {
            name: device.as_ref().map_or(port.device.name(), |device| &device.name).to_owned(),
            is_pci,
            queues: if is_pcap { pcap_queues } else { Queues::both(workers) },
            device_mtu: port.mtu.filter(|_| is_pci),
            rx_room: room_for(port.mtu.unwrap_or(STANDARD_MTU)),
            may_chain: is_pcap || is_other,
            passes_chains_on: is("net_memif"),
            filters_multicast: is_pci || is_other,
            is_send_only: is("net_null") || is_pcap && pcap_inputs + count(&["iface"]) == 0,
            interface: values("iface").next().filter(|_| is("net_af_")).map(str::to_owned),
            replay: is_pcap && count(&["rx_pcap"]) > 0,
            preloaded: Vec::new(),
            is_loopback: is("net_ring"),
            held_open: Vec::new(),
            virtual_device: device.clone(),
        }
    }

    /// Completes the plan from the host's files and interfaces, and changes none of them.
    pub(super) fn examine(&mut self, config: &Config, index: usize) -> Result<(), PortError> {
        let Some(device) = self.virtual_device.clone() else {
            let exists = Path::new("/sys/bus/pci/devices").join(&self.name).exists();
            return if exists { Ok(()) } else { Err(PortError::NoPciDevice(self.name.clone())) };
        };
        if device.is("net_af_packet") {
            // One socket both sends and receives, and the kernel does not show a socket its own packets.
            self.queues = Queues::both(number(&device, "qpairs")?.unwrap_or(1));
            self.examine_interface(device, config, index)?;
        } else if device.is("net_pcap") {
            self.examine_files(&device)?;
        } else if !device.is("net_null") && !device.is("net_ring") {
            // The far end of any other device may not know of more queues than it was asked for.
            self.queues = Queues::both(number(&device, "queue_count")?.unwrap_or(1));
        }
        Ok(())
    }

    fn examine_files(&mut self, device: &VirtualDevice) -> Result<(), PortError> {
        let looped = device.values("infinite_rx").any(|value| value == "1");
        for file in device.values("rx_pcap") {
            if std::fs::metadata(file).map_err(|error| PortError::Unreadable(file.into(), error))?.is_file() {
                self.examine_capture(file, looped)?;
            }
        }
        self.may_chain = self.preloaded.is_empty();
        for file in device.values("tx_pcap") {
            let folder = Path::new(file).parent().filter(|folder| !folder.as_os_str().is_empty());
            if folder.is_some_and(|folder| !folder.is_dir()) {
                return Err(PortError::NoFolder(file.into()));
            }
        }
        Ok(())
    }

    /// Checks that a file is a capture and, if the driver is to load it whole, measures it.
    fn examine_capture(&mut self, file: &str, looped: bool) -> Result<(), PortError> {
        let bad = |error| PortError::BadCapture(file.into(), error);
        let open = || File::open(file).map_err(|error| bad(error.into()));
        let (mut reader, mut start) = (capture::Reader::new(open()?).map_err(bad)?, Vec::new());
        open()?.take(24).read_to_end(&mut start).map_err(|error| bad(error.into()))?;
        match start[..] {
            [0x1F, 0x8B, ..] => return Err(PortError::CompressedCapture(file.into())),
            [_, _, 0xB2, 0xA1, .., link, _, _, _] | [0xA1, 0xB2, .., link] if link != LINK_ETHERNET => {
                return Err(PortError::NotEthernet(file.into()));
            }
            _ => {}
        }
        if looped {
            let mut packets = 0;
            while let Some(record) = reader.next_record().map_err(bad)? {
                packets += 1;
                if record.frame.is_ok_and(|frame| frame.len() > STANDARD_ROOM) {
                    self.rx_room = JUMBO_ROOM;
                }
            }
            // The driver leaks a burst of buffers each time that it finds nothing to repeat.
            if packets == 0 {
                return Err(PortError::EmptyLoop(file.into()));
            }
            self.preloaded.push(packets);
        }
        Ok(())
    }

    /// Checks the interface's MTU, and sizes af_packet's rings for it.
    fn examine_interface(
        &mut self,
        mut device: VirtualDevice,
        config: &Config,
        index: usize,
    ) -> Result<(), PortError> {
        let (port, name) =
            (&config.ports[index], self.interface.clone().ok_or(PortError::InterfaceNotNamed)?);
        let mtu = dpdk::interface::mtu(&name).map_err(|_| PortError::NoInterface(name.clone()))?;
        let sends_here =
            |stream: &&config::Stream| stream.outputs.iter().any(|output| output.port == port.name);
        let needed =
            config.streams.iter().filter(sends_here).map(config::Stream::needed_mtu).chain(port.mtu).max();
        if let Some(needed) = needed.filter(|&needed| needed > mtu) {
            return Err(PortError::InterfaceMtu { name, mtu, needed });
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
        if let Some(name) = self.interface.as_ref().filter(|_| device.is("net_af_packet")) {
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
        if self.is_pci {
            PortError::NotBound(self.name.clone())
        } else {
            PortError::NotCreated(self.name.clone())
        }
    }
}

fn number(device: &VirtualDevice, key: &'static str) -> Result<Option<usize>, PortError> {
    let parse = |value: &str| {
        value.parse::<u16>().map(usize::from).map_err(|_| PortError::NotANumber(key, value.into()))
    };
    device.values(key).next().map(parse).transpose()
}
