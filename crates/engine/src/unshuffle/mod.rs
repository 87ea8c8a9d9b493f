//! Puts the packets of a T=0 sender into the order of their bytes. Such a sender may send a picture in any
//! order (RFC 9134, section 4.3).
//!
//! Packets come here in sequence order, with their losses known. So a slice that is absent while no packet
//! was lost has simply not been sent yet.

mod counts;
mod position;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use counts::PacketCounts;
use position::{Position, Waiting};
use wire::{Field, HEADER_SEGMENT, PayloadHeader};

use crate::packet::{Packet, PictureKey};
use crate::sink::CodestreamSink;
use crate::step::Step;
use crate::{Buffer, Io, MILLISECOND, Nanos, SECOND, Settings, ticks_between};

const REMEMBERED_PICTURES: usize = 8;
/// How long a sender may fall silent in mid-picture, with and without a loss to explain what is absent.
const TIMEOUT_AFTER_LOSS: Nanos = 100 * MILLISECOND;
const TIMEOUT: Nanos = SECOND;
/// The largest loss that is passed on. With more, P or SEP could have wrapped.
const MAX_LOST: u64 = 2046;

struct Picture {
    number: u64,
    key: PictureKey,
    appeared: Nanos,
    data: PacketCounts,
    /// Some senders give empty packets a P of their own.
    with_empty: PacketCounts,
}

pub(crate) struct Unshuffle<B> {
    waiting: BinaryHeap<Reverse<Waiting<B>>>,
    pictures: VecDeque<Picture>,
    /// The position that the sink needs next. It is `None` until a picture has been found whole.
    wanted: Option<Position>,
    /// The position of a packet that would continue the one before it, and whether that position is certain.
    successor: Option<(Position, bool)>,
    /// Both fields of a frame have the same F, as they should (RFC 9134, section 4.3). Some senders count
    /// fields.
    fields_share_f: bool,
    last_seen: Nanos,
    /// Packets lost lately, and the last picture that they could have belonged to.
    lost: u64,
    lost_until: u64,
    window: Nanos,
    cap: usize,
}

