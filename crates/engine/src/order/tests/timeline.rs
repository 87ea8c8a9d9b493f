use super::super::Likeness;
use super::*;
use crate::format::Agreement;

/// How far after the head a packet is placed that lies `steps` and `ticks` after it, and comes `pause` after the
/// start of the head's picture.
fn placed(timeline: &Timeline, template: Sent, (steps, ticks): (i64, i64), pause: Nanos) -> Option<i64> {
    let (head, mut sent) = (timeline.head, template);
    (sent.rtp.sequence, sent.rtp.timestamp) = (head.label.sequence, head.label.timestamp);
    let now = START + u64::from(head.label.timestamp) / 90 * MS + pause;
    let position = timeline.extrapolate(&head, &sent.jumped(steps, ticks).label(), now)?;
    Some(position.index.wrapping_sub(head.index) as i64)
}

/// Its counters allow it anywhere.
fn anywhere() -> Sent {
    Sent { starts_picture: false, ..video(0) }
}

#[track_caller]
fn assert_limits(fits: impl Fn(i64) -> bool, [least, most]: [i64; 2]) {
    assert_eq!([least - 1, least, most, most + 1].map(fits), [false, true, true, false]);
}

#[test]
fn sequence_numbers_must_keep_roughly_to_the_packet_rate() {
    let timeline = timeline_of((0..2000).map(video));
    let fits = |ticks| move |timeline, steps| placed(timeline, anywhere(), (steps, ticks), 0) == Some(steps);
    // Ten pictures are 1000 packets, give or take half, two pictures and 64.
    assert_limits(|steps| fits(18_000)(&timeline, steps), [236, 1764]);
    assert_limits(|steps| fits(-18_000)(&timeline, steps), [-1764, -236]);
    assert_limits(|steps| fits(1800)(&timeline, steps), [1, 414]);
    assert_limits(|steps| fits(0)(&timeline, steps), [-4096, 4096]);
    assert_eq!(placed(&timeline, anywhere().with_ssrc(8), (1, 0), 0), None);
    assert_eq!(placed(&timeline, anywhere(), (100_000, 1_800_000), 20 * SECOND), Some(100_000));

    let young = timeline_of((0..200).map(video));
    assert_limits(|steps| placed(&young, anywhere(), (steps, 4500), 0).is_some(), [1, 4096 + 4 * 300]);
    let large = timeline_of((0..3001).map(|number| video(0).jumped(number, 0)));
    assert_limits(|steps| placed(&large, anywhere(), (steps, 0), 0).is_some(), [-6000, 6000]);
}

#[test]
fn the_packet_rate_is_that_of_the_last_few_seconds() {
    let slower = |number: u64| video(number).jumped(0, (number / 100).saturating_sub(200) as i64 * 1800);
    let timeline = timeline_of((0..55_000).map(slower));
    // A hundred pictures of 40 ms are 10,000 packets, and would have been twice as many at first.
    let fits = |steps| placed(&timeline, anywhere(), (steps, 360_000), 4 * SECOND).is_some();
    assert_eq!([4600, 4900, 15_200, 15_500].map(fits), [false, true, true, false]);
}

#[test]
fn timestamps_must_keep_to_the_time_that_has_passed() {
    let timeline = timeline_of((0..2000).map(video));
    let fits = |ticks: i64, pause| placed(&timeline, anywhere(), (ticks / 18, ticks), pause).is_some();
    // Back by the window and a second, or ahead by the pause, a 64th of it, the window and half a second.
    assert_limits(|ticks| fits(ticks, 6400 * MS), [-1010 * 90, 7010 * 90]);
    assert_limits(|ticks| fits(ticks, 7 * 3600 * SECOND), [-1010 * 90, 21_938_010 * 90]);

    let timeline = timeline_of((0..1000).map(audio));
    let label = |ticks: i64| audio(999).jumped(ticks / 48, ticks).label();
    let fits = |ticks| timeline.extrapolate(&timeline.head, &label(ticks), START).is_some();
    assert_limits(fits, [-3 * 1010 * 90, 3 * 510 * 90]);
}

#[test]
fn a_stall_is_not_forgotten_when_its_packets_come() {
    // The last picture is held up by three seconds, and the outage goes on after it.
    let timeline = timeline_of((0..2001).map(|number| video(number).late(number / 2000 * 3 * SECOND)));
    let fits = |ticks: i64| placed(&timeline, anywhere(), (ticks / 18, ticks), 3 * SECOND).is_some();
    // A 64th of the picture's period is put down to a slow clock.
    assert_eq!([320_088, 320_095].map(fits), [true, false]);
}

