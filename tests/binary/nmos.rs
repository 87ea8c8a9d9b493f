//! The gateway as an NMOS node: what a controller sees and can do.

use serde_json::{Value, json};

use crate::common::Scratch;
use crate::gateway::http::{Http, Message, stream_path};
use crate::gateway::*;

const NODE: &str = "/x-nmos/node/v1.3";
const CONNECTION: &str = "/x-nmos/connection/v1.1";
const PEER: &str = "0a1b2c3d-0000-4000-8000-000000000001";

pub(crate) fn resource(http: &Http, list: &str, label: &str) -> Value {
    let all = http.get(&format!("{NODE}/{list}/")).is(200, "").json();
    all.as_array().unwrap().iter().find(|it| it["label"] == label).cloned().unwrap_or_default()
}

pub(crate) fn endpoint(http: &Http, list: &str, label: &str) -> String {
    format!("{CONNECTION}/single/{list}/{}", resource(http, list, label)["id"].as_str().unwrap())
}

pub(crate) fn patch(http: &Http, endpoint: &str, body: Value) -> Message {
    http.send("PATCH", &format!("{endpoint}/staged"), &body.to_string())
}

pub(crate) fn at_once(mut body: Value) -> Value {
    body["activation"] = json!({ "mode": "activate_immediate" });
    body
}

fn transport_file(groups: &[&str]) -> Value {
    let section = |(leg, group): (usize, &&str)| {
        format!(
            "m=video 5004 RTP/AVP 112\r\nc=IN IP4 {group}/32\r\na=rtpmap:112 jxsv/90000\r\n\
             a=fmtp:112 packetmode=0; width=320; height=180; exactframerate=50\r\na=mid:{leg}\r\n"
        )
    };
    let group = if groups.len() == 2 { "a=group:DUP 0 1\r\n" } else { "" };
    let sections: String = groups.iter().enumerate().map(section).collect();
    json!({ "type": "application/sdp", "data": format!("v=0\r\no=- 1 1 IN IP4 192.0.2.7\r\ns=x\r\nt=0 0\r\n{group}{sections}") })
}

#[test]
fn each_stream_is_described_from_its_payload_with_ids_that_last() {
    let scratch = Scratch::new();
    let quiet =
        stream("quiet", &[("in", "239.7.7.7:5004")], &[("out", "239.7.7.8:5004")], "mode = 'codestream'");
    let config = looping(&scratch, "") + &quiet;
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_until("the flow is known", |_| resource(&http, "flows", "cam")["frame_width"] == 320);
    let [source, flow, sender, receiver] =
        ["sources", "flows", "senders", "receivers"].map(|list| resource(&http, list, "cam"));
    assert_eq!((&flow["source_id"], &sender["flow_id"]), (&source["id"], &flow["id"]));
    assert_eq!(
        (&flow["media_type"], &flow["grain_rate"]),
        (&"video/jxsv".into(), &json!({ "numerator": 50, "denominator": 1 }))
    );
    // 320 × 180 at 3 bits a pixel, 50 times a second.
    assert_eq!(flow["bit_rate"], 8640);
    assert_eq!(flow["components"][1], json!({ "name": "Cb", "width": 160, "height": 180, "bit_depth": 10 }));
    assert_eq!(sender["packet_transmission_mode"], "slice_sequential");
    assert_eq!(
        receiver["caps"]["constraint_sets"][0]["urn:x-nmos:cap:format:frame_height"],
        json!({ "enum": [180] })
    );
    let manifest =
        sender["manifest_href"].as_str().unwrap().strip_prefix(&format!("http://{}", http.address)).unwrap();
    let sdp = http.get(manifest).is(200, &format!("b=AS:{}\r\n", sender["bit_rate"]));
    assert_eq!(sdp.text(), http.get(&(stream_path("cam") + "/sdp")).text());
    let unheard = resource(&http, "senders", "quiet");
    assert_eq!(
        (&unheard["packet_transmission_mode"], &unheard["st2110_21_sender_type"]),
        (&"codestream".into(), &"2110TPNL".into())
    );
    assert_eq!(resource(&http, "flows", "quiet")["frame_width"], 1920);

    http.delete("quiet").is(204, "");
    http.get(&format!("{NODE}/senders/{}", unheard["id"].as_str().unwrap())).is(404, "no sender");
    assert_eq!(http.get(&format!("{NODE}/devices")).json()[0]["senders"], json!([sender["id"]]));
    let node = http.get(&format!("{NODE}/self")).json()["id"].clone();
    gateway.stop("TERM");
    let (_gateway, http) = Gateway::serving(&scratch, &config);
    assert_eq!(
        (&http.get(&format!("{NODE}/self")).json()["id"], &resource(&http, "senders", "cam")["id"]),
        (&node, &sender["id"])
    );
    let elsewhere = Scratch::new();
    let (_other, http) = Gateway::serving(&elsewhere, &looping(&elsewhere, ""));
    assert_ne!(resource(&http, "senders", "cam")["id"], sender["id"]);
}

