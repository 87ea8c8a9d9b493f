//! Where packets go once they are in order: to be converted, or to be passed through as they are.

use wire::{DraftCount, RTP_OFFSET};

use crate::arrival::Arrival;
use crate::io::Step;
use crate::unshuffle::Unshuffle;
use crate::{Buffer, Io, Mode, Nanos, Outgoing, RtpState, Settings};

pub(crate) struct Delivery<B> {
    relay: Option<Relay>,
    draft_count: DraftCount,
    pub(crate) unshuffle: Unshuffle<B>,
}

/// Holds each packet for a fixed time, so that audio and data stay in step with their paced video.
struct Relay {
    delay: Nanos,
    longest_packet: usize,
    ssrc: Option<u32>,
    payload_type: Option<u8>,
    state: Option<RtpState>,
}

impl<B: Buffer> Delivery<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let Settings { delay, ssrc, payload_type, .. } = *settings;
        let relay =
            Relay { delay, longest_packet: settings.room() - RTP_OFFSET, ssrc, payload_type, state: None };
        let relay = (settings.mode == Mode::Passthrough).then_some(relay);
        Self { draft_count: DraftCount::default(), relay, unshuffle: Unshuffle::new(settings) }
    }

    #[inline]
    pub(crate) fn passes_through(&self) -> bool {
        self.relay.is_some()
    }

    #[inline(always)]
    pub(crate) fn receive(&mut self, mut packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        step.counters.bytes_in += packet.len() as u64;
        if let (Some(draft), 1..) = (packet.draft, packet.len()) {
            self.draft_count.count(&draft, packet.rtp.timestamp, packet.place, &mut packet.header);
        }
        if self.relay.is_some() {
            self.pass_through(packet, step)
        } else {
            self.unshuffle.receive(packet, step)
        }
    }

    #[inline(never)]
    fn pass_through(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let (Some(relay), converter) = (&mut self.relay, &mut self.unshuffle.converter) else { return };
        let rtp_len = packet.whole().len();
        if rtp_len > relay.longest_packet {
            return step.discard(packet, |counters| &mut counters.dropped_too_long);
        }
        let Some(mut buffer) = step.io.allocate() else {
            return step.discard(packet, |counters| &mut counters.dropped_no_buffer);
        };
        let (ssrc, payload_type) =
            (relay.ssrc.unwrap_or(packet.rtp.ssrc), relay.payload_type.unwrap_or(packet.rtp.payload_type));
        let copy = &mut buffer.room()[RTP_OFFSET..][..rtp_len];
        copy.copy_from_slice(packet.whole());
        copy[1] = copy[1] & 0x80 | payload_type;
        copy[8..12].copy_from_slice(&ssrc.to_be_bytes());

        // Timed as on the faster leg, so that a repair from the slower one leaves in its turn.
        let (arrived, data_len) = (packet.arrived, packet.len());
        let time = arrived.saturating_sub(converter.lag[usize::from(packet.leg & 1)]);
        relay.state = Some(RtpState { ssrc, payload_type, timestamp: packet.rtp.timestamp, time });
        step.io.release(packet.buffer);
        let packet =
            Outgoing { buffer, rtp_len, data_len, data_sum: None, arrived, due: None, departure: step.now };
        match relay.delay {
            0 => step.send(packet),
            delay => converter.cutter.pacer.hold(packet, time + delay, step),
        }
    }

    pub(crate) fn rtp_state(&self) -> Option<RtpState> {
        self.relay.as_ref().map_or_else(|| self.unshuffle.converter.rtp_state(), |relay| relay.state)
    }
}