#[test]
fn only_mingled_pictures_have_timestamps_that_fall_as_sequence_numbers_rise() {
    let timeline = timeline_of((0..2000).map(shuffled));
    let fits = |steps, ticks| placed(&timeline, shuffled(1), (steps, ticks), 0).is_some();
    assert_eq!([(200, -3754), (201, -3754), (200, -3755)].map(|(a, b)| fits(a, b)), [true, false, false]);
    assert_eq!([(-200, 3754), (0, 1800), (-201, 1800)].map(|(a, b)| fits(a, b)), [true, true, false]);
    assert_limits(|ticks| fits(1, ticks), [-18_000, 18_000]);
    let timeline = timeline_of((0..2000).map(video));
    assert_eq!([(2, -1), (0, 1), (-1, 1)].map(|jump| placed(&timeline, anywhere(), jump, 0)), [None; 3]);
}

#[test]
fn timestamps_may_jump_only_between_pictures() {
    let (ended, under_way) = (timeline_of((0..2000).map(video)), timeline_of((0..1950).map(video)));
    let jump = |timeline, sent, ticks| placed(timeline, sent, (1, ticks), 0);
    assert_eq!([jump(&ended, video(0), 1 << 30), jump(&ended, anywhere(), 1 << 30)], [Some(1), None]);
    assert_limits(|ticks| jump(&under_way, video(0), ticks).is_some(), [-18_000, 18_000]);
}

#[test]
fn a_picture_cannot_have_begun_before_the_last_one_ended() {
    let timeline = timeline_of((0..2000).map(video));
    assert_eq!([1, 5, 6].map(|steps| placed(&timeline, video(5), (steps, 1800), 0)), [None, None, Some(6)]);
    // Within a picture, that is for the ring to judge.
    assert_eq!(placed(&timeline, video(1905), (2, 0), 0), Some(2));
}

#[test]
fn a_packet_of_an_earlier_run_is_placed_far_ahead_only_in_a_loop() {
    for is_loop in [false, true] {
        let mut timeline = timeline_of((0..2000).map(video));
        let old_head = timeline.head;
        add_run(&mut timeline, is_loop, (0..1200).map(video));
        let fits =
            |from, number| timeline.extrapolate(from, &video(number).label(), START + SECOND).is_some();
        assert_eq!([1263, 1264, 2000].map(|number| fits(&timeline.head, number)), [true, is_loop, true]);
        assert!(fits(&old_head, 1000));
        assert_eq!([50, 51].map(|back| timeline.is_before_loop(timeline.first - back)), [false, is_loop]);
        assert!(!timeline.is_before_loop(old_head.index));
    }
}

#[test]
fn packets_are_recognised_by_their_numbers_even_if_they_were_lost() {
    let mut timeline = timeline_of(without(0..1000, 450..720).map(video));
    let first = timeline.first;
    add_run(&mut timeline, true, (0..300).map(video));
    let found = |sent: Sent, after| timeline.recognise(&sent.label(), after).map(|it| it.index);
    for number in [0, 99, 449, 450, 719, 720, 999] {
        assert_eq!(found(video(number), 0), Some(first + number));
    }
    let others = [video(1000), video(99).jumped(1, 0), video(5).jumped(0, 1), video(5).jumped(0, -1)];
    let others =
        others.into_iter().chain([video(5).with_ssrc(8), video(719).jumped(0, 1), video(720).jumped(0, -1)]);
    others.for_each(|sent| assert_eq!(found(sent, 0), None));
    assert_eq!([4, 5].map(|after| found(video(5), first + after)), [first + 5, timeline.first + 5].map(Some));
    assert_eq!(found(video(719), first + 718), Some(first + 719));
    assert_limits(|ticks| found(shuffled(5).jumped(0, ticks), 0).is_some(), [-18_000, 18_000]);
}

#[test]
fn the_last_256_pictures_are_remembered() {
    let timeline = timeline_of((0..30_000).map(video));
    let is_known = |timeline: &Timeline, sent: Sent| timeline.recognise(&sent.label(), 0).is_some();
    assert_eq!([4399, 4400].map(|number| is_known(&timeline, video(number))), [false, true]);
    assert_eq!(timeline.recall(&position(&timeline, video(4399))), Likeness::Repeat);
    // Audio is remembered in blocks of 16 ms.
    let timeline = timeline_of((0..4800).map(audio));
    assert_eq!([703, 704].map(|number| is_known(&timeline, audio(number))), [false, true]);
}

#[test]
fn of_an_old_picture_only_the_last_packet_can_be_compared() {
    let timeline = timeline_of(without(0..1000, 450..600).map(video));
    let recall = |sent| timeline.recall(&position(&timeline, sent));
    let other = |number| Sent { content: 2, ..video(number) };
    let [copy, repeat, late] = [Likeness::Copy, Likeness::Repeat, Likeness::Late];
    assert_eq!([video(199), other(198), video(200), video(450)].map(recall), [copy, repeat, repeat, late]);
    assert_eq!(recall(other(199)), Likeness::Contradiction);
    // A second beyond the end of the run, or in the range of the next.
    assert_eq!([video(5999), video(6000)].map(recall), [late, Likeness::Unknown]);
    let far = |offset| timeline.recall(&Position { index: timeline.head.index + offset, ..timeline.head });
    assert_eq!([(1 << 23) - 1, 1 << 23].map(far), [late, Likeness::Unknown]);
}

