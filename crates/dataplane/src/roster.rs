//! Which streams the workers carry, and how they get from one set of streams to another.
//!
//! A change is first seated, which may refuse it and alters nothing, and then carried out, which cannot fail.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use anyhow::{Context, ensure};
use config::{Config, MAX_STREAMS, Stream};
use dpdk::FlowRule;
use engine::{Nanos, Settings, Status};

use crate::flows::{FlowTable, Rule, SLOTS, Target};
use crate::plant::{Carrier, Plant, Post};
use crate::setup::{Loads, OpenPort, Purse, control_flows, destination, port_named, sums_data};
use crate::worker::Command;
use crate::{InputReport, OutputReport, Report, StreamReport};

/// A stream's worker, and its settings with its part of that worker's buffers.
#[derive(Clone)]
pub(crate) struct Seat {
    pub(crate) worker: usize,
    pub(crate) settings: Settings,
}

/// Where a stream was in the list before a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    New,
    Changed(usize),
    Same(usize),
}

impl Origin {
    fn index(self) -> Option<usize> {
        match self {
            Self::New => None,
            Self::Changed(index) | Self::Same(index) => Some(index),
        }
    }
}

/// Brings a list that has an item for each stream through a change. `make` is given the index of each stream that
/// is not the same, and its old item if it had one.
pub(crate) fn carry_over<T>(
    list: &mut Vec<T>,
    origins: &[Origin],
    mut make: impl FnMut(usize, Option<T>) -> T,
) {
    let mut old: Vec<_> = list.drain(..).map(Some).collect();
    for (index, &origin) in origins.iter().enumerate() {
        list.push(match (origin, origin.index().and_then(|before| old[before].take())) {
            (Origin::Same(_), Some(item)) => item,
            (_, item) => make(index, item),
        });
    }
}

struct Member {
    seat: Seat,
    slot: usize,
    serial: u64,
    /// Each with its port.
    rules: Vec<(usize, FlowRule)>,
}

pub(crate) struct Roster {
    pub(crate) config: Arc<Config>,
    /// By stream.
    members: Vec<Member>,
    by_serial: HashMap<u64, usize>,
    by_slot: Vec<Option<usize>>,
    /// By worker.
    purses: Vec<Purse>,
    /// Longest unused first. Workers learn of new flows last, and a packet that they find by the old ones must
    /// not meet another stream; for the same reason, a stream gets another slot with new inputs.
    free_slots: VecDeque<usize>,
    next_serial: u64,
}

/// All that a change touches.
pub(crate) struct Works<'a> {
    pub(crate) ports: &'a mut [OpenPort],
    pub(crate) post: &'a mut Post,
    pub(crate) plant: &'a mut Plant,
    pub(crate) report: &'a mut Report,
    pub(crate) now: Nanos,
}

fn listens_alike(old: &Stream, new: &Stream) -> bool {
    let flows = |stream: &Stream| -> Vec<_> {
        stream.inputs.iter().map(|input| (input.port.clone(), input.address, input.source)).collect()
    };
    flows(old) == flows(new)
}

/// Whether the engine's state is still good for `new`, so that a change of outputs costs no packet.
fn converts_alike(old: &Stream, new: &Stream) -> bool {
    old.settings() == new.settings() && listens_alike(old, new)
}

impl Roster {
    /// With no streams yet.
    pub(crate) fn new(config: &Config, purses: Vec<Purse>) -> Self {
        let mut config = config.clone();
        config.streams.clear();
        Self {
            config: Arc::new(config),
            members: Vec::new(),
            by_serial: HashMap::new(),
            by_slot: vec![None; SLOTS],
            purses,
            free_slots: (0..SLOTS).collect(),
            next_serial: 0,
        }
    }

    pub(crate) fn index_of_serial(&self, serial: u64) -> Option<usize> {
        self.by_serial.get(&serial).copied()
    }

    pub(crate) fn index_of_slot(&self, slot: usize) -> Option<usize> {
        self.by_slot[slot]
    }

    pub(crate) fn origins(&self, config: &Config) -> Vec<Origin> {
        let old = &self.config.streams;
        let by_name: HashMap<_, _> = old.iter().map(|stream| &stream.name).zip(0..).collect();
        let origin = |stream: &Stream| match by_name.get(&stream.name) {
            None => Origin::New,
            Some(&index) if old[index] == *stream => Origin::Same(index),
            Some(&index) => Origin::Changed(index),
        };
        config.streams.iter().map(origin).collect()
    }

