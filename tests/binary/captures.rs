//! Captures as people save them, and those that cannot be used.

use std::fs;
use std::process::Command;

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard};

/// The test card in codestream mode, at whole microseconds in 2023.
fn sent(scratch: &Scratch) -> Vec<Record> {
    let mut records =
        pcap::read(&scratch.pack(&testcard("180p.jxs"), "sent.pcap", "--mode codestream --rate 50"));
    records.iter_mut().for_each(|record| record.time += 1_700_000_000_000_000_000);
    records
}

fn converted(scratch: &Scratch, file: &[u8]) -> Vec<Record> {
    pcap::read(&scratch.convert(&scratch.write("named.anything", file), "out.pcap", "--to slice"))
}

#[track_caller]
fn assert_refused(scratch: &Scratch, file: &[u8], words: &str) {
    let input = scratch.write("in.pcap", file);
    scratch.attempt("convert", &input, "refused", "--to slice").exits(1, words);
    scratch.attempt("unpack", &input, "refused", "").exits(1, words);
    common::xsgate(&[&"inspect", &input]).exits(1, words);
    assert!(!scratch.path("refused").exists());
}

fn gzip(scratch: &Scratch, file: &[u8]) -> Vec<u8> {
    Command::new("gzip").arg("-c").arg(scratch.write("plain", file)).output().unwrap().stdout
}

#[derive(Clone, Copy)]
enum Order {
    Little,
    Big,
}

impl Order {
    /// Each value with its size in bytes.
    fn fields(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let field = |&(value, size): &(u64, usize)| match self {
            Self::Little => value.to_le_bytes()[..size].to_vec(),
            Self::Big => value.to_be_bytes()[8 - size..].to_vec(),
        };
        fields.iter().flat_map(field).collect()
    }

    fn pcap(self, tick: u64, link_type: u64, snap_length: usize, records: &[Record]) -> Vec<u8> {
        let magic = if tick == 1 { 0xA1B2_3C4D } else { 0xA1B2_C3D4 };
        let mut file =
            self.fields(&[(magic, 4), (2, 2), (4, 2), (0, 8), (snap_length as u64, 4), (link_type, 4)]);
        for Record { time, frame } in records {
            let kept = frame.len().min(snap_length);
            let header = [time / 1_000_000_000, time % 1_000_000_000 / tick, kept as u64, frame.len() as u64];
            file.extend(self.fields(&header.map(|value| (value, 4))));
            file.extend(&frame[..kept]);
        }
        file
    }