#[test]
fn an_activation_routes_real_traffic_and_is_saved() {
    let scratch = Scratch::new();
    let config = looping(&scratch, "control.state_file = 'state.json'\n").replace(FLOW_IN, "239.7.7.7:5004");
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    let (receiver, sender) = (endpoint(&http, "receivers", "cam"), endpoint(&http, "senders", "cam"));
    let before = resource(&http, "receivers", "cam");
    patch(&http, &receiver, at_once(json!({}))).is(200, "");
    assert_eq!(resource(&http, "receivers", "cam")["caps"], before["caps"], "their version is their own");
    let route =
        json!({ "sender_id": PEER, "master_enable": true, "transport_file": transport_file(&["239.1.0.2"]) });
    assert_eq!(
        patch(&http, &receiver, route).is(200, "").json()["transport_params"][0]["multicast_ip"],
        "239.1.0.2"
    );
    assert_eq!(http.stream("cam")["inputs"][0]["address"], "239.7.7.7:5004", "staging changes nothing");
    patch(&http, &receiver, at_once(json!({}))).is(200, "activate_immediate");
    let destination =
        json!([{ "destination_ip": "239.8.0.1", "destination_port": 6000, "source_port": "auto" }]);
    patch(&http, &sender, at_once(json!({ "transport_params": destination }))).is(200, "auto");
    let subscribed = resource(&http, "receivers", "cam");
    assert_eq!(subscribed["subscription"], json!({ "sender_id": PEER, "active": true }));
    assert_ne!(subscribed["version"], before["version"]);
    assert_eq!(http.get(&format!("{sender}/active")).json()["transport_params"][0]["source_port"], 6000);
    http.get(&format!("{sender}/transportfile")).is(200, "c=IN IP4 239.8.0.1");

    let mut http = http;
    for is_restarted in [false, true] {
        if is_restarted {
            drop(gateway);
            (gateway, http) = Gateway::serving(&scratch, &config);
        }
        gateway.wait_for_more_pictures(&http, "cam");
        let output = sent_to(&record(&http, "cam", "output"), "239.8.0.1:6000");
        assert!(output.iter().all(|record| record.packet().k && record.packet().ssrc == OTHER_SSRC));
        assert_card(&scratch, &output);
        assert_eq!(http.get(&format!("{receiver}/active")).json()["sender_id"], PEER);
    }
    for (endpoint, count) in [(&sender, "packets_out"), (&receiver, "packets_in")] {
        gateway.wait_until("it has a rate", |_| http.stream("cam")["rates"][count].as_f64() > Some(0.0));
        patch(&http, endpoint, at_once(json!({ "master_enable": false }))).is(200, "");
        let rate = |_: &Gateway| http.stream("cam")["rates"][count] == 0.0;
        gateway.wait_until("it stops", rate);
        assert_eq!(
            http.get(&format!("{endpoint}/active")).json()["transport_params"][0]["rtp_enabled"],
            true
        );
    }
    assert_eq!(
        resource(&http, "receivers", "cam")["subscription"],
        json!({ "sender_id": null, "active": false })
    );
    gateway.stop("TERM");
}

