//! How one stream is to be converted.

use std::ops::RangeInclusive;

use jpegxs::FrameRate;
use serde::{Deserialize, Serialize};

use crate::io::DATA_OFFSET;
use crate::{MILLISECOND, Nanos, format};

pub const MAX_STREAMS: usize = 1024;
/// The largest fills the 8960-byte datagram that ST 2110-10 allows.
pub const PAYLOAD_SIZES: RangeInclusive<usize> = 64..=8936;

/// An enum that is written as one of a few words, the same in files, flags and reports.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),+];
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("{text:?} is not one of: {}", Self::WORDS.join(", "))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(match self {
                    $(Self::$variant => $word,)+
                })
            }
        }
    };
}

words! {
    /// The packetization mode.
    #[non_exhaustive]
    Mode {
        Slice = "slice",
        Codestream = "codestream",
        /// Any RTP, merged and delayed but not looked into.
        Passthrough = "passthrough",
        /// The format before RFC 9134, video/jpeg-xs.
        Draft2018 = "draft-2018",
    }
}

words! {
    /// The payload format of the input, which cannot be told from every packet.
    InputFormat {
        Rfc9134 = "rfc9134",
        Draft2018 = "draft-2018",
    }
}

/// What the 2018 draft has no way to carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Uncarried {
    #[error(
        "draft-2018 points into a packet with 11 bits, which reach no further than a payload size of {}; \
         choose that or less",
        format::MAX_PAYLOAD_SIZE
    )]
    PayloadSize,
    #[error("draft-2018 has no empty packets to keep the packet count constant with; turn that off")]
    ConstantPackets,
    #[error("draft-2018 cannot carry interlaced video; convert it to slice or codestream mode instead")]
    Interlaced,
}

words! {
    /// The sender type of ST 2110-21.
    Pacing {
        /// 2110TPNL
        Narrow = "narrow",
        /// 2110TPW
        Wide = "wide",
        Off = "off",
    }
}

words! {
    /// The timestamps of interlaced video.
    Timestamps {
        Keep = "keep",
        PerField = "per-field",
        PerFrame = "per-frame",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: Mode,
    pub input_format: InputFormat,
    /// JPEG XS bytes in a packet, within [`PAYLOAD_SIZES`].
    pub payload_size: usize,
    /// 2 for an ST 2022-7 pair.
    pub legs: usize,
    pub pacing: Pacing,
    /// With pacing, or in passthrough mode.
    pub delay: Nanos,
    /// Holds until the timestamps show another.
    pub rate: Option<FrameRate>,
    pub reorder_window: Nanos,
    /// Bits of RTP a second, on each leg.
    pub max_rate: Option<u64>,
    pub constant_packets: bool,
    pub timestamps: Timestamps,
    /// By default, that of the first input.
    pub ssrc: Option<u32>,
    /// By default, that of the first input.
    pub payload_type: Option<u8>,
    /// Whether an output computes UDP checksums, so that the data is to be summed as it is copied.
    pub sums_data: bool,
    /// Buffers that the stream can always hold.
    pub share: usize,
    /// Buffers that it may hold at most, borrowing from the engine's reserve.
    pub cap: usize,
    /// Whether its queues are made for `cap` at once. Otherwise they grow, which a live worker must not do.
    pub preallocate: bool,
}

impl Settings {
    /// The defaults, with pacing off.
    pub fn new(mode: Mode, legs: usize) -> Self {
        let reorder_window = if legs > 1 { 10 * MILLISECOND } else { MILLISECOND };
        Self {
            mode,
            input_format: InputFormat::Rfc9134,
            payload_size: 1432,
            legs,
            pacing: Pacing::Off,
            delay: Self::default_delay(legs, reorder_window),
            rate: None,
            reorder_window,
            max_rate: None,
            constant_packets: false,
            timestamps: Timestamps::Keep,
            ssrc: None,
            payload_type: None,
            sums_data: false,
            share: 2048,
            cap: 65_536,
            preallocate: true,
        }
    }

    /// Whether the mode can do what the other settings ask, for video that is or is not `interlaced`.
    pub fn check(&self, interlaced: bool) -> Result<(), Uncarried> {
        match self.mode {
            Mode::Draft2018 if self.payload_size > format::MAX_PAYLOAD_SIZE => Err(Uncarried::PayloadSize),
            Mode::Draft2018 if self.constant_packets => Err(Uncarried::ConstantPackets),
            Mode::Draft2018 if interlaced => Err(Uncarried::Interlaced),
            _ => Ok(()),
        }
    }

    /// A pair's output is held for its window too, or a repair from the slow leg would come too late.
    pub fn default_delay(legs: usize, reorder_window: Nanos) -> Nanos {
        2 * MILLISECOND + if legs > 1 { reorder_window } else { 0 }
    }

    /// The size of the buffers that its output needs.
    pub fn room(&self) -> usize {
        DATA_OFFSET + self.payload_size
    }

    /// The capacity to give a queue that holds at most `limit` packets, and one more until it is relieved.
    pub(crate) fn queue_capacity(&self, limit: usize) -> usize {
        if self.preallocate { limit.min(self.cap) + 2 } else { 0 }
    }
}
