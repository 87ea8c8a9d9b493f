//! `max_latency`.

use jpegxs::synthetic::Shape;
use xsgate_engine::{Mode, Pacing, Settings};

use crate::gateway::{convert_with, settings};
use crate::judge::*;
use crate::sender::*;
use crate::{MS, SECOND};

#[test]
fn a_stream_that_has_fallen_behind_skips_whole_frames_and_catches_up() {
    let settings = Settings { pacing: Pacing::Narrow, ..settings(Mode::Slice, 1432) };
    for (rate, interlaced, stall_starts) in [("50", false, 0), ("50", false, 50), ("25", true, 51)] {
        // Two seconds of video are held up on the way, and then come at once.
        let shots = video(&Shape::video(320, 180, 3), 250, rate, interlaced, 1);
        let (mut packets, stall) = (send(&shots, Mode::Codestream, 1400), shots[stall_starts].start);
        for packet in packets.iter_mut().filter(|it| (stall..stall + 2 * SECOND).contains(&it.time)) {
            packet.time = stall + 2 * SECOND - (stall + 2 * SECOND - packet.time) / 1000;
        }
        for limit in [Some(200 * MS), None] {
            let (sent, status) = convert_with(&settings, |it| it.max_latency = limit, &packets);
            assert_unbroken(&sent);
            let delivered = judge_across(&settings, &shots, &sent, |_| true);
            let (skipped, latency) = (damaged(&delivered), delivered[249].packets[0].1 - shots[249].start);
            assert_eq!(
                (skipped.len() as u64, status.counters.pictures_damaged),
                (status.counters.pictures_skipped, 0)
            );
            assert!(
                skipped
                    .iter()
                    .all(|&it| delivered[it].packets.is_empty()
                        && (!interlaced || skipped.contains(&(it ^ 1))))
            );
            match limit {
                Some(_) => {
                    assert!((80..=110).contains(&skipped.len()) && latency < 20 * MS, "{skipped:?} {latency}")
                }
                None => assert!(skipped.is_empty() && latency > SECOND, "{latency}"),
            }
        }
    }
}

#[test]
fn a_stream_that_keeps_up_skips_nothing() {
    for pacing in [Pacing::Narrow, Pacing::Off] {
        let mut packets = send(&small(200), Mode::Codestream, 1400);
        jitter(&mut packets, MS / 2, &mut jpegxs::synthetic::Random(1));
        let settings = Settings { pacing, ..settings(Mode::Slice, 1432) };
        assert_eq!(
            convert_with(&settings, |it| it.max_latency = Some(3 * MS), &packets).1.counters.pictures_ok,
            200
        );
    }
}
