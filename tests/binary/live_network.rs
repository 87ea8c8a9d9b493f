//! The gateway as a host, against the kernel and other people's programs, in namespaces of the tests' own.

use std::process::Command;

use crate::common;
use crate::common::Scratch;
use crate::common::pcap::{self, Record};
use crate::gateway;
use crate::gateway::namespace::Namespace;
use crate::gateway::{
    FLOW_IN, FLOW_OUT, LISTEN, NO_HUGEPAGES, endless_card, file_ports, host, port, readdressed, sent_to,
    small_card, stream,
};

#[test]
fn a_snooping_bridge_keeps_delivering_through_time_outs_and_link_loss() {
    for (version, source) in [(3, ", source = '192.0.2.1'"), (3, ""), (2, ", source = '192.0.2.1'")] {
        let Some(namespace) = Namespace::new() else { return };
        // In hundredths of a second: a membership lapses after two seconds.
        namespace.run(&format!(
            "ip link add switch type bridge mcast_snooping 1 mcast_igmp_version {version} mcast_query_interval 50 \
             mcast_query_response_interval 20 mcast_membership_interval 200 mcast_startup_query_interval 20"
        ));
        namespace.cable("camera", "port1");
        namespace.cable("monitor", "port2");
        namespace.run(
            "ip link set port1 master switch; ip link set port2 master switch; ip link set switch up
             bridge link set dev port2 mcast_flood off fastleave on; ip link set switch type bridge mcast_querier 1",
        );
        let scratch = Scratch::new();
        let config = [
            endless_card(&scratch),
            port("out", "net_pcap1,tx_pcap=out.pcap"),
            host("camera", "camera", "192.0.2.1"),
            host("monitor", "monitor", "192.0.2.2"),
            stream(
                "send",
                &[("in", FLOW_IN)],
                &[("camera", "239.5.0.1:5004"), ("camera", "239.5.0.2:5004")],
                "mode = 'slice'",
            ),
            stream(
                "receive",
                &[("monitor", "WANTED")],
                &[("out", FLOW_OUT)],
                "mode = 'codestream'\npacing = 'off'",
            )
            .replace("'WANTED'", &format!("'239.5.0.1:5004'{source}")),
        ];
        let mut gateway = namespace.gateway(&scratch, &config.concat());
        gateway.wait_for_pictures("out.pcap", 220);
        let unbroken = pcap::read(&scratch.path("out.pcap"));
        assert!(
            unbroken
                .windows(2)
                .all(|pair| pair[1].packet().sequence == pair[0].packet().sequence.wrapping_add(1))
        );
        let table = namespace.run("bridge -d mdb show");
        assert_eq!(table.contains("src 192.0.2.1"), version == 3 && !source.is_empty(), "{table}");
        assert_eq!(
            gateway.log().matches("port monitor: the querier uses IGMPv2").count(),
            usize::from(version == 2)
        );

        // With no querier, only the gateway's own join can bring the stream back.
        namespace.run("ip link set switch type bridge mcast_membership_interval 26000 mcast_query_interval 12500; ip link set port2 down");
        gateway.wait_until("it sees the link go", |gateway| {
            gateway.log().contains("port monitor: the link is down")
        });
        let before = gateway::markers(&pcap::read(&scratch.path("out.pcap")));
        namespace.run("ip link set port2 up");
        gateway.wait_for_pictures("out.pcap", before + 20);

        let report = gateway.stop("TERM");
        assert_eq!(
            (&report["ports"][3]["dropped_unknown_flow"], &report["ports"][3]["link_losses"]),
            (&0.into(), &1.into())
        );
        namespace.run("timeout 10 sh -c 'while bridge mdb show | grep -q 239.5.0.1; do sleep 0.1; done'");
    }
}

