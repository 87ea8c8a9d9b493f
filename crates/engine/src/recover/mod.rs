//! Recovers the packets of protected inputs: it opens SRTP, restores packets from parity, and asks for resends.
//!
//! Parity is made from the packets as they are on the wire. A copy of each is therefore taken before it is opened, and
//! is kept only if the packet proves authentic. A restored packet is opened like any other.

mod parity;
mod peak;
mod requests;
mod round_trip;

use wire::{RTP_HEADER, RtpHeader};

use self::parity::ParityDecoder;
use self::requests::Requester;
use crate::context::Context;
use crate::order::Order;
use crate::store::Stored;
use crate::{
    Buffer, Datagram, FlowProtection, Io, LegStatus, MILLISECOND, Nanos, ProtectionSettings, SECOND,
};

/// How a packet came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Original,
    Resend,
    Parity,
}

#[derive(Clone, Copy, Default)]
struct Rejected {
    not_authentic: u64,
    replayed: u64,
}

pub(crate) struct Recover<B> {
    srtp: Option<srtp::Receiver>,
    /// By leg, as are the fields below.
    parity: [Option<Box<ParityDecoder<B>>>; 2],
    requester: Option<Requester>,
    /// The SSRC of the latest original that was even, and when it came.
    originals: [Option<(u32, Nanos)>; 2],
    rejected: [Rejected; 2],
    waits_for_parity: bool,
}

impl<B: Buffer> Recover<B> {
    /// Returns `None` if none of the `inputs` has any protection. The stream numbers them from `first_leg`.
    pub(crate) fn new(
        settings: &ProtectionSettings,
        inputs: &[FlowProtection],
        first_leg: usize,
    ) -> Option<Box<Self>> {
        let keys = [0, 1].map(|leg| inputs.get(leg)?.keys.clone());
        inputs.iter().any(|flow| flow.is_on()).then(|| {
            Box::new(Self {
                srtp: keys.iter().any(Option::is_some).then(|| srtp::Receiver::new(keys)),
                parity: [0, 1].map(|leg| Some(ParityDecoder::new(inputs.get(leg)?.fec?.format()).into())),
                requester: Requester::new(settings, inputs, first_leg),
                originals: [None; 2],
                rejected: [Rejected::default(); 2],
                waits_for_parity: settings.waits_for_parity,
            })
        })
    }

    pub(crate) fn inherit_from(&mut self, old: &mut Self) {
        (self.originals, self.rejected) = (old.originals, old.rejected);
        self.srtp.as_mut().zip(old.srtp.as_mut()).into_iter().for_each(|(new, old)| new.inherit_from(old));
        self.requester
            .as_mut()
            .zip(old.requester.as_mut())
            .into_iter()
            .for_each(|(new, old)| new.inherit_from(old));
        for (new, old) in self.parity.iter_mut().zip(&mut old.parity) {
            if new.as_ref().map(|it| it.format) == old.as_ref().map(|it| it.format) {
                std::mem::swap(new, old);
            }
        }
    }

