//! Asks the sender for the packets that ordering is waiting for (RIST, TR-06-1, section 5.3).

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;

use srtp::{RtcpReceiver, Session};
use wire::{Compound, CompoundWriter, RtcpItem};

use super::round_trip::RoundTrip;
use crate::context::{Context, ECHO_INTERVAL, REPORT_INTERVAL};
use crate::order::Order;
use crate::{Buffer, Channel, Datagram, FlowProtection, Io, MILLISECOND, Nanos, ProtectionSettings, SECOND};

/// The time between rounds of requests. It lets a packet that is merely out of order arrive, and gathers the holes.
const ROUND: Nanos = 2 * MILLISECOND;
const MAX_HOLES: usize = 4096;
/// The words in one bitmask NACK, which keep the packet within the smallest MTU.
const MAX_MASKS: usize = 80;
/// A longer run is asked for as a range.
const MAX_MASKED_RUN: u64 = 34;
/// A leg that has brought nothing for this long is not waited for, and is asked last.
const LEG_TIMEOUT: Nanos = 100 * MILLISECOND;
/// A sender that has been silent for this long gets no more reports.
const SENDER_TIMEOUT: Nanos = 10 * SECOND;
/// The sender keeps no packet that is further back.
const MAX_AGE: u64 = 1 << 15;

/// Some indices of which all were missing when it was noticed.
struct Hole {
    range: Range<u64>,
    noticed: Nanos,
    first_asked: Nanos,
    due: Nanos,
    tries: u8,
}

/// One leg that uses RIST.
struct Leg {
    /// The SSRC and the address of its sender, and when that last sent anything.
    sender: Option<(u32, Ipv4Addr)>,
    heard: Nanos,
    srtcp: Option<RtcpReceiver>,
    round_trip: RoundTrip,
    next_echo: Nanos,
}

pub(super) struct Requester {
    legs: [Option<Leg>; 2],
    /// The stream's number for the first of them.
    first_leg: usize,
    /// In rising order.
    holes: Vec<Hole>,
    /// Every hole below this index has been noticed.
    searched: u64,
    next_round: Option<Nanos>,
    next_report: Option<Nanos>,
    /// The leg that was asked last.
    asked: usize,
    /// The index of the latest resend, and when it came.
    latest_resend: (u64, Nanos),
    window: Nanos,
    ssrc: u32,
    cname: String,
    session: Option<Arc<Session>>,
}

/// The words of one round's NACKs.
struct Nacks {
    masks: ([[u8; 4]; MAX_MASKS], usize),
    ranges: ([[u8; 4]; CompoundWriter::MAX_RANGES], usize),
    packets: u64,
}

impl Nacks {
    /// Adds a run of indices, above those before it. Returns false if there is no room for it.
    fn add(&mut self, run: Range<u64>) -> bool {
        let word = |first: u64, second: u64| (u32::from(first as u16) << 16 | second as u32).to_be_bytes();
        let ((masks, mask_count), (ranges, range_count)) = (&mut self.masks, &mut self.ranges);
        let length = run.end - run.start;
        if length > MAX_MASKED_RUN && *range_count < ranges.len() {
            ranges[*range_count] = word(run.start, length - 1);
            *range_count += 1;
        } else if *mask_count + length.div_ceil(17) as usize <= masks.len() {
            for first in run.clone().step_by(17) {
                masks[*mask_count] = word(first, (1 << (run.end - first - 1).min(16)) - 1);
                *mask_count += 1;
            }
        } else {
            return false;
        }
        self.packets += length;
        true
    }
}

impl Requester {
    /// Returns `None` if no input uses RIST.
    pub(super) fn new(
        settings: &ProtectionSettings,
        inputs: &[FlowProtection],
        first_leg: usize,
    ) -> Option<Self> {
        let legs = [0, 1].map(|leg| {
            inputs.get(leg).filter(|flow| flow.rist).map(|flow| Leg {
                sender: None,
                heard: 0,
                srtcp: flow.keys.clone().map(RtcpReceiver::new),
                round_trip: RoundTrip::default(),
                next_echo: 0,
            })
        });
        legs.iter().any(Option::is_some).then(|| Self {
            legs,
            first_leg,
            holes: Vec::with_capacity(MAX_HOLES),
            searched: 0,
            next_round: None,
            next_report: None,
            asked: 0,
            latest_resend: (0, 0),
            window: settings.window,
            ssrc: settings.receiver_ssrc,
            cname: settings.cname.clone(),
            session: settings.receiver_session.clone(),
        })
    }

    /// The holes are found again, since the indices may be those of another stream.
    pub(super) fn inherit_from(&mut self, old: &mut Self) {
        for (new, old) in
            self.legs.iter_mut().zip(&mut old.legs).filter_map(|it| it.0.as_mut().zip(it.1.as_mut()))
        {
            new.srtcp
                .as_mut()
                .zip(old.srtcp.as_mut())
                .into_iter()
                .for_each(|(new, old)| new.inherit_from(old));
            new.round_trip = old.round_trip;
        }
    }

