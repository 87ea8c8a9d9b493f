//! Disorder, loss and restarts through the binary, offline and live alike. The engine's own tests go deeper.

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard};
use crate::gateway;
use crate::gateway::{FLOW_IN, FLOW_OUT, NO_HUGEPAGES, SECOND_LEG, file_ports, packed, readdressed, stream};
use crate::gateway::{assert_same_pictures, through_both};

fn card(scratch: &Scratch, flags: &str) -> Vec<Record> {
    packed(scratch, &testcard("180p.jxs"), &format!("--rate 50 --payload-size 300 {flags}"))
}

/// Gives the records the times and sequence numbers of their new order.
fn resent(records: Vec<Record>, like: &[Record]) -> Vec<Record> {
    let count = records.len();
    let renumber = |(index, record): (usize, Record)| Record {
        time: like[index * like.len() / count].time,
        ..record.edited(|packet| packet.sequence = 65_400u16.wrapping_add(index as u16))
    };
    records.into_iter().enumerate().map(renumber).collect()
}

#[test]
fn reordered_and_duplicated_packets_give_the_same_pictures() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let mut input = resent(clean.clone(), &clean);
    input.chunks_mut(5).for_each(<[_]>::reverse);
    let input: Vec<_> = input.chunks(7).flat_map(|run| [run, &run[..1]].concat()).collect();
    assert_eq!(
        assert_same_pictures(&input, "slice", false, &clean)["dropped_duplicate"],
        input.len() - clean.len()
    );
}

#[test]
fn a_t0_sender_s_frames_are_put_in_order() {
    let clean = card(&Scratch::new(), "--mode slice --interlaced");
    let mut shuffled: Vec<_> = clean.iter().map(|record| record.edited(|packet| packet.t = false)).collect();
    for frame in shuffled.chunk_by_mut(|a, b| a.packet().frame == b.packet().frame) {
        frame.sort_by_key(|record| record.packet().sequence.wrapping_mul(40_503));
    }
    for mode in ["slice", "codestream"] {
        assert_same_pictures(&resent(shuffled.clone(), &clean), mode, false, &clean);
    }
}

#[test]
fn tags_options_extensions_and_padding_are_seen_through() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let padded = |record: &Record| {
        record.edited(|packet| packet.data.extend(vec![0; 16 * usize::from(packet.marker)]))
    };
    let empty = |record: &Record| record.edited(|packet| (packet.data, packet.marker) = (Vec::new(), false));
    let input = resent(clean.iter().flat_map(|record| [padded(record), empty(record)]).collect(), &clean);
    let dress = |record: &Record| {
        let rtp = record.rtp();
        let extras = [1, 2, 3, 4, 0xBE, 0xDE, 0, 1, 9, 9, 9, 9];
        let rtp = [&[0xB1], &rtp[1..12], &extras, &rtp[12..], &[0, 2]].concat();
        let frame = &record.frame;
        let frame =
            [&frame[..12], &[0x81, 0, 0, 7, 8, 0, 0x46], &frame[15..34], &[1; 4], &frame[34..]].concat();
        let mut dressed = Record { frame, time: record.time }.with_rtp(&rtp);
        dressed.frame.extend([0xAA; 6]);
        dressed
    };
    let report = assert_same_pictures(&input.iter().map(dress).collect::<Vec<_>>(), "slice", false, &clean);
    assert_eq!(report["padding_bytes"], 8 * 16);
}

#[test]
fn a_tag_an_extension_and_a_checksum_on_the_fast_path_change_nothing() {
    let clean = card(&Scratch::new(), "--mode codestream --vlan 7");
    let extend = |record: &Record| {
        let rtp = record.rtp();
        let rtp = [&[0x90], &rtp[1..12], &[0xBE, 0xDE, 0, 1, 9, 9, 9, 9], &rtp[12..]].concat();
        let mut extended = record.with_rtp(&rtp);
        let frame = &mut extended.frame;
        let sum = wire::checksum(&[&frame[30..38], &[0, 17], &frame[42..44], &frame[38..]]);
        frame[44..46].copy_from_slice(&sum.to_be_bytes());
        extended.frame.extend([0xAA; 4]);
        extended
    };
    let mut input: Vec<_> = clean.iter().map(extend).collect();
    let mut corrupt = input[40].clone();
    corrupt.frame[200] ^= 1;
    input.insert(40, corrupt);
    assert_eq!(assert_same_pictures(&input, "slice", false, &clean)["dropped_bad_checksum"], 1);
}

