//! A test source and a checking sink on any DPDK port. Neither speaks ARP or IGMP.

use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use config::Config;
use dpdk::{Pool, RxQueue, TxQueue};
use engine::Mode;
use serde::Serialize;
use wire::Mac;

use super::{Card, Checker, Generator, Verdict};
use crate::setup::{OpenPort, set_up};
use crate::worker::BURST;

const LINK_WAIT: Duration = Duration::from_secs(10);
/// For the last packets to leave the port, or to be taken by it.
const LINGER: Duration = Duration::from_millis(200);

pub struct TestPort {
    rx: RxQueue,
    tx: TxQueue,
    pool: Pool,
    open: OpenPort,
}

#[derive(Serialize)]
#[non_exhaustive]
pub struct Generated {
    pub seconds: f64,
    pub packets: u64,
    pub pictures: u64,
    /// Of JPEG XS bytes, as far as the port took them.
    pub gigabits_per_second: f64,
}

impl TestPort {
    /// Moves the calling thread to `core`, by default the last.
    pub fn open(device: &str, core: Option<usize>, eal_arguments: &[String]) -> anyhow::Result<Self> {
        let workers = core.map(|core| format!("dpdk.workers = [{core}]\n")).unwrap_or_default();
        let text =
            format!("{workers}port = [{{ name = 'test', device = {device:?}, launch_time = 'software' }}]");
        let mut setup = set_up(&Config::parse(&text, Path::new("the command line"))?, eal_arguments)?;
        let (mut worker, mut open) =
            setup.workers.pop().zip(setup.ports.pop()).context("there is no port")?;
        dpdk::confine_thread(&[worker.core])?;
        let rx = open.idle_rx.pop().or_else(|| Some(worker.sources.pop()?.into_queue()));
        let tx = open.idle_tx.pop().or_else(|| worker.outlets.pop()?.into_queue());
        let (rx, tx) = rx.zip(tx).context("the port has no queue")?;
        Ok(Self { rx, tx, pool: worker.pool, open })
    }

    /// Sends whole pictures at `bits_per_second` in all, or as fast as the port takes them if that is less.
    pub fn generate(
        &mut self,
        card: &Card,
        mode: Mode,
        flows: (SocketAddrV4, usize),
        bits_per_second: f64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> anyhow::Result<Generated> {
        let waiting = Instant::now();
        while !self.open.link_is_up() && !stop.load(Acquire) {
            ensure!(waiting.elapsed() < LINK_WAIT, "the link is down; check the cable");
            std::thread::sleep(LINGER);
        }
        let mut generator = Generator::new(card, mode, flows.0, flows.1, self.open.mac, self.pool);
        let (mut burst, started) =
            (Vec::with_capacity(if bits_per_second < 1e9 { 1 } else { BURST }), Instant::now());
        let mut last_taken = Duration::ZERO;
        loop {
            let elapsed = started.elapsed();
            let finishing = elapsed >= duration || stop.load(Acquire);
            if burst.is_empty() && generator.bytes as f64 * 8.0 <= bits_per_second * elapsed.as_secs_f64() {
                generator.fill(&mut burst, finishing);
            }
            if burst.is_empty() || self.tx.transmit(&mut burst, BURST) > 0 {
                last_taken = elapsed;
            }
            ensure!(elapsed - last_taken < LINK_WAIT, "the port takes no packets; is the other end running?");
            if finishing && burst.is_empty() && generator.is_between_pictures() {
                break;
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        std::thread::sleep(LINGER);
        let Generator { packets, pictures, bytes, .. } = generator;
        Ok(Generated { seconds, packets, pictures, gigabits_per_second: bytes as f64 * 8e-9 / seconds })
    }

    /// Compares one picture in `sample`, and follows the sequence numbers of all.
    pub fn verify(
        &mut self,
        card: &Card,
        flows: (SocketAddrV4, usize),
        sample: u64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> Verdict {
        // Without a filter of its own, a virtual device passes everything.
        let _ = self.open.port.receive_groups(&[Mac::of_group(*flows.0.ip()).0]);
        let (mut checker, mut burst) =
            (Checker::new(card, flows.0, flows.1, sample), Vec::with_capacity(BURST));
        let started = Instant::now();
        while started.elapsed() < duration && !stop.load(Acquire) {
            self.rx.receive(&mut burst);
            burst.drain(..).for_each(|packet| checker.take(packet.frame()));
        }
        checker.verdict
    }
}
