//! Former names, kept for programs that use them.

use crate::{Error, MbufCache, Pool, Port};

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

impl Port {
    /// Receives these multicast addresses by the narrowest filter that the driver has. Returns that filter's
    /// name: `list`, `addresses`, `all-multicast` or `promiscuous`.
    #[deprecated(note = "it never removes an address; use `set_multicast_list` or `add_address`")]
    pub fn receive_groups(&self, macs: &[[u8; 6]]) -> Result<&'static str, Error> {
        self.set_multicast_list(macs)
            .map(|()| "list")
            .or_else(|_| macs.iter().try_for_each(|&mac| self.add_address(mac)).map(|()| "addresses"))
            .or_else(|_| self.set_all_multicast(true).map(|()| "all-multicast"))
            .or_else(|_| self.enable_promiscuous().map(|()| "promiscuous"))
    }
}
