//! Ports on Linux interfaces, beside the kernel, and the self-test. `here` has the gateway, and `there` its peer.

use std::fs;

use serde_json::Value;

use crate::common;
use crate::common::Scratch;
use crate::common::pcap::{self, Record};
use crate::gateway;
use crate::gateway::namespace::Namespace;
use crate::gateway::*;

const UNPACED: &str = "mode = 'codestream'\npacing = 'off'";

/// Two hosts, with a cable from `near` (192.0.2.1) to `far` (192.0.2.9).
fn two_hosts() -> Option<(Namespace, Namespace)> {
    let (here, there) = Namespace::new().zip(Namespace::new())?;
    here.cable_to("near", &there, "far");
    here.run("ip link set lo up; ip address add 192.0.2.1/24 dev near label near:video");
    there.run("ip link set lo up; ip address add 192.0.2.9/24 dev far");
    Some((here, there))
}

/// A gateway on `far` that sends the small card to these flows for ever.
fn sender(there: &Namespace, scratch: &Scratch, flows: &[&str]) -> Gateway {
    let outputs = Vec::from_iter(flows.iter().map(|&flow| ("far", flow)));
    let stream = stream("send", &[("in", FLOW_IN)], &outputs, "mode = 'slice'");
    there.gateway(scratch, &[endless_card(scratch), port("far", "far"), stream].concat())
}

/// What tcpdump has written so far.
fn captured(scratch: &Scratch, name: &str) -> Vec<Record> {
    let file = fs::read(scratch.path(name)).unwrap();
    if file.len() > 24 { pcap::parse(&file) } else { Vec::new() }
}

#[test]
fn a_port_without_an_address_uses_the_kernel_s_address_routes_and_neighbours() {
    for device in ["near", "net_af_packet0,iface=near", "net_af_xdp0,iface=near"] {
        let (Some((mut here, mut there)), scratch) = (two_hosts(), Scratch::new()) else { return };
        // The far host does not answer ARP for the address on its `lo`, and nothing has 192.0.2.50 or .77.
        there.run("ip address add 198.51.100.7/32 dev lo; echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore");
        here.run(
            "ip route add 198.51.100.0/24 via 192.0.2.9
             ip neighbour add 192.0.2.50 lladdr 02:00:00:00:00:50 dev near",
        );
        let sockets = [("192.0.2.9", 6000), ("198.51.100.7", 6002)];
        sockets.iter().for_each(|&(address, port)| there.receive_into(&scratch.path(address), address, port));
        there.capture_into(&scratch.path("cable"), "far", "udp");
        here.capture_into(&scratch.path("host"), "near", "udp port 6000");
        let original = small_card(&scratch, 1);
        pcap::write(&scratch.path("in.pcap"), &original);
        let flows = ["192.0.2.9:6000", "198.51.100.7:6002", "192.0.2.50:6004", "192.0.2.77:6006"];
        let cam = stream("cam", &[("in", FLOW_IN)], &flows.map(|flow| ("lan", flow)), "mode = 'slice'");
        let mut gateway =
            here.gateway(&scratch, &[NO_HUGEPAGES.into(), file_ports(), port("lan", device), cam].concat());

        for (address, _) in sockets {
            gateway.wait_until("a socket has it all", |_| {
                fs::read(scratch.path(address)).unwrap() == pcap::data(&original)
            });
        }
        gateway.wait_until("the cable has it all", |_| markers(&captured(&scratch, "cable")) == 3 * 8);
        // AF_XDP passes by tcpdump.
        if !device.contains("xdp") {
            gateway
                .wait_until("tcpdump on the host has it all", |_| markers(&captured(&scratch, "host")) == 8);
        }
        gateway.wait_until("it raises the alarm", |gateway| gateway.log().contains("does not answer ARP"));
        let (report, cable) = (gateway.stop("TERM"), captured(&scratch, "cable"));
        assert!(
            cable
                .iter()
                .all(|record| record.frame[0] & 1 == 0 && record.source().ip().octets() == [192, 0, 2, 1])
        );
        assert_eq!(sent_to(&cable, flows[2])[0].frame[..6], [2, 0, 0, 0, 0, 0x50]);
        let alarms =
            Vec::from_iter((0..4).map(|output| report["streams"][0]["outputs"][output]["alarm"].as_str()));
        assert_eq!(alarms, [None, None, None, Some("no_arp_reply")], "{device}");
    }
}

