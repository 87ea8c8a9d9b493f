//! `generate`, `verify` and `bench`, and UDP checksums in software.

mod common;
mod gateway;

use common::{Scratch, pcap, testcard, xsgate};
use serde_json::Value;

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn what_generate_sends_passes_verify_after_conversion_and_fails_it_after_harm() {
    let scratch = Scratch::new();
    let run = |command: &str, device: String, flags: &str| {
        let flags = format!("{flags} --streams 3 --format 1080i -- --no-huge");
        common::run(common::command(&[&command, &"--device", &device]).args(flags.split(' ')))
    };
    let sent = scratch.path("sent.pcap");
    let generated = json(
        &run("generate", format!("net_pcap0,tx_pcap={}", sent.display()), "--duration 100ms").ok().stdout,
    );
    let sliced = scratch.convert(&sent, "sliced.pcap", "--to slice");
    let verify = || run("verify", format!("net_pcap0,rx_pcap={}", sliced.display()), "--duration 3s");
    assert_eq!(json(&verify().ok().stdout)["pictures_exact"], generated["pictures"]);

    let mut records = pcap::read(&sliced);
    records.remove(100);
    pcap::write(&sliced, &records);
    assert_eq!(json(&verify().exits(1, "packets were lost").stdout)["packets_lost"], 1);
}

#[test]
fn bench_measures_both_directions_and_verifies_its_output() {
    let printed =
        xsgate(&[&"bench", &"--json", &"--format", &"180p", &"--streams", &"1,5", &"--duration", &"50ms"])
            .ok()
            .stdout;
    let rows = json(&printed);
    let cases: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| format!("{} {}", row["to"].as_str().unwrap(), row["streams"]))
        .collect();
    assert_eq!(cases, ["slice 1", "slice 5", "codestream 1", "codestream 5"]);
    assert!(rows.as_array().unwrap().iter().all(|row| row["pictures_verified"].as_u64() > Some(0)));
}

#[test]
fn udp_checksums_can_be_forced_on_a_port_without_the_offload() {
    let Some(shared) = common::shared() else { return };
    for (mode, size) in [("slice", 1432), ("codestream", 333), ("passthrough", 1432)] {
        let scratch = Scratch::new();
        let input = gateway::packed(
            &scratch,
            &testcard("180p.jxs"),
            "--mode codestream --rate 50 --payload-size 777",
        );
        let config =
            gateway::simple_config(&format!("mode = '{mode}'\npayload_size = {size}\npacing = 'off'"));
        let config = config.replace("tx_pcap=out.pcap'", "tx_pcap=out.pcap'\nudp_checksum = 'always'");
        let (output, _) = gateway::replay(&scratch, &config, &input, 8);
        assert!(output.iter().all(|record| record.frame[40..42] != [0, 0]));
        // The checker verifies any checksum that is there.
        shared.xscheck(&[&scratch.path("out.pcap"), &"--same-as", &testcard("180p.jxs")]).ok();
    }
}
