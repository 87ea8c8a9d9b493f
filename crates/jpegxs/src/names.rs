//! The profile and level names of ISO/IEC 21122-2, as SDP writes them (RFC 9134, section 7.1).

use crate::{Header, Sampling};

const PROFILES: [(u16, &str); 18] = [
    (0x1500, "Light422.10"),
    (0x1A00, "Light444.12"),
    (0x2500, "Light-Subline422.10"),
    (0x3240, "Main420.12"),
    (0x3540, "Main422.10"),
    (0x3A40, "Main444.12"),
    (0x3E40, "Main4444.12"),
    (0x4240, "High420.12"),
    (0x4A40, "High444.12"),
    (0x4E40, "High4444.12"),
    (0x4A44, "CHigh444.12"),
    (0x4A45, "TDC444.12"),
    (0x6A45, "TDCMLS444.12"),
    (0x6EC0, "MLS.12"),
    (0x6ED0, "MLS.16"),
    (0x9300, "LightBayer"),
    (0xB340, "MainBayer"),
    (0xC340, "HighBayer"),
];

/// Each level's name, and its name for Bayer pictures.
const LEVELS: [(u16, [&str; 2]); 9] = [
    (0x0400, ["1k-1", "Bayer2k-1"]),
    (0x1000, ["2k-1", "Bayer4k-1"]),
    (0x2000, ["4k-1", "Bayer8k-1"]),
    (0x2400, ["4k-2", "Bayer8k-2"]),
    (0x2800, ["4k-3", "Bayer8k-3"]),
    (0x3000, ["8k-1", "Bayer16k-1"]),
    (0x3400, ["8k-2", "Bayer16k-2"]),
    (0x3800, ["8k-3", "Bayer16k-3"]),
    (0x4000, ["10k-1", "Bayer20k-1"]),
];

const SUBLEVELS: [(u16, &str); 7] = [
    (0x03, "Sublev2bpp"),
    (0x04, "Sublev3bpp"),
    (0x06, "Sublev4bpp"),
    (0x08, "Sublev6bpp"),
    (0x0C, "Sublev9bpp"),
    (0x10, "Sublev12bpp"),
    (0x80, "Full"),
];

const FBB_LEVELS: [(u16, &str); 5] = [
    (0x0060, "Fbblev3bpp"),
    (0x0100, "Fbblev4.5bpp"),
    (0x0140, "Fbblev8bpp"),
    (0x0300, "Fbblev12bpp"),
    (0x0360, "FbblevFull"),
];

fn named<T: Copy>(table: &[(u16, T)], code: u16) -> Option<T> {
    table.iter().find(|entry| entry.0 == code).map(|entry| entry.1)
}

impl Header {
    /// The profile's name, such as `High444.12`. Returns `None` if it is unrestricted or unknown.
    pub fn profile(&self) -> Option<&'static str> {
        named(&PROFILES, self.ppih)
    }

    /// The level's name, such as `2k-1`. Returns `None` if it is unrestricted or unknown.
    pub fn level(&self) -> Option<&'static str> {
        named(&LEVELS, self.plev & 0xFC00).map(|names| names[usize::from(self.sampling() == Sampling::Bayer)])
    }

    /// The sublevel's name, such as `Sublev3bpp`. Returns `None` if it is unrestricted or unknown.
    pub fn sublevel(&self) -> Option<&'static str> {
        named(&SUBLEVELS, self.plev & 0x009F)
    }

    /// The name of the frame buffer bandwidth level, such as `Fbblev3bpp`. Returns `None` if it is
    /// unrestricted or unknown.
    pub fn fbb_level(&self) -> Option<&'static str> {
        named(&FBB_LEVELS, self.plev & 0x0360)
    }
}
