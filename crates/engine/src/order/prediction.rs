//! Knows the headers that each leg's next packet should have, so that the usual packet takes two comparisons.
//!
//! Such packets are only counted here. The rest of [`Order`] is brought up to date before it is next used,
//! and is then as if it had received them itself.

use std::net::Ipv4Addr;

use wire::payload_bits::{L, P, SEP};
use wire::{PAYLOAD_HEADER, PayloadHeader, RTP_HEADER, RtpHeader};

use super::{Order, Position};
use crate::format::{Label, Payload, fingerprint};
use crate::io::prefetch_lines;
use crate::{Buffer, Io, Nanos};

/// The bits that change within a picture.
const COUNTERS: u64 = (L | SEP | P) as u64;

#[derive(PartialEq)]
pub(crate) enum Predicted {
    /// The packet is the next one of the stream, and belongs to the picture that is being walked. In
    /// passthrough mode, it has the timestamp of the packet before it.
    Next,
    /// A slow leg's copy of a packet that has been delivered.
    Copy,
}

/// One leg's next packet.
#[derive(Clone, Copy)]
struct Track {
    /// The first half of the headers, without the sequence number.
    front: u64,
    /// The second half of the last packet's headers.
    back: u64,
    /// 0 if nothing is predicted.
    index: u64,
    last_seen: Nanos,
    source: Ipv4Addr,
    walks: bool,
}

#[repr(C)] // A single leg needs only the start.
pub(super) struct Prediction {
    /// The arrival time of the last predicted packet that the ring wanted.
    progress: Nanos,
    tracks: [Track; 2],
}

impl Track {
    /// No RTP packet starts with these bits.
    const NONE: Self = Self {
        front: u64::MAX,
        back: 0,
        index: 0,
        last_seen: 0,
        source: Ipv4Addr::UNSPECIFIED,
        walks: false,
    };
}

impl Prediction {
    pub(super) const NONE: Self = Self { progress: 0, tracks: [Track::NONE; 2] };

    /// When the last predicted packet came.
    pub(super) fn last_seen(&self) -> Nanos {
        self.tracks[0].last_seen.max(self.tracks[1].last_seen)
    }
}

/// What a prediction needs to know of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Headers {
    /// The fixed RTP header as if nothing came between it and the payload header, and that header, in two halves.
    front: u64,
    back: u64,
    /// The payload header and the data that is part of the fingerprint.
    payload: [u8; 8],
    pub(crate) payload_len: usize,
}

impl Headers {
    /// Reads an RTP packet, past its CSRCs and its extension (RFC 3550, section 5.3.1).
    #[inline(always)]
    pub(crate) fn read(packet: &[u8]) -> Option<Self> {
        const EXTENSION: u8 = 0x10;
        const CSRC_COUNT: u8 = 0x0F;
        let (fixed, mut payload) = packet.split_first_chunk::<RTP_HEADER>()?;
        if fixed[0] & (EXTENSION | CSRC_COUNT) != 0 {
            payload = payload.get(4 * usize::from(fixed[0] & CSRC_COUNT)..)?;
            if fixed[0] & EXTENSION != 0 {
                let (&[_, _, high, low], rest) = payload.split_first_chunk()?;
                payload = rest.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
            }
        }
        let start: &[u8; 8] = payload.first_chunk()?;
        let (front, back) = halves(fixed, *start.first_chunk()?);
        let front = front & !(u64::from(EXTENSION | CSRC_COUNT) << 56);
        Some(Self { front, back, payload: *start, payload_len: payload.len() })
    }

    #[inline(always)]
    pub(crate) fn payload_header(&self) -> [u8; PAYLOAD_HEADER] {
        (self.back as u32).to_be_bytes()
    }
}

#[inline(always)]
fn halves(rtp: &[u8; RTP_HEADER], payload_header: [u8; PAYLOAD_HEADER]) -> (u64, u64) {
    let &[front @ .., a, b, c, d] = rtp;
    let (ssrc, payload_header) = (u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes(payload_header));
    (u64::from_be_bytes(front), u64::from(ssrc) << 32 | u64::from(payload_header))
}

