//! Keeps the packets that an output has sent, and sends them again on request (RIST, TR-06-1, section 5.3).

use std::ops::Range;

use srtp::RtcpReceiver;
use wire::{Nack, RTP_HEADER, RTP_OFFSET, RtpHeader};

use crate::context::Context;
use crate::store::{PacketStore, Stored};
use crate::{Buffer, Channel, Io, MILLISECOND, Nanos};

/// Half of the sequence numbers. A request for an older packet could be taken for one for a newer.
const MAX_KEPT: usize = 1 << 15;
/// The most resends that leave back to back, and so the most that a live packet waits behind.
const BURST: Nanos = 4;
/// The rate of the live packets is taken over at least this long, so that a first burst does not inflate it.
const MIN_RATE_SPAN: Nanos = 20 * MILLISECOND;

/// The packets that have been sent lately.
pub(super) struct History<B> {
    store: PacketStore<B, MAX_KEPT>,
    ssrc: Option<u32>,
}

impl<B: Buffer> History<B> {
    pub(super) fn new() -> Self {
        Self { store: PacketStore::new(), ssrc: None }
    }

    pub(super) fn held(&self) -> usize {
        self.store.held()
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        packet: &[u8],
        header: RtpHeader,
        keep_for: Nanos,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        if self.ssrc.replace(header.ssrc) != Some(header.ssrc)
            || self.store.index_of(header.sequence) < self.store.end()
        {
            self.store.restart_at(header.sequence, 0, context.io);
        }
        let before = self.held();
        self.expire(keep_for, context);
        if let Some(copy) = Stored::copy_of(packet, context) {
            self.store.insert(self.store.index_of(header.sequence), copy, MAX_KEPT as u64, context.io);
        }
        context.needs_review |= self.held() > before;
    }

    #[inline]
    pub(super) fn expire(&mut self, keep_for: Nanos, context: &mut Context<'_, impl Io<Buffer = B>>) {
        while self.store.oldest_time().is_some_and(|time| time + keep_for <= context.now) {
            self.store.release_oldest(context.io);
        }
    }

    pub(super) fn release_oldest(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.store.release_oldest(io)
    }

    /// The mean time between the live packets.
    fn spacing(&mut self, now: Nanos) -> Nanos {
        let span = now.saturating_sub(self.store.oldest_time().unwrap_or(now));
        span.max(MIN_RATE_SPAN) / self.held().max(1) as Nanos
    }
}

/// What the receivers of one output have asked for. A packet that is asked for twice before its turn is sent once.
pub(super) struct Requests {
    pub(super) output: usize,
    pub(super) srtcp: Option<RtcpReceiver>,
    pub(super) next_echo: Nanos,
    /// A bit for each kept packet. All the set bits lie in `range`.
    wanted: Box<[u64]>,
    range: Range<u64>,
    /// The time by which the resends so far will have been paid for, and when the next may leave.
    paid_until: Nanos,
    next: Nanos,
}

impl Requests {
    pub(super) fn new(output: usize, srtcp: Option<RtcpReceiver>) -> Self {
        Self {
            output,
            srtcp,
            next_echo: 0,
            wanted: vec![0; MAX_KEPT / 64].into(),
            range: 0..0,
            paid_until: 0,
            next: 0,
        }
    }

    pub(super) fn inherit_from(&mut self, old: &mut Self) {
        self.srtcp.as_mut().zip(old.srtcp.as_mut()).into_iter().for_each(|(new, old)| new.inherit_from(old));
        self.paid_until = old.paid_until;
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        (!self.range.is_empty()).then_some(self.next)
    }

    /// Notes the packets that a NACK asks for. `budget` limits the work for one datagram. Returns how many of them
    /// are not kept.
    pub(super) fn add<B: Buffer>(&mut self, nack: Nack<'_>, history: &History<B>, budget: &mut u64) -> u64 {
        let (start, kept, mut unmet) =
            (history.store.start(), history.store.end() - history.store.start(), 0);
        if self.range.end <= start && !self.range.is_empty() {
            self.wanted.fill(0);
            self.range = 0..0;
        }
        nack.for_each_run(|first, count| {
            let (from, count) = (u64::from(first.wrapping_sub(start as u16)), u64::from(count).min(*budget));
            (*budget, unmet) = (*budget - count, unmet + count);
            // A run may wrap, and come to the kept packets from below.
            for run in [from..kept.min(from + count), 0..kept.min((from + count).saturating_sub(1 << 16))] {
                if !run.is_empty() {
                    unmet -= run.end - run.start;
                    self.want(start + run.start..start + run.end);
                }
            }
        });
        unmet
    }

    fn want(&mut self, run: Range<u64>) {
        for word in run.start / 64..run.end.div_ceil(64) {
            let (low, high) = (run.start.saturating_sub(word * 64), (run.end - word * 64).min(64));
            self.wanted[word as usize % (MAX_KEPT / 64)] |= u64::MAX >> (64 - (high - low)) << low;
        }
        let others = if self.range.is_empty() { &run } else { &self.range };
        self.range = others.start.min(run.start)..others.end.max(run.end);
    }

    /// Takes the oldest wanted packet, since its receiver has the least time left.
    fn take(&mut self) -> Option<u64> {
        while !self.range.is_empty() {
            let index = self.range.start;
            let word = &mut self.wanted[(index / 64) as usize % (MAX_KEPT / 64)];
            let skipped = u64::from((*word >> (index % 64)).trailing_zeros()).min(64 - index % 64);
            self.range.start += skipped.max(1);
            if skipped == 0 {
                *word &= !(1 << (index % 64));
                return Some(index);
            }
        }
        None
    }

    /// Sends the wanted packets that the limit allows by now. It is in percent of the rate of the live packets.
    pub(super) fn serve<B: Buffer>(
        &mut self,
        history: &mut History<B>,
        limit: u8,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let spacing = history.spacing(context.now) * 100 / Nanos::from(limit.max(1));
        let credit = (BURST - 1) * spacing;
        while self.paid_until <= context.now + credit
            && let Some(index) = self.take()
        {
            let Some(packet) = history.store.get(index).map(Stored::packet) else {
                context.counters.requests_unmet += 1;
                continue;
            };
            self.paid_until = self.paid_until.max(context.now) + spacing;
            let Some(mut copy) = context.copy_of(packet, 0) else { continue };
            // The lowest bit of the SSRC marks a resend. SRTP has sealed the packet without it.
            copy.room()[RTP_OFFSET + RTP_HEADER - 1] |= 1;
            context.counters.packets_resent += 1;
            context.send(Channel::Resend(1 << self.output), copy, packet.len(), None);
        }
        self.next = self.paid_until.saturating_sub(credit);
    }
}