    #[inline]
    pub(super) fn is_on(&self, leg: usize) -> bool {
        self.legs[leg].is_some()
    }

    pub(super) fn round_trip(&self, leg: usize) -> Option<Nanos> {
        self.legs[leg].as_ref()?.round_trip.smoothed()
    }

    /// Notes an authentic packet of the sender that the stream follows.
    #[inline]
    pub(super) fn note_media<I: Io>(
        &mut self,
        number: usize,
        ssrc: u32,
        datagram: &Datagram<I::Buffer>,
        context: &mut Context<'_, I>,
    ) {
        let Some(leg) = &mut self.legs[number] else { return };
        leg.heard = context.now;
        if leg.sender.replace((ssrc, datagram.source)) != leg.sender || self.next_report.is_none() {
            context.io.note_sender(context.stream, self.first_leg + number, datagram.buffer.frame(), false);
            (self.next_report, context.needs_review) = (Some(context.now), true);
        }
    }

    /// Takes a resend that has filled a hole. Its time gives the round trip to a sender that answers no echo.
    pub(super) fn note_resend(&mut self, leg: usize, index: u64, now: Nanos) {
        self.latest_resend = (index, now);
        let hole = self.holes.get(self.holes.partition_point(|hole| hole.range.end <= index));
        let hole = hole.filter(|hole| hole.range.start == index && hole.tries > 0);
        if let Some((leg, hole)) = self.legs[leg].as_mut().zip(hole) {
            leg.round_trip.note_resend(now.saturating_sub(hole.first_asked), hole.tries > 1, now);
        }
    }

    /// Takes RTCP from the sender of a leg.
    pub(super) fn receive_rtcp<I: Io>(
        &mut self,
        number: usize,
        datagram: &Datagram<I::Buffer>,
        context: &mut Context<'_, I>,
    ) {
        let (frame, now) = (datagram.buffer.frame(), context.now);
        let Some((leg, packet)) = self.legs[number].as_mut().zip(frame.get(datagram.payload.clone())) else {
            return;
        };
        // Other receivers, and the peer's requests for another stream, may use the same port.
        let origin = Compound::origin(packet).map(|(ssrc, _)| (ssrc & !1, datagram.source));
        if origin.is_some() && origin != leg.sender.map(|(ssrc, address)| (ssrc & !1, address)) {
            return;
        }
        let Some(compound) = context.read_rtcp(leg.srtcp.as_mut(), packet) else { return };
        let (mut echo, mut padding) = (None, [0; 1024]);
        for item in compound.items() {
            match item {
                RtcpItem::EchoResponse(sent, held) => leg.round_trip.note_echo(sent, held, now),
                RtcpItem::EchoRequest(timestamp, bytes)
                    if leg.next_echo <= now && bytes.len() <= padding.len() =>
                {
                    padding[..bytes.len()].copy_from_slice(bytes);
                    (echo, leg.next_echo) = (Some((timestamp, bytes.len())), now + ECHO_INTERVAL);
                }
                _ => {}
            }
        }
        leg.heard = now;
        context.counters.rist_sender_reports += 1;
        context.io.note_sender(context.stream, self.first_leg + number, frame, true);
        if let Some((timestamp, length)) = echo {
            self.send(number, context, |writer, ssrc| {
                writer.echo_response(ssrc, timestamp, &padding[..length])
            });
        }
    }

    /// Notes the holes that have shown since the last call.
    #[inline]
    pub(super) fn find_holes<B: Buffer>(&mut self, order: &Order<B>, now: Nanos) {
        let end = order.known_end();
        while let Some(range) = order.next_hole(self.searched.max(end.saturating_sub(MAX_AGE))..end) {
            (self.searched, self.next_round) = (range.end, self.next_round.or(Some(now + ROUND)));
            let is_full = self.holes.len() == MAX_HOLES;
            match self.holes.last_mut().filter(|_| is_full) {
                Some(last) => last.range.end = range.end,
                None => self.holes.push(Hole {
                    range,
                    noticed: now,
                    first_asked: 0,
                    due: now + ROUND / 2,
                    tries: 0,
                }),
            }
        }
        self.searched = self.searched.max(end);
    }

    pub(super) fn stop(&mut self) {
        self.holes.clear();
        (self.next_round, self.next_report) = (None, None);
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        self.next_round.into_iter().chain(self.next_report).min()
    }

