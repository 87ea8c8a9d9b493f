//! Any RTP, forwarded as it is. Each packet is held for a fixed time, so that audio and data stay in step with
//! their paced video.

use std::ops::Range;

use wire::{RTP_HEADER, RTP_OFFSET};

use crate::packet::Packet;
use crate::sink::OutputSink;
use crate::step::Step;
use crate::{Buffer, Io, Nanos, Outgoing, RtpState, Settings};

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
        packet: Packet<I::Buffer>,
        out: &mut impl OutputSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let (rtp, data_len) = (packet.rtp_range(), packet.len());
        let rtp_len = rtp.len();
        if rtp_len > self.max_packet_len {
            return step.discard(packet, |counters| &mut counters.dropped_too_long);
        }
        let Packet { buffer, rtp: header, arrived, lag, .. } = packet;
        let Some(mut buffer) = outgoing_buffer(buffer, rtp, step.io) else {
            return step.counters.dropped_no_buffer += 1;
        };
        let (ssrc, payload_type) =
            (self.ssrc.unwrap_or(header.ssrc), self.payload_type.unwrap_or(header.payload_type));
        let bytes = &mut buffer.room()[RTP_OFFSET..][..RTP_HEADER];
        bytes[1] = bytes[1] & 0x80 | payload_type;
        bytes[8..].copy_from_slice(&ssrc.to_be_bytes());

        // The packet is timed as if the faster leg had brought it, so that a repair from the slower leg
        // leaves in its turn.
        let time = arrived.saturating_sub(lag.into());
        self.state = Some(RtpState { ssrc, payload_type, timestamp: header.timestamp, time });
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
