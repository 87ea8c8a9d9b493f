//! The rarer events of a real link, one at a time.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Settings, Status};

use crate::gateway::{Gateway, convert, settings};
use crate::judge::{assert_perfect, damaged, directions, judge, judge_across};
use crate::sender::*;
use crate::{MS, SECOND, US};

fn pair(reorder_window: u64) -> Settings {
    Settings { legs: 2, reorder_window, ..settings(Mode::Slice, 1432) }
}

/// The pictures that do not come out whole. The judge sees to it that none comes twice or out of order.
fn lost_pictures(settings: &Settings, shots: &[Shot], packets: &[Packet]) -> (Vec<usize>, Status) {
    let (sent, status) = convert(settings, packets);
    (damaged(&judge_across(settings, shots, &sent, |_| true)), status)
}

/// Packets sent before `change` take `before` to arrive, and the others `after`.
fn rerouted(packets: &[Packet], change: u64, before: u64, after: u64) -> Vec<Packet> {
    let transit = |packet: &Packet| if packet.time < change { before } else { after };
    packets.iter().map(|packet| Packet { time: packet.time + transit(packet), ..packet.clone() }).collect()
}

#[test]
fn one_wrong_header_costs_nothing_on_a_pair_and_its_leg_goes_on_repairing() {
    let shots = small(30);
    let flips = (0..16).map(|bit| (1 << bit, 0)).chain([1, 64, 4096, 1 << 20, 1 << 31].map(|bit| (0, bit)));
    for ((sequence, timestamp), (from, _)) in flips.zip(directions().cycle()) {
        let packets = send(&shots, from, 400);
        let first_of = |shot: usize| packets.partition_point(|packet| packet.shot < shot);
        for at in [first_of(5), first_of(5) + 1, first_of(5) + 20, first_of(6) - 1] {
            for leg in [0, 1] {
                let mut legs = [packets.clone(), on_second_leg(&packets, 2 * MS)];
                legs[leg][at].rtp.sequence ^= sequence;
                legs[leg][at].rtp.timestamp ^= timestamp;
                // The other leg later loses packets, and then fails for a while.
                legs[1 - leg]
                    .retain(|it| !(20..25).contains(&it.shot) && (it.shot < 7 || it.rtp.sequence % 50 > 0));
                let counters = assert_perfect(&pair(10 * MS), &shots, &legs.concat()).counters;
                assert_eq!(counters.restarts, 0, "{sequence} {timestamp} at {at} on leg {leg}");
            }
        }
    }
}

#[test]
fn one_wrong_sequence_number_costs_a_single_leg_only_that_packet() {
    let shots = small(20);
    for (bit, (from, to)) in (0..16).zip(directions().cycle()) {
        let (clean, settings) = (send(&shots, from, 400), settings(to, 400));
        for at in [150, 151, clean.partition_point(|packet| packet.shot < 4) - 1] {
            let (mut packets, mut lost) = (clean.clone(), clean.clone());
            packets[at].rtp.sequence ^= 1 << bit;
            lost.remove(at);
            let [got, expected] = [packets, lost].map(|packets| {
                convert(&settings, &packets)
                    .0
                    .into_iter()
                    .map(|sent| (sent.rtp, sent.data))
                    .collect::<Vec<_>>()
            });
            assert!(got == expected, "bit {bit} of packet {at}");
        }
    }
}

#[test]
fn of_two_encoders_as_a_pair_the_second_goes_on_from_the_present() {
    let shots = small(100);
    let first = send(&shots, Mode::Codestream, 500);
    for (offset, ssrc, size) in
        [(30_000, 77, 500), (5, 77, 500), (65_500, 77, 500), (0, 77, 700), (0, 5, 500)]
    {
        for (lag, window) in [(2 * MS, 10 * MS), (70 * MS, 10 * MS), (2 * MS, 120 * MS), (600 * MS, 10 * MS)]
        {
            let mut second = on_second_leg(&send(&shots, Mode::Codestream, size), lag);
            number(&mut second, first[0].rtp.sequence.wrapping_add(offset));
            second.iter_mut().for_each(|packet| packet.rtp.ssrc = ssrc);
            // The second must not fill the first's holes, since its packets are not the same.
            let alive =
                |it: &&Packet| it.time < shots[50].start + 7 * MS && (it.shot, it.header.packet) != (40, 9);
            let both: Vec<_> = first.iter().filter(alive).cloned().chain(second).collect();
            let (lost, status) = lost_pictures(&pair(window), &shots, &both);
            assert!(
                lost[..2] == [40, 50] && lost[lost.len() - 1] <= 52,
                "{offset} {ssrc} {size} {lag}: {lost:?}"
            );
            assert_eq!((status.counters.restarts, status.input_ssrc), (1, Some(ssrc)));
        }
    }
}

