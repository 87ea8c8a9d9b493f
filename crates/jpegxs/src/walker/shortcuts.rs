//! The two commonest kinds of packet, each walked in one step that is much quicker than [`Walker::advance`].

use super::{MAX_PICTURE, Next, Walker, slice_header_index};
use crate::marker::SLI;

const SLICE_HEADER: usize = 6;

/// Follows precinct lengths from the one at offset `field`, until `bytes` or the precincts `left` run out.
/// Returns the offset of the next field, and the number of precincts still left.
#[inline(always)]
fn follow_precincts(bytes: &[u8], mut field: usize, mut left: u32, header: u16) -> Option<(usize, u32)> {
    while field <= bytes.len() && left > 0 {
        // A larger first byte is a marker, or over `MAX_PRECINCT`.
        let &[high @ ..0x10, middle, low, ..] = &bytes[field..] else { return None };
        field += u32::from_be_bytes([0, high, middle, low]) as usize + usize::from(header);
        left -= 1;
    }
    Some((field, left))
}

impl Walker {
    /// Uses all of `bytes` and returns true, if they end inside coded data and their only fields are whole
    /// precinct lengths. Otherwise nothing changes.
    #[inline(always)]
    pub fn pass_within_slice(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() < self.skip as usize {
            return self.pass_over(bytes.len());
        }
        matches!(self.next, Next::Precinct)
            && self.gathered == 0
            && self.pass_precincts(bytes, self.skip as usize, self.precincts_left, self.precinct_header)
    }

    /// Like [`pass_within_slice`](Self::pass_within_slice), for `bytes` that also hold the whole header of
    /// one slice other than the picture's first. Returns that slice's offset in `bytes`, and its index.
    #[inline(always)]
    pub fn pass_into_next_slice(&mut self, bytes: &[u8]) -> Option<(usize, u32)> {
        let left = match (self.next, self.gathered) {
            (Next::Precinct, 0) => self.precincts_left,
            (Next::MarkerAfterSlice, 0) => 0,
            _ => return None,
        };
        let (start, _) = follow_precincts(bytes, self.skip as usize, left, self.precinct_header)?;
        let slice = bytes.get(start..)?;
        let index = slice_header_index(slice)
            .filter(|&index| index == self.begun && (1..self.header.slices()).contains(&index))?;
        let temporal = slice[..2] == SLI.to_be_bytes();
        let header = self.header.precinct_header(temporal);
        self.pass_precincts(bytes, start + SLICE_HEADER, self.header.precincts_in(index), header).then(|| {
            (self.precinct_header, self.begun) = (header, index + 1);
            self.temporal |= temporal;
            (start, index)
        })
    }

    #[inline(always)]
    fn pass_precincts(&mut self, bytes: &[u8], field: usize, left: u32, header: u16) -> bool {
        let Some((field, left)) = follow_precincts(bytes, field, left, header) else { return false };
        let passes = field > bytes.len() && self.offset as usize + field <= MAX_PICTURE as usize - 2;
        if passes {
            (self.skip, self.precincts_left) = ((field - bytes.len()) as u32, left);
            self.next = if left == 0 { Next::MarkerAfterSlice } else { Next::Precinct };
            self.offset += bytes.len() as u32;
        }
        passes
    }
}
