//! Parity, resends and SRTP against other implementations, in both directions: GStreamer, librist and libsrtp.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::common::pcap::{self, Record};
use crate::common::{self, Scratch, testcard};
use crate::gateway::wan::{LINK, Wan};
use crate::gateway::*;
use crate::protection::keygen;

/// Only the media is lost, and none of the first or last packets that a test needs.
const LOSS: &str = "udp dport 5000 numgen inc mod 100 >= 70 numgen inc mod 30 < 3";
const UNPACED: &str = "pacing = 'off'\nreorder_window = '900ms'";

/// Takes the operation, the key file, and files of packets to read and to write.
const LIBSRTP: &str = "
import base64, sys
from pylibsrtp import Policy, Session
operation, key, data = sys.argv[1], base64.b64decode(open(sys.argv[2]).read()), open(sys.argv[3], 'rb')
profile = Policy.SRTP_PROFILE_AEAD_AES_128_GCM if len(key) == 28 else Policy.SRTP_PROFILE_AEAD_AES_256_GCM
side = Policy.SSRC_ANY_INBOUND if operation.startswith('un') else Policy.SSRC_ANY_OUTBOUND
session = Session(Policy(key=key, ssrc_type=side, srtp_profile=profile))
with open(sys.argv[4], 'wb') as out:
    while length := data.read(2):
        packet = getattr(session, operation)(data.read(int.from_bytes(length, 'big')))
        out.write(len(packet).to_bytes(2, 'big') + packet)
";

/// Packets with their lengths before them (RFC 4571), as GStreamer reads and writes them.
fn framed<'a>(packets: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    packets.into_iter().flat_map(|packet| [&(packet.len() as u16).to_be_bytes(), packet].concat()).collect()
}

fn read_framed(path: &Path) -> Vec<Vec<u8>> {
    let (file, mut packets) = (fs::read(path).unwrap_or_default(), Vec::new());
    let mut rest = &file[..];
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((packet, after)) = after.split_at_checked(u16::from_be_bytes(*length).into())
    {
        packets.push(packet.to_vec());
        rest = after;
    }
    packets
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Slices, which have packets of many sizes, with sequence numbers that wrap. GStreamer's parity needs the SSRC 0.
fn slices(scratch: &Scratch) -> Vec<Record> {
    let packets =
        packed(scratch, &testcard("180p.jxs"), "--mode slice --rate 50 --repeat 6 --payload-size 1200");
    let renumbered = |(record, step): (&Record, u16)| {
        record.edited(|it| (it.ssrc, it.sequence) = (0, 65_000u16.wrapping_add(step)))
    };
    packets.iter().zip(0..).map(renumbered).collect()
}

/// A pipeline's start, which plays the packets at 1,000 a second.
fn player(scratch: &Scratch, records: &[Record]) -> String {
    format!(
        "gst-launch-1.0 -q filesrc location={} ! application/x-rtp-stream,media=video,clock-rate=90000 ! rtpstreamdepay \
         ! identity sleep-time=1000",
        scratch.write("source.rtp", framed(records.iter().map(Record::rtp))).display()
    )
}

/// A pipeline's end, which records the packets.
fn recorder(scratch: &Scratch) -> String {
    format!("rtpstreampay ! filesink buffer-mode=unbuffered location={}", scratch.path("peer.rtp").display())
}

fn sending_gateway(wan: &Wan, scratch: &Scratch, protection: &str, keys: &str) -> Gateway {
    let cam = stream("cam", &[("in", FLOW_IN)], &[("wan", LINK)], &format!("mode = 'slice'\n{keys}"));
    let config = [LISTEN.into(), long_card(scratch, 100), port("wan", "wan"), cam].concat();
    wan.sender.gateway(scratch, &with_keys(&config, LINK, protection))
}

fn receiving_gateway(wan: &Wan, scratch: &Scratch, protection: &str, mode: &str) -> Gateway {
    let ports = port("wan", "wan") + &port("out", "net_pcap0,tx_pcap=out.pcap");
    let cam = stream("cam", &[("wan", LINK)], &[("out", FLOW_OUT)], &format!("mode = '{mode}'\n{UNPACED}"));
    wan.receiver.gateway(scratch, &with_keys(&[NO_HUGEPAGES, &ports, &cam].concat(), LINK, protection))
}

#[test]
fn gstreamer_mends_losses_with_our_st_2022_1_parity() {
    let (Some(mut wan), scratch) = (Wan::new(&[LOSS]), Scratch::new()) else { return };
    let source = |port| format!("udpsrc buffer-size=4000000 port={port} caps=application/x-rtp");
    let pipeline = format!(
        "gst-launch-1.0 -q rtpst2022-1-fecdec name=fec size-time=60000000000 ! {} {} ! fec.sink {} ! fec.fec_0 {} ! fec.fec_1",
        recorder(&scratch),
        source(5000),
        source(5002),
        source(5004)
    );
    wan.receiver.spawn(&words(&pipeline));
    [5000, 5002, 5004].into_iter().for_each(|port| wan.receiver.await_udp_socket(port));
    let fec = "fec = { format = '2022-1', columns = 5, rows = 4, row_parity = true }";
    let mut gateway = sending_gateway(&wan, &scratch, fec, "ssrc = 0");
    let mut packets = BTreeMap::new();
    gateway.wait_until("GStreamer has 800 packets in a row", |_| {
        let all = read_framed(&scratch.path("peer.rtp"));
        let sequence = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]);
        packets = all.iter().map(|it| (sequence(it).wrapping_sub(sequence(&all[0])), it.clone())).collect();
        packets.range(..800).count() == 800
    });
    assert_long_card(&Vec::from_iter(packets.range(..800).flat_map(|(_, rtp)| rtp[16..].to_vec())));
}

