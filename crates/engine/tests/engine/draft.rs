//! The 2018 draft's format. Headers are worked out here from the draft's definitions, with none of the engine's code.

use jpegxs::synthetic::{Random, Shape};
use wire::PayloadHeader;
use xsgate_engine::{InputFormat, Mode, Pacing, Settings};

use crate::gateway::{Sent, convert, settings};
use crate::judge::{MODES, assert_perfect, damaged, judge};
use crate::sender::*;
use crate::{MS, US};

/// Where each group's first slice lies. `wanted` may pass over a slice that could begin one.
fn group_starts(shot: &Shot, size: usize, mut wanted: impl FnMut() -> bool) -> Vec<usize> {
    let mut starts = vec![shot.picture.slices[0]];
    for &slice in &shot.picture.slices[1..] {
        if slice / size > starts[starts.len() - 1] / size && wanted() {
            starts.push(slice);
        }
    }
    starts
}

/// The table's fields, for the packet that holds `bytes` of the picture.
fn header(
    shot: &Shot,
    groups: &[usize],
    bytes: std::ops::Range<usize>,
    headers: usize,
    picture: usize,
) -> u32 {
    let fragments = [&[0], &groups[1..], &[shot.picture.bytes.len()]].concat();
    let started = (0..groups.len()).find(|&group| bytes.contains(&fragments[group]));
    let of_first_byte = fragments.iter().rposition(|&start| start <= bytes.start).unwrap();
    let pointer =
        groups.iter().find(|start| bytes.contains(start)).map_or(0, |start| headers + start - bytes.start);
    let fields = [
        (usize::from(started.is_some()), 1),
        (usize::from(fragments[of_first_byte + 1] <= bytes.end), 1),
        (started.unwrap_or(of_first_byte) % 32, 5),
        (pointer, 11),
        (usize::from(bytes.start == 0), 1),
        (picture % 1024, 10),
    ];
    fields.into_iter().fold(0, |bits, (value, width)| bits << width | value as u32)
}

/// A sender that joins a slice to the group before it once in `odds`, or never for 0.
pub(crate) fn send_draft(shots: &[Shot], size: usize, odds: usize, dressed: bool) -> Vec<Packet> {
    let mut random = Random(size as u64);
    let groups: Vec<_> = shots.iter().map(|shot| group_starts(shot, size, || !random.one_in(odds))).collect();
    let mut packets = send(shots, Mode::Codestream, size);
    for packet in &mut packets {
        let (shot, bytes) = (packet.shot, packet.offset..packet.offset + packet.data.len());
        let bits = header(&shots[shot], &groups[shot], bytes, if dressed { 28 } else { 16 }, shot);
        (packet.header, packet.dressed) = (PayloadHeader::parse(&bits.to_be_bytes()).unwrap(), dressed);
    }
    packets
}

fn from_draft(mode: Mode, size: usize) -> Settings {
    Settings { input_format: InputFormat::Draft2018, ..settings(mode, size) }
}

fn bits(header: &PayloadHeader) -> u32 {
    u32::from_be_bytes(header.to_bytes())
}

fn shapes() -> [Shape; 4] {
    let video = Shape::video(320, 180, 3);
    [
        Shape { comment_bytes: 3000, false_header_odds: 2, ..video.clone() },
        Shape { gives_length: false, extension_odds: 2, tdc_odds: 2, ..video.clone() },
        Shape::video(32, 720, 2), // Slices far smaller than a packet, and over 32 of them.
        video,
    ]
}

#[test]
fn every_header_is_as_the_table_defines_it_wherever_slices_fall() {
    let mut ends_with_packet = 0;
    for shape in shapes() {
        let shots = video(&shape, 2, "50", false, 9);
        for size in (64..200).chain([1432, 2032]) {
            let expected = send_draft(&shots, size, 0, false);
            let inputs = [
                (settings(Mode::Draft2018, size), send(&shots, Mode::Codestream, 263 - size % 200)),
                (settings(Mode::Draft2018, size), send(&shots, Mode::Slice, 100)),
                (from_draft(Mode::Draft2018, size), send_draft(&shots, 101, 2, false)),
            ];
            for (settings, packets) in inputs {
                let (sent, _) = convert(&settings, &packets);
                assert_eq!(sent.len(), expected.len());
                for (sent, expected) in sent.iter().zip(&expected) {
                    assert_eq!(
                        (sent.rtp, bits(&sent.header)),
                        (expected.rtp, bits(&expected.header)),
                        "size {size}"
                    );
                    assert!(sent.data == expected.data);
                }
            }
            ends_with_packet +=
                shots[0].picture.slices.iter().filter(|slice| (*slice + 1) % size < 2).count();
        }
    }
    assert!(ends_with_packet > 50, "slice markers at and across the ends of packets are covered");
}

