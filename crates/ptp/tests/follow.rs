//! Tests the follower against a simulated one-step grandmaster, on a virtual clock.

use wire::{Mac, Route, Udp};
use xsgate_ptp::{Follower, GROUP, Phase};

const MS: u64 = 1_000_000;
const PATH: u64 = 40_000;

/// The master's clock runs 30 ppm faster than the gateway's.
fn tai(now: u64) -> u64 {
    1_800_000_000_000 * MS + now + now * 30 / 1_000_000
}

fn message(kind: u8, domain: u8, sequence: u16, time: u64, rest: &[u8]) -> Vec<u8> {
    let mut bytes = vec![kind, 2, 0, 44 + rest.len() as u8, domain, 0, 0, 8];
    bytes.extend([0; 12].iter().chain(&[2, 0, 0, 0xFF, 0xFE, 0, 0, 9, 0, 1]).chain(&sequence.to_be_bytes()));
    bytes.extend([0, 0xFD].iter().chain(&(time / (1000 * MS)).to_be_bytes()[2..]));
    bytes.extend(((time % (1000 * MS)) as u32).to_be_bytes().iter().chain(rest));
    let port = if kind == 0 { 319 } else { 320 };
    let (source, destination) =
        (format!("192.0.2.9:{port}").parse().unwrap(), format!("{GROUP}:{port}").parse().unwrap());
    Route {
        source_mac: Mac::default(),
        destination_mac: Mac::of_group(GROUP),
        source,
        destination,
        vlan: None,
        dscp: 0,
        ttl: 1,
    }
    .frame(&bytes)
}

#[derive(Clone, Copy)]
struct Master {
    domain: u8,
    /// The Delay_Req interval that it asks for, if it answers at all.
    delay_interval_log2: Option<i8>,
    vlan: Option<u16>,
}

const MASTER: Master = Master { domain: 127, delay_interval_log2: Some(-3), vlan: None };

impl Master {
    fn frame(&self, kind: u8, sequence: u16, time: u64, rest: &[u8]) -> Vec<u8> {
        let mut frame = message(kind, self.domain, sequence, time, rest);
        frame[42 + 33] = self.delay_interval_log2.filter(|_| kind == 9).unwrap_or(-3) as u8;
        frame.splice(
            12..12,
            self.vlan.into_iter().flat_map(|vlan| (0x8100_0000 | u32::from(vlan)).to_be_bytes()),
        );
        frame
    }
}

/// Returns the number of Delay_Req messages.
fn run(follower: &mut Follower, milliseconds: std::ops::Range<u64>, master: Option<Master>) -> usize {
    run_with(follower, milliseconds, master, 0, tai)
}

/// Each Sync is read `late`.
fn run_with(
    follower: &mut Follower,
    milliseconds: std::ops::Range<u64>,
    master: Option<Master>,
    late: u64,
    tai: impl Fn(u64) -> u64,
) -> usize {
    let mut requests = 0;
    for tick in milliseconds.step_by(5) {
        let now = tick * MS;
        while let Some(transmit) = follower.poll(now) {
            follower.sent(now);
            requests += 1;
            let udp = Udp::parse(&transmit.frame).unwrap();
            let request = &transmit.frame[udp.payload];
            let sequence = u16::from_be_bytes([request[30], request[31]]);
            if let Some(master) = master.filter(|it| it.delay_interval_log2.is_some() && it.vlan == udp.vlan)
            {
                follower
                    .receive(&master.frame(9, sequence, tai(now + PATH), &request[20..30]), now + 3 * PATH);
            }
        }
        let Some(master) = master.filter(|_| tick % 125 == 0) else { continue };
        let sequence = (tick / 125) as u16;
        follower.receive(&master.frame(0, sequence, tai(now + MS), &[]), now + MS + PATH + late);
        if tick % 250 == 0 {
            let announce = [0, 37, 0, 1, 6, 0x21, 0, 0, 1, 2, 0, 0, 0xFF, 0xFE, 0, 0, 9, 0, 0, 0x20];
            follower.receive(&master.frame(11, sequence / 2, 0, &announce), now + 2 * MS);
        }
    }
    requests
}

fn follower() -> Follower {
    Follower::new(Mac([2, 0, 0, 0, 0, 1]), [192, 0, 2, 1].into(), 127)
}

fn error(follower: &Follower, now: u64) -> u64 {
    now.wrapping_add_signed(follower.tai_offset(now).unwrap()).abs_diff(tai(now))
}