    /// A stream stays on its worker.
    pub(crate) fn seat(&self, config: &Config, ports: &[OpenPort]) -> anyhow::Result<Vec<Seat>> {
        ensure!(config.streams.len() <= MAX_STREAMS, "a gateway carries at most {MAX_STREAMS} streams");
        let (origins, mut loads) = (self.origins(config), Loads::new(self.purses.len(), &config.streams));
        let old_seat = |origin: &Origin| origin.index().map(|index| &self.members[index].seat);
        for (stream, origin) in config.streams.iter().zip(&origins) {
            old_seat(origin).inspect(|old| loads.add(old.worker, stream));
        }
        let (mut wishes, mut counts) = (Vec::new(), vec![0; self.purses.len()]);
        for (stream, origin) in config.streams.iter().zip(&origins) {
            if !matches!(origin, Origin::Same(_)) {
                check_ports(config, stream, ports).with_context(|| named(stream))?;
            }
            let (old, home) =
                (old_seat(origin), ports[port_named(config, &stream.inputs[0].port)].only_reader());
            let worker = old.map_or_else(|| loads.place(stream, home), |old| old.worker);
            counts[worker] += 1;
            let needs_the_same = origin
                .index()
                .is_some_and(|index| self.config.streams[index].settings() == stream.settings());
            wishes.push((stream, worker, old.map(|old| &old.settings), needs_the_same));
        }
        let mut deals: Vec<_> =
            self.purses.iter().zip(counts).map(|(purse, count)| purse.deal(count)).collect();
        for &(stream, worker, old, needs_the_same) in &wishes {
            match old {
                Some(old) if needs_the_same => deals[worker].keep(old),
                _ => deals[worker].expect(stream, old),
            }
        }
        let seat = |(stream, worker, old, needs_the_same): (&Stream, usize, Option<&Settings>, bool)| {
            let settings = match old {
                Some(old) if needs_the_same => old.clone(),
                _ => deals[worker].admit(stream, old).with_context(|| named(stream))?,
            };
            Ok(Seat { worker, settings })
        };
        wishes.into_iter().map(seat).collect()
    }

    /// `seats` has one for each stream. The workers' queues must have room for the commands.
    pub(crate) fn carry_out(&mut self, config: Config, seats: Vec<Seat>, works: Works) {
        let Works { ports, post, plant, report, now } = works;
        let (origins, old_config) = (self.origins(&config), self.config.clone());
        let staying: HashSet<_> = origins.iter().filter_map(|origin| origin.index()).collect();
        plant.bid_farewell(|index| !staying.contains(&index), post, report, now);
        for (_, member) in self.members.iter().enumerate().filter(|(index, _)| !staying.contains(index)) {
            post.command(member.seat.worker, Command::RemoveStream { slot: member.slot });
            self.free_slots.push_back(member.slot);
        }
        plant.change(&config, &origins, now);
        open_outputs(&config, ports, post);

        let (mut members, mut orders) = (std::mem::take(&mut self.members), Vec::new());
        carry_over(&mut members, &origins, |index, old| {
            let (stream, mut seat) = (&config.streams[index], seats[index].clone());
            let before = origins[index].index().map(|before| &old_config.streams[before]);
            let former_slot = old.as_ref().map(|old| old.slot);
            let kept_slot =
                former_slot.filter(|_| before.is_some_and(|before| listens_alike(before, stream)));
            let slot = kept_slot.unwrap_or_else(|| self.take_slot(former_slot));
            let old = old.filter(|_| before.is_some_and(|before| converts_alike(before, stream)));
            // Summing with the copy only saves time, so a stream that runs on is left as it is.
            if old.is_none() {
                seat.settings.sums_data =
                    stream.outputs.iter().any(|output| sums_data(&config, output, ports));
            }
            let destinations = stream.outputs.iter().enumerate().map(|(number, output)| {
                let mut destination =
                    destination(&config, output, plant.facts(), ports, plant.mac_of(index, number));
                destination.formerly =
                    before.and_then(|before| before.outputs.iter().position(|old| old == output));
                destination
            });
            self.next_serial += 1;
            let mut state = old.is_none().then(|| engine::Stream::new(&seat.settings));
            if stream.inputs.iter().any(|input| plant.facts()[port_named(&config, &input.port)].replay) {
                state.iter_mut().for_each(|state| state.expect_replay());
            }
            let (serial, destinations) = (self.next_serial, destinations.collect());
            orders.push((
                seat.worker,
                Command::SetStream { slot, former_slot, serial, stream: state, destinations },
            ));
            let steer = |input: &config::Input| {
                let port = port_named(&config, &input.port);
                Some((port, ports[port].steer(input, seat.worker)?))
            };
            let rules = old.map_or_else(|| stream.inputs.iter().filter_map(steer).collect(), |old| old.rules);
            Member { seat, slot, serial, rules }
        });
        (self.members, self.config) = (members, Arc::new(config));
        self.index(post);
        self.tell_workers(orders, ports, post, plant);
        self.describe(&origins, ports, plant, report);
    }