#[test]
fn the_picture_number_counts_to_1024_and_over_missing_pictures() {
    let shots = video(&Shape::video(64, 16, 3), 1100, "50", false, 1);
    let mut packets = send(&shots, Mode::Codestream, 100);
    packets.retain(|packet| packet.shot != 500);
    let (sent, _) = convert(&settings(Mode::Draft2018, 1432), &packets);
    let numbers: Vec<_> = sent.iter().map(|packet| bits(&packet.header) % 1024).collect();
    assert_eq!(numbers, (0..1100).filter(|&shot| shot != 500).map(|shot| shot % 1024).collect::<Vec<_>>());
    assert_perfect(&from_draft(Mode::Slice, 1432), &shots, &send_draft(&shots, 100, 0, false));
}

#[test]
fn any_grouping_is_read_with_disorder_on_a_paced_pair() {
    for (number, shape) in shapes().iter().enumerate() {
        let (shots, random) = (video(shape, 12, "50", false, 2), &mut Random(number as u64));
        for (mode, odds, dressed) in
            [(Mode::Slice, 0, true), (Mode::Codestream, 2, false), (Mode::Slice, 1, false)]
        {
            let first = send_draft(&shots, 300, odds, dressed);
            let second = on_second_leg(&first, 3 * MS);
            let survives = |(index, packet): (usize, Packet)| (index % 7 != 3 + packet.leg).then_some(packet);
            let mut packets: Vec<_> = [first, second]
                .into_iter()
                .flat_map(|leg| leg.into_iter().enumerate().filter_map(survives))
                .collect();
            jitter(&mut packets, 800 * US, random);
            let pair =
                Settings { legs: 2, reorder_window: 5 * MS, pacing: Pacing::Narrow, ..from_draft(mode, 500) };
            let format = assert_perfect(&pair, &shots, &packets).format.unwrap();
            assert_eq!(format.input_mode, Mode::Draft2018);
        }
    }
}

fn without(packets: &[Packet], lost: &[usize]) -> Vec<Packet> {
    packets.iter().enumerate().filter(|(index, _)| !lost.contains(index)).map(|(_, it)| it.clone()).collect()
}

#[test]
fn after_a_loss_the_pointer_finds_the_next_slice_among_false_ones() {
    let shots = video(&Shape { false_header_odds: 1, ..Shape::video(320, 180, 3) }, 3, "50", false, 3);
    for (size, dressed) in (64..80).map(|size| (size, false)).chain([(700, true)]) {
        let packets = send_draft(&shots, size, 0, dressed);
        for lost in (0..packets.len()).filter(|&index| packets[index].shot == 1).step_by(if size < 80 {
            11
        } else {
            1
        }) {
            let arrived = without(&packets, &[lost]);
            let (start, end) = (packets[lost].offset, packets[lost].offset + packets[lost].data.len());
            let to_slices = from_draft(Mode::Slice, 300);
            let delivered = judge(&to_slices, &shots, &convert(&to_slices, &arrived).0);
            assert_eq!(damaged(&delivered), [1]);
            for (cut, whole) in shots[1].cuts(Mode::Slice).windows(2).zip(&delivered[1].whole_units) {
                // Only the marker after a unit proves that it has ended.
                assert!(
                    *whole || cut[0] < end && start < cut[1] + 2,
                    "size {size}, packet {lost}, unit {cut:?}"
                );
            }

            let to_codestream = from_draft(Mode::Codestream, size);
            let delivered = judge(&to_codestream, &shots, &convert(&to_codestream, &arrived).0);
            let all = shots[1].picture.bytes.len().div_ceil(size);
            assert_eq!(delivered[1].packets.len(), if start == 0 { 0 } else { all - 1 });
        }
    }
}

