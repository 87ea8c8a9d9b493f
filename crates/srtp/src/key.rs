//! The session keys that one master key gives, and the cipher's calls.

use std::time::{Duration, Instant};

use aes::cipher::{BlockDecrypt, BlockEncrypt, KeyInit};
use aes::{Aes128, Aes256};
use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use wire::RTP_HEADER;

use crate::TAG;

pub(crate) const SALT: usize = 12;
/// The labels of the key derivation (RFC 3711, section 4.3.2). A salt's label is 2 above its key's.
const RTP_LABEL: u8 = 0;
const RTCP_LABEL: u8 = 3;

/// AES by itself, which `ring` does not offer.
enum BlockCipher {
    Aes128(Box<Aes128>),
    Aes256(Box<Aes256>),
}

impl BlockCipher {
    fn new(key: &[u8]) -> Option<Self> {
        let short = Aes128::new_from_slice(key).map(|cipher| Self::Aes128(cipher.into()));
        short.or_else(|_| Aes256::new_from_slice(key).map(|cipher| Self::Aes256(cipher.into()))).ok()
    }

    fn encrypt(&self, block: u128) -> u128 {
        let mut block = block.to_be_bytes().into();
        match self {
            Self::Aes128(cipher) => cipher.encrypt_block(&mut block),
            Self::Aes256(cipher) => cipher.encrypt_block(&mut block),
        }
        u128::from_be_bytes(block.into())
    }

    fn decrypt(&self, block: u128) -> u128 {
        let mut block = block.to_be_bytes().into();
        match self {
            Self::Aes128(cipher) => cipher.decrypt_block(&mut block),
            Self::Aes256(cipher) => cipher.decrypt_block(&mut block),
        }
        u128::from_be_bytes(block.into())
    }
}

/// The session key and salt of either RTP or RTCP.
pub(crate) struct Cipher {
    aead: LessSafeKey,
    /// In the top 96 bits.
    salt: u128,
    block: BlockCipher,
}

impl Cipher {
    /// Derives the key and salt with AES in counter mode (RFC 3711, section 4.3.1; RFC 7714, section 11).
    fn derive(master_key: &[u8], master_salt: &[u8; SALT], label: u8) -> Option<Self> {
        let master = BlockCipher::new(master_key)?;
        let salt = master_salt.iter().fold(0, |salt, &byte| salt << 8 | u128::from(byte)) << 32;
        let keystream = |label: u8, block: u128| master.encrypt(salt ^ u128::from(label) << 64 ^ block);
        let key = [0, 1].map(|block| keystream(label, block).to_be_bytes());
        let key = &key.as_flattened()[..master_key.len()];
        let algorithm = if key.len() == 16 { &AES_128_GCM } else { &AES_256_GCM };
        Some(Self {
            aead: LessSafeKey::new(UnboundKey::new(algorithm, key).ok()?),
            salt: keystream(label + 2, 0) >> 32 << 32,
            block: BlockCipher::new(key)?,
        })
    }

    /// GCM's first counter block: the nonce (RFC 7714, sections 8.1 and 9.1), and then the number 1.
    #[inline]
    fn counter_block(&self, ssrc: u32, index: u64) -> u128 {
        self.salt ^ u128::from(ssrc) << 80 ^ u128::from(index) << 32 | 1
    }

