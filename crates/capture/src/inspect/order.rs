//! Puts a flow's packets back in the order they were sent, and counts what happened to them.
//!
//! Unlike the engine it is in no hurry: it reports what the capture holds, not what came in time.

use std::collections::{BTreeMap, VecDeque};

use wire::{DraftHeader, PayloadHeader, RtpHeader};

use super::finding::{Findings, Kind};
use crate::probe;

/// A step of the sequence number or timestamp beyond these has to be confirmed by the packets after it.
const MAX_SEQUENCE_STEP: i64 = 3000;
const MAX_TIMESTAMP_STEP: u32 = 90_000;
/// No sender's packets are closer than this many nanoseconds.
const LEAST_SPACING: u64 = 200;

pub(super) struct Captured {
    pub(super) number: u64,
    pub(super) time: u64,
    pub(super) rtp: RtpHeader,
    pub(super) header: PayloadHeader,
    /// If it came with this header, of which `header` is a translation.
    pub(super) draft: Option<DraftHeader>,
    /// The length of its RTP and payload headers.
    pub(super) headers: usize,
    pub(super) data: Vec<u8>,
    pub(super) follows: Follows,
}

/// How a packet follows the one before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Follows {
    Directly,
    Loss,
    /// The start of the capture, or a restart of the sender.
    Nothing,
}

impl Captured {
    /// An empty packet that is no part of a unit. One that ends a unit takes the next P, which is not 0.
    pub(super) fn is_filler(&self) -> bool {
        self.data.is_empty() && !(self.header.last && self.header.packet > 0)
    }

    pub(super) fn starts_picture(&self) -> bool {
        probe::counters_start_picture(&self.header) && probe::starts_picture(&self.data)
    }

    /// Tells a duplicate from another packet with the same sequence number. Never 0.
    fn fingerprint(&self) -> u16 {
        let header = self.draft.map_or(self.header.to_bytes(), |draft| draft.to_bytes());
        let mixed = self.rtp.timestamp.rotate_left(11) ^ u32::from_be_bytes(header);
        ((mixed.wrapping_mul(0x9E37_79B1) >> 16) as u16).max(1)
    }
}

/// The packet with the highest sequence number so far.
#[derive(Clone, Copy)]
struct Front {
    /// Extended beyond 16 bits.
    sequence: i64,
    rtp: RtpHeader,
    time: u64,
}

pub(super) struct Order {
    window: usize,
    front: Option<Front>,
    /// The sequence number to release next. Unknown at first: the first packet captured may be a late one.
    next: Option<i64>,
    held: BTreeMap<i64, Captured>,
    /// By sequence number.
    fingerprints: Vec<u16>,
    /// Packets that do not continue the stream. If enough come with none that does, they are the stream.
    outsiders: VecDeque<Captured>,
    last_duplicate: Option<u16>,
    pub(super) released: Vec<Captured>,
}

