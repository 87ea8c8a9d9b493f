//! Which streams the workers carry, and the commands that take them from one set of streams to another.
//!
//! A change has passed admission before it comes here, so nothing here can fail.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use config::{Config, Stream};
use engine::{FIRST_BACKUP_LEG, Protection, Settings, Status};
use model::{InputReport, OutputReport, Report, StreamReport};
use worker::{
    FlowTable, OpenPort, Rule, SLOTS, StreamChange, StreamSlot, WantedFlow, WorkerChannels, port_named,
};

use crate::admission::Assignment;
use crate::host::HostStack;
use crate::origin::{Origin, carry_over};
use crate::routes::{cname, control_flows, destination, ptp_flows, return_path, side_inputs};
use crate::rtp_identity::RtpIdentity;
use crate::srtp_sessions::Sessions;

struct Entry {
    slot: StreamSlot,
    /// Tells the stream's updates from those of the slot's earlier streams.
    serial: u64,
    /// The share of buffers that the worker has been told.
    share: usize,
    identity: RtpIdentity,
}

/// A stream that a change adds or alters, ready to be sent to its worker.
struct Prepared {
    index: usize,
    former_slot: Option<usize>,
    change: Box<StreamChange>,
}

/// What has been decided for each stream of a change.
#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    pub(crate) origins: &'a [Origin],
    pub(crate) assignment: &'a Assignment,
    pub(crate) sessions: &'a [Sessions],
}

pub(crate) struct StreamTable {
    pub(crate) config: Arc<Config>,
    /// By stream.
    entries: Vec<Entry>,
    by_serial: HashMap<u64, usize>,
    by_slot: Vec<Option<usize>>,
    /// The slot that has been unused longest comes first. Workers learn of new flows last, and a packet that they find
    /// by an old flow must not meet another stream. For the same reason, a stream with new inputs gets another slot.
    free_slots: VecDeque<usize>,
    next_serial: u64,
}

fn has_same_inputs(old: &Stream, new: &Stream) -> bool {
    let flows = |stream: &Stream| -> Vec<_> {
        stream.legs().map(|(input, leg)| (leg, input.port.clone(), input.address, input.source)).collect()
    };
    flows(old) == flows(new)
}

/// Whether the engine's state is still good for `new`, so that a change of outputs costs no packet.
fn can_run_on(old: &Stream, new: &Stream) -> bool {
    (old.settings(), old.continuity()) == (new.settings(), new.continuity()) && has_same_inputs(old, new)
}

