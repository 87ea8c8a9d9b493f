//! Streams are added, changed and removed while the gateway runs.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, xsgate};
use crate::gateway::http::stream_path;
use crate::gateway::*;

const STATE: &str = "control.state_file = 'state.json'\n";

fn other(mode: &str) -> Value {
    table(OTHER_IN, "239.2.0.2:5004", mode)
}

#[track_caller]
fn assert_untouched(stream: &Value) {
    let dropped = stream.as_object().unwrap().iter().filter(|(key, _)| key.starts_with("dropped_"));
    assert_eq!(dropped.map(|(_, count)| count.as_u64().unwrap()).sum::<u64>(), 0, "{stream:#}");
    assert_eq!((&stream["packets_lost"], &stream["pictures_damaged"]), (&0.into(), &0.into()), "{stream:#}");
    assert!(stream["pictures_ok"].as_u64() > Some(0));
}

#[test]
fn a_stream_is_added_changed_and_removed_and_the_other_loses_nothing() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    for (mode, status, slices) in [("slice", 201, true), ("codestream", 200, false)] {
        http.put("more", &other(mode)).is(status, "more");
        gateway.wait_for_more_pictures(&http, "more");
        let output = record(&http, "more", "output");
        assert!(output.iter().all(|record| record.packet().k == slices));
        assert_card(&scratch, &output);
    }
    assert_eq!(http.get(&stream_path("more")).json()["mode"], "codestream");
    http.delete("more").is(204, "");
    http.delete("more").is(404, "no stream");
    assert_eq!(http.names(), ["cam"]);
    gateway.wait_for_more_pictures(&http, "cam");
    assert_untouched(&http.stream("cam"));
    gateway.stop("TERM");
}

#[test]
fn a_gateway_with_no_stream_opens_its_ports_for_the_first() {
    let scratch = Scratch::new();
    let input = packed(&scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50");
    pcap::write(&scratch.path("in.pcap"), &input);
    let (mut gateway, http) = Gateway::serving(&scratch, &format!("{NO_HUGEPAGES}{LISTEN}{}", file_ports()));
    let mut paced = table(FLOW_IN, FLOW_OUT, "slice");
    paced["pacing"] = Value::Null;
    http.put("cam", &paced).is(201, "");
    gateway.wait_for_pictures("out.pcap", 8);
    gateway.stop("TERM");
    assert!(pcap::data(&pcap::read(&scratch.path("out.pcap"))) == pcap::data(&input));
}

#[test]
fn a_change_of_outputs_costs_the_stream_nothing_and_one_of_input_keeps_its_numbering() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let mut cam = table(FLOW_IN, FLOW_OUT, "slice");
    cam["output"] =
        json!([{ "port": "out", "address": "239.2.0.9:5004" }, { "port": "out", "address": FLOW_OUT }]);
    gateway.wait_for_more_pictures(&http, "cam");
    http.put("cam", &cam).is(200, "");
    gateway.wait_for_more_pictures(&http, "cam");
    assert_untouched(&http.stream("cam"));
    let both = record(&http, "cam", "output");
    assert_card(&scratch, &sent_to(&both, "239.2.0.9:5004"));
    assert_card(&scratch, &sent_to(&both, FLOW_OUT));

    let ssrc = http.stream("cam")["rtp"]["ssrc"].clone();
    cam["input"][0]["address"] = OTHER_IN.into();
    cam["output"][0]["enabled"] = false.into();
    http.put("cam", &cam).is(200, "");
    gateway.wait_until("it has the other sender", |_| http.stream("cam")["input_ssrc"] == OTHER_SSRC);
    let one = record(&http, "cam", "output");
    assert!(
        one.iter().all(|record| record.destination().to_string() == FLOW_OUT && ssrc == record.packet().ssrc)
    );
    assert_card(&scratch, &one);
    assert_eq!(gateway.stop("TERM")["streams"][0]["outputs"][0]["packets_dropped"], 0);
}

