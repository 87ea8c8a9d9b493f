//! The SDP and the requests that real controllers and devices send, and what the gateway publishes in return.

use serde_json::{Value, json};

use crate::common::pcap::{self, Record};
use crate::common::{Scratch, testcard, xsgate};
use crate::gateway::http::{Http, Message};
use crate::gateway::*;
use crate::nmos::{at_once, endpoint, patch, resource};

const RED: (&str, &str) = ("239.1.1.1", "192.0.2.7");
const BLUE: (&str, &str) = ("239.1.2.1", "198.51.100.7");
const SOUND: (&str, &str) = ("239.1.3.1", "192.0.2.7");
const DUP: &str = "a=group:DUP 1 2\n";
const HKEP: &str = "a=hkep:7000 IN IP4 192.0.2.7 00000000-0000-4000-8000-000000000001 00-00-00-00-01\n";

fn video((group, sources): (&str, &str), more: &str) -> String {
    format!(
        "m=video 5004 RTP/AVP 98\nc=IN IP4 {group}/64\na=source-filter: incl IN IP4 {group} {sources}\n\
         a=rtpmap:98 jxsv/90000\na=fmtp:98 packetmode=0; width=320; height=180; exactframerate=50\n{more}"
    )
}

fn audio() -> String {
    video(SOUND, "").replace("m=video", "m=audio").replace("jxsv/90000", "L24/48000/2")
}

fn sdp(parts: &[&str]) -> String {
    format!("v=0\no=- 1 1 IN IP4 192.0.2.7\ns=Camera\nt=0 0\n{}", parts.concat())
}

/// A gateway with two silent ports, `red` and `blue`.
pub(crate) fn silent(keys: &str, streams: &[String]) -> String {
    let ports =
        host("red", "net_null0,no-rx=1", "192.0.2.10") + &host("blue", "net_null1,no-rx=1", "198.51.100.10");
    [NO_HUGEPAGES, LISTEN, keys, &ports, &streams.concat()].concat()
}

pub(crate) fn stream_on(name: &str, number: usize, ports: &[&str], keys: &str) -> String {
    let (input, output) = (flow(9, number), flow(8, number));
    stream(name, &Vec::from_iter(ports.iter().map(|&port| (port, &*input))), &[("red", &output)], keys)
}

fn connect(http: &Http, name: &str, text: Option<&str>) -> Message {
    let file = json!({ "type": text.map(|_| "application/sdp"), "data": text });
    patch(
        http,
        &endpoint(http, "receivers", name),
        at_once(json!({ "master_enable": text.is_some(), "transport_file": file })),
    )
}

fn active(http: &Http, list: &str, name: &str) -> Value {
    http.get(&(endpoint(http, list, name) + "/active")).json()
}

#[track_caller]
fn assert_legs(http: &Http, name: &str, expected: &[Option<(&str, &str)>]) {
    let leg =
        |leg: &Value| (leg["rtp_enabled"] == true).then(|| json!([leg["multicast_ip"], leg["source_ip"]]));
    let legs = Value::from_iter(
        active(http, "receivers", name)["transport_params"].as_array().unwrap().iter().map(leg),
    );
    assert_eq!(legs, json!(expected));
}

fn manifest(http: &Http, name: &str) -> String {
    http.get(&(endpoint(http, "senders", name) + "/transportfile")).is(200, "").text()
}

