//! Times a real worker between ring ports, whose input and output this same thread makes and checks.
//!
//! Only the worker's turns are timed, so the figures are the gateway's own cost, with input in the cache as a
//! NIC with DDIO leaves it. A NIC's driver adds its own.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::time::{Duration, Instant};

use config::Config;
use dpdk::Clock;
use engine::Mode;
use model::Latency;
use serde::{Deserialize, Serialize};
use supervisor::Gateway;
use wire::Mac;
use worker::{BURST, Worker};

use crate::card::{TestCard, flow_of};
use crate::checker::Checker;
use crate::error::Error;
use crate::far_end::{COLUMN_OFFSET, FarSender, ROW_OFFSET};
use crate::generator::Generator;

/// One picture in so many is compared with the card, on one leg or the other.
const SAMPLE: u64 = 7;
const KEY_FILE: &str = "bench.key";
const INPUT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5004);
const OUTPUT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 1, 1), 5004);

/// What is to be measured.
#[non_exhaustive]
pub struct BenchCase<'a> {
    /// The pictures of every stream.
    pub card: &'a TestCard,
    /// The mode of the output. The input has the other mode.
    pub mode: Mode,
    /// How many streams, interleaved packet by packet.
    pub streams: usize,
    /// How long to measure for.
    pub duration: Duration,
    /// Whether the streams are paced, on a virtual clock that keeps step with the input.
    pub paced: bool,
    /// Whether each stream has an ST 2022-7 pair in, and a pair out.
    pub paired: bool,
    /// Whether the inputs have ST 2022-5 parity in 10 rows and 10 columns, and whether the outputs have.
    pub fec: [bool; 2],
    /// Whether the inputs are SRTP with AES-128-GCM, and whether the outputs are.
    pub srtp: [bool; 2],
}

/// What one worker did in the time that its turns took.
#[derive(Serialize, Deserialize)]
pub struct BenchResult {
    /// The rate of JPEG XS bytes, each counted once.
    pub gigabits_per_second: f64,
    /// The rate of input packets, on all legs.
    pub megapackets_per_second: f64,
    /// The time for each input packet.
    pub ns_per_packet: f64,
    /// How many real-time streams of this format would leave the core with nothing to spare.
    pub streams_per_core: u64,
    /// The latency through the worker.
    pub latency_ns: Latency,
    /// Output pictures that were compared with the card.
    pub pictures_verified: u64,
}

impl<'a> BenchCase<'a> {
    /// A case with unpaced streams of one leg.
    pub fn new(card: &'a TestCard, mode: Mode, streams: usize, duration: Duration) -> Self {
        Self { card, mode, streams, duration, paced: false, paired: false, fec: [false; 2], srtp: [false; 2] }
    }

    fn legs(&self, flow: SocketAddrV4) -> impl Iterator<Item = SocketAddrV4> + use<> {
        let second = SocketAddrV4::new(Ipv4Addr::from_bits(flow.ip().to_bits() + 1), flow.port());
        [flow, second].into_iter().take(1 + usize::from(self.paired))
    }

    /// The input packets in a burst, and the turns that the worker makes for each burst. The virtual clock moves
    /// once a turn. A paced stream keeps its schedule only if the clock moves about twice for each of its packets.
    fn burst(&self) -> (usize, u64) {
        match self.streams {
            _ if !self.paced => (BURST, 1),
            1 => (1, 2),
            streams => ((streams / 2).min(BURST), 1),
        }
    }

    fn config(&self, folder: &Path) -> Result<Config, config::Error> {
        let mut text =
            "port = [{ name = 'in', device = 'net_ring0' }, { name = 'out', device = 'net_ring1' }]\n"
                .to_owned();
        let pacing = if self.paced { "narrow" } else { "off" };
        for stream in 0..self.streams {
            text += &format!("[[stream]]\nname = '{stream}'\nmode = '{}'\npacing = '{pacing}'\n", self.mode);
            if self.fec[0] && self.paced {
                // The time of two matrices at this rate. The default allows for a much slower stream.
                text += if self.paired { "reorder_window = '10ms'\n" } else { "reorder_window = '6ms'\n" };
            }
            for (side, key, port, flow) in [(0, "input", "in", INPUT), (1, "output", "out", OUTPUT)] {
                let table = |leg: SocketAddrV4| {
                    let [columns, rows] = [COLUMN_OFFSET, ROW_OFFSET].map(|offset| leg.port() + offset);
                    let fec = format!(
                        ", fec = {{ row_parity = true, column_port = {columns}, row_port = {rows} }}"
                    );
                    let fec = if self.fec[side] { &fec } else { "" };
                    let srtp = if self.srtp[side] {
                        format!(", srtp_key_file = '{KEY_FILE}'")
                    } else {
                        String::new()
                    };
                    format!("{{ port = '{port}', address = '{leg}'{fec}{srtp} }}")
                };
                text += &format!(
                    "{key} = [{}]\n",
                    Vec::from_iter(self.legs(flow_of(flow, stream)).map(table)).join(", ")
                );
            }
        }
        Config::parse(&text, &folder.join("bench"))
    }
}

