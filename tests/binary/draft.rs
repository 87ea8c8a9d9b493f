//! The 2018 draft's payload format, through the binary.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::common;
use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard, xsgate};
use crate::gateway;
use crate::gateway::{FLOW_IN, FLOW_OUT, NO_HUGEPAGES, file_ports, readdressed, replay, simple_config};

const READ: &str = "--input-format draft-2018";
const OFFER: &str =
    "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nt=0 0\nm=video 5004 RTP/AVP 112\nc=IN IP4 239.1.0.1/32
a=rtpmap:112 JPEG-XS/90000\na=fmtp:112 TP=2110TPNL; SSN=ST2110-22:2019; width=320; other=thing
a=ts-refclk:localmac=02-00-00-00-00-01\na=mediaclk:sender\n";

fn rtp_packets(records: &[Record]) -> Vec<&[u8]> {
    records.iter().map(Record::rtp).collect()
}

fn header(record: &Record) -> u32 {
    u32::from_be_bytes(record.rtp()[12..16].try_into().unwrap())
}

fn inspect(file: &Path) -> Value {
    serde_json::from_str::<Value>(&xsgate(&[&"inspect", &file, &"--json"]).ok().stdout).unwrap()["flows"][0]
        .take()
}

fn deviations(flow: &Value) -> Vec<(&str, u64)> {
    let all = flow["deviations"].as_array().unwrap().iter();
    all.map(|found| (found["id"].as_str().unwrap(), found["first_packet"].as_u64().unwrap())).collect()
}

fn card(scratch: &Scratch, mode: &str) -> std::path::PathBuf {
    let flags = format!("--mode {mode} --rate 50 --payload-size 1000 --destination {FLOW_IN}");
    scratch.pack(&testcard("180p.jxs"), &format!("{mode}.pcap"), &flags)
}

#[test]
fn every_progressive_codestream_goes_there_and_back() {
    let Some(shared) = common::shared() else { return };
    let manifest = common::read_json(&shared.path("codestreams/manifest.json"));
    let scratch = Scratch::new();
    for source in shared.codestreams() {
        let name = source.file_name().unwrap().to_str().unwrap();
        if name.contains("fields") || name.starts_with("1080i") {
            continue;
        }
        let packed = scratch.pack(&source, "packed.pcap", "--mode draft-2018 --rate 50");
        for mode in ["codestream", "slice"] {
            let sent = scratch.pack(&source, "sent.pcap", &format!("--mode {mode} --rate 50"));
            let draft = scratch.convert(&sent, "draft.pcap", "--to draft-2018");
            let back = scratch.convert(&draft, "back.pcap", &format!("--to {mode} {READ}"));
            assert!(rtp_packets(&pcap::read(&back)) == rtp_packets(&pcap::read(&sent)), "{name} changed");
            assert!(
                rtp_packets(&pcap::read(&draft)) == rtp_packets(&pcap::read(&packed)),
                "{name} from {mode}"
            );
        }
        assert!(scratch.unpack(&packed, "") == fs::read(&source).unwrap(), "{name} unpacked");
        let flow = inspect(&packed);
        assert!(deviations(&flow).iter().all(|found| !found.0.starts_with("draft")), "{name}: {flow:#}");

        // The first slice that the manifest puts in each packet is the one pointed at.
        let entry = manifest.as_array().unwrap().iter().find(|entry| entry["file"] == name).unwrap();
        let slices = entry["codestreams"][0]["slice_offsets"].as_array().unwrap();
        let mut expected: Vec<_> = slices.iter().map(|offset| offset.as_u64().unwrap() + 60).collect();
        expected.dedup_by_key(|offset| *offset / 1432);
        let records = pcap::read(&packed);
        let first = (0..).zip(records.iter().take_while(|record| header(record).is_multiple_of(1024)));
        let pointers = first.map(|(index, record)| (index, u64::from(header(record) >> 11 & 2047)));
        let found = pointers.filter(|it| it.1 > 0).map(|(index, pointer)| index * 1432 + pointer - 16);
        assert_eq!(found.collect::<Vec<_>>(), expected, "{name}");
    }
}