#[test]
fn every_form_of_a_pair_is_routed_and_no_leg_is_dropped_in_silence() {
    let scratch = Scratch::new();
    let streams = [
        stream_on("pair", 1, &["red", "blue"], "mode = 'slice'"),
        stream_on("one", 2, &["red"], "mode = 'slice'"),
    ];
    let (gateway, http) = Gateway::serving(&scratch, &silent("", &streams));
    let (first, second, twice) =
        (video(RED, "a=mid:1\n"), video(BLUE, "a=mid:2\n"), "a=ssrc-group:DUP 7 7\n");
    let nowhere = video(("0.0.0.0", "0.0.0.0"), "a=mid:2\n");
    let (red, blue) = (Some(RED), Some(BLUE));
    let cases = [
        ("pair", sdp(&[DUP, &first, &second]), &[red, blue][..], ""),
        ("pair", sdp(&[&video((RED.0, "192.0.2.7 198.51.100.7"), twice)]), &[red, Some((RED.0, BLUE.1))], ""),
        ("pair", sdp(&[&video(RED, twice), "a=duplication-delay:50\n"]), &[red, red], ""),
        ("pair", sdp(&[&first, &audio(), &second]), &[red, blue], "taken for a pair"),
        ("pair", sdp(&[DUP, &first]), &[red, None], "a second leg that is not there"),
        ("pair", sdp(&[DUP, &first, "a=inactive\n", &second]), &[None, blue], "leg 1 is not received"),
        ("pair", sdp(&[DUP, &first, &nowhere]), &[red, None], "leg 2 is not received"),
        ("pair", sdp(&[DUP, &first.replace("5004", "0"), &second]), &[None, blue], "leg 1 is not received"),
        ("one", sdp(&[DUP, &first, &second]), &[red], "to 239.1.2.1:5004 is not received"),
        ("one", sdp(&[DUP, &first, "a=inactive\n", &second]), &[blue], "leg 1 is not received"),
        ("pair", sdp(&["a=inactive\n", DUP, &first, &second]), &[None, None], "no leg is sent"),
        ("one", sdp(&[&first, "c=IN IP4 239.1.1.2/64\n"]), &[red], "several addresses"),
        ("one", sdp(&[&first, &second]), &[red], "no a=group:DUP makes it a second leg"),
        ("one", sdp(&[&first.replace("=50", "=50; TSDELAY=1250.5")]), &[red], "`TSDELAY=1250.5` is invalid"),
        (
            "one",
            sdp(&[&first.replace("=50", "=50; colorimetry=BT.709")]),
            &[red],
            "read as colorimetry=BT709",
        ),
    ];
    for (name, text, legs, warning) in cases {
        let logged = gateway.log().len();
        connect(&http, name, Some(&text)).is(200, "");
        assert_legs(&http, name, legs);
        let log = gateway.log().split_off(logged);
        assert!(log.contains(warning) && log.contains("in its SDP") != warning.is_empty(), "{text}{log}");
    }
    connect(&http, "one", Some(&sdp(&[&first.replace("packetmode=0", "packetmode=2")])))
        .is(400, "packetmode");
    connect(&http, "one", Some(&sdp(&[HKEP, &first]))).is(400, "hkep");
    connect(&http, "one", Some(&sdp(&[&first.replace("AVP", "SAVP")]))).is(400, "srtp_key_file");
    let closed = json!({ "type": "application/sdp", "data": sdp(&[&first.replace("5004", "0")]) });
    patch(
        &http,
        &endpoint(&http, "receivers", "one"),
        at_once(json!({ "master_enable": false, "transport_file": closed })),
    )
    .is(200, "");
    connect(&http, "one", None).is(200, "");
    assert_eq!(resource(&http, "flows", "one")["frame_width"], 320, "a disconnected stream keeps its format");
}