#[test]
fn the_first_encoder_may_come_back_and_take_over_again() {
    let shots = small(300);
    let mut first = send(&shots, Mode::Codestream, 500);
    let mut second = on_second_leg(&first, 2 * MS);
    number(&mut second, 9000);
    first.retain(|packet| !(50..80).contains(&packet.shot));
    second.retain(|packet| packet.shot < 250);
    let (lost, status) = lost_pictures(&pair(10 * MS), &shots, &[first, second].concat());
    assert!(lost.iter().all(|shot| (50..53).contains(shot) || (250..253).contains(shot)), "{lost:?}");
    assert_eq!(status.counters.restarts, 2);
}

#[test]
fn a_leg_far_beyond_the_window_repeats_nothing_and_carries_on_when_the_other_fails() {
    let shots = small(250);
    let packets = send(&shots, Mode::Codestream, 500);
    for skew in [30 * MS, 900 * MS, 3 * SECOND] {
        // The fast leg dies for good, almost at once or later. Or it comes back, well ahead of the other.
        for outage in [2..250, 200..250, 10..200] {
            let mut both = [packets.clone(), on_second_leg(&packets, skew)].concat();
            both.retain(|packet| packet.leg == 1 || !outage.contains(&packet.shot));
            let status = assert_perfect(&pair(10 * MS), &shots, &both);
            assert_eq!(status.counters.restarts, 0, "{skew} {outage:?}");
        }
    }
}

#[test]
fn legs_that_never_bring_the_same_packet_make_one_stream() {
    let shots = small(10);
    for (from, skew) in [(Mode::Codestream, 0), (Mode::Codestream, 5 * MS), (Mode::Slice, 5 * MS)] {
        let packets = send(&shots, from, 500);
        let mut both = [packets.clone(), on_second_leg(&packets, skew)].concat();
        both.retain(|packet| usize::from(packet.rtp.sequence % 2) == packet.leg);
        assert_perfect(&pair(10 * MS), &shots, &both);
    }
}

#[test]
fn a_repair_over_a_route_that_gets_shorter_is_used() {
    let shots = small(40);
    let packets = send(&shots, Mode::Codestream, 200);
    let change = shots[20].start + 9 * MS;
    let around = packets.partition_point(|packet| packet.time < change);
    for lost in [around - 200, around - 1, around, around + 200] {
        let fast = rerouted(&[&packets[..lost], &packets[lost + 1..]].concat(), 0, 0, 20 * MS);
        let slow = rerouted(&on_second_leg(&packets, 0), change, 70 * MS, 25 * MS);
        let status = assert_perfect(&pair(120 * MS), &shots, &[fast, slow].concat());
        assert_eq!([0, 1].map(|leg| status.legs[leg].packets_lost), [1, 0]);
    }
}

fn restarting(before: &[Shot], after: &[Shot], ssrc: u32) -> Vec<Packet> {
    let mut second = send(after, Mode::Codestream, 400);
    number(&mut second, 20_000);
    second.iter_mut().for_each(|packet| (packet.rtp.ssrc, packet.shot) = (ssrc, packet.shot + before.len()));
    [send(before, Mode::Codestream, 400), second].concat()
}

#[test]
fn a_route_that_changes_at_a_restart_loses_nothing() {
    let (before, after) = (small(15), again(&small(15), 0, 123_456_789));
    let (shots, packets) = ([&before[..], &after].concat(), restarting(&before, &after, 77));
    for change in (0..7).map(|step| after[0].start + step * 15 * MS - 45 * MS) {
        for (from, to) in [(42 * MS, 10 * MS), (10 * MS, 90 * MS)] {
            let single = rerouted(&packets, change, from, to);
            let both = [rerouted(&packets, 0, 0, 38 * MS), on_second_leg(&single, 0)].concat();
            assert_eq!(assert_perfect(&pair(120 * MS), &shots, &both).counters.restarts, 1);
            assert_perfect(&Settings { legs: 1, ..pair(120 * MS) }, &shots, &single);
        }
    }
}

