//! The four-byte payload header of RFC 9134.

pub const PAYLOAD_HEADER: usize = 4;
/// The value of SEP that marks the header segment in slice mode; slices count modulo this.
pub const HEADER_SEGMENT: u16 = 2047;

/// Masks of the header as one big-endian word, for work on every packet.
pub mod bits {
    pub const K: u32 = 1 << 30;
    pub const L: u32 = 1 << 29;
    pub const SEP: u32 = P << 11;
    pub const P: u32 = 2047;
}

/// The I bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    #[default]
    Progressive = 0,
    Reserved = 1,
    First = 2,
    Second = 3,
}

impl Field {
    #[inline]
    pub fn is_interlaced(self) -> bool {
        self >= Self::First
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PayloadHeader {
    /// T
    pub sequential: bool,
    /// K
    pub slice_mode: bool,
    /// L
    pub last: bool,
    /// I
    pub field: Field,
    /// F, 5 bits
    pub frame: u8,
    /// SEP, 11 bits
    pub sep: u16,
    /// P, 11 bits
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

    /// T=0 means something only in slice mode.
    #[inline(always)]
    pub fn is_shuffled(&self) -> bool {
        !self.sequential && self.slice_mode
    }

    /// Counters are written modulo their widths.
    #[inline(always)]
    pub fn to_bytes(&self) -> [u8; PAYLOAD_HEADER] {
        let flags = u32::from(self.sequential) << 2 | u32::from(self.slice_mode) << 1 | u32::from(self.last);
        let counters = u32::from(self.frame & 31) << 22
            | u32::from(self.sep & 2047) << 11
            | u32::from(self.packet & 2047);
        (flags << 29 | (self.field as u32) << 27 | counters).to_be_bytes()
    }
}
