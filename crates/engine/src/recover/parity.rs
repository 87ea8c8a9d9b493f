//! Restores a leg's lost packets from its parity, for ST 2022-5 and ST 2022-1.
//!
//! Each parity packet says which packets it covers, so no matrix is assumed. One that lacks a single packet restores
//! it. One that lacks more waits, since a packet that another restores may complete it. Rows and columns therefore
//! take turns until nothing more can be restored.

use std::collections::VecDeque;

use wire::{FecFormat, MAX_MATRIX, Parity, RTP_HEADER, RtpHeader};

use super::peak::Peak;
use crate::context::Context;
use crate::protection::parity_span;
use crate::store::{PacketStore, Stored};
use crate::{Buffer, Datagram, Io, MICROSECOND, Nanos, SECOND};

const SLOTS: usize = 1 << 14;
/// Two matrices of the widest shape have this many rows and columns.
const MAX_WAITING: usize = 2048;
/// The span that is always kept, which is enough for the largest matrix of ST 2022-1.
const MIN_REACH: u64 = 200;
/// Until a column has shown how far parity reaches, but for no longer than this, the largest span is kept.
const LEARNING_TIME: Nanos = SECOND;
/// Parity has its own UDP port, and may overtake the media by this much. Only then is the latest packet taken for lost.
const OVERTAKING: Nanos = 500 * MICROSECOND;
/// A packet may lie this far beyond the latest. Two in a row that lie further, or too far back, are a new start.
const MAX_STEP: u64 = 4096;

/// How long after the first packet that it covers a parity packet came, and its shape.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    packets: u64,
    time: Nanos,
    offset: u16,
    count: u16,
}

struct Waiting<B> {
    /// Its payload is the XOR of the covered payloads.
    datagram: Datagram<B>,
    parity: Parity,
    first: u64,
    missing: u16,
    timing: Timing,
}

impl<B> Waiting<B> {
    fn covered(&self) -> impl Iterator<Item = u64> + use<B> {
        let (first, offset) = (self.first, u64::from(self.parity.offset));
        (0..self.parity.count.into()).map(move |place: u64| first + place * offset)
    }

    fn covers(&self, index: u64) -> bool {
        let (distance, offset) = (index.wrapping_sub(self.first), u64::from(self.parity.offset));
        distance < offset * u64::from(self.parity.count) && distance.is_multiple_of(offset)
    }
}

pub(super) struct ParityDecoder<B> {
    pub(super) format: FecFormat,
    store: PacketStore<B, SLOTS>,
    ssrc: Option<u32>,
    span: u64,
    was_outside: bool,
    waiting: VecDeque<Waiting<B>>,
    /// No waiting parity covers an index from here on.
    waiting_end: u64,
    /// Some waiting parity may lack only one packet.
    has_ready: bool,
    /// When such a packet counts as lost, although no later one has come.
    overdue: Option<Nanos>,
    learning_ends: Option<Nanos>,
    /// The columns and rows, and when a column last showed them.
    pub(super) matrix: Option<([u16; 2], Nanos)>,
    reach: Peak,
    time: Peak,
    began: Nanos,
}

impl<B: Buffer> ParityDecoder<B> {
    pub(super) fn new(format: FecFormat) -> Self {
        Self {
            format,
            store: PacketStore::new(),
            ssrc: None,
            span: 0,
            was_outside: false,
            waiting: VecDeque::with_capacity(MAX_WAITING),
            waiting_end: 0,
            has_ready: false,
            overdue: None,
            learning_ends: None,
            matrix: None,
            reach: Peak::default(),
            time: Peak::default(),
            began: 0,
        }
    }

    pub(super) fn held(&self) -> usize {
        self.store.held() + self.waiting.len()
    }