    fn block(self, kind: u64, fields: &[(u64, usize)], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.fields(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = self.fields(&[(body.len() as u64 + 12, 4)]);
        [self.fields(&[(kind, 4)]), length.clone(), body, length].concat()
    }

    /// A section whose packets alternate between Ethernet in microseconds and raw IP in nanoseconds.
    fn section(self, records: &[Record]) -> Vec<u8> {
        const OFFSET: u64 = 1_600_000_000;
        let mut file = self.block(0x0A0D_0D0A, &[(0x1A2B_3C4D, 4), (1, 2), (0, 2), (u64::MAX, 8)], &[]);
        file.extend(self.block(1, &[(1, 2), (0, 2), (0, 4), (2, 2), (4, 2)], b"\xFF\xFE\0\0"));
        let options =
            [(101, 2), (0, 2), (0, 4), (9, 2), (1, 2), (9, 1), (0, 3), (14, 2), (8, 2), (OFFSET, 8), (0, 4)];
        file.extend(self.block(1, &options, &[]));
        file.extend(self.block(4, &[(0, 4)], &[]));
        for (Record { time, frame }, interface) in records.iter().zip([0, 1].into_iter().cycle()) {
            let (ticks, data) = match interface {
                0 => (time / 1000, &frame[..]),
                _ => (time - OFFSET * 1_000_000_000, &frame[14..]),
            };
            let fields = [interface, ticks >> 32, ticks & 0xFFFF_FFFF, data.len() as u64, data.len() as u64];
            file.extend(self.block(6, &fields.map(|value| (value, 4)), data));
        }
        file
    }
}

fn reframed(records: &[Record], reframe: impl Fn(&[u8]) -> Vec<u8>) -> Vec<Record> {
    records.iter().map(|record| Record { time: record.time, frame: reframe(&record.frame) }).collect()
}

#[test]
fn every_form_of_a_capture_converts_to_the_same_packets_at_the_same_times() {
    let scratch = Scratch::new();
    let sent = sent(&scratch);
    let expected = converted(&scratch, &pcap::encode(&sent));
    assert_eq!(pcap::pictures(&expected).len(), 8);
    let pcapng = [Order::Little.section(&sent[..51]), Order::Big.section(&sent[51..])].concat();
    let linked = |link_type, reframe: &dyn Fn(&[u8]) -> Vec<u8>| {
        Order::Little.pcap(1, link_type, 65_535, &reframed(&sent, reframe))
    };
    let with_macs = [
        ("microseconds", Order::Little.pcap(1000, 1, 65_535, &sent)),
        ("big-endian", Order::Big.pcap(1, 1, 65_535, &sent)),
        ("big-endian microseconds", Order::Big.pcap(1000, 1, 65_535, &sent)),
        ("gzip", gzip(&scratch, &pcap::encode(&sent))),
        ("gzip in two members", [gzip(&scratch, &pcapng[..999]), gzip(&scratch, &pcapng[999..])].concat()),
        ("pcapng", pcapng),
        ("FCS", linked(1, &|frame| [frame, b"FCS!"].concat())),
        ("declared FCS", linked(0x2400_0001, &|frame| [frame, b"FCS!"].concat())),
        (
            "cooked",
            linked(113, &|frame| [&[0, 2, 0, 1, 0, 6], &frame[6..12], &[0, 0], &frame[12..]].concat()),
        ),
        (
            "cooked v2",
            linked(276, &|frame| {
                [&[8, 0, 0, 0, 0, 0, 0, 3, 0, 1, 2, 6], &frame[6..12], &[0, 0], &frame[14..]].concat()
            }),
        ),
    ];
    for (form, file) in with_macs {
        assert!(converted(&scratch, &file) == expected, "{form}");
    }
    let without_source_mac =
        |records: &[Record]| reframed(records, |frame| [&frame[..6], &frame[12..]].concat());
    for (link_type, header) in [(101, &[][..]), (228, &[]), (0, &[2, 0, 0, 0]), (108, &[0, 0, 0, 2])] {
        let found = converted(&scratch, &linked(link_type, &|frame| [header, &frame[14..]].concat()));
        assert!(without_source_mac(&found) == without_source_mac(&expected), "link type {link_type}");
    }
}

#[test]
fn a_last_record_cut_short_is_a_warning() {
    let scratch = Scratch::new();
    let sent = sent(&scratch);
    let card = fs::read(testcard("180p.jxs")).unwrap();
    for file in [pcap::encode(&sent), Order::Little.section(&sent), gzip(&scratch, &pcap::encode(&sent))] {
        let input = scratch.write("cut.pcap", &file[..file.len() - 100]);
        let printed = scratch.attempt("unpack", &input, "out.jxs", "").exits(0, "cut short");
        assert_eq!(printed.stderr.matches("cut short").count(), 1);
        assert!(fs::read(scratch.path("out.jxs")).unwrap() == card[..7 * 21_600]);
    }
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(seed), step).skip(2).map(|state| (state >> 56) as u8).take(length).collect()
}

