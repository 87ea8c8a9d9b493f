//! Senders that start afresh, and senders that have no business here.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Settings};

use crate::gateway::{convert, settings};
use crate::judge::{assert_perfect, directions, judge};
use crate::sender::*;
use crate::{MS, SECOND, US};

/// Five pictures, then five more after a jump. Returns what is wrong with the output, if anything.
fn jump_fault(shuffled: bool, first_frame: u8, sequence_jump: u16, timestamp_jump: u32) -> Option<String> {
    let (before, from) = (small(5), if shuffled { Mode::Slice } else { Mode::Codestream });
    let mut after = again(&before, 0, timestamp_jump);
    after.iter_mut().for_each(|shot| shot.frame += first_frame);
    let (mut first, mut second) = (send(&before, from, 500), send(&after, from, 500));
    number(&mut second, first[first.len() - 1].rtp.sequence.wrapping_add(1).wrapping_add(sequence_jump));
    if shuffled {
        shuffle(&mut first, 1, &mut Random(sequence_jump.into()));
        shuffle(&mut second, 1, &mut Random(timestamp_jump.into()));
    }
    let (sent, status) = convert(&settings(Mode::Slice, 1432), &[first, second].concat());
    let counters = status.counters;
    // Both ahead in step is how a loss looks, and is taken for one.
    let could_be_loss = (1..=1000).contains(&sequence_jump) && (10_800..=90_000).contains(&timestamp_jump);
    let goes_back = (timestamp_jump as i32) < 7200 && sequence_jump > 100;
    if counters.pictures_ok != 10
        || !could_be_loss && counters.pictures_damaged > 0
        || goes_back && counters.packets_lost > 0
    {
        let (sequence_jump, timestamp_jump) = (sequence_jump as i16, timestamp_jump as i32);
        return Some(format!(
            "T={} F={first_frame} {sequence_jump} {timestamp_jump}: {counters:?}",
            !shuffled
        ));
    }
    if !could_be_loss {
        judge(&settings(Mode::Slice, 1432), &[&before[..], &after].concat(), &sent);
    }
    None
}

