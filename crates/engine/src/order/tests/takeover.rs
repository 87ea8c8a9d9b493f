use super::*;

/// The same sender after a restart.
fn restarted(number: u64) -> Sent {
    video(number).jumped(20_000, 1 << 30)
}

fn other(number: u64) -> Sent {
    restarted(number).with_ssrc(8).late(1)
}

#[test]
fn a_new_run_begins_after_the_window_and_a_silence() {
    for (pause, wait) in [(0, 30 * MS - 200 * US), (SECOND, WINDOW)] {
        let link =
            Link::settled(1, (0..500).map(video).chain((500..800).map(|it| restarted(it).late(pause))));
        assert_eq!((link.delivered(), link.out.counters.restarts), (vec![(0, 499), (20_500, 20_799)], 1));
        assert_eq!(link.out.restarts, [video(500).time + pause + wait]);
    }
    // A lone first packet was a stray, unless the flow is not video.
    let restarts = |packets: Vec<Sent>| Link::settled(1, packets).out.counters.restarts;
    assert_eq!(
        [1, 2].map(|count| restarts((0..count).map(video).chain((100..200).map(other)).collect())),
        [0, 1]
    );
    assert_eq!(restarts(vec![audio(0), audio(1).with_ssrc(8)]), 1);
}

#[test]
fn the_same_run_may_go_on_from_another_address() {
    let link =
        Link::settled(1, (0..450).map(video).chain((460..800).map(|it| Sent { source: 9, ..video(it) })));
    assert_eq!(
        (link.delivered(), link.out.gaps, link.out.restarts),
        (vec![(0, 449), (460, 799)], vec![10], vec![])
    );
}

#[test]
fn a_stray_is_dropped_once_the_stream_has_outlived_it_or_long_been_silent() {
    let stray = [other(405)];
    assert_eq!([456, 457].map(|end| Link::after(1, (0..end).map(video).chain(stray)).dropped()[3]), [0, 1]);
    let dropped_at = |stream: fn(u64) -> Sent| {
        let link = Link::settled(1, (0..410).map(stream).chain([restarted(405)]));
        (link.out.now - video(409).time - WINDOW, link.dropped()[2])
    };
    assert_eq!(dropped_at(video), (200 * MS, 1));
    assert_eq!(dropped_at(|it| video(it).jumped(0, it as i64 / 100 * 7200)), (400 * MS, 1));
}

#[test]
fn a_second_sender_on_the_same_leg_needs_a_second_of_silence() {
    let first_of = |from, end| {
        Link::settled(1, (0..end).map(video).chain((from..7000).map(other))).delivered()[1].0 - 20_000
    };
    // It is held again once the stream is silent, which takes 30 ms, or 950 ms after an overlap of 110 ms.
    assert_eq!([(449, 1000), (448, 1000)].map(|(from, end)| first_of(from, end)), [1149, 5749]);
    let link = Link::settled(1, (0..1000).map(video).chain((100..300).map(restarted)));
    assert_eq!(link.dropped(), [0, 0, 51, 149]);
}

#[test]
fn a_second_sender_stays_one_when_its_own_numbers_jump() {
    let second = (100..3000).map(|it| other(it).jumped(if it < 1500 { 0 } else { 10_000 }, 0));
    assert_eq!(Link::settled(1, (0..1000).map(video).chain(second)).delivered(), [(0, 999)]);
}

#[test]
fn an_encoder_that_was_behind_is_a_new_run_even_if_its_numbers_fit() {
    let second = (990..1500).map(|it| Sent { content: 2, ..video(it).jumped(3, 0).on_second_leg(MS) });
    let link = Link::settled(2, (0..1000).map(video).chain(second));
    assert_eq!((link.out.restarts.len(), link.out.counters.packets_lost), (1, 0));
}

#[test]
fn another_leg_waits_longer_for_a_flow_that_has_not_shown_its_pace() {
    let wait = |count: u64, leg| {
        let next = |it| Sent { leg, ..audio(it).with_ssrc(8).jumped(0, 1 << 30) };
        Link::settled(2, (0..count).map(audio).chain([5, 6].map(next))).out.restarts[0]
            - audio(count - 1).time
    };
    assert_eq!([wait(1, 1), wait(1, 0), wait(2, 1)], [950 * MS, 20 * MS, 20 * MS]);
}