#[test]
fn a_scheduled_activation_locks_waits_and_can_be_cancelled() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let receiver = endpoint(&http, "receivers", "cam");
    let later = |mode: &str, time: &str, port: u16| {
        let activation = json!({ "mode": format!("activate_scheduled_{mode}"), "requested_time": time });
        patch(
            &http,
            &receiver,
            json!({ "transport_params": [{ "destination_port": port }], "activation": activation }),
        )
    };
    let address = || http.stream("cam")["inputs"][0]["address"].clone();
    later("relative", "1000:0", 6000).is(202, "1000:0");
    later("relative", "0:0", 6002).is(423, "cancel");
    patch(&http, &receiver, json!({ "activation": { "mode": null } })).is(200, "");
    assert_eq!(address(), FLOW_IN);
    let soon = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 37 + 1;
    for (mode, time, port) in
        [("relative", "0:1000000".into(), 6004), ("absolute", format!("{soon}:0"), 6006)]
    {
        later(mode, &time, port).is(202, "");
        gateway.wait_until("it is activated", |_| address() == format!("239.1.0.1:{port}"));
        assert_eq!(http.get(&format!("{receiver}/active")).json()["activation"]["requested_time"], time);
        assert_eq!(http.get(&format!("{receiver}/staged")).json()["activation"]["mode"], Value::Null);
    }
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 37 >= soon);

    let item = |port: u16, activation: Value| {
        let params = json!({ "transport_params": [{ "destination_port": port }], "activation": activation });
        json!({ "id": resource(&http, "receivers", "cam")["id"], "params": params })
    };
    let now_and_later = [
        item(6008, json!({ "mode": "activate_immediate" })),
        item(6010, json!({ "mode": "activate_scheduled_relative", "requested_time": "0:1000000" })),
    ];
    http.send("POST", &format!("{CONNECTION}/bulk/receivers"), &json!(now_and_later).to_string())
        .is(200, "202");
    gateway.wait_until("the second is activated too", |_| address() == "239.1.0.1:6010");
    gateway.stop("TERM");
}

