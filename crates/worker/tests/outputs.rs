//! A real worker on a virtual clock, whose stream's outputs change while paced packets wait.

use std::path::Path;

use config::Config;
use dpdk::{Clock, Mbuf};
use engine::{Assembler, Mode, Nanos, Packer};
use jpegxs::Layout;
use jpegxs::synthetic::{Random, Shape};
use wire::{Checksums, HeaderTemplate, Integrity, Mac, Route, RtpHeader, Udp};
use xsgate_worker::{Destination, FlowTable, Rule, Setup, StreamSlot, Worker};

const MS: Nanos = 1_000_000;
const PERIOD: Nanos = 20 * MS;
const NEXT_HOP: Mac = Mac([2; 6]);
const CONFIG: &str = "
dpdk.hugepages = 'off'
port = [
  { name = 'in', device = 'net_ring0' },
  { name = 'red', device = 'net_ring1' },
  { name = 'blue', device = 'net_ring2' },
]
[[stream]]
name = 'cam'
mode = 'slice'
delay = '12ms'
input = [{ port = 'in', address = '239.1.1.1:5000' }]
output = [{ port = 'red', address = '239.1.1.1:1' }, { port = 'blue', address = '239.1.1.1:2' }]
";

/// The port, the UDP port, the VLAN, and whether the worker computes the UDP checksum.
type Output = (usize, u16, Option<u16>, bool);

