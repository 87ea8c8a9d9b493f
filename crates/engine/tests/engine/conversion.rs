//! Clean traffic, and the habits of real senders.

use jpegxs::Layout;
use jpegxs::synthetic::{Shape, seeded};
use proptest::prelude::*;
use wire::{Field, RtpHeader};
use xsgate_engine::{Assembler, Mode, Packer, Settings, Timestamps};

use crate::gateway::{convert, settings};
use crate::judge::{MODES, assert_perfect, directions, judge};
use crate::sender::*;

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn any_structure_converts_exactly(shape in Shape::any(), seed: u64, interlaced: bool, sizes in (8..700usize, 64..700usize)) {
        let shots = video(&shape, 3, "25", interlaced, seed);
        for (from, to) in directions() {
            let status = assert_perfect(&settings(to, sizes.1), &shots, &send(&shots, from, sizes.0));
            prop_assert_eq!(status.frame_buffers, 1 + u8::from(interlaced));
        }
    }

    #[test]
    fn a_packet_leaves_by_the_input_after_its_last_byte(shape in Shape::any(), seed: u64, sizes in (8..300usize, 64..300usize)) {
        let shots = video(&shape, 1, "25", false, seed);
        for (from, to) in directions() {
            let (input, settings) = (send(&shots, from, sizes.0), settings(to, sizes.1));
            for &(end, left) in &judge(&settings, &shots, &convert(&settings, &input).0)[0].packets {
                let brought = input.partition_point(|packet| packet.offset + packet.data.len() < end);
                prop_assert!(left <= input[(brought + 1).min(input.len() - 1)].time);
            }
        }
    }
}

#[test]
fn every_split_point_converts_exactly() {
    let shape = Shape {
        precinct_bytes: (1, 30),
        tdc_odds: 2,
        extension_odds: 1,
        comment_bytes: 40,
        ..Shape::video(32, 64, 3)
    };
    let shots = video(&shape, 2, "50", false, 3);
    for size in 1..shots[0].picture.bytes.len() + 2 {
        for (from, to) in directions() {
            assert_perfect(&settings(to, 64), &shots, &send(&shots, from, size));
            assert_perfect(&settings(to, size.max(64)), &shots, &send(&shots, from, 100));
        }
    }
}

#[test]
fn counters_wrap_in_long_units_and_tall_pictures() {
    let long = video(&Shape { slice_height: 100, ..Shape::video(1280, 720, 3) }, 2, "50", false, 1);
    let tall = video(&Shape { slice_height: 1, ..Shape::video(64, 17_000, 3) }, 2, "50", false, 1);
    for (from, to) in directions() {
        assert_perfect(&settings(to, 64), &long, &send(&long, from, 70));
        assert_perfect(&settings(to, 64), &tall, &send(&tall, from, 70));
    }
}

#[test]
fn the_habits_of_real_senders_change_nothing() {
    type Habit = fn(&mut Packet);
    let habits: [Habit; 5] = [
        |packet| packet.header.frame = packet.shot as u8,
        |packet| packet.rtp.marker &= packet.header.field == Field::Second,
        |packet| packet.rtp.ssrc = 0,
        |packet| packet.dressed = true,
        |packet| (packet.header.last, packet.rtp.marker, packet.header.frame) = (false, false, 0),
    ];
    let shots = video(&Shape::video(320, 90, 3), 7, "29.97", true, 1);
    for (from, to) in directions() {
        for habit in habits {
            let mut packets = send(&shots, from, 1200);
            packets.iter_mut().for_each(habit);
            assert_perfect(&settings(to, 1432), &shots, &packets);
        }
    }
    // Slice mode in name only: several slices in a packet, no header unit, L only at the end.
    let mut packets = send(&shots, Mode::Codestream, 5000);
    packets.iter_mut().for_each(|packet| packet.header.slice_mode = true);
    MODES.into_iter().for_each(|to| _ = assert_perfect(&settings(to, 1432), &shots, &packets));
}

