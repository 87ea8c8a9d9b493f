//! `inspect`: nothing on a clean capture, and each fault with its count and first packet.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::common;
use crate::common::pcap::{self, Packet, Record};
use crate::common::{Scratch, testcard};

/// Packets in a picture of the small test card.
const IN_CODESTREAM_MODE: usize = 16;
const IN_SLICE_MODE: usize = 24;

fn inspect(file: &Path) -> Value {
    serde_json::from_str(&common::xsgate(&[&"inspect", &file, &"--json"]).ok().stdout).unwrap()
}

/// Each finding as `id count@first`.
fn listed(findings: &Value) -> String {
    let brief = |finding: &Value| {
        let first = finding.get("first_packet").unwrap_or(&finding["first_picture"]);
        format!("{} {}@{first}", finding["id"].as_str().unwrap(), finding["count"])
    };
    findings.as_array().unwrap().iter().map(brief).collect::<Vec<_>>().join(", ")
}

fn packed(flags: &str) -> Vec<Record> {
    pcap::read(&Scratch::new().pack(&testcard("180p.jxs"), "a.pcap", flags))
}

fn flow(records: &[Record]) -> Value {
    inspect(&Scratch::new().write("a.pcap", pcap::encode(records)))["flows"][0].take()
}

/// `edit` is given each packet's number, which counts from 1.
fn edited(records: &[Record], edit: impl Fn(usize, &mut Packet)) -> Vec<Record> {
    records.iter().zip(1..).map(|(record, number)| record.edited(|packet| edit(number, packet))).collect()
}

fn renumbered(records: &[Record]) -> Vec<Record> {
    edited(records, |number, packet| packet.sequence = number as u16)
}

#[track_caller]
fn assert_deviations(records: &[Record], edit: impl Fn(usize, &mut Packet), expected: &str) {
    assert_eq!(listed(&flow(&edited(records, edit))["deviations"]), expected);
}

#[test]
fn what_xsgate_makes_of_any_codestream_has_no_deviations() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    let kinds = [
        "--mode slice --rate 24000/1001",
        "--mode codestream --rate 25 --interlaced",
        "--mode slice --rate 12.5",
    ];
    for (source, flags) in shared.codestreams().iter().zip(kinds.iter().cycle()) {
        let file = inspect(source);
        assert_eq!(listed(&file["deviations"]), "", "{source:?}");
        let sent = scratch.pack(source, "sent.pcap", flags);
        let filled =
            scratch.convert(&sent, "filled.pcap", "--to slice --constant-packets --payload-size 700");
        for capture in [sent, filled] {
            let flow = &inspect(&capture)["flows"][0];
            assert_eq!(
                listed(&flow["deviations"]) + &listed(&flow["disturbances"]),
                "",
                "{source:?} {capture:?}"
            );
            assert_eq!(flow["pictures_ok"], file["pictures"]);
        }
    }
}

#[test]
fn the_habits_of_real_senders_are_named() {
    let Some(shared) = common::shared() else { return };
    for (name, mode, rate, pictures, expected) in [
        (
            "ebu-125mbps-JPEGXS",
            "codestream",
            "30000/1001",
            5,
            "frame-counter-per-field 2@218, boxes-contradict-scan 5@1, boxes-contradict-depth 5@1, \
             boxes-contradict-frame-rate 5@1, boxes-contradict-bit-rate 5@1",
        ),
        (
            "ebu-250mbps-JPEGXS",
            "codestream",
            "60000/1001",
            4,
            "boxes-contradict-depth 4@1, boxes-contradict-bit-rate 4@1",
        ),
        ("gst-k0-1080p", "codestream", "60000/1001", 3, ""),
        (
            "mtl-k0-1080i",
            "codestream",
            "30000/1001",
            6,
            "frame-counter-per-field 3@204, boxes-contradict-scan 6@1, boxes-contradict-frame-rate 6@1, \
             boxes-contradict-bit-rate 6@1",
        ),
        (
            "smolrtsp-k1-1080i",
            "slice",
            "30000/1001",
            4,
            "missing-marker 2@237, boxes-contradict-scan 4@1, boxes-contradict-depth 4@1, \
             boxes-contradict-frame-rate 4@1, boxes-contradict-bit-rate 4@1",
        ),
    ] {
        let flow = &inspect(&shared.path(&format!("captures/{name}.pcap")))["flows"][0];
        assert_eq!(listed(&flow["deviations"]), expected, "{name}");
        let video = &flow["video"];
        assert_eq!(
            json!([
                flow["mode"],
                flow["rate"],
                flow["pictures_ok"],
                video["width"],
                video["height"],
                video["depth"]
            ]),
            json!([mode, rate, pictures, 1920, 1080, 10])
        );
    }
}

