//! Feeds the test card to the gateway's source port, and checks what comes to its sink port.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::{Duration, Instant};

use dpdk::{Mbuf, Pool, RxQueue, TxQueue};
use engine::Mode;
use wire::Mac;
use worker::BURST;

use crate::card::TestCard;
use crate::checker::Checker;
use crate::error::Error;
use crate::generator::Generator;

/// A lane's packets under way at most. No ring then overflows however slow the host is, so any loss is the link's.
const WINDOW: u64 = 384;
/// Packets that have not come back after this much silence no longer count against the window.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(250);

/// One run of the test card, from its generator to its checker.
pub(super) struct Lane {
    pub(super) number: u8,
    generator: Generator,
    checker: Checker,
    bits_per_second: f64,
    unsent: Vec<Mbuf>,
    started: Instant,
    is_finishing: bool,
    /// The packets that had come back at the last look, and when that number last rose.
    heard: (u64, Instant),
    given_up: u64,
}

impl Lane {
    /// The lane's flow on the two ring ports.
    pub(super) fn on_rings(number: u8) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(233, 252, 0, 1), 5004 + 2 * u16::from(number))
    }

    /// One of its flows on the cable. The groups are from the block for examples (RFC 5771, section 9.2).
    pub(super) fn on_cable(number: u8, leg: u8) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(233, 252, 0, 100 + 2 * number + leg), 5004)
    }

    pub(super) fn new(number: u8, card: &TestCard, pool: Pool, bits_per_second: f64) -> Self {
        let flow = [Self::on_rings(number)];
        Self {
            number,
            generator: Generator::new(card, Mode::Codestream, &flow, 1, Mac::default(), pool),
            checker: Checker::new(card, &flow, 1, 1),
            bits_per_second,
            unsent: Vec::with_capacity(if bits_per_second.is_finite() { 1 } else { BURST }),
            started: Instant::now(),
            is_finishing: false,
            heard: (0, Instant::now()),
            given_up: 0,
        }
    }

    pub(super) fn pictures_sent(&self) -> u64 {
        self.generator.pictures
    }

    pub(super) fn pictures_exact(&self) -> u64 {
        self.checker.verdict.pictures_exact
    }

    /// Has the lane start no further picture, and returns its bit rate until now.
    pub(super) fn finish(&mut self) -> f64 {
        self.is_finishing = true;
        self.generator.bytes as f64 * 8.0 / self.started.elapsed().as_secs_f64()
    }

    /// Whether every picture that was begun has come back.
    pub(super) fn is_complete(&self) -> bool {
        self.generator.is_between_pictures() && self.pictures_exact() == self.pictures_sent()
    }

    /// Sends what is due, and returns how many packets that was.
    fn send(&mut self, queue: &mut TxQueue) -> usize {
        // As many packets come back as were sent.
        let (now, sent, back) = (Instant::now(), self.generator.packets, self.checker.verdict.packets);
        if back > self.heard.0 {
            self.heard = (back, now);
        } else if now - self.heard.1 > SILENCE_TIMEOUT {
            (self.given_up, self.heard.1) = (sent.saturating_sub(back), now);
        }
        let is_due =
            self.generator.bytes as f64 * 8.0 < self.bits_per_second * (now - self.started).as_secs_f64();
        if is_due && sent < back + self.given_up + WINDOW {
            self.generator.fill(&mut self.unsent, self.is_finishing);
        }
        queue.transmit(&mut self.unsent, BURST)
    }
}

pub(super) struct Signal<'a> {
    pub(super) source: TxQueue,
    pub(super) sink: RxQueue,
    pub(super) pool: Pool,
    pub(super) stop: &'a AtomicBool,
}

impl Signal<'_> {
    /// Plays `lanes` until `is_done` says so, or for `timeout`. Returns whether it was the former.
    pub(super) fn play(
        &mut self,
        lanes: &mut [&mut Lane],
        timeout: Duration,
        mut is_done: impl FnMut(&[&mut Lane]) -> bool,
    ) -> Result<bool, Error> {
        let (started, mut arrived) = (Instant::now(), Vec::with_capacity(BURST));
        while !is_done(lanes) {
            if self.stop.load(Acquire) {
                return Err(Error::Interrupted);
            }
            if started.elapsed() > timeout {
                return Ok(false);
            }
            let sent: usize = lanes.iter_mut().map(|lane| lane.send(&mut self.source)).sum();
            if sent + self.sink.receive(&mut arrived) == 0 {
                // The worker or the control thread may be waiting for this very core.
                thread::yield_now();
            }
            for packet in arrived.drain(..) {
                lanes.iter_mut().for_each(|lane| lane.checker.take(&packet));
            }
        }
        Ok(true)
    }

    /// Plays `lanes` for as long as a request to the gateway takes.
    pub(super) fn play_during<T: Send>(
        &mut self,
        lanes: &mut [&mut Lane],
        request: impl FnOnce() -> T + Send,
    ) -> Result<T, Error> {
        thread::scope(|scope| {
            let request = scope.spawn(request);
            self.play(lanes, Duration::MAX, |_| request.is_finished())?;
            Ok(request.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}
