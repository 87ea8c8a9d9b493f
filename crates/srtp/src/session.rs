//! Seals packets. A nonce is made of an SSRC and an index: no two sessions have one SSRC, and an index only rises.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use wire::RTP_HEADER;

use crate::key::{Key, header_len};
use crate::{Keys, RTCP_TRAILER, TAG};

/// The bytes of an SRTCP packet that stay in the clear, and the flag beside its index (RFC 7714, section 9.2).
pub(crate) const RTCP_CLEAR: usize = 8;
pub(crate) const ENCRYPTED: u32 = 1 << 31;
const RTP_INDICES: u64 = 1 << 48;
/// A receiver uses only the upper half of the SRTCP indices. Its nonces then differ from those of the sender, which has
/// another ledger and starts at 0.
pub(crate) const RECEIVER_INDICES: u64 = 1 << 30;

/// Which end of a flow a session is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The session seals a stream's RTP, and its sender's RTCP.
    Sender,
    /// The session seals only a receiver's RTCP.
    Receiver,
}

impl Role {
    /// The SSRCs that a session takes. A receiver that asks for many resends uses up the indices of several.
    pub(crate) fn ssrcs(self) -> u32 {
        if self == Self::Sender { 1 } else { 16 }
    }
}

/// An SSRC that has never been used under its keys, and the count of the packets that have been sealed with it.
#[derive(Debug)]
pub struct Session {
    pub(crate) ssrc: u32,
    role: Role,
    /// One above the latest index.
    rtp_end: AtomicU64,
    rtcp_count: AtomicU64,
}

/// An RTP packet that has been given its session's SSRC and an index of its own.
pub struct Sealable {
    ssrc: u32,
    index: u64,
}

impl Session {
    pub(crate) fn new(ssrc: u32, role: Role, first_rtcp: u64) -> Self {
        Self { ssrc, role, rtp_end: 0.into(), rtcp_count: first_rtcp.into() }
    }

    /// The SSRC of the packets that are sealed now. It is even, as RIST needs.
    pub fn ssrc(&self) -> u32 {
        self.rtcp_nonce(self.rtcp_count.load(Relaxed)).map_or(self.ssrc, |nonce| nonce.0)
    }

    /// Gives a packet the session's SSRC, and the sequence number that lies `step` after that of the packet before
    /// it. Before the first packet, that number counts as -1. Returns `None` once the indices are used up.
    #[inline]
    pub fn number(&self, header: &mut [u8; RTP_HEADER], step: u32) -> Option<Sealable> {
        let step = u64::from(step.max(1));
        let index = self.rtp_end.fetch_add(step, Relaxed) + step - 1;
        header[2..4].copy_from_slice(&(index as u16).to_be_bytes());
        header[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        (index < RTP_INDICES && self.role == Role::Sender).then_some(Sealable { ssrc: self.ssrc, index })
    }

    fn rtcp_nonce(&self, count: u64) -> Option<(u32, u32)> {
        let (turn, index) = match self.role {
            Role::Sender => (count / u64::from(ENCRYPTED), count),
            Role::Receiver => (count / RECEIVER_INDICES, RECEIVER_INDICES + count % RECEIVER_INDICES),
        };
        (turn < self.role.ssrcs().into()).then(|| (self.ssrc + 2 * turn as u32, index as u32))
    }

    /// Seals the compound RTCP packet in the first `length` bytes of `room`, and returns its new length. Returns `None`
    /// if there is no room for [`RTCP_TRAILER`], or the indices are used up.
    pub fn seal_rtcp(&self, keys: &Keys, room: &mut [u8], length: usize) -> Option<usize> {
        self.seal_rtcp_with(&keys.keys[0], room, length)
    }

    pub(crate) fn seal_rtcp_with(&self, key: &Key, room: &mut [u8], length: usize) -> Option<usize> {
        let (packet, trailer) = room.get_mut(..length + RTCP_TRAILER)?.split_at_mut(length);
        let (header, body) = packet.split_first_chunk_mut::<RTCP_CLEAR>()?;
        let (ssrc, index) = self.rtcp_nonce(self.rtcp_count.fetch_add(1, Relaxed))?;
        let word = (ENCRYPTED | index).to_be_bytes();
        header[4..].copy_from_slice(&ssrc.to_be_bytes());
        let tag = key.rtcp.seal(ssrc, index.into(), &rtcp_associated_data(header, word), body)?;
        trailer[..TAG].copy_from_slice(&tag);
        trailer[TAG..].copy_from_slice(&word);
        Some(length + RTCP_TRAILER)
    }
}

impl Sealable {
    /// Seals the packet, which is the first `length` bytes of `room`, and returns its new length. Returns `None` if
    /// there is no room for the [`TAG`]. Copies of the packet may be sealed too, but they must not differ from it.
    #[inline]
    pub fn seal(&self, keys: &Keys, room: &mut [u8], length: usize) -> Option<usize> {
        let (packet, tag) = room.get_mut(..length + TAG)?.split_at_mut(length);
        let (clear, text) = packet.split_at_mut(header_len(packet)?);
        tag.copy_from_slice(&keys.keys[0].rtp.seal(self.ssrc, self.index, clear, text)?);
        Some(length + TAG)
    }
}

pub(crate) fn rtcp_associated_data(header: &[u8; RTCP_CLEAR], word: [u8; 4]) -> [u8; RTCP_CLEAR + 4] {
    std::array::from_fn(|at| if at < RTCP_CLEAR { header[at] } else { word[at - RTCP_CLEAR] })
}
