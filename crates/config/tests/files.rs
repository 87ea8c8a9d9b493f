//! Tests of how configuration files are read, and of the errors that they give.

use std::path::Path;

use engine::{Mode, Pacing, Timestamps};
use xsgate_config::{Config, Device, Stream};

const GOOD: &str = r#"[dpdk]
workers = [0]

[[port]]
name = "studio"
device = "net_pcap0, rx_pcap=in.pcap,tx_pcap=/var/out.pcap"

[[port]]
name = "wan"
device = "17:0A.1"
address = "198.51.100.10/24"

[[stream]]
name = "caméra"
input = [{ port = "studio", address = "239.1.1.1:5004" }]
output = [{ port = "wan", address = "239.2.1.1:5004" }]
mode = "slice"
"#;

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text, Path::new("site/a.toml")).map_err(|error| error.to_string())
}

fn load(bytes: &[u8]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path()).map_err(|error| error.to_string())
}

#[test]
fn devices_are_understood_and_paths_are_relative_to_the_file() {
    let config = parse(GOOD).unwrap();
    let Device::Virtual(device) = &config.ports[0].device else { panic!() };
    assert_eq!(device.to_string(), "net_pcap0,rx_pcap=site/in.pcap,tx_pcap=/var/out.pcap");
    assert_eq!(config.ports[1].device.name(), "0000:17:0a.1");
    assert_eq!(
        parse(&GOOD.replace("17:0A.1", "eth1.20")).unwrap().ports[1].device,
        Device::Interface("eth1.20".into())
    );
}

#[test]
fn keys_reach_the_engine() {
    let defaults = parse(GOOD).unwrap().streams[0].settings();
    assert_eq!((defaults.mode, defaults.pacing, defaults.payload_size), (Mode::Slice, Pacing::Narrow, 1432));

    let keys = "input_format = 'rfc9134'\npayload_size = 64\npacing = 'wide'\ndelay = '150us'\nrate = 59.94\n\
                reorder_window = '3ms'\nmax_rate = '2Gb/s'\nconstant_packets = true\ntimestamps = 'per-field'";
    let set = parse(&format!("{GOOD}{keys}")).unwrap().streams[0].settings();
    assert_eq!((set.payload_size, set.pacing, set.timestamps), (64, Pacing::Wide, Timestamps::PerField));
    assert_eq!((set.delay, set.reorder_window, set.max_rate), (150_000, 3_000_000, Some(2_000_000_000)));
    assert_eq!((set.rate.unwrap().to_string().as_str(), set.constant_packets), ("60000/1001", true));
}

#[test]
fn a_stream_reads_the_same_from_json() {
    let json = r#"{"name": "caméra", "mode": "slice", "delay": "1ms", "payload_size": 1200,
        "input": [{"port": "studio", "address": "239.1.1.1:5004"}],
        "output": [{"port": "wan", "address": "239.2.1.1:5004"}]}"#;
    let toml = parse(&format!("{GOOD}delay = '1ms'\npayload_size = 1200")).unwrap();
    let mut stream: Stream = serde_json::from_str(json).unwrap();
    stream.table = serde_json::from_str(json).unwrap();
    assert_eq!(stream, toml.streams[0]);
}

#[test]
fn errors_show_the_line_and_the_fix() {
    let mode = r#"mode = "slice""#;
    let second = |name: &str, input: &str, output: &str| {
        format!(
            "{mode}\n[[stream]]\nname = '{name}'\ninput = [{{ port = 'studio', address = '{input}' }}]\n\
             output = [{{ port = 'wan', address = '{output}' }}]\n{mode}"
        )
    };
    let cases = [
        ("workers", "wrokers", 2, "did you mean `workers`?"),
        ("[0]", "[0, 0]", 2, "listed twice"),
        ("[0]", "[99999]", 2, "no core 99999"),
        ("[0]", "0", 2, "square brackets"),
        ("[[stream]]", "[[streams]]", 13, "did you mean `stream`?"),
        ("[[stream]]", "[stream]", 13, "write [[stream]]"),
        (r#"name = "wan""#, r#"name = "studio""#, 9, "two ports are named `studio`"),
        ("17:0A.1", "17:00", 10, "is not a device"),
        ("17:0A.1", "net_pcap0", 10, "its own number"),
        ("17:0A.1", "net_pcap1,tx_pcap=./in.pcap", 10, "would overwrite"),
        ("/24", "", 11, "192.0.2.10/24"),
        ("/24\"", "/24\"\ngateway = '192.0.2.1'", 12, "outside 198.51.100.10/24"),
        (r#"port = "wan""#, r#"port = "wna""#, 16, "did you mean `wan`?"),
        ("239.2.1.1:5004", "239.2.1.1", 16, "UDP port"),
        ("239.2.1.1:5004\"", "239.2.1.1:5004\", dscp = 64", 16, "from 0 to 63"),
        (mode, "", 13, "needs the key `mode`"),
        (mode, "mode = 'Slices'", 17, "slice"),
        (mode, "mode = “slice”", 17, "plain \" marks"),
        (mode, "mode = 'slice'\npayload_size = 63", 18, "from 64 to 8936"),
        (mode, "mode = 'slice'\npayload_size = 1457", 18, "set `payload_size` to 1456 or less"),
        (mode, "mode = 'slice'\ndelay = 2", 18, "ms"),
        (mode, "mode = 'slice'\ndelay = 2ms", 18, "quote"),
        (mode, &second("caméra", "239.1.1.2:5004", "239.2.1.2:5004"), 19, "two streams are named"),
        (
            mode,
            &second("b", "239.1.1.2:5004", "239.2.1.1:5004"),
            21,
            "stream `caméra` sends to 239.2.1.1:5004",
        ),
    ];
    for (from, to, line, fix) in cases {
        let error = parse(&GOOD.replace(from, to)).expect_err(to);
        let headline = error.lines().next().unwrap();
        assert!(
            headline.starts_with(&format!("site/a.toml:{line}:")) && headline.contains(fix),
            "{to}\n{error}"
        );
    }
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let windows = GOOD.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let files = [
        marked.clone().into_bytes(),
        GOOD.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        windows.chars().map(|letter| letter as u8).collect(),
    ];
    for bytes in files {
        assert_eq!(load(&bytes).unwrap().streams, parse(GOOD).unwrap().streams);
    }
}

#[test]
fn limits_are_enforced() {
    let with_streams = |count: usize| {
        let stream = |number| {
            let flow = format!("[{{ port = 'studio', address = '239.0.0.1:{number}' }}]");
            format!("[[stream]]\nname = '{number}'\nmode = 'slice'\ninput = {flow}\noutput = {flow}\n")
        };
        parse(&(GOOD.to_owned() + &(1..count).map(stream).collect::<String>()))
    };
    assert_eq!(with_streams(1024).unwrap().streams.len(), 1024);
    assert!(with_streams(1025).unwrap_err().contains("at most 1024 streams"));
    assert!(load(format!("{GOOD}#{}", "-".repeat(1 << 20)).as_bytes()).unwrap_err().contains("1 MiB"));
    assert!(load(b"").unwrap_err().contains("add a [[port]]"));
}
