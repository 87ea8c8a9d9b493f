//! `convert`: its flows, its flags, its clock and its report.

use std::path::Path;

use serde_json::Value;

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard};

const MILLISECOND: u64 = 1_000_000;
const PAIR: &str = "--merge 233.252.0.1:5004,233.252.0.2:5004";

fn packed(scratch: &Scratch, card: &str, flags: &str) -> Vec<Record> {
    pcap::read(&scratch.pack(&testcard(card), "packed.pcap", flags))
}

/// 16 packets a picture, 1.25 ms apart.
fn small(scratch: &Scratch, flags: &str) -> Vec<Record> {
    packed(scratch, "180p.jxs", &format!("--mode codestream --rate 50 {flags}"))
}

fn in_time_order(mut records: Vec<Record>) -> Vec<Record> {
    records.sort_by_key(|record| record.time);
    records
}

struct Converted {
    records: Vec<Record>,
    report: Value,
    stderr: String,
}

fn convert(scratch: &Scratch, records: &[Record], flags: &str) -> Converted {
    let (input, report) = (scratch.write("in.pcap", pcap::encode(records)), scratch.path("report.json"));
    let flags = format!("{flags} --report {}", report.display());
    let stderr = scratch.attempt("convert", &input, "out.pcap", &flags).ok().stderr;
    let records = pcap::read(&scratch.path("out.pcap"));
    assert!(records.is_sorted_by_key(|record| record.time));
    Converted { records, report: common::read_json(&report), stderr }
}

fn to(records: &[Record], destination: &str) -> Vec<Record> {
    records.iter().filter(|record| record.destination().to_string() == destination).cloned().collect()
}

#[test]
fn every_flow_is_converted_and_keeps_what_identifies_it() {
    let scratch = Scratch::new();
    let first = small(&scratch, "--vlan 77 --ssrc 0 --payload-type 101");
    let flags = "--mode slice --rate 25 --interlaced --destination 192.0.2.2:7000 --source 192.0.2.3:8000";
    let second = packed(&scratch, "1080i.jxs", flags);
    let both = in_time_order([first.clone(), second.clone()].concat());
    let Converted { records, report, stderr } = convert(&scratch, &both, "--to slice --payload-size 900");
    assert_eq!(stderr, "");
    let identity = |record: &Record| {
        let (link, packet) = (record.frame[..record.ip_offset()].to_vec(), record.packet());
        (link, record.source(), packet.ssrc, packet.payload_type)
    };
    for (index, (sent, pictures, frame_buffers)) in [(&first, 8, 1), (&second, 2, 2)].into_iter().enumerate()
    {
        let name = sent[0].destination().to_string();
        let (output, stream) = (to(&records, &name), &report["streams"][index]);
        assert!(pcap::data(&output) == pcap::data(sent));
        assert!(output.iter().all(|record| identity(record) == identity(&sent[0])));
        assert_eq!(stream["name"], name);
        let bytes = pcap::data(sent).len();
        let keys = [
            "packets_in",
            "packets_out",
            "bytes_in",
            "bytes_out",
            "pictures_ok",
            "frame_buffers",
            "packets_lost",
        ];
        let expected = [sent.len(), output.len(), bytes, bytes, pictures, frame_buffers, 0];
        assert_eq!(keys.map(|key| stream[key].clone()), expected.map(Value::from));
    }
    assert_eq!((&report["seconds"], &report["hugepages"]), (&0.15875.into(), &false.into()));

    let picked = convert(&scratch, &both, "--to codestream --flow 192.0.2.2:7000").records;
    assert!(pcap::data(&picked) == pcap::data(&second));
    let input = scratch.path("in.pcap");
    let words = "no packet goes to 192.0.2.2:7001; the JPEG XS flows are 233.252.0.1:5004, 192.0.2.2:7000";
    scratch.attempt("convert", &input, "x", "--to slice --flow 192.0.2.2:7001").exits(1, words);
}

/// Two legs that lose different packets, the second late by `skew`.
fn lossy_pair(sent: &[Record], skew: u64) -> Vec<Record> {
    let leg = |lost: usize| {
        sent.iter().enumerate().filter(move |(index, _)| index % 101 != lost).map(|pair| pair.1)
    };
    let second = leg(70)
        .map(|record| Record { time: record.time + skew, ..record.with_destination("233.252.0.2:5004") });
    in_time_order(leg(30).cloned().chain(second).collect())
}

