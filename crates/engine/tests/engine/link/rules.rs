//! The rules of docs/traffic.md and docs/pacing.md, checked from the outside.

use xsgate_engine::{Pacing, Status};

use super::scene::{CALM_FROM, Fault, Legs, Scene};
use crate::gateway::{Gateway, Sent};
use crate::judge::judge_across;
use crate::pacing::burstiness_at;
use crate::sender::Shot;
use crate::{MS, SECOND, US};

pub(super) fn check(scene: &Scene) {
    let mut gateway = Gateway::new(std::slice::from_ref(&scene.settings), 1 << 20);
    let mut totals = Vec::new();
    for (number, packet) in scene.arrived.iter().enumerate() {
        gateway.receive(0, packet);
        if number % 64 == 0 {
            assert_nothing_falls(&mut totals, &gateway.status(0));
        }
    }
    let (sent, status) = (gateway.finish(), gateway.status(0));
    assert_nothing_falls(&mut totals, &status);
    let deliverable = deliverable(scene);
    if scene.story.is_audio {
        check_audio(scene, &sent, &deliverable);
    } else {
        check_video(scene, &sent, &status, &deliverable);
    }
    check_counters(scene, &status, &deliverable);
}

fn assert_nothing_falls(before: &mut Vec<u64>, status: &Status) {
    let legs =
        status.legs.iter().flat_map(|leg| [leg.packets_in, leg.packets_lost, leg.dropped_bad_checksum]);
    let now: Vec<_> = status.counters.each().map(|counter| counter.2).chain(legs).collect();
    assert!(before.iter().zip(&now).all(|(before, now)| before <= now), "a count fell: {before:?}, {now:?}");
    *before = now;
}

/// For each leg's packets: whether a sound copy came within the window of the first packet that was sent after it.
fn deliverable(scene: &Scene) -> [Vec<bool>; 2] {
    [0, 1].map(|sender| {
        let count = scene.sent[sender].len();
        let (mut sound, mut any) = (vec![u64::MAX; count], vec![u64::MAX; count]);
        let is_its = |leg: usize| scene.story.legs != Legs::Mismatched || leg == sender;
        for packet in scene.arrived.iter().rev().filter(|packet| is_its(packet.leg)) {
            any[packet.serial] = packet.time;
            // Nothing is asked of a stale leg, but it may end a wait.
            if !packet.is_bad && !packet.is_stale && (scene.story.legs != Legs::Stale || packet.leg == 0) {
                sound[packet.serial] = packet.time;
            }
        }
        let (mut deliverable, mut first_later) = (vec![false; count], u64::MAX - SECOND);
        for serial in (0..count).rev() {
            deliverable[serial] = sound[serial] < first_later + scene.settings.reorder_window;
            first_later = first_later.min(any[serial]);
        }
        deliverable
    })
}

/// The time of sending from which the second encoder must be in the output, and at which the first died.
fn changeover(scene: &Scene) -> Option<u64> {
    let death = scene.story.death.filter(|_| scene.story.legs == Legs::Mismatched)?;
    Some(scene.shots[death].start + 3 * MS + 2 * scene.shots[0].period.max(20 * MS))
}

fn check_audio(scene: &Scene, sent: &[Sent], deliverable: &[Vec<bool>; 2]) {
    let serials: Vec<_> =
        sent.iter().map(|packet| usize::from_le_bytes(packet.data[..].try_into().unwrap())).collect();
    let old = serials.windows(2).find(|pair| pair[0] >= pair[1]);
    assert_eq!(old, None, "a packet is repeated or out of order");
    // One packet by itself does not show a restart, and is not kept for long.
    let second_run: Vec<_> = scene.sent[0]
        .iter()
        .filter(|it| scene.story.restart.is_some_and(|at| it.shot >= at) && deliverable[0][it.serial])
        .collect();
    let lone = second_run
        .windows(2)
        .take_while(|pair| pair[1].time > pair[0].time + 190 * MS)
        .map(|pair| pair[0].serial)
        .collect::<Vec<_>>();
    let is_due = |serial: usize| {
        deliverable[0][serial] && !lone.contains(&serial)
            || changeover(scene)
                .is_some_and(|time| scene.sent[1][serial].time > time && deliverable[1][serial])
    };
    // A passthrough stream begins with the first packet that comes.
    let lost = (serials[0]..deliverable[0].len())
        .find(|&serial| is_due(serial) && serials.binary_search(&serial).is_err());
    assert_eq!(lost, None, "a packet that came in time is lost");
}

