//! Any RTP, forwarded as it is. Each packet is held for a fixed time, so that audio and data stay in step with
//! their paced video.

use std::ops::Range;

use wire::{RTP_HEADER, RTP_OFFSET};

use crate::packet::Packet;
use crate::sink::OutputSink;
use crate::step::Step;
use crate::{Buffer, Io, Nanos, Outgoing, RtpState, Settings};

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
    payload_type: Option<u8>,
    pub(crate) state: Option<RtpState>,
}

impl Passthrough {
    pub(crate) fn new(settings: &Settings) -> Self {
        let Settings { delay, ssrc, payload_type, .. } = *settings;
        Self { delay, max_packet_len: settings.room() - RTP_OFFSET, ssrc, payload_type, state: None }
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
        let bytes = &mut buffer.room()[RTP_OFFSET..][..RTP_HEADER];
        let word = |at: usize| u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        let (timestamp, ssrc) = (word(4), self.ssrc.unwrap_or(word(8)));
        let payload_type = self.payload_type.unwrap_or(bytes[1] & 0x7F);
        bytes[1] = bytes[1] & 0x80 | payload_type;
        bytes[8..].copy_from_slice(&ssrc.to_be_bytes());

        // The packet is timed as if the faster leg had brought it, so that a repair from the slower leg
        // leaves in its turn.
        let time = arrived.saturating_sub(lag.into());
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
