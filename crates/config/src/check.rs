//! The checks that involve more than one key, or the machine.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use engine::{Mode, Uncarried};

use crate::error::nearest;
use crate::{
    ClockSource, Config, Device, Flow, MAX_OUTPUTS, MAX_PORTS, MAX_STREAMS, PACKET_OVERHEAD, Port, Stream,
};

const CORES: &str = "/sys/devices/system/cpu";

pub(crate) struct Fault {
    /// Such as `stream.2.input.0.port`.
    pub(crate) key: String,
    pub(crate) message: String,
}

macro_rules! refuse {
    ($key:literal, $($message:tt)+) => {
        return Err(Fault { key: format!($key), message: format!($($message)+) })
    };
}

pub(crate) use refuse;

pub(crate) fn check(config: &Config) -> Result<(), Fault> {
    if let Some(cores) = &config.dpdk.workers {
        workers(cores)?;
    }
    ports(&config.ports)?;
    capture_files(&config.ports)?;
    description_files(config)?;
    clock(config)?;
    if config.streams.len() > MAX_STREAMS {
        refuse!(
            "stream.{MAX_STREAMS}",
            "a gateway carries at most {MAX_STREAMS} streams; split them over two"
        );
    }
    let mut flows = Flows::default();
    for (index, stream) in config.streams.iter().enumerate() {
        if config.streams[..index].iter().any(|earlier| earlier.name == stream.name) {
            refuse!("stream.{index}.name", "two streams are named `{}`; rename one", stream.name);
        }
        flows.inputs(config, index, stream)?;
        flows.outputs(config, index, stream)?;
        rtcp(config, index, stream)?;
        payload_formats(index, stream)?;
    }
    Ok(())
}

fn payload_formats(index: usize, stream: &Stream) -> Result<(), Fault> {
    let description = stream.description.as_ref().filter(|_| stream.mode != Mode::Passthrough);
    if let Some((given, described)) = stream.input_format.zip(description.and_then(|it| it.payload_format()))
        && given != described
    {
        refuse!(
            "stream.{index}.input_format",
            "the input's SDP describes {described}, not {given}; remove this key"
        );
    }
    match stream.settings().check(description.is_some_and(|it| it.is_interlaced())) {
        Err(fault @ Uncarried::PayloadSize) => refuse!("stream.{index}.payload_size", "{fault}"),
        Err(fault @ Uncarried::ConstantPackets) => refuse!("stream.{index}.constant_packets", "{fault}"),
        Err(fault) => refuse!("stream.{index}.mode", "{fault}"),
        Ok(()) => Ok(()),
    }
}

fn rtcp(config: &Config, index: usize, stream: &Stream) -> Result<(), Fault> {
    for (number, output) in stream.outputs.iter().enumerate().filter(|(_, output)| output.circuit_breaker) {
        if !stream.rtcp {
            refuse!(
                "stream.{index}.output.{number}.circuit_breaker",
                "a circuit breaker acts on RTCP reports; add rtcp = true to the stream"
            );
        }
        if output.address.0.ip().is_multicast() {
            refuse!(
                "stream.{index}.output.{number}.circuit_breaker",
                "circuit breakers are for unicast outputs; remove this one"
            );
        }
    }
    let inputs = stream.inputs.iter().map(|input| (&input.port, input.address.0.port()));
    let outputs = stream
        .outputs
        .iter()
        .map(|output| (&output.port, output.address.0.port().max(output.source_port.unwrap_or(0))));
    for (name, udp_port) in inputs.chain(outputs).filter(|_| stream.rtcp) {
        if udp_port == u16::MAX {
            refuse!("stream.{index}.rtcp", "RTCP needs the UDP port after {udp_port}; use a lower one");
        }
        if config.port_index(name).is_some_and(|port| config.ports[port].address.is_none()) {
            refuse!("stream.{index}.rtcp", "RTCP on port `{name}` needs an `address` there; add one");
        }
    }
    Ok(())
}

