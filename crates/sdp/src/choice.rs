//! Chooses one stream among the media sections of a description, and finds its legs.

use std::cmp::Reverse;
use std::net::SocketAddrV4;

use crate::section::{Line, Section};
use crate::{Error, Essence, Leg};

/// Which stream to take from a description that has several. By default it is the first that is JPEG XS, or else
/// the first.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Wanted {
    /// A stream of this essence is preferred.
    pub essence: Option<Essence>,
    /// Whether only JPEG XS is of use.
    pub needs_jpeg_xs: bool,
    /// Among the streams that are left, the one with this destination is preferred.
    pub address: Option<SocketAddrV4>,
    /// Whether the receiver has two legs. Two like flows are then a pair, even if no line says so.
    pub is_pair: bool,
}

/// The legs of the chosen stream, each with the index of its section.
pub(crate) struct Choice {
    pub(crate) legs: Vec<(usize, Leg)>,
    /// The section that describes the payload.
    pub(crate) payload: usize,
    /// The leg of a pair that is not sent.
    pub(crate) unused_leg: Option<usize>,
    pub(crate) warnings: Vec<String>,
}

impl Choice {
    /// `groups` are the `a=group:DUP` lines (RFC 7104, section 3.1).
    pub(crate) fn new(sections: &[Section], groups: &[&Line], wanted: Wanted) -> Result<Self, Error> {
        let rank = |&index: &usize| {
            let section = &sections[index];
            let is_jpeg_xs = section.jpeg_xs().is_some();
            (
                section.parity_format().is_none(),
                is_jpeg_xs && wanted.needs_jpeg_xs,
                Some(section.essence()) == wanted.essence,
                section.leg().is_ok_and(|leg| Some(leg.destination) == wanted.address),
                is_jpeg_xs,
                section.is_used(),
                Reverse(index),
            )
        };
        let best = (0..sections.len()).max_by_key(rank).ok_or(Error::NoMedia)?;
        let mut choice = Self { legs: Vec::new(), payload: best, unused_leg: None, warnings: Vec::new() };
        let mut members = choice.members(sections, groups, wanted);
        while members.len() > 2 {
            let extra = members.iter().rposition(|&index| !sections[index].is_used() && index != best);
            let extra = extra.or_else(|| members.iter().rposition(|&index| index != best)).unwrap_or(2);
            let line = sections[members.remove(extra)].own[0].number;
            choice
                .warnings
                .push(format!("the leg in line {line} is not received, since a pair has only two"));
        }
        for &index in &members {
            choice.legs.push((index, sections[index].leg()?));
        }
        let is_used = |leg: usize| members.get(leg).map(|&index| sections[index].is_used());
        if let Some(leg) = (0..2).find(|&leg| (is_used(leg), is_used(1 - leg)) == (Some(false), Some(true))) {
            (choice.unused_leg, choice.payload) = (Some(leg), members[1 - leg]);
            choice
                .warnings
                .push(format!("leg {} is not received, since it is inactive or has no address", leg + 1));
        } else {
            choice.payload = members[0];
        }
        if members.len() == 1 {
            choice.add_leg_of_same_section(&sections[best], wanted)?;
        }
        Ok(choice)
    }

    /// The sections of the stream, in the order of the file.
    fn members(&mut self, sections: &[Section], groups: &[&Line], wanted: Wanted) -> Vec<usize> {
        let (best, all) = (self.payload, 0..sections.len());
        let is_named = |index: usize| groups.iter().any(|group| sections[index].is_in(group));
        let group = groups.iter().find(|group| sections[best].is_in(group));
        let named =
            Vec::from_iter(all.clone().filter(|&it| group.is_some_and(|group| sections[it].is_in(group))));
        if named.len() >= 2 {
            return named;
        }
        // A group that names missing sections still says that there is a pair.
        let has_no_member = |group: &&Line| !sections.iter().any(|section| section.is_in(group));
        let is_announced = group.is_some() || groups.iter().any(has_no_member);
        let format =
            |index: usize| sections[index].payload().ok().map(|it| (it.media, it.encoding, it.parameters));
        let own = format(best);
        let like = all.filter(|&index| index != best && !is_named(index)).find(|&index| format(index) == own);
        match like {
            Some(other) if wanted.is_pair || is_announced => {
                self.warnings.push(
                    "two like sections are taken for a pair, although no a=group:DUP names both".into(),
                );
                return vec![best.min(other), best.max(other)];
            }
            Some(other) => self.warnings.push(format!(
                "the like section in line {} is not received, since no a=group:DUP makes it a second leg",
                sections[other].own[0].number
            )),
            None if is_announced => {
                self.warnings.push("a=group:DUP names a second leg that is not there".into())
            }
            None => {}
        }
        vec![best]
    }

    /// One section can describe both legs: from two sources, or sent twice by one (RFC 7104, sections 4.1 and 4.3).
    fn add_leg_of_same_section(&mut self, section: &Section, wanted: Wanted) -> Result<(), Error> {
        let (index, first) = self.legs[0].clone();
        let sources = section.sources(*first.destination.ip())?;
        let group = section.all("a=ssrc-group").find(|line| line.word(0).eq_ignore_ascii_case("DUP"));
        let has_two_sources = sources.len() >= 2;
        if has_two_sources && group.is_some() || wanted.is_pair && (has_two_sources || group.is_some()) {
            self.legs[0].1.mid = None;
            self.legs
                .push((index, Leg { source: sources.get(1).copied().or(first.source), mid: None, ..first }));
        }
        if let Some(source) = sources.get(self.legs.len()) {
            self.warnings.push(format!("the further source {source} in a=source-filter is not received"));
        }
        if group.is_some_and(|group| group.word(1) != group.word(2)) {
            self.warnings.push(
                "a=ssrc-group:DUP gives each copy its own SSRC, but only copies with one SSRC mend each other's losses"
                    .into(),
            );
        }
        Ok(())
    }
}
