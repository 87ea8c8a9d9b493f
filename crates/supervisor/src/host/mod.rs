//! The protocols that make each port a host on its network: ARP, ping, IGMP and RTCP.

mod kernel;
mod neighbours;
mod rtcp;
mod srtcp;

use std::collections::HashSet;

use config::Config;
use engine::Nanos;
use model::{OutputFault, Report};
use network::rtcp::FarEnd;
use tracing::{info, warn};
use wire::Mac;
use worker::{ControlFrame, ControlProtocol, OpenPort, PortFacts, StreamSlot, WorkerChannels};

use self::neighbours::Hosts;
use self::rtcp::RtcpSessions;
use crate::origin::Origin;
use crate::srtp_sessions::Sessions;

/// The time between looks at the links, the neighbours and the RTCP timers.
const REVIEW_INTERVAL: Nanos = 10_000_000;
/// The time between looks at the kernel's addresses, routes and neighbours.
const KERNEL_INTERVAL: Nanos = 1_000_000_000;
/// A flood of the frames that the kernel gets for a port must not hold up the control thread.
const KERNEL_FRAMES_A_TICK: usize = 32;

pub(crate) struct HostStack {
    hosts: Hosts,
    rtcp: RtcpSessions,
    next_review: Nanos,
    next_kernel_review: Nanos,
}

fn send_all(frames: Vec<ControlFrame>, channels: &WorkerChannels) {
    frames.iter().for_each(|frame| channels.send(frame, false));
}

impl HostStack {
    pub(crate) fn new(config: &Config, ports: &[OpenPort], now: Nanos) -> Self {
        Self {
            rtcp: RtcpSessions::new(config),
            hosts: Hosts::new(config, ports, now),
            next_review: 0,
            next_kernel_review: 0,
        }
    }

    /// Takes up the streams of `config`, and sends a BYE for each that goes. `report` is from before the change.
    pub(crate) fn change(
        &mut self,
        config: &Config,
        origins: &[Origin],
        sessions: &[Sessions],
        channels: &WorkerChannels,
        report: &Report,
        now: Nanos,
    ) {
        let staying: HashSet<_> = origins.iter().filter_map(|origin| origin.index()).collect();
        send_all(self.rtcp.poll(&self.hosts, report, now, |index| !staying.contains(&index)), channels);
        self.rtcp.change(config, origins, sessions, &self.hosts.facts, now);
        self.hosts.change(config, now);
    }

    pub(crate) fn facts(&self) -> &[PortFacts] {
        &self.hosts.facts
    }

    /// The MAC address that an output may send to, as far as is known now.
    pub(crate) fn mac_of(&self, stream: usize, output: usize) -> Option<Mac> {
        self.hosts.next_hop_of(stream, output).0.filter(|_| self.rtcp.of_output(stream, output).1.is_none())
    }

    /// Whether any port is a host, and so has requests to answer between reviews.
    pub(crate) fn has_hosts(&self) -> bool {
        self.hosts.has_hosts()
    }

    /// Whether an output waits for its first ARP reply.
    pub(crate) fn is_resolving(&self) -> bool {
        self.hosts.is_resolving()
    }

    /// Answers what has come, and sends what is due. `slots` says where each stream is carried.
    pub(crate) fn tick(
        &mut self,
        ports: &mut [OpenPort],
        slots: impl Iterator<Item = StreamSlot>,
        channels: &WorkerChannels,
        report: &mut Report,
        now: Nanos,
    ) {
        for protocol in [ControlProtocol::Arp, ControlProtocol::Igmp, ControlProtocol::Ping] {
            channels
                .receive(protocol)
                .for_each(|control| self.hosts.receive(control.port, control.packet.frame(), now));
        }
        for (index, port) in ports.iter_mut().enumerate() {
            for _ in 0..KERNEL_FRAMES_A_TICK {
                let Some(frame) = port.frame_from_kernel() else { break };
                self.hosts.receive(index, frame, now);
            }
        }
        channels.receive(ControlProtocol::Rtcp).for_each(|control| self.rtcp.receive(&control, report));
        if now >= self.next_kernel_review {
            self.next_kernel_review = now + KERNEL_INTERVAL;
            ports.iter_mut().for_each(OpenPort::review_interface);
            self.hosts.ask_for_neighbours();
        }
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.hosts.watch_links(ports, channels, report, now);
            self.hosts.watch_queriers(report, now);
            self.hosts.set_rtcp_peers(self.rtcp.peers(&self.hosts.facts, report).collect());
            self.update_outputs(slots, channels, report);
            send_all(self.rtcp.poll(&self.hosts, report, now, |_| false), channels);
        }
        send_all(self.hosts.poll(now), channels);
    }

    /// Tells each output's worker where to send, or not to send.
    fn update_outputs(
        &self,
        slots: impl Iterator<Item = StreamSlot>,
        channels: &WorkerChannels,
        report: &mut Report,
    ) {
        for (index, (stream, slot)) in report.streams.iter_mut().zip(slots).enumerate() {
            for (number, output) in stream.outputs.iter_mut().enumerate() {
                let (mac, silent) = (self.mac_of(index, number), self.hosts.next_hop_of(index, number).1);
                let (far_end, trip) = self.rtcp.of_output(index, number);
                let alarm = trip.map(OutputFault::from).or(silent.then_some(OutputFault::NoArpReply));
                if mac != output.mac && channels.set_output(slot, number, mac) {
                    output.mac = mac;
                }
                match alarm {
                    _ if alarm == output.alarm => {}
                    Some(alarm) => warn!("stream {}: output {}: {alarm}", stream.name, output.address),
                    None => info!("stream {}: output {} answers again", stream.name, output.address),
                }
                let round_trip = |far_end: Option<FarEnd>| far_end?.round_trip_ns;
                if let (None, Some(nanos)) = (round_trip(output.far_end), round_trip(far_end)) {
                    info!(
                        "stream {}: output {} is receiving; round trip {} µs",
                        stream.name,
                        output.address,
                        nanos / 1000
                    );
                }
                (output.alarm, output.far_end) = (alarm, far_end);
            }
        }
    }

    /// The RTCP BYEs and IGMP leaves that follow the last video.
    pub(crate) fn leave(&mut self, report: &Report, now: Nanos) -> Vec<ControlFrame> {
        let mut frames = self.rtcp.poll(&self.hosts, report, now, |_| true);
        frames.extend(self.hosts.leave(now));
        frames
    }
}
