//! Pacing on the virtual clock of `convert`, judged by the independent checker and by `inspect`.

use std::path::{Path, PathBuf};

use jpegxs::FrameRate;
use jpegxs::synthetic::{Random, Shape};
use serde_json::Value;

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, Shared, testcard};

/// Each picture at 25 Gb/s, up to 2 ms late.
fn in_bursts(scratch: &Scratch, smooth: &Path) -> PathBuf {
    let (mut records, mut random) = (pcap::read(smooth), Random(7));
    for picture in records.split_inclusive_mut(|record| record.rtp()[1] >> 7 == 1) {
        let start = picture[0].time + 3_000_000 + random.number() % 2_000_000;
        (0..).zip(picture).for_each(|(index, record)| record.time = start + 485 * index);
    }
    pcap::write(&scratch.path("bursts.pcap"), &records);
    scratch.path("bursts.pcap")
}

fn pacing_of(capture: &Path) -> Value {
    let printed = common::xsgate(&[&"inspect", &capture, &"--json"]).ok().stdout;
    serde_json::from_str::<Value>(&printed).unwrap()["flows"][0]["pacing"].clone()
}

/// The checker's peak CINST and narrow CMAX, with which `inspect` must agree.
fn checked_burst(shared: &Shared, capture: &Path, picture_rate: &str) -> (u64, u64) {
    let printed = shared.xscheck(&[&capture, &"--picture-rate", &picture_rate]).ok().stdout;
    let line = printed.lines().last().unwrap();
    let numbers: Vec<u64> = line.split([' ', ',']).filter_map(|word| word.parse().ok()).collect();
    let pacing = pacing_of(capture);
    assert_eq!(
        ["peak_cinst", "cmax_narrow", "cmax_wide"].map(|key| pacing[key].as_u64().unwrap()),
        numbers[..]
    );
    (numbers[0], numbers[1])
}

fn starts(records: &[Record]) -> Vec<u64> {
    let pictures = records.split_inclusive(|record| record.rtp()[1] >> 7 == 1);
    pictures
        .filter_map(|run| run.iter().find(|record| record.rtp().len() > 16))
        .map(|first| first.time)
        .collect()
}

fn assert_evened_out(shared: &Shared, source: &Path, picture_rate: &str, pack: &str, convert: &str) {
    for (from, to) in [("codestream", "slice"), ("slice", "codestream")] {
        let scratch = Scratch::new();
        let bursts =
            in_bursts(&scratch, &scratch.pack(source, "smooth.pcap", &format!("--mode {from} {pack}")));
        let paced = scratch.convert(&bursts, "paced.pcap", &format!("--to {to} --pacing narrow {convert}"));
        let (peak, cmax) = checked_burst(shared, &paced, picture_rate);
        assert!(peak <= cmax, "{source:?} to {to}: CINST {peak}");
        let (rate, starts): (FrameRate, _) = (picture_rate.parse().unwrap(), starts(&pcap::read(&paced)));
        let phases: Vec<_> = (0..).zip(&starts).map(|(number, start)| start - rate.nanos(number)).collect();
        assert!(
            phases.iter().max().unwrap() - phases.iter().min().unwrap() < 100_000,
            "{source:?} to {to}: {phases:?}"
        );
    }
}

#[test]
fn bursts_of_real_pictures_leave_narrow_and_steady() {
    let Some(shared) = common::shared() else { return };
    for (name, picture_rate, pack, convert) in [
        ("720p_422_10_3bpp_svt", "60000/1001", "--rate 59.94 --repeat 4", ""),
        ("720p_422_10_lossless_ref", "50", "--rate 50 --repeat 3", ""),
        ("1080p_422_10_cw1_subline_ref", "25", "--rate 25 --repeat 4", ""),
        ("1080i_422_10_3bpp_svt", "60000/1001", "--rate 29.97 --interlaced --repeat 3", ""),
        ("1080i_422_10_3bpp_svt", "50", "--rate 25 --interlaced --repeat 3", "--timestamps per-frame"),
        ("2160p_422_10_3bpp_svt", "50", "--rate 50 --repeat 3", ""),
    ] {
        assert_evened_out(
            &shared,
            &shared.path(&format!("codestreams/{name}.jxs")),
            picture_rate,
            pack,
            convert,
        );
    }
}

