//! Writes configurations, and runs `xsgate run` until its recordings hold what a test waits for.

pub(crate) mod http;
pub(crate) mod namespace;
pub(crate) mod wan;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use http::Http;
use serde_json::{Value, json};

use crate::common::pcap::{self, Record};
use crate::common::{self, Scratch};

/// Only a test that is about to fail waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);
const HUGEPAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";

pub(crate) const NO_HUGEPAGES: &str = "dpdk.hugepages = 'off'\n";
pub(crate) const FLOW_IN: &str = "239.1.0.1:5004";
pub(crate) const LISTEN: &str = "control.listen = '127.0.0.1:0'\n";
pub(crate) const OTHER_IN: &str = "239.1.0.2:5004";
pub(crate) const SECOND_LEG: &str = OTHER_IN;
pub(crate) const OTHER_SSRC: u32 = 77;
pub(crate) const FLOW_OUT: &str = "239.2.0.1:5004";

pub(crate) fn flow(group: u8, number: usize) -> String {
    format!("239.{group}.0.1:{}", 5004 + 2 * number)
}

pub(crate) fn port(name: &str, device: &str) -> String {
    format!("[[port]]\nname = '{name}'\ndevice = '{device}'\n")
}

/// The port `in` replays in.pcap, and the port `out` records to out.pcap.
pub(crate) fn file_ports() -> String {
    port("in", "net_pcap0,rx_pcap=in.pcap") + &port("out", "net_pcap1,tx_pcap=out.pcap")
}

/// Flows are pairs of port and address. `keys` are lines of TOML.
pub(crate) fn stream(name: &str, inputs: &[(&str, &str)], outputs: &[(&str, &str)], keys: &str) -> String {
    let list = |flows: &[(&str, &str)]| {
        let tables =
            flows.iter().map(|(port, address)| format!("{{ port = '{port}', address = '{address}' }}"));
        tables.collect::<Vec<_>>().join(", ")
    };
    format!("[[stream]]\nname = '{name}'\ninput = [{}]\noutput = [{}]\n{keys}\n", list(inputs), list(outputs))
}

/// Adds keys to the table of the input or output that has this address.
pub(crate) fn with_keys(config: &str, flow: &str, keys: &str) -> String {
    let (address, comma) = (format!("address = '{flow}'"), if keys.is_empty() { "" } else { ", " });
    assert!(config.contains(&address));
    config.replace(&address, &format!("{address}{comma}{keys}"))
}

/// One stream between the file ports.
pub(crate) fn simple_config(keys: &str) -> String {
    format!("{NO_HUGEPAGES}{}{}", file_ports(), stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], keys))
}

