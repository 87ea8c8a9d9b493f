//! The first pass over a capture: which flows are JPEG XS, and if none can be used, why.

use std::collections::HashMap;
use std::net::{SocketAddr, SocketAddrV4};

use engine::{InputFormat, MAX_STREAMS};
use wire::{Integrity, NotUdp, Udp};

use crate::destination::{Destination, Snap};
use crate::error::{ContentError, FlowError, NoFlow, some_of};
use crate::flow::Flow;
use crate::link::{LinkReport, Opened, Opener};
use crate::probe::parse_partial_udp;
use crate::read::Wrapping;
use crate::{Error, Input, Record};

/// When there are more destinations than this, those that have not shown JPEG XS are forgotten.
const MAX_DESTINATIONS: usize = 32_768;
/// This many packets with wrong checksums, and no others, are taken for a flow that was captured on its
/// sender.
const MIN_UNFINISHED_CHECKSUMS: u64 = 8;

/// Which flows to use, by their destinations.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// The destinations of the flows to use. If it is empty, every JPEG XS flow is used.
    pub flows: Vec<SocketAddrV4>,
    /// The ST 2022-7 pairs, which are used whether or not `flows` names them.
    pub pairs: Vec<[SocketAddrV4; 2]>,
    /// The payload format that the flows must have, or `None` for either.
    pub format: Option<InputFormat>,
}

impl Selection {
    /// Returns a destination that is in more than one pair, if there is one.
    pub fn repeated_leg(&self) -> Option<SocketAddrV4> {
        let legs = self.pairs.as_flattened();
        legs.iter().enumerate().find(|&(index, leg)| legs[..index].contains(leg)).map(|(_, &leg)| leg)
    }

    fn is_leg(&self, address: &SocketAddrV4) -> bool {
        self.pairs.as_flattened().contains(address)
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) format: &'static str,
    pub(crate) packets: u64,
    pub(crate) warnings: Vec<String>,
    destinations: HashMap<SocketAddr, Destination>,
    first_snap: Option<Snap>,
    unknown_link: Option<u16>,
    wrapping: Option<Wrapping>,
    wanted_format: Option<InputFormat>,
    keys: Option<srtp::Keys>,
}

impl Survey {
    pub(crate) fn of(input: &Input, wanted: &Selection) -> Result<(Self, Vec<Flow>), Error> {
        let (survey, flows) = Self::scan(input, wanted)?;
        Ok((survey, flows.map_err(|reason| input.refuse(reason))?))
    }

    /// Works as [`of`](Self::of), but returns the survey even if no flow can be used.
    pub(crate) fn scan(
        input: &Input,
        wanted: &Selection,
    ) -> Result<(Self, Result<Vec<Flow>, ContentError>), Error> {
        let mut reader = input.capture("scanning")?;
        let (keys, mut opener) = (input.keys.clone(), Opener::new(input.keys.as_ref()));
        let mut survey =
            Self { format: reader.format(), wanted_format: wanted.format, keys, ..Self::default() };
        while let Some(record) = reader.next_record().map_err(|error| input.unreadable(error))? {
            survey.add(&record, wanted, &mut opener).map_err(|reason| input.refuse(reason))?;
        }
        if reader.cut_short() {
            survey.warnings.push(format!(
                "the capture is cut short (truncated) after packet {}; the packets up to there are used",
                survey.packets
            ));
        }
        let flows = survey.select(wanted);
        for warning in &survey.warnings {
            tracing::warn!("{}: {warning}", input.path().display());
        }
        Ok((survey, flows))
    }

