//! Two gateways and the link between them, on a virtual clock. Every picture that comes out is compared with its source.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use jpegxs::Layout;
use jpegxs::synthetic::{Random, Shape};
use srtp::{Keys, Ledger, Role};
use wire::{Integrity, RtpHeader};
use xsgate_engine::*;

use crate::{MS, SECOND};

const ROOM: usize = 1600;
const START: u64 = 1000 * SECOND;
const PERIOD: u64 = SECOND * 1001 / 60_000;

/// A packet on the link.
#[derive(Clone)]
pub(super) struct Flight {
    pub(super) channel: Channel,
    pub(super) leg: usize,
    /// When it was sent, from the start.
    pub(super) time: u64,
    pub(super) bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Port {
    spare: Vec<Vec<u8>>,
    lent: isize,
    sent: Vec<(Channel, Outgoing<Vec<u8>>)>,
}

impl Io for Port {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.lent += 1;
        Some(self.spare.pop().unwrap_or_else(|| vec![0xEE; ROOM]))
    }

    fn release(&mut self, buffer: Vec<u8>) {
        self.lent -= 1;
        self.spare.push(buffer);
    }

    fn send(&mut self, stream: StreamId, packet: Outgoing<Vec<u8>>) {
        self.send_on(stream, Channel::Media(1), packet);
    }

    fn send_on(&mut self, _: StreamId, channel: Channel, packet: Outgoing<Vec<u8>>) {
        self.sent.push((channel, packet));
    }
}

pub(super) struct Node {
    engine: Engine<Vec<u8>>,
    id: StreamId,
    port: Port,
    pub(super) protection: ProtectionSettings,
    /// The allocations that the engine has made while it ran.
    pub(super) allocations: u64,
    /// The next turn of a worker that always has unread input, and so runs its timers 100 ms late.
    pub(super) busy_turn: Option<u64>,
}

impl Node {
    pub(super) fn new(settings: &Settings, protection: ProtectionSettings) -> Self {
        let mut engine = Engine::new(1 << 20);
        let port = Port { spare: Vec::with_capacity(1 << 17), lent: 0, sent: Vec::with_capacity(1 << 16) };
        let mut node = Self {
            id: engine.add(Stream::new(settings)),
            engine,
            port,
            protection,
            allocations: 0,
            busy_turn: None,
        };
        node.protect();
        node
    }

    /// Applies the protection, as a live change does.
    pub(super) fn protect(&mut self) {
        let (settings, mut ledger) = (&mut self.protection, Ledger::new(None));
        let sides = [
            (Role::Sender, &settings.outputs, &mut settings.sender_session),
            (Role::Receiver, &settings.inputs, &mut settings.receiver_session),
        ];
        for (role, flows, session) in sides.into_iter().filter(|side| side.2.is_none()) {
            let keys: Vec<_> = flows.iter().flat_map(|flow| &flow.keys).collect();
            *session = (!keys.is_empty()).then(|| ledger.session(role, &keys, None).unwrap());
        }
        self.protect_as_it_is();
    }

    pub(super) fn protect_as_it_is(&mut self) {
        self.engine.protect(self.id, &mut Protection::new(&self.protection), &mut self.port);
    }

    pub(super) fn status(&self) -> Status {
        self.engine.status(self.id)
    }

    /// `channel` is the one that the far end sent the packet on.
    pub(super) fn receive(&mut self, channel: Channel, leg: usize, bytes: &[u8], now: u64) {
        let mut buffer = self.port.allocate().unwrap();
        buffer[50..][..bytes.len()].copy_from_slice(bytes);
        let datagram = Datagram { buffer, payload: 50..50 + bytes.len(), source: Ipv4Addr::LOCALHOST };
        let side = match channel {
            Channel::ColumnParity(_) | Channel::RowParity(_) => Some(SideFlow::Parity(leg as u8)),
            Channel::SenderRtcp(_) => Some(SideFlow::SenderRtcp(leg as u8)),
            Channel::ReceiverRtcp(_) => Some(SideFlow::ReceiverRtcp(leg as u8)),
            _ => None,
        };
        self.run(|engine, id, port| match side {
            Some(side) => engine.receive_beside(id, side, datagram, Integrity::UNCHECKED, now, port),
            None => engine.receive(id, leg, datagram, now, port),
        });
    }