#[test]
fn an_output_follows_the_kernel_s_tables_as_they_change_even_from_an_interface_without_an_address() {
    let (Some((here, mut there)), scratch) = (two_hosts(), Scratch::new()) else { return };
    here.run("ip address flush dev near");
    there.capture_into(&scratch.path("cable"), "far", "udp");
    let cam = stream("cam", &[("in", FLOW_IN)], &[("lan", "198.51.100.7:6000")], "mode = 'slice'");
    let mut gateway = here.gateway(&scratch, &[endless_card(&scratch), port("lan", "near"), cam].concat());
    gateway.wait_until("it raises the alarm", |gateway| gateway.log().contains("does not answer ARP"));
    assert!(captured(&scratch, "cable").is_empty());
    for router in [1, 2] {
        here.run(&format!(
            "ip neighbour add 192.0.2.{router} lladdr 02:00:00:00:00:0{router} dev near
             ip route replace default via 192.0.2.{router} dev near onlink"
        ));
        let is_routed = |record: &Record| record.frame[..6] == [2, 0, 0, 0, 0, router];
        gateway.wait_until("it uses the router", |_| captured(&scratch, "cable").iter().any(is_routed));
    }
}

#[test]
fn sharing_the_kernel_s_address_brings_one_ping_reply_and_no_port_unreachable() {
    for lan in [port("lan", "near"), host("lan", "near", "192.0.2.1")] {
        let (Some((here, there)), scratch, far) = (two_hosts(), Scratch::new(), Scratch::new()) else {
            return;
        };
        let cam = stream("cam", &[("lan", "192.0.2.1:5004")], &[("lan", FLOW_OUT)], UNPACED);
        let cam = cam
            + "rtcp = true\n"
            + &stream("copy", &[("lan", "192.0.2.1:5008")], &[("out", FLOW_OUT)], UNPACED);
        let out = port("out", "net_pcap1,tx_pcap=out.pcap");
        let mut gateway = here.gateway(&scratch, &[NO_HUGEPAGES.into(), lan, out, cam].concat());
        // The second flow goes to the RTCP port of `cam`.
        let _sender = sender(&there, &far, &["192.0.2.1:5004", "192.0.2.1:5005", "192.0.2.1:5008"]);
        gateway.wait_for_pictures("out.pcap", 16);
        there.run("ping -c 10 -i 0.05 -w 60 192.0.2.1");
        gateway.wait_for_pictures("out.pcap", markers(&captured(&scratch, "out.pcap")) + 8);
        let counter =
            |name| there.run(&format!("nstat --ignore --noupdate --zeros {name} | awk 'END {{ print $2 }}'"));
        assert_eq!(
            (counter("IcmpInEchoReps"), counter("IcmpInDestUnreachs")),
            (counter("IcmpOutEchos"), "0\n".into())
        );
    }
}

#[test]
fn an_address_or_an_interface_that_the_kernel_gives_up_is_not_claimed_or_taken_for_up() {
    let (Some((here, there)), scratch) = (two_hosts(), Scratch::new()) else { return };
    let mut gateway = here.gateway(&scratch, &[NO_HUGEPAGES, LISTEN, &port("lan", "near")].concat());
    here.run("ip address flush dev near");
    gateway
        .wait_until("it warns", |gateway| gateway.log().contains("near no longer has the address 192.0.2.1"));
    assert_eq!(there.run("ping -c 1 -W 0.5 192.0.2.1 >/dev/null || echo silent"), "silent\n");

    here.run("ip link delete near");
    here.cable_to("near", &there, "far");
    gateway.wait_until("it warns", |gateway| gateway.log().contains("near has been deleted"));
    let seconds = |gateway: &Gateway| here.status(gateway)["seconds"].as_f64().unwrap();
    let remade = seconds(&gateway);
    gateway.wait_until("it has looked again", |gateway| seconds(gateway) > remade + 0.3);
    assert_eq!(gateway.stop("TERM")["ports"][0]["link_up"], false);
}

