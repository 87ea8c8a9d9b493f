//! The parts of the schedule, each by itself.

use super::anchor::{Anchor, Delay};
use super::drift::{Drift, Sample};
use super::plan::Plan;
use super::*;
use crate::{MILLISECOND, SECOND, StreamId};

const US: i64 = MICROSECOND as i64;
const MS: i64 = MILLISECOND as i64;
const PERIOD: i64 = 20 * MS;
/// The time of picture 0.
const START: i64 = 100 * SECOND as i64;

/// Picture `number` of a locked sender at 50 Hz.
fn picture(number: i64, transit: i64) -> PictureTime {
    PictureTime {
        timestamp: (9_000_000 + 1800 * number) as u32,
        arrived: (START + number * PERIOD + transit) as Nanos,
        lag: 0,
        period: PERIOD as Nanos,
        period_is_guess: false,
        missing: 0,
        follows_restart: false,
    }
}

fn stamped(ticks: i32, picture: PictureTime) -> PictureTime {
    PictureTime { timestamp: picture.timestamp.wrapping_add_signed(ticks), ..picture }
}

fn settings(legs: usize, delay: i64) -> Settings {
    Settings {
        pacing: Pacing::Narrow,
        delay: delay as Nanos,
        preallocate: false,
        ..Settings::new(Mode::Slice, legs)
    }
}

fn anchor_after(settings: &Settings, pictures: impl IntoIterator<Item = PictureTime>) -> Anchor {
    let mut pictures = pictures.into_iter();
    let mut anchor = Anchor::new(&pictures.next().unwrap(), 0, Delay::new(settings));
    pictures.for_each(|picture| anchor.follow(&picture, 0));
    anchor
}

/// How long after the time of picture `number` the latest picture starts, and whether the sender counts as locked.
fn latency(anchor: &Anchor, number: i64) -> (i64, bool) {
    (anchor.start() - START - number * PERIOD, anchor.schedule().locked)
}

#[test]
fn the_first_picture_sets_the_offset() {
    let first =
        |legs, delay, transit| latency(&anchor_after(&settings(legs, delay), [picture(0, transit)]), 0);
    let by_default = [-MS - 1, -MS, MS, MS + 1, 2 * MS, 2 * MS + 1].map(|transit| first(1, 2 * MS, transit));
    assert_eq!(
        by_default,
        [
            (MS - 1, false),
            (2 * MS, true),
            (2 * MS, true),
            (3 * MS + 1, true),
            (4 * MS, true),
            (4 * MS + 1, false)
        ]
    );
    assert_eq!(
        [5 * MS, 5 * MS + 1].map(|transit| first(1, 5 * MS, transit)),
        [(5 * MS, true), (10 * MS + 1, false)]
    );
    assert_eq!(
        anchor_after(&settings(1, 5 * MS), [picture(0, 30 * MS)]).schedule().timestamp_delay_ns,
        35 * MS
    );
}

#[test]
fn a_slow_leg_s_picture_counts_as_the_fast_leg_s_as_far_as_the_delay_covers_its_lag() {
    let gained = |legs, delay, lag: i64| {
        let slow = PictureTime { lag: lag as Nanos, ..picture(0, 100 * MS) };
        100 * MS + delay - latency(&anchor_after(&settings(legs, delay), [slow]), 0).0
    };
    let cases = [(2, 12, 4), (2, 12, 30), (2, 11, 30), (2, 10, 30), (2, 20, 30), (1, 2, 30)];
    assert_eq!(
        cases.map(|(legs, delay, lag)| gained(legs, delay * MS, lag * MS) / MS),
        [4, 10, 10, 8, 18, 1]
    );
    assert_eq!(gained(1, 1500 * US, 30 * MS), 0);
}

/// The latency after 50 pictures with a transit of 30 ms, and then `next`, which is picture `number`.
fn after_steady(next: PictureTime, number: i64) -> i64 {
    let pictures = (0..50).map(|it| picture(it, 30 * MS)).chain([next]);
    latency(&anchor_after(&settings(1, 4 * MS), pictures), number).0
}

