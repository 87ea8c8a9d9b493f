//! How other threads watch and change a running gateway, which only its control thread may touch.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use config::Config;
use engine::Source;

use crate::error::{ChangeError, RecordError, SelectError};
use crate::report::{Report, StreamReport};

/// The control thread publishes ten times a second, so a report this old means that it has stalled.
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);
const MIN_SAMPLE_BYTES: f64 = 8e6;
const MIN_RECORDING_BYTES: f64 = 64e6;
const MAX_RECORDING_BYTES: f64 = 512e6;
/// The network headers of a recorded frame, and pcap's own.
const RECORD_OVERHEAD: f64 = 80.0;

/// Which of a stream's packets are recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Side {
    /// The packets that the stream receives.
    Input,
    /// The packets that the stream sends.
    Output,
    /// Both of those.
    #[default]
    Both,
}

/// A finished recording of one stream.
#[derive(Default)]
#[non_exhaustive]
pub struct Recording {
    /// A nanosecond pcap file.
    pub pcap: Vec<u8>,
    /// Whether it ran out of room before its time was up.
    pub is_cut_short: bool,
}

/// What a [`GatewayHandle`] asks of the control thread.
#[non_exhaustive]
pub enum Request {
    /// Take the streams of this configuration, and send the outcome.
    Change(Box<Config>, Sender<Result<(), ChangeError>>),
    /// Record a stream, and send the recording.
    Record(RecordRequest, Sender<Result<Recording, RecordError>>),
    /// Choose the source of the stream with this name, or with `None` let it choose, and send the outcome.
    Select(String, Option<Source>, Sender<Result<(), SelectError>>),
    /// Keep the stream with this name to this payload type, since an SDP has given it out.
    KeepPayloadType(String, u8),
}

/// What is to be recorded.
#[non_exhaustive]
pub struct RecordRequest {
    /// The stream's name.
    pub stream: String,
    /// Which of its packets to record.
    pub side: Side,
    /// How long to record for.
    pub duration: Duration,
    /// An empty vector to record into. Its pages have been touched, so that the worker meets no page fault.
    pub memory: Vec<u8>,
}

/// Whether a gateway is forwarding. `Display` gives a sentence for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// Every thread is running.
    Ok,
    /// The worker on this core has not polled for a second.
    WorkerStalled(usize),
    /// The control thread has not published a report for three seconds.
    ControlThreadStalled,
}

impl fmt::Display for Health {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ok => out.write_str("ok"),
            Self::WorkerStalled(core) => write!(out, "the worker on core {core} has stalled"),
            Self::ControlThreadStalled => out.write_str("the control thread has stalled"),
        }
    }
}

/// Watches and changes a running gateway from any thread.
#[derive(Clone)]
pub struct GatewayHandle {
    requests: Sender<Request>,
    latest: Arc<Mutex<(Instant, Arc<Report>)>>,
    /// How many recordings are under way or waiting, and a lock that a sample holds.
    recordings: Arc<(AtomicUsize, Mutex<()>)>,
}

impl GatewayHandle {
    /// Makes a handle, and the queue on which the control thread receives its requests.
    pub fn new(report: &Report) -> (Self, Receiver<Request>) {
        let (requests, queue) = mpsc::channel();
        (
            Self {
                requests,
                recordings: Arc::default(),
                latest: Arc::new(Mutex::new((Instant::now(), Arc::new(report.clone())))),
            },
            queue,
        )
    }

    /// Replaces the report that every clone of the handle sees. Only the control thread calls this.
    pub fn publish(&self, report: &Report) {
        let fresh = (Instant::now(), Arc::new(report.clone()));
        // The old report is freed after the lock is released.
        let _stale =
            std::mem::replace(&mut *self.latest.lock().unwrap_or_else(PoisonError::into_inner), fresh);
    }

