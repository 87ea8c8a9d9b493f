//! What an operator sees of a running gateway: status, metrics, alarms, health and recordings.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::json;

use crate::common;
use crate::common::{Scratch, pcap, xsgate};
use crate::gateway::http::{Http, stream_path};
use crate::gateway::*;

/// From the path, or where scripts/test unpacks it.
fn promtool() -> Command {
    let unpacked = common::checkout().join("target/promtool/usr/bin/promtool");
    Command::new(if unpacked.exists() { unpacked } else { "promtool".into() })
}

fn is_raised(http: &Http, stream: &str, alarm: &str) -> bool {
    let is_it = |raised: &serde_json::Value| raised["alarm"] == alarm && raised["subject"] == stream;
    let in_status = http.status()["alarms"].as_array().unwrap().iter().any(is_it);
    in_status
        && http.metric(&format!("xsgate_stream_alarm{{stream=\"{stream}\",alarm=\"{alarm}\"}}")) == Some(1.0)
}

#[test]
fn status_and_metrics_show_the_route_the_format_and_the_load() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    for sample in [
        "xsgate_stream_packets_in_total{stream=\"cam\"}",
        "xsgate_stream_bytes_per_second{stream=\"cam\",direction=\"out\"}",
        "xsgate_stream_latency_seconds{stream=\"cam\",percentile=\"99\"}",
        "xsgate_leg_packets_in_total{stream=\"cam\",leg=\"0\"}",
        "xsgate_port_packets_sent_total{port=\"out\"}",
        "xsgate_port_dropped_packets_total{port=\"in\",reason=\"unknown_flow\"}",
    ] {
        gateway.wait_until(sample, |_| http.metric(sample) > Some(0.0));
    }
    let (cam, metrics) = (http.stream("cam"), http.get("/metrics").text());
    assert_eq!(
        (&cam["inputs"][0]["address"], &cam["outputs"][0]["address"]),
        (&FLOW_IN.into(), &FLOW_OUT.into())
    );
    assert_eq!((&cam["format"]["width"], &cam["format"]["input_mode"]), (&320.into(), &"codestream".into()));
    for reason in cam.as_object().unwrap().keys().filter_map(|key| key.strip_prefix("dropped_")) {
        assert!(metrics.contains(&format!(
            "xsgate_stream_dropped_packets_total{{stream=\"cam\",reason=\"{reason}\"}} "
        )));
    }
    let mut promtool = promtool();
    promtool
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(scratch.write("metrics", &metrics)).unwrap());
    common::run(&mut promtool).ok();

    let rules = common::checkout().join("dpdk-config/alerts.yml");
    common::run(self::promtool().args(["check", "rules"]).arg(&rules)).ok();
    let rules = std::fs::read_to_string(rules).unwrap();
    for name in rules
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| word.starts_with("xsgate_"))
    {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "the rules use {name}");
    }

    let busy = format!("xsgate_worker_busy_ratio{{core=\"{}\"}}", cam["core"]);
    gateway.wait_until("the core is busy", |_| http.metric(&busy) > Some(0.5));
    let table = xsgate(&[&"status", &http.address]).ok().stdout;
    assert!(
        [FLOW_IN, FLOW_OUT, "320x180p 50", "codestream > slice", "busy"]
            .iter()
            .all(|words| table.contains(words)),
        "{table}"
    );
    let mut watch =
        common::command(&[&"status", &http.address, &"--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    let shown = BufReader::new(watch.stdout.take().unwrap())
        .lines()
        .filter(|line| line.as_ref().unwrap().starts_with("cam"));
    assert_eq!(shown.take(2).count(), 2);
    assert!(watch.wait().unwrap().success());
    gateway.stop("TERM");
    xsgate(&[&"status", &http.address]).exits(1, "is the gateway running");
}

#[test]
fn each_fault_of_a_stream_raises_its_alarm() {
    let (Some(shared), scratch) = (common::shared(), Scratch::new()) else { return };
    let mut tdc = packed(
        &scratch,
        &shared.path("codestreams/s_synth_tdc_422_10.jxs"),
        "--mode slice --rate 50 --repeat 3",
    );
    tdc.remove(tdc.len() - 3);
    let clean = packed(&scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50");
    pcap::write(&scratch.path("in.pcap"), &interleaved(&[tdc, readdressed(&clean, OTHER_IN)]));
    pcap::write(&scratch.path("empty.pcap"), &[]);
    let config = [
        format!("{NO_HUGEPAGES}{LISTEN}clock = {{ source = 'ptp', port = 'out' }}\n"),
        port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1"),
        port("out", "net_pcap1,rx_pcap=empty.pcap,tx_pcap=/dev/null") + "address = '192.0.2.10/24'\n",
        port("quiet", "net_ring1"),
        port("sink", "net_null0"),
        stream("tdc", &[("in", FLOW_IN)], &[("sink", FLOW_OUT)], "mode = 'slice'\npacing = 'off'"),
        stream(
            "pair",
            &[("in", OTHER_IN), ("quiet", OTHER_IN)],
            &[("sink", OTHER_IN)],
            "mode = 'slice'\ndelay = '0us'",
        ),
        stream("none", &[("quiet", FLOW_IN)], &[("out", "192.0.2.99:5004")], "mode = 'slice'"),
    ];
    let (mut gateway, http) = Gateway::serving(&scratch, &config.concat());
    for (stream, alarm) in [
        ("tdc", "loss"),
        ("tdc", "tdc_chain_broken"),
        ("pair", "leg_down"),
        ("none", "no_signal"),
        ("none", "output_blocked"),
    ] {
        gateway.wait_until(alarm, |_| is_raised(&http, stream, alarm));
    }
    assert!(!is_raised(&http, "none", "loss") && !is_raised(&http, "tdc", "leg_down"));
    assert_eq!(http.metric("xsgate_clock_lost{source=\"ptp\"}"), Some(1.0));
    assert!(xsgate(&[&"status", &http.address]).ok().stdout.contains("alarm: clock_lost ptp"));
    assert!(gateway.log().contains("alarm: leg_down, stream pair"));
    http.get("/healthz").is(200, "ok");
    http.put(
        "pair",
        &json!({ "mode": "slice", "pacing": "off", "input": [{ "port": "in", "address": OTHER_IN }],
        "output": [{ "port": "sink", "address": OTHER_IN }] }),
    )
    .is(200, "");
    gateway.wait_until("it clears", |gateway| gateway.log().contains("cleared: leg_down, stream pair"));
    gateway.stop("TERM");
}

#[test]
fn an_idle_core_is_not_called_busy() {
    let scratch = Scratch::new();
    let (mut gateway, http) =
        Gateway::serving(&scratch, &looping(&scratch, "").replace(",infinite_rx=1", ""));
    gateway.wait_until("its signal has gone", |_| is_raised(&http, "cam", "no_signal"));
    gateway.wait_until("it idles", |_| http.status()["workers"][0]["busy"] == 0.0);
    assert!(gateway.stop("TERM")["workers"][0]["busy_seconds"].as_f64() > Some(0.0));
}

/// The worker records into a pipe, and hangs in the driver while nothing reads that.
#[test]
fn health_and_the_watchdog_follow_the_worker() {
    let scratch = Scratch::new();
    let config = looping(&scratch, "").replace("net_null0", "net_pcap1,tx_pcap=pipe");
    common::run(Command::new("mkfifo").arg(scratch.path("pipe"))).ok();
    let mut pipe = std::fs::OpenOptions::new().read(true).write(true).open(scratch.path("pipe")).unwrap();
    let systemd = UnixDatagram::bind(scratch.path("notify")).unwrap();
    let hear = |patience: u64| {
        let mut message = [0; 64];
        systemd.set_read_timeout(Some(Duration::from_secs(patience))).unwrap();
        systemd
            .recv(&mut message)
            .ok()
            .map(|length| String::from_utf8_lossy(&message[..length]).trim().to_owned())
    };
    let mut launcher = Command::new("sh");
    launcher.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\"", common::BINARY]);
    launcher.env("NOTIFY_SOCKET", scratch.path("notify")).env("WATCHDOG_USEC", "1000000");
    let mut gateway = Gateway::start_with(launcher, &scratch, &config);
    let http = gateway.http();
    gateway.wait_until("it is ill", |_| http.get("/healthz").status() == 503);
    http.get("/healthz").is(503, "has stalled");
    assert_eq!(http.status()["alarms"][0]["alarm"], "worker_stalled");
    http.put("more", &table(OTHER_IN, OTHER_IN, "slice")).is(409, "stalled");
    assert!(
        std::iter::from_fn(|| hear(1))
            .take(100)
            .collect::<Vec<_>>()
            .iter()
            .any(|message| message == "READY=1")
    );
    assert_eq!(hear(1), None);

    std::thread::spawn(move || std::io::copy(&mut pipe, &mut std::io::sink()));
    assert_eq!(hear(100).as_deref(), Some("WATCHDOG=1"));
    gateway.wait_until("it is well", |_| http.get("/healthz").status() == 200);
    drop(systemd);
    gateway.stop("TERM");
}

