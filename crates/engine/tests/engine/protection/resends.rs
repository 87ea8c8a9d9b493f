//! Resends alone, and beside parity or a second leg.

use std::collections::HashMap;

use wire::{Compound, CompoundWriter, FecFormat, RtcpItem};
use xsgate_engine::{Channel, Fec};

use super::path::*;
use crate::{MS, SECOND};

/// The sequence numbers that a packet of the receiver's asks for.
fn asked(flight: &Flight) -> Vec<u16> {
    let mut numbers = Vec::new();
    let items = Compound::parse(&flight.bytes).filter(|_| matches!(flight.channel, Channel::ReceiverRtcp(_)));
    for item in items.into_iter().flat_map(Compound::items) {
        if let RtcpItem::Nack(_, nack) = item {
            nack.for_each_run(|first, count| {
                numbers.extend((0..count).map(|step| first.wrapping_add(step as u16)))
            });
        }
    }
    numbers
}

fn is_media(flight: &Flight) -> bool {
    matches!(flight.channel, Channel::Media(_))
}

fn survives_five_percent(packets: u64, mean_burst: usize) {
    let plan = Plan { window: Some(300 * MS), ..Plan::hd(None, true, None) };
    let path = carry(&plan, packets, &mut lossy(5.0, mean_burst, packets));
    let (counters, sent) = (path.assert_perfect(), path.sender.status().counters);
    println!("{counters:?}\n{sent:?}");
    assert!(counters.packets_repaired_resend > packets / 30 && sent.packets_resent < packets / 12);
    assert!(counters.packets_late < 1000, "only the first picture has no known period");
    assert_eq!(path.receiver.status().legs[0].round_trip_ns.map(|time| time / MS), Some(40));
}

#[test]
fn five_percent_of_loss_both_ways_costs_no_picture() {
    survives_five_percent(100_000, 4);
}

#[test]
#[ignore = "it takes a minute; run it with --release"]
fn ten_million_packets_lose_no_picture() {
    [1, 3, 5, 10].into_iter().for_each(|mean_burst| survives_five_percent(10_000_000, mean_burst));
}

#[test]
fn a_worker_that_always_has_unread_input_still_asks_and_resends_in_time() {
    let mut path = Path::new(&Plan { window: Some(300 * MS), ..Plan::small(None, true, None) });
    let mut link = lossy(5.0, 10, 1);
    path.run(30, &mut |_| true);
    (path.sender.busy_turn, path.receiver.busy_turn) = (Some(path.now), Some(path.now));
    path.run(300, &mut link);
    assert_eq!(path.receiver.status().legs[0].round_trip_ns.map(|time| time / MS), Some(40));
    (path.sender.busy_turn, path.receiver.busy_turn) = (None, None);
    path.run(30, &mut |_| true);
    path.finish(&mut |_| true);
    assert!(path.assert_perfect().packets_repaired_resend > 1000);
}

#[test]
fn an_outage_of_a_tenth_of_a_second_is_mended() {
    let is_out = |flight: &Flight| (SECOND..SECOND + 100 * MS).contains(&flight.time);
    for is_passthrough in [false, true] {
        let plan = Plan { is_passthrough, ..Plan::small(None, true, None) };
        assert!(
            carry(&plan, 20_000, &mut |flight| !is_out(flight)).assert_perfect().packets_repaired_resend
                > 900
        );
    }
}

#[test]
fn retries_follow_the_round_trip_whether_or_not_the_sender_answers_echoes() {
    for (transit, has_echo) in [(5 * MS, true), (30 * MS, true), (30 * MS, false)] {
        let (mut requests, mut count) = (HashMap::<_, Vec<_>>::new(), 0);
        let plan = Plan { transit: vec![transit], ..Plan::small(None, true, None) };
        let path = carry(&plan, 30_000, &mut |flight| {
            asked(flight)
                .into_iter()
                .for_each(|number| requests.entry(number).or_default().push(flight.time));
            count += u64::from(is_media(flight));
            let tries = || requests[&u16::from_be_bytes([flight.bytes[2], flight.bytes[3]])].len();
            match flight.channel {
                Channel::Media(_) => count % 400 != 399,
                // After two seconds, the first two resends of each packet are lost.
                Channel::Resend(_) => flight.time < 2 * SECOND || tries() > 2,
                Channel::SenderRtcp(_) => has_echo,
                _ => true,
            }
        });
        path.assert_perfect();
        let retried = requests.values().filter(|times| times[0] > 2 * SECOND).min().unwrap();
        assert_eq!(retried.len(), 3);
        assert!(
            retried
                .windows(2)
                .all(|it| (2 * transit..=2 * transit * 5 / 4 + 2 * MS).contains(&(it[1] - it[0]))),
            "{retried:?}"
        );
    }
}

#[test]
fn a_hole_that_parity_or_the_other_leg_is_about_to_fill_is_not_asked_for() {
    let with_parity = Plan::small(Fec::new(FecFormat::St2022_5, 10, 10, false).ok(), true, None);
    let paired = Plan { transit: vec![10 * MS, 45 * MS], ..Plan::small(None, true, None) };
    for plan in [with_parity, paired] {
        let (mut counts, is_paired) = ([0; 2], plan.transit.len() == 2);
        let path = carry(&plan, 20_000, &mut |flight| {
            counts[flight.leg] += u64::from(is_media(flight));
            let count = counts[flight.leg];
            // Parity mends the bursts of 10, but not two packets of one column. Only those are lost on both legs.
            let is_beyond_repair = count == 15_501 || count == 15_511;
            !is_media(flight) || !is_beyond_repair && (flight.leg == 1 || count < 1000 || count % 1000 >= 10)
        });
        let counters = path.assert_perfect();
        assert_eq!((counters.packets_requested, counters.packets_repaired_resend), (2, 2), "{counters:?}");
        assert_eq!(counters.packets_repaired_fec > 150, !is_paired);
    }
}

#[test]
fn a_flood_of_requests_is_capped_and_delays_no_live_packet() {
    let plan = Plan::small(None, true, None);
    let run = |is_flooded: bool| {
        let (mut path, mut live, mut resends) = (Path::new(&plan), Vec::new(), Vec::new());
        let mut request = [0; 100];
        let mut writer = CompoundWriter::new(&mut request, 1);
        writer.range_nack(76, &[[0x12, 0x34, 0xFF, 0xFF]; 16]);
        let length = writer.written();
        for _ in 0..120 {
            path.run(1, &mut |flight| {
                live.extend(is_media(flight).then_some(flight.time));
                resends.extend(matches!(flight.channel, Channel::Resend(_)).then_some(flight.time));
                true
            });
            for _ in 0..if is_flooded { 20 } else { 0 } {
                path.sender.receive(Channel::ReceiverRtcp(0), 0, &request[..length], path.now);
                path.sender.receive(Channel::ReceiverRtcp(0), 0, &request[..length - 1], path.now);
            }
        }
        path.finish(&mut |_| true);
        path.assert_perfect();
        (live, resends, path.sender.status().counters)
    };
    let ((calm, none, _), (live, resends, counters)) = (run(false), run(true));
    assert!(live == calm && none.is_empty());
    assert!(
        (live.len() * 45 / 100..=live.len() * 51 / 100).contains(&resends.len()),
        "{} of {}",
        resends.len(),
        live.len()
    );
    assert!(resends.windows(5).all(|five| five[4] > five[0]));
    assert_eq!(counters.dropped_bad_rtcp, 120 * 20);
}
