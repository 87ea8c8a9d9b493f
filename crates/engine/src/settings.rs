//! How one stream is to be converted.

use std::ops::RangeInclusive;

use jpegxs::FrameRate;
use serde::{Deserialize, Serialize};
use wire::{DraftHeader, PAYLOAD_HEADER, RTP_HEADER};

use crate::io::DATA_OFFSET;
use crate::{MILLISECOND, Nanos};

/// The most streams that one engine takes.
pub const MAX_STREAMS: usize = 1024;
/// The allowed numbers of JPEG XS bytes in a packet. The largest fills the 8960-byte datagram that ST 2110-10
/// allows.
pub const PAYLOAD_SIZES: RangeInclusive<usize> = 64..=8936;
/// SliceGrpStart has 11 bits and must be able to point at any byte of a packet (2018 draft, section 4.2).
const MAX_DRAFT_PAYLOAD_SIZE: usize = DraftHeader::FURTHEST_START as usize + 1 - RTP_HEADER - PAYLOAD_HEADER;

/// An enum that is written as one of a few words, the same in files, flags and reports.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// The words that name the variants in files, flags and reports.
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
        /// Each packetization unit is the header segment or one slice, and K is 1 (RFC 9134, section 4.1).
        Slice = "slice",
        /// Each packetization unit is a whole picture segment, and K is 0 (RFC 9134, section 4.1).
        Codestream = "codestream",
        /// Any RTP stream is merged and delayed, and its payload is not read.
        Passthrough = "passthrough",
        /// The packets are in the format of the 2018 draft that came before RFC 9134, video/jpeg-xs.
        Draft2018 = "draft-2018",
    }
}

words! {
    /// The payload format of the input, which cannot be told from every packet.
    InputFormat {
        /// The input is in the format of RFC 9134, video/jxsv, in either packetization mode.
        Rfc9134 = "rfc9134",
        /// The input is in the format of the 2018 draft, video/jpeg-xs.
        Draft2018 = "draft-2018",
    }
}

/// What the 2018 draft has no way to carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Uncarried {
    #[error(
        "draft-2018 points into a packet with 11 bits, which reach no further than a payload size of {}; \
         choose that or less",
        MAX_DRAFT_PAYLOAD_SIZE
    )]
    /// The payload size is larger than SliceGrpStart can point into (2018 draft, section 4.2).
    PayloadSize,
    /// A constant packet count needs empty packets, which the draft does not have.
    #[error("draft-2018 has no empty packets to keep the packet count constant with; turn that off")]
    ConstantPackets,
    /// The draft's payload header cannot mark fields (2018 draft, section 4.2).
    #[error("draft-2018 cannot carry interlaced video; convert it to slice or codestream mode instead")]
    Interlaced,
}

words! {
    /// The sender type of ST 2110-21.
    Pacing {
        /// The output is paced as a narrow linear sender, 2110TPNL.
        Narrow = "narrow",
        /// The output is paced as a wide sender, 2110TPW.
        Wide = "wide",
        /// Each packet is sent as soon as it is ready.
        Off = "off",
    }
}

words! {
    /// The timestamps of interlaced video.
    Timestamps {
        /// The output has the timestamps of the input.
        Keep = "keep",
        /// Each field has its own timestamp, as in the revision of RFC 9134.
        PerField = "per-field",
        /// Both fields have the timestamp of their frame (RFC 9134, section 4.2).
        PerFrame = "per-frame",
    }
}

words! {
    /// Where the output's sequence numbers and frame counter come from.
    #[non_exhaustive]
    Numbering {
        /// They count on from those of the first input packet.
        Running = "running",
        /// They follow from each picture's timestamp, so that two gateways send identical packets.
        Clock = "clock",
    }
}

words! {
    /// One of the two encoders of a stream with a backup.
    Source {
        /// The stream's `input`.
        Main = "main",
        /// The stream's `backup`.
        Backup = "backup",
    }
}

/// How one stream is to be converted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The packetization mode of the output.
    pub mode: Mode,
    /// The payload format of the input.
    pub input_format: InputFormat,
    /// The number of JPEG XS bytes in a full packet, within [`PAYLOAD_SIZES`].
    pub payload_size: usize,
    /// The number of inputs: 1, or 2 for an ST 2022-7 pair.
    pub legs: usize,
    /// The sender type that the output is paced as.
    pub pacing: Pacing,
    /// How long the output is held back. It applies with pacing, and in passthrough mode.
    pub delay: Nanos,
    /// The frame rate to assume until the timestamps show another.
    pub rate: Option<FrameRate>,
    /// How long a missing packet is waited for.
    pub reorder_window: Nanos,
    /// The most bits of RTP a second that each leg may bring. Packets beyond that rate are dropped.
    pub max_rate: Option<u64>,
    /// Whether empty packets fill every picture up to one packet count (RFC 9134, section 4.1), as ST 2110-22
    /// needs.
    pub constant_packets: bool,
    /// How the fields of interlaced video are timestamped.
    pub timestamps: Timestamps,
    /// The SSRC of the output. By default it is that of the first input packet.
    pub ssrc: Option<u32>,
    /// The payload type of the output. By default it is that of the first input packet.
    pub payload_type: Option<u8>,
    /// Whether an output computes UDP checksums, so that the data is to be summed as it is copied.
    pub sums_data: bool,
    /// The number of buffers that the stream can always hold.
    pub share: usize,
    /// The most buffers that the stream may hold. Those beyond `share` are borrowed from the engine's
    /// reserve.
    pub cap: usize,
    /// Whether the queues are allocated for `cap` packets at once. Otherwise they grow, which a live worker
    /// must not allow.
    pub preallocate: bool,
}

impl Settings {
    /// Returns the default settings, with pacing off.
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

    /// Checks that the mode can do what the other settings ask, for video that is or is not `interlaced`.
    pub fn check(&self, interlaced: bool) -> Result<(), Uncarried> {
        match self.mode {
            Mode::Draft2018 if self.payload_size > MAX_DRAFT_PAYLOAD_SIZE => Err(Uncarried::PayloadSize),
            Mode::Draft2018 if self.constant_packets => Err(Uncarried::ConstantPackets),
            Mode::Draft2018 if interlaced => Err(Uncarried::Interlaced),
            _ => Ok(()),
        }
    }

    /// Returns the default `delay`: 2 ms, plus the reorder window for a pair. Without the window, a repair
    /// from the slower leg would come too late.
    pub fn default_delay(legs: usize, reorder_window: Nanos) -> Nanos {
        2 * MILLISECOND + if legs > 1 { reorder_window } else { 0 }
    }

    /// Returns the size of the buffers that the stream's output needs.
    pub fn room(&self) -> usize {
        DATA_OFFSET + self.payload_size
    }

    /// Returns the capacity for a queue of at most `limit` packets. A queue can briefly exceed its limit
    /// before the engine releases buffers.
    pub(crate) fn queue_capacity(&self, limit: usize) -> usize {
        if self.preallocate { limit.min(self.cap) + 2 } else { 0 }
    }
}
