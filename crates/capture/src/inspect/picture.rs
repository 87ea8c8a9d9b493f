//! Checks how one picture was cut into packets, against where its slices really lie.

use std::collections::HashMap;

use jpegxs::{Event, Layout, Malformed, Walker};
use wire::{Field, HEADER_SEGMENT};

use super::captured::{Captured, Follows};
use super::finding::{Findings, Kind};
use crate::probe;

/// What all the packets of a picture have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) timestamp: u32,
    pub(super) frame: u8,
    pub(super) field: Field,
}

impl Stamp {
    pub(super) fn of(packet: &Captured) -> Self {
        Self { timestamp: packet.rtp.timestamp, frame: packet.header.frame, field: packet.header.field }
    }
}

/// The packets of one picture, in the order they were sent. Never empty.
pub(super) struct Picture {
    pub(super) stamp: Stamp,
    pub(super) packets: Vec<Captured>,
    pub(super) bytes: usize,
    /// Packets were lost after it began, which may have been its own.
    pub(super) loss_follows: bool,
}

pub(super) enum Flaw {
    /// The picture's start or end is missing, or with T=0 any part of it.
    Unfinished,
    Holed,
    /// The picture is not valid JPEG XS. The number is that of the packet that shows it.
    Malformed(Malformed, u64),
}

impl Picture {
    pub(super) fn new(first: Captured) -> Self {
        Self { stamp: Stamp::of(&first), bytes: first.data.len(), packets: vec![first], loss_follows: false }
    }

    pub(super) fn push(&mut self, packet: Captured) {
        self.bytes += packet.data.len();
        self.packets.push(packet);
    }

    /// Joins and walks the picture, leaving its packets in the order of their data.
    pub(super) fn walk(&mut self, findings: &mut Findings) -> Result<(Vec<u8>, Layout), Flaw> {
        let first = &self.packets[0];
        if !first.header.sequential {
            let unambiguous = self.sort_by_counters();
            return match self.join() {
                _ if !self.counters_are_complete() => Err(Flaw::Unfinished),
                Err(Flaw::Malformed(..)) if !unambiguous => Err(Flaw::Unfinished),
                joined => joined,
            };
        }
        // A gap in the sequence numbers may have held only empty packets.
        let has_gap = self.packets[1..].iter().any(|packet| packet.follows == Follows::Loss);
        if has_gap && !self.counters_are_complete() {
            return Err(Flaw::Holed);
        }
        let (number, has_start) =
            (first.number, first.starts_picture() || first.follows == Follows::Directly);
        let flaw = match self.join() {
            Ok(joined) => return Ok(joined),
            Err(_) if has_gap => return Err(Flaw::Holed),
            Err(flaw) => flaw,
        };
        self.sort_by_counters();
        let joined = self.join().map_err(|_| if has_start { flaw } else { Flaw::Unfinished })?;
        findings.add(Kind::SentOutOfOrder, number);
        Ok(joined)
    }

    fn join(&self) -> Result<(Vec<u8>, Layout), Flaw> {
        let mut bytes = Vec::with_capacity(self.bytes);
        self.packets.iter().for_each(|packet| bytes.extend_from_slice(&packet.data));
        match Layout::of(&bytes) {
            Ok(layout) => Ok((bytes, layout)),
            Err(Malformed::Truncated) => Err(Flaw::Unfinished),
            Err(fault) => Err(Flaw::Malformed(fault, self.first_packet_that_fails())),
        }
    }

    fn first_packet_that_fails(&self) -> u64 {
        let mut walker = Walker::default();
        let mut fails = |mut rest: &[u8]| loop {
            match walker.advance(rest) {
                Ok((used, Event::Slice(_))) => rest = &rest[used..],
                outcome => return outcome.is_err(),
            }
        };
        self.packets.iter().find(|packet| fails(&packet.data)).unwrap_or(&self.packets[0]).number
    }

    /// Sorts the packets by SEP and P. Returns false if counters repeat, as they do beyond 2047 slices.
    /// Packets that share counters then stay in the order they were sent, except that a slice's first packet
    /// says where it belongs.
    fn sort_by_counters(&mut self) -> bool {
        let mut seen = HashMap::new();
        let mut key = |packet: &Captured| {
            let (sep, p) = (packet.header.sep, packet.header.packet);
            let repeats: &mut u32 = seen.entry((sep, p)).or_default();
            let lap = std::mem::replace(repeats, *repeats + 1);
            let stated = jpegxs::slice_header_index(&packet.data).filter(|_| p == 0).map(u64::from);
            let counted = u64::from(lap) * u64::from(HEADER_SEGMENT) + u64::from(sep);
            match (packet.header.slice_mode, sep) {
                (true, HEADER_SEGMENT) => (0, p),
                (true, _) => (1 + stated.unwrap_or(counted), p),
                (false, _) => (sep.into(), p),
            }
        };
        let mut keyed: Vec<_> = self.packets.drain(..).map(|packet| (key(&packet), packet)).collect();
        keyed.sort_by_key(|&(key, _)| key);
        self.packets.extend(keyed.into_iter().map(|(_, packet)| packet));
        seen.values().all(|&repeats| repeats == 1)
    }

