//! SRTP, by itself and with the other protections.

use jpegxs::synthetic::Random;
use srtp::Keys;
use tempfile::TempDir;
use wire::FecFormat;
use xsgate_engine::{Channel, Fec};

use super::path::*;
use crate::MS;

pub(super) fn keys(folder: &TempDir, name: &str) -> Keys {
    Keys::generate(&folder.path().join(name), name.len() > 3).unwrap();
    Keys::load(&folder.path().join(name)).unwrap()
}

fn all_three(keys: &Keys) -> Plan {
    Plan::small(Some(Fec::usual(FecFormat::St2022_5)), true, Some(keys))
}

#[test]
fn all_three_combine_with_pairs_and_with_passthrough() {
    let folder = tempfile::tempdir().unwrap();
    let plan = all_three(&keys(&folder, "key"));
    for (transit, is_passthrough) in
        [(vec![20 * MS], false), (vec![20 * MS], true), (vec![30 * MS, 10 * MS], false)]
    {
        let percent = if transit.len() == 2 { 15.0 } else { 5.0 };
        let path =
            carry(&Plan { transit, is_passthrough, ..plan.clone() }, 30_000, &mut lossy(percent, 4, 2));
        let counters = path.assert_perfect();
        assert!(counters.packets_repaired_fec > 200 && counters.packets_repaired_resend > 10, "{counters:?}");
        assert_eq!((counters.dropped_not_authentic, counters.dropped_replayed), (0, 0));
    }
}

#[test]
fn forged_and_replayed_packets_change_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (mut path, mut random) = (Path::new(&all_three(&keys(&folder, "key"))), Random(1));
    let (mut loss, mut seen, mut forged) = (lossy(2.0, 3, 3), Vec::<Flight>::new(), 0);
    for _ in 0..100 {
        let before = seen.len();
        path.run(1, &mut |flight| loss(flight) && (seen.push(flight.clone()), true).1);
        for _ in 0..50 {
            // The latest packets are still under way, so their forgeries come first.
            let Flight { channel, mut bytes, .. } = seen[before + random.below(seen.len() - before)].clone();
            let at = random.below(bytes.len().min(40));
            bytes[if at == 11 { 12 } else { at }] ^= 1 << random.below(6);
            forged += u64::from(matches!(channel, Channel::Media(_)));
            let is_back = matches!(channel, Channel::ReceiverRtcp(_));
            [&mut path.receiver, &mut path.sender][usize::from(is_back)]
                .receive(channel, 0, &bytes, path.now);
        }
        if let Some(old) =
            seen[..before.saturating_sub(1000)].iter().rfind(|it| it.channel == Channel::Media(1))
        {
            path.receiver.receive(old.channel, 0, &old.bytes, path.now);
        }
    }
    path.run(2, &mut |_| true);
    path.finish(&mut |_| true);
    let counters = path.assert_perfect();
    assert!(counters.dropped_not_authentic >= forged && counters.dropped_replayed > 90, "{counters:?}");
    assert_eq!((counters.dropped_stray, counters.dropped_other_sender), (0, 0));
}

#[test]
fn a_key_is_replaced_on_air_without_loss() {
    let folder = tempfile::tempdir().unwrap();
    let (mut path, mut link) = (Path::new(&all_three(&keys(&folder, "key"))), lossy(5.0, 4, 4));
    let (new_keys, ssrc) =
        (keys(&folder, "longer"), path.sender.protection.sender_session.as_ref().unwrap().ssrc());
    path.run(40, &mut link);
    path.receiver.protection.inputs[0].keys = Some(new_keys.clone());
    path.receiver.protect();
    path.run(40, &mut link);
    path.sender.protection.outputs[0].keys = Some(new_keys);
    path.sender.protect();
    path.run(150, &mut link);
    path.run(2, &mut |_| true);
    path.finish(&mut |_| true);
    assert_eq!(path.assert_perfect().dropped_not_authentic, 0);
    assert_eq!(
        (path.sender.status().counters.dropped_not_authentic, path.receiver.status().input_ssrc),
        (0, Some(ssrc))
    );
}

#[test]
fn either_gateway_can_restart_and_the_link_can_fail() {
    let folder = tempfile::tempdir().unwrap();
    let plan = all_three(&keys(&folder, "key"));
    let (mut path, mut link) = (Path::new(&plan), lossy(3.0, 4, 5));
    let mut starts = Vec::new();
    for fault in 0..3 {
        path.run(60, &mut link);
        match fault {
            0 => path.receiver = plan.receiver(),
            1 => path.sender = plan.sender(),
            // More than half of the sequence numbers pass.
            _ => path.run(240, &mut |_| false),
        }
        starts.push(path.pictures_sent);
    }
    path.run(60, &mut link);
    path.run(2, &mut |_| true);
    path.finish(&mut |_| true);
    for start in starts {
        assert!(
            (start + 3..start + 38).all(|number| path.exact.contains(&number)),
            "{start}: {:?}",
            path.exact
        );
    }
}

#[test]
fn an_output_without_a_session_sends_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut path = Path::new(&all_three(&keys(&folder, "key")));
    path.sender.protection.sender_session = None;
    path.sender.protect_as_it_is();
    path.run(3, &mut |flight| panic!("{:?} has been sent", flight.channel));
    assert!(path.sender.status().counters.dropped_not_sent > 300);
}
