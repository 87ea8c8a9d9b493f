//! How the flows of a stream are protected, and what that needs of its window and its packets.

use std::ops::RangeInclusive;
use std::sync::Arc;

use srtp::{Keys, Session};
use wire::{FEC_HEADER, FecFormat, MAX_MATRIX};

use crate::{MILLISECOND, Mode, Nanos, SECOND, Settings};

/// The rate of a video stream with no `max_rate`, when its window is checked and when its default is worked out.
const FASTEST_HD: u64 = 400_000_000;
const SLOWEST_HD: u64 = 100_000_000;
/// The usual time between the packets of audio (ST 2110-30).
const AUDIO_PACKET_TIME: Nanos = MILLISECOND;
/// A shorter window leaves no time to ask twice, however near the sender is.
const MIN_RIST_WINDOW: Nanos = 10 * MILLISECOND;
const DEFAULT_RIST_WINDOW: Nanos = 300 * MILLISECOND;

/// The packets that a receiver keeps, if parity comes up to `reach` packets after the first that it covers.
pub(crate) fn parity_span(reach: u64) -> u64 {
    reach + reach / 8 + 32
}

/// A parity matrix. A receiver learns the matrix from the packets, and uses this one only to size its window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fec {
    format: FecFormat,
    columns: u16,
    rows: u16,
    row_parity: bool,
}

/// Why a matrix is not allowed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FecError {
    /// The format does not have a matrix of that size.
    #[error(
        "ST {} allows {} to {} columns and {} to {} rows, with at most {} packets in all; choose such a matrix",
        .0.name(), .1.start(), .1.end(), .2.start(), .2.end(), .3
    )]
    Size(FecFormat, RangeInclusive<u16>, RangeInclusive<u16>, u16),
    /// Row parity needs longer rows.
    #[error("row parity needs at least 4 columns; add columns, or turn it off")]
    ShortRows,
}

impl Fec {
    /// The columns and the rows of a matrix whose size is not given.
    pub const DEFAULT_SIZE: u16 = 10;

    /// Checks a matrix against the limits of its format.
    pub fn new(format: FecFormat, columns: u16, rows: u16, row_parity: bool) -> Result<Self, FecError> {
        let (all_columns, all_rows, most) = match format {
            FecFormat::St2022_1 => (1..=20, 4..=20, 100),
            _ => (1..=1020, 4..=255, MAX_MATRIX),
        };
        if !all_columns.contains(&columns) || !all_rows.contains(&rows) || columns.saturating_mul(rows) > most
        {
            return Err(FecError::Size(format, all_columns, all_rows, most));
        }
        if row_parity && columns < 4 {
            return Err(FecError::ShortRows);
        }
        Ok(Self { format, columns, rows, row_parity })
    }

    /// The matrix of the default size, with row parity.
    pub fn usual(format: FecFormat) -> Self {
        Self { format, columns: Self::DEFAULT_SIZE, rows: Self::DEFAULT_SIZE, row_parity: true }
    }

    /// The standard that the parity packets follow.
    pub fn format(self) -> FecFormat {
        self.format
    }

    /// L, the number of columns. Column parity mends a burst of up to that many packets.
    pub fn columns(self) -> u16 {
        self.columns
    }

    /// D, the number of rows.
    pub fn rows(self) -> u16 {
        self.rows
    }

    /// Whether the rows have parity too.
    pub fn has_row_parity(self) -> bool {
        self.row_parity
    }

    /// The packets from a loss to the last parity that can mend it. A matrix's parity is sent during the next matrix.
    pub(crate) fn reach(self) -> u64 {
        2 * u64::from(self.columns) * u64::from(self.rows)
    }
}

/// The protections of one input or output.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FlowProtection {
    /// The flow's parity, if it has any.
    pub fec: Option<Fec>,
    /// Whether lost packets are asked for and resent, by RIST Simple Profile.
    pub rist: bool,
    /// The keys of SRTP and SRTCP, if the flow is encrypted.
    pub keys: Option<Keys>,
}

impl FlowProtection {
    /// Whether the flow has any protection.
    pub fn is_on(&self) -> bool {
        self.fec.is_some() || self.rist || self.keys.is_some()
    }

