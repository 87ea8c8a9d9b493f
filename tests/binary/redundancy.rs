//! Backup encoders, twin gateways, shared inputs, continuous timestamps and `max_latency`.

use serde_json::{Value, json};

use crate::common::pcap::{self, Record};
use crate::common::{self, Scratch, testcard, xsgate};
use crate::gateway::http::stream_path;
use crate::gateway::namespace::Namespace;
use crate::gateway::*;

const BACKUP: &str = "backup = [{ port = 'in', address = '239.1.0.2:5004' }]";

/// Converts the records, and returns the output, the stream's report and the log.
fn convert(scratch: &Scratch, records: &mut [Record], flags: &str) -> (Vec<Record>, Value, String) {
    records.sort_by_key(|record| record.time);
    pcap::write(&scratch.path("in.pcap"), records);
    let flags = format!("--to slice {flags} --report {}", scratch.path("report.json").display());
    let log = scratch.attempt("convert", &scratch.path("in.pcap"), "out.pcap", &flags).ok().stderr;
    (
        pcap::read(&scratch.path("out.pcap")),
        common::read_json(&scratch.path("report.json"))["streams"][0].clone(),
        log,
    )
}

fn timestamps(records: &[Record]) -> Vec<u32> {
    pcap::pictures(records).iter().map(|picture| picture[picture.len() - 1].timestamp).collect()
}

#[test]
fn convert_fails_over_and_returns() {
    let scratch = Scratch::new();
    let flags = "--mode slice --rate 50 --repeat 10 --ssrc 7 --sequence 999";
    let mut records = readdressed(&packed(&scratch, &testcard("180p.jxs"), flags), OTHER_IN);
    records.extend(
        small_card(&scratch, 10).into_iter().filter(|it| !(410_000_000..700_000_000).contains(&it.time)),
    );
    let (output, report, log) =
        convert(&scratch, &mut records, &format!("--backup {FLOW_IN},{OTHER_IN} --revert-after 500ms"));
    assert_eq!(sent_to(&output, FLOW_IN).len(), output.len());
    assert_eq!(timestamps(&output), Vec::from_iter((0..80).filter(|&it| it != 20).map(|it| it * 1800)));
    assert_eq!(
        (&report["failovers"], &report["on_air"], &report["pictures_ok"]),
        (&json!(2), &json!("main"), &json!(79))
    );
    assert!(
        log.contains("because the main source was silent") && log.contains("sound for `revert_after`"),
        "{log}"
    );
}

#[test]
fn convert_rebases_timestamps_or_warns_of_a_step_back() {
    let scratch = Scratch::new();
    let first = small_card(&scratch, 2);
    let again = first.iter().map(|it| Record { time: it.time + 400_000_000, ..it.edited(|it| it.ssrc = 9) });
    let mut records = [first.clone(), again.collect()].concat();
    assert!(convert(&scratch, &mut records, "").2.contains("the timestamps went back"));
    let (output, _, log) = convert(&scratch, &mut records, "--continuous-timestamps");
    assert_eq!((timestamps(&output), &*log), ((0..16).chain(20..36).map(|it| it * 1800).collect(), ""));
}

#[test]
fn convert_skips_frames_beyond_max_latency() {
    let scratch = Scratch::new();
    let mut records = small_card(&scratch, 20);
    records.iter_mut().for_each(|it| it.time = it.time.max(1_000_000_000));
    let (output, report, _) = convert(&scratch, &mut records, "--pacing narrow --max-latency 100ms");
    assert!(report["pictures_skipped"].as_u64() > Some(40) && report["pictures_damaged"] == 0, "{report}");
    assert!(output.last().unwrap().time < records.last().unwrap().time + 10_000_000);
}