impl<B: Buffer> Unshuffle<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            waiting: BinaryHeap::with_capacity(settings.queue_capacity(usize::MAX)),
            pictures: VecDeque::with_capacity(REMEMBERED_PICTURES),
            wanted: None,
            successor: None,
            fields_share_f: false,
            last_seen: 0,
            lost: 0,
            lost_until: 0,
            window: settings.reorder_window,
            cap: settings.cap,
        }
    }

    #[inline(always)]
    pub(crate) fn receive<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl CodestreamSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if packet.is_shuffled() {
            self.sort_in(packet, out, step);
        } else if packet.len() == 0 {
            step.discard(packet, |counters| &mut counters.packets_empty);
        } else {
            if !self.pictures.is_empty() {
                self.finish(out, step);
            }
            out.packet(packet, step);
        }
    }

    /// Whether a packet with this header and some data would go straight to the sink.
    #[inline(always)]
    pub(crate) fn passes(&self, header: &PayloadHeader) -> bool {
        !header.is_shuffled() && self.pictures.is_empty()
    }

    pub(crate) fn gap<I: Io<Buffer = B>>(&mut self, packets: u64, out: &mut impl CodestreamSink<I>) {
        match self.newest_picture() {
            None => out.gap(packets),
            Some(newest) => {
                (self.lost, self.lost_until, self.successor) = (self.lost + packets, (newest | 1) + 2, None)
            }
        }
    }

    fn newest_picture(&self) -> Option<u64> {
        self.pictures.iter().map(|picture| picture.number).max()
    }

    #[inline(never)]
    fn sort_in<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl CodestreamSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let index = self.picture_of(&packet);
        let picture = &mut self.pictures[index];
        let (sep, count) = (u32::from(packet.header.sep), u32::from(packet.header.packet));
        let counted = Position { picture: picture.number, unit: (sep + 1) % 2048, packet: count };
        let carries_on = |(next, _): &(Position, bool)| {
            let next_sep = next
                .unit
                .checked_sub(1)
                .map_or(HEADER_SEGMENT.into(), |slice| slice % u32::from(HEADER_SEGMENT));
            (next.picture, next_sep, next.packet % 2048) == (picture.number, sep, count)
        };
        let (position, certain) = match (self.successor.filter(carries_on), packet.starts_slice()) {
            (Some(successor), None) => successor,
            (_, Some(slice)) => (Position { unit: slice + 1, ..counted }, true),
            (None, None) => (counted, counted.unit == 0),
        };
        picture.with_empty.add(position, &packet);
        if packet.len() > 0 {
            picture.data.add(position, &packet);
            self.successor = (!packet.header.last)
                .then_some((Position { packet: position.packet + 1, ..position }, certain));
        }
        (self.last_seen, step.holding) = (step.now, true);
        if self.waiting.len() > self.cap {
            step.counters.buffer_limit_hits += 1;
            self.release_buffers(out, step);
        }
        self.waiting.push(Reverse(Waiting { position, certain, is_empty: packet.len() == 0, packet }));
        self.deliver_ready(out, step);
        self.expire(out, step);
    }

    fn picture_of(&mut self, packet: &Packet<B>) -> usize {
        let key = packet.picture();
        let newest = self.newest_picture().unwrap_or(0);
        // An older picture with the same key belongs to an earlier round of a loop whose sequence numbers run
        // on.
        let is_its = |picture: &Picture| picture.key == key && picture.number / 2 + 1 >= newest / 2;
        if let Some(index) = self.pictures.iter().rposition(is_its) {
            return index;
        }
        let is_partner = |other: &&Picture| {
            let (first, second) = if key.field == Field::First { (key, other.key) } else { (other.key, key) };
            (first.field, second.field) == (Field::First, Field::Second)
                && ticks_between(first.timestamp, second.timestamp) >= 0
                && second.frame.wrapping_sub(first.frame) % 32 <= u16::from(!self.fields_share_f)
                && self.pictures.iter().all(|taken| taken.number != other.number ^ 1)
        };
        let partner = self.pictures.iter().rev().take(2).find(is_partner);
        let frame = partner.map_or(newest / 2 + 1, |other| other.number / 2);
        self.fields_share_f |= partner.is_some_and(|other| other.key.frame == key.frame);
        if self.pictures.len() == REMEMBERED_PICTURES {
            self.pictures.pop_front();
        }
        self.pictures.push_back(Picture {
            number: 2 * frame + u64::from(key.field == Field::Second),
            key,
            appeared: packet.arrived,
            data: PacketCounts::default(),
            with_empty: PacketCounts::default(),
        });
        self.pictures.len() - 1
    }

    fn picture(&self, number: u64) -> Option<&Picture> {
        self.pictures.iter().find(|picture| picture.number == number)
    }

    fn is_whole(&self, number: u64) -> bool {
        self.picture(number).is_some_and(|picture| picture.data.is_whole()) || self.empty_packets_fill(number)
    }

    /// Returns whether a picture is whole if its empty packets are counted. An empty packet may merely repeat
    /// another's counters, so only a complete picture shows that it has a P of its own.
    fn empty_packets_fill(&self, number: u64) -> bool {
        self.lost == 0 && self.picture(number).is_some_and(|picture| picture.with_empty.is_whole())
    }

    fn first_waiting(&self) -> Option<Position> {
        self.waiting.peek().map(|first| first.0.position)
    }

    fn deliver_ready<I: Io<Buffer = B>>(&mut self, out: &mut impl CodestreamSink<I>, step: &mut Step<'_, I>) {
        while let Some(first) = self.first_waiting() {
            // Until the next frame has begun, data may still come for the place of an empty packet.
            let filled =
                || self.empty_packets_fill(first.picture) && self.newest_picture() > Some(first.picture | 1);
            let has_all_data = || self.picture(first.picture).is_some_and(|picture| picture.data.is_whole());
            let ready = match self.wanted {
                Some(wanted)
                    if first == wanted && self.waiting.peek().is_some_and(|first| first.0.is_empty) =>
                {
                    filled()
                }
                Some(wanted) => first <= wanted,
                // A picture joined late may yet bring its header, so the first must be seen whole.
                None => first.picture.is_multiple_of(2) && (has_all_data() || filled()),
            };
            if !ready {
                return;
            }
            self.deliver_first(out, step);
        }
    }

    fn deliver_first<I: Io<Buffer = B>>(&mut self, out: &mut impl CodestreamSink<I>, step: &mut Step<'_, I>) {
        let Some(Reverse(Waiting { position, certain, mut packet, .. })) = self.waiting.pop() else { return };
        let wanted = self.wanted.unwrap_or(position);
        if packet.len() == 0 {
            if position == wanted && self.empty_packets_fill(position.picture) {
                self.wanted = Some(position.next(packet.header.last));
            }
            return step.discard(packet, |counters| &mut counters.packets_empty);
        }
        if position < wanted {
            return match out.has_ended(packet.picture()) && !packet.starts_picture() {
                true => out.packet(packet, step), // padding
                false => step.discard(packet, |counters| &mut counters.dropped_late),
            };
        }
        if !certain && out.counters_may_wrap(&packet) {
            return step.discard(packet, |counters| &mut counters.dropped_unplaceable);
        }
        if position.picture > self.lost_until + 2 {
            self.lost = 0;
        }
        let begins = (position.unit, position.packet) == (0, 0);
        if begins || position.picture > wanted.picture {
            out.gap(self.lost); // Whole pictures may have gone.
            packet.arrived =
                self.picture(position.picture).map_or(packet.arrived, |picture| picture.appeared);
        }
        if position > wanted && !begins {
            out.gap(self.lost.clamp(1, MAX_LOST));
        }
        let (key, last) = (packet.picture(), packet.header.last);
        out.packet(packet, step);
        let ended = out.has_ended(key);
        self.wanted =
            Some(if ended { Self::start_after(position.picture, key.field) } else { position.next(last) });
    }

    fn start_after(picture: u64, field: Field) -> Position {
        Position {
            picture: if field == Field::First { picture + 1 } else { (picture | 1) + 1 },
            ..Position::default()
        }
    }

    /// When to stop waiting for the picture that holds things up.
    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        let first = self.first_waiting()?;
        let awaited = self.wanted.unwrap_or(first).picture;
        let appeared = |frames_on: u64| {
            let later = self.pictures.iter().filter(|picture| picture.number / 2 >= awaited / 2 + frames_on);
            later.map(|picture| picture.appeared).min()
        };
        let explained = self.lost > 0 && awaited <= self.lost_until;
        let silence = self.last_seen
            + self.window
            + if explained || self.wanted.is_none() { TIMEOUT_AFTER_LOSS } else { TIMEOUT };
        let overtaken =
            appeared(1).filter(|_| explained).map(|time| time + self.window.min(10 * MILLISECOND));
        [Some(silence), overtaken, appeared(2)].into_iter().flatten().min()
    }

    pub(crate) fn expire<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl CodestreamSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while self.deadline().is_some_and(|deadline| deadline <= step.now) {
            self.release_buffers(out, step);
        }
    }

    /// Stops waiting for the picture that holds things up. Returns whether there was one.
    pub(crate) fn release_buffers<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl CodestreamSink<I>,
        step: &mut Step<'_, I>,
    ) -> bool {
        let Some(first) = self.first_waiting() else { return false };
        let awaited = self.wanted.unwrap_or(first).picture;
        let usable = self.wanted.is_some() || self.is_whole(awaited);
        while self.first_waiting().is_some_and(|first| first.picture <= awaited) {
            if usable {
                self.deliver_first(out, step);
            } else if let Some(Reverse(waiting)) = self.waiting.pop() {
                step.discard(waiting.packet, |counters| &mut counters.dropped_before_first_picture);
            }
        }
        if usable {
            let field = self.picture(awaited).map_or(Field::First, |picture| picture.key.field);
            self.wanted = Some(Self::start_after(awaited, field));
        }
        self.deliver_ready(out, step);
        true
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.waiting.len()
    }

    /// Delivers all that it holds, and starts afresh.
    #[cold]
    pub(crate) fn finish<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl CodestreamSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while self.release_buffers(out, step) {}
        self.pictures.clear();
        self.fields_share_f = false;
        (self.wanted, self.successor, self.lost, self.lost_until) = (None, None, 0, 0);
    }
}