    fn add(&mut self, record: &Record, wanted: &Selection, opener: &mut Opener) -> Result<(), ContentError> {
        self.packets += 1;
        let frame = match record.frame {
            Ok(frame) => frame,
            Err(link_type) => {
                self.unknown_link = Some(link_type);
                return Ok(());
            }
        };
        if record.wrapping.is_some() {
            self.wrapping = record.wrapping;
            return Ok(());
        }
        let udp = Udp::parse(frame);
        let snap = (record.snapped && udp == Err(NotUdp::Truncated))
            .then_some(Snap { packet: record.number, kept: frame.len() });
        self.first_snap = self.first_snap.or(snap);
        let found = match &udp {
            Ok(udp) => Some((udp.destination.into(), &frame[udp.payload.clone()])),
            Err(NotUdp::Truncated | NotUdp::Fragment | NotUdp::Ipv6) => parse_partial_udp(frame),
            Err(_) => None,
        };
        let Some((address, datagram)) = found else { return Ok(()) };
        if self.destinations.len() >= MAX_DESTINATIONS {
            self.make_room(wanted)?;
        }
        let new = || Destination::new(record.number);
        let destination = self.destinations.entry(address).or_insert_with(new);
        let is_wrong = udp.as_ref().is_ok_and(|udp| Integrity::of(frame, udp.payload.clone()).is_wrong());
        let (signs, opened) =
            (&mut destination.signs, udp.as_ref().map_or(Opened::Untouched, |it| opener.open(frame, it)));
        signs.not_authentic += u64::from(matches!(opened, Opened::NotAuthentic));
        let (datagram, is_of_use) = match opened {
            Opened::Authentic(frame, is_resend) => {
                (signs.authentic, signs.resends) =
                    (signs.authentic + 1, signs.resends + u64::from(is_resend));
                (Udp::parse(frame).map_or(datagram, |udp| &frame[udp.payload]), !is_resend)
            }
            _ if signs.authentic > 0 => (datagram, false),
            _ => (datagram, !signs.add(datagram)),
        };
        // A corrupt packet must not decide the flow's addresses, or whether it is interlaced.
        if is_of_use && (!is_wrong || destination.good_checksums <= destination.bad_checksums) {
            destination.add(datagram, udp.as_ref().ok());
        }
        *if is_wrong { &mut destination.bad_checksums } else { &mut destination.good_checksums } += 1;
        destination.snapped = destination.snapped.or(snap);
        if udp == Err(NotUdp::Fragment) {
            destination.fragmented += 1;
        }
        Ok(())
    }

    fn make_room(&mut self, wanted: &Selection) -> Result<(), ContentError> {
        self.destinations.retain(|address, destination| match address {
            SocketAddr::V4(address) if wanted.flows.contains(address) || wanted.is_leg(address) => true,
            _ => wanted.flows.is_empty() && destination.evidence.is_jpeg_xs,
        });
        if self.destinations.len() > 2 * MAX_STREAMS { Err(ContentError::TooManyFlows) } else { Ok(()) }
    }

    /// The destinations that pass `test`, in the order of their first packets.
    fn listed(&self, test: impl Fn(&Destination) -> bool) -> Vec<(SocketAddr, &Destination)> {
        let all = self.destinations.iter().map(|(&address, destination)| (address, destination));
        let mut list: Vec<_> = all.filter(|(_, destination)| test(destination)).collect();
        list.sort_by_key(|(_, destination)| destination.first_packet);
        list
    }

    fn flow(&self, address: SocketAddrV4) -> Result<Flow, ContentError> {
        if let Some(destination) = self.destinations.get(&address.into()) {
            return Ok(Flow {
                links: [self.link(address), None],
                ..destination.flow(address.into(), self.wanted_format)?
            });
        }
        let others = self.listed(|destination| destination.evidence.is_jpeg_xs);
        Err(match &others[..] {
            [] => ContentError::UnknownDestinationAndNoFlow(address, self.why_no_flow()),
            others => ContentError::UnknownDestination(address, others.iter().map(|other| other.0).collect()),
        })
    }

    fn link(&self, address: SocketAddrV4) -> Option<LinkReport> {
        let other = |at: SocketAddrV4| {
            self.destinations.get(&at.into()).filter(|it| at == address || !it.evidence.is_jpeg_xs)
        };
        LinkReport::of(address, self.keys.as_ref(), |at| other(at).map(|destination| &destination.signs))
    }

    /// The flows that seem to be SRTP and that no key has opened, among those that are `wanted`.
    pub(crate) fn locked(&self, wanted: &[SocketAddrV4]) -> impl Iterator<Item = LinkReport> {
        let listed = self.listed(|it| it.signs.is_locked() && !it.evidence.is_jpeg_xs).into_iter();
        listed.filter_map(move |(address, _)| match address {
            SocketAddr::V4(address) if wanted.is_empty() || wanted.contains(&address) => self.link(address),
            _ => None,
        })
    }