#[test]
fn ping_answers_and_sockets_get_exact_pictures_through_arp() {
    let Some(mut namespace) = Namespace::new() else { return };
    let scratch = Scratch::new();
    namespace.cable("ours", "theirs");
    // The far address is reached only through the router: the kernel does not answer ARP for it.
    namespace.run(
        "ip address add 192.0.2.9/24 dev theirs; ip link set lo up; ip address add 198.51.100.7/32 dev lo
         echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore",
    );
    let files = [scratch.path("near"), scratch.path("far")];
    for (file, (address, udp_port)) in files.iter().zip([("192.0.2.9", 6000), ("198.51.100.7", 6002)]) {
        namespace.receive_into(file, address, udp_port);
    }
    let original = small_card(&scratch, 2);
    pcap::write(&scratch.path("in.pcap"), &original);
    let outputs = ["192.0.2.77:6000", "192.0.2.9:6000", "198.51.100.7:6002"].map(|address| ("lan", address));
    let lan = host("lan", "ours", "192.0.2.1") + "gateway = '192.0.2.9'\n";
    let config = [
        NO_HUGEPAGES.into(),
        file_ports(),
        lan,
        stream("cam", &[("in", FLOW_IN)], &outputs, "mode = 'slice'"),
    ];
    let mut gateway = namespace.gateway(&scratch, &config.concat());

    let expected = pcap::data(&original);
    for file in &files {
        gateway.wait_until("the socket has it all", |_| {
            std::fs::read(file).is_ok_and(|data| data.len() >= expected.len())
        });
        assert!(std::fs::read(file).unwrap() == expected);
    }
    namespace.run("ip neighbour flush all; ping -c 2 -i 0.05 -w 30 -s 1001 192.0.2.1");
    gateway.wait_until("it raises the alarm", |gateway| {
        gateway.log().contains("192.0.2.77:6000: its next hop does not answer ARP")
    });
    let report = gateway.stop("TERM");
    let stream = &report["streams"][0];
    assert_eq!(
        (&stream["outputs"][0]["alarm"], &stream["outputs"][0]["packets_dropped"]),
        (&"no_arp_reply".into(), &stream["packets_out"])
    );
    assert!(stream["outputs"][1]["alarm"].is_null() && stream["outputs"][1]["packets_dropped"] == 0);
}

#[test]
fn gstreamer_and_tshark_accept_our_rtcp() {
    let Some(mut namespace) = Namespace::new() else { return };
    let scratch = Scratch::new();
    namespace.cable("ours", "theirs");
    namespace.run("ip address add 192.0.2.9/24 dev theirs");
    let pipeline = "gst-launch-1.0 -q rtpbin name=bin udpsrc address=192.0.2.9 port=6000 buffer-size=8000000 \
        caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=JXSV ! bin.recv_rtp_sink_0 bin.recv_rtp_src_0_1234_112 ! fakesink async=false \
        udpsrc address=192.0.2.9 port=6001 ! bin.recv_rtcp_sink_0 \
        bin.send_rtcp_src_0 ! udpsink host=192.0.2.1 port=6001 sync=false async=false";
    namespace.spawn(&pipeline.split_whitespace().collect::<Vec<_>>());
    namespace.await_udp_socket(6001);
    let config = [
        endless_card(&scratch).replace("infinite_rx=1'", "infinite_rx=1'\naddress = '203.0.113.1/24'"),
        host("out", "net_pcap1,tx_pcap=out.pcap", "198.51.100.1"),
        host("lan", "ours", "192.0.2.1"),
        stream(
            "cam",
            &[("in", FLOW_IN)],
            &[("lan", "192.0.2.9:6000"), ("out", "239.2.0.1:6000")],
            "mode = 'slice'\nrtcp = true\nssrc = 1234",
        ),
    ];
    let mut gateway = namespace.gateway(&scratch, &config.concat());
    // The round trip is known only if rtpbin has read our sender report and quoted it.
    gateway.wait_until("rtpbin answers", |gateway| {
        gateway.log().contains("192.0.2.9:6000 is receiving; round trip")
    });
    // Each output draws the times of its reports for itself.
    gateway.wait_until("the other output has reported too", |_| {
        !sent_to(&pcap::read(&scratch.path("out.pcap")), "239.2.0.1:6001").is_empty()
    });
    let report = gateway.stop("TERM");
    crate::openapi::assert_report_is_described(&report);
    let far_end = &report["streams"][0]["outputs"][0]["far_end"];
    assert!(
        far_end["round_trip_ns"].as_u64().unwrap() < 2_000_000_000
            && far_end["packets_lost"].as_i64().unwrap() <= 0,
        "{far_end}"
    );

    let decoded = dissect(&scratch.path("out.pcap"), 6001);
    assert_eq!(decoded.lines().next(), Some("200,202\t1\txsgate@198.51.100.1\t"), "{decoded}");
    assert!(decoded.lines().last().unwrap().ends_with(",202,203\t1\txsgate@198.51.100.1\t"), "{decoded}");
}

/// A line for each compound packet: its types, whether its lengths add up, its name, and any complaint.
fn dissect(capture: &std::path::Path, udp_port: u16) -> String {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-r"]).arg(capture).args([
        "-d",
        &format!("udp.port=={udp_port},rtcp"),
        "-Y",
        "rtcp",
        "-Tfields",
    ]);
    tshark.args(
        ["rtcp.pt", "rtcp.length_check", "rtcp.sdes.text", "_ws.expert.message"]
            .iter()
            .flat_map(|field| ["-e", field]),
    );
    common::run(&mut tshark).ok().stdout.replace("True", "1")
}