impl<B: Buffer> Order<B> {
    /// Accounts for a packet if it is as predicted. Any other must go to [`receive`](Self::receive).
    #[inline(always)]
    pub(crate) fn take_predicted(
        &mut self,
        leg: usize,
        headers: &Headers,
        source: Ipv4Addr,
        now: Nanos,
    ) -> Option<Predicted> {
        let (track, &Headers { front, back, .. }) = (&mut self.prediction.tracks[leg], headers);
        let index = track.index;
        let sequence = u64::from(index as u16) << 32;
        let count = if track.back & u64::from(L) == 0 { track.back.wrapping_add(1) } else { 0 };
        let differences = (back ^ track.back) & !COUNTERS
            | (back ^ count) & u64::from(P)
            | front ^ (track.front | sequence);
        // Of a passthrough packet, only the RTP header is predicted.
        let is_passthrough =
            || self.opaque && front == track.front | sequence && (back ^ track.back) >> 32 == 0;
        if differences != 0 && !is_passthrough() || source != track.source {
            return None;
        }
        let fingerprint = fingerprint(front as u32, headers.payload, headers.payload_len);
        let is_next = index == self.ring.next;
        if is_next && track.walks {
            self.ring.advance(fingerprint);
            self.prediction.progress = now;
        } else if is_next
            || index == 0
            || self.ring.fingerprint(index).is_some_and(|known| known != fingerprint)
        {
            return None;
        }
        (track.index, track.back, track.last_seen) = (index + 1, back, now);
        if self.paired {
            self.skew.observe(leg as u8, index, is_next, now);
        }
        Some(if is_next { Predicted::Next } else { Predicted::Copy })
    }

    /// Starts loading the fingerprint that [`take_predicted`](Self::take_predicted) will use next.
    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self, leg: usize) {
        prefetch_lines::<I>(self.ring.fingerprint_at(self.prediction.tracks[leg].index), 1);
    }

    /// Returns whether a leg's next packet should be one that the other leg has brought already.
    #[inline(always)]
    pub(crate) fn expects_copy(&self, leg: usize) -> bool {
        self.prediction.tracks[leg].index < self.ring.next && self.paired
    }

    /// Returns how many predicted packets of a leg have not been committed yet.
    pub(super) fn predicted(&self, leg: usize) -> u64 {
        self.prediction.tracks[leg].index.saturating_sub(self.legs[leg].highest.index + 1)
    }

    /// Brings the rest of the state up to date with the predicted packets, and stops predicting.
    #[inline]
    pub(crate) fn commit_predicted(&mut self) {
        for leg in 0..2 {
            if self.prediction.tracks[leg].index > 0 {
                self.commit_leg(leg);
                self.prediction.tracks[leg] = Track::NONE;
            }
        }
    }

    fn commit_leg(&mut self, leg: usize) {
        let (Track { back, index, last_seen, .. }, predicted @ 1..) =
            (self.prediction.tracks[leg], self.predicted(leg))
        else {
            return;
        };
        let tracker = &mut self.legs[leg];
        let (sequence, fingerprint) = ((index - 1) as u16, *self.ring.fingerprint_at(index - 1));
        let mut label =
            Label { sequence, fingerprint, marker: false, is_empty: false, ..tracker.highest.label };
        if !self.opaque {
            label.header = PayloadHeader::parse(&(back as u32).to_be_bytes()).unwrap_or_default();
            label.payload = if label.header.is_shuffled() { Payload::Shuffled } else { Payload::Counted };
            label.starts_picture = false;
        }
        (tracker.highest, tracker.last, tracker.advanced) =
            (Position { index: index - 1, label }, index - 1, last_seen);
        (tracker.last_seen, tracker.packets_in) =
            (tracker.last_seen.max(last_seen), tracker.packets_in + predicted);
        (self.clock, self.progress) =
            (self.clock.max(last_seen), self.progress.max(self.prediction.progress));
        if tracker.last > self.timeline.head.index {
            self.timeline.record(tracker.highest, self.prediction.progress);
        }
    }

    /// Call after [`receive`](Self::receive). `walks` says whether the sink can take the next packet of a picture
    /// with this timestamp and payload header by its fast path.
    #[inline]
    pub(crate) fn predict(&mut self, walks: impl Fn(u32, &PayloadHeader) -> bool) {
        // The wait for a held packet depends on fields that a predicted one leaves out of date.
        if self.held() > 0 {
            return;
        }
        for (tracker, track) in self.legs.iter().zip(&mut self.prediction.tracks) {
            let Position { index, label: Label { ssrc, timestamp, payload_type, source, header, .. } } =
                tracker.highest;
            if tracker.last == index && tracker.unconfirmed.is_none() && self.ring.is_unbroken_from(index + 1)
            {
                let rtp = RtpHeader { marker: false, payload_type, sequence: 0, timestamp, ssrc };
                (track.front, track.back) = halves(&rtp.to_bytes(), header.to_bytes());
                (track.index, track.source) = (index + 1, source);
                track.walks = walks(timestamp, &header) && timestamp == self.timeline.head.label.timestamp;
            }
        }
    }

    /// Stops predicting packets for the fast path, because the depacketizer has stopped walking the picture.
    pub(crate) fn predict_no_walk(&mut self) {
        self.prediction.tracks.iter_mut().for_each(|track| track.walks = false);
    }
}
