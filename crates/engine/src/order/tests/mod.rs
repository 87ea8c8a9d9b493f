//! The ordering stage by itself, with a few packets at a time.

mod merge;
mod probation;
mod ring;
mod takeover;
mod timeline;
mod tracker;

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::{PayloadHeader, RtpHeader};

use super::timeline::Timeline;
use super::{Order, Position};
use crate::format::Label;
use crate::packet::Packet;
use crate::sink::{DropReason, MergeSink};
use crate::{Counters, Datagram, MICROSECOND as US, MILLISECOND as MS, Mode, Nanos, SECOND, Settings};

const WINDOW: Nanos = 10 * MS;
/// When packet 0 is sent.
const START: Nanos = 100 * SECOND;

/// A packet as it is on the wire, and when it arrives.
#[derive(Clone, Copy)]
struct Sent {
    rtp: RtpHeader,
    /// Passthrough packets have none.
    header: Option<PayloadHeader>,
    starts_picture: bool,
    /// 0 for an empty packet.
    content: u8,
    leg: u8,
    source: u8,
    time: Nanos,
}

/// Packet `number` of 50 Hz video with 100 packets a picture.
fn video(number: u64) -> Sent {
    let (picture, packet) = (number / 100, (number % 100) as u16);
    let (sequence, timestamp, marker) = (number as u16, 1800 * picture as u32, packet == 99);
    let frame = (picture % 32) as u8;
    Sent {
        rtp: RtpHeader { marker, payload_type: 112, sequence, timestamp, ssrc: 7 },
        header: Some(PayloadHeader {
            sequential: true,
            last: marker,
            frame,
            packet,
            ..PayloadHeader::default()
        }),
        starts_picture: packet == 0,
        content: 1,
        leg: 0,
        source: 1,
        time: START + number * 200 * US,
    }
}

/// The same, sent as T=0.
fn shuffled(number: u64) -> Sent {
    let sent = video(number);
    Sent { header: sent.header.map(|it| PayloadHeader { sequential: false, slice_mode: true, ..it }), ..sent }
}

/// Packet `number` of audio with a packet each millisecond.
fn audio(number: u64) -> Sent {
    let rtp = RtpHeader { marker: false, timestamp: 48 * number as u32, ..video(number).rtp };
    Sent { rtp, header: None, starts_picture: false, time: START + number * MS, ..video(number) }
}

impl Sent {
    fn jumped(mut self, steps: i64, ticks: i64) -> Self {
        self.rtp.sequence = self.rtp.sequence.wrapping_add(steps as u16);
        self.rtp.timestamp = self.rtp.timestamp.wrapping_add(ticks as u32);
        self
    }

    fn with_ssrc(self, ssrc: u32) -> Self {
        Self { rtp: RtpHeader { ssrc, ..self.rtp }, ..self }
    }

    fn late(self, by: Nanos) -> Self {
        Self { time: self.time + by, ..self }
    }

    fn at(self, time: Nanos) -> Self {
        Self { time, ..self }
    }

    fn on_second_leg(self, skew: Nanos) -> Self {
        Self { leg: 1, source: 2, ..self.late(skew) }
    }

    fn bytes(&self) -> Vec<u8> {
        let start = if self.starts_picture { [0xFF, 0x10, 0xFF, 0x50] } else { [self.content; 4] };
        let header = self.header.unwrap_or_default().to_bytes();
        let data = if self.content == 0 { Vec::new() } else { [start, [0; 4]].concat() };
        [&self.rtp.to_bytes()[..], &header, &data].concat()
    }

    fn packet(&self) -> Packet<Vec<u8>> {
        let (buffer, source) = (self.bytes(), Ipv4Addr::new(192, 0, 2, self.source));
        let datagram = Datagram { payload: 0..buffer.len(), buffer, source };
        Packet::parse(datagram, self.leg, self.header.is_none(), self.time).unwrap()
    }

    fn label(&self) -> Label {
        Label::of(&self.packet())
    }
}

/// A timeline on which these packets have been delivered, with the first one's number as an offset of 0.
fn timeline_of(packets: impl IntoIterator<Item = Sent>) -> Timeline {
    let mut timeline = Timeline::new(WINDOW);
    add_run(&mut timeline, false, packets);
    timeline
}

