//! A worker's work between bursts: it takes the control thread's commands, and publishes its counters.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use engine::Nanos;
use model::PortCounters;

use super::{MILLISECOND, Worker};
use crate::commands::{Command, Finished, Update};
use crate::streams::Streams;
use crate::timing::{HORIZON, LEAD};

/// Every stream and port is published once in this time, one after the other, so that no turn is long.
const PUBLISH_ROUND: Nanos = 200 * MILLISECOND;
/// The time between looks at the control thread's commands.
const COMMAND_INTERVAL: Nanos = MILLISECOND;
/// A large change is spread over turns, so that the other streams keep their times.
const COMMANDS_A_TURN: usize = 8;

impl Worker {
    #[cold]
    pub(super) fn publish(&mut self, now: Nanos) {
        let subjects = self.subjects();
        self.next_published = (self.next_published + 1) % subjects;
        let update = self.update(self.next_published);
        // If the control thread is behind, the next round brings newer figures anyway.
        let _ = self.queues.updates.push(update);
        self.next_publishing = now + PUBLISH_ROUND / subjects as Nanos;
    }

    /// Carries out a few commands, and returns whether that was all of them.
    #[cold]
    pub(super) fn poll_commands(&mut self, now: Nanos) -> bool {
        // Read first, so that the commands given before it was set are all carried out below.
        let replay_may_start = self.shared.replay_may_start.load(Acquire);
        self.streams.engine.set_tai_offset(self.shared.tai_offset.load(Relaxed));
        self.queues.heartbeat.store(now, Relaxed);
        for _ in 0..COMMANDS_A_TURN {
            let Some(command) =
                (!self.queues.finished.is_full()).then(|| self.queues.commands.pop()).flatten()
            else {
                (self.replay_may_start, self.next_commands) = (replay_may_start, now + COMMAND_INTERVAL);
                return true;
            };
            if let Some(finished) = self.execute(command) {
                let _ = self.queues.finished.push(finished);
            }
        }
        false
    }

    fn execute(&mut self, command: Command) -> Option<Finished> {
        let Streams { engine, ids, slots, egress, .. } = &mut self.streams;
        match command {
            Command::SetStream { slot, former_slot, serial, mut change } => {
                let stream = change.stream.take();
                let (id, old) = match former_slot.and_then(|former| ids[former].take()) {
                    Some(id) => (id, stream.and_then(|stream| engine.replace(id, stream, egress))),
                    None => {
                        let id = engine.add(stream?);
                        egress.reset_counts(id);
                        (id, None)
                    }
                };
                ids[slot] = Some(id);
                slots.retain(|other| Some(other.0) != former_slot);
                slots.push((slot, serial));
                let destinations = std::mem::take(&mut change.destinations);
                (change.stream, change.destinations) =
                    (old, egress.connect(id, slot, destinations, engine.packets_waiting(id)));
                std::mem::swap(&mut change.return_paths, &mut egress.return_paths[id.index()]);
                engine.protect(id, &mut change.protection, egress);
                return Some(Finished::Change(change));
            }
            Command::RemoveStream { slot } => {
                let id = ids[slot].take()?;
                slots.retain(|other| other.0 != slot);
                return Some(Finished::Stream(
                    engine.remove(id),
                    egress.connect(id, slot, Box::default(), 0),
                ));
            }
            Command::SetShare { slot, buffers } => engine.set_share(ids[slot]?, buffers),
            Command::SelectSource { slot, source } => engine.select_source(ids[slot]?, source),
            Command::SetPayloadType { slot, payload_type } => {
                engine.set_payload_type(ids[slot]?, payload_type)
            }
            Command::SetSharedBuffers(buffers) => engine.set_reserve(buffers),
            Command::SetFlows(flows) => {
                return Some(Finished::Flows(std::mem::replace(&mut self.flows, flows)));
            }
            Command::OpenRx(mut queue) => {
                self.rx_queues.extend(queue.take());
                return Some(Finished::RxBox(queue));
            }
            Command::OpenTx { port, access } => {
                egress.tx_ports[port].open(access);
                self.agree_on_launch_time();
            }
            Command::SwapHistograms(empty) => {
                return Some(Finished::Histograms(std::mem::replace(&mut egress.meter.histograms, empty)));
            }
            Command::Record(None) => return egress.tap.take().map(|tap| Finished::Recording(tap.1)),
            Command::Record(Some(tap)) => match ids[tap.slot] {
                Some(id) => return egress.tap.replace((id, tap)).map(|old| Finished::Recording(old.1)),
                None => return Some(Finished::Recording(tap)),
            },
            Command::SetOutput { slot, output, mac } => {
                let id = ids[slot]?;
                egress.set_output(id, output, mac, engine.packets_waiting(id));
            }
            Command::SetLink { port, up } => egress.tx_ports[port].link_up = up,
            Command::SetNicClock { port, map } => {
                egress.tx_ports[port].stamper.iter_mut().for_each(|stamper| stamper.map = map);
                let rx_queues = self.rx_queues.iter_mut().filter(|queue| queue.port == port);
                rx_queues.flat_map(|queue| &mut queue.arrival_clock).for_each(|clock| clock.map = map);
            }
            Command::Send { port, packet, timed } => {
                let left = egress.tx_ports[port].send_control(packet, self.clock.now()).filter(|_| timed)?;
                let _ = self.queues.updates.push(Update::Sent(left));
            }
        }
        None
    }

    /// If any port times its packets, all are handed over early, and the other ports hold theirs back.
    pub(super) fn agree_on_launch_time(&mut self) {
        let tx_ports = &mut self.streams.egress.tx_ports;
        let launch_time = tx_ports.iter().any(|tx_port| tx_port.stamper.is_some());
        tx_ports.iter_mut().for_each(|tx_port| tx_port.holds_back = launch_time && tx_port.stamper.is_none());
        self.ahead = if launch_time { (LEAD, HORIZON) } else { (0, 0) };
    }

    /// How many updates one round has.
    pub(super) fn subjects(&self) -> usize {
        self.streams.slots.len() + self.streams.egress.ports() + 1
    }

    /// The state of one of the worker's streams or, after those, of a port, and last its own.
    pub(super) fn update(&mut self, subject: usize) -> Update {
        let Streams { engine, ids, slots, egress, dropped_no_stream } = &mut self.streams;
        let at = egress.now;
        if let Some((serial, id)) = slots.get(subject).and_then(|&(slot, serial)| Some((serial, ids[slot]?)))
        {
            let mut status = engine.status(id);
            egress.count_only_taken(id, &mut status.counters);
            return Update::Stream { serial, at, status, dropped: egress.dropped(id) };
        }
        let port = subject - slots.len();
        if port == egress.ports() {
            return Update::Worker { at, busy: self.busy, dropped_no_stream: *dropped_no_stream };
        }
        let received = self.rx_queues.iter().filter_map(|queue| queue.counters_of(port));
        Update::Port(port, received.chain([egress.counters_of(port)]).sum::<PortCounters>())
    }
}