#[test]
fn empty_packets_and_padding_are_counted_and_not_forwarded() {
    let shots = small(3);
    for (from, to) in directions() {
        let data = send_padded(&shots, from, 1000, 2500);
        let mut packets: Vec<_> = data.iter().flat_map(|packet| [packet.emptied(), packet.clone()]).collect();
        number(&mut packets, 9);
        let counters = assert_perfect(&settings(to, 1432), &shots, &packets).counters;
        assert_eq!((counters.padding_bytes, counters.packets_empty), (7500, data.len() as u64));
    }
}

#[test]
fn size_rate_scan_and_mode_may_change_in_mid_stream() {
    let first = small(4);
    let mut second = video(&Shape::video(640, 180, 4), 6, "29.97", true, 2);
    for shot in &mut second {
        (shot.start, shot.timestamp) = (shot.start + 4 * first[0].period, shot.timestamp.wrapping_add(7200));
    }
    for to in MODES {
        let mut packets = [send(&first, Mode::Codestream, 1000), send(&second, Mode::Slice, 1400)].concat();
        number(&mut packets, 0);
        let status = assert_perfect(&settings(to, 1432), &[&first[..], &second].concat(), &packets);
        let format = status.format.unwrap();
        assert_eq!((format.header.width, format.height(), format.input_mode), (640, 360, Mode::Slice));
        assert_eq!(
            (format.rate.unwrap().to_string(), status.counters.format_changes),
            ("30000/1001".into(), 1)
        );
    }
}

#[test]
fn timestamps_convert_between_the_two_conventions() {
    let per_field = video(&Shape::video(320, 90, 3), 8, "25", true, 1);
    let stamp =
        |(index, shot): (usize, &Shot)| Shot { timestamp: per_field[index & !1].timestamp, ..shot.clone() };
    let per_frame: Vec<_> = per_field.iter().enumerate().map(stamp).collect();
    for input in [&per_field, &per_frame] {
        for (timestamps, expected) in [
            (Timestamps::Keep, input),
            (Timestamps::PerField, &per_field),
            (Timestamps::PerFrame, &per_frame),
        ] {
            let settings = Settings { timestamps, rate: "25".parse().ok(), ..settings(Mode::Slice, 1432) };
            assert_perfect(&settings, expected, &send(input, Mode::Codestream, 1200));
        }
    }
}

#[test]
fn what_is_not_jpeg_xs_is_counted_and_never_sent() {
    let mut packets = send(&small(3), Mode::Codestream, 1200);
    packets.iter_mut().for_each(|packet| packet.data.iter_mut().for_each(|byte| *byte ^= 0xA5));
    let (sent, status) = convert(&settings(Mode::Slice, 1432), &packets);
    assert_eq!((sent.len(), status.counters.pictures_malformed), (0, 3));

    let mut packets = send(&small(3), Mode::Codestream, 1200);
    packets[0].data[1] = 0x11; // A box of over 1 MiB.
    let (_, status) = convert(&settings(Mode::Slice, 1432), &packets);
    assert_eq!((status.counters.pictures_too_large, status.counters.pictures_ok), (1, 2));
}

#[test]
fn the_packer_sends_what_the_assembler_gets_back() {
    let shots = video(&Shape::video(320, 90, 3), 4, "29.97", true, 1);
    for mode in MODES {
        let first = RtpHeader {
            marker: false,
            payload_type: 112,
            sequence: 65_500,
            timestamp: shots[0].timestamp,
            ssrc: 77,
        };
        let (mut packer, mut packets) =
            (Packer::new(mode, 700, "29.97".parse().unwrap(), true, first), Vec::new());
        for bytes in shots.iter().map(|shot| &shot.picture.bytes) {
            packer.pack(bytes, &Layout::of(bytes).unwrap(), |_, packet| packets.push(packet.to_vec()));
        }
        assert!(packets == send(&shots, mode, 700).iter().map(Packet::bytes).collect::<Vec<_>>());

        packets.remove(3);
        let mut assembler = Assembler::default();
        let whole: Vec<_> =
            packets.iter().filter_map(|packet| Some(assembler.push(packet)?.segment.to_vec())).collect();
        assert!(whole.iter().eq(shots[1..].iter().map(|shot| &shot.picture.bytes)));
    }
}