#[test]
fn a_late_join_a_restart_and_a_second_sender_cost_no_picture() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let mut input = clean[10..].to_vec();
    let jump = |record: &Record| record.edited(|packet| packet.timestamp ^= 1 << 30);
    input.extend(clean.iter().map(|record| Record { time: record.time + 160_000_000, ..jump(record) }));
    let intrude = |record: &Record| [record.clone(), record.edited(|packet| packet.ssrc ^= 1)];
    let input: Vec<_> = input[..50].iter().cloned().chain(input[50..].iter().flat_map(intrude)).collect();
    let expected = [&clean[clean.len() / 8..], &clean].concat();
    let report = assert_same_pictures(&input, "slice", false, &expected);
    assert_eq!(report["restarts"], 1);
}

#[test]
fn a_step_back_onto_the_last_picture_is_no_duplicate() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let (first, last) = (clean[0].packet(), clean[clean.len() - 1].packet());
    let again = |record: &Record| Record {
        time: record.time + 160_000_000,
        ..record.edited(|packet| {
            packet.sequence = packet.sequence.wrapping_sub(first.sequence).wrapping_add(last.sequence - 9);
            packet.timestamp = packet.timestamp.wrapping_sub(first.timestamp).wrapping_add(last.timestamp);
        })
    };
    let input: Vec<_> = clean.iter().cloned().chain(clean.iter().map(again)).collect();
    assert_eq!(assert_same_pictures(&input, "slice", false, &[&clean[..], &clean].concat())["restarts"], 1);
}

#[test]
fn a_pair_that_loops_within_its_skew_repeats_no_picture() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let once = &clean[..clean.len() / 4];
    let later = |records: &[Record], nanos: u64| -> Vec<Record> {
        records.iter().map(|record| Record { time: record.time + nanos, ..record.clone() }).collect()
    };
    let looped: Vec<_> = (0..6).flat_map(|turn| later(once, turn * 40_000_000)).collect();
    let mut input = [later(&readdressed(&looped, SECOND_LEG), 45_000_000), looped.clone()].concat();
    input.sort_by_key(|record| record.time);
    assert_eq!(assert_same_pictures(&input, "slice", true, &looped)["restarts"], 5);
}

#[test]
fn a_pair_repairs_what_each_leg_loses() {
    let clean = card(&Scratch::new(), "--mode slice");
    let late = readdressed(&clean, SECOND_LEG)
        .into_iter()
        .map(|record| Record { time: record.time + 30_000_000, ..record });
    let lossy = |(index, record): (usize, Record), phase: usize| (index % 100 != phase).then_some(record);
    let first = clean.iter().cloned().enumerate().filter_map(|entry| lossy(entry, 20));
    let mut input: Vec<_> = first.chain(late.enumerate().filter_map(|entry| lossy(entry, 21))).collect();
    input.sort_by_key(|record| record.time);
    let report = assert_same_pictures(&input, "codestream", true, &clean);
    let lost = (clean.len() - 21).div_ceil(100);
    assert_eq!(
        (&report["legs"][0]["packets_lost"], &report["legs"][1]["packets_lost"]),
        (&lost.into(), &lost.into())
    );
    assert_eq!(report["skew_ns"], 30_000_000);
}

