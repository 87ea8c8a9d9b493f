//! Video and its packets, made without the engine's own packer.

use std::rc::Rc;

use jpegxs::FrameRate;
use jpegxs::synthetic::{Picture, Random, Shape};
use wire::{Field, Integrity, PayloadHeader, RtpHeader};
use xsgate_engine::Mode;

use crate::SECOND;

#[derive(Clone)]
pub(crate) struct Shot {
    pub(crate) picture: Rc<Picture>,
    pub(crate) timestamp: u32,
    pub(crate) field: Field,
    pub(crate) frame: u8,
    pub(crate) start: u64,
    pub(crate) period: u64,
}

impl Shot {
    pub(crate) fn cuts(&self, mode: Mode) -> Vec<usize> {
        let slices = if mode == Mode::Slice { &self.picture.slices[..] } else { &[] };
        [&[0], slices, &[self.picture.bytes.len()]].concat()
    }
}

/// `count` pictures, of which up to seven differ, starting just before the timestamps wrap.
pub(crate) fn video(shape: &Shape, count: usize, rate: &str, interlaced: bool, seed: u64) -> Vec<Shot> {
    let (rate, mut random): (FrameRate, _) = (rate.parse().unwrap(), Random(seed));
    let pictures: Vec<_> = (0..count.min(7)).map(|_| Rc::new(shape.picture(&mut random))).collect();
    let halve = u8::from(interlaced);
    let shot = |index: usize| Shot {
        picture: pictures[index % pictures.len()].clone(),
        timestamp: (u32::MAX - 4000).wrapping_add((rate.ticks(index as u64) >> halve) as u32),
        field: if interlaced { [Field::First, Field::Second][index % 2] } else { Field::Progressive },
        frame: (index >> halve) as u8 % 32,
        start: 1000 * SECOND + (rate.nanos(index as u64) >> halve),
        period: rate.nanos(1) >> halve,
    };
    (0..count).map(shot).collect()
}

/// 320×180: twelve slices of about 2 kB.
pub(crate) fn small(count: usize) -> Vec<Shot> {
    video(&Shape::video(320, 180, 3), count, "50", false, 1)
}

#[derive(Clone)]
pub(crate) struct Packet {
    pub(crate) time: u64,
    pub(crate) leg: usize,
    pub(crate) source: u8,
    pub(crate) rtp: RtpHeader,
    pub(crate) header: PayloadHeader,
    pub(crate) data: Vec<u8>,
    /// A CSRC, an extension and padding.
    pub(crate) dressed: bool,
    /// Without padding: so many CSRCs, and an extension of so many words.
    pub(crate) extras: (u8, Option<u8>),
    /// Which picture its data is from, and from where in it.
    pub(crate) shot: usize,
    pub(crate) offset: usize,
    /// What its checksums say.
    pub(crate) integrity: Integrity,
    /// For a judge: which packet it is, whether the link has changed it, and whether it is an old copy.
    pub(crate) serial: usize,
    pub(crate) is_bad: bool,
    pub(crate) is_stale: bool,
}

pub(crate) fn unchecked() -> Integrity {
    Integrity::UNCHECKED
}

/// The checksums of a datagram that is right, and of one that has had a bit flipped.
fn checked(flip: u8) -> Integrity {
    let mut frame = [0; 44];
    frame[12..24].copy_from_slice(&[8, 0, 0x45, 0, 0, 30, 0, 0, 0, 0, 1, 17]);
    frame[24..26].copy_from_slice(&[0xB9, 0xD0]);
    frame[38..44].copy_from_slice(&[0, 10, 0xFF, 0xDA, 0, flip]);
    let integrity = Integrity::of(&frame, 42..44);
    assert_eq!(
        integrity.bits() & 15,
        Integrity::IPV4_RIGHT | [Integrity::UDP_RIGHT, Integrity::UDP_WRONG][usize::from(flip)]
    );
    integrity
}

pub(crate) fn sound() -> Integrity {
    checked(0)
}

pub(crate) fn corrupt() -> Integrity {
    checked(1)
}

