//! The history of events, the graphs, and changes that depend on what their author has seen.

use std::process::Command;

use serde_json::Value;

use crate::common::{self, Scratch};
use crate::gateway::http::{Http, stream_path};
use crate::gateway::*;

const STATE: &str = "control.state_file = 'state.json'\n";

fn events(http: &Http, query: &str) -> Vec<Value> {
    serde_json::from_value(http.get(&format!("/api/v1/events{query}")).is(200, "").json()).unwrap()
}

fn kinds(events: &[Value]) -> Vec<&str> {
    events.iter().map(|event| event["kind"].as_str().unwrap()).collect()
}

#[test]
fn events_name_their_authors_and_outlast_a_kill() {
    let scratch = Scratch::new();
    let config = looping(&scratch, STATE);
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    http.put("more", &table("239.7.7.7:5004", "239.2.0.2:5004", "slice")).is(201, "");
    gateway.wait_until("the silence is noted", |_| events(&http, "?stream=more").len() == 2);
    http.put("more", &table(OTHER_IN, "239.2.0.2:5004", "slice")).is(200, "");
    let has_all =
        |events: &[Value]| ["cleared", "format", "restart"].iter().all(|kind| kinds(events).contains(kind));
    gateway.wait_until("the video is noted", |_| has_all(&events(&http, "?stream=more")));
    let before = events(&http, "?stream=more");
    assert_eq!(kinds(&before)[..3], ["change", "alarm", "change"]);
    assert!(
        before[0]["by"] == "127.0.0.1"
            && before[1]["alarm"] == "no_signal"
            && before[1]["severity"] == "critical"
    );
    for since in [before[0]["id"].to_string(), before[0]["time"].as_str().unwrap().into()] {
        assert_eq!(events(&http, &format!("?stream=more&since={since}"))[0], before[1]);
    }
    let local = before[0]["time"].as_str().unwrap().trim_end_matches('Z');
    for (offset, is_later) in [("-05:00", true), ("%2B02:00", false), ("+02:00", false)] {
        assert_eq!(events(&http, &format!("?since={local}{offset}")).is_empty(), is_later);
    }
    http.get("/api/v1/events?since=yesterday").is(400, "`since`");
    let has_rate =
        |graphs: Value| graphs["bits_out"].as_array().unwrap().iter().any(|bits| bits.as_u64() > Some(0));
    gateway
        .wait_until("the graph has a rate", |_| has_rate(http.get(&(stream_path("cam") + "/graphs")).json()));

    drop(gateway);
    let file = scratch.path("state.json.events");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + r#"{"id": 9"#).unwrap();
    let (_gateway, http) = Gateway::serving(&scratch, &config);
    assert_eq!(events(&http, "?stream=more")[..before.len()], before);
    assert_eq!(kinds(&events(&http, "")).iter().filter(|&&kind| kind == "start").count(), 2);
}

#[test]
fn a_file_of_events_that_cannot_be_used_stops_no_video() {
    let (scratch, later) = (Scratch::new(), "{\"version\":2}\n");
    let file = scratch.write("state.json.events", later);
    let runs_with = |warning: &str| {
        let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, STATE));
        gateway.wait_for_more_pictures(&http, "cam");
        assert_eq!(kinds(&events(&http, ""))[0], "start");
        assert_eq!(gateway.log().matches(warning).count(), 1);
    };
    runs_with("version 1");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), later);
    std::fs::remove_file(file).unwrap();
    std::fs::create_dir(scratch.path("state.json.events.new")).unwrap();
    runs_with("cannot write the events");
}

#[test]
fn a_full_disk_stops_no_video_and_loses_no_event() {
    if !common::root() {
        return;
    }
    let (scratch, mut launcher) = (Scratch::new(), Command::new("unshare"));
    let mount = r#"mkdir "$0" && mount -t tmpfs -o size=64k none "$0" && exec "$@""#;
    launcher.args(["--mount", "sh", "-c", mount]).arg(scratch.path("disk")).arg(common::BINARY);
    let config = looping(&scratch, "control.state_file = 'disk/state.json'\n");
    let mut gateway = Gateway::start_with(launcher, &scratch, &config);
    let (http, disk) =
        (gateway.http(), format!("/proc/{}/root{}", gateway.id(), scratch.path("disk").display()));
    std::fs::write(format!("{disk}/filler"), [0; 64 << 10]).unwrap_err();
    let mut changes = 0;
    gateway.wait_until("the events no longer fit", |gateway| {
        changes += 1;
        let more = stream(
            "more",
            &[("in", OTHER_IN)],
            &[("out", &flow(8, changes))],
            "mode = 'slice'\npacing = 'off'",
        );
        scratch.write("gateway.toml", config.clone() + &more);
        http.send("POST", "/api/v1/reload", "").is(200, "");
        gateway.log().contains("No space left")
    });
    http.delete("more").is(500, "No space left");
    gateway.wait_for_more_pictures(&http, "cam");

    std::fs::remove_file(format!("{disk}/filler")).unwrap();
    http.delete("more").is(204, "");
    let kept = std::fs::read_to_string(format!("{disk}/state.json.events")).unwrap();
    assert_eq!(kept.matches(r#""kind":"change""#).count(), changes + 1);
    assert_eq!(gateway.stop("TERM")["streams"][0]["pictures_damaged"], 0);
}

#[test]
fn a_change_to_a_table_that_has_changed_meanwhile_is_refused() {
    let scratch = Scratch::new();
    let (_gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let as_read =
        || http.with(&format!("If-Match: {}", http.get(&stream_path("cam")).header("etag").unwrap()));
    let (stale, next) = (as_read(), table(OTHER_IN, FLOW_OUT, "slice"));
    stale.put("cam", &next).is(200, "");
    stale.put("cam", &next).is(412, "someone else");
    stale.delete("cam").is(412, "someone else");
    http.with("If-None-Match: *").put("cam", &next).is(412, "exists");
    as_read().delete("cam").is(204, "");
}
