//! An RTCP session for each input and each output of the streams that ask for it.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::SystemTime;

use config::{Config, Port};
use engine::{Mode, Nanos};
use model::Report;
use network::Neighbour;
use network::rtcp::{FarEnd, Received, Receiver, Sender, Sent, Trip};
use wire::{Mac, PAYLOAD_HEADER, Route, Udp};
use worker::{ControlFrame, ControlPacket, PortFacts};

use super::neighbours::Hosts;
use super::srtcp::Srtcp;
use crate::origin::{Origin, carry_over};
use crate::routes::{NextHop, cname, hop_towards, report_route, sender_report_route};
use crate::srtp_sessions;

pub(super) struct RtcpSessions {
    ports: Vec<Port>,
    /// By stream.
    streams: Vec<Sessions>,
}

#[derive(Default)]
struct Sessions {
    /// By flow. One without RTCP has no session.
    inputs: Vec<Option<Input>>,
    outputs: Vec<Option<Output>>,
    /// The bytes a packet that RTCP counts as payload (RFC 3550, section 6.4.1), and the stream's counters do not.
    payload_header: u64,
}

struct Input {
    port: usize,
    flow: SocketAddrV4,
    /// Its destination is filled in for each report.
    route: Route,
    /// Where a unicast sender's reports come from.
    peer: Option<SocketAddrV4>,
    receiver: Receiver,
    srtcp: Srtcp,
}

struct Output {
    port: usize,
    route: Route,
    sender: Sender,
    srtcp: Srtcp,
}

impl Input {
    /// Where receiver reports go: to the group, or else back to the sender.
    fn destination(&self, source: Option<Ipv4Addr>) -> Option<SocketAddrV4> {
        let source = source?;
        let usual = SocketAddrV4::new(source, self.flow.port());
        Some(if self.flow.ip().is_multicast() {
            self.flow
        } else {
            self.peer.filter(|peer| *peer.ip() == source).unwrap_or(usual)
        })
    }
}

impl RtcpSessions {
    pub(super) fn new(config: &Config) -> Self {
        Self { ports: config.ports.clone(), streams: Vec::new() }
    }

    pub(super) fn change(
        &mut self,
        config: &Config,
        origins: &[Origin],
        srtp: &[srtp_sessions::Sessions],
        facts: &[PortFacts],
        now: Nanos,
    ) {
        let sessions = |stream: &config::Stream, srtp: &srtp_sessions::Sessions| {
            let input = |input: &config::Input| {
                let (port, route) = report_route(config, input, Some(stream.rtcp_of_input(input)?), facts);
                let mut receiver = Receiver::new(cname(*route.source.ip()), now);
                srtp.receiver.iter().for_each(|session| receiver.set_ssrc(session.ssrc()));
                let srtcp = Srtcp::new(&input.protection, &srtp.receiver);
                Some(Input { port, flow: route.destination, route, peer: None, receiver, srtcp })
            };
            let output = |(number, (output, protection)): (usize, (&config::Output, &config::Protection))| {
                let (port, route) =
                    sender_report_route(config, output, stream.rtcp_of_output(number)?, facts);
                let sender = Sender::new(cname(*route.source.ip()), output.circuit_breaker, now);
                Some(Output { port, route, sender, srtcp: Srtcp::new(protection, &srtp.sender) })
            };
            Sessions {
                inputs: stream.all_inputs().map(input).collect(),
                outputs: stream.protected_outputs().enumerate().map(output).collect(),
                payload_header: if stream.mode == Mode::Passthrough { 0 } else { PAYLOAD_HEADER as u64 },
            }
        };
        carry_over(&mut self.streams, origins, |index, old| {
            let (mut new, mut old) =
                (sessions(&config.streams[index], &srtp[index]), old.unwrap_or_default());
            for pair in new.inputs.iter_mut().zip(&mut old.inputs) {
                if let (Some(new), Some(old)) = pair {
                    new.srtcp.inherit_from(&mut old.srtcp);
                }
            }
            for new in new.outputs.iter_mut().flatten() {
                let old = old
                    .outputs
                    .iter_mut()
                    .flatten()
                    .find(|old| (old.port, old.route) == (new.port, new.route));
                old.into_iter().for_each(|old| new.srtcp.inherit_from(&mut old.srtcp));
            }
            new
        });
    }

    pub(super) fn of_output(&self, index: usize, output: usize) -> (Option<FarEnd>, Option<Trip>) {
        self.streams[index]
            .outputs
            .get(output)
            .and_then(Option::as_ref)
            .map_or((None, None), |output| (output.sender.far_end(), output.sender.trip()))
    }

