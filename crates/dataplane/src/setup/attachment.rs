//! What each kind of device needs, worked out before DPDK starts.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use config::{Config, Device, PACKET_OVERHEAD, STANDARD_MTU, VirtualDevice};

use super::placement::Queues;

/// The two sizes of buffer. Both divide a whole number of pages, as af_packet's frames must.
pub(super) const STANDARD_ROOM: usize = 2048;
pub(super) const JUMBO_ROOM: usize = 10240;
/// What shares a buffer with an IP packet: Ethernet, VLAN tags, and af_packet's own header.
const FRAMING: usize = 128;
/// Each of af_packet's two rings: 20 ms at 10 Gb/s, for a worker that shares its core.
const INTERFACE_RING_BYTES: usize = 32 << 20;
const LEAST_INTERFACE_FRAMES: usize = 64;
const LINK_ETHERNET: u8 = 1;

pub(super) fn room_for(mtu: usize) -> usize {
    if mtu + FRAMING <= STANDARD_ROOM { STANDARD_ROOM } else { JUMBO_ROOM }
}

pub(super) struct Attachment {
    /// DPDK's name for the port.
    pub(super) name: String,
    pub(super) eal_argument: String,
    pub(super) is_pci: bool,
    /// How many to use, if the device has them.
    pub(super) queues: Queues,
    pub(super) device_mtu: Option<usize>,
    /// The buffer size that its RX queues need.
    pub(super) rx_room: usize,
    /// Whether longer frames than that can arrive, as chains.
    pub(super) may_chain: bool,
    pub(super) filters_multicast: bool,
    /// Whether nothing real can come in on it.
    pub(super) deaf: bool,
    /// The Linux interface under it.
    pub(super) interface: Option<String>,
    /// Whether it reads a file, which can wait.
    pub(super) replay: bool,
    /// By RX queue: the buffers that the driver keeps a looped file in.
    pub(super) preloaded: Vec<usize>,
    held_open: Vec<OwnedFd>,
}

impl Attachment {
    pub(super) fn new(config: &Config, index: usize, workers: usize) -> anyhow::Result<Self> {
        let port = &config.ports[index];
        let mut attachment = Self {
            name: port.device.name().to_owned(),
            eal_argument: String::new(),
            is_pci: false,
            queues: Queues::both(workers),
            device_mtu: None,
            rx_room: room_for(port.mtu.unwrap_or(STANDARD_MTU)),
            may_chain: false,
            filters_multicast: false,
            deaf: false,
            interface: None,
            replay: false,
            preloaded: Vec::new(),
            held_open: Vec::new(),
        };
        let mut device = match &port.device {
            Device::Pci { address, arguments } => {
                ensure!(
                    Path::new("/sys/bus/pci/devices").join(address).exists(),
                    "this machine has no PCI device {address}; `lspci -D` lists those it has"
                );
                let eal_argument = format!("--allow={address}{arguments}");
                return Ok(Self {
                    eal_argument,
                    is_pci: true,
                    device_mtu: port.mtu,
                    filters_multicast: true,
                    ..attachment
                });
            }
            Device::Virtual(device) => device.clone(),
            Device::Interface(interface) => VirtualDevice {
                name: format!("net_af_packet_port{index}"),
                arguments: vec![("iface".into(), interface.clone())],
            },
        };
        let has = |key| device.values(key).next().is_some();
        attachment.deaf = device.is("net_null")
            || device.is("net_pcap") && !["rx_pcap", "rx_iface", "rx_iface_in", "iface"].into_iter().any(has);
        attachment.interface =
            device.values("iface").next().filter(|_| device.is("net_af_")).map(str::to_owned);
        if device.is("net_af_packet") {
            attachment.attach_interface(&mut device, config, index)?;
        } else if device.is("net_pcap") {
            attachment.attach_files(&device, workers)?;
            attachment.may_chain = attachment.preloaded.is_empty();
        } else if !device.is("net_null") && !device.is("net_ring") {
            // The far end of any other device may not know of more queues than it was asked for.
            attachment.queues = Queues::both(number(&device, "queue_count")?.unwrap_or(1));
            attachment.may_chain = true;
            attachment.filters_multicast = true;
        }
        for path in device.paths_mut() {
            attachment.disguise(path)?;
        }
        Ok(Self { eal_argument: format!("--vdev={device}"), name: device.name, ..attachment })
    }

    fn attach_files(&mut self, device: &VirtualDevice, workers: usize) -> anyhow::Result<()> {
        let count = |keys: &[&str]| keys.iter().map(|key| device.values(key).count()).sum::<usize>().max(1);
        let (rx, tx) = (count(&["rx_pcap", "rx_iface", "rx_iface_in"]), count(&["tx_pcap", "tx_iface"]));
        self.queues = Queues { rx, tx: tx.min(workers) };
        let looped = device.values("infinite_rx").any(|value| value == "1");
        for file in device.values("rx_pcap") {
            self.replay = true;
            let is_regular =
                std::fs::metadata(file).with_context(|| format!("cannot read {file}"))?.is_file();
            if is_regular {
                self.survey(file, looped).with_context(|| format!("cannot replay {file}"))?;
            }
        }
        for file in device.values("tx_pcap") {
            let folder = Path::new(file).parent().filter(|folder| !folder.as_os_str().is_empty());
            ensure!(folder.is_none_or(Path::is_dir), "cannot record to {file}: its folder does not exist");
        }
        Ok(())
    }

