//! Companion flows: merged and delayed, but not looked into.

use jpegxs::synthetic::Random;
use xsgate_engine::{Mode, Settings};

use crate::gateway::{convert, settings};
use crate::sender::*;
use crate::{MS, SECOND};

/// A packet each millisecond, whose payload means nothing as JPEG XS.
pub(crate) fn audio(count: u64) -> Vec<Packet> {
    let (mut random, template) = (Random(1), send(&small(1), Mode::Slice, 288).swap_remove(1));
    let packet = |index: u64| {
        let mut packet = Packet { time: SECOND + index * MS, ..template.clone() };
        (packet.rtp.sequence, packet.rtp.timestamp) = ((65_000 + index) as u16, 48 * index as u32);
        packet.header = wire::PayloadHeader::parse(&random.number().to_be_bytes()).unwrap();
        packet
    };
    (0..count).map(packet).collect()
}

#[test]
fn a_pair_is_merged_and_held_for_exactly_the_delay() {
    let packets = audio(2000);
    let mut both = [packets.clone(), on_second_leg(&packets, 30 * MS)].concat();
    both.retain(|packet| {
        packet.time < SECOND + 100 * MS || usize::from(packet.rtp.sequence % 7) != packet.leg
    });
    let settings =
        Settings { legs: 2, reorder_window: 40 * MS, delay: 42 * MS, ..settings(Mode::Passthrough, 1432) };
    let (sent, status) = convert(&settings, &both);
    assert_eq!((sent.len(), status.counters.packets_lost, status.counters.bytes_out), (2000, 0, 2000 * 292));
    for (output, input) in sent.iter().zip(&packets) {
        assert_eq!(
            (output.rtp, output.header, &output.data, output.time),
            (input.rtp, input.header, &input.data, input.time + 42 * MS)
        );
    }
}

#[test]
fn a_restart_is_followed_and_copies_and_overlong_packets_are_dropped() {
    let mut packets = audio(400);
    packets[200..].iter_mut().for_each(|packet| packet.rtp.sequence ^= 0x4000);
    packets[7].data.resize(1433, 0);
    packets.extend(
        packets[50..60]
            .iter()
            .map(|copy| Packet { time: SECOND + 80 * MS, ..copy.clone() })
            .collect::<Vec<_>>(),
    );
    let (sent, status) =
        convert(&Settings { delay: 0, ssrc: Some(5), ..settings(Mode::Passthrough, 1432) }, &packets);
    let counters = status.counters;
    assert_eq!(
        (sent.len(), counters.dropped_too_long, counters.dropped_duplicate, counters.restarts),
        (399, 1, 10, 1)
    );
    assert!(sent.iter().all(|packet| packet.rtp.ssrc == 5) && sent[0].time == SECOND);
}

/// As with video, many packets share a timestamp.
#[test]
fn a_leg_that_repeats_packets_is_no_restart() {
    let mut packets = audio(400);
    (0..).zip(&mut packets).for_each(|(index, packet)| packet.rtp.timestamp = index / 16 * 1440);
    let settings = Settings { legs: 2, reorder_window: 80 * MS, ..settings(Mode::Passthrough, 1432) };
    for (leg, repeated) in [(0, 5), (1, 5), (0, 100), (1, 100)] {
        let mut both = [packets.clone(), on_second_leg(&packets, MS / 10)].concat();
        let copy = both[400 * leg + repeated].clone();
        both.push(Packet { time: copy.time + MS / 2, ..copy });
        let (sent, status) = convert(&settings, &both);
        let counters = status.counters;
        assert_eq!((sent.len(), counters.dropped_duplicate, counters.restarts), (400, 401, 0));
    }
}

/// Packets `gap` apart, with these sequence numbers, timestamps and SSRCs.
fn sparse(headers: impl Iterator<Item = (u16, u32, u32)>, gap: impl Fn(usize) -> u64) -> Vec<Packet> {
    let (mut packets, mut time) = (audio(12), SECOND);
    for (index, (packet, header)) in packets.iter_mut().zip(headers).enumerate() {
        ((packet.rtp.sequence, packet.rtp.timestamp, packet.rtp.ssrc), packet.time) = (header, time);
        time += gap(index);
    }
    packets
}