#[test]
fn a_receiver_report_tells_the_sender_what_was_lost() {
    let scratch = Scratch::new();
    let mut input = small_card(&scratch, 1);
    let last = input[input.len() - 1].packet().sequence;
    input.drain(40..43);
    pcap::write(&scratch.path("in.pcap"), &input);
    let ports = host("in", "net_pcap0,rx_pcap=in.pcap,tx_pcap=back.pcap", "192.0.2.2")
        + &host("out", "net_pcap1,tx_pcap=out.pcap", "192.0.2.3");
    let stream = stream(
        "cam",
        &[("in", FLOW_IN)],
        &[("out", FLOW_OUT)],
        "mode = 'slice'\npacing = 'off'\nrtcp = true",
    );
    let mut gateway = gateway::Gateway::start(&scratch, &format!("{NO_HUGEPAGES}{ports}{stream}"));
    gateway.wait_for_pictures("out.pcap", 8);
    gateway.stop("TERM");

    assert!(dissect(&scratch.path("back.pcap"), 5005).ends_with("201,202,203\t1\txsgate@192.0.2.2\t\n"));
    let reports = sent_to(&pcap::read(&scratch.path("back.pcap")), "239.1.0.1:5005");
    let block = &reports[0].rtp()[8..];
    assert_eq!(
        (&block[..4], &block[5..8], &block[10..12]),
        (&input[0].rtp()[8..12], &[0, 0, 3][..], &last.to_be_bytes()[..])
    );
}

