//! Holds the output against the source pictures and the RFC.

use wire::Field;
use xsgate_engine::{Mode, Settings, Status};

use crate::gateway::{Sent, convert};
use crate::sender::{Packet, Shot};

/// What came out of one picture.
#[derive(Clone, Debug, Default)]
pub(crate) struct Delivered {
    pub(crate) whole: bool,
    /// For each unit of the output.
    pub(crate) whole_units: Vec<bool>,
    /// Where each packet's data ends in the picture, and when it left.
    pub(crate) packets: Vec<(usize, u64)>,
}

/// Asserts that every packet holds the bytes that its counters say, that pictures keep their order, and that
/// the sequence numbers have a gap exactly where packets are omitted.
pub(crate) fn judge(settings: &Settings, shots: &[Shot], sent: &[Sent]) -> Vec<Delivered> {
    judge_across(settings, shots, sent, |_| false)
}

/// The same, where a new run may begin with each picture that `is_seam`. Nothing can tell how much was lost there.
pub(crate) fn judge_across(
    settings: &Settings,
    shots: &[Shot],
    sent: &[Sent],
    is_seam: impl Fn(usize) -> bool,
) -> Vec<Delivered> {
    let (size, slice_mode) = (settings.payload_size, settings.mode == Mode::Slice);
    let mut delivered = vec![Delivered::default(); shots.len()];
    let (mut number, mut end, mut unit, mut index, mut cuts) = (0, 0, 0, 0, shots[0].cuts(settings.mode));
    let mut previous: Option<&Sent> = None;
    for (count, packet) in sent.iter().enumerate() {
        let header = packet.header;
        assert_eq!((header.sequential, header.slice_mode), (true, slice_mode));
        assert_eq!((packet.rtp.ssrc, packet.rtp.payload_type), (sent[0].rtp.ssrc, 112));
        let gap =
            previous.is_some_and(|previous| packet.rtp.sequence != previous.rtp.sequence.wrapping_add(1));
        if packet.data.is_empty() {
            assert!(
                !gap && !packet.rtp.marker && end == shots[number].picture.bytes.len(),
                "a filler is out of place"
            );
            previous = Some(packet);
            continue;
        }

        let is_its = |shot: &Shot| (shot.timestamp, shot.field) == (packet.rtp.timestamp, header.field);
        let (last_number, finished) = (number, end == shots[number].picture.bytes.len());
        if finished
            || !is_its(&shots[number])
            || previous.is_some_and(|previous| previous.header.frame != header.frame)
        {
            let from = number + usize::from(previous.is_some());
            number = (from..shots.len()).find(|&n| is_its(&shots[n])).unwrap_or_else(|| {
                panic!("a picture is repeated or out of order: {:?} after {number}", packet.rtp)
            });
            (end, unit, index, cuts) = (0, 0, 0, shots[number].cuts(settings.mode));
            if let Some(previous) = previous.filter(|_| !(last_number + 1..=number).any(&is_seam)) {
                let frames = (last_number + 1..=number)
                    .filter(|&n| (shots[n - 1].field, shots[n].field) != (Field::First, Field::Second));
                let expected = (usize::from(previous.header.frame) + frames.count()) % 32;
                assert_eq!(usize::from(header.frame), expected, "F of picture {number}");
            }
        }

        let (sep, p) = (usize::from(header.sep), usize::from(header.packet));
        let sep_of = |unit: usize| unit.checked_sub(1).map_or(2047, |slice| slice % 2047);
        if slice_mode {
            let found = (unit..cuts.len() - 1).find(|&unit| sep_of(unit) == sep && cuts[unit + 1] > end);
            let found = found.unwrap_or_else(|| panic!("packet {count} has an impossible SEP"));
            index = (if found == unit { index } else { 0 }..).find(|index| index % 2048 == p).unwrap();
            unit = found;
        } else {
            index = sep * 2048 + p;
        }
        let (bytes, start) = (&shots[number].picture.bytes, cuts[unit] + index * size);
        assert!(end <= start && start < cuts[unit + 1], "packet {count} is repeated or beyond its unit");
        let omitted = start > end || number > last_number + 1 || number > last_number && !finished;
        end = cuts[unit + 1].min(start + size);
        assert!(packet.data == bytes[start..end], "packet {count} of picture {number} holds the wrong bytes");
        assert_eq!(
            (header.last, packet.rtp.marker),
            (end == cuts[unit + 1], end == bytes.len()),
            "L and M of {count}"
        );
        assert!(
            previous.is_none() || gap == omitted || (last_number + 1..=number).any(&is_seam),
            "packet {count}, picture {number}: gap {gap}, omitted {omitted}"
        );
        delivered[number].packets.push((end, packet.time));
        previous = Some(packet);
    }

    for (shot, delivered) in shots.iter().zip(&mut delivered) {
        let ends = |up_to: usize| delivered.packets.partition_point(|packet| packet.0 <= up_to);
        let is_whole = |cut: &[usize]| ends(cut[1]) - ends(cut[0]) == (cut[1] - cut[0]).div_ceil(size);
        delivered.whole_units = shot.cuts(settings.mode).windows(2).map(is_whole).collect();
        delivered.whole = delivered.whole_units.iter().all(|&whole| whole);
    }
    delivered
}

pub(crate) fn damaged(delivered: &[Delivered]) -> Vec<usize> {
    (0..delivered.len()).filter(|&number| !delivered[number].whole).collect()
}

/// Asserts that exactly `shots` come out.
#[track_caller]
pub(crate) fn assert_perfect(settings: &Settings, shots: &[Shot], packets: &[Packet]) -> Status {
    let (sent, status) = convert(settings, packets);
    assert_eq!(damaged(&judge(settings, shots, &sent)), [], "{:?}", status.counters);
    let counters = status.counters;
    assert_eq!(
        (counters.pictures_ok, counters.pictures_damaged, counters.packets_lost),
        (shots.len() as u64, 0, 0)
    );
    assert_eq!(counters.bytes_out, shots.iter().map(|shot| shot.picture.bytes.len() as u64).sum::<u64>());
    status
}

/// Asserts that the output has one SSRC, and that its sequence numbers and F run on unbroken.
#[track_caller]
pub(crate) fn assert_unbroken(sent: &[Sent]) {
    for (before, after) in sent.iter().zip(&sent[1..]) {
        let is_new_frame = after.header.field != Field::Second
            && (before.rtp.timestamp, before.header.field) != (after.rtp.timestamp, after.header.field);
        let expected = (
            before.rtp.ssrc,
            before.rtp.sequence.wrapping_add(1),
            (before.header.frame + u8::from(is_new_frame)) % 32,
        );
        assert_eq!((after.rtp.ssrc, after.rtp.sequence, after.header.frame), expected, "{:?}", after.rtp);
    }
}

pub(crate) const MODES: [Mode; 2] = [Mode::Codestream, Mode::Slice];

/// Every input mode with every output mode.
pub(crate) fn directions() -> impl Iterator<Item = (Mode, Mode)> + Clone {
    MODES.into_iter().flat_map(|from| MODES.map(|to| (from, to)))
}