    /// The bytes by which the flow's longest packet exceeds the RTP packet in the clear.
    pub fn overhead(&self) -> usize {
        self.fec.map_or(0, |_| FEC_HEADER) + self.keys.as_ref().map_or(0, |_| srtp::TAG)
    }

    /// The shortest window with which an input's protection can work, for a stream of at most `rate` bits a second.
    pub fn min_window(&self, mode: Mode, rate: Option<u64>) -> Nanos {
        // The packets of a passthrough stream may have any size, so nothing follows from its rate.
        let parity = if mode == Mode::Passthrough { 0 } else { self.parity_time(rate.unwrap_or(FASTEST_HD)) };
        parity.max(if self.rist { MIN_RIST_WINDOW } else { 0 })
    }

    /// What an input's protection adds to the default window. A stream may well run at half of its `rate`.
    pub fn default_window(&self, mode: Mode, rate: Option<u64>) -> Nanos {
        let parity = match self.fec {
            Some(fec) if mode == Mode::Passthrough => fec.reach() * AUDIO_PACKET_TIME,
            _ => self.parity_time(rate.map_or(SLOWEST_HD, |rate| rate / 2)),
        };
        parity.max(if self.rist { DEFAULT_RIST_WINDOW } else { 0 })
    }

    /// The time of two matrices of full packets, in whole milliseconds.
    fn parity_time(&self, rate: u64) -> Nanos {
        let bits = self.fec.map_or(0, Fec::reach) * 8 * Settings::new(Mode::Slice, 1).payload_size as u64;
        (bits * SECOND / rate.max(1)).next_multiple_of(MILLISECOND).min(SECOND)
    }

    /// The most packets that an input holds for its parity. An output holds fewer.
    pub fn parity_buffers(&self) -> usize {
        self.fec.map_or(0, |fec| parity_span(fec.reach()) as usize)
    }
}

/// All that a stream's [`Protection`](crate::Protection) is made from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProtectionSettings {
    /// By leg.
    pub inputs: Vec<FlowProtection>,
    /// By leg of the backup.
    pub backup: Vec<FlowProtection>,
    /// By output. There are at most 16.
    pub outputs: Vec<FlowProtection>,
    /// For each output, its index before this change. It then keeps its parity and its packets for resending.
    pub former_outputs: Vec<Option<usize>>,
    /// The stream's reorder window, within which a resend must come.
    pub window: Nanos,
    /// Whether a hole is waited for beyond that window, for as long as parity is seen to take.
    pub waits_for_parity: bool,
    /// How long sent packets are kept for resending.
    pub rist_buffer: Nanos,
    /// The most resends on an output, in percent of its live packets.
    pub resend_limit: u8,
    /// The canonical name in RIST's RTCP.
    pub cname: String,
    /// Whether RIST's RTCP has sender reports. It has none if others are sent for the stream.
    pub sends_sender_reports: bool,
    /// The SSRC of an input's RTCP, unless that is encrypted.
    pub receiver_ssrc: u32,
    /// The session that seals the outputs. Without it, an encrypted output sends nothing.
    pub sender_session: Option<Arc<Session>>,
    /// The session that seals the RTCP of the inputs. Without it, an encrypted input asks for nothing.
    pub receiver_session: Option<Arc<Session>>,
}

impl ProtectionSettings {
    /// The default of [`rist_buffer`](Self::rist_buffer).
    pub const RIST_BUFFER: Nanos = 500 * MILLISECOND;
    /// The default of [`resend_limit`](Self::resend_limit).
    pub const RESEND_LIMIT: u8 = 50;

    /// The default settings for these flows, with a stream's reorder window.
    pub fn new(inputs: Vec<FlowProtection>, outputs: Vec<FlowProtection>, window: Nanos) -> Self {
        Self {
            former_outputs: (0..outputs.len()).map(Some).collect(),
            inputs,
            backup: Vec::new(),
            outputs,
            window,
            waits_for_parity: false,
            rist_buffer: Self::RIST_BUFFER,
            resend_limit: Self::RESEND_LIMIT,
            cname: "xsgate".into(),
            sends_sender_reports: true,
            receiver_ssrc: 1,
            sender_session: None,
            receiver_session: None,
        }
    }
}
