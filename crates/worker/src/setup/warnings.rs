//! Finds outputs that will start and whose packets will not arrive, and keys that are not secret. This opens no device.

use std::net::Ipv4Addr;

use config::Config;
use dpdk::kernel::is_local;

use super::device::DevicePlan;
use super::placement::port_named;

/// A sentence for each such output or key, with the reason and the fix.
pub fn output_warnings(config: &Config) -> Vec<String> {
    let plans: Vec<_> =
        (0..config.ports.len()).map(|index| DevicePlan::with_interface(config, index)).collect();
    let mut warnings = config.warnings();
    for stream in &config.streams {
        for output in stream.outputs.iter().filter(|output| output.enabled) {
            let (index, flow) = (port_named(config, &output.port), output.address.0);
            let mut warn =
                |fault: String| warnings.push(format!("stream {}: output {flow} {fault}", stream.name));
            if let Some(mtu) =
                plans[index].driver.max_mtu.filter(|&mtu| mtu < stream.needed_mtu_on(&output.port))
            {
                let most = stream.max_payload_on(&output.port, mtu);
                warn(format!(
                    "has packets that its port's driver drops as too long; keep `payload_size` to {most}"
                ));
            }
            if let Some(reason) = why_kernel_misses(&plans[index], &config.ports[index], *flow.ip()) {
                warn(format!(
                    "is this host's own address, but no socket here will receive it: {reason}; send on one end of a \
                     veth pair, from a port with an `address` of its own, to an address on the other end"
                ));
            }
        }
    }
    let keys =
        config.streams.iter().flat_map(|stream| stream.key_files()).filter(|keys| keys.is_world_readable());
    let exposed: std::collections::BTreeSet<_> = keys.map(|keys| keys.path()).collect();
    warnings.extend(
        exposed
            .iter()
            .map(|file| format!("every user can read the key file {0}; run `chmod o-r {0}`", file.display())),
    );
    warnings
}

/// If `destination` is the kernel's own address, why it will not receive what this port sends there.
fn why_kernel_misses(plan: &DevicePlan, port: &config::Port, destination: Ipv4Addr) -> Option<String> {
    let (interface, _) =
        plan.interface.as_ref().filter(|_| !destination.is_multicast() && is_local(None, destination))?;
    if destination.is_loopback() {
        Some("the kernel drops frames that arrive for a loopback address".to_owned())
    } else if is_local(Some(interface), destination) && !dpdk::interface::is_loopback(interface) {
        Some(format!("what is sent on {interface} leaves by its cable, and does not come back"))
    } else {
        let source = plan.subnet(port).map(|subnet| subnet.host).filter(|&source| is_local(None, source))?;
        Some(format!("the kernel drops frames that arrive from its own address, {source}"))
    }
}
