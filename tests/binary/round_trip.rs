//! Real pictures and real senders, to slice mode and back, judged by tools that share no code with xsgate.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::common;
use crate::common::pcap::{self, Packet};
use crate::common::{Scratch, testcard};

const BOXES: u64 = 60;

/// Where each unit after the first starts, counted from SOC.
fn cuts(picture: &[Packet]) -> Vec<u64> {
    let mut offset = 0;
    let ends = picture.iter().map(|packet| {
        offset += packet.data.len() as u64;
        (packet.last && !packet.marker).then(|| offset - BOXES)
    });
    ends.flatten().collect()
}

fn numbers(list: &Value) -> Vec<u64> {
    list.as_array().unwrap().iter().map(|number| number.as_u64().unwrap()).collect()
}

#[track_caller]
fn assert_same_file(a: &Path, b: &Path) {
    assert!(fs::read(a).unwrap() == fs::read(b).unwrap(), "{a:?} and {b:?} differ");
}

fn rtp_packets(capture: &Path) -> Vec<Vec<u8>> {
    pcap::read(capture).iter().map(|record| record.rtp().to_vec()).collect()
}

#[test]
fn every_codestream_goes_to_slice_mode_and_back_and_is_cut_where_the_manifest_says() {
    let Some(shared) = common::shared() else { return };
    let manifest = common::read_json(&shared.path("codestreams/manifest.json"));
    let scratch = Scratch::new();
    for source in shared.codestreams() {
        let name = source.file_name().unwrap().to_str().unwrap();
        let scan = if name.contains("fields") || name.starts_with("1080i") { "--interlaced" } else { "" };
        let sent = scratch.pack(&source, "sent.pcap", &format!("--mode codestream --rate 30000/1001 {scan}"));
        let sliced = scratch.convert(&sent, "sliced.pcap", "--to slice");
        let back = scratch.convert(&sliced, "back.pcap", "--to codestream");
        shared.xscheck(&[&sliced, &"--same-as", &source]).ok();
        shared.xscheck(&[&back, &"--same-as", &sent]).ok();
        assert!(rtp_packets(&back) == rtp_packets(&sent), "{name} came back in other packets");
        assert!(scratch.unpack(&sliced, "") == fs::read(&source).unwrap(), "{name} changed");

        let entry = manifest.as_array().unwrap().iter().find(|entry| entry["file"] == name).unwrap();
        let listed = entry["codestreams"].as_array().unwrap().iter();
        let expected: Vec<_> = listed.map(|codestream| numbers(&codestream["slice_offsets"])).collect();
        let found: Vec<_> =
            pcap::pictures(&pcap::read(&sliced)).iter().map(|picture| cuts(picture)).collect();
        assert_eq!(found, expected, "{name}");
    }
}

#[test]
fn every_capture_goes_to_slice_mode_and_back() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    for source in shared.captures() {
        let sliced = scratch.convert(&source, "sliced.pcap", "--to slice");
        let back = scratch.convert(&sliced, "back.pcap", "--to codestream");
        let direct = scratch.convert(&source, "direct.pcap", "--to codestream");
        let original = pcap::read(&source);
        for output in [sliced, back, direct] {
            shared.xscheck(&[&output, &"--same-as", &source]).ok();
            let records = pcap::read(&output);
            assert!(pcap::data(&records) == pcap::data(&original), "{source:?} changed");
            let timestamps = |records: &[pcap::Record]| {
                let mut all: Vec<_> = records.iter().map(|record| record.packet().timestamp).collect();
                all.dedup();
                all
            };
            assert_eq!(timestamps(&records), timestamps(&original));
        }
    }
}

