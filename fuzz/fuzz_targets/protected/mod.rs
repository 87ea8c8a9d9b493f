//! A passthrough stream with parity and RIST on both sides, and a pool that counts its buffers.

use std::net::Ipv4Addr;

use engine::{
    Channel, Datagram, Engine, Fec, FlowProtection, Io, Mode, Outgoing, Protection, ProtectionSettings,
    Settings, SideFlow, Stream, StreamId,
};
use wire::{FecFormat, Integrity};

const ROOM: usize = 1600;

struct Pool {
    lent: usize,
}

impl Io for Pool {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.lent += 1;
        Some(vec![0; ROOM])
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        self.release(packet.buffer);
    }

    fn send_on(&mut self, _: StreamId, _: Channel, packet: Outgoing<Vec<u8>>) {
        assert!(wire::RTP_OFFSET + packet.rtp_len <= packet.buffer.len());
        self.release(packet.buffer);
    }

    fn release(&mut self, _: Vec<u8>) {
        self.lent -= 1;
    }
}

pub struct Protected {
    engine: Engine<Vec<u8>>,
    id: StreamId,
    pool: Pool,
    now: u64,
}

impl Protected {
    pub fn new(format: FecFormat) -> Self {
        let settings =
            Settings { reorder_window: 20_000_000, cap: 300, ..Settings::new(Mode::Passthrough, 1) };
        let (mut engine, mut pool, mut flow) = (Engine::new(0), Pool { lent: 0 }, FlowProtection::default());
        (flow.fec, flow.rist) = (Fec::new(format, 4, 4, true).ok(), true);
        let protection = ProtectionSettings::new(vec![flow.clone()], vec![flow], settings.reorder_window);
        let id = engine.add(Stream::new(&settings));
        engine.protect(id, &mut Protection::new(&protection), &mut pool);
        Self { engine, id, pool, now: 1 << 40 }
    }

    /// Takes a packet of the media that has the SSRC 0.
    pub fn receive_media(&mut self, sequence: u16) {
        let [high, low] = sequence.to_be_bytes();
        self.receive(None, &[&[0x80, 96, high, low, 0, high, low, 0, 0, 0, 0, 0][..], &[low; 8]].concat());
    }

    pub fn receive(&mut self, flow: Option<SideFlow>, packet: &[u8]) {
        (self.now, self.pool.lent) = (self.now + 300_000, self.pool.lent + 1);
        let datagram =
            Datagram { buffer: packet.to_vec(), payload: 0..packet.len(), source: Ipv4Addr::LOCALHOST };
        let Self { engine, id, pool, now } = self;
        match flow {
            Some(flow) => engine.receive_beside(*id, flow, datagram, Integrity::UNCHECKED, *now, pool),
            None => engine.receive(*id, 0, datagram, *now, pool),
        }
        engine.advance(*now, pool);
    }

    /// Requires that the timers end, and that every buffer comes back.
    pub fn finish(mut self) {
        self.engine.end_input(self.now, &mut self.pool);
        while let Some(event) = self.engine.next_event() {
            self.now = self.now.max(event);
            self.engine.advance(self.now, &mut self.pool);
        }
        assert_eq!((self.pool.lent, self.engine.status(self.id).buffers_held), (0, 0));
    }
}