/// Measures one case. A process can call this only once, because DPDK starts only once.
pub fn bench(case: &BenchCase) -> Result<BenchResult, Error> {
    let folder = case.srtp.contains(&true).then(tempfile::tempdir).transpose();
    let folder = folder.map_err(|error| srtp::KeyError::Unwritable(std::env::temp_dir(), error))?;
    folder.iter().try_for_each(|folder| srtp::Keys::generate(&folder.path().join(KEY_FILE), false))?;
    let config = case.config(folder.as_ref().map_or(Path::new(""), |folder| folder.path()))?;
    let (mut gateway, mut workers) = Gateway::without_threads(&config, &[])?;
    let init = workers.remove(0);
    dpdk::confine_thread(&[init.core]).map_err(Error::Affinity)?;
    let other_mode = if case.mode == Mode::Slice { Mode::Codestream } else { Mode::Slice };
    let generator =
        |leg| Generator::new(case.card, other_mode, &[leg], case.streams, Mac::default(), init.pool);
    let mut generators: Vec<_> = case.legs(INPUT).map(generator).collect();
    let legs = generators.len() as u64;
    let mut checker =
        Checker::new(case.card, &Vec::from_iter(case.legs(OUTPUT)), case.streams, SAMPLE * legs);
    let protection = config.streams[0].protection_settings();
    checker.srtp = protection.outputs[0].keys.clone().map(|keys| srtp::Receiver::new([Some(keys), None]));
    let far_sender = |flow| FarSender::new(flow, &Vec::from_iter(case.legs(INPUT)), case.streams, init.pool);
    let mut far_sender = protection.inputs.first().filter(|flow| flow.is_on()).map(far_sender).transpose()?;
    let mut source = gateway.port_mut(0).idle_tx.pop().ok_or(Error::NoQueue)?;
    let mut sink = gateway.port_mut(1).idle_rx.pop().ok_or(Error::NoQueue)?;
    let mut clock = init.clock.clone();
    let mut worker = Worker::new(init);

    let (burst_len, turns) = case.burst();
    let (mut burst, mut sent) = (Vec::with_capacity(burst_len), Vec::with_capacity(8 * BURST));
    let (started, mut busy, mut now) = (Instant::now(), 0, 0);
    let (mut frames, mut unread) = (Vec::new(), 0);
    while started.elapsed() < case.duration || generators[0].pictures < 2 * case.streams as u64 {
        let (leg, generator) =
            generators.iter_mut().enumerate().min_by_key(|it| it.1.packets).expect("there is a leg");
        let bytes_before = generator.bytes;
        generator.fill(&mut burst, false);
        match &mut far_sender {
            Some(far_sender) => far_sender.protect(leg, &mut burst, &mut frames),
            None => frames.append(&mut burst),
        }
        for turn in 1..=turns {
            if case.paced {
                let bytes = bytes_before + (generator.bytes - bytes_before) * turn / turns;
                let seconds = bytes as f64 * 8.0 / case.card.bits_per_second() / case.streams as f64;
                now = now.max((seconds * 1e9) as u64);
                worker.set_clock(Clock::stopped_at(now));
            }
            if turn == turns {
                unread += source.transmit(&mut frames, 2 * BURST);
            }
            let before = clock.now();
            // Parity comes on top of a burst, and takes a turn of its own once it amounts to one.
            for _ in 0..(unread / BURST).max(1) {
                worker.poll();
                unread = unread.saturating_sub(BURST);
            }
            busy += clock.now() - before;
        }
        sink.receive(&mut sent);
        sent.drain(..).for_each(|packet| checker.take(&packet));
    }
    let (generator, packets) = (&generators[0], generators.iter().map(|leg| leg.packets).sum::<u64>());
    // Each stream may hold part of a packet, or of a picture if it is paced.
    let held = case.streams as u64 * if case.paced { 600 } else { 2 } + BURST as u64;
    let all_came_out = checker.verdict.packets / legs + held >= generator.bytes / 1432;
    if !checker.verdict.is_perfect() || !all_came_out || checker.incomplete_flows() > 0 {
        return Err(Error::WrongOutput(checker.verdict));
    }
    let stream = &gateway.report().streams[0].status.counters;
    let lacks_parity = case.fec[1] && checker.other_packets < checker.verdict.packets / 6;
    if lacks_parity || stream.dropped_bad_parity > 0 {
        return Err(Error::NoParity);
    }
    let gigabits_per_second = generator.bytes as f64 * 8.0 / busy as f64;
    Ok(BenchResult {
        gigabits_per_second,
        megapackets_per_second: packets as f64 * 1e3 / busy as f64,
        ns_per_packet: busy as f64 / packets as f64,
        streams_per_core: (gigabits_per_second * 1e9 / case.card.bits_per_second()) as u64,
        latency_ns: worker.latency(),
        pictures_verified: checker.verdict.pictures_exact,
    })
}
