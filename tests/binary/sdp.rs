//! Session descriptions, through the binary.

use crate::common;
use crate::common::{Scratch, pcap, testcard, xsgate};
use crate::gateway;
use crate::gateway::{FLOW_IN, NO_HUGEPAGES, file_ports, readdressed};

const OFFER: &str = "v=0\no=- 1 1 IN IP4 192.0.2.7\ns=Caméra\nt=0 0\nm=video 5004 RTP/AVP 96 112\nc=IN IP4 239.1.0.1/32
b=AS:130000\na=rtpmap:96 raw/90000\na=rtpmap:112 jxsv/90000\na=fmtp:112 packetmode=0; profile=TDC444.12; \
fbblevel=Fbblev3bpp; sampling=YCbCr-4:2:2; width=1920; height=1080; depth=10; exactframerate=30000/1001; interlace; \
colorimetry=BT709; TCS=SDR; TP=2110TPN; SSN=ST2110-22:2022; TSMODE=SAMP; TSDELAY=900; other=thing
a=ts-refclk:ptp=IEEE1588-2008:02-00-00-FF-FE-00-00-01:127\na=mediaclk:direct=0\n";

#[track_caller]
fn assert_has(text: &str, present: &[&str], absent: &[&str]) {
    present.iter().for_each(|words| assert!(text.contains(words), "no {words:?} in\n{text}"));
    absent.iter().for_each(|words| assert!(!text.contains(words), "{words:?} in\n{text}"));
}

fn converted(scratch: &Scratch, file: impl AsRef<[u8]>) -> common::Ran {
    xsgate(&[&"sdp", &"convert", &scratch.write("in.sdp", file), &"--to", &"slice"])
}

#[test]
fn convert_changes_the_mode_and_claims_only_what_will_be_true() {
    let scratch = Scratch::new();
    let text = converted(&scratch, OFFER).ok().stdout;
    // 68 slices more, of 44 bytes each, 29.97 times a second.
    assert_has(
        &text,
        &["RTP/AVP 112\r\n", "packetmode=1;", "fbblevel=Fbblev3bpp", "; interlace\r\n", "b=AS:130718"],
        &["TP=", "SSN"],
    );
    let flags = ["--to", "slice", "--pacing", "wide", "--constant-packets"];
    let paced = common::run(common::command(&[&"sdp", &"convert", &scratch.path("in.sdp")]).args(flags));
    assert_has(&paced.ok().stdout, &["TP=2110TPW", "SSN=ST2110-22:2022"], &[]);
}

#[test]
fn files_as_people_save_them_give_the_same_result() {
    let scratch = Scratch::new();
    let expected = converted(&scratch, OFFER).ok().stdout;
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{OFFER}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let shouted = OFFER
        .replace("a=fmtp", "A=FMTP")
        .replace("jxsv", "JXSV")
        .replace("packetmode", "PacketMode")
        .replace("TCS=SDR", "tcs=sdr");
    for file in [
        OFFER.replace('\n', "\r\n").into_bytes(),
        format!("\u{feff}\n{}", OFFER.replace('\n', " \n\n")).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        OFFER.chars().map(|letter| letter as u8).collect(),
        shouted.into_bytes(),
        OFFER
            .replace("; width", ";\n    width")
            .replace("; colorimetry", ";\ncolorimetry")
            .replace("thing", "thing; ")
            .into_bytes(),
        OFFER.replace("; ", ";").into_bytes(),
    ] {
        assert_eq!(converted(&scratch, file).ok().stdout, expected);
    }
}

#[test]
fn an_invalid_value_or_encryption_is_an_error_that_names_it() {
    let scratch = Scratch::new();
    for (good, bad, words) in [
        ("packetmode=0", "packetmode=2", "line 10: `packetmode=2`"),
        ("packetmode=0", "packetmode=0; transmode=0", "transmode=0"),
        ("jxsv/90000", "jxsv/48000", "line 9"),
        ("IP4 239.1.0.1/32", "IP6 ff0e::1", "not an IPv4 address"),
        ("a=mediaclk", "a=privacy:protocol=RTP\na=mediaclk", "a=privacy"),
        ("a=mediaclk", "a=hkep:7000 IN IP4 192.0.2.7\na=mediaclk", "a=hkep"),
        ("RTP/AVP", "RTP/SAVP", "SRTP"),
        ("jxsv", "H264", "not video/jxsv"),
    ] {
        converted(&scratch, OFFER.replace(good, bad)).exits(1, words);
    }
    converted(&scratch, OFFER.replace("c=IN IP4 239.1.0.1/32", "")).ok();
    converted(&scratch, OFFER.repeat(3000)).exits(1, "1 MiB");
}