fn clock(config: &Config) -> Result<(), Fault> {
    match (config.clock.source, &config.clock.port) {
        (Some(ClockSource::Ptp), None) => {
            refuse!("clock.source", "PTP needs a port to listen on; add `port` to [clock]")
        }
        (Some(ClockSource::Ptp), Some(name)) => {
            let port = port_of(config, "clock", name)?;
            if config.ports[port].address.is_none() {
                refuse!("port.{port}.name", "port `{name}` follows PTP, so it needs an `address`; add one");
            }
        }
        (_, Some(_)) => refuse!("clock.port", "`port` is for PTP; add source = \"ptp\", or remove it"),
        (_, None) => {}
    }
    Ok(())
}

fn workers(cores: &[usize]) -> Result<(), Fault> {
    // Not the affinity mask, which leaves out the isolated cores that workers should run on.
    let exists = |core: usize| Path::new(CORES).join(format!("cpu{core}")).exists();
    if cores.is_empty() {
        refuse!("dpdk.workers", "`workers` is empty; list a core, or remove the key to use the last core");
    }
    for (index, &core) in cores.iter().enumerate() {
        if cores[..index].contains(&core) {
            refuse!("dpdk.workers.{index}", "core {core} is listed twice; give each worker its own core");
        }
        if exists(0) && !exists(core) {
            let last = (0..).take_while(|&core| exists(core)).count() - 1;
            refuse!(
                "dpdk.workers.{index}",
                "this machine has no core {core}; choose workers from 0 to {last}"
            );
        }
    }
    Ok(())
}

fn ports(ports: &[Port]) -> Result<(), Fault> {
    if ports.is_empty() {
        refuse!("port", "there is no port; add a [[port]] table with a `name` and a `device`");
    }
    if ports.len() > MAX_PORTS {
        refuse!("port.{MAX_PORTS}", "a gateway has at most {MAX_PORTS} ports; remove some");
    }
    for (index, port) in ports.iter().enumerate() {
        let (earlier, device) = (&ports[..index], port.device.name());
        if earlier.iter().any(|other| other.name == port.name) {
            refuse!("port.{index}.name", "two ports are named `{}`; rename one", port.name);
        }
        if let Some(other) = earlier.iter().find(|other| other.device.name() == device) {
            let fix = match port.device {
                Device::Virtual(_) => "give each virtual device its own number",
                _ => "one port can serve both inputs and outputs",
            };
            refuse!("port.{index}.device", "{device} is the device of port `{}` too; {fix}", other.name);
        }
        match (port.gateway, port.address) {
            (Some(_), None) => {
                refuse!("port.{index}.gateway", "a port with a `gateway` needs an `address`; add one")
            }
            (Some(gateway), Some(subnet)) if !subnet.contains(gateway) => refuse!(
                "port.{index}.gateway",
                "the gateway {gateway} is outside {}/{}; name a router on the port's own network",
                subnet.host,
                subnet.prefix
            ),
            _ => {}
        }
    }
    Ok(())
}

/// DPDK empties a file that it records to, so that must not be one that is used for anything else.
fn capture_files(ports: &[Port]) -> Result<(), Fault> {
    let files = |key: &'static str| {
        ports.iter().enumerate().flat_map(move |(index, port)| match &port.device {
            Device::Virtual(device) => device.values(key).map(|file| (index, identity(file))).collect(),
            _ => Vec::new(),
        })
    };
    let mut used: Vec<PathBuf> = files("rx_pcap").map(|(_, file)| file).collect();
    for (index, file) in files("tx_pcap").filter(|(_, file)| file != Path::new("/dev/null")) {
        if used.contains(&file) {
            refuse!(
                "port.{index}.device",
                "recording would overwrite {}, which is in use; name another file",
                file.display()
            );
        }
        used.push(file);
    }
    Ok(())
}

/// An output's file is written over, so it must be that of one output or of one pair.
fn description_files(config: &Config) -> Result<(), Fault> {
    let read: Vec<_> = config
        .streams
        .iter()
        .flat_map(|stream| &stream.inputs)
        .flat_map(|input| &input.sdp)
        .map(identity)
        .collect();
    let mut written = HashMap::new();
    for (index, stream) in config.streams.iter().enumerate() {
        for (number, file) in stream
            .outputs
            .iter()
            .enumerate()
            .filter_map(|(number, output)| Some((number, output.sdp.as_ref()?)))
        {
            let (owner, legs) = written.entry(identity(file)).or_insert((index, 0));
            *legs += 1;
            if *owner != index || *legs > 2 || read.contains(&identity(file)) {
                refuse!(
                    "stream.{index}.output.{number}.sdp",
                    "{} is in use; only the two outputs of a pair can share a file",
                    file.display()
                );
            }
            if file.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
                refuse!(
                    "stream.{index}.output.{number}.sdp",
                    "the folder of {} does not exist; create it",
                    file.display()
                );
            }
        }
    }
    Ok(())
}

