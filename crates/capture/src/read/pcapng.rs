//! pcapng: sections, each with its own byte order and interfaces.

use std::io::Read;

use super::{ByteOrder, Packet, ReadError, SECOND, Source, damaged};

pub(super) const SECTION: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
const INTERFACE: u64 = 1;
const OBSOLETE_PACKET: u64 = 2;
const SIMPLE_PACKET: u64 = 3;
const ENHANCED_PACKET: u64 = 6;
/// Journal entries, system calls and custom blocks, to which Wireshark gives frame numbers too.
const OTHER_FRAMES: [u64; 6] = [9, 0x204, 0x216, 0x221, 0xBAD, 0x4000_0BAD];

const END_OF_OPTIONS: u64 = 0;
const TIME_RESOLUTION: u64 = 9;
const TIME_OFFSET: u64 = 14;

/// A block's type, and its length before and after the body.
const FRAMING: u64 = 12;
const MAX_BLOCK: u64 = 1 << 27;
const MAX_INTERFACES: usize = 65_536;
const ETHERNET: u16 = 1;

struct Interface {
    link_type: u16,
    snap_length: u64,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn nanoseconds(&self, ticks: u64) -> u64 {
        let since_offset = (u128::from(ticks) * u128::from(SECOND) / self.ticks_per_second) as i128;
        let time = since_offset + i128::from(self.offset_seconds) * i128::from(SECOND);
        time.clamp(0, i128::from(u32::MAX) * i128::from(SECOND)) as u64
    }
}

pub(super) struct PcapNg {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// Stands in for the time that a simple packet block lacks.
    last_time: u64,
}

impl PcapNg {
    pub(super) fn open(source: &mut Source<impl Read>) -> Result<Self, ReadError> {
        let mut format = Self { order: ByteOrder::Little, interfaces: Vec::new(), last_time: 0 };
        format.section(source)?;
        Ok(format)
    }

    pub(super) fn next(
        &mut self,
        source: &mut Source<impl Read>,
        bytes: &mut Vec<u8>,
    ) -> Result<Option<Packet>, ReadError> {
        while let Some(kind) = source.array_or_end()? {
            if kind == SECTION {
                self.section(source)?;
                continue;
            }
            let mut block = Block::new(self.order.read(&source.array::<4>()?), source)?;
            let packet = match self.order.read(&kind) {
                INTERFACE => self.interface(&mut block, bytes).map(|()| None)?,
                ENHANCED_PACKET => Some(self.timed_packet(4, &mut block, bytes)?),
                OBSOLETE_PACKET => Some(self.timed_packet(2, &mut block, bytes)?),
                SIMPLE_PACKET => Some(self.simple_packet(&mut block, bytes)?),
                kind if OTHER_FRAMES.contains(&kind) => {
                    bytes.clear();
                    Some(Packet { time: self.last_time, link_type: ETHERNET, wire_length: 0 })
                }
                _ => None,
            };
            block.finish(self.order)?;
            if packet.is_some() {
                return Ok(packet);
            }
        }
        Ok(None)
    }

    fn section(&mut self, source: &mut Source<impl Read>) -> Result<(), ReadError> {
        let length: [u8; 4] = source.array()?;
        self.order = match source.array()? {
            [0x1A, 0x2B, 0x3C, 0x4D] => ByteOrder::Big,
            [0x4D, 0x3C, 0x2B, 0x1A] => ByteOrder::Little,
            _ => return Err(damaged("a section header has no byte-order mark".into())),
        };
        self.interfaces.clear();
        let mut block = Block::new(self.order.read(&length), source)?;
        block.claim(4)?;
        block.finish(self.order)
    }

    fn interface(&mut self, block: &mut Block<impl Read>, value: &mut Vec<u8>) -> Result<(), ReadError> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(damaged(format!("a section has more than {MAX_INTERFACES} interfaces")));
        }
        let fixed: [u8; 8] = block.array()?;
        let mut interface = Interface {
            link_type: self.order.read(&fixed[..2]) as u16,
            snap_length: self.order.read(&fixed[4..]),
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        while block.left >= 4 {
            let option: [u8; 4] = block.array()?;
            let (code, length) = (self.order.read(&option[..2]), self.order.read(&option[2..]));
            block.bytes(length.next_multiple_of(4), value)?;
            match (code, &value[..length as usize]) {
                (END_OF_OPTIONS, _) => break,
                (TIME_RESOLUTION, &[power]) => {
                    let base: u128 = if power & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow(u32::from(power & 0x7F));
                }
                (TIME_OFFSET, seconds) => interface.offset_seconds = self.order.read(seconds) as i64,
                _ => {}
            }
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn timed_packet(
        &mut self,
        interface_bytes: usize,
        block: &mut Block<impl Read>,
        bytes: &mut Vec<u8>,
    ) -> Result<Packet, ReadError> {
        let fixed: [u8; 20] = block.array()?;
        let [high, low, length, wire_length] = [4, 8, 12, 16].map(|at| self.order.read(&fixed[at..at + 4]));
        let interface = self.described(self.order.read(&fixed[..interface_bytes]))?;
        let (time, link_type) = (interface.nanoseconds(high << 32 | low), interface.link_type);
        block.bytes(length, bytes)?;
        self.last_time = time;
        Ok(Packet { time, link_type, wire_length: wire_length as usize })
    }

    fn simple_packet(&self, block: &mut Block<impl Read>, bytes: &mut Vec<u8>) -> Result<Packet, ReadError> {
        let wire_length = self.order.read(&block.array::<4>()?);
        let interface = self.described(0)?;
        let limit = if interface.snap_length == 0 { u64::MAX } else { interface.snap_length };
        block.bytes(wire_length.min(limit).min(block.left), bytes)?;
        Ok(Packet { time: self.last_time, link_type: interface.link_type, wire_length: wire_length as usize })
    }

    fn described(&self, number: u64) -> Result<&Interface, ReadError> {
        let missing = || damaged(format!("a packet is from interface {number}, which is not described"));
        self.interfaces.get(number as usize).ok_or_else(missing)
    }
}

/// A block's body, which cannot be read past its end.
struct Block<'a, R: Read> {
    source: &'a mut Source<R>,
    length: u64,
    left: u64,
}

impl<'a, R: Read> Block<'a, R> {
    fn new(length: u64, source: &'a mut Source<R>) -> Result<Self, ReadError> {
        if !(FRAMING..=MAX_BLOCK).contains(&length) || !length.is_multiple_of(4) {
            return Err(damaged(format!("a block claims {length} bytes")));
        }
        Ok(Self { source, length, left: length - FRAMING })
    }

    fn claim(&mut self, count: u64) -> Result<(), ReadError> {
        let too_short = || damaged("a block is too short for what it holds".into());
        self.left = self.left.checked_sub(count).ok_or_else(too_short)?;
        Ok(())
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], ReadError> {
        self.claim(N as u64)?;
        self.source.array()
    }

    fn bytes(&mut self, count: u64, bytes: &mut Vec<u8>) -> Result<(), ReadError> {
        self.claim(count)?;
        self.source.packet(count, bytes)
    }

    fn finish(self, order: ByteOrder) -> Result<(), ReadError> {
        self.source.skip(self.left)?;
        if order.read(&self.source.array::<4>()?) != self.length {
            return Err(damaged("the lengths at the two ends of a block differ".into()));
        }
        Ok(())
    }
}
