//! Times a real worker between ring ports, whose input and output this same thread makes and checks.
//!
//! Only the worker's turns are timed, so the figures are the gateway's own cost, with input in the cache as a
//! NIC with DDIO leaves it. A NIC's driver adds its own.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use config::Config;
use dpdk::Clock;
use engine::Mode;
use serde::{Deserialize, Serialize};
use wire::Mac;

use super::{Card, Checker, Generator, flow_of};
use crate::Latency;
use crate::setup::set_up;
use crate::worker::{BURST, Worker};

const SAMPLE: u64 = 7;

pub struct BenchCase<'a> {
    pub card: &'a Card,
    /// Of the output; the input has the other.
    pub mode: Mode,
    pub streams: usize,
    pub duration: Duration,
    /// On a virtual clock that keeps step with the input.
    pub paced: bool,
    /// An ST 2022-7 pair in, and one out.
    pub paired: bool,
}

#[derive(Serialize, Deserialize)]
pub struct BenchResult {
    /// Of JPEG XS bytes.
    pub gigabits_per_second: f64,
    /// Of input packets, like the next.
    pub megapackets_per_second: f64,
    pub ns_per_packet: f64,
    /// Of this format in real time, on a core with nothing to spare.
    pub streams_per_core: u64,
    pub latency_ns: Latency,
    pub pictures_verified: u64,
}

/// At most once in a process, because DPDK starts only once.
pub fn bench(case: &BenchCase) -> anyhow::Result<BenchResult> {
    let (input, output) = ("239.1.1.1:5004".parse()?, "239.2.1.1:5004".parse()?);
    let mut text =
        "port = [{ name = 'in', device = 'net_ring0' }, { name = 'out', device = 'net_ring1' }]\n".to_owned();
    let second_leg =
        |flow: SocketAddrV4| SocketAddrV4::new(Ipv4Addr::from_bits(flow.ip().to_bits() + 1), flow.port());
    let legs = |flow| [flow, second_leg(flow)].into_iter().take(1 + usize::from(case.paired));
    for stream in 0..case.streams {
        let pacing = if case.paced { "narrow" } else { "off" };
        writeln!(text, "[[stream]]\nname = '{stream}'\nmode = '{}'\npacing = '{pacing}'", case.mode)?;
        for (key, port, flow) in [("input", "in", input), ("output", "out", output)] {
            let tables: Vec<_> = legs(flow_of(flow, stream))
                .map(|leg| format!("{{ port = '{port}', address = '{leg}' }}"))
                .collect();
            writeln!(text, "{key} = [{}]", tables.join(", "))?;
        }
    }
    let mut setup = set_up(&Config::parse(&text, Path::new("bench"))?, &[])?;
    let equipment = setup.workers.pop().context("there is no worker")?;
    dpdk::confine_thread(&[equipment.core])?;
    let other_mode = if case.mode == Mode::Slice { Mode::Codestream } else { Mode::Slice };
    let generator =
        |leg| Generator::new(case.card, other_mode, leg, case.streams, Mac::default(), equipment.pool);
    let mut generators: Vec<_> = legs(input).map(generator).collect();
    let mut checker = Checker::new(case.card, output, case.streams, SAMPLE);
    let (mut source, mut sink) =
        setup.ports[0].idle_tx.pop().zip(setup.ports[1].idle_rx.pop()).context("a ring has no queue")?;
    let mut clock = equipment.clock.clone();
    let mut worker = Worker::new(equipment);

    let (mut burst, mut sent) = (Vec::with_capacity(BURST), Vec::with_capacity(8 * BURST));
    let (started, mut busy) = (Instant::now(), 0);
    while started.elapsed() < case.duration || generators[0].pictures < 2 * case.streams as u64 {
        let generator = generators.iter_mut().min_by_key(|leg| leg.packets).context("there is no leg")?;
        generator.fill(&mut burst, false);
        if case.paced {
            let seconds = generator.bytes as f64 * 8.0 / case.card.bits_per_second() / case.streams as f64;
            worker.clock = Clock::stopped_at((seconds * 1e9) as u64);
        }
        source.transmit(&mut burst, BURST);
        let before = clock.now();
        worker.work();
        busy += clock.now() - before;
        sink.receive(&mut sent);
        sent.drain(..).for_each(|packet| checker.take(packet.frame()));
    }
    let (generator, packets) = (&generators[0], generators.iter().map(|leg| leg.packets).sum::<u64>());
    // Each stream may hold part of a packet, or of a picture if it is paced.
    let held = case.streams as u64 * if case.paced { 600 } else { 2 } + BURST as u64;
    let all_came_out = checker.verdict.packets + held >= generator.bytes / 1432;
    ensure!(checker.verdict.is_perfect() && all_came_out, "the output is wrong: {:?}", checker.verdict);
    let gigabits_per_second = generator.bytes as f64 * 8.0 / busy as f64;
    Ok(BenchResult {
        gigabits_per_second,
        megapackets_per_second: packets as f64 * 1e3 / busy as f64,
        ns_per_packet: busy as f64 / packets as f64,
        streams_per_core: (gigabits_per_second * 1e9 / case.card.bits_per_second()) as u64,
        latency_ns: (&worker.finish().histograms.latency.to_histogram()).into(),
        pictures_verified: checker.verdict.pictures_exact,
    })
}
