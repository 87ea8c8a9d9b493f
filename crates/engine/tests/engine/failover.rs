//! A stream with a backup encoder.

use jpegxs::synthetic::{Random, Shape};
use wire::Field;
use xsgate_engine::*;

use crate::gateway::{Gateway, Sent, convert_with, settings};
use crate::judge::*;
use crate::passthrough::audio;
use crate::sender::*;
use crate::{MS, SECOND};

const START: u64 = 1000 * SECOND;

fn paced(mode: Mode) -> Settings {
    Settings { pacing: Pacing::Narrow, ..settings(mode, 1000) }
}

/// The packets of the backup, which has its own SSRC and numbering.
fn as_backup(packets: &[Packet], skew: i64) -> Vec<Packet> {
    let other = |packet: &Packet| {
        let mut packet =
            Packet { leg: 2, source: 3, time: packet.time.wrapping_add_signed(skew), ..packet.clone() };
        (packet.rtp.ssrc, packet.rtp.sequence) = (88, packet.rtp.sequence.wrapping_add(20_000));
        packet.header.frame = (packet.header.frame + 9) % 32;
        packet
    };
    packets.iter().map(other).collect()
}

/// Two locked encoders, and their packets for which `arrives` is true.
fn encoders(shots: &[Shot], skew: i64, arrives: impl FnMut(&Packet) -> bool) -> Vec<Packet> {
    let (main, backup) = (send(shots, Mode::Codestream, 1400), send(shots, Mode::Slice, 700));
    main.into_iter().chain(as_backup(&backup, skew)).filter(arrives).collect()
}

fn is_out(packet: &Packet, leg: usize, milliseconds: std::ops::Range<u64>) -> bool {
    packet.leg == leg && milliseconds.contains(&(packet.time.saturating_sub(START) / MS))
}

fn with_backup(continuity: &mut Continuity) {
    continuity.backup_legs = 1;
}

fn reasons(status: &Status) -> Vec<(Source, SwitchReason)> {
    status.switches_since(0).map(|switch| (switch.to, switch.reason)).collect()
}

/// The pictures that did not come out whole. The judge requires that none is repeated or out of order.
fn lost(settings: &Settings, shots: &[Shot], sent: &[Sent]) -> Vec<usize> {
    damaged(&judge_across(settings, shots, sent, |_| true))
}

#[test]
fn a_failure_costs_at_most_two_pictures_wherever_it_falls() {
    let mut random = Random(1);
    for round in 0..200 {
        let interlaced = round % 2 == 1;
        let shots =
            video(&Shape::video(320, 96, 3), 60, ["60000/1001", "30000/1001"][round % 2], interlaced, 1);
        let (dies, skew) =
            (START + 300 * MS + random.number() % (40 * MS), random.below(120_000_000) as i64 - 60_000_000);
        let settings = if round % 4 < 2 { paced(Mode::Slice) } else { settings(Mode::Codestream, 1000) };
        let (sent, status) =
            convert_with(&settings, with_backup, &encoders(&shots, skew, |it| it.leg == 2 || it.time < dies));
        let lost = lost(&settings, &shots, &sent);
        assert!(lost.len() <= 1 + usize::from(interlaced), "round {round}: {lost:?}");
        assert_unbroken(&sent);
        assert_eq!(reasons(&status), [(Source::Backup, SwitchReason::Silence)], "round {round}");
        assert_eq!((status.counters.packets_lost, status.counters.restarts), (0, 0));
    }
}

#[test]
fn an_outage_that_is_shorter_than_the_lag_of_the_backup_costs_one_picture() {
    for (lag, outage) in [(60, 50), (100, 90), (190, 190)] {
        let (shots, settings) = (small(60), settings(Mode::Slice, 1000));
        let packets = encoders(&shots, lag * MS as i64, |it| !is_out(it, 0, 410..410 + outage));
        let (sent, _) = convert_with(&settings, with_backup, &packets);
        assert!(lost(&settings, &shots, &sent).len() <= 1, "{lag} ms");
    }
}

#[test]
fn a_source_with_no_whole_picture_gives_way_to_one_with_a_little_damage() {
    let (shots, settings) = (small(200), settings(Mode::Slice, 1000));
    let is_hit = |it: &Packet| {
        let picture = it.time.saturating_sub(START) / (20 * MS);
        it.rtp.marker && if it.leg == 0 { picture >= 70 } else { picture % 30 == 5 }
    };
    let (sent, status) = convert_with(&settings, with_backup, &encoders(&shots, 0, |it| !is_hit(it)));
    assert_eq!(reasons(&status), [(Source::Backup, SwitchReason::Damage)]);
    assert!(lost(&settings, &shots, &sent).len() < 16);
}