#[test]
fn any_payload_size_goes_to_any_other_in_either_mode() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    for (source, scan) in [(testcard("1080i.jxs"), "--interlaced"), (testcard("180p.jxs"), "")] {
        let mut capture =
            scratch.pack(&source, "0.pcap", &format!("--mode slice --rate 25 --payload-size 65 {scan}"));
        let steps =
            [("slice", 8936), ("codestream", 64), ("codestream", 8936), ("slice", 64), ("slice", 1001)];
        for (mode, size) in steps {
            let flags = format!("--to {mode} --payload-size {size}");
            capture = scratch.convert(&capture, &format!("{mode}{size}.pcap"), &flags);
            shared.xscheck(&[&capture, &"--same-as", &source]).ok();
            let packets: Vec<_> = pcap::read(&capture).iter().map(pcap::Record::packet).collect();
            assert!(packets.iter().all(|packet| packet.k == (mode == "slice")));
            assert!(
                packets
                    .iter()
                    .all(|packet| packet.data.len() == size || (packet.last && packet.data.len() < size))
            );
        }
    }
}

#[test]
fn a_unit_of_over_2048_packets_carries_into_sep() {
    let scratch = Scratch::new();
    let source = testcard("1080p.jxs");
    let packed = scratch.pack(&source, "packed.pcap", "--mode codestream --rate 50 --payload-size 64");
    let sliced = scratch.convert(&packed, "sliced.pcap", "--to slice");
    let back = scratch.convert(&sliced, "back.pcap", "--to codestream --payload-size 64");
    let counters: Vec<_> =
        pcap::read(&back).iter().map(|record| record.packet()).map(|p| (p.sep, p.p)).collect();
    assert_eq!(counters, (0..12_151).map(|index| (index / 2048, index % 2048)).collect::<Vec<_>>());
    scratch.unpack(&back, "");
    assert_same_file(&scratch.path("unpacked.jxs"), &source);
}

#[test]
fn a_real_decoder_gives_the_same_samples_before_and_after() {
    let scratch = Scratch::new();
    let source = testcard("180p.jxs");
    let sent = scratch.pack(&source, "sent.pcap", "--mode codestream --rate 50");
    let sliced = scratch.convert(&sent, "sliced.pcap", "--to slice --payload-size 500");
    let back = scratch.convert(&sliced, "back.pcap", "--to codestream");
    let decode = |codestream: &[u8]| oxideav_jpegxs::decode_components(codestream).unwrap();
    let file = fs::read(&source).unwrap();
    let before: Vec<_> = file.chunks(file.len() / 8).map(decode).collect();
    assert_eq!((before[0].width, before[0].height), (320, 180));
    assert!(before[0] != before[1], "the test card moves");
    for capture in [sliced, back] {
        let joined =
            |picture: &Vec<Packet>| picture.iter().flat_map(|packet| packet.data.clone()).collect::<Vec<_>>();
        let pictures = pcap::pictures(&pcap::read(&capture));
        let after: Vec<_> =
            pictures.iter().map(|picture| decode(&joined(picture)[BOXES as usize..])).collect();
        assert!(after == before);
    }
}

#[test]
fn a_packet_leaves_by_the_arrival_of_the_packet_after_the_one_with_its_last_byte() {
    let scratch = Scratch::new();
    for (from, to) in [("codestream", "slice"), ("slice", "codestream"), ("slice", "slice")] {
        for (size_in, size_out) in [(1432, 1432), (200, 1400), (1400, 64)] {
            let flags = format!("--mode {from} --rate 50 --payload-size {size_in}");
            let sent = scratch.pack(&testcard("180p.jxs"), "sent.pcap", &flags);
            let converted =
                scratch.convert(&sent, "out.pcap", &format!("--to {to} --payload-size {size_out}"));
            let (input, output) = (pcap::read(&sent), pcap::read(&converted));
            let (mut bringer, mut brought, mut left) = (0, input[0].packet().data.len(), 0);
            for record in &output {
                left += record.packet().data.len();
                while brought < left {
                    bringer += 1;
                    brought += input[bringer].packet().data.len();
                }
                let deadline = input.get(bringer + 1).unwrap_or(&input[bringer]).time;
                assert!(
                    (input[bringer].time..=deadline).contains(&record.time),
                    "{from} {size_in} to {to} {size_out}: the packet that ends at byte {left}"
                );
            }
            assert_eq!(left, pcap::data(&input).len());
        }
    }
}