#[test]
fn keys_that_cannot_work_together_are_refused() {
    let scratch = Scratch::new();
    let cases = [
        ("mode = 'slice'\nrevert_after = '30s'".into(), "no effect without a `backup`"),
        (format!("mode = 'slice'\nfailover_after = '0ms'\n{BACKUP}"), "1ms or more"),
        (format!("mode = 'slice'\nnumbering = 'clock'\n{BACKUP}"), "would not send identical packets"),
        (
            "mode = 'slice'\nnumbering = 'clock'\ncontinuous_timestamps = true".into(),
            "would not send identical packets",
        ),
        ("mode = 'slice'\nmax_latency = '1ms'".into(), "may be held for 2"),
        ("mode = 'passthrough'\nmax_latency = '1s'".into(), "no frames to skip"),
        (format!("mode = 'slice'\n{}", BACKUP.replace(OTHER_IN, FLOW_IN)), "its own address"),
    ];
    for (keys, words) in cases {
        xsgate(&[&"check", &scratch.write("gateway.toml", simple_config(&keys))]).exits(1, words);
    }
}

#[test]
fn several_streams_take_one_input_and_a_change_of_one_leaves_the_others_alone() {
    let scratch = Scratch::new();
    let (mut gateway, http) =
        Gateway::serving(&scratch, &(two_workers().unwrap_or_default() + &looping(&scratch, "")));
    http.put("whole", &table(FLOW_IN, "239.3.0.1:5004", "codestream")).is(201, "");
    gateway.wait_for_more_pictures(&http, "whole");
    let harm = |name| ["packets_lost", "pictures_damaged"].map(|key| http.stream(name)[key].clone());
    let before = ["cam", "whole"].map(harm);
    for mode in ["slice", "passthrough", "codestream"] {
        http.put("changing", &table(FLOW_IN, "239.4.0.1:5004", mode));
        assert_card(&scratch, &record(&http, "changing", "output"));
    }
    http.delete("changing").is(204, "");
    for (name, is_sliced) in [("cam", true), ("whole", false)] {
        let output = record(&http, name, "output");
        assert!(output.iter().all(|record| record.packet().k == is_sliced));
        assert_card(&scratch, &output);
        gateway.wait_for_more_pictures(&http, name);
    }
    assert_eq!(["cam", "whole"].map(harm), before);
    gateway.stop("TERM");
}

/// A gateway that plays the long card on `wire` to each of these flows, with its API.
pub(crate) fn encoder(host: &Namespace, scratch: &Scratch, flows: &[&str]) -> Gateway {
    let outputs = Vec::from_iter(flows.iter().map(|&flow| ("wire", flow)));
    let cam = stream("cam", &[("in", FLOW_IN)], &outputs, "mode = 'codestream'");
    host.gateway(scratch, &[long_card(scratch, 500), port("wire", "wire"), cam].concat())
}

/// A namespace in which all that is sent on `wire` arrives on `tap`, for every gateway there.
pub(crate) fn cabled() -> Option<Namespace> {
    let host = Namespace::new()?;
    host.run("ip link set lo up");
    host.cable("wire", "tap");
    Some(host)
}