    /// Takes a packet of a leg's media flow, and returns it in the clear if it is authentic. `followed` is the SSRC that
    /// the stream has now.
    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        leg: usize,
        mut datagram: Datagram<B>,
        followed: Option<u32>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) -> Option<(Datagram<B>, Origin)> {
        let Some((header, origin)) = self.read_header(leg, &mut datagram, context.now) else {
            context.counters.dropped_not_rtp += 1;
            context.io.release(datagram.buffer);
            return None;
        };
        let datagram = self.open(leg, datagram, header, origin, context)?;
        if let Some(requester) = self.requester.as_mut().filter(|_| origin == Origin::Original) {
            if header.ssrc % 2 == 0 {
                self.originals[leg] = Some((header.ssrc, context.now));
            }
            if followed == Some(header.ssrc) {
                requester.note_media(leg, header.ssrc, &datagram, context);
            }
        }
        Some((datagram, origin))
    }

    /// Reads the fixed header, and takes the mark off a resend.
    #[inline(always)]
    fn read_header(&self, leg: usize, datagram: &mut Datagram<B>, now: Nanos) -> Option<(RtpHeader, Origin)> {
        let is_whole = datagram.payload.end <= datagram.buffer.frame().len().min(u16::MAX.into());
        let bytes =
            datagram.buffer.room().get_mut(datagram.payload.clone())?.first_chunk_mut::<RTP_HEADER>()?;
        let header = Some(RtpHeader::read(bytes)).filter(|_| is_whole && bytes[0] >> 6 == 2)?;
        // A sender that knows nothing of RIST may have an odd SSRC of its own.
        let follows_original =
            || self.originals[leg].is_some_and(|it| it.0 + 1 == header.ssrc && now < it.1 + 2 * SECOND);
        let is_resend = header.ssrc % 2 == 1
            && self.requester.as_ref().is_some_and(|requester| requester.is_on(leg))
            && (follows_original() || self.srtp.as_ref().is_some_and(|srtp| srtp.has_key(leg)));
        if !is_resend {
            return Some((header, Origin::Original));
        }
        bytes[RTP_HEADER - 1] &= !1;
        Some((RtpHeader { ssrc: header.ssrc & !1, ..header }, Origin::Resend))
    }

    #[inline(always)]
    fn open(
        &mut self,
        leg: usize,
        mut datagram: Datagram<B>,
        header: RtpHeader,
        origin: Origin,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) -> Option<Datagram<B>> {
        let packet = &mut datagram.buffer.room()[datagram.payload.clone()];
        let copy = self.parity[leg].as_ref().and_then(|_| Stored::copy_of(packet, context));
        let opened = match self.srtp.as_mut().filter(|srtp| srtp.has_key(leg)) {
            None => Ok(packet.len()),
            Some(srtp) if origin == Origin::Original => srtp.open(leg, packet, context.now),
            Some(srtp) => srtp.open_repair(leg, packet, context.now),
        };
        match opened {
            Ok(length) => {
                if let Some((parity, copy)) = self.parity[leg].as_mut().zip(copy) {
                    parity.add(header, copy, origin == Origin::Original, context);
                }
                datagram.payload.end = datagram.payload.start + length;
                Some(datagram)
            }
            Err(rejection) => {
                let Rejected { not_authentic, replayed } = &mut self.rejected[leg];
                *if rejection == srtp::Rejection::Replayed { replayed } else { not_authentic } += 1;
                context.count_rejection(rejection);
                copy.into_iter().for_each(|copy| copy.release(context.io));
                context.io.release(datagram.buffer);
                None
            }
        }
    }

    #[inline]
    pub(crate) fn receive_parity(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        match &mut self.parity[leg] {
            Some(parity) => parity.receive(datagram, context),
            None => context.io.release(datagram.buffer),
        }
    }

    pub(crate) fn receive_rtcp(
        &mut self,
        leg: usize,
        datagram: &Datagram<B>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        self.requester.iter_mut().for_each(|requester| requester.receive_rtcp(leg, datagram, context));
    }

    /// Whether [`restore`](Self::restore) may have a packet.
    #[inline(always)]
    pub(crate) fn may_restore(&self, leg: usize) -> bool {
        self.parity[leg].as_ref().is_some_and(|parity| parity.has_ready())
    }

    /// The next authentic packet that a leg's parity can restore by `now`.
    pub(crate) fn restore(
        &mut self,
        leg: usize,
        now: Nanos,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) -> Option<Datagram<B>> {
        loop {
            let (datagram, timing) = self.parity[leg].as_mut()?.restore(now, context)?;
            let header = RtpHeader::read(datagram.buffer.frame()[datagram.payload.clone()].first_chunk()?);
            if let Some(datagram) = self.open(leg, datagram, header, Origin::Parity, context) {
                self.parity[leg].as_mut()?.learn(timing, context.now);
                return Some(datagram);
            }
        }
    }

    pub(crate) fn note_resend(&mut self, leg: usize, index: u64, now: Nanos) {
        self.requester.iter_mut().for_each(|requester| requester.note_resend(leg, index, now));
    }

    /// Looks at what ordering is waiting for, and tells it how long parity may take.
    pub(crate) fn watch_holes(&mut self, order: &mut Order<B>, now: Nanos) {
        let waits =
            self.parity.iter().flatten().filter(|_| self.waits_for_parity).map(|parity| parity.wait(now));
        order.parity_wait = waits.max().unwrap_or(0);
        self.requester.iter_mut().for_each(|requester| requester.find_holes(order, now));
    }

    #[inline(always)]
    pub(crate) fn has_rtcp_due(&self, now: Nanos) -> bool {
        self.requester.as_ref().and_then(Requester::deadline).is_some_and(|due| due <= now)
    }

    /// Sends the requests and reports that are due.
    pub(crate) fn expire(&mut self, order: &Order<B>, context: &mut Context<'_, impl Io<Buffer = B>>) {
        let reach = self.parity.each_ref().map(|parity| parity.as_ref()?.reach(context.now));
        self.requester.iter_mut().for_each(|requester| requester.expire(order, reach, context));
    }

    pub(crate) fn deadline(&self) -> Option<Nanos> {
        let parity = self.parity.iter().flatten().filter_map(|parity| parity.deadline());
        parity.chain(self.requester.as_ref().and_then(Requester::deadline)).min()
    }

    pub(crate) fn held(&self) -> usize {
        self.parity.iter().flatten().map(|parity| parity.held()).sum()
    }

    /// Frees a packet that is probably not needed. Returns whether there was one.
    pub(crate) fn release_spare(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.parity.iter_mut().flatten().any(|parity| parity.release_spare(io))
    }

    /// Frees a packet that parity might need. Returns whether there was one.
    pub(crate) fn release_buffer(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.parity.iter_mut().flatten().max_by_key(|it| it.held()).is_some_and(|it| it.release_buffer(io))
    }

    /// Frees every packet, and ends the timers.
    pub(crate) fn end_input(&mut self, io: &mut impl Io<Buffer = B>) {
        while self.release_buffer(io) {}
        self.requester.iter_mut().for_each(Requester::stop);
    }

    /// Adds what this stage knows of a leg.
    pub(crate) fn leg_status(&self, leg: usize, status: LegStatus) -> LegStatus {
        let (parity, round_trip_ns) =
            (self.parity[leg].as_ref(), self.requester.as_ref().and_then(|it| it.round_trip(leg)));
        let matrix = parity.and_then(|parity| Some(parity.matrix?.0));
        // Two tries need two round trips, and the second starts a little late.
        let needed = parity.map_or(0, |it| it.time_taken()).max(round_trip_ns.map_or(0, |time| time * 5 / 2));
        LegStatus {
            dropped_not_authentic: self.rejected[leg].not_authentic,
            dropped_replayed: self.rejected[leg].replayed,
            fec_columns: matrix.map(|matrix| matrix[0]),
            fec_rows: matrix.map(|matrix| matrix[1]),
            round_trip_ns,
            window_needed_ns: (needed > 0).then(|| needed.next_multiple_of(MILLISECOND)),
            ..status
        }
    }
}
