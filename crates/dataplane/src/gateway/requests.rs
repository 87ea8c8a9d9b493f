//! What the control thread does for a [`Remote`](crate::Remote).

use std::time::{Duration, Instant, SystemTime};

use anyhow::{anyhow, bail, ensure};
use config::Config;

use super::Gateway;
use crate::Recording;
use crate::plant::Carrier;
use crate::remote::{Reply, Request};
use crate::roster::Works;
use crate::worker::{Command, Tap};

/// How long a change waits for the workers, before and after it. They look a thousand times a second.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Recorder {
    stream: String,
    worker: usize,
    /// None once the worker has been told to end it.
    until: Option<Instant>,
    reply: Reply<Recording>,
}

impl Gateway {
    pub(super) fn serve(&mut self, request: Request) {
        match request {
            Request::Change(config, reply) => drop(reply.send(self.change(*config))),
            Request::Record { stream, tap, duration, reply } => match self.start_recording(&stream, tap) {
                Ok(Carrier { worker, .. }) => {
                    self.recorder =
                        Some(Recorder { stream, worker, until: Some(Instant::now() + duration), reply })
                }
                Err(error) => drop(reply.send(Err(error))),
            },
        }
    }

    fn change(&mut self, config: Config) -> anyhow::Result<()> {
        ensure!(
            config.differing_table(&self.roster.config).is_none(),
            "only streams can change while it runs"
        );
        let (origins, seats) = (self.roster.origins(&config), self.roster.seat(&config, &self.ports)?);
        let has_stalled = self.report.workers.iter().any(|worker| worker.stalled);
        ensure!(!has_stalled && self.await_workers(), "a worker has stalled, and takes no change");
        let stays = |name: &str| config.streams.iter().any(|stream| stream.name == name);
        if self.recorder.as_ref().is_some_and(|recorder| !stays(&recorder.stream)) {
            self.end_recording();
        }
        let Self { ports, post, plant, report, .. } = self;
        self.roster.carry_out(
            config,
            seats,
            Works { ports, post, plant, report, now: self.timekeeper.clock.now() },
        );
        self.monitor.change(&origins);
        self.await_workers();
        self.review();
        Ok(())
    }

    /// Returns whether they have all taken every command.
    fn await_workers(&mut self) -> bool {
        let started = Instant::now();
        loop {
            self.take_updates();
            let done = self.post.exchange.mailboxes.iter().all(|mailbox| mailbox.commands.is_empty());
            if done || started.elapsed() > PATIENCE {
                return done;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    fn start_recording(&mut self, stream: &str, mut tap: Box<Tap>) -> anyhow::Result<Carrier> {
        ensure!(self.recorder.is_none(), "another recording is under way; try again when it has ended");
        let index = self.report.streams.iter().position(|found| found.name == stream);
        let carrier = self.post.carriers[index.ok_or_else(|| anyhow!("there is no stream `{stream}`"))?];
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        (tap.slot, tap.epoch) = (carrier.slot, wall_clock - self.timekeeper.clock.now() as i64);
        if !self.post.command(carrier.worker, Command::Record(Some(tap))) {
            bail!("its worker has stalled");
        }
        Ok(carrier)
    }

    pub(super) fn watch_recording(&mut self) {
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
            && self.post.command(recorder.worker, Command::Record(None))
        {
            recorder.until = None;
        }
    }

    pub(super) fn deliver_recording(&mut self, tap: Tap) {
        let (pcap, is_cut_short) = tap.finish();
        if let Some(recorder) = self.recorder.take() {
            let _ = recorder.reply.send(Ok(Recording { pcap, is_cut_short }));
        }
    }
}
