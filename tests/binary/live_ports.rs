//! Ports and outputs: what goes on the wire, what is dropped, and how it is counted.

use std::process::Command;

use crate::common;
use crate::common::Scratch;
use crate::common::pcap::{self, Record};
use crate::gateway::*;

const UNPACED: &str = "mode = 'slice'\npacing = 'off'";

fn card(scratch: &Scratch, pictures: usize) -> Vec<Record> {
    packed(
        scratch,
        &common::testcard("1080p.jxs"),
        &format!("--mode codestream --rate 50 --repeat {pictures}"),
    )
}

#[test]
fn each_output_has_its_own_headers_around_identical_rtp() {
    let scratch = Scratch::new();
    let config = format!(
        "{NO_HUGEPAGES}{}address = '198.51.100.10/24'
        [[stream]]
        name = 'cam'
        input = [{{ port = 'in', address = '{FLOW_IN}' }}]
        output = [
          {{ port = 'out', address = '239.130.3.4:5004' }},
          {{ port = 'out', address = '198.51.100.7:6000', mac = '02:00:00:00:00:07', vlan = 12, dscp = 46, ttl = 3, source_port = 777 }},
        ]
        ssrc = 0x01020304
        payload_type = 100
        {UNPACED}",
        file_ports()
    );
    let (output, report) = replay(&scratch, &config, &card(&scratch, 2), 4);
    let (group, unicast) = (sent_to(&output, "239.130.3.4:5004"), sent_to(&output, "198.51.100.7:6000"));
    assert!(group.iter().map(Record::rtp).eq(unicast.iter().map(Record::rtp)));
    assert_eq!(report["streams"][0]["packets_out"], group.len());
    assert_eq!((group[0].packet().ssrc, group[0].packet().payload_type), (0x0102_0304, 100));
    assert_eq!(group[0].frame[..6], [1, 0, 0x5E, 2, 3, 4]);
    assert_eq!(group[0].source().to_string(), "198.51.100.10:5004");

    let (frame, ip) = (&unicast[0].frame, unicast[0].ip_offset());
    assert_eq!((&frame[..6], &frame[12..16]), (&[2, 0, 0, 0, 0, 7][..], &[0x81, 0, 0, 12][..]));
    assert_eq!((frame[ip + 1] >> 2, frame[ip + 8], unicast[0].source().port()), (46, 3, 777));
    assert!(output.iter().all(|record| *record == record.clone().with_checksums()));
}

#[test]
fn a_pair_that_shares_its_payloads_crosses_a_ring_port() {
    let scratch = Scratch::new();
    let (original, legs) = (card(&scratch, 3), [("ring", "239.3.0.1:5004"), ("ring", "239.3.0.2:5004")]);
    let streams = stream("there", &[("in", FLOW_IN)], &legs, "mode = 'slice'")
        + "\n"
        + &stream("back", &legs, &[("out", FLOW_OUT)], "mode = 'codestream'\npacing = 'off'");
    let config = format!("{NO_HUGEPAGES}{}{}{streams}", file_ports(), port("ring", "net_ring0"));
    let (output, report) = replay(&scratch, &config, &original, 3);
    assert!(pcap::data(&output) == pcap::data(&original));
    assert_eq!(report["ports"][2]["gather"], true);
    assert_eq!(report["streams"][1]["dropped_duplicate"], report["streams"][0]["packets_out"]);
}

#[test]
fn two_inputs_repair_each_other() {
    let scratch = Scratch::new();
    let (original, spare) = (card(&scratch, 3), "239.1.0.2:5004");
    let mut input = Vec::new();
    for (number, record) in original.iter().enumerate() {
        input.extend((number % 50 != 10).then(|| record.clone()));
        input.extend((number % 50 != 30).then(|| record.with_destination(spare)));
    }
    let pair = stream("cam", &[("in", FLOW_IN), ("in", spare)], &[("out", FLOW_OUT)], UNPACED);
    let config = format!("{NO_HUGEPAGES}{}{pair}reorder_window = '400ms'", file_ports());
    let (output, _) = replay(&scratch, &config, &input, 3);
    assert!(pcap::data(&output) == pcap::data(&original));
}