#[test]
fn faults_in_the_headers_are_named() {
    let sent = packed("--mode codestream --rate 50");
    assert_eq!(sent.len(), 8 * IN_CODESTREAM_MODE);
    assert_deviations(&sent, |_, _| {}, "");
    assert_deviations(&sent, |n, p| p.marker &= n != 32, "missing-marker 1@32, last-without-marker 1@32");
    assert_deviations(&sent, |n, p| p.last &= n != 32, "marker-without-last 1@32, missing-last 1@32");
    assert_deviations(
        &sent,
        |n, p| (p.marker, p.last) = (p.marker || n == 20, p.last || n == 20),
        "early-marker 1@20, early-last 1@20",
    );
    assert_deviations(&sent, |n, p| p.p += u16::from(n == 20), "wrong-p 1@20");
    assert_deviations(&sent, |n, p| p.sep += u16::from(n == 20), "wrong-sep 1@20");
    assert_deviations(&sent, |_, p| p.t = false, "unordered-codestream-mode 128@1");
    assert_deviations(&sent, |_, p| p.field = 1, "reserved-scan 128@1");
    assert_deviations(&sent, |n, p| p.field = 2 * u8::from(n == 20), "scan-changes-in-picture 1@20");
    assert_deviations(&sent, |_, p| p.frame = 0, "frame-counter-step 7@17");
    assert_deviations(&sent, |n, p| p.frame += u8::from(n == 20), "frame-counter-changes-in-picture 1@20");
    assert_deviations(&sent, |n, p| p.timestamp += u32::from(n == 20), "timestamp-changes-in-picture 1@20");
    assert_deviations(&sent, |_, p| p.timestamp = 7, "timestamp-does-not-rise 7@17");
    assert_deviations(&sent, |_, p| p.payload_type = 26, "static-payload-type 128@1");
    assert_deviations(&sent, |n, p| p.payload_type += u8::from(n > 48), "payload-type-changes 1@49");

    let sliced = packed("--mode slice --rate 50");
    assert_eq!(sliced.len(), 8 * IN_SLICE_MODE);
    assert_deviations(&sliced, |n, p| p.t = n <= 48, "t-changes 1@49");
    assert_deviations(&renumbered(&[&sent[..32], &sliced[48..]].concat()), |_, _| {}, "k-changes 1@33");
    assert_deviations(&sliced, |_, p| p.sep %= 2047, "header-sep 8@1");

    let long = packed("--mode codestream --rate 50 --repeat 15");
    let slow = listed(&flow(&edited(&long, |_, p| p.timestamp /= 2))["deviations"]);
    assert!(slow.starts_with("clock-rate 1@17"), "{slow}");
}

#[test]
fn faults_in_interlaced_video_are_named() {
    let sent = packed("--mode codestream --rate 25 --interlaced");
    assert_deviations(&sent, |_, _| {}, "");
    assert_deviations(&sent, |_, p| p.timestamp -= p.timestamp % 3600, "fields-share-timestamp 4@17");
    assert_deviations(&sent, |_, p| p.frame = (p.timestamp / 1800) as u8, "frame-counter-per-field 4@17");
    assert_deviations(&renumbered(&[&sent[..16], &sent[32..]].concat()), |_, _| {}, "field-order 1@17");
}

#[test]
fn faults_in_the_cutting_are_named() {
    let sent = packed("--mode codestream --rate 50");
    // As one library sends slice mode: a codestream-mode cut under K=1.
    let as_slices = listed(&flow(&edited(&sent, |_, p| p.k = true))["deviations"]);
    assert!(as_slices.contains("units-share-packet 96@1, header-sep 8@1"), "{as_slices}");
    assert_deviations(
        &sent,
        |_, p| p.data.extend(vec![0; 9 * usize::from(p.marker)]),
        "padding-after-eoc 8@16",
    );
    let next_start = sent[16].packet().data;
    assert_deviations(
        &sent,
        |n, p| p.data.extend(&next_start[..if n == 16 { 99 } else { 0 }]),
        "pictures-share-packet 1@16",
    );

    let moved = sent[19].packet().data[1431];
    let uneven = |number, packet: &mut Packet| match number {
        20 => packet.data.truncate(1431),
        21 => packet.data.insert(0, moved),
        _ => {}
    };
    assert_deviations(&sent, uneven, "unequal-payloads 2@20");

    let mut swapped = packed("--mode slice --rate 50");
    swapped.swap(27, 29);
    assert_deviations(&renumbered(&swapped), |_, _| {}, "sent-out-of-order 1@25");
}

