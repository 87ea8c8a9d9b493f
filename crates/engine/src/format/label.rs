//! What ordering may know of a packet, in terms that hold for every payload format.

use std::net::Ipv4Addr;

use wire::PayloadHeader;

use super::{Agreement, Framing, rfc9134};
use crate::packet::Packet;
use crate::{Buffer, Mode, NEAR_TICKS, ticks_between};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) ssrc: u32,
    pub(crate) timestamp: u32,
    pub(crate) source: Ipv4Addr,
    pub(crate) header: PayloadHeader,
    pub(crate) sequence: u16,
    /// Tells a copy from another packet with the same sequence number.
    pub(crate) fingerprint: u32,
    pub(crate) payload: Payload,
    pub(crate) payload_type: u8,
    pub(crate) starts_picture: bool,
    pub(crate) marker: bool,
    pub(crate) is_empty: bool,
}

/// How much a payload header says about its packet's position in the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    /// SEP and P rise with the sequence number.
    Counted,
    /// The picture is sent in order, but the packet is empty or its format has no packet counter.
    Uncounted,
    /// T is 0, so the packets of a frame may be sent in any order (RFC 9134, section 4.3).
    Shuffled,
    /// The payload is not read, as in passthrough mode.
    Opaque,
}

/// Hashes a packet's timestamp with the first bytes and the length of its payload.
#[inline(always)]
pub(crate) fn fingerprint(timestamp: u32, payload: [u8; 8], length: usize) -> u32 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    let all = u64::from_le_bytes(payload) ^ (u64::from(timestamp) << 16 | length as u64).wrapping_mul(ODD);
    (all.wrapping_mul(ODD) >> 32) as u32
}

/// The label that is used until a packet has come.
impl Default for Label {
    fn default() -> Self {
        let (source, header, payload) = (Ipv4Addr::UNSPECIFIED, PayloadHeader::default(), Payload::Opaque);
        Self {
            ssrc: 0,
            timestamp: 0,
            source,
            header,
            sequence: 0,
            fingerprint: 0,
            payload,
            payload_type: 0,
            starts_picture: false,
            marker: false,
            is_empty: false,
        }
    }
}

impl Label {
    #[inline(always)]
    pub(crate) fn of<B: Buffer>(packet: &Packet<B>) -> Self {
        let bytes = packet.payload();
        let padded = || std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
        let payload = match packet.mode {
            Mode::Passthrough => Payload::Opaque,
            _ if packet.is_shuffled() => Payload::Shuffled,
            mode if packet.len() == 0 || Framing::of(mode) == Framing::Pointers => Payload::Uncounted,
            _ => Payload::Counted,
        };
        Self {
            ssrc: packet.rtp.ssrc,
            timestamp: packet.rtp.timestamp,
            source: packet.source,
            header: packet.header,
            sequence: packet.rtp.sequence,
            fingerprint: fingerprint(
                packet.rtp.timestamp,
                bytes.first_chunk().copied().unwrap_or_else(padded),
                bytes.len(),
            ),
            payload,
            payload_type: packet.rtp.payload_type,
            starts_picture: packet.starts_picture(),
            marker: packet.rtp.marker,
            is_empty: packet.len() == 0,
        }
    }

    #[inline]
    pub(crate) fn is_opaque(&self) -> bool {
        self.payload == Payload::Opaque
    }

    /// Returns whether another packet with the same fingerprint must be a copy. That does not hold at the
    /// start of a picture or slice, where two encoders may well send the same bytes.
    pub(crate) fn has_unique_fingerprint(&self) -> bool {
        self.is_opaque() || !self.is_empty && (self.header.packet > 0 || self.marker)
    }

    /// Whether its counters or its timestamp can confirm its sequence number.
    pub(crate) fn has_counters(&self) -> bool {
        matches!(self.payload, Payload::Counted | Payload::Opaque)
    }

    /// Returns whether the next packet could start a picture. M alone cannot tell, because some senders leave
    /// it out on a first field, or send empty packets after it.
    pub(crate) fn may_end_picture(&self) -> bool {
        self.marker || self.header.last || self.payload != Payload::Counted
    }

    /// Whether its timestamp may be earlier than that of the packet before it.
    #[inline]
    pub(crate) fn may_step_back(&self) -> bool {
        matches!(self.payload, Payload::Shuffled | Payload::Opaque)
    }

    #[inline]
    pub(crate) fn has_sender_of(&self, other: &Self) -> bool {
        (self.ssrc, self.source) == (other.ssrc, other.source)
    }

