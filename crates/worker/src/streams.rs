//! A worker's streams, and their way out.

use config::MAX_STREAMS;
use engine::{Datagram, Engine, Nanos, StreamId};

use crate::flows::SLOTS;
use crate::packet::Packet;
use crate::shared::Arrival;
use crate::tx::Egress;

pub(crate) struct Streams {
    pub(crate) engine: Engine<Packet>,
    /// By slot.
    pub(crate) ids: Box<[Option<StreamId>]>,
    /// The slots that are in use, each with its stream's serial number.
    pub(crate) slots: Vec<(usize, u64)>,
    pub(crate) egress: Egress,
    pub(crate) dropped_no_stream: u64,
}

impl Streams {
    pub(crate) fn new(egress: Egress) -> Self {
        let (ids, slots) = (vec![None; SLOTS].into(), Vec::with_capacity(MAX_STREAMS));
        Self { engine: Engine::new(0), ids, slots, egress, dropped_no_stream: 0 }
    }

    #[inline(always)]
    pub(crate) fn receive(&mut self, arrival: Arrival, now: Nanos) {
        let Arrival { mbuf, target, payload, source, integrity } = arrival;
        let Some(id) = self.ids[usize::from(target.slot)] else { return self.dropped_no_stream += 1 };
        if let Some((_, tap)) = self.egress.tap.as_mut().filter(|tap| tap.0 == id) {
            tap.input(mbuf.frame(), now);
        }
        let datagram = Datagram { buffer: Packet(mbuf), payload, source };
        match target.side {
            None => {
                self.engine.receive_checked(id, target.leg.into(), datagram, integrity, now, &mut self.egress)
            }
            Some(side) => self.engine.receive_beside(id, side, datagram, integrity, now, &mut self.egress),
        }
    }
}