#[test]
fn faults_in_the_boxes_and_the_codestream_are_named() {
    let sent = packed("--mode slice --rate 50");
    let in_header = |edit: fn(usize, &mut Vec<u8>), expected| {
        let edit = |number: usize, p: &mut Packet| {
            if p.sep == 2047 {
                edit(number / IN_SLICE_MODE, &mut p.data)
            }
        };
        assert_eq!(listed(&flow(&edited(&sent, edit))["deviations"]), expected);
    };
    in_header(|_, data| drop(data.drain(..60)), "no-boxes 8@1");
    in_header(|_, data| drop(data.drain(42..60)), "missing-box 8@1");
    in_header(
        |picture, data| drop(data.splice(60..60, b"\0\0\0\x08free".repeat(picture / 4))),
        "box-layout-changes 1@97",
    );
    in_header(|picture, data| data[54] += picture as u8 / 4, "box-values-change 1@97");
    in_header(|_, data| data[19] = 2, "boxes-contradict-bit-rate 8@1");
    in_header(|_, data| data[20] |= 0x40, "boxes-contradict-scan 8@1");
    in_header(|_, data| data[23] = 60, "boxes-contradict-frame-rate 8@1");
    in_header(|_, data| data[25] = 0x71, "boxes-contradict-depth 8@1, boxes-contradict-sampling 8@1");
    in_header(|_, data| (data[38], data[76]) = (0x35, 0x4A), "boxes-contradict-profile 8@1");
    in_header(|_, data| data[75] += 1, "wrong-lcod 8@1");
    assert_deviations(&sent, |n, p| p.data[5] ^= u8::from(n == 28), "malformed-picture 1@28");
}

#[test]
fn what_the_network_did_is_no_deviation_of_the_sender() {
    let sent = packed("--mode codestream --rate 50 --sequence 65500");
    let mut records = sent[3..125].to_vec();
    records.drain(37..39);
    records.swap(50, 53);
    records.insert(70, records[60].clone());
    records.insert(80, sent[0].edited(|packet| packet.ssrc = 9));
    records.insert(90, sent[0].edited(|packet| packet.sequence = 30_000));
    records.insert(0, sent[0].with_rtp(&[0; 20]).with_destination("192.0.2.9:9"));
    let flow = flow(&records);
    assert_eq!(listed(&flow["deviations"]), "");
    assert_eq!(
        listed(&flow["disturbances"]),
        "lost 2@39, reordered 3@53, duplicate 1@72, damaged-picture 1@31, stray 1@92, other-sender 1@82"
    );
    let keys = ["packets_lost", "packets_duplicated", "pictures_ok", "pictures_damaged", "pictures_partial"];
    assert_eq!(keys.map(|key| flow[key].clone()), [2, 1, 5, 1, 2].map(Value::from));
}

#[test]
fn a_restart_a_long_outage_and_a_late_copy_are_told_apart() {
    let sent = packed("--mode codestream --rate 50");
    let later = |records: &[Record], by: u64| -> Vec<_> {
        records.iter().map(|record| Record { time: record.time + by, ..record.clone() }).collect()
    };
    let story = |records: &[Record]| {
        let flow = flow(records);
        format!(
            "{} whole{}; {}",
            flow["pictures_ok"],
            listed(&flow["deviations"]),
            listed(&flow["disturbances"])
        )
    };
    let looped = [sent.clone(), later(&sent, 160_000_000), later(&sent, 320_000_000)].concat();
    assert_eq!(story(&looped), "24 whole; restart 2@129");
    assert_eq!(story(&edited(&sent, |n, p| p.ssrc = u32::from(n > 64))), "8 whole; restart 1@65");

    // The second sender's first two pictures come between the packets of the first sender's last two.
    let second = edited(&sent, |_, p| (p.ssrc, p.sequence) = (7, p.sequence + 30_000));
    let mut overlapping = [sent.clone(), later(&second, 119_999_000)].concat();
    overlapping.sort_by_key(|record| record.time);
    assert_eq!(story(&overlapping), "16 whole; restart 1@97, other-sender 32@97");

    let mut copied = [sent.clone(), later(&sent, 50_000_000)].concat();
    copied.sort_by_key(|record| record.time);
    assert_eq!(story(&copied), "8 whole; duplicate 128@42");

    let long = packed("--mode codestream --rate 50 --repeat 40");
    assert_eq!(story(&[&long[..64], &long[4864..]].concat()), "20 whole; lost 4800@65");
}

#[test]
fn packets_are_put_in_order_whatever_the_capture_times_are() {
    let mut records = packed("--mode codestream --rate 50");
    let late = records.remove(20);
    records.insert(100, late);
    for spacing in [0, 1_000_000_000] {
        records.iter_mut().zip(0..).for_each(|(record, number)| record.time = number * spacing);
        let flow = flow(&records);
        assert_eq!(
            (listed(&flow["disturbances"]), &flow["pictures_ok"]),
            ("reordered 1@101".into(), &8.into())
        );
    }
}

