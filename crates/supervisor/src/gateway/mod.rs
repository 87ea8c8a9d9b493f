//! A running gateway, as its control thread holds it.

mod requests;
mod updates;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::sync::mpsc::Receiver;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use config::Config;
use dpdk::Pool;
use model::{GatewayHandle, PortCounters, Report, Request};
use tracing::warn;
use worker::{
    OpenPort, Setup, SetupError, WorkerChannels, WorkerError, WorkerExit, WorkerInit, output_warnings,
};

use self::requests::Recorder;
use crate::admission::{Admission, Assignment};
use crate::host::HostStack;
use crate::monitor::Monitor;
use crate::origin::Origin;
use crate::routes::warn_of_guesses;
use crate::sdp_publisher::SdpPublisher;
use crate::srtp_sessions::{Sessions, SrtpSessions};
use crate::stream_table::{Change, StreamTable};
use crate::tai_clock::TaiClock;
use crate::warnings::{Warnings, warn_of_silence};

/// The time between turns of the control thread.
const TICK: Duration = Duration::from_millis(10);
/// The time between turns when a port is a host, and so has requests to answer.
const QUICK_TICK: Duration = Duration::from_millis(1);
/// How long a replayed file waits for the ARP replies of its outputs.
const ARP_TIMEOUT: Duration = Duration::from_millis(400);
/// How long a replayed file waits for the links of the NICs.
const LINK_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between readings of the NICs' clocks and counters.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// The time that a worker's percentiles are taken over.
const HISTOGRAM_SPAN: Duration = Duration::from_secs(1);

/// A gateway. A process can have only one, because DPDK starts only once.
pub struct Gateway {
    threads: Vec<JoinHandle<Result<WorkerExit, WorkerError>>>,
    channels: WorkerChannels,
    host: HostStack,
    admission: Admission,
    srtp: SrtpSessions,
    table: StreamTable,
    sdp: SdpPublisher,
    monitor: Monitor,
    /// Present once a handle has been asked for.
    handle: Option<(GatewayHandle, Receiver<Request>)>,
    recorder: Option<Recorder>,
    ports: Vec<OpenPort>,
    /// The first port that has lost its set-up. Only a restart sets it up again.
    reset_port: Option<usize>,
    pools: Vec<Pool>,
    /// By port, then by worker.
    port_counters: Vec<Vec<PortCounters>>,
    report: Report,
    warnings: Warnings,
    /// The warnings about the present configuration, which have been logged.
    config_warnings: Vec<String>,
    tai_clock: TaiClock,
    last_review: Instant,
    last_histograms: Instant,
    started: Instant,
}

impl Gateway {
    /// Starts the ports and the workers, and returns once every worker forwards. The calling thread becomes the control
    /// thread, and must go on to [`supervise`](Self::supervise).
    pub fn start(config: &Config, eal_arguments: &[String]) -> Result<Self, SetupError> {
        let (mut gateway, workers) = Self::without_threads(config, eal_arguments)?;
        for worker in workers {
            gateway.threads.push(worker.spawn()?);
        }
        while !gateway.channels.are_ready() {
            if let Some(worker) = gateway.threads.iter().position(JoinHandle::is_finished) {
                return Err(gateway.stop().err().unwrap_or(WorkerError::Crashed(worker)).into());
            }
            thread::sleep(QUICK_TICK);
        }
        // A NIC's link takes seconds to come up, and a file would be over by then.
        let (has_replay, waiting) = (gateway.ports.iter().any(|port| port.facts.replay), Instant::now());
        while has_replay
            && gateway.ports.iter().any(OpenPort::is_negotiating)
            && waiting.elapsed() < LINK_TIMEOUT
        {
            thread::sleep(TICK);
        }
        gateway.started = Instant::now();
        gateway.channels.start();
        gateway.tick();
        if has_replay && gateway.host.is_resolving() {
            gateway.wait_for_arp();
        }
        gateway.channels.start_replay();
        Ok(gateway)
    }

    /// Starts the ports and queues the streams for the workers, but leaves it to the caller to run those. A benchmark
    /// runs a worker on its own thread.
    pub fn without_threads(
        config: &Config,
        eal_arguments: &[String],
    ) -> Result<(Self, Vec<WorkerInit>), SetupError> {
        let Setup { ports, port_reports, pools, memory, hugepages, workers, channels, clock, .. } =
            Setup::open(config, eal_arguments)?;
        let facts: Vec<_> = ports.iter().map(|port| port.facts).collect();
        warn_of_guesses(config, &facts);
        let mut tai_clock = TaiClock::new(config, clock, &facts);
        tai_clock.tick(&channels);
        let report = Report {
            seconds: 0.0,
            hugepages,
            alarms: Vec::new(),
            streams: Vec::new(),
            ports: port_reports,
            workers: memory.worker_reports(config),
            clock: tai_clock.report(),
            latency_ns: None,
            pacing_error_ns: None,
            stalls_ns: None,
            mbufs_leaked: None,
        };
        let mut gateway = Self {
            threads: Vec::new(),
            channels,
            host: HostStack::new(config, &ports, tai_clock.clock.now()),
            admission: Admission::new(memory),
            srtp: SrtpSessions::new(config),
            table: StreamTable::new(config),
            sdp: SdpPublisher::default(),
            monitor: Monitor::new(workers.len(), config.clock.source),
            handle: None,
            recorder: None,
            port_counters: vec![vec![PortCounters::default(); workers.len()]; ports.len()],
            ports,
            reset_port: None,
            pools,
            report,
            warnings: Warnings::default(),
            config_warnings: Vec::new(),
            tai_clock,
            last_review: Instant::now(),
            last_histograms: Instant::now(),
            started: Instant::now(),
        };
        let (origins, assignment) =
            (vec![Origin::New; config.streams.len()], gateway.admission.assign_first(config));
        let sessions = gateway.srtp.prepare(config, &origins);
        let sessions =
            sessions.map_err(|(stream, error)| SetupError::NoSrtpSession(stream, error.to_string()))?;
        gateway.set_streams(config.clone(), &origins, &assignment, sessions);
        Ok((gateway, workers))
    }

