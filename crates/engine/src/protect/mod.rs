//! Protects the packets of a stream as they leave: it seals them, adds their parity, and keeps them for resending.
//!
//! This comes after pacing. A change of key or of outputs then applies to the very next packet, parity is paced by the
//! packets that it follows, and only what has really been sent can be sent again.

mod parity;
mod resend;

use std::sync::Arc;

use srtp::{Keys, RtcpReceiver, Sealable, Session};
use wire::{Compound, CompoundWriter, RTP_HEADER, RTP_OFFSET, RtcpItem, RtpHeader};

use self::parity::ParityEncoder;
use self::resend::{History, Requests};
use crate::context::{Context, ECHO_INTERVAL, REPORT_INTERVAL};
use crate::{Buffer, Channel, FlowProtection, Io, Nanos, Outgoing, ProtectionSettings, SECOND};

/// A receiver can follow the rollover counter across a step of this many sequence numbers, with room to spare.
const MAX_STEP: u16 = 1 << 14;
/// One datagram may ask for this many packets.
const MAX_REQUESTED: u64 = 1 << 16;
const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;

/// The outputs that have the same protection. Their packets are sealed, summed and kept once.
struct Group<B> {
    outputs: u16,
    /// The index that one of them had before the last change.
    former_output: Option<usize>,
    keys: Option<Keys>,
    parity: Option<ParityEncoder<B>>,
    history: Option<History<B>>,
    /// For each output, if they use RIST.
    requests: Vec<(Requests, Option<usize>)>,
}

/// What has been sent, for a sender report.
#[derive(Clone, Copy, Default)]
struct Sent {
    /// The header of the latest packet, as it came to this stage.
    latest: Option<RtpHeader>,
    time: Nanos,
    /// When the first packet with that timestamp left.
    timestamp_time: Nanos,
    /// Packets, and bytes of payload.
    counts: [u32; 2],
}

/// What all the outputs' RTCP has in common.
struct Reporter {
    session: Option<Arc<Session>>,
    cname: String,
    sends_sender_reports: bool,
}

pub(crate) struct Protect<B> {
    groups: Box<[Group<B>]>,
    /// All outputs carry the same RTP, so an encrypted output or one with RIST decides the SSRC of all.
    has_rist: bool,
    reporter: Reporter,
    sent: Sent,
    rist_buffer: Nanos,
    resend_limit: u8,
    next_tick: Option<Nanos>,
    is_stopping: bool,
}

impl<B: Buffer> Protect<B> {
    /// Returns `None` if no output has any protection.
    pub(crate) fn new(settings: &ProtectionSettings) -> Option<Box<Self>> {
        let (outputs, former) = (&settings.outputs, |output: usize| *settings.former_outputs.get(output)?);
        let group = |(first, flow): (usize, &FlowProtection)| {
            let members = (first..outputs.len()).filter(move |&output| outputs[output] == *flow);
            let requests =
                |output| (Requests::new(output, flow.keys.clone().map(RtcpReceiver::new)), former(output));
            Group {
                outputs: members.clone().map(|output| 1 << output).sum(),
                former_output: members.clone().find_map(former),
                keys: flow.keys.clone(),
                parity: flow.fec.map(ParityEncoder::new),
                history: flow.rist.then(History::new),
                requests: members.filter(|_| flow.rist).map(requests).collect(),
            }
        };
        let firsts = outputs.iter().enumerate().filter(|(output, flow)| !outputs[..*output].contains(flow));
        outputs.iter().any(|flow| flow.is_on()).then(|| {
            Box::new(Self {
                groups: firsts.map(group).collect(),
                has_rist: outputs.iter().any(|flow| flow.rist),
                reporter: Reporter {
                    session: settings.sender_session.clone(),
                    cname: settings.cname.clone(),
                    sends_sender_reports: settings.sends_sender_reports,
                },
                sent: Sent::default(),
                rist_buffer: settings.rist_buffer,
                resend_limit: settings.resend_limit,
                next_tick: None,
                is_stopping: false,
            })
        })
    }

