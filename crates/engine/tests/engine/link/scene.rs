//! What is sent, and what the link makes of it.

use jpegxs::synthetic::{Random, Shape};
use xsgate_engine::{Mode, Pacing, Settings};

use crate::gateway::settings;
use crate::judge::MODES;
use crate::sender::*;
use crate::{MS, SECOND, US};

/// In a long scene, nothing but loss that the other leg repairs happens after this time.
pub(super) const CALM_FROM: u64 = 700 * MS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Legs {
    One,
    Pair,
    /// The second is later than the window.
    Stale,
    /// The second is another encoder's, with numbers of its own.
    Mismatched,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    None,
    Loss,
    /// Loss, and bits flipped anywhere, which the checksums show.
    Corruption,
    /// Wrong RTP headers, with no checksum to show them.
    WrongHeaders,
}

/// The choices that a seed makes.
#[derive(Debug)]
pub(super) struct Story {
    pub(super) is_audio: bool,
    pub(super) is_shuffled: bool,
    /// Long enough for the schedule to settle.
    pub(super) is_long: bool,
    pub(super) legs: Legs,
    pub(super) fault: Fault,
    pub(super) rate: &'static str,
    pub(super) wobble: u32,
    pub(super) jitter: u64,
    /// The first picture of the second run, if the sender restarts.
    pub(super) restart: Option<usize>,
    /// For each leg: its transit, and from which picture's time on it has another.
    pub(super) routes: [(u64, usize, u64); 2],
    /// The picture at which the first leg dies.
    pub(super) death: Option<usize>,
}

pub(super) struct Scene {
    pub(super) story: Story,
    pub(super) settings: Settings,
    pub(super) shots: Vec<Shot>,
    /// For each leg, in the order of sending. Their `serial` counts them.
    pub(super) sent: [Vec<Packet>; 2],
    /// In order of time.
    pub(super) arrived: Vec<Packet>,
}

fn pick<T: Copy>(choices: &[T], random: &mut Random) -> T {
    choices[random.below(choices.len())]
}

impl Scene {
    pub(super) fn new(seed: u64) -> Self {
        let random = &mut Random(seed ^ 0x11_4B << 48);
        let (is_audio, is_long) = (random.one_in(6), random.one_in(12));
        let legs = pick(
            &[Legs::One, Legs::One, Legs::Pair, Legs::Pair, Legs::Pair, Legs::Stale, Legs::Mismatched],
            random,
        );
        let window = pick(
            &[MS, 10 * MS, 20 * MS, 120 * MS][usize::from(legs != Legs::One)..4 - usize::from(is_long)],
            random,
        );
        let (interlaced, rate) =
            (random.one_in(2) && !is_audio, pick(&["25", "29.97", "50", "59.94"], random));
        let period = rate.parse::<jpegxs::FrameRate>().unwrap().nanos(1) >> u8::from(interlaced);
        let first_run = 2 * (7 + random.below(12));
        let eventful = if is_long { (CALM_FROM / 2 / period) as usize & !1 } else { first_run };
        let restart = (legs != Legs::Mismatched && random.one_in(2)).then_some(eventful);
        let count = if is_long {
            (4 * SECOND / period) as usize & !1
        } else {
            first_run + 2 * (7 + random.below(12))
        };

        // Routes change near the restart, and by no more than the window covers.
        let jitter = pick(&[1, 900 * US], random);
        let mut route = |base: u64, reach: u64| {
            let transit = base + random.number() % reach;
            let later = if random.one_in(2) { transit } else { base + random.number() % reach };
            (transit, eventful - 3 + random.below(6), later)
        };
        let (far, reach) = ([0, 30 * MS][seed as usize % 2], window + 1 - jitter);
        let routes = match legs {
            Legs::One | Legs::Pair => [route(far, reach), route(far, reach)],
            Legs::Stale => [
                route(far, reach),
                route(far + 2 * window + [10 * MS, 300 * MS, 2 * SECOND][seed as usize % 3], 1),
            ],
            Legs::Mismatched => {
                [route(far, 1), route(far + 3 * MS, 50 * MS)].map(|(transit, at, _)| (transit, at, transit))
            }
        };
        let from = if is_audio { Mode::Codestream } else { pick(&MODES, random) };
        let mut story = Story {
            is_audio,
            is_shuffled: from == Mode::Slice && !is_long && random.one_in(4),
            is_long,
            legs,
            fault: pick(
                &[Fault::None, Fault::Loss, Fault::Loss, Fault::Corruption, Fault::WrongHeaders],
                random,
            ),
            rate,
            wobble: if is_audio { 0 } else { pick(&[0, 0, 5, 90], random) },
            jitter,
            restart,
            routes,
            death: (legs != Legs::One && random.one_in(3)).then(|| 4 + random.below(eventful - 4)),
        };
        if story.fault == Fault::WrongHeaders && legs == Legs::Mismatched {
            story.fault = Fault::Loss;
        }
        // Nothing but its neighbours shows a wrong sequence number in T=0, and disorder hides which those are.
        if story.is_shuffled && story.fault == Fault::WrongHeaders {
            (story.jitter, story.routes) = (1, routes.map(|(transit, at, _)| (transit, at, transit)));
        }
        let leg_count = 1 + usize::from(legs != Legs::One);
        let settings = Settings {
            legs: leg_count,
            reorder_window: window,
            delay: Settings::default_delay(leg_count, window)
                + if legs == Legs::One { window - MS } else { 0 },
            pacing: if is_long { Pacing::Narrow } else { pick(&[Pacing::Off, Pacing::Narrow], random) },
            rate: (story.wobble > 0).then(|| rate.parse().unwrap()),
            ..settings(
                if is_audio { Mode::Passthrough } else { pick(&MODES, random) },
                100 + random.below(if is_long { 100 } else { 1300 }),
            )
        };

        let shots = story.shots(count, interlaced, random);
        let first = story.send(&shots, from, random);
        let second = if legs == Legs::Mismatched {
            story.send_as_another(&shots, from, &first, random)
        } else {
            first.clone()
        };
        let sent = [first, second];
        let mut arrived: Vec<_> =
            (0..leg_count).flat_map(|leg| story.carry(&sent[leg], leg, &shots, random)).collect();
        arrived.sort_by_key(|packet| packet.time);
        Self { story, settings, shots, sent, arrived }
    }
}

