//! The first pass over a capture: which flows are JPEG XS, and if none can be used, why.

use std::collections::HashMap;
use std::net::{SocketAddr, SocketAddrV4};

use engine::{InputFormat, MAX_STREAMS};
use jpegxs::FrameRate;
use wire::{Integrity, NotUdp, Route, Udp};

use crate::destination::{Destination, Snap};
use crate::probe::salvage;
use crate::{Error, Input, Record};

/// When there are more destinations than this, those that have not shown JPEG XS are forgotten.
const MAX_DESTINATIONS: usize = 32_768;
/// So many packets with wrong checksums, and no other, are a flow that was captured on its sender.
const LEAST_UNFINISHED: u64 = 8;

/// The JPEG XS packets to one address and port, from whichever sender.
#[derive(Clone)]
pub(crate) struct Flow {
    pub(crate) route: Route,
    pub(crate) format: InputFormat,
    pub(crate) rate: Option<FrameRate>,
    /// At any time.
    pub(crate) interlaced: bool,
    /// The destination of the other leg of an ST 2022-7 pair.
    pub(crate) second_leg: Option<SocketAddrV4>,
}

/// Which flows to use, by their destinations.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// Empty for every JPEG XS flow.
    pub flows: Vec<SocketAddrV4>,
    /// ST 2022-7 pairs, which are used whether or not `flows` names them.
    pub pairs: Vec<[SocketAddrV4; 2]>,
    /// Only flows in this payload format; none for any.
    pub format: Option<InputFormat>,
}

impl Selection {
    /// A destination that is in more than one pair.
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
    wanted_format: Option<InputFormat>,
}

