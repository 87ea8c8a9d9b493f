//! Tells what a received frame is, and whose.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use dpdk::Mbuf;
use engine::StreamId;
use model::PortCounters;
use network::Protocol;
use wire::{Ethernet, Integrity, NotUdp, Udp};

use crate::flows::{FlowTable, Miss};
use crate::packet::BURST;
use crate::shared::{Arrival, ControlProtocol};
use crate::streams::Streams;

/// Which of a port's packets go to the control thread.
#[derive(Clone, Copy, Default)]
pub(crate) struct ControlFilter {
    /// The port's address, if it is a host; unspecified if it only joins groups.
    pub(crate) host: Option<Ipv4Addr>,
    pub(crate) ptp: bool,
}

/// The usual packet: one with no IP option and at most one VLAN tag, for just one stream, which this
/// worker has and is not recording.
#[derive(Clone, Copy)]
#[repr(align(16))] // An index then needs no multiplication.
pub(crate) struct Found {
    pub(crate) source: Ipv4Addr,
    pub(crate) stream: StreamId,
    /// Where the UDP payload starts and ends in the frame.
    pub(crate) start: u8,
    pub(crate) end: u16,
    pub(crate) leg: u8,
    pub(crate) integrity: Integrity,
}

/// A loop of its own, so that the lookups of a burst overlap.
#[inline(never)]
pub(crate) fn find_usual(
    burst: &[Mbuf],
    found: &mut [Option<Found>; BURST],
    port: usize,
    worker: usize,
    flows: &FlowTable,
    streams: &Streams,
) {
    let (ids, recorded) = (&*streams.ids, streams.egress.recorded().map_or(usize::MAX, StreamId::index));
    for (mbuf, found) in burst.iter().zip(found) {
        let tag = Ethernet::tag_len(mbuf.frame());
        let plain = &mbuf.frame()[tag..];
        if let Some((source, destination, payload)) = Udp::parse_plain(plain)
            && !mbuf.is_chained()
            && let Ok(target) = flows.find(port, destination, source)
            && target.worker == worker as u16
            && target.side.is_none()
            && !target.is_shared
            && let Some(stream) = ids[usize::from(target.slot)]
            && stream.index() != recorded
        {
            let (start, end) = (tag + payload.start, tag + payload.end);
            let integrity = Integrity::of_plain(plain)
                .unwrap_or_else(|| verify_plain(mbuf, &plain[..payload.end], start..end));
            *found = Some(Found {
                source,
                stream,
                start: start as u8,
                end: end as u16,
                leg: target.leg,
                integrity,
            });
        } else {
            engine::rarely();
        }
    }
}

/// As [`verify`], but quicker for right checksums. `plain` is the frame without its tag and its padding.
#[inline(never)]
fn verify_plain(mbuf: &Mbuf, plain: &[u8], payload: Range<usize>) -> Integrity {
    let summed = || Integrity::of_plain_with_sum(plain, dpdk::sum_of_words);
    (!mbuf.has_good_checksums()).then(summed).flatten().unwrap_or_else(|| verify(mbuf, payload))
}

/// Takes the NIC's word that the checksums are good, and otherwise works them out. A NIC that calls one bad does not
/// say whether it is merely unfinished.
#[inline(never)]
fn verify(mbuf: &Mbuf, payload: Range<usize>) -> Integrity {
    match mbuf.has_good_checksums() {
        true => Integrity::good(mbuf.frame(), payload.start),
        false => Integrity::with_sum(mbuf.frame(), payload, dpdk::sum_of_words),
    }
}

pub(crate) enum Class {
    Stream(Arrival),
    /// A packet to this address, for the first of several who want it.
    Shared(Arrival, SocketAddrV4),
    Control(ControlProtocol, Mbuf),
    /// It has been counted.
    WrongSource(Mbuf),
    /// The reason has been counted.
    Unwanted(Mbuf),
}

#[inline(always)]
pub(crate) fn classify(
    mbuf: Mbuf,
    port: usize,
    filter: ControlFilter,
    flows: &FlowTable,
    counters: &mut PortCounters,
) -> Class {
    let reason = match Udp::parse(mbuf.frame()) {
        Ok(Udp { source, destination, payload, .. }) => match flows.find(port, destination, *source.ip()) {
            Ok(&target) => {
                let integrity = verify(&mbuf, payload.clone());
                let arrival = Arrival { mbuf, target, payload, source: *source.ip(), integrity };
                return if target.is_shared {
                    Class::Shared(arrival, destination)
                } else {
                    Class::Stream(arrival)
                };
            }
            Err(_) if filter.ptp && matches!(destination.port(), ptp::EVENT_PORT | ptp::GENERAL_PORT) => {
                return Class::Control(ControlProtocol::Ptp, mbuf);
            }
            Err(Miss::UnknownFlow) => &mut counters.dropped_unknown_flow,
            Err(Miss::WrongSource) => {
                counters.dropped_wrong_source += 1;
                return Class::WrongSource(mbuf);
            }
        },
        Err(fault @ (NotUdp::NotIp | NotUdp::OtherProtocol)) => {
            match filter.host.and_then(|address| Protocol::of(mbuf.frame(), address)) {
                Some(Protocol::Arp) => return Class::Control(ControlProtocol::Arp, mbuf),
                Some(Protocol::Ping) => return Class::Control(ControlProtocol::Ping, mbuf),
                Some(Protocol::Igmp) => return Class::Control(ControlProtocol::Igmp, mbuf),
                None if fault == NotUdp::NotIp => &mut counters.dropped_not_ip,
                None => &mut counters.dropped_not_udp,
            }
        }
        Err(NotUdp::Ipv6) => &mut counters.dropped_ipv6,
        Err(NotUdp::Fragment) => &mut counters.dropped_fragment,
        Err(NotUdp::Truncated) => &mut counters.dropped_truncated,
        Err(NotUdp::Malformed) => &mut counters.dropped_malformed,
    };
    *reason += 1;
    Class::Unwanted(mbuf)
}
