//! Knows the headers that each leg's next packet should have, so that the usual packet takes two comparisons.
//!
//! Such packets are only counted here. The rest of [`Order`] is brought up to date before it is next used,
//! and is then as if it had received them itself.

use std::net::Ipv4Addr;

use wire::payload_bits::{L, P, SEP};
use wire::{PAYLOAD_HEADER, PayloadHeader, RTP_HEADER, RtpHeader};

use super::{Order, Position};
use crate::format::{Label, Payload, fingerprint};
use crate::{Buffer, Nanos};

pub(crate) const HEADERS: usize = RTP_HEADER + PAYLOAD_HEADER;
/// The headers, and the data that is part of the fingerprint.
pub(crate) const PREDICTED_BYTES: usize = RTP_HEADER + 8;
/// The bits that change within a picture.
const COUNTERS: u64 = (L | SEP | P) as u64;

#[derive(PartialEq)]
pub(crate) enum Predicted {
    /// The packet is the next one of the stream, and belongs to the picture that is being walked.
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

#[inline(always)]
fn halves(headers: &[u8]) -> (u64, u64) {
    let halves = headers.as_chunks().0;
    (u64::from_be_bytes(halves[0]), u64::from_be_bytes(halves[1]))
}

impl<B: Buffer> Order<B> {
    /// Accounts for a packet if it is as predicted. Any other must go to [`receive`](Self::receive).
    #[inline(always)]
    pub(crate) fn take_predicted(
        &mut self,
        leg: usize,
        bytes: &[u8; PREDICTED_BYTES],
        length: usize,
        source: Ipv4Addr,
        now: Nanos,
    ) -> Option<Predicted> {
        let (track, (front, back)) = (&mut self.prediction.tracks[leg], halves(bytes));
        let index = track.index;
        let sequence = u64::from(index as u16) << 32;
        let count = if track.back & u64::from(L) == 0 { track.back.wrapping_add(1) } else { 0 };
        let differences = (back ^ track.back) & !COUNTERS
            | (back ^ count) & u64::from(P)
            | front ^ (track.front | sequence);
        if differences != 0 || source != track.source {
            return None;
        }
        let fingerprint = fingerprint(front as u32, *bytes.last_chunk()?, length - RTP_HEADER);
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

    /// Returns the fingerprint that [`take_predicted`](Self::take_predicted) will read next, so that it can
    /// be prefetched.
    #[inline(always)]
    pub(crate) fn next_fingerprint(&self, leg: usize) -> &u32 {
        self.ring.fingerprint_at(self.prediction.tracks[leg].index)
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
        let header = PayloadHeader::parse(&(back as u32).to_be_bytes()).unwrap_or_default();
        let payload = if header.is_shuffled() { Payload::Shuffled } else { Payload::Counted };
        let sequence = (index - 1) as u16;
        let (fingerprint, old) = (*self.ring.fingerprint_at(index - 1), tracker.highest.label);
        let [starts_picture, marker, is_empty] = [false; 3];
        let label = Label { header, payload, sequence, fingerprint, starts_picture, marker, is_empty, ..old };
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
                let mut headers = [0; HEADERS];
                headers[..RTP_HEADER].copy_from_slice(&rtp.to_bytes());
                headers[RTP_HEADER..].copy_from_slice(&header.to_bytes());
                (track.front, track.back) = halves(&headers);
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