#[test]
fn a_passthrough_stream_keeps_its_essence_and_its_encryption() {
    let scratch = Scratch::new();
    scratch.write("in.sdp", sdp(&[&video(RED, ""), &audio()]));
    let streams = [
        stream_on("cam1-audio", 1, &["red"], "mode = 'passthrough'").replace(&flow(9, 1), "239.1.3.1:5004"),
        stream_on("cam1-audio2", 2, &["red"], "mode = 'passthrough'\nessence = 'audio'"),
        stream_on("hidden", 3, &["red"], "mode = 'passthrough'\ngroup = 'cam1'"),
    ];
    let config = with_keys(
        &silent("control.state_file = 'state.json'\n", &streams),
        "239.1.3.1:5004",
        "sdp = 'in.sdp'",
    );
    let config = with_keys(&config, &flow(8, 1), "sdp = 'out.sdp'");
    let (gateway, http) = Gateway::serving(&scratch, &config);
    assert!(manifest(&http, "cam1-audio").contains("L24"));
    for name in ["cam1-audio", "cam1-audio2"] {
        assert_eq!(resource(&http, "receivers", name)["format"], "urn:x-nmos:format:audio");
        connect(&http, name, Some(&sdp(&[&video(RED, ""), &audio()]))).is(200, "");
        assert_legs(&http, name, &[Some(SOUND)]);
        connect(&http, name, None).is(200, "");
    }
    connect(&http, "cam1-audio2", Some(&sdp(&[&video(RED, "")]))).is(400, "`essence` is audio");
    connect(
        &http,
        "hidden",
        Some(&sdp(&[HKEP, &video(RED, "").replace("=50", "=50; IPMX").replace("AVP", "SAVP")])),
    )
    .is(200, "");
    let text = manifest(&http, "hidden");
    assert!(text.contains("a=hkep:7000") && text.contains("RTP/SAVP") && !text.contains("IPMX"), "{text}");

    drop(gateway);
    let (_gateway, http) = Gateway::serving(&scratch, &config);
    assert_eq!(resource(&http, "receivers", "cam1-audio")["format"], "urn:x-nmos:format:audio");
    assert_eq!(active(&http, "receivers", "cam1-audio")["transport_file"]["data"], Value::Null);
    connect(&http, "cam1-audio2", Some(&sdp(&[&audio().replace("98", "99")]))).is(200, "");
    assert!(manifest(&http, "cam1-audio2").contains("RTP/AVP 98"));
    let hint = |name| resource(&http, "senders", name)["tags"]["urn:x-nmos:tag:grouphint/v1.0"][0].clone();
    let hints = ["cam1-audio", "cam1-audio2", "hidden"].map(hint);
    assert_eq!(hints, ["cam1 output:audio 1", "cam1 output:audio 2", "cam1 output:video 1"]);
}

#[test]
fn rtcp_is_set_for_each_leg() {
    let scratch = Scratch::new();
    let (_gateway, http) =
        Gateway::serving(&scratch, &silent("", &[stream_on("cam", 1, &["red", "blue"], "mode = 'slice'")]));
    connect(&http, "cam", Some(&sdp(&[&video(RED, "a=rtcp:6001\n"), &video(BLUE, "")]))).is(200, "");
    let rtcp =
        |leg: &Value| json!([leg["rtcp_enabled"], leg["rtcp_destination_ip"], leg["rtcp_destination_port"]]);
    let legs = &active(&http, "receivers", "cam")["transport_params"];
    assert_eq!([rtcp(&legs[0]), rtcp(&legs[1])], [json!([true, RED.0, 6001]), json!([false, BLUE.0, 5005])]);
    let set =
        |leg| patch(&http, &endpoint(&http, "senders", "cam"), at_once(json!({ "transport_params": [leg] })));
    set(json!({ "rtcp_enabled": true, "rtcp_destination_ip": "239.7.7.7" })).is(400, "rtcp_destination_ip");
    set(json!({ "rtcp_enabled": true, "rtcp_destination_port": 7001 })).is(200, "");
    assert!(manifest(&http, "cam").contains("a=rtcp:7001"));
}

