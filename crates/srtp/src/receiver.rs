//! Opens the SRTP packets of one stream, on one leg or two.

use wire::RTP_HEADER;

use crate::key::{Key, header_len};
use crate::key_ring::KeyRing;
use crate::replay::{Retired, Window};
use crate::{Keys, Nanos, Rejection, TAG};

/// The senders whose packets are told apart one by one. A sender has a new SSRC after each restart.
const SENDERS: usize = 4;
/// A leg may be this many packets behind the other, which is two seconds of 8K video.
const MAX_SKEW: u64 = 1 << 20;
/// No sender gets through half of the sequence numbers in this time, so the guess of an index is then right.
const SURE_FOR: Nanos = 10_000_000;
/// Finding a rollover counter takes twice as long as opening a packet, so forged packets may cause it only this often.
const SEARCH_INTERVAL: Nanos = 100_000;
const SEARCH_BURST: Nanos = 256 * SEARCH_INTERVAL;
const MAX_PACKET: usize = 1 << 14;

struct Sender {
    ssrc: Option<u32>,
    last_seen: [Nanos; 2],
    /// Each leg has its own window, since a pair brings every packet twice.
    windows: [Window<1024>; 2],
}

impl Sender {
    #[inline]
    fn end(&self) -> u64 {
        self.windows[0].end().max(self.windows[1].end())
    }

    /// The index with this sequence number that is nearest to the leg's highest (RFC 3711, section 3.3.1).
    #[inline]
    fn guess_index(&self, leg: usize, sequence: u16) -> u64 {
        let near = Some(self.windows[leg].end()).filter(|&end| end > 0).unwrap_or(self.end());
        near.checked_add_signed((sequence.wrapping_sub(near as u16) as i16).into()).unwrap_or(sequence.into())
    }

    #[inline]
    fn is_new(&self, leg: usize, index: u64) -> bool {
        self.windows[leg].is_new(index) && index + MAX_SKEW >= self.end()
    }
}

/// Authenticates and decrypts a stream's packets. A packet that is not authentic changes nothing here but the time at
/// which a rollover counter may next be searched for.
pub struct Receiver {
    keys: [Option<KeyRing>; 2],
    senders: Box<[Sender]>,
    retired: Retired,
    searched_until: Nanos,
    copy: Box<[u8]>,
}

impl Receiver {
    /// Makes a receiver with the keys of each leg that is encrypted.
    pub fn new(keys: [Option<Keys>; 2]) -> Self {
        let sender = |_| Sender { ssrc: None, last_seen: [0; 2], windows: [Window::EMPTY; 2] };
        Self {
            keys: keys.map(|keys| keys.map(KeyRing::new)),
            senders: (0..SENDERS).map(sender).collect(),
            retired: Retired::new(),
            searched_until: 0,
            copy: vec![0; MAX_PACKET].into(),
        }
    }

    /// Whether a leg is encrypted.
    #[inline]
    pub fn has_key(&self, leg: usize) -> bool {
        self.keys[leg].is_some()
    }

    /// Takes over what `old` has seen, and goes on accepting its key until the sender has changed to a new one.
    pub fn inherit_from(&mut self, old: &mut Self) {
        std::mem::swap(&mut self.senders, &mut old.senders);
        std::mem::swap(&mut self.retired, &mut old.retired);
        for (new, old) in self.keys.iter_mut().zip(&old.keys) {
            new.as_mut().zip(old.as_ref()).into_iter().for_each(|(new, old)| new.inherit_from(old));
        }
    }

    /// Opens a packet in place, and returns its length without the tag. A packet that is rejected is destroyed.
    #[inline]
    pub fn open(&mut self, leg: usize, packet: &mut [u8], now: Nanos) -> Result<usize, Rejection> {
        let (ssrc, index) = self.authenticate(leg, packet, now).ok_or(Rejection::NotAuthentic)?;
        let known = self.senders.iter().position(|sender| sender.ssrc == Some(ssrc));
        let at = known.or_else(|| self.follow(ssrc, index));
        let sender = &mut self.senders[at.ok_or(Rejection::Replayed)?];
        if !sender.is_new(leg, index) {
            return Err(Rejection::Replayed);
        }
        sender.windows[leg].insert(index);
        sender.last_seen[leg] = now;
        Ok(packet.len() - TAG)
    }

    /// Works as [`open`](Self::open), but does not check for a replay. It is for a resend, or a packet that parity has
    /// restored. The caller must use such a packet only to fill a hole.
    pub fn open_repair(&mut self, leg: usize, packet: &mut [u8], now: Nanos) -> Result<usize, Rejection> {
        self.authenticate(leg, packet, now).map(|_| packet.len() - TAG).ok_or(Rejection::NotAuthentic)
    }

    /// Decrypts a packet, and returns its SSRC and its index.
    #[inline]
    fn authenticate(&mut self, leg: usize, packet: &mut [u8], now: Nanos) -> Option<(u32, u64)> {
        let &[_, _, high, low, _, _, _, _, ssrc @ ..] = packet.first_chunk::<RTP_HEADER>()?;
        let (sequence, ssrc) = (u16::from_be_bytes([high, low]), u32::from_be_bytes(ssrc));
        let (clear, sealed) = packet.split_at_mut(header_len(packet)?);
        let sender = self.senders.iter().find(|sender| sender.ssrc == Some(ssrc));
        let guess = sender.map_or(sequence.into(), |sender| sender.guess_index(leg, sequence));
        let is_sure = sender.is_some_and(|it| now < it.last_seen[leg] + SURE_FOR && it.is_new(leg, guess));
        let keys = self.keys[leg].as_mut()?;
        if let Some(key) = keys.only(now).filter(|_| is_sure) {
            return key.rtp.open(ssrc, guess, clear, sealed).then_some((ssrc, guess));
        }
        // A failed attempt destroys the packet, so each is made on a copy.
        let copy = self.copy.get_mut(..sealed.len())?;
        let mut attempt = |key: &Key, search: bool| {
            copy.copy_from_slice(sealed);
            let index = if search { key.rtp.find_index(ssrc, guess, clear, copy)? } else { guess };
            key.rtp.open(ssrc, index, clear, copy).then_some(index)
        };
        let index = keys.try_each(now, |key| attempt(key, false)).or_else(|| {
            (self.searched_until <= now + SEARCH_BURST).then_some(())?;
            self.searched_until = self.searched_until.max(now) + SEARCH_INTERVAL;
            keys.try_each(now, |key| attempt(key, true))
        })?;
        sealed.copy_from_slice(copy);
        Some((ssrc, index))
    }

    /// Gives a sender the place of the one that has been silent longest, unless its packet is a replay.
    #[cold]
    fn follow(&mut self, ssrc: u32, index: u64) -> Option<usize> {
        let floor = Some(self.retired.floor(ssrc)).filter(|&floor| index >= floor)?;
        let all = self.senders.iter_mut().enumerate();
        let (at, sender) =
            all.min_by_key(|(_, it)| (it.ssrc.is_some(), it.last_seen[0].max(it.last_seen[1])))?;
        sender.ssrc.replace(ssrc).inspect(|&old| self.retired.add(old, sender.end()));
        sender.windows.iter_mut().for_each(|window| window.reset(floor));
        sender.last_seen = [0; 2];
        Some(at)
    }
}
