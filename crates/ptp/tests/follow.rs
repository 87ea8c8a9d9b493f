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

fn run(follower: &mut Follower, milliseconds: std::ops::Range<u64>, master: Option<u8>) {
    run_with(follower, milliseconds, master, 0, tai);
}

/// Each Sync is read `late`.
fn run_with(
    follower: &mut Follower,
    milliseconds: std::ops::Range<u64>,
    master: Option<u8>,
    late: u64,
    tai: impl Fn(u64) -> u64,
) {
    for tick in milliseconds.step_by(5) {
        let now = tick * MS;
        while let Some(transmit) = follower.poll(now) {
            follower.sent(now);
            let request = &transmit.frame[Udp::parse(&transmit.frame).unwrap().payload];
            let sequence = u16::from_be_bytes([request[30], request[31]]);
            if let Some(domain) = master {
                follower.receive(
                    &message(9, domain, sequence, tai(now + PATH), &request[20..30]),
                    now + 3 * PATH,
                );
            }
        }
        let Some(domain) = master.filter(|_| tick % 125 == 0) else { continue };
        let sequence = (tick / 125) as u16;
        follower.receive(&message(0, domain, sequence, tai(now + MS), &[]), now + MS + PATH + late);
        if tick % 250 == 0 {
            let announce = [0, 37, 0, 1, 6, 0x21, 0, 0, 1, 2, 0, 0, 0xFF, 0xFE, 0, 0, 9, 0, 0, 0x20];
            follower.receive(&message(11, domain, sequence / 2, 0, &announce), now + 2 * MS);
        }
    }
}

fn error(follower: &Follower, now: u64) -> u64 {
    now.wrapping_add_signed(follower.tai_offset(now).unwrap()).abs_diff(tai(now))
}

#[test]
fn follows_its_own_domain_holds_over_and_follows_again() {
    let mut follower = Follower::new(Mac([2, 0, 0, 0, 0, 1]), [192, 0, 2, 1].into(), 127);
    run(&mut follower, 0..10_000, Some(0));
    assert_eq!((follower.status().state, follower.tai_offset(0)), (Phase::Listening, None));

    run(&mut follower, 10_000..70_000, Some(127));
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

    run(&mut follower, 130_000..190_000, Some(127));
    assert_eq!(follower.status().state, Phase::Following);
    assert!(error(&follower, 190_000 * MS) < 1000);
}

fn following() -> Follower {
    let mut follower = Follower::new(Mac([2, 0, 0, 0, 0, 1]), [192, 0, 2, 1].into(), 127);
    run(&mut follower, 0..60_000, Some(127));
    follower
}

#[test]
fn messages_that_a_stall_has_delayed_do_not_move_the_clock() {
    let mut follower = following();
    for (start, late) in [(60_000, 2 * MS), (62_000, 4 * MS), (64_000, 30 * MS)] {
        run_with(&mut follower, start..start + 505, Some(127), late, tai);
        assert!(error(&follower, (start + 505) * MS) < 1000, "{}", error(&follower, (start + 505) * MS));
        run(&mut follower, start + 550..start + 2000, Some(127));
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
            run_with(&mut follower, milliseconds, Some(127), 0, jumped);
            let off = now.wrapping_add_signed(follower.tai_offset(now).unwrap()).abs_diff(jumped(now));
            assert!(off < most, "{off} ns off after a jump of {jump}");
        }
    }
}
