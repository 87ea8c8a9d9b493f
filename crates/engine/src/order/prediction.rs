//! Knows the headers that each leg's next packet should have, so that the usual packet takes two comparisons.
//!
//! Such packets are only counted here. The rest of [`Order`] is brought up to date before it is next used,
//! and is then as if it had received them itself.

use std::net::Ipv4Addr;

use wire::payload_bits::{L, P, SEP};
use wire::{PAYLOAD_HEADER, PayloadHeader, RTP_HEADER, RtpHeader};

use super::Order;
use super::leg::Leg;
use super::timeline::Point;
use crate::delivery::Delivery;
use crate::{Buffer, Nanos};

pub(crate) const HEADERS: usize = RTP_HEADER + PAYLOAD_HEADER;
/// The bits that change within a picture. No packet matches a track that has them set.
const COUNTERS: u64 = (L | SEP | P) as u64;

#[derive(PartialEq)]
pub(crate) enum Predicted {
    /// The very next of the stream, from the picture that is being walked.
    Next,
    /// A slow leg's copy of a packet that has been delivered.
    Copy,
}

/// One leg's next packet.
#[derive(Clone, Copy)]
struct Track {
    /// The first half of the headers, without the sequence number.
    front: u64,
    /// The second half, without the counters.
    back: u64,
    place: u64,
    heard: Nanos,
    source: Ipv4Addr,
    walks: bool,
}

#[repr(C)] // A single leg needs only the start.
pub(super) struct Prediction {
    /// The queue's fields of the same names.
    next: u64,
    progressed: Nanos,
    tracks: [Track; 2],
    /// Each leg's last packet that was not predicted.
    models: [Option<(RtpHeader, PayloadHeader)>; 2],
}

/// How far a leg has come, with the packets that have been predicted and not yet booked.
pub(super) struct Progress {
    pub(super) predicted: u64,
    pub(super) place: Option<u64>,
    pub(super) heard: Nanos,
}

impl Track {
    const NONE: Self =
        Self { front: 0, back: COUNTERS, place: 0, heard: 0, source: Ipv4Addr::UNSPECIFIED, walks: false };

    fn is_set(&self) -> bool {
        self.place > 0
    }
}

impl Prediction {
    pub(super) fn new() -> Self {
        Self { next: 0, progressed: 0, tracks: [Track::NONE; 2], models: [None; 2] }
    }

    pub(super) fn progress<B>(&self, number: usize, leg: &Leg<B>) -> Progress {
        let (track, booked) = (&self.tracks[number], leg.position.map(|position| position.place));
        match booked.filter(|_| track.is_set()).map(|booked| track.place - 1 - booked) {
            Some(predicted @ 1..) => Progress { predicted, place: Some(track.place - 1), heard: track.heard },
            _ => Progress { predicted: 0, place: booked, heard: leg.heard },
        }
    }
}

#[inline(always)]
fn halves(headers: &[u8; HEADERS]) -> (u64, u64) {
    let halves = headers.as_chunks().0;
    (u64::from_be_bytes(halves[0]), u64::from_be_bytes(halves[1]))
}

impl<B: Buffer> Order<B> {
    /// Accounts for a packet if it is as predicted. Any other must go to [`receive`](Self::receive).
    #[inline(always)]
    pub(crate) fn take_predicted(
        &mut self,
        leg: usize,
        headers: &[u8; HEADERS],
        source: Ipv4Addr,
        now: Nanos,
    ) -> Option<Predicted> {
        let Prediction { next, progressed, tracks, .. } = &mut self.prediction;
        let (track, (front, back)) = (&mut tracks[leg], halves(headers));
        let place = track.place;
        let sequence = u64::from(place as u16) << 32;
        if front != track.front | sequence || back & !COUNTERS != track.back || source != track.source {
            return None;
        }
        let is_next = place == *next;
        if is_next {
            if !track.walks {
                return None;
            }
            (*next, *progressed) = (place + 1, now);
            let [.., a, b, c, d] = *headers;
            self.fingerprints.write(Point { place, timestamp: front as u32 }, [a, b, c, d]);
        }
        (track.place, track.heard) = (place + 1, now);
        if self.paired {
            self.skew.observe(leg as u8, place, is_next, now);
        }
        Some(if is_next { Predicted::Next } else { Predicted::Copy })
    }

    /// Where [`take_predicted`](Self::take_predicted) will next write, outside the stream itself.
    #[inline(always)]
    pub(crate) fn next_fingerprint(&self, leg: usize) -> &u16 {
        self.fingerprints.at(self.prediction.tracks[leg].place)
    }

    /// Books the predicted packets, and predicts no more.
    #[inline]
    pub(crate) fn settle(&mut self) {
        if self.prediction.tracks.iter().all(|track| !track.is_set()) {
            return;
        }
        for (number, leg) in self.legs.iter_mut().enumerate() {
            let Progress { predicted, heard, .. } = self.prediction.progress(number, leg);
            let Some(position) = leg.position.as_mut().filter(|_| predicted > 0) else { continue };
            position.place += predicted;
            leg.status.packets_in += predicted;
            (leg.heard, self.heard) = (heard, self.heard.max(heard));
            self.accepted += predicted;
            self.timeline.extend(*position);
        }
        (self.queue.next, self.queue.progressed) = (self.prediction.next, self.prediction.progressed);
        self.prediction.tracks = [Track::NONE; 2];
    }

    /// Call after [`receive`](Self::receive), with the headers of the packet that it was given.
    pub(crate) fn predict(&mut self, leg: usize, rtp: RtpHeader, header: PayloadHeader, out: &Delivery<B>) {
        self.prediction.models[leg] = Some((rtp, header));
        // The wait for a held packet depends on fields that a predicted one leaves out of date.
        if self.held() == 0 && self.queue.next == self.timeline.head.place + 1 {
            (self.prediction.next, self.prediction.progressed) = (self.queue.next, self.queue.progressed);
            self.prediction.tracks = [0, 1].map(|leg| self.track(leg, out).unwrap_or(Track::NONE));
        }
    }

    fn track(&self, leg: usize, out: &Delivery<B>) -> Option<Track> {
        let (rtp, header) = self.prediction.models[leg]?;
        let sequence = (self.legs[leg].position?.place + 1) as u16;
        let place = self.place_in_turn(leg as u8, &RtpHeader { sequence, ..rtp })?;
        let mut headers = [0; HEADERS];
        headers[..RTP_HEADER].copy_from_slice(&RtpHeader { marker: false, sequence: 0, ..rtp }.to_bytes());
        headers[RTP_HEADER..].copy_from_slice(&header.to_bytes());
        let (front, back) = halves(&headers);
        let walks = out.unshuffle.continues_walk(&rtp, &header) && self.timeline.is_in_picture(rtp.timestamp);
        let track =
            Track { front, back: back & !COUNTERS, place, heard: 0, source: self.legs[leg].source, walks };
        (place == self.queue.next || self.queue.has_delivered(place)).then_some(track)
    }

    /// For when the walk has ended by itself.
    pub(crate) fn predict_no_walk(&mut self) {
        self.prediction.tracks.iter_mut().for_each(|track| track.walks = false);
    }
}