#[test]
fn runs_lie_far_apart_and_nothing_is_lost_between_them() {
    let mut timeline = timeline_of((0..100).map(video));
    let (old, end) = (timeline.first, timeline.head.index);
    add_run(&mut timeline, false, (500..600).map(video));
    let first = timeline.first;
    assert!(
        timeline.floor >= end + (1 << 24) && first >= timeline.floor + (1 << 24) && first < end + (1 << 26)
    );
    assert_eq!(timeline.between(old + 89, first + 5), [old + 90..old + 100, first..first + 5]);
    assert_eq!(timeline.with_wraps(first + 70_000), 70_500);
    assert_eq!(
        [492, 493, 507, 508].map(|it| timeline.begins_run(&video(it).label())),
        [false, true, true, false]
    );
}

#[test]
fn the_interval_is_the_shorter_of_the_last_two_steps() {
    let interval = |packets: Vec<Sent>| {
        let timeline = timeline_of(packets);
        (timeline.interval(), timeline.silence_timeout())
    };
    let stretched = |by: i64| (0..300).map(|it| video(it).jumped(0, it as i64 / 100 * by)).collect();
    assert_eq!(interval((0..100).map(video).collect()), (41_711_111, 62_566_666));
    assert_eq!(interval(stretched(0)), (20 * MS, 30 * MS));
    assert_eq!(interval(stretched(-900)), (10 * MS, 20 * MS));
    assert_eq!(interval(stretched(1 << 29)), (10 * SECOND, SECOND));
    // A step over a longer loss says nothing, and neither does one back.
    let after_loss = |lost: u64| interval(without(0..200, 100 - lost..100).map(video).collect()).0 == 20 * MS;
    assert_eq!([63, 64].map(after_loss), [true, false]);
    let timeline = timeline_of((0..400).map(|it| video(it).jumped(0, -9000 * (it as i64 / 300))));
    assert_eq!([1800, -7200, 3600].map(|ticks| timeline.is_usual_step(ticks)), [true, false, false]);

    // For passthrough it is the longest recent pause, unless packets were lost in it.
    assert_eq!(interval(vec![audio(0)]).0, 0);
    assert_eq!(interval(vec![audio(0), audio(1).late(79 * MS), audio(2).late(79 * MS)]).0, 70 * MS);
    assert_eq!(interval(vec![audio(0), audio(1), audio(3), audio(4).jumped(0, -48).late(SECOND)]).0, MS);
}

#[test]
fn distance_counts_packets_and_pictures() {
    let timeline = timeline_of((0..500).map(video));
    let distance = |sent: Sent| timeline.distance(&video(450).label(), &sent.label());
    assert_eq!([451, 455, 450, 440].map(|number| distance(video(number))), [0, 4, 1, 11]);
    assert_eq!(
        [1800, 1801, -1, -1801].map(|ticks| distance(video(451).jumped(0, ticks))),
        [8, 108, 108, 208]
    );
    assert_eq!(timeline.disorder(), 50);
    // A picture's size is forgotten slowly, and the picture under way may be larger.
    let smaller =
        (0..100).map(video).chain((100..104).map(|it| video(it).jumped(0, (it as i64 - 100) * 1800)));
    assert_eq!(timeline_of(smaller).disorder(), 66 / 2);
    assert_eq!(timeline_of((0..41).map(video)).disorder(), 20);
}

#[test]
fn packets_confirm_each_other_in_either_order() {
    let timeline = timeline_of((0..500).map(video));
    let confirms = |sent: Sent| timeline.confirm_each_other(&video(450).label(), &sent.label());
    assert_eq!(
        [video(470), video(430), video(450), video(470).jumped(1, 0)].map(confirms),
        [true, true, false, false]
    );
}

#[test]
fn a_sender_that_contradicts_itself_often_is_believed_until_it_stops() {
    let mut timeline = timeline_of((0..100).map(video));
    let is_believed = |timeline: &Timeline| {
        let wrong = position(timeline, video(60).jumped(-9, 0));
        timeline.agreement(&position(timeline, video(50)), &wrong) == Agreement::Unknown
    };
    (0..6).for_each(|_| timeline.note_contradiction());
    assert!(!is_believed(&timeline));
    timeline.note_contradiction();
    for (number, is_still_believed) in [(100, true), (200, false)] {
        timeline.record(position(&timeline, video(number)), video(number).time);
        assert_eq!(is_believed(&timeline), is_still_believed);
    }
}

#[test]
fn it_knows_how_far_the_stream_had_come_by_a_time() {
    let timeline = timeline_of((0..500).map(video));
    let reached = |time| timeline.reached_by(time).checked_sub(timeline.first);
    assert_eq!([START, START + 40 * MS, START + 40 * MS + 1].map(reached), [None, Some(100), Some(200)]);
}