#[test]
fn a_switch_by_hand_costs_no_picture_and_repeats_none() {
    for (round, skew) in [0, 3, -3, 19, -19, 70, -70].into_iter().flat_map(|it| [it; 2]).enumerate() {
        let shots = video(&Shape::video(320, 96, 3), 120, ["50", "25"][round % 2], round % 2 == 1, 1);
        let (packets, mut continuity) = (encoders(&shots, skew * MS as i64, |_| true), Continuity::default());
        (continuity.backup_legs, continuity.revert_after) = (1, Some(100 * MS));
        let mut gateway = Gateway::with_continuity(&paced(Mode::Slice), &continuity);
        let steps = [
            (507, Some(Source::Backup)),
            (1013, Some(Source::Main)),
            (1333, Some(Source::Backup)),
            (1900, None),
            (9000, None),
        ];
        let mut from = 0;
        for (milliseconds, choice) in steps {
            let until = START + milliseconds * MS;
            gateway.feed(packets.iter().filter(|it| (from..until).contains(&it.time)));
            gateway.engine.select_source(gateway.streams[0], choice);
            from = until;
        }
        let sent = gateway.finish();
        assert_eq!(damaged(&judge(&paced(Mode::Slice), &shots, &sent)), [], "round {round}");
        let why = Vec::from_iter(reasons(&gateway.status(0)).into_iter().map(|it| it.1));
        assert_eq!(
            why,
            [SwitchReason::Request, SwitchReason::Request, SwitchReason::Request, SwitchReason::Revert]
        );
    }
}

#[test]
fn the_main_source_returns_only_once_it_has_been_sound_for_revert_after() {
    let shots = small(300);
    // It comes back three times before it stays.
    let outages = [500..900, 1400..1500, 2100..2130, 2800..2900];
    let packets =
        encoders(&shots, 5 * MS as i64, |packet| !outages.iter().any(|it| is_out(packet, 0, it.clone())));
    for (revert_after, on_air) in [(None, Source::Backup), (Some(SECOND), Source::Main)] {
        let edit = |it: &mut Continuity| (it.backup_legs, it.revert_after) = (1, revert_after);
        let (sent, status) = convert_with(&paced(Mode::Slice), edit, &packets);
        assert_eq!(lost(&paced(Mode::Slice), &shots, &sent), []);
        assert_eq!(
            (status.on_air(), status.counters.failovers),
            (on_air, 1 + u64::from(revert_after.is_some()))
        );
        assert_eq!(
            status.counters.packets_lost, 0,
            "the losses of the source that is not on air are not the stream's"
        );
    }
}

#[test]
fn damage_causes_a_switch_only_if_it_persists_and_the_other_source_is_clean() {
    let shots = small(200);
    let switches = |main: fn(usize) -> bool, backup: fn(usize) -> bool| {
        let is_lost = |it: &Packet| {
            (5000..6400).contains(&it.offset) && if it.leg == 0 { main(it.shot) } else { backup(it.shot) }
        };
        reasons(&convert_with(&paced(Mode::Slice), with_backup, &encoders(&shots, 0, |it| !is_lost(it))).1)
    };
    assert_eq!(switches(|shot| shot == 50 || shot == 51, |_| false), []);
    assert_eq!(switches(|shot| shot >= 50, |_| false), [(Source::Backup, SwitchReason::Damage)]);
    assert_eq!(switches(|shot| shot % 10 == 9, |_| false), [(Source::Backup, SwitchReason::Damage)]);
    assert_eq!(switches(|shot| shot % 3 == 1, |shot| shot % 4 == 2), []);

    // An encoder can send every packet, and still send nonsense.
    let mut packets = encoders(&shots, 0, |_| true);
    packets
        .iter_mut()
        .filter(|it| it.leg == 0 && it.shot >= 50 && it.offset > 3000)
        .for_each(|it| it.data.fill(0xFF));
    let status = convert_with(&paced(Mode::Slice), with_backup, &packets).1;
    assert_eq!(
        (reasons(&status), status.counters.pictures_damaged),
        (vec![(Source::Backup, SwitchReason::Damage)], 3)
    );
}

#[test]
fn a_source_that_is_down_never_goes_on_air() {
    let shots = small(100);
    let failovers =
        |packets: &[Packet]| convert_with(&paced(Mode::Slice), with_backup, packets).1.counters.failovers;
    for skew in [0, 30, -30].map(|it| it * MS as i64) {
        // The backup has died before, is damaged, or stops and returns with the main source.
        assert_eq!(
            failovers(&encoders(&shots, skew, |it| !is_out(it, 0, 900..1200) && !is_out(it, 2, 500..9000))),
            0
        );
        assert_eq!(
            failovers(&encoders(&shots, skew, |it| !is_out(it, 0, 900..1200)
                && (it.leg == 0 || it.header.sep != 3))),
            0
        );
    }
    assert_eq!(failovers(&encoders(&shots, MS as i64, |it| !is_out(it, it.leg, 905..1200))), 0);
}