#[test]
fn a_pair_is_merged_to_its_first_address_and_other_flows_are_still_converted() {
    let scratch = Scratch::new();
    let (sent, other) = (small(&scratch, "--repeat 3"), small(&scratch, "--destination 233.252.0.3:5004"));
    let input = in_time_order([lossy_pair(&sent, 3 * MILLISECOND), other.clone()].concat());
    let Converted { records, report, stderr } = convert(&scratch, &input, &format!("--to slice {PAIR}"));
    assert!(pcap::data(&to(&records, "233.252.0.1:5004")) == pcap::data(&sent));
    assert!(pcap::data(&to(&records, "233.252.0.3:5004")) == pcap::data(&other));
    assert!(to(&records, "233.252.0.2:5004").is_empty());
    assert_eq!((&report["streams"][0]["packets_lost"], stderr.as_str()), (&0.into(), ""));
}

#[test]
fn a_skew_of_450_ms_is_bridged_in_packets_of_64_bytes() {
    let scratch = Scratch::new();
    // 164,000 packets are on their way at once, so sequence numbers wrap twice within the skew.
    let sent = packed(&scratch, "1080p.jxs", "--mode codestream --rate 30 --payload-size 64 --repeat 15");
    let flags = format!("--to slice {PAIR} --reorder-window 460ms");
    let Converted { records, stderr, .. } = convert(&scratch, &lossy_pair(&sent, 450 * MILLISECOND), &flags);
    assert_eq!(stderr, "");
    assert!(pcap::data(&records) == pcap::data(&sent));
}

#[test]
fn loss_is_one_warning_with_counts_and_is_waited_for_as_long_as_the_window() {
    let scratch = Scratch::new();
    let mut sent = small(&scratch, "");
    let late = sent.remove(20);
    sent.insert(23, Record { time: sent[22].time, ..late });
    let hasty = convert(&scratch, &sent, "--to codestream");
    assert_eq!(hasty.stderr.lines().count(), 1);
    assert!(hasty.stderr.contains("1 pictures damaged and 7 whole, 1 packets lost"), "{}", hasty.stderr);
    // The wait ends between two input packets, and what was held leaves then.
    assert!(hasty.records.iter().any(|record| record.time == sent[20].time + MILLISECOND));
    let patient = convert(&scratch, &sent, "--to slice --reorder-window 3ms");
    assert_eq!((pcap::pictures(&patient.records).len(), patient.stderr.as_str()), (8, ""));
}

#[test]
fn time_that_goes_back_is_clamped_and_a_joined_capture_keeps_its_spacing() {
    let scratch = Scratch::new();
    let mut sent = small(&scratch, "");
    sent.iter_mut().take(64).for_each(|record| record.time += 3_600_000 * MILLISECOND);
    sent[10].time = sent[5].time;
    let output = convert(&scratch, &sent, "--to codestream").records;
    assert!(pcap::data(&output) == pcap::data(&sent));
    assert_eq!(output[10].time, sent[9].time);
    assert_eq!(output[127].time, sent[63].time + (sent[127].time - sent[64].time));
}

#[test]
fn pacing_spreads_a_burst_and_delay_holds_it() {
    let scratch = Scratch::new();
    let mut sent = packed(&scratch, "1080p.jxs", "--mode codestream --rate 50 --repeat 6");
    sent.iter_mut().for_each(|record| record.time -= record.time % (20 * MILLISECOND) * 9 / 10);
    let first_departure = |flags: &str| {
        let output = convert(&scratch, &sent, &format!("--to slice {flags}")).records;
        assert!(pcap::data(&output) == pcap::data(&sent));
        let last_picture = &output[output.len() / 6 * 5..];
        (last_picture[0].time, last_picture[last_picture.len() - 1].time - last_picture[0].time)
    };
    let (unpaced, paced, held) = (
        first_departure(""),
        first_departure("--pacing narrow"),
        first_departure("--pacing wide --delay 9ms"),
    );
    assert!(unpaced.1 <= 2 * MILLISECOND && paced.1 > 17 * MILLISECOND, "{unpaced:?} {paced:?}");
    assert!(
        paced.0 < unpaced.0 + 5 * MILLISECOND && held.0 >= unpaced.0 + 8 * MILLISECOND,
        "{paced:?} {held:?}"
    );
}

