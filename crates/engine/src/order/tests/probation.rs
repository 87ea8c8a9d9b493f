use super::super::probation::{Candidate, Probation};
use super::*;

/// A leg's probation beside a stream of 2000 packets.
struct Bench(Probation<Vec<u8>>, Timeline);

impl Bench {
    fn new(stream: fn(u64) -> Sent) -> Self {
        let settings = Settings { preallocate: false, ..Settings::new(Mode::Slice, 1) };
        Self(Probation::new(&settings, 0), timeline_of((0..2000).map(stream)))
    }

    /// Returns the place of the last packet's candidate.
    fn add(&mut self, is_repeat: bool, packets: impl IntoIterator<Item = Sent>) -> usize {
        let add = |sent: Sent| {
            let at = self.0.find(&sent.label(), is_repeat, sent.rtp.ssrc != 7, sent.time, &self.1);
            self.0.candidates[at].add_evidence(sent.label(), sent.time, 2000, &self.1);
            self.0.extend(at, sent.label(), sent.time);
            at
        };
        packets.into_iter().map(add).fold(0, |_, at| at)
    }

    fn with(stream: fn(u64) -> Sent, is_repeat: bool, packets: impl IntoIterator<Item = Sent>) -> Self {
        let mut bench = Self::new(stream);
        bench.add(is_repeat, packets);
        bench
    }

    fn is_proven(&self, at: usize) -> bool {
        self.0.candidates[at].evidence.is_some_and(|it| it.is_proven)
    }

    fn claims(&self, sent: Sent, own: Sent, is_needed: bool) -> bool {
        self.0.claimant(&sent.label(), &own.label(), (is_needed, true), &self.1).is_some()
    }
}

#[test]
fn a_sender_is_proven_by_the_start_of_a_picture_and_a_few_packets() {
    let is_proven =
        |numbers: &[u64]| Bench::with(video, false, numbers.iter().map(|&it| video(it))).is_proven(0);
    assert!(is_proven(&[0, 1, 2, 3, 4, 5, 6, 7]) && is_proven(&[0, 99]));
    assert!(!is_proven(&[0, 1, 2, 3, 4, 5, 6, 6]) && !is_proven(&[1, 2, 3, 4, 5, 6, 7, 99]));
    let starts =
        Bench::with(video, false, [0, 0, 1, 100].map(video)).0.candidates[0].evidence.unwrap().picture_starts;
    assert_eq!(starts, 2);

    let sparse = |number| audio(number).at(START + number * 10 * MS);
    let is_proven = |stream, is_repeat, count| {
        Bench::with(stream, is_repeat, (0..count).map(|it| audio(it).late(it * SECOND))).is_proven(0)
    };
    assert_eq!([1, 2].map(|count| is_proven(audio, false, count)), [false, true]);
    assert_eq!(
        [(false, 1), (true, 1), (true, 2)].map(|it| is_proven(sparse, it.0, it.1)),
        [true, false, true]
    );
}

#[test]
fn old_packets_prove_a_sender_only_if_they_take_their_time_or_repeat_most_of_the_run() {
    let is_proven = |packets: Vec<Sent>| Bench::with(video, true, packets).is_proven(0);
    assert_eq!([200, 201].map(|count| is_proven((0..count).map(video).collect())), [false, true]);
    assert_eq!(
        [1499, 1500].map(|count| is_proven((0..count).map(|it| video(it).at(START)).collect())),
        [false, true]
    );
    // The time counts from the last jump.
    assert_eq!(
        [63, 64].map(|lost| is_proven(without(0..201, 50..50 + lost).map(video).collect())),
        [true, false]
    );
}

#[test]
fn a_packet_of_the_stream_undoes_the_proof() {
    let mut bench = Bench::with(video, true, (0..250).map(video));
    bench.0.interrupt();
    bench.add(true, (250..450).map(video));
    assert!(!bench.is_proven(0));
    bench.add(true, [video(450)]);
    assert!(bench.is_proven(0));
}

#[test]
fn a_sender_that_goes_on_undoes_the_proof_of_its_later_candidates() {
    let later = |ssrc| (0..8).map(move |it| video(it).jumped(30_000, 0).with_ssrc(ssrc));
    for (is_repeat, count, ssrc, stays) in
        [(false, 8, 7, false), (false, 7, 7, true), (true, 8, 7, true), (false, 8, 9, true)]
    {
        let mut bench = Bench::with(video, is_repeat, (0..count).map(video));
        bench.add(false, later(ssrc));
        bench.add(is_repeat, [video(count)]);
        assert_eq!(bench.is_proven(1), stays);
    }
}

#[test]
fn the_probe_is_the_first_telling_packet_that_the_stream_has_not_passed() {
    let probe = |numbers: [u64; 3]| {
        Bench::with(video, false, numbers.map(video)).0.candidates[0].evidence.unwrap().probe.sequence
    };
    assert_eq!([[1900, 1901, 1902], [1901, 1902, 1903], [1898, 1901, 1902]].map(probe), [1901; 3]);
}

#[test]
fn packets_share_a_candidate_if_they_could_be_one_sender_s() {
    let place = |is_repeat, sent| Bench::with(video, false, [video(5)]).add(is_repeat, [sent]);
    let near = [(4096, 0), (-4096, 0), (1, 18_000), (1, -18_000)].map(|it| video(5).jumped(it.0, it.1));
    let far = [
        video(5).jumped(4097, 0),
        video(6).jumped(0, 18_001),
        video(6).with_ssrc(8),
        Sent { source: 9, ..video(6) },
    ];
    assert_eq!((near.map(|it| place(false, it)), far.map(|it| place(false, it))), ([0; 4], [1; 4]));
    assert_eq!(place(true, video(6)), 1);
}

