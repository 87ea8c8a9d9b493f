//! A port's `device` key.

use std::fmt;
use std::path::Path;

use serde::Deserialize;

/// Arguments of virtual devices whose values are paths.
const PATH_ARGUMENTS: [&str; 5] = ["rx_pcap", "tx_pcap", "socket", "path", "xdp_prog"];
const MAX_INTERFACE_NAME: usize = 15;

/// The device behind a port. The form of the `device` key tells which kind it is.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Device {
    /// A NIC that DPDK drives, written like `0000:17:00.0`.
    Pci {
        /// The PCI address with its domain, as DPDK names the port.
        address: String,
        /// The driver's arguments. The text is empty, or starts with a comma.
        arguments: String,
    },
    /// A DPDK virtual device, written like `net_pcap0,rx_pcap=in.pcap`.
    Virtual(VirtualDevice),
    /// A Linux interface with this name, used through DPDK's af_packet driver.
    Interface(String),
}

/// A DPDK virtual device and its arguments. `Display` writes it as DPDK's `--vdev` option takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VirtualDevice {
    /// The driver's name followed by an instance's, such as `net_pcap0`.
    pub name: String,
    /// The keys and values, in their order. A bare key has an empty value.
    pub arguments: Vec<(String, String)>,
}

impl Device {
    /// The PCI address, virtual device name or interface name, without arguments.
    pub fn name(&self) -> &str {
        match self {
            Self::Pci { address: name, .. }
            | Self::Virtual(VirtualDevice { name, .. })
            | Self::Interface(name) => name,
        }
    }
}

impl TryFrom<String> for Device {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
        let name = name.trim_end();
        if let Some(address) = pci_address(name) {
            return Ok(Self::Pci { address, arguments: arguments.to_owned() });
        }
        if name.starts_with("net_") {
            return VirtualDevice::parse(name, arguments).map(Self::Virtual);
        }
        let forbidden =
            |letter: char| letter.is_whitespace() || letter.is_control() || "/:,=".contains(letter);
        if (1..=MAX_INTERFACE_NAME).contains(&text.len()) && !text.contains(forbidden) {
            return Ok(Self::Interface(text.to_owned()));
        }
        Err(format!(
            "{text:?} is not a device; write a PCI address (\"0000:17:00.0\"), a DPDK virtual device \
             (\"net_pcap0,rx_pcap=in.pcap\") or a Linux interface (\"eth1\")"
        ))
    }
}

fn pci_address(text: &str) -> Option<String> {
    let hex = |digits: &str, max: u32| u32::from_str_radix(digits, 16).ok().filter(|&value| value <= max);
    let (rest, function) = text.rsplit_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus, device, function) =
        (hex(domain, u32::MAX)?, hex(bus, 255)?, hex(device, 31)?, hex(function, 7)?);
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}

impl VirtualDevice {
    fn parse(name: &str, arguments: &str) -> Result<Self, String> {
        let mut device = Self { name: name.to_owned(), arguments: Vec::new() };
        for argument in arguments.split(',').map(str::trim).filter(|argument| !argument.is_empty()) {
            let (key, value) = argument.split_once('=').unwrap_or((argument, ""));
            if value.is_empty() && PATH_ARGUMENTS.contains(&key) {
                return Err(format!("{key} names no file; write {key}=FILE"));
            }
            device.arguments.push((key.trim().to_owned(), value.trim().to_owned()));
        }
        Ok(device)
    }

    /// Whether the device belongs to a driver such as `net_pcap`.
    pub fn is(&self, driver: &str) -> bool {
        self.name.starts_with(driver)
    }

    /// Yields each value that the arguments give for `key`, which may be repeated.
    pub fn values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.arguments.iter().filter(move |(found, _)| found == key).map(|(_, value)| value.as_str())
    }

    /// Yields the values that are paths of files, so that the caller can rewrite them.
    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut String> {
        // memif's socket is an abstract name, not a file, unless `socket-abstract=no` is given.
        let abstract_socket = !self.values("socket-abstract").any(|value| value == "no");
        let is_vhost = self.is("net_vhost");
        let is_path = move |key: &str| match key {
            "socket" => !abstract_socket,
            "iface" => is_vhost,
            key => PATH_ARGUMENTS.contains(&key),
        };
        self.arguments.iter_mut().filter(move |(key, _)| is_path(key)).map(|(_, value)| value)
    }

    pub(crate) fn resolve_paths(&mut self, folder: &Path) {
        for path in self.paths_mut() {
            *path = folder.join(&path).to_string_lossy().into_owned();
        }
    }
}

/// Writes the device as DPDK's `--vdev` option takes it.
impl fmt::Display for VirtualDevice {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.name)?;
        self.arguments.iter().try_for_each(|(key, value)| match value.as_str() {
            "" => write!(out, ",{key}"),
            value => write!(out, ",{key}={value}"),
        })
    }
}