/// What else is on a studio's network, made to go with one JPEG XS packet.
fn other_traffic(index: usize, record: &Record) -> Vec<Record> {
    let rtp = |to: &str, payload: &[u8]| {
        record.with_rtp(&[&record.rtp()[..12], payload].concat()).with_destination(to)
    };
    let uncompressed = [&[0, 0, 4, 176, 0, index as u8, 0, 0][..], &noise(index as u64, 1200)].concat();
    let mut tcp = record.with_destination("192.0.2.9:80");
    tcp.frame[23] = 6;
    vec![
        rtp("233.252.0.30:5004", &noise(index as u64, 288)),
        rtp("233.252.0.31:5004", &[0; 288]),
        rtp("233.252.0.40:5004", &[0; 8]),
        rtp("233.252.0.20:5004", &uncompressed),
        record.with_rtp(&[&[0x80, 200, 0, 6][..], &[0; 24]].concat()).with_destination("233.252.0.1:5005"),
        record.with_rtp(&noise(index as u64, 44)).with_destination("224.0.1.129:319"),
        Record { time: record.time, frame: [&record.frame[..12], &[8, 6], &[0; 28]].concat() },
        Record { time: record.time, frame: vec![1, 2, 3] },
        tcp,
    ]
}

#[test]
fn other_traffic_is_not_taken_for_jpeg_xs() {
    let scratch = Scratch::new();
    let sent = sent(&scratch);
    let (mut mixed, mut others) = (Vec::new(), Vec::new());
    for (index, record) in sent.iter().enumerate() {
        others.extend(other_traffic(index, record));
        mixed.extend(other_traffic(index, record));
        mixed.push(record.clone());
    }
    let expected = converted(&scratch, &pcap::encode(&sent));
    let input = scratch.write("mixed.pcap", pcap::encode(&mixed));
    assert_eq!(scratch.attempt("convert", &input, "out.pcap", "--to slice").ok().stderr, "");
    assert!(pcap::read(&scratch.path("out.pcap")) == expected);
    assert_refused(
        &scratch,
        &pcap::encode(&others),
        "no JPEG XS flow can be used: 233.252.0.30:5004 is RTP, but",
    );
}

#[test]
fn a_flow_is_found_however_it_begins() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let sliced = pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", "--mode slice --rate 50"));
    let per_picture = sliced.len() / 8;
    let unpacked = |records: &[Record]| scratch.unpack(&scratch.write("in.pcap", pcap::encode(records)), "");

    assert!(unpacked(&sent(&scratch)[5..]) == card[21_600..], "in mid-picture");

    let junk = (0..50).map(|seed| sliced[0].with_rtp(&noise(seed, 300)));
    assert!(unpacked(&junk.chain(sliced.clone()).collect::<Vec<_>>()) == card, "after junk");

    let bare = sliced.iter().map(|record| {
        record.edited(|packet| drop(packet.data.drain(..60 * usize::from(packet.sep == 2047))))
    });
    assert!(unpacked(&bare.collect::<Vec<_>>()) == card, "without boxes");

    let backwards = sliced.chunks(per_picture).flat_map(|picture| picture.iter().rev()).zip(&sliced);
    let backwards = backwards.map(|(record, slot)| {
        let edited = record.edited(|packet| (packet.t, packet.sequence) = (false, slot.packet().sequence));
        Record { time: slot.time, ..edited }
    });
    assert!(unpacked(&backwards.collect::<Vec<_>>()) == card, "T=0 with the header last");
}

#[test]
fn a_short_snap_length_is_named() {
    let scratch = Scratch::new();
    let sliced = pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", "--mode slice --rate 50"));
    for (snap_length, first) in [(20, 1), (54, 1), (96, 1), (400, 2)] {
        let words = format!("snap length is too short: only {snap_length} bytes of packet {first} were kept");
        assert_refused(&scratch, &Order::Little.pcap(1, 1, snap_length, &sliced), &words);
    }
    // It does not matter when only other traffic is cut.
    let jumbo = sliced[0].with_rtp(&[0; 3000]).with_destination("192.0.2.9:9");
    let file = Order::Little.pcap(1, 1, 1514, &[&[jumbo], &sliced[..]].concat());
    assert_eq!(pcap::pictures(&converted(&scratch, &file)).len(), 8);
}