#[test]
fn a_restart_that_uses_the_last_few_sequence_numbers_again_is_repaired() {
    let shots = small(30);
    for (back, size) in [5, 16, 60].into_iter().flat_map(|back| [(back, 400), (back, 1400)]) {
        let mut packets = send(&shots, Mode::Codestream, size);
        let seam = packets.partition_point(|packet| packet.shot < 15);
        packets[seam..].iter_mut().for_each(|it| it.rtp.sequence = it.rtp.sequence.wrapping_sub(back));
        for lost in [seam..seam + 1, seam - 1..seam + 1, seam - 1..seam] {
            let mut legs = [packets.clone(), on_second_leg(&packets, 30 * MS)];
            legs[0].drain(lost.clone());
            assert_perfect(&pair(40 * MS), &shots, &legs.concat());
        }
    }
}

#[test]
fn a_small_step_back_among_reordered_packets_is_one_restart() {
    let shots = small(16);
    for (seed, (back, size)) in (0..60).zip([(3, 1400), (3, 100), (40, 200), (300, 60)].into_iter().cycle()) {
        let mut packets = send(&shots, Mode::Codestream, size);
        let seam = packets.partition_point(|packet| packet.shot < 8);
        packets[seam..].iter_mut().for_each(|it| it.rtp.sequence = it.rtp.sequence.wrapping_sub(back));
        let mut legs = [packets.clone(), on_second_leg(&packets, 4 * MS)];
        for (leg, packets) in legs.iter_mut().enumerate() {
            packets.retain(|it| it.shot == 0 || usize::from(it.rtp.sequence % 7) != 3 * leg);
            jitter(
                packets,
                if size == 100 { 200 * US } else { 2 * MS },
                &mut Random(seed + 100 * leg as u64),
            );
        }
        assert_eq!(assert_perfect(&pair(10 * MS), &shots, &legs.concat()).counters.restarts, 1, "{seed}");
    }
}

#[test]
fn the_rest_of_a_t0_picture_that_was_given_up_is_not_sent_later() {
    let shots = small(8);
    let mut packets = send(&shots, Mode::Slice, 500);
    let (first, last) =
        (packets.partition_point(|it| it.shot < 5), packets.partition_point(|it| it.shot < 6));
    // Its header comes last, and only on a leg that is seconds late.
    packets[first..last].rotate_left(1);
    packets[last - 1].time = packets[last - 2].time;
    packets.iter_mut().for_each(|it| it.header.sequential = false);
    number(&mut packets, 0);
    let both = [&packets[..last - 1], &on_second_leg(&packets, 2 * SECOND)].concat();
    assert_eq!(lost_pictures(&pair(10 * MS), &shots, &both).0, [5]);
}

#[test]
fn a_long_burst_of_old_pictures_is_not_sent_again() {
    let (shots, settings) = (small(40), settings(Mode::Slice, 1432));
    let packets = send(&shots, Mode::Codestream, 1400);
    let old =
        packets.iter().filter(|it| it.shot < 22).map(|it| Packet { time: shots[25].start + 1, ..it.clone() });
    assert_perfect(&settings, &shots, &packets.iter().cloned().chain(old).collect::<Vec<_>>());
}

#[test]
fn a_short_loop_keeps_its_order_across_an_outage() {
    for (length, lost) in [(2, 12..13), (3, 12..14), (3, 13..14), (5, 15..18)] {
        let runs: Vec<_> =
            std::iter::successors(Some(small(length)), |run| Some(again(run, 0, 0))).take(10).collect();
        let mut packets: Vec<_> = runs.iter().flat_map(|run| send(run, Mode::Codestream, 1400)).collect();
        let shots = runs.concat();
        packets.retain(|it| !(shots[lost.start].start..shots[lost.end].start).contains(&it.time));
        let (sent, _) = convert(&settings(Mode::Codestream, 1400), &packets);
        assert!(sent.iter().map(|it| &it.data).eq(packets.iter().map(|it| &it.data)), "{length} {lost:?}");
    }
}