#[test]
fn rtcp_goes_to_the_ports_that_are_set() {
    let scratch = Scratch::new();
    let ports = endless_card(&scratch)
        + "address = '192.0.2.10/24'\n"
        + &host("out", "net_pcap1,tx_pcap=out.pcap", "192.0.2.11");
    let config =
        [&*ports, &stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'")].concat();
    let config = with_keys(&config, FLOW_OUT, "rtcp = true, rtcp_port = 7001, rtcp_source_port = 7003");
    Gateway::start(&scratch, &config).wait_until("a sender report has left", |_| {
        let records = pcap::read(&scratch.path("out.pcap"));
        sent_to(&records, "239.2.0.1:7001").iter().any(|it| it.source().port() == 7003 && it.rtp()[1] == 200)
    });
}

#[test]
fn a_payload_type_that_has_been_given_out_stays() {
    let scratch = Scratch::new();
    let config = looping(&scratch, "control.state_file = 'state.json'\n").replace(FLOW_IN, "239.7.7.7:5004");
    let (gateway, http) = Gateway::serving(&scratch, &config);
    let given = manifest(&http, "cam").lines().find(|line| line.starts_with("m=")).unwrap().to_owned();
    assert!(given.ends_with(" 112"));
    let without_source = video(("239.1.0.2", "x"), "").replace("a=source-filter", "a=other");
    // The control thread publishes that the type is kept with its next change.
    (0..2).for_each(|_| drop(connect(&http, "cam", Some(&sdp(&[&without_source]))).is(200, "")));
    assert!(manifest(&http, "cam").contains(&given));
    drop(gateway);
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    assert!(manifest(&http, "cam").contains(&given));
    gateway.wait_for_more_pictures(&http, "cam");
    assert!(record(&http, "cam", "output").iter().all(|record| record.rtp()[1] & 127 == 112));
}

#[test]
fn a_change_of_mode_takes_a_new_ssrc_unless_one_is_set() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let mut ssrc_with = |mode, key: &str, value: Value| {
        let mut table = table(FLOW_IN, FLOW_OUT, mode);
        table[key] = value;
        http.put("cam", &table).is(200, "");
        gateway.wait_for_more_pictures(&http, "cam");
        record(&http, "cam", "output")[0].packet().ssrc
    };
    let (first, second) =
        (ssrc_with("slice", "ssrc", Value::Null), ssrc_with("codestream", "ssrc", Value::Null));
    assert_ne!(first, second);
    assert_eq!(ssrc_with("codestream", "payload_size", 900.into()), second);
    assert_eq!(ssrc_with("slice", "ssrc", 5.into()), 5);
}

#[test]
fn only_the_listed_pages_may_use_allow() {
    let scratch = Scratch::new();
    scratch.write("token", "secret");
    let start = |more: &str| {
        let keys = format!("control.token_file = 'token'\nnmos.allow = '127.0.0.1'\n{more}\n");
        Gateway::serving(&scratch, &silent(&keys, &[stream_on("cam", 1, &["red"], "mode = 'slice'")]))
    };
    let from = |http: &Http, origin| {
        patch(&http.with(&format!("Origin: {origin}")), &endpoint(http, "senders", "cam"), json!({}))
    };
    let (gateway, http) = start("");
    from(&http, "http://any.example").is(200, "");
    assert!(gateway.log().contains("allow_origins"));
    let (gateway, http) = start("nmos.allow_origins = 'HTTP://Controller.example:80/'");
    from(&http, "http://controller.example").is(200, "");
    for origin in ["http://any.example", "null", "http://controller.example:81"] {
        from(&http, origin).is(401, "allow_origins");
    }
    http.with("Origin: http://any.example").get("/x-nmos/ncp/v1.0").is(401, "allow_origins");
    patch(&http, &endpoint(&http, "senders", "cam"), json!({})).is(200, "");
    assert!(!gateway.log().contains("allow_origins"));
}

#[test]
fn an_offer_is_never_answered_in_the_clear_or_on_a_port_that_it_closed() {
    let scratch = Scratch::new();
    let offer = video(("192.0.2.7", "192.0.2.7"), "");
    let answer = |offer: String| {
        xsgate(&[
            &"sdp",
            &"answer",
            &scratch.write("offer.sdp", sdp(&[&offer])),
            &"--address=192.0.2.10:6000",
        ])
    };
    for (offer, reason) in [
        (offer.replace("AVP", "SAVP"), "SRTP"),
        (offer.clone() + HKEP, "hkep"),
        (offer.replace("5004", "0"), "port is 0"),
        (offer.replace("RTP/", "TCP/RTP/"), "TCP"),
    ] {
        assert!(answer(offer).exits(1, reason).stdout.contains("m=video 0 "));
    }
    let text = answer(offer.replace("packetmode=0", "interlace; packetmode=0; TSDELAY=1.5")).ok().stdout;
    assert!(text.contains("TSDELAY=1.5; width=320; height=180; exactframerate=50; interlace\r\n"), "{text}");
}