#[test]
fn a_sender_that_mixes_in_empty_packets_is_not_counted_on() {
    let shots = small(4);
    let mut packets = Vec::new();
    for (index, packet) in send_draft(&shots, 500, 0, false).into_iter().enumerate() {
        let empty = (index % 5 == 2).then(|| packet.emptied());
        packets.extend([packet].into_iter().chain(empty));
    }
    number(&mut packets, 7);
    let settings = from_draft(Mode::Codestream, 500);
    assert_perfect(&settings, &shots, &packets);
    let empty = packets.iter().position(|packet| packet.shot == 2 && packet.data.is_empty()).unwrap();
    let (sent, _) = convert(&settings, &without(&packets, &[empty, empty + 1]));
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), [2]);
}

/// Asserts that each packet holds the bytes that its place in the sequence says, and that its header is true
/// of some grouping. Returns for each picture the offsets that were sent, and the slices pointed at.
fn judge_draft(shots: &[Shot], size: usize, sent: &[Sent]) -> Vec<(Vec<usize>, Vec<usize>)> {
    let mut all = vec![(Vec::new(), Vec::new()); shots.len()];
    for packets in sent.chunk_by(|a, b| a.rtp.timestamp == b.rtp.timestamp) {
        let number = shots.iter().position(|shot| shot.timestamp == packets[0].rtp.timestamp).unwrap();
        let (picture, (offsets, pointed)) = (&shots[number].picture, &mut all[number]);
        assert!(offsets.is_empty(), "picture {number} comes twice");
        let first =
            size * picture.bytes.chunks(size).position(|chunk| chunk == packets[0].data).expect("its bytes");
        let mut previous: Option<(usize, u32)> = None;
        for packet in packets {
            let start = first + size * usize::from(packet.rtp.sequence.wrapping_sub(packets[0].rtp.sequence));
            let (end, bits) = (picture.bytes.len().min(start + size), bits(&packet.header));
            assert!(packet.data == picture.bytes[start..end], "picture {number}, offset {start}");
            let (f, l, group, pointer) =
                (bits >> 28, bits >> 27 & 1, bits >> 22 & 31, (bits >> 11 & 2047) as usize);
            let slice = (pointer > 0)
                .then(|| picture.slices.binary_search(&(start + pointer - 16)).expect("a slice"));
            assert_eq!((f == 1, bits >> 10 & 1 == 1), (start == 0 || slice > Some(0), start == 0));
            assert_eq!((packet.rtp.marker, bits % 1024), (end == picture.bytes.len(), number as u32));
            assert!(l == 1 || !(packet.rtp.marker || slice > Some(0) && pointer > 16));
            if let Some((_, before)) = previous.filter(|previous| previous.0 + size == start) {
                assert_eq!(group, ((before >> 22 & 31) + f) % 32);
                let ended_within = before >> 28 == 1 && before >> 10 & 1 == 0 && before >> 11 & 2047 > 16;
                assert_eq!(
                    before >> 27 & 1 == 1,
                    ended_within || f == 1 && pointer == 16,
                    "l before {start}"
                );
            }
            previous = Some((start, bits));
            offsets.push(start);
            pointed.extend(slice);
        }
    }
    all
}

#[test]
fn written_after_a_loss_it_goes_on_where_the_offset_is_known_and_points_again() {
    let shots = small(3);
    let (slices, size) = (&shots[1].picture.slices, 400);
    let inputs = [
        (settings(Mode::Draft2018, size), send(&shots, Mode::Codestream, 333)),
        (from_draft(Mode::Draft2018, size), send_draft(&shots, 333, 0, false)),
    ];
    for (settings, packets) in inputs {
        for lost in (0..packets.len()).filter(|&index| packets[index].shot == 1 && packets[index].offset > 0)
        {
            let (sent, status) = convert(&settings, &without(&packets, &[lost]));
            let (offsets, pointed) = &judge_draft(&shots, size, &sent)[1];
            let (start, end) = (packets[lost].offset, packets[lost].offset + packets[lost].data.len());
            let is_spared = |offset: usize| offset + size < start || offset >= end;
            for offset in (0..shots[1].picture.bytes.len()).step_by(size) {
                assert!(offsets.contains(&offset) || !is_spared(offset), "packet {lost}, offset {offset}");
            }
            for (index, slice) in slices.iter().enumerate() {
                assert!(
                    pointed.contains(&index) || !is_spared(slice / size * size),
                    "packet {lost}, slice {index}"
                );
            }
            assert_eq!((status.counters.pictures_ok, status.counters.pictures_damaged), (2, 1));
        }
    }
}