#[test]
fn a_second_encoder_goes_on_from_the_present() {
    let second = |lag| (0..3000).map(move |it| video(it).jumped(20_000, 0).with_ssrc(8).on_second_leg(lag));
    for (lag, first) in [(MS, 1144), (100 * MS, 1000)] {
        let link = Link::settled(2, (0..1000).map(video).chain(second(lag)));
        assert_eq!(link.delivered(), [(0, 999), (20_000 + first, 22_999)]);
        assert_eq!((link.dropped()[3], link.order.leg_status(0).source), (first.into(), None));
    }
    // Timestamps that are further behind than a leg can be are another clock's.
    for (behind, first) in [(90_900, 6000), (90_901, 1000)] {
        let second = (1000..7000).map(|it| other(it).jumped(0, -(1 << 30) - 1800 - behind).on_second_leg(0));
        let link = Link::settled(2, (0..1000).map(video).chain(second));
        assert!((first..=first + 100).contains(&(link.delivered()[1].0 - 20_000)), "{:?}", link.delivered());
    }
}

#[test]
fn a_second_encoder_does_not_repeat_the_first_s_last_packet_after_a_loss() {
    let second = (0..400).map(|it| audio(it).jumped(20_000, 0).on_second_leg(40 * MS));
    let link = Link::settled(2, without(0..300, 298..299).map(audio).chain(second));
    assert_eq!(link.delivered(), [(0, 297), (299, 299), (20_300, 20_399)]);
}

#[test]
fn a_second_encoder_s_stale_packets_do_not_get_in_behind_it() {
    let second = |it| video(it).jumped(20_000, 0).on_second_leg(MS);
    let stale = [(1143, 1190), (900, 1200)].map(|(old, now)| second(old).at(second(now).time));
    let link = Link::settled(2, (0..1000).map(video).chain((0..1400).map(second)).chain(stale));
    assert_eq!(link.delivered(), [(0, 999), (21_143, 21_399)]);
}

#[test]
fn a_new_leg_joins_when_it_shows_the_stream_s_own_packets() {
    let source = |second: Vec<Sent>| {
        Link::after(2, without(0..400, 350..351).map(video).chain(second))
            .order
            .leg_status(1)
            .source
            .is_some()
    };
    let copies = |numbers: &[u64]| numbers.iter().map(|&it| video(it).on_second_leg(2 * MS)).collect();
    // Two encoders may start a picture alike. A packet may also fit a hole, or come ahead of the other leg.
    assert_eq!([source(copies(&[300])), source(copies(&[301])), source(copies(&[350]))], [false, true, true]);
    assert!(source(vec![video(390).on_second_leg(0).at(video(370).time)]));
    assert!(!source(vec![video(351).jumped(-1, 0).on_second_leg(0)]));
    assert!(!source(vec![Sent { content: 2, ..video(349).on_second_leg(0) }, video(350).on_second_leg(0)]));
    assert!(!source([420, 421].map(|it| video(it).on_second_leg(0).at(video(399).time)).into()));
    assert!(!source(
        (300..399).map(|it| Sent { content: 2, ..video(it).jumped(3, 0).on_second_leg(MS) }).collect()
    ));

    // What a slow leg brings from before the start counts as duplicates.
    let link =
        Link::settled(2, (300..900).map(video).chain((200..900).map(|it| video(it).on_second_leg(21 * MS))));
    assert_eq!((link.delivered(), link.dropped()[2..].to_vec()), (vec![(300, 899)], vec![0, 0]));
}

#[test]
fn a_leg_joins_with_its_first_packet_however_late_or_early_it_has_been() {
    let status =
        |end, second: Vec<Sent>| Link::after(2, (0..end).map(video).chain(second)).order.leg_status(1);
    let second = |skew| without(300..400, 301..302).map(|it| video(it).on_second_leg(skew)).collect();
    assert_eq!(status(500, second(MS)).packets_lost, 1);
    assert!(status(12_000, second(2 * SECOND)).source.is_some());
    // It was further ahead than the window at first.
    let early = |it: u64| video(it).on_second_leg(0).at(video(it - if it < 1000 { 250 } else { 25 }).time);
    assert!(status(1200, (300..1100).map(early).collect()).source.is_some());
}