    pub(crate) fn inherit_from(&mut self, old: &mut Self) {
        let ssrc = |protect: &Self| protect.reporter.session.as_ref().map(|session| session.ssrc());
        if ssrc(self) == ssrc(old) {
            (self.sent, self.next_tick) = (old.sent, old.next_tick);
        }
        for group in &mut self.groups {
            for (requests, former) in &mut group.requests {
                let mut all = old.groups.iter_mut().flat_map(|it| &mut it.requests);
                all.find(|it| Some(it.0.output) == *former)
                    .into_iter()
                    .for_each(|it| requests.inherit_from(&mut it.0));
            }
            let was_in =
                |it: &&mut Group<B>| group.former_output.is_some_and(|former| it.outputs >> former & 1 == 1);
            // An output that has just been given a key must not resend what it sent in the clear, nor its parity.
            let old =
                old.groups.iter_mut().find(was_in).filter(|old| old.keys.is_some() == group.keys.is_some());
            let Some(old) = old else { continue };
            if let Some((new, old)) =
                group.parity.as_mut().zip(old.parity.as_mut()).filter(|it| it.0.fec == it.1.fec)
            {
                std::mem::swap(new, old);
            }
            if let Some((new, old)) = group.history.as_mut().zip(old.history.as_mut()) {
                std::mem::swap(new, old);
            }
        }
    }

    /// The SSRC that the outputs carry in place of the stream's.
    #[inline]
    pub(crate) fn ssrc_for(&self, ssrc: u32) -> u32 {
        self.reporter.session.as_ref().map_or(ssrc & !u32::from(self.has_rist), |session| session.ssrc())
    }

    #[inline(always)]
    pub(crate) fn send(&mut self, mut packet: Outgoing<B>, context: &mut Context<'_, impl Io<Buffer = B>>) {
        context.io.unprepare(&mut packet);
        let (rtp_len, departure) = (packet.rtp_len, packet.departure);
        let Some(bytes) = packet.buffer.room()[RTP_OFFSET..].first_chunk_mut() else { return };
        let sealable = self.number(bytes, rtp_len, departure);
        let (header, packet) = (RtpHeader::read(bytes), Outgoing { data_sum: None, ..packet });
        if self.next_tick.is_none() {
            (self.next_tick, context.needs_review) = (Some(context.now), true);
        }
        let keep_for = if self.is_stopping { 0 } else { self.rist_buffer };
        let (Some((last, others)), mut packet) = (self.groups.split_last_mut(), packet) else { return };
        for group in others {
            if let Some(buffer) = context.copy_of(packet.rtp(), 0) {
                group.send(Outgoing { buffer, ..packet }, header, sealable.as_ref(), keep_for, context);
            }
        }
        last.send(packet, header, sealable.as_ref(), keep_for, context);
        // A worker with unread input runs its timers late, and a resend cannot wait for that.
        if self.has_rist && self.next_resend().is_some_and(|due| due <= context.now) {
            self.resend(context);
            context.needs_review = true;
        }
    }

    /// Gives a packet the outputs' SSRC, and with SRTP an index that has never been used.
    #[inline(always)]
    fn number(&mut self, bytes: &mut [u8; RTP_HEADER], rtp_len: usize, departure: Nanos) -> Option<Sealable> {
        let (header, sent) = (RtpHeader::read(bytes), &mut self.sent);
        let before = sent.latest.replace(header);
        if before.is_none_or(|before| before.timestamp != header.timestamp) {
            sent.timestamp_time = departure;
        }
        sent.time = departure;
        sent.counts =
            [sent.counts[0].wrapping_add(1), sent.counts[1].wrapping_add((rtp_len - RTP_HEADER) as u32)];
        let Some(session) = &self.reporter.session else {
            if self.has_rist && header.ssrc % 2 == 1 {
                bytes[RTP_HEADER - 1] &= !1;
            }
            return None;
        };
        // A passthrough sender may restart, and an outage may be long. Either shows as a gap of one packet.
        let step = match before.map(|it| (it.ssrc == header.ssrc, header.sequence.wrapping_sub(it.sequence)))
        {
            None => u32::from(header.sequence) + 1,
            Some((true, step @ 1..=MAX_STEP)) => step.into(),
            Some(_) => 2,
        };
        session.number(bytes, step)
    }