impl Packet {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        let ((csrcs, words), padding): (_, &[u8]) =
            if self.dressed { ((1, Some(1)), &[0, 0, 3]) } else { (self.extras, &[]) };
        let extension =
            words.map(|words| [vec![0xBE, 0xDE, 0, words], vec![9; 4 * usize::from(words)]].concat());
        let before = [vec![1; 4 * usize::from(csrcs)], extension.unwrap_or_default()].concat();
        let mut bytes =
            [&self.rtp.to_bytes()[..], &before, &self.header.to_bytes(), &self.data, padding].concat();
        bytes[0] |= u8::from(self.dressed) << 5 | u8::from(words.is_some()) << 4 | csrcs;
        bytes
    }

    pub(crate) fn emptied(&self) -> Self {
        let (rtp, header) =
            (RtpHeader { marker: false, ..self.rtp }, PayloadHeader { last: false, ..self.header });
        Self { data: Vec::new(), rtp, header, ..self.clone() }
    }
}

/// Evenly spread, with sequence numbers that soon wrap.
pub(crate) fn send(shots: &[Shot], mode: Mode, size: usize) -> Vec<Packet> {
    send_padded(shots, mode, size, 0)
}

pub(crate) fn send_padded(shots: &[Shot], mode: Mode, size: usize, padding: usize) -> Vec<Packet> {
    let mut packets = Vec::new();
    for (number, shot) in shots.iter().enumerate() {
        let (first, mut cuts) = (packets.len(), shot.cuts(mode));
        let bytes = [&shot.picture.bytes[..], &vec![0; padding]].concat();
        *cuts.last_mut().unwrap() = bytes.len();
        for (unit, cut) in cuts.windows(2).enumerate() {
            for (index, offset) in (cut[0]..cut[1]).step_by(size).enumerate() {
                let (end, slice_mode) = (cut[1].min(offset + size), mode == Mode::Slice);
                let sep = if !slice_mode {
                    index / 2048
                } else {
                    unit.checked_sub(1).map_or(2047, |slice| slice % 2047)
                };
                let (marker, timestamp) = (end == bytes.len(), shot.timestamp);
                let (last, field, frame) = (end == cut[1], shot.field, shot.frame);
                let (sep, packet) = (sep as u16, (index % 2048) as u16);
                packets.push(Packet {
                    time: 0,
                    leg: 0,
                    source: 1,
                    rtp: RtpHeader { marker, payload_type: 112, sequence: 0, timestamp, ssrc: 77 },
                    header: PayloadHeader { sequential: true, slice_mode, last, field, frame, sep, packet },
                    data: bytes[offset..end].to_vec(),
                    dressed: false,
                    extras: (0, None),
                    shot: number,
                    offset,
                    integrity: unchecked(),
                    serial: 0,
                    is_bad: false,
                    is_stale: false,
                });
            }
        }
        let count = (packets.len() - first) as u64;
        (0..)
            .zip(&mut packets[first..])
            .for_each(|(index, packet)| packet.time = shot.start + shot.period * index / count);
    }
    number(&mut packets, 65_500);
    packets
}

pub(crate) fn number(packets: &mut [Packet], first: u16) {
    packets
        .iter_mut()
        .enumerate()
        .for_each(|(index, packet)| packet.rtp.sequence = first.wrapping_add(index as u16));
}

/// Sends as T=0, shuffling each run of `together` pictures.
pub(crate) fn shuffle(packets: &mut [Packet], together: usize, random: &mut Random) {
    let (times, first): (Vec<_>, _) =
        (packets.iter().map(|packet| packet.time).collect(), packets[0].rtp.sequence);
    packets.chunk_by_mut(|a, b| a.shot / together == b.shot / together).for_each(|run| random.shuffle(run));
    for (packet, time) in packets.iter_mut().zip(times) {
        (packet.time, packet.header.sequential) = (time, false);
    }
    number(packets, first);
}

pub(crate) fn jitter(packets: &mut [Packet], most: u64, random: &mut Random) {
    packets.iter_mut().for_each(|packet| packet.time += random.number() % most);
}

pub(crate) fn on_second_leg(packets: &[Packet], skew: u64) -> Vec<Packet> {
    packets
        .iter()
        .map(|packet| Packet { leg: 1, source: 2, time: packet.time + skew, ..packet.clone() })
        .collect()
}

/// The same video again after `pause`, with its timestamps moved.
pub(crate) fn again(shots: &[Shot], pause: u64, timestamp_jump: u32) -> Vec<Shot> {
    let (first, last) = (&shots[0], &shots[shots.len() - 1]);
    let later = last.start + last.period - first.start + pause;
    let moved = |shot: &Shot| Shot {
        start: shot.start + later,
        timestamp: shot.timestamp.wrapping_add(timestamp_jump),
        ..shot.clone()
    };
    shots.iter().map(moved).collect()
}
