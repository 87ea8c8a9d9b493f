//! Whether `ok` is true, and whether an alarm or a warning names its cause.

use serde_json::Value;

use crate::common::{Scratch, pcap, xsgate};
use crate::gateway::*;
use crate::nmos_routing::{silent, stream_on};
use crate::redundancy::{cabled, encoder};

fn alarm(report: &Value, stream: &str, name: &str) -> Value {
    let is_it = |raised: &&Value| raised["subject"] == stream && raised["alarm"] == name;
    report["alarms"].as_array().unwrap().iter().find(is_it).cloned().unwrap_or_default()
}

#[test]
fn wrong_inputs_raise_alarms_that_name_their_causes() {
    let scratch = Scratch::new();
    let (config, card) = (looping(&scratch, ""), small_card(&scratch, 1));
    let audio = Vec::from_iter(card.iter().map(|it| it.with_rtp(&[&it.rtp()[..12], &[0x80; 288]].concat())));
    let mut flows = pcap::read(&scratch.path("in.pcap"));
    flows = interleaved(&[
        flows,
        readdressed(&audio, "239.1.0.3:5004"),
        readdressed(&card, "239.1.0.4:5004"),
        readdressed(&card, "239.1.0.5:5004"),
        readdressed(&card, "239.1.0.6:5004")
            .iter()
            .map(|record| record.edited(|it| it.timestamp = 0))
            .collect(),
        readdressed(&card, "239.1.0.8:5004"),
        readdressed(&card, "239.1.0.9:5004"),
    ]);
    pcap::write(&scratch.path("in.pcap"), &flows);
    pcap::write(&scratch.path("empty.pcap"), &[]);
    let more = |name, number, inputs: &[&str]| {
        let inputs = Vec::from_iter(inputs.iter().map(|&flow| ("in", flow)));
        stream(name, &inputs, &[("out", &flow(8, number))], "mode = 'slice'\npacing = 'off'")
    };
    let config = [
        config,
        more("audio", 1, &["239.1.0.3:5004"]),
        more("frozen", 6, &["239.1.0.6:5004"]),
        with_keys(&more("no parity", 7, &["239.1.0.8:5004"]), "239.1.0.8:5004", "fec = {}"),
        with_keys(&more("no resends", 8, &["239.1.0.9:5004"]), "239.1.0.9:5004", "rist = true"),
        with_keys(&more("no requests", 20, &[FLOW_IN]), &flow(8, 20), "rist = true"),
        more("mixed", 2, &[FLOW_IN, OTHER_IN]),
        more("strict", 3, &[FLOW_IN, "239.1.0.4:5004"]),
        more("blocked", 5, &[FLOW_IN]).replace(&flow(8, 5), "192.0.2.99:5004").replace("'out'", "'far'"),
        host("far", "net_pcap7,rx_pcap=empty.pcap,tx_pcap=/dev/null", "192.0.2.10"),
        more("pair", 4, &[FLOW_IN, "239.1.0.5:5004"]),
    ];
    let (mut gateway, http) =
        Gateway::serving(&scratch, &with_keys(&config.concat(), "239.1.0.4:5004", "source = '192.0.2.99'"));
    let sender = card[0].source().ip().to_string();
    for (stream, name, cause) in [
        ("audio", "no_output", "JPEG XS"),
        ("blocked", "no_output", "do not take"),
        ("frozen", "bad_timestamps", "the sender"),
        ("no parity", "unprotected", "no usable parity"),
        ("no resends", "unprotected", "from the sender"),
        ("no requests", "unprotected", "has no way back"),
        ("blocked", "loss", "unresolved"),
        ("mixed", "leg_mismatch", "different encoders"),
        ("strict", "leg_down", &sender),
    ] {
        gateway
            .wait_until(name, |_| alarm(&http.status(), stream, name)["cause"].to_string().contains(cause));
    }
    let report = http.status();
    let dead = alarm(&report, "strict", "leg_down");
    assert!(dead["severity"] == "warning" && dead["leg"] == 1 && dead["port"] == "in", "{dead}");
    assert!(
        ["no_output", "leg_mismatch", "bad_timestamps", "unprotected", "leg_loss"]
            .iter()
            .all(|name| alarm(&report, "pair", name).is_null()),
        "{}",
        report["alarms"]
    );
    assert!(xsgate(&[&"status", &http.address]).ok().stdout.contains("but `source` is 192.0.2.99"));
}