#[test]
fn an_odd_value_that_the_payload_overrides_is_left_out_with_a_warning() {
    let scratch = Scratch::new();
    for (good, odd, words) in [
        ("width=1920", "width=40000", "width must be a whole number from 1 to 32767"),
        ("30000/1001", "30000/0", "exactframerate"),
        ("interlace", "segmented", "without `interlace`"),
        ("interlace", "interlace=0", "interlace must be"),
        ("4:2:2", "4:1:1", "sampling must be one of"),
        ("depth=10", "depth=10; depth=12", "given twice"),
        ("AS:130000", "AS:lots", "b=AS:lots"),
    ] {
        let printed = converted(&scratch, OFFER.replace(good, odd)).ok();
        assert_has(&printed.stderr, &[words], &[]);
        assert_has(&printed.stdout, &["packetmode=1"], &[odd]);
    }
}

#[test]
fn an_answer_repeats_the_parameters_or_rejects() {
    let scratch = Scratch::new();
    let unicast = OFFER.replace("239.1.0.1/32", "192.0.2.7") + "a=sendonly\nm=audio 6000 RTP/AVP 97\n";
    let answer = |offer: &str| {
        xsgate(&[&"sdp", &"answer", &scratch.write("offer.sdp", offer), &"--address", &"192.0.2.9:7000"])
    };
    let fmtp = OFFER.lines().find(|line| line.starts_with("a=fmtp")).unwrap();
    let fmtp = &*(fmtp.replace(" interlace;", "") + "; interlace");
    let accepted =
        [fmtp, "m=video 7000 RTP/AVP 112", "c=IN IP4 192.0.2.9", "a=recvonly", "m=audio 0 RTP/AVP 97"];
    assert_has(&answer(&unicast).ok().stdout, &accepted, &[]);
    assert_has(&answer(OFFER).ok().stdout, &[fmtp, "m=video 5004", "c=IN IP4 239.1.0.1/32"], &[]);
    assert_has(
        &answer(&OFFER.replace("packetmode=0; ", "")).exits(1, "packetmode").stdout,
        &["m=video 0 "],
        &["a=fmtp"],
    );
}

#[test]
fn published_descriptions_are_read() {
    let Some(shared) = common::shared() else { return };
    for (name, legs, deviations) in
        [("amwa-bcp-006-01", 1, 1), ("amwa-sdpoker-dup", 2, 1), ("ebu-list-2160p50-dup", 2, 1)]
    {
        let printed = xsgate(&[&"inspect", &shared.path(&format!("sdp/{name}.sdp")), &"--json"]).ok().stdout;
        let read: serde_json::Value = serde_json::from_str(&printed).unwrap();
        assert_eq!(
            (read["legs"].as_array().unwrap().len(), read["deviations"].as_array().unwrap().len()),
            (legs, deviations)
        );
        assert!(
            read["kind"] == "sdp"
                && read["parameters"]["profile"] == "High444.12"
                && read["legs"][0]["source"].is_string()
        );
    }
}

const TRUE_1080I: [&str; 5] =
    ["sampling=YCbCr-4:2:2", "depth=10", "width=1920; height=1080", "exactframerate=30000/1001", "interlace"];

#[test]
fn a_capture_is_described_by_its_payload_not_by_its_boxes() {
    let Some(shared) = common::shared() else { return };
    let describe = |capture: &std::path::Path| xsgate(&[&"sdp", &"describe", &capture]).ok().stdout;
    let real = describe(&shared.path("captures/ebu-125mbps-JPEGXS.pcap"));
    assert_has(&real, &TRUE_1080I, &["segmented"]);
    // 259,264 bytes in 217 packets, 59.94 times a second.
    assert_has(
        &real,
        &["packetmode=0", "m=video 20000", "c=IN IP4 224.2.1.1/", "b=AS:128901", "TP=2110TPW"],
        &[],
    );
    assert_has(&describe(&shared.path("captures/mtl-k0-1080i.pcap")), &["RANGE=NARROW"], &[]);
    assert_has(
        &describe(&shared.path("captures/smolrtsp-k1-1080p.pcap")),
        &["packetmode=1"],
        &["interlace", "TP=", "SSN"],
    );
}