#[test]
fn the_first_headers_of_the_test_card_are_these_bits() {
    let scratch = Scratch::new();
    let slices = pcap::pictures(&pcap::read(&card(&scratch, "slice")));
    let units = slices[0].split_inclusive(|packet| packet.last);
    let lengths: Vec<usize> = units.map(|unit| unit.iter().map(|packet| packet.data.len()).sum()).collect();
    assert_eq!(lengths[..3], [170, 1910, 1910], "so slices start at 170, 2080 and 3990");
    let headers: Vec<_> = pcap::read(&card(&scratch, "draft-2018")).iter().map(header).collect();
    #[allow(clippy::unusual_byte_groupings)] // Vers, f, l, SlcGp, SliceGrpStart, F, picture
    let expected = [
        0b000_1_0_00000_00010111010_1_0000000000, // 16 + 170
        0b000_0_0_00000_00000000000_0_0000000000,
        0b000_1_1_00001_00001100000_0_0000000000, // 16 + 80
        0b000_1_1_00010_01111101110_0_0000000000, // 16 + 990
        0b000_0_0_00010_00000000000_0_0000000000,
    ];
    assert_eq!(headers[..expected.len()], expected);
}

#[test]
fn what_the_format_cannot_carry_is_refused_with_its_reason() {
    let scratch = Scratch::new();
    let fields = scratch.pack(&testcard("1080i.jxs"), "fields.pcap", "--mode slice --rate 25 --interlaced");
    let convert = |source, flags: &str| {
        scratch.attempt("convert", source, "out.pcap", &format!("--to draft-2018 {flags}"))
    };
    convert(&fields, "").exits(1, "cannot carry interlaced video");
    let frames = card(&scratch, "slice");
    convert(&frames, "--payload-size 2033").exits(2, "payload size of 2032");
    convert(&frames, "--constant-packets").exits(2, "no empty packets");
    let pack = |flags: &str| {
        scratch.attempt(
            "pack",
            &testcard("180p.jxs"),
            "out.pcap",
            &format!("--mode draft-2018 --rate 25 {flags}"),
        )
    };
    pack("--interlaced").exits(2, "interlaced");
    pack("--payload-size 4000").exits(2, "11 bits");
    assert!(!scratch.path("out.pcap").exists());
    convert(&frames, "--payload-size 2032").ok();

    let check = |config: String| xsgate(&[&"check", &scratch.write("gateway.toml", config)]);
    check(simple_config("mode = 'draft-2018'\npayload_size = 2033")).exits(1, "11 bits");
    check(simple_config("mode = 'draft-2018'\nconstant_packets = true")).exits(1, "no empty packets");
    let described = |keys| simple_config(keys).replace(&format!("address = '{FLOW_IN}'"), "sdp = 'in.sdp'");
    let sdp = scratch.write("in.sdp", OFFER.replace("JPEG-XS", "jxsv").replace("other=thing", "interlace"));
    check(described("mode = 'draft-2018'")).exits(1, "cannot carry interlaced");
    xsgate(&[&"sdp", &"convert", &sdp, &"--to", &"draft-2018"]).exits(1, "cannot carry interlaced");
    check(described("mode = 'slice'\ninput_format = 'draft-2018'")).exits(1, "describes rfc9134");
    scratch.write("in.sdp", OFFER.replace("other=thing", "interlace"));
    check(described("mode = 'slice'")).exits(1, "cannot carry interlaced");
    xsgate(&[&"sdp", &"answer", &sdp]).exits(1, "cannot carry interlaced");
}