#[test]
fn no_mix_of_losses_puts_a_wrong_byte_or_header_out() {
    for seed in 0..600 {
        let random = &mut Random(seed);
        let shots = video(&shapes()[random.below(4)], 8, "50", false, seed);
        let (size_in, size, from) = (64 + random.below(900), 64 + random.below(900), random.below(3));
        let mut packets = match MODES.get(from) {
            Some(&mode) => send(&shots, mode, size_in),
            None => send_draft(&shots, size_in, random.below(3), random.one_in(2)),
        };
        let (odds, mut harmed) = ([4, 20, 100][random.below(3)], Vec::new());
        packets.retain(|packet| {
            let is_lost = (3..6).contains(&packet.shot) && random.one_in(odds);
            harmed.extend(is_lost.then_some(packet.shot));
            !is_lost
        });
        harmed.dedup();
        let input_format = if from == 2 { InputFormat::Draft2018 } else { InputFormat::Rfc9134 };
        let to_draft = Settings { input_format, ..settings(Mode::Draft2018, size) };
        let (sent, status) = convert(&to_draft, &packets);
        let judged = judge_draft(&shots, size, &sent);
        let is_short = |&shot: &usize| judged[shot].0.len() < shots[shot].picture.bytes.len().div_ceil(size);
        assert_eq!((0..8).filter(is_short).collect::<Vec<_>>(), harmed, "seed {seed}");
        assert_eq!(status.counters.pictures_damaged, harmed.len() as u64, "seed {seed}");
        for mode in MODES.into_iter().filter(|_| from == 2) {
            let settings = from_draft(mode, size);
            assert_eq!(
                damaged(&judge(&settings, &shots, &convert(&settings, &packets).0)),
                harmed,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_restart_is_followed() {
    let first = small(6);
    let second = again(&first, 0, 1 << 25);
    let mut packets = send_draft(&first, 500, 0, false);
    packets.extend(send_draft(&second, 500, 0, false));
    let status = assert_perfect(&from_draft(Mode::Slice, 700), &[first, second].concat(), &packets);
    assert_eq!(status.counters.restarts, 1);
}

#[test]
fn interlaced_video_and_the_other_format_are_dropped_under_their_own_names() {
    let fields = send(&video(&Shape::video(320, 90, 3), 4, "25", true, 1), Mode::Slice, 500);
    let (sent, status) = convert(&settings(Mode::Draft2018, 500), &fields);
    assert_eq!((sent.len(), status.counters.dropped_interlaced), (0, fields.len() as u64));
    let (sent, status) = convert(&from_draft(Mode::Slice, 500), &fields);
    assert_eq!((sent.len(), status.counters.dropped_other_format), (0, fields.len() as u64));
}

#[test]
fn a_sender_that_changes_to_the_draft_and_back_has_nothing_misread() {
    let shots = small(12);
    let draft = send_draft(&shots, 500, 0, false);
    let is_draft = |packet: &Packet| (4..8).contains(&packet.shot);
    for jump in [0, 20_000] {
        let mut packets = send(&shots, Mode::Codestream, 500);
        for (packet, draft) in packets.iter_mut().zip(&draft).filter(|(packet, _)| is_draft(packet)) {
            (packet.header, packet.rtp.sequence) = (draft.header, draft.rtp.sequence.wrapping_add(jump));
        }
        let settings = settings(Mode::Slice, 500);
        let (sent, status) = convert(&settings, &packets);
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), [4, 5, 6, 7]);
        assert_eq!(
            status.counters.dropped_other_format,
            draft.iter().filter(|it| is_draft(it)).count() as u64
        );
    }
}