#[test]
fn unwanted_packets_are_counted_by_reason() {
    let scratch = Scratch::new();
    let wanted = card(&scratch, 1);
    let altered = |edit: fn(&mut Vec<u8>)| {
        let mut record = wanted[0].clone();
        edit(&mut record.frame);
        record
    };
    let strays = [
        ("dropped_not_ip", altered(|frame| frame[13] = 6)),
        ("dropped_ipv6", altered(|frame| frame[12..14].copy_from_slice(&[0x86, 0xDD]))),
        ("dropped_not_udp", altered(|frame| frame[23] = 6)),
        ("dropped_fragment", altered(|frame| frame[20] = 0x20)),
        ("dropped_truncated", altered(|frame| frame.truncate(100))),
        ("dropped_malformed", altered(|frame| frame[38] = 0x7F)),
        ("dropped_oversize", altered(|frame| frame.resize(20_000, 0))),
        ("dropped_wrong_source", altered(|frame| frame[29] ^= 1)),
        ("dropped_unknown_flow", wanted[0].with_destination("239.9.9.9:5004")),
    ];
    let input: Vec<_> = strays.iter().map(|(_, record)| record).chain(&wanted).cloned().collect();
    let from_sender = format!("{FLOW_IN}', source = '{}", wanted[0].source().ip());
    let unheard = stream("unheard", &[("in", "239.8.8.8:5004")], &[("out", "239.8.8.9:5004")], UNPACED);
    let config = simple_config(UNPACED).replace(FLOW_IN, &from_sender) + &unheard;
    let (output, report) = replay(&scratch, &config, &input, 1);
    let log = std::fs::read_to_string(scratch.path("log")).unwrap();
    assert!(log.contains("stream unheard received nothing, while 2 packets matched no input"), "{log}");
    assert!(pcap::data(&output) == pcap::data(&wanted));
    assert_eq!(report["ports"][0]["packets_received"], input.len());
    for (reason, _) in strays {
        assert_eq!(report["ports"][0][reason], 1, "{reason}");
    }
}

/// The memif port has no peer and one TX queue, so one of the workers reaches it through the other.
#[test]
fn a_dead_output_drops_and_counts_without_harming_another() {
    let Some(two_workers) = two_workers() else { return };
    let scratch = Scratch::new();
    let original = card(&scratch, 12);
    let dead = port("dead", "net_memif0,role=server,socket-abstract=no,socket=dead.sock");
    let mut config = format!("{NO_HUGEPAGES}{two_workers}{}{dead}", file_ports());
    let mut flows = Vec::new();
    for (number, second_port) in ["dead", "out", "dead", "out"].into_iter().enumerate() {
        let [input, first, second] = [1, 2, 3].map(|group| format!("239.{group}.0.{}:5004", number + 1));
        config += &stream(
            &number.to_string(),
            &[("in", &input)],
            &[("dead", &first), (second_port, &second)],
            UNPACED,
        );
        flows.push(readdressed(&original, &input));
    }
    let (output, report) = replay(&scratch, &config, &interleaved(&flows), 24);

    let streams = report["streams"].as_array().unwrap();
    assert_ne!(streams[0]["core"], streams[2]["core"]);
    for number in [1, 3] {
        let delivered = sent_to(&output, &format!("239.3.0.{}:5004", number + 1));
        assert!(pcap::data(&delivered) == pcap::data(&original));
        let (half_dead, dead) = (&streams[number], &streams[number - 1]);
        assert_eq!(half_dead["packets_out"], delivered.len());
        assert_eq!(half_dead["outputs"][0]["packets_dropped"], delivered.len());
        assert_eq!(half_dead["outputs"][1]["packets_dropped"], 0);
        assert_eq!((&dead["packets_out"], &dead["bytes_out"]), (&0.into(), &0.into()));
        assert_eq!(dead["outputs"][1]["packets_dropped"], delivered.len());
    }
}

#[test]
fn a_looped_file_keeps_flowing() {
    let scratch = Scratch::new();
    let original = card(&scratch, 2);
    let config = simple_config("mode = 'slice'").replace("in.pcap", "in.pcap,infinite_rx=1");
    let (output, report) = replay(&scratch, &config, &original, 10);
    let (looped, once) = (pcap::data(&output), pcap::data(&original));
    assert!(looped[..5 * once.len()] == once.repeat(5), "{report:#}");
}

