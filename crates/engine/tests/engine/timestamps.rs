//! `continuous_timestamps`.

use jpegxs::synthetic::Shape;
use xsgate_engine::Mode;

use crate::MS;
use crate::gateway::{convert_with, settings};
use crate::judge::assert_unbroken;
use crate::passthrough::audio;
use crate::sender::*;

#[test]
fn video_rises_by_whole_periods_across_any_jump() {
    for (rate, interlaced) in [("60000/1001", false), ("30000/1001", true)] {
        let shots = video(&Shape::video(320, 96, 3), 30, rate, interlaced, 1);
        for (jump, paused, new_ssrc) in [
            (0, 0, true),
            (0, 6, true),
            (0x9000_1234, 0, false),
            (0x1234_5678, 4, true),
            (45_045 + 700, 0, true),
        ] {
            let later = again(&shots, paused * shots[0].period, jump);
            let mut packets = send(&[shots.clone(), later].concat(), Mode::Codestream, 1400);
            packets.iter_mut().filter(|it| it.shot >= 30 && new_ssrc).for_each(|it| it.rtp.ssrc = 5);
            let (sent, status) =
                convert_with(&settings(Mode::Slice, 1432), |it| it.continuous_timestamps = true, &packets);
            assert_unbroken(&sent);
            let stamps = Vec::from_iter(sent.iter().filter(|it| it.rtp.marker).map(|it| it.rtp.timestamp));
            assert_eq!((stamps.len(), stamps[0]), (60, shots[0].timestamp));
            for (at, pair) in stamps.windows(2).enumerate() {
                let periods = if at == 29 { 1 + paused } else { 1 };
                assert!(
                    (2 * u64::from(pair[1].wrapping_sub(pair[0]))).abs_diff(3003 * periods) <= 2,
                    "{jump}: {stamps:?}"
                );
            }
            assert_eq!((status.counters.timestamps_rebased, status.counters.timestamp_steps_back), (1, 0));

            let counters = convert_with(&settings(Mode::Slice, 1432), |_| {}, &packets).1.counters;
            assert_eq!(counters.timestamp_steps_back, u64::from(jump as i32 <= 0));
        }
    }
}

#[test]
fn a_companion_flow_keeps_its_ssrc_its_numbering_and_its_clock() {
    let (source, mut packets) = (audio(600), audio(600));
    for packet in &mut packets[300..] {
        (packet.rtp.ssrc, packet.rtp.sequence, packet.time) =
            (5, packet.rtp.sequence ^ 0x4000, packet.time + 100 * MS);
        packet.rtp.timestamp = packet.rtp.timestamp.wrapping_sub(1_000_003);
    }
    let (sent, _) =
        convert_with(&settings(Mode::Passthrough, 1432), |it| it.continuous_timestamps = true, &packets);
    let expected = source
        .iter()
        .enumerate()
        .map(|(at, it)| (77, it.rtp.sequence, it.rtp.timestamp + 4800 * u32::from(at >= 300)));
    assert!(sent.iter().map(|it| (it.rtp.ssrc, it.rtp.sequence, it.rtp.timestamp)).eq(expected));

    let (sent, status) = convert_with(&settings(Mode::Passthrough, 1432), |_| {}, &packets);
    assert!(
        sent.iter().map(|it| it.rtp).eq(packets.iter().map(|it| it.rtp))
            && status.counters.timestamp_steps_back == 1
    );
}
