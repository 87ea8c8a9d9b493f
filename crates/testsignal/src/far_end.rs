//! The far end of a protected link, for the benchmark. It protects the generator's packets with an engine of its own.

use std::net::SocketAddrV4;
use std::path::Path;

use dpdk::{Mbuf, Pool};
use engine::{
    Channel, Datagram, Engine, FlowProtection, Io, Mode, Outgoing, Protection, ProtectionSettings, Settings,
    Stream, StreamId,
};
use srtp::{Ledger, Role};
use wire::{Checksums, HeaderTemplate, RTP_OFFSET, Udp};

use crate::card::flow_of;
use crate::error::Error;
use crate::generator::test_route;

/// The test streams lie two UDP ports apart, so their parity goes this far above.
pub(crate) const COLUMN_OFFSET: u16 = 20_000;
pub(crate) const ROW_OFFSET: u16 = 40_000;
const ROOM: usize = 1600;

pub(crate) struct FarSender {
    engine: Engine<Vec<u8>>,
    streams: Vec<StreamId>,
    link: Link,
}

struct Link {
    spare: Vec<Vec<u8>>,
    /// The first flow of each leg, and its frames that have not been taken yet.
    legs: Vec<(SocketAddrV4, Vec<Mbuf>)>,
    pool: Pool,
}

impl Io for Link {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(self.spare.pop().unwrap_or_else(|| vec![0; ROOM]))
    }

    fn release(&mut self, buffer: Vec<u8>) {
        self.spare.push(buffer);
    }

    fn send(&mut self, stream: StreamId, packet: Outgoing<Vec<u8>>) {
        self.send_on(stream, Channel::Media(1), packet);
    }

    fn send_on(&mut self, stream: StreamId, channel: Channel, mut packet: Outgoing<Vec<u8>>) {
        for (first, frames) in &mut self.legs {
            let mut destination = flow_of(*first, stream.index());
            destination.set_port(match channel {
                Channel::ColumnParity(_) => destination.port() + COLUMN_OFFSET,
                Channel::RowParity(_) => destination.port() + ROW_OFFSET,
                _ => destination.port(),
            });
            let headers = HeaderTemplate::new(&test_route(destination, wire::Mac::default()));
            let frame = headers.write(&mut packet.buffer, packet.rtp_len, Checksums::Software);
            frames.extend(self.pool.copy_of(&packet.buffer[frame]));
        }
        self.release(packet.buffer);
    }
}

impl FarSender {
    /// `legs` has the first flow of each leg.
    pub(crate) fn new(
        flow: &FlowProtection,
        legs: &[SocketAddrV4],
        streams: usize,
        pool: Pool,
    ) -> Result<Self, Error> {
        let legs = legs.iter().map(|&first| (first, Vec::new())).collect();
        let (mut engine, mut link) = (Engine::new(usize::MAX), Link { spare: Vec::new(), legs, pool });
        let mut ledger = Ledger::new(None::<&Path>);
        let add = |_| {
            let stream = Stream::new(&Settings {
                delay: 0,
                preallocate: false,
                ..Settings::new(Mode::Passthrough, 1)
            });
            let (id, mut settings) =
                (engine.add(stream), ProtectionSettings::new(Vec::new(), vec![flow.clone()], 0));
            settings.sender_session =
                flow.keys.as_ref().map(|it| ledger.session(Role::Sender, &[it], None)).transpose()?;
            engine.protect(id, &mut Protection::new(&settings), &mut link);
            Ok(id)
        };
        let streams = (0..streams).map(add).collect::<Result<_, Error>>()?;
        Ok(Self { engine, streams, link })
    }

    /// Takes a generator's packets for one leg, and adds the frames that the link has for that leg to `frames`.
    pub(crate) fn protect(&mut self, leg: usize, plain: &mut Vec<Mbuf>, frames: &mut Vec<Mbuf>) {
        // A pair is sealed once, so the second leg's packets only say that it is that leg's turn.
        for packet in plain.drain(..).filter(|_| leg == 0) {
            let Some((udp, mut buffer)) = Udp::parse(packet.frame()).ok().zip(self.link.allocate()) else {
                continue;
            };
            let payload = RTP_OFFSET..RTP_OFFSET + udp.payload.len();
            buffer[payload.clone()].copy_from_slice(&packet.frame()[udp.payload]);
            let stream = self.streams[usize::from(udp.destination.port() - self.link.legs[0].0.port()) / 2];
            self.engine.receive(
                stream,
                0,
                Datagram { buffer, payload, source: *udp.source.ip() },
                0,
                &mut self.link,
            );
        }
        frames.append(&mut self.link.legs[leg].1);
    }
}
