//! The fingerprints of the packets that a stream has delivered lately, by index.

/// How many are remembered.
pub(super) const FINGERPRINTS: usize = 4096;
/// A block is one cache line.
const BLOCK: usize = 16;

/// The block that is being filled lies among the stream's other fields. A packet then needs no further page of
/// memory, which with hundreds of streams would miss the TLB.
#[repr(C)]
pub(super) struct Fingerprints {
    /// The index of the open block's first packet, divided by `BLOCK`.
    open_block: u64,
    open: [u32; BLOCK],
    blocks: Box<[[u32; BLOCK]; FINGERPRINTS / BLOCK]>,
}

#[inline(always)]
fn split(index: u64) -> (u64, usize) {
    (index / BLOCK as u64, index as usize % BLOCK)
}

impl Fingerprints {
    pub(super) fn new() -> Self {
        // Unlike zeros, these are written now, which spares the worker the page faults.
        let blocks = Box::new([[u32::MAX; BLOCK]; FINGERPRINTS / BLOCK]);
        Self { open_block: 0, open: [u32::MAX; BLOCK], blocks }
    }

    /// Indices must rise from one call to the next.
    #[inline(always)]
    pub(super) fn set(&mut self, index: u64, fingerprint: u32) {
        let (block, at) = split(index);
        if block != self.open_block {
            self.blocks[self.open_block as usize % (FINGERPRINTS / BLOCK)] = self.open;
            self.open_block = block;
        }
        self.open[at] = fingerprint;
    }

    /// The result means nothing unless `index` is one of the latest `FINGERPRINTS` indices, and was set.
    #[inline(always)]
    pub(super) fn get(&self, index: u64) -> &u32 {
        let (block, at) = split(index);
        if block == self.open_block {
            &self.open[at]
        } else {
            &self.blocks[block as usize % (FINGERPRINTS / BLOCK)][at]
        }
    }
}

#[cfg(test)]
mod tests {
    use jpegxs::synthetic::Random;

    use super::*;

    #[test]
    fn remembers_the_latest_indices_across_gaps() {
        let (mut fingerprints, mut set, mut random) = (Fingerprints::new(), Vec::new(), Random(1));
        let mut next = 1 << 24;
        for _ in 0..30_000 {
            next += [0, 0, 0, 0, 1, random.number() % 40, FINGERPRINTS as u64]
                [random.below(6) + usize::from(random.one_in(999))];
            set.push((next, random.number() as u32));
            fingerprints.set(next, set[set.len() - 1].1);
            next += 1;
            let remembered = &set[set.partition_point(|it| it.0 + (FINGERPRINTS as u64) < next)..];
            for (index, fingerprint) in [remembered[0], remembered[random.below(remembered.len())]] {
                assert_eq!(*fingerprints.get(index), fingerprint);
            }
        }
    }
}
