//! ST 2022-7.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Settings};

use crate::gateway::{convert, settings};
use crate::judge::{assert_perfect, damaged, judge};
use crate::sender::*;
use crate::{MS, US};

fn pair(reorder_window: u64) -> Settings {
    Settings { legs: 2, reorder_window, ..settings(Mode::Slice, 1432) }
}

/// Each packet is lost on at most one leg. Returns the packets, and how many each leg lost.
fn lossy_legs(packets: &[Packet], skew: u64, odds: usize) -> (Vec<Packet>, [u64; 2]) {
    let (mut random, mut lost, mut all) = (Random(skew), [0; 2], Vec::new());
    for (index, (first, second)) in packets.iter().zip(on_second_leg(packets, skew)).enumerate() {
        let loser = if (1..packets.len() - 1).contains(&index) { random.below(odds) } else { 2 };
        lost.get_mut(loser).into_iter().for_each(|count| *count += 1);
        all.extend([first.clone(), second].into_iter().filter(|packet| packet.leg != loser));
    }
    (all, lost)
}

#[test]
fn legs_merge_hitlessly_at_any_skew() {
    let shots = small(60);
    for skew in [0, 5 * US, 150 * US, 9 * MS, 50 * MS, 150 * MS, 450 * MS] {
        for swapped in [false, true] {
            let (mut packets, mut lost) = lossy_legs(&send(&shots, Mode::Codestream, 500), skew, 20);
            if swapped {
                packets.iter_mut().for_each(|packet| packet.leg ^= 1);
                lost.reverse();
            }
            let status = assert_perfect(&pair(skew + MS), &shots, &packets);
            assert_eq!([status.legs[0].packets_lost, status.legs[1].packets_lost], lost);
            assert_eq!(status.skew_ns, Some(if swapped { -(skew as i64) } else { skew as i64 }));
            assert_eq!(status.counters.restarts, 0);
        }
    }
}

#[test]
fn sequence_numbers_may_wrap_within_the_skew() {
    // 270,000 packets a second: they wrap nearly twice in 450 ms.
    let shots = video(&Shape::video(1280, 720, 3), 45, "50", false, 1);
    let packets = send(&shots, Mode::Codestream, 64);
    for skew in [121 * MS, 242 * MS, 450 * MS] {
        assert_perfect(&pair(460 * MS), &shots, &lossy_legs(&packets, skew, 1000).0);
    }
    // Joined while both legs are running, so that the slow one first brings what went before.
    let mut running = lossy_legs(&packets, 300 * MS, 1000).0;
    running.retain(|packet| packet.time >= shots[20].start);
    let first = packets[packets.partition_point(|packet| packet.shot < 20)].clone();
    let (sent, _) = convert(&pair(460 * MS), &[&running[..], std::slice::from_ref(&first)].concat());
    assert_eq!(damaged(&judge(&pair(0), &shots, &sent)[20..]), []);
    assert_perfect(&pair(460 * MS), &shots[20..], &[&[first], &running[..]].concat());
}

#[test]
fn either_leg_may_be_unplugged_and_come_back() {
    let shots = small(400);
    let packets = send(&shots, Mode::Slice, 500);
    for skew in [20 * US, 8 * MS, 450 * MS] {
        let mut both = [packets.clone(), on_second_leg(&packets, skew)].concat();
        let outages = [(0, 10..20), (1, 60..70), (0, 110..200), (1, 250..340)];
        both.retain(|packet| {
            !outages.iter().any(|(leg, pictures)| packet.leg == *leg && pictures.contains(&packet.shot))
        });
        let status = assert_perfect(&pair(skew + MS), &shots, &both);
        assert_eq!(status.counters.restarts, 0);
        assert!(status.legs.iter().all(|leg| leg.packets_in + leg.packets_lost == packets.len() as u64));
    }
}

#[test]
fn a_leg_later_than_the_window_is_never_taken_for_a_restart() {
    let shots = small(60);
    let packets = send(&shots, Mode::Codestream, 500);
    let mut both = [packets.clone(), on_second_leg(&packets, 400 * MS)].concat();
    both.retain(|packet| packet.leg == 1 || packet.shot < 30);
    assert_eq!(assert_perfect(&pair(10 * MS), &shots, &both).counters.restarts, 0);
}

#[test]
fn what_both_legs_lose_is_counted_once() {
    let shots = small(10);
    let mut packets = send(&shots, Mode::Codestream, 500);
    packets.remove(100);
    let (sent, status) = convert(&pair(10 * MS), &lossy_legs(&packets, 3 * MS, 20).0);
    assert_eq!((status.counters.packets_lost, damaged(&judge(&pair(0), &shots, &sent))), (1, vec![2]));
}

#[test]
fn a_pair_whose_timestamps_jump_while_its_sequence_runs_on_is_still_hitless() {
    for (jump, skew) in [(0, 20 * US), (0, 30 * MS), (1 << 29, 20 * US), (1 << 29, 30 * MS)] {
        let runs: Vec<_> =
            std::iter::successors(Some(small(8)), |run| Some(again(run, 0, jump))).take(12).collect();
        let shots = runs.concat();
        let mut packets = send(&shots, Mode::Slice, 1432);
        number(&mut packets, 0);
        // Each leg in turn loses the packets at a jump, and is unplugged across one.
        let mut both = [packets.clone(), on_second_leg(&packets, skew)].concat();
        both.retain(|packet| {
            let (run, picture, own_turn) =
                (packet.shot / 8, packet.shot % 8, packet.shot / 8 % 2 == packet.leg);
            let at_jump = (1..5).contains(&run) && own_turn && picture == 0 && packet.offset < 2000;
            let scattered = picture == 4 && run < 5 && usize::from(packet.rtp.sequence % 5) == packet.leg;
            let unplugged = [45..60, 70..85][packet.leg].contains(&packet.shot);
            !at_jump && !scattered && !unplugged
        });
        assert_eq!(assert_perfect(&pair(50 * MS), &shots, &both).counters.restarts, 0);
    }
}
