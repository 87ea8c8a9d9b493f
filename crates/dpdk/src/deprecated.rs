//! Former names, kept for programs that use them.

use crate::{MbufCache, Pool};

/// The former name of [`MbufCache`].
#[deprecated(note = "use `MbufCache`")]
pub type Stash = MbufCache;

impl MbufCache {
    /// The former name of [`MAX_HELD`](Self::MAX_HELD).
    #[deprecated(note = "use `MAX_HELD`")]
    pub const MOST_HELD: usize = Self::MAX_HELD;
}

impl Pool {
    /// The former name of [`MAX_CACHED`](Self::MAX_CACHED).
    #[deprecated(note = "use `MAX_CACHED`")]
    pub const MOST_CACHED: usize = Self::MAX_CACHED;
}