    /// The neighbours through which the senders of unicast inputs are reached, each with its port.
    pub(super) fn peers(
        &self,
        facts: &[PortFacts],
        report: &Report,
    ) -> impl Iterator<Item = (usize, Neighbour)> {
        let legs = self.streams.iter().zip(&report.streams);
        legs.flat_map(|(sessions, stream)| sessions.inputs.iter().zip(stream.status.all_legs())).filter_map(
            |(input, (leg, _))| {
                let input = input.as_ref()?;
                match hop_towards(
                    &self.ports[input.port],
                    &facts[input.port],
                    *input.destination(leg.source)?.ip(),
                    input.route.vlan,
                ) {
                    NextHop::Neighbour(neighbour) => Some((input.port, neighbour)),
                    NextHop::Known(_) => None,
                }
            },
        )
    }

    pub(super) fn receive(&mut self, control: &ControlPacket, report: &Report) {
        let Ok(udp) = Udp::parse(control.packet.frame()) else { return };
        let datagram = &control.packet.frame()[udp.payload];
        for (sessions, stream) in self.streams.iter_mut().zip(&report.streams) {
            for (input, (leg, ssrc)) in sessions.inputs.iter_mut().zip(stream.status.all_legs()) {
                let Some(input) = input else { continue };
                let is_for_input = (input.port, input.flow, leg.source)
                    == (control.port, udp.destination, Some(*udp.source.ip()));
                if is_for_input
                    && let Some((ssrc, datagram)) = ssrc.zip(input.srtcp.open(datagram, control.arrived))
                    && input.receiver.receive(datagram, ssrc, control.arrived)
                {
                    input.peer = Some(udp.source);
                }
            }
            // Many senders use SSRC 0, so the addresses must tell outputs apart.
            for Output { route, sender, srtcp, .. } in
                sessions.outputs.iter_mut().flatten().filter(|output| output.port == control.port)
            {
                let is_multicast = route.destination.ip().is_multicast();
                let to_us = udp.destination == route.source
                    && (is_multicast || udp.source.ip() == route.destination.ip());
                if to_us || is_multicast && udp.destination == route.destination {
                    srtcp.open(datagram, control.arrived).inspect(|it| sender.receive(it, control.arrived));
                }
            }
        }
    }

    /// The reports that are due. A stream for which `leaves` is true sends a BYE (RFC 3550, section 6.6).
    pub(super) fn poll(
        &mut self,
        hosts: &Hosts,
        report: &Report,
        now: Nanos,
        leaves: impl Fn(usize) -> bool,
    ) -> Vec<ControlFrame> {
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let mut frames = Vec::new();
        let mut send = |port: usize, route: Route, mac: Option<Mac>, datagram: Option<Vec<u8>>| {
            let frame = mac
                .zip(datagram)
                .map(|(destination_mac, datagram)| Route { destination_mac, ..route }.frame(&datagram));
            frames.extend(frame.map(|frame| ControlFrame::new(port, frame)));
        };
        for (index, (sessions, stream)) in self.streams.iter_mut().zip(&report.streams).enumerate() {
            let (status, leaving) = (&stream.status, leaves(index));
            for (input, (leg, ssrc)) in sessions.inputs.iter_mut().zip(status.all_legs()) {
                let Some(input) = input else { continue };
                let Some((ssrc, destination)) = ssrc.zip(input.destination(leg.source)) else {
                    continue;
                };
                let (highest_sequence, jitter_ticks) = (leg.highest_sequence, leg.media_jitter_ticks);
                let received = Received {
                    ssrc,
                    packets: leg.packets_in,
                    lost: leg.packets_lost,
                    highest_sequence,
                    jitter_ticks,
                };
                let (mac, _) = hosts.resolve(
                    input.port,
                    hop_towards(
                        &self.ports[input.port],
                        &hosts.facts[input.port],
                        *destination.ip(),
                        input.route.vlan,
                    ),
                );
                let datagram =
                    mac.and_then(|_| input.srtcp.seal_reply(input.receiver.poll(&received, now, leaving)?));
                send(input.port, Route { destination, ..input.route }, mac, datagram);
            }
            let Some(rtp) = status.rtp else { continue };
            let packets = status.counters.packets_out;
            let payload_bytes = status.counters.bytes_out + packets * sessions.payload_header;
            let sent = Sent { ssrc: rtp.ssrc, packets, payload_bytes, timestamp: (rtp.timestamp, rtp.time) };
            for (number, output) in sessions.outputs.iter_mut().enumerate() {
                let Some(Output { port, route, sender, srtcp }) = output else { continue };
                send(
                    *port,
                    *route,
                    hosts.next_hop_of(index, number).0,
                    sender.poll(&sent, now, wall_clock, leaving).and_then(|report| srtcp.seal(report)),
                );
            }
        }
        frames
    }
}
