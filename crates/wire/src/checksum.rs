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

/// Sums 16-bit words two at a time, in a way that compilers turn into vector code. The sum does not depend on
/// byte order (RFC 1071, section 2).
#[derive(Default)]
struct WordSum {
    /// The sum of the pairs as 32-bit numbers, which wraps, and the sum of their high halves. A datagram is too
    /// short to overflow the sum of either half.
    pairs: u32,
    highs: u32,
}

impl WordSum {
    #[inline(always)]
    fn add(&mut self, pair: [u8; 4]) {
        let pair = u32::from_le_bytes(pair);
        (self.pairs, self.highs) = (self.pairs.wrapping_add(pair), self.highs.wrapping_add(pair >> 16));
    }

    /// `tail` has fewer than four bytes.
    #[inline(always)]
    fn finish(mut self, tail: &[u8]) -> u16 {
        self.add(std::array::from_fn(|at| tail.get(at).copied().unwrap_or(0)));
        let lows = self.pairs.wrapping_sub(self.highs << 16);
        fold(u64::from(lows) + u64::from(self.highs)).swap_bytes()
    }
}

/// Copies `from` to the start of `to`, and returns the ones' complement sum of its 16-bit words. Each byte is
/// read once.
#[inline(always)]
pub fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
    let (mut sum, (pairs, tail)) = (WordSum::default(), from.as_chunks());
    let (to_pairs, to_tail) = to[..from.len()].as_chunks_mut();
    for (to, &pair) in to_pairs.iter_mut().zip(pairs) {
        *to = pair;
        sum.add(pair);
    }
    to_tail.copy_from_slice(tail);
    sum.finish(tail)
}

/// The ones' complement sum of the 16-bit words of a datagram.
#[inline(always)]
pub fn sum_of_words(bytes: &[u8]) -> u16 {
    let (mut sum, (pairs, tail)) = (WordSum::default(), bytes.as_chunks());
    pairs.iter().for_each(|&pair| sum.add(pair));
    sum.finish(tail)
}