#[test]
fn we_mend_losses_with_gstreamer_s_st_2022_1_parity() {
    let (Some(wan), scratch) = (Wan::new(&[LOSS]), Scratch::new()) else { return };
    let mut gateway = receiving_gateway(&wan, &scratch, "fec = { format = '2022-1' }", "slice");
    let (source, sink) =
        (slices(&scratch), |port| format!("udpsink host=192.0.2.9 port={port} sync=false async=false"));
    wan.sender.run(&format!(
        "{} ! rtpst2022-1-fecenc name=fec columns=5 rows=4 pt=96 ! {} fec.fec_0 ! {} fec.fec_1 ! {}",
        player(&scratch, &source),
        sink(5000),
        sink(5002),
        sink(5004)
    ));
    gateway.wait_for_pictures("out.pcap", 44);
    let report = gateway.stop("TERM")["streams"][0].clone();
    let (output, wanted) = (pcap::data(&pcap::read(&scratch.path("out.pcap"))), pcap::data(&source));
    assert!(output[..wanted.len() / 48 * 44] == wanted[..wanted.len() / 48 * 44], "{report:#}");
    assert!(
        report["packets_repaired_fec"].as_u64() > Some(20) && report["dropped_bad_parity"] == 0,
        "{report:#}"
    );
    assert_eq!([&report["legs"][0]["fec_columns"], &report["legs"][0]["fec_rows"]], [5, 4]);
}

#[test]
fn librist_gets_the_resends_that_it_asks_for() {
    let (Some(mut wan), scratch) = (Wan::new(&[LOSS]), Scratch::new()) else { return };
    let recorder = format!(
        "gst-launch-1.0 -q udpsrc buffer-size=4000000 port=6000 caps=application/x-rtp ! {}",
        recorder(&scratch)
    );
    wan.receiver.spawn(&words(&recorder));
    wan.receiver.spawn(&words(
        "ristreceiver -p 0 -v -1 -i rist://@192.0.2.9:5000?timing-mode=1&buffer=1000 -o udp://127.0.0.1:6000",
    ));
    [5001, 6000].into_iter().for_each(|port| wan.receiver.await_udp_socket(port));
    // librist loses resends that have any other payload type.
    let mut gateway = sending_gateway(&wan, &scratch, "rist = true", "payload_type = 33\nrist_buffer = '1s'");
    gateway.wait_until("librist has delivered", |_| read_framed(&scratch.path("peer.rtp")).len() > 1500);
    let payloads = read_framed(&scratch.path("peer.rtp"));
    assert_long_card(&Vec::from_iter(payloads[500..1500].iter().flat_map(|it| it[4..].to_vec())));
    let report = gateway.stop("TERM")["streams"][0].clone();
    assert!(report["packets_resent"].as_u64() > Some(30) && report["dropped_bad_rtcp"] == 0, "{report:#}");
}

