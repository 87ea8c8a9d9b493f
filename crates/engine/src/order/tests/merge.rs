use super::super::Predicted;
use super::*;

#[test]
fn packets_in_order_do_not_wait() {
    for stream in [video, audio] {
        let link = Link::after(1, (0..400).map(stream));
        // Only the second packet of a picture confirms its timestamp, until the step is known.
        let waited: Vec<_> = (0..400).filter(|&it| link.time_of(it) > stream(it.into()).time).collect();
        assert_eq!(waited, if stream(0).header.is_some() { &[100, 200][..] } else { &[] });
        assert_eq!((link.order.has_hole(), link.order.deadline(), link.order.ssrc()), (false, None, Some(7)));
    }
    assert_eq!(Link::new(1).order.ssrc(), None);
}

#[test]
fn a_stream_that_may_have_earlier_packets_begins_after_the_window() {
    assert_eq!(Link::settled(1, (5..90).map(video)).time_of(5), video(5).time + WINDOW);
    let link = Link::settled(1, (0..190).map(shuffled));
    assert_eq!([0, 70, 100].map(|it| link.time_of(it)), [START + WINDOW, video(70).time, video(101).time]);
}

#[test]
fn a_hole_is_waited_for_during_the_window() {
    let with_delay = |delay| Link::after(1, (0..500).map(|it| video(it).late(u64::from(it == 350) * delay)));
    let link = with_delay(WINDOW + 199 * US);
    assert_eq!((link.delivered(), link.out.counters.packets_reordered), (vec![(0, 499)], 1));
    let link = with_delay(WINDOW + 201 * US);
    assert_eq!((link.delivered(), link.time_of(351)), (vec![(0, 349), (351, 499)], video(351).time + WINDOW));
    let Counters { packets_lost, packets_reordered, .. } = link.out.counters;
    assert_eq!(
        (link.dropped(), &link.out.gaps, packets_lost, packets_reordered),
        ([0, 1, 0, 0], &vec![1], 1, 0)
    );
    assert!(Link::after(1, [0, 2].map(video)).order.has_hole());
}

#[test]
fn a_leg_that_has_stopped_at_the_hole_is_waited_for_until_it_is_silent() {
    let both =
        |end| without(0..700, 350..351).map(video).chain((0..end).map(|it| video(it).on_second_leg(5 * MS)));
    assert_eq!(Link::settled(2, both(350)).time_of(351), video(349).time + 35 * MS);
    assert_eq!(Link::settled(2, both(349)).time_of(351), video(351).time + WINDOW);
    // Its last packets came out of order, or before the packet that waits.
    let swapped = |it: Sent| it.late(u64::from((it.leg, it.rtp.sequence) == (1, 348)) * MS);
    assert_eq!(Link::settled(2, both(350).map(swapped)).time_of(351), video(348).time + 36 * MS);
    let level = |it: Sent| it.at(video(it.rtp.sequence.into()).time);
    assert_eq!(Link::settled(2, both(350).map(level)).time_of(351), video(349).time + 30 * MS);
    // A doubtful packet with no hole before it waits only for a leg that has been heard since.
    let wait = |skew| {
        let second = (0..350).map(|it| audio(it).on_second_leg(skew));
        let link = Link::settled(2, (0..350).map(audio).chain([audio(350).jumped(0, 5)]).chain(second));
        link.time_of(350) - audio(350).time
    };
    assert_eq!([0, MS, 2 * MS].map(wait), [WINDOW, WINDOW, 21 * MS]);
}

#[test]
fn a_last_packet_that_nothing_confirms_waits_for_another() {
    let wait = |stream: fn(u64) -> Sent, last: Sent| {
        let link = Link::settled(1, (0..350).map(stream).chain([last]));
        link.out.packets.get(350).map(|it| it.1 - last.time)
    };
    assert_eq!(
        [video(355), video(455), video(350).jumped(5, 0)].map(|it| wait(video, it)),
        [WINDOW, 100 * MS, 100 * MS].map(Some)
    );
    assert_eq!([video(355).jumped(-3, 0), video(355).jumped(-5, 0)].map(|it| wait(video, it)), [None; 2]);
    let lasts = [audio(355), audio(355).jumped(0, 1), audio(350).jumped(0, 5), audio(350).jumped(0, -99)];
    assert_eq!(lasts.map(|it| wait(audio, it)), [WINDOW, 100 * MS, WINDOW, WINDOW].map(Some));
}