#[test]
fn faults_that_last_raise_alarms() {
    let (Some(mut host), scratch) = (cabled(), Scratch::new()) else { return };
    let card = small_card(&scratch, 750);
    let with_timestamps = |flow, change: fn(u32) -> u32| {
        Vec::from_iter(
            readdressed(&card, flow).iter().map(|it| it.edited(|it| it.timestamp = change(it.timestamp))),
        )
    };
    let mut records = [
        readdressed(&card, OTHER_IN).into_iter().step_by(2).collect(),
        with_timestamps("239.1.0.3:5004", u32::wrapping_neg),
        card.clone(),
    ]
    .concat();
    records.sort_by_key(|record| record.time);
    let more = |name: &str, number, inputs: &[&str], keys: &str| {
        let inputs = Vec::from_iter(inputs.iter().map(|&flow| ("in", flow)));
        stream(
            name,
            &inputs,
            &[("out", &flow(8, number))],
            &format!("mode = 'slice'\npacing = 'off'\n{keys}"),
        )
    };
    let mut config = [LISTEN, NO_HUGEPAGES, &port("in", "tap"), &port("out", "net_null0")].concat();
    config += &more("lossy", 1, &[FLOW_IN, OTHER_IN], "reorder_window = '200ms'");
    config += &more("backwards", 2, &["239.1.0.3:5004"], "");
    config += &more("slow", 3, &[FLOW_IN], "rate = 120");
    let mut gateway = host.gateway(&scratch, &config);
    host.replay("wire", &scratch.write("wire.pcap", pcap::encode(&records)));
    for (stream, name, cause) in [
        ("lossy", "leg_loss", "% of its packets"),
        ("backwards", "bad_timestamps", "they go back"),
        ("slow", "low_frame_rate", "its rate is 120"),
    ] {
        gateway.wait_until(name, |it| {
            alarm(&host.status(it), stream, name)["cause"].to_string().contains(cause)
        });
    }
    assert!(alarm(&host.status(&gateway), "lossy", "low_frame_rate").is_null());
}

#[test]
fn every_one_of_many_equal_streams_has_a_latency() {
    let scratch = Scratch::new();
    let like_cam = |number| {
        stream(
            &format!("copy {number}"),
            &[("in", FLOW_IN)],
            &[("out", &flow(8, number))],
            "mode = 'passthrough'\npacing = 'off'",
        )
    };
    let config =
        looping(&scratch, "").replace("'slice'", "'passthrough'") + &String::from_iter((1..31).map(like_cam));
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_until("each has samples", |_| {
        http.status()["streams"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["latency_ns"]["count"].as_u64() > Some(50))
    });
}

#[test]
fn a_stall_and_an_outage_leave_their_marks() {
    let (Some(host), scratch, source) = (cabled(), Scratch::new(), Scratch::new()) else { return };
    let cam = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'");
    let mut gateway = host.gateway(
        &scratch,
        &[LISTEN, NO_HUGEPAGES, &port("in", "tap"), &port("out", "net_null0"), &cam].concat(),
    );
    let encoder = encoder(&host, &source, &[FLOW_IN]);
    let count = |gateway: &Gateway, key: &str| host.status(gateway)["streams"][0][key].as_u64().unwrap();
    gateway.wait_until("video flows", |it| count(it, "pictures_ok") > 50);
    // The stream catches up on what has queued only slowly.
    for name in ["late_packets", "high_latency"] {
        gateway.wait_until(name, |it| {
            let is_raised = |_| !alarm(&host.status(it), "cam", name).is_null();
            it.signal("STOP");
            std::thread::sleep(std::time::Duration::from_millis(300));
            it.signal("CONT");
            (0..40).any(is_raised)
        });
    }
    let before = count(&gateway, "seconds_without_signal");
    drop(encoder);
    gateway.wait_until("the silence is counted", |it| count(it, "seconds_without_signal") >= before + 2);
    let _encoder = crate::redundancy::encoder(&host, &source, &[FLOW_IN]);
    gateway
        .wait_until("the log clears the alarm", |it| it.log().contains("cleared: no_signal, stream cam\n"));
}

