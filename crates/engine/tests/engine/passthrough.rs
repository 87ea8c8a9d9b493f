//! Companion flows: merged and delayed, but not looked into.

use jpegxs::synthetic::Random;
use xsgate_engine::{Mode, Settings};

use crate::gateway::{convert, settings};
use crate::sender::*;
use crate::{MS, SECOND};

/// A packet each millisecond, whose payload means nothing as JPEG XS.
fn audio(count: u64) -> Vec<Packet> {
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