#[test]
fn a_packet_with_a_wrong_header_costs_only_itself() {
    for stream in [video, shuffled, audio] {
        for jump in [(1, 0), (3, 0), (40, 0), (1000, 0), (-2, 0), (0, 5), (0, 64), (0, -64), (0, 1 << 20)] {
            let wrong = |it| if it == 350 { stream(it).jumped(jump.0, jump.1) } else { stream(it) };
            let link = Link::settled(1, (0..600).map(wrong));
            assert_eq!(
                (link.delivered(), link.dropped()),
                (vec![(0, 349), (351, 599)], [0, 0, 1, 0]),
                "{jump:?}"
            );
            let link =
                Link::settled(2, (0..600).flat_map(|it| [wrong(it), stream(it).on_second_leg(3 * MS)]));
            assert_eq!((link.delivered(), link.dropped()), (vec![(0, 599)], [599, 0, 1, 0]), "{jump:?}");
        }
    }
}

#[test]
fn of_two_packets_with_one_number_the_one_that_came_in_its_turn_is_kept() {
    // They wait behind a hole, and T=0 has no counters to choose by.
    let first = without(0..330, 310..311).map(shuffled);
    let other = Sent { content: 2, ..shuffled(320).at(video(329).time + 1) };
    let mut link =
        Link::after(2, first.chain([shuffled(320).on_second_leg(MS), shuffled(318).on_second_leg(0), other]));
    assert_eq!(link.order.held(), 20);
    link.wait_until(Nanos::MAX);
    assert_eq!(link.dropped(), [2, 0, 1, 0]);
}

#[test]
fn a_packet_is_judged_by_both_its_neighbours() {
    let delivered = |wrong: u64, jump: (i64, i64), lost| {
        let sent = |it| if it == wrong { video(it).jumped(jump.0, jump.1) } else { video(it) };
        Link::settled(1, without(0..600, lost).map(sent)).delivered()
    };
    // The packet before it is right, or is too far away to say.
    assert_eq!(delivered(352, (0, -64), 350..351), [(0, 349), (351, 351), (353, 599)]);
    assert_eq!(delivered(450, (0, 64), 350..450), [(0, 349), (451, 599)]);
    assert_eq!(delivered(0, (0, 0), 350..450), [(0, 349), (450, 599)]);
}

#[test]
fn a_wrong_sequence_number_costs_only_itself_when_packets_are_further_apart_than_the_window() {
    for ahead in [4, 2000] {
        let slow = |it: u64| {
            video(it).jumped(if it == 350 { ahead } else { 0 }, 0).late(it.saturating_sub(349) * 11 * MS)
        };
        assert_eq!(Link::settled(1, (0..370).map(slow)).delivered(), [(0, 349), (351, 369)]);
    }
}

#[test]
fn a_picture_s_last_packet_with_a_wrong_timestamp_is_no_restart() {
    let link = Link::settled(1, (0..600).map(|it| video(it).jumped(0, 2 * i64::from(it >= 399))));
    assert_eq!((link.delivered(), link.out.restarts), (vec![(0, 398), (400, 599)], vec![]));
}

#[test]
fn a_packet_that_its_timestamp_confirms_may_come_very_early() {
    let link = Link::settled(1, (0..350).map(audio).chain([audio(355).at(audio(330).time)]));
    assert_eq!(link.delivered(), [(0, 349), (355, 355)]);
}

#[test]
fn one_wrong_packet_is_no_witness_for_another() {
    // Both are of old pictures, and the further one contradicts the right packet.
    let wrong = [(1200, 950), (1000, 2000)].map(|(number, ahead)| shuffled(number).jumped(ahead, 0).late(1));
    let mut link = Link::after(1, (0..2150).map(shuffled).chain(wrong));
    link.feed((2150..2160).map(shuffled));
    assert_eq!((link.delivered(), link.order.held()), (vec![(0, 2159)], 1));
}

