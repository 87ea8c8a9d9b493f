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

/// The ones' complement sum of two words, without a loop.
#[inline(always)]
pub(crate) fn add(one: u16, other: u16) -> u16 {
    let (sum, carry) = one.overflowing_add(other);
    sum + u16::from(carry)
}

/// Sums blocks of 16-bit words, in a way that compilers turn into vector code. The sum does not depend on byte
/// order (RFC 1071, section 2).
#[derive(Default)]
struct Lanes {
    /// The sums of pairs of words as 32-bit numbers, which wrap, and the sums of their high halves. A datagram is
    /// too short to overflow the sum of either half.
    pairs: [u32; 16],
    highs: [u32; 16],
}

impl Lanes {
    #[inline(always)]
    fn add(&mut self, block: &[u8; 64]) {
        for ((pairs, highs), pair) in self.pairs.iter_mut().zip(&mut self.highs).zip(block.as_chunks().0) {
            let pair = u32::from_le_bytes(*pair);
            (*pairs, *highs) = (pairs.wrapping_add(pair), *highs + (pair >> 16));
        }
    }

    #[inline(always)]
    fn finish(self, tail: &[u8]) -> u16 {
        let lanes = self.pairs.into_iter().zip(self.highs);
        let blocks = lanes.map(|(pairs, highs)| u64::from(pairs.wrapping_sub(highs << 16) + highs));
        let (pairs, rest) = tail.as_chunks();
        let pairs = pairs.iter().map(|pair| u64::from(u32::from_le_bytes(*pair)));
        let rest = rest.iter().rev().fold(0, |pair, &byte| pair << 8 | u64::from(byte));
        fold(blocks.sum::<u64>() + pairs.sum::<u64>() + rest).swap_bytes()
    }
}

/// Copies `from` to the start of `to`, and returns the ones' complement sum of its 16-bit words. Each byte is
/// read once.
#[inline(always)]
pub fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
    let (mut lanes, (blocks, tail)) = (Lanes::default(), from.as_chunks::<64>());
    let (to_blocks, to_tail) = to[..from.len()].as_chunks_mut::<64>();
    for (to, block) in to_blocks.iter_mut().zip(blocks) {
        *to = *block;
        lanes.add(block);
    }
    to_tail.copy_from_slice(tail);
    lanes.finish(tail)
}

/// The ones' complement sum of the 16-bit words of a datagram.
#[inline(always)]
pub fn sum_of_words(bytes: &[u8]) -> u16 {
    let (mut lanes, (blocks, tail)) = (Lanes::default(), bytes.as_chunks::<64>());
    blocks.iter().for_each(|block| lanes.add(block));
    lanes.finish(tail)
}
