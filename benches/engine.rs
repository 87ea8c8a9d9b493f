//! The walker and the engine by themselves, on the 1080p test card.

use std::hint::black_box;
use std::net::Ipv4Addr;

use criterion::{Criterion, Throughput};
use engine::{Datagram, Engine, Io, Mode, Outgoing, Packer, Settings, Stream, StreamId};
use jpegxs::{Layout, Walker};
use wire::RtpHeader;

const CARD: &[u8] = include_bytes!("../testcard/1080p.jxs");

struct Pool(Vec<Vec<u8>>);

impl Io for Pool {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.0.pop().or_else(|| Some(vec![0; 2048]))
    }

    fn send(&mut self, _: StreamId, packet: Outgoing<Vec<u8>>) {
        self.release(black_box(packet.buffer));
    }

    fn release(&mut self, buffer: Vec<u8>) {
        self.0.push(buffer);
    }
}

fn walk(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("walker");
    group.throughput(Throughput::Bytes(CARD.len() as u64)).bench_function("packet by packet", |bencher| {
        bencher.iter(|| {
            let mut walker = Walker::default();
            for mut packet in black_box(CARD).chunks(1432) {
                while !packet.is_empty() {
                    packet = &packet[walker.advance(packet).expect("the card is sound").0..];
                }
            }
            walker.offset()
        });
    });
}

/// The time includes copying each packet into a buffer, as a NIC would.
fn convert(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    group.throughput(Throughput::Bytes(CARD.len() as u64));
    for (from, to) in [(Mode::Codestream, Mode::Slice), (Mode::Slice, Mode::Codestream)] {
        let (rate, layout) =
            ("50".parse().expect("a valid rate"), Layout::of(CARD).expect("the card is sound"));
        let mut packets = Vec::new();
        Packer::new(from, 1432, rate, false, RtpHeader::default())
            .pack(CARD, &layout, |_, packet| packets.push(packet.to_vec()));
        let (mut engine, mut pool) = (Engine::new(0), Pool(Vec::new()));
        let id = engine.add(Stream::new(&Settings::new(to, 1)));
        let (mut sequence, mut pictures) = (0u16, 0u32);
        group.bench_function(format!("{from} to {to}"), |bencher| {
            bencher.iter(|| {
                pictures += 1;
                for packet in &packets {
                    let mut buffer = pool.allocate().expect("the pool grows");
                    buffer[..packet.len()].copy_from_slice(packet);
                    sequence = sequence.wrapping_add(1);
                    buffer[2..4].copy_from_slice(&sequence.to_be_bytes());
                    buffer[4..8].copy_from_slice(&pictures.wrapping_mul(1800).to_be_bytes());
                    let datagram = Datagram { buffer, payload: 0..packet.len(), source: Ipv4Addr::LOCALHOST };
                    engine.receive(id, 0, datagram, u64::from(pictures) * 20_000_000, &mut pool);
                }
            });
        });
        assert_eq!(engine.status(id).counters.pictures_ok, u64::from(pictures));
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    walk(&mut criterion);
    convert(&mut criterion);
    criterion.final_summary();
}
