//! The schedule stays steady through what links and senders do.

use std::ops::Range;
use std::rc::Rc;

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Pacing, Settings};

use crate::gateway::{Gateway, Sent, convert, settings};
use crate::judge::{damaged, judge};
use crate::pacing::{burstiness, constant_rate, latencies, paced, pictures, ptp_locked};
use crate::sender::*;
use crate::{MS, SECOND, US};

fn by_default(legs: usize, reorder_window: u64) -> Settings {
    let delay = Settings::default_delay(legs, reorder_window);
    Settings { legs, reorder_window, delay, pacing: Pacing::Narrow, ..settings(Mode::Slice, 400) }
}

/// The pictures that start over 100 us off the period.
fn unsteady(sent: &[Sent], period: u64) -> Vec<usize> {
    let starts: Vec<_> = pictures(sent).iter().map(|picture| picture[0].time).collect();
    (3..starts.len()).filter(|&at| (starts[at] - starts[at - 1]).abs_diff(period) > 100 * US).collect()
}

fn delayed(packets: &[Packet], transit: impl Fn(&Packet) -> u64) -> Vec<Packet> {
    packets.iter().map(|packet| Packet { time: packet.time + transit(packet), ..packet.clone() }).collect()
}

#[test]
fn the_default_delay_leaves_room_for_a_repair_whatever_a_locked_sender_s_transit() {
    let shots = ptp_locked(100);
    let packets = send(&shots, Mode::Codestream, 300);
    for (transit, from_timestamp) in
        [(0, 42), (900 * US, 42), (3 * MS, 45), (30 * MS, 72), (41 * MS, 83), (200 * MS, 242)]
    {
        let mut fast = delayed(&packets, |_| transit);
        fast.retain(|packet| packet.shot < 5 || packet.rtp.sequence % 37 > 0);
        let both = [fast, on_second_leg(&packets, transit + 39 * MS)].concat();
        let (sent, status) = convert(&by_default(2, 40 * MS), &both);
        assert!(
            latencies(&sent, &shots).iter().all(|&latency| latency == from_timestamp * 1_000_000),
            "{transit}"
        );
        assert_eq!((status.counters.packets_late, status.schedule.unwrap().locked), (0, transit <= 42 * MS));
    }
    // A delay that the user chose counts from the timestamp.
    let (sent, _) =
        convert(&Settings { delay: 50 * MS, ..by_default(2, 10 * MS) }, &delayed(&packets, |_| 30 * MS));
    assert!(latencies(&sent, &shots).iter().all(|&latency| latency == 50_000_000));
}

#[test]
fn timestamps_that_step_or_wobble_change_neither_the_beat_nor_the_rate() {
    let steady = constant_rate(&Shape::video(1280, 720, 3), 40, "50", false);
    let steps = [-900, -1700, -3000, 450, 900, 1800, 1 << 29].map(|step| (step, 0));
    for (step, wobble) in steps.into_iter().chain([(0, 5), (0, 180), (-900, 90)]) {
        let (mut shots, mut random) = (steady.clone(), Random(1));
        for (number, shot) in shots.iter_mut().enumerate() {
            let ticks = if number >= 8 { step } else { 0 } + random.below(2 * wobble + 1) as i32;
            shot.timestamp = shot.timestamp.wrapping_add_signed(ticks);
        }
        let settings = Settings { rate: "50".parse().ok(), ..paced(Mode::Slice, 2 * MS) };
        let mut gateway = Gateway::new(std::slice::from_ref(&settings), 1 << 20);
        for packet in &send(&shots, Mode::Codestream, 1400) {
            gateway.receive(0, packet);
            assert_eq!(gateway.status(0).format.map_or(settings.rate, |format| format.rate), settings.rate);
        }
        let sent = gateway.finish();
        assert_eq!(
            (unsteady(&sent, 20 * MS), burstiness(&sent, &shots).0 <= 2),
            (vec![], true),
            "{step} {wobble}"
        );
    }
}