/// Sends the fields in the file, a line of packets each, at 25 frames a second. Their timestamps are 20 ms old.
const LOCKED_SENDER: &str = "
import socket, sys, time
fields = [[bytearray.fromhex(it) for it in line.split()] for line in open(sys.argv[1])]
out, sequence, now = socket.socket(type=socket.SOCK_DGRAM), 0, lambda: time.clock_gettime(time.CLOCK_TAI)
first = int(now() * 25) * 2 + 2
for field in range(first, first + 6000):
    time.sleep(max(0, (field + 1) / 50 - now()))
    for packet in fields[field % len(fields)]:
        sequence += 1
        packet[2:8] = (sequence % 2**16 << 32 | field * 1800 % 2**32).to_bytes(6, 'big')
        out.sendto(packet, ('239.1.0.1', 5004))
";

#[test]
fn a_locked_stream_is_published_with_its_grandmaster_its_delay_and_its_field_order() {
    let (Some(mut namespace), scratch) = (namespace::Namespace::new(), Scratch::new()) else { return };
    namespace.cable("wire", "tap");
    namespace
        .run("ip link set lo up; ip address add 192.0.2.7/24 dev wire; ip route add 239.0.0.0/8 dev wire");
    let mut fields = String::new();
    for record in
        packed(&scratch, &testcard("180p.jxs"), "--mode codestream --rate 25 --interlaced --repeat 8")
    {
        let mut rtp = record.rtp().to_vec();
        if let Some(at) = rtp.windows(4).position(|name| name == b"jpvi") {
            rtp[at + 8] ^= 0xC0; // Top field first becomes bottom field first.
        }
        fields.extend(rtp.iter().map(|byte| format!("{byte:02x}")));
        fields.push(if record.packet().marker { '\n' } else { ' ' });
    }
    let clock = "clock = { grandmaster = 'ec:46:70:ff:fe:0c:ed:71', domain = 5 }\n";
    // Only a stream whose `delay` covers the transit counts as locked.
    let cam = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'")
        + &stream(
            "locked",
            &[("in", FLOW_IN)],
            &[("out", "239.2.0.2:5004")],
            "mode = 'slice'\ndelay = '400ms'",
        );
    let config = [LISTEN, NO_HUGEPAGES, clock, &port("in", "tap"), &port("out", "net_null0"), &cam].concat();
    let mut gateway = namespace.gateway(&scratch, &with_keys(&config, FLOW_OUT, "sdp = 'out.sdp'"));
    namespace.spawn(&["python3", "-c", LOCKED_SENDER, scratch.write("fields", fields).to_str().unwrap()]);
    gateway.wait_until("the SDP agrees with the report", |gateway| {
        let text = std::fs::read_to_string(scratch.path("out.sdp")).unwrap_or_default();
        let written =
            text.split("TSDELAY=").nth(1).and_then(|rest| rest.split(';').next()?.parse::<i64>().ok());
        let measured = namespace.status(gateway)["streams"][0]["schedule"]["timestamp_delay_ns"].as_i64();
        let of_locked = namespace.run(&format!("curl -s {}/api/v1/streams/locked/sdp", gateway.url()));
        of_locked.contains("a=ts-refclk:ptp=IEEE1588-2008:EC-46-70-FF-FE-0C-ED-71:5")
            && written.zip(measured).is_some_and(|(written, measured)| {
                written > 20_000 && (written - measured / 1000).abs() <= 251
            })
    });
    let flows = namespace.run(&format!("curl -s {}/x-nmos/node/v1.3/flows", gateway.url()));
    assert!(flows.contains("interlaced_bff"), "{flows}");
}

#[test]
fn video_whose_colorimetry_is_unknown_has_the_full_range() {
    let scratch = Scratch::new();
    let without_colour = |record: &Record| {
        record.edited(|packet| {
            let at = packet.data.windows(4).position(|name| name == b"colr");
            at.inspect(|&at| packet.data[at..at + 4].copy_from_slice(b"free"));
        })
    };
    let capture = pcap::encode(&Vec::from_iter(small_card(&scratch, 1).iter().map(without_colour)));
    let text = xsgate(&[&"sdp", &"describe", &scratch.write("in.pcap", capture)]).ok().stdout;
    assert!(text.contains("colorimetry=UNSPECIFIED; TCS=UNSPECIFIED; RANGE=FULL"), "{text}");
}
