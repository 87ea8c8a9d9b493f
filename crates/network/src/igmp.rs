//! The host's side of IGMPv3 (RFC 3376), falling back to the version of an older querier.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use wire::{Mac, checksum};

use crate::frames::{Identity, IpHeader};
use crate::{MILLISECOND, Nanos, SECOND, Vlan};

pub(crate) const PROTOCOL: u8 = 2;
pub(crate) const QUERY: u8 = 0x11;
pub(crate) const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
const V3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const V2_LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
const NETWORK_CONTROL: u8 = 0xC0;
/// A change is sent twice, in case one is lost.
const REPEAT_AFTER: Nanos = 400 * MILLISECOND;
/// Twice the default query interval, and the time to answer.
const OLD_QUERIER_TIMEOUT: Nanos = 260 * SECOND;
/// Reports fit the smallest MTU that a port can have.
const MOST_RECORD_BYTES: usize = 540;
const MOST_SOURCES: usize = (MOST_RECORD_BYTES - 8) / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    pub vlan: Vlan,
    pub group: Ipv4Addr,
    /// Any source if none.
    pub source: Option<Ipv4Addr>,
}

#[derive(Clone, Copy)]
enum Kind {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

/// The sources wanted of a group; any if none. No membership is the empty set.
type Sources = Option<BTreeSet<Ipv4Addr>>;
const NO_SOURCES: Sources = Some(BTreeSet::new());

#[derive(Default)]
struct Segment {
    groups: BTreeMap<Ipv4Addr, Sources>,
    /// The state before each change that is still to be repeated, and when.
    changes: BTreeMap<Ipv4Addr, (Sources, Nanos)>,
    answers: BTreeMap<Ipv4Addr, Nanos>,
    /// The version of an older querier, and until when it holds.
    old_querier: Option<(u8, Nanos)>,
}

#[derive(Default)]
pub(crate) struct Igmp {
    segments: BTreeMap<Vlan, Segment>,
}

/// Gathers what is to be said on one VLAN.
struct Speaker<'a> {
    us: &'a Identity,
    vlan: Vlan,
    version: u8,
    records: Vec<Vec<u8>>,
    out: &'a mut Vec<Vec<u8>>,
}

impl<'a> Speaker<'a> {
    fn new(us: &'a Identity, vlan: Vlan, segment: &Segment, now: Nanos, out: &'a mut Vec<Vec<u8>>) -> Self {
        let version = segment.old_querier.filter(|old| now < old.1).map_or(3, |old| old.0);
        Self { us, vlan, version, records: Vec::new(), out }
    }

    fn state(&mut self, group: Ipv4Addr, sources: &Sources) {
        match (self.version, sources) {
            (1, _) => self.old_message(V1_REPORT, group, group),
            (2, _) => self.old_message(V2_REPORT, group, group),
            (_, None) => self.record(Kind::IsExclude, group, &[]),
            (_, Some(sources)) => self.source_records(Kind::IsInclude, group, sources.iter()),
        }
    }

    fn change(&mut self, group: Ipv4Addr, before: &Sources, after: &Sources) {
        match (self.version, before, after) {
            (1, ..) if *after == NO_SOURCES => {}
            (2, ..) if *after == NO_SOURCES => self.old_message(V2_LEAVE, ALL_ROUTERS, group),
            (..3, ..) => self.state(group, after),
            (_, _, None) => self.record(Kind::ToExclude, group, &[]),
            (_, None, Some(after)) => {
                let (first, rest) = (after.iter().take(MOST_SOURCES), after.iter().skip(MOST_SOURCES));
                self.record(Kind::ToInclude, group, &first.copied().collect::<Vec<_>>());
                self.source_records(Kind::Allow, group, rest);
            }
            (_, Some(before), Some(after)) => {
                self.source_records(Kind::Allow, group, after.difference(before));
                self.source_records(Kind::Block, group, before.difference(after));
            }
        }
    }