#[test]
fn a_sender_that_skips_frames_or_changes_its_rate_is_followed() {
    let mut shots = ptp_locked(100);
    shots.retain(|shot| !(30..33).contains(&(shot.start / (20 * MS) % 100)));
    let (sent, status) = convert(&paced(Mode::Slice, 2 * MS), &send(&shots, Mode::Codestream, 300));
    assert!(
        latencies(&sent, &shots).iter().all(|&latency| latency == 2_000_000)
            && status.schedule.unwrap().locked
    );

    for (from, to) in [("50", "60"), ("60", "50"), ("25", "50"), ("50", "25")] {
        let (mut shots, mut later) =
            [from, to].map(|rate| video(&Shape::video(320, 180, 3), 100, rate, false, 1)).into();
        let (time, ticks) = (100 * shots[0].period, shots[0].period * 9 / 1000);
        later.iter_mut().for_each(|it| {
            (it.start, it.timestamp) = (it.start + time, it.timestamp.wrapping_add(ticks as u32))
        });
        shots.extend(later);
        let (sent, _) = convert(&paced(Mode::Slice, 2 * MS), &send(&shots, Mode::Codestream, 300));
        assert!(
            latencies(&sent, &shots)[180..].iter().all(|latency| latency.abs_diff(2_000_000) < 100 * US),
            "{from} to {to}"
        );
    }
}

#[test]
fn after_a_stall_the_output_catches_up_at_once() {
    let shots = small(500);
    let stall = shots[50].start + 3 * MS..shots[75].start + 3 * MS;
    let packets = delayed(&send(&shots, Mode::Codestream, 1400), |it| {
        if stall.contains(&it.time) { stall.end - it.time } else { 0 }
    });
    let (sent, _) = convert(&by_default(1, MS), &packets);
    let latencies = latencies(&sent, &shots);
    // The model drains at 110% of the rate, so each second of video makes good 91 ms.
    assert!(latencies[100].abs_diff(411_000_000) < 5 * MS, "{}", latencies[100]);
    assert!(latencies[480].abs_diff(2_000_000) < 100 * US && burstiness(&sent, &shots).0 <= 4);
}

#[test]
fn the_schedule_moves_at_once_into_the_gap_that_a_shorter_route_leaves() {
    let shots = small(100);
    let mut packets =
        delayed(&send(&shots, Mode::Codestream, 1400), |it| if it.shot < 50 { 300 * MS } else { 0 });
    packets.retain(|packet| !(35..50).contains(&packet.shot));
    let (sent, status) = convert(&by_default(1, MS), &packets);
    let starts = pictures(&sent).into_iter().map(|picture| picture[0].time);
    assert!(starts.skip(35).zip(&shots[50..]).all(|(start, shot)| start < shot.start + 4 * MS));
    assert_eq!((status.counters.pictures_ok, status.counters.packets_late), (85, 0));
}

#[test]
fn within_a_second_of_a_route_change_jitter_is_absorbed_again() {
    for (locked, before, after) in [false, true].into_iter().flat_map(|locked| {
        [(0, 1200 * US), (0, 5 * MS), (0, 150 * MS), (8 * MS, 0)]
            .map(|(before, after)| (locked, before, after))
    }) {
        let (shots, mut random) = (if locked { ptp_locked(250) } else { small(250) }, Random(1));
        let jitter: Vec<_> = shots.iter().map(|_| random.number() % MS).collect();
        let mut packets = delayed(&send(&shots, Mode::Codestream, 300), |it| {
            jitter[it.shot] + if it.shot < 50 { before } else { after }
        });
        (1..packets.len()).for_each(|at| packets[at].time = packets[at].time.max(packets[at - 1].time));
        let (sent, _) = convert(&by_default(1, MS), &packets);
        // A change that the delay still covers is hard to tell from jitter, and does no harm meanwhile.
        let settled = if after == 1200 * US { 150 } else { 90 };
        let late = latencies(&sent, &shots)[settled] as u64 - after;
        assert!(
            unsteady(&sent, 20 * MS).iter().all(|shot| (50..settled).contains(shot)),
            "{after}: {:?}",
            unsteady(&sent, 20 * MS)
        );
        assert!((2 * MS..3 * MS).contains(&late), "{locked} {after}: {late}");
    }
}