    #[inline]
    fn nonce(&self, ssrc: u32, index: u64) -> Nonce {
        let [nonce @ .., _, _, _, _] = self.counter_block(ssrc, index).to_be_bytes();
        Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts `text` in place, and returns the tag over it and `clear`.
    #[inline]
    pub(crate) fn seal(&self, ssrc: u32, index: u64, clear: &[u8], text: &mut [u8]) -> Option<[u8; TAG]> {
        let tag = self.aead.seal_in_place_separate_tag(self.nonce(ssrc, index), Aad::from(clear), text);
        tag.ok()?.as_ref().try_into().ok()
    }

    /// Decrypts text that ends with its tag, in place. If it is not authentic, it is destroyed.
    #[inline]
    pub(crate) fn open(&self, ssrc: u32, index: u64, clear: &[u8], sealed: &mut [u8]) -> bool {
        self.aead.open_in_place(self.nonce(ssrc, index), Aad::from(clear), sealed).is_ok()
    }

    /// Finds the index with which a packet was sealed, if it differs from `guess` only in the rollover counter. This
    /// gives the same answer as trying all 2³² counters. `sealed` is left as it was.
    ///
    /// A tag is a hash of the ciphertext, XOR the encrypted counter block (NIST SP 800-38D, section 7.1). The hash
    /// does not depend on the nonce. Sealing twice with the guess restores the ciphertext and gives the same hash
    /// under a known counter block, and so reveals the counter block that the sender used.
    pub(crate) fn find_index(&self, ssrc: u32, guess: u64, clear: &[u8], sealed: &mut [u8]) -> Option<u64> {
        const ROLLOVER_COUNTER: u128 = (u32::MAX as u128) << 48;
        let (text, tag) = sealed.split_last_chunk_mut::<TAG>()?;
        self.seal(ssrc, guess, clear, text)?;
        let guessed = self.counter_block(ssrc, guess);
        let hash = u128::from_be_bytes(self.seal(ssrc, guess, clear, text)?) ^ self.block.encrypt(guessed);
        let difference = self.block.decrypt(u128::from_be_bytes(*tag) ^ hash) ^ guessed;
        (difference & !ROLLOVER_COUNTER == 0).then_some(guess ^ (difference >> 32) as u64)
    }
}

pub(crate) struct Key {
    /// The master key and salt, by which two keys are compared.
    master: Box<[u8]>,
    pub(crate) rtp: Cipher,
    pub(crate) rtcp: Cipher,
}

impl Key {
    /// `master` is a master key of 16 or 32 bytes, and then the master salt.
    pub(crate) fn new(master: &[u8]) -> Option<Self> {
        let (key, salt) = master.split_last_chunk()?;
        let [rtp, rtcp] = [RTP_LABEL, RTCP_LABEL].map(|label| Cipher::derive(key, salt, label));
        Some(Self { master: master.into(), rtp: rtp?, rtcp: rtcp? })
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.master == other.master
    }
}

/// The length of the part of an RTP packet that stays in the clear (RFC 7714, section 8.2).
#[inline]
pub(crate) fn header_len(packet: &[u8]) -> Option<usize> {
    let first = *packet.first()?;
    let mut length = RTP_HEADER + 4 * usize::from(first & 0x0F);
    if first & 0x10 != 0 {
        length += 4 + 4 * usize::from(u16::from_be_bytes(*packet.get(length + 2..)?.first_chunk()?));
    }
    (length <= packet.len()).then_some(length)
}

/// Times the library alone with AES-128-GCM, on one payload of this length that stays in the cache. Returns the
/// nanoseconds that it takes to seal it, and to open it.
pub fn time_library(payload_len: usize, duration: Duration) -> [f64; 2] {
    const BATCH: usize = 16;
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[0; 16]).expect("the key has its length"));
    let (nonce, header) = (|| Nonce::assume_unique_for_key([0; 12]), Aad::from([0; RTP_HEADER]));
    let mut payloads = vec![vec![0; payload_len + TAG]; BATCH];
    let (started, mut times, mut packets) = (Instant::now(), [Duration::ZERO; 2], 0);
    while started.elapsed() < duration || packets == 0 {
        payloads.iter_mut().for_each(|payload| payload.resize(payload_len, 0));
        let before = Instant::now();
        packets +=
            payloads.iter_mut().flat_map(|it| key.seal_in_place_append_tag(nonce(), header, it)).count();
        let between = Instant::now();
        payloads.iter_mut().for_each(|it| assert!(key.open_in_place(nonce(), header, it).is_ok()));
        times = [times[0] + (between - before), times[1] + between.elapsed()];
    }
    times.map(|time| time.as_nanos() as f64 / packets as f64)
}
