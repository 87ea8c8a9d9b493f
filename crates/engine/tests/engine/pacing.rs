//! The network model of ST 2110-21, on the virtual clock.

use std::rc::Rc;

use jpegxs::FrameRate;
use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Pacing, Settings};

use crate::gateway::{Gateway, Sent, convert, settings};
use crate::judge::{MODES, damaged, directions, judge};
use crate::sender::*;
use crate::{MS, SECOND, US};

pub(crate) fn paced(mode: Mode, delay: u64) -> Settings {
    Settings { pacing: Pacing::Narrow, delay, ..settings(mode, 1432) }
}

/// Every picture has the same length, though the slices vary.
pub(crate) fn constant_rate(shape: &Shape, count: usize, rate: &str, interlaced: bool) -> Vec<Shot> {
    let mut shots = video(shape, count, rate, interlaced, 1);
    let picture = shots[0].picture.clone();
    shots.iter_mut().for_each(|shot| shot.picture = Rc::clone(&picture));
    shots
}

/// Each picture at 25 Gb/s, up to 2 ms late.
fn in_bursts(shots: &[Shot], mode: Mode, random: &mut Random) -> Vec<Packet> {
    let mut packets = send(shots, mode, 1400);
    for picture in packets.chunk_by_mut(|a, b| a.shot == b.shot) {
        let start = shots[picture[0].shot].start + random.number() % (2 * MS);
        (0..).zip(picture).for_each(|(index, packet)| packet.time = start + index * 475);
    }
    packets
}

pub(crate) fn pictures(sent: &[Sent]) -> Vec<&[Sent]> {
    sent.chunk_by(|a, b| (a.rtp.timestamp, a.header.field) == (b.rtp.timestamp, b.header.field)).collect()
}

/// The strict peak CINST after the first two pictures, and the narrow and wide CMAX.
pub(crate) fn burstiness(sent: &[Sent], shots: &[Shot]) -> (u128, u128, u128) {
    burstiness_at(
        sent,
        pictures(sent)[2..].iter().map(|picture| picture.len()).max().unwrap(),
        shots[0].period,
    )
}

/// The same for a model that drains `count` packets a `period`.
pub(crate) fn burstiness_at(sent: &[Sent], count: usize, period: u64) -> (u128, u128, u128) {
    let (pictures, count, period) = (pictures(sent), count as u128, u128::from(period));
    let judged = pictures.get(2..).unwrap_or_default();
    let (mut level, mut peak, mut previous) = (0u128, 0, 0);
    for packet in judged.iter().copied().flatten() {
        let drained = u128::from(packet.time) * 11 * count / (10 * period);
        level = level.saturating_sub(drained - previous) + 1;
        (peak, previous) = (peak.max(level), drained);
    }
    let rate = count * u128::from(SECOND) / period;
    (peak, (rate / 43_200).max(4), (rate / 21_600).max(16))
}

/// From each picture's nominal start to its first packet.
pub(crate) fn latencies(sent: &[Sent], shots: &[Shot]) -> Vec<i64> {
    pictures(sent)
        .iter()
        .zip(shots)
        .map(|(picture, shot)| picture[0].time as i64 - shot.start as i64)
        .collect()
}

fn spread(values: &[i64]) -> u64 {
    values.iter().max().unwrap().abs_diff(*values.iter().min().unwrap())
}

#[test]
fn bursts_leave_evenly_from_720p_to_8k() {
    for (width, height, rate, interlaced, count) in [
        (1280, 720, "59.94", false, 30),
        (1920, 540, "25", true, 30),
        (1920, 1080, "23.98", false, 10),
        (3840, 2160, "119.88", false, 8),
        (7680, 4320, "59.94", false, 5),
    ] {
        let shots = video(&Shape::video(width, height, 3), count, rate, interlaced, 1);
        for (from, to) in [(Mode::Codestream, Mode::Slice), (Mode::Slice, Mode::Codestream)] {
            let settings =
                Settings { rate: (rate == "119.88").then(|| rate.parse().unwrap()), ..paced(to, 2 * MS) };
            let (sent, status) = convert(&settings, &in_bursts(&shots, from, &mut Random(width.into())));
            assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
            let (peak, narrow, _) = burstiness(&sent, &shots);
            assert!(peak <= narrow, "{width} to {to}: CINST {peak}");
            assert!(
                spread(&latencies(&sent, &shots)[2..]) < 30 * US,
                "{width} to {to}: {:?}",
                latencies(&sent, &shots)
            );
            assert_eq!(
                (status.counters.packets_late, status.counters.packets_early),
                (0, 0),
                "{width} to {to}"
            );
            let last = pictures(&sent)[count - 1];
            assert!(last[last.len() - 1].time - last[0].time > shots[0].period * 98 / 100);
        }
    }
}