#[test]
fn an_output_with_software_checksums_comes_and_goes_at_no_cost() {
    let scratch = Scratch::new();
    let summing = port("sum", "net_null7") + "udp_checksum = 'always'\n";
    let (mut gateway, http) = Gateway::serving(&scratch, &(looping(&scratch, "") + &summing));
    let (plain, mut both) = (table(FLOW_IN, FLOW_OUT, "slice"), table(FLOW_IN, FLOW_OUT, "slice"));
    both["output"].as_array_mut().unwrap().push(json!({ "port": "sum", "address": "239.2.0.9:5004" }));
    gateway.wait_for_more_pictures(&http, "cam");
    for cam in [&plain, &both].repeat(4) {
        http.put("cam", cam).is(200, "");
        gateway.wait_for_more_pictures(&http, "cam");
    }
    assert_untouched(&http.stream("cam"));
    let summed = sent_to(&record(&http, "cam", "output"), "239.2.0.9:5004");
    assert_card(&scratch, &summed);
    assert!(summed.iter().all(Record::has_right_udp_checksum));
    gateway.stop("TERM");
}

#[test]
fn many_pairs_are_rerouted_renamed_removed_and_brought_back() {
    let scratch = Scratch::new();
    let pairs = |name: &str, group: u8| -> String {
        let pair = |number: u8| {
            let [a, b, output] = [1, 2, 3].map(|leg| format!("239.{group}.{leg}.{number}:5004"));
            let keys = "mode = 'slice'\nreorder_window = '20ms'";
            stream(&format!("{name}{number}"), &[("in", &a), ("in", &b)], &[("out", &output)], keys)
        };
        (1..=200).map(pair).collect()
    };
    let config = looping(&scratch, "");
    let (mut gateway, http) = Gateway::serving(&scratch, &(config.clone() + &pairs("a", 7)));
    for more in [pairs("a", 8), pairs("b", 8), String::new(), pairs("a", 7)] {
        scratch.write("gateway.toml", config.clone() + &more);
        xsgate(&[&"reload", &http.address]).ok();
    }
    gateway.wait_for_more_pictures(&http, "cam");
    assert_untouched(&http.stream("cam"));
    assert_eq!(gateway.stop("TERM")["streams"].as_array().unwrap().len(), 201);
}

#[test]
fn new_streams_cannot_take_the_buffers_that_a_running_one_needs() {
    let scratch = Scratch::new();
    let ports =
        [port("file", "net_pcap0,rx_pcap=in.pcap"), port("in", "net_ring0"), port("out", "net_null0")]
            .concat();
    let cam = stream(
        "cam",
        &[("in", FLOW_IN)],
        &[("out", FLOW_OUT)],
        "mode = 'slice'\ndelay = '500ms'\nmax_rate = '1Gb/s'",
    );
    // More packets than its own share, all of which it must hold.
    let input = packed(&scratch, &common::testcard("1080p.jxs"), "--mode codestream --rate 200 --repeat 70");
    pcap::write(&scratch.path("in.pcap"), &input);
    let (mut gateway, http) = Gateway::serving(&scratch, &format!("{NO_HUGEPAGES}{LISTEN}{ports}{cam}"));
    let greedy = |number: usize| {
        let mut more = table(&format!("239.5.0.{number}:5004"), &format!("239.6.0.{number}:5004"), "slice");
        more["max_rate"] = "1Gb/s".into();
        http.put(&number.to_string(), &more)
    };
    let accepted = (1..200).take_while(|&number| greedy(number).status() == 201).count();
    assert!((10..50).contains(&accepted), "{accepted}");
    greedy(200).is(409, "more `mbufs`");
    let mut patient = other("slice");
    patient["reorder_window"] = "1s".into();
    http.put("patient", &patient).is(409, "`reorder_window`");

    let mut relay = table(FLOW_IN, FLOW_IN, "codestream");
    (relay["input"][0]["port"], relay["output"][0]["port"], relay["pacing"]) =
        ("file".into(), "in".into(), "narrow".into());
    http.put("relay", &relay).is(201, "");
    gateway.wait_until("pictures pass", |_| http.stream("cam")["pictures_ok"].as_u64() > Some(5));
    assert_eq!(gateway.stop("TERM")["streams"][0]["packets_early"], 0);
}

