//! Works out from SEP and P how many bytes a loss took, for senders that are seen to count properly.

use wire::payload_bits::{K, L, P};
use wire::{HEADER_SEGMENT, PAYLOAD_HEADER, PayloadHeader};

/// A sender that miscounts, or varies its payload size, is not trusted for this many pictures.
const DISTRUST_PICTURES: u8 = 255;
/// With this many packets lost, SEP or P of slice mode could have come round again.
const TOO_MANY_LOST: u64 = 2047;

#[derive(Default)]
pub(super) struct Counting {
    /// The payload header of the last packet of this picture.
    previous: Option<u32>,
    /// The data length that all packets but a unit's last must share (RFC 9134, section 4.1). It is 0 until
    /// one has been seen.
    size: usize,
    sized_in_this_picture: bool,
    distrust: u8,
}

#[inline]
fn index_in_unit(header: &PayloadHeader) -> u32 {
    u32::from(header.packet) | if header.slice_mode { 0 } else { u32::from(header.sep) << 11 }
}

impl Counting {
    pub(super) fn begin_picture(&mut self) {
        (self.previous, self.sized_in_this_picture) = (None, false);
        self.distrust = self.distrust.saturating_sub(1);
    }

    /// Notes a packet from inside a picture.
    #[inline(always)]
    pub(super) fn follow(&mut self, header: [u8; PAYLOAD_HEADER], len: usize, after_loss: bool) {
        let header = u32::from_be_bytes(header);
        let previous = self.previous.replace(header);
        // The usual packet, for which nothing below would change.
        if previous == Some(header.wrapping_sub(1))
            && len == self.size
            && self.sized_in_this_picture
            && header & L == 0
        {
            return;
        }
        if let Some(previous) = previous {
            let next = if previous & L != 0 { 0 } else { previous.wrapping_add(1) };
            if (header ^ next) & P != 0 && !after_loss {
                self.distrust = DISTRUST_PICTURES;
            }
        }
        if header & L == 0 {
            if len != self.size && self.sized_in_this_picture {
                self.distrust = DISTRUST_PICTURES;
            }
            (self.size, self.sized_in_this_picture) = (len, true);
        }
    }

    /// Whether the last packet claimed to end a slice or the header segment.
    pub(super) fn unit_ended(&self) -> bool {
        self.previous.is_some_and(|previous| previous & (K | L) == K | L)
    }

    /// The bytes between the last packet of this picture, or else its start, and this one.
    pub(super) fn missing_bytes(&self, header: &PayloadHeader, len: usize, lost: u64) -> Option<usize> {
        let next_sep = |sep: u16| if sep == HEADER_SEGMENT { 0 } else { (sep + 1) % HEADER_SEGMENT };
        let index = index_in_unit(header);
        let packets = match self.previous.and_then(|previous| PayloadHeader::parse(&previous.to_be_bytes())) {
            _ if header.slice_mode && lost >= TOO_MANY_LOST => return None,
            None if !header.slice_mode => index,
            Some(previous) if previous.slice_mode != header.slice_mode => return None,
            Some(previous) if !header.slice_mode => index.checked_sub(index_in_unit(&previous) + 1)?,
            Some(previous) if previous.last && header.sep == next_sep(previous.sep) => index,
            Some(previous) if !previous.last && header.sep == previous.sep => {
                index.wrapping_sub(index_in_unit(&previous) + 1) & 2047
            }
            _ => return None,
        };
        if packets == 0 && self.previous.is_some() {
            return Some(0); // Only empty packets were lost.
        }
        self.bytes_in(packets, header, len, lost)
    }

    /// The bytes of slice `index` before this packet, if it is of that slice and all of them are lost.
    pub(super) fn bytes_into_slice(
        &self,
        index: u32,
        header: &PayloadHeader,
        len: usize,
        lost: u64,
    ) -> Option<usize> {
        let is_its = header.slice_mode && u32::from(header.sep) == index % u32::from(HEADER_SEGMENT);
        self.bytes_in(header.packet.into(), header, len, lost).filter(|_| is_its && lost < TOO_MANY_LOST)
    }

    /// Returns the bytes in the lost `packets` right before this one, none of which ended a unit.
    fn bytes_in(&self, packets: u32, header: &PayloadHeader, len: usize, lost: u64) -> Option<usize> {
        let size = if header.last { self.size } else { len };
        let consistent = size > 0 && packets > 0 && (!self.sized_in_this_picture || size == self.size);
        (consistent && self.distrust == 0 && u64::from(packets) <= lost).then_some(packets as usize * size)
    }
}
