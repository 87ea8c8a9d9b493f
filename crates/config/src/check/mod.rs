//! The checks that involve more than one key, or the machine.

mod files;
mod protection;
mod streams;
mod warnings;

use std::path::Path;

use crate::error::nearest;
use crate::fault::{Fault, refuse};
use crate::{ClockSource, Config, Device, MAX_PORTS, Port};

const CORES: &str = "/sys/devices/system/cpu";

pub(crate) fn check(config: &Config) -> Result<(), Fault> {
    if let Some(cores) = &config.dpdk.workers {
        workers(cores)?;
    }
    ports(&config.ports)?;
    files::capture_files(&config.ports)?;
    files::description_files(config)?;
    clock(config)?;
    streams::check(config)
}

fn clock(config: &Config) -> Result<(), Fault> {
    if config.clock.grandmaster.is_some() && config.clock.source == Some(ClockSource::Ptp) {
        refuse!("clock.grandmaster", "PTP finds its grandmaster itself; remove this key");
    }
    if config.clock.grandmaster.is_some() && config.clock.grandmaster().is_none() {
        refuse!("clock.grandmaster", "this is no clock identity; write it like \"EC-46-70-FF-FE-0C-ED-71\"");
    }
    match (config.clock.source, &config.clock.port) {
        (Some(ClockSource::Ptp), None) => {
            refuse!("clock.source", "PTP needs a port to listen on; add `port` to [clock]")
        }
        (Some(ClockSource::Ptp), Some(name)) => {
            let port = port_of(config, "clock", name)?;
            if !config.ports[port].may_have_address() {
                refuse!("port.{port}.name", "port `{name}` follows PTP, so it needs an `address`; add one");
            }
        }
        (_, Some(_)) => refuse!("clock.port", "`port` is for PTP; add source = \"ptp\", or remove it"),
        (_, None) if config.clock.vlan.is_some() => {
            refuse!("clock.vlan", "`vlan` is for PTP; add source = \"ptp\" and a `port`, or remove it")
        }
        (_, None) => {}
    }
    Ok(())
}

fn workers(cores: &[usize]) -> Result<(), Fault> {
    // The affinity mask is no guide, because it leaves out the isolated cores that workers should run on.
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

fn port_of(config: &Config, key: &str, name: &str) -> Result<usize, Fault> {
    match config.port_index(name) {
        Some(index) => Ok(index),
        None => {
            let guess = nearest(name, config.ports.iter().map(|port| port.name.as_str())).unwrap_or_default();
            refuse!("{key}.port", "no [[port]] is named `{name}`; did you mean `{guess}`?")
        }
    }
}
