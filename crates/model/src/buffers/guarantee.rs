//! How many buffers one stream needs.

use engine::{Mode, Nanos, Pacing, Settings};

use crate::load::RATE_HD;

/// The most bits a second that a stream with no `max_rate` is expected to reach.
pub(super) const RATE_8K: u64 = 6_000_000_000;
/// The bytes of 7680 × 4320 pixels at 6 bits each.
const PICTURE_8K: usize = 7680 * 4320 * 6 / 8;
/// A held input packet takes a whole buffer, and a sender that leaves room for tunnels puts only this much in one.
const SMALL_PAYLOAD: usize = 1200;
/// The buffers that one 8K picture takes.
pub(super) const PICTURE_8K_BUFFERS: usize = PICTURE_8K / SMALL_PAYLOAD;
/// Keeps very small payloads from asking for gigabytes.
const MAX_PICTURE_BUFFERS: usize = 1 << 17;
/// One second at 20 Gb/s.
const MAX_HELD: usize = 1 << 21;
/// One picture at 50 Hz.
const MARGIN: Nanos = 20_000_000;
/// The margin raises no guarantee above this.
const MAX_WITH_MARGIN: usize = 1 << 15;
/// Spare buffers raise each stream's share to this, so that T=0 or a fast stream rarely needs to borrow.
const FULL_SHARE: usize = 2048;
/// So many streams on a worker get a full share. More streams divide the same buffers.
const FULL_SHARES: usize = 64;

/// An output keeps no more packets than this for resending.
const MAX_KEPT: usize = 1 << 15;

/// What decides how many buffers a stream holds.
#[derive(Clone, Debug)]
pub struct Holding {
    pub(super) settings: Settings,
    /// How many sets of outputs keep their packets for resending, and for how long.
    histories: usize,
    rist_buffer: Nanos,
    /// The packets that its inputs and outputs hold for their parity.
    parity: usize,
    /// How long the source that is not on air holds its packets, if there is a backup.
    standby: Nanos,
}

impl From<Settings> for Holding {
    fn from(settings: Settings) -> Self {
        Self { settings, histories: 0, rist_buffer: 0, parity: 0, standby: 0 }
    }
}

impl From<&config::Stream> for Holding {
    fn from(stream: &config::Stream) -> Self {
        let (settings, protection) = (stream.settings(), stream.protection_settings());
        // Outputs with the same protection share their packets.
        let outputs = protection.outputs.iter().enumerate();
        let distinct = outputs.filter(|&(at, flow)| !protection.outputs[..at].contains(flow)).map(|it| it.1);
        Self {
            standby: if stream.backup.is_empty() {
                0
            } else {
                settings.reorder_window + stream.continuity().silence(&settings) + MARGIN
            },
            settings,
            histories: distinct.clone().filter(|flow| flow.rist).count(),
            rist_buffer: protection.rist_buffer,
            parity: protection
                .inputs
                .iter()
                .chain(&protection.backup)
                .chain(distinct)
                .map(|flow| flow.parity_buffers())
                .sum(),
        }
    }
}

/// The buffers that a stream is guaranteed: rate × hold time ÷ payload size, plus a margin.
///
/// - The rate is `max_rate`, or 400 Mb/s without one.
/// - The hold time is `reorder_window`, plus `delay` if the stream is paced or passthrough.
/// - The payload size is `payload_size`, but at most 1200 bytes.
/// - The margin is 20 ms at `max_rate`, and raises no guarantee above 32,768. Without `max_rate` there is none.
/// - Protection adds the packets of `rist_buffer` for RIST on the outputs, and about two matrices for each parity.
/// - A backup adds `reorder_window`, `failover_after` and 20 ms to the hold time.
pub fn guarantee(stream: &Holding) -> usize {
    held(stream, RATE_HD).max(held_with_margin(stream))
}

/// The buffers that a stream holds at its `max_rate`, or at `assumed_rate` if it has none.
pub(super) fn held(stream: &Holding, assumed_rate: u64) -> usize {
    let rate = stream.settings.max_rate.unwrap_or(assumed_rate);
    buffers_in(stream, rate, hold_time(stream)) + for_protection(stream, rate)
}

/// The buffers for the hold time and the margin, or 0 for a stream with no `max_rate`.
pub(super) fn held_with_margin(stream: &Holding) -> usize {
    let Some(rate) = stream.settings.max_rate else { return 0 };
    buffers_in(stream, rate, hold_time(stream) + MARGIN).min(MAX_WITH_MARGIN) + for_protection(stream, rate)
}

fn for_protection(stream: &Holding, rate: u64) -> usize {
    stream.histories * buffers_in(stream, rate, stream.rist_buffer).min(MAX_KEPT) + stream.parity
}

/// The buffers that two 8K pictures take in this stream's packets.
pub(super) fn two_pictures(stream: &Holding) -> usize {
    buffers_for(stream, 2 * PICTURE_8K).min(MAX_PICTURE_BUFFERS)
}

/// The share that spare buffers bring each of a worker's streams up to.
pub(super) fn full_share(streams: usize) -> usize {
    FULL_SHARE * FULL_SHARES / streams.max(FULL_SHARES)
}

fn hold_time(Holding { settings: stream, standby, .. }: &Holding) -> Nanos {
    let is_delayed = stream.pacing != Pacing::Off || stream.mode == Mode::Passthrough;
    standby + stream.reorder_window + if is_delayed { stream.delay } else { 0 }
}

fn buffers_in(stream: &Holding, rate: u64, time: Nanos) -> usize {
    let bytes = u128::from(rate) * u128::from(time) / 8_000_000_000;
    buffers_for(stream, bytes as usize).min(MAX_HELD)
}

fn buffers_for(stream: &Holding, bytes: usize) -> usize {
    bytes.div_ceil(stream.settings.payload_size.min(SMALL_PAYLOAD))
}
