//! Any RTP, forwarded as it is. Each packet is held for a fixed time, so that audio and data stay in step with
//! their paced video.

use wire::RTP_OFFSET;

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
        let rtp_len = packet.whole().len();
        if rtp_len > self.max_packet_len {
            return step.discard(packet, |counters| &mut counters.dropped_too_long);
        }
        let Some(mut buffer) = step.io.allocate() else {
            return step.discard(packet, |counters| &mut counters.dropped_no_buffer);
        };
        let (ssrc, payload_type) =
            (self.ssrc.unwrap_or(packet.rtp.ssrc), self.payload_type.unwrap_or(packet.rtp.payload_type));
        let copy = &mut buffer.room()[RTP_OFFSET..][..rtp_len];
        copy.copy_from_slice(packet.whole());
        copy[1] = copy[1] & 0x80 | payload_type;
        copy[8..12].copy_from_slice(&ssrc.to_be_bytes());

        // The packet is timed as if the faster leg had brought it, so that a repair from the slower leg
        // leaves in its turn.
        let (arrived, data_len) = (packet.arrived, packet.len());
        let time = arrived.saturating_sub(packet.lag.into());
        self.state = Some(RtpState { ssrc, payload_type, timestamp: packet.rtp.timestamp, time });
        step.io.release(packet.buffer);
        let packet =
            Outgoing { buffer, rtp_len, data_len, data_sum: None, arrived, due: None, departure: step.now };
        match self.delay {
            0 => step.send(packet),
            delay => out.hold(packet, time + delay, step),
        }
    }
}
