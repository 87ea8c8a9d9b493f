//! The addresses that follow from a configuration: each output's headers and next hop, and each port's groups.

use std::net::{Ipv4Addr, SocketAddrV4};

use config::{Config, Input, Output, Port, Protection, RtcpPorts, Stream};
use engine::SideFlow;
use network::{Membership, Neighbour, Vlan};
use tracing::warn;
use wire::{HeaderTemplate, Mac, Route};
use worker::{Destination, PortFacts, ReturnPath, port_named};

/// AF41 (RFC 2597), which AES67 and most ST 2110 facilities give to media.
const DEFAULT_DSCP: u8 = 34;
const DEFAULT_TTL: u8 = 64;

#[derive(Clone, Copy)]
pub(crate) enum NextHop {
    Known(Mac),
    Neighbour(Neighbour),
}

/// The kernel's routes may yet lead a [`NextHop::Neighbour`] through a router.
pub(crate) fn hop_towards(port: &Port, facts: &PortFacts, destination: Ipv4Addr, vlan: Vlan) -> NextHop {
    let is_broadcast =
        facts.subnet.map_or(destination.is_broadcast(), |subnet| subnet.is_broadcast(destination));
    if destination.is_multicast() {
        NextHop::Known(Mac::of_group(destination))
    } else if is_broadcast || !facts.is_host {
        NextHop::Known(Mac::BROADCAST)
    } else {
        let is_near = facts.subnet.is_some_and(|subnet| subnet.contains(destination));
        NextHop::Neighbour(Neighbour {
            vlan,
            address: port.gateway.filter(|_| !is_near).unwrap_or(destination),
        })
    }
}

/// An output's port and next hop.
pub(crate) fn next_hop(config: &Config, output: &Output, ports: &[PortFacts]) -> (usize, NextHop) {
    let (port, vlan) = (port_named(config, &output.port), output.vlan.filter(|&id| id != 0));
    let hop = hop_towards(&config.ports[port], &ports[port], *output.address.0.ip(), vlan);
    (port, output.mac.map_or(hop, NextHop::Known))
}

/// An output's port and headers. A destination that is still to be resolved has the broadcast address.
pub(crate) fn output_route(config: &Config, output: &Output, ports: &[PortFacts]) -> (usize, Route) {
    let ((port, hop), destination) = (next_hop(config, output, ports), output.address.0);
    let route = Route {
        source_mac: ports[port].mac,
        destination_mac: if let NextHop::Known(mac) = hop { mac } else { Mac::BROADCAST },
        source: SocketAddrV4::new(ports[port].address, output.source_port.unwrap_or(destination.port())),
        destination,
        vlan: output.vlan,
        dscp: output.dscp.unwrap_or(DEFAULT_DSCP),
        ttl: output.ttl.unwrap_or(DEFAULT_TTL),
    };
    (port, route)
}

/// An output as its worker knows it. It sends once it has a `mac` to send to.
pub(crate) fn destination(
    config: &Config,
    output: &Output,
    protection: &Protection,
    facts: &[PortFacts],
    mac: Option<Mac>,
) -> Destination {
    let (port, route) = output_route(config, output, facts);
    let headers = HeaderTemplate::new(&Route { destination_mac: mac.unwrap_or(Mac::BROADCAST), ..route });
    let mut destination = Destination::new(port, headers, facts[port].checksums, mac.is_some());
    (destination.sums_udp, destination.enabled) = (facts[port].sums_udp, output.enabled);
    let flows = [protection.column_flow, protection.row_flow, Some(control_flow(route.destination))];
    for ((ports, flow), offset) in destination.side_ports.iter_mut().zip(flows).zip([2, 4, 1]) {
        *ports = [route.source.port().wrapping_add(offset), flow.map_or(0, |flow| flow.port())];
    }
    destination
}

/// The port and the headers of the RTCP that an input sends to its group. For a unicast input, the caller fills in the
/// sender's addresses.
pub(crate) fn report_route(
    config: &Config,
    input: &Input,
    rtcp: Option<RtcpPorts>,
    facts: &[PortFacts],
) -> (usize, Route) {
    let (port, route) = output_route(config, &Output::to(&input.port, input.address, input.vlan), facts);
    // RIST has the usual port, whether or not the input has RTCP of its own.
    let udp_port = rtcp.map_or(control_flow(input.address.0).port(), |ports| ports.destination);
    (port, with_ports(route, udp_port, udp_port))
}

/// The way of an output's sender reports.
pub(crate) fn sender_report_route(
    config: &Config,
    output: &Output,
    ports: RtcpPorts,
    facts: &[PortFacts],
) -> (usize, Route) {
    let (port, route) = output_route(config, output, facts);
    (port, with_ports(route, ports.source, ports.destination))
}

fn with_ports(mut route: Route, source: u16, destination: u16) -> Route {
    route.source.set_port(source);
    route.destination.set_port(destination);
    route
}

/// The way back to the sender of an input, if that uses RIST.
pub(crate) fn return_path(config: &Config, input: &Input, facts: &[PortFacts]) -> Option<ReturnPath> {
    let (port, route) =
        Some(report_route(config, input, None, facts)).filter(|_| input.protection.flow.rist)?;
    // The sender expects its requests from the address that it sends to.
    let source = if route.destination.ip().is_multicast() { route.source } else { route.destination };
    Some(ReturnPath::new(port, Route { source, ..route }, facts[port].checksums, facts[port].sums_udp))
}

/// A flow that a protected stream receives beside its media.
pub(crate) struct SideInput {
    pub(crate) port: usize,
    pub(crate) destination: SocketAddrV4,
    pub(crate) source: Option<Ipv4Addr>,
    pub(crate) kind: SideFlow,
}