#[test]
fn an_empty_packet_with_another_s_number_is_dropped_at_once() {
    let empty = |number| Sent { content: 0, ..video(number).at(video(330).time) };
    assert_eq!(
        [320, 9000].map(|it| Link::after(1, (0..330).map(video).chain([empty(it)])).order.held()),
        [0, 1]
    );
}

#[test]
fn a_packet_far_ahead_of_its_leg_is_not_sent_at_the_end() {
    let last = |ahead| {
        let sent = |it| shuffled(it).jumped(if it == 390 { ahead } else { 0 }, 0);
        Link::settled(1, (0..400).map(sent)).out.packets.last().unwrap().0
    };
    assert_eq!([74, 75].map(last), [464, 399]);
}

#[test]
fn a_sender_that_always_miscounts_is_not_held_up() {
    let miscounted = |it| Sent {
        header: video(it).header.map(|it| PayloadHeader { packet: it.packet * 2, ..it }),
        ..video(it)
    };
    let link = Link::after(1, (0..50).map(miscounted));
    assert_eq!(
        (link.delivered(), link.time_of(3), link.time_of(20)),
        (vec![(0, 49)], video(4).time, video(20).time)
    );
    // Nor does loss make a sender seem to miscount.
    let lossy = (0..390).filter(|it| it < &300 || it % 5 != 0 || it > &360).map(video);
    let link = Link::settled(1, lossy.map(|it| it.jumped(0, i64::from(it.rtp.sequence == 380))));
    assert_eq!(link.dropped(), [0, 0, 1, 0]);
}

#[test]
fn many_sequence_numbers_between_two_successive_pictures_are_a_jump() {
    let counts = |lost: Range<u64>, steps, ticks| {
        let jumped = |it| if it < 400 { video(it) } else { video(it).jumped(steps, ticks) };
        let counters = Link::settled(1, without(0..600, lost).map(jumped)).out.counters;
        (counters.restarts, counters.packets_lost)
    };
    assert_eq!(
        [counts(0..0, 256, 0), counts(0..0, 257, 0), counts(0..0, 257, 1800)],
        [(0, 256), (1, 0), (0, 257)]
    );
    assert_eq!([counts(399..400, 257, 0), counts(400..401, 257, 0)], [(0, 258); 2]);
}

#[test]
fn a_pair_reports_each_leg_and_the_skew() {
    let second = without(0..500, 200..203).map(|it| video(it).on_second_leg(4 * MS));
    let link =
        Link::settled(2, without(0..500, 100..102).map(|it| video(it).late(it / 100 % 2 * MS)).chain(second));
    let [first, second] = [0, 1].map(|leg| link.order.leg_status(leg));
    assert_eq!(
        [first, second].map(|it| (it.packets_in, it.packets_lost, it.highest_sequence)),
        [(498, 2, 499), (497, 3, 499)]
    );
    assert_eq!([first.source, second.source], [1, 2].map(|host| Some(Ipv4Addr::new(192, 0, 2, host))));
    assert!(first.jitter_ticks > second.jitter_ticks && first.media_jitter_ticks == first.jitter_ticks);
    assert_eq!(
        (link.order.skew(), link.order.is_paired(), link.dropped()),
        (Some(4_000_000), true, [495, 0, 0, 0])
    );
    assert_eq!([99, 100, 102].map(|it| link.out.lags[it]), [0, 4_000_000, 0]);

    let mut heir = Link::new(1);
    heir.order.inherit_from(&link.order);
    let status = heir.order.leg_status(1);
    assert_eq!(
        (status.packets_in, status.packets_lost, status.source, heir.order.is_paired()),
        (497, 3, None, false)
    );
}

#[test]
fn a_silent_leg_loses_what_the_other_brings() {
    let both = |end| (0..end).map(video).chain((0..100).map(|it| video(it).on_second_leg(0)));
    let lost = |link: &Link| link.order.leg_status(1).packets_lost;
    // It may be half a second and the window behind, and its losses count after another window.
    assert_eq!([2851, 2852, 4090].map(|end| lost(&Link::after(2, both(end)))), [0, 100, 1300]);
    for (end, expected) in [(2650, 0), (2651, 2551)] {
        let mut link = Link::after(2, both(end));
        link.order.end_input(&mut link.out);
        assert_eq!(lost(&link), expected);
    }
}