#[test]
fn a_sparse_flow_survives_a_reboot_and_a_new_ssrc_on_every_packet() {
    for interval in [20 * MS, 250 * MS, 4 * SECOND] {
        let ticks = (interval * 9 / 100_000) as u32;
        let rebooted = |sequence: u16, origin: u32, ssrc: u32| {
            (0..).map(move |n: u16| match n {
                ..6 => (100 + n, ticks * u32::from(n), 7),
                _ => (sequence + n - 6, origin + ticks * u32::from(n - 6), ssrc),
            })
        };
        let reboots = [(20_000, 1 << 30, 8), (20_000, 1 << 30, 7), (100, 0, 7)].into_iter().flat_map(
            |(sequence, origin, ssrc)| {
                [0, 1500 * MS].map(|pause| {
                    sparse(rebooted(sequence, origin, ssrc), |n| interval + if n == 5 { pause } else { 0 })
                })
            },
        );
        let hopping = [1, 7777].map(|step: u16| {
            sparse((0..).map(|n: u16| (step.wrapping_mul(n), 300 * u32::from(n), n.into())), |_| interval)
        });
        for packets in reboots.chain(hopping) {
            for legs in [1, 2] {
                let both = [packets.clone(), on_second_leg(&packets, 3 * MS)][..legs].concat();
                let (sent, _) = convert(&Settings::new(Mode::Passthrough, legs), &both);
                let headers: Vec<_> = packets.iter().map(|packet| packet.rtp).collect();
                assert_eq!(
                    sent.iter().map(|packet| packet.rtp).collect::<Vec<_>>(),
                    headers,
                    "{interval}, {legs} legs"
                );
                assert!(
                    sent.iter()
                        .zip(&packets)
                        .all(|(output, input)| output.time <= input.time + interval / 2 + 20 * MS)
                );
            }
        }
    }
}

#[test]
fn of_two_sparse_senders_as_a_pair_one_is_passed() {
    let flow = |ssrc| sparse((0..).map(move |n: u16| (n, 18_000 * u32::from(n), ssrc)), |_| 200 * MS);
    let both = [&flow(7)[..8], &on_second_leg(&flow(8), 100 * MS)].concat();
    let (sent, _) = convert(&Settings::new(Mode::Passthrough, 2), &both);
    let headers: Vec<_> = sent.iter().map(|packet| (packet.rtp.sequence, packet.rtp.ssrc)).collect();
    assert_eq!(headers, (0..12).map(|n| (n, if n < 8 { 7 } else { 8 })).collect::<Vec<_>>());
}

#[test]
fn a_new_ssrc_costs_no_audio_and_a_second_sender_takes_none() {
    let mut packets = audio(2000);
    packets[1000..].iter_mut().for_each(|packet| packet.rtp.ssrc = 5);
    let intrude = |packet: &Packet| Packet {
        rtp: wire::RtpHeader { ssrc: 9, ..packet.rtp },
        time: packet.time + 1,
        ..packet.clone()
    };
    let intruder: Vec<_> = packets[10..].iter().map(intrude).collect();
    packets.drain(300..800);
    let (sent, status) = convert(&settings(Mode::Passthrough, 1432), &[&packets[..], &intruder].concat());
    assert!(sent.iter().map(|packet| packet.rtp).eq(packets.iter().map(|packet| packet.rtp)));
    assert!(sent.iter().zip(&packets).all(|(output, input)| output.time <= input.time + 50 * MS));
    assert_eq!((status.counters.packets_lost, status.counters.dropped_other_sender), (500, 1990));
}

#[test]
fn timestamps_that_go_back_as_with_b_frames_lose_nothing() {
    let mut packets = audio(1000);
    (0..).zip(&mut packets).for_each(|(index, packet)| {
        packet.rtp.timestamp = 1800 * (index / 12 * 3 + [2, 0, 1][index as usize / 4 % 3])
    });
    jitter(&mut packets[200..], 3 * MS, &mut Random(1));
    let (sent, _) =
        convert(&Settings { reorder_window: 4 * MS, ..settings(Mode::Passthrough, 1432) }, &packets);
    assert!(sent.iter().map(|packet| packet.rtp).eq(packets.iter().map(|packet| packet.rtp)));
}

#[test]
fn jitter_is_measured_on_the_flow_s_own_clock() {
    let mut packets = audio(2000);
    packets.iter_mut().step_by(2).for_each(|packet| packet.time += MS / 2);
    let leg = convert(&settings(Mode::Passthrough, 1432), &packets).1.legs[0];
    assert!(leg.jitter_ticks.abs_diff(45) <= 1 && leg.media_jitter_ticks.abs_diff(24) <= 1, "{leg:?}");
}

#[test]
fn timestamps_that_are_times_of_sending_cost_no_packet() {
    let (mut packets, mut random) = (audio(20_000), Random(1));
    packets.iter_mut().for_each(|packet| packet.rtp.timestamp += random.below(8) as u32);
    assert_eq!(convert(&settings(Mode::Passthrough, 1432), &packets).0.len(), packets.len());
}