impl Order {
    /// At most `window` packets wait behind a hole.
    pub(super) fn new(window: usize) -> Self {
        Self {
            window,
            front: None,
            next: None,
            held: BTreeMap::new(),
            fingerprints: vec![0; 1 << 16],
            outsiders: VecDeque::new(),
            last_duplicate: None,
            released: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, packet: Captured, findings: &mut Findings) {
        if let Some(sequence) = self.place(&packet) {
            self.dismiss_outsiders(findings);
            return self.hold(sequence, packet, findings);
        }
        // A late copy of the stream goes on after the stream ends, and is no restart.
        let near = |last: u16| packet.rtp.sequence.wrapping_sub(last) < 64;
        if self.outsiders.is_empty() && self.is_duplicate(&packet) && self.last_duplicate.is_some_and(near) {
            return self.dismiss(&packet, findings);
        }
        self.outsiders.push_back(packet);
        if self.outsiders.len() > self.window {
            self.follow_outsiders(findings);
        }
    }

    pub(super) fn finish(&mut self, findings: &mut Findings) {
        // Following the outsiders can leave some of them outside again, as a looped capture does.
        while self.outsiders_hold_a_picture() {
            self.follow_outsiders(findings);
        }
        self.dismiss_outsiders(findings);
        self.release(0, findings);
    }

    /// The extended sequence number of a packet that is new and belongs to the stream.
    fn place(&self, packet: &Captured) -> Option<i64> {
        let Some(front) = self.front else { return Some(packet.rtp.sequence.into()) };
        let step = i64::from(packet.rtp.sequence.wrapping_sub(front.rtp.sequence) as i16);
        let ticks = packet.rtp.timestamp.wrapping_sub(front.rtp.timestamp) as i32;
        let sequence = front.sequence + step;
        let awaited = sequence >= self.next.unwrap_or(front.sequence - MAX_SEQUENCE_STEP);
        let plausible =
            step == 1 || (step <= MAX_SEQUENCE_STEP && ticks.unsigned_abs() <= MAX_TIMESTAMP_STEP);
        (packet.rtp.ssrc == front.rtp.ssrc && awaited && plausible && !self.held.contains_key(&sequence))
            .then_some(sequence)
    }

    fn is_duplicate(&self, packet: &Captured) -> bool {
        self.front.is_some_and(|front| front.rtp.ssrc == packet.rtp.ssrc)
            && self.fingerprints[usize::from(packet.rtp.sequence)] == packet.fingerprint()
    }

    fn hold(&mut self, sequence: i64, packet: Captured, findings: &mut Findings) {
        self.fingerprints[usize::from(packet.rtp.sequence)] = packet.fingerprint();
        if self.front.is_some_and(|front| sequence < front.sequence) {
            findings.add(Kind::Reordered, packet.number);
        } else {
            self.front = Some(Front { sequence, rtp: packet.rtp, time: packet.time });
        }
        self.held.insert(sequence, packet);
        self.release(self.window, findings);
    }

    /// Releases what is in order, and gives up on holes until at most `keep` packets wait.
    fn release(&mut self, keep: usize, findings: &mut Findings) {
        while let Some((&sequence, _)) = self.held.first_key_value()
            && (Some(sequence) == self.next || self.held.len() > keep)
            && let Some((_, mut packet)) = self.held.pop_first()
        {
            packet.follows = match self.next.replace(sequence + 1) {
                None => Follows::Nothing,
                Some(next) if next == sequence => Follows::Directly,
                Some(next) => {
                    findings.add_many(Kind::Lost, packet.number, next.abs_diff(sequence));
                    Follows::Loss
                }
            };
            self.released.push(packet);
        }
    }

    fn dismiss_outsiders(&mut self, findings: &mut Findings) {
        while let Some(packet) = self.outsiders.pop_front() {
            self.dismiss(&packet, findings);
        }
    }

    fn dismiss(&mut self, packet: &Captured, findings: &mut Findings) {
        let kind = if self.is_duplicate(packet) {
            self.last_duplicate = Some(packet.rtp.sequence);
            Kind::Duplicate
        } else if self.front.is_some_and(|front| front.rtp.ssrc == packet.rtp.ssrc) {
            Kind::Stray
        } else {
            Kind::OtherSender
        };
        findings.add(kind, packet.number);
    }

    fn outsiders_hold_a_picture(&self) -> bool {
        let from_start = self.outsiders.iter().skip_while(|packet| !packet.starts_picture());
        from_start.skip(1).any(|packet| packet.rtp.marker)
    }

    /// Goes on from the first outsider: after a long loss if its timestamp kept time, else as a restart.
    fn follow_outsiders(&mut self, findings: &mut Findings) {
        let (Some(first), Some(front)) = (self.outsiders.pop_front(), self.front) else { return };
        let has_company = self.outsiders.iter().take(16).any(|next| {
            let step = next.rtp.sequence.wrapping_sub(first.rtp.sequence) as i16;
            next.rtp.ssrc == first.rtp.ssrc && step != 0 && i64::from(step).abs() <= MAX_SEQUENCE_STEP
        });
        if !has_company {
            return self.dismiss(&first, findings);
        }
        let others = std::mem::take(&mut self.outsiders);
        self.release(0, findings);
        let pause = first.time.saturating_sub(front.time);
        let ticks = first.rtp.timestamp.wrapping_sub(front.rtp.timestamp);
        let kept_time = u64::from(ticks).abs_diff(pause / 100_000 * 9) < 4500;
        let step = first.rtp.sequence.wrapping_sub(front.rtp.sequence);
        let could_be_lost = step > 0 && pause >= u64::from(step) * LEAST_SPACING;
        if first.rtp.ssrc == front.rtp.ssrc && kept_time && could_be_lost && !self.is_duplicate(&first) {
            self.hold(front.sequence + i64::from(step), first, findings);
        } else {
            findings.add(Kind::Restart, first.number);
            (self.front, self.next, self.last_duplicate) = (None, None, None);
            self.fingerprints.fill(0);
            self.add(first, findings);
        }
        others.into_iter().for_each(|packet| self.add(packet, findings));
    }
}
