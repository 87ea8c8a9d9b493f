//! The Internet checksum (RFC 1071).

/// The checksum of `parts` laid end to end, each but the last of even length. Data that holds its own
/// correct checksum gives 0.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    !fold(parts.iter().map(|part| sum(part)).sum())
}

pub(crate) fn sum(bytes: &[u8]) -> u64 {
    bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum()
}

#[inline]
pub(crate) fn fold(mut sum: u64) -> u16 {
    while sum > 0xFFFF {
        sum = (sum & 0xFFFF) + (sum >> 16);
    }
    sum as u16
}

/// The sum of two words, without a loop.
#[inline(always)]
pub(crate) fn add(one: u16, other: u16) -> u16 {
    let (sum, carry) = one.overflowing_add(other);
    sum + u16::from(carry)
}

/// Copies `from` to the start of `to`, and returns the ones' complement sum of its 16-bit words. Each byte is
/// read once, in a loop that compilers turn into vector code.
#[inline(always)]
pub fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
    // The sum does not depend on byte order, and a datagram is too short to overflow a lane.
    let mut lanes = [0u32; 16];
    let (blocks, tail) = from.as_chunks::<64>();
    let (to_blocks, to_tail) = to[..from.len()].as_chunks_mut::<64>();
    for (to, block) in to_blocks.iter_mut().zip(blocks) {
        *to = *block;
        for (lane, word) in lanes.iter_mut().zip(block.as_chunks::<4>().0) {
            let word = u32::from_le_bytes(*word);
            *lane += (word & 0xFFFF) + (word >> 16);
        }
    }
    to_tail.copy_from_slice(tail);
    let blocks = fold(lanes.into_iter().map(u64::from).sum()).swap_bytes();
    fold(u64::from(blocks) + sum(tail))
}

/// The ones' complement sum of the 16-bit words of a datagram, in a loop that compilers turn into vector code.
#[inline(always)]
pub fn sum_of_words(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order, and a datagram is too short to overflow a lane.
    let mut lanes = [0u32; 16];
    let (blocks, tail) = bytes.as_chunks::<64>();
    let mut last = [0; 64];
    last[..tail.len()].copy_from_slice(tail);
    let mut add = |block: &[u8; 64]| {
        for (lane, word) in lanes.iter_mut().zip(block.as_chunks::<4>().0) {
            let word = u32::from_le_bytes(*word);
            *lane += (word & 0xFFFF) + (word >> 16);
        }
    };
    blocks.iter().for_each(&mut add);
    add(&last);
    fold(lanes.into_iter().map(u64::from).sum()).swap_bytes()
}