#[test]
fn a_lost_packet_costs_one_slice_and_leaves_a_gap() {
    let clean = card(&Scratch::new(), "--mode codestream");
    let (whole, _) = through_both(&clean, "slice", false, 8);
    let (output, report) = through_both(&[&clean[..100], &clean[101..]].concat(), "slice", false, 8);
    assert_eq!((&report["packets_lost"], &report["pictures_damaged"]), (&1.into(), &1.into()));
    let contents = |records: &[Record]| -> Vec<_> {
        records.iter().map(|record| pcap::Packet { sequence: 0, ..record.packet() }).collect()
    };
    let (whole, kept) = (contents(&whole), contents(&output));
    assert!(kept.iter().all(|packet| whole.contains(packet)));
    let mut slices: Vec<_> =
        whole.iter().filter(|packet| !kept.contains(packet)).map(|packet| packet.sep).collect();
    slices.dedup();
    assert_eq!(slices.len(), 1);
    let gaps = output
        .windows(2)
        .filter(|pair| pair[1].packet().sequence != pair[0].packet().sequence.wrapping_add(1));
    assert_eq!(gaps.count(), 1);
}

#[test]
fn false_slice_headers_in_real_coded_data_are_not_taken() {
    let Some(shared) = common::shared() else { return };
    for (name, every) in [("1080p_false_data.jxs", 71), ("s_false_filler.jxs", 17)] {
        let scratch = Scratch::new();
        let source = shared.path(&format!("codestreams/{name}"));
        let clean = pcap::read(&scratch.pack(
            &source,
            "clean.pcap",
            "--mode codestream --rate 50 --repeat 24 --payload-size 700",
        ));
        // Each picture loses other packets; the first, none.
        let first = clean.iter().position(|record| record.packet().marker).unwrap();
        let kept = |(index, record): (usize, &Record)| {
            (index <= first || index % every != 0).then(|| record.clone())
        };
        pcap::write(
            &scratch.path("lossy.pcap"),
            &clean.iter().enumerate().filter_map(kept).collect::<Vec<_>>(),
        );
        let slices = |input: &str| -> std::collections::HashSet<_> {
            let output = pcap::read(&scratch.convert(&scratch.path(input), "out.pcap", "--to slice"));
            output.iter().map(Record::packet).map(|p| (p.timestamp, p.sep, p.p, p.last, p.data)).collect()
        };
        let (whole, lossy) = (slices("clean.pcap"), slices("lossy.pcap"));
        assert!(lossy.is_subset(&whole), "{name}");
        let mut damaged: Vec<_> = whole.difference(&lossy).map(|packet| (packet.0, packet.1)).collect();
        damaged.sort();
        damaged.dedup();
        assert!((1..=2 * clean.len() / every).contains(&damaged.len()), "{name}");
    }
}

#[test]
fn timestamps_convert_between_the_conventions() {
    let scratch = Scratch::new();
    let per_field = scratch.pack(
        &testcard("1080i.jxs"),
        "fields.pcap",
        "--mode codestream --rate 25 --interlaced --repeat 3",
    );
    let per_frame = scratch.convert(&per_field, "frames.pcap", "--to slice --timestamps per-frame");
    let back = scratch.convert(&per_frame, "back.pcap", "--to codestream --timestamps per-field");
    let stamps = |path| -> Vec<_> {
        pcap::pictures(&pcap::read(path)).iter().map(|picture| picture[0].timestamp).collect()
    };
    let original = stamps(&per_field);
    assert_eq!(stamps(&per_frame), [0, 0, 2, 2, 4, 4].map(|field| original[field]));
    assert_eq!(stamps(&back), original);
}

#[test]
fn a_replay_does_not_pause_while_a_long_skew_holds_many_packets() {
    let scratch = Scratch::new();
    let clean =
        packed(&scratch, &testcard("1080p.jxs"), "--mode codestream --rate 50 --payload-size 100 --repeat 5");
    // Over 38,000 packets wait for the one that only the slow leg brings.
    let input = [&clean[..10], &clean[11..], &readdressed(&clean, SECOND_LEG)].concat();
    let keys = "mode = 'slice'\npacing = 'off'\nreorder_window = '1s'";
    let pair = stream("cam", &[("in", FLOW_IN), ("in", SECOND_LEG)], &[("out", FLOW_OUT)], keys);
    let (output, report) =
        gateway::replay(&scratch, &format!("{NO_HUGEPAGES}{}{pair}", file_ports()), &input, 5);
    assert!(pcap::data(&output) == pcap::data(&clean), "{}", report["streams"]);
}
