//! The host's side of IGMPv3 (RFC 3376). It falls back to IGMPv2 (RFC 2236) or IGMPv1 (RFC 1112) for an older
//! querier.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use wire::{Mac, checksum};

use crate::frames::{Identity, IpHeader};
use crate::{MILLISECOND, Nanos, SECOND, Vlan};

pub(crate) const PROTOCOL: u8 = 2;
pub(crate) const QUERY: u8 = 0x11;
pub(crate) const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
/// IGMPv2 leaves go to this group (RFC 2236, section 9).
const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
/// IGMPv3 reports go to this group (RFC 3376, section 4.2.14).
const V3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const V2_LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;
/// Every message has this IP option, the precedence below and a TTL of 1 (RFC 3376, section 4).
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
const NETWORK_CONTROL: u8 = 0xC0;
/// A change is sent twice, in case one report is lost (RFC 3376, section 5.1).
const UNSOLICITED_REPORT_INTERVAL: Nanos = 400 * MILLISECOND;
/// Twice the default query interval, plus the query response interval (RFC 3376, section 8.12).
const OLD_QUERIER_TIMEOUT: Nanos = 260 * SECOND;
/// Reports are split so that they fit the smallest MTU that a port can have (RFC 3376, section 4.2.16).
const MAX_RECORD_BYTES: usize = 540;
const MAX_SOURCES: usize = (MAX_RECORD_BYTES - 8) / 4;

/// A multicast group to receive, from one source or from any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The VLAN on which the group is joined.
    pub vlan: Vlan,
    /// The multicast address to join.
    pub group: Ipv4Addr,
    /// The sender for a source-specific join, or `None` for any source.
    pub source: Option<Ipv4Addr>,
}

/// The types of group record (RFC 3376, section 4.2.12).
#[derive(Clone, Copy)]
enum RecordType {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

/// The sources that are wanted from a group. `None` means any source, and the empty set means no membership.
type Sources = Option<BTreeSet<Ipv4Addr>>;
const NO_SOURCES: Sources = Some(BTreeSet::new());

/// The IGMP state of one VLAN.
#[derive(Default)]
struct VlanState {
    groups: BTreeMap<Ipv4Addr, Sources>,
    /// For each change that is still to be repeated: the sources before the change, and when the repeat is
    /// due.
    changes: BTreeMap<Ipv4Addr, (Sources, Nanos)>,
    /// When the answer to a query is due, for each group.
    answers: BTreeMap<Ipv4Addr, Nanos>,
    /// The version of an older querier, and when that version expires (RFC 3376, section 7.2.1).
    old_querier: Option<(u8, Nanos)>,
}

#[derive(Default)]
pub(crate) struct Igmp {
    vlans: BTreeMap<Vlan, VlanState>,
}

/// Builds the reports for one VLAN, in the version that its querier understands.
struct ReportBuilder<'a> {
    us: &'a Identity,
    vlan: Vlan,
    version: u8,
    records: Vec<Vec<u8>>,
    out: &'a mut Vec<Vec<u8>>,
}

impl<'a> ReportBuilder<'a> {
    fn new(us: &'a Identity, vlan: Vlan, state: &VlanState, now: Nanos, out: &'a mut Vec<Vec<u8>>) -> Self {
        Self { us, vlan, version: state.version(now), records: Vec::new(), out }
    }

    fn state(&mut self, group: Ipv4Addr, sources: &Sources) {
        match (self.version, sources) {
            (1, _) => self.old_message(V1_REPORT, group, group),
            (2, _) => self.old_message(V2_REPORT, group, group),
            (_, None) => self.record(RecordType::IsExclude, group, &[]),
            (_, Some(sources)) => self.source_records(RecordType::IsInclude, group, sources.iter()),
        }
    }

    /// Reports a change of a group's sources (RFC 3376, section 5.1). IGMPv1 has no leave message.
    fn change(&mut self, group: Ipv4Addr, before: &Sources, after: &Sources) {
        match (self.version, before, after) {
            (1, ..) if *after == NO_SOURCES => {}
            (2, ..) if *after == NO_SOURCES => self.old_message(V2_LEAVE, ALL_ROUTERS, group),
            (..3, ..) => self.state(group, after),
            (_, _, None) => self.record(RecordType::ToExclude, group, &[]),
            (_, None, Some(after)) => {
                let (first, rest) = (after.iter().take(MAX_SOURCES), after.iter().skip(MAX_SOURCES));
                self.record(RecordType::ToInclude, group, &first.copied().collect::<Vec<_>>());
                self.source_records(RecordType::Allow, group, rest);
            }
            (_, Some(before), Some(after)) => {
                self.source_records(RecordType::Allow, group, after.difference(before));
                self.source_records(RecordType::Block, group, before.difference(after));
            }
        }
    }