#[test]
fn a_very_slow_leg_that_begins_before_the_stream_does_not_replay_it() {
    let first = (1..300).map(audio).chain((300..400).map(|it| audio(it).jumped(20_000, 1 << 30)));
    let link = Link::settled(2, first.chain((0..12).map(|it| audio(it).on_second_leg(2 * SECOND))));
    assert_eq!(link.delivered(), [(1, 299), (20_300, 20_399)]);
}

#[test]
fn a_leg_that_returns_is_believed_on_two_packets() {
    let both = |count: u64, source| {
        let back = (1050..1050 + count).map(move |it| Sent { source, ..video(it).on_second_leg(0) });
        (0..1000).map(video).chain((0..100).map(|it| video(it).on_second_leg(0))).chain(back)
    };
    let held = |count, source| Link::after(2, both(count, source)).order.has_hole();
    assert_eq!([held(1, 2), held(2, 2), held(2, 9)], [false, true, false]);
    // One is enough after an absence of no more than the window and a silence.
    let held = |last| {
        let second = (0..=last).chain([1050]).map(|it| video(it).on_second_leg(0));
        Link::after(2, (0..1000).map(video).chain(second)).order.has_hole()
    };
    assert_eq!([798, 799].map(held), [false, true]);
}

#[test]
fn a_slow_leg_repairs_both_runs_around_a_restart() {
    let stream = |it| if it < 500 { video(it) } else { restarted(it) };
    let both =
        without(0..900, 490..610).map(stream).chain((0..900).map(|it| stream(it).on_second_leg(9 * MS)));
    assert_eq!(Link::settled(2, both).delivered(), [(0, 499), (20_500, 20_899)]);
    // The two need have no packet of the new run in common.
    let both =
        without(0..900, 500..510).map(stream).chain((0..510).map(|it| stream(it).on_second_leg(9 * MS)));
    assert_eq!(Link::settled(2, both).delivered(), [(0, 499), (20_500, 20_899)]);
    // Even one that is far beyond the window does not cost the new run its start.
    let stream = |it| if it < 3000 { video(it) } else { restarted(it) };
    let both = without(0..6000, 1000..3000)
        .map(stream)
        .chain((0..6000).map(|it| stream(it).on_second_leg(300 * MS)));
    assert_eq!(Link::settled(2, both).delivered(), [(0, 2999), (23_000, 25_999)]);
}

#[test]
fn a_leg_that_changes_to_another_sender_does_not_displace_a_live_leg() {
    let first = (0..500).map(video).chain((500..11_000).map(other));
    let link = Link::after(2, first.chain((0..11_000).map(|it| video(it).on_second_leg(MS))));
    assert_eq!((link.delivered(), link.order.held()), (vec![(0, 10_999)], 0));
}

fn looped(number: u64) -> Sent {
    video(number % 300).at(video(number).time)
}

#[test]
fn a_loop_is_followed_at_once_from_its_second_turn() {
    let link = Link::settled(1, (0..1200).map(looped));
    assert_eq!(link.out.restarts, [video(500).time, video(600).time, video(900).time]);
    let elsewhere = Link::settled(1, (0..900).map(looped).chain((900..1200).map(restarted)));
    assert_eq!(elsewhere.out.restarts[2], video(899).time + 30 * MS);
    // Unless the other leg may yet repair a hole.
    let link = Link::settled(1, without(0..1200, 890..891).map(looped));
    assert_eq!(link.out.restarts[2], video(891).time + WINDOW);
}

#[test]
fn a_loop_keeps_its_order_across_an_outage() {
    let link = Link::settled(1, without(0..1500, 600..800).map(looped));
    assert_eq!(link.delivered(), [(0, 299), (0, 299), (200, 299), (0, 299), (0, 299)]);
}

