//! Checksums, schedules, loops and stops through the binary. The engine's own tests go deeper.

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard};
use crate::gateway;
use crate::gateway::{FLOW_IN, FLOW_OUT, Gateway, NO_HUGEPAGES, packed, port, readdressed, stream};
use crate::gateway::{SECOND_LEG, assert_same_pictures, through_both};

fn card(scratch: &Scratch) -> Vec<Record> {
    packed(scratch, &testcard("180p.jxs"), "--mode codestream --rate 50 --payload-size 301")
}

fn with_udp_checksum(record: &Record, checksum: u16) -> Record {
    let (mut record, udp) = (record.clone(), record.udp_offset());
    record.frame[udp + 6..udp + 8].copy_from_slice(&checksum.to_be_bytes());
    record
}

fn pseudo_header(record: &Record) -> Vec<u8> {
    let (ip, udp) = (record.ip_offset(), record.udp_offset());
    [&record.frame[ip + 12..ip + 20], &[0, 17], &record.frame[udp + 4..udp + 6]].concat()
}

fn sum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)));
    (words.sum::<u32>() % 0xFFFF) as u16
}

fn checked(record: &Record) -> Record {
    with_udp_checksum(record, !sum(&[&pseudo_header(record), &record.frame[record.udp_offset()..]].concat()))
}

/// Flips a bit of the TTL, of the sequence number, or of the last byte.
fn corrupt(records: &mut [Record]) {
    for (index, at) in [(20, 22), (40, 44), (60, 358)] {
        records[index].frame[at] ^= 4;
    }
}

#[test]
fn a_corrupt_packet_never_beats_the_other_leg_s_copy() {
    let clean = card(&Scratch::new());
    let mut legs = [FLOW_IN, SECOND_LEG].map(|flow| readdressed(&clean, flow).iter().map(checked).collect());
    corrupt(Vec::as_mut_slice(&mut legs[0]));
    let report = assert_same_pictures(&gateway::interleaved(&legs), "slice", true, &clean);
    assert_eq!(report["dropped_bad_checksum"], 3);
    assert_eq!([0, 1].map(|leg| report["legs"][leg]["dropped_bad_checksum"].as_u64()), [Some(3), Some(0)]);
}

#[test]
fn on_one_leg_a_corrupt_packet_is_lost() {
    let clean = card(&Scratch::new());
    let mut input: Vec<_> = clean.iter().map(checked).collect();
    corrupt(&mut input);
    let (output, report) = through_both(&input, "codestream", false, 8);
    assert_eq!((&report["dropped_bad_checksum"], &report["packets_lost"]), (&3.into(), &3.into()));
    let whole = pcap::data(&clean);
    let is_exact = |data: &[u8]| whole.windows(data.len()).any(|window| window == data);
    assert!(output.iter().all(|record| is_exact(&record.packet().data)));
}

#[test]
fn checksums_that_a_sender_left_to_its_nic_are_no_corruption() {
    let clean = card(&Scratch::new());
    let seeded = |record: &Record| with_udp_checksum(record, sum(&pseudo_header(record)));
    let without_ipv4 = |record: &Record| {
        let mut record = seeded(record);
        record.frame[24..26].fill(0);
        record
    };
    let constant = |record: &Record| with_udp_checksum(record, 0xBEEF);
    let arbitrary = |record: &Record| with_udp_checksum(record, record.packet().sequence | 0x100);
    for unfinished in [&seeded as &dyn Fn(&Record) -> Record, &without_ipv4, &constant, &arbitrary] {
        let input: Vec<_> = clean.iter().map(unfinished).collect();
        assert_eq!(assert_same_pictures(&input, "slice", false, &clean)["dropped_bad_checksum"], 0);
    }
}

#[test]
fn a_paced_loop_stops_at_the_end_of_a_picture() {
    let scratch = Scratch::new();
    pcap::write(&scratch.path("in.pcap"), &card(&scratch));
    let ports =
        port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1") + &port("out", "net_pcap1,tx_pcap=out.pcap");
    let stream = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'\npacing = 'narrow'");
    let mut gateway = Gateway::start(&scratch, &format!("{NO_HUGEPAGES}{ports}{stream}"));
    gateway.wait_for_pictures("out.pcap", 20);
    let report = gateway.stop("TERM");
    let sent = gateway::sent_to(&pcap::read(&scratch.path("out.pcap")), FLOW_OUT);
    assert!(sent.last().unwrap().packet().marker);
    assert_eq!(report["streams"][0]["pictures_damaged"], 0);
}

