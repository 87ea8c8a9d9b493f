//! Reordering, duplicates, T=0 and joining late: the same pictures as from clean traffic.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Settings};

use crate::gateway::{Gateway, convert, settings};
use crate::judge::{MODES, assert_perfect, damaged, directions, judge};
use crate::sender::*;
use crate::{MS, US};

#[test]
fn reordering_within_the_window_loses_nothing() {
    let shots = small(6);
    for ((from, to), seed) in directions().cycle().zip(0..60) {
        let mut packets = send(&shots, from, 100);
        jitter(&mut packets, 900 * US, &mut Random(seed));
        assert!(assert_perfect(&settings(to, 1432), &shots, &packets).counters.packets_reordered > 100);
    }
}

#[test]
fn duplicates_are_dropped_however_late_they_come() {
    let shots = small(6);
    for (from, to) in directions() {
        let packets = send(&shots, from, 500);
        for lag in [0, 300 * US, 3 * MS] {
            let copies = packets.iter().map(|packet| Packet { time: packet.time + lag, ..packet.clone() });
            let all: Vec<_> = packets.iter().cloned().chain(copies).collect();
            let counters = assert_perfect(&settings(to, 1432), &shots, &all).counters;
            assert_eq!((counters.dropped_duplicate, counters.restarts), (packets.len() as u64, 0));
        }
        let picture = packets.iter().filter(|packet| packet.shot == 1);
        let burst = picture.map(|packet| Packet { time: shots[3].start - 1, ..packet.clone() });
        assert_perfect(
            &settings(to, 1432),
            &shots,
            &packets.iter().cloned().chain(burst).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn a_hole_is_waited_for_as_long_as_the_window_and_no_longer() {
    let (shots, settings) =
        (small(3), Settings { reorder_window: 2 * MS, ..settings(Mode::Codestream, 500) });
    let mut packets = send(&shots, Mode::Codestream, 500);
    packets[50].time = packets[51].time + 2 * MS - 1;
    assert_perfect(&settings, &shots, &packets);

    packets[50].time += 2;
    let (sent, status) = convert(&settings, &packets);
    assert_eq!((status.counters.packets_lost, status.counters.dropped_late), (1, 1));
    assert_eq!(sent[50].time, packets[51].time + 2 * MS);
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), [1]);
}

#[test]
fn t0_pictures_come_out_in_order() {
    for (seed, to) in (0..60).zip(MODES.into_iter().cycle()) {
        let (interlaced, together) = [(false, 1), (true, 1), (true, 2)][seed as usize % 3];
        let shots = video(&Shape::video(320, 180, 3), 8, "25", interlaced, seed);
        let mut packets = send(&shots, Mode::Slice, 400);
        shuffle(&mut packets, together, &mut Random(seed));
        if seed % 4 == 0 {
            jitter(&mut packets, 900 * US, &mut Random(seed));
        }
        assert!(!assert_perfect(&settings(to, 1432), &shots, &packets).format.unwrap().input_sequential);
    }
}

#[test]
fn t0_slices_in_any_order_work_where_sep_or_p_wraps() {
    let tall = video(&Shape { slice_height: 1, ..Shape::video(100, 8400, 3) }, 3, "50", false, 1);
    let long = video(&Shape { slice_height: 90, ..Shape::video(1280, 720, 3) }, 3, "50", false, 1);
    for shots in [tall, long] {
        let packets = send(&shots, Mode::Slice, 64);
        let mut slices: Vec<_> = packets.chunk_by(|a, _| !a.header.last).collect();
        slices.chunk_by_mut(|a, b| a[0].shot == b[0].shot).for_each(|picture| Random(5).shuffle(picture));
        let mut shuffled = slices.concat();
        for (packet, original) in shuffled.iter_mut().zip(&packets) {
            (packet.time, packet.rtp.sequence, packet.header.sequential) =
                (original.time, original.rtp.sequence, false);
        }
        assert_perfect(&settings(Mode::Codestream, 1432), &shots, &shuffled);

        // Shuffled packet by packet, nothing tells the laps apart: what is sent must still be right.
        shuffle(&mut shuffled, 1, &mut Random(1));
        let settings = settings(Mode::Slice, 1432);
        let (sent, _) = convert(&settings, &shuffled);
        let right = |packet: &crate::gateway::Sent| {
            let shot = shots.iter().find(|shot| shot.timestamp == packet.rtp.timestamp).unwrap();
            let cuts = shot.cuts(Mode::Slice);
            let mut units = (usize::from(packet.header.sep + 1) % 2048..cuts.len() - 1).step_by(2047);
            let starts = |unit: usize| cuts[unit] + usize::from(packet.header.packet) * 1432;
            units.any(|unit| shot.picture.bytes[starts(unit)..].starts_with(&packet.data))
        };
        assert!(sent.iter().all(right));
    }
}

#[test]
fn joining_in_mid_picture_starts_with_the_next_whole_one() {
    for (from, to) in directions() {
        for (skipped, shuffled) in [(1, false), (17, false), (1, true), (17, true)] {
            let shots = video(&Shape::video(320, 180, 3), 7, "25", skipped > 1, 1);
            let mut packets = send(&shots, from, 500);
            if shuffled && from == Mode::Slice {
                shuffle(&mut packets, 1, &mut Random(skipped as u64));
            }
            let counters = assert_perfect(&settings(to, 1432), &shots[1..], &packets[skipped..]).counters;
            let first_picture = packets.iter().filter(|packet| packet.shot == 0).count();
            assert_eq!(counters.dropped_before_first_picture as usize, first_picture - skipped);
        }
    }
}

#[test]
fn a_stream_that_hoards_buffers_cannot_take_another_s_share() {
    let settings = Settings { share: 60, cap: 500, reorder_window: 500 * MS, ..settings(Mode::Slice, 1432) };
    let mut gateway = Gateway::new(&[settings.clone(), settings.clone()], 100);
    gateway.wire.buffers = 2 * 60 + 100 + 4;
    let shots = small(20);
    let (mut hoarder, mut modest) =
        (send(&shots, Mode::Codestream, 500), send(&shots, Mode::Codestream, 500));
    hoarder.retain(|packet| packet.rtp.sequence % 200 != 0);
    modest.chunks_mut(50).skip(1).for_each(|run| run.rotate_left(1));
    for (index, packet) in modest.iter().enumerate() {
        gateway.receive(1, packet);
        hoarder.get(index).inspect(|packet| gateway.receive(0, packet));
        assert!(gateway.status(0).buffers_held <= 160);
    }
    let mut sent = gateway.finish();
    sent.retain(|packet| packet.stream == 1);
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
    assert!(gateway.status(0).counters.buffer_limit_hits > 0);
}

#[test]
fn input_over_max_rate_is_dropped_and_counted() {
    let (shots, limit) =
        (small(100), |rate| Settings { max_rate: Some(rate), ..settings(Mode::Slice, 1432) });
    let packets = send(&shots, Mode::Codestream, 1200);
    assert_perfect(&limit(10_000_000), &shots, &packets);
    let counters = convert(&limit(4_000_000), &packets).1.counters;
    assert!(
        (1_000_000..1_060_000).contains(&counters.bytes_in),
        "two seconds at 4 Mb/s: {}",
        counters.bytes_in
    );
    assert!(counters.dropped_over_rate > 900);
}

#[test]
fn t0_empty_packets_may_take_a_p_and_l_of_their_own() {
    for seed in 0..20 {
        let (shots, mut random) = (small(5), Random(seed));
        let (mut packets, mut taken) = (Vec::new(), 0);
        for mut packet in send(&shots, Mode::Slice, 500) {
            taken = if packet.header.packet == 0 { 0 } else { taken };
            packet.header.packet += taken;
            let empty = random.one_in(6).then(|| {
                let mut empty = Packet { data: Vec::new(), ..packet.clone() };
                (empty.header.packet, taken) = (packet.header.packet + 1, taken + 1);
                (packet.header.last, packet.rtp.marker) = (false, false);
                empty
            });
            packets.extend([packet].into_iter().chain(empty));
        }
        shuffle(&mut packets, 1, &mut random);
        assert_perfect(&settings(MODES[seed as usize % 2], 1432), &shots, &packets);
    }
}