#[test]
fn a_live_stream_fails_over_says_so_and_obeys_the_operator() {
    let (Some(host), scratch, main, backup) = (cabled(), Scratch::new(), Scratch::new(), Scratch::new())
    else {
        return;
    };
    // The silence allows for a machine that is busy with other tests.
    let keys = format!(
        "mode = 'slice'\npacing = 'off'\nfailover_after = '900ms'\ncontinuous_timestamps = true\n{BACKUP}"
    );
    let ports = port("in", "tap") + &port("out", "net_pcap0,tx_pcap=out.pcap");
    let cam = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], &keys);
    let mut gateway = host.gateway(&scratch, &[LISTEN, NO_HUGEPAGES, &ports, &cam].concat());
    let url = gateway.url() + &stream_path("cam");
    let choose = |source: &str| {
        host.run(&format!("curl --silent --noproxy '*' -d '{{\"use\": \"{source}\"}}' {url}/source"))
    };
    let mut wait_for = |on_air: &str, alarms: Value| {
        gateway.wait_until(&format!("{on_air} is on air, with {alarms}"), |gateway| {
            let stream = &host.status(gateway)["streams"][0];
            let raised = stream["alarms"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it.as_str().unwrap().contains("backup"));
            stream["on_air"] == on_air
                && raised.cloned().collect::<Value>() == alarms
                && stream["rates"]["bits_out"] != 0.0
        });
    };
    let main_encoder = encoder(&host, &main, &[FLOW_IN]);
    wait_for("main", json!(["backup_down"]));
    assert!(choose("backup").contains("the backup source is down") && choose("other").contains("400"));
    let _backup_encoder = encoder(&host, &backup, &[OTHER_IN]);
    wait_for("main", json!([]));
    assert_eq!(choose("backup"), r#"{"use":"backup"}"#);
    wait_for("backup", json!(["on_backup"]));
    choose("main");
    wait_for("main", json!([]));
    drop(main_encoder);
    wait_for("backup", json!(["on_backup"]));

    let log = gateway.log();
    let report = gateway.stop("TERM");
    assert_eq!(report["streams"][0]["failovers"], 3);
    crate::openapi::assert_report_is_described(&report);
    assert!(
        ["backup", "main"]
            .iter()
            .all(|to| log.matches(&format!("cam: switched to the {to} source, on request")).count() == 1)
            && log.contains("because the main source was silent"),
        "{log}"
    );
    let output = pcap::read(&scratch.path("out.pcap"));
    let packets = Vec::from_iter(output.iter().map(Record::packet));
    assert!(
        packets
            .windows(2)
            .all(|it| (it[0].ssrc, it[0].sequence.wrapping_add(1)) == (it[1].ssrc, it[1].sequence))
    );
    assert!(timestamps(&output).windows(2).all(|it| it[1] > it[0] && (it[1] - it[0]) % 1800 == 0));
}

#[test]
fn a_receiver_of_twins_gets_every_picture_while_each_is_killed_and_restarted() {
    let (Some(host), source, scratch) = (cabled(), Scratch::new(), Scratch::new()) else { return };
    host.cable("near", "far");
    let (legs, folders) = (["239.3.0.1:5004", "239.4.0.1:5004"], [Scratch::new(), Scratch::new()]);
    // Four gateways share a core here, on which paced twins would fall behind each other by more than any window.
    let twin = |number: usize| {
        let cam = stream(
            "cam",
            &[("in", FLOW_IN)],
            &[("out", legs[number])],
            "mode = 'slice'\nnumbering = 'clock'\npacing = 'off'",
        );
        host.gateway(
            &folders[number],
            &[NO_HUGEPAGES.into(), port("in", "tap"), port("out", "near"), cam].concat(),
        )
    };
    let keys = "mode = 'codestream'\npacing = 'off'\nreorder_window = '450ms'";
    let ports = port("in", "far") + &port("out", "net_pcap0,tx_pcap=out.pcap");
    let merge = stream("cam", &legs.map(|leg| ("in", leg)), &[("out", FLOW_OUT)], keys);
    let mut receiver = host.gateway(&scratch, &[LISTEN, NO_HUGEPAGES, &ports, &merge].concat());
    let mut wait_for_leg = |leg: usize| {
        let count = |gateway: &Gateway| {
            host.status(gateway)["streams"][0]["legs"][leg]["packets_in"].as_u64().unwrap()
        };
        let before = count(&receiver);
        receiver.wait_until("the leg has brought a second of video", |it| count(it) > before + 1400);
    };
    let _encoder = encoder(&host, &source, &[FLOW_IN]);
    let mut twins = [Some(twin(0)), Some(twin(1))];
    wait_for_leg(1);
    for number in [0, 1, 0] {
        twins[number] = None;
        wait_for_leg(1 - number);
        twins[number] = Some(twin(number));
        wait_for_leg(number);
    }
    let report = receiver.stop("TERM")["streams"][0].clone();
    assert!(
        ["packets_lost", "pictures_damaged", "restarts", "dropped_stray"].iter().all(|key| report[key] == 0),
        "{report:#}"
    );
    assert!(assert_long_card(&pcap::data(&pcap::read(&scratch.path("out.pcap")))) > 300);
}
