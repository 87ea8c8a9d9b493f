//! How other threads watch and change a running gateway, which only its control thread may touch.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use config::Config;

use crate::worker::Tap;
use crate::{Report, Side};

/// The control thread publishes ten times a second.
const STALE: Duration = Duration::from_secs(3);
const RECORDING_BYTES: (f64, f64) = (64e6, 512e6);
const STOPPING: &str = "the gateway is stopping";

pub(crate) type Reply<T> = Sender<anyhow::Result<T>>;

pub(crate) enum Request {
    Change(Box<Config>, Reply<()>),
    Record { stream: String, tap: Box<Tap>, duration: Duration, reply: Reply<Recording> },
}

#[non_exhaustive]
pub struct Recording {
    pub pcap: Vec<u8>,
    /// It ran out of room before its time was up.
    pub is_cut_short: bool,
}

#[derive(Clone)]
pub struct Remote {
    requests: Sender<Request>,
    latest: Arc<Mutex<(Instant, Arc<Report>)>>,
}

impl Remote {
    pub(crate) fn new(report: &Report) -> (Self, Receiver<Request>) {
        let (requests, inbox) = mpsc::channel();
        (Self { requests, latest: Arc::new(Mutex::new((Instant::now(), Arc::new(report.clone())))) }, inbox)
    }

    pub(crate) fn publish(&self, report: &Report) {
        let fresh = (Instant::now(), Arc::new(report.clone()));
        let _stale =
            std::mem::replace(&mut *self.latest.lock().unwrap_or_else(PoisonError::into_inner), fresh);
    }

    fn latest(&self) -> (Instant, Arc<Report>) {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Never waits for the gateway.
    pub fn report(&self) -> Arc<Report> {
        self.latest().1
    }

    /// What keeps the gateway from forwarding, if anything does.
    pub fn ailment(&self) -> Option<String> {
        let (published, report) = self.latest();
        let stalled = report.workers.iter().find(|worker| worker.stalled);
        let stalled = stalled.map(|worker| format!("the worker on core {} has stalled", worker.core));
        stalled.or((published.elapsed() > STALE).then(|| "the control thread has stalled".into()))
    }

    fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> anyhow::Result<T> {
        let (reply, answer) = mpsc::channel();
        self.requests.send(request(reply)).map_err(|_| anyhow!(STOPPING))?;
        answer.recv().map_err(|_| anyhow!(STOPPING))?
    }

    /// Makes the gateway's streams those of `config`, or none of that. It must have the gateway's ports.
    pub fn change(&self, config: Config) -> anyhow::Result<()> {
        self.ask(|reply| Request::Change(Box::new(config), reply))
    }

    /// Returns when the recording has ended.
    pub fn record(&self, stream: &str, side: Side, duration: Duration) -> anyhow::Result<Recording> {
        let report = self.report();
        let found = report.stream(stream).with_context(|| format!("there is no stream `{stream}`"))?;
        let copies = (found.inputs.len() + found.outputs.len()) as f64;
        let packets = found.rates.packets_in.max(found.rates.packets_out);
        // Each frame comes with its headers and pcap's.
        let bytes = 1.25 * copies * (found.rates.bits_in / 8.0 + 80.0 * packets) * duration.as_secs_f64();
        let tap = Tap::new(side, bytes.clamp(RECORDING_BYTES.0, RECORDING_BYTES.1) as usize)?;
        self.ask(|reply| Request::Record { stream: stream.to_owned(), tap, duration, reply })
    }
}
