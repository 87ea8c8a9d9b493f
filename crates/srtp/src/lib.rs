//! SRTP and SRTCP with AES-GCM (RFC 7714). The cipher is `ring`'s; this crate has the keys, nonces and replay checks.
//!
//! Only a [`Session`] can seal a packet, and only a [`Ledger`] can make a session. Together they keep a nonce from
//! being used twice. Sealing and opening neither allocate nor lock.

mod key;
mod key_file;
mod key_ring;
mod ledger;
mod receiver;
mod replay;
mod rtcp;
mod session;
#[cfg(test)]
mod tests;

pub use key::time_library;
pub use key_file::{KeyError, Keys};
pub use ledger::{Ledger, LedgerError};
pub use receiver::Receiver;
pub use rtcp::RtcpReceiver;
pub use session::{Role, Sealable, Session};

/// The bytes that sealing adds to an RTP packet.
pub const TAG: usize = 16;
/// The bytes that sealing adds to an RTCP packet: the tag and the index.
pub const RTCP_TRAILER: usize = TAG + 4;

/// A time in nanoseconds, on a clock that never goes back.
type Nanos = u64;

/// Why a received packet is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// No accepted key has sealed it.
    NotAuthentic,
    /// It is authentic, but it has come before, or is too old to tell.
    Replayed,
}

fn random<const N: usize>() -> [u8; N] {
    ring::rand::generate(&ring::rand::SystemRandom::new()).expect("Linux always has random bytes").expose()
}