#[test]
fn a_salvo_has_one_time_and_bad_items_do_not_break_up_the_others() {
    let scratch = Scratch::new();
    // The first is named like a port, which refusals mention.
    let name = |number: u8| ["in", "s2", "s3", "s4", "s5"][usize::from(number) - 1];
    let idle = |number: u8| {
        let (input, output) = (format!("239.7.0.{number}:5004"), format!("239.8.0.{number}:5004"));
        stream(name(number), &[("in", &input)], &[("out", &output)], "mode = 'slice'")
    };
    let (gateway, http) =
        Gateway::serving(&scratch, &(looping(&scratch, "") + &(1..=5).map(idle).collect::<String>()));
    let bulk = |groups: &[&str], activation: Value| {
        let item = |(number, group): (u8, &&str)| {
            let params =
                json!({ "transport_params": [{ "destination_ip": group }], "activation": activation });
            json!({ "id": resource(&http, "senders", name(number))["id"], "params": params })
        };
        let items: Value = (1..).zip(groups).map(item).collect();
        let answers = http.send("POST", &format!("{CONNECTION}/bulk/senders"), &items.to_string()).json();
        answers.as_array().unwrap().iter().map(|answer| answer["code"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    let swap_and_clashes = ["239.8.0.2", "239.8.0.1", "239.8.0.9", "239.8.0.9", "239.2.0.1"];
    assert_eq!(bulk(&swap_and_clashes, json!({ "mode": "activate_immediate" })), [200, 200, 200, 400, 400]);
    for (number, last) in (1..).zip([2, 1, 9, 4, 5]) {
        assert_eq!(http.stream(name(number))["outputs"][0]["address"], format!("239.8.0.{last}:5004"));
    }

    let later = json!({ "mode": "activate_scheduled_relative", "requested_time": "1000:0" });
    assert_eq!(bulk(&["239.8.0.1", "239.8.0.2"], later), [202, 202]);
    let due = |label| {
        http.get(&(endpoint(&http, "senders", label) + "/staged")).json()["activation"]["activation_time"]
            .clone()
    };
    assert!(due("in").is_string() && due("in") == due("s2"));
    gateway.stop("TERM");
}

#[test]
fn a_salvo_swaps_two_sources_and_a_pair_takes_one_leg_or_two() {
    let scratch = Scratch::new();
    let legs = [("in", OTHER_IN), ("in", "239.7.7.7:5004")];
    let pair = stream(
        "pair",
        &legs,
        &[("out", "239.2.0.2:5004"), ("out", "239.2.0.3:5004")],
        "mode = 'slice'\npacing = 'off'",
    );
    let (mut gateway, http) = Gateway::serving(&scratch, &(looping(&scratch, "") + &pair));
    let item = |label: &str, groups: &[&str]| json!({ "id": resource(&http, "receivers", label)["id"], "params": at_once(json!({ "transport_file": transport_file(groups) })) });
    let bulk = |items: Value| {
        let answers =
            http.send("POST", &format!("{CONNECTION}/bulk/receivers"), &items.to_string()).is(200, "").json();
        answers.as_array().unwrap().iter().map(|answer| answer["code"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(
        bulk(json!([item("cam", &["239.1.0.2"]), { "id": PEER, "params": {} }])),
        [200, 404],
        "receivers may share a flow"
    );
    assert_eq!(bulk(json!([item("cam", &["239.1.0.2"]), item("pair", &["239.1.0.1"])])), [200, 200]);
    gateway.wait_until("they have swapped", |_| http.stream("cam")["input_ssrc"] == OTHER_SSRC);
    assert_eq!(http.stream("pair")["inputs"][1]["enabled"], false);
    assert_eq!(bulk(json!([item("pair", &["239.7.7.9", "239.1.0.1"])])), [200]);
    // Until then each wrap of the file waits for that leg, and the file runs far ahead.
    gateway.wait_until("the silent leg is given up", |_| {
        http.stream("pair")["alarms"].to_string().contains("leg_down")
    });
    gateway.wait_for_more_pictures(&http, "pair");
    assert_card(&scratch, &sent_to(&record(&http, "pair", "output"), "239.2.0.3:5004"));
    http.get(&(endpoint(&http, "senders", "pair") + "/transportfile")).is(200, "a=group:DUP");
    http.get(&format!("{CONNECTION}/bulk/receivers")).is(405, "");
    gateway.stop("TERM");
}

#[test]
fn an_automatic_port_avoids_another_sender_and_each_leg_names_its_own_interface() {
    let scratch = Scratch::new();
    let outputs = [("out", "239.2.0.1:6000"), ("in", "239.2.0.3:6000")];
    let pair = stream("pair", &[("in", OTHER_IN)], &outputs, "mode = 'slice'\npacing = 'off'");
    let (gateway, http) = Gateway::serving(&scratch, &(looping(&scratch, "") + &pair));
    let (sender, auto) = (endpoint(&http, "senders", "pair"), json!({ "destination_port": "auto" }));
    patch(&http, &sender, at_once(json!({ "transport_params": [auto, auto] }))).is(200, "");
    let outputs = http.stream("pair")["outputs"].take();
    assert_eq!([&outputs[0]["address"], &outputs[1]["address"]], ["239.2.0.1:6000", "239.2.0.3:5004"]);

    let sdp = http.get(&format!("{sender}/transportfile")).text().to_lowercase();
    let macs: Vec<_> = sdp.lines().filter_map(|line| line.strip_prefix("a=ts-refclk:localmac=")).collect();
    let interfaces = http.get(&format!("{NODE}/self")).json()["interfaces"].take();
    assert_eq!(json!(macs), json!([interfaces[1]["port_id"], interfaces[0]["port_id"]]));
    assert_ne!(macs[0], macs[1]);
    gateway.stop("TERM");
}

#[test]
fn a_bad_patch_changes_nothing() {
    let scratch = Scratch::new();
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let receiver = endpoint(&http, "receivers", "cam");
    let before = http.get(&format!("{receiver}/staged")).json();
    let audio = json!({ "type": "application/sdp", "data": "v=0\nm=audio 5004 RTP/AVP 97\na=rtpmap:97 L24/48000/2\n" });
    let interlaced_draft = "v=0\nm=video 5004 RTP/AVP 97\na=rtpmap:97 jpeg-xs/90000\na=fmtp:97 interlace\n";
    let interlaced_draft = json!({ "type": "application/sdp", "data": interlaced_draft });
    for (body, words) in [
        (json!([]), "JSON object"),
        (json!({ "master_enable": false, "receiver_id": null }), "has no `receiver_id`"),
        (json!({ "sender_id": "7" }), "UUID"),
        (json!({ "transport_params": [{}, {}] }), "one a leg"),
        (json!({ "transport_params": [{ "multicast_ip": "192.0.2.1" }] }), "group"),
        (json!({ "transport_params": [{ "destination_port": 0 }] }), "UDP port"),
        (json!({ "transport_params": [{ "interface_ip": "192.0.2.1" }] }), "or auto"),
        (json!({ "transport_params": [{ "fec_block_width": 8 }] }), "no such parameter"),
        (json!({ "transport_file": audio }), "not video/jxsv"),
        (json!({ "transport_file": interlaced_draft }), "cannot carry interlaced"),
        (json!({ "activation": {} }), "mode"),
        (
            json!({ "activation": { "mode": "activate_scheduled_relative", "requested_time": "99999999999999999999:0" } }),
            "seconds",
        ),
    ] {
        patch(&http, &receiver, body).is(400, words);
    }
    assert_eq!(http.get(&format!("{receiver}/staged")).json(), before);
    gateway.stop("TERM");
}

#[test]
fn the_token_or_an_allowed_address_admits_and_other_origins_get_no_further() {
    let token = "control.token_file = 'token'\n";
    for (keys, plain, from_a_page) in [
        (String::new(), 200, 403),
        (format!("{token}nmos.allow = ['192.0.2.0/24']\n"), 401, 401),
        (format!("{token}nmos.allow = ['127.0.0.1']\n"), 200, 200),
    ] {
        let scratch = Scratch::new();
        scratch.write("token", "sesame");
        let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, &keys));
        let (sender, page) =
            (endpoint(&http, "senders", "cam"), http.with("Origin: http://controller.example"));
        patch(&http, &sender, json!({})).is(plain, "");
        patch(&page, &sender, json!({})).is(from_a_page, "");
        page.send("POST", &format!("{CONNECTION}/bulk/senders"), "[]").is(from_a_page, "");
        assert_eq!(page.get(&sender).is(200, "staged").header("access-control-allow-origin"), Some("*"));
        let preflight = page.send("OPTIONS", &format!("{sender}/staged"), "");
        assert_eq!(
            preflight.header("access-control-allow-methods").unwrap().contains("PATCH"),
            !keys.is_empty()
        );
        if !keys.is_empty() {
            patch(&page.with("Authorization: Bearer sesame"), &sender, json!({})).is(200, "");
            http.delete("cam").is(401, "");
        }
        gateway.stop("TERM");
    }
}