#[test]
fn check_and_run_say_why_an_output_to_the_host_itself_cannot_arrive() {
    let (Some(here), scratch) = (Namespace::new(), Scratch::new()) else { return };
    here.cable("ours", "theirs");
    here.run(
        "ip link set lo up; ip address add 192.0.2.1/24 dev ours; ip address add 192.0.2.9/24 dev theirs",
    );
    let config = |lan: &str, flow| {
        NO_HUGEPAGES.to_owned() + lan + &stream("cam", &[("lan", FLOW_IN)], &[("lan", flow)], UNPACED)
    };
    let check = |config| here.xsgate(&[&"check", &scratch.write("a.toml", config)]).ok().stdout;
    let (shared, own) = (port("lan", "ours"), host("lan", "ours", "192.0.2.2"));
    assert!(check(config(&own, "192.0.2.1:6000")).contains("leaves by its cable"));
    assert!(check(config(&own, "127.0.0.1:6000")).contains("for a loopback address"));
    assert!(check(config(&shared, "192.0.2.9:6000")).contains("from its own address, 192.0.2.1"));
    // `live_network.rs` shows that the first of these arrives.
    for config in [config(&own, "192.0.2.9:6000"), config(&shared, "192.0.2.7:6000")] {
        assert!(!check(config).contains("warning"));
    }
    assert!(here.gateway(&scratch, &config(&shared, "192.0.2.1:6000")).log().contains("leaves by its cable"));
}

#[test]
fn two_ports_on_one_interface_each_get_every_flow_and_not_each_other_s_output() {
    let (Some((here, there)), scratch, far) = (two_hosts(), Scratch::new(), Scratch::new()) else { return };
    let flows = Vec::from_iter((0..8).map(|number| flow(1, number)));
    let mut config = [NO_HUGEPAGES, LISTEN, &port("one", "near")].concat();
    config += &port("two", "net_af_packet0,iface=near,qpairs=1");
    for (number, flow) in flows.iter().enumerate() {
        config += &stream(
            &format!("one {number}"),
            &[("one", flow)],
            &[("one", &gateway::flow(2, number))],
            UNPACED,
        );
        config += &stream(
            &format!("two {number}"),
            &[("two", flow)],
            &[("two", &gateway::flow(3, number))],
            UNPACED,
        );
    }
    config += &stream("echo", &[("two", &flow(2, 0))], &[("two", &flow(4, 0))], UNPACED);
    let mut gateway = here.gateway(&scratch, &config);
    let _sender = sender(&there, &far, &Vec::from_iter(flows.iter().map(String::as_str)));
    let pictures = |status: Value| {
        Vec::from_iter((0..17).map(|stream| status["streams"][stream]["pictures_ok"].as_u64()))
    };
    gateway.wait_until("every stream has pictures", |gateway| {
        pictures(here.status(gateway))[..16].iter().all(|&count| count > Some(8))
    });
    assert_eq!(gateway.stop("TERM")["streams"][16]["packets_in"], 0);
}

#[test]
fn packets_that_were_queued_when_the_link_fell_are_not_sent_when_it_returns() {
    for device in ["near", "net_af_packet0,iface=near,qdisc_bypass=1"] {
        let (Some((here, mut there)), scratch) = (two_hosts(), Scratch::new()) else { return };
        there.capture_into(&scratch.path("cable"), "far", "udp");
        let cam = stream("cam", &[("in", FLOW_IN)], &[("lan", FLOW_OUT)], "mode = 'slice'");
        let mut gateway = here
            .gateway(&scratch, &[LISTEN.into(), endless_card(&scratch), port("lan", device), cam].concat());
        // A round shows nothing if the gateway noticed the loss before it sent again.
        for round in 1..=3 {
            let before = captured(&scratch, "cable").len();
            gateway.wait_until("packets pass", |_| captured(&scratch, "cable").len() > before);
            here.run("ip link set near down");
            gateway
                .wait_until("it notices", |gateway| here.status(gateway)["ports"][1]["link_losses"] == round);
            let dropped = |gateway: &Gateway| {
                here.status(gateway)["streams"][0]["outputs"][0]["packets_dropped"].as_u64().unwrap()
            };
            let at_first = dropped(&gateway);
            gateway.wait_until("it drops more", |gateway| dropped(gateway) > at_first + 100);
            let old = captured(&scratch, "cable");
            here.run("ip link set near up");
            gateway.wait_until("packets pass again", |_| captured(&scratch, "cable").len() > old.len());
            let (last, next) =
                (old.last().unwrap().packet(), captured(&scratch, "cable")[old.len()].packet());
            assert!(
                next.sequence.wrapping_sub(last.sequence) > 100,
                "{device}: {} follows {}",
                next.sequence,
                last.sequence
            );
        }
    }
}

