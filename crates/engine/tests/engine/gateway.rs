//! Drives the engine as a worker would, and checks that it gives every buffer back.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::rc::Rc;

use wire::{PayloadHeader, Rtp, RtpHeader};
use xsgate_engine::*;

use crate::sender::Packet;

#[derive(Debug, PartialEq)]
pub(crate) struct Sent {
    pub(crate) stream: usize,
    pub(crate) time: u64,
    pub(crate) rtp: RtpHeader,
    pub(crate) header: PayloadHeader,
    pub(crate) data: Vec<u8>,
}

pub(crate) struct Block {
    bytes: Vec<u8>,
    _loan: Rc<()>,
}

impl Buffer for Block {
    fn frame(&self) -> &[u8] {
        &self.bytes
    }

    fn room(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

pub(crate) struct Wire {
    pool: Rc<()>,
    room: usize,
    has_passthrough: bool,
    pub(crate) buffers: usize,
    pub(crate) sent: Vec<Sent>,
}

impl Io for Wire {
    type Buffer = Block;

    fn allocate(&mut self) -> Option<Block> {
        let free = Rc::strong_count(&self.pool) <= self.buffers;
        free.then(|| Block { bytes: vec![0xEE; self.room], _loan: self.pool.clone() })
    }

    /// Refuses some, as a worker refuses the buffers of other pools.
    fn reuse(&mut self, block: &mut Block, kept: Range<usize>, offset: usize, room: usize) -> bool {
        let reuses = !kept.len().is_multiple_of(5) && self.buffers == usize::MAX;
        if reuses {
            let frame = std::mem::replace(&mut block.bytes, vec![0xEE; room]);
            block.bytes[offset..][..kept.len()].copy_from_slice(&frame[kept]);
        }
        reuses
    }

    fn send(&mut self, stream: StreamId, mut packet: Outgoing<Block>) {
        let (time, bytes) = (packet.departure, packet.rtp());
        assert!(bytes[0] == 0x80 || self.has_passthrough, "output headers are plain");
        let Rtp { header: rtp, payload, .. } = Rtp::parse(bytes).unwrap();
        let (header, data) =
            (PayloadHeader::parse(&bytes[payload.clone()]).unwrap(), bytes[payload][4..].to_vec());
        self.sent.push(Sent { stream: stream.index(), time, rtp, header, data });
    }
}

pub(crate) struct Gateway {
    pub(crate) engine: Engine<Block>,
    pub(crate) streams: Vec<StreamId>,
    pub(crate) wire: Wire,
    now: u64,
}

pub(crate) fn settings(mode: Mode, payload_size: usize) -> Settings {
    Settings { payload_size, cap: 1 << 20, preallocate: false, ..Settings::new(mode, 1) }
}

impl Gateway {
    pub(crate) fn new(streams: &[Settings], reserve: usize) -> Self {
        Self::with_streams(streams, reserve, |_| {})
    }

    pub(crate) fn with_streams(
        streams: &[Settings],
        reserve: usize,
        prepare: impl Fn(&mut Stream<Block>),
    ) -> Self {
        let mut engine = Engine::new(reserve);
        let room = streams.iter().map(Settings::room).max().unwrap();
        let has_passthrough = streams.iter().any(|settings| settings.mode == Mode::Passthrough);
        let streams = streams
            .iter()
            .map(Stream::new)
            .map(|mut stream| {
                prepare(&mut stream);
                engine.add(stream)
            })
            .collect();
        Self {
            engine,
            streams,
            wire: Wire { pool: Rc::new(()), room, has_passthrough, buffers: usize::MAX, sent: Vec::new() },
            now: 0,
        }
    }

    /// A gateway with one stream.
    pub(crate) fn with_continuity(settings: &Settings, continuity: &Continuity) -> Self {
        Self::with_streams(std::slice::from_ref(settings), 1 << 20, |it| {
            *it = *Stream::with_continuity(settings, continuity)
        })
    }

    /// Feeds the first stream in order of time.
    pub(crate) fn feed<'a>(&mut self, packets: impl IntoIterator<Item = &'a Packet>) {
        let mut packets = Vec::from_iter(packets);
        packets.sort_by_key(|packet| packet.time);
        packets.into_iter().for_each(|packet| self.receive(0, packet));
    }

    pub(crate) fn wait_until(&mut self, time: u64) {
        while let Some(event) = self.engine.next_event().filter(|&event| event <= time) {
            self.now = self.now.max(event);
            self.engine.advance(self.now, &mut self.wire);
        }
    }

    pub(crate) fn receive(&mut self, stream: usize, packet: &Packet) {
        self.wait_until(packet.time);
        self.now = self.now.max(packet.time);
        let bytes = packet.bytes();
        let (payload, source) = (0..bytes.len(), Ipv4Addr::new(192, 0, 2, packet.source));
        let datagram = Datagram { buffer: Block { bytes, _loan: self.wire.pool.clone() }, payload, source };
        self.engine.receive_checked(
            self.streams[stream],
            packet.leg,
            datagram,
            packet.integrity,
            self.now,
            &mut self.wire,
        );
    }

    pub(crate) fn status(&self, stream: usize) -> Status {
        self.engine.status(self.streams[stream])
    }

    pub(crate) fn finish(&mut self) -> Vec<Sent> {
        self.engine.end_input(self.now, &mut self.wire);
        self.wait_until(u64::MAX);
        assert_eq!(Rc::strong_count(&self.wire.pool), 1, "every buffer is back in its pool");
        std::mem::take(&mut self.wire.sent)
    }
}

/// One stream, fed in order of time.
pub(crate) fn convert(settings: &Settings, packets: &[Packet]) -> (Vec<Sent>, Status) {
    convert_with(settings, |_| {}, packets)
}

/// The same, with the continuity that `edit` makes of the default.
pub(crate) fn convert_with(
    settings: &Settings,
    edit: impl FnOnce(&mut Continuity),
    packets: &[Packet],
) -> (Vec<Sent>, Status) {
    let mut continuity = Continuity::default();
    edit(&mut continuity);
    let mut gateway = Gateway::with_continuity(settings, &continuity);
    gateway.feed(packets);
    (gateway.finish(), gateway.status(0))
}
