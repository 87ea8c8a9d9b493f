//! What a capture's packets to one address and port show.

use std::net::SocketAddr;

use engine::InputFormat;
use wire::{Route, Udp};

use crate::error::FlowError;
use crate::flow::Flow;
use crate::link::{Signs, route_of};
use crate::probe::{Evidence, Packet};
use crate::rate::RateMeter;

const MAX_SENDERS: usize = 8;

#[derive(Default)]
pub(crate) struct Destination {
    pub(crate) first_packet: u64,
    pub(crate) evidence: Evidence,
    pub(crate) signs: Signs,
    /// Each sender, and how many pictures it has started.
    pub(crate) senders: Vec<(Route, u64)>,
    rate: RateMeter,
    interlaced: bool,
    pub(crate) snapped: Option<Snap>,
    pub(crate) fragmented: u64,
    /// Whole datagrams whose checksums are not wrong, and those whose are.
    pub(crate) good_checksums: u64,
    pub(crate) bad_checksums: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Snap {
    pub(crate) packet: u64,
    pub(crate) kept: usize,
}

impl Snap {
    pub(crate) fn error(self) -> FlowError {
        FlowError::Snapped { packet: self.packet, kept: self.kept }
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

    /// Returns the flow, or why it cannot be used. `wanted` is the payload format that was asked for.
    pub(crate) fn flow(&self, address: SocketAddr, wanted: Option<InputFormat>) -> Result<Flow, FlowError> {
        let evidence = &self.evidence;
        let format = if evidence.is_draft { InputFormat::Draft2018 } else { InputFormat::Rfc9134 };
        // The flow takes its addresses from a sender that has started pictures, and not from a stray packet
        // that came first.
        let sender = [2, 1, 0].iter().find_map(|&least| self.senders.iter().find(|sender| sender.1 >= least));
        Err(match (self.snapped, sender) {
            (Some(snap), _) => snap.error(),
            _ if address.is_ipv6() => FlowError::Ipv6(address),
            // A few fragments are strays, or count as lost.
            _ if self.fragmented * 4 > evidence.rtp_packets => FlowError::Fragmented(address),
            _ if evidence.is_jpeg_xs && wanted.is_some_and(|wanted| wanted != format) => {
                FlowError::OtherFormat(address, format)
            }
            (_, Some(&(route, _))) if evidence.is_jpeg_xs => {
                let (rate, interlaced) = (self.rate.rate(), self.interlaced);
                return Ok(Flow {
                    route,
                    format,
                    rate,
                    interlaced,
                    second_leg: None,
                    links: [None, None],
                    backup: None,
                });
            }
            _ if self.signs.is_locked() && self.signs.not_authentic > 0 => FlowError::WrongKey(address),
            _ if self.signs.is_locked() => FlowError::Srtp(address),
            _ if evidence.has_payload_headers() && evidence.saw_start() => {
                FlowError::UnreadablePayload(address)
            }
            _ if evidence.has_payload_headers() => FlowError::NoPictureStart(address),
            _ if evidence.rtp_packets > 0 => FlowError::NotJpegXs(address),
            _ => FlowError::NotRtp(address),
        })
    }

    pub(crate) fn resembles_jpeg_xs(&self) -> bool {
        self.evidence.is_jpeg_xs
            || self.evidence.has_payload_headers() && self.signs.parity().is_none()
            || self.signs.is_locked()
    }
}