#[test]
fn no_packet_of_an_old_input_reaches_any_stream_while_a_large_change_is_made() {
    for count in [600, 1023] {
        let scratch = Scratch::new();
        let idle = |group: u8| -> String {
            let idle = |number: usize| {
                let (input, output) = (flow(group, number), flow(9, number));
                let rest = "mode = 'slice'\npacing = 'off'\nmax_rate = '1Mb/s'";
                stream(&number.to_string(), &[("in", &input)], &[("out", &output)], rest)
            };
            (0..count).map(idle).collect()
        };
        let config = looping(&scratch, "");
        let (mut gateway, http) = Gateway::serving(&scratch, &(config.clone() + &idle(7)));
        gateway.wait_for_more_pictures(&http, "cam");
        scratch.write("gateway.toml", config.replace(FLOW_IN, "239.7.7.7:5004") + &idle(8));
        xsgate(&[&"reload", &http.address]).ok();
        let report = gateway.stop("TERM");
        assert!(report["streams"][0]["pictures_ok"].as_u64() > Some(0));
        for stream in report["streams"].as_array().unwrap() {
            assert!(stream["input_ssrc"].is_null(), "{stream:#}");
        }
    }
}

#[test]
fn a_new_input_is_not_described_by_the_old_one_and_keeps_the_counts() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let sdp = || http.get(&(stream_path("cam") + "/sdp"));
    gateway.wait_until("it has an SDP", |_| sdp().status() == 200);
    let (before, text) = (http.stream("cam"), sdp().text().replace("width=320", "width=640"));
    let mut cam = table("239.7.7.7:5004", FLOW_OUT, "slice");
    http.put("cam", &cam).is(200, "");
    sdp().is(409, "not known yet");
    cam["input"][0]["sdp_text"] = text.into();
    http.put("cam", &cam).is(200, "");
    gateway
        .wait_until("it has no signal", |_| http.stream("cam")["alarms"].to_string().contains("no_signal"));
    sdp().is(200, "width=640");
    assert!(http.stream("cam")["legs"][0]["packets_in"].as_u64() >= before["legs"][0]["packets_in"].as_u64());
    assert!(!gateway.log().contains("payload wins"));
    gateway.stop("TERM");
}

#[test]
fn a_bad_change_is_refused_whole_with_its_reason() {
    let scratch = Scratch::new();
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, STATE));
    let saved = fs::read(scratch.path("state.json")).unwrap();
    for (key, value, status, words) in [
        ("mode", json!("slices"), 400, "slice"),
        ("payload_sise", json!(1200), 400, "did you mean `payload_size`"),
        ("payload_size", json!(9), 400, "from 64 to 8936"),
        ("payload_size", json!(8000), 409, "jumbo"),
        ("name", json!("another"), 400, "differs"),
        ("input", json!([{ "port": "inn", "address": OTHER_IN }]), 400, "did you mean `in`"),
        ("output", json!([{ "port": "out", "address": FLOW_OUT }]), 400, "stream `cam` sends to"),
        ("input", json!([]), 400, "one input"),
        ("input", json!([["in", OTHER_IN, "/etc/passwd"]]), 400, "JSON object"),
        ("input", json!([{ "port": "in", "sdp": "/etc/passwd" }]), 400, "cannot name a file"),
        (
            "output",
            json!([{ "port": "out", "address": "239.9.9.9:1", "sdp": "x" }]),
            400,
            "cannot name a file",
        ),
    ] {
        let mut bad = other("slice");
        bad[key] = value;
        http.put("more", &bad).is(status, words);
    }
    for body in ["", "{", "[]", "null", &"[".repeat(100_000)] {
        http.send("PUT", &stream_path("cam"), body).is(400, "");
    }
    http.put("a\nb", &other("slice")).is(400, "printable");
    assert_eq!((http.names(), fs::read(scratch.path("state.json")).unwrap()), (vec!["cam".into()], saved));
    gateway.stop("TERM");
}

#[test]
fn reload_and_sighup_apply_only_the_difference() {
    let scratch = Scratch::new();
    let config = looping(&scratch, "");
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    let more = |keys: &str| stream("more", &[("in", OTHER_IN)], &[("out", "239.2.0.2:5004")], keys);
    let reload = |text: &str| {
        scratch.write("gateway.toml", text);
        xsgate(&[&"reload", &http.address])
    };
    assert_eq!(reload(&config).ok().stdout, "nothing has changed\n");
    assert_eq!(
        reload(&(config.clone() + &more("mode = 'slice'\npacing = 'off'"))).ok().stdout,
        "added more\n"
    );
    reload(&(config.clone() + &more("mode = 'slyce'"))).exits(1, "gateway.toml:");
    reload(&config.replace("net_null0", "net_null1")).exits(1, "[port] has changed, which takes a restart");
    gateway.wait_for_more_pictures(&http, "more");

    scratch.write("gateway.toml", config.clone() + &more("mode = 'codestream'\npacing = 'off'"));
    gateway.signal("HUP");
    gateway.wait_until("it has reloaded", |_| http.stream("more")["mode"] == "codestream");
    scratch.write("gateway.toml", "nonsense");
    gateway.signal("HUP");
    gateway.wait_until("it refuses", |gateway| gateway.log().matches("the reload is refused").count() == 3);
    assert_eq!(reload(&config).ok().stdout, "removed more\n");
    assert_untouched(&http.stream("cam"));
    gateway.stop("TERM");
}

