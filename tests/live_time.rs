//! Clocks and launch time, through the binary.

mod common;
mod gateway;

use std::process::Command;

use common::{Scratch, pcap, testcard};
use gateway::{FLOW_IN, FLOW_OUT, Gateway, NO_HUGEPAGES, packed, port, stream};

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

/// In a namespace of its own. ptp4l runs free, and has no right to set a clock anyway.
const GRANDMASTER: &str = r#"
ip link add ours type veth peer name theirs
ip address add 192.0.2.9/24 dev theirs
ip link set ours up
ip link set theirs up
timeout 120 setpriv --bounding-set -sys_time ptp4l -i theirs -S -4 -m -q --free_running 1 --domainNumber 127 \
    --logSyncInterval -3 --logMinDelayReqInterval -3 --logAnnounceInterval -2 --tx_timestamp_timeout 1000 \
    --uds_address "$FOLDER/ptp4l" >"$FOLDER/ptp4l.log" 2>&1 &
echo $! >"$FOLDER/ptp4l.pid"
exec "$0" "$@"
"#;

#[test]
fn follows_ptp4l_and_holds_over_when_it_goes() {
    if !common::root() {
        return;
    }
    let scratch = Scratch::new();
    let rest = port("ptp", "ours") + "address = '192.0.2.1/24'\n[clock]\nsource = 'ptp'\nport = 'ptp'";
    let mut launcher = Command::new("unshare");
    launcher.args(["--net", "sh", "-ec", GRANDMASTER, common::BINARY]).env("FOLDER", scratch.folder());
    let mut gateway = Gateway::start_with(launcher, &scratch, &looped_config(&scratch, "", &rest));
    gateway.wait_until("it follows", |gateway| gateway.log().contains("following grandmaster"));
    // Long enough for the servo to find the master's rate.
    std::thread::sleep(std::time::Duration::from_secs(6));
    common::run(Command::new("sh").args(["-c", "kill $(cat ptp4l.pid)"]).current_dir(scratch.folder())).ok();
    gateway.wait_until("it holds over", |gateway| {
        gateway.log().trim_end().rsplit("PTP: ").next().unwrap().contains("holdover")
    });
    let report = gateway.stop("TERM");

    let clock = &report["clock"];
    println!("{clock}");
    assert_eq!(clock["ptp"]["state"], "holdover");
    // The master serves this machine's UTC, which is a whole number of seconds from its TAI. A busy test
    // machine delays the software timestamps by milliseconds.
    let fraction = (clock["ahead_of_system_ns"].as_i64().unwrap() + 500_000_000).rem_euclid(1_000_000_000);
    assert!(fraction.abs_diff(500_000_000) < 20_000_000, "{clock}");
    assert!(report["ports"][2]["packets_sent"].as_u64() > Some(10), "it asks for the path delay");
    let stream = &report["streams"][0];
    assert!(stream["pictures_ok"].as_u64() > Some(100) && stream["packets_lost"] == 0, "{stream}");
}
