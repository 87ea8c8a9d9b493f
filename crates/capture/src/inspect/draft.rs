//! Checks a picture's payload headers (2018 draft, section 4.2) against where its slices really lie.
//!
//! A sender may group slices as it likes. The groups are therefore taken from SliceGrpStart, and the other
//! fields are checked against them.

use jpegxs::Layout;
use wire::DraftHeader;

use super::captured::Captured;
use super::finding::{Findings, Kind};

pub(super) fn check(packets: &[Captured], layout: &Layout, findings: &mut Findings) {
    let (mut start, mut spans) = (0, Vec::new());
    for packet in packets.iter().filter(|packet| !packet.data.is_empty()) {
        spans.extend(packet.draft.map(|draft| (packet, draft, start..start + packet.data.len())));
        start += packet.data.len();
    }
    let mut fragments = vec![0];
    for (packet, draft, span) in &spans {
        let offset = usize::from(draft.group_start).checked_sub(packet.headers);
        let pointed = offset.map(|offset| span.start + offset).filter(|place| span.contains(place));
        let slice = pointed.and_then(|place| layout.slices.binary_search(&place).ok());
        let is_right = match layout.slices.first().is_some_and(|first| span.contains(first)) {
            true => slice == Some(0),
            false => slice.is_some() || draft.group_start == 0,
        };
        findings.add_if(!is_right, Kind::WrongGroupStart, packet.number);
        fragments.extend(pointed.filter(|_| slice > Some(0)));
    }

    let mut size = None;
    for (packet, draft, span) in spans.iter().filter(|(.., span)| span.start < layout.end) {
        let begun = |place: usize| fragments.partition_point(|&start| start < place);
        let fragment_end = fragments.get(begun(span.start + 1)).unwrap_or(&layout.end);
        let is_last = span.end >= layout.end;
        let mut find = |shows, kind| findings.add_if(shows, kind, packet.number);
        find(draft.starts_picture != (span.start == 0), Kind::WrongFirst);
        find(draft.starts_fragment != (begun(span.end) > begun(span.start)), Kind::WrongFragmentStart);
        find(draft.ends_fragment != (*fragment_end <= span.end), Kind::WrongFragmentEnd);
        find(
            usize::from(draft.group) != (begun(span.end) - 1) % usize::from(DraftHeader::GROUPS),
            Kind::WrongGroup,
        );
        find(draft.picture != spans[0].1.picture, Kind::FrameChangesInPicture);
        find(packet.rtp.timestamp != spans[0].0.rtp.timestamp, Kind::TimestampChangesInPicture);
        find(span.end > layout.end, Kind::PaddingAfterEoc);
        find(span.end == start && !packet.rtp.marker, Kind::MissingMarker);
        find(!is_last && packet.rtp.marker, Kind::EarlyMarker);
        find(!is_last && *size.get_or_insert(span.len()) != span.len(), Kind::UnequalPayloads);
    }
}