#[test]
fn af_xdp_goes_on_after_every_buffer_of_its_pool_has_been_used() {
    const PICTURES: usize = 180;
    let (Some(here), true, scratch) = (Namespace::new(), hugepages(512), Scratch::new()) else { return };
    here.cable("near", "far");
    // A paced replay is read far ahead, so buffers from all over the pool reach the ports.
    let flags = format!("--mode codestream --rate 100 --repeat {PICTURES}");
    let card = packed(&scratch, &common::testcard("1080p.jxs"), &flags);
    pcap::write(&scratch.path("in.pcap"), &card);
    for memory in ["off", "require"] {
        let config = [
            format!("dpdk.hugepages = '{memory}'\n{}", file_ports()),
            port("near", "net_af_xdp0,iface=near") + &port("far", "net_af_xdp1,iface=far"),
            stream("there", &[("in", FLOW_IN)], &[("near", OTHER_IN)], "mode = 'slice'"),
            stream("back", &[("far", OTHER_IN)], &[("out", FLOW_OUT)], UNPACED),
        ];
        let mut gateway = here.gateway(&scratch, &config.concat());
        let size = |name| fs::metadata(scratch.path(name)).unwrap().len();
        gateway.wait_until("it is all back", |_| size("out.pcap") >= size("in.pcap"));
        let buffers = gateway.stop("TERM")["workers"][0]["mbufs"].as_u64().unwrap();
        assert!(buffers < card.len() as u64, "{buffers}");
        assert!(pcap::data(&pcap::read(&scratch.path("out.pcap"))) == pcap::data(&card));
    }
}

#[test]
fn jumbo_frames_are_refused_beside_af_xdp_and_warned_of_on_a_tap() {
    let (Some(here), scratch) = (Namespace::new(), Scratch::new()) else { return };
    here.cable("near", "far");
    here.run("ip link set lo up; ip link set near mtu 3000");
    pcap::write(&scratch.path("in.pcap"), &small_card(&scratch, 1));
    let config = |device| {
        let cam = stream(
            "cam",
            &[("in", FLOW_IN)],
            &[("lan", FLOW_OUT)],
            &format!("{UNPACED}\npayload_size = 2900"),
        );
        [NO_HUGEPAGES, LISTEN, &file_ports(), &port("lan", device), &cam].concat()
    };
    here.xsgate(&[&"run", &scratch.write("a.toml", config("net_af_xdp0,iface=near"))])
        .exits(1, "AF_XDP takes packets of at most 1920");
    let printed = here.xsgate(&[&"check", &scratch.write("a.toml", config("net_tap0"))]).ok().stdout;
    assert!(printed.contains("keep `payload_size` to 1456"), "{printed}");
}

#[test]
fn the_self_test_passes_on_a_cable_and_fails_on_a_lossy_one_or_none() {
    let Some(here) = Namespace::new() else { return };
    here.cable("near", "far");
    here.cable("other", "end");
    let test = |far: &str, status| {
        let arguments: common::Arguments =
            &[&"selftest", &"near", &far, &"--format", &"180p", &"--duration", &"400ms", &"--json"];
        here.xsgate(arguments).exits(status, "").stdout.parse::<Value>().unwrap()
    };
    let failures = |report: &Value| {
        let failed = report["findings"].as_array().unwrap().iter().filter(|it| it["verdict"] == "failure");
        Vec::from_iter(failed.map(|it| it["check"].as_str().unwrap().to_owned()))
    };
    let report = test("far", 0);
    for crossing in
        [&report["rate"][0], &report["rate"][1], &report["loss"], &report["group_change"]["other_stream"]]
    {
        assert!(
            crossing["pictures"].as_u64() > Some(0) && crossing["pictures_exact"] == crossing["pictures"],
            "{report:#}"
        );
    }
    assert!(report["launch"]["error_ns"]["count"].as_u64() > Some(0), "{report:#}");
    assert_eq!(failures(&test("other", 1)), ["rate from a to b", "rate from b to a"]);

    // A pair repairs the corruption of one leg, and must fail all the same. The second rule drops timed packets.
    here.run(
        "ip link add switch up type bridge mcast_snooping 0; ip link set far master switch; ip link set end master switch
         nft add table netdev cable; nft add chain netdev cable in '{ type filter hook ingress device far priority 0; }'
         nft add rule netdev cable in ip daddr 233.252.0.109 numgen inc mod 50 == 7 @th,200,32 set 0xdeadbeef
         nft add rule netdev cable in ip daddr 233.252.0.120 numgen inc mod 3 == 1 drop",
    );
    let report = test("other", 1);
    assert_eq!(failures(&report), ["loss of a paced pair", "launch time"]);
    assert_eq!(report["loss"]["pictures_exact"], report["loss"]["pictures"]);
}