#[test]
fn a_loss_is_counted_and_logged_once_and_status_tells_what_flows_carry() {
    let scratch = Scratch::new();
    let mut card = small_card(&scratch, 2);
    card.remove(card.len() / 2);
    pcap::write(&scratch.path("in.pcap"), &interleaved(&[readdressed(&card, OTHER_IN), card]));
    scratch.write("audio.sdp", "m=audio 5004 RTP/AVP 97\nc=IN IP4 239.1.0.9\na=rtpmap:97 L24/48000/2\n");
    let config = |mode: &str| {
        let cam = stream("cam", &[("in", FLOW_IN), ("in", OTHER_IN)], &[("out", FLOW_OUT)], mode);
        let audio =
            stream("audio", &[("in", "239.1.0.9:5004")], &[("out", &flow(8, 1))], "mode = 'passthrough'");
        [NO_HUGEPAGES, LISTEN, &file_ports(), &cam, &with_keys(&audio, "239.1.0.9:5004", "sdp = 'audio.sdp'")]
            .concat()
    };
    let (mut gateway, http) = Gateway::serving(&scratch, &config("mode = 'slice'"));
    gateway.wait_until("the capture has ended", |_| http.stream("cam")["seconds_without_signal"] != 0);
    let cam = http.stream("cam");
    assert!(cam["packets_lost"] == 1 && matches!(cam["seconds_with_errors"].as_u64(), Some(1 | 2)), "{cam}");

    let printed = xsgate(&[&"status", &http.address]).ok().stdout;
    let row = |name| printed.lines().find(|line| line.starts_with(name)).unwrap();
    let skew = row("cam").split("  ").filter(|cell| !cell.is_empty()).nth(9).unwrap();
    assert!(skew.ends_with(" µs") || skew.ends_with(" ms"), "{printed}");
    assert!(row("audio").contains("audio/L24/48000/2") && row("up ").contains(" s;"), "{printed}");

    scratch.write("gateway.toml", config("mode = 'codestream'"));
    http.send("POST", "/api/v1/reload", "").is(200, "cam");
    assert_eq!(gateway.stop("TERM")["streams"][0]["seconds_with_errors"], cam["seconds_with_errors"]);
    let log = std::fs::read_to_string(scratch.path("log")).unwrap();
    assert_eq!(log.matches("packets lost: ").count(), 1, "{log}");
}

#[test]
fn check_warns_of_likely_mistakes_and_says_where_a_key_belongs() {
    let scratch = Scratch::new();
    let good = silent(
        "",
        &[
            stream_on("a", 1, &["red"], "mode = 'slice'\nrtcp = true"),
            stream_on("b", 2, &["red"], "mode = 'slice'"),
        ],
    );
    let check = |config: String| xsgate(&[&"check", &scratch.write("check.toml", config)]);
    assert!(!check(good.clone()).ok().stdout.contains("warning"));
    for (right, wrong, words) in [
        (flow(8, 1), "203.0.113.9:5004".into(), "give the port a `gateway`"),
        (flow(9, 1), "192.0.2.11:5004".into(), "is not the address of port `red`"),
        (flow(8, 1), flow(9, 1), "can loop"),
        (flow(8, 1), "192.0.2.0:5004".into(), "output 192.0.2.0:5004 is a network address"),
        ("192.0.2.10/24'".into(), "192.0.2.10/24'\ngateway = '192.0.2.10'".into(), "is no other host"),
        ("192.0.2.10/".into(), "192.0.2.0/".into(), "is a network address"),
        (flow(9, 2), flow(9, 1).replace("5006", "5007"), "is the RTCP port of stream a"),
        ("rtcp = true".into(), "reorder_window = '20ms'\ndelay = '5ms'".into(), "`delay` of 5ms is shorter"),
    ] {
        let printed = check(good.replace(&right, &wrong)).ok().stdout;
        assert!(printed.contains(words), "{words}: {printed}");
    }
    let chain = good.replace(&flow(8, 1), &flow(9, 2));
    assert!(!check(chain.clone()).ok().stdout.contains("can loop"));
    assert!(check(chain.replace(&flow(8, 2), &flow(9, 1))).ok().stdout.contains("can loop"));
    check(good.replace("rtcp = true", "vlan = 5")).exits(1, "it belongs in an `input` or an `output`");
    check(good.replace("rtcp = true", "dellay = 5")).exits(1, "did you mean `delay`");
}