impl StreamTable {
    /// A table for a gateway with the ports of `config`, and no streams yet.
    pub(crate) fn new(config: &Config) -> Self {
        let mut config = config.clone();
        config.streams.clear();
        Self {
            config: Arc::new(config),
            entries: Vec::new(),
            by_serial: HashMap::new(),
            by_slot: vec![None; SLOTS],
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

    /// Where each stream is carried.
    pub(crate) fn slots(&self) -> impl Iterator<Item = StreamSlot> {
        self.entries.iter().map(|entry| entry.slot)
    }

    /// By stream: the payload type that an SDP has given out.
    pub(crate) fn kept_payload_types(&self) -> impl Iterator<Item = Option<u8>> {
        self.entries.iter().map(|entry| entry.identity.payload_type)
    }

    /// Keeps the stream with this index to a payload type that an SDP has given out, unless it has one already.
    pub(crate) fn keep_payload_type(&mut self, index: usize, payload_type: u8, channels: &WorkerChannels) {
        let Entry { slot, identity, .. } = &mut self.entries[index];
        if identity.can_keep_payload_type(&self.config.streams[index])
            && channels.set_payload_type(*slot, payload_type)
        {
            identity.payload_type = Some(payload_type);
        }
    }

    /// Gives the workers the streams of `config`. `host` must have been changed to them already.
    pub(crate) fn apply(
        &mut self,
        config: Config,
        change: Change,
        ports: &mut [OpenPort],
        host: &HostStack,
        channels: &WorkerChannels,
    ) {
        let Change { origins, assignment, .. } = change;
        let staying: HashSet<_> = origins.iter().filter_map(|origin| origin.index()).collect();
        for (_, entry) in self.entries.iter().enumerate().filter(|(index, _)| !staying.contains(index)) {
            channels.remove_stream(entry.slot);
            self.free_slots.push_back(entry.slot.slot);
        }
        for port in config.streams.iter().flat_map(Stream::sending_ports) {
            ports[port_named(&config, port)].start_sending(channels);
        }
        let prepared = self.prepare(&config, change, ports, host);
        let flows = Arc::new(FlowTable::new(&self.flow_rules(&config, host)));

        // These go without a pause, since a stream in a new slot receives nothing until the flows come.
        for Prepared { index, former_slot, change } in prepared {
            let Entry { slot, serial, identity, .. } = self.entries[index];
            channels.set_stream(slot, former_slot, serial, change);
            if let Some(payload_type) = identity.payload_type {
                channels.set_payload_type(slot, payload_type);
            }
        }
        for (worker, &buffers) in assignment.shared_buffers.iter().enumerate() {
            channels.set_shared_buffers(worker, buffers);
        }
        channels.set_flows(flows);

        for (entry, settings) in self.entries.iter_mut().zip(&assignment.settings) {
            if std::mem::replace(&mut entry.share, settings.share) != settings.share {
                channels.set_share(entry.slot, settings.share);
            }
        }
        for input in config.streams.iter().flat_map(Stream::all_inputs).filter(|input| input.enabled) {
            ports[port_named(&config, &input.port)].start_receiving(channels);
        }
        for flow in config.streams.iter().flat_map(|stream| side_inputs(&config, stream, host.facts())) {
            ports[flow.port].start_receiving(channels);
        }
        self.config = Arc::new(config);
    }

    /// Makes an entry for every stream, and allocates all that the workers will need for the new and changed ones.
    fn prepare(
        &mut self,
        config: &Config,
        Change { origins, assignment, sessions }: Change,
        ports: &[OpenPort],
        host: &HostStack,
    ) -> Vec<Prepared> {
        let (mut entries, old_config, mut prepared) =
            (std::mem::take(&mut self.entries), self.config.clone(), Vec::new());
        carry_over(&mut entries, origins, |index, old| {
            let (stream, worker) = (&config.streams[index], assignment.workers[index]);
            let before = origins[index].index().map(|before| &old_config.streams[before]);
            let former_slot = old.as_ref().map(|old| old.slot.slot);
            let kept_slot =
                former_slot.filter(|_| before.is_some_and(|before| has_same_inputs(before, stream)));
            let slot = StreamSlot::new(worker, kept_slot.unwrap_or_else(|| self.take_slot(former_slot)));
            let identity = RtpIdentity::of(stream, before.zip(old.as_ref().map(|old| old.identity)));
            let running = old.filter(|_| before.is_some_and(|before| can_run_on(before, stream)));

            let settings = &identity.applied_to(&assignment.settings[index]);
            let state =
                running.is_none().then(|| new_state(config, stream, kept_slot.is_some(), settings, ports));
            let change = stream_change(config, index, before, state, &sessions[index], host);
            prepared.push(Prepared { index, former_slot, change });

            let share = running.map_or(settings.share, |running| running.share);
            self.next_serial += 1;
            Entry { slot, serial: self.next_serial, share, identity }
        });
        self.by_serial = entries.iter().map(|entry| entry.serial).zip(0..).collect();
        self.by_slot.fill(None);
        entries.iter().zip(0..).for_each(|(entry, index)| self.by_slot[entry.slot.slot] = Some(index));
        self.entries = entries;
        prepared
    }

    fn take_slot(&mut self, former: Option<usize>) -> usize {
        self.free_slots.extend(former);
        self.free_slots.pop_front().expect("no more streams are admitted than there are slots")
    }

    fn flow_rules(&self, config: &Config, host: &HostStack) -> Vec<Rule> {
        let mut rules = Vec::new();
        for (stream, slot) in config.streams.iter().zip(self.slots()) {
            let inputs = stream.legs().filter(|(input, _)| input.enabled);
            rules.extend(
                inputs.map(|(input, leg)| Rule::for_input(port_named(config, &input.port), input, slot, leg)),
            );
        }
        // Media comes first, so that it wins where an address has two uses.
        for (stream, slot) in config.streams.iter().zip(self.slots()) {
            let flows = side_inputs(config, stream, host.facts()).into_iter();
            rules.extend(
                flows.map(|flow| Rule::beside(flow.port, flow.destination, flow.source, slot, flow.kind)),
            );
        }
        rules.extend(
            control_flows(config, host.facts()).into_iter().map(|(port, flow)| Rule::for_rtcp(port, flow)),
        );
        rules
    }

    /// Has each port's device receive the flows of the streams that there are now.
    pub(crate) fn receive_flows(&self, ports: &mut [OpenPort], host: &HostStack, report: &mut Report) {
        let (config, mut flows) = (&*self.config, vec![Vec::new(); ports.len()]);
        for (stream, slot) in config.streams.iter().zip(self.slots()) {
            for input in stream.all_inputs().filter(|input| input.enabled) {
                flows[port_named(config, &input.port)].push(WantedFlow::for_input(input, slot.worker));
            }
            for flow in side_inputs(config, stream, host.facts()) {
                flows[flow.port].push(WantedFlow::beside(flow.destination, flow.source, slot.worker));
            }
        }
        for (port, flow) in control_flows(config, host.facts()) {
            flows[port].push(WantedFlow::to(flow));
        }
        if let Some(port) = config.ptp_port() {
            flows[port].extend(ptp_flows(&host.facts()[port]).map(WantedFlow::to));
        }
        for ((port, flows), report) in ports.iter_mut().zip(flows).zip(&mut report.ports) {
            port.receive_flows(&flows, report);
        }
    }

    /// Brings the report's streams through the change that has just been applied.
    pub(crate) fn report(&self, origins: &[Origin], host: &HostStack, report: &mut Report) {
        carry_over(&mut report.streams, origins, |index, old| {
            let stream = &self.config.streams[index];
            let output = |(number, output)| {
                let mut report = OutputReport::new(output, host.mac_of(index, number));
                // An output that stays keeps its count, as it does in the worker.
                let former = old
                    .as_ref()
                    .and_then(|old| old.outputs.get(old.config.outputs.iter().position(|it| it == output)?));
                report.packets_dropped = former.map_or(0, |former| former.packets_dropped);
                report
            };
            let input = |input| {
                let mut report = InputReport::from(input);
                report.carries =
                    stream.description.as_ref().map(|it| format!("{}/{}", it.media, it.encoding));
                report
            };
            // What was known of another input is not true of this one.
            let status = |old: &StreamReport| match can_run_on(&old.config, stream) {
                true => old.status,
                false => Status { format: None, schedule: None, rtp: None, input_ssrc: None, ..old.status },
            };
            StreamReport {
                name: stream.name.clone(),
                core: report.workers[self.entries[index].slot.worker].core,
                mode: stream.mode,
                inputs: stream.inputs.iter().map(input).collect(),
                outputs: stream.outputs.iter().enumerate().map(output).collect(),
                status: old.as_ref().map(status).unwrap_or_default(),
                rates: old.as_ref().map(|old| old.rates).unwrap_or_default(),
                latency_ns: None,
                // They stand until the worker's next update shows otherwise.
                alarms: old.map(|old| old.alarms).unwrap_or_default(),
                config: Arc::new(stream.clone()),
                description: None,
            }
        });
    }
}

/// All that a worker needs for the stream with this index, which was as `before` if it is not new.
fn stream_change(
    config: &Config,
    index: usize,
    before: Option<&Stream>,
    state: Option<Box<engine::Stream<worker::Packet>>>,
    sessions: &Sessions,
    host: &HostStack,
) -> Box<StreamChange> {
    let (stream, facts) = (&config.streams[index], host.facts());
    let former_index = |output| before?.outputs.iter().position(|old| old == output);
    let mut settings = stream.protection_settings();
    settings.former_outputs = stream.outputs.iter().map(former_index).collect();
    (settings.sender_session, settings.receiver_session) =
        (sessions.sender.clone(), sessions.receiver.clone());
    settings.cname = cname(facts[port_named(config, &stream.outputs[0].port)].address);
    // An odd SSRC is no RIST sender's.
    settings.receiver_ssrc = fastrand::u32(..) | 1;

    let is_protected = settings.outputs.iter().any(|flow| flow.is_on());
    let destinations = stream.protected_outputs().enumerate().map(|(number, (output, protection))| {
        let mut destination = destination(config, output, protection, facts, host.mac_of(index, number));
        (destination.former_index, destination.is_protected) =
            (settings.former_outputs[number], is_protected);
        destination
    });
    let input_of = |leg| stream.legs().find(|it| usize::from(it.1) == leg).map(|it| it.0);
    let return_paths = (0..2 * FIRST_BACKUP_LEG).map(|leg| return_path(config, input_of(leg)?, facts));
    StreamChange::new(state, Protection::new(&settings), destinations.collect(), return_paths.collect())
}

fn new_state(
    config: &Config,
    stream: &Stream,
    has_same_inputs: bool,
    settings: &Settings,
    ports: &[OpenPort],
) -> Box<engine::Stream<worker::Packet>> {
    let facts = |name: &str| ports[port_named(config, name)].facts;
    // Summing while copying only saves time, so a stream that runs on through a change of outputs is left as it is.
    let sums_data = stream.outputs.iter().any(|output| facts(&output.port).sums_udp);
    // Whoever routes a new input to a stream expects to see that on air.
    let mut continuity = stream.continuity();
    continuity.keeps_source = has_same_inputs;
    let mut state = engine::Stream::with_continuity(&Settings { sums_data, ..settings.clone() }, &continuity);
    if stream.all_inputs().any(|input| facts(&input.port).replay) {
        state.expect_replay();
    }
    state
}