#[test]
fn a_smooth_input_needs_only_200_microseconds() {
    let equal_slices = Shape { precinct_bytes: (2866, 2866), ..Shape::video(1920, 1080, 3) };
    for shape in [equal_slices, Shape::video(1920, 1080, 3)] {
        let shots = constant_rate(&shape, 8, "59.94", false);
        for (from, to) in directions() {
            let settings = paced(to, 200 * US);
            let mut gateway = Gateway::new(std::slice::from_ref(&settings), 0);
            let packets = send(&shots, from, 1432);
            let (learning, steady) = packets.split_at(packets.partition_point(|packet| packet.shot < 2));
            learning.iter().for_each(|packet| gateway.receive(0, packet));
            let late_at_first = gateway.status(0).counters.packets_late;
            steady.iter().for_each(|packet| gateway.receive(0, packet));
            let sent = gateway.finish();
            assert_eq!(gateway.status(0).counters.packets_late, late_at_first, "{from} to {to}");
            assert!(latencies(&sent, &shots)[2..].iter().all(|latency| latency.abs_diff(200_000) < 15 * US));
            assert!(burstiness(&sent, &shots).0 <= 2);
        }
    }
}

pub(crate) fn ptp_locked(count: usize) -> Vec<Shot> {
    let (mut shots, rate) = (small(count), FrameRate::new(50, 1).unwrap());
    for (frame, shot) in (89_000_000_000..).zip(&mut shots) {
        (shot.start, shot.timestamp) = (rate.nanos(frame), rate.ticks(frame) as u32);
    }
    shots
}

#[test]
fn a_locked_sender_is_followed_by_its_timestamps() {
    let shots = ptp_locked(3000);
    let mut packets = in_bursts(&shots, Mode::Codestream, &mut Random(1));
    packets.iter_mut().for_each(|packet| packet.time += if packet.shot > 1500 { 900 * US } else { 100 * US });
    let (sent, status) = convert(&paced(Mode::Slice, 3 * MS), &packets);
    assert!(latencies(&sent, &shots).iter().all(|&latency| latency == 3_000_000));
    assert!(status.schedule.unwrap().locked);
}

#[test]
fn an_unlocked_sender_is_followed_for_hours_without_drift() {
    let tiny = Rc::new(Shape::video(64, 32, 3).picture(&mut Random(1)));
    for (ppm, jitter, delay, minutes, offset) in [
        (100, 1, 200 * US, 120, 0),
        (-100, 1, 200 * US, 10, 7 * SECOND),
        (100, 2 * MS, 3 * MS, 20, SECOND),
        (-100, 2 * MS, 3 * MS, 120, 0),
        (1, 1, MS, 60, 0),
    ] {
        let (mut shots, mut random) = (ptp_locked(minutes * 3000), Random(2));
        for (index, shot) in (0..).zip(&mut shots) {
            (shot.picture, shot.start) =
                (tiny.clone(), (shot.start + offset).wrapping_add_signed(index * 20 * ppm));
        }
        let mut packets = send(&shots, Mode::Codestream, 1432);
        packets.iter_mut().for_each(|packet| packet.time += random.number() % jitter);
        let (sent, status) = convert(&paced(Mode::Codestream, delay), &packets);
        let latencies = latencies(&sent, &shots);
        assert_eq!(status.counters.packets_late, 0, "{ppm} ppm");
        assert!(
            spread(&latencies[3000..]) < 120 * US + jitter / 8,
            "{ppm} ppm: {}",
            spread(&latencies[3000..])
        );
        assert!(latencies[latencies.len() - 1].abs_diff(latencies[0]) < 120 * US + jitter / 8, "{ppm} ppm");
        assert!(latencies.windows(2).all(|pair| pair[0].abs_diff(pair[1]) < 15 * US));
        assert!(status.schedule.unwrap().drift_ppb.abs_diff(ppm * 1000) < 10_000);
    }
}