#[test]
fn of_too_many_candidates_the_latest_stray_is_forgotten() {
    let mut bench = Bench::new(video);
    for ssrc in 10..19 {
        bench.add(false, (0..if ssrc % 4 == 2 { 1 } else { 3 }).map(|it| video(it).with_ssrc(ssrc)));
    }
    assert!(bench.0.candidates.iter().map(|it| it.newest.ssrc).eq([10, 11, 12, 13, 15, 16, 17, 18]));
}

#[test]
fn a_second_sender_is_remembered_across_its_own_jumps_but_not_for_ever() {
    let outlived = |ssrc, is_repeat, count, is_outlived| {
        let mut bench = Bench::with(video, is_repeat, (0..count).map(|it| video(it).with_ssrc(ssrc)));
        bench.0.forget(START - 1, true);
        assert!(bench.0.candidates[0].evidence.is_some() && !bench.0.candidates[0].is_outlived);
        bench.0.forget(START, is_outlived);
        bench
    };
    let cases = [(false, 3, true), (false, 2, true), (true, 3, true), (false, 3, false)];
    assert_eq!(
        cases.map(|it| outlived(9, it.0, it.1, it.2).0.candidates[0].is_outlived),
        [true, false, false, false]
    );

    let is_known = |(old, count), new, pause| {
        let mut bench = outlived(old, false, count, true);
        let at = bench.add(false, [video(2).with_ssrc(new).jumped(30_000, 0).late(pause)]);
        let Candidate { first_seen, is_outlived, .. } = bench.0.candidates[at];
        is_outlived && first_seen == START
    };
    assert_eq!([1030 * MS, 1030 * MS + 1].map(|pause| is_known((9, 3), 9, pause)), [true, false]);
    assert_eq!([is_known((9, 3), 8, 0), is_known((7, 3), 7, 0), is_known((9, 2), 9, 0)], [false; 3]);
}

#[test]
fn a_new_run_claims_the_packets_that_continue_it_better_than_their_leg() {
    let (own, back) = (video(1999), |number| video(number).jumped(-3, 0));
    let mut young = Bench::with(video, false, [back(2000)]);
    young.0.interrupt();
    assert_eq!(
        [back(2003), back(2003).jumped(1, 0), back(2030)].map(|it| young.claims(it, own, true)),
        [true, false, true]
    );
    // A tie goes to the leg if the stream needs the packet.
    let tie = Bench::with(video, false, [video(1951)]);
    assert_eq!([true, false].map(|is_needed| tie.claims(video(1952), video(1951), is_needed)), [false, true]);
    assert_eq!([true, false].map(|is_needed| tie.claims(video(1952), video(1952), is_needed)), [false, true]);
    assert!(!tie.claims(video(1960), video(1959), false));
    young.0.forget(Nanos::MAX, false);
    assert!(!young.claims(back(2003), own, true));

    // Without counters, it takes a packet just ahead, or a run of eight.
    let back = |number| shuffled(number).jumped(-3, 0);
    let claims = |count: u64, sent| {
        Bench::with(shuffled, false, (2000..2000 + count).map(back)).claims(sent, shuffled(1999), true)
    };
    assert_eq!(
        [claims(1, back(2004)), claims(1, back(2005)), claims(7, back(2020)), claims(8, back(2020))],
        [true, false, false, true]
    );
    assert!(!claims(1, back(2101).jumped(-100, 0)));
    let mut opposed = Bench::with(shuffled, false, [back(2000)]);
    opposed.0.interrupt();
    assert!(!opposed.claims(back(2001), shuffled(1999), true));
}

#[test]
fn only_a_loop_claims_an_old_packet_that_the_stream_needs() {
    let claims = |numbers: Range<u64>, is_needed| {
        Bench::with(video, true, numbers.clone().map(video)).claims(
            video(numbers.end),
            video(1999),
            is_needed,
        )
    };
    assert_eq!(
        [claims(0..7, true), claims(0..6, true), claims(8..20, true), claims(8..9, false)],
        [true, false, false, true]
    );

    // At its end it is as near as the leg, and wins if it has mostly had the leg to itself.
    for (opposed_at, wins) in [(24, true), (25, false), (50, false)] {
        let mut bench = Bench::with(video, true, (0..opposed_at).map(video));
        bench.0.interrupt();
        bench.add(true, (opposed_at..50).map(video));
        assert_eq!(bench.claims(video(50), video(49), true), wins);
        assert_eq!(bench.claims(video(50), video(1999), true), opposed_at < 50);
        assert!(
            bench.0.claimant(&video(50).label(), &video(1999).label(), (false, false), &bench.1).is_none()
        );
    }
}

#[test]
fn an_earlier_stray_is_not_the_start_of_a_run() {
    let first = |stray, is_opposed| {
        let mut bench = Bench::with(video, false, [video(stray)]);
        if is_opposed {
            bench.0.interrupt();
        }
        bench.add(false, [video(200)]);
        bench.0.candidates[0].evidence.unwrap().first.sequence
    };
    assert_eq!([first(135, true), first(136, true), first(135, false)], [200, 136, 135]);
}