fn check_video(scene: &Scene, sent: &[Sent], status: &Status, deliverable: &[Vec<bool>; 2]) {
    let Scene { story, settings, shots, .. } = scene;
    let [first, second] = [0, 1].map(|sender| {
        let mut whole = vec![true; shots.len()];
        let needed = scene.sent[sender].iter().filter(|packet| !packet.data.is_empty());
        needed.for_each(|packet| whole[packet.shot] &= deliverable[sender][packet.serial]);
        whole
    });
    // Until two whole pictures in a row have shown the rate, nothing tells how many pictures an outage took.
    let rate_is_known = first.windows(2).position(|pair| pair == [true; 2]).map_or(usize::MAX, |at| at + 3);
    let is_seam = |number: usize| {
        number <= rate_is_known || story.restart == Some(number) || story.legs == Legs::Mismatched
    };
    let delivered = judge_across(settings, shots, sent, is_seam);
    // A T=0 sender's first picture is used only once a whole frame has shown how it counts.
    let mut has_begun = false;
    for (number, shot) in shots.iter().enumerate() {
        let is_second_s = changeover(scene).is_some_and(|time| shot.start > time);
        let is_whole = if is_second_s { second[number] } else { first[number] };
        has_begun &= story.restart != Some(number)
            && (!is_second_s || changeover(scene) < Some(shots[number - 1].start));
        has_begun |= !story.is_shuffled || is_whole && shot.field != wire::Field::Second;
        assert!(
            delivered[number].whole || !(is_whole && has_begun),
            "picture {number} came in time and is lost"
        );
    }
    let whole = delivered.iter().filter(|picture| picture.whole).count();
    assert_eq!(status.counters.pictures_ok, whole as u64);
    if whole > 4 {
        assert_eq!(status.format.unwrap().rate, story.rate.parse().ok());
    }

    if settings.pacing != Pacing::Off {
        // The model's rate is that of whole pictures, so it is not known before one has come.
        let first_whole =
            delivered.iter().find(|picture| picture.whole).map_or(u64::MAX, |picture| picture.packets[0].1);
        let known = sent.partition_point(|packet| packet.time < first_whole);
        let cuts = |shot: &Shot| shot.cuts(settings.mode);
        let packets = |shot| {
            cuts(shot).windows(2).map(|unit| (unit[1] - unit[0]).div_ceil(settings.payload_size)).sum()
        };
        let (peak, narrow, _) =
            burstiness_at(&sent[known..], shots.iter().map(packets).max().unwrap(), shots[0].period);
        assert!(peak <= narrow, "CINST {peak}");
        assert_eq!(status.counters.packets_early, 0);
    }
    if story.is_long {
        // Half a second to see a change, and the rest to catch up after it within the model.
        let settled = shots.partition_point(|shot| shot.start < shots[0].start + CALM_FROM + 2500 * MS);
        let starts: Vec<_> = delivered[settled..].iter().map(|picture| picture.packets[0].1).collect();
        // A packet is late only if it misses its time by more than the spacing of the packets.
        let slack = (shots[0].period / delivered[settled].packets.len() as u64).max(100 * US);
        let unsteady = starts.windows(2).find(|pair| (pair[1] - pair[0]).abs_diff(shots[0].period) > slack);
        assert_eq!(unsteady, None, "the schedule has not settled");
    }
}

fn check_counters(scene: &Scene, status: &Status, deliverable: &[Vec<bool>; 2]) {
    let (Scene { story, arrived, .. }, counters) = (scene, status.counters);
    assert_eq!((counters.packets_in, status.buffers_held), (arrived.len() as u64, 0));
    let corrupt = arrived.iter().filter(|packet| packet.integrity.is_wrong()).count() as u64;
    assert_eq!(counters.dropped_bad_checksum, corrupt);
    assert_eq!(status.legs.iter().map(|leg| leg.dropped_bad_checksum).sum::<u64>(), corrupt);
    if story.legs == Legs::Mismatched || story.fault == Fault::WrongHeaders {
        return;
    }

    // Only a packet between two of its own run that arrived can be known to be lost. The last to arrive
    // does not count, since nothing confirms its sequence number.
    let mut came = vec![false; deliverable[0].len()];
    arrived.iter().filter(|packet| !packet.is_bad).for_each(|packet| came[packet.serial] = true);
    let second_run = scene.sent[0].partition_point(|packet| story.restart.is_none_or(|at| packet.shot < at));
    let has_second_run =
        deliverable[0][second_run..].iter().filter(|it| **it).count() > (came.len() - second_run) / 2;
    assert!(
        (u64::from(has_second_run)..=u64::from(story.restart.is_some())).contains(&counters.restarts),
        "{} restarts",
        counters.restarts
    );
    let (mut certain, mut possible) = (0, 0);
    for run in [0..second_run, second_run..came.len()] {
        let settled = scene.sent[0].get(run.start).map_or(0, |first| first.shot + 2);
        let mut sure =
            run.clone().filter(|&serial| deliverable[0][serial] && scene.sent[0][serial].shot >= settled);
        let inner = sure.next().unwrap_or(0)..sure.nth_back(1).unwrap_or(0);
        let inner = if run.start == 0 || has_second_run { inner } else { 0..0 };
        certain += came.get(inner).map_or(0, |inner| inner.iter().filter(|came| !**came).count() as u64);
        possible += run.filter(|&serial| !deliverable[0][serial]).count() as u64;
    }
    // A leg that takes over a new run from a dead one begins with its next picture.
    let possible = if story.death.is_some() && story.restart.is_some() { u64::MAX } else { possible };
    assert!(
        (certain..=possible).contains(&counters.packets_lost),
        "{} lost, not {certain} to {possible}",
        counters.packets_lost
    );
}