#[test]
fn a_recording_holds_both_sides_and_disturbs_nothing() {
    let scratch = Scratch::new();
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let both = record(&http, "cam", "both");
    let (input, output) = (sent_to(&both, FLOW_IN), sent_to(&both, FLOW_OUT));
    assert_eq!(input.len() + output.len(), both.len());
    assert_card(&scratch, &input);
    assert_card(&scratch, &output);
    assert!(
        output.windows(2).all(|pair| pair[1].packet().sequence == pair[0].packet().sequence.wrapping_add(1))
    );
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
    assert!(now.abs_diff(both[0].time) < 600_000_000_000);
    assert!(sent_to(&record(&http, "cam", "input"), FLOW_OUT).is_empty());

    let ask =
        |name: &str, query: &str| http.send("POST", &format!("{}/recording?{query}", stream_path(name)), "");
    ask("cam", "seconds=11").is(400, "at most 10");
    ask("cam", "seconds=NaN").is(400, "at most 10");
    ask("cam", "file=/tmp/x").is(400, "file");
    ask("nobody", "").is(404, "no stream");
    let cam = http.stream("cam");
    assert_eq!((&cam["packets_lost"], &cam["pictures_damaged"]), (&0.into(), &0.into()));
    gateway.stop("TERM");
}

#[test]
fn the_sdp_follows_the_payload_and_waits_for_it() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let sdp = |name: &str| http.get(&(stream_path(name) + "/sdp"));
    gateway.wait_until("it has an SDP", |_| sdp("cam").status() == 200);
    let text = sdp("cam").is(200, "packetmode=1").is(200, "width=320").is(200, "239.2.0.1").text();
    http.put("quiet", &table("239.7.7.7:5004", OTHER_IN, "codestream")).is(201, "");
    sdp("quiet").is(409, "not known yet");
    let mut described = table(FLOW_OUT, OTHER_IN, "codestream");
    described["input"] = json!([{ "port": "in", "sdp_text": text }]);
    http.put("quiet", &described).is(200, "");
    sdp("quiet").is(200, "packetmode=0").is(200, "width=320");
    assert_eq!(http.stream("quiet")["inputs"][0]["address"], FLOW_OUT);
    gateway.stop("TERM");
}