#[test]
fn a_wrong_sequence_number_is_one_stray_and_one_loss() {
    let records =
        edited(&packed("--mode codestream --rate 50"), |n, p| p.sequence += 512 * u16::from(n == 40));
    assert_eq!(listed(&flow(&records)["disturbances"]), "lost 1@41, damaged-picture 1@33, stray 1@40");
}

#[test]
fn falling_timestamps_are_a_deviation_also_next_to_a_loss() {
    let mut records =
        edited(&packed("--mode codestream --rate 50"), |_, p| p.timestamp = 90_000 - p.timestamp);
    records.remove(31);
    let flow = flow(&records);
    assert_eq!(listed(&flow["deviations"]), "timestamp-does-not-rise 6@17");
    assert_eq!(listed(&flow["disturbances"]), "lost 1@32, damaged-picture 1@17");
}

#[test]
fn what_is_legal_but_unusual_is_only_a_note() {
    let sent = packed("--mode slice --rate 25 --interlaced");
    let frames_backwards: Vec<_> =
        sent.chunks(2 * IN_SLICE_MODE).flat_map(|frame| frame.iter().rev().cloned()).collect();
    let mut records = edited(&frames_backwards, |_, p| (p.t, p.ssrc) = (false, 0));
    records.insert(
        5,
        records[4].edited(|packet| (packet.data, packet.last, packet.marker) = (Vec::new(), false, false)),
    );
    records = renumbered(&records);
    let rtp = records[9].rtp().to_vec();
    records[9] = records[9]
        .with_rtp(&[&[0xB1], &rtp[1..12], &[1, 2, 3, 4, 0xBE, 0xDE, 0, 0], &rtp[12..], &[0, 2]].concat());
    let flow = flow(&records);
    assert_eq!(
        (listed(&flow["deviations"]) + &listed(&flow["disturbances"]), &flow["pictures_ok"]),
        (String::new(), &8.into())
    );
    assert_eq!(
        listed(&flow["notes"]),
        "any-order 192@1, ssrc-zero 192@1, no-udp-checksum 193@1, rtp-extension 1@10, rtp-csrc 1@10, \
         rtp-padding 1@10, empty-packet 1@6"
    );
}

#[test]
fn the_text_gives_the_format_and_each_deviation() {
    let scratch = Scratch::new();
    let records = edited(&packed("--mode slice --rate 29.97 --interlaced"), |_, p| p.marker &= p.field == 3);
    let text = common::xsgate(&[&"inspect", &scratch.write("a", pcap::encode(&records))]).ok().stdout;
    for words in [
        "Flow 233.252.0.1:5004 from 192.0.2.1:5004",
        "slice (K=1, T=1)",
        "320x360 interlaced, 4:2:2, 10-bit",
        "30000/1001 (29.97) frames a second",
        "8 whole, 0 damaged",
        "missing-marker: 4 times, first at packet 24",
    ] {
        assert!(text.contains(words), "{words:?} is not in\n{text}");
    }
}

#[test]
fn codestreams_are_known_by_content() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let report = inspect(&scratch.write("misnamed.pcap", [&card, &[0; 5][..], &card[..30_000]].concat()));
    let video = &report["video"];
    assert_eq!(
        json!([
            report["kind"],
            report["pictures"],
            video["width"],
            video["height"],
            video["sampling"],
            video["slices"]
        ]),
        json!(["codestreams", 9, 320, 180, "4:2:2", 12])
    );
    assert_eq!(listed(&report["deviations"]), "malformed-picture 1@10, padding-after-eoc 1@8");
}

#[test]
fn the_rate_is_given_only_when_the_timestamps_agree_on_it() {
    for (asked, exact) in
        [("23.98", "24000/1001"), ("119.88", "120000/1001"), ("120", "120"), ("12.5", "25/2"), ("7", "7")]
    {
        for scan in ["", "--interlaced"] {
            assert_eq!(
                flow(&packed(&format!("--mode slice --rate {asked} {scan}")))["rate"],
                exact,
                "{scan}"
            );
        }
    }
    let sent = packed("--mode codestream --rate 50");
    assert_eq!(flow(&[&sent[..32], &sent[48..80], &sent[96..]].concat())["rate"], "50");
    let halved = edited(&sent, |_, p| p.timestamp += p.timestamp.saturating_sub(7200));
    assert_eq!(flow(&halved)["rate"], Value::Null);
    assert_eq!(flow(&sent[..16])["rate"], Value::Null);
}