    #[inline]
    pub(crate) fn has_picture_of(&self, other: &Self) -> bool {
        let shared = |Self { timestamp, header, .. }: &Self| {
            (*timestamp, header.sequential, header.slice_mode, header.field, header.frame)
        };
        shared(self) == shared(other)
    }

    /// Works as `has_picture_of`, but is always true for a passthrough stream, which has no pictures.
    #[inline]
    pub(crate) fn may_share_picture(&self, other: &Self) -> bool {
        self.has_picture_of(other) || self.is_opaque()
    }

    /// How far its sequence number lies after that of `earlier`, across a wrap.
    #[inline]
    pub(crate) fn steps_after(&self, earlier: &Self) -> i64 {
        (self.sequence.wrapping_sub(earlier.sequence) as i16).into()
    }

    #[inline]
    pub(crate) fn ticks_after(&self, earlier: &Self) -> i64 {
        ticks_between(earlier.timestamp, self.timestamp)
    }

    /// Judges whether this packet can lie `distance` packets after `earlier`. The stream's timestamps have
    /// lately risen by the `usual_steps`.
    #[inline]
    pub(crate) fn agreement(&self, earlier: &Self, distance: u64, usual_steps: [i64; 2]) -> Agreement {
        let (ticks, shuffled) =
            (self.ticks_after(earlier), [self, earlier].map(|it| it.header.is_shuffled()));
        match self.payload {
            _ if shuffled != [false; 2] && ticks.abs() > NEAR_TICKS => Agreement::Contradicts,
            _ if shuffled == [true; 2] => {
                let counts_alike =
                    (self.header.frame, self.header.field) == (earlier.header.frame, earlier.header.field);
                if counts_alike && ticks != 0 && distance <= 2 {
                    Agreement::Contradicts
                } else {
                    Agreement::Unknown
                }
            }
            _ if ticks < 0 => Agreement::Contradicts,
            // Timestamps that rise evenly rise by no more than one step a packet.
            Payload::Opaque if usual_steps[0] > 0 && usual_steps[0] == usual_steps[1] => {
                match ticks - usual_steps[0].saturating_mul(distance as i64) {
                    0 => Agreement::Confirms,
                    2.. => Agreement::Doubts,
                    _ => Agreement::Unknown,
                }
            }
            Payload::Opaque => Agreement::Unknown,
            _ if self.has_picture_of(earlier) => match (earlier.payload, self.payload) {
                (Payload::Counted, Payload::Counted) => {
                    let most = if earlier.marker { Agreement::Doubts } else { Agreement::Confirms };
                    rfc9134::agreement(&earlier.header, &self.header, distance).min(most)
                }
                _ => Agreement::Unknown,
            },
            _ if distance == 1 && self.starts_picture => self.agreement_of_start(earlier, usual_steps),
            // Only empty packets can lie between one picture and the next.
            _ if earlier.marker
                && self.starts_picture
                && usual_steps.iter().all(|step| ticks < step * 3 / 2) =>
            {
                Agreement::Doubts
            }
            // Its picture must have begun since the earlier packet.
            Payload::Counted
                if rfc9134::min_packets_before(&self.header, self.starts_picture) >= distance =>
            {
                Agreement::Contradicts
            }
            _ if distance == 1 && ticks != 0 => Agreement::Doubts,
            _ => Agreement::Unknown,
        }
    }

    /// Judges the first packet of a picture that comes right after `earlier`.
    fn agreement_of_start(&self, earlier: &Self, usual_steps: [i64; 2]) -> Agreement {
        let (old, new) = (&earlier.header, &self.header);
        let ticks = self.ticks_after(earlier);
        // At a fractional rate, two steps take turns.
        let is_steady = usual_steps[0].abs_diff(usual_steps[1]) <= 1;
        let is_usual = (is_steady && ticks == usual_steps[1] || ticks == 0 && new.field > old.field)
            && (old.sequential, old.slice_mode) == (new.sequential, new.slice_mode)
            && new.frame.wrapping_sub(old.frame) % 32 <= 1;
        // A picture of one packet has no later packet that could confirm it.
        match is_usual || self.marker {
            _ if !earlier.may_end_picture() => Agreement::Doubts,
            true => Agreement::Confirms,
            false if ticks > NEAR_TICKS => Agreement::Doubts,
            false => Agreement::Unknown,
        }
    }
}