    /// Takes every part of the gateway through a change that has been admitted.
    fn set_streams(
        &mut self,
        config: Config,
        origins: &[Origin],
        assignment: &Assignment,
        sessions: Vec<Sessions>,
    ) {
        let Self { table, host, ports, channels, report, srtp, .. } = self;
        srtp.running = sessions;
        let known = std::mem::replace(&mut self.config_warnings, output_warnings(&config));
        self.config_warnings.iter().filter(|it| !known.contains(it)).for_each(|it| warn!("{it}"));
        host.change(&config, origins, &srtp.running, channels, report, self.tai_clock.clock.now());
        self.sdp.change(&config, origins, host.facts());
        self.monitor.change(&config, origins, host.facts());
        self.admission.report(&config, &assignment.workers, &mut report.workers);
        let change = Change { origins, assignment, sessions: &srtp.running };
        table.apply(config, change, ports, host, channels);
        table.receive_flows(ports, host, report);
        table.report(origins, host, report);
    }

    /// Waits until the outputs are resolved, and a moment more, in which the workers learn the answers.
    fn wait_for_arp(&mut self) {
        let mut unresolved = Instant::now();
        while unresolved.elapsed() < 2 * TICK && self.started.elapsed() < ARP_TIMEOUT {
            thread::sleep(QUICK_TICK);
            self.tick();
            if self.host.is_resolving() {
                unresolved = Instant::now();
            }
        }
        self.started = Instant::now();
    }

    /// A handle for other threads. Its requests are answered while [`supervise`](Self::supervise) runs.
    pub fn handle(&mut self) -> GatewayHandle {
        self.review();
        self.handle.get_or_insert_with(|| GatewayHandle::new(&self.report)).0.clone()
    }

    /// The port with this index in the configuration, whose idle queues a test signal can take.
    pub fn port_mut(&mut self, index: usize) -> &mut OpenPort {
        &mut self.ports[index]
    }

    /// The buffers of the worker with this index.
    pub fn pool(&self, worker: usize) -> Pool {
        self.pools[worker]
    }

    /// Does the control thread's work until `duration` has passed since the start, `interrupted` is set, or the gateway
    /// [has failed](Self::has_failed).
    pub fn supervise(&mut self, duration: Option<Duration>, interrupted: &AtomicBool) {
        while !interrupted.load(Acquire) && !self.has_failed() {
            let left = duration.map_or(TICK, |duration| duration.saturating_sub(self.started.elapsed()));
            if left.is_zero() {
                return;
            }
            let pause = left.min(if self.host.has_hosts() { QUICK_TICK } else { TICK });
            match self.handle.as_ref().map(|(_, requests)| requests.recv_timeout(pause)) {
                Some(Ok(request)) => self.serve(request),
                Some(Err(_)) => {}
                None => thread::sleep(pause),
            }
            self.tick();
        }
    }

    /// One turn of the control thread.
    fn tick(&mut self) {
        self.take_updates();
        self.tai_clock.tick(&self.channels);
        self.host.tick(
            &mut self.ports,
            self.table.slots(),
            &self.channels,
            &mut self.report,
            self.tai_clock.clock.now(),
        );
        self.end_recording_if_due();
        if self.last_review.elapsed() >= REVIEW_INTERVAL {
            self.review();
        }
        if self.last_histograms.elapsed() >= HISTOGRAM_SPAN {
            self.last_histograms = Instant::now();
            for worker in (0..self.threads.len()).filter(|&worker| !self.report.workers[worker].stalled) {
                self.channels.request_histograms(worker);
            }
        }
    }

    /// The latest figures. Each is at most a fifth of a second old.
    pub fn report(&mut self) -> &Report {
        self.refresh();
        &self.report
    }

    /// Whether a worker has ended before it was told to, or a port has been reset.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished) || self.reset_port.is_some()
    }

    /// Sends RTCP BYEs and IGMP leaves, on the TX queues that the workers have given back.
    fn leave_network(&mut self, mut exits: Vec<WorkerExit>) {
        let frames = self.host.leave(&self.report, self.tai_clock.clock.now());
        for burst in frames.chunks(256) {
            for frame in burst {
                self.channels.send_after_exit(&mut exits, frame, self.tai_clock.clock.now());
            }
            // A NIC needs a moment to send them, also before it is closed.
            thread::sleep(QUICK_TICK);
        }
    }

    /// Sends what is under way, closes the ports, and gives the final figures.
    pub fn stop(mut self) -> Result<Report, WorkerError> {
        (self.handle, self.recorder) = (None, None);
        self.channels.stop();
        let ended: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        self.refresh();
        let mut exits = Vec::new();
        for (worker, outcome) in ended.into_iter().enumerate() {
            let mut exit = outcome.map_err(|_| WorkerError::Crashed(worker))??;
            exit.updates.drain(..).for_each(|update| self.apply_update(worker, update));
            exit.rx_queues.drain(..).for_each(|(port, queue)| self.ports[port].idle_rx.push(queue));
            exits.push(exit);
        }
        if let Some(port) = self.reset_port {
            return Err(WorkerError::PortReset(self.report.ports[port].name.clone()));
        }
        self.leave_network(exits);
        self.sdp.review(&mut self.report, self.table.kept_payload_types());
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
        self.channels.stop();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