#[test]
fn follows_its_own_domain_holds_over_and_follows_again() {
    let mut follower = follower();
    run(&mut follower, 0..10_000, Some(Master { domain: 0, ..MASTER }));
    assert_eq!((follower.status().state, follower.tai_offset(0)), (Phase::Listening, None));

    run(&mut follower, 10_000..70_000, Some(MASTER));
    let status = follower.status();
    assert_eq!(
        (status.state, status.grandmaster.as_deref()),
        (Phase::Following, Some("02-00-00-FF-FE-00-00-09"))
    );
    assert!(
        error(&follower, 70_000 * MS) < 1000 && status.path_delay_ns.unwrap().abs_diff(PATH as i64) < 1000,
        "{status:?}"
    );

    // Left to itself, the gateway's clock would be 1.8 ms off after this minute.
    run(&mut follower, 70_000..130_000, None);
    assert_eq!(follower.status().state, Phase::Holdover);
    assert!(error(&follower, 130_000 * MS) < 20_000);

    run(&mut follower, 130_000..190_000, Some(MASTER));
    assert_eq!(follower.status().state, Phase::Following);
    assert!(error(&follower, 190_000 * MS) < 1000);
}

fn following() -> Follower {
    let mut follower = follower();
    run(&mut follower, 0..60_000, Some(MASTER));
    follower
}

#[test]
fn messages_that_a_stall_has_delayed_do_not_move_the_clock() {
    let mut follower = following();
    for (start, late) in [(60_000, 2 * MS), (62_000, 4 * MS), (64_000, 30 * MS)] {
        run_with(&mut follower, start..start + 505, Some(MASTER), late, tai);
        assert!(error(&follower, (start + 505) * MS) < 1000, "{}", error(&follower, (start + 505) * MS));
        run(&mut follower, start + 550..start + 2000, Some(MASTER));
    }
}

#[test]
fn a_long_stall_soon_after_a_short_one_does_not_move_the_clock() {
    let mut follower = following();
    let sync = |tick: u64| message(0, 127, (tick / 125) as u16, tai(tick * MS), &[]);
    follower.receive(&sync(60_000), 60_002 * MS);
    for tick in (60_125..61_200).step_by(125) {
        follower.receive(&sync(tick), 61_200 * MS);
    }
    assert!(error(&follower, 61_200 * MS) < 1000, "{}", error(&follower, 61_200 * MS));
}

#[test]
fn a_master_whose_time_jumps_is_followed() {
    for jump in [5, -5, 37_000, -37_000].map(|milliseconds| milliseconds * MS as i64) {
        let (mut follower, jumped) = (following(), |now| tai(now).wrapping_add_signed(jump));
        for (milliseconds, most) in [(60_000..62_000, MS), (62_000..120_000, 1000)] {
            let now = milliseconds.end * MS;
            run_with(&mut follower, milliseconds, Some(MASTER), 0, jumped);
            let off = now.wrapping_add_signed(follower.tai_offset(now).unwrap()).abs_diff(jumped(now));
            assert!(off < most, "{off} ns off after a jump of {jump}");
        }
    }
}

#[test]
fn sync_without_delay_responses_is_not_following() {
    let (mut follower, deaf) = (follower(), Some(Master { delay_interval_log2: None, ..MASTER }));
    let state = |follower: &Follower| (follower.status().state, follower.lacks_delay_responses());
    run(&mut follower, 0..2000, deaf);
    assert_eq!(state(&follower), (Phase::Listening, false));
    run(&mut follower, 2000..10_000, deaf);
    assert_eq!((state(&follower), follower.tai_offset(0)), ((Phase::Listening, true), None));

    run(&mut follower, 10_000..70_000, Some(MASTER));
    assert!(state(&follower) == (Phase::Following, false) && error(&follower, 70_000 * MS) < 1000);
    run(&mut follower, 70_000..73_500, deaf);
    assert_eq!((state(&follower), follower.status().offset_ns), ((Phase::Holdover, true), None));
    run(&mut follower, 73_500..130_000, deaf);
    assert!(error(&follower, 130_000 * MS) < 20_000, "{}", error(&follower, 130_000 * MS));
    run(&mut follower, 130_000..140_000, None);
    assert_eq!(state(&follower), (Phase::Holdover, false));
}

#[test]
fn delay_requests_follow_the_masters_interval() {
    // A unicast response has 127, which asks for nothing.
    for (interval, requests) in [(-5, 2800..4000), (0, 95..145), (2, 20..40), (127, 850..1050)] {
        let (mut follower, master) =
            (follower(), Some(Master { delay_interval_log2: Some(interval), ..MASTER }));
        run(&mut follower, 0..30_000, master);
        let mut sent = 0;
        for second in 30..150 {
            sent += run(&mut follower, second * 1000..second * 1000 + 1000, master);
            assert_eq!(follower.status().state, Phase::Following, "{interval}, at {second} s");
        }
        let error = error(&follower, 150_000 * MS);
        assert!(requests.contains(&sent) && error < 1000, "{interval}: {sent} requests, {error} ns off");
    }
}

#[test]
fn with_a_vlan_only_the_master_on_that_vlan_is_followed() {
    let mut follower = follower();
    follower.set_vlan(Some(100));
    for (start, vlan) in [(0, None), (10_000, Some(101))] {
        assert_eq!(run(&mut follower, start..start + 10_000, Some(Master { vlan, ..MASTER })), 0);
    }
    run(&mut follower, 20_000..80_000, Some(Master { vlan: Some(100), ..MASTER }));
    assert!(follower.status().state == Phase::Following && error(&follower, 80_000 * MS) < 1000);
}
