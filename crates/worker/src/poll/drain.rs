//! How a worker stops.

use std::sync::atomic::Ordering::Release;

use engine::Nanos;

use super::{Inputs, MILLISECOND, Worker};
use crate::rx::RxPoller;
use crate::streams::Streams;

/// How long a worker that is told to stop goes on emptying the RX queues of live ports.
const INPUT_TIMEOUT: Nanos = 20 * MILLISECOND;
/// How long it then waits for the rest of the pictures under way.
const PICTURE_TIMEOUT: Nanos = 250 * MILLISECOND;
/// How long it then keeps to the schedule, which covers the longest `delay`.
const SCHEDULE_TIMEOUT: Nanos = 1500 * MILLISECOND;
/// How long it may take to send the rest ahead of time.
const FLUSH_TIMEOUT: Nanos = 1000 * MILLISECOND;
/// How long it waits for a port, or for another worker to do all that.
const STEP_TIMEOUT: Nanos = SCHEDULE_TIMEOUT + FLUSH_TIMEOUT + 500 * MILLISECOND;

impl Worker {
    /// Lets every packet that has come in go out, and ends each stream with a whole picture. Workers pass
    /// packets to each other, so they move from step to step together.
    pub(super) fn drain(&mut self) {
        let shared = self.shared.clone();
        let inbox = &shared.inboxes[self.index];
        let deadline = self.clock.now() + INPUT_TIMEOUT;
        while self.turn(Inputs::LivePorts) > 0 && self.clock.now() < deadline {}
        self.finish_pictures();

        self.turn_until(|worker| worker.rx_queues.iter().all(RxPoller::has_handed_over_all));
        shared.input_ended.fetch_add(1, Release);
        self.turn_until(|_| {
            shared.all(&shared.input_ended) && inbox.live.is_empty() && inbox.replayed.is_empty()
        });

        self.streams.engine.end_input(self.clock.now(), &mut self.streams.egress);
        self.send_the_rest();
        self.turn_until(|worker| worker.streams.egress.has_passed_on_all());
        shared.output_ended.fetch_add(1, Release);
        self.turn_until(|worker| shared.all(&shared.output_ended) && worker.streams.egress.is_empty());

        self.streams.egress.abandon();
        shared.sending_ended.fetch_add(1, Release);
        self.turn_until(|_| shared.all(&shared.sending_ended));
        self.streams.egress.count_refusals(&mut self.streams.engine);
    }

    /// Takes input until no worker has a picture under way.
    fn finish_pictures(&mut self) {
        let (shared, started) = (self.shared.clone(), self.clock.now());
        let deadline = started + PICTURE_TIMEOUT;
        // What other workers have handed over came before the stop.
        let inbox = &shared.inboxes[self.index];
        while !(inbox.live.is_empty() && inbox.replayed.is_empty())
            && self.clock.now() < started + INPUT_TIMEOUT
        {
            self.turn(Inputs::OtherWorkers);
        }
        self.streams.engine.begin_stopping();
        while self.streams.engine.has_pictures_under_way() && self.clock.now() < deadline {
            self.turn(Inputs::All);
        }
        shared.pictures_ended.fetch_add(1, Release);
        while !shared.all(&shared.pictures_ended) && self.clock.now() < deadline {
            self.turn(Inputs::All);
        }
    }

    /// A replayed file can have many seconds of video waiting for its time.
    fn send_the_rest(&mut self) {
        let started = self.clock.now();
        while let Some(next) = self.streams.engine.next_event() {
            let (now, Streams { engine, egress, .. }) = (self.clock.now(), &mut self.streams);
            if now > started + SCHEDULE_TIMEOUT + FLUSH_TIMEOUT {
                return engine.flush(now, egress);
            }
            if now > started + SCHEDULE_TIMEOUT && !egress.is_congested() {
                engine.depart(now, now..=next.max(now) + MILLISECOND, egress);
            }
            self.turn(Inputs::OtherWorkers);
        }
    }

    fn turn_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.clock.now() + STEP_TIMEOUT;
        while !done(self) && self.clock.now() < deadline {
            self.turn(Inputs::OtherWorkers);
        }
    }
}
