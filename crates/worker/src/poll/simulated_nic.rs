//! A real worker, on a virtual clock, in front of a simulated NIC with launch time behind a ring port.

use std::collections::BTreeMap;
use std::path::Path;

use config::Config;
use dpdk::{Clock, RxQueue, Stamp};
use engine::{Mode, Nanos, Packer};
use jpegxs::synthetic::{Random, Shape};
use jpegxs::{FrameRate, Layout};
use wire::{Checksums, HeaderTemplate, Mac, Route, Rtp, RtpHeader, Udp};

use super::{Inputs, Worker};
use crate::commands::Command;
use crate::timing::map::{Mapper, Reading};
use crate::timing::{ArrivalClock, HORIZON, LEAD, Stamper};
use crate::{Destination, Driver, FlowTable, Rule, Setup, StreamSlot, port_named};

const US: Nanos = 1000;
const MS: Nanos = 1000 * US;
const START: Nanos = 1000 * MS;
const STREAMS: usize = 64;
const PICTURES: usize = 7;
const DELAY: Nanos = 2600 * US;
/// Packets lie in the RX queue this long, so that only the NIC's stamps tell when they came.
const RX_LAG: Nanos = 300 * US;
/// A full packet at 100 Gb/s.
const WIRE_TIME: Nanos = 120;

/// 80 ppm fast, from an epoch of its own.
fn nic_clock(time: Nanos) -> u64 {
    (1 << 50) + time + time / 12_500
}

struct Departure {
    time: Nanos,
    marker: bool,
}

struct Nic {
    queue: RxQueue,
    /// Without it, the NIC sends each packet as it gets it.
    launch_time: Option<Stamp>,
    last_stamp: u64,
    wire_free: Nanos,
    /// By UDP port.
    sent: BTreeMap<u16, Vec<Departure>>,
}

impl Nic {
    fn new(queue: RxQueue, launch_time: Option<Stamp>) -> Self {
        Self { queue, launch_time, last_stamp: 0, wire_free: 0, sent: BTreeMap::new() }
    }

    fn take(&mut self, now: Nanos) {
        let mut packets = Vec::with_capacity(1024);
        self.queue.receive(&mut packets);
        for packet in packets {
            let mut time = now;
            if let Some(field) = self.launch_time {
                let stamp = packet.stamp(field).expect("every packet is stamped and flagged");
                assert!(stamp >= self.last_stamp, "stamps never decrease");
                let ahead = stamp.checked_sub(nic_clock(now)).expect("no stamp is in the past");
                assert!((LEAD - US..HORIZON + US).contains(&ahead), "a stamp is {ahead} ns ahead");
                (self.last_stamp, time) = (stamp, now + ahead * 12_500 / 12_501);
            }
            let time = time.max(self.wire_free);
            self.wire_free = time + WIRE_TIME;
            let frame = Vec::from_iter(packet.segments()).concat();
            let udp = Udp::parse(&frame).unwrap();
            let marker = Rtp::parse(&frame[udp.payload]).unwrap().header.marker;
            self.sent.entry(udp.destination.port()).or_default().push(Departure { time, marker });
        }
    }
}

struct Sender {
    port: u16,
    period: Nanos,
    first_arrival: Nanos,
}

fn route_to(destination: std::net::SocketAddrV4) -> Route {
    let (source, mac) = ("192.0.2.1:1".parse().unwrap(), Mac::default());
    Route { source_mac: mac, destination_mac: mac, source, destination, vlan: None, dscp: 0, ttl: 1 }
}

/// Does what the supervisor would.
fn add_streams(config: &Config, setup: &Setup) {
    let mut rules = Vec::new();
    for (index, stream) in config.streams.iter().enumerate() {
        let destination = |output: &config::Output| {
            let headers = HeaderTemplate::new(&route_to(output.address.0));
            Destination::new(port_named(config, &output.port), headers, Checksums::Software, true)
        };
        let (slot, state) = (StreamSlot::new(0, index), engine::Stream::new(&stream.settings()));
        let none = engine::Protection::new(&engine::ProtectionSettings::new(Vec::new(), Vec::new(), 0));
        let outputs = stream.outputs.iter().map(destination).collect();
        setup.channels.set_stream(
            slot,
            None,
            0,
            crate::StreamChange::new(Some(state), none, outputs, Box::default()),
        );
        rules.push(Rule::for_input(0, &stream.inputs[0], slot, 0));
    }
    setup.channels.set_flows(FlowTable::new(&rules).into());
}

/// Each picture at 25 Gb/s, up to 2 ms late.
fn traffic(stream: usize, random: &mut Random, frames: &mut Vec<(Nanos, Vec<u8>)>) -> Sender {
    let (width, height, rate, interlaced) = match stream % 16 {
        0 => (3840, 2160, "59.94", false),
        1..=4 => (1920, 1080, "50", false),
        5..=8 => (1920, 540, "29.97", true),
        9..=10 => (1920, 1080, "25", false),
        _ => (1280, 720, "59.94", false),
    };
    let (rate, port): (FrameRate, _) = (rate.parse().unwrap(), 5000 + stream as u16);
    let picture = Shape::video(width, height, 2).picture(random).bytes;
    let (layout, mode) = (Layout::of(&picture).unwrap(), [Mode::Codestream, Mode::Slice][stream / 16 % 2]);
    let mut packer = Packer::new(mode, 1400, rate, interlaced, RtpHeader::default());
    let route = route_to(format!("239.1.1.1:{port}").parse().unwrap());
    let (period, first) = (rate.nanos(1) >> u8::from(interlaced), frames.len());
    for number in 0..PICTURES as u64 {
        let mut time = START + number * period + random.number() % (2 * MS);
        packer.pack(&picture, &layout, |_, packet| {
            frames.push((time, route.frame(packet)));
            time += 475;
        });
    }
    Sender { port, period, first_arrival: frames[first].0 }
}