    /// Takes RTCP from the receivers of an output.
    pub(crate) fn receive_rtcp(
        &mut self,
        output: usize,
        datagram: &[u8],
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let Some(ssrc) = self.sent.latest.map(|latest| self.ssrc_for(latest.ssrc)) else { return };
        let group = self.groups.iter_mut().find(|group| group.outputs >> output & 1 == 1);
        let Some(Group { keys, history: Some(history), requests, .. }) = group else { return };
        let Some((requests, _)) = requests.iter_mut().find(|it| it.0.output == output) else { return };
        // The peer's own streams may send their reports to the same port, and a group returns this output's. In the
        // clear, the SSRC does not tell: librist asks under the SSRC of the media.
        if Compound::origin(datagram)
            .is_some_and(|(from, is_sender)| is_sender || keys.is_some() && from == ssrc)
        {
            return;
        }
        let (mut srtcp, mut budget) = (requests.srtcp.take(), MAX_REQUESTED);
        let compound = context.read_rtcp(srtcp.as_mut(), datagram);
        context.counters.rist_receiver_reports += u64::from(compound.is_some());
        for item in compound.into_iter().flat_map(Compound::items) {
            match item {
                RtcpItem::Nack(media, nack) if media & !1 == ssrc => {
                    context.counters.requests_unmet += requests.add(nack, history, &mut budget);
                }
                RtcpItem::EchoRequest(timestamp, padding) if requests.next_echo <= context.now => {
                    requests.next_echo = context.now + ECHO_INTERVAL;
                    self.reporter.send(1 << output, keys.as_ref(), ssrc, None, context, |writer| {
                        writer.echo_response(ssrc, timestamp, padding);
                    });
                }
                _ => {}
            }
        }
        requests.srtcp = srtcp;
        requests.serve(history, self.resend_limit, context);
        context.needs_review = true;
    }

    pub(crate) fn held(&self) -> usize {
        let held = |group: &Group<B>| {
            group.parity.as_ref().map_or(0, ParityEncoder::held)
                + group.history.as_ref().map_or(0, History::held)
        };
        self.groups.iter().map(held).sum()
    }

    fn next_resend(&self) -> Option<Nanos> {
        self.groups.iter().flat_map(|group| &group.requests).filter_map(|it| it.0.deadline()).min()
    }

    pub(crate) fn deadline(&self) -> Option<Nanos> {
        self.next_resend().into_iter().chain(self.next_tick).min()
    }

    pub(crate) fn expire(&mut self, context: &mut Context<'_, impl Io<Buffer = B>>) {
        if self.next_tick.is_some_and(|tick| tick <= context.now) {
            self.tick(context);
        }
        self.resend(context);
    }

    fn resend(&mut self, context: &mut Context<'_, impl Io<Buffer = B>>) {
        for Group { history, requests, .. } in &mut self.groups {
            let Some(history) = history else { continue };
            requests.iter_mut().for_each(|(requests, _)| requests.serve(history, self.resend_limit, context));
        }
    }

    /// Sends RIST's reports, and what a pause in the stream would hold back.
    fn tick(&mut self, context: &mut Context<'_, impl Io<Buffer = B>>) {
        let is_idle = self.sent.time + REPORT_INTERVAL <= context.now;
        let (has_ended, ssrc) =
            (is_idle && self.is_stopping, self.sent.latest.map(|it| self.ssrc_for(it.ssrc)));
        for Group { outputs, keys, parity, history, .. } in &mut self.groups {
            if let Some(parity) = parity.as_mut().filter(|_| is_idle) {
                parity.flush(*outputs, context);
                has_ended.then(|| parity.release(context.io));
            }
            let Some((history, ssrc)) = history.as_mut().zip(ssrc) else { continue };
            history.expire(if self.is_stopping { 0 } else { self.rist_buffer }, context);
            // A participant that has sent no data lately sends a receiver report (RFC 3550, section 6.4).
            let sent = Some(&self.sent).filter(|sent| sent.time + SECOND > context.now);
            self.reporter.send(*outputs, keys.as_ref(), ssrc, sent, context, |_| {});
        }
        self.next_tick = (!is_idle || self.has_rist && !has_ended).then_some(context.now + REPORT_INTERVAL);
    }