#[test]
fn pictures_keep_the_beat_unless_their_timestamps_are_exact() {
    let wobbled = |ticks| after_steady(stamped(ticks, picture(50, 30 * MS)), 50) - 34 * MS;
    assert_eq!([1, -1, 2, 450, -450, 451, 1 << 30].map(wobbled), [11_111, -11_112, 0, 0, 0, 0, 0]);
    // A wobble is no restart, which would follow a picture that comes too late for the beat.
    let late = |ticks| after_steady(stamped(ticks, picture(50, 40 * MS)), 50) - 34 * MS;
    assert_eq!([450, -450, 451, -451].map(late), [0, 0, 10 * MS, 10 * MS]);
    assert_eq!(after_steady(PictureTime { missing: 1, ..stamped(-450, picture(51, 40 * MS)) }, 51), 34 * MS);
}

#[test]
fn after_a_restart_the_beat_is_kept_if_half_of_the_room_for_jitter_is_left() {
    let restart =
        |number, missing, transit| PictureTime { follows_restart: true, missing, ..picture(number, transit) };
    assert_eq!(
        [25 * MS, 32 * MS, 32 * MS + 1].map(|it| after_steady(restart(50, 0, it), 50)),
        [34 * MS, 34 * MS, 36 * MS + 1]
    );
    assert_eq!(after_steady(restart(52, 2, 31 * MS), 52), 34 * MS);
    // A locked sender's timestamps are followed, unless that puts two pictures into one period.
    let locked = |transit, next: PictureTime| {
        latency(&anchor_after(&settings(1, 4 * MS), [picture(0, transit), next]), 1)
    };
    assert_eq!(
        [20 * MS - 1, 20 * MS].map(|it| locked(it, restart(1, 0, 0))),
        [(4 * MS, true), (24 * MS, false)]
    );
    let by_default = |transit| {
        latency(&anchor_after(&settings(1, 2 * MS), [picture(0, transit), restart(1, 0, 1500 * US)]), 1)
    };
    assert_eq!([2500 * US, 2500 * US + 1].map(by_default), [(4500 * US, true), (4500 * US + 1, false)]);
}

#[test]
fn a_longer_step_is_a_loss_or_a_pause_only_if_the_arrival_agrees() {
    let skipped = |missing, transit| after_steady(PictureTime { missing, ..picture(53, transit) }, 53);
    assert_eq!([skipped(3, 29 * MS), skipped(0, 29 * MS)], [34 * MS; 2]);
    // Over half a period and the room for jitter early, it is the next picture with a jump in its timestamp.
    assert_eq!([16 * MS + 1, 16 * MS].map(|it| skipped(0, it)), [34 * MS, 20 * MS]);
    // A shorter route has overtaken the lost pictures, and the schedule moves into their gap.
    assert_eq!([26 * MS, 26 * MS - 1, -40 * MS].map(|it| skipped(3, it)), [34 * MS, 30 * MS - 1, -26 * MS]);
}

#[test]
fn while_the_period_is_not_known_timestamps_are_followed() {
    let guessed = |ticks| PictureTime { period_is_guess: true, ..stamped(ticks, picture(50, 30 * MS)) };
    let moved = |picture| (after_steady(picture, 50) - 34 * MS) / MS;
    assert_eq!([900, 3600, 5400, -1710, -1800].map(|it| moved(guessed(it))), [10, 40, 0, -19, 0]);

    let after_loss = PictureTime { period_is_guess: true, missing: 1, ..picture(4, -40 * MS) };
    let long = Settings { reorder_window: 30 * MILLISECOND, ..settings(2, 50 * MS) };
    assert_eq!(latency(&anchor_after(&long, [picture(0, 10 * MS), after_loss]), 4).0, 50 * MS);
    assert_eq!(after_steady(PictureTime { period_is_guess: true, ..picture(60, 29 * MS) }, 60), 34 * MS);
    assert_eq!(moved(PictureTime { period: 30 * MILLISECOND, ..stamped(900, picture(50, 40 * MS)) }), 10);
}

#[test]
fn a_step_of_our_clock_does_not_move_the_output() {
    for (step, stays_locked) in [(MS, true), (-MS, true), (MS + 1, true), (37 * SECOND as i64, false)] {
        let mut anchor = anchor_after(&settings(1, 4 * MS), [picture(0, 0)]);
        anchor.follow(&picture(1, 0), step);
        assert_eq!(latency(&anchor, 1), (4 * MS + if stays_locked { 0 } else { step }, stays_locked));
    }
    let mut anchor = anchor_after(&settings(1, 4 * MS), [picture(0, 30 * MS)]);
    anchor.follow(&picture(1, 30 * MS), MS);
    anchor.follow(&picture(2, 30 * MS), 2 * MS + 1);
    assert_eq!(latency(&anchor, 2).0, 35 * MS + 1);
}

