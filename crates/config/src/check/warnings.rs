//! What a configuration may have, although it is probably a mistake.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddrV4};

use engine::Pacing;
use engine::units::format_duration;

use crate::{Config, Input, Output, Port, Stream, Subnet};

impl Config {
    /// A sentence for each likely mistake, with its fix.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.nmos.trusts_any_page().then(|| {
            "any web page that is open on a machine in [nmos] `allow` can redirect video; list the controllers' pages in \
             `allow_origins`, or set it to []"
                .to_owned()
        }));
        warnings.extend(self.ports.iter().filter_map(|port| of_port(port).or_else(|| of_gateway(port))));
        let rtcp = self.rtcp_flows();
        for stream in &self.streams {
            let in_sdp = stream.sdp_warnings().into_iter().map(|warning| format!("in its SDP, {warning}"));
            let inputs = stream.all_inputs().filter(|it| it.enabled).map(|it| (&*it.port, it.address.0));
            let outputs = stream.outputs.iter().filter(|it| it.enabled).map(|it| (&*it.port, it.address.0));
            let on_rtcp = inputs.chain(outputs).filter_map(|flow| {
                let owner = rtcp.get(&flow)?;
                Some(format!(
                    "{} is the RTCP port of stream {owner}; keep the UDP ports of one address 2 apart",
                    flow.1
                ))
            });
            let all = in_sdp
                .chain(self.of_inputs(stream))
                .chain(self.of_outputs(stream))
                .chain(on_rtcp)
                .chain(of_delay(stream));
            warnings.extend(all.map(|warning| format!("stream {}: {warning}", stream.name)));
        }
        warnings
    }

    fn port(&self, name: &str) -> Option<&Port> {
        self.ports.get(self.port_index(name)?)
    }

    /// The port and the address of all RTCP, with the name of its stream.
    fn rtcp_flows(&self) -> HashMap<(&str, SocketAddrV4), &str> {
        let mut flows = HashMap::new();
        for stream in &self.streams {
            let inputs = stream.all_inputs().map(|it| (&*it.port, it.address, stream.rtcp_of_input(it)));
            let outputs = stream.outputs.iter().enumerate();
            let outputs = outputs.map(|(number, it)| (&*it.port, it.address, stream.rtcp_of_output(number)));
            for (port, media, rtcp) in inputs.chain(outputs) {
                flows.extend(
                    rtcp.map(|it| ((port, SocketAddrV4::new(*media.0.ip(), it.destination)), &*stream.name)),
                );
            }
        }
        flows
    }

    fn of_inputs(&self, stream: &Stream) -> impl Iterator<Item = String> {
        stream.all_inputs().filter(|input| input.enabled).filter_map(|input| {
            let (flow, own) = (input.address.0, self.port(&input.port)?.address?);
            let is_foreign = !flow.ip().is_multicast() && *flow.ip() != own.host && !own.is_broadcast(*flow.ip());
            is_foreign.then(|| {
                format!(
                    "input {flow} is not the address of port `{}`, which answers ARP only for {}; use that address",
                    input.port, own.host
                )
            })
        })
    }

    /// Whether what an output sends reaches its own stream again, at once or through other streams on the same ports.
    fn leads_back(&self, stream: &Stream, output: &Output) -> bool {
        let (mut seen, mut waiting) = (HashSet::new(), vec![output]);
        while let Some(output) = waiting.pop() {
            let own = self.port(&output.port).and_then(|port| port.address).map(|own| own.host);
            let takes_it = |input: &Input| {
                let admits_us = input.source.zip(own).is_none_or(|(source, own)| source == own);
                input.enabled && (input.address, &input.port) == (output.address, &output.port) && admits_us
            };
            for taker in self.streams.iter().filter(|it| it.all_inputs().any(takes_it)) {
                if taker.name == stream.name {
                    return true;
                }
                if seen.insert(&taker.name) {
                    waiting.extend(taker.outputs.iter().filter(|it| it.enabled));
                }
            }
        }
        false
    }

    fn of_outputs(&self, stream: &Stream) -> impl Iterator<Item = String> {
        stream.outputs.iter().filter(|output| output.enabled).filter_map(|output| {
            let (flow, port) = (output.address.0, self.port(&output.port)?);
            if self.leads_back(stream, output) {
                return Some(format!(
                    "output {flow} on port `{}` leads back to its input, so it can loop; give it another address",
                    port.name
                ));
            }
            if port.address.is_some_and(|own| is_network_address(own, *flow.ip())) {
                return Some(format!("output {flow} is a network address; give it a host's address"));
            }
            let is_unicast = !flow.ip().is_multicast() && !flow.ip().is_broadcast();
            let has_no_way = is_unicast
                && !port.address?.contains(*flow.ip())
                && port.gateway.is_none()
                && output.mac.is_none();
            has_no_way.then(|| {
                format!(
                    "output {flow} is outside the subnet of port `{}`; give the port a `gateway`",
                    port.name
                )
            })
        })
    }
}

/// Both addresses of a /31 are hosts (RFC 3021).
fn is_network_address(own: Subnet, address: Ipv4Addr) -> bool {
    own.prefix < 31 && own.contains(address) && address.to_bits() << own.prefix == 0
}

fn of_gateway(port: &Port) -> Option<String> {
    let (own, router) = port.address.zip(port.gateway)?;
    (router == own.host || is_network_address(own, router) || own.is_broadcast(router)).then(|| {
        format!("port {}: its `gateway` {router} is no other host; give it the router's address", port.name)
    })
}

fn of_port(port: &Port) -> Option<String> {
    let own = port.address?;
    let kind = match own.host {
        host if is_network_address(own, host) => "network",
        host if own.is_broadcast(host) => "broadcast",
        _ => return None,
    };
    Some(format!(
        "port {}: {}/{} is a {kind} address; give the port a host's address",
        port.name, own.host, own.prefix
    ))
}

fn of_delay(stream: &Stream) -> Option<String> {
    let settings = stream.settings();
    (settings.pacing != Pacing::Off && settings.delay < settings.reorder_window).then(|| {
        format!(
            "its `delay` of {} is shorter than its `reorder_window` of {}, so a packet that is waited for leaves late; raise `delay`",
            format_duration(settings.delay),
            format_duration(settings.reorder_window)
        )
    })
}