fn take(link: &mut Link, sent: Sent) -> Option<Predicted> {
    let (bytes, source) = (sent.bytes(), Ipv4Addr::new(192, 0, 2, sent.source));
    link.order.take_predicted(
        sent.leg.into(),
        &crate::order::Headers::read(&bytes).unwrap(),
        source,
        sent.time,
    )
}

#[test]
fn only_a_steady_leg_is_predicted() {
    let is_predicted = |second: &[u64], next, walks| {
        let second = (0..302)
            .chain(second.iter().copied())
            .zip(0..)
            .map(|(it, turn)| video(it).on_second_leg(0).at(video(400 + turn).time));
        let mut link = Link::after(2, without(0..750, 310..311).map(video).chain(second));
        link.order.predict(|_, _| walks);
        take(&mut link, next).is_some()
    };
    let second = |number| video(number).on_second_leg(0);
    assert_eq!([true, false].map(|walks| is_predicted(&[], video(750), walks)), [true, false]);
    // It has yet to reach a packet that was given up, its last packet was out of order, or one is unconfirmed.
    assert_eq!(
        [is_predicted(&[308, 309], second(310), true), is_predicted(&[309, 310], second(311), true)],
        [false, true]
    );
    assert_eq!(
        [
            is_predicted(&[311, 312, 305], second(313), true),
            is_predicted(&[311, 312, 390, 313], second(314), true)
        ],
        [false; 2]
    );
}

#[test]
fn predicted_packets_move_the_clock_and_end_with_a_true_label() {
    let both = (0..301).map(video).chain(without(0..300, 290..291).map(|it| video(it).on_second_leg(1)));
    let mut link = Link::after(2, both);
    link.order.predict(|_, _| true);
    assert!((301..390).all(|it| take(&mut link, video(it)).is_some()));
    assert_eq!(link.order.leg_status(1).packets_lost, 1);
    link.order.commit_predicted();
    let tracker = &link.order.legs[0];
    assert!(tracker.highest.label == video(389).label() && tracker.last == tracker.highest.index);
}

#[test]
fn a_predicted_packet_is_counted_as_any_other() {
    let mut link = Link::after(2, (0..350).flat_map(|it| [video(it), video(it).on_second_leg(1)]));
    link.order.predict(|timestamp, _| timestamp == 5400);
    let header = |header| Sent { header: Some(header), ..video(350) };
    let usual = video(350).header.unwrap();
    let headers = [PayloadHeader { frame: 9, ..usual }, PayloadHeader { packet: 51, ..usual }].map(header);
    let others =
        [video(351), video(350).jumped(0, 1), video(350).with_ssrc(8), Sent { source: 9, ..video(350) }];
    assert!(others.into_iter().chain(headers).all(|it| take(&mut link, it).is_none()));
    assert!((350..360).all(|it| take(&mut link, video(it)) == Some(Predicted::Next)));
    assert!(take(&mut link, Sent { content: 2, ..video(350).on_second_leg(0) }).is_none());
    assert!((350..355).all(|it| take(&mut link, video(it).on_second_leg(3 * MS)) == Some(Predicted::Copy)));
    link.order.predict_no_walk();
    assert!(take(&mut link, video(360)).is_none());

    let mut heir = Link::new(2);
    heir.order.inherit_from(&link.order);
    for is_settled in [false, true] {
        let status =
            [0, 1].map(|leg| link.order.leg_status(leg)).map(|it| (it.packets_in, it.highest_sequence));
        assert_eq!(
            (status, heir.order.leg_status(0).packets_in),
            ([(360, 359), (355, 354)], 360),
            "{is_settled}"
        );
        link.order.commit_predicted();
    }
    assert!(
        link.order.timeline.head.label == video(359).label()
            && take(&mut link, video(355).on_second_leg(0)).is_none()
    );
    link.feed([video(360), video(355).on_second_leg(MS)]);
    assert_eq!(link.dropped(), [351, 0, 0, 0]);
    assert_eq!((link.time_of(360), link.order.skew()), (video(360).time, Some(3_000_000)));
    // Nothing is predicted while a packet waits.
    link.feed([video(9).with_ssrc(8).at(video(360).time)]);
    link.order.predict(|_, _| true);
    assert!(take(&mut link, video(361)).is_none());
}