#[test]
fn a_sender_whose_timestamps_wander_off_the_beat_is_not_locked() {
    let is_locked = |ticks| {
        latency(&anchor_after(&settings(1, 4 * MS), [picture(0, 0), stamped(ticks, picture(1, 0))]), 1).1
    };
    assert_eq!([90, -90, 91, -91].map(is_locked), [true, true, false, false]);
}

/// The first picture with which the offset jumps, and by how much, when picture 50 and all later ones come late.
fn jump_of(late: impl Fn(i64) -> i64, is_replay: bool) -> Option<(i64, i64)> {
    let mut delay = Delay::new(&settings(1, 4 * MS));
    delay.is_replay = is_replay;
    let mut anchor = Anchor::new(&picture(0, 30 * MS), 0, delay);
    (1..120).find_map(|number| {
        let before = anchor.start();
        anchor.follow(&picture(number, 30 * MS + if number < 50 { 0 } else { late(number) }), 0);
        Some((number, anchor.start() - before - PERIOD)).filter(|it| it.1.abs() > 100 * US)
    })
}

#[test]
fn the_offset_is_set_afresh_after_half_a_second_beyond_the_delay() {
    let steady = |late| jump_of(|_| late, false);
    assert_eq!([4 * MS + 300 * US, -4 * MS - 300 * US].map(|it| steady(it).map(|it| it.0)), [Some(75); 2]);
    assert_eq!([jump_of(|_| 2 * MS, true), steady(-4 * MS), jump_of(|_| -9 * MS, true)], [None; 3]);
    assert_eq!(jump_of(|_| 9 * MS, true), Some((75, 9 * MS)));
    // It moves by the least lateness, once three pictures have missed the delay and none has been on time.
    let with_peaks = |late, peaks: &'static [i64]| {
        jump_of(move |it| if peaks.contains(&it) { 5 * MS } else { late }, true)
    };
    assert_eq!(
        [with_peaks(2 * MS, &[52, 60]), with_peaks(2 * MS, &[52, 60, 90])],
        [None, Some((90, 2 * MS))]
    );
    // They must do so within a second.
    assert_eq!(
        [with_peaks(2 * MS, &[52, 60, 100]).is_some(), with_peaks(2 * MS, &[52, 60, 101]).is_some()],
        [true, false]
    );
    // A quarter of the room for jitter is no trend.
    assert_eq!([MS, MS + 1].map(|late| with_peaks(late, &[73, 74, 75]).is_some()), [false, true]);
    assert_eq!(jump_of(|it| if it == 70 { 0 } else { 9 * MS }, true), Some((96, 9 * MS)));
}

#[test]
fn jitter_is_no_trend() {
    // The mean change is 1 ms, and lateness below 9/4 of that is taken for jitter.
    let after_jitter = |late: i64| {
        let mut delay = Delay::new(&settings(1, 4 * MS));
        delay.is_replay = true;
        let mut anchor = Anchor::new(&picture(0, 30 * MS), 0, delay);
        let excess = |it: i64| match it {
            ..200 => it % 2 * MS,
            203..206 => 5 * MS,
            _ => late,
        };
        (1..227).for_each(|it| anchor.follow(&picture(it, 30 * MS + excess(it)), 0));
        latency(&anchor, 226).0 - 34 * MS
    };
    assert_eq!([2 * MS, 2600 * US].map(after_jitter), [0, 2600 * US]);
}

#[test]
fn the_schedule_follows_a_drifting_sender_but_not_a_replayed_file() {
    for (is_replay, moved) in [(false, 8001), (true, 0)] {
        let mut delay = Delay::new(&settings(1, 40 * MS));
        delay.is_replay = is_replay;
        let mut anchor = Anchor::new(&picture(0, 50 * MS), 0, delay);
        (1..200).for_each(|it| anchor.follow(&picture(it, 50 * MS + it * 12 * US), 0));
        let before = anchor.start();
        anchor.follow(&picture(200, 50 * MS + 2400 * US), 0);
        assert_eq!(anchor.start() - before - PERIOD, moved);
    }
}