impl Story {
    fn shots(&self, count: usize, interlaced: bool, random: &mut Random) -> Vec<Shot> {
        let shape = Shape {
            gives_length: !random.one_in(3),
            tdc_odds: random.below(3),
            false_header_odds: random.below(3),
            ..Shape::video(320 + random.below(200) as u16, 96 + 16 * random.below(4) as u16, 3)
        };
        let mut shots = video(&shape, count, self.rate, interlaced, random.number());
        // The sender is locked to our clock, or not. After a restart its timestamps go on, go back or are anywhere.
        let locked = ((shots[0].start * 9 / 100_000) as u32).wrapping_sub(shots[0].timestamp);
        let origin = pick(&[0, locked], random);
        let jump =
            pick(&[0, 0u32.wrapping_sub(9_411), 0u32.wrapping_sub(200_411), random.number() as u32], random);
        let pause = pick(&[0, 0, 7 * MS, 130 * MS], random);
        for (number, shot) in shots.iter_mut().enumerate() {
            let (jump, pause) =
                if self.restart.is_some_and(|at| number >= at) { (jump, pause) } else { (0, 0) };
            let wobble = random.below(2 * self.wobble as usize + 1) as u32;
            shot.timestamp = shot.timestamp.wrapping_add(origin).wrapping_add(jump).wrapping_add(wobble);
            shot.start += pause;
        }
        shots
    }

    fn send(&self, shots: &[Shot], from: Mode, random: &mut Random) -> Vec<Packet> {
        let (mut all, mut ssrc, mut first_shot) = (Vec::<Packet>::new(), 77, 0);
        let (before, after) = shots.split_at(self.restart.unwrap_or(shots.len()));
        for run in [before, after].into_iter().filter(|run| !run.is_empty()) {
            let mut packets = send(run, from, 100 + random.below(if self.is_long { 60 } else { 700 }));
            if self.is_shuffled {
                shuffle(&mut packets, 1, random);
            }
            // An empty packet has no counters to show a wrong sequence number by, where disorder hides its place.
            let is_blind = self.fault == Fault::WrongHeaders && self.jitter > 1;
            let empty_odds = if self.is_audio || is_blind { 0 } else { pick(&[0, 0, 0, 20], random) };
            let with_empty = |packet: Packet| {
                let empty = random.one_in(empty_odds).then(|| packet.emptied());
                [packet].into_iter().chain(empty)
            };
            let mut packets: Vec<_> = packets.into_iter().flat_map(with_empty).collect();
            // A new sequence number that is near the old one is how a loss looks.
            let last = all.last().map_or(0, |last| last.rtp.sequence);
            number(&mut packets, last.wrapping_add(10_000 + random.below(45_000) as u16));
            for (index, packet) in packets.iter_mut().enumerate() {
                (packet.serial, packet.shot, packet.rtp.ssrc) =
                    (all.len() + index, packet.shot + first_shot, ssrc);
                if self.is_audio {
                    let timestamp = run[0]
                        .timestamp
                        .wrapping_add(12 * index as u32)
                        .wrapping_sub(3000 * first_shot as u32);
                    (packet.rtp.timestamp, packet.rtp.marker) = (timestamp, false);
                    packet.data = packet.serial.to_le_bytes().to_vec();
                    packet.time = run[0].start
                        + (packet.time - run[0].start) / 2
                        + run[0].period * (packet.shot - first_shot) as u64 / 2;
                }
            }
            all.extend(packets);
            (ssrc, first_shot) = (ssrc + random.below(2) as u32, run.len());
        }
        all
    }

