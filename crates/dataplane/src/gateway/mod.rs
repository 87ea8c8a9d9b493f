//! The control thread's side of a running gateway.

mod figures;
mod requests;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc::Receiver;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use config::Config;
use dpdk::Pool;

use self::requests::Recorder;
use crate::monitor::Monitor;
use crate::plant::{Plant, Post};
use crate::remote::Request;
use crate::roster::Roster;
use crate::setup::{OpenPort, Setup, set_up};
use crate::time::Timekeeper;
use crate::warnings::{Warnings, warn_of_silence};
use crate::worker::{self, Command, Histograms, Outlet, Remains};
use crate::{PortCounters, Remote, Report};

const TICK: Duration = Duration::from_millis(10);
/// Between turns of the control thread, when a port is a host and has questions to answer.
const QUICK_TICK: Duration = Duration::from_millis(1);
/// How long a file waits for its outputs' neighbours to answer.
const RESOLVING: Duration = Duration::from_millis(400);
const NEGOTIATING: Duration = Duration::from_secs(10);
/// Between readings of the NICs' clocks and counters.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// What the percentiles of a worker are taken over.
const HISTOGRAM_SPAN: Duration = Duration::from_secs(1);

/// At most one in a process, because DPDK starts only once.
pub struct Gateway {
    workers: Vec<JoinHandle<anyhow::Result<Remains>>>,
    post: Post,
    plant: Plant,
    roster: Roster,
    monitor: Monitor,
    /// Once there is a remote.
    remote: Option<(Remote, Receiver<Request>)>,
    recorder: Option<Recorder>,
    pub(crate) ports: Vec<OpenPort>,
    pub(crate) pools: Vec<Pool>,
    /// By port, then by worker.
    port_counters: Vec<Vec<PortCounters>>,
    report: Report,
    warnings: Warnings,
    timekeeper: Timekeeper,
    last_review: Instant,
    last_swap: Instant,
    started: Instant,
}

impl Gateway {
    /// Returns once every worker forwards. The calling thread becomes the control thread.
    pub fn start(config: &Config, eal_arguments: &[String]) -> anyhow::Result<Self> {
        let Setup { ports, pools, workers, post, plant, roster, timekeeper, report } =
            set_up(config, eal_arguments)?;
        let mut gateway = Self {
            workers: Vec::new(),
            post,
            plant,
            roster,
            monitor: Monitor::new(&report, config.clock.source),
            remote: None,
            recorder: None,
            port_counters: vec![vec![PortCounters::default(); workers.len()]; ports.len()],
            ports,
            pools,
            report,
            warnings: Warnings::default(),
            timekeeper,
            last_review: Instant::now(),
            last_swap: Instant::now(),
            started: Instant::now(),
        };
        for equipment in workers {
            let thread = thread::Builder::new().name(format!("worker{}", equipment.core));
            gateway.workers.push(thread.spawn(|| worker::run(equipment)).context("cannot start a worker")?);
        }
        while !gateway.post.exchange.all(&gateway.post.exchange.prepared) {
            if gateway.has_failed() {
                return Err(gateway.stop().err().unwrap_or_else(|| anyhow!("a worker ended at once")));
            }
            thread::sleep(Duration::from_millis(1));
        }
        gateway.started = Instant::now();
        // A NIC's link takes seconds to come up, and a file would be over by then.
        while gateway.post.exchange.has_replay
            && gateway.ports.iter().any(OpenPort::is_negotiating)
            && gateway.started.elapsed() < NEGOTIATING
        {
            thread::sleep(TICK);
        }
        gateway.started = Instant::now();
        gateway.post.exchange.go.store(true, Release);
        gateway.attend();
        if gateway.post.exchange.has_replay && gateway.plant.is_resolving() {
            // One tick more, in which the workers learn the answers.
            let mut resolved = Instant::now();
            while resolved.elapsed() < 2 * TICK && gateway.started.elapsed() < RESOLVING {
                thread::sleep(QUICK_TICK);
                gateway.attend();
                if gateway.plant.is_resolving() {
                    resolved = Instant::now();
                }
            }
            gateway.started = Instant::now();
        }
        gateway.post.exchange.replay_may_start.store(true, Release);
        Ok(gateway)
    }

