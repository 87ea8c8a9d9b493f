//! A sender, a gateway and a checking receiver in one process, joined by DPDK's ring ports.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use config::Config;
use dpdk::{RxQueue, TxQueue};
use engine::Mode;
use model::Report;
use supervisor::Gateway;
use wire::Mac;
use worker::BURST;

use crate::card::TestCard;
use crate::checker::{Checker, Verdict};
use crate::error::Error;
use crate::generator::Generator;

/// What is sent on a ring port arrives on the same port.
const CONFIG: &str = r#"
dpdk.hugepages = "off"
port = [
  { name = "camera", device = "net_ring0" },
  { name = "link", device = "net_ring1" },
  { name = "monitor", device = "net_ring2" },
]

[[stream]]
name = "to slice"
input = [{ port = "camera", address = "239.1.1.1:5004" }]
output = [{ port = "link", address = "239.2.1.1:5004" }]
mode = "slice"
pacing = "off"

[[stream]]
name = "to codestream"
input = [{ port = "link", address = "239.2.1.1:5004" }]
output = [{ port = "monitor", address = "239.3.1.1:5004" }]
mode = "codestream"
pacing = "off"
"#;
const CAMERA: usize = 0;
const MONITOR: usize = 2;
/// Packets under way at most, so that no ring of 1024 overflows however the threads are scheduled.
const WINDOW: u64 = 768;
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(5);

/// What a demo that succeeded did.
#[non_exhaustive]
pub struct DemoOutcome {
    /// The gateway's final report.
    pub report: Report,
    /// How many pictures were sent. All of them came back unchanged.
    pub pictures: u64,
}

/// The demo's sender and checker.
pub struct DemoSignal {
    generator: Generator,
    checker: Checker,
    camera: TxQueue,
    monitor: RxQueue,
    bits_per_second: f64,
}

impl DemoSignal {
    /// The demo's configuration, with the lines of TOML in `more` before it.
    pub fn config(more: &str) -> Result<Config, config::Error> {
        Config::parse(&format!("{more}\n{CONFIG}"), Path::new("demo"))
    }

    /// Starts a gateway with a configuration from [`config`](Self::config), and joins the signal to its ports.
    pub fn start(config: &Config, card: &TestCard) -> Result<(Gateway, Self), Error> {
        let mut gateway = Gateway::start(config, &[])?;
        let (first, last) = (config.streams[0].inputs[0].address.0, config.streams[1].outputs[0].address.0);
        let signal = Self {
            generator: Generator::new(card, Mode::Codestream, &[first], 1, Mac::default(), gateway.pool(0)),
            checker: Checker::new(card, &[last], 1, 1),
            camera: gateway.port_mut(CAMERA).idle_tx.pop().ok_or(Error::NoQueue)?,
            monitor: gateway.port_mut(MONITOR).idle_rx.pop().ok_or(Error::NoQueue)?,
            bits_per_second: card.bits_per_second(),
        };
        Ok((gateway, signal))
    }

    /// Sends the card in real time, whatever becomes of it, until `stop` is set.
    pub fn play(mut self, stop: &AtomicBool) -> Verdict {
        let (mut unsent, mut arrived) = (Vec::with_capacity(BURST), Vec::with_capacity(BURST));
        let started = Instant::now();
        while !stop.load(Acquire) {
            if self.generator.bytes as f64 * 8.0 < self.bits_per_second * started.elapsed().as_secs_f64() {
                self.generator.fill(&mut unsent, false);
            }
            self.camera.transmit(&mut unsent, BURST);
            while self.monitor.receive(&mut arrived) > 0 {
                arrived.drain(..).for_each(|packet| self.checker.take(&packet));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        self.checker.verdict
    }
}

/// Sends the card again and again for `duration`. `progress` is given the time so far and the number of
/// pictures verified.
pub fn demo(
    card: &TestCard,
    duration: Duration,
    mut progress: impl FnMut(Duration, u64),
) -> Result<DemoOutcome, Error> {
    let (gateway, DemoSignal { mut generator, mut checker, mut camera, mut monitor, .. }) =
        DemoSignal::start(&DemoSignal::config("")?, card)?;
    let (mut unsent, mut arrived) = (Vec::with_capacity(BURST), Vec::with_capacity(BURST));
    let started = Instant::now();
    let mut last_packet = started;
    loop {
        let finishing = started.elapsed() >= duration && generator.packets > 0;
        // As many packets come back as were sent.
        if generator.packets + (BURST as u64) < checker.verdict.packets + WINDOW {
            generator.fill(&mut unsent, finishing);
        }
        camera.transmit(&mut unsent, BURST);
        if monitor.receive(&mut arrived) == 0 {
            // The worker may be waiting for this very core.
            std::thread::yield_now();
        } else {
            last_packet = Instant::now();
        }
        let before = checker.verdict.pictures_exact;
        arrived.drain(..).for_each(|packet| checker.take(&packet));
        let pictures = checker.verdict.pictures_exact;
        if pictures > before {
            progress(started.elapsed(), pictures);
        }
        if finishing && generator.is_between_pictures() && generator.packets == checker.verdict.packets {
            break;
        }
        if last_packet.elapsed() > RECEIVE_TIMEOUT || gateway.has_failed() {
            return Err(Error::PictureMissing(pictures));
        }
    }
    let pictures = generator.pictures;
    if checker.verdict.pictures_exact != pictures {
        return Err(Error::WrongOutput(checker.verdict));
    }
    drop((camera, monitor));
    let report = gateway.stop()?;
    if report.mbufs_leaked == Some(0) {
        Ok(DemoOutcome { report, pictures })
    } else {
        Err(Error::BuffersLeaked)
    }
}