    /// Checks that a file is a capture and, if the driver is to load it whole, measures it.
    fn survey(&mut self, file: &str, looped: bool) -> anyhow::Result<()> {
        let mut reader = capture::Reader::new(File::open(file)?)?;
        let mut start = Vec::new();
        File::open(file)?.take(24).read_to_end(&mut start)?;
        match start[..] {
            [0x1F, 0x8B, ..] => bail!("DPDK reads no compressed capture; gunzip it first"),
            [_, _, 0xB2, 0xA1, .., link, _, _, _] | [0xA1, 0xB2, .., link] if link != LINK_ETHERNET => {
                bail!(
                    "DPDK replays only Ethernet captures; `xsgate convert` reads this one and writes Ethernet"
                )
            }
            _ => {}
        }
        if looped {
            let mut packets = 0;
            while let Some(record) = reader.next_record()? {
                packets += 1;
                if record.frame.is_ok_and(|frame| frame.len() > STANDARD_ROOM) {
                    self.rx_room = JUMBO_ROOM;
                }
            }
            // The driver leaks a burst of buffers each time that it finds nothing to repeat.
            ensure!(packets > 0, "it holds no packet to repeat");
            self.preloaded.push(packets);
        }
        Ok(())
    }

    fn attach_interface(
        &mut self,
        device: &mut VirtualDevice,
        config: &Config,
        index: usize,
    ) -> anyhow::Result<()> {
        let port = &config.ports[index];
        let name = device.values("iface").next().context("net_af_packet needs iface=NAME")?.to_owned();
        let mtu = dpdk::interface::mtu(&name)
            .map_err(|_| anyhow!("there is no interface {name}; `ip link` lists those there are"))?;
        let senders = config
            .streams
            .iter()
            .filter(|stream| stream.outputs.iter().any(|output| output.port == port.name));
        if let Some(needed) =
            senders.map(config::Stream::needed_mtu).chain(port.mtu).max().filter(|&needed| needed > mtu)
        {
            bail!(
                "{name} has an MTU of {mtu}, too small for packets of {needed} bytes; run \
                 `ip link set {name} mtu {needed}`, or keep `payload_size` to {} and leave `mtu` out",
                mtu.saturating_sub(PACKET_OVERHEAD)
            );
        }
        self.held_open.push(dpdk::interface::receive_all_multicast(&name).map_err(|error| {
            let fix = if error.is_permission_denied() {
                "; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN"
            } else {
                ""
            };
            anyhow!("cannot open {name}: {error}{fix}")
        })?);

        // One socket both sends and receives, and the kernel does not show a socket its own packets.
        self.queues = Queues::both(number(device, "qpairs")?.unwrap_or(1));
        if ["framesz", "blocksz", "framecnt"].iter().all(|key| device.values(key).next().is_none()) {
            let frame = room_for(mtu);
            let mut frames = (INTERFACE_RING_BYTES / frame / 2 + 1).next_power_of_two();
            let rings = 2 * self.queues.rx * config.ports.len();
            while frames > LEAST_INTERFACE_FRAMES && !dpdk::interface::can_lock_memory(rings * frames * frame)
            {
                frames /= 2;
            }
            let sizes = [("framesz", frame), ("blocksz", 2 * frame), ("framecnt", frames)];
            device.arguments.extend(sizes.map(|(key, size)| (key.to_owned(), size.to_string())));
        }
        self.rx_room = number(device, "framesz")?.unwrap_or(0).max(STANDARD_ROOM);
        Ok(())
    }

    /// DPDK's arguments cannot quote, so a folder with punctuation in its name goes by a descriptor.
    fn disguise(&mut self, path: &mut String) -> anyhow::Result<()> {
        if let Some((folder, file)) =
            path.rsplit_once('/').filter(|(folder, _)| folder.contains([',', '=', '[', ']']))
        {
            let opened = File::open(folder).with_context(|| format!("cannot open {folder}"))?;
            *path = format!("/proc/self/fd/{}/{file}", opened.as_raw_fd());
            self.held_open.push(opened.into());
        }
        Ok(())
    }

    pub(super) fn why_missing(&self) -> String {
        let name = &self.name;
        if self.is_pci {
            format!(
                "DPDK has no port at {name}; unless it is a ConnectX, bind it: dpdk-devbind.py --bind=vfio-pci {name}"
            )
        } else {
            format!("DPDK could not create {name}; check its arguments, and that its driver is installed")
        }
    }
}

fn number(device: &VirtualDevice, key: &str) -> anyhow::Result<Option<usize>> {
    let parse = |value: &str| {
        value.parse::<u16>().map(usize::from).with_context(|| format!("{key}={value} is not a number"))
    };
    device.values(key).next().map(parse).transpose()
}