#[test]
fn bursts_of_8k_leave_narrow_and_steady() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    let source = scratch.write("8k.jxs", Shape::video(7680, 4320, 3).picture(&mut Random(1)).bytes);
    assert_evened_out(&shared, &source, "60000/1001", "--rate 59.94 --repeat 4", "");
}

#[test]
fn fields_that_share_a_timestamp_are_still_a_field_apart() {
    let scratch = Scratch::new();
    let smooth = scratch.pack(
        &testcard("1080i.jxs"),
        "smooth.pcap",
        "--mode codestream --rate 25 --interlaced --repeat 4",
    );
    let shared_stamps = scratch.convert(&smooth, "frames.pcap", "--to codestream --timestamps per-frame");
    let paced =
        scratch.convert(&in_bursts(&scratch, &shared_stamps), "paced.pcap", "--to slice --pacing narrow");
    assert!(starts(&pcap::read(&paced)).windows(2).all(|pair| pair[1] - pair[0] == 20_000_000));
}

#[test]
fn a_real_encoder_and_a_smooth_input_are_paced_with_little_delay() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    let smooth =
        scratch.pack(&testcard("1080p.jxs"), "smooth.pcap", "--mode codestream --rate 59.94 --repeat 6");
    let paced = scratch.convert(&smooth, "paced.pcap", "--to slice --pacing narrow --delay 200us");
    assert!(checked_burst(&shared, &paced, "60000/1001").0 <= 4);
    let (before, after) = (starts(&pcap::read(&smooth)), starts(&pcap::read(&paced)));
    assert!(
        before.iter().zip(&after).skip(2).all(|(before, after)| (after - before).abs_diff(200_000) < 15_000),
        "{after:?}"
    );

    let real = scratch.convert(
        &shared.path("captures/ebu-125mbps-JPEGXS.pcap"),
        "real.pcap",
        "--to slice --pacing wide",
    );
    assert!(checked_burst(&shared, &real, "60000/1001").0 <= 4);
}

#[test]
fn constant_packets_gives_one_count() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    let source = shared.path("codestreams/1080p_422_10_cw1_subline_ref.jxs");
    let bursts =
        in_bursts(&scratch, &scratch.pack(&source, "smooth.pcap", "--mode codestream --rate 50 --repeat 4"));
    let paced = scratch.convert(&bursts, "paced.pcap", "--to slice --pacing narrow --constant-packets");
    assert!(checked_burst(&shared, &paced, "50").0 <= 4);
    let (pacing, records) = (pacing_of(&paced), pcap::read(&paced));
    assert_eq!(pacing["constant_packets"], true);
    assert_eq!(
        pacing["packets_per_picture"].as_u64().unwrap() as usize * starts(&records).len(),
        records.len()
    );
    assert!(scratch.unpack(&paced, "") == std::fs::read(source).unwrap().repeat(4));
}

#[test]
fn inspect_tells_and_draws_the_sender_type() {
    let scratch = Scratch::new();
    let smooth =
        scratch.pack(&testcard("1080p.jxs"), "smooth.pcap", "--mode codestream --rate 50 --repeat 6");
    let mut clumps = pcap::read(&smooth);
    clumps
        .chunks_mut(8)
        .for_each(|clump| (1..clump.len()).for_each(|index| clump[index].time = clump[0].time));
    pcap::write(&scratch.path("clumps.pcap"), &clumps);
    for (capture, sender_type, verdict) in [
        (smooth.clone(), Some("2110TPNL"), "narrow (2110TPNL): peak CINST 1,"),
        (scratch.path("clumps.pcap"), Some("2110TPW"), "wide (2110TPW): peak CINST 8,"),
        (in_bursts(&scratch, &smooth), None, "too bursty"),
    ] {
        assert_eq!(pacing_of(&capture)["sender_type"].as_str(), sender_type);
        let printed =
            common::xsgate(&[&"inspect", &capture, &"--plot", &scratch.path("plot.svg")]).ok().stdout;
        assert!(printed.contains(verdict), "{printed}");
        assert!(std::fs::read_to_string(scratch.path("plot.svg")).unwrap().contains(verdict));
    }
    assert_eq!(pacing_of(&smooth)["spacing_ns"]["nominal"], 20_000_000 / 544);
    common::xsgate(&[&"inspect", &testcard("1080p.jxs"), &"--plot", &scratch.path("none.svg")])
        .exits(1, "three pictures");
    assert!(!scratch.path("none.svg").exists());
}