#[test]
fn a_picture_s_first_packet_with_a_sequence_number_a_little_ahead_is_no_restart() {
    let shots = small(10);
    for ahead in [1, 2, 7, 15, 16, 40] {
        let mut packets = send(&shots, Mode::Codestream, 1400);
        let first = packets.partition_point(|packet| packet.shot < 5);
        packets[first].rtp.sequence = packets[first].rtp.sequence.wrapping_add(ahead);
        let (_, status) = crate::gateway::convert(&settings(Mode::Codestream, 1400), &packets);
        let xsgate_engine::Counters { restarts, packets_lost, pictures_ok, packets_out, .. } =
            status.counters;
        assert_eq!((restarts, packets_lost, pictures_ok), (0, 1, 9), "{ahead}");
        assert_eq!(packets_out as usize, packets.len() - 1, "{ahead}");
    }
}

#[test]
fn either_leg_repairs_both_sides_of_a_restart() {
    let (before, after) = (small(15), again(&small(15), 0, 123_456_789));
    let (shots, packets) = ([&before[..], &after].concat(), restarting(&before, &after, 77));
    let seam = packets.partition_point(|packet| packet.shot < 15);
    for (leg, lost) in [0, 1].into_iter().flat_map(|leg| [1, 30, 150].map(|lost| (leg, lost))) {
        let mut legs = [packets.clone(), on_second_leg(&packets, 8 * MS)];
        legs[leg].drain(seam - lost..seam + lost);
        let status = assert_perfect(&pair(10 * MS), &shots, &legs.concat());
        // The leg that begins a run cannot tell what it lacks before its own first packet.
        assert!([lost, 2 * lost].contains(&(status.legs[leg].packets_lost as usize)), "{leg} {lost}");
        assert_eq!(status.legs[1 - leg].packets_lost, 0);
    }
}

#[test]
fn stale_packets_do_not_hide_an_outage() {
    for (pictures, stale) in [(10, 0..1), (150, 0..1), (150, 0..100), (600, 0..1)] {
        let shots = small(40 + pictures);
        let packets = send(&shots, Mode::Codestream, 400);
        let [from, to] =
            [20, 20 + pictures].map(|shot| packets.partition_point(|packet| packet.shot < shot) + 9);
        // They are the first that the outage held up, or ones that had been delivered.
        for first in [from, from - 200] {
            let stale = &packets[first + stale.start..first + stale.end];
            let late = stale.iter().map(|packet| Packet { time: packets[to].time - 1, ..packet.clone() });
            let arrived: Vec<_> =
                [&packets[..from], &packets[to..]].concat().into_iter().chain(late).collect();
            let settings = settings(Mode::Slice, 1432);
            let (sent, status) = convert(&settings, &arrived);
            let (lost, counters) = (damaged(&judge(&settings, &shots, &sent)).len(), status.counters);
            let used = if first == from { stale.len() } else { 0 };
            assert_eq!((counters.restarts, counters.packets_lost as usize), (0, to - from - used));
            assert!(
                counters.pictures_damaged as usize == lost
                    && counters.pictures_missing as usize + 4 > pictures
            );
        }
    }
}

#[test]
fn a_new_ssrc_after_the_old_one_has_stopped_costs_no_picture_and_little_time() {
    for (pause, jump) in [(0, 0), (0, 27_000), (15 * MS, 1 << 30), (300 * MS, 1 << 30)] {
        let (before, after) = (small(15), again(&small(15), pause, jump));
        let (shots, settings) = ([&before[..], &after].concat(), settings(Mode::Slice, 1432));
        let (sent, status) = convert(&settings, &restarting(&before, &after, 5));
        let delivered = judge(&settings, &shots, &sent);
        assert_eq!((damaged(&delivered), status.counters.restarts), (vec![], 1));
        assert!(delivered[15].packets[0].1 <= after[0].start + 30 * MS);
    }
}