#[test]
fn convert_names_the_flag_for_the_format_that_it_meets() {
    let scratch = Scratch::new();
    let (draft, rfc) = (card(&scratch, "draft-2018"), card(&scratch, "slice"));
    scratch.attempt("convert", &draft, "out.pcap", "--to slice").exits(1, READ);
    scratch
        .attempt("convert", &rfc, "out.pcap", &format!("--to slice {READ}"))
        .exits(1, "--input-format rfc9134");
    let both = [pcap::read(&rfc), readdressed(&pcap::read(&draft), FLOW_OUT)].concat();
    let both = scratch.write("both.pcap", pcap::encode(&both));
    let printed = scratch.attempt("convert", &both, "out.pcap", "--to codestream").exits(0, READ);
    assert!(printed.stdout.contains(FLOW_IN) && !printed.stdout.contains(FLOW_OUT));
    let changing =
        scratch.write("changing.pcap", pcap::encode(&[pcap::read(&rfc), pcap::read(&draft)].concat()));
    scratch.attempt("convert", &changing, "out.pcap", "--to slice").exits(0, "--input-format");
}

#[test]
fn inspect_recognises_it_even_after_a_late_start_and_names_each_wrong_field() {
    let scratch = Scratch::new();
    let records = pcap::read(&card(&scratch, "draft-2018"));
    let of = |records: &[Record]| inspect(&scratch.write("edited.pcap", pcap::encode(records)));
    let mut thinned = records[3..].to_vec();
    thinned.remove(30);
    let flow = of(&thinned);
    assert_eq!((flow["mode"].as_str(), flow["rate"].as_str()), (Some("draft-2018"), Some("50")));
    let counts = ["pictures_ok", "pictures_damaged", "pictures_partial", "packets_lost"]
        .map(|name| flow[name].as_u64());
    assert_eq!((counts, deviations(&flow)), ([6, 1, 1, 1].map(Some), vec![]));

    assert_eq!(of(&records)["pacing"], inspect(&card(&scratch, "codestream"))["pacing"]);

    let plain = records.iter().position(|record| header(record) >> 27 == 0).unwrap();
    for (bit, id) in [
        (28, "draft-wrong-fragment-start"),
        (27, "draft-wrong-fragment-end"),
        (22, "draft-wrong-group"),
        (18, "draft-wrong-group-start"),
        (10, "draft-wrong-first"),
        (9, "frame-counter-changes-in-picture"),
    ] {
        let (mut edited, mut rtp) = (records.clone(), records[plain].rtp().to_vec());
        rtp[12..16].copy_from_slice(&(header(&records[plain]) ^ 1 << bit).to_be_bytes());
        edited[plain] = records[plain].with_rtp(&rtp);
        assert_eq!(deviations(&of(&edited)), [(id, plain as u64 + 1)]);
    }
}

#[test]
fn sdp_is_described_converted_and_answered() {
    let scratch = Scratch::new();
    let has = |text: String, present: &[&str], absent: &[&str]| {
        assert!(
            present.iter().all(|it| text.contains(it)) && !absent.iter().any(|it| text.contains(it)),
            "{text}"
        );
        text
    };
    let described = xsgate(&[&"sdp", &"describe", &card(&scratch, "draft-2018")]).ok().stdout;
    has(
        described,
        &["112 jpeg-xs/90000", "TP=2110TPNL", "SSN=ST2110-22", "width=320"],
        &["packetmode", "transmode"],
    );
    let offer = scratch.write("offer.sdp", OFFER);
    has(xsgate(&[&"inspect", &offer]).ok().stdout, &["video/jpeg-xs/90000", "Deviations  none"], &[]);
    has(
        xsgate(&[&"sdp", &"answer", &offer]).ok().stdout,
        &["m=video 5004", "jpeg-xs/90000", "TP="],
        &["other"],
    );
    let rfc = xsgate(&[&"sdp", &"convert", &offer, &"--to", &"slice"]).ok().stdout;
    let rfc = scratch.write("rfc.sdp", has(rfc, &["jxsv/90000", "packetmode=1"], &["jpeg-xs", "SSN"]));
    xsgate(&[&"sdp", &"convert", &rfc, &"--to", &"draft-2018"]).exits(0, "add --pacing");
    let back = xsgate(&[&"sdp", &"convert", &rfc, &"--to", &"draft-2018", &"--pacing", &"wide"]).ok().stdout;
    has(back, &["jpeg-xs/90000", "TP=2110TPW", "SSN="], &["packetmode"]);
}