#[test]
fn the_other_stream_keys_reach_the_engine() {
    let scratch = Scratch::new();
    let fields = packed(&scratch, "180p.jxs", "--mode codestream --rate 25 --interlaced");
    let timestamps = |records: &[Record]| {
        pcap::pictures(records).iter().map(|picture| picture[0].timestamp).collect::<Vec<_>>()
    };
    let per_frame = convert(&scratch, &fields, "--to slice --timestamps per-frame").records;
    assert_eq!(timestamps(&per_frame), [0, 0, 3600, 3600, 7200, 7200, 10_800, 10_800]);
    let per_field = convert(&scratch, &per_frame, "--to slice --timestamps per-field").records;
    assert_eq!(timestamps(&per_field), timestamps(&fields));
    let one_frame = &per_frame[..per_frame.len() / 4];
    let told = convert(&scratch, one_frame, "--to slice --timestamps per-field --rate 30").records;
    assert_eq!(timestamps(&told), [0, 1500]);

    let large = packed(&scratch, "1080p.jxs", "--mode codestream --rate 50 --repeat 8");
    let dropped = |rate| {
        let report = convert(&scratch, &large, &format!("--to slice --max-rate {rate}")).report;
        report["streams"][0]["dropped_over_rate"].as_u64().unwrap()
    };
    assert!(dropped("100Mb/s") > 0 && dropped("400Mb/s") == 0);

    let filled = convert(&scratch, &large, "--to slice --constant-packets").records;
    let mut counts = std::collections::BTreeMap::new();
    filled.iter().for_each(|record| *counts.entry(record.packet().timestamp).or_insert(0) += 1);
    assert!(counts.values().all(|count| *count == counts[&0]), "{counts:?}");
    assert!(filled.iter().any(|record| record.packet().data.is_empty()));
}

#[test]
fn a_stray_packet_that_comes_first_does_not_lend_the_flow_its_source() {
    let scratch = Scratch::new();
    let (stray, sent) = (small(&scratch, "--source 192.0.2.66:1 --ssrc 5"), small(&scratch, ""));
    let output = convert(&scratch, &[&stray[..1], &sent].concat(), "--to slice").records;
    assert!(!output.is_empty() && output.iter().all(|record| record.source() == sent[0].source()));
}

#[test]
fn up_to_1024_flows_are_converted_and_more_are_refused() {
    let scratch = Scratch::new();
    let picture = &small(&scratch, "--payload-size 8936")[..3];
    let flows = |count: u16| -> Vec<Record> {
        let copies = |record: &Record| {
            (1..=count)
                .map(|port| record.with_destination(&format!("233.252.0.1:{port}")))
                .collect::<Vec<_>>()
        };
        picture.iter().flat_map(copies).collect()
    };
    let report = convert(&scratch, &flows(1024), "--to slice").report;
    let streams = report["streams"].as_array().unwrap();
    assert_eq!(streams.iter().filter(|stream| stream["pictures_ok"] == 1).count(), 1024);

    let all_damaged = convert(&scratch, &flows(1024)[..2048], "--to slice").stderr;
    assert!(all_damaged.lines().count() < 10 && all_damaged.contains("and 1018 more"), "{all_damaged}");

    let input = scratch.write("many.pcap", pcap::encode(&flows(1025)));
    scratch.attempt("convert", &input, "x", "--to slice").exits(1, "more than 1024 JPEG XS flows");
    scratch.attempt("convert", &input, "x", "--to slice --flow 233.252.0.1:1025").ok();
}

#[test]
fn wrong_usage_exits_2_and_says_what_is_right() {
    let scratch = Scratch::new();
    for (subcommand, flags, words) in [
        ("convert", "", "--to"),
        ("convert", "--to slices", "slice, codestream"),
        ("convert", "--to slice --payload-size 63", "64 to 8936"),
        ("convert", "--to slice --payload-size 8937", "64 to 8936"),
        ("convert", "--to slice --delay 5", "10ms"),
        ("convert", "--to slice --reorder-window 1h", "the longest is"),
        ("convert", "--to slice --max-rate fast", "2Gb/s"),
        ("convert", "--to slice --flow 233.252.0.1", "and a port"),
        ("convert", "--to slice --merge 233.252.0.1:1", "two legs"),
        ("convert", "--to slice --merge 233.252.0.1:1,233.252.0.1:1", "must differ"),
        ("convert", &format!("--to slice {PAIR} {PAIR}"), "more than one --merge"),
        ("pack", "--mode slice", "--rate"),
        ("pack", "--mode slice --rate 0", "frame rate"),
        ("pack", "--mode slice --rate 50 --repeat 0", "--repeat"),
    ] {
        scratch.attempt(subcommand, Path::new("absent"), "out", flags).exits(2, words);
    }
}
