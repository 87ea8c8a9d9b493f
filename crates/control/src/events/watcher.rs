//! Finds events by comparing one report with the last.

use std::collections::{BTreeMap, HashMap};

use model::{AlarmKind, RaisedAlarm, Report, StreamReport};

use super::Event;

/// A stream's restarts and changes of format make at most one event in this many seconds, so that one faulty sender
/// cannot crowd out the others' events.
const QUIET_SECONDS: f64 = 5.0;

#[derive(Default)]
struct Known {
    failovers: u64,
    restarts: u64,
    format: Option<String>,
    quiet_until: [f64; 2],
}

#[derive(Default)]
pub(crate) struct Watcher {
    /// By title, with the time at which each was raised.
    alarms: BTreeMap<String, (RaisedAlarm, f64)>,
    streams: HashMap<String, Known>,
}

impl Watcher {
    pub(crate) fn news(&mut self, report: &Report) -> Vec<Event> {
        let (mut events, mut streams) = (Vec::new(), std::mem::take(&mut self.streams));
        for stream in &report.streams {
            let (name, mut known) =
                streams.remove_entry(&stream.name).unwrap_or_else(|| (stream.name.clone(), Known::default()));
            known.follow(stream, report.seconds, &mut events);
            self.streams.insert(name, known);
        }
        let mut before = std::mem::take(&mut self.alarms);
        for raised in &report.alarms {
            let known = before.remove(&raised.title()).unwrap_or_else(|| {
                events.push(of_alarm("alarm", raised, raised.to_string()));
                (raised.clone(), report.seconds)
            });
            self.alarms.insert(raised.title(), known);
        }
        for (title, (raised, since)) in before {
            events.push(of_alarm(
                "cleared",
                &raised,
                format!("{title}: cleared after {:.1} s", report.seconds - since),
            ));
        }
        events
    }
}

fn of_alarm(kind: &str, raised: &RaisedAlarm, text: String) -> Event {
    let stream = AlarmKind::FOR_STREAMS.contains(&raised.alarm).then_some(&*raised.subject);
    let mut event = Event::new(kind, stream, text);
    (event.alarm, event.severity) =
        (Some(raised.alarm.name().into()), serde_json::json!(raised.severity).as_str().map(Into::into));
    event
}

impl Known {
    fn follow(&mut self, stream: &StreamReport, now: f64, events: &mut Vec<Event>) {
        let mut add = |kind, text| {
            events.push(Event::new(kind, Some(&stream.name), format!("stream {}: {text}", stream.name)))
        };
        let counters = &stream.status.counters;
        for switch in stream.status.switches_since(std::mem::replace(&mut self.failovers, counters.failovers))
        {
            add("switch", switch.to_string());
        }
        if counters.restarts != self.restarts && now >= self.quiet_until[0] {
            match counters.restarts.saturating_sub(self.restarts) {
                0 => {}
                1 => add("restart", "its sender has restarted".into()),
                count => add("restart", format!("its sender has restarted {count} times")),
            }
            (self.restarts, self.quiet_until[0]) = (counters.restarts, now + QUIET_SECONDS);
        }
        let format = stream.status.format.and_then(|format| {
            let (header, scan) = (format.header, if format.interlaced { 'i' } else { 'p' });
            Some(format!(
                "{}x{}{scan} at {}, {}-bit",
                header.width,
                format.height(),
                format.rate?,
                header.depth
            ))
        });
        if let Some(format) =
            format.filter(|it| Some(it) != self.format.as_ref() && now >= self.quiet_until[1])
        {
            add("format", format!("its video is {format}"));
            (self.format, self.quiet_until[1]) = (Some(format), now + QUIET_SECONDS);
        }
    }
}