#[test]
fn sighup_needs_no_listener_and_nothing_listens_unless_asked() {
    let scratch = Scratch::new();
    let config = looping(&scratch, "").replace(LISTEN, "");
    let mut gateway = Gateway::start(&scratch, &config);
    let sockets = common::run(std::process::Command::new("ss").arg("-lntup")).ok().stdout;
    assert!(!sockets.contains(&format!("pid={},", gateway.id())), "{sockets}");
    xsgate(&[&"reload", &scratch.path("gateway.toml")]).exits(1, "no `listen`");
    scratch.write(
        "gateway.toml",
        config
            + &stream(
                "more",
                &[("in", OTHER_IN)],
                &[("out", OTHER_IN)],
                "mode = 'slice'\nmax_rate = '2Gb/s'",
            ),
    );
    gateway.signal("HUP");
    gateway.wait_until("it has reloaded", |gateway| gateway.log().contains("stream more: added"));
    assert_eq!(gateway.stop("TERM")["streams"][1]["name"], "more");
}

#[test]
fn changes_survive_a_restart_until_the_file_itself_is_edited() {
    let scratch = Scratch::new();
    let config = looping(&scratch, STATE);
    let (gateway, http) = Gateway::serving(&scratch, &config);
    http.put("more", &other("codestream")).is(201, "");
    http.delete("cam").is(204, "");
    drop(gateway);
    assert_eq!(common::read_json(&scratch.path("state.json"))["version"], 1);
    assert!(
        xsgate(&[&"check", &scratch.path("gateway.toml")]).ok().stdout.contains("1 stream, after 2 changes")
    );

    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_for_more_pictures(&http, "more");
    xsgate(&[&"reload", &http.address]).ok();
    assert_eq!(http.names(), ["more"]);
    scratch.write("gateway.toml", config.replace("'slice'", "'codestream'"));
    assert_eq!(xsgate(&[&"reload", &http.address]).ok().stdout, "added cam\n");
    gateway.stop("TERM");
}

#[test]
fn a_state_file_of_version_1_opens_and_a_strange_one_is_left_alone() {
    let scratch = Scratch::new();
    let config = scratch.write("gateway.toml", looping(&scratch, STATE));
    let version_1 = r#"{"version": 1, "changes": [{"name": "more", "replaces": null, "stream": {"name": "more",
        "mode": "slice", "input": [{"port": "in", "address": "239.1.0.2:5004"}],
        "output": [{"port": "out", "address": "239.2.0.2:5004"}]}}]}"#;
    scratch.write("state.json", version_1);
    assert!(xsgate(&[&"check", &config]).ok().stdout.contains("2 streams"));
    for (text, words) in [
        (version_1.replace(": 1,", ": 2,"), "format version 2"),
        (version_1[..50].to_owned(), "is not a state file"),
        (version_1.replace("\"in\"", "\"gone\""), "take that change out of"),
    ] {
        scratch.write("state.json", &text);
        xsgate(&[&"run", &config, &"--duration", &"1ms"]).exits(1, words);
        assert_eq!(fs::read_to_string(scratch.path("state.json")).unwrap(), text);
    }
}

#[test]
fn a_kill_at_any_moment_keeps_every_change_that_was_answered() {
    let scratch = Scratch::new();
    let config =
        format!("{NO_HUGEPAGES}{LISTEN}{STATE}{}{}", port("in", "net_ring0"), port("out", "net_null0"));
    let mut answered = 0;
    for round in 0..8 {
        let (gateway, http) = Gateway::serving(&scratch, &config);
        let kept = http.stream("more")["config"]["ssrc"].as_u64().unwrap_or(0);
        assert!((answered..=answered + 1).contains(&kept), "{kept} after {answered}");
        let (progress, first_answer) = std::sync::mpsc::channel();
        let changes = std::thread::spawn(move || {
            let change = |&ssrc: &u64| {
                let mut more = other("slice");
                more["ssrc"] = ssrc.into();
                http.try_send("PUT", &stream_path("more"), &more.to_string())
                    .is_some_and(|answer| answer.status() < 300)
            };
            (kept + 1..).take_while(change).inspect(|_| _ = progress.send(())).last().unwrap_or(kept)
        });
        first_answer.recv().unwrap();
        std::thread::sleep(Duration::from_micros(50_000 + round * 1370));
        drop(gateway);
        answered = changes.join().unwrap();
    }
}

