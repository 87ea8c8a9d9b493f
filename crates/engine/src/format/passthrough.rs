//! Any RTP, forwarded as it is. Each packet is held for a fixed time, so that audio and data stay in step with
//! their paced video.

use std::ops::Range;

use wire::{RTP_OFFSET, RtpHeader};

use crate::packet::Packet;
use crate::rebase::{Rebase, Stamp};
use crate::sink::OutputSink;
use crate::step::Step;
use crate::{Buffer, Continuity, Counters, Io, Nanos, Outgoing, RtpState, Settings};

/// An RTP packet whose payload is not read.
pub(crate) struct Opaque<B> {
    pub(crate) buffer: B,
    /// The position of the RTP packet in the frame, and the length of its payload.
    pub(crate) rtp: Range<usize>,
    pub(crate) data_len: usize,
    /// These are as in [`Packet`].
    pub(crate) arrived: Nanos,
    pub(crate) lag: u32,
}

impl<B: Buffer> From<Packet<B>> for Opaque<B> {
    fn from(packet: Packet<B>) -> Self {
        let (rtp, data_len) = (packet.rtp_range(), packet.len());
        Self { buffer: packet.buffer, rtp, data_len, arrived: packet.arrived, lag: packet.lag }
    }
}

pub(crate) struct Passthrough {
    delay: Nanos,
    max_packet_len: usize,
    ssrc: Option<u32>,
    pub(crate) payload_type: Option<u8>,
    pub(crate) state: Option<RtpState>,
    /// Whether the output keeps its SSRC, payload type and numbering across restarts and switches.
    is_steady: bool,
    /// The output's latest sequence number, and how far that is ahead of the input's.
    sequence: u16,
    sequence_offset: u16,
    has_restarted: bool,
    pub(crate) rebase: Rebase,
}

impl Passthrough {
    pub(crate) fn new(settings: &Settings, continuity: &Continuity) -> Self {
        let Settings { delay, ssrc, payload_type, .. } = *settings;
        Self {
            delay,
            max_packet_len: settings.room() - RTP_OFFSET,
            ssrc,
            payload_type,
            state: None,
            is_steady: continuity.continuous_timestamps || continuity.backup_legs > 0,
            sequence: 0,
            sequence_offset: 0,
            has_restarted: false,
            rebase: Rebase::new(continuity.continuous_timestamps, true),
        }
    }

    /// A steady output runs on through a change, unless its `ssrc` or its `payload_type` is another.
    pub(crate) fn inherit_from(&mut self, old: &Self) {
        if self.is_steady && (self.ssrc, self.payload_type) == (old.ssrc, old.payload_type) {
            (self.state, self.sequence, self.has_restarted) = (old.state, old.sequence, true);
            self.rebase.inherit_from(&old.rebase);
        }
    }

    pub(crate) fn restart(&mut self) {
        self.has_restarted = true;
    }

    /// The header that a packet leaves with.
    #[inline(always)]
    fn renumber(&mut self, header: RtpHeader, arrived: Nanos, counters: &mut Counters) -> RtpHeader {
        let (follows_restart, timestamp) = (std::mem::take(&mut self.has_restarted), header.timestamp);
        if follows_restart
            || self.state.is_none_or(|it| it.timestamp != timestamp.wrapping_add(self.rebase.offset()))
        {
            self.rebase
                .follow(&Stamp { timestamp, arrived, follows_restart, is_second_field: None }, counters);
        }
        let steady = self.state.filter(|_| self.is_steady);
        if follows_restart && steady.is_some() {
            self.sequence_offset = self.sequence.wrapping_add(1).wrapping_sub(header.sequence);
        }
        self.sequence = header.sequence.wrapping_add(self.sequence_offset);
        RtpHeader {
            payload_type: self
                .payload_type
                .or(steady.map(|it| it.payload_type))
                .unwrap_or(header.payload_type),
            sequence: self.sequence,
            timestamp: timestamp.wrapping_add(self.rebase.offset()),
            ssrc: self.ssrc.or(steady.map(|it| it.ssrc)).unwrap_or(header.ssrc),
            ..header
        }
    }

    #[inline(never)]
    pub(crate) fn receive<I: Io>(
        &mut self,
        packet: Opaque<I::Buffer>,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let Opaque { buffer, rtp, data_len, arrived, lag } = packet;
        let rtp_len = rtp.len();
        if rtp_len > self.max_packet_len {
            step.counters.dropped_too_long += 1;
            return step.io.release(buffer);
        }
        let Some(mut buffer) = outgoing_buffer(buffer, rtp, step.io) else {
            return step.counters.dropped_no_buffer += 1;
        };
        let Some(bytes) = buffer.room()[RTP_OFFSET..].first_chunk_mut() else {
            return step.io.release(buffer);
        };
        // The packet is timed as if the faster leg had brought it, so that a repair from the slower leg
        // leaves in its turn.
        let time = arrived.saturating_sub(lag.into());
        let header @ RtpHeader { ssrc, payload_type, timestamp, .. } =
            self.renumber(RtpHeader::read(bytes), time, step.counters);
        // The first byte says what follows the header.
        bytes[1..].copy_from_slice(&header.to_bytes()[1..]);
        self.state = Some(RtpState { ssrc, payload_type, timestamp, time });
        let packet =
            Outgoing { buffer, rtp_len, data_len, data_sum: None, arrived, due: None, departure: step.now };
        match self.delay {
            0 => out.push(packet, step),
            delay => out.hold(packet, time + delay, step),
        }
    }
}

/// Returns a buffer that has the bytes `rtp` of a received frame at `RTP_OFFSET`. It is the same buffer if possible.
#[inline(always)]
fn outgoing_buffer<I: Io>(mut received: I::Buffer, rtp: Range<usize>, io: &mut I) -> Option<I::Buffer> {
    let end = RTP_OFFSET + rtp.len();
    if io.reuse(&mut received, rtp.clone(), RTP_OFFSET, end) {
        return Some(received);
    }
    let mut copy = io.allocate();
    if let Some(copy) = &mut copy {
        copy.room()[RTP_OFFSET..end].copy_from_slice(&received.frame()[rtp]);
    }
    io.release(received);
    copy
}