#[test]
fn late_packets_are_sent_and_counted_and_catch_up_within_the_model() {
    let shots = constant_rate(&Shape::video(1920, 1080, 3), 30, "50", false);
    for (pacing, to) in
        [(Pacing::Narrow, Mode::Slice), (Pacing::Narrow, Mode::Codestream), (Pacing::Wide, Mode::Slice)]
    {
        let (mut packets, settings) =
            (send(&shots, Mode::Codestream, 1400), Settings { pacing, ..paced(to, MS) });
        let stall = shots[5].start + 3 * MS..shots[5].start + 18 * MS;
        packets
            .iter_mut()
            .filter(|packet| stall.contains(&packet.time))
            .for_each(|packet| packet.time = stall.end);
        let (sent, status) = convert(&settings, &packets);
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
        let (peak, narrow, wide) = burstiness(&sent, &shots);
        assert!(
            if pacing == Pacing::Narrow { peak <= narrow } else { narrow < peak && peak <= wide },
            "CINST {peak}"
        );
        assert!(status.counters.packets_late > 1000);
        assert!(latencies(&sent, &shots)[20..].iter().all(|latency| latency.abs_diff(1_000_000) < 15 * US));
    }
}

#[test]
fn a_wrong_clock_never_stops_the_video() {
    let shots = ptp_locked(400);
    for jump in
        [37 * SECOND as i64, -37 * SECOND as i64, 60_000_000, -30_000_000, -1_700_000_000 * SECOND as i64]
    {
        let settings = paced(Mode::Slice, 2 * MS);
        let mut gateway = Gateway::new(std::slice::from_ref(&settings), 0);
        for packet in &in_bursts(&shots, Mode::Codestream, &mut Random(1)) {
            gateway.engine.set_tai_offset(if packet.shot < 20 { 0 } else { jump });
            gateway.receive(0, packet);
        }
        let sent = gateway.finish();
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
        let latencies = latencies(&sent, &shots);
        assert!(latencies.iter().all(|&latency| latency < 60_000_000), "{jump}");
        assert!(
            latencies[350..].iter().all(|&latency| latency < 5_000_000),
            "{jump}: {:?}",
            &latencies[350..]
        );
    }
}

#[test]
fn a_full_frame_buffer_sends_early_and_drops_nothing() {
    let (shots, settings) = (small(1000), Settings { cap: 100, ..paced(Mode::Slice, 2 * MS) });
    let mut packets = send(&shots, Mode::Codestream, 1400);
    packets.iter_mut().filter(|packet| packet.shot < 600).for_each(|packet| packet.time = shots[600].start);
    let (sent, status) = convert(&settings, &packets);
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
    assert!(status.counters.packets_early > 1000);
    assert!(latencies(&sent, &shots)[999] < 5_000_000);
}

#[test]
fn constant_packets_fills_every_picture_to_one_count() {
    for (to, pacing) in MODES.into_iter().flat_map(|to| [(to, Pacing::Off), (to, Pacing::Narrow)]) {
        let shots = video(&Shape { gives_length: false, ..Shape::video(1280, 720, 3) }, 12, "50", false, 1);
        let settings = Settings { pacing, constant_packets: true, ..paced(to, 2 * MS) };
        let (sent, status) = convert(&settings, &in_bursts(&shots, Mode::Codestream, &mut Random(1)));
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
        let count = status.format.unwrap().picture_packets as usize;
        assert!(pictures(&sent).iter().all(|picture| picture.len() == count));
        assert!(status.counters.packets_filler > 0 && status.counters.packet_count_changes == 0);
        assert!(pacing == Pacing::Off || burstiness(&sent, &shots).0 <= 2);
    }
}

#[test]
fn a_sender_that_has_left_out_most_frames_is_followed_without_delay_when_it_recovers() {
    // Between the frames `from` and `to`, only one frame in `step` is sent.
    for (step, from, to) in
        [(3, 0, 240), (5, 100, 238), (20, 0, 240), (20, 160, 235), (20, 100, 228), (20, 160, 223)]
    {
        let mut shots = constant_rate(&Shape::video(320, 176, 3), 400, "25", false);
        let mut numbers = 0..;
        shots.retain(|_| {
            numbers.next().is_some_and(|number| !(from..to).contains(&number) || number % step == 0)
        });
        let settings = paced(Mode::Slice, 10 * MS);
        let (sent, _) = convert(&settings, &send(&shots, Mode::Codestream, 1400));
        assert_eq!(damaged(&judge(&settings, &shots, &sent)), []);
        let delays = Vec::from_iter(
            pictures(&sent).iter().zip(&shots).map(|(picture, shot)| picture[0].time - shot.start),
        );
        assert!(delays[delays.len() - 150..].iter().all(|&delay| delay < 200 * MS), "{step}: {delays:?}");
        assert!(delays[delays.len() - 50..].iter().all(|&delay| delay < 15 * MS), "{step}: {delays:?}");
    }
}
