//! Finds the slices of a picture segment by following its length fields.
//!
//! Coded data is not byte-stuffed and holds false markers, so the walk never searches. It can stop and
//! resume at any byte.

mod header_segment;
mod shortcuts;

use crate::header::PIH_BODY;
use crate::marker::{EOC, SLH, SLI};
use crate::{Header, Malformed, number};

/// The length in bytes of the longest picture segment that is accepted: 64 MiB.
pub const MAX_PICTURE: u32 = 64 << 20;
const MAX_HEADER_SEGMENT: u32 = 1 << 20;
const MAX_PRECINCT: u64 = (1 << 20) - 1;

/// Why [`Walker::advance`] has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// All the bytes were used.
    More,
    /// The slice with this index has begun. Its marker is the last two bytes used, of which the first may
    /// have come in the previous call.
    Slice(u32),
    /// The last bytes used are EOC.
    End,
}

/// The field that comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Next {
    BoxOrSoc,
    RestOfBoxHeader { high_length: u16 },
    LongBoxLength,
    HeaderMarker,
    SegmentLength { marker: u16 },
    SegmentBody { marker: u16, read: u8, unread: u16 },
    SliceIndex,
    Precinct,
    InnerExtensionLength { high: u8 },
    MarkerAfterSlice,
    ExtensionLength,
    Nothing,
}

impl Next {
    fn size(self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::InnerExtensionLength { .. } => 1,
            Self::Precinct => 3,
            Self::SliceIndex => 4,
            Self::RestOfBoxHeader { .. } => 6,
            Self::LongBoxLength => 8,
            Self::SegmentBody { read, .. } => read.into(),
            _ => 2,
        }
    }
}

/// Follows the length fields of one picture segment, which may arrive in pieces of any size.
#[derive(Clone, Copy, Debug)]
#[repr(C)] // Most packets need only the start.
pub struct Walker {
    /// Bytes to pass over before the next field.
    skip: u32,
    offset: u32,
    precincts_left: u32,
    precinct_header: u16,
    next: Next,
    /// How many bytes of a field that is split between calls have been collected in `field`.
    gathered: u8,
    /// Slices begun so far.
    begun: u32,
    soc: u32,
    temporal: bool,
    extended: bool,
    field: [u8; PIH_BODY],
    header: Header,
}

impl Default for Walker {
    fn default() -> Self {
        Self {
            skip: 0,
            offset: 0,
            precincts_left: 0,
            precinct_header: 0,
            next: Next::BoxOrSoc,
            begun: 0,
            soc: 0,
            temporal: false,
            extended: false,
            gathered: 0,
            field: [0; PIH_BODY],
            header: Header::default(),
        }
    }
}

/// The slice index, if `bytes` starts as a slice header does. Coded data can look the same.
pub fn slice_header_index(bytes: &[u8]) -> Option<u32> {
    match *bytes {
        [0xFF, 0x20 | 0x21, 0, 4, high, low, ..] => Some(u16::from_be_bytes([high, low]).into()),
        _ => None,
    }
}

impl Walker {
    /// A walker that expects the marker of slice `index` next, in a picture that `header` describes.
    pub fn before_slice(header: &Header, index: u32) -> Self {
        Self { next: Next::MarkerAfterSlice, begun: index, header: *header, ..Self::default() }
    }

    /// Tells the walker that it is `offset` bytes into a picture segment whose boxes are `soc` bytes long.
    pub fn at(self, offset: u32, soc: u32) -> Self {
        Self { offset, soc, ..self }
    }

    /// Walks until the bytes run out, a slice begins or the picture ends. Returns how many bytes were used,
    /// and which of these happened. After an error the walker must be discarded.
    #[inline]
    pub fn advance(&mut self, bytes: &[u8]) -> Result<(usize, Event), Malformed> {
        if self.pass_over(bytes.len()) { Ok((bytes.len(), Event::More)) } else { self.read_fields(bytes) }
    }

    /// Skips `count` bytes without reading them. Returns false, and stays in place, if they hold a field.
    #[inline]
    pub fn pass_over(&mut self, count: usize) -> bool {
        let possible = count <= self.skip as usize;
        if possible {
            self.skip -= count as u32;
            self.offset += count as u32;
        }
        possible
    }

    /// The number of bytes used so far.
    pub fn offset(&self) -> u32 {
        self.offset
    }

    /// The number of bytes from here on that certainly hold no field.
    pub fn opaque_ahead(&self) -> u32 {
        self.skip
    }

    /// The bytes from here to the end of the slice's precincts, once the last of their lengths has been read.
    pub fn rest_of_slice(&self) -> Option<u32> {
        (self.next == Next::MarkerAfterSlice && self.gathered == 0).then_some(self.skip)
    }

    /// The length of the boxes, once SOC has been seen.
    pub fn soc(&self) -> u32 {
        self.soc
    }

    /// The codestream header, once the first slice has begun.
    pub fn header(&self) -> Option<&Header> {
        (self.header.slices() > 0).then_some(&self.header)
    }

    /// The number of slices whose marker has been read, which is also the index of the next slice.
    pub fn slices_begun(&self) -> u32 {
        self.begun
    }

