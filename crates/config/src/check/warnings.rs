//! What a configuration may have, although it is probably a mistake.

use std::collections::HashMap;
use std::net::SocketAddrV4;

use engine::Pacing;
use engine::units::format_duration;

use crate::{Config, Port, Stream};

impl Config {
    /// A sentence for each likely mistake, with its fix.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.nmos.trusts_any_page().then(|| {
            "any web page that is open on a machine in [nmos] `allow` can redirect video; list the controllers' pages in \
             `allow_origins`, or set it to []"
                .to_owned()
        }));
        warnings.extend(self.ports.iter().filter_map(of_port));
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

    fn of_outputs(&self, stream: &Stream) -> impl Iterator<Item = String> {
        stream.outputs.iter().filter(|output| output.enabled).filter_map(|output| {
            let (flow, port) = (output.address.0, self.port(&output.port)?);
            if stream
                .all_inputs()
                .any(|input| input.enabled && (&input.port, input.address) == (&output.port, output.address))
            {
                return Some(format!(
                    "output {flow} is also its input on port `{}`, so it can loop; give it another address",
                    port.name
                ));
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

fn of_port(port: &Port) -> Option<String> {
    // Both addresses of a /31 are hosts (RFC 3021).
    let own = port.address.filter(|own| own.prefix < 31)?;
    let kind = match own.host.to_bits() << own.prefix {
        0 => "network",
        _ if own.is_broadcast(own.host) => "broadcast",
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
