//! Keeps the report up to date, from the workers' updates and the ports' counters.

use std::time::Instant;

use worker::{OpenPort, Update};

use super::Gateway;

impl Gateway {
    /// Refreshes the report, raises and clears alarms, and publishes the result.
    pub(super) fn review(&mut self) {
        self.last_review = Instant::now();
        self.refresh();
        for (port, report) in self.ports.iter_mut().zip(&mut self.report.ports) {
            port.read_nic_clock(&mut self.tai_clock.clock, &self.channels, report);
        }
        self.reset_port = self.ports.iter().position(OpenPort::was_reset);
        self.sdp.review(&mut self.report, self.table.kept_payload_types());
        for (index, payload_type) in self.sdp.payload_types_in_files() {
            self.table.keep_payload_type(index, payload_type, &self.channels);
        }
        self.warnings.review(&self.report);
        let (now, running) = (self.tai_clock.clock.now(), self.started.elapsed().as_nanos() as u64);
        let silences = self.channels.heartbeats().map(|heartbeat| now.saturating_sub(heartbeat).min(running));
        self.monitor.note_wrong_sources(self.channels.wrong_sources(), now);
        self.monitor.review(&mut self.report, silences);
        if let Some((handle, _)) = &self.handle {
            handle.publish(&self.report);
        }
    }

    pub(super) fn take_updates(&mut self) {
        for worker in 0..self.report.workers.len() {
            while let Some(update) = self.channels.next_update(worker) {
                self.apply_update(worker, update);
            }
            for (slot, latency) in self.channels.latency_samples(worker) {
                self.table.index_of_slot(slot).inspect(|&index| self.monitor.note_sample(index, latency));
            }
        }
    }

    pub(super) fn refresh(&mut self) {
        self.take_updates();
        self.ports.iter().zip(&mut self.report.ports).for_each(|(port, report)| port.read_counters(report));
        for (worker, pool) in self.report.workers.iter_mut().zip(&self.pools) {
            worker.mbufs_in_use = pool.in_use();
        }
        self.report.clock = self.tai_clock.report();
        self.report.seconds = self.started.elapsed().as_secs_f64();
    }

    pub(super) fn apply_update(&mut self, worker: usize, update: Update) {
        match update {
            Update::Stream { serial, at, status, dropped, .. } => {
                let Some(index) = self.table.index_of_serial(serial) else { return };
                let stream = &mut self.report.streams[index];
                stream.status = status;
                stream
                    .outputs
                    .iter_mut()
                    .zip(dropped)
                    .for_each(|(output, count)| output.packets_dropped = count);
                self.monitor.note_stream(index, &mut self.report, at);
            }
            Update::Worker { at, busy, dropped_no_stream, .. } => {
                self.report.workers[worker].dropped_no_stream = dropped_no_stream;
                self.monitor.note_busy(worker, &mut self.report, at, busy);
            }
            Update::Sent(time) => self.tai_clock.sent(time),
            Update::Port(port, counters) => {
                self.port_counters[port][worker] = counters;
                self.report.ports[port].counters = self.port_counters[port].iter().copied().sum();
            }
            Update::Histograms(recent) => self.monitor.note_histograms(worker, &mut self.report, &recent),
            Update::Recording(recording) => {
                drop(self.recorder.take().map(|recorder| recorder.reply.send(Ok(recording))))
            }
            _ => {}
        }
    }
}
