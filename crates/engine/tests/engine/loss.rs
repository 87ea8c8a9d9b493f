//! Loss is confined, and never hidden.

use jpegxs::Walker;
use jpegxs::synthetic::{Random, Shape, seeded};
use proptest::prelude::*;
use xsgate_engine::Mode;

use crate::gateway::{Gateway, convert, settings};
use crate::judge::{MODES, damaged, directions, judge};
use crate::sender::*;

fn without(packets: &[Packet], lost: usize) -> Vec<Packet> {
    [&packets[..lost], &packets[lost + 1..]].concat()
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn whichever_packet_is_lost_all_that_is_sent_is_right(shape in Shape::any(), seed: u64, sizes in (64..500usize, 64..500usize)) {
        let shots = video(&shape, 4, "50", false, seed);
        for (from, to) in directions() {
            let (packets, settings) = (send(&shots, from, sizes.0), settings(to, sizes.1));
            for lost in (0..packets.len()).filter(|&index| packets[index].shot == 2).take(40) {
                let (sent, status) = convert(&settings, &without(&packets, lost));
                prop_assert_eq!(damaged(&judge(&settings, &shots, &sent)), [2]);
                let counters = status.counters;
                prop_assert_eq!((counters.packets_lost, counters.pictures_ok, counters.pictures_damaged), (1, 3, 1));
            }
        }
    }
}

#[test]
fn one_lost_packet_costs_only_the_slices_that_it_touches() {
    let shape = Shape { false_header_odds: 1, tdc_odds: 2, ..Shape::video(320, 180, 3) };
    let (shots, settings) = (video(&shape, 3, "50", false, 4), settings(Mode::Slice, 600));
    let cuts = shots[1].cuts(Mode::Slice);
    // The last size ends a packet exactly where a slice ends.
    for (from, size) in MODES.into_iter().flat_map(|from| [97, 300, 1432, cuts[2]].map(|size| (from, size))) {
        let packets = send(&shots, from, size);
        for lost in (0..packets.len()).filter(|&index| packets[index].shot == 1) {
            let delivered = judge(&settings, &shots, &convert(&settings, &without(&packets, lost)).0);
            let (start, end) = (packets[lost].offset, packets[lost].offset + packets[lost].data.len());
            let untouched: Vec<_> = cuts.windows(2).map(|cut| cut[1] <= start || end <= cut[0]).collect();
            assert_eq!(
                delivered[1].whole_units[1..],
                untouched[1..],
                "{from}, {size} bytes a packet, packet {lost}"
            );
        }
    }
}

#[test]
fn codestream_output_goes_on_wherever_the_offset_is_known() {
    let (settings, mut proven) = (settings(Mode::Codestream, 600), 0);
    for (from, gives_length) in MODES.into_iter().flat_map(|from| [(from, true), (from, false)]) {
        let shots = video(&Shape { gives_length, ..Shape::video(320, 180, 3) }, 3, "50", false, 1);
        let (packets, length) = (send(&shots, from, 500), shots[1].picture.bytes.len());
        for lost in (0..packets.len()).filter(|&index| packets[index].shot == 1) {
            let delivered = judge(&settings, &shots, &convert(&settings, &without(&packets, lost)).0);
            let (start, end) = (packets[lost].offset, packets[lost].offset + packets[lost].data.len());
            // The length of a unit's last packet is known only from the precinct lengths that came before it.
            let mut walker = Walker::default();
            let mut before = &shots[1].picture.bytes[..start];
            while !before.is_empty() {
                before = &before[walker.advance(before).unwrap().0..];
            }
            let ends_slice = walker.opaque_ahead() as usize == end - start && end < length;
            let known = !packets[lost].header.last || ends_slice;
            proven += usize::from(packets[lost].header.last && known);
            let ends = (0..length).step_by(600).map(|at| (at, length.min(at + 600)));
            let expected: Vec<_> =
                ends.filter(|&(at, to)| to <= start || known && end <= at).map(|range| range.1).collect();
            let ends: Vec<_> = delivered[1].packets.iter().map(|packet| packet.0).collect();
            assert_eq!(ends, expected, "{from}, packet {lost}");
        }
    }
    assert!(proven > 5);
}

