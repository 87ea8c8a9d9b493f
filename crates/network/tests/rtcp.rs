//! A sender and a receiver, stepped on a virtual clock.

use xsgate_network::rtcp::{Received, Receiver, Sender, Sent, Trip};

const MS: u64 = 1_000_000;

#[derive(Clone, Copy)]
struct Path {
    one_way: u64,
    /// How many of every thousand packets are lost.
    lost: u64,
    /// Whether anything reaches the receiver.
    delivers: bool,
    reports_return: bool,
    sequence_advances: bool,
}

const CLEAR: Path =
    Path { one_way: 10 * MS, lost: 0, delivers: true, reports_return: true, sequence_advances: true };

struct Link {
    sender: Sender,
    receiver: Receiver,
    sent: Sent,
    received: Received,
    now: u64,
}

impl Link {
    fn new() -> Self {
        fastrand::seed(1);
        let (sender, receiver) =
            (Sender::new("a@192.0.2.1".into(), true, 0), Receiver::new("b@192.0.2.2".into(), 0));
        Self {
            sender,
            receiver,
            sent: Sent { ssrc: 7, ..Sent::default() },
            received: Received { ssrc: 7, ..Received::default() },
            now: 0,
        }
    }

    /// Runs the session at 20,000 packets a second, which is 230 Mb/s.
    fn run(&mut self, seconds: u64, path: Path) -> Option<Trip> {
        for _ in 0..seconds * 20 {
            self.now += 50 * MS;
            if self.sender.trip().is_none() {
                self.sent.packets += 1000;
            }
            if self.sender.trip().is_none() && path.delivers {
                self.received.packets += 1000 - path.lost;
                self.received.lost += path.lost;
                self.received.highest_sequence += 1000 * u32::from(path.sequence_advances);
            }
            if let Some(report) =
                self.sender.poll(&self.sent, self.now, 1_800_000_000_000 * MS + self.now, false)
                && path.delivers
            {
                self.receiver.receive(&report, 7, self.now + path.one_way);
            }
            let report = self.receiver.poll(&self.received, self.now + path.one_way, false);
            report
                .filter(|_| path.reports_return)
                .inspect(|report| self.sender.receive(report, self.now + 2 * path.one_way));
        }
        self.sender.trip()
    }
}

#[test]
fn the_sender_learns_loss_and_round_trip_and_hears_the_goodbye() {
    let mut link = Link::new();
    assert_eq!(link.run(120, Path { one_way: MS, lost: 20, ..CLEAR }), None);
    let bye = link
        .receiver
        .poll(&Received { packets: u64::from(u32::MAX), ..link.received }, link.now + MS, true)
        .unwrap();
    let far_end = link.sender.far_end().unwrap();
    assert_eq!(far_end.fraction_lost, 5.0 / 256.0);
    assert!(
        far_end.round_trip_ns.unwrap().abs_diff(2 * MS) < 20_000 && (20..40).contains(&far_end.reports),
        "{far_end:?}"
    );
    link.sender.receive(&bye, link.now + 2 * MS);
    assert_eq!(link.sender.far_end().map(|far| (far.said_bye, far.packets_lost)), Some((true, 48_000)));
}

#[test]
fn each_breaker_trips_on_its_own_fault_only() {
    assert_eq!(Link::new().run(120, CLEAR), None);
    assert_eq!(Link::new().run(25, Path { lost: 8, ..CLEAR }), Some(Trip::Congestion));
    assert_eq!(Link::new().run(40, Path { sequence_advances: false, ..CLEAR }), Some(Trip::MediaTimeout));

    let (mut link, deaf) = (Link::new(), Path { reports_return: false, ..CLEAR });
    assert_eq!((link.run(14, deaf), link.run(2, deaf)), (None, Some(Trip::RtcpTimeout)));
    assert_eq!((link.run(10, CLEAR), link.run(15, CLEAR)), (Some(Trip::RtcpTimeout), None));
}

#[test]
fn empty_receiver_reports_do_not_restart_an_output() {
    let (mut link, broken) = (Link::new(), Path { delivers: false, ..CLEAR });
    assert_eq!((link.run(30, CLEAR), link.run(25, broken)), (None, Some(Trip::RtcpTimeout)));
    let stopped_at = link.sent.packets;
    assert_eq!((link.run(120, broken), link.sent.packets), (Some(Trip::RtcpTimeout), stopped_at));
    assert_eq!((link.run(15, CLEAR), link.run(120, CLEAR)), (None, None));
}

#[test]
fn a_sender_report_gives_the_timestamp_of_its_own_instant() {
    let mut sender = Sender::new("a".into(), false, 0);
    let sent =
        |now: u64| Sent { ssrc: 7, packets: now, payload_bytes: 0, timestamp: ((now / MS * 48) as u32, now) };
    sender.poll(&sent(4000 * MS), 4000 * MS, 0, true).unwrap();
    let report = sender.poll(&sent(9000 * MS), 9100 * MS, 0, true).unwrap();
    assert_eq!((report[1], &report[16..20]), (200, &(9100u32 * 48).to_be_bytes()[..]));
}
