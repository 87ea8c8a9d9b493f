//! Classic pcap.

use std::io::Read;

use super::{ByteOrder, Packet, ReadError, SECOND, Source};

pub(super) struct Pcap {
    order: ByteOrder,
    nanoseconds_per_tick: u64,
    link_type: u16,
}

impl Pcap {
    pub(super) fn open(magic: [u8; 4], source: &mut Source<impl Read>) -> Result<Self, ReadError> {
        let order = if magic[0] == 0xA1 { ByteOrder::Big } else { ByteOrder::Little };
        let nanoseconds_per_tick = match order.read(&magic) {
            0xA1B2_C3D4 => 1000,
            0xA1B2_3C4D => 1,
            _ => return Err(ReadError::NotCapture),
        };
        let header: [u8; 20] = source.array()?;
        // The upper half of the link type tells of a trailing FCS, which IP's own length leaves out.
        Ok(Self { order, nanoseconds_per_tick, link_type: order.read(&header[16..]) as u16 })
    }

    pub(super) fn next(
        &self,
        source: &mut Source<impl Read>,
        bytes: &mut Vec<u8>,
    ) -> Result<Option<Packet>, ReadError> {
        let Some(header) = source.array_or_end::<16>()? else { return Ok(None) };
        let [seconds, ticks, length, wire_length] =
            [0, 4, 8, 12].map(|at| self.order.read(&header[at..at + 4]));
        source.packet(length, bytes)?;
        Ok(Some(Packet {
            time: seconds * SECOND + ticks * self.nanoseconds_per_tick,
            link_type: self.link_type,
            wire_length: wire_length as usize,
        }))
    }
}