#[test]
fn a_sender_with_unequal_payloads_is_not_trusted_for_offsets() {
    let (shots, settings) = (small(3), settings(Mode::Codestream, 600));
    let mut packets = send(&shots, Mode::Codestream, 500);
    for pair in packets.chunks_exact_mut(2).filter(|pair| !pair[0].header.last) {
        let moved = pair[0].data.split_off(400);
        pair[1].data.splice(..0, moved);
    }
    let (sent, _) = convert(&settings, &without(&packets, 60));
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), [1]);
}

#[test]
fn whole_pictures_lost_leave_a_gap_and_move_f_on() {
    for ((from, to), interlaced) in directions().flat_map(|direction| [(direction, false), (direction, true)])
    {
        let shots = video(&Shape::video(320, 180, 3), 90, "25", interlaced, 1);
        for missing in [4..5, 5..6, 4..6, 5..8, 6..80] {
            let mut packets = send(&shots, from, 500);
            packets.retain(|packet| !missing.contains(&packet.shot));
            let (sent, status) = convert(&settings(to, 1432), &packets);
            assert!(damaged(&judge(&settings(to, 1432), &shots, &sent)).into_iter().eq(missing.clone()));
            assert_eq!(
                (status.counters.pictures_missing as usize, status.counters.restarts),
                (missing.len(), 0)
            );
        }
    }
}

#[test]
fn a_lost_empty_packet_harms_nothing() {
    let shots = small(3);
    for (from, to) in directions() {
        let mut packets: Vec<_> =
            send(&shots, from, 900).iter().flat_map(|packet| [packet.clone(), packet.emptied()]).collect();
        number(&mut packets, 0);
        packets.retain(|packet| !packet.data.is_empty());
        assert_eq!(
            damaged(&judge(&settings(to, 1432), &shots, &convert(&settings(to, 1432), &packets).0)),
            []
        );
    }
}

#[test]
fn loss_with_t0_costs_only_the_slice_that_it_hits() {
    let (shots, settings) =
        (video(&Shape::video(320, 180, 3), 8, "25", true, 1), settings(Mode::Slice, 1432));
    let mut packets = send(&shots, Mode::Slice, 700);
    shuffle(&mut packets, 2, &mut Random(1));
    for lost in (0..packets.len()).filter(|&index| (2..6).contains(&packets[index].shot)) {
        let delivered = judge(&settings, &shots, &convert(&settings, &without(&packets, lost)).0);
        assert_eq!(damaged(&delivered), [packets[lost].shot]);
        assert_eq!(delivered[packets[lost].shot].whole_units.iter().filter(|whole| !**whole).count(), 1);
    }
}

#[test]
fn a_broken_tdc_chain_is_reported_for_its_own_frame_buffer() {
    for (tdc_odds, breaks) in [(1, 1), (0, 0)] {
        let shots = video(&Shape { tdc_odds, ..Shape::video(320, 90, 3) }, 10, "25", true, 1);
        let packets = send(&shots, Mode::Codestream, 500);
        let lost = packets.iter().position(|packet| packet.shot == 3).unwrap() + 5;
        let chains = convert(&settings(Mode::Slice, 1432), &without(&packets, lost)).1.chains;
        assert_eq!((chains[0].breaks, chains[1].breaks, chains[1].broken), (0, breaks, breaks > 0));
        assert_eq!(chains[1].last_break_timestamp, (breaks > 0).then_some(shots[3].timestamp));

        let packets: Vec<_> = packets.into_iter().filter(|packet| packet.shot != 4).collect();
        let chains = convert(&settings(Mode::Slice, 1432), &packets).1.chains;
        assert_eq!((chains[0].breaks, chains[1].breaks), (breaks, 0));
    }
}

#[test]
fn running_out_of_buffers_omits_packets_and_says_so() {
    let (shots, settings) = (small(3), settings(Mode::Slice, 1432));
    let mut gateway = Gateway::new(std::slice::from_ref(&settings), 0);
    for (index, packet) in send(&shots, Mode::Codestream, 500).iter().enumerate() {
        gateway.wire.buffers = if (60..66).contains(&index) { 0 } else { 100 };
        gateway.receive(0, packet);
    }
    assert_eq!(damaged(&judge(&settings, &shots, &gateway.finish())), [1]);
    assert!(gateway.status(0).counters.dropped_no_buffer > 0);
}