fn add_run(timeline: &mut Timeline, is_loop: bool, packets: impl IntoIterator<Item = Sent>) {
    let mut packets = packets.into_iter().peekable();
    let first = packets.peek().unwrap();
    timeline.begin_run(first.label(), is_loop, first.time);
    for sent in packets {
        let index = timeline.head.index.wrapping_add_signed(sent.label().steps_after(&timeline.head.label));
        timeline.record(Position { index, label: sent.label() }, sent.time);
    }
}

/// Where a packet lies in a run whose sequence numbers began with 0 and have not wrapped.
fn position(timeline: &Timeline, sent: Sent) -> Position {
    Position { index: timeline.first + u64::from(sent.rtp.sequence), label: sent.label() }
}

#[derive(Default)]
struct Output {
    now: Nanos,
    /// Each packet's sequence number, and when it was delivered.
    packets: Vec<(u16, Nanos)>,
    lags: Vec<u32>,
    gaps: Vec<u64>,
    restarts: Vec<Nanos>,
    counters: Counters,
}

impl MergeSink<Vec<u8>> for Output {
    fn packet(&mut self, packet: Packet<Vec<u8>>) {
        self.packets.push((packet.rtp.sequence, self.now));
        self.lags.push(packet.lag);
    }

    fn gap(&mut self, packets: u64) {
        self.gaps.push(packets);
    }

    fn restart(&mut self) {
        self.restarts.push(self.now);
    }

    fn discard(&mut self, _: Packet<Vec<u8>>, reason: DropReason) {
        *reason(&mut self.counters) += 1;
    }

    fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }
}

struct Link {
    order: Order<Vec<u8>>,
    out: Output,
}

impl Link {
    fn new(legs: usize) -> Self {
        let settings =
            Settings { reorder_window: WINDOW, preallocate: false, ..Settings::new(Mode::Slice, legs) };
        Self { order: Order::new(&settings), out: Output::default() }
    }

    /// A link that has had these packets, and has not waited after the last.
    fn after(legs: usize, packets: impl IntoIterator<Item = Sent>) -> Self {
        let mut link = Self::new(legs);
        link.feed(packets);
        link
    }

    /// The same, once every wait has ended.
    fn settled(legs: usize, packets: impl IntoIterator<Item = Sent>) -> Self {
        let mut link = Self::after(legs, packets);
        link.wait_until(Nanos::MAX);
        assert_eq!(link.order.held(), 0);
        link
    }

    fn feed(&mut self, packets: impl IntoIterator<Item = Sent>) {
        let mut packets: Vec<_> = packets.into_iter().collect();
        packets.sort_by_key(|sent| sent.time);
        for sent in packets {
            self.wait_until(sent.time);
            self.out.now = sent.time;
            self.order.receive(sent.packet(), &mut self.out);
        }
    }

    fn wait_until(&mut self, time: Nanos) {
        while let Some(deadline) = self.order.deadline().filter(|&deadline| deadline <= time) {
            self.out.now = self.out.now.max(deadline);
            self.order.expire(self.out.now, &mut self.out);
            assert_ne!(self.order.deadline(), Some(deadline), "nothing happened at the deadline");
        }
    }

    /// The runs of sequence numbers that have been delivered.
    fn delivered(&self) -> Vec<(u16, u16)> {
        let runs = self.out.packets.chunk_by(|a, b| a.0.wrapping_add(1) == b.0);
        runs.map(|run| (run[0].0, run[run.len() - 1].0)).collect()
    }

    /// When the last packet with this sequence number was delivered.
    fn time_of(&self, sequence: u16) -> Nanos {
        self.out.packets.iter().rfind(|packet| packet.0 == sequence).unwrap().1
    }

    /// Duplicates, late packets, strays and those of another sender.
    fn dropped(&self) -> [u64; 4] {
        let it = &self.out.counters;
        [it.dropped_duplicate, it.dropped_late, it.dropped_stray, it.dropped_other_sender]
    }
}

fn without(numbers: Range<u64>, lost: Range<u64>) -> impl Iterator<Item = u64> {
    numbers.filter(move |number| !lost.contains(number))
}