#[test]
fn a_sender_that_pauses_between_its_pictures_is_not_silent() {
    let shots = video(&Shape::video(320, 180, 3), 100, "25", false, 1);
    let mut packets = encoders(&shots, -(15 * MS as i64), |_| true);
    packets
        .iter_mut()
        .filter(|it| it.leg == 0)
        .for_each(|it| it.time = shots[it.shot].start + it.offset as u64);
    assert_eq!(convert_with(&paced(Mode::Slice), with_backup, &packets).1.counters.failovers, 0);
}

#[test]
fn a_stream_starts_on_its_main_source_unless_that_never_comes() {
    let shots = small(50);
    for (silent_until, failovers) in [(60, 0), (9000, 1)] {
        let packets = encoders(&shots, 0, |it| !is_out(it, 0, 0..silent_until));
        let (sent, status) = convert_with(&paced(Mode::Slice), with_backup, &packets);
        assert_eq!(status.counters.failovers, failovers);
        assert_eq!(lost(&paced(Mode::Slice), &shots, &sent).len(), 3 - 3 * failovers as usize);
    }
}

#[test]
fn an_unlocked_backup_on_a_pair_takes_over_and_breaks_the_tdc_chains() {
    let shape = Shape { tdc_odds: 1, ..Shape::video(320, 96, 3) };
    let shots = video(&shape, 100, "25", true, 1);
    let mut backup = as_backup(&send(&shots, Mode::Codestream, 900), 13 * MS as i64);
    backup.iter_mut().for_each(|it| it.rtp.timestamp = it.rtp.timestamp.wrapping_sub(123_456_789));
    let second_leg = backup.iter().map(|it| Packet { leg: 3, time: it.time + MS / 2, ..it.clone() });
    let mut packets = [send(&shots, Mode::Slice, 1400), second_leg.collect(), backup].concat();
    packets.retain(|it| if it.leg == 0 { it.shot < 41 } else { usize::from(it.rtp.sequence % 9) != it.leg });
    let edit = |it: &mut Continuity| (it.backup_legs, it.continuous_timestamps) = (2, true);
    let (sent, status) = convert_with(&paced(Mode::Slice), edit, &packets);
    assert_unbroken(&sent);
    let pictures =
        Vec::from_iter(sent.iter().filter(|it| it.rtp.marker).map(|it| (it.rtp.timestamp, it.header.field)));
    assert_eq!((pictures.len(), pictures[41].1), (99, Field::First));
    assert!(
        pictures.windows(2).all(|it| [1800, 3600, 7200].contains(&it[1].0.wrapping_sub(it[0].0))),
        "{pictures:?}"
    );
    assert!(
        status.switches_since(0).all(|it| it.breaks_tdc_chain)
            && status.chains.iter().all(|it| it.broken && it.breaks == 1)
    );
}

#[test]
fn audio_fails_over_with_one_ssrc_and_loses_no_sample() {
    for skew in [4, -4].map(|it| it * MS as i64) {
        let source = audio(1000);
        let backup = Vec::from_iter(
            as_backup(&source, skew)
                .into_iter()
                .zip(&source)
                .map(|(it, same)| Packet { header: same.header, ..it }),
        );
        let (sent, status) = convert_with(
            &settings(Mode::Passthrough, 1432),
            with_backup,
            &[&source[..500], &backup].concat(),
        );
        assert!(sent.iter().map(|it| (it.rtp, it.header)).eq(source.iter().map(|it| (it.rtp, it.header))));
        assert_eq!(status.counters.failovers, 1);
    }
}

#[test]
fn random_faults_on_both_sources_keep_the_rules_within_few_buffers() {
    let shots = small(150);
    for seed in 1..=60 {
        let mut random = Random(seed);
        let outages = Vec::from_iter(
            (0..6).map(|_| (2 * random.below(2), random.below(3000) as u64, random.below(400) as u64)),
        );
        let (skew, odds) = (random.below(80_000_000) as i64 - 40_000_000, 50 + random.below(2000));
        let arrives = |it: &Packet| {
            !random.one_in(odds)
                && !outages.iter().any(|&(leg, from, length)| is_out(it, leg, from..from + length))
        };
        let mut packets = encoders(&shots, skew, arrives);
        jitter(&mut packets, MS / 2, &mut random);
        let settings = Settings { cap: [1 << 20, 40][seed as usize % 2], ..paced(Mode::Slice) };
        let (sent, status) =
            convert_with(&settings, |it| (it.backup_legs, it.revert_after) = (1, Some(300 * MS)), &packets);
        assert_eq!(
            shots.len() - lost(&settings, &shots, &sent).len(),
            status.counters.pictures_ok as usize,
            "seed {seed}"
        );
        assert!(status.counters.failovers <= 10, "seed {seed}");
    }
}
