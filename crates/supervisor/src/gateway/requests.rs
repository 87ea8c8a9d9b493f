//! What the control thread does for a [`GatewayHandle`](model::GatewayHandle).

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant, SystemTime};

use config::Config;
use engine::Source;
use model::{AdmissionError, ChangeError, RecordError, RecordRequest, Recording, Request, SelectError};

use super::Gateway;
use crate::origin::Origin;

/// How long a change waits for the workers, before and after it. They look for commands a thousand times a second.
const WORKER_TIMEOUT: Duration = Duration::from_secs(1);

/// How old a stream's status can be, in nanoseconds.
const STATUS_AGE: u64 = 400_000_000;

/// A recording that is under way.
pub(super) struct Recorder {
    stream: String,
    worker: usize,
    /// None once the worker has been told to end the recording.
    until: Option<Instant>,
    pub(super) reply: Sender<Result<Recording, RecordError>>,
}

impl Gateway {
    pub(super) fn serve(&mut self, request: Request) {
        match request {
            Request::Change(config, reply) => drop(reply.send(self.change(*config))),
            Request::Record(request, reply) => match self.start_recording(request, reply.clone()) {
                Ok(recorder) => self.recorder = Some(recorder),
                Err(error) => drop(reply.send(Err(error))),
            },
            Request::Select(stream, source, reply) => drop(reply.send(self.select_source(stream, source))),
            Request::KeepPayloadType(name, payload_type) => {
                if let Some(index) = self.report.streams.iter().position(|stream| stream.name == name) {
                    self.table.keep_payload_type(index, payload_type, &self.channels);
                }
            }
            _ => {}
        }
    }

    fn change(&mut self, config: Config) -> Result<(), ChangeError> {
        if config.differing_table(&self.table.config).is_some() {
            return Err(ChangeError::NeedsRestart);
        }
        let origins = Origin::of_each(&self.table.config.streams, &config.streams);
        let old_workers: Vec<_> = self.table.slots().map(|slot| slot.worker).collect();
        let assignment = self.admission.assign(&config, &origins, &old_workers, &self.ports)?;
        let sessions = self.srtp.prepare(&config, &origins).map_err(|(name, error)| ChangeError::Stream {
            name,
            reason: AdmissionError::NoSrtpSession(error.to_string()),
        })?;
        if self.report.workers.iter().any(|worker| worker.stalled) || !self.wait_for_workers() {
            return Err(ChangeError::WorkerStalled);
        }
        let stays = |name: &str| config.streams.iter().any(|stream| stream.name == name);
        if self.recorder.as_ref().is_some_and(|recorder| !stays(&recorder.stream)) {
            self.end_recording();
        }
        self.set_streams(config, &origins, &assignment, sessions);
        self.wait_for_workers();
        self.review();
        Ok(())
    }

    fn select_source(&mut self, name: String, source: Option<Source>) -> Result<(), SelectError> {
        let found = self.report.streams.iter().zip(self.table.slots()).find(|(found, _)| found.name == name);
        let Some((stream, slot)) = found else { return Err(SelectError::NoSuchStream(name)) };
        if stream.config.backup.is_empty() {
            return Err(SelectError::NoBackup);
        }
        let lately = self.tai_clock.clock.now().saturating_sub(STATUS_AGE);
        let is_up = |source| stream.status.failover().is_some_and(|failover| failover.is_up(source, lately));
        if let Some(source) = source.filter(|&source| source != stream.status.on_air() && !is_up(source)) {
            return Err(SelectError::Down(source));
        }
        self.channels.select_source(slot, source).then_some(()).ok_or(SelectError::NotRunning)
    }

    /// Returns whether the workers have taken every command in time.
    fn wait_for_workers(&mut self) -> bool {
        let started = Instant::now();
        loop {
            self.take_updates();
            let are_idle = self.channels.are_idle();
            if are_idle || started.elapsed() > WORKER_TIMEOUT {
                return are_idle;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    fn start_recording(
        &mut self,
        request: RecordRequest,
        reply: Sender<Result<Recording, RecordError>>,
    ) -> Result<Recorder, RecordError> {
        let RecordRequest { stream, side, duration, memory, .. } = request;
        if self.recorder.is_some() {
            return Err(RecordError::Busy);
        }
        let found =
            self.report.streams.iter().zip(self.table.slots()).find(|(found, _)| found.name == stream);
        let Some((_, slot)) = found else { return Err(RecordError::NoSuchStream(stream)) };
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        if !self.channels.start_recording(slot, side, memory, wall_clock - self.tai_clock.clock.now() as i64)
        {
            return Err(RecordError::WorkerStalled);
        }
        Ok(Recorder { stream, worker: slot.worker, until: Some(Instant::now() + duration), reply })
    }

    pub(super) fn end_recording_if_due(&mut self) {
        if self
            .recorder
            .as_ref()
            .and_then(|recorder| recorder.until)
            .is_some_and(|until| Instant::now() >= until)
        {
            self.end_recording();
        }
    }

    fn end_recording(&mut self) {
        if let Some(recorder) = self.recorder.as_mut().filter(|recorder| recorder.until.is_some())
            && self.channels.end_recording(recorder.worker)
        {
            recorder.until = None;
        }
    }
}
