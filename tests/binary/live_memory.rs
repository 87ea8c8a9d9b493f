//! The buffer rule: what `check` and the status promise, and what a running gateway then takes.

use serde_json::{Value, json};

use crate::common::{Scratch, xsgate};
use crate::gateway::http::{Http, Message};
use crate::gateway::*;

/// A gateway with one idle stream, which has `keys`.
fn config(head: &str, keys: &str) -> String {
    let ports = port("in", "net_ring0") + &port("out", "net_null0");
    let cam = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], &format!("mode = 'slice'\n{keys}"));
    format!("{NO_HUGEPAGES}{head}{ports}{cam}")
}

fn add(http: &Http, number: usize, keys: &Value) -> Message {
    let mut table = table(&flow(3, number), &flow(4, number), "slice");
    table["pacing"] = "narrow".into();
    table.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    http.put(&number.to_string(), &table)
}

#[test]
fn check_and_status_agree_on_the_memory_and_the_room() {
    for workers in [Some(String::new()), two_workers()].into_iter().flatten() {
        let scratch = Scratch::new();
        let (gateway, http) = Gateway::serving(&scratch, &config(&format!("{LISTEN}{workers}"), ""));
        let (status, checked) =
            (http.status(), xsgate(&[&"check", &scratch.path("gateway.toml")]).ok().stdout);
        let (memory, worker) = (&status["memory"], &status["workers"][0]);
        let megabytes = memory["needed_bytes"].as_u64().unwrap().div_ceil(1 << 20);
        let lines = [
            format!("\nmemory: {megabytes} MB needed"),
            format!(
                "\nroom: {} more streams with default settings; {} buffers free",
                memory["more_streams"], worker["mbufs_free"]
            ),
        ];
        for text in [checked, xsgate(&[&"status", &gateway.url()]).ok().stdout] {
            assert!(lines.iter().all(|line| text.contains(line)), "{text}");
        }
        assert_eq!(memory["bytes"], memory["needed_bytes"]);
        assert!(memory["bytes"].as_u64() > worker["mbufs"].as_u64().map(|buffers| buffers * 2048));
        assert_eq!(worker["mbufs_guaranteed"], 125);
        assert!(http.get("/metrics").text().contains(&format!("\"}} {}\n", memory["more_streams"])));
        gateway.stop("TERM");
    }
}

#[test]
fn as_many_default_streams_fit_as_is_promised_and_the_next_draws_a_warning() {
    let scratch = Scratch::new();
    let (gateway, http) = Gateway::serving(&scratch, &config(LISTEN, ""));
    // A large stream leaves room for few, which keeps the test short.
    add(&http, 999, &json!({ "max_rate": "1Gb/s", "delay": "500ms" })).is(201, "");
    let more_streams = || http.status()["memory"]["more_streams"].as_u64().unwrap() as usize;
    let promised = more_streams();
    assert!((10..100).contains(&promised), "{promised}");
    for number in 0..promised {
        add(&http, number, &json!({})).is(201, "");
        assert_eq!(more_streams(), promised - number - 1);
    }
    assert!(!gateway.log().contains("can be guaranteed"));
    add(&http, promised, &json!({})).is(201, "");
    assert!(gateway.log().contains("can be guaranteed"));

    http.delete("999").is(204, "");
    assert!(more_streams() > 400);
    gateway.stop("TERM");
}

#[test]
fn large_streams_fit_by_the_formula_and_no_fewer_than_release_814b56d_took() {
    // Each kind of stream has its guarantee, and how many of it that release took.
    let kinds = [
        (json!({ "max_rate": "1Gb/s" }), 2396, 22),
        (json!({ "reorder_window": "10ms", "delay": "12ms" }), 917, 58),
        (json!({ "delay": "200ms", "payload_size": 600 }), 16_750, 3),
    ];
    for first in ["", "reorder_window = '100ms'"] {
        for (keys, guarantee, released) in &kinds {
            let scratch = Scratch::new();
            let (gateway, http) = Gateway::serving(&scratch, &config(LISTEN, first));
            let free = http.status()["workers"][0]["mbufs_free"].as_u64().unwrap() as usize;
            let fitting = free / guarantee;
            assert!(fitting >= *released, "{keys}");
            (0..fitting).for_each(|number| drop(add(&http, number, keys).is(201, "")));
            let reason = format!(
                "stream `{fitting}`: it needs {guarantee} buffers, and {} are free",
                free % guarantee
            );
            add(&http, fitting, keys).is(409, &reason);
            gateway.stop("TERM");
        }
    }
}