enum Change {
    Outputs(&'static [Output]),
    /// The first output's next hop has a new MAC address.
    NextHop,
    BlueLink(bool),
}

/// One change in each picture, and whether payloads are shared after it.
const CHANGES: [(Change, bool); 12] = [
    (Change::Outputs(&[(1, 10, None, false)]), false),
    (Change::Outputs(&[(2, 11, Some(7), false)]), false),
    (Change::NextHop, false),
    (Change::Outputs(&[(1, 12, None, true)]), false),
    (Change::Outputs(&[(1, 13, None, false), (2, 14, Some(8), false)]), true),
    (Change::BlueLink(false), false),
    (Change::BlueLink(true), true),
    (Change::NextHop, true),
    (Change::Outputs(&[(1, 15, Some(9), false), (1, 16, None, false), (2, 17, None, false)]), true),
    (Change::Outputs(&[(1, 18, None, false), (2, 19, None, true)]), false),
    (Change::Outputs(&[(2, 20, Some(5), true)]), false),
    (Change::Outputs(&[(1, 21, None, false)]), false),
];

fn route(udp_port: u16, vlan: Option<u16>) -> Route {
    let (source, mac) = ("192.0.2.1:1".parse().unwrap(), Mac::default());
    let destination = format!("239.1.1.1:{udp_port}").parse().unwrap();
    Route { source_mac: mac, destination_mac: mac, source, destination, vlan, dscp: 0, ttl: 1 }
}

fn destination(&(port, udp_port, vlan, sums_udp): &Output) -> Destination {
    let headers = HeaderTemplate::new(&route(udp_port, vlan));
    let mut destination = Destination::new(port, headers, Checksums::Software, true);
    destination.sums_udp = sums_udp;
    destination
}

/// Checks a packet's headers, and returns its RTP packet.
fn rtp_of(packet: &Mbuf, &(_, udp_port, vlan, sums_udp): &Output, mac: Mac) -> Vec<u8> {
    let frame = Vec::from_iter(packet.segments()).concat();
    let udp = Udp::parse(&frame).unwrap();
    assert_eq!((udp.destination.port(), udp.vlan, udp.destination_mac), (udp_port, vlan, mac));
    assert_eq!((udp.payload.end, packet.packet_len()), (frame.len(), frame.len()));
    let right = Integrity::IPV4_RIGHT | if sums_udp { Integrity::UDP_RIGHT } else { 0 };
    assert_eq!(Integrity::of(&frame, udp.payload.clone()).bits(), Integrity::UNCHECKED.bits() | right);
    frame[udp.payload].to_vec()
}

fn change(
    stream: Option<Box<engine::Stream<xsgate_worker::Packet>>>,
    outputs: &[Output],
) -> Box<xsgate_worker::StreamChange> {
    let none = engine::Protection::new(&engine::ProtectionSettings::new(Vec::new(), Vec::new(), 0));
    xsgate_worker::StreamChange::new(stream, none, outputs.iter().map(destination).collect(), Box::default())
}

#[test]
fn every_packet_leaves_with_the_headers_of_the_outputs_that_the_stream_has_by_then() {
    let config = Config::parse(CONFIG, Path::new("test.toml")).unwrap();
    let mut setup = Setup::open(&config, &[]).unwrap();
    let (slot, init) = (StreamSlot::new(0, 0), setup.workers.pop().unwrap());
    let (pool, mut wire) = (init.pool, setup.ports[0].idle_tx.pop().unwrap());
    let mut sinks = [1, 2].map(|port| setup.ports[port].idle_rx.pop().unwrap());
    let (channels, stream) = (&setup.channels, &config.streams[0]);
    let mut outputs: &[Output] = &[(1, 9, None, false)];
    let state = engine::Stream::new(&stream.settings());
    channels.set_stream(slot, None, 0, change(Some(state), outputs));
    channels.set_flows(FlowTable::new(&[Rule::for_input(0, &stream.inputs[0], slot, 0)]).into());
    let mut worker = Worker::new(init);

    let picture = Shape::video(1280, 720, 2).picture(&mut Random(1)).bytes;
    let mut packer = Packer::new(Mode::Codestream, 1400, "50".parse().unwrap(), false, RtpHeader::default());
    let (mut macs, mut blue_is_up, mut is_shared) = ([Mac::default(); 3], true, false);
    let (mut assembler, mut exact, mut sent) =
        (Assembler::default(), 0, [(); 2].map(|()| Vec::with_capacity(256)));
    for number in 0..=CHANGES.len() {
        let mut frames = Vec::new();
        let layout = Layout::of(&picture).unwrap();
        packer.pack(&picture, &layout, |_, packet| frames.push(route(5000, None).frame(packet)));
        for (step, time) in (0..1000).map(|step| (step, number as u64 * PERIOD + step as u64 * PERIOD / 1000))
        {
            worker.set_clock(Clock::stopped_at(time + 1000 * MS));
            let mut burst = Vec::from_iter(frames.get(step).map(|frame| pool.copy_of(frame).unwrap()));
            wire.transmit(&mut burst, 1);
            // The worker takes commands at each whole millisecond, after it has sent what is due.
            let change = CHANGES.get(number).filter(|_| step == 750);
            match change.map(|change| &change.0) {
                Some(Change::Outputs(new)) => {
                    channels.set_stream(slot, Some(0), 0, self::change(None, new));
                }
                Some(Change::NextHop) => assert!(channels.set_output(slot, 0, Some(NEXT_HOP))),
                Some(&Change::BlueLink(up)) => assert!(channels.set_link(2, up)),
                None => {}
            }
            worker.poll();

            for (sink, sent) in sinks.iter_mut().zip(&mut sent) {
                sink.receive(sent);
            }
            while sent.iter().any(|sent| !sent.is_empty()) {
                let routed = outputs.iter().zip(macs).filter(|(output, _)| output.0 == 1 || blue_is_up);
                let copies = Vec::from_iter(routed.map(|(output, mac)| {
                    let packet = sent[output.0 - 1].remove(0);
                    (rtp_of(&packet, output, mac), packet.segments().nth(1).map(<[u8]>::as_ptr))
                }));
                assert!(copies.iter().all(|copy| *copy == copies[0]) && copies[0].1.is_some() == is_shared);
                exact +=
                    usize::from(assembler.push(&copies[0].0).is_some_and(|whole| whole.segment == picture));
            }

            match change.map(|change| &change.0) {
                Some(Change::Outputs(new)) => (outputs, macs) = (new, Default::default()),
                Some(Change::NextHop) => macs[0] = NEXT_HOP,
                Some(&Change::BlueLink(up)) => blue_is_up = up,
                None => {}
            }
            is_shared = change.map_or(is_shared, |change| change.1);
        }
    }
    assert_eq!(exact, CHANGES.len());
    drop(worker);
    assert_eq!(pool.in_use(), 0);
}