    fn take_slot(&mut self, former: Option<usize>) -> usize {
        self.free_slots.extend(former);
        self.free_slots.pop_front().expect("no more streams are seated than there are slots")
    }

    fn index(&mut self, post: &mut Post) {
        self.by_serial = self.members.iter().map(|member| member.serial).zip(0..).collect();
        self.by_slot.fill(None);
        self.members.iter().zip(0..).for_each(|(member, index)| self.by_slot[member.slot] = Some(index));
        post.carriers = self
            .members
            .iter()
            .map(|member| Carrier { worker: member.seat.worker, slot: member.slot })
            .collect();
    }

    /// Gives them their `orders`, their reserves, the table that finds the streams, and the ports that are now
    /// read. All go together, since a stream in a new slot receives nothing until the table comes.
    fn tell_workers(
        &self,
        orders: Vec<(usize, Command)>,
        ports: &mut [OpenPort],
        post: &Post,
        plant: &Plant,
    ) {
        let (config, mut rules) = (&*self.config, Vec::new());
        for (stream, Member { seat, slot, .. }) in config.streams.iter().zip(&self.members) {
            rules.extend(stream.inputs.iter().zip(0..).filter(|(input, _)| input.enabled).map(
                |(input, leg)| Rule {
                    port: port_named(config, &input.port),
                    destination: input.address.0,
                    source: input.source,
                    target: Target { worker: seat.worker as u16, slot: *slot as u16, leg },
                },
            ));
        }
        let read: HashSet<_> = rules.iter().map(|rule| rule.port).collect();
        // After the streams' own, which come first where an address is both.
        let control = |(port, destination)| Rule { port, destination, source: None, target: Target::RTCP };
        rules.extend(control_flows(config, plant.facts()).into_iter().map(control));
        let flows = Arc::new(FlowTable::new(&rules));
        for (worker, order) in orders {
            post.command(worker, order);
        }
        for (worker, purse) in self.purses.iter().enumerate() {
            let seats = self.members.iter().map(|member| &member.seat).filter(|seat| seat.worker == worker);
            post.command(
                worker,
                Command::SetReserve(purse.reserve(seats.map(|seat| seat.settings.share).sum())),
            );
            post.command(worker, Command::SetFlows(flows.clone()));
        }
        for (worker, source) in read.into_iter().flat_map(|port| ports[port].take_sources()) {
            post.command(worker, Command::AddSource(Box::new(Some(source))));
        }
    }

    fn describe(&self, origins: &[Origin], ports: &mut [OpenPort], plant: &Plant, report: &mut Report) {
        carry_over(&mut report.streams, origins, |index, old| {
            let stream = &self.config.streams[index];
            let output = |(number, output)| OutputReport::new(output, plant.mac_of(index, number));
            // What was known of another input is not true of this one.
            let status = |old: &StreamReport| match converts_alike(&old.config, stream) {
                true => old.status,
                false => Status { format: None, schedule: None, rtp: None, input_ssrc: None, ..old.status },
            };
            StreamReport {
                name: stream.name.clone(),
                core: report.workers[self.members[index].seat.worker].core,
                mode: stream.mode,
                inputs: stream.inputs.iter().map(InputReport::from).collect(),
                outputs: stream.outputs.iter().enumerate().map(output).collect(),
                status: old.as_ref().map(status).unwrap_or_default(),
                rates: old.map(|old| old.rates).unwrap_or_default(),
                latency_ns: None,
                alarms: Vec::new(),
                config: Arc::new(stream.clone()),
                description: None,
            }
        });
        for (index, (open, port)) in ports.iter_mut().zip(&mut report.ports).enumerate() {
            open.receive_groups(&self.config, port);
            port.steered_flows =
                self.members.iter().flat_map(|member| &member.rules).filter(|rule| rule.0 == index).count();
        }
    }
}

fn named(stream: &Stream) -> String {
    format!("stream `{}`", stream.name)
}

fn check_ports(config: &Config, stream: &Stream, ports: &[OpenPort]) -> anyhow::Result<()> {
    let port = |name: &str| &ports[port_named(config, name)];
    for name in stream.inputs.iter().map(|input| &input.port) {
        port(name).check_can_receive().with_context(|| format!("port `{name}`"))?;
    }
    for name in stream.outputs.iter().map(|output| &output.port) {
        port(name).check_can_send(stream.needed_mtu()).with_context(|| format!("port `{name}`"))?;
    }
    Ok(())
}

fn open_outputs(config: &Config, ports: &mut [OpenPort], post: &Post) {
    for output in config.streams.iter().flat_map(|stream| &stream.outputs) {
        let port = port_named(config, &output.port);
        for (worker, exit) in ports[port].take_exits() {
            post.command(worker, Command::OpenOutlet { port, exit });
        }
    }
}