    /// From now on nothing is kept, and the timers end once the last packet has left.
    pub(crate) fn stop(&mut self, now: Nanos) {
        (self.is_stopping, self.next_tick) = (true, self.next_tick.or(Some(now)));
    }

    /// Frees the oldest packet that is kept for resending, or as a last resort a matrix. Returns whether it did.
    pub(crate) fn release_buffer(&mut self, is_last_resort: bool, io: &mut impl Io<Buffer = B>) -> bool {
        let longest =
            self.groups.iter_mut().filter_map(|group| group.history.as_mut()).max_by_key(|it| it.held());
        longest.is_some_and(|history| history.release_oldest(io))
            || is_last_resort
                && self.groups.iter_mut().filter_map(|it| it.parity.as_mut()).any(|it| it.release(io))
    }
}

impl<B: Buffer> Group<B> {
    #[inline(always)]
    fn send(
        &mut self,
        mut packet: Outgoing<B>,
        header: RtpHeader,
        sealable: Option<&Sealable>,
        keep_for: Nanos,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        if let Some(keys) = &self.keys {
            if packet.buffer.room().len() < RTP_OFFSET + packet.rtp_len + srtp::TAG
                && let Some(roomy) = context.copy_of(packet.rtp(), srtp::TAG)
            {
                context.io.release(std::mem::replace(&mut packet.buffer, roomy));
            }
            let room = &mut packet.buffer.room()[RTP_OFFSET..];
            let Some(sealed_len) = sealable.and_then(|it| it.seal(keys, room, packet.rtp_len)) else {
                context.counters.dropped_not_sent += 1;
                return context.io.release(packet.buffer);
            };
            packet.rtp_len = sealed_len;
        }
        if let Some(parity) = &mut self.parity {
            parity.add(packet.rtp(), header, self.outputs, context);
        }
        if let Some(history) = &mut self.history {
            history.add(packet.rtp(), header, keep_for, context);
        }
        let departure = packet.due.map(|_| packet.departure);
        context.io.send_on(context.stream, Channel::Media(self.outputs), packet);
        if let Some(parity) = &mut self.parity {
            parity.advance(self.outputs, departure, context);
        }
    }
}

impl Reporter {
    /// Sends a report, the CNAME, and what `add` writes. It is a sender report if `sent` is given.
    fn send<I: Io>(
        &self,
        outputs: u16,
        keys: Option<&Keys>,
        ssrc: u32,
        sent: Option<&Sent>,
        context: &mut Context<'_, I>,
        add: impl FnOnce(&mut CompoundWriter),
    ) {
        let tai_offset = context.tai_offset;
        let write = |writer: &mut CompoundWriter| {
            match sent.filter(|_| self.sends_sender_reports).and_then(|sent| Some((sent, sent.latest?))) {
                Some((sent, latest)) => {
                    let time = sent.timestamp_time.wrapping_add_signed(tai_offset);
                    let ntp = (time / SECOND + SECONDS_FROM_1900_TO_1970) << 32
                        | (((time % SECOND) << 32) / SECOND);
                    writer.sender_report(ntp, latest.timestamp, sent.counts);
                }
                None => writer.empty_report(),
            }
            writer.cname(&self.cname);
            add(writer);
        };
        let seal = |room: &mut [u8], length| match keys {
            Some(keys) => self.session.as_ref()?.seal_rtcp(keys, room, length),
            None => Some(length),
        };
        context.send_rtcp(Channel::SenderRtcp(outputs), ssrc, write, seal);
    }
}