    fn counters_are_complete(&self) -> bool {
        let first = &self.packets[0];
        (first.starts_picture() || (first.header.sep, first.header.packet) == (HEADER_SEGMENT, 0))
            && self.packets.windows(2).all(|pair| match (&pair[0].header, &pair[1].header) {
                (a, b) if a.last && a.slice_mode => {
                    let next = if a.sep == HEADER_SEGMENT { 0 } else { (a.sep + 1) % HEADER_SEGMENT };
                    (b.sep, b.packet) == (next, 0)
                }
                (a, b) => b.packet == (a.packet + 1) % 2048 && (b.sep == a.sep || b.packet == 0),
            })
    }

    /// Checks the units and payload sizes (RFC 9134, section 4.1), M and the timestamp (section 4.2), and L,
    /// I, F, SEP and P (section 4.3). `bytes` and `layout` come from [`Self::walk`]. `payload_size` is the
    /// stream's, once a packet has shown it.
    pub(super) fn check(
        &self,
        bytes: &[u8],
        layout: &Layout,
        payload_size: &mut Option<usize>,
        findings: &mut Findings,
    ) {
        if self.packets[0].draft.is_some() {
            return super::draft::check(&self.packets, layout, findings);
        }
        let slice_mode = self.packets[0].header.slice_mode;
        let mut unit_ends = if slice_mode { layout.slices.clone() } else { Vec::new() };
        unit_ends.push(layout.end);
        let (mut start, mut unit, mut index) = (0, 0, 0_usize);
        let mut packets = self.packets.iter().peekable();
        while let Some(packet) = packets.next() {
            let (header, number, end) = (&packet.header, packet.number, start + packet.data.len());
            if start <= layout.end && layout.end < end {
                let is_picture = probe::starts_picture(&bytes[layout.end..]);
                findings
                    .add(if is_picture { Kind::PicturesSharePacket } else { Kind::PaddingAfterEoc }, number);
            }
            if unit == unit_ends.len() {
                start = end;
                continue;
            }
            let last_unit =
                unit_ends.partition_point(|&unit_end| unit_end < end).clamp(unit, unit_ends.len() - 1);
            // An empty packet, or one of padding, may still close a unit whose bytes have all come.
            let closed_later =
                !header.last && packets.peek().is_some_and(|next| next.data.is_empty() || end >= layout.end);
            let ends_unit = end >= unit_ends[last_unit] && !closed_later;
            let ends_picture = ends_unit && end >= layout.end;
            let (sep, wrong_sep) = match (slice_mode, unit) {
                (true, 0) => (HEADER_SEGMENT.into(), Kind::HeaderSep),
                (true, _) => ((unit - 1) % usize::from(HEADER_SEGMENT), Kind::WrongSep),
                (false, _) => (index / 2048, Kind::WrongSep),
            };

            let stamp = Stamp::of(packet);
            let mut find = |shows, kind| findings.add_if(shows, kind, number);
            find(stamp.timestamp != self.stamp.timestamp, Kind::TimestampChangesInPicture);
            find(stamp.frame != self.stamp.frame, Kind::FrameChangesInPicture);
            find(stamp.field != self.stamp.field, Kind::ScanChangesInPicture);
            find(last_unit > unit, Kind::UnitsSharePacket);
            find(ends_unit != header.last, if ends_unit { Kind::MissingLast } else { Kind::EarlyLast });
            find(ends_picture && !packet.rtp.marker, Kind::MissingMarker);
            find(!ends_picture && packet.rtp.marker, Kind::EarlyMarker);
            find(usize::from(header.sep) != sep, wrong_sep);
            find(usize::from(header.packet) != index % 2048, Kind::WrongP);
            find(
                !ends_unit && *payload_size.get_or_insert(end - start) != end - start,
                Kind::UnequalPayloads,
            );

            index = if ends_unit { 0 } else { index + 1 };
            (start, unit) = (end, last_unit + usize::from(ends_unit));
        }
    }
}