    fn send_as_another(
        &self,
        shots: &[Shot],
        from: Mode,
        first: &[Packet],
        random: &mut Random,
    ) -> Vec<Packet> {
        let mut packets =
            if random.one_in(2) || self.is_audio { first.to_vec() } else { self.send(shots, from, random) };
        let offset = pick(&[3, 40, 700, 30_000, 65_000, 65_530], random);
        number(&mut packets, first[0].rtp.sequence.wrapping_add(offset));
        let ssrc = 77 + random.below(2) as u32;
        packets.iter_mut().for_each(|packet| packet.rtp.ssrc = ssrc);
        packets
    }

    /// What arrives on one leg.
    fn carry(&self, sent: &[Packet], leg: usize, shots: &[Shot], random: &mut Random) -> Vec<Packet> {
        let (transit, change, later_transit) = self.routes[leg];
        let lossy = matches!(self.fault, Fault::Loss | Fault::Corruption);
        let loss_odds = if lossy { pick(&[30, 300, 2000], random) } else { 0 };
        let (duplicate_odds, stale_odds) = (pick(&[0, 0, 3, 100], random), pick(&[0, 0, 1000], random));
        let integrity = if self.fault == Fault::WrongHeaders { unchecked() } else { sound() };
        let second_run = sent.partition_point(|packet| self.restart.is_none_or(|at| packet.shot < at));
        let (mut arrived, mut outage, mut last_wrong) = (Vec::new(), 0, 0);
        for (index, packet) in sent.iter().enumerate() {
            if leg == 0 && self.death.is_some_and(|shot| packet.time >= shots[shot].start + 3 * MS) {
                break;
            }
            let is_calm = self.is_long && packet.time > shots[0].start + CALM_FROM;
            let is_repaired = self.legs == Legs::Pair && leg == 0;
            // Which sender has the stream, and whether its checksums are real, is settled by its first packets.
            // A stale leg that brings the lost end of a run is taken to be the live one.
            let ends_run = self.legs == Legs::Stale && leg == 0 && (index..index + 260).contains(&second_run);
            let is_exposed = index > 20 && (!is_calm || is_repaired) && !ends_run;
            // A wrong header can be told by its neighbours only once they are known to be the stream.
            let is_established = self.restart.is_none_or(|at| {
                packet.time < shots[at].start - 130 * MS || packet.time > shots[at].start + 350 * MS
            });
            let transit = if packet.time < shots[change].start { transit } else { later_transit };
            let time = packet.time + transit + random.number() % self.jitter;
            let mut copy = Packet { leg, source: 1 + leg as u8, time, integrity, ..packet.clone() };
            let is_at_restart = self.restart.is_some_and(|at| packet.shot + 1 == at || packet.shot == at);
            if is_exposed && random.one_in(if is_at_restart { loss_odds.min(100) } else { loss_odds }) {
                outage +=
                    if random.one_in(10) && self.legs != Legs::Mismatched { random.below(200) } else { 1 };
            }
            if outage > 0 {
                outage -= 1;
                continue;
            }
            if is_exposed && self.fault == Fault::Corruption && random.one_in(100) {
                let at = random.below(copy.data.len().max(1));
                copy.data.get_mut(at).into_iter().for_each(|byte| *byte ^= 1);
                (copy.is_bad, copy.integrity) = (true, corrupt());
                if random.one_in(2) {
                    flip_header_bit(&mut copy, random);
                }
            } else if is_exposed
                && self.fault == Fault::WrongHeaders
                && is_established
                && (last_wrong + 301..sent.len() - 20).contains(&index)
                && random.one_in(300)
            {
                (copy.is_bad, last_wrong) = (true, index);
                flip_header_bit(&mut copy, random);
            } else if random.one_in(duplicate_odds) {
                arrived.push(Packet {
                    time: packet.time + transit + random.number() % self.jitter,
                    ..copy.clone()
                });
            } else if is_exposed && random.one_in(stale_odds) {
                // A queue somewhere lets go of some old packets again.
                let from = index - 1 - random.below(index.min(3000));
                let old = sent[from..index].iter().take(1 + random.below(150));
                arrived.extend(old.map(|old| Packet {
                    leg,
                    source: copy.source,
                    time,
                    integrity,
                    is_stale: true,
                    ..old.clone()
                }));
            }
            arrived.push(copy);
        }
        arrived
    }
}

fn flip_header_bit(packet: &mut Packet, random: &mut Random) {
    match random.below(4) {
        // A picture's first packet is sent on before the next can show that it is a little off.
        0 if packet.offset == 0 => packet.rtp.timestamp ^= 512 << random.below(23),
        0 => packet.rtp.timestamp ^= 1 << random.below(32),
        1 => packet.rtp.ssrc ^= 4 << random.below(30),
        _ => packet.rtp.sequence ^= 1 << random.below(16),
    }
}
