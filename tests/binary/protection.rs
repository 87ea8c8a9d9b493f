//! Parity, resends and SRTP: their configuration, their keys, and recorded links.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::common::pcap::{self, Record};
use crate::common::{self, Scratch, testcard, xsgate};
use crate::gateway::http::stream_path;
use crate::gateway::*;

pub(crate) fn keygen(scratch: &Scratch, name: &str, bits: &str) -> PathBuf {
    xsgate(&[&"keygen", &"--bits", &bits, &scratch.path(name)]).ok();
    scratch.path(name)
}

#[test]
fn keygen_writes_a_private_key_and_never_replaces_one() {
    let scratch = Scratch::new();
    let keys = [("a", "128"), ("b", "128"), ("c", "256")].map(|(name, bits)| keygen(&scratch, name, bits));
    let texts = keys.each_ref().map(|key| fs::read_to_string(key).unwrap());
    // 28 and 44 bytes in base64, and a line end.
    assert_eq!(texts.each_ref().map(String::len), [41, 41, 61]);
    assert_ne!(texts[0], texts[1]);
    assert_eq!(keys[0].metadata().unwrap().permissions().mode() & 0o777, 0o600);
    xsgate(&[&"keygen", &keys[0]]).exits(1, "may hold a key that is in use");
    assert_eq!(fs::read_to_string(&keys[0]).unwrap(), texts[0]);
}

#[test]
fn what_is_too_small_for_a_protection_is_refused_with_the_value_needed() {
    let scratch = Scratch::new();
    keygen(&scratch, "key", "128");
    scratch.write("bad.key", "c2VjcmV0c2VjcmV0\n");
    let check = |input: &str, output: &str, keys: &str| {
        let ports = port("in", "net_null0") + &port("out", "net_null1") + "mtu = 1500\n";
        let stream =
            stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], &format!("mode = 'slice'\n{keys}"));
        let config = with_keys(&with_keys(&(ports + &stream), FLOW_IN, input), FLOW_OUT, output);
        xsgate(&[&"check", &scratch.write("gateway.toml", config)])
    };
    let (fec, both) = ("fec = { columns = 20, rows = 20 }", "fec = {}, srtp_key_file = 'key'");
    let cases = [
        (fec, "", "reorder_window = '22ms'", "reorder_window = '23ms'", "`reorder_window` to 23"),
        ("rist = true", "", "reorder_window = '2ms'", "reorder_window = '10ms'", "`reorder_window` to 10"),
        ("rist = true", "", "delay = '20ms'", "delay = '302ms'", "`delay` to 302"),
        ("", both, "payload_size = 1425", "payload_size = 1424", "1424"),
        ("", "rist = true", "rist_buffer = '1ms'", "rist_buffer = '10ms'", "`rist_buffer` to 10"),
        ("", "rist = true", "ssrc = 7", "ssrc = 6", "such as 6"),
        ("", both, "ssrc = 6", "", "remove `ssrc`"),
    ];
    for (input, output, wrong, right, advice) in cases {
        check(input, output, wrong).exits(1, advice);
        check(input, output, right).ok();
        check(input, output, "").ok();
    }
    check("", "fec = { format = '2022-1', columns = 20, rows = 20 }", "").exits(1, "at most 100 packets");
    check("", "fec = { columns = 3, row_parity = true }", "").exits(1, "at least 4 columns");
    check("", "srtp_key_file = 'none.key'", "").exits(1, "`xsgate keygen` writes one");
    assert!(!check("srtp_key_file = 'bad.key'", "", "").exits(1, "not a key file").stderr.contains("c2Vj"));
}

#[test]
fn the_example_of_an_encrypted_path_passes_check_once_it_has_its_key() {
    let scratch = Scratch::new();
    keygen(&scratch, "link.key", "128");
    for name in ["sender.toml", "receiver.toml"] {
        let example = fs::read(common::checkout().join("dpdk-config/encrypted-path").join(name)).unwrap();
        assert_eq!(xsgate(&[&"check", &scratch.write(name, example)]).ok().stderr, "");
    }
}