    /// For other threads. It is answered while [`supervise`](Self::supervise) runs.
    pub fn remote(&mut self) -> Remote {
        self.review();
        self.remote.get_or_insert_with(|| Remote::new(&self.report)).0.clone()
    }

    /// Watches over the workers until `duration` has passed since the start, `interrupted` is set,
    /// or a worker has failed.
    pub fn supervise(&mut self, duration: Option<Duration>, interrupted: &AtomicBool) {
        while !interrupted.load(Acquire) && !self.has_failed() {
            let left = duration.map_or(TICK, |duration| duration.saturating_sub(self.started.elapsed()));
            if left.is_zero() {
                return;
            }
            let pause = left.min(if self.plant.is_listening() { QUICK_TICK } else { TICK });
            match self.remote.as_ref().map(|(_, requests)| requests.recv_timeout(pause)) {
                Some(Ok(request)) => self.serve(request),
                Some(Err(_)) => {}
                None => thread::sleep(pause),
            }
            self.attend();
        }
    }

    /// One turn of the control thread.
    fn attend(&mut self) {
        self.take_updates();
        self.timekeeper.tick(&self.post);
        self.plant.tick(&self.ports, &self.post, &mut self.report, self.timekeeper.clock.now());
        self.watch_recording();
        if self.last_review.elapsed() >= REVIEW_INTERVAL {
            self.review();
        }
        if self.last_swap.elapsed() >= HISTOGRAM_SPAN {
            self.last_swap = Instant::now();
            for worker in (0..self.workers.len()).filter(|&worker| !self.report.workers[worker].stalled) {
                self.post.command(worker, Command::SwapHistograms(Histograms::new()));
            }
        }
    }

    /// The latest figures; each is at most a fifth of a second old.
    pub fn report(&mut self) -> &Report {
        self.refresh();
        &self.report
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.workers.iter().any(JoinHandle::is_finished)
    }

    /// `outlets` are those that the workers have left, by worker and port.
    fn say_farewell(&mut self, mut outlets: Vec<Box<[Outlet]>>) {
        let letters = self.plant.farewells(&self.report, self.timekeeper.clock.now());
        for some in letters.chunks(256) {
            for letter in some {
                if let Some((worker, packet)) = self.post.wrap(letter) {
                    outlets[worker][letter.port].send_control(packet, self.timekeeper.clock.now());
                }
            }
            // A NIC needs a moment to send them, also before it is closed.
            thread::sleep(QUICK_TICK);
        }
    }

    /// Sends what is under way, closes the ports, and gives the final figures.
    pub fn stop(mut self) -> anyhow::Result<Report> {
        (self.remote, self.recorder) = (None, None);
        self.post.exchange.stop.store(true, Release);
        let ended: Vec<_> = self.workers.drain(..).map(JoinHandle::join).collect();
        self.refresh();
        let mut outlets = Vec::new();
        for (worker, outcome) in ended.into_iter().enumerate() {
            let remains = outcome.map_err(|_| anyhow!("worker {worker} crashed"))??;
            remains.updates.into_iter().for_each(|update| self.apply(worker, update));
            outlets.push(remains.outlets);
            remains
                .sources
                .into_iter()
                .for_each(|source| self.ports[source.port].idle_rx.push(source.into_queue()));
            self.monitor.note_histograms(worker, &mut self.report, &remains.histograms);
        }
        self.say_farewell(outlets);
        self.plant.publisher.review(&mut self.report);
        self.warnings.flush(&self.report);
        warn_of_silence(&self.report);

        let (mut report, pools) = (self.report.clone(), self.pools.clone());
        // Closing a port frees the buffers in its rings.
        drop(self);
        report.mbufs_leaked = Some(pools.into_iter().map(Pool::in_use).sum());
        Ok(report)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.post.exchange.stop.store(true, Release);
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
        // A loop-back device does not free what is left in it.
        let mut left = Vec::with_capacity(worker::BURST);
        for (open, report) in self.ports.iter_mut().zip(&self.report.ports) {
            for queue in open.idle_rx.iter_mut().filter(|_| report.driver == "net_ring") {
                while queue.receive(&mut left) > 0 {
                    left.clear();
                }
            }
        }
    }
}