    fn advance(&mut self, now: u64) {
        let Some(turn) = &mut self.busy_turn else {
            return self.run(|engine, _, port| engine.advance(now, port));
        };
        *turn = now + MS / 100;
        self.run(|engine, _, port| {
            engine.expire(now - 100 * MS, port);
            engine.depart(now, now..=now, port);
        });
    }

    fn run(&mut self, work: impl FnOnce(&mut Engine<Vec<u8>>, StreamId, &mut Port)) {
        while self.port.spare.len() < 2000 {
            self.port.spare.push(vec![0xEE; ROOM]);
        }
        self.allocations +=
            allocation_counter::measure(|| work(&mut self.engine, self.id, &mut self.port)).count_total;
    }

    fn take_sent(&mut self, mut take: impl FnMut(Channel, &[u8])) {
        for (channel, mut packet) in self.port.sent.drain(..) {
            take(channel, packet.rtp());
            self.port.lent -= 1;
            self.port.spare.push(packet.buffer);
        }
    }
}

/// What a test can choose.
#[derive(Clone)]
pub(super) struct Plan {
    pub(super) flow: FlowProtection,
    /// The one-way time of each leg.
    pub(super) transit: Vec<u64>,
    /// `None` for the default that follows from the protection.
    pub(super) window: Option<u64>,
    pub(super) shape: Shape,
    /// Both gateways pass the packets through, and do not convert them.
    pub(super) is_passthrough: bool,
}

impl Plan {
    /// 1080p59.94 at 3 bits a pixel, over 20 ms each way.
    pub(super) fn hd(fec: Option<Fec>, rist: bool, keys: Option<&Keys>) -> Self {
        let mut flow = FlowProtection::default();
        (flow.fec, flow.rist, flow.keys) = (fec, rist, keys.cloned());
        Self {
            flow,
            transit: vec![20 * MS],
            window: None,
            shape: Shape::video(1920, 1080, 3),
            is_passthrough: false,
        }
    }

    /// As `hd`, but with 720p at a third of the packet rate.
    pub(super) fn small(fec: Option<Fec>, rist: bool, keys: Option<&Keys>) -> Self {
        Self { shape: Shape::video(1280, 720, 2), ..Self::hd(fec, rist, keys) }
    }

    fn settings(&self, mode: Mode, legs: usize) -> Settings {
        let mode = if self.is_passthrough { Mode::Passthrough } else { mode };
        Settings { pacing: Pacing::Narrow, payload_size: 1424, share: 1 << 16, ..Settings::new(mode, legs) }
    }

    pub(super) fn sender(&self) -> Node {
        let outputs = vec![self.flow.clone(); self.transit.len()];
        Node::new(&self.settings(Mode::Slice, 1), ProtectionSettings::new(Vec::new(), outputs, MS))
    }

    pub(super) fn receiver(&self) -> Node {
        let usual = self.settings(Mode::Codestream, self.transit.len());
        let window =
            self.window.unwrap_or(self.flow.default_window(Mode::Slice, None).max(usual.reorder_window));
        let mut protection =
            ProtectionSettings::new(vec![self.flow.clone(); self.transit.len()], Vec::new(), window);
        protection.waits_for_parity = self.window.is_none();
        Node::new(&Settings { reorder_window: window, delay: window + 2 * MS, ..usual }, protection)
    }
}

pub(super) struct Path {
    pub(super) sender: Node,
    pub(super) receiver: Node,
    transit: Vec<u64>,
    /// By leg, towards the receiver and then back.
    under_way: [VecDeque<Flight>; 4],
    pictures: Vec<(Vec<u8>, Layout)>,
    packer: Packer,
    source: VecDeque<(u64, Vec<u8>)>,
    assembler: Assembler,
    pub(super) now: u64,
    pub(super) pictures_sent: u64,
    /// The numbers of the pictures that have come out exactly.
    pub(super) exact: Vec<u64>,
}