    /// Takes the copy of an authentic packet. Only an `original` can show that the sender has started afresh.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        header: RtpHeader,
        packet: Stored<B>,
        is_original: bool,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let mut index = self.store.index_of(header.sequence);
        if self.ssrc != Some(header.ssrc) || index != self.store.end() {
            crate::rarely();
            let Some(place) = self.find_place(header, &packet, is_original, context) else {
                return packet.release(context.io);
            };
            index = place;
        }
        let before = self.store.held();
        self.store.insert(index, packet, self.span, context.io);
        context.needs_review |= self.store.held() > before;
        self.was_outside = false;
        if self.learning_ends.is_some_and(|end| end <= context.now) {
            self.stop_learning();
        }
        if !self.waiting.is_empty() {
            self.update_waiting(index, context.io);
        }
    }

    /// The index of a packet that is not simply the next, unless it is of no use.
    fn find_place(
        &mut self,
        header: RtpHeader,
        packet: &Stored<B>,
        is_original: bool,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) -> Option<u64> {
        let index = self.store.index_of(header.sequence);
        if self.ssrc == Some(header.ssrc)
            && (self.store.start()..self.store.end() + MAX_STEP).contains(&index)
        {
            match self.store.get(index) {
                None => return Some(index),
                Some(other) if other.fields == packet.fields || !is_original => return None,
                // The numbers are being used again, and the old packets would spoil a repair.
                Some(_) => {}
            }
        } else if !is_original || self.ssrc.is_some() && !std::mem::replace(&mut self.was_outside, true) {
            return None;
        }
        if self.ssrc.replace(header.ssrc).is_none() {
            self.began = context.now;
            self.start_learning(context.now);
        }
        self.waiting.drain(..).for_each(|waiting| context.io.release(waiting.datagram.buffer));
        self.store.restart_at(header.sequence, MIN_REACH, context.io);
        Some(self.store.end())
    }

    fn start_learning(&mut self, now: Nanos) {
        (self.learning_ends, self.span) = (Some(now + LEARNING_TIME), parity_span(2 * u64::from(MAX_MATRIX)));
    }

    fn stop_learning(&mut self) {
        (self.learning_ends, self.span) = (None, parity_span(self.reach.recent().max(MIN_REACH)));
    }

    fn update_waiting(&mut self, index: u64, io: &mut impl Io<Buffer = B>) {
        while self.waiting.front().is_some_and(|oldest| oldest.first < self.store.start()) {
            self.release_waiting(io);
        }
        for waiting in
            self.waiting.iter_mut().filter(|_| index < self.waiting_end).filter(|it| it.covers(index))
        {
            waiting.missing = waiting.missing.saturating_sub(1);
            self.has_ready |= waiting.missing <= 1;
        }
    }

    fn release_waiting(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.waiting.pop_front().map(|oldest| io.release(oldest.datagram.buffer)).is_some()
    }

    #[inline]
    pub(super) fn receive(
        &mut self,
        mut datagram: Datagram<B>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        context.counters.parity_packets_in += 1;
        let parsed = datagram
            .buffer
            .frame()
            .get(datagram.payload.clone())
            .and_then(|it| Parity::parse(self.format, it));
        let Some((parity, headers)) = parsed else {
            context.counters.dropped_bad_parity += 1;
            return context.io.release(datagram.buffer);
        };
        datagram.payload.start += headers;
        let (first, end) = (self.store.index_of(parity.base), self.store.end());
        if first < self.store.start() || first >= end + MAX_STEP || self.ssrc.is_none() {
            // The matrix may have grown.
            if self.learning_ends.is_none()
                && self.matrix.is_none_or(|it| it.1 + LEARNING_TIME <= context.now)
            {
                self.start_learning(context.now);
            }
            return context.io.release(datagram.buffer);
        }
        let Parity { offset, count, mut recovery, .. } = parity;
        let timing = Timing { packets: end.saturating_sub(first), time: 0, offset, count };
        let mut waiting = Waiting { datagram, parity, first, missing: 0, timing };
        for index in waiting.covered() {
            match self.store.get(index) {
                Some(packet) => {
                    recovery.toggle(packet.fields);
                    waiting.timing.time = waiting.timing.time.max(context.now.saturating_sub(packet.time));
                }
                None => waiting.missing += 1,
            }
        }
        if waiting.missing == 0 {
            match (recovery.length, recovery.timestamp) {
                (0, 0) => self.learn(waiting.timing, context.now),
                _ => context.counters.dropped_bad_parity += 1,
            }
            return context.io.release(waiting.datagram.buffer);
        }
        if self.waiting.len() == MAX_WAITING {
            self.release_waiting(context.io);
        }
        self.waiting_end = self.waiting_end.max(first + u64::from(offset) * u64::from(count));
        (self.has_ready, context.needs_review) = (self.has_ready || waiting.missing == 1, true);
        self.waiting.push_back(waiting);
    }

    /// Learns from parity that has proved to match the media.
    #[inline]
    pub(super) fn learn(&mut self, Timing { packets, time, offset, count }: Timing, now: Nanos) {
        self.reach.note(packets.max(2 * u64::from(offset) * u64::from(count)), now);
        self.time.note(time, now);
        // A matrix of one column has an offset of 1, as a row has.
        if offset > 1 || self.learning_ends.is_none() && self.matrix.is_none_or(|it| it.0[0] == 1) {
            self.matrix = Some(([offset, count], now));
            self.stop_learning();
        }
    }

    #[inline(always)]
    pub(super) fn has_ready(&self) -> bool {
        self.has_ready
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        self.overdue
    }

    /// Restores a packet in its parity's buffer, if any can be by `now`. The caller should [`add`](Self::add) it, and
    /// [`learn`](Self::learn) from it, if it is authentic.
    pub(super) fn restore(
        &mut self,
        now: Nanos,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) -> Option<(Datagram<B>, Timing)> {
        let (is_overdue, end) = (self.overdue.is_some_and(|time| time <= now), self.store.end());
        let (mut at, mut is_early) = (0, false);
        while let Some(waiting) = self.waiting.get(at) {
            let last = waiting.first + u64::from(waiting.parity.offset) * u64::from(waiting.parity.count - 1);
            let may_be_under_way = waiting.missing == 1 && last >= end && !is_overdue;
            if waiting.missing > 1 || may_be_under_way {
                (at, is_early) = (at + 1, is_early || may_be_under_way);
                continue;
            }
            let mut waiting = self.waiting.remove(at)?;
            match self.combine(&mut waiting, context) {
                Some(()) => return Some((waiting.datagram, waiting.timing)),
                None => context.io.release(waiting.datagram.buffer),
            }
        }
        context.needs_review |= is_early != self.overdue.is_some();
        self.overdue = is_early.then(|| self.overdue.unwrap_or(context.now + OVERTAKING));
        self.has_ready = is_early;
        None
    }

    /// Turns parity into the one packet that it lacks, if it lacks exactly one.
    fn combine<I: Io<Buffer = B>>(
        &mut self,
        waiting: &mut Waiting<B>,
        context: &mut Context<'_, I>,
    ) -> Option<()> {
        let mut missing = waiting.covered().filter(|&index| self.store.get(index).is_none());
        let lost = missing.next().filter(|_| missing.next().is_none())?;
        let (covered, mut recovery) = (waiting.covered(), waiting.parity.recovery);
        let Datagram { buffer, payload, .. } = &mut waiting.datagram;
        let (room, mut fits) = (&mut buffer.room()[..payload.end], true);
        for index in covered {
            let Some(packet) = self.store.get(index) else { continue };
            recovery.toggle(packet.fields);
            let bytes = &packet.packet()[RTP_HEADER..];
            fits &= bytes.len() <= payload.len();
            I::xor_into(&mut room[payload.clone()], &bytes[..bytes.len().min(payload.len())]);
        }
        // What lies beyond the restored payload was padding, and must have come out as zeros.
        let end = payload.start + usize::from(recovery.length);
        if !fits || room.get(end..).is_none_or(|padding| padding.iter().any(|&byte| byte != 0)) {
            context.counters.dropped_bad_parity += 1;
            return None;
        }
        *payload = payload.start - RTP_HEADER..end;
        room[payload.start..][..RTP_HEADER].copy_from_slice(&recovery.header(lost as u16, self.ssrc?));
        Some(())
    }

    /// How many packets after a hole parity may still fill it, unless no parity comes.
    pub(super) fn reach(&self, now: Nanos) -> Option<u64> {
        match self.matrix {
            Some((_, seen)) if now < seen + LEARNING_TIME => Some(self.reach.recent()),
            _ => (now < self.began + LEARNING_TIME).then_some(self.span),
        }
    }

    /// How long parity may take to fill a hole. In the first second that is not known yet.
    #[inline]
    pub(super) fn wait(&self, now: Nanos) -> Nanos {
        if now < self.began + LEARNING_TIME { SECOND } else { SECOND.min(self.time.recent() * 3 / 2) }
    }

    /// How long parity has steadily taken.
    pub(super) fn time_taken(&self) -> Nanos {
        self.time.steady()
    }

    /// Frees a packet that is kept only because the matrix is not known yet. Returns whether there was one.
    pub(super) fn release_spare(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.learning_ends.is_some() && self.store.release_oldest(io)
    }

    pub(super) fn release_buffer(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.waiting.len() > self.store.held() && self.release_waiting(io) || self.store.release_oldest(io)
    }
}