#[test]
fn files_are_found_in_a_folder_with_punctuation_in_its_name() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("a,b=[c]")).unwrap();
    pcap::write(&scratch.path("a,b=[c]/in.pcap"), &card(&scratch, 1));
    let config = scratch.write("a,b=[c]/gateway.toml", simple_config(UNPACED));
    common::xsgate(&[&"run", &config, &"--duration", &"1ms"]).ok();
    assert!(scratch.path("a,b=[c]/out.pcap").exists());
}

/// Starts the binary in a network namespace of its own, which holds only a veth pair.
fn behind_veth(mtu: usize) -> Command {
    let script = format!(
        "ip link add near mtu {mtu} type veth peer name far mtu {mtu} && ip link set near up && ip link set far up && \
         until ip link show near | grep -q 'state UP'; do sleep 0.05; done && exec \"$0\" \"$@\""
    );
    let mut command = Command::new("unshare");
    command.args(["--net", "sh", "-c", &script, common::BINARY]);
    command
}

fn veth_config(payload_size: usize) -> String {
    let on_wire = "239.5.0.1:5004";
    [
        NO_HUGEPAGES.into(),
        file_ports(),
        port("near", "near"),
        port("far", "far"),
        stream(
            "there",
            &[("in", FLOW_IN)],
            &[("near", on_wire)],
            &format!("{UNPACED}\npayload_size = {payload_size}"),
        ),
        stream("back", &[("far", on_wire)], &[("out", FLOW_OUT)], "mode = 'codestream'\npacing = 'off'"),
        stream("echo", &[("near", on_wire)], &[("out", "239.6.0.1:5004")], UNPACED),
    ]
    .concat()
}

#[test]
fn a_linux_interface_passes_full_size_frames_and_does_not_hear_itself() {
    if !common::root() {
        return;
    }
    for (mtu, payload_size) in [(1500, 1456), (8980, 8936)] {
        let scratch = Scratch::new();
        let original = card(&scratch, 3);
        pcap::write(&scratch.path("in.pcap"), &original);
        let mut gateway = Gateway::start_with(behind_veth(mtu), &scratch, &veth_config(payload_size));
        gateway.wait_for_pictures("out.pcap", 3);
        let report = gateway.stop("INT");
        assert!(pcap::data(&pcap::read(&scratch.path("out.pcap"))) == pcap::data(&original));
        assert_eq!(report["streams"][1]["packets_in"], report["streams"][0]["packets_out"]);
        assert_eq!(report["streams"][2]["packets_in"], 0);
    }
}

/// Idle streams fill the worker that polls `far`, so that the last one goes to the other worker.
#[test]
fn a_live_port_with_one_queue_feeds_two_workers() {
    let (true, Some(two_workers)) = (common::root(), two_workers()) else { return };
    let (scratch, on_wire) = (Scratch::new(), "239.5.0.1:5004");
    let original = card(&scratch, 2);
    pcap::write(&scratch.path("in.pcap"), &original);
    let idle = |flow| stream(flow, &[("far", flow)], &[("out", flow)], UNPACED);
    let config = [
        format!("{NO_HUGEPAGES}{two_workers}{}", file_ports()),
        port("near", "near") + &port("far", "far"),
        idle("239.7.0.1:5004") + &idle("239.7.0.2:5004"),
        stream("there", &[("in", FLOW_IN)], &[("near", on_wire)], UNPACED),
        stream("back", &[("far", on_wire)], &[("out", FLOW_OUT)], UNPACED),
    ];
    let mut gateway = Gateway::start_with(behind_veth(1500), &scratch, &config.concat());
    gateway.wait_for_pictures("out.pcap", 2);
    let report = gateway.stop("INT");
    assert!(pcap::data(&pcap::read(&scratch.path("out.pcap"))) == pcap::data(&original));
    assert_eq!(report["ports"][3]["packets_handed_over"], report["streams"][2]["packets_out"]);
}

#[test]
fn packets_too_large_for_an_interface_are_refused_at_the_start() {
    if !common::root() {
        return;
    }
    let scratch = Scratch::new();
    pcap::write(&scratch.path("in.pcap"), &[]);
    let config = scratch.write("gateway.toml", veth_config(1457));
    let mut run = behind_veth(1500);
    common::run(run.arg("run").arg(config).args(["--duration", "1ms"])).exits(1, "ip link set near mtu 1501");
}