/// The flows of a stream's parity and of RIST's RTCP.
pub(crate) fn side_inputs(config: &Config, stream: &Stream, facts: &[PortFacts]) -> Vec<SideInput> {
    let mut all = Vec::new();
    for (input, leg) in stream.legs().filter(|(input, _)| input.enabled) {
        let (port, source) = (port_named(config, &input.port), input.source);
        let parity = input.protection.parity_flows().map(|flow| (flow, SideFlow::Parity(leg)));
        let rtcp =
            input.protection.flow.rist.then(|| (control_flow(input.address.0), SideFlow::SenderRtcp(leg)));
        all.extend(parity.chain(rtcp).map(|(destination, kind)| SideInput {
            port,
            destination,
            source,
            kind,
        }));
    }
    for ((output, _), number) in
        stream.protected_outputs().zip(0..).filter(|(it, _)| it.0.enabled && it.1.flow.rist)
    {
        let (port, Route { source: own, destination: peer, .. }) = output_route(config, output, facts);
        // Only the receiver itself may ask for a unicast output's packets.
        let (destination, source) =
            if peer.ip().is_multicast() { (peer, None) } else { (own, Some(*peer.ip())) };
        all.push(SideInput {
            port,
            destination: control_flow(destination),
            source,
            kind: SideFlow::ReceiverRtcp(number),
        });
    }
    all
}

/// All streams on a port share one CNAME, so that a receiver can keep them in sync (RFC 3550, section 6.5.1).
pub(crate) fn cname(address: Ipv4Addr) -> String {
    format!("xsgate@{address}")
}

/// RTCP goes to the UDP port after RTP's (RFC 3550, section 11).
pub(crate) fn control_flow(media: SocketAddrV4) -> SocketAddrV4 {
    SocketAddrV4::new(*media.ip(), media.port().saturating_add(1))
}

/// The flows on which RTCP can come, each with its port.
pub(crate) fn control_flows(config: &Config, ports: &[PortFacts]) -> Vec<(usize, SocketAddrV4)> {
    let mut flows = Vec::new();
    for stream in &config.streams {
        for input in stream.all_inputs().filter(|input| input.enabled) {
            let route =
                stream.rtcp_of_input(input).map(|rtcp| report_route(config, input, Some(rtcp), ports));
            flows.extend(route.map(|(port, route)| (port, route.destination)));
        }
        for (number, output) in stream.outputs.iter().enumerate().filter(|(_, output)| output.enabled) {
            let Some(rtcp) = stream.rtcp_of_output(number) else { continue };
            let (port, route) = sender_report_route(config, output, rtcp, ports);
            flows.push((port, route.source));
            flows.extend(route.destination.ip().is_multicast().then_some((port, route.destination)));
        }
    }
    flows.sort();
    flows.dedup();
    flows
}

/// The flows on which PTP can come to a port. A master may answer a Delay_Req by unicast.
pub(crate) fn ptp_flows(facts: &PortFacts) -> impl Iterator<Item = SocketAddrV4> {
    let flows =
        [(ptp::GROUP, ptp::EVENT_PORT), (ptp::GROUP, ptp::GENERAL_PORT), (facts.address, ptp::GENERAL_PORT)];
    flows.into_iter().map(|(address, udp_port)| SocketAddrV4::new(address, udp_port))
}

/// The multicast groups that a port must join.
pub(crate) fn memberships(config: &Config, port: usize) -> Vec<Membership> {
    let name = &config.ports[port].name;
    let member = |flow: config::Flow, vlan: Vlan, source| Membership {
        vlan: vlan.filter(|&id| id != 0),
        group: *flow.0.ip(),
        source,
    };
    let mut all = Vec::new();
    for stream in &config.streams {
        let inputs = stream.all_inputs().filter(|input| input.enabled && input.port == *name);
        for input in inputs {
            let flows = [input.address].into_iter().chain(input.protection.column_flow.map(config::Flow));
            all.extend(flows.map(|flow| member(flow, input.vlan, input.source)));
        }
        // Receivers send their reports and requests to the group.
        let outputs = stream.protected_outputs().enumerate();
        let outputs = outputs
            .filter(|(number, it)| stream.rtcp_of_output(*number).is_some() || it.1.flow.rist)
            .map(|(_, it)| it.0);
        let outputs = outputs.filter(|output| output.enabled && output.port == *name);
        all.extend(outputs.map(|output| member(output.address, output.vlan, None)));
    }
    all.extend((config.ptp_port() == Some(port)).then_some(Membership {
        vlan: config.clock.vlan(),
        group: ptp::GROUP,
        source: None,
    }));
    all.retain(|membership| membership.group.is_multicast());
    all
}

/// Warns, once for each port, of what the configuration has left the gateway to guess.
pub(crate) fn warn_of_guesses(config: &Config, ports: &[PortFacts]) {
    for (port, facts) in config.ports.iter().zip(ports).filter(|(_, facts)| facts.subnet.is_none()) {
        let outputs = || {
            config.streams.iter().flat_map(|stream| &stream.outputs).filter(|output| output.port == port.name)
        };
        if facts.is_on_network && outputs().next().is_some() {
            warn!("port {} has no `address`, so it sends from {}", port.name, facts.address);
        }
        if let Some(output) = outputs()
            .find(|output| !facts.is_host && output.mac.is_none() && !output.address.0.ip().is_multicast())
        {
            warn!(
                "port {} has no `address` to ask from, so unicast outputs without a `mac`, such as {}, go to the broadcast MAC address",
                port.name, output.address.0
            );
        }
    }
}