#[test]
fn the_death_of_the_fast_leg_moves_the_schedule_only_if_the_delay_is_too_short() {
    let shots = small(200);
    let packets = send(&shots, Mode::Codestream, 300);
    for (skew, delay, moves) in
        [(9 * MS, 12 * MS, 0..0), (9 * MS, 5 * MS, 50..100), (60 * MS, 12 * MS, 50..100)]
    {
        let mut both = [packets.clone(), on_second_leg(&packets, skew)].concat();
        both.retain(|packet| packet.leg == 1 || packet.shot < 50);
        let (sent, _) = convert(&Settings { delay, ..by_default(2, 10 * MS) }, &both);
        let moves: Range<usize> = moves;
        assert!(unsteady(&sent, 20 * MS).iter().all(|shot| moves.contains(shot)), "{skew} {delay}");
        assert!(latencies(&sent, &shots)[199] as u64 >= skew + 2 * MS - 15 * US);
    }
}

#[test]
fn a_restart_keeps_the_beat_unless_the_sender_has_left_it() {
    for (pause, unsteady_until) in [(0, 50), (7 * MS, 50), (SECOND, 27)] {
        let (before, after) = (small(25), again(&small(25), pause, 1 << 30));
        let more = again(&after, 0, 45_000);
        let (shots, settings) = ([&before[..], &after, &more].concat(), by_default(1, MS));
        let packets =
            [send(&before, Mode::Codestream, 300), send(&shots[25..], Mode::Codestream, 300)].concat();
        let (sent, _) = convert(&settings, &packets);
        assert!(unsteady(&sent, 20 * MS).iter().all(|shot| (25..unsteady_until).contains(shot)), "{pause}");
        assert_eq!(latencies(&sent, &shots)[74], 2_000_000);
    }
}

#[test]
fn a_replayed_loop_plays_at_its_frame_rate() {
    let settings = by_default(1, MS);
    let mut gateway =
        Gateway::with_streams(std::slice::from_ref(&settings), 1 << 20, |stream| stream.expect_replay());
    let (once, mut now) = (send(&small(3), Mode::Codestream, 1400), SECOND);
    // As a worker does, it reads the file only while there is room.
    for packet in once.iter().cycle().take(200 * once.len()) {
        while gateway.engine.is_crowded() {
            now += MS;
            gateway.wait_until(now);
        }
        now += 300;
        gateway.receive(0, &Packet { time: now, ..packet.clone() });
    }
    let sent = gateway.finish();
    assert_eq!((pictures(&sent).len(), unsteady(&sent, 20 * MS)), (600, vec![]));
}

#[test]
fn a_constant_packet_count_comes_down_after_the_bit_rate_has_stayed_lower() {
    for gives_length in [true, false] {
        let shape = |bits| Shape { gives_length, ..Shape::video(320, 180, bits) };
        let (mut shots, large) =
            (constant_rate(&shape(3), 260, "50", false), Rc::new(shape(6).picture(&mut Random(1))));
        // One large picture in between starts the wait again.
        (10..20).chain([100]).for_each(|number| shots[number].picture = large.clone());
        let settings = Settings { constant_packets: true, ..settings(Mode::Codestream, 400) };
        let (sent, status) = convert(&settings, &send(&shots, Mode::Codestream, 1400));
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
        let counts: Vec<_> = pictures(&sent).iter().map(|picture| picture.len()).collect();
        let runs: Vec<_> = counts.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0])).collect();
        assert!(
            matches!(runs[..], [(10, first), (191, more), (59, last)] if first == last && more > 2 * first - 20),
            "{runs:?}"
        );
        assert_eq!(status.counters.packet_count_changes, 2);
    }
}