#[test]
fn the_same_sender_may_jump_either_way_by_any_amount() {
    let sequence_jumps = [0, 1, 5, 10, 30, 44, 100, 219, 220, 1000, 20_000, 32_768];
    let timestamp_jumps = [0, 1800, 3600, 5400, 7200, 9000, 10_800, 90_000, 1 << 20, 1 << 31];
    let mut faults = Vec::new();
    for sequence_jump in sequence_jumps.into_iter().flat_map(|jump: u16| [jump, jump.wrapping_neg()]) {
        for timestamp_jump in timestamp_jumps.into_iter().flat_map(|jump: u32| [jump, jump.wrapping_neg()]) {
            for (shuffled, first_frame) in [(false, 0), (false, 5), (true, 0), (true, 5)] {
                faults.extend(jump_fault(shuffled, first_frame, sequence_jump, timestamp_jump));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn runs_shorter_than_the_skew_of_a_pair_come_out_once_and_repaired() {
    let mut faults = Vec::new();
    for (pictures, size) in [(1, 300), (3, 300), (8, 300), (15, 100), (30, 300)] {
        for (skew, window) in
            [(20 * US, 10 * MS), (5 * MS, 460 * MS), (130 * MS, 150 * MS), (450 * MS, 460 * MS)]
        {
            for (jump, lossy) in [(0, false), (0, true), (123_456_789, false), (123_456_789, true)] {
                let runs: Vec<_> =
                    std::iter::successors(Some(small(pictures)), |run| Some(again(run, 0, jump)))
                        .take(8)
                        .collect();
                let packets: Vec<_> = runs.iter().flat_map(|run| send(run, Mode::Codestream, size)).collect();
                let legs = [packets.clone(), on_second_leg(&packets, skew)];
                let both = legs.into_iter().flat_map(|leg| {
                    (0..)
                        .zip(leg)
                        .filter(|(index, packet)| !lossy || index % 53 != 17 + packet.leg)
                        .map(|kept| kept.1)
                });
                let settings = Settings { legs: 2, reorder_window: window, ..settings(Mode::Slice, 1432) };
                let (sent, status) = convert(&settings, &both.collect::<Vec<_>>());
                let counters = status.counters;
                if (counters.pictures_ok, counters.pictures_damaged, counters.restarts)
                    == (8 * pictures as u64, 0, 7)
                {
                    judge(&settings, &runs.concat(), &sent);
                } else {
                    faults.push(format!(
                        "{pictures} pictures, skew {skew}, jump {jump}, loss {lossy}: {counters:?}"
                    ));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_leg_later_than_the_window_repeats_no_run() {
    let (before, after) = (small(8), again(&small(8), 0, 123_456_789));
    let packets = [send(&before, Mode::Codestream, 300), send(&after, Mode::Codestream, 300)].concat();
    let settings = Settings { legs: 2, reorder_window: 10 * MS, ..settings(Mode::Slice, 1432) };
    for skew in [100 * MS, 250 * MS, 450 * MS] {
        let both = [packets.clone(), on_second_leg(&packets, skew)].concat();
        assert_eq!(assert_perfect(&settings, &[&before[..], &after].concat(), &both).counters.restarts, 1);
    }
}

fn looped(once: &[Shot], mode: Mode, loops: usize) -> (Vec<Shot>, Vec<Packet>) {
    let runs: Vec<_> =
        std::iter::successors(Some(once.to_vec()), |run| Some(again(run, 0, 0))).take(loops).collect();
    (runs.concat(), runs.iter().flat_map(|run| send(run, mode, 300)).collect())
}

#[test]
fn a_looped_capture_loses_nothing_at_any_speed() {
    for (from, to) in directions() {
        for (pictures, interlaced) in [(1, false), (2, true), (3, false), (40, false)] {
            let (shots, mut packets) =
                looped(&video(&Shape::video(320, 180, 3), pictures, "50", interlaced, 1), from, 6);
            assert_eq!(assert_perfect(&settings(to, 1432), &shots, &packets).counters.restarts, 5);
            (0..).zip(&mut packets).for_each(|(index, packet)| packet.time = SECOND + 100 * index);
            assert_perfect(&settings(to, 1432), &shots, &packets);
        }
    }
}

#[test]
fn a_loop_seen_before_is_followed_without_delay() {
    let (_, packets) = looped(&small(3), Mode::Codestream, 4);
    let (sent, _) = convert(&settings(Mode::Codestream, 300), &packets);
    assert!(
        sent.iter().zip(&packets).skip(packets.len() / 2).all(|(output, input)| output.time == input.time)
    );
}

#[test]
fn a_restart_survives_reordering_t0_and_a_pair() {
    for seed in 0..40 {
        let (before, mut random) = (small(6), Random(seed));
        let after = again(&before, 0, random.number() as u32);
        let (mut first, mut second) = (send(&before, Mode::Slice, 300), send(&after, Mode::Slice, 300));
        number(&mut second, random.number() as u16);
        if seed % 2 == 0 {
            shuffle(&mut first, 1, &mut random);
            shuffle(&mut second, 1, &mut random);
        }
        let mut packets = [first, second].concat();
        let (shots, mut settings) = ([&before[..], &after].concat(), settings(Mode::Codestream, 1432));
        if seed % 4 < 2 {
            settings = Settings { legs: 2, reorder_window: 50 * MS, ..settings };
            packets.extend(on_second_leg(&packets, random.number() % (45 * MS)));
        }
        jitter(&mut packets, 900 * US, &mut random);
        assert_eq!(assert_perfect(&settings, &shots, &packets).counters.restarts, 1, "seed {seed}");
    }
}

#[test]
fn a_restart_in_mid_picture_leaves_the_output_unbroken() {
    let (before, after) = (small(3), again(&small(3), 0, 555_555));
    let mut first = send(&before, Mode::Codestream, 500);
    first.truncate(first.len() - 20);
    let (sent, status) =
        convert(&settings(Mode::Slice, 1432), &[first, send(&after, Mode::Codestream, 500)].concat());
    assert_eq!((status.counters.pictures_ok, status.counters.pictures_damaged), (5, 1));
    assert!(sent.windows(2).all(|pair| pair[1].rtp.sequence == pair[0].rtp.sequence.wrapping_add(1)));
    assert_eq!(sent[sent.len() - 1].header.frame, 5);
}

#[test]
fn a_new_ssrc_takes_over_after_a_second_of_silence() {
    let (before, after) = (small(3), again(&small(3), SECOND, 123_456_789));
    let mut second = send(&after, Mode::Slice, 700);
    second.iter_mut().for_each(|packet| (packet.rtp.ssrc, packet.source) = (5, 9));
    let packets = [send(&before, Mode::Codestream, 500), second].concat();
    let status = assert_perfect(&settings(Mode::Slice, 1432), &[before, after].concat(), &packets);
    assert_eq!(status.counters.restarts, 1);
}

#[test]
fn a_second_sender_cannot_take_over() {
    let shots = small(70);
    let mut theirs = video(&Shape::video(160, 90, 3), 60, "50", false, 9);
    theirs
        .iter_mut()
        .for_each(|shot| (shot.start, shot.timestamp) = (shot.start + 31 * MS, shot.timestamp ^ 1 << 29));
    // Another SSRC; the same SSRC from another host; the same in everything, evenly or a picture at a time.
    for (ssrc, source, in_bursts) in [(5, 1, false), (77, 9, false), (77, 1, false), (77, 1, true)] {
        let (mut ours, mut intruder) =
            (send(&shots, Mode::Codestream, 500), send(&theirs, Mode::Codestream, 500));
        number(&mut intruder, 200);
        intruder.iter_mut().for_each(|packet| (packet.rtp.ssrc, packet.source) = (ssrc, source));
        if in_bursts {
            ours.iter_mut().for_each(|packet| packet.time = shots[packet.shot].start);
            intruder.iter_mut().for_each(|packet| packet.time = theirs[packet.shot].start);
        }
        let counters =
            assert_perfect(&settings(Mode::Slice, 1432), &shots, &[&ours[..], &intruder].concat()).counters;
        assert_eq!(
            counters.dropped_other_sender + counters.dropped_stray + counters.dropped_duplicate,
            intruder.len() as u64
        );
    }
}

#[test]
fn a_stray_packet_does_no_harm() {
    let shots = small(8);
    let packets = send(&shots, Mode::Codestream, 500);
    for at in [0, 44, 100, 131] {
        for (ahead, later) in
            [(30, 0), (100, 0), (3000, 0), (30_000, 0), (40_000, 0), (2, 1 << 30), (9000, 1800)]
        {
            let mut stray = packets[at].clone();
            (stray.rtp.sequence, stray.rtp.timestamp) =
                (stray.rtp.sequence.wrapping_add(ahead), stray.rtp.timestamp.wrapping_add(later));
            stray.time += 1;
            assert_perfect(&settings(Mode::Slice, 1432), &shots, &[&packets[..], &[stray]].concat());
        }
    }
    let mut first = packets[9].clone();
    (first.time, first.rtp.ssrc) = (packets[0].time - MS, 5);
    assert_perfect(&settings(Mode::Slice, 1432), &shots, &[&packets[..], &[first]].concat());
}
