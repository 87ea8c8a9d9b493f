//! All the faults at once, from a seed.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Pacing, Settings};

use crate::gateway::{Gateway, convert, settings};
use crate::judge::{MODES, assert_perfect, damaged, judge};
use crate::sender::*;
use crate::{MS, US};

/// Pictures at each end of a run that no loss touches. Loss next to a restart, or before anything is known of
/// the sender, has no single right outcome.
const CALM: usize = 4;

fn run_of_pictures(shots: &[Shot], from: Mode, random: &mut Random) -> Vec<Packet> {
    let (size, shuffled) = (64 + random.below(1400), from == Mode::Slice && random.one_in(3));
    let padding = if random.one_in(4) { random.below(3000) } else { 0 };
    let (empty_odds, dressed) = ([0, 0, 5, 50][random.below(4)], random.one_in(3));
    let mut packets = send_padded(shots, from, size, padding);
    if shuffled {
        shuffle(&mut packets, if shots[0].field.is_interlaced() { 1 + random.below(2) } else { 1 }, random);
    }
    let mut all = Vec::new();
    for packet in packets {
        let empty = random.one_in(empty_odds).then(|| packet.emptied());
        all.extend([Packet { dressed, ..packet }].into_iter().chain(empty));
    }
    number(&mut all, random.number() as u16);
    all
}

struct Scene {
    settings: Settings,
    shots: Vec<Shot>,
    arrived: Vec<Packet>,
    /// By shot.
    harmed: Vec<bool>,
}

fn scene(seed: u64) -> Scene {
    let random = &mut Random(seed);
    let shape = Shape {
        gives_length: !random.one_in(3),
        tdc_odds: random.below(3),
        extension_odds: random.below(2),
        false_header_odds: random.below(3),
        comment_bytes: [0, 0, 2000][random.below(3)],
        ..Shape::video(160 + random.below(500) as u16, 64 + random.below(200) as u16, 3)
    };
    let (interlaced, count) = (random.one_in(2), 2 * (6 + random.below(15)));
    let first = video(&shape, count, ["25", "29.97", "50", "59.94"][random.below(4)], interlaced, seed);
    let (from, mut shots) = (MODES[random.below(2)], first.clone());
    let mut packets = run_of_pictures(&first, from, random);
    if random.one_in(3) {
        let second = again(&first, 0, if random.one_in(3) { 0 } else { random.number() as u32 });
        let more = run_of_pictures(&second, from, random);
        packets.extend(more.into_iter().map(|packet| Packet { shot: packet.shot + count, ..packet }));
        shots.extend(second);
    }

    let skew = random.one_in(2).then(|| [20 * US, 5 * MS, 100 * MS][random.below(3)]);
    let settings = Settings {
        legs: 1 + usize::from(skew.is_some()),
        reorder_window: MS + skew.unwrap_or(0),
        pacing: [Pacing::Off, Pacing::Narrow][random.below(2)],
        ..settings(MODES[random.below(2)], 64 + random.below(1400))
    };
    let (loss_odds, duplicate_odds) = ([0, 30, 300][random.below(3)], [0, 3, 100][random.below(3)]);
    let (mut arrived, mut harmed, mut outage) = (Vec::new(), vec![false; shots.len()], [0; 2]);
    for packet in &packets {
        let (exposed, before) = ((CALM..count - CALM).contains(&(packet.shot % count)), arrived.len());
        for (leg, outage) in outage.iter_mut().enumerate().take(settings.legs) {
            if random.one_in(loss_odds) {
                *outage += if random.one_in(10) { random.below(200) } else { 1 };
            }
            if *outage == 0 || !exposed {
                let time = packet.time + leg as u64 * skew.unwrap_or(0);
                let copies = 1 + usize::from(random.one_in(duplicate_odds));
                arrived.extend(vec![Packet { leg, source: leg as u8, time, ..packet.clone() }; copies]);
            }
            *outage = outage.saturating_sub(1);
        }
        let is_needed = !packet.data.is_empty() && packet.offset < shots[packet.shot].picture.bytes.len();
        harmed[packet.shot] |= arrived.len() == before && is_needed;
        if exposed && random.one_in(500) {
            let mut stray = packet.clone();
            (stray.rtp.sequence, stray.rtp.timestamp) =
                (random.number() as u16, packet.rtp.timestamp ^ 1 << 30);
            stray.rtp.ssrc += random.below(2) as u32;
            arrived.push(stray);
        }
    }
    jitter(&mut arrived, [1, 900 * US][random.below(2)], random);
    Scene { settings, shots, arrived, harmed }
}