#[test]
fn librist_answers_our_requests() {
    let (Some(mut wan), scratch) = (Wan::new(&[LOSS]), Scratch::new()) else { return };
    // librist clears the marker bit and sets timestamps of its own, so only its payloads can be compared.
    let mut gateway = receiving_gateway(&wan, &scratch, "rist = true", "passthrough");
    wan.sender.spawn(&words("ristsender -p 0 -v -1 -f 1 -i rtp://@127.0.0.1:6000 -o rist://192.0.2.9:5000"));
    wan.sender.await_udp_socket(6000);
    let source = slices(&scratch);
    wan.sender.run(&format!("{} ! udpsink host=127.0.0.1 port=6000 sync=false", player(&scratch, &source)));
    let output = || pcap::read(&scratch.path("out.pcap"));
    gateway.wait_until("all has come", |_| output().len() > source.len() - 200);
    let report = gateway.stop("TERM")["streams"][0].clone();
    assert_long_card(&pcap::data(&output()[200..source.len() - 200]));
    assert!(report["packets_repaired_resend"].as_u64() > Some(20), "{report:#}");
    assert!(report["legs"][0]["round_trip_ns"].is_u64() && report["dropped_bad_rtcp"] == 0, "{report:#}");
}

/// None if the test must be skipped.
fn libsrtp(scratch: &Scratch, operation: &str, key: &Path, records: &[Record]) -> Option<Vec<Record>> {
    let (from, to) = (scratch.write("from", framed(records.iter().map(Record::rtp))), scratch.path("to"));
    common::run(common::python()?.args(["-c", LIBSRTP, operation]).args([key, &from, &to])).ok();
    Some(records.iter().zip(read_framed(&to)).map(|(record, packet)| record.with_rtp(&packet)).collect())
}

#[test]
fn libsrtp_opens_what_we_seal_and_seals_what_we_open() {
    for bits in ["128", "256"] {
        let scratch = Scratch::new();
        let (key, source) = (keygen(&scratch, "key", bits), slices(&scratch));
        let Some(mut sealed) = libsrtp(&scratch, "protect", &key, &source) else { return };
        let cam = simple_config("mode = 'codestream'");
        let config = with_keys(&cam, FLOW_IN, "rist = true, srtp_key_file = 'key'");
        let config = with_keys(&config, FLOW_OUT, "rist = true, srtp_key_file = 'key'");

        // A sender report, and then a copy of it that has been changed.
        let report = [&[0x80, 200, 0, 6][..], &[0; 24]].concat();
        let report = [source[0].with_rtp(&report).with_destination("239.1.0.1:5005")];
        let report = libsrtp(&scratch, "protect_rtcp", &key, &[report.clone(), report].concat()).unwrap();
        let mut forged = report[1].rtp().to_vec();
        forged[10] ^= 1;
        sealed.splice(100..100, [report[0].clone(), report[1].with_rtp(&forged)]);

        let (output, report) = replay(&scratch, &config, &sealed, 48);
        let report = &report["streams"][0];
        assert_eq!([&report["dropped_not_authentic"], &report["dropped_bad_rtcp"]], [1, 0], "{report:#}");
        let opened = libsrtp(&scratch, "unprotect", &key, &sent_to(&output, FLOW_OUT)).unwrap();
        assert!(pcap::data(&opened) == pcap::data(&source));
        let rtcp = libsrtp(&scratch, "unprotect_rtcp", &key, &sent_to(&output, "239.2.0.1:5005")).unwrap();
        assert!(!rtcp.is_empty() && rtcp.iter().all(|it| matches!(it.rtp()[1], 200 | 201)));
    }
}
