//! A bounded history of what has happened to the gateway.

mod file;
mod watcher;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::file::EventFile;
pub(crate) use self::watcher::Watcher;

const MAX_EVENTS: usize = 10_000;
/// In seconds since 1970. Later times could not be written with four digits for the year.
const LATEST_SECONDS: f64 = 1e11;

/// Something that has happened to the gateway.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Event {
    /// It rises by one with each event.
    id: u64,
    /// In UTC, as RFC 3339 writes it.
    time: String,
    /// `start`, `stop`, `alarm`, `cleared`, `restart`, `format`, `switch` or `change`.
    kind: String,
    pub(crate) stream: Option<String>,
    pub(crate) alarm: Option<String>,
    pub(crate) severity: Option<String>,
    /// The address that a change came from.
    pub(crate) by: Option<String>,
    text: String,
}

impl Event {
    pub(crate) fn new(kind: &str, stream: Option<&str>, text: impl Into<String>) -> Self {
        Self { kind: kind.into(), stream: stream.map(Into::into), text: text.into(), ..Self::default() }
    }
}

/// The point after which events are wanted.
pub(crate) enum Since {
    Id(u64),
    Time(String),
}

impl Since {
    /// Reads an event's id, or a time in seconds since 1970 or as RFC 3339 writes it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let time = match text.parse::<f64>() {
            Ok(number @ 0.0..1e9) => return Some(Self::Id(number as u64)),
            Ok(seconds @ 0.0..LATEST_SECONDS) => SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds),
            _ => humantime::parse_rfc3339_weak(text).ok().or_else(|| with_offset(text))?,
        };
        Some(Self::Time(humantime::format_rfc3339_millis(time).to_string()))
    }
}

/// Reads a time that ends in an offset from UTC, which `humantime` does not. In a query, a bare `+` is a space.
fn with_offset(text: &str) -> Option<SystemTime> {
    let (local, offset) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
    let (local, (hours, minutes)) =
        (humantime::parse_rfc3339_weak(local).ok()?, offset.get(1..)?.split_once(':')?);
    let size = Duration::from_secs(3600 * hours.parse::<u64>().ok()? + 60 * minutes.parse::<u64>().ok()?);
    match offset.get(..1)? {
        "+" | " " => Some((local - size).max(SystemTime::UNIX_EPOCH)),
        "-" => Some((local + size).min(SystemTime::UNIX_EPOCH + Duration::from_secs_f64(LATEST_SECONDS))),
        _ => None,
    }
}

pub(crate) struct Events {
    recent: Mutex<VecDeque<Event>>,
    /// It has a lock of its own, so that a slow disk holds up no reader.
    file: Mutex<Option<EventFile>>,
}

impl Events {
    /// With a state file, the events are kept in a file beside it.
    pub(crate) fn open(state_file: Option<&Path>) -> Self {
        let (file, recent) = state_file.and_then(EventFile::open).unzip();
        Self { recent: Mutex::new(recent.unwrap_or_default()), file: Mutex::new(file) }
    }

    /// Adds events, and writes them to the file. This blocks.
    pub(crate) fn record(&self, mut events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        for event in &mut events {
            (event.id, event.time) =
                (recent.back().map_or(1, |last| last.id.saturating_add(1)), time.clone());
            if recent.len() == MAX_EVENTS {
                recent.pop_front();
            }
            recent.push_back(event.clone());
        }
        drop(recent);
        file.iter_mut().for_each(|file| file.add(&events, || self.list(None, None, MAX_EVENTS)));
    }

    /// The latest `limit` events that are wanted, with the newest last.
    pub(crate) fn list(&self, since: Option<&Since>, stream: Option<&str>, limit: usize) -> Vec<Event> {
        let is_wanted = |event: &&Event| {
            let is_later = since.is_none_or(|since| match since {
                Since::Id(id) => event.id > *id,
                Since::Time(time) => event.time > *time,
            });
            is_later && stream.is_none_or(|stream| event.stream.as_deref() == Some(stream))
        };
        let recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let mut events = Vec::from_iter(recent.iter().rev().filter(is_wanted).take(limit).cloned());
        events.reverse();
        events
    }
}
