//! The packet path allocates nothing, whatever the traffic.

use std::net::Ipv4Addr;

use jpegxs::synthetic::Random;
use xsgate_engine::*;

use crate::draft::send_draft;
use crate::judge::directions;
use crate::sender::*;
use crate::{MS, US};

struct Pool(Vec<Vec<u8>>);

impl Io for Pool {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.0.pop()
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        self.release(packet.buffer);
    }

    fn release(&mut self, buffer: Vec<u8>) {
        self.0.push(buffer);
    }
}

#[test]
fn the_packet_path_allocates_nothing() {
    let draft = Mode::Draft2018;
    let with_draft = [(draft, Mode::Slice), (draft, draft), (Mode::Codestream, draft), (Mode::Slice, draft)];
    for ((from, to), seed) in directions().cycle().take(24).chain(with_draft).zip(0..) {
        let (shots, mut random) = (small(30), Random(seed));
        let send = |shots: &[Shot]| {
            if from == draft { send_draft(shots, 300, 0, false) } else { send(shots, from, 300) }
        };
        let mut packets = [send(&shots), send(&again(&shots, 0, 0))].concat();
        if from == Mode::Slice && seed >= 12 {
            packets.chunks_mut(1000).for_each(|run| shuffle(run, 1, &mut random));
        }
        packets.extend(on_second_leg(&packets, 3 * MS));
        packets.retain(|_| !random.one_in(15));
        jitter(&mut packets, 900 * US, &mut random);
        packets.sort_by_key(|packet| packet.time);
        let frames: Vec<_> = packets.iter().map(Packet::bytes).collect();

        let (pacing, cap) =
            [(Pacing::Off, 2000), (Pacing::Narrow, 2000), (Pacing::Narrow, 50)][seed as usize % 3];
        // A T=0 picture must fit.
        let cap = if packets[0].header.sequential || from == draft { cap } else { cap.max(250) };
        let input_format = if from == draft { InputFormat::Draft2018 } else { InputFormat::Rfc9134 };
        let settings =
            Settings { input_format, pacing, cap, constant_packets: to != draft, ..Settings::new(to, 2) };
        let integrity = [sound(), corrupt()];
        let (mut engine, mut pool) = (Engine::new(0), Pool(vec![vec![0; 1600]; 3000]));
        let stream = Stream::new(&settings);
        let allocations = allocation_counter::measure(|| {
            let id = engine.add(stream);
            for (packet, frame) in packets.iter().zip(&frames) {
                let mut buffer = pool.allocate().unwrap();
                buffer[..frame.len()].copy_from_slice(frame);
                let datagram = Datagram { buffer, payload: 0..frame.len(), source: Ipv4Addr::LOCALHOST };
                let integrity = integrity[usize::from(packet.rtp.sequence % 97 == 1 + packet.leg as u16)];
                engine.receive_checked(id, packet.leg, datagram, integrity, packet.time, &mut pool);
                engine.advance(packet.time, &mut pool);
            }
            engine.end_input(packets[packets.len() - 1].time, &mut pool);
            engine.flush(packets[packets.len() - 1].time, &mut pool);
            let Status { counters, schedule, .. } = engine.status(id);
            assert!(counters.packets_out > 100, "{from} to {to}: {counters:?}");
            assert_eq!(schedule.is_some(), pacing != Pacing::Off);
            // With room to wait, all but the last few packets leave at their time.
            assert!(cap < 2000 || counters.packets_early < counters.packets_out / 10, "{counters:?}");
        });
        assert_eq!((allocations.count_total, pool.0.len()), (0, 3000));
    }
}