#[test]
fn a_leg_that_has_missed_some_loops_rejoins_the_present_one() {
    let second = without(0..3000, 450..2000).map(|it| looped(it).on_second_leg(5 * MS));
    let link = Link::settled(2, without(0..3000, 2500..2510).map(looped).chain(second));
    assert_eq!(link.delivered(), [(0, 299); 10]);
}

#[test]
fn only_a_replayed_file_switches_without_a_pause() {
    for (is_replay, legs, end, restarts) in
        [(true, 1, 2001, 1), (true, 1, 2000, 0), (false, 1, 2001, 0), (true, 2, 2001, 0)]
    {
        let mut link = Link::new(legs);
        if is_replay {
            link.order.expect_replay();
        }
        link.feed((0..500).map(video).chain((500..end).map(restarted)).map(|it| it.at(START)));
        assert_eq!(link.out.restarts.len(), restarts);
    }
}

#[test]
fn a_replayed_loop_is_followed_once_most_of_it_has_come_again() {
    let restarts = |again: Range<u64>| {
        let mut link = Link::new(1);
        link.order.expect_replay();
        link.feed((0..1001).chain(again).map(|it| video(it).at(START)));
        link.out.restarts.len()
    };
    assert_eq!([0..749, 0..750, 100..900].map(restarts), [0, 1, 0]);
}

#[test]
fn duplicates_of_the_old_run_do_not_get_into_the_new_one() {
    let new = |it| video(it).jumped(-30, 0);
    let stale = (430..450).map(|it| video(it).at(video(520).time));
    let link = Link::settled(1, (0..500).map(video).chain((500..800).map(new)).chain(stale));
    assert_eq!((link.delivered(), link.dropped()), (vec![(0, 499), (470, 769)], [20, 0, 0, 0]));
}

#[test]
fn bursts_of_old_packets_during_a_restart_are_no_rewind() {
    let burst = |old: Range<u64>, now| old.map(move |it| video(it).at(video(now).time - 1));
    let packets = (0..500).map(video).chain((500..900).map(restarted));
    let stale = burst(0..200, 500).chain(burst(200..400, 520));
    assert_eq!(Link::settled(1, packets.chain(stale)).delivered(), [(0, 499), (20_500, 20_899)]);
}

#[test]
fn a_recent_duplicate_is_dropped_at_once_unless_it_starts_a_picture() {
    let held = |stream: fn(u64) -> Sent, old| {
        Link::after(1, (0..330).map(stream).chain([stream(old).at(stream(330).time)])).order.held()
    };
    assert_eq!([279, 278, 300].map(|old| held(video, old)), [0, 1, 1]);
    assert_eq!([321, 320].map(|old| held(audio, old)), [0, 1]);
}

#[test]
fn without_buffers_the_longest_wait_is_cut_short() {
    let relieved = |legs, packets: Vec<Sent>| {
        let mut link = Link::after(legs, packets);
        let held = link.order.held();
        assert_eq!(link.order.release_buffers(&mut link.out), held > 0);
        (link.out.restarts.len(), link.out.gaps.len(), held - link.order.held())
    };
    let then = |more: Range<u64>| (0..500).map(video).chain(more.map(other)).collect();
    assert_eq!(
        [500..500, 500..508, 501..533].map(|it| relieved(1, then(it))),
        [(0, 0, 0), (1, 0, 8), (0, 0, 1)]
    );
    assert_eq!(relieved(1, then(501..534)).0, 1);
    let beside_hole = |leg: fn(Sent) -> Sent, strays: u64| {
        without(0..500, 496..497).map(video).chain((501..501 + strays).map(other).map(leg)).collect()
    };
    for leg in [std::convert::identity, |it: Sent| it.on_second_leg(0)] {
        assert_eq!([3, 4].map(|strays| relieved(2, beside_hole(leg, strays))), [(0, 1, 3), (0, 0, 1)]);
    }
    // A leg that has changed senders does not take over from a live one.
    let first = (0..500).map(video).chain((500..600).map(other));
    assert_eq!(relieved(2, first.chain((0..600).map(|it| video(it).on_second_leg(0))).collect()).0, 0);
}
