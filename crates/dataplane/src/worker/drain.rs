//! How a worker stops.

use std::sync::atomic::Ordering::Release;

use engine::Nanos;

use super::{Intake, Lanes, MILLISECOND, Source, Worker};

/// How long a worker that is told to stop goes on emptying the RX queues of live ports.
const LAST_INPUT: Nanos = 20 * MILLISECOND;
/// How long it then waits for the rest of the pictures under way.
const LAST_PICTURE: Nanos = 250 * MILLISECOND;
/// How long it then keeps to the schedule, which covers the longest `delay`.
const LAST_PACED: Nanos = 1500 * MILLISECOND;
/// How long it may take to send the rest ahead of time.
const LAST_HURRIED: Nanos = 1000 * MILLISECOND;
/// How long it waits for a port, or for another worker to do all that.
const DRAIN_STEP: Nanos = LAST_PACED + LAST_HURRIED + 500 * MILLISECOND;

impl Worker {
    /// Lets every packet that has come in go out, and ends each stream with a whole picture. Workers pass
    /// packets to each other, so they move from step to step together.
    pub(super) fn drain(&mut self) {
        let exchange = self.exchange.clone();
        let mailbox = &exchange.mailboxes[self.index];
        let deadline = self.clock.now() + LAST_INPUT;
        while self.turn(Intake::LivePorts) > 0 && self.clock.now() < deadline {}
        self.finish_pictures();

        self.turn_until(|worker| worker.sources.iter().all(Source::is_settled));
        exchange.input_ended.fetch_add(1, Release);
        self.turn_until(|_| {
            exchange.all(&exchange.input_ended) && mailbox.live.is_empty() && mailbox.replayed.is_empty()
        });

        self.lanes.engine.end_input(self.clock.now(), &mut self.lanes.egress);
        self.send_the_rest();
        self.turn_until(|worker| worker.lanes.egress.has_passed_on_all());
        exchange.output_ended.fetch_add(1, Release);
        self.turn_until(|worker| exchange.all(&exchange.output_ended) && worker.lanes.egress.is_empty());

        self.lanes.egress.abandon();
        exchange.sending_ended.fetch_add(1, Release);
        self.turn_until(|_| exchange.all(&exchange.sending_ended));
        self.lanes.egress.settle_refusals(&mut self.lanes.engine);
    }

    /// Takes input until no worker has a picture under way.
    fn finish_pictures(&mut self) {
        let (exchange, started) = (self.exchange.clone(), self.clock.now());
        let deadline = started + LAST_PICTURE;
        // What other workers have handed over came before the stop.
        let mailbox = &exchange.mailboxes[self.index];
        while !(mailbox.live.is_empty() && mailbox.replayed.is_empty())
            && self.clock.now() < started + LAST_INPUT
        {
            self.turn(Intake::OtherWorkers);
        }
        self.lanes.engine.begin_stopping();
        while self.lanes.engine.has_pictures_under_way() && self.clock.now() < deadline {
            self.turn(Intake::All);
        }
        exchange.pictures_ended.fetch_add(1, Release);
        while !exchange.all(&exchange.pictures_ended) && self.clock.now() < deadline {
            self.turn(Intake::All);
        }
    }

    /// A replayed file can have many seconds of video waiting for its time.
    fn send_the_rest(&mut self) {
        let started = self.clock.now();
        while let Some(next) = self.lanes.engine.next_event() {
            let (now, Lanes { engine, egress, .. }) = (self.clock.now(), &mut self.lanes);
            if now > started + LAST_PACED + LAST_HURRIED {
                return engine.flush(now, egress);
            }
            if now > started + LAST_PACED && !egress.is_congested() {
                engine.depart(now, now..=next.max(now) + MILLISECOND, egress);
            }
            self.turn(Intake::OtherWorkers);
        }
    }

    fn turn_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.clock.now() + DRAIN_STEP;
        while !done(self) && self.clock.now() < deadline {
            self.turn(Intake::OtherWorkers);
        }
    }
}
