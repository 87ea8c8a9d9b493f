use super::super::tracker::{State, Tracker};
use super::*;

/// A leg that has brought packets 0 to 199 of a stream, and then `more`.
fn after(more: impl IntoIterator<Item = Sent>) -> (Tracker, Timeline) {
    let (mut tracker, timeline) = (Tracker::new(WINDOW), timeline_of((0..1000).map(video)));
    tracker.lock(position(&timeline, video(0)), &timeline, START);
    for sent in (0..200).map(video).chain(more) {
        tracker.follow(position(&timeline, sent), &timeline, sent.time);
    }
    (tracker, timeline)
}

/// The number of its furthest packet, and how many it has lost.
fn reach(more: &[Sent]) -> (u16, u64) {
    let tracker = after(more.iter().copied()).0;
    (tracker.highest.label.sequence, tracker.losses.total(Nanos::MAX))
}

#[test]
fn a_gap_is_believed_on_the_word_of_two_packets() {
    let reach = |numbers: &[u64]| reach(&numbers.iter().map(|&it| video(it)).collect::<Vec<_>>());
    assert_eq!([reach(&[200]), reach(&[205]), reach(&[205, 205])], [(200, 0), (199, 0), (199, 0)]);
    assert_eq!([reach(&[205, 206]), reach(&[206, 205]), reach(&[205, 900])], [(206, 5), (206, 5), (205, 5)]);
    assert_eq!(
        [reach(&[202, 200]), reach(&[202, 200, 201]), reach(&[205, 206, 203])],
        [(200, 0), (202, 0), (206, 4)]
    );
    assert_eq!(reach(&[290, 200, 201, 291]), (291, 88));
    // With another packet between them, they must lie within half a picture of each other.
    assert_eq!([reach(&[210, 200, 261]), reach(&[210, 200, 262])], [(210, 9), (200, 0)]);
}

#[test]
fn a_packet_with_a_wrong_header_does_not_move_its_leg() {
    let caught_up =
        |early: Sent, pause| reach(&[early.at(video(199).time), video(200).at(video(199).time + pause)]).0;
    assert_eq!([WINDOW, WINDOW + 1].map(|pause| caught_up(video(201), pause)), [201, 200]);
    assert_eq!(caught_up(video(205).jumped(-4, 0), 0), 200);
    assert_eq!(reach(&[video(200).jumped(0, 1 << 20)]).0, 199);
    assert_eq!(reach(&[video(200).jumped(0, 4096)]).0, 199);
    assert_eq!(reach(&[video(205), video(209).jumped(-2, 0)]).0, 199);
    // A second packet shows that the timestamps have jumped.
    assert_eq!(reach(&[200, 201].map(|it| video(it).jumped(0, 1 << 20))), (201, 0));
    // A packet beyond a gap is not forgotten while the leg is silent.
    assert_eq!(reach(&[video(205), video(206).late(SECOND)]), (206, 5));

    let timeline = timeline_of((0..1000).map(shuffled));
    let is_believed = |ticks: i64| {
        let mut tracker = Tracker::new(WINDOW);
        tracker.lock(position(&timeline, shuffled(599)), &timeline, START);
        tracker.follow(position(&timeline, shuffled(600).jumped(0, ticks - 1800)), &timeline, START);
        tracker.highest.label.sequence == 600
    };
    assert_eq!([-3755, -3754, 18_000].map(is_believed), [false, true, true]);
}

#[test]
fn a_leg_awaits_what_it_has_not_brought() {
    let (mut tracker, timeline) = after([205, 206].map(video));
    let awaits = |tracker: &Tracker, numbers: [u64; 4]| numbers.map(|it| tracker.awaits(timeline.first + it));
    assert_eq!(awaits(&tracker, [199, 200, 206, 207]), [false, true, false, true]);
    tracker.lock(position(&timeline, video(500)), &timeline, START + SECOND);
    assert_eq!(awaits(&tracker, [206, 499, 500, 501]), [false, true, true, true]);
    let turns =
        [500, 501, 503, 502].map(|it| tracker.follow(position(&timeline, video(it)), &timeline, START));
    assert_eq!((turns, tracker.last_seen), ([true, true, false, false], START + SECOND));
    assert_eq!(
        (awaits(&tracker, [500, 501, 502, 504]), tracker.losses.total(Nanos::MAX)),
        ([false, false, false, true], 298)
    );
}

#[test]
fn at_the_end_the_stream_speaks_for_a_leg_s_last_packet() {
    for (last, lost) in [(999, 799), (1000, 0)] {
        let (mut tracker, timeline) = after([video(last)]);
        tracker.finish(&timeline);
        assert_eq!(tracker.losses.total(0), lost);
    }
}

#[test]
fn a_leg_places_only_its_own_sender_s_packets() {
    let (tracker, mut timeline) = after([video(200).jumped(0, 1 << 20)]);
    let placed = |sent: Sent| {
        tracker.extend_sequence(&sent.label(), &timeline, sent.time).map(|it| it.index - timeline.first)
    };
    let moved = |number| Sent { source: 9, ..video(number) };
    assert_eq!(
        [video(250), video(50), moved(200), moved(201)].map(placed),
        [Some(250), Some(50), Some(200), None]
    );
    assert_eq!(placed(video(203).jumped(0, 1 << 20)), Some(203));

    let idle = Tracker::new(WINDOW);
    assert!(idle.extend_sequence(&audio(1).with_ssrc(0).label(), &timeline, START).is_none());
    assert_eq!([&idle, &tracker].map(|it| it.state(&timeline)), [State::Idle, State::Locked]);
    add_run(&mut timeline, false, [video(0)]);
    assert_eq!(tracker.state(&timeline), State::Draining);
}

#[test]
fn a_leg_that_joins_has_lost_nothing_yet() {
    for is_idle in [true, false] {
        let (mut tracker, timeline) = after([]);
        if is_idle {
            tracker = Tracker::new(WINDOW);
        }
        tracker.lock(position(&timeline, video(500)), &timeline, START);
        assert_eq!([498, 500].map(|it| tracker.awaits(timeline.first + it)), [!is_idle, true]);
        tracker.follow(position(&timeline, video(501)), &timeline, START);
        assert_eq!([500, 502].map(|it| tracker.awaits(timeline.first + it)), [!is_idle, true]);
    }
}

#[test]
fn a_leg_s_latest_packet_is_its_furthest_until_another_comes() {
    let furthest = |numbers: &[u64]| after(numbers.iter().map(|&it| video(it))).0.furthest().label.sequence;
    assert_eq!([furthest(&[]), furthest(&[290]), furthest(&[290, 200])], [199, 290, 200]);
}

#[test]
fn video_jitter_is_measured_against_90_khz() {
    let (mut tracker, timeline) = (Tracker::new(WINDOW), timeline_of((0..1000).map(video)));
    tracker.lock(position(&timeline, video(99)), &timeline, START);
    (100..102).for_each(|it| _ = tracker.follow(position(&timeline, video(it)), &timeline, START + 36 * MS));
    assert_eq!(tracker.jitter.ticks(), 90);
}
