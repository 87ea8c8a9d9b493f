//! A worker's dealings with the control thread: commands in, figures out.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use engine::Nanos;

use super::{Command, Lanes, MILLISECOND, Returned, Update, Worker};
use crate::PortCounters;
use crate::time::{HORIZON, LEAD};

/// Every stream and port is published once in this time, one after the other, so that no turn is long.
const PUBLISH_ROUND: Nanos = 200 * MILLISECOND;
/// Between looks at the control thread's commands.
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
        let _ = self.exchange.mailboxes[self.index].updates.push(update);
        self.next_publishing = now + PUBLISH_ROUND / subjects as Nanos;
    }

    /// Returns whether it has obeyed all that there were.
    #[cold]
    pub(super) fn obey(&mut self, now: Nanos) -> bool {
        // Read first, so that the commands given before it was set are all obeyed below.
        let replay_may_start = self.exchange.replay_may_start.load(Acquire);
        self.lanes.engine.set_tai_offset(self.exchange.tai_offset.load(Relaxed));
        self.exchange.mailboxes[self.index].pulse.store(now, Relaxed);
        for _ in 0..COMMANDS_A_TURN {
            let mailbox = &self.exchange.mailboxes[self.index];
            let Some(command) = (!mailbox.returned.is_full()).then(|| mailbox.commands.pop()).flatten()
            else {
                (self.replay_may_start, self.next_commands) = (replay_may_start, now + COMMAND_INTERVAL);
                return true;
            };
            if let Some(returned) = self.carry_out(command) {
                let _ = self.exchange.mailboxes[self.index].returned.push(returned);
            }
        }
        false
    }

    fn carry_out(&mut self, command: Command) -> Option<Returned> {
        let Lanes { engine, ids, slots, egress, .. } = &mut self.lanes;
        match command {
            Command::SetStream { slot, former_slot, serial, stream, destinations } => {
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
                return Some(Returned::Stream(old, egress.connect(id, slot, destinations)));
            }
            Command::RemoveStream { slot } => {
                let id = ids[slot].take()?;
                slots.retain(|other| other.0 != slot);
                return Some(Returned::Stream(engine.remove(id), egress.connect(id, slot, Box::default())));
            }
            Command::SetReserve(reserve) => engine.set_reserve(reserve),
            Command::SetFlows(flows) => {
                return Some(Returned::Flows(std::mem::replace(&mut self.flows, flows)));
            }
            Command::AddSource(mut source) => {
                self.sources.extend(source.take());
                return Some(Returned::Source(source));
            }
            Command::OpenOutlet { port, exit } => {
                egress.outlets[port].open(exit);
                self.agree_on_launch_time();
            }
            Command::SwapHistograms(empty) => {
                return Some(Returned::Histograms(std::mem::replace(&mut egress.meter.histograms, empty)));
            }
            Command::Record(None) => return egress.tap.take().map(|tap| Returned::Recording(tap.1)),
            Command::Record(Some(tap)) => match ids[tap.slot] {
                Some(id) => return egress.tap.replace((id, tap)).map(|old| Returned::Recording(old.1)),
                None => return Some(Returned::Recording(tap)),
            },
            Command::SetOutput { slot, output, mac } => egress.set_output(ids[slot]?, output, mac),
            Command::SetLink { port, up } => egress.outlets[port].link_up = up,
            Command::SetNicClock { port, map } => {
                egress.outlets[port].stamper.iter_mut().for_each(|stamper| stamper.map = map);
                let sources = self.sources.iter_mut().filter(|source| source.port == port);
                sources.flat_map(|source| &mut source.arrival_clock).for_each(|clock| clock.map = map);
            }
            Command::Send { port, packet, timed } => {
                let left = egress.outlets[port].send_control(packet, self.clock.now()).filter(|_| timed)?;
                let _ = self.exchange.mailboxes[self.index].updates.push(Update::Sent(left));
            }
        }
        None
    }

    /// If any port times its packets, all are handed over early, and the other ports hold theirs back.
    pub(super) fn agree_on_launch_time(&mut self) {
        let outlets = &mut self.lanes.egress.outlets;
        let launch_time = outlets.iter().any(|outlet| outlet.stamper.is_some());
        outlets.iter_mut().for_each(|outlet| outlet.holds_back = launch_time && outlet.stamper.is_none());
        self.ahead = if launch_time { (LEAD, HORIZON) } else { (0, 0) };
    }

    pub(super) fn subjects(&self) -> usize {
        self.lanes.slots.len() + self.lanes.egress.ports() + 1
    }

    /// The state of one of the worker's streams or, after those, of a port, and last its own.
    pub(super) fn update(&mut self, subject: usize) -> Update {
        let Lanes { engine, ids, slots, egress, dropped_no_stream } = &mut self.lanes;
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
        let received = self.sources.iter().filter_map(|source| source.counters_of(port));
        Update::Port { port, counters: received.chain([egress.counters_of(port)]).sum::<PortCounters>() }
    }
}
