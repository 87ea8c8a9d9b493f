//! A test source and a checking sink on any DPDK port. Neither speaks ARP or IGMP.

use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use config::Config;
use dpdk::{Pool, RxQueue, TxQueue};
use engine::{Mode, Nanos};
use model::PortReport;
use serde::Serialize;
use tracing::warn;
use worker::{BURST, OpenPort, Setup, WantedFlow};

use crate::card::{TestCard, flow_of};
use crate::checker::{Checker, Verdict};
use crate::error::Error;
use crate::generator::Generator;

const LINK_TIMEOUT: Duration = Duration::from_secs(10);
/// The time that the last packets are given to leave the port.
const LINGER: Duration = Duration::from_millis(200);

/// A DPDK port that sends or checks a test card.
pub struct TestPort {
    rx: RxQueue,
    tx: TxQueue,
    pool: Pool,
    open: OpenPort,
    report: PortReport,
    second_leg: Option<SocketAddrV4>,
}

/// What [`TestPort::generate`] has sent.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Generated {
    /// How long it sent for.
    pub seconds: f64,
    /// Packets sent, on all legs.
    pub packets: u64,
    /// Pictures sent, in all the streams together.
    pub pictures: u64,
    /// The rate of JPEG XS bytes that the port took, each counted once.
    pub gigabits_per_second: f64,
}

/// What [`TestPort::receive`] has found.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// The counts of packets and pictures, on all legs together.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The flows that brought nothing, or clearly fewer pictures than another flow.
    pub flows_incomplete: usize,
    /// How much further a flow was behind its timestamps at the end than at its best, for the worst flow. It
    /// compares the earliest pictures of each half second, so a passing stall does not count.
    pub latency_growth_ns: Nanos,
}

impl TestPort {
    /// Starts DPDK and the device, and moves the calling thread to `core`, which is by default the last.
    pub fn open(device: &str, core: Option<usize>, eal_arguments: &[String]) -> Result<Self, Error> {
        let workers = core.map(|core| format!("dpdk.workers = [{core}]\n")).unwrap_or_default();
        let text =
            format!("{workers}port = [{{ name = 'test', device = {device:?}, launch_time = 'software' }}]");
        let mut setup =
            Setup::open_idle(&Config::parse(&text, Path::new("the command line"))?, eal_arguments)?;
        let (worker, mut open) = (setup.workers.remove(0), setup.ports.remove(0));
        dpdk::confine_thread(&[worker.core]).map_err(Error::Affinity)?;
        let (rx, tx) = open.idle_rx.pop().zip(open.idle_tx.pop()).ok_or(Error::NoQueue)?;
        Ok(Self { rx, tx, pool: worker.pool, open, report: setup.port_reports.remove(0), second_leg: None })
    }

    /// Makes every stream an ST 2022-7 pair. `first_flow` is the first stream's destination on the second leg.
    pub fn set_second_leg(&mut self, first_flow: SocketAddrV4) {
        self.second_leg = Some(first_flow);
    }

    fn legs(&self, first_flow: SocketAddrV4) -> Vec<SocketAddrV4> {
        [first_flow].into_iter().chain(self.second_leg).collect()
    }

    /// Sends whole pictures at `bits_per_second` in all, or as fast as the port takes them if that is less.
    /// `flows` is the first stream's destination and the number of streams.
    pub fn generate(
        &mut self,
        card: &TestCard,
        mode: Mode,
        flows: (SocketAddrV4, usize),
        bits_per_second: f64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> Result<Generated, Error> {
        let waiting = Instant::now();
        while !self.open.read_link(waiting.elapsed().as_nanos() as Nanos, &mut self.report)
            && !stop.load(Acquire)
        {
            if waiting.elapsed() > LINK_TIMEOUT {
                return Err(Error::LinkDown);
            }
            std::thread::sleep(LINGER);
        }
        let legs = self.legs(flows.0);
        if self.open.facts.is_on_network && legs.iter().any(|leg| !leg.ip().is_multicast()) {
            warn!(
                "this command uses no ARP, so it sends a unicast address to every host on the link; use a direct cable"
            );
        }
        let bits_per_second = bits_per_second * legs.len() as f64;
        let mut generator = Generator::new(card, mode, &legs, flows.1, self.open.facts.mac, self.pool);
        let (mut burst, started) =
            (Vec::with_capacity(if bits_per_second < 1e9 { 1 } else { BURST }), Instant::now());
        let mut last_taken = Duration::ZERO;
        loop {
            let elapsed = started.elapsed();
            let finishing = elapsed >= duration || stop.load(Acquire);
            if burst.is_empty() && generator.bytes as f64 * 8.0 <= bits_per_second * elapsed.as_secs_f64() {
                generator.fill(&mut burst, finishing);
            }
            let is_idle = burst.is_empty();
            let taken = self.tx.transmit(&mut burst, BURST);
            if is_idle || taken > 0 {
                last_taken = elapsed;
            }
            if taken == 0 {
                // The verifier may be waiting for this very core.
                std::thread::yield_now();
            }
            if elapsed - last_taken > LINK_TIMEOUT {
                return Err(Error::PortBlocked);
            }
            if finishing && burst.is_empty() && generator.is_between_pictures() {
                break;
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        std::thread::sleep(LINGER);
        let Generator { packets, pictures, bytes, .. } = generator;
        let [pictures, bytes] = [pictures, bytes].map(|count| count / legs.len() as u64);
        Ok(Generated { seconds, packets, pictures, gigabits_per_second: bytes as f64 * 8e-9 / seconds })
    }

    /// Works as [`receive`](Self::receive), and returns only the counts.
    pub fn verify(
        &mut self,
        card: &TestCard,
        flows: (SocketAddrV4, usize),
        sample: u64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> Verdict {
        self.receive(card, flows, sample, duration, stop).verdict
    }

    /// Receives the streams in `flows`. It compares one picture in `sample`, and follows all the sequence numbers.
    pub fn receive(
        &mut self,
        card: &TestCard,
        flows: (SocketAddrV4, usize),
        sample: u64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> Verified {
        let legs = self.legs(flows.0);
        let each = legs.iter().flat_map(|&leg| (0..flows.1).map(move |stream| flow_of(leg, stream)));
        self.open.receive_flows(&Vec::from_iter(each.map(WantedFlow::to)), &mut self.report);
        let (mut checker, mut burst) =
            (Checker::new(card, &legs, flows.1, sample), Vec::with_capacity(BURST));
        let started = Instant::now();
        while started.elapsed() < duration && !stop.load(Acquire) {
            if self.rx.receive(&mut burst) == 0 {
                // The generator may be waiting for this very core.
                std::thread::yield_now();
            }
            burst.drain(..).for_each(|packet| checker.take(&packet));
        }
        let (flows_incomplete, latency_growth_ns) = (checker.incomplete_flows(), checker.latency_growth());
        Verified { verdict: checker.verdict, flows_incomplete, latency_growth_ns }
    }
}