fn inspect(capture: &std::path::Path, flags: &str) -> Value {
    let mut command = common::command(&[&"inspect", &capture, &"--json"]);
    common::run(command.args(flags.split_whitespace())).stdout.parse().unwrap()
}

#[test]
fn a_recorded_link_is_read_and_mended_given_its_key() {
    let scratch = Scratch::new();
    let card = fs::read(testcard("180p.jxs")).unwrap().repeat(10);
    pcap::write(&scratch.path("clear.pcap"), &small_card(&scratch, 10));
    for (format, bits) in [("2022-5", "128"), ("2022-1", "256")] {
        let (key, other) = (keygen(&scratch, bits, bits), keygen(&scratch, format, bits));
        let flags = format!(
            "--to slice --pacing narrow --fec {format} --columns 5 --rows 4 --row-parity --output-srtp-key-file {}",
            key.display()
        );
        let link = pcap::read(&scratch.convert(&scratch.path("clear.pcap"), "link.pcap", &flags));
        // Each burst of five is mended by parity. One of twelve is not, and comes again as RIST's resends.
        let (mut lossy, mut resends, mut number) = (Vec::<Record>::new(), Vec::new(), 0);
        for record in link {
            let is_media = record.destination().port() == 5004;
            number += usize::from(is_media);
            if is_media && (550..562).contains(&number) {
                let mut rtp = record.rtp().to_vec();
                rtp[11] |= 1;
                resends.push(record.with_rtp(&rtp));
            } else if !is_media || number % 100 < 95 || number > 1000 {
                lossy.extend(
                    resends
                        .drain(..if number > 700 { resends.len() } else { 0 })
                        .map(|it| Record { time: record.time, ..it }),
                );
                lossy.push(record);
            }
        }
        let (capture, with_key) = (scratch.path("lossy.pcap"), format!("--srtp-key-file {}", key.display()));
        pcap::write(&capture, &lossy);

        assert!(scratch.unpack(&capture, &with_key) == card);
        let report = scratch.path("report.json");
        scratch.convert(
            &capture,
            "out.pcap",
            &format!("--to codestream {with_key} --report {}", report.display()),
        );
        let report = &common::read_json(&report)["streams"][0];
        assert_eq!([&report["pictures_ok"], &report["packets_lost"]], [80, 0]);
        let repaired =
            ["packets_repaired_fec", "packets_repaired_resend"].map(|key| report[key].as_u64().unwrap());
        assert!(repaired[0] + repaired[1] == 62 && repaired[1] > 0, "{report}");

        let found = &inspect(&capture, &with_key)["protection"][0];
        assert_eq!((&found["srtp"], &found["resends"]), (&json!("decrypted"), &json!(12)));
        let parity = &found["parity"];
        assert_eq!(
            (&parity["format"], &parity["columns"], &parity["rows"]),
            (&json!(format), &json!(5), &json!(4))
        );
        assert_eq!(inspect(&capture, "")["protection"][0]["srtp"], "encrypted");
        scratch.attempt("unpack", &capture, "none.jxs", "").exits(1, "--srtp-key-file");
        let with_other = format!("--srtp-key-file {}", other.display());
        scratch.attempt("unpack", &capture, "none.jxs", &with_other).exits(1, "the key does not open it");
    }
}

