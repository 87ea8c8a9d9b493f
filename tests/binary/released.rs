//! What release 814b56d stored, served and accepted. That release wrote the files in `released/`.

use std::fs;
use std::path::PathBuf;

use crate::common;
use crate::common::{Scratch, read_json, xsgate};
use crate::gateway::Gateway;

fn released(name: &str) -> PathBuf {
    common::checkout().join("tests/released").join(name)
}

#[test]
fn its_example_configurations_pass_check() {
    let examples: Vec<_> =
        fs::read_dir(released("examples")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(examples.len(), 9);
    for example in examples {
        assert!(xsgate(&[&"check", &example]).ok().stdout.starts_with("ok: "));
    }
}

#[test]
fn its_state_file_gives_the_same_streams_nmos_ids_and_metrics() {
    let (scratch, served) = (Scratch::new(), read_json(&released("served.json")));
    let state = scratch.write("state.json", fs::read(released("state.json")).unwrap());
    let (mut gateway, http) =
        Gateway::serving(&scratch, &fs::read_to_string(released("gateway.toml")).unwrap());

    assert_eq!(http.get("/api/v1/streams").json(), served["streams"]);
    for (list, ids) in served["ids"].as_object().unwrap() {
        for (label, id) in ids.as_object().unwrap() {
            let resource = http.get(&format!("/x-nmos/node/v1.3/{list}/{}", id.as_str().unwrap()));
            assert_eq!(resource.is(200, "").json()["label"], **label);
        }
    }
    for name in served["metrics"].as_array().unwrap() {
        let sample = format!("\n{}{{", name.as_str().unwrap());
        gateway.wait_until(&format!("{name} is served"), |_| http.get("/metrics").text().contains(&sample));
    }
    gateway.stop("TERM");
    assert_eq!(read_json(&state), read_json(&released("state.json")));
}