fn config() -> Config {
    let mut text = "dpdk.hugepages = 'off'\n".to_owned();
    for (number, name) in ["in", "timed", "plain"].into_iter().enumerate() {
        text += &format!("[[port]]\nname = '{name}'\ndevice = 'net_ring{number}'\n");
    }
    for stream in 0..STREAMS {
        let flow = |port: &str| format!("{{ port = '{port}', address = '239.1.1.1:{}' }}", 5000 + stream);
        let outputs = if stream == 1 { [flow("timed"), flow("plain")].join(",") } else { flow("timed") };
        let mode = ["slice", "codestream"][stream / 16 % 2];
        text += &format!("[[stream]]\nname = '{stream}'\nmode = '{mode}'\ndelay = '{DELAY}ns'\n");
        text += &format!("input = [{}]\noutput = [{outputs}]\n", flow("in"));
    }
    Config::parse(&text, Path::new("test.toml")).unwrap()
}

fn judge(sender: &Sender, sent: &[Departure]) {
    let pictures: Vec<_> = sent.split_inclusive(|packet| packet.marker).collect();
    assert_eq!(pictures.len(), PICTURES);
    let packets = pictures[2..].iter().map(|picture| picture.len() as u64).max().unwrap();
    let (mut level, mut previous) = (0u64, 0);
    for packet in pictures[2..].iter().copied().flatten() {
        let drained = packet.time * 11 * packets / (10 * sender.period);
        (level, previous) = (level.saturating_sub(drained - previous) + 1, drained);
        assert!(level <= (packets * 1000 * MS / sender.period / 43_200).max(4), "stream {}", sender.port);
    }
    for (number, picture) in (0..).zip(&pictures) {
        let due = sender.first_arrival + DELAY + number * sender.period;
        assert!(picture[0].time.abs_diff(due) < 40 * US, "stream {}, picture {number}", sender.port);
    }
}

#[test]
fn sixty_four_streams_keep_their_schedules_on_one_queue() {
    let (mut random, mut frames) = (Random(1), Vec::new());
    let senders: Vec<_> = (0..STREAMS).map(|stream| traffic(stream, &mut random, &mut frames)).collect();
    frames.sort_by_key(|frame| frame.0);

    let mut setup = Setup::open(&config(), &[]).unwrap();
    add_streams(&config(), &setup);
    let init = setup.workers.pop().unwrap();
    let (launch, received) = (Stamp::launch_time(init.eal).unwrap(), Stamp::receive_time(init.eal).unwrap());
    let read = |now: Nanos| Reading::take(|| now, || Some(nic_clock(now))).unwrap();
    let mut mapper = Mapper::new(read(START - 20 * MS), read(START)).unwrap();
    let (pool, mut wire) = (init.pool, setup.ports[0].idle_tx.pop().unwrap());
    let mut timed = Nic::new(setup.ports[1].idle_rx.pop().unwrap(), Some(launch));
    let mut plain = Nic::new(setup.ports[2].idle_rx.pop().unwrap(), None);
    let mut worker = Worker::new(init);
    worker.streams.egress.tx_ports[1].stamper =
        Some(Stamper::new(launch, &Driver::of_nic("mlx5_pci").timing, mapper.map));
    worker.rx_queues[0].arrival_clock = Some(ArrivalClock { field: received, map: mapper.map });
    worker.agree_on_launch_time();

    let mut frames = frames.into_iter().peekable();
    for now in (START..START + 300 * MS).step_by(10 * US as usize) {
        // The thread stalls for 150 µs in every 5 ms, which a NIC that times the packets hides.
        if (now - START) % (5 * MS) < 150 * US && now > START {
            continue;
        }
        if (now - START) % (100 * MS) == MS {
            mapper.update(read(now));
            let command = Command::SetNicClock { port: 1, map: mapper.map };
            assert!(setup.channels.command(0, command));
        }
        worker.clock = Clock::stopped_at(now);
        loop {
            let arrived = std::iter::from_fn(|| frames.next_if(|frame| frame.0 + RX_LAG <= now)).take(32);
            let mut burst: Vec<_> = arrived
                .map(|(time, frame)| {
                    let mut packet = pool.copy_of(&frame).unwrap();
                    packet.set_stamp(received, nic_clock(time));
                    packet
                })
                .collect();
            wire.transmit(&mut burst, 32);
            let received = worker.turn(Inputs::All);
            timed.take(now);
            plain.take(now);
            if received == 0 {
                break;
            }
        }
    }

    senders.iter().for_each(|sender| judge(sender, &timed.sent[&sender.port]));
    // The copy on a port that cannot time packets is held back, and shows the stalls.
    let errors = plain.sent[&5001]
        .iter()
        .zip(&timed.sent[&5001])
        .map(|(plain, timed)| plain.time as i64 - timed.time as i64);
    assert_eq!(plain.sent[&5001].len(), timed.sent[&5001].len());
    assert!(errors.clone().all(|error| (-5_000..170_000).contains(&error)) && errors.max() > Some(100_000));
    assert_eq!(worker.streams.egress.counters_of(1).packets_launched_late, 0);
}
