//! Two gateways that number their packets by the clock.

use std::collections::HashMap;

use jpegxs::FrameRate;
use jpegxs::synthetic::{Random, Shape};
use wire::Field;
use xsgate_engine::*;

use crate::SECOND;
use crate::gateway::{Sent, convert_with, settings};
use crate::judge::*;
use crate::sender::*;

/// One picture over and over, from a sender that is locked to TAI. The timestamps wrap after about half a second.
fn locked(count: usize, rate: &str, interlaced: bool, shares_timestamps: bool) -> Vec<Shot> {
    let (mut shots, halve) =
        (video(&Shape::video(320, 96, 3), count, rate, interlaced, 1), u8::from(interlaced));
    let (rate, picture): (FrameRate, _) = (rate.parse().unwrap(), shots[0].picture.clone());
    let ticks = |pictures: u64| {
        (u128::from(pictures) * 90_000 * u128::from(rate.denominator()) / u128::from(rate.numerator())) as u64
            >> halve
    };
    let first = (((37_000u128 << 32) - 45_000) * u128::from(rate.numerator())
        / 90_000
        / u128::from(rate.denominator())) as u64;
    for (number, shot) in (first << halve..).zip(&mut shots) {
        let stamped = if shares_timestamps { number & !1 } else { number };
        (shot.picture, shot.timestamp, shot.start) =
            (picture.clone(), ticks(stamped) as u32, ticks(number) / 9 * 100_000 + 300_000);
    }
    shots
}

fn by_clock(settings: &Settings, packets: &[Packet]) -> (Vec<Sent>, Status) {
    convert_with(settings, |it| it.numbering = Numbering::Clock, packets)
}

#[test]
fn twins_send_identical_packets_whenever_they_started_and_whatever_they_lost() {
    let formats = [
        ("60000/1001", false, false),
        ("30000/1001", true, false),
        ("30000/1001", true, true),
        ("24000/1001", false, false),
        ("25", true, true),
    ];
    let modes = directions().chain([(Mode::Slice, Mode::Draft2018)]);
    let mut random = Random(1);
    for (round, ((rate, interlaced, shares), (from, to))) in
        formats.into_iter().flat_map(|it| modes.clone().map(move |mode| (it, mode))).enumerate()
    {
        if interlaced && to == Mode::Draft2018 {
            continue;
        }
        let shots = locked(120, rate, interlaced, shares);
        let timestamps = [Timestamps::Keep, Timestamps::PerField, Timestamps::PerFrame][round % 3];
        let settings =
            Settings { timestamps, pacing: Pacing::Narrow, ..settings(to, [64, 500, 1432][round % 3]) };
        let packets = send(&shots, from, 900);
        let (whole, status) = by_clock(&Settings { rate: rate.parse().ok(), ..settings.clone() }, &packets);
        assert_eq!((status.counters.pictures_ok, status.numbering_fault()), (120, None), "round {round}");
        if to != Mode::Draft2018 {
            assert_unbroken(&whole);
        }
        let reference = HashMap::<_, _>::from_iter(
            whole.iter().map(|it| (it.rtp.sequence, (it.rtp, it.header, &it.data))),
        );
        for _ in 0..20 {
            let (start, outage, odds) =
                (random.below(packets.len() / 2), random.below(packets.len()), 20 + random.below(200));
            let arrives = |&at: &usize| !(outage..outage + 60).contains(&at) && !random.one_in(odds);
            let some = Vec::from_iter((start..packets.len()).filter(arrives).map(|at| packets[at].clone()));
            let (sent, status) = by_clock(&settings, &some);
            assert!(
                status.counters.pictures_ok > 10 && status.numbering_fault().is_none(),
                "round {round}: {status:?}"
            );
            for it in &sent {
                assert!(
                    reference.get(&it.rtp.sequence) == Some(&(it.rtp, it.header, &it.data)),
                    "round {round}: {:?} {:?}",
                    it.rtp,
                    it.header
                );
            }
        }
    }
}

#[test]
fn a_twin_follows_a_restarted_sender_as_one_that_has_just_started_does() {
    let shots = locked(60, "50", false, false);
    let mut packets = send(&shots, Mode::Codestream, 1400);
    packets.retain(|it| !(20..30).contains(&it.shot));
    packets
        .iter_mut()
        .filter(|it| it.shot >= 30)
        .for_each(|it| (it.rtp.ssrc, it.rtp.sequence) = (5, it.rtp.sequence ^ 0x4000));
    let late = Vec::from_iter(packets.iter().filter(|it| it.shot >= 40).cloned());
    let [old, new] = [packets, late].map(|packets| {
        Vec::from_iter(
            by_clock(&settings(Mode::Slice, 1432), &packets).0.into_iter().map(|it| Sent { time: 0, ..it }),
        )
    });
    assert!(new.len() > 100 && old.ends_with(&new));
}

#[test]
fn what_cannot_be_numbered_stays_on_air_and_gives_the_reason() {
    let fault = |shots: &[Shot]| {
        let settings = Settings { rate: "50".parse().ok(), ..settings(Mode::Slice, 200) };
        let (sent, status) = by_clock(&settings, &send(shots, Mode::Codestream, 1400));
        assert_eq!(
            sent.iter().filter(|it| it.rtp.marker && it.header.field == Field::Progressive).count(),
            shots.len()
        );
        status.numbering_fault()
    };
    let steady = locked(60, "50", false, false);
    let with_pictures = |shape: Shape| {
        let others = video(&shape, 60, "50", false, 1).into_iter().zip(&steady);
        Vec::from_iter(others.map(|(other, shot)| Shot { picture: other.picture, ..shot.clone() }))
    };
    assert_eq!(fault(&steady), None);
    assert_eq!(
        fault(&with_pictures(Shape { gives_length: false, ..Shape::video(320, 96, 3) })),
        Some(NumberingFault::VariableRate)
    );
    assert_eq!(
        fault(&with_pictures(Shape { precinct_bytes: (10, 900), ..Shape::video(320, 96, 3) })),
        Some(NumberingFault::VariableRate)
    );
    let unlocked =
        Vec::from_iter(steady.iter().map(|shot| Shot { start: shot.start + 3600 * SECOND, ..shot.clone() }));
    assert_eq!(fault(&unlocked), Some(NumberingFault::NotLocked));
}

#[test]
fn a_rate_that_is_wrong_by_a_thousandth_changes_no_number() {
    for (real, stated) in [("60000/1001", "60"), ("60", "60000/1001")] {
        let packets = send(&locked(60, real, false, false), Mode::Codestream, 900);
        let numbers = |rate: &str| {
            let (sent, _) =
                by_clock(&Settings { rate: rate.parse().ok(), ..settings(Mode::Slice, 500) }, &packets);
            Vec::from_iter(sent.iter().map(|it| (it.rtp, it.header)))
        };
        assert!(!numbers(real).is_empty() && numbers(real) == numbers(stated), "{real}");
    }
}