#[test]
fn a_second_sender_takes_over_only_after_a_second_of_silence() {
    let shots = small(200);
    let mut theirs = video(&Shape::video(160, 90, 3), 200, "50", false, 9);
    theirs
        .iter_mut()
        .for_each(|shot| (shot.start, shot.timestamp) = (shot.start + 31 * MS, shot.timestamp ^ 1 << 29));
    for (ssrc, source) in [(5, 1), (77, 9), (77, 1)] {
        let mut intruder = send(&theirs, Mode::Codestream, 500);
        number(&mut intruder, 30_000);
        intruder.iter_mut().for_each(|packet| (packet.rtp.ssrc, packet.source) = (ssrc, source));
        let with_outage = |outage: std::ops::Range<usize>| {
            let ours =
                send(&shots, Mode::Codestream, 500).into_iter().filter(|it| !outage.contains(&it.shot));
            convert(&settings(Mode::Slice, 1432), &ours.chain(intruder.iter().cloned()).collect::<Vec<_>>())
        };
        let (sent, status) = with_outage(20..65);
        assert!(damaged(&judge(&settings(Mode::Slice, 1432), &shots, &sent)).into_iter().eq(20..65));
        assert_eq!(status.counters.restarts, 0);

        let (sent, status) = with_outage(20..200);
        let first = sent.iter().find(|packet| packet.time > shots[21].start).unwrap();
        assert!(
            (950 * MS..1020 * MS).contains(&(first.time - shots[20].start)),
            "{}",
            first.time - shots[20].start
        );
        assert_eq!((status.counters.restarts, status.format.unwrap().header.width), (1, 160));
    }
}

#[test]
fn a_corrupt_packet_never_beats_the_good_copy() {
    let shots = small(6);
    let mut packets = send(&shots, Mode::Codestream, 500);
    packets.iter_mut().for_each(|packet| packet.integrity = sound());
    // The stream's very first packets, a later one, and all of a leg.
    for corrupted in [0..1, 0..20, 85..86, 3..packets.len(), 0..packets.len()] {
        let mut fast = packets.clone();
        for packet in &mut fast[corrupted.clone()] {
            (packet.data[10], packet.integrity) = (!packet.data[10], corrupt());
        }
        let status =
            assert_perfect(&pair(10 * MS), &shots, &[fast, on_second_leg(&packets, 2 * MS)].concat());
        assert_eq!([0, 1].map(|leg| status.legs[leg].dropped_bad_checksum), [corrupted.len() as u64, 0]);
    }
}

#[test]
fn checksums_that_have_never_been_right_are_unfinished() {
    let shots = small(6);
    let mut packets = send(&shots, Mode::Codestream, 500);
    packets.iter_mut().for_each(|packet| packet.integrity = corrupt());
    // One in 65,536 is right by chance.
    packets[100].integrity = sound();
    packets[200].integrity = sound();
    assert_perfect(&settings(Mode::Slice, 1432), &shots, &packets);
    assert_perfect(&pair(10 * MS), &shots, &[packets.clone(), on_second_leg(&packets, 2 * MS)].concat());

    let mut gateway = Gateway::new(&[Settings { delay: 0, ..settings(Mode::Passthrough, 1432) }], 0);
    gateway.receive(0, &packets[0]);
    gateway.wait_until(u64::MAX);
    assert_eq!(gateway.wire.sent[0].time, packets[0].time + 50 * MS, "a sparse flow is not waited for long");
}

#[test]
fn a_leg_s_losses_never_fall_and_a_silent_leg_s_rise() {
    let shots = small(200);
    let packets = send(&shots, Mode::Codestream, 500);
    let mut both = [packets.clone(), on_second_leg(&packets, 300 * MS)].concat();
    both.retain(|packet| packet.leg == 0 || !(20..150).contains(&packet.shot));
    jitter(&mut both, 900 * US, &mut Random(1));
    both.sort_by_key(|packet| packet.time);
    let mut gateway = Gateway::new(&[pair(310 * MS)], 1 << 20);
    let mut lost = [0; 2];
    for packet in &both {
        gateway.receive(0, packet);
        let now = [0, 1].map(|leg| gateway.status(0).legs[leg].packets_lost);
        assert!(now[0] == 0 && now[1] >= lost[1]);
        assert!(packet.leg == 1 || packet.shot != 140 || now[1] > 2000, "{now:?}");
        lost = now;
    }
    assert_eq!(lost[1] as usize, 2 * packets.len() - both.len());
}

