//! `pack` and `unpack`.

use std::fs;

use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard};

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn boxes_describe_the_video_and_only_their_timecode_changes() {
    let scratch = Scratch::new();
    let packed =
        scratch.pack(&testcard("1080i.jxs"), "a.pcap", "--mode slice --rate 29.97 --interlaced --repeat 2");
    let pictures = pcap::pictures(&pcap::read(&packed));
    assert_eq!(pictures.len(), 4);
    for (picture, frame) in pictures.iter().zip([1, 1, 2, 2]) {
        // 187 Mb/s; top field first at 30/1.001; 4:2:2 10-bit; BT.709 narrow range.
        let expected = format!(
            "0000002A 6A707673 00000016 6A707669 000000BB 4200001E 8090 0000000{frame} \
             0000000C 6A78706C 0000 0000 00000012 636F6C72 050000 0001 0001 0001 00 FF10"
        );
        assert_eq!(picture[0].data[..62], hex(&expected));
    }
    let stamps: Vec<_> =
        pictures.iter().map(|picture| (picture[0].timestamp, picture[0].field, picture[0].frame)).collect();
    assert_eq!(stamps, [(0, 2, 0), (1501, 3, 0), (3003, 2, 1), (4504, 3, 1)]);
}

#[test]
fn segments_keep_their_own_boxes_and_lose_padding() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let boxes = [&400_u32.to_be_bytes()[..], b"free", &[7; 392]].concat();
    let segments: Vec<_> = card.chunks(21_600).map(|codestream| [&boxes, codestream].concat()).collect();
    let padded: Vec<_> =
        segments.iter().enumerate().flat_map(|(zeros, segment)| [segment.clone(), vec![0; zeros]]).collect();
    let source = scratch.write("boxed.jxs", padded.concat());
    // The box spans packets and has no name that we know, so only a walk shows the flow to be JPEG XS.
    let packed = scratch.pack(&source, "a.pcap", "--mode codestream --rate 50 --payload-size 64");
    assert!(pcap::data(&pcap::read(&packed)) == segments.concat());
    assert!(scratch.unpack(&packed, "") == card);
}

#[test]
fn packets_are_evenly_spaced_and_carry_what_the_flags_say() {
    let scratch = Scratch::new();
    let flags = "--mode codestream --rate 50 --payload-size 1083 --destination 233.252.0.9:6000 --source 192.0.2.8:7000 \
                 --ssrc 0xABCD --payload-type 99 --vlan 12 --sequence 65535 --timestamp 4294967295";
    let records = pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", flags));
    assert_eq!(records.len(), 8 * 20);
    for (index, record) in records.iter().enumerate() {
        let packet = record.packet();
        assert_eq!(record.time, index as u64 * 1_000_000);
        assert_eq!((packet.ssrc, packet.payload_type), (0xABCD, 99));
        assert_eq!(packet.sequence, (index as u16).wrapping_sub(1));
        assert_eq!(packet.timestamp, (index as u32 / 20 * 1800).wrapping_sub(1));
        assert_eq!(
            format!("{} {}", record.source(), record.destination()),
            "192.0.2.8:7000 233.252.0.9:6000"
        );
        assert_eq!(
            (&record.frame[..6], &record.frame[12..16]),
            (&hex("01005E7C0009")[..], &hex("8100000C")[..])
        );
    }
}

#[test]
fn a_file_that_is_not_whole_codestreams_is_refused_with_the_place() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let mut bad_slice = card.clone();
    bad_slice[21_600 + 115] ^= 1;
    let capture = fs::read(scratch.pack(&testcard("180p.jxs"), "a.pcap", "--mode slice --rate 50")).unwrap();
    for (bytes, flags, words) in [
        (
            &card[..50_000],
            "",
            "picture 3, which starts at byte 43200, is malformed: the data ends before EOC",
        ),
        (&bad_slice[..], "", "picture 2, which starts at byte 21600, is malformed: slice 0"),
        (&card[..21_600], "--interlaced --repeat 2", "would swap first and second fields"),
        (b"some words of text", "", "not JPEG XS"),
        (b"", "", "empty"),
        (&capture, "", "this is a capture"),
    ] {
        let source = scratch.write("in.jxs", bytes);
        scratch
            .attempt("pack", &source, "out.pcap", &format!("--mode slice --rate 50 {flags}"))
            .exits(1, words);
        assert!(!scratch.path("out.pcap").exists());
    }
}

#[test]
fn unpack_writes_only_whole_pictures() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let mut records =
        pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", "--mode codestream --rate 50"));
    // 16 packets a picture: the first is joined late, the fourth has a hole, and the last is cut off.
    records.remove(3 * 16 + 5);
    let damaged = scratch.write("damaged.pcap", pcap::encode(&records[3..records.len() - 2]));
    scratch.attempt("unpack", &damaged, "out.jxs", "").exits(0, "2 pictures damaged and 5 whole");
    let whole = [1, 2, 4, 5, 6].map(|picture| &card[picture * 21_600..][..21_600]).concat();
    assert!(fs::read(scratch.path("out.jxs")).unwrap() == whole);

    let hopeless = scratch.write("hopeless.pcap", pcap::encode(&records[..10]));
    scratch.attempt("unpack", &hopeless, "none.jxs", "").exits(1, "no picture in it is whole");
    assert!(!scratch.path("none.jxs").exists());
}

#[test]
fn unpack_needs_one_flow_or_one_pair() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap();
    let sent = pcap::read(&scratch.pack(&testcard("180p.jxs"), "a.pcap", "--mode slice --rate 50"));
    let legs = |keep: fn(usize, usize) -> bool| -> Vec<Record> {
        let both = |(index, record): (usize, &Record)| {
            let copies = [record.clone(), record.with_destination("233.252.0.2:5004")];
            copies.into_iter().enumerate().filter(move |(leg, _)| keep(*leg, index)).map(|(_, copy)| copy)
        };
        sent.iter().enumerate().flat_map(both).collect()
    };
    let capture = scratch.write("two.pcap", pcap::encode(&legs(|leg, index| leg == 1 || index % 9 != 4)));
    scratch
        .attempt("unpack", &capture, "out.jxs", "")
        .exits(1, "(233.252.0.1:5004, 233.252.0.2:5004): pick one with --flow");
    assert!(scratch.unpack(&capture, "--flow 233.252.0.2:5004") == card);
    let capture = scratch.write("lossy.pcap", pcap::encode(&legs(|leg, index| index % 9 != 4 + leg)));
    assert!(scratch.unpack(&capture, "--merge 233.252.0.1:5004,233.252.0.2:5004") == card);
}