impl Survey {
    pub(crate) fn of(input: &Input, wanted: &Selection) -> Result<(Self, Vec<Flow>), Error> {
        let mut reader = input.capture("scanning")?;
        let mut survey = Self { format: reader.format(), wanted_format: wanted.format, ..Self::default() };
        while let Some(record) = reader.next_record().map_err(|error| input.unreadable(error))? {
            survey.add(&record, wanted).map_err(|reason| input.refuse(reason))?;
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
        Ok((survey, flows.map_err(|reason| input.refuse(reason))?))
    }

    fn add(&mut self, record: &Record, wanted: &Selection) -> Result<(), String> {
        self.packets += 1;
        let frame = match record.frame {
            Ok(frame) => frame,
            Err(link_type) => {
                self.unknown_link = Some(link_type);
                return Ok(());
            }
        };
        let udp = Udp::parse(frame);
        let snap = (record.snapped && udp == Err(NotUdp::Truncated))
            .then_some(Snap { packet: record.number, kept: frame.len() });
        self.first_snap = self.first_snap.or(snap);
        let found = match &udp {
            Ok(udp) => Some((udp.destination.into(), &frame[udp.payload.clone()])),
            Err(NotUdp::Truncated | NotUdp::Fragment | NotUdp::Ipv6) => salvage(frame),
            Err(_) => None,
        };
        let Some((address, datagram)) = found else { return Ok(()) };
        if self.destinations.len() >= MAX_DESTINATIONS {
            self.make_room(wanted)?;
        }
        let new = || Destination::new(record.number);
        let destination = self.destinations.entry(address).or_insert_with(new);
        let is_wrong = udp.as_ref().is_ok_and(|udp| Integrity::of(frame, udp.payload.clone()).is_wrong());
        // A corrupt packet must not lend the flow its addresses or its scan.
        if !is_wrong || destination.sound <= destination.wrong {
            destination.add(datagram, udp.as_ref().ok());
        }
        *if is_wrong { &mut destination.wrong } else { &mut destination.sound } += 1;
        destination.snapped = destination.snapped.or(snap);
        if udp == Err(NotUdp::Fragment) {
            destination.fragmented += 1;
        }
        Ok(())
    }

    fn make_room(&mut self, wanted: &Selection) -> Result<(), String> {
        self.destinations.retain(|address, destination| match address {
            SocketAddr::V4(address) if wanted.flows.contains(address) || wanted.is_leg(address) => true,
            _ => wanted.flows.is_empty() && destination.evidence.is_jpeg_xs,
        });
        if self.destinations.len() > 2 * MAX_STREAMS { Err(too_many_flows()) } else { Ok(()) }
    }

    /// The destinations that pass `test`, in the order of their first packets.
    fn listed(&self, test: impl Fn(&Destination) -> bool) -> Vec<(SocketAddr, &Destination)> {
        let all = self.destinations.iter().map(|(&address, destination)| (address, destination));
        let mut list: Vec<_> = all.filter(|(_, destination)| test(destination)).collect();
        list.sort_by_key(|(_, destination)| destination.first_packet);
        list
    }

    fn flow(&self, address: SocketAddrV4) -> Result<Flow, String> {
        if let Some(destination) = self.destinations.get(&address.into()) {
            return destination.flow(address.into(), self.wanted_format);
        }
        let others = self.listed(|destination| destination.evidence.is_jpeg_xs);
        let instead = match &others[..] {
            [] => self.why_no_flow(),
            others => format!("the JPEG XS flows are {}", some_of(others.iter().map(|other| other.0), ", ")),
        };
        Err(format!("no packet goes to {address}; {instead}"))
    }

    /// A leg that lost the start of every picture does not show that it is JPEG XS, but the other does.
    fn pair(&self, [first, second]: [SocketAddrV4; 2]) -> Result<Flow, String> {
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
        Ok(Flow { rate: a.rate.or(b.rate), second_leg: Some(second), ..a })
    }

    fn select(&mut self, wanted: &Selection) -> Result<Vec<Flow>, String> {
        let mut flows = wanted.pairs.iter().map(|&legs| self.pair(legs)).collect::<Result<Vec<_>, _>>()?;
        for (index, address) in wanted.flows.iter().enumerate() {
            if !wanted.is_leg(address) && !wanted.flows[..index].contains(address) {
                flows.push(self.flow(*address)?);
            }
        }
        let mut left_out = Vec::new();
        // A corrupt address makes a destination of a few packets, all with wrong checksums.
        let has_sound_flow =
            self.destinations.values().any(|found| found.sound > 0 && found.evidence.is_jpeg_xs);
        let is_corrupt =
            |found: &Destination| has_sound_flow && found.sound == 0 && found.wrong < LEAST_UNFINISHED;
        for (address, destination) in
            self.listed(|found| wanted.flows.is_empty() && found.resembles_jpeg_xs() && !is_corrupt(found))
        {
            match destination.flow(address, self.wanted_format) {
                _ if matches!(&address, SocketAddr::V4(address) if wanted.is_leg(address)) => {}
                Ok(flow) => flows.push(flow),
                Err(reason) if destination.snapped.is_some() => return Err(reason),
                Err(reason) => left_out.push(reason),
            }
        }
        match flows.len() {
            0 => return Err(self.why_no_flow()),
            1..=MAX_STREAMS => {}
            _ => return Err(too_many_flows()),
        }
        if !left_out.is_empty() {
            self.warnings.push(format!("left out: {}", some_of(left_out, "; ")));
        }
        self.warnings.extend(self.unknown_link.map(unknown_link));
        Ok(flows)
    }

    fn why_no_flow(&self) -> String {
        let reasons = |test: fn(&Destination) -> bool| {
            let listed = self.listed(test).into_iter();
            let reasons: Vec<_> =
                listed.filter_map(|(address, found)| found.flow(address, self.wanted_format).err()).collect();
            (!reasons.is_empty()).then(|| some_of(reasons, "; "))
        };
        let reason = (self.first_snap.map(Snap::explain))
            .or_else(|| reasons(Destination::resembles_jpeg_xs))
            .or_else(|| self.unknown_link.map(unknown_link))
            .or_else(|| reasons(|destination| destination.evidence.rtp_packets > 0))
            .unwrap_or_else(|| match self.packets {
                0 => "the capture holds no packets".into(),
                packets => format!("none of its {packets} packets is JPEG XS in RTP"),
            });
        format!("no JPEG XS flow can be used: {reason}")
    }
}

fn too_many_flows() -> String {
    format!("there are more than {MAX_STREAMS} JPEG XS flows, which is the limit: pick some with --flow")
}

fn unknown_link(link_type: u16) -> String {
    format!(
        "packets of link type {link_type} cannot be read; Ethernet, Linux cooked, raw IP and loopback can"
    )
}

/// The first few items, and how many more there are.
pub(crate) fn some_of<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(6).map(|item| item.to_string()).collect();
    match items.count() {
        0 => {}
        more => shown.push(format!("and {more} more")),
    }
    shown.join(separator)
}
