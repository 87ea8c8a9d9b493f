//! Drives the engine with a capture's packets, on the capture's clock.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddrV4;

use engine::{
    Channel, Counters, Datagram, Engine, FIRST_BACKUP_LEG, FlowProtection, Io, Nanos, Outgoing, Protection,
    ProtectionSettings, Report, Settings, SideFlow, Stream, StreamId, StreamReport,
};
use srtp::{Ledger, Role};
use wire::{Integrity, Udp};

use crate::clock::Clock;
use crate::error::some_of;
use crate::flow::Flow;
use crate::{Conversion, Error, Input};

/// This is enough for 450 ms of skew at 8K, or in packets of 64 bytes. Only the buffers that are used are
/// allocated.
const MAX_BUFFERS_PER_STREAM: usize = 1 << 21;
const MAX_BUFFERS_TOTAL: usize = 1 << 22;
/// Parity needs a copy of each packet, which may be a jumbo frame's.
const ROOM_FOR_COPIES: usize = 9700;

/// The time between looks for switches that are to be logged. A stream remembers its last few.
const SWITCH_INTERVAL: Nanos = 20_000_000;

/// Gets each packet that the engine sends, in time order, with the index of its flow and what it is.
pub(crate) trait Sink: FnMut(usize, Channel, &mut Outgoing<Vec<u8>>) -> io::Result<()> {}

impl<F: FnMut(usize, Channel, &mut Outgoing<Vec<u8>>) -> io::Result<()>> Sink for F {}

struct Pool<S> {
    free: Vec<Vec<u8>>,
    room: usize,
    sink: S,
    failure: Option<io::Error>,
}

impl<S: Sink> Io for Pool<S> {
    type Buffer = Vec<u8>;

    fn allocate(&mut self) -> Option<Vec<u8>> {
        let mut buffer = self.free.pop().unwrap_or_default();
        buffer.reserve_exact(self.room.saturating_sub(buffer.len()));
        buffer.resize(self.room, 0);
        Some(buffer)
    }

    fn send(&mut self, stream: StreamId, packet: Outgoing<Vec<u8>>) {
        self.send_on(stream, Channel::Media(1), packet);
    }

    fn send_on(&mut self, stream: StreamId, channel: Channel, mut packet: Outgoing<Vec<u8>>) {
        // A recording cannot be asked for anything.
        if self.failure.is_none() && !matches!(channel, Channel::ReceiverRtcp(_)) {
            self.failure = (self.sink)(stream.index(), channel, &mut packet).err();
        }
        self.release(packet.buffer);
    }

    fn release(&mut self, buffer: Vec<u8>) {
        self.free.push(buffer);
    }
}