#[test]
fn after_the_last_packet_of_a_slice_is_lost_codestream_output_goes_on() {
    let shots = video(&Shape::video(1280, 720, 3), 3, "50", false, 1);
    let (packets, settings) = (send(&shots, Mode::Slice, 1400), settings(Mode::Codestream, 1432));
    let ends_slice = |sep: u16| {
        packets.iter().position(|it| (it.shot, it.header.sep, it.header.last) == (1, sep, true)).unwrap()
    };
    // Alone; with the start of the next slice; and after a loss that took a precinct's length.
    for lost in [
        vec![ends_slice(3)],
        vec![ends_slice(3), ends_slice(3) + 1],
        vec![ends_slice(2) - 2, ends_slice(3), ends_slice(9)],
    ] {
        let arrived: Vec<_> = (0..packets.len())
            .filter(|index| !lost.contains(index))
            .map(|index| packets[index].clone())
            .collect();
        let delivered = judge(&settings, &shots, &convert(&settings, &arrived).0);
        assert!(
            delivered[1].packets.len() + 2 * lost.len() >= shots[1].picture.bytes.len().div_ceil(1432),
            "{lost:?}"
        );
    }

    // An extension marker may have been lost with it.
    let shots = video(&Shape { extension_odds: 1, ..Shape::video(320, 180, 3) }, 3, "50", false, 1);
    let packets = send(&shots, Mode::Slice, 500);
    for lost in (0..packets.len()).filter(|&index| packets[index].shot == 1 && packets[index].header.last) {
        let delivered = judge(
            &settings,
            &shots,
            &convert(&settings, &[&packets[..lost], &packets[lost + 1..]].concat()).0,
        );
        assert!(delivered[1].packets.iter().all(|packet| packet.0 <= packets[lost].offset));
    }
}

#[test]
fn a_stop_finishes_the_picture_under_way_and_begins_no_other() {
    let shots = small(6);
    for ((from, to), shuffled) in directions().zip([false, false, false, true]) {
        let (mut packets, settings) = (send(&shots, from, 500), settings(to, 1432));
        if shuffled {
            shuffle(&mut packets, 1, &mut Random(1));
        }
        let stop = packets.partition_point(|packet| packet.shot < 2) + 20;
        let mut gateway = Gateway::new(std::slice::from_ref(&settings), 1 << 20);
        packets[..stop].iter().for_each(|packet| gateway.receive(0, packet));
        gateway.engine.begin_stopping();
        assert!(gateway.engine.has_pictures_under_way());
        packets[stop..].iter().for_each(|packet| gateway.receive(0, packet));
        assert!(!gateway.engine.has_pictures_under_way());
        assert_eq!(damaged(&judge(&settings, &shots[..3], &gateway.finish())), []);
        let later = packets.iter().filter(|packet| packet.shot > 2).count();
        assert_eq!(gateway.status(0).counters.dropped_stopping as usize, later);
    }
}

#[test]
fn all_but_the_ends_of_pictures_take_the_fast_path() {
    let shots = small(20);
    let passthrough = [(Mode::Slice, Mode::Passthrough); 2];
    for (case, (from, to)) in directions().chain(passthrough).enumerate() {
        let (mut packets, legs) = (send(&shots, from, 500), [1, 2, 2, 1, 1, 2][case]);
        packets.iter_mut().for_each(|packet| packet.extras = [(0, None), (0, Some(2)), (3, None)][case % 3]);
        let mut all = [packets.clone(), on_second_leg(&packets, 3 * MS)][..legs].concat();
        all.sort_by_key(|packet| packet.time);
        all.iter_mut().for_each(|packet| packet.integrity = sound());
        let mut gateway = Gateway::new(&[Settings { legs, ..settings(to, 1432) }], 1 << 20);
        all.iter().for_each(|packet| gateway.receive(0, packet));
        let slow = gateway.engine.slow_path_packets(gateway.streams[0]) as usize;
        assert!(slow <= legs * (2 * shots.len() + 8), "{slow} of {} packets", all.len());
    }
}
