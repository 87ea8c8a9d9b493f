//! Finds the slices of a picture segment that is wholly in memory.

use crate::{Event, Header, Malformed, Walker};

/// Where the parts of a picture segment lie, counted from its first byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The offset of SOC, which is also the length of the boxes.
    pub soc: usize,
    /// The parsed codestream header.
    pub header: Header,
    /// The offset of each slice's marker, in order.
    pub slices: Vec<usize>,
    /// The offset of the first byte after EOC.
    pub end: usize,
    /// Whether any slice uses temporal differential coding (TDC).
    pub tdc: bool,
}

impl Layout {
    /// Walks the picture segment that `bytes` starts with.
    pub fn of(bytes: &[u8]) -> Result<Self, Malformed> {
        let (mut walker, mut slices) = (Walker::default(), Vec::new());
        loop {
            let (_, event) = walker.advance(&bytes[walker.offset() as usize..])?;
            let offset = walker.offset() as usize;
            match (event, walker.header()) {
                (Event::Slice(_), _) => slices.push(offset - 2),
                (Event::End, Some(&header)) => {
                    let (soc, tdc) = (walker.soc() as usize, walker.saw_tdc());
                    return Ok(Self { soc, header, slices, end: offset, tdc });
                }
                _ => return Err(Malformed::Truncated),
            }
        }
    }
}
