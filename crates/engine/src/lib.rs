//! Orders, walks, cuts and paces JPEG XS over RTP.
//!
//! The engine does no I/O and reads no clock: it is fed packets and the time, and hands its output to an
//! [`Io`]. Once a [`Stream`] exists, nothing here allocates.
//!
//! ```text
//! policer → verify → [recover] → format → order → [fail over] → unshuffle → depacketize → packetize → pace → [protect] → Io
//! ```
//!
//! The stages are siblings. [`Stream`] owns each of them and connects them through the traits in `sink.rs`.

mod assembler;
mod context;
mod continuity;
mod counters;
mod depacketize;
mod engine;
mod failover;
mod format;
mod io;
mod legs;
mod order;
mod pace;
mod packet;
mod packetize;
mod policer;
mod predictor;
mod protect;
mod protection;
mod rebase;
mod reception;
mod recover;
mod report;
mod settings;
mod sink;
mod step;
mod store;
mod stream;
mod timers;
pub mod units;
mod unshuffle;
mod verify;

pub use assembler::{Assembler, WholePicture};
pub use continuity::{
    Continuity, ContinuityError, FIRST_BACKUP_LEG, FailoverStatus, NumberingFault, Switch, SwitchReason,
};
pub use counters::Counters;
pub use engine::Engine;
pub use io::{Buffer, Channel, Datagram, Io, Outgoing, SideFlow, StreamId};
pub use legs::{LegStatus, OneOrTwo};
pub use order::{DropCause, Resequenced, Resequencer};
pub use packetize::Packer;
pub use protection::{Fec, FecError, FlowProtection, ProtectionSettings};
pub use report::{Chain, Format, Report, RtpState, Schedule, Status, StreamReport};
pub use settings::{
    InputFormat, MAX_STREAMS, Mode, Numbering, PAYLOAD_SIZES, Pacing, Settings, Source, Timestamps, Uncarried,
};
pub use stream::{Protection, Stream};

/// A time in nanoseconds on a clock that never goes back, or a duration in nanoseconds.
pub type Nanos = u64;

const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1_000_000_000;
/// RTP timestamps up to this far apart (0.2 s) can belong to neighbouring packets.
const NEAR_TICKS: i64 = 18_000;

/// Marks a branch as rare, so that the compiler keeps its registers for the other.
#[cold]
#[inline(always)]
pub fn rarely() {}

/// Returns how many ticks RTP timestamp `later` lies after `earlier`, allowing for a wrap.
#[inline]
fn ticks_between(earlier: u32, later: u32) -> i64 {
    (later.wrapping_sub(earlier) as i32).into()
}

// The RTP clock runs at 90 kHz (RFC 9134, section 4.2). Both conversions split their argument to avoid a
// 128-bit division.
#[inline]
fn ticks_to_nanos(ticks: i64) -> i64 {
    ticks.div_euclid(9).wrapping_mul(100_000).wrapping_add(ticks.rem_euclid(9) * 100_000 / 9)
}

#[inline]
fn nanos_to_ticks(nanos: i64) -> i64 {
    nanos.div_euclid(100_000) * 9 + nanos.rem_euclid(100_000) * 9 / 100_000
}