/// Follows a sender whose transit is given for each picture. Returns the drift and the offset after each.
fn follow(transit: impl Fn(i64) -> i64, pictures: i64, is_locked: bool) -> (Drift, Vec<i64>) {
    let sample = |number| Sample { time: START + number * PERIOD, transit: 7 * MS + transit(number) };
    let (mut drift, mut offsets) = (Drift::new(sample(0)), vec![0]);
    for number in 1..pictures {
        let offset = offsets[offsets.len() - 1];
        offsets.push(offset + drift.follow(sample(number), PERIOD, 3 * MS + offset, is_locked));
    }
    (drift, offsets)
}

#[test]
fn drift_is_measured_and_followed_by_no_more_than_400_ppm() {
    for (ppm, is_locked) in [(100, false), (-100, false), (20, true), (-20, true)] {
        let (drift, offsets) = follow(|it| it * 20 * ppm, 3000, is_locked);
        assert_eq!((drift.ppb, offsets[2999] - offsets[2899]), (1000 * ppm, 2000 * ppm));
        assert!((offsets[2999] - 2999 * 20 * ppm).abs() <= 10 * 20 * ppm.abs() * 2);
    }
    for sign in [1, -1] {
        let (drift, offsets) = follow(|it| it * 20 * 600 * sign, 1000, false);
        assert_eq!((drift.ppb, offsets[999] - offsets[998]), (250_000 * sign, 8001 * sign));
    }
}

#[test]
fn jitter_is_no_drift_and_a_locked_sender_rides_out_a_step() {
    let jitter = |it: i64| it * 7 % 11 * 100 * US;
    let is_shown = |transit: &dyn Fn(i64) -> i64, is_locked| follow(transit, 2000, is_locked).0.is_shown;
    assert!(!is_shown(&jitter, false) && !is_shown(&jitter, true));
    let step = |by| move |it| if it < 500 { 0 } else { by };
    assert_eq!([17 * US, 17 * US + 1].map(|by| is_shown(&step(by), false)), [false, true]);
    assert!(!is_shown(&step(MS), true) && !is_shown(&step(-MS), true));
    assert_eq!(follow(step(100 * US), 540, true).0.ppb, 0);
    // An eighth of the jitter is noise too.
    assert_eq!(
        [142 * US, 143 * US].map(|by| is_shown(&|it| jitter(it) + step(by)(it), false)),
        [false, true]
    );
    // Two steps one way are drift, and so is a creep that adds up to four times the noise.
    let two = |first, second| is_shown(&|it| step(first)(it) + step(second)(it - 150), true);
    assert_eq!([two(MS, MS), two(-MS, -MS), two(MS, -MS)], [true, true, false]);
    assert_eq!([68, 69].map(|most| is_shown(&|it| (it / 20).min(most) * US, true)), [false, true]);
}

#[test]
fn more_jitter_takes_a_longer_window() {
    let first_window = |jitter: i64| {
        let offsets = follow(|it| it % 2 * jitter - it * US * 2, 1200, false).1;
        offsets.iter().position(|&offset| offset != 0).unwrap()
    };
    assert!(first_window(0) < 50 && (160..=200).contains(&first_window(MS)), "{}", first_window(MS));
}

#[test]
fn a_picture_catches_up_at_107_percent_of_its_rate_and_bursts_within_cmax() {
    let limits = |pacing, peak, expected, queued| {
        let (period, period_is_guess) = (PERIOD as Nanos, false);
        let mut plan = Plan {
            start: 0,
            end: 0,
            period,
            period_is_guess,
            queued,
            sent: 0,
            expected,
            ended: false,
            spacing: 0,
            min_spacing: 0,
            burst: 0,
        };
        plan.set_limits(pacing, peak);
        (plan.min_spacing, plan.burst / plan.min_spacing + 3)
    };
    assert_eq!([Pacing::Narrow, Pacing::Wide].map(|it| limits(it, 0, 1000, 0)), [(18_692, 4), (18_692, 16)]);
    assert_eq!([Pacing::Narrow, Pacing::Wide].map(|it| limits(it, 8640, 100, 0)), [(2164, 10), (2164, 20)]);
    // An eighth of the forecast that has yet to come is doubted, once earlier pictures have shown a rate.
    assert_eq!(limits(Pacing::Narrow, 500, 1100, 300).0, 18_692);
}