    fn source_records<'s>(
        &mut self,
        kind: RecordType,
        group: Ipv4Addr,
        sources: impl Iterator<Item = &'s Ipv4Addr>,
    ) {
        sources
            .copied()
            .collect::<Vec<_>>()
            .chunks(MAX_SOURCES)
            .for_each(|some| self.record(kind, group, some));
    }

    fn record(&mut self, kind: RecordType, group: Ipv4Addr, sources: &[Ipv4Addr]) {
        let mut record = vec![kind as u8, 0, 0, sources.len() as u8];
        record.extend([group].iter().chain(sources).flat_map(Ipv4Addr::octets));
        if self.records.iter().map(Vec::len).sum::<usize>() + record.len() > MAX_RECORD_BYTES {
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
    /// Replaces the memberships, and reports each group whose sources have changed.
    pub(crate) fn set_memberships(
        &mut self,
        us: &Identity,
        wanted: &[Membership],
        now: Nanos,
        out: &mut Vec<Vec<u8>>,
    ) {
        wanted.iter().for_each(|membership| _ = self.vlans.entry(membership.vlan).or_default());
        for (&vlan, state) in &mut self.vlans {
            let mut groups = BTreeMap::new();
            for membership in
                wanted.iter().filter(|membership| membership.vlan == vlan && membership.group != ALL_HOSTS)
            {
                match (groups.entry(membership.group).or_insert(NO_SOURCES), membership.source) {
                    (Some(sources), Some(source)) => _ = sources.insert(source),
                    (sources, _) => *sources = None,
                }
            }
            let old = std::mem::replace(&mut state.groups, groups);
            state.announce_changes_from(&old, ReportBuilder::new(us, vlan, state, now, out), now);
        }
    }

    /// Joins every group again. The switch has forgotten the memberships, or may be another switch.
    pub(crate) fn link_up(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (&vlan, state) in &mut self.vlans {
            state.announce_changes_from(&BTreeMap::new(), ReportBuilder::new(us, vlan, state, now, out), now);
        }
    }

    /// Schedules the answers to a query (RFC 3376, section 5.2). A querier with no address is answered too,
    /// because switches often have none.
    pub(crate) fn receive(&mut self, vlan: Vlan, message: &[u8], now: Nanos) {
        let Some(state) = self.vlans.get_mut(&vlan).filter(|_| checksum(&[message]) == 0) else {
            return;
        };
        let &[QUERY, code, _, _, a, b, c, d, ref rest @ ..] = message else { return };
        // The length and the Max Resp Code give the version (RFC 3376, section 7.1). Codes from 128 up are
        // floating-point numbers (section 4.1.1).
        let (version, tenths) = match (rest.len(), u64::from(code)) {
            (0, 0) => (1, 100),
            (0, tenths) => (2, tenths),
            (..4, _) => return,
            (_, tenths @ ..128) => (3, tenths),
            (_, code) => (3, (code & 15 | 16) << ((code >> 4 & 7) + 3)),
        };
        // An IGMPv1 query is always general (RFC 1112, appendix I).
        let asked = if version == 1 { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::new(a, b, c, d) };
        // Only a general query shows the querier's version (RFC 3376, section 7.2.1). A switch that snoops may send
        // an old group-specific query whenever any host leaves.
        if version < 3 && asked.is_unspecified() {
            state.old_querier = Some((version, now + OLD_QUERIER_TIMEOUT));
        }
        // The answer is due in the first half of the time allowed, so that a busy control thread is not late.
        let time = now + fastrand::u64(..=(tenths * 50 * MILLISECOND).min(SECOND));
        for &group in state.groups.keys().filter(|&&group| asked.is_unspecified() || asked == group) {
            state.answers.entry(group).and_modify(|due| *due = time.min(*due)).or_insert(time);
        }
    }

    /// The VLANs on which a source-specific group is joined in a version that cannot name a source.
    pub(crate) fn unfiltered_vlans(&self, now: Nanos) -> impl Iterator<Item = Vlan> {
        let is_unfiltered =
            move |state: &VlanState| state.version(now) < 3 && state.groups.values().any(Option::is_some);
        self.vlans.iter().filter(move |(_, state)| is_unfiltered(state)).map(|(&vlan, _)| vlan)
    }

    pub(crate) fn poll(&mut self, us: &Identity, now: Nanos, out: &mut Vec<Vec<u8>>) {
        for (&vlan, state) in &mut self.vlans {
            let mut reports = ReportBuilder::new(us, vlan, state, now, out);
            let groups = &state.groups;
            state.changes.retain(|&group, (before, due)| {
                if *due <= now {
                    reports.change(group, before, groups.get(&group).unwrap_or(&NO_SOURCES));
                }
                *due > now
            });
            reports.finish();
            state.answers.retain(|&group, due| {
                if let Some(sources) = groups.get(&group).filter(|_| *due <= now) {
                    reports.state(group, sources);
                }
                *due > now
            });
            reports.finish();
        }
    }
}

impl VlanState {
    fn version(&self, now: Nanos) -> u8 {
        self.old_querier.filter(|old| now < old.1).map_or(3, |old| old.0)
    }

    fn announce_changes_from(
        &mut self,
        old: &BTreeMap<Ipv4Addr, Sources>,
        mut reports: ReportBuilder,
        now: Nanos,
    ) {
        for &group in old.keys().chain(self.groups.keys()).collect::<BTreeSet<_>>() {
            let (before, after) = (
                old.get(&group).cloned().unwrap_or(NO_SOURCES),
                self.groups.get(&group).cloned().unwrap_or(NO_SOURCES),
            );
            if before != after {
                reports.change(group, &before, &after);
                self.changes.insert(group, (before, now + UNSOLICITED_REPORT_INTERVAL));
            }
        }
        reports.finish();
    }
}