#[test]
fn floods_and_a_stream_over_its_rate_harm_no_other() {
    let scratch = Scratch::new();
    let good = small_card(&scratch, 4);
    let arp = [
        &[0xFF; 6][..],
        &[2, 0, 0, 0, 0, 7, 8, 6, 0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 7, 192, 0, 2, 7],
        &[0; 6],
        &[192, 0, 2, 2],
    ];
    let arp = Record { time: 0, frame: arp.concat() };
    let (greedy, unknown) = (readdressed(&good, "239.1.0.2:5004"), readdressed(&good, "239.1.0.3:5004"));
    let noise = |index: usize| {
        [vec![arp.clone(); 40], vec![greedy[index].clone(); 20], vec![unknown[index].clone(); 20]].concat()
    };
    let input: Vec<_> = good
        .iter()
        .enumerate()
        .flat_map(|(index, record)| [noise(index), vec![record.clone()]].concat())
        .collect();
    let config = [
        NO_HUGEPAGES.into(),
        host("in", "net_pcap0,rx_pcap=in.pcap,tx_pcap=back.pcap", "192.0.2.2"),
        port("out", "net_pcap1,tx_pcap=out.pcap"),
        port("elsewhere", "net_null2"),
        stream("good", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'\npacing = 'off'"),
        stream(
            "greedy",
            &[("in", "239.1.0.2:5004")],
            &[("elsewhere", FLOW_OUT)],
            "mode = 'slice'\nmax_rate = '1Mb/s'",
        ),
    ];
    let (output, report) = gateway::replay(&scratch, &config.concat(), &input, 32);
    assert!(pcap::data(&output) == pcap::data(&good));
    assert!(report["streams"][1]["dropped_over_rate"].as_u64().unwrap() as usize > 15 * good.len());
    assert_eq!(
        (&report["ports"][0]["dropped_unknown_flow"], &report["ports"][0]["packets_control"]),
        (&(20 * good.len()).into(), &(40 * good.len()).into())
    );
}

#[test]
fn a_passthrough_pair_is_merged_delayed_duplicated_and_readdressed() {
    let scratch = Scratch::new();
    let template = small_card(&scratch, 1).swap_remove(0);
    // Audio, with a header extension and padding, which must arrive as they are.
    let audio = |index: u16| {
        let header =
            [&[0xB0, 97][..], &index.to_be_bytes(), &(48 * u32::from(index)).to_be_bytes(), &[0, 0, 0, 9]]
                .concat();
        template
            .with_rtp(&[&header[..], &[0xBE, 0xDE, 0, 1, 1, 2, 3, 4], &[index as u8; 288], &[0, 2]].concat())
    };
    let packets: Vec<_> = (0..300).map(audio).collect();
    let legs = [packets.clone(), readdressed(&packets, "239.1.0.2:5004")];
    let mut index = 0;
    let mut input = gateway::interleaved(&legs);
    input.retain(|_| (index += 1, index % 7 != 3).1);
    pcap::write(&scratch.path("in.pcap"), &input);
    let (inputs, outputs) =
        ([("in", FLOW_IN), ("in", "239.1.0.2:5004")], [("out", FLOW_OUT), ("out", "239.2.0.2:5006")]);
    let stream = stream("audio", &inputs, &outputs, "mode = 'passthrough'\ndelay = '150ms'");
    let mut gateway = gateway::Gateway::start(&scratch, &format!("{NO_HUGEPAGES}{}{stream}", file_ports()));
    let size = || std::fs::metadata(scratch.path("out.pcap")).map_or(0, |file| file.len() as usize);
    gateway.wait_until("all has left", |_| size() == 24 + 600 * (16 + packets[0].frame.len()));
    let report = gateway.stop("TERM");
    for (_, flow) in outputs {
        assert!(
            sent_to(&pcap::read(&scratch.path("out.pcap")), flow)
                .iter()
                .map(Record::rtp)
                .eq(packets.iter().map(Record::rtp))
        );
    }
    assert!(report["latency_ns"]["p50"].as_u64() > Some(145_000_000), "{}", report["latency_ns"]);
}

#[test]
fn two_gateways_joined_by_sdp_deliver_every_picture_while_each_lossy_path_is_cut() {
    let Some(namespace) = Namespace::new() else { return };
    // Each path loses one packet in sixteen, by the low bits of its sequence number.
    let lose = |path: &str, number: u8| {
        format!("nft add rule netdev faults {path} meta l4proto udp @th,92,4 {number} drop")
    };
    namespace.run("nft add table netdev faults");
    for path in ["red", "blue"] {
        namespace.cable(&format!("{path}-a"), &format!("{path}-in"));
        namespace.cable(&format!("{path}-b"), &format!("{path}-out"));
        namespace.run(&format!(
            "ip link add {path} type bridge mcast_snooping 0; ip link set {path} up
             ip link set {path}-in master {path}; ip link set {path}-out master {path}
             nft add chain netdev faults {path} '{{ type filter hook ingress device {path}-in priority 0; }}'"
        ));
    }
    let (near, far) = (Scratch::new(), Scratch::new());
    let link = near.path("link.sdp");
    let ports = |end: &str, number: u8| {
        host("red", &format!("red-{end}"), &format!("192.0.2.{number}"))
            + &host("blue", &format!("blue-{end}"), &format!("198.51.100.{number}"))
    };
    let outputs = [("red", "239.5.0.1:5004"), ("blue", "239.6.0.1:5004")];
    let sending = stream("send", &[("in", FLOW_IN)], &outputs, "mode = 'slice'\nconstant_packets = true")
        .replace("5.0.1:5004'", "5.0.1:5004', sdp = 'link.sdp'")
        .replace("6.0.1:5004'", "6.0.1:5004', sdp = 'link.sdp'");
    let mut sender = namespace.gateway(&near, &(endless_card(&near) + &ports("a", 1) + &sending));
    sender.wait_until("it has described its output", |_| link.exists());
    let described = std::fs::read_to_string(&link).unwrap();
    for words in [
        "a=group:DUP",
        "packetmode=1",
        "width=320",
        "exactframerate=50;",
        "TP=2110TPNL; SSN=ST2110-22",
        "incl IN IP4 239.6.0.1 198.51.100.1",
    ] {
        assert!(described.contains(words), "{words} in {described}");
    }
    // 21,660 bytes in 16 + 12 packets, fifty times a second.
    assert!(
        described.contains(&format!("b=AS:{}\r", ((21_660 + 28 * 44) * 8 * 50usize).div_ceil(1000))),
        "{described}"
    );

    let receiving = format!(
        "[[stream]]\nname = 'receive'\nmode = 'codestream'\npacing = 'off'\nreorder_window = '900ms'
         input = [{{ port = 'red', sdp = {link:?} }}, {{ port = 'blue', sdp = {link:?} }}]
         output = [{{ port = 'out', address = '{FLOW_OUT}' }}]"
    );
    let config = [NO_HUGEPAGES.into(), port("out", "net_pcap0,tx_pcap=out.pcap"), ports("b", 2), receiving];
    let mut receiver = namespace.gateway(&far, &config.concat());
    let mut go_on = |pictures: usize| {
        let so_far = std::fs::read(far.path("out.pcap")).ok().filter(|file| file.len() > 24);
        receiver.wait_for_pictures(
            "out.pcap",
            so_far.map_or(0, |file| gateway::markers(&pcap::parse(&file))) + pictures,
        );
    };
    // Only now, since its two ports did not open at the same instant.
    go_on(1);
    namespace.run(&[lose("red", 1), lose("blue", 9)].join("\n"));
    go_on(30);
    for (cut, other, number) in [("red", "blue", 9), ("blue", "red", 1)] {
        // A packet that both paths lose is lost, so the other path is spared meanwhile.
        namespace.run(&format!("nft flush chain netdev faults {other}; ip link set {cut}-in down"));
        go_on(30);
        namespace.run(&format!("ip link set {cut}-in up"));
        sender.wait_until("the link is back", |sender| {
            sender.log().contains(&format!("port {cut}: the link is up"))
        });
        go_on(60);
        namespace.run(&lose(other, number));
        go_on(30);
    }
    let output = pcap::read(&far.path("out.pcap"));
    let report = receiver.stop("TERM");
    sender.stop("TERM");

    let source: Vec<_> = pcap::pictures(&small_card(&near, 1));
    let bytes = |picture: &Vec<pcap::Packet>| {
        picture.iter().flat_map(|packet| packet.data.clone()).collect::<Vec<u8>>()
    };
    let delivered = pcap::pictures(&output);
    assert!(delivered.iter().all(|picture| picture.len() == source[0].len()), "{}", report["streams"]);
    let first = source.iter().position(|picture| bytes(picture) == bytes(&delivered[0])).unwrap();
    assert!(
        delivered.iter().zip(source.iter().cycle().skip(first)).all(|(got, sent)| bytes(got) == bytes(sent))
    );
    let legs = &report["streams"][0]["legs"];
    assert!(
        legs[0]["packets_lost"].as_u64() > Some(100) && legs[1]["packets_lost"].as_u64() > Some(100),
        "{legs}"
    );
}

#[test]
fn gateways_whose_process_and_interface_numbers_clash_each_get_every_packet() {
    let Some(namespace) = Namespace::new() else { return };
    // DPDK tells its groups of sockets apart by the low 16 bits of the two numbers, combined.
    namespace.run("ip link add twin index 65636 type veth; ip link set twin up");
    namespace.run("ip link add far index 100 type veth peer name near; ip link set lo up");
    namespace.plug_in("near", "far");
    let receiving =
        stream("receive", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'codestream'\npacing = 'off'");
    let ports = [port("out", "net_pcap0,tx_pcap=out.pcap"), port("twin", "twin")];
    let mut receivers = ["far", "far", "net_af_packet0,iface=far,qpairs=2"].map(|device| {
        let (scratch, config) = (Scratch::new(), ports.concat() + &port("in", device) + &receiving);
        (namespace.contained_gateway(&scratch, &format!("{NO_HUGEPAGES}{LISTEN}{config}")), scratch)
    });

    let scratch = Scratch::new();
    let input = small_card(&scratch, 1);
    pcap::write(&scratch.path("in.pcap"), &input);
    let sending = stream("send", &[("in", FLOW_IN)], &[("out", FLOW_IN)], "mode = 'slice'");
    let ports = port("in", "net_pcap0,rx_pcap=in.pcap") + &port("out", "near");
    let _sender = namespace.contained_gateway(&scratch, &format!("{NO_HUGEPAGES}{ports}{sending}"));
    for (gateway, scratch) in &mut receivers {
        gateway.wait_for_pictures("out.pcap", 8);
        assert!(pcap::data(&sent_to(&pcap::read(&scratch.path("out.pcap")), FLOW_OUT)) == pcap::data(&input));
        // Queues that were not in one group would each get every packet.
        let mut status = serde_json::Value::Null;
        gateway.wait_until("it has counted them", |gateway| {
            status = namespace.status(gateway);
            status["streams"][0]["pictures_ok"] == 8
        });
        assert_eq!(status["streams"][0]["dropped_duplicate"], 0);
    }
}

#[test]
fn doctor_sees_the_interfaces_of_its_own_namespace() {
    let Some(namespace) = Namespace::new() else { return };
    namespace.cable("live", "peer");
    namespace.run("ip link add unplugged type veth");
    let scratch = Scratch::new();
    let ports = ["live", "unplugged", "missing"].map(|name| port(name, name));
    let config = scratch.write("gateway.toml", format!("{NO_HUGEPAGES}{}", ports.concat()));
    let printed = namespace.run(&format!("! {} doctor {config:?}", common::BINARY));
    for line in ["live: it is up", "unplugged: it is down", "missing: there is none of that name"] {
        assert!(printed.contains(line), "{line} in {printed}");
    }
}
