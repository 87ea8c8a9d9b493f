//! Tests two ports that a cable joins, through a real gateway.
//!
//! The test card enters by a ring port, crosses the cable as slices, and is checked at another ring port.

mod findings;
mod launch;
mod signal;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Release;
use std::thread;
use std::time::{Duration, Instant};

use config::Config;
use host::Finding;
use model::{GatewayHandle, Latency, PortReport, Side};
use serde::Serialize;
use supervisor::Gateway;

pub use self::launch::LaunchError;
use self::signal::{Lane, Signal};
use crate::card::TestCard;
use crate::error::Error;

/// The ports under test come first in the configuration.
const PORTS: [&str; 2] = ["a", "b"];
const SOURCE: usize = 2;
const SINK: usize = 3;
const LINK_TIMEOUT: Duration = Duration::from_secs(10);
/// The two ends of a link do not start to pass frames at the same moment.
const LINK_SETTLING: Duration = Duration::from_millis(500);
/// How long a group may take to bring a picture, and the gateway to publish its last counts.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);
const GROUP_CHANGES: usize = 4;
/// Packets at this rate are 200 µs apart, so that none waits for another on the cable.
const PROBE_BITS_PER_SECOND: f64 = 57e6;

/// A test of two ports, ready to run.
pub struct SelfTest {
    /// The configuration without its streams.
    tables: String,
    card: TestCard,
    duration: Duration,
}

/// What a [`SelfTest`] has measured. A measurement is absent if an earlier one showed that it cannot be made.
#[derive(Default, Serialize)]
#[non_exhaustive]
pub struct SelfTestReport {
    /// The two ports, as they were at the end.
    pub ports: Vec<PortReport>,
    /// How often a link went down after both had come up.
    pub link_losses: u64,
    /// One unpaced stream as fast as it goes: from the first port to the second, and then back.
    pub rate: Vec<Crossing>,
    /// A paced ST 2022-7 pair in real time.
    pub loss: Option<Crossing>,
    /// A stream that ran on while another changed its group.
    pub group_change: Option<GroupChange>,
    /// How far from their due times packets arrived.
    pub launch: Option<LaunchError>,
    /// The worker's stalls during that measurement.
    pub stalls_ns: Option<Latency>,
    /// The verdict on each measurement.
    pub findings: Vec<Finding>,
}

/// What became of one stream that crossed the cable.
#[derive(Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Crossing {
    /// The packets that were to cross, on all legs.
    pub packets: u64,
    /// Those that did not arrive whole.
    pub packets_lost: u64,
    /// Those that arrived more than once.
    pub packets_repeated: u64,
    /// The pictures sent.
    pub pictures: u64,
    /// Those that came back byte for byte.
    pub pictures_exact: u64,
    /// The rate of JPEG XS bytes, each counted once.
    pub gigabits_per_second: f64,
}

/// What live changes of one stream's group did.
#[derive(Serialize)]
#[non_exhaustive]
pub struct GroupChange {
    /// For each change, the time until a whole picture had crossed, or `None` if none did.
    pub first_picture_ns: Vec<Option<u64>>,
    /// The stream that did not change.
    pub other_stream: Crossing,
}

impl SelfTest {
    /// `devices` and `launch_time` are written as in a configuration. Each measurement lasts for `duration`.
    pub fn new(
        devices: [&str; 2],
        launch_time: &str,
        core: Option<usize>,
        card: TestCard,
        duration: Duration,
    ) -> Self {
        let mut tables = core.map(|core| format!("dpdk.workers = [{core}]\n")).unwrap_or_default();
        // Without UDP checksums, the other leg of a pair would hide corruption.
        for ((name, device), host) in PORTS.into_iter().zip(devices).zip(1..) {
            tables += &format!(
                "[[port]]\nname = '{name}'\ndevice = {device:?}\naddress = '192.0.2.{host}/24'\n\
                 launch_time = {launch_time:?}\nudp_checksum = 'always'\n"
            );
        }
        tables += "[[port]]\nname = 'source'\ndevice = 'net_ring_source'\n";
        tables += "[[port]]\nname = 'sink'\ndevice = 'net_ring_sink'\n";
        Self { tables, card, duration }
    }