    /// A leg that lost the start of every picture does not show that it is JPEG XS, but the other does.
    fn pair(&self, [first, second]: [SocketAddrV4; 2]) -> Result<Flow, ContentError> {
        let unproven = |address: SocketAddrV4, other: &Flow| {
            let leg = self.destinations.get(&address.into());
            let leg = leg.filter(|leg| leg.snapped.is_none() && !leg.evidence.is_jpeg_xs)?;
            leg.senders.first().map(|&(route, _)| Flow { route, ..other.clone() })
        };
        let (a, b) = match (self.flow(first), self.flow(second)) {
            (Ok(a), Ok(b)) => (a, b),
            (Ok(a), Err(reason)) => (a.clone(), unproven(second, &a).ok_or(reason)?),
            (Err(reason), Ok(b)) => (unproven(first, &b).ok_or(reason)?, b),
            (Err(reason), Err(_)) => return Err(reason),
        };
        Ok(Flow {
            rate: a.rate.or(b.rate),
            second_leg: Some(second),
            links: [first, second].map(|leg| self.link(leg)),
            ..a
        })
    }

    fn select(&mut self, wanted: &Selection) -> Result<Vec<Flow>, ContentError> {
        let mut flows = wanted.pairs.iter().map(|&legs| self.pair(legs)).collect::<Result<Vec<_>, _>>()?;
        for (index, address) in wanted.flows.iter().enumerate() {
            if !wanted.is_leg(address) && !wanted.flows[..index].contains(address) {
                flows.push(self.flow(*address)?);
            }
        }
        let mut left_out = Vec::new();
        // A corrupt address makes a destination of a few packets, all with wrong checksums.
        let has_good_flow =
            self.destinations.values().any(|found| found.good_checksums > 0 && found.evidence.is_jpeg_xs);
        let is_corrupt = |found: &Destination| {
            has_good_flow && found.good_checksums == 0 && found.bad_checksums < MIN_UNFINISHED_CHECKSUMS
        };
        for (address, destination) in
            self.listed(|found| wanted.flows.is_empty() && found.resembles_jpeg_xs() && !is_corrupt(found))
        {
            match destination.flow(address, self.wanted_format) {
                _ if matches!(&address, SocketAddr::V4(address) if wanted.is_leg(address)) => {}
                Ok(flow) => flows.push(Flow { links: [self.link(flow.route.destination), None], ..flow }),
                Err(reason) if destination.snapped.is_some() => return Err(reason.into()),
                // Without a key, nothing says that an encrypted flow is video.
                Err(FlowError::Srtp(_)) => {}
                Err(reason) => left_out.push(reason),
            }
        }
        match flows.len() {
            0 => return Err(ContentError::NoFlow(self.why_no_flow())),
            1..=MAX_STREAMS => {}
            _ => return Err(ContentError::TooManyFlows),
        }
        if !left_out.is_empty() {
            self.warnings.push(format!("left out: {}", some_of(left_out, "; ")));
        }
        self.warnings.extend(self.unknown_link.map(|link_type| NoFlow::UnknownLink(link_type).to_string()));
        self.warnings.extend(self.wrapped().map(|reason| reason.to_string()));
        Ok(flows)
    }

    fn wrapped(&self) -> Option<NoFlow> {
        self.wrapping.map(|wrapping| NoFlow::Wrapped(wrapping.to_string()))
    }

    fn why_no_flow(&self) -> NoFlow {
        let reasons = |test: fn(&Destination) -> bool| {
            let listed = self.listed(test).into_iter();
            let reasons: Vec<_> =
                listed.filter_map(|(address, found)| found.flow(address, self.wanted_format).err()).collect();
            (!reasons.is_empty()).then_some(NoFlow::Faults(reasons))
        };
        (self.first_snap.map(|snap| NoFlow::Faults(vec![snap.error()])))
            .or_else(|| reasons(Destination::resembles_jpeg_xs))
            .or_else(|| self.unknown_link.map(NoFlow::UnknownLink))
            .or_else(|| self.wrapped())
            .or_else(|| reasons(|destination| destination.evidence.rtp_packets > 0))
            .unwrap_or(match self.packets {
                0 => NoFlow::NoPackets,
                packets => NoFlow::OtherTraffic(packets),
            })
    }
}
