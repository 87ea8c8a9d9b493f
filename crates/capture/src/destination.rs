//! What a capture's packets to one address and port show.

use std::net::SocketAddr;

use engine::InputFormat;
use wire::{Route, Udp};

use crate::probe::{Evidence, Packet};
use crate::rate::RateMeter;
use crate::survey::Flow;

const MAX_SENDERS: usize = 8;

#[derive(Default)]
pub(crate) struct Destination {
    pub(crate) first_packet: u64,
    pub(crate) evidence: Evidence,
    /// Each sender, and how many pictures it has started.
    pub(crate) senders: Vec<(Route, u64)>,
    rate: RateMeter,
    interlaced: bool,
    pub(crate) snapped: Option<Snap>,
    pub(crate) fragmented: u64,
    /// Whole datagrams whose checksums are not wrong, and those whose are.
    pub(crate) sound: u64,
    pub(crate) wrong: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Snap {
    pub(crate) packet: u64,
    pub(crate) kept: usize,
}

impl Snap {
    pub(crate) fn explain(self) -> String {
        format!(
            "the capture's snap length is too short: only {} bytes of packet {} were kept. \
             Capture again with whole packets (tcpdump -s 0)",
            self.kept, self.packet
        )
    }
}

impl Destination {
    pub(crate) fn new(first_packet: u64) -> Self {
        Self { first_packet, ..Self::default() }
    }

    pub(crate) fn add(&mut self, datagram: &[u8], udp: Option<&Udp>) {
        let Some(packet) = Packet::guess(datagram) else { return };
        self.evidence.add(&packet);
        let starts = packet.starts_picture();
        if starts {
            self.rate.add(&packet);
            self.interlaced |= packet.header.field.is_interlaced() && packet.has_signature();
        }
        if let Some(udp) = udp.filter(|_| starts || self.senders.is_empty()) {
            let room = self.senders.len() < MAX_SENDERS;
            match self.senders.iter_mut().find(|(route, _)| route.source == udp.source) {
                Some((_, pictures)) => *pictures += u64::from(starts),
                None if room => self.senders.push((route_of(udp), u64::from(starts))),
                None => {}
            }
        }
    }

    /// The flow, or why it cannot be used where `wanted` is the format expected.
    pub(crate) fn flow(&self, address: SocketAddr, wanted: Option<InputFormat>) -> Result<Flow, String> {
        let evidence = &self.evidence;
        let format = if evidence.is_draft { InputFormat::Draft2018 } else { InputFormat::Rfc9134 };
        // A stray packet that comes first must not lend the flow its addresses.
        let sender = [2, 1, 0].iter().find_map(|&least| self.senders.iter().find(|sender| sender.1 >= least));
        Err(match (self.snapped, sender) {
            (Some(snap), _) => snap.explain(),
            _ if address.is_ipv6() => format!("{address} is IPv6, and only IPv4 is supported"),
            // A few fragments are strays, or count as lost.
            _ if self.fragmented * 4 > evidence.rtp_packets => format!(
                "{address} is IP-fragmented: give the sender a payload size that fits the network's MTU"
            ),
            _ if evidence.is_jpeg_xs && wanted.is_some_and(|wanted| wanted != format) => {
                let name = if evidence.is_draft { "the 2018 draft's" } else { "RFC 9134's" };
                format!("{address} is in {name} payload format: read it with --input-format {format}")
            }
            (_, Some(&(route, _))) if evidence.is_jpeg_xs => {
                let (rate, interlaced) = (self.rate.rate(), self.interlaced);
                return Ok(Flow { route, format, rate, interlaced, second_leg: None });
            }
            _ if evidence.has_payload_headers() && evidence.saw_start() => format!(
                "{address} has JPEG XS payload headers, but what follows them is encrypted or not JPEG XS, \
                 so its slices cannot be found. If the sender encrypts (IPMX privacy), turn that off"
            ),
            _ if evidence.has_payload_headers() => {
                format!("{address} may be JPEG XS, but no picture starts in it: capture for longer")
            }
            _ if evidence.rtp_packets > 0 => format!("{address} is RTP, but encrypted or not JPEG XS"),
            _ => format!("{address} is UDP, but not JPEG XS in RTP"),
        })
    }

    pub(crate) fn resembles_jpeg_xs(&self) -> bool {
        self.evidence.is_jpeg_xs || self.evidence.has_payload_headers()
    }
}

fn route_of(udp: &Udp) -> Route {
    let Udp { source, destination, source_mac, destination_mac, vlan, dscp, ttl, .. } = *udp;
    Route { source_mac, destination_mac, source, destination, vlan, dscp, ttl }
}
