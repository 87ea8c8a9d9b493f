//! Clocks and launch time, through the binary.

use serde_json::Value;

use crate::common;
use crate::common::{Scratch, pcap, testcard};
use crate::gateway::namespace::Namespace;
use crate::gateway::{FLOW_IN, FLOW_OUT, Gateway, NO_HUGEPAGES, packed, port, stream};

fn looped_config(scratch: &Scratch, output_keys: &str, rest: &str) -> String {
    pcap::write(
        &scratch.path("in.pcap"),
        &packed(scratch, &testcard("1080p.jxs"), "--mode codestream --rate 50 --repeat 4"),
    );
    let ports =
        port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1") + &port("out", "net_null1") + output_keys;
    let stream = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'");
    format!("{NO_HUGEPAGES}{ports}\n{stream}{rest}")
}

#[test]
fn a_port_without_launch_time_paces_in_software_unless_hardware_is_demanded() {
    let scratch = Scratch::new();
    let demanding = scratch.write("hardware.toml", looped_config(&scratch, "launch_time = 'hardware'", ""));
    common::xsgate(&[&"run", &demanding, &"--duration", &"1s"])
        .exits(1, "port `out`: its driver, net_null, offers no launch time");

    let gateway = Gateway::start(&scratch, &looped_config(&scratch, "", "[clock]\nsource = 'system'"));
    let (log, report) = (gateway.log(), gateway.stop("TERM"));
    assert!(log.contains("port out: launch time in software"), "{log}");
    assert_eq!(report["ports"][1]["launch_time"], "software");
    assert_eq!(report["pacing_error_ns"]["count"], report["streams"][0]["packets_out"]);
    assert_eq!(report["clock"]["system_tai_offset_is_set"], !log.contains("TAI offset is unset"));
}

#[test]
fn a_clock_table_that_cannot_work_says_why() {
    let scratch = Scratch::new();
    for (table, words) in [
        ("source = 'ptp'", "add `port`"),
        ("source = 'ptp'\nport = 'out'", "needs an `address`"),
        ("port = 'out'", "`port` is for PTP"),
        ("source = 'ptp'\nport = 'out'\ndomain = 128", "from 0 to 127"),
    ] {
        let config = scratch.write("clock.toml", looped_config(&scratch, "", &format!("[clock]\n{table}")));
        common::xsgate(&[&"check", &config]).exits(1, words);
    }
}

const MS: i64 = 1_000_000;

/// Starts ptp4l, which runs free and has no right to set a clock. It has this machine's clock, like the gateway, so
/// it is told of latencies that put every one of its timestamps `ahead` of that.
fn start_grandmaster(namespace: &mut Namespace, scratch: &Scratch, ahead: i64) {
    let script = format!(
        "cd '{}'; echo $$ >ptp4l.pid
         exec setpriv --bounding-set -sys_time ptp4l -i theirs -S -4 -q --free_running 1 --domainNumber 127 \\
             --logSyncInterval -3 --logMinDelayReqInterval -3 --logAnnounceInterval -2 --tx_timestamp_timeout 1000 \\
             --egressLatency={ahead} --ingressLatency={} --uds_address ptp4l",
        scratch.folder().display(),
        -ahead
    );
    namespace.spawn(&["sh", "-ec", &script]);
}

/// The master serves UTC, which is a whole number of seconds from the system's TAI. A busy test machine delays the
/// software timestamps by milliseconds.
fn is_ahead_by(clock: &Value, ahead: i64) -> bool {
    let error =
        (clock["ahead_of_system_ns"].as_i64().unwrap() - ahead + 500 * MS).rem_euclid(1000 * MS) - 500 * MS;
    error.abs() < 20 * MS
}

#[test]
fn follows_ptp4l_whose_time_is_not_the_systems_and_holds_over_when_it_goes() {
    let (Some(mut namespace), scratch) = (Namespace::new(), Scratch::new()) else { return };
    namespace.cable("ours", "theirs");
    namespace.run("ip link set lo up; ip address add 192.0.2.9/24 dev theirs");
    let rest = port("ptp", "ours")
        + "address = '192.0.2.1/24'\n[clock]\nsource = 'ptp'\nport = 'ptp'\n[control]\nlisten = '127.0.0.1:9134'";
    let mut gateway = namespace.gateway(&scratch, &looped_config(&scratch, "", &rest));
    let clock = |namespace: &Namespace| {
        let status = namespace.run(&format!("'{}' status --json", common::BINARY));
        serde_json::from_str::<Value>(&status).unwrap()["clock"].take()
    };
    assert!(is_ahead_by(&clock(&namespace), 0));

    // The second master shows that the servo still steers after its first step.
    for ahead in [300 * MS, -200 * MS] {
        start_grandmaster(&mut namespace, &scratch, ahead);
        gateway.wait_until("it has the master's time", |_| {
            let clock = clock(&namespace);
            clock["ptp"]["state"] == "following" && is_ahead_by(&clock, ahead)
        });
        namespace.run(&format!("kill $(cat '{}')", scratch.path("ptp4l.pid").display()));
        gateway.wait_until("it holds over", |_| clock(&namespace)["ptp"]["state"] == "holdover");
        assert!(is_ahead_by(&clock(&namespace), ahead));
    }
    crate::openapi::assert_report_is_described(&namespace.status(&gateway));
    assert!(gateway.log().contains("following grandmaster") && gateway.log().contains("in holdover"));
    assert!(
        gateway.log().lines().count() < 30,
        "the log has a line for each change, and none for each message"
    );
    let report = gateway.stop("TERM");
    assert!(report["ports"][2]["packets_sent"].as_u64() > Some(10), "it asks for the path delay");
    let stream = &report["streams"][0];
    assert!(stream["pictures_ok"].as_u64() > Some(0) && stream["packets_lost"] == 0, "{stream}");
}

#[test]
fn the_clocks_vlan_tags_the_join_of_the_ptp_group() {
    let scratch = Scratch::new();
    let ptp = port("ptp", "net_pcap5,tx_pcap=ptp.pcap") + "address = '192.0.2.1/24'\n[clock]\nvlan = 100\n";
    let config = scratch.write("system.toml", &ptp);
    common::xsgate(&[&"check", &config]).exits(1, "`vlan` is for PTP");

    let mut gateway = Gateway::start(&scratch, &format!("{NO_HUGEPAGES}{ptp}source = 'ptp'\nport = 'ptp'"));
    let joins = || {
        let mut records = pcap::read(&scratch.path("ptp.pcap"));
        records.retain(|record| record.frame.windows(4).any(|bytes| bytes == [224, 0, 1, 129]));
        records
    };
    gateway.wait_until("it joins", |_| {
        scratch.path("ptp.pcap").metadata().is_ok_and(|file| file.len() > 24) && !joins().is_empty()
    });
    assert!(joins().iter().all(|join| join.frame[12..16] == [0x81, 0, 0, 100]));
}
