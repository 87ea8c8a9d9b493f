//! `generate`, `verify` and `bench`, and UDP checksums in software.

use serde_json::Value;

use crate::common;
use crate::common::{Scratch, pcap, testcard, xsgate};
use crate::gateway;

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
fn verify_checks_both_legs_of_a_pair() {
    let (scratch, second) = (Scratch::new(), "233.252.0.3:5004");
    let run = |command: &str, file: &str, flags: &str| {
        let device = format!("net_pcap0,{file}={}", scratch.path("sent.pcap").display());
        let flags = format!("{flags} --streams 2 --format 180p -- --no-huge");
        common::run(common::command(&[&command, &"--device", &device]).args(flags.split(' ')))
    };
    run("generate", "tx_pcap", "--second-address 233.252.0.1:5006").exits(1, "would share a destination");
    let generated =
        json(&run("generate", "tx_pcap", &format!("--second-address {second} --duration 100ms")).ok().stdout);
    let records = pcap::read(&scratch.path("sent.pcap"));
    let legs = ["233.252.0.1:5004", second].map(|flow| gateway::sent_to(&records, flow));
    assert!(legs[0].iter().map(pcap::Record::rtp).eq(legs[1].iter().map(pcap::Record::rtp)));
    assert_eq!(generated["pictures"], 2 * gateway::markers(&legs[1]));

    let verify = |second: &str| run("verify", "rx_pcap", &format!("--second-address {second} --duration 1s"));
    let verified = json(&verify(second).ok().stdout);
    assert_eq!(verified["packets"], generated["packets"]);
    assert_eq!(verified["pictures_exact"], 4 * gateway::markers(&legs[1]));
    verify("233.252.0.9:5004").exits(1, "2 of the flows stopped or never arrived");

    let mut stopped = records;
    stopped.retain(|record| record.destination().to_string() != second || *record == legs[1][0]);
    pcap::write(&scratch.path("sent.pcap"), &stopped);
    verify(second).exits(1, "1 of the flows stopped or never arrived");
}

/// The latency is on the benchmark's virtual clock, and shows whether the streams kept their schedule.
#[test]
fn bench_paces_any_number_of_streams() {
    for (flags, delay) in [("--streams 1,3", 2e6), ("--streams 2 --paired", 12e6)] {
        let flags = format!("--json --format 180p --duration 50ms --paced {flags}");
        let rows = json(&common::run(common::command(&[&"bench"]).args(flags.split(' '))).ok().stdout);
        assert!(rows.as_array().unwrap().len() >= 2);
        for row in rows.as_array().unwrap() {
            let latency = |key: &str| row["latency_ns"][key].as_f64().unwrap();
            // The small card's packets are a millisecond apart, and the median steps by a part of that with the
            // number of pictures that the run had time for.
            assert!(latency("p50") > delay - 1.8e6 && latency("p99") < delay + 2e6, "{row}");
        }
    }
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