    fn latest(&self) -> (Instant, Arc<Report>) {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The latest report. This never waits for the gateway.
    pub fn report(&self) -> Arc<Report> {
        self.latest().1
    }

    /// Whether the gateway is forwarding. This never waits for the gateway.
    pub fn health(&self) -> Health {
        let (published, report) = self.latest();
        match report.workers.iter().find(|worker| worker.stalled) {
            Some(worker) => Health::WorkerStalled(worker.core),
            None if published.elapsed() > REPORT_TIMEOUT => Health::ControlThreadStalled,
            None => Health::Ok,
        }
    }

    /// Waits for the control thread's reply. There is none if the gateway is stopping.
    fn ask<T>(&self, request: impl FnOnce(Sender<T>) -> Request) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.requests.send(request(reply)).ok()?;
        answer.recv().ok()
    }

    /// Gives the gateway the streams of `config`, all in one change or not at all.
    pub fn apply(&self, config: Config) -> Result<(), ChangeError> {
        self.ask(|reply| Request::Change(Box::new(config), reply)).ok_or(ChangeError::Stopping)?
    }

    /// Chooses the source of a stream that has a backup. With `None`, the stream chooses by itself again.
    pub fn select_source(&self, stream: &str, source: Option<Source>) -> Result<(), SelectError> {
        self.ask(|reply| Request::Select(stream.into(), source, reply)).ok_or(SelectError::NotRunning)?
    }

    /// The text of a stream's SDP, if it has one. The stream keeps the payload type in it from now on, since a receiver
    /// that has been given the text drops every other type.
    pub fn give_out_sdp(&self, stream: &StreamReport) -> Option<String> {
        let known = stream.description.as_ref()?;
        if !known.keeps_payload_type {
            let _ = self
                .requests
                .send(Request::KeepPayloadType(stream.name.clone(), known.description.payload_type));
        }
        Some(known.description.to_string())
    }

    /// Records a stream's packets, and returns when the recording has ended.
    pub fn capture(&self, stream: &str, side: Side, duration: Duration) -> Result<Recording, RecordError> {
        self.recordings.0.fetch_add(1, SeqCst);
        // A sample is short, so it is waited for.
        drop(self.recordings.1.lock());
        let recording = self.record_into_memory(stream, side, duration, MIN_RECORDING_BYTES);
        self.recordings.0.fetch_sub(1, SeqCst);
        recording
    }

    /// Records a stream for a fraction of a second. It never makes a [`capture`](Self::capture) fail.
    pub fn sample(&self, stream: &str, side: Side, duration: Duration) -> Result<Recording, RecordError> {
        let _lock = self.recordings.1.lock();
        if self.recordings.0.load(SeqCst) > 0 {
            return Err(RecordError::Busy);
        }
        self.record_into_memory(stream, side, duration, MIN_SAMPLE_BYTES)
    }

    fn record_into_memory(
        &self,
        stream: &str,
        side: Side,
        duration: Duration,
        least: f64,
    ) -> Result<Recording, RecordError> {
        let report = self.report();
        let found = report.stream(stream).ok_or_else(|| RecordError::NoSuchStream(stream.into()))?;
        let mut memory = vec![1; recording_bytes(found, duration).clamp(least, MAX_RECORDING_BYTES) as usize];
        std::hint::black_box(&mut memory).clear();
        let request = RecordRequest { stream: stream.to_owned(), side, duration, memory };
        self.ask(|reply| Request::Record(request, reply)).ok_or(RecordError::Stopping)?
    }
}

/// Room for every input and output at the stream's present rate, and a quarter more.
fn recording_bytes(stream: &StreamReport, duration: Duration) -> f64 {
    let flows = (stream.config.all_inputs().count() + stream.outputs.len()) as f64;
    let packets = stream.rates.packets_in.max(stream.rates.packets_out);
    let bytes_a_second = flows * (stream.rates.bits_in / 8.0 + RECORD_OVERHEAD * packets);
    1.25 * bytes_a_second * duration.as_secs_f64()
}