#[test]
fn a_key_is_never_shown_and_a_request_names_only_the_configuration_s_key_files() {
    let scratch = Scratch::new();
    let secret = fs::read_to_string(keygen(&scratch, "key", "128")).unwrap().trim().replace('=', "");
    keygen(&scratch, "other.key", "128");
    let keys = "fec = { row_parity = true }, srtp_key_file = 'key'";
    let config = with_keys(&looping(&scratch, "control.state_file = 'state.json'\n"), FLOW_OUT, keys);
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_for_more_pictures(&http, "cam");

    let mut more = table(OTHER_IN, "239.3.0.1:5004", "slice");
    for file in ["other.key", "/etc/hostname", "../key"] {
        more["output"][0]["srtp_key_file"] = file.into();
        http.put("more", &more).is(400, "only as the configuration file does");
    }
    more["output"][0]["srtp_key_file"] = "key".into();
    more["input"][0]["sdp_text"] = format!(
        "v=0\r\no=- 1 1 IN IP4 192.0.2.7\r\ns=x\r\nt=0 0\r\nm=video 5004 RTP/AVP 112\r\nc=IN IP4 239.1.0.2/32\r\n\
         a=rtpmap:112 jxsv/90000\r\na=fmtp:112 packetmode=0\r\na=crypto:1 AEAD_AES_128_GCM inline:{secret}\r\n"
    )
    .into();
    http.put("more", &more).is(201, "");
    gateway.wait_for_more_pictures(&http, "more");
    assert_ne!(http.stream("cam")["rtp"]["ssrc"], http.stream("more")["rtp"]["ssrc"]);

    let sdp = http.get(&(stream_path("cam") + "/sdp")).is(200, "RTP/SAVP").is(200, "a=group:FEC-FR").text();
    let receivers = http.get("/x-nmos/connection/v1.1/single/receivers").json();
    let active = receivers
        .as_array()
        .unwrap()
        .iter()
        .map(|id| format!("/x-nmos/connection/v1.1/single/receivers/{}active", id.as_str().unwrap()));
    let pages = ["/api/v1/status", "/api/v1/streams", "/metrics"].map(String::from).into_iter().chain(active);
    let mut shown: Vec<_> = pages.map(|page| http.get(&page).is(200, "").text()).collect();
    shown.extend([sdp, gateway.log(), fs::read_to_string(scratch.path("state.json")).unwrap()]);
    assert!(shown.iter().all(|text| !text.contains(&secret)));
}

#[test]
fn no_two_runs_seal_with_one_ssrc_even_after_a_kill() {
    let scratch = Scratch::new();
    keygen(&scratch, "key", "128");
    let config = with_keys(&looping(&scratch, ""), FLOW_OUT, "srtp_key_file = 'key'");
    let mut ssrcs = Vec::from_iter((0..3).map(|_| {
        let (_killed_when_dropped, http) = Gateway::serving(&scratch, &config);
        record(&http, "cam", "output")[0].packet().ssrc
    }));
    let ledger = fs::read_to_string(scratch.path("key.ssrcs")).unwrap();
    assert!(ssrcs.iter().all(|ssrc| ledger.contains(&format!("{:08x} ", ssrc & !0x1FFF))), "{ledger}");
    ssrcs.sort();
    ssrcs.dedup();
    assert_eq!(ssrcs.len(), 3);
}

#[test]
fn parity_is_routed_by_is_05_and_by_its_sdp() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let [sender, receiver] = ["senders", "receivers"].map(|list| {
        let all = format!("/x-nmos/connection/v1.1/single/{list}/");
        format!("{all}{}", http.get(&all).json()[0].as_str().unwrap())
    });
    let activate = |endpoint: &str, mut body: Value| {
        body["activation"] = json!({ "mode": "activate_immediate" });
        http.send("PATCH", &format!("{endpoint}staged"), &body.to_string()).is(200, "");
        http.get(&format!("{endpoint}active")).json()["transport_params"][0].clone()
    };
    let fec = json!({ "fec_enabled": true, "fec_mode": "2D", "fec_block_width": 8, "fec_block_height": 5 });
    let active = activate(&sender, json!({ "transport_params": [fec] }));
    assert_eq!([&active["fec1D_destination_port"], &active["fec2D_destination_port"]], [5006, 5008]);
    gateway.wait_for_more_pictures(&http, "cam");
    let output = record(&http, "cam", "output");
    let [media, columns, rows] = [0, 1, 2].map(|number| sent_to(&output, &flow(2, number)).len());
    assert!(media.abs_diff(5 * columns) < 50 && media.abs_diff(8 * rows) < 20, "{media} {columns} {rows}");

    let sdp = http.get(&format!("{sender}transportfile")).text().replace("239.2.0.1", "239.1.0.9");
    let active = activate(&receiver, json!({ "transport_file": { "type": "application/sdp", "data": sdp } }));
    assert_eq!((&active["fec_enabled"], &active["fec_destination_ip"]), (&json!(true), &json!("239.1.0.9")));
    assert_eq!([&active["fec1D_destination_port"], &active["fec2D_destination_port"]], [5006, 5008]);
}