#[test]
fn a_change_that_cannot_be_saved_is_not_made() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("state")).unwrap();
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, "control.state_file = 'state/it'\n"));
    fs::remove_dir_all(scratch.path("state")).unwrap();
    http.put("more", &other("slice")).is(500, "cannot write");
    assert_eq!(http.names(), ["cam"]);
    gateway.stop("TERM");
}

#[test]
fn a_thousand_changes_on_two_workers_leak_nothing() {
    let (Some(workers), scratch) = (two_workers(), Scratch::new()) else { return };
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, &workers));
    let churn = |rounds| {
        for _ in 0..rounds {
            let mut paced = other("slice");
            (paced["pacing"], paced["rate"]) = ("narrow".into(), "50".into());
            http.put("more", &other("slice")).is(201, "");
            http.put("more", &paced).is(200, "");
            http.put("more", &other("codestream")).is(200, "");
            http.delete("more").is(204, "");
        }
        let open_files = fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().count();
        (gateway.resident_kilobytes(), open_files)
    };
    let (before, after) = (churn(25), churn(250));
    assert!(after.0 < before.0 + 8000 && after.1 <= before.1 + 2, "from {before:?} to {after:?}");
    assert_untouched(&http.stream("cam"));
    gateway.stop("TERM");
}

#[test]
fn streams_of_many_sizes_come_and_go_without_scattering_the_heap() {
    let (scratch, mut random) = (Scratch::new(), jpegxs::synthetic::Random(1));
    let config = looping(&scratch, "");
    // Only queues that are used take up memory, so every packet but the first must wait behind a hole.
    let mut input = sent_to(&pcap::read(&scratch.path("in.pcap")), OTHER_IN);
    input.remove(1);
    pcap::write(&scratch.path("in.pcap"), &input);
    let (gateway, http) = Gateway::serving(&scratch, &config);
    let mut churn = |changes| {
        for _ in 0..changes {
            let number = random.below(4);
            let idle = table(&format!("239.7.0.{number}:5004"), &format!("239.8.0.{number}:5004"), "slice");
            for (name, mut stream) in [(format!("idle{number}"), idle), ("busy".into(), other("slice"))] {
                stream["payload_size"] = (200 + random.below(1200)).into();
                stream["pacing"] = ["off", "narrow"][random.below(2)].into();
                assert!(matches!(http.put(&name, &stream).status(), 200 | 201));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        gateway.resident_kilobytes()
    };
    let (before, after) = (churn(20), churn(250));
    assert!(after < before + 8000, "from {before} kB to {after} kB");
    gateway.stop("TERM");
}

#[test]
fn a_change_joins_and_leaves_groups() {
    let scratch = Scratch::new();
    let ports =
        port("in", "net_pcap0,tx_pcap=igmp.pcap") + "address = '192.0.2.10/24'\n" + &port("out", "net_null0");
    let (mut gateway, http) = Gateway::serving(&scratch, &format!("{NO_HUGEPAGES}{LISTEN}{ports}"));
    // An IGMPv3 report's first record: its type, and its group.
    let record_of = |record: &Record| {
        let igmp = &record.frame[record.udp_offset()..];
        (record.frame[record.ip_offset() + 9] == 2).then(|| (igmp[8], igmp[12..16].to_vec()))
    };
    let has_said = |kind: u8| {
        let file = fs::read(scratch.path("igmp.pcap")).unwrap();
        file.len() > 24
            && pcap::parse(&file).iter().any(|record| record_of(record) == Some((kind, vec![239, 1, 0, 2])))
    };
    http.put("more", &other("slice")).is(201, "");
    gateway.wait_until("it joins", |_| has_said(4));
    assert!(!has_said(3));
    http.delete("more").is(204, "");
    gateway.wait_until("it leaves", |_| has_said(3));
    gateway.stop("TERM");
}
