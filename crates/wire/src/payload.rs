//! The four-byte JPEG XS payload header (RFC 9134, section 4.3).

/// The length of the payload header in bytes.
pub const PAYLOAD_HEADER: usize = 4;
/// The value of SEP that marks the header segment in slice mode; slices count modulo this.
pub const HEADER_SEGMENT: u16 = 2047;

/// Masks for the header as one big-endian word, so that the packet path need not parse it.
pub mod bits {
    /// The packetization mode bit, which is set in slice mode.
    pub const K: u32 = 1 << 30;
    /// The bit that marks the last packet of a packetization unit.
    pub const L: u32 = 1 << 29;
    /// The 11 bits of the slice and extended packet counter.
    pub const SEP: u32 = P << 11;
    /// The 11 bits of the packet counter.
    pub const P: u32 = 2047;
}

/// The I bits, which tell the scan and the field that a packet belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    /// The packet is part of a progressive frame.
    #[default]
    Progressive = 0,
    /// The RFC gives this value no meaning.
    Reserved = 1,
    /// The packet is part of the first field of an interlaced frame.
    First = 2,
    /// The packet is part of the second field of an interlaced frame.
    Second = 3,
}

impl Field {
    /// Whether this is the first or the second field.
    #[inline]
    pub fn is_interlaced(self) -> bool {
        self >= Self::First
    }
}

/// The fields of the RFC 9134 payload header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PayloadHeader {
    /// The T bit: the sender sends its packets in order.
    pub sequential: bool,
    /// The K bit: the stream is in slice mode, rather than codestream mode.
    pub slice_mode: bool,
    /// The L bit: this is the last packet of a packetization unit.
    pub last: bool,
    /// The I bits: the scan, and which field this is.
    pub field: Field,
    /// The F counter: the frame's number, modulo 32.
    pub frame: u8,
    /// The SEP counter (11 bits). In slice mode it is the slice's index or [`HEADER_SEGMENT`]. In codestream
    /// mode it counts the wraps of P.
    pub sep: u16,
    /// The P counter: the packet's number in its packetization unit, modulo 2048.
    pub packet: u16,
}

impl PayloadHeader {
    /// Reads the start of an RTP payload.
    #[inline(always)]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let bits = u32::from_be_bytes(*payload.first_chunk()?);
        Some(Self {
            sequential: bits >> 31 != 0,
            slice_mode: bits >> 30 & 1 != 0,
            last: bits >> 29 & 1 != 0,
            field: match bits >> 27 & 3 {
                0 => Field::Progressive,
                1 => Field::Reserved,
                2 => Field::First,
                _ => Field::Second,
            },
            frame: (bits >> 22 & 31) as u8,
            sep: (bits >> 11 & 2047) as u16,
            packet: (bits & 2047) as u16,
        })
    }

    /// Whether the sender may send out of order. T=0 is valid only in slice mode, so it is ignored otherwise.
    #[inline(always)]
    pub fn is_shuffled(&self) -> bool {
        !self.sequential && self.slice_mode
    }

    /// Encodes the header. Counters wrap at the widths of their fields.
    #[inline(always)]
    pub fn to_bytes(&self) -> [u8; PAYLOAD_HEADER] {
        let flags = u32::from(self.sequential) << 2 | u32::from(self.slice_mode) << 1 | u32::from(self.last);
        let counters = u32::from(self.frame & 31) << 22
            | u32::from(self.sep & 2047) << 11
            | u32::from(self.packet & 2047);
        (flags << 29 | (self.field as u32) << 27 | counters).to_be_bytes()
    }
}
