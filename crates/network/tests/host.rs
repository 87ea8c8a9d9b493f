//! ARP and IGMP on a virtual clock. Tests of the binary run them against the kernel.

use std::net::Ipv4Addr;

use wire::{Ipv4, Mac, checksum};
use xsgate_network::{Host, Membership, Neighbour, Reach};

const SECOND: u64 = 1_000_000_000;

fn host(number: u8) -> Host {
    Host::new(Mac([2, 0, 0, 0, 0, number]), Ipv4Addr::new(192, 0, 2, number))
}

fn member(group: u8, source: Option<u8>) -> Membership {
    Membership {
        vlan: None,
        group: Ipv4Addr::new(239, 1, 1, group),
        source: source.map(|last| Ipv4Addr::new(192, 0, 2, last)),
    }
}

/// Each message without its checksum, which must be right.
fn said(frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let message = |frame: Vec<u8>| {
        let ip = Ipv4::parse(&frame).unwrap();
        assert_eq!((ip.ttl, &frame[34..38], checksum(&[&frame[14..38]])), (1, &[0x94, 4, 0, 0][..], 0));
        let message = &frame[ip.payload];
        assert_eq!(checksum(&[message]), 0);
        [&message[..1], &message[4..]].concat()
    };
    frames.into_iter().map(message).collect()
}

fn query(message: &[u8]) -> Vec<u8> {
    let [high, low] = checksum(&[message]).to_be_bytes();
    let ip = [0x45, 0, 0, 20 + message.len() as u8, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 224, 0, 0, 1];
    [&[1, 0, 0x5E, 0, 0, 1, 2, 0, 0, 0, 0, 9, 8, 0][..], &ip, &message[..2], &[high, low], &message[4..]]
        .concat()
}

#[test]
fn joins_twice_answers_a_querier_without_an_address_and_leaves() {
    let mut host = host(1);
    let report = |any: u8, specific: u8| {
        vec![0x22, 0, 0, 0, 2, any, 0, 0, 0, 239, 1, 1, 1, specific, 0, 0, 1, 239, 1, 1, 2, 192, 0, 2, 7]
    };
    host.want_groups(&[member(1, Some(3)), member(1, None), member(2, Some(7))], 0);
    assert_eq!(
        [0, SECOND, 2 * SECOND].map(|now| said(host.poll(now))),
        [vec![report(4, 5)], vec![report(4, 5)], vec![]]
    );

    host.receive(&query(&[0x11, 10, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0]), 5 * SECOND);
    assert_eq!(said(host.poll(6 * SECOND)), [report(2, 1)]);
    host.receive(&query(&[0x11, 10, 0, 0, 239, 9, 9, 9, 2, 125, 0, 0]), 7 * SECOND);
    assert!(host.poll(9 * SECOND).is_empty(), "a query for another group");

    host.link_up(10 * SECOND);
    assert_eq!(said(host.poll(10 * SECOND).split_off(1)), [report(4, 5)]);
    assert_eq!(said(host.leave(20 * SECOND)), [report(3, 6), report(3, 6)]);
}

#[test]
fn falls_back_to_version_2_while_such_a_querier_is_heard() {
    let mut host = host(1);
    host.want_groups(&[member(2, Some(7))], 0);
    host.poll(SECOND);
    host.receive(&query(&[0x11, 100, 0, 0, 0, 0, 0, 0]), 2 * SECOND);
    assert_eq!(said(host.poll(4 * SECOND)), [[0x16, 239, 1, 1, 2]]);
    host.want_groups(&[], 5 * SECOND);
    assert_eq!(said(host.poll(6 * SECOND)), [[0x17, 239, 1, 1, 2]; 2]);
    host.want_groups(&[member(2, None)], 300 * SECOND);
    assert_eq!(said(host.poll(300 * SECOND))[0][0], 0x22);
}

#[test]
fn only_a_general_query_takes_the_source_filter_away() {
    let mut host = host(1);
    let unfiltered = |host: &Host, seconds: u64| Vec::from_iter(host.unfiltered_vlans(seconds * SECOND));
    host.want_groups(&[member(2, Some(7))], 0);
    host.poll(SECOND);
    host.receive(&query(&[0x11, 10, 0, 0, 239, 1, 1, 2]), 2 * SECOND);
    assert_eq!((said(host.poll(4 * SECOND))[0][0], unfiltered(&host, 4)), (0x22, vec![]));

    host.receive(&query(&[0x11, 100, 0, 0, 0, 0, 0, 0]), 5 * SECOND);
    assert_eq!((unfiltered(&host, 5), unfiltered(&host, 266)), (vec![None], vec![]));
    host.want_groups(&[member(2, None)], 6 * SECOND);
    assert_eq!(unfiltered(&host, 6), [], "a group without a source has no filter to lose");
}

#[test]
fn a_thousand_groups_are_reported_in_frames_that_fit() {
    let mut host = host(1);
    let groups: Vec<_> = (0..1024)
        .map(|number| Membership { group: Ipv4Addr::from_bits(0xEF00_0000 + number), ..member(0, Some(7)) })
        .collect();
    host.want_groups(&groups, 0);
    let frames = host.poll(0);
    assert!(frames.iter().all(|frame| frame.len() <= 14 + 576));
    assert_eq!(said(frames).iter().map(|report| usize::from(report[4])).sum::<usize>(), 1024);
}

#[test]
fn a_neighbour_is_found_refreshed_missed_and_found_again_elsewhere() {
    let neighbour = Neighbour { vlan: Some(5), address: Ipv4Addr::new(192, 0, 2, 2) };
    let mut us = host(1);
    us.want_neighbours(&[neighbour].into());
    let mut run = |seconds: std::ops::Range<u64>, mut them: Option<Host>| {
        let mut requests = 0;
        for now in (seconds.start * 10..seconds.end * 10).map(|tenth| tenth * SECOND / 10) {
            for request in us.poll(now) {
                requests += 1;
                for them in &mut them.iter_mut() {
                    them.receive(&request, now);
                    them.poll(now).iter().for_each(|reply| us.receive(reply, now));
                }
            }
        }
        (us.reach(neighbour), requests)
    };
    let (first, second) = (Mac([2, 0, 0, 0, 0, 2]), Mac([2, 0, 0, 0, 0, 9]));
    assert_eq!(run(0..2, Some(host(3))).0, Reach { mac: None, silent: true });
    assert_eq!(run(2..60, Some(host(2))), (Reach { mac: Some(first), silent: false }, 3));
    assert_eq!(run(60..90, None).0, Reach { mac: Some(first), silent: true });
    assert_eq!(
        run(90..92, Some(Host::new(second, neighbour.address))).0,
        Reach { mac: Some(second), silent: false }
    );
}