    /// Whether any slice so far was a TDC slice.
    pub fn saw_tdc(&self) -> bool {
        self.temporal
    }

    /// Whether any slice so far had an extension marker.
    pub fn saw_extension(&self) -> bool {
        self.extended
    }

    /// Whether the next field is a marker that may start a slice.
    #[inline]
    pub fn slice_may_follow(&self) -> bool {
        self.skip == 0
            && match self.next {
                Next::HeaderMarker => true,
                Next::MarkerAfterSlice => self.begun < self.header.slices(),
                _ => false,
            }
    }

    /// Whether the last byte used is the first half of a marker that may start a slice.
    #[inline]
    pub fn last_byte_undecided(&self) -> bool {
        self.gathered == 1 && self.slice_may_follow()
    }

    fn read_fields(&mut self, bytes: &[u8]) -> Result<(usize, Event), Malformed> {
        let mut rest = bytes;
        loop {
            let skipped = rest.len().min(self.skip as usize);
            self.pass_over(skipped);
            rest = &rest[skipped..];
            if rest.is_empty() {
                return Ok((bytes.len(), Event::More));
            }
            let gathered = usize::from(self.gathered);
            let wanted = self.next.size() - gathered;
            let (taken, after) = rest.split_at(wanted.min(rest.len()));
            rest = after;
            self.offset += taken.len() as u32;
            let event = if gathered == 0 && taken.len() == wanted {
                self.interpret(taken)?
            } else {
                self.field[gathered..gathered + taken.len()].copy_from_slice(taken);
                if taken.len() < wanted {
                    self.gathered += taken.len() as u8;
                    return Ok((bytes.len(), Event::More));
                }
                self.gathered = 0;
                let field = self.field;
                self.interpret(&field[..gathered + wanted])?
            };
            if event != Event::More {
                return Ok((bytes.len() - rest.len(), event));
            }
        }
    }

    #[inline]
    fn interpret(&mut self, field: &[u8]) -> Result<Event, Malformed> {
        let slice = self.begun.saturating_sub(1);
        let bad_length = Malformed::Precinct(slice);
        match (self.next, field) {
            (Next::Precinct, &[0xFF, code, high]) => {
                if matches!(u16::from_be_bytes([0xFF, code]), SLH | SLI | EOC) {
                    return Err(bad_length);
                }
                self.next = Next::InnerExtensionLength { high };
            }
            (Next::Precinct, &[high, middle, low]) => {
                let length = u64::from(u32::from_be_bytes([0, high, middle, low]));
                if length > MAX_PRECINCT {
                    return Err(bad_length);
                }
                self.precincts_left -= 1;
                let next = if self.precincts_left == 0 { Next::MarkerAfterSlice } else { Next::Precinct };
                self.jump(length + u64::from(self.precinct_header) - 3, next)?;
            }
            (Next::InnerExtensionLength { high }, _) => {
                self.extended = true;
                self.jump(number(&[high, field[0]]).checked_sub(2).ok_or(bad_length)?, Next::Precinct)?;
            }
            (Next::ExtensionLength, _) => {
                self.extended = true;
                self.jump(number(field).checked_sub(2).ok_or(bad_length)?, Next::MarkerAfterSlice)?;
            }
            (Next::SliceIndex, _) if number(field) == 4 << 16 | u64::from(slice) => {
                self.next = Next::Precinct
            }
            (Next::SliceIndex, _) => return Err(Malformed::SliceHeader(slice)),
            (Next::MarkerAfterSlice, _) => return self.after_slice(number(field) as u16),
            (Next::Nothing, _) => return Ok(Event::End),
            _ => return self.interpret_header_segment(field),
        }
        Ok(Event::More)
    }

    fn after_slice(&mut self, marker: u16) -> Result<Event, Malformed> {
        let all_begun = self.begun >= self.header.slices();
        match marker {
            SLH | SLI if !all_begun => {
                self.temporal |= marker == SLI;
                self.precinct_header = self.header.precinct_header(marker == SLI);
                self.precincts_left = self.header.precincts_in(self.begun);
                self.next = Next::SliceIndex;
                self.begun += 1;
                Ok(Event::Slice(self.begun - 1))
            }
            EOC if all_begun => {
                self.next = Next::Nothing;
                Ok(Event::End)
            }
            0xFF00.. if !matches!(marker, SLH | SLI | EOC) => {
                self.next = Next::ExtensionLength;
                Ok(Event::More)
            }
            _ if all_begun => Err(Malformed::NoEnd),
            _ => Err(Malformed::SliceHeader(self.begun)),
        }
    }

    #[inline]
    fn jump(&mut self, distance: u64, next: Next) -> Result<(), Malformed> {
        let (limit, fault) = match self.begun {
            0 => (MAX_HEADER_SEGMENT, Malformed::HeaderTooLarge),
            _ => (MAX_PICTURE - 2, Malformed::PictureTooLarge), // EOC is still to come
        };
        if distance.saturating_add(self.offset.into()) > limit.into() {
            return Err(fault);
        }
        (self.skip, self.next) = (distance as u32, next);
        Ok(())
    }
}