#[test]
fn a_flow_that_cannot_be_used_says_why() {
    let scratch = Scratch::new();
    let sent = sent(&scratch);
    let scramble = |packet: &mut pcap::Packet| packet.data = noise(packet.sequence.into(), packet.data.len());
    let encrypted: Vec<_> = sent.iter().map(|record| record.edited(scramble)).collect();
    assert_refused(
        &scratch,
        &pcap::encode(&encrypted),
        "233.252.0.1:5004 has JPEG XS payload headers, but what follows them is encrypted",
    );
    assert_refused(&scratch, &pcap::encode(&sent[2..12]), "no picture starts in it");

    let first_fragments = reframed(&sent, |frame| [&frame[..20], &[0x20], &frame[21..]].concat());
    assert_refused(&scratch, &pcap::encode(&first_fragments), "233.252.0.1:5004 is IP-fragmented");

    let address = [&[0x20, 0x01, 0x0D, 0xB8][..], &[0; 11], &[1]].concat();
    let ipv6 = reframed(&sent, |frame| {
        [
            &frame[..12],
            &[0x86, 0xDD, 0x60, 0, 0, 0],
            &frame[38..40],
            &[17, 64],
            &address,
            &address,
            &frame[34..],
        ]
        .concat()
    });
    assert_refused(&scratch, &pcap::encode(&ipv6), "[2001:db8::1]:5004 is IPv6");

    let elsewhere = encrypted.iter().map(|record| record.with_destination("233.252.0.2:5004"));
    let input = scratch.write("both.pcap", pcap::encode(&elsewhere.chain(sent).collect::<Vec<_>>()));
    scratch.attempt("convert", &input, "out.pcap", "--to slice").exits(0, "left out: 233.252.0.2:5004");
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let scratch = Scratch::new();
    let sent = sent(&scratch);
    let mut damaged = pcap::encode(&sent);
    damaged[24 + 16 + sent[0].frame.len() + 11] = 0x7F;
    assert_refused(&scratch, &damaged, "damaged after packet 1");
    assert_refused(&scratch, b"", "the file is empty");
    assert_refused(&scratch, b"some words of text", "not a pcap or pcapng capture");
    assert_refused(&scratch, b"\x28\xB5\x2F\xFD and so on", "zstd");
    assert_refused(&scratch, &pcap::encode(&[]), "holds no packets");
    assert_refused(&scratch, &Order::Little.pcap(1, 105, 65_535, &sent), "link type 105");
    scratch.attempt("convert", &testcard("180p.jxs"), "out", "--to slice").exits(1, "`xsgate pack`");
    scratch.attempt("convert", &scratch.path("absent"), "out", "--to slice").exits(1, "No such file");
    scratch.attempt("convert", scratch.folder(), "out", "--to slice").exits(1, "Is a directory");
}

#[test]
fn garbled_headers_never_crash_a_command() {
    let scratch = Scratch::new();
    for seed in 0..40 {
        let flags = ["--mode codestream --rate 50", "--mode slice --rate 25 --interlaced"][seed as usize % 2];
        let mut records = pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", flags));
        let count = records.len();
        for change in noise(seed, 3 * (1 + seed as usize * 4)).chunks(3) {
            let (frame, reach) =
                (&mut records[usize::from(change[0]) % count].frame, [16, 200][seed as usize / 2 % 2]);
            let at = (42 + usize::from(change[1]) % reach) % frame.len();
            frame[at] ^= change[2];
        }
        let input = scratch.write("in.pcap", pcap::encode(&records));
        scratch.convert(
            &input,
            "out.pcap",
            ["--to slice", "--to codestream --pacing narrow"][seed as usize / 4 % 2],
        );
        common::xsgate(&[&"inspect", &input]).ok();
    }
}