const MS: u64 = 1_000_000;

/// Converts a capture to `flags`, and returns the output and the stream's report.
fn converted(scratch: &Scratch, mut input: Vec<Record>, flags: &str) -> (Vec<Record>, serde_json::Value) {
    input.sort_by_key(|record| record.time);
    pcap::write(&scratch.path("in.pcap"), &input);
    let flags = format!("{flags} --report {}", scratch.path("report.json").display());
    let output = pcap::read(&scratch.convert(&scratch.path("in.pcap"), "out.pcap", &flags));
    (output, common::read_json(&scratch.path("report.json"))["streams"][0].clone())
}

#[test]
fn the_schedule_holds_through_repairs_and_settles_after_a_longer_route() {
    let scratch = Scratch::new();
    let clean = packed(&scratch, &testcard("180p.jxs"), "--mode codestream --rate 50 --repeat 20");
    let change = clean[0].time + 1000 * MS;
    let carried = |flow, skew: u64| {
        let transit = |record: &Record| skew + if record.time < change { 30 * MS } else { 80 * MS };
        let late = |record: Record| Record { time: record.time + transit(&record), ..record };
        readdressed(&clean, flow).into_iter().map(late).collect::<Vec<_>>()
    };
    let mut input = carried(FLOW_IN, 0);
    input.retain(|record| record.packet().p != 5);
    input.extend(carried(SECOND_LEG, 9 * MS));
    let flags = format!("--to slice --pacing narrow --merge {FLOW_IN},{SECOND_LEG}");
    let (output, report) = converted(&scratch, input, &flags);
    assert!(pcap::data(&output) == pcap::data(&clean), "{report:#}");
    let pictures = output.split_inclusive(|record| record.packet().marker);
    let starts: Vec<_> = pictures.map(|picture| picture[0].time).collect();
    let is_steady = |at: usize| (starts[at] - starts[at - 1]).abs_diff(20 * MS) < MS / 10;
    assert!((3..50).chain(100..starts.len()).all(is_steady) && !is_steady(50));
}

#[test]
fn codestream_output_goes_on_after_the_last_packet_of_a_slice_is_lost() {
    let scratch = Scratch::new();
    let mut input = packed(&scratch, &testcard("1080p.jxs"), "--mode slice --rate 50 --repeat 3");
    let (whole, _) = converted(&scratch, input.clone(), "--to codestream");
    let ends_slice = |it: pcap::Packet| (it.frame, it.sep, it.last) == (1, 3, true);
    input.retain(|record| !ends_slice(record.packet()));
    let (output, report) = converted(&scratch, input, "--to codestream");
    assert!(output.len() + 2 >= whole.len() && report["packets_lost"] == 1, "{report:#}");
    assert!(output.iter().all(|record| whole.iter().any(|it| it.rtp() == record.rtp())));
}

#[test]
fn a_sparse_flow_with_a_new_ssrc_on_every_packet_passes() {
    let scratch = Scratch::new();
    let template = &card(&scratch)[0];
    let subtitle = |n: u8| template.with_rtp(&[0x80, 0xE4, n, n, 0, n, 0, 0, 0, 0, 0, n, n, n, n, n]);
    let input: Vec<_> = (1..=8).map(subtitle).collect();
    let (output, _) = gateway::replay(&scratch, &gateway::simple_config("mode = 'passthrough'"), &input, 8);
    assert!(gateway::sent_to(&output, FLOW_OUT).iter().map(Record::rtp).eq(input.iter().map(Record::rtp)));
}

#[test]
fn packets_that_a_dead_port_refuses_never_show_in_packets_out() {
    let scratch = Scratch::new();
    pcap::write(&scratch.path("in.pcap"), &card(&scratch));
    let ports = port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1")
        + &port("out", "net_memif0,role=server,socket-abstract=no,socket=dead.sock");
    let stream = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'");
    let config = format!("{NO_HUGEPAGES}{}{ports}{stream}", gateway::LISTEN);
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_until("a second of video is refused", |_| {
        let stream = http.stream("cam");
        assert_eq!(stream["packets_out"], 0);
        stream["pictures_ok"].as_u64() > Some(50) && stream["dropped_not_sent"].as_u64() > Some(0)
    });
    assert_eq!(gateway.stop("TERM")["streams"][0]["packets_out"], 0);
}
