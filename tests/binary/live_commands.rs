//! `run`, `check` and `demo` as a user meets them: starting, stopping and failing.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::common;
use crate::common::{Scratch, pcap, xsgate};
use crate::gateway::*;

const NOBODY: u32 = 65534;

fn with_empty_input() -> Scratch {
    let scratch = Scratch::new();
    pcap::write(&scratch.path("in.pcap"), &[]);
    scratch
}

#[test]
fn duration_ends_the_run_and_the_report_has_the_fixed_keys() {
    let scratch = with_empty_input();
    let (config, report) =
        (scratch.write("a.toml", simple_config("mode = 'slice'")), scratch.path("report.json"));
    let printed =
        xsgate(&[&"run", &config, &"--duration", &"200ms", &"--report", &report, &"--", &"--log-level=info"])
            .ok();
    assert_eq!(printed.stderr.lines().filter(|line| line.contains("ready")).count(), 1);
    assert!(printed.stderr.contains("EAL:") && !printed.stdout.contains("EAL:"));
    let report = common::read_json(&report);
    assert!(report["seconds"].as_f64().unwrap() >= 0.2);
    assert_eq!((&report["hugepages"], &report["streams"][0]["name"]), (&false.into(), &"cam".into()));
    for key in [
        "packets_in",
        "packets_out",
        "bytes_in",
        "bytes_out",
        "packets_lost",
        "pictures_ok",
        "pictures_damaged",
    ] {
        assert_eq!(report["streams"][0][key], 0, "{key}");
    }
}

/// The signal comes when the first of several pictures has left, and the rest wait for their times.
#[test]
fn signals_drain_paced_packets() {
    for signal in ["INT", "TERM"] {
        let scratch = Scratch::new();
        let original = packed(&scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 10");
        pcap::write(&scratch.path("in.pcap"), &original);
        let mut gateway =
            Gateway::start(&scratch, &simple_config("mode = 'slice'\nrate = '10'\ndelay = '300ms'"));
        gateway.wait_for_pictures("out.pcap", 1);
        let report = gateway.stop(signal);
        assert!(pcap::data(&pcap::read(&scratch.path("out.pcap"))) == pcap::data(&original), "{report:#}");
        assert_eq!(report["latency_ns"]["count"], report["streams"][0]["packets_out"]);
    }
}

#[test]
fn two_gateways_run_at_once_and_warn_of_loss() {
    let (idle_files, lossy_files) = (with_empty_input(), Scratch::new());
    let mut input = packed(&lossy_files, &common::testcard("180p.jxs"), "--mode codestream --rate 50");
    input.remove(40);
    pcap::write(&lossy_files.path("in.pcap"), &input);
    let idle = Gateway::start(&idle_files, &simple_config("mode = 'slice'"));
    let mut lossy = Gateway::start(&lossy_files, &simple_config("mode = 'slice'"));
    lossy.wait_until("it warns", |gateway| gateway.log().contains("stream cam: packets lost: 1"));
    assert_eq!(lossy.stop("TERM")["streams"][0]["packets_lost"], 1);
    assert!(!idle.log().contains("stream cam"));
    idle.stop("TERM");
}

#[test]
fn a_start_that_fails_names_the_cause() {
    let scratch = with_empty_input();
    let good = simple_config("mode = 'slice'");
    let mut cooked = pcap::encode(&[]);
    cooked[20] = 113;
    scratch.write("cooked.pcap", cooked);
    common::run(Command::new("gzip").arg("--keep").arg(scratch.path("in.pcap"))).ok();
    let input = "net_pcap0,rx_pcap=in.pcap";
    for (from, to, words) in [
        ("in.pcap", "absent.pcap", "absent.pcap: No such file"),
        ("in.pcap", "a.toml", "cannot replay"),
        ("in.pcap", "in.pcap.gz", "gunzip it first"),
        ("in.pcap", "cooked.pcap", "only Ethernet captures"),
        ("out.pcap", "absent/out.pcap", "its folder does not exist"),
        (input, "absent0", "there is no interface absent0"),
        (input, "ffff:ff:1f.7", "no PCI device ffff:ff:1f.7"),
        (input, "net_absent0", "net_absent0"),
        ("'off'", "'require'\ndpdk.mbufs = 16000000", "sudo sysctl vm.nr_hugepages="),
    ] {
        let config = scratch.write("a.toml", good.replace(from, to));
        let printed = xsgate(&[&"run", &config, &"--duration", &"1ms"]).exits(1, words);
        assert!(!printed.stderr.contains("ready"), "{}", printed.stderr);
    }
}

#[test]
fn check_shows_file_line_and_fix() {
    let scratch = Scratch::new();
    let config = scratch.write("a.toml", simple_config("mode = 'slice'\npayload_sise = 1200"));
    for subcommand in ["check", "run"] {
        let printed = xsgate(&[&subcommand, &config]).exits(1, "a.toml:13:1: unknown key `payload_sise`");
        assert!(printed.stderr.contains("did you mean `payload_size`?"));
    }
    xsgate(&[&"check"]).exits(2, "CONFIG");
}

#[test]
fn the_example_configurations_pass_check() {
    let files =
        fs::read_dir(common::checkout().join("dpdk-config")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|found| found == "toml")).collect();
    assert!(!examples.is_empty());
    for example in examples {
        assert!(xsgate(&[&"check", &example]).ok().stdout.starts_with("ok"));
    }
}

fn assert_demo_verifies(command: &mut Command) {
    let printed = common::run(command.args(["demo", "--duration", "300ms"])).ok();
    let verdict = printed.stdout.lines().find(|line| line.contains("pictures verified")).unwrap();
    assert!(verdict.split(' ').next().unwrap().parse::<u64>().unwrap() > 0);
    assert!(printed.stdout.contains("Gb/s") && printed.stdout.contains("latency"));
}

#[test]
fn the_demo_verifies_its_pictures() {
    assert_demo_verifies(&mut common::command(&[]));
}

#[test]
fn the_demo_works_for_nobody_on_one_core_outside_the_checkout() {
    if !common::root() {
        return;
    }
    let scratch = Scratch::new();
    fs::set_permissions(scratch.folder(), Permissions::from_mode(0o755)).unwrap();
    // By another process: a file that this one had open for writing could be busy in a forked test.
    common::run(Command::new("cp").arg(common::BINARY).arg(scratch.folder())).ok();
    let mut command = Command::new("taskset");
    command.args(["-c", &cores()[0].to_string(), "./xsgate"]).current_dir(scratch.folder());
    assert_demo_verifies(command.uid(NOBODY).gid(NOBODY));
}