pub(crate) fn identity(file: impl AsRef<Path>) -> PathBuf {
    let file = file.as_ref();
    std::fs::canonicalize(file).or_else(|_| std::path::absolute(file)).unwrap_or_else(|_| file.into())
}

fn port_of(config: &Config, key: &str, name: &str) -> Result<usize, Fault> {
    match config.port_index(name) {
        Some(index) => Ok(index),
        None => {
            let guess = nearest(name, config.ports.iter().map(|port| port.name.as_str())).unwrap_or_default();
            refuse!("{key}.port", "no [[port]] is named `{name}`; did you mean `{guess}`?")
        }
    }
}

/// The flows taken so far, with the names of their streams.
#[derive(Default)]
struct Flows<'a> {
    received: HashMap<(usize, Flow), Vec<Receiver<'a>>>,
    sent: HashMap<(usize, Flow, Option<u16>), &'a str>,
}

struct Receiver<'a> {
    source: Option<Ipv4Addr>,
    stream: &'a str,
}

impl<'a> Flows<'a> {
    fn inputs(&mut self, config: &Config, index: usize, stream: &'a Stream) -> Result<(), Fault> {
        if !(1..=2).contains(&stream.inputs.len()) {
            refuse!("stream.{index}.input", "a stream needs one input, or two for an ST 2022-7 pair");
        }
        for (leg, input) in stream.inputs.iter().enumerate() {
            let key = format!("stream.{index}.input.{leg}");
            let port = port_of(config, &key, &input.port)?;
            if input.source.is_some_and(|source| source.is_multicast() || source.is_unspecified()) {
                refuse!(
                    "{key}.source",
                    "`source` is the sender's own address; remove it to accept any sender"
                );
            }
            if !input.enabled {
                continue;
            }
            let receivers = self.received.entry((port, input.address)).or_default();
            let overlaps = |other: &&Receiver| other.source.zip(input.source).is_none_or(|(a, b)| a == b);
            if let Some(other) = receivers.iter().find(overlaps) {
                refuse!(
                    "{key}.address",
                    "stream `{}` receives {} on port `{}` too; give each input its own address or `source`, \
                     or give one stream several outputs",
                    other.stream,
                    input.address.0,
                    input.port
                );
            }
            receivers.push(Receiver { source: input.source, stream: &stream.name });
        }
        Ok(())
    }

    fn outputs(&mut self, config: &Config, index: usize, stream: &'a Stream) -> Result<(), Fault> {
        if !(1..=MAX_OUTPUTS).contains(&stream.outputs.len()) {
            refuse!("stream.{index}.output", "a stream needs 1 to {MAX_OUTPUTS} outputs");
        }
        for (number, output) in stream.outputs.iter().enumerate() {
            let key = format!("stream.{index}.output.{number}");
            let port = port_of(config, &key, &output.port)?;
            if output.enabled
                && let Some(other) = self.sent.insert((port, output.address, output.vlan), &stream.name)
            {
                refuse!(
                    "{key}.address",
                    "stream `{other}` sends to {} on port `{}` too; give each output its own address",
                    output.address.0,
                    output.port
                );
            }
            if let Some(mtu) = config.ports[port].known_mtu().filter(|&mtu| mtu < stream.needed_mtu()) {
                refuse!(
                    "stream.{index}.payload_size",
                    "packets of {} bytes exceed the MTU of port `{}`, {mtu}; set `payload_size` to {} or less, \
                     or raise the port's `mtu`",
                    stream.needed_mtu(),
                    output.port,
                    mtu - PACKET_OVERHEAD
                );
            }
        }
        Ok(())
    }
}