    /// Sends the requests and reports that are due. `parity_reach` says how far behind each leg its parity comes.
    pub(super) fn expire<B: Buffer>(
        &mut self,
        order: &Order<B>,
        parity_reach: [Option<u64>; 2],
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let now = context.now;
        if self.next_round.is_some_and(|time| time <= now) {
            self.ask(order, parity_reach, context);
            self.next_round = (!self.holes.is_empty()).then_some(now + ROUND);
        }
        if self.next_report.is_some_and(|time| time <= now) {
            self.next_report = None;
            for number in 0..2 {
                if self.legs[number].as_ref().is_some_and(|leg| now < leg.heard + SENDER_TIMEOUT) {
                    self.send(number, context, |writer, ssrc| writer.echo_request(ssrc, now));
                    self.next_report = Some(now + REPORT_INTERVAL);
                }
            }
        }
    }

    fn ask<B: Buffer>(
        &mut self,
        order: &Order<B>,
        parity_reach: [Option<u64>; 2],
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let now = context.now;
        self.holes.retain(|hole| order.next_hole(hole.range.clone()).is_some());
        let is_retry = self.holes.iter().any(|hole| hole.tries > 0 && hole.due <= now);
        let Some((number, timeout)) = self.choose_leg(is_retry, now) else { return };
        // A hole is asked for once every live leg and its parity are past it, or when only a few tries are left.
        let live =
            (0..2).filter_map(|leg| order.leg_reached(leg, now.saturating_sub(LEG_TIMEOUT)).zip(Some(leg)));
        let passed = live.map(|(index, leg)| index.saturating_sub(parity_reach[leg].unwrap_or(0))).min();
        let longest_wait = self.window.saturating_sub(4 * timeout).clamp(self.window / 4, self.window / 2);
        // A sender resends in order, at a limited rate. While it is at work, the later packets still await their turn.
        let (latest, came) = self.latest_resend;
        let answered = if now < came + (timeout / 4).max(2 * ROUND) { latest } else { u64::MAX };

        let mut nacks = Nacks { masks: ([[0; 4]; MAX_MASKS], 0), ranges: Default::default(), packets: 0 };
        for hole in self.holes.iter_mut().filter(|hole| hole.due <= now) {
            let may_be_filled = passed.is_some_and(|passed| passed < hole.range.end);
            if hole.tries == 0 && may_be_filled && now < hole.noticed + longest_wait {
                continue;
            }
            let end = if hole.tries == 0 { hole.range.end } else { hole.range.end.min(answered) };
            let Some(first) = order.next_hole(hole.range.start..end) else { continue };
            let mut runs = std::iter::successors(Some(first), |run| order.next_hole(run.end..end));
            if !runs.all(|run| nacks.add(run)) {
                break;
            }
            hole.first_asked = if hole.tries == 0 { now } else { hole.first_asked };
            hole.tries = hole.tries.saturating_add(1);
            // The last tries come twice as often. Few holes get that far, and there is no later chance.
            let is_last_chance = hole.tries >= 4 && now + 3 * timeout >= hole.noticed + self.window;
            hole.due = now + if is_last_chance { timeout / 2 } else { timeout };
        }
        if nacks.packets > 0 {
            (self.asked, context.counters.packets_requested) =
                (number, context.counters.packets_requested + nacks.packets);
            self.send(number, context, |writer, ssrc| {
                writer.bitmask_nack(ssrc, &nacks.masks.0[..nacks.masks.1]);
                writer.range_nack(ssrc, &nacks.ranges.0[..nacks.ranges.1]);
            });
        }
    }

    /// The leg to ask, and how long its answer is waited for. A first request takes the quicker leg of a pair. For retries
    /// the legs take turns, so that each has another path than the try before.
    fn choose_leg(&self, is_retry: bool, now: Nanos) -> Option<(usize, Nanos)> {
        let known = (0..2).filter_map(|number| {
            let leg = self.legs[number].as_ref().filter(|leg| leg.sender.is_some())?;
            let timeout = leg.round_trip.timeout().unwrap_or(self.window / 7).max(ROUND);
            Some((leg.heard + LEG_TIMEOUT < now, is_retry && number == self.asked, timeout, number))
        });
        known.min().map(|(_, _, timeout, number)| (number, timeout))
    }

    /// Sends a report, the CNAME, and what `add` writes about the sender's SSRC.
    fn send<I: Io>(
        &self,
        number: usize,
        context: &mut Context<'_, I>,
        add: impl FnOnce(&mut CompoundWriter, u32),
    ) {
        let Some(Leg { sender: Some((media_ssrc, _)), srtcp, .. }) = &self.legs[number] else { return };
        let session = self.session.as_ref().filter(|_| srtcp.is_some());
        let write = |writer: &mut CompoundWriter| {
            writer.empty_report();
            writer.cname(&self.cname);
            add(writer, *media_ssrc);
        };
        let seal = |room: &mut [u8], length| match srtcp {
            Some(srtcp) => srtcp.seal_reply(session?, room, length),
            None => Some(length),
        };
        let ssrc = session.map_or(self.ssrc, |session| session.ssrc());
        context.send_rtcp(Channel::ReceiverRtcp((self.first_leg + number) as u8), ssrc, write, seal);
    }
}
