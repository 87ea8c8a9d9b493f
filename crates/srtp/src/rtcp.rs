//! Opens the SRTCP packets of one flow (RFC 7714, section 9).

use crate::key::Key;
use crate::key_ring::KeyRing;
use crate::replay::{Retired, Window};
use crate::session::{ENCRYPTED, RTCP_CLEAR, rtcp_associated_data};
use crate::{Keys, Nanos, RTCP_TRAILER, Rejection, Session, TAG};

/// The participants whose packets may come out of order. A multicast group can have more.
const PEERS: usize = 8;
const MAX_PACKET: usize = 2048;

/// Authenticates and decrypts the RTCP that comes back on one flow.
pub struct RtcpReceiver {
    keys: KeyRing,
    /// The most recent comes last.
    peers: Vec<(u32, Window<2>)>,
    retired: Retired,
    opened: Box<[u8]>,
}

impl RtcpReceiver {
    /// Makes a receiver that accepts these keys.
    pub fn new(keys: Keys) -> Self {
        let (peers, opened) = (Vec::with_capacity(PEERS), vec![0; MAX_PACKET].into());
        Self { keys: KeyRing::new(keys), peers, retired: Retired::new(), opened }
    }

    /// Takes over what `old` has seen, and goes on accepting its key until the peer has changed to a new one.
    pub fn inherit_from(&mut self, old: &mut Self) {
        std::mem::swap(&mut self.peers, &mut old.peers);
        std::mem::swap(&mut self.retired, &mut old.retired);
        self.keys.inherit_from(&old.keys);
    }

    /// Returns the compound RTCP packet that an SRTCP packet holds.
    pub fn open(&mut self, packet: &[u8], now: Nanos) -> Result<&[u8], Rejection> {
        let (ssrc, index) = self.authenticate(packet, now).ok_or(Rejection::NotAuthentic)?;
        let mut window = Window::EMPTY;
        match self.peers.iter().position(|peer| peer.0 == ssrc) {
            Some(at) => window = self.peers.remove(at).1,
            None => window.reset(self.retired.floor(ssrc)),
        }
        let is_new = window.is_new(index);
        if is_new {
            window.insert(index);
        }
        if self.peers.len() == PEERS {
            let (oldest, window) = self.peers.remove(0);
            self.retired.add(oldest, window.end());
        }
        self.peers.push((ssrc, window));
        is_new.then(|| &self.opened[..packet.len() - RTCP_TRAILER]).ok_or(Rejection::Replayed)
    }

    fn authenticate(&mut self, packet: &[u8], now: Nanos) -> Option<(u32, u64)> {
        let (sealed, &word) =
            packet.split_last_chunk::<4>().filter(|_| packet.len() >= RTCP_CLEAR + RTCP_TRAILER)?;
        let (header @ &[_, _, _, _, ssrc @ ..], body) = sealed.split_first_chunk::<RTCP_CLEAR>()?;
        let (ssrc, index) = (u32::from_be_bytes(ssrc), u64::from(u32::from_be_bytes(word) & !ENCRYPTED));
        let opened = self.opened.get_mut(..sealed.len())?;
        let mut opens = |key: &Key| {
            opened.copy_from_slice(sealed);
            if u32::from_be_bytes(word) & ENCRYPTED != 0 {
                return key.rtcp.open(
                    ssrc,
                    index,
                    &rtcp_associated_data(header, word),
                    &mut opened[RTCP_CLEAR..],
                );
            }
            // The whole packet is then associated data, with the index in the place of the tag (section 9.3).
            let mut tag: [u8; TAG] = std::array::from_fn(|at| body[body.len() - TAG + at]);
            opened[sealed.len() - TAG..][..4].copy_from_slice(&word);
            key.rtcp.open(ssrc, index, &opened[..sealed.len() - TAG + 4], &mut tag)
        };
        self.keys.try_each(now, |key| opens(key).then_some((ssrc, index)))
    }

    /// Works as [`Session::seal_rtcp`], with the key that the peer is using.
    pub fn seal_reply(&self, session: &Session, room: &mut [u8], length: usize) -> Option<usize> {
        session.seal_rtcp_with(self.keys.in_use(), room, length)
    }
}
