//! Two gateways with parity, resends and SRTP, across a link that loses packets.

use std::fs;

use serde_json::Value;

use crate::common::{Scratch, pcap};
use crate::gateway::namespace::Namespace;
use crate::gateway::wan::{LINK, Wan};
use crate::gateway::*;
use crate::protection::keygen;

const ALL_THREE: &str =
    "fec = { columns = 5, rows = 5, row_parity = true }, rist = true, srtp_key_file = 'key'";

/// Waits for so many more whole pictures, and returns the stream's report.
fn after_pictures(host: &Namespace, gateway: &mut Gateway, pictures: u64) -> Value {
    let report = |gateway: &Gateway| host.status(gateway)["streams"][0].clone();
    let wanted = report(gateway)["pictures_ok"].as_u64().unwrap() + pictures;
    gateway.wait_until("pictures pass", |gateway| report(gateway)["pictures_ok"].as_u64() >= Some(wanted));
    report(gateway)
}

#[test]
fn pictures_stay_exact_while_either_gateway_restarts_and_the_key_is_replaced() {
    // Both ways. Parity mends the short bursts, and only resends can mend the long ones.
    let losses = ["numgen inc mod 97 > 93", "numgen inc mod 499 > 478"];
    let (Some(wan), near, far) = (Wan::new(&losses), Scratch::new(), Scratch::new()) else { return };
    fs::copy(keygen(&near, "key", "128"), far.path("key")).unwrap();
    let send = stream("cam", &[("in", FLOW_IN)], &[("wan", LINK)], "mode = 'slice'\nrist_buffer = '1s'");
    let send = with_keys(
        &[LISTEN.into(), long_card(&near, 400), port("wan", "wan"), send].concat(),
        LINK,
        ALL_THREE,
    );
    // The window allows for a machine that is busy with other tests.
    let keys = "mode = 'codestream'\npacing = 'off'\nreorder_window = '900ms'";
    let ports = port("wan", "wan") + &port("out", "net_pcap0,tx_pcap=out.pcap");
    let receive = stream("cam", &[("wan", LINK)], &[("out", FLOW_OUT)], keys);
    let receive = with_keys(&[LISTEN, NO_HUGEPAGES, &ports, &receive].concat(), LINK, ALL_THREE);

    // A start may cut a picture short. From then on, every picture must come, and be exact.
    let assert_no_loss = |receiver: &mut Gateway, meanwhile: &mut dyn FnMut(&mut Gateway)| {
        let before = after_pictures(&wan.receiver, receiver, 50);
        let from = pcap::read(&far.path("out.pcap")).len();
        meanwhile(receiver);
        let after = after_pictures(&wan.receiver, receiver, 75);
        for key in ["packets_lost", "pictures_damaged", "restarts", "dropped_not_authentic"] {
            assert_eq!(before[key], after[key], "{key}\n{after:#}");
        }
        for key in ["packets_repaired_fec", "packets_repaired_resend"] {
            assert!(after[key].as_u64() > before[key].as_u64(), "{key}\n{after:#}");
        }
        assert_long_card(&pcap::data(&pcap::read(&far.path("out.pcap"))[from..]));
    };
    let mut receiver = wan.receiver.gateway(&far, &receive);
    let mut sender = wan.sender.gateway(&near, &send);
    assert_no_loss(&mut receiver, &mut |_| {});
    drop(sender);
    sender = wan.sender.gateway(&near, &send);
    assert_no_loss(&mut receiver, &mut |_| {});
    drop(receiver);
    receiver = wan.receiver.gateway(&far, &receive);
    assert_no_loss(&mut receiver, &mut |receiver| {
        let new = keygen(&near, "new", "256");
        for (host, gateway, scratch) in [(&wan.receiver, &*receiver, &far), (&wan.sender, &sender, &near)] {
            fs::copy(&new, scratch.path("key")).unwrap();
            assert!(host.xsgate(&[&"reload", &gateway.url()]).ok().stdout.contains("cam"));
        }
    });
    let sent = sender.stop("TERM")["streams"][0].clone();
    assert!(sent["packets_resent"].as_u64() > Some(0) && sent["dropped_bad_rtcp"] == 0, "{sent:#}");
    receiver.stop("TERM");
}
