//! The result of checking two packets' headers against their sequence numbers.

/// How well the headers of two packets match the distance between their sequence numbers, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Agreement {
    /// The later packet belongs elsewhere, unless the sender has jumped.
    Contradicts,
    /// Only an unusual sender would send these two packets at this distance.
    Doubts,
    /// The headers say nothing about the distance.
    Unknown,
    /// The headers imply exactly this distance.
    Confirms,
}