    fn source_records<'s>(
        &mut self,
        kind: Kind,
        group: Ipv4Addr,
        sources: impl Iterator<Item = &'s Ipv4Addr>,
    ) {
        sources
            .copied()
            .collect::<Vec<_>>()
            .chunks(MOST_SOURCES)
            .for_each(|some| self.record(kind, group, some));
    }

    fn record(&mut self, kind: Kind, group: Ipv4Addr, sources: &[Ipv4Addr]) {
        let mut record = vec![kind as u8, 0, 0, sources.len() as u8];
        record.extend([group].iter().chain(sources).flat_map(Ipv4Addr::octets));
        if self.records.iter().map(Vec::len).sum::<usize>() + record.len() > MOST_RECORD_BYTES {
            self.finish();
        }
        self.records.push(record);
    }

    fn finish(&mut self) {
        if !self.records.is_empty() {
            let records = std::mem::take(&mut self.records);
            self.send(
                V3_ROUTERS,
                [vec![V3_REPORT, 0, 0, 0, 0, 0, 0, records.len() as u8], records.concat()].concat(),
            );
        }
    }

    fn old_message(&mut self, kind: u8, to: Ipv4Addr, group: Ipv4Addr) {
        self.send(to, [[kind, 0, 0, 0], group.octets()].concat());
    }

    fn send(&mut self, destination: Ipv4Addr, message: Vec<u8>) {
        let header = IpHeader {
            destination,
            protocol: PROTOCOL,
            tos: NETWORK_CONTROL,
            ttl: 1,
            options: &ROUTER_ALERT,
        };
        self.out.push(self.us.ip(Mac::of_group(destination), self.vlan, &header, message));
    }
}

impl Igmp {
    /// Joins and leaves whatever makes the difference.
    pub(crate) fn want(&mut self, us: &Identity, wanted: &[Membership], now: Nanos, out: &mut Vec<Vec<u8>>) {
        wanted.iter().for_each(|membership| _ = self.segments.entry(membership.vlan).or_default());
        for (&vlan, segment) in &mut self.segments {
            let mut groups = BTreeMap::new();
            for membership in
                wanted.iter().filter(|membership| membership.vlan == vlan && membership.group != ALL_HOSTS)
            {
                match (groups.entry(membership.group).or_insert(NO_SOURCES), membership.source) {
                    (Some(sources), Some(source)) => _ = sources.insert(source),
                    (sources, _) => *sources = None,
                }
            }
            let old = std::mem::replace(&mut segment.groups, groups);
            segment.announce_changes_from(&old, Speaker::new(us, vlan, segment, now, out), now);
        }
    }

    /// The switch has forgotten us, and may be another one.
    pub(crate) fn link_up(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (&vlan, segment) in &mut self.segments {
            segment.announce_changes_from(&BTreeMap::new(), Speaker::new(us, vlan, segment, now, out), now);
        }
    }

    /// Any querier is answered, also one without an address, as switches often are.
    pub(crate) fn receive(&mut self, vlan: Vlan, message: &[u8], now: Nanos) {
        let Some(segment) = self.segments.get_mut(&vlan).filter(|_| checksum(&[message]) == 0) else {
            return;
        };
        let &[QUERY, code, _, _, a, b, c, d, ref rest @ ..] = message else { return };
        let (version, tenths) = match (rest.len(), u64::from(code)) {
            (0, 0) => (1, 100),
            (0, tenths) => (2, tenths),
            (..4, _) => return,
            (_, tenths @ ..128) => (3, tenths),
            (_, code) => (3, (code & 15 | 16) << ((code >> 4 & 7) + 3)),
        };
        if version < 3 {
            segment.old_querier = Some((version, now + OLD_QUERIER_TIMEOUT));
        }
        // Early in the time allowed, so that a busy control thread is still in time.
        let time = now + fastrand::u64(..=(tenths * 50 * MILLISECOND).min(SECOND));
        let asked = Ipv4Addr::new(a, b, c, d);
        for &group in segment.groups.keys().filter(|&&group| asked.is_unspecified() || asked == group) {
            segment.answers.entry(group).and_modify(|due| *due = time.min(*due)).or_insert(time);
        }
    }

    pub(crate) fn poll(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (&vlan, segment) in &mut self.segments {
            let mut speaker = Speaker::new(us, vlan, segment, now, out);
            let groups = &segment.groups;
            segment.changes.retain(|&group, (before, due)| {
                if *due <= now {
                    speaker.change(group, before, groups.get(&group).unwrap_or(&NO_SOURCES));
                }
                *due > now
            });
            speaker.finish();
            segment.answers.retain(|&group, due| {
                if let Some(sources) = groups.get(&group).filter(|_| *due <= now) {
                    speaker.state(group, sources);
                }
                *due > now
            });
            speaker.finish();
        }
    }
}

impl Segment {
    fn announce_changes_from(&mut self, old: &BTreeMap<Ipv4Addr, Sources>, mut speaker: Speaker, now: Nanos) {
        for &group in old.keys().chain(self.groups.keys()).collect::<BTreeSet<_>>() {
            let (before, after) = (
                old.get(&group).cloned().unwrap_or(NO_SOURCES),
                self.groups.get(&group).cloned().unwrap_or(NO_SOURCES),
            );
            if before != after {
                speaker.change(group, &before, &after);
                self.changes.insert(group, (before, now + REPEAT_AFTER));
            }
        }
        speaker.finish();
    }
}