/// Returns how many packets went in.
fn simulate(seed: u64) -> usize {
    let Scene { settings, shots, arrived, harmed } = scene(seed);
    let (sent, status) = convert(&settings, &arrived);
    let harmed: Vec<_> = (0..shots.len()).filter(|&shot| harmed[shot]).collect();
    assert_eq!(damaged(&judge(&settings, &shots, &sent)), harmed, "exactly the pictures that lost data");
    let harmed = harmed.len();
    let counted = (status.counters.pictures_ok as usize, status.counters.pictures_damaged as usize);
    assert_eq!(counted, (shots.len() - harmed, harmed));
    arrived.len()
}

fn simulate_packets(at_least: usize) {
    let (mut packets, mut failed) = (0, Vec::new());
    for seed in 0.. {
        match std::panic::catch_unwind(|| simulate(seed)) {
            Ok(count) => packets += count,
            Err(_) => failed.push(seed),
        }
        if packets >= at_least || failed.len() >= 10 {
            println!("{packets} packets in {} runs", seed + 1);
            break;
        }
    }
    assert_eq!(failed, [], "the seeds that fail");
}

#[test]
fn mixed_faults_keep_the_rules_on_loss() {
    simulate_packets(1_000_000);
}

/// A dressed packet has padding, so it is never predicted and takes the general way through the stages. Returns how
/// many of the others took the fast path. Some of those have CSRCs or an extension.
pub(crate) fn assert_same_on_both_paths(settings: &Settings, arrived: &[Packet]) -> u64 {
    let mut gateways =
        [false, true].map(|dressed| (dressed, Gateway::new(std::slice::from_ref(settings), 1 << 20)));
    for (number, packet) in arrived.iter().enumerate() {
        let [plain, dressed] = gateways.each_mut().map(|(dressed, gateway)| {
            let extras = [(0, None), (0, Some(0)), (0, None), (2, None), (15, Some(3))][number % 5];
            gateway.receive(0, &Packet { dressed: *dressed, extras, ..packet.clone() });
            number.is_multiple_of(7).then(|| format!("{:?}", gateway.status(0)))
        });
        assert_eq!(plain, dressed, "packet {number}");
    }
    let fast = |(_, gateway): &(bool, Gateway)| {
        let counters = gateway.status(0).counters;
        counters.packets_in - gateway.engine.slow_path_packets(gateway.streams[0])
    };
    let (plain_fast, dressed_fast) = (fast(&gateways[0]), fast(&gateways[1]));
    let [plain, dressed] = gateways.map(|(_, mut gateway)| gateway.finish());
    assert!(plain == dressed && dressed_fast == 0);
    plain_fast
}

#[test]
fn predicting_packets_changes_neither_output_nor_status() {
    let (mut fast, mut all) = (0, 0);
    for seed in 0..150 {
        let Scene { settings, mut arrived, .. } = scene(seed);
        arrived.sort_by_key(|packet| packet.time);
        fast += assert_same_on_both_paths(&settings, &arrived);
        all += arrived.len() as u64;
    }
    assert!(fast > all / 10, "only {fast} of {all} packets took the fast path");
}

#[test]
fn a_run_of_duplicates_on_one_leg_is_no_restart() {
    let shots = small(12);
    let packets = send(&shots, Mode::Codestream, 1400);
    let settings = Settings { legs: 2, reorder_window: 101 * MS, ..settings(Mode::Slice, 1432) };
    // Up to three whole pictures come again at once, on the fast leg or the slow one, from the start or later.
    for (leg, repeated) in
        [0, 1].into_iter().flat_map(|leg| [0..1, 0..3, 2..3, 2..5].map(|pictures| (leg, pictures)))
    {
        let legs = [packets.clone(), on_second_leg(&packets, 100 * MS)];
        let time = shots[5].start + 100 * MS * leg as u64 - 1;
        let again = legs[leg].iter().filter(|packet| repeated.contains(&packet.shot));
        let again: Vec<_> = again.map(|packet| Packet { time, ..packet.clone() }).collect();
        let counters = assert_perfect(&settings, &shots, &[&legs.concat()[..], &again].concat()).counters;
        assert_eq!(
            (counters.restarts, counters.dropped_duplicate),
            (0, (packets.len() + again.len()) as u64)
        );
    }
}

#[test]
#[ignore = "takes minutes"]
fn mixed_faults_keep_the_rules_over_100_million_packets() {
    simulate_packets(100_000_000);
}
