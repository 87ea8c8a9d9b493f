//! Keeps the report up to date, from what workers tell and ports count.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Gateway;
use crate::time::PACING_XSTATS;
use crate::worker::{Command, Returned, Update};

impl Gateway {
    pub(super) fn review(&mut self) {
        self.last_review = Instant::now();
        self.refresh();
        self.read_nic_clocks();
        self.plant.publisher.review(&mut self.report);
        self.warnings.review(&self.report);
        let (now, running) = (self.timekeeper.clock.now(), self.started.elapsed().as_nanos() as u64);
        let pulses = self.post.exchange.mailboxes.iter().map(|mailbox| mailbox.pulse.load(Relaxed));
        self.monitor.review(&mut self.report, pulses.map(|pulse| now.saturating_sub(pulse).min(running)));
        if let Some((remote, _)) = &self.remote {
            remote.publish(&self.report);
        }
    }

    fn read_nic_clocks(&mut self) {
        for (port, (open, report)) in self.ports.iter_mut().zip(&mut self.report.ports).enumerate() {
            let Some(nic_clock) = &mut open.nic_clock else { continue };
            if let Some(map) = nic_clock.refresh(&open.port, &mut self.timekeeper.clock) {
                // If there is no room for it, the next map will do as well.
                self.post.command_all(|| Command::SetNicClock { port, map });
            }
            if nic_clock.stamper().is_some() {
                let read = |name| Some((name, open.port.xstat(name)?));
                report.pacing_xstats = PACING_XSTATS.into_iter().filter_map(read).collect();
            }
        }
    }

    pub(super) fn take_updates(&mut self) {
        for worker in 0..self.post.exchange.mailboxes.len() {
            while let Some(update) = self.post.exchange.mailboxes[worker].updates.pop() {
                self.apply(worker, update);
            }
            while let Some(returned) = self.post.exchange.mailboxes[worker].returned.pop() {
                match returned {
                    Returned::Histograms(recent) => {
                        self.monitor.note_histograms(worker, &mut self.report, &recent)
                    }
                    Returned::Recording(tap) => self.deliver_recording(*tap),
                    _ => {}
                }
            }
            let samples = &self.post.exchange.mailboxes[worker].samples;
            for (slot, latency) in std::iter::from_fn(|| samples.pop()).take(samples.capacity()) {
                self.roster
                    .index_of_slot(slot.into())
                    .into_iter()
                    .for_each(|index| self.monitor.note_sample(index, latency));
            }
        }
    }

    pub(super) fn refresh(&mut self) {
        self.take_updates();
        for (open, report) in self.ports.iter().zip(&mut self.report.ports) {
            if let Ok(stats) = open.port.stats() {
                (report.device_missed, report.device_no_mbuf) = (stats.missed, stats.no_mbuf);
                (report.device_rx_errors, report.device_tx_errors) = (stats.rx_errors, stats.tx_errors);
            }
        }
        self.report
            .workers
            .iter_mut()
            .zip(&self.pools)
            .for_each(|(worker, pool)| worker.mbufs_in_use = pool.in_use());
        self.report.clock = self.timekeeper.report();
        self.report.seconds = self.started.elapsed().as_secs_f64();
    }

    pub(super) fn apply(&mut self, worker: usize, update: Update) {
        match update {
            Update::Stream { serial, at, status, dropped } => {
                let Some(index) = self.roster.index_of_serial(serial) else { return };
                let stream = &mut self.report.streams[index];
                stream.status = status;
                stream
                    .outputs
                    .iter_mut()
                    .zip(dropped)
                    .for_each(|(output, count)| output.packets_dropped = count);
                self.monitor.note_stream(index, &mut self.report, at);
            }
            Update::Worker { at, busy, dropped_no_stream } => {
                self.report.workers[worker].dropped_no_stream = dropped_no_stream;
                self.monitor.note_busy(worker, &mut self.report, at, busy);
            }
            Update::Sent(time) => self.timekeeper.sent(time),
            Update::Port { port, counters } => {
                self.port_counters[port][worker] = counters;
                self.report.ports[port].counters = self.port_counters[port].iter().copied().sum();
            }
        }
    }
}