/// A pacer, and when its packets have left.
struct Bench {
    pacer: Pacer<Vec<u8>>,
    port: Port,
    counters: Counters,
}

/// Each packet's due time and departure, after `START`.
#[derive(Default)]
struct Port(Vec<(Option<i64>, i64)>);

impl Io for Port {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        None
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        self.0.push((packet.due.map(|due| due as i64 - START), packet.departure as i64 - START));
    }
}

fn packet() -> Outgoing<Vec<u8>> {
    Outgoing {
        buffer: Vec::new(),
        rtp_len: 16,
        data_len: 0,
        data_sum: None,
        arrived: 0,
        due: None,
        departure: START as Nanos,
    }
}

impl Bench {
    fn new(settings: &Settings) -> Self {
        Self { pacer: Pacer::new(settings, None), port: Port::default(), counters: Counters::default() }
    }

    fn at<T>(&mut self, time: i64, work: impl FnOnce(&mut Pacer<Vec<u8>>, &mut Step<'_, Port>) -> T) -> T {
        let now = (START + time) as Nanos;
        work(
            &mut self.pacer,
            &mut Step::new(&mut self.port, &mut self.counters, &mut None, StreamId(0), now, 0, false),
        )
    }

    /// A picture of `packets`, all at once, of which `forecast` were expected.
    fn begin(&mut self, time: PictureTime, forecast: u32, packets: u32) {
        self.at(time.arrived as i64 - START, |pacer, step| {
            pacer.event(OutputEvent::PictureStart(&time, forecast), step);
            (0..packets).for_each(|_| pacer.push(packet(), step));
        });
    }

    fn event(&mut self, event: OutputEvent<'_>) {
        self.at(0, |pacer, step| pacer.event(event, step));
    }

    fn whole(&mut self, time: PictureTime, packets: u32) {
        self.begin(time, packets, packets);
        self.event(OutputEvent::PictureEnd);
    }

    /// Sends all that waits, and returns the departures in microseconds.
    fn drain(&mut self) -> Vec<i64> {
        while let Some(time) = self.pacer.next_departure() {
            self.at(time as i64 - START, |pacer, step| pacer.depart(time, step));
        }
        self.port.0.drain(..).map(|it| it.1 / US).collect()
    }
}

#[test]
fn what_is_left_of_a_picture_is_spread_over_what_is_left_of_its_period() {
    let mut bench = Bench::new(&settings(1, 2 * MS));
    bench.begin(picture(0, 0), 4, 2);
    assert_eq!((bench.pacer.held(), bench.drain()), (2, vec![2000, 7000]));
    bench.event(OutputEvent::Forecast(7));
    bench.at(0, |pacer, step| (0..5).for_each(|_| pacer.push(packet(), step)));
    // It has not ended, so one more is coming.
    assert_eq!(bench.drain()[..2], [12_000, 13_666]);
    bench.event(OutputEvent::PictureEnd);

    // Without a forecast a picture is like the last, or has 1000 packets.
    bench.begin(picture(3, 0), 0, 2);
    assert_eq!(bench.drain(), [62_000, 64_857]);
    bench.event(OutputEvent::PictureEnd);
    bench.event(OutputEvent::NewFormat);
    bench.begin(picture(6, 0), 0, 2);
    assert_eq!((bench.drain(), bench.counters.packets_late), (vec![122_000, 122_020], 0));
}

#[test]
fn a_picture_is_over_before_the_next_begins() {
    let mut bench = Bench::new(&settings(1, 30 * MS));
    let guessed = |picture| PictureTime { period_is_guess: true, ..picture };
    bench.whole(guessed(picture(0, 0)), 4);
    bench.whole(PictureTime { period: 10 * MILLISECOND, ..stamped(-900, picture(1, -10 * MS)) }, 4);
    assert_eq!(bench.drain(), [30_000, 32_500, 35_000, 37_500, 40_000, 42_500, 45_000, 47_500]);
}

#[test]
fn only_a_guessed_period_is_corrected_by_the_next_picture() {
    let spacing = |period_is_guess| {
        let mut bench = Bench::new(&settings(1, 30 * MS));
        bench.whole(PictureTime { period_is_guess, ..picture(0, 0) }, 100);
        bench.whole(PictureTime { period: 10 * MILLISECOND, ..stamped(-900, picture(1, -10 * MS)) }, 100);
        let times = bench.drain();
        times[50] - times[49]
    };
    assert_eq!([true, false].map(spacing), [100, 187]);
}

#[test]
fn a_packet_that_waits_behind_another_is_routine() {
    let mut bench = Bench::new(&settings(1, 2 * MS));
    bench.begin(picture(0, 0), 4, 0);
    let mut is_routine = || bench.at(0, |pacer, step| (pacer.push(packet(), step), step.routine).1);
    assert_eq!([is_routine(), is_routine()], [false, true]);
}

#[test]
fn a_late_picture_catches_up_and_its_packets_are_counted() {
    for period_is_guess in [false, true] {
        let mut bench = Bench::new(&settings(1, 2 * MS));
        bench.whole(picture(0, 0), 1000);
        bench.drain();
        bench.whole(PictureTime { period_is_guess, ..picture(1, 3 * MS) }, 1000);
        let times = bench.drain();
        assert_eq!((&times[..4], times[999]), (&[23_000, 23_000, 23_018, 23_037][..], 41_980));
        // It gains 1.3 us a packet, and is late until it is within a packet's spacing.
        assert_eq!(bench.counters.packets_late, if period_is_guess { 0 } else { 736 });
    }
}

#[test]
fn the_rate_of_a_large_picture_is_forgotten_slowly() {
    let mut bench = Bench::new(&settings(1, 2 * MS));
    bench.whole(picture(0, 0), 1024);
    bench.drain();
    bench.whole(picture(1, 19 * MS), 100);
    // 1008 packets at 107% are 18.5 us apart.
    assert_eq!(bench.drain()[..12].last(), Some(&39_185));
}

#[test]
fn a_full_buffer_sends_early() {
    let mut bench = Bench::new(&Settings { cap: 3, ..settings(1, 2 * MS) });
    bench.whole(picture(0, 0), 6);
    assert_eq!((bench.pacer.held(), bench.counters.packets_early), (4, 2));
    assert!(bench.at(SECOND as i64, Pacer::send_early) && bench.counters.packets_early == 2);
    bench.drain();
    assert!(!bench.at(0, Pacer::send_early));

    let mut bench = Bench::new(&settings(1, 2 * MS));
    bench.pacer.expect_replay();
    for number in 0..520 {
        assert_eq!(bench.pacer.is_crowded(), number > 256);
        bench.whole(picture(number, -number * (PERIOD - MS)), 1);
    }
    assert_eq!((bench.pacer.held(), bench.pacer.schedule().unwrap().timestamp_delay_ns), (512, 2 * MS));
}

#[test]
fn a_packet_of_no_picture_leaves_at_its_time_or_at_once() {
    let mut bench = Bench::new(&Settings { cap: 2, ..Settings::new(Mode::Passthrough, 1) });
    for due in [5 * MS, -10 * US, -MS, -10 * US - 1] {
        bench.at(0, |pacer, step| pacer.hold(packet(), (START + due) as Nanos, step));
    }
    assert_eq!((&bench.port.0[..], bench.counters.packets_early), (&[(Some(5 * MS), 0)][..], 1));
    bench.at(5 * MS, |pacer, step| (0..3).for_each(|_| pacer.depart(step.now, step)));
    assert_eq!((bench.port.0[3].0, bench.counters.packets_late), (Some(-10 * US - 1), 2));

    // Unpaced video is not held at all.
    let mut bench = Bench::new(&Settings::new(Mode::Slice, 1));
    bench.whole(picture(0, 0), 3);
    assert_eq!((bench.port.0.len(), bench.pacer.schedule().is_none()), (3, true));
}

#[test]
fn a_remembered_spacing_is_always_the_exact_quotient() {
    let mut bench = Bench::new(&settings(1, 2 * MS));
    bench.begin(picture(0, 0), 4, 0);
    bench.at(0, |pacer, _| {
        let plan = pacer.plans.front_mut().unwrap();
        for (time, packets) in
            [(100, 7), (86, 6), (90, 6), (89, 6), (83, 6), (0, 1), (1 << 40, 3), (1 << 40, 3)]
        {
            assert_eq!(plan.spread(time, packets), time / u64::from(packets));
        }
    });
}