impl Path {
    pub(super) fn new(plan: &Plan) -> Self {
        let mut random = Random(1);
        let pictures = (0..7).map(|_| plan.shape.picture(&mut random).bytes);
        let first = RtpHeader { payload_type: 112, sequence: 65_000, ssrc: 77, ..RtpHeader::default() };
        Self {
            sender: plan.sender(),
            receiver: plan.receiver(),
            transit: plan.transit.clone(),
            under_way: Default::default(),
            pictures: pictures.map(|bytes| (bytes.clone(), Layout::of(&bytes).unwrap())).collect(),
            packer: Packer::new(Mode::Codestream, 1400, "60000/1001".parse().unwrap(), false, first),
            source: VecDeque::new(),
            assembler: Assembler::default(),
            now: START,
            pictures_sent: 0,
            exact: Vec::new(),
        }
    }

    /// Sends more pictures. `link` sees each packet, may change it, and says whether it arrives.
    pub(super) fn run(&mut self, pictures: u64, link: &mut impl FnMut(&mut Flight) -> bool) {
        for _ in 0..pictures {
            let (bytes, layout) = &self.pictures[self.pictures_sent as usize % self.pictures.len()];
            let (start, mut packets) = (START + self.pictures_sent * PERIOD, Vec::new());
            self.packer.pack(bytes, layout, |_, packet| packets.push(packet.to_vec()));
            let count = packets.len() as u64;
            self.source.extend((0..).map(|index| start + PERIOD * index / count).zip(packets));
            self.pictures_sent += 1;
            self.run_until(start + PERIOD - 1, link);
        }
    }

    /// Lets all that is under way arrive, and requires that every buffer has come back.
    pub(super) fn finish(&mut self, link: &mut impl FnMut(&mut Flight) -> bool) {
        self.run_until(self.now + 2 * SECOND, link);
        for node in [&mut self.sender, &mut self.receiver] {
            node.engine.end_input(self.now, &mut node.port);
        }
        self.run_until(self.now + SECOND, &mut |_| false);
        assert!([&self.sender, &self.receiver].iter().all(|node| node.engine.next_event().is_none()));
        assert_eq!([self.sender.status().buffers_held, self.receiver.status().buffers_held], [0, 0]);
        assert!(self.exact.is_sorted_by(|one, next| one < next), "a picture is repeated or out of order");
    }

    /// Whether no buffer has been lost. A live change drops the buffers of the old protection uncounted.
    pub(super) fn has_all_buffers(&self) -> bool {
        (self.sender.port.lent, self.receiver.port.lent) == (0, 0)
    }

    fn run_until(&mut self, end: u64, link: &mut impl FnMut(&mut Flight) -> bool) {
        loop {
            let arrival =
                |queue: usize| Some(START + self.under_way[queue].front()?.time + self.transit[queue / 2]);
            let engines =
                [&self.sender, &self.receiver].map(|node| node.busy_turn.or(node.engine.next_event()));
            let times = [0, 1, 2, 3]
                .map(arrival)
                .into_iter()
                .chain([self.source.front().map(|it| it.0)])
                .chain(engines);
            let next = times.enumerate().filter_map(|(event, time)| Some((time?, event))).min();
            let Some((time, event)) = next.filter(|next| next.0 <= end) else { return self.now = end };
            let now = self.now.max(time);
            self.now = now;
            match event {
                0..4 => {
                    let Flight { channel, leg, bytes, .. } = self.under_way[event].pop_front().unwrap();
                    [&mut self.receiver, &mut self.sender][event % 2].receive(channel, leg, &bytes, now);
                }
                4 => self.sender.receive(Channel::Media(1), 0, &self.source.pop_front().unwrap().1, now),
                _ => [&mut self.sender, &mut self.receiver][event - 5].advance(now),
            }
            self.carry(link);
        }
    }