#[test]
fn one_live_gateway_writes_it_paced_and_another_reads_it_by_the_first_one_s_sdp() {
    let scratch = Scratch::new();
    let (original, expected) =
        (pcap::read(&card(&scratch, "slice")), pcap::read(&card(&scratch, "draft-2018")));
    let config = simple_config("mode = 'draft-2018'\npayload_size = 1000")
        .replace(&format!("address = '{FLOW_OUT}'"), &format!("address = '{FLOW_OUT}', sdp = 'draft.sdp'"));
    let (mut draft, _) = replay(&scratch, &config, &original, 8);
    assert!(rtp_packets(&draft) == rtp_packets(&expected));
    let sdp = fs::read_to_string(scratch.path("draft.sdp")).unwrap();
    assert!(sdp.contains("jpeg-xs/90000") && sdp.contains("TP=2110TPNL"), "{sdp}");

    draft.swap(40, 41);
    let config = format!(
        "{NO_HUGEPAGES}{}[[stream]]\nname = 'back'\nmode = 'slice'\npayload_size = 1000\n\
         input = [{{ port = 'in', sdp = 'draft.sdp' }}]\noutput = [{{ port = 'out', address = '{FLOW_IN}' }}]",
        file_ports()
    );
    let (back, report) = replay(&scratch, &config, &draft, 8);
    assert!(rtp_packets(&back) == rtp_packets(&original), "{report:#}");
    assert_eq!(report["streams"][0]["format"]["input_mode"], "draft-2018");
}

#[test]
fn generate_sends_it_and_verify_checks_it() {
    let scratch = Scratch::new();
    let sent = scratch.path("sent.pcap");
    let run = |command: &str, file: &str, flags: &str| {
        let device = format!("net_pcap0,{file}={}", sent.display());
        common::run(
            common::command(&[&command, &"--device", &device])
                .args(flags.split(' '))
                .args(["--", "--no-huge"]),
        )
    };
    run("generate", "tx_pcap", "--mode draft-2018 --format 1080i").exits(1, "cannot carry interlaced");
    run("generate", "tx_pcap", "--mode draft-2018 --format 180p --duration 500ms").ok();
    let flow = inspect(&sent);
    assert_eq!((flow["mode"].as_str(), deviations(&flow)), (Some("draft-2018"), vec![]));
    let verdict: Value =
        serde_json::from_str(&run("verify", "rx_pcap", "--format 180p --duration 1s").ok().stdout).unwrap();
    assert_eq!(verdict["pictures_exact"], flow["pictures_ok"]);
}

#[test]
fn a_live_stream_that_is_given_what_it_cannot_take_says_so() {
    let scratch = Scratch::new();
    let fields = gateway::packed(&scratch, &testcard("1080i.jxs"), "--mode slice --rate 25 --interlaced");
    let draft = pcap::read(&card(&scratch, "draft-2018"));
    for (records, mode, counter, words) in [
        (fields, "draft-2018", "dropped_interlaced", "which draft-2018 cannot carry"),
        (draft, "slice", "dropped_other_format", "set `input_format`"),
    ] {
        pcap::write(&scratch.path("in.pcap"), &records);
        let mut gateway = gateway::Gateway::start(&scratch, &simple_config(&format!("mode = '{mode}'")));
        gateway.wait_until("a warning", |gateway| gateway.log().contains(words));
        let stream = gateway.stop("TERM")["streams"][0].take();
        assert!(stream[counter].as_u64() > Some(0) && stream["packets_out"] == 0, "{stream:#}");
        assert!(stream["alarms"].as_array().unwrap().contains(&"wrong_format".into()), "{stream:#}");
    }
}