/// A gateway that listens, and whose port `in` plays the small card for ever, to `FLOW_IN` and from another sender
/// to `OTHER_IN`. Its stream `cam` takes the first. `keys` are lines of TOML.
pub(crate) fn looping(scratch: &Scratch, keys: &str) -> String {
    // At the usual size each burst would be whole pictures, and no change would ever come in the middle of one.
    let card =
        packed(scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50 --payload-size 1000");
    let other =
        readdressed(&card, OTHER_IN).iter().map(|record| record.edited(|it| it.ssrc = OTHER_SSRC)).collect();
    pcap::write(&scratch.path("in.pcap"), &interleaved(&[card, other]));
    let ports = port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1") + &port("out", "net_null0");
    let cam = stream("cam", &[("in", FLOW_IN)], &[("out", FLOW_OUT)], "mode = 'slice'\npacing = 'off'");
    format!("{NO_HUGEPAGES}{LISTEN}{keys}{ports}{cam}")
}

pub(crate) fn small_card(scratch: &Scratch, repeat: usize) -> Vec<Record> {
    packed(scratch, &common::testcard("180p.jxs"), &format!("--mode codestream --rate 50 --repeat {repeat}"))
}

/// The port `in` repeats eight pictures for ever, as fast as they are paced.
pub(crate) fn endless_card(scratch: &Scratch) -> String {
    long_card(scratch, 1)
}

/// As `endless_card`, but the timestamps and sequence numbers start again only after so many repeats.
pub(crate) fn long_card(scratch: &Scratch, repeat: usize) -> String {
    pcap::write(&scratch.path("in.pcap"), &small_card(scratch, repeat));
    format!("{NO_HUGEPAGES}{}", port("in", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1"))
}

pub(crate) fn host(name: &str, device: &str, address: &str) -> String {
    format!("{}address = '{address}/24'\n", port(name, device))
}

/// An unpaced stream from the port `in` to the port `out`, for the HTTP API.
pub(crate) fn table(input: &str, output: &str, mode: &str) -> Value {
    let (input, output) =
        (json!([{ "port": "in", "address": input }]), json!([{ "port": "out", "address": output }]));
    json!({ "input": input, "output": output, "mode": mode, "pacing": "off" })
}

/// The first packets of a recording that is long enough to hold the small card several times.
pub(crate) fn record(http: &Http, stream: &str, side: &str) -> Vec<Record> {
    const PACKETS: usize = 1500;
    let path = format!("{}/recording?seconds=0.02&side={side}", http::stream_path(stream));
    let recordings = std::iter::repeat_with(|| pcap::parse(&http.send("POST", &path, "").is(200, "").body));
    recordings.take(500).find(|records| records.len() >= PACKETS).expect("a stream that flows")[..PACKETS]
        .to_vec()
}

/// Requires every picture between the first and the last to be the small card's, exactly and in turn.
#[track_caller]
pub(crate) fn assert_card(scratch: &Scratch, records: &[Record]) {
    let card = pcap::data(&packed(scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50"));
    let mut ends =
        records.iter().enumerate().filter(|(_, record)| record.packet().marker).map(|(index, _)| index + 1);
    let data = pcap::data(&records[ends.next().unwrap()..ends.next_back().unwrap()]);
    let from =
        |picture: usize| data.iter().eq(card.iter().cycle().skip(picture * card.len() / 8).take(data.len()));
    assert!(data.len() > card.len() && (0..8).any(from));
}

/// As `assert_card`, for the JPEG XS bytes of a long card, whose boxes differ in their time codes. Returns the pictures.
#[track_caller]
pub(crate) fn assert_long_card(data: &[u8]) -> usize {
    const BOXES: usize = 60;
    let card = fs::read(common::testcard("180p.jxs")).unwrap();
    let (size, start) = (card.len() / 8, data.windows(4).position(|it| it == b"jpvs").unwrap() - 4);
    let pictures = data[start..].chunks_exact(BOXES + size).map(|picture| &picture[BOXES..]);
    let numbers = Vec::from_iter(pictures.map(|picture| card.chunks(size).position(|it| it == picture)));
    let is_in_turn = |pair: &[Option<usize>]| pair[0].is_some_and(|it| Some((it + 1) % 8) == pair[1]);
    assert!(numbers.len() > 8 && numbers.windows(2).all(is_in_turn), "{numbers:?}");
    numbers.len()
}

/// The packets that `xsgate pack` makes of some codestreams, sent to `FLOW_IN`.
pub(crate) fn packed(scratch: &Scratch, source: &Path, flags: &str) -> Vec<Record> {
    readdressed(&pcap::read(&scratch.pack(source, "packed.pcap", flags)), FLOW_IN)
}

pub(crate) fn readdressed(records: &[Record], flow: &str) -> Vec<Record> {
    records.iter().map(|record| record.with_destination(flow)).collect()
}

pub(crate) fn sent_to(records: &[Record], flow: &str) -> Vec<Record> {
    let flow = flow.parse().unwrap();
    records.iter().filter(|record| record.is_udp() && record.destination() == flow).cloned().collect()
}

/// One packet of each flow in turn.
pub(crate) fn interleaved(flows: &[Vec<Record>]) -> Vec<Record> {
    let longest = flows.iter().map(Vec::len).max().unwrap_or(0);
    (0..longest).flat_map(|index| flows.iter().filter_map(move |flow| flow.get(index).cloned())).collect()
}

pub(crate) fn markers(records: &[Record]) -> usize {
    // RTCP has the same bit set.
    records.iter().filter(|record| record.is_udp() && matches!(record.rtp()[1], 128..200 | 208..)).count()
}

/// The cores that this process may use.
pub(crate) fn cores() -> Vec<usize> {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap();
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse::<usize>().unwrap()..=last.parse().unwrap()
    };
    list.trim().split(',').flat_map(range).collect()
}

/// The line that asks for two workers, or `None` if the test must be skipped.
pub(crate) fn two_workers() -> Option<String> {
    if let [.., first, second] = cores()[..] {
        return Some(format!("dpdk.workers = [{first}, {second}]\n"));
    }
    common::skip("needs two cores");
    None
}

/// Makes sure that this many 2 MB pages are free, which needs root if they are not.
pub(crate) fn hugepages(wanted: usize) -> bool {
    let file = |name| Path::new(HUGEPAGES).join(name);
    let count = |name| fs::read_to_string(file(name)).map_or(0, |text| text.trim().parse::<usize>().unwrap());
    let missing = wanted.saturating_sub(count("free_hugepages"));
    if missing > 0 {
        let _ = fs::write(file("nr_hugepages"), (count("nr_hugepages") + missing).to_string());
        if count("free_hugepages") < wanted {
            common::skip(&format!("needs {wanted} free hugepages, or root to reserve them"));
            return false;
        }
    }
    true
}

/// A running `xsgate run`, killed if the test fails.
pub(crate) struct Gateway {
    child: Child,
    folder: PathBuf,
}

impl Gateway {
    /// Returns once the gateway has said that it is ready.
    pub(crate) fn start(scratch: &Scratch, config: &str) -> Self {
        Self::start_with(Command::new(common::BINARY), scratch, config)
    }

    /// `launcher` must pass its arguments on to the binary and, for signals to reach that, replace itself with it.
    pub(crate) fn start_with(mut launcher: Command, scratch: &Scratch, config: &str) -> Self {
        launcher
            .arg("run")
            .arg(scratch.write("gateway.toml", config))
            .arg("--report")
            .arg(scratch.path("report.json"));
        Self::spawn(launcher, scratch)
    }

    /// Of a configuration that has `LISTEN`.
    pub(crate) fn serving(scratch: &Scratch, config: &str) -> (Self, Http) {
        let gateway = Self::start(scratch, config);
        let http = gateway.http();
        (gateway, http)
    }

    pub(crate) fn spawn(mut launcher: Command, scratch: &Scratch) -> Self {
        launcher.stdout(Stdio::null()).stderr(File::create(scratch.path("log")).unwrap());
        let mut gateway = Self { child: launcher.spawn().unwrap(), folder: scratch.folder().into() };
        gateway.wait_until("it is ready", |gateway| gateway.log().contains("ready"));
        gateway
    }

    pub(crate) fn url(&self) -> String {
        self.log().split_once("listening on ").unwrap().1.split(['\n', '"']).next().unwrap().to_owned()
    }

    pub(crate) fn http(&self) -> Http {
        Http::at(self.url().split_once("://").unwrap().1)
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn resident_kilobytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub(crate) fn signal(&self, signal: &str) {
        common::run(Command::new("sh").args(["-c", &format!("kill -s {signal} {}", self.id())])).ok();
    }

    /// Until its count of whole pictures has risen twice, so that some came after this was called.
    pub(crate) fn wait_for_more_pictures(&mut self, http: &Http, stream: &str) {
        for _ in 0..2 {
            let before = http.stream(stream)["pictures_ok"].as_u64();
            self.wait_until("pictures pass", |_| http.stream(stream)["pictures_ok"].as_u64() > before);
        }
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.join("log")).unwrap()
    }

    pub(crate) fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        let started = Instant::now();
        while !condition(self) {
            let ended = self.child.try_wait().unwrap();
            assert!(ended.is_none(), "the gateway ended with {ended:?} before {what}\n{}", self.log());
            assert!(started.elapsed() < TIMEOUT, "gave up waiting until {what}\n{}", self.log());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub(crate) fn wait_for_pictures(&mut self, recording: &str, pictures: usize) {
        let path = self.folder.join(recording);
        self.wait_until(&format!("{recording} holds {pictures} pictures"), |_| {
            let file = fs::read(&path).unwrap_or_default();
            file.len() > 24 && markers(&pcap::parse(&file)) >= pictures
        });
    }

    /// Requires a clean exit with every buffer back in its pool, and returns the report.
    pub(crate) fn stop(mut self, signal: &str) -> Value {
        self.signal(signal);
        let status = self.child.wait().unwrap();
        assert_eq!(status.code(), Some(0), "{}", self.log());
        let report = common::read_json(&self.folder.join("report.json"));
        // AF_XDP's driver keeps the buffers that are in its rings.
        let xdp_ports =
            report["ports"].as_array().unwrap().iter().filter(|port| port["driver"] == "net_af_xdp");
        assert!(report["mbufs_leaked"].as_u64().unwrap() <= 8192 * xdp_ports.count() as u64, "{report:#}");
        report
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Replays `input` from in.pcap until out.pcap holds `pictures`. Returns that, and the report.
pub(crate) fn replay(
    scratch: &Scratch,
    config: &str,
    input: &[Record],
    pictures: usize,
) -> (Vec<Record>, Value) {
    pcap::write(&scratch.path("in.pcap"), input);
    let mut gateway = Gateway::start(scratch, config);
    gateway.wait_for_pictures("out.pcap", pictures);
    let report = gateway.stop("TERM");
    (pcap::read(&scratch.path("out.pcap")), report)
}

/// The output and the stream's report, from `convert` and from `run`, which must agree.
pub(crate) fn through_both(
    input: &[Record],
    mode: &str,
    paired: bool,
    pictures: usize,
) -> (Vec<Record>, Value) {
    let scratch = Scratch::new();
    let legs = [("in", FLOW_IN), ("in", SECOND_LEG)];
    let keys = format!("mode = '{mode}'\npacing = 'off'\nreorder_window = '50ms'");
    let stream = stream("cam", &legs[..1 + usize::from(paired)], &[("out", FLOW_OUT)], &keys);
    let (live, live_report) =
        replay(&scratch, &format!("{NO_HUGEPAGES}{}{stream}", file_ports()), input, pictures);

    let report = scratch.path("offline.json");
    let merge = if paired { format!("--merge {FLOW_IN},{SECOND_LEG}") } else { String::new() };
    let flags = format!("--to {mode} --reorder-window 50ms --report {} {merge}", report.display());
    let offline = pcap::read(&scratch.convert(&scratch.path("in.pcap"), "offline.pcap", &flags));
    let report = common::read_json(&report)["streams"][0].clone();
    assert!(live.iter().map(Record::rtp).eq(offline.iter().map(Record::rtp)), "{report}\n{live_report}");
    for key in ["pictures_ok", "pictures_damaged", "packets_lost", "packets_out", "bytes_in"] {
        assert_eq!(report[key], live_report["streams"][0][key], "{key}");
    }
    (offline, report)
}

#[track_caller]
pub(crate) fn assert_same_pictures(input: &[Record], mode: &str, paired: bool, clean: &[Record]) -> Value {
    let pictures = markers(clean);
    let (output, report) = through_both(input, mode, paired, pictures);
    assert!(pcap::data(&output) == pcap::data(clean), "{report:#}");
    let packets: Vec<_> = output.iter().map(Record::packet).collect();
    assert!(packets.windows(2).all(|pair| pair[1].sequence == pair[0].sequence.wrapping_add(1) && pair[1].t));
    assert_eq!((&report["pictures_ok"], &report["packets_lost"]), (&pictures.into(), &0.into()));
    report
}
