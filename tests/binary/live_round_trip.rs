//! Pictures go through `xsgate run` to slice mode and back, with no byte changed.

use std::path::{Path, PathBuf};

use crate::common;
use crate::common::Scratch;
use crate::common::pcap::{self, Record};
use crate::gateway::*;

const ONE_GIGABYTE: usize = 512;

fn flow(hop: usize, number: usize) -> String {
    format!("239.{hop}.0.{}:5004", number + 1)
}

/// Carries every flow through one gateway, as a stream each, and returns what each became.
fn hop(
    scratch: &Scratch,
    head: &str,
    hop: usize,
    flows: &[Vec<Record>],
    pictures: &[usize],
    mode: &str,
) -> Vec<Vec<Record>> {
    let mut config = format!("dpdk.hugepages = 'require'\n{head}{}", file_ports());
    for number in 0..flows.len() {
        let (input, output) = (flow(hop, number), flow(hop + 1, number));
        let keys = format!("mode = '{mode}'\npacing = 'off'");
        config += &stream(&number.to_string(), &[("in", &input)], &[("out", &output)], &keys);
    }
    let (output, report) = replay(scratch, &config, &interleaved(flows), pictures.iter().sum());
    assert_eq!(report["hugepages"], true);
    let results: Vec<_> = (0..flows.len()).map(|number| sent_to(&output, &flow(hop + 1, number))).collect();
    for ((stream, result), pictures) in
        report["streams"].as_array().unwrap().iter().zip(&results).zip(pictures)
    {
        assert_eq!(stream["pictures_ok"], *pictures, "{stream:#}");
        assert_eq!(stream["packets_lost"], 0, "{stream:#}");
        assert_eq!(stream["packets_out"], result.len(), "{stream:#}");
        assert_eq!(stream["bytes_out"], pcap::data(result).len(), "{stream:#}");
        assert!(result.iter().all(|record| record.packet().k == (mode == "slice")));
    }
    let handed_over = report["ports"][0]["packets_handed_over"].as_u64().unwrap();
    assert_eq!(handed_over > 0, report["workers"].as_array().unwrap().len() > 1);
    results
}

fn load(scratch: &Scratch, source: &Path) -> Vec<Record> {
    if source.extension().unwrap() == "pcap" {
        return pcap::read(source).into_iter().filter(Record::is_udp).collect();
    }
    let name = source.file_name().unwrap().to_string_lossy();
    let scan = if name.contains("1080i") || name.contains("fields") { "--interlaced" } else { "" };
    packed(scratch, source, &format!("--mode codestream --rate 25 {scan}"))
}

/// Each source's packets, and how many whole pictures the offline converter finds in them.
fn material(scratch: &Scratch, sources: &[PathBuf]) -> (Vec<Vec<Record>>, Vec<usize>) {
    let one = |(number, source): (usize, &PathBuf)| {
        let records = readdressed(&load(scratch, source), &flow(1, number));
        let pictures = match source.extension().unwrap() == "pcap" {
            true => markers(&pcap::read(&scratch.convert(source, "offline.pcap", "--to slice"))),
            false => markers(&records),
        };
        assert!(pictures > 0, "{}", source.display());
        (records, pictures)
    };
    sources.iter().enumerate().map(one).unzip()
}

/// One test, so that the runs do not compete for hugepages.
#[test]
fn every_shared_file_survives_on_hugepages_with_one_worker_and_with_two() {
    let (Some(shared), Some(two_workers)) = (common::shared(), two_workers()) else { return };
    if !hugepages(ONE_GIGABYTE) {
        return;
    }
    let scratch = Scratch::new();
    let sources = [shared.codestreams(), shared.captures()].concat();
    let (originals, pictures) = material(&scratch, &sources);
    let round_trip = |head: &str| {
        let slices = hop(&scratch, head, 1, &originals, &pictures, "slice");
        let returned = hop(&scratch, head, 2, &slices, &pictures, "codestream");
        [slices, returned]
    };
    let (by_one, by_two) = (round_trip(""), round_trip(&two_workers));

    for (number, source) in sources.iter().enumerate() {
        for (one, two) in by_one.iter().zip(&by_two) {
            let (one, two) = (&one[number], &two[number]);
            let capture = scratch.path("one.pcap");
            pcap::write(&capture, two);
            shared.xscheck(&[&capture, &"--same-as", source]).ok();
            let same = one.iter().map(Record::rtp).eq(two.iter().map(Record::rtp));
            assert!(same, "{} depends on the number of workers", source.display());
            // Boxes too, which the checker does not compare with a bare codestream.
            if source.extension().unwrap() == "jxs" {
                assert!(pcap::data(two) == pcap::data(&originals[number]), "{} changed", source.display());
            }
        }
    }
}

/// With only the required keys, so paced, and read from the file far faster than it is sent.
fn with_default_settings(scratch: &Scratch, source: &Path, flags: &str) {
    let original = packed(scratch, source, &format!("--mode codestream {flags}"));
    let pictures = markers(&original);
    let (slices, _) = replay(scratch, &simple_config("mode = 'slice'"), &original, pictures);
    assert!(slices.iter().all(|record| record.packet().k));
    let slices = readdressed(&slices, FLOW_IN);
    let (returned, report) = replay(scratch, &simple_config("mode = 'codestream'"), &slices, pictures);
    assert!(pcap::data(&returned) == pcap::data(&original), "{report:#}");
    assert_eq!(report["streams"][0]["pictures_ok"], pictures);
    assert_eq!(report["streams"][0]["frame_buffers"], if flags.contains("interlaced") { 2 } else { 1 });
}

#[test]
fn interlaced_video_needs_only_the_required_keys() {
    with_default_settings(
        &Scratch::new(),
        &common::testcard("1080i.jxs"),
        "--rate 30000/1001 --interlaced --repeat 3",
    );
}

#[test]
fn eight_k_needs_no_sizing_keys() {
    let scratch = Scratch::new();
    let source = scratch.write("8k.jxs", eight_k());
    with_default_settings(&scratch, &source, "--rate 60 --repeat 7");
}

/// More than the pool holds, so the file must wait for the schedule.
#[test]
fn a_long_file_is_replayed_without_loss_while_paced() {
    let scratch = Scratch::new();
    let original =
        packed(&scratch, &common::testcard("1080p.jxs"), "--mode codestream --rate 120 --repeat 110");
    let (slices, report) = replay(&scratch, &simple_config("mode = 'slice'"), &original, 110);
    assert!(slices.len() as u64 > report["workers"][0]["mbufs"].as_u64().unwrap());
    assert!(pcap::data(&slices) == pcap::data(&original));
    assert_eq!(report["streams"][0]["packets_early"], 0);
}

#[test]
fn jumbo_frames_pass_a_virtual_device_with_no_mtu() {
    let scratch = Scratch::new();
    let original = packed(&scratch, &common::testcard("1080p.jxs"), "--mode codestream --rate 50 --repeat 2");
    let (jumbo, _) = replay(&scratch, &simple_config("mode = 'slice'\npayload_size = 8936"), &original, 2);
    assert_eq!(jumbo.iter().map(|record| record.packet().data.len()).max(), Some(8936));
    let (returned, _) =
        replay(&scratch, &simple_config("mode = 'codestream'"), &readdressed(&jumbo, FLOW_IN), 2);
    assert!(pcap::data(&returned) == pcap::data(&original));
}

fn eight_k() -> Vec<u8> {
    use jpegxs::synthetic::{Random, Shape};
    Shape { boxes: Vec::new(), ..Shape::video(7680, 4320, 3) }.picture(&mut Random(8)).bytes
}
