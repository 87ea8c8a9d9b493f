//! Captures from a switch's mirror port.

use crate::common::pcap::{self, Record};
use crate::common::{Scratch, xsgate};
use crate::gateway::small_card;

type Wrap = fn(&[u8]) -> Vec<u8>;

/// `frame` in an IPv4 packet of this protocol, after `header`.
fn tunnelled(protocol: u8, header: &[u8], frame: &[u8]) -> Vec<u8> {
    let [high, low] = ((20 + header.len() + frame.len()) as u16).to_be_bytes();
    let ip = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
    [&[2; 12][..], &[0x81, 0, 0, 5, 8, 0], &ip, header, frame].concat()
}

fn in_udp(port: u16, flags: u8, frame: &[u8]) -> Vec<u8> {
    let [port, length] = [port, 16 + frame.len() as u16].map(u16::to_be_bytes);
    tunnelled(17, &[&[9, 9][..], &port, &length, &[0, 0, flags], &[0; 7]].concat(), frame)
}

fn tagged(header: &[u8], frame: &[u8]) -> Vec<u8> {
    [&frame[..12], header, &frame[12..]].concat()
}

fn write(scratch: &Scratch, records: &[Record], wrap: Wrap) -> std::path::PathBuf {
    let wrapped = records.iter().map(|record| Record { frame: wrap(&record.frame), ..record.clone() });
    scratch.write("mirrored.pcap", pcap::encode(&Vec::from_iter(wrapped)))
}

#[test]
fn a_mirrored_capture_converts_as_the_plain_one_does() {
    let scratch = Scratch::new();
    let records = small_card(&scratch, 1);
    let converted =
        |wrap| pcap::read(&scratch.convert(&write(&scratch, &records, wrap), "out.pcap", "--to slice"));
    let plain = converted(<[u8]>::to_vec);
    let wrappings: [Wrap; 8] = [
        |frame| tunnelled(47, &[0, 0, 0x88, 0xBE], frame),
        |frame| tunnelled(47, &[&[0x10, 0, 0x88, 0xBE][..], &[0x10; 12]].concat(), frame),
        |frame| tunnelled(47, &[&[0x10, 0, 0x22, 0xEB][..], &[0; 16]].concat(), frame),
        |frame| tunnelled(47, &[&[0x30, 0, 0x22, 0xEB][..], &[0; 19], &[1; 9]].concat(), frame),
        |frame| in_udp(4789, 8, frame),
        |frame| tagged(&[0xD2, 0x8B, 0, 1, 0, 0x10, 1, 2, 3, 4, 5, 6, 7, 8], frame),
        |frame| tagged(&[0xD2, 0x8B, 0, 1, 1, 0x20, 1, 2, 3, 4, 5, 6], frame),
        |frame| tunnelled(47, &[0, 0, 0x65, 0x58], &in_udp(4789, 8, frame)),
    ];
    for (number, wrap) in wrappings.into_iter().enumerate() {
        assert!(converted(wrap) == plain, "wrapping {number}");
    }
}

#[test]
fn any_other_wrapping_is_named() {
    let scratch = Scratch::new();
    let records = small_card(&scratch, 1);
    let is_named = |name, wrap| drop(xsgate(&[&"inspect", &write(&scratch, &records, wrap)]).exits(1, name));
    is_named("snap", |frame| tunnelled(47, &[0, 0, 0x88, 0xBE], &frame[..frame.len().min(128)]));
    is_named("Geneve", |frame| in_udp(6081, 0, frame));
    is_named("MPLS", |frame| tagged(&[0x88, 0x47, 0, 0, 1, 64], frame));
    is_named("GRE with protocol 0x1234", |frame| tunnelled(47, &[0, 0, 0x12, 0x34], frame));
    is_named("EtherType 0x9999", |frame| tagged(&[0x99, 0x99], frame));
}