    /// The configuration that the gateway starts with. Its pool is large enough for every measurement.
    pub fn config(&self) -> Result<Config, Error> {
        self.config_with(&[crossing(0, PORTS, 2, "narrow"), crossing(1, PORTS, 2, "narrow")].concat())
    }

    fn config_with(&self, streams: &str) -> Result<Config, Error> {
        Ok(Config::parse(&format!("{}{streams}", self.tables), Path::new("the command line"))?)
    }

    /// Starts DPDK and makes every measurement, unless `stop` is set first.
    pub fn run(&self, eal_arguments: &[String], stop: &AtomicBool) -> Result<SelfTestReport, Error> {
        let mut gateway = Gateway::start(&self.config()?, eal_arguments)?;
        let source = gateway.port_mut(SOURCE).idle_tx.pop().ok_or(Error::NoQueue)?;
        let sink = gateway.port_mut(SINK).idle_rx.pop().ok_or(Error::NoQueue)?;
        let signal = Signal { source, sink, pool: gateway.pool(0), stop };
        let (run, is_done) = (Run { test: self, gateway: gateway.handle(), signal }, AtomicBool::new(false));
        let measured = thread::scope(|scope| {
            let measuring = scope.spawn(|| {
                let measured = run.measure();
                is_done.store(true, Release);
                measured
            });
            gateway.supervise(None, &is_done);
            // This also ends any request that the measurements are waiting on.
            let ports = gateway.stop().map(|mut report| report.ports.drain(..PORTS.len()).collect());
            (ports, measuring.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let mut report = SelfTestReport { ports: measured.0?, ..measured.1? };
        report.findings = findings::judge(&report, self.card.bits_per_second());
        Ok(report)
    }
}

/// The streams that take lane `number` across the cable and back to codestream mode. Each lane has groups of its own.
fn crossing(number: u8, [from, to]: [&str; 2], legs: u8, pacing: &str) -> String {
    let on_cable = |port, more| {
        let leg = |leg| format!("{{ port = '{port}', address = '{}'{more} }}", Lane::on_cable(number, leg));
        Vec::from_iter((0..legs).map(leg)).join(", ")
    };
    let (sent, received, flow) = (on_cable(from, ", ttl = 1"), on_cable(to, ""), Lane::on_rings(number));
    format!(
        "[[stream]]\nname = 'send {number}'\nmode = 'slice'\npacing = '{pacing}'\n\
         input = [{{ port = 'source', address = '{flow}' }}]\noutput = [{sent}]\n\
         [[stream]]\nname = 'receive {number}'\nmode = 'codestream'\npacing = 'off'\n\
         input = [{received}]\noutput = [{{ port = 'sink', address = '{flow}' }}]\n"
    )
}

/// The measurements, on a thread of their own.
struct Run<'a> {
    test: &'a SelfTest,
    gateway: GatewayHandle,
    signal: Signal<'a>,
}

impl Run<'_> {
    fn measure(mut self) -> Result<SelfTestReport, Error> {
        let (mut report, real_time) = (SelfTestReport::default(), self.test.card.bits_per_second());
        let are_up = || self.gateway.report().ports.iter().all(|port| port.link_up);
        if !self.signal.play(&mut [], LINK_TIMEOUT, |_| are_up())? {
            return Ok(report);
        }
        self.signal.play(&mut [], LINK_SETTLING, |_| false)?;
        let earlier_losses = self.link_losses();
        for (number, ports) in [(2, PORTS), (3, [PORTS[1], PORTS[0]])] {
            report.rate.push(self.cross(number, &crossing(number, ports, 1, "off"), f64::INFINITY)?);
        }
        if report.rate[0].packets_lost < report.rate[0].packets {
            report.loss = Some(self.cross(4, &crossing(4, PORTS, 2, "narrow"), real_time)?);
            report.group_change = Some(self.change_groups(5)?);
            report.launch = self.time_launches(6 + GROUP_CHANGES as u8)?;
            report.stalls_ns = self.gateway.report().stalls_ns;
        }
        report.link_losses = self.link_losses() - earlier_losses;
        Ok(report)
    }

    fn link_losses(&self) -> u64 {
        self.gateway.report().ports.iter().map(|port| port.link_losses).sum()
    }

    fn lane(&self, number: u8, bits_per_second: f64) -> Lane {
        Lane::new(number, &self.test.card, self.signal.pool, bits_per_second)
    }

    /// Gives the gateway these streams in place of its own, while `lanes` play on.
    fn set_streams(&mut self, streams: &str, lanes: &mut [&mut Lane]) -> Result<(), Error> {
        let (config, gateway) = (self.test.config_with(streams)?, &self.gateway);
        self.signal.play_during(lanes, || gateway.apply(config))?.map_err(Error::Change)
    }

    fn cross(&mut self, number: u8, streams: &str, bits_per_second: f64) -> Result<Crossing, Error> {
        self.set_streams(streams, &mut [])?;
        let mut lane = self.lane(number, bits_per_second);
        self.signal.play(&mut [&mut lane], self.test.duration, |_| false)?;
        self.finish(&mut lane)
    }

    /// Ends a lane after a whole picture, and waits until everything that was sent is accounted for.
    fn finish(&mut self, lane: &mut Lane) -> Result<Crossing, Error> {
        let (gateway, gigabits_per_second) = (&self.gateway, lane.finish() * 1e-9);
        let count = |lane: &Lane| {
            let report = gateway.report();
            let [send, receive] =
                ["send", "receive"].map(|role| report.stream(&format!("{role} {}", lane.number)));
            let (send, receive) = send.zip(receive)?;
            let refused: u64 = send.outputs.iter().map(|output| output.packets_dropped).sum();
            let packets = (send.status.counters.packets_out * send.outputs.len() as u64).max(refused);
            let arrived: u64 = receive.status.legs.iter().map(|leg| leg.packets_in).sum();
            // Sequence numbers show the losses that repeats hide from the counts, but not those at either end.
            let skipped: u64 =
                receive.status.legs.iter().map(|leg| leg.packets_lost.max(leg.dropped_bad_checksum)).sum();
            let packets_lost = packets.saturating_sub(arrived).max(skipped);
            let crossing = Crossing {
                packets,
                packets_lost,
                packets_repeated: (arrived + packets_lost).saturating_sub(packets),
                pictures: lane.pictures_sent(),
                pictures_exact: lane.pictures_exact(),
                gigabits_per_second,
            };
            let is_counted = send.status.counters.pictures_ok == crossing.pictures && arrived == packets;
            Some((crossing, is_counted && lane.is_complete()))
        };
        self.signal.play(&mut [lane], STEP_TIMEOUT, |lanes| count(lanes[0]).is_some_and(|it| it.1))?;
        Ok(count(lane).unwrap_or_default().0)
    }

    /// Lane `number` runs on, while the lanes after it take each other's place.
    fn change_groups(&mut self, number: u8) -> Result<GroupChange, Error> {
        let (real_time, streams) =
            (self.test.card.bits_per_second(), |number| crossing(number, PORTS, 1, "off"));
        self.set_streams(&streams(number), &mut [])?;
        let (mut steady, mut first_picture_ns) = (self.lane(number, real_time), Vec::new());
        for changing in (number + 1..).take(GROUP_CHANGES) {
            self.signal.play(&mut [&mut steady], self.test.duration / GROUP_CHANGES as u32, |_| false)?;
            let started = Instant::now();
            self.set_streams(&(streams(number) + &streams(changing)), &mut [&mut steady])?;
            let lanes = &mut [&mut steady, &mut self.lane(changing, real_time)];
            let has_come = self.signal.play(lanes, STEP_TIMEOUT, |lanes| lanes[1].pictures_exact() > 0)?;
            first_picture_ns.push(has_come.then(|| started.elapsed().as_nanos() as u64));
        }
        Ok(GroupChange { first_picture_ns, other_stream: self.finish(&mut steady)? })
    }

    fn time_launches(&mut self, number: u8) -> Result<Option<LaunchError>, Error> {
        self.set_streams(&launch::stream(number, PORTS), &mut [])?;
        let (mut lane, gateway) = (self.lane(number, PROBE_BITS_PER_SECOND), &self.gateway);
        let record =
            || gateway.capture(launch::STREAM, Side::Input, self.test.duration.min(launch::MAX_DURATION));
        let recording = self.signal.play_during(&mut [&mut lane], record)?.map_err(Error::Record)?;
        Ok(LaunchError::of_recording(&recording.pcap, Lane::on_rings(number)))
    }
}
