//! A sound stream, mistreated in any way: no panic or hang, the budget holds, and every buffer comes back.
#![no_main]

use std::net::Ipv4Addr;
use std::ops::Range;

use engine::{
    Datagram, Engine, InputFormat, Io, Mode, Outgoing, Pacing, Packer, Settings, Stream, StreamId, Timestamps,
};
use jpegxs::synthetic::{Random, Shape};
use jpegxs::{FrameRate, Layout};
use libfuzzer_sys::arbitrary::{self, Arbitrary};
use wire::{RtpHeader, Udp};

#[derive(Arbitrary, Debug)]
struct Case {
    choices: [u8; 10],
    actions: Vec<Action>,
}

#[derive(Arbitrary, Debug)]
enum Action {
    Send(u8),
    Move(i8),
    Wait(u32),
    OtherLeg,
    /// Flips bits at this offset of every packet from now on, or of the next one only.
    Habit(u8, u8),
    Damage(u8, u8),
    Truncate(u8),
    Frame(Vec<u8>),
    StepClock(i64),
}

struct Pool {
    lent: usize,
    room: usize,
}

impl Io for Pool {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.lent += 1;
        Some(vec![0; self.room])
    }

    fn reuse(&mut self, buffer: &mut Vec<u8>, kept: Range<usize>, offset: usize, room: usize) -> bool {
        assert!(room <= self.room);
        let frame = std::mem::replace(buffer, vec![0; room]);
        buffer[offset..][..kept.len()].copy_from_slice(&frame[kept]);
        true
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        assert!(wire::RTP_OFFSET + packet.rtp_len <= self.room);
        self.lent -= 1;
    }

    fn release(&mut self, _: Vec<u8>) {
        self.lent -= 1;
    }
}

fn packets(mode: Mode, interlaced: bool, gives_length: bool) -> Vec<Vec<u8>> {
    let shape = Shape {
        gives_length,
        tdc_odds: 2,
        extension_odds: 2,
        false_header_odds: 2,
        ..Shape::video(32, 48, 3)
    };
    let picture = shape.picture(&mut Random(1)).bytes;
    let layout = Layout::of(&picture).expect("the picture is sound");
    let rate = FrameRate::new(50, 1).expect("the rate is valid");
    let (mut packer, mut packets) =
        (Packer::new(mode, 100, rate, interlaced, RtpHeader::default()), Vec::new());
    for _ in 0..8 {
        packer.pack(&picture, &layout, |_, packet| packets.push(packet.to_vec()));
    }
    packets
}

libfuzzer_sys::fuzz_target!(|case: Case| {
    let [from, to, scan, length, legs, pacing, constant, stamps, size, cap] = case.choices.map(usize::from);
    let modes = [Mode::Codestream, Mode::Slice, Mode::Draft2018];
    let settings = Settings {
        input_format: if from % 3 == 2 { InputFormat::Draft2018 } else { InputFormat::Rfc9134 },
        payload_size: 64 + size,
        pacing: [Pacing::Off, Pacing::Narrow, Pacing::Wide][pacing % 3],
        constant_packets: constant % 2 == 1,
        timestamps: [Timestamps::Keep, Timestamps::PerField, Timestamps::PerFrame][stamps % 3],
        cap: 1 + cap,
        ..Settings::new(modes[to % 3], 1 + legs % 2)
    };
    let packets = packets(modes[from % 3], scan % 2 == 1, length % 2 == 1);
    let (mut engine, mut pool) = (Engine::new(0), Pool { lent: 0, room: settings.room() });
    let id = engine.add(Stream::new(&settings));
    let (mut now, mut next, mut leg, mut habit) = (0, 0usize, 0, [0; 16]);

    for action in case.actions.iter().take(200) {
        let mut take = || {
            next += 1;
            let mut packet = packets[(next - 1) % packets.len()].clone();
            packet.iter_mut().zip(habit).for_each(|(byte, flips)| *byte ^= flips);
            packet
        };
        let mut arriving = Vec::new();
        match *action {
            Action::Send(count) => arriving.extend((0..count % 64).map(|_| take())),
            Action::Move(by) => next = next.saturating_add_signed(by.into()),
            Action::Wait(nanos) => now += u64::from(nanos),
            Action::OtherLeg => leg = (leg + 1) % settings.legs,
            Action::Habit(at, flips) => habit[usize::from(at) % 16] ^= flips,
            Action::Damage(at, flips) => {
                let mut packet = take();
                let length = packet.len();
                packet[usize::from(at) % length] ^= flips;
                arriving.push(packet);
            }
            Action::Truncate(length) => arriving.push(take().into_iter().take(length.into()).collect()),
            Action::Frame(ref frame) => {
                arriving.push(Udp::parse(frame).map_or(&frame[..], |udp| &frame[udp.payload]).to_vec());
            }
            Action::StepClock(offset) => engine.set_tai_offset(offset / 4),
        }
        for buffer in arriving {
            (now, pool.lent) = (now + 100_000, pool.lent + 1);
            engine.receive(
                id,
                leg,
                Datagram { payload: 0..buffer.len(), buffer, source: Ipv4Addr::LOCALHOST },
                now,
                &mut pool,
            );
            assert!(pool.lent <= settings.cap + 1);
        }
        engine.advance(now, &mut pool);
    }
    engine.end_input(now, &mut pool);
    while let Some(event) = engine.next_event() {
        engine.advance(event.max(now), &mut pool);
    }
    assert_eq!((pool.lent, engine.status(id).buffers_held), (0, 0));
});