    fn carry(&mut self, link: &mut impl FnMut(&mut Flight) -> bool) {
        let Self { sender, receiver, under_way, assembler, pictures, exact, now, transit, .. } = self;
        let mut launch = |channel, leg: usize, is_back: bool, bytes: &[u8]| {
            let mut flight = Flight { channel, leg, time: *now - START, bytes: bytes.to_vec() };
            link(&mut flight).then(|| under_way[2 * leg + usize::from(is_back)].push_back(flight));
        };
        sender.take_sent(|channel, bytes| {
            use Channel::*;
            let (Media(to) | Resend(to) | ColumnParity(to) | RowParity(to) | SenderRtcp(to)) = channel else {
                panic!()
            };
            (0..transit.len())
                .filter(|leg| to >> leg & 1 == 1)
                .for_each(|leg| launch(channel, leg, false, bytes));
        });
        receiver.take_sent(|channel, bytes| match channel {
            Channel::ReceiverRtcp(leg) => launch(channel, leg.into(), true, bytes),
            _ => {
                let Some(whole) = assembler.push(bytes) else { return };
                let number =
                    (2 * u64::from(RtpHeader::read(bytes.first_chunk().unwrap()).timestamp) + 1) / 3003;
                let source = &pictures[number as usize % pictures.len()];
                assert!(whole.codestream() == &source.0[source.1.soc..], "picture {number} has been changed");
                exact.push(number);
            }
        });
    }

    pub(super) fn pictures_lost(&self) -> u64 {
        self.pictures_sent - self.exact.len() as u64
    }

    /// Requires that every picture has come out exactly and on time, and returns the receiver's counters.
    #[track_caller]
    pub(super) fn assert_perfect(&self) -> Counters {
        let counters = self.receiver.status().counters;
        assert_eq!(
            (self.pictures_lost(), counters.packets_lost, counters.restarts),
            (0, 0, 0),
            "{counters:?}"
        );
        assert_eq!((self.sender.allocations, self.receiver.allocations), (0, 0));
        counters
    }
}

/// Loses packets in bursts of random length (the Gilbert model).
pub(super) struct Bursts {
    random: Random,
    /// In millionths.
    share: usize,
    mean_length: usize,
    is_losing: bool,
}

impl Bursts {
    pub(super) fn new(percent: f64, mean_length: usize, seed: u64) -> Self {
        Self { random: Random(seed), share: (percent * 1e4) as usize, mean_length, is_losing: false }
    }

    pub(super) fn loses(&mut self) -> bool {
        self.is_losing = match self.is_losing {
            true => !self.random.one_in(self.mean_length),
            false => self.random.below((1_000_000 - self.share) * self.mean_length) < self.share,
        };
        self.is_losing
    }
}

/// A link that loses in bursts both ways, and on each leg by itself.
pub(super) fn lossy(percent: f64, mean_length: usize, seed: u64) -> impl FnMut(&mut Flight) -> bool {
    let mut ways = [0, 1, 2, 3].map(|way| Bursts::new(percent, mean_length, 4 * seed + way + 1));
    // Nothing shows that the first or last packets of a stream are missing.
    move |flight| {
        let is_back = matches!(flight.channel, Channel::ReceiverRtcp(_));
        !ways[2 * flight.leg + usize::from(is_back)].loses() || flight.time < 5 * MS
    }
}

/// Runs about so many packets over `link`, and a few more pictures over a link that loses no media.
pub(super) fn carry(plan: &Plan, packets: u64, link: &mut impl FnMut(&mut Flight) -> bool) -> Path {
    let mut path = Path::new(plan);
    while path.sender.status().counters.packets_out < packets {
        path.run(1, link);
    }
    let mut calm = |flight: &mut Flight| link(flight) || matches!(flight.channel, Channel::Media(_));
    // An unfinished matrix has no parity.
    path.run(2 + plan.flow.parity_buffers() as u64 / 1000, &mut calm);
    path.finish(&mut calm);
    assert!(path.has_all_buffers());
    path
}