#[test]
fn a_gateway_takes_its_input_from_sdp_and_describes_its_output() {
    let Some(shared) = common::shared() else { return };
    let scratch = Scratch::new();
    scratch.write("in.sdp", OFFER.replace("width=1920", "width=1280"));
    scratch.write(
        "audio.sdp",
        "v=0\nm=audio 5004 RTP/AVP 97\nc=IN IP4 239.1.0.9/8\na=rtpmap:97 L24/48000/2\na=ptime:1\n",
    );
    let streams = "[[stream]]\nname = \"two\\u2028lines\"\nmode = 'slice'\npacing = 'off'\ninput = [{ port = 'in', sdp = 'in.sdp' }]
        output = [{ port = 'out', address = '239.2.0.1:5004', ttl = 9, sdp = 'out.sdp' }]
        [[stream]]\nname = 'sound'\nmode = 'passthrough'\ninput = [{ port = 'in', sdp = 'audio.sdp' }]
        output = [{ port = 'out', address = '239.2.0.9:6000', sdp = 'sound.sdp' }]";
    let config = format!("{NO_HUGEPAGES}{}{streams}", file_ports());
    let input = readdressed(&pcap::read(&shared.path("captures/ebu-125mbps-JPEGXS.pcap")), FLOW_IN);
    let (output, _) = gateway::replay(&scratch, &config, &input, 5);

    let read = |name| std::fs::read_to_string(scratch.path(name)).unwrap();
    let packets = pcap::pictures(&output).iter().map(Vec::len).max().unwrap();
    let bandwidth = format!("b=AS:{}", ((259_264 + 44 * packets) * 8 * 60_000).div_ceil(1_001_000));
    assert_has(&read("out.sdp"), &TRUE_1080I, &["TP=", "SSN"]);
    let kept = [
        "packetmode=1",
        "s=two lines",
        "239.2.0.1/9",
        "TSMODE=SAMP; TSDELAY=901",
        "FF-FE-00-00-01:127",
        &bandwidth,
    ];
    assert_has(&read("out.sdp"), &kept, &[]);
    assert_has(&read("log"), &["the payload wins", "width=1280, but it is 1920"], &[]);
    assert_has(
        &read("sound.sdp"),
        &["m=audio 6000 RTP/AVP 97", "L24/48000/2", "a=ptime:1", "TSDELAY=2000"],
        &[],
    );

    let check = |config: String| xsgate(&[&"check", &scratch.write("check.toml", config)]);
    check(config.replace("'passthrough'", "'slice'")).exits(1, "audio/L24/48000/2, not video/jxsv");
    check(config.replace("out.sdp", "in.sdp")).exits(1, "is in use");
    check(config.replace("'in.sdp'", "'none.sdp'")).exits(1, "none.sdp");
}

#[test]
fn what_pack_makes_is_described_exactly() {
    let scratch = Scratch::new();
    let capture =
        scratch.pack(&testcard("1080p.jxs"), "card.pcap", "--mode codestream --rate 59.94 --repeat 5");
    let text = xsgate(&[&"sdp", &"describe", &capture]).ok().stdout;
    assert_has(
        &text,
        &["b=AS:384382", "colorimetry=BT709; TCS=SDR; RANGE=NARROW; TP=2110TPNL; SSN=ST2110-22:2022"],
        &["MAXUDP"],
    );
    assert_has(
        &xsgate(&[&"inspect", &scratch.write("card.txt", text)]).ok().stdout,
        &["Deviations  none"],
        &[],
    );
}

#[test]
fn timestamps_that_wobble_change_no_frame_rate() {
    let scratch = Scratch::new();
    let capture = scratch.pack(&testcard("180p.jxs"), "card.pcap", "--mode codestream --rate 50 --repeat 8");
    let wobble = |packet: &mut pcap::Packet| packet.timestamp += u32::from(packet.frame) * 7 % 11;
    let records: Vec<_> = pcap::read(&capture).iter().map(|record| record.edited(wobble)).collect();
    pcap::write(&capture, &records);
    assert_has(&xsgate(&[&"sdp", &"describe", &capture]).ok().stdout, &["exactframerate=50;"], &[]);
}