impl<S: Sink> Pool<S> {
    fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.free.pop().unwrap_or_default();
        buffer.clear();
        buffer.reserve_exact(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    fn run_until(&mut self, engine: &mut Engine<Vec<u8>>, mut now: Nanos, end: Nanos) -> Nanos {
        while let Some(event) = engine.next_event().filter(|&event| event <= end) {
            now = now.max(event);
            engine.advance(now, self);
        }
        now
    }
}

/// Runs the flows through an engine, and gives its output to `sink`. `settings` is called for each flow with
/// its number of legs. The inner error is the sink's.
pub(crate) fn replay(
    input: &Input,
    flows: &[Flow],
    settings: impl Fn(usize) -> Settings,
    Conversion { protection, continuity, always_waits_for_parity, .. }: &Conversion,
    sink: impl Sink,
) -> Result<io::Result<Report>, Error> {
    let mut engine = Engine::new(MAX_BUFFERS_TOTAL);
    let mut pool = Pool { free: Vec::new(), room: 0, sink, failure: None };
    let (mut ids, mut legs, mut ledger) = (Vec::new(), HashMap::new(), Ledger::new(None));
    for flow in flows {
        let protections =
            |flow: &Flow| Vec::from_iter((0..flow.legs().count()).map(|leg| flow.protection(leg)));
        let (inputs, backup) =
            (protections(flow), flow.backup.as_deref().map(protections).unwrap_or_default());
        let all = [&inputs[..], &backup].concat();
        let (asked, is_default_window) =
            with_time_for_repairs(settings(inputs.len().max(backup.len())), &all);
        let settings = Settings {
            legs: inputs.len(),
            input_format: flow.format,
            rate: asked.rate.or(flow.rate),
            cap: MAX_BUFFERS_PER_STREAM,
            preallocate: false,
            ..asked
        };
        let has_parity = all.iter().any(|input| input.fec.is_some());
        pool.room =
            pool.room.max(if has_parity { ROOM_FOR_COPIES } else { settings.room() + protection.overhead() });
        let mut continuity = *continuity;
        continuity.backup_legs = backup.len();
        let id = engine.add(Stream::with_continuity(&settings, &continuity));
        let mut stages = ProtectionSettings::new(inputs, vec![protection.clone()], settings.reorder_window);
        let session = protection.keys.as_ref().map(|keys| ledger.session(Role::Sender, &[keys], None));
        stages.sender_session = session.transpose().map_err(|error| input.refuse(error.into()))?;
        (stages.backup, stages.waits_for_parity) = (backup, is_default_window || *always_waits_for_parity);
        engine.protect(id, &mut Protection::new(&stages), &mut pool);
        let sources = [flow].into_iter().chain(flow.backup.as_deref()).zip([0, FIRST_BACKUP_LEG as u8]);
        for ((address, link), leg) in sources.flat_map(|(it, first)| it.legs().zip(&it.links).zip(first..)) {
            legs.extend(
                link.iter()
                    .flat_map(|it| it.parity_flows())
                    .map(|it| (it, (id, leg, Some(SideFlow::Parity(leg))))),
            );
            legs.insert(address, (id, leg, None));
        }
        ids.push(id);
    }

    let (mut clock, mut start, mut next_look) = (Clock::default(), None, 0);
    let with_backup = flows.iter().zip(&ids).filter(|(flow, _)| flow.backup.is_some());
    let mut switches = Vec::from_iter(with_backup.map(|(flow, &id)| (flow.route.destination, id, 0)));
    let mut reader = input.capture("converting")?;
    while pool.failure.is_none()
        && let Some(record) = reader.next_record().map_err(|error| input.unreadable(error))?
    {
        if let Ok(frame) = record.frame
            && let Ok(udp) = Udp::parse(frame)
            && let Some(&(id, leg, side)) = legs.get(&udp.destination)
        {
            let (before, now) = (clock.now, clock.tick(record.time));
            start.get_or_insert(now);
            // A packet that comes just as the wait for it ends is in time.
            pool.run_until(&mut engine, before, now.saturating_sub(1));
            if now >= next_look {
                log_switches(&engine, &mut switches);
                next_look = now + SWITCH_INTERVAL;
            }
            let integrity = Integrity::of(frame, udp.payload.clone());
            let datagram =
                Datagram { buffer: pool.copy_of(frame), payload: udp.payload, source: *udp.source.ip() };
            match side {
                None => engine.receive_checked(id, leg.into(), datagram, integrity, now, &mut pool),
                Some(side) => engine.receive_beside(id, side, datagram, integrity, now, &mut pool),
            }
        }
    }
    engine.end_input(clock.now, &mut pool);
    let end = pool.run_until(&mut engine, clock.now, Nanos::MAX);
    log_switches(&engine, &mut switches);

    let report = |(flow, id): (&Flow, _)| {
        let mut status = engine.status(id);
        status.counters.packets_requested = 0;
        StreamReport { name: flow.route.destination.to_string(), status }
    };
    let streams = flows.iter().zip(ids).map(report).collect();
    let seconds = (end - start.unwrap_or(end)) as f64 / 1e9;
    Ok(pool.failure.map_or(Ok(Report { seconds, hugepages: false, streams }), Err))
}

/// Logs the new switches of each of `streams`, which also has the number that have been logged.
fn log_switches(engine: &Engine<Vec<u8>>, streams: &mut [(SocketAddrV4, StreamId, u64)]) {
    for (name, id, logged) in streams {
        let status = engine.status(*id);
        status.switches_since(*logged).for_each(|switch| tracing::warn!("{name}: {switch}"));
        *logged = status.counters.failovers;
    }
}

/// Lengthens a default window, and a default delay with it, for the repairs that the inputs bring. Also returns whether
/// the window was the default.
fn with_time_for_repairs(mut settings: Settings, inputs: &[FlowProtection]) -> (Settings, bool) {
    let Settings { mode, legs, reorder_window, delay, max_rate, .. } = settings;
    let is_default = reorder_window == Settings::new(mode, legs).reorder_window;
    if let Some(needed @ 1..) = inputs.iter().map(|input| input.default_window(mode, max_rate)).max() {
        settings.reorder_window = if is_default { reorder_window.max(needed) } else { reorder_window };
        if delay == Settings::default_delay(legs, reorder_window) {
            settings.delay = Settings::default_delay(2, settings.reorder_window);
        }
    }
    (settings, is_default)
}

/// Logs one warning for each of the first few streams that had damage, loss or drops.
pub(crate) fn warn_of_trouble(report: &Report) {
    let troubled =
        report.streams.iter().filter_map(|stream| Some((&stream.name, trouble(&stream.status.counters)?)));
    let lines = some_of(troubled.map(|(name, trouble)| format!("{name}: {trouble}")), "\n");
    lines.lines().for_each(|line| tracing::warn!("{line}"));
    for StreamReport { name, status } in &report.streams {
        if let Some(fault) = status.numbering_fault() {
            tracing::warn!("{name}: it cannot be numbered by the clock, since {fault}");
        }
        if let steps @ 1.. = status.counters.timestamp_steps_back {
            tracing::warn!(
                "{name}: the timestamps went back {steps} times, which --continuous-timestamps prevents"
            );
        }
    }
}

fn trouble(counters: &Counters) -> Option<String> {
    let Counters { pictures_ok, pictures_damaged, packets_lost, .. } = *counters;
    // Duplicates and a start in mid-picture harm no picture. Bad checksums are listed last, below.
    let mut harmful = *counters;
    (harmful.dropped_duplicate, harmful.dropped_before_first_picture, harmful.dropped_bad_checksum) =
        (0, 0, 0);
    let mut causes = String::new();
    let mut list = |name: &str, count: u64| {
        if count > 0 {
            causes += &format!(", {name} {count}");
        }
    };
    list("pictures_skipped", counters.pictures_skipped);
    list("pictures_malformed", counters.pictures_malformed);
    list("pictures_too_large", counters.pictures_too_large);
    harmful.drops().for_each(|(reason, count)| list(&format!("dropped_{reason}"), count));
    list("buffer_limit_hits", counters.buffer_limit_hits);
    list("dropped_bad_checksum", counters.dropped_bad_checksum);
    if counters.dropped_other_format > 0 {
        causes += "; part of it is in the other payload format, which --input-format picks";
    }
    (pictures_ok == 0 || pictures_damaged > 0 || packets_lost > 0 || !causes.is_empty()).then(|| {
        format!(
            "{pictures_damaged} pictures damaged and {pictures_ok} whole, {packets_lost} packets lost{causes}"
        )
    })
}
