//! The file of events: a line with its format version, and then a line of JSON for each event.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde_json::Value;
use tracing::warn;

use super::{Event, MAX_EVENTS};

const VERSION: u64 = 1;

pub(super) struct EventFile {
    path: PathBuf,
    /// The open file and its count of events. It is `None` until the file has been written whole.
    open: Option<(File, usize)>,
    is_failing: bool,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn lines(events: &[Event]) -> String {
    events.iter().filter_map(|event| serde_json::to_string(event).ok()).map(|line| line + "\n").collect()
}

impl EventFile {
    /// Reads the events beside a state file. A file that is not understood is left alone, and gives `None`.
    pub(super) fn open(state_file: &Path) -> Option<(Self, VecDeque<Event>)> {
        let path = with_suffix(state_file, ".events");
        let leave = |reason: &str| {
            warn!("{}: {reason}, so events will not outlast a restart; move it away", path.display())
        };
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.inspect_err(|error| leave(&error.to_string())).ok()?,
        };
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let header = lines.next().and_then(|line| serde_json::from_slice::<Value>(line).ok());
        if !bytes.is_empty() && header.is_none_or(|header| header["version"] != VERSION) {
            leave("this is no file of events of version 1");
            return None;
        }
        // A crash or a full disk can leave a part of a line.
        let mut events: VecDeque<_> = lines.filter_map(|line| serde_json::from_slice(line).ok()).collect();
        events.drain(..events.len().saturating_sub(MAX_EVENTS));
        Some((Self { path, open: None, is_failing: false }, events))
    }

    /// Appends the `new` events. A file that has grown too long, or has missed some, is replaced by `all` of them.
    pub(super) fn add(&mut self, new: &[Event], all: impl FnOnce() -> Vec<Event>) {
        let written = match self.open.take().filter(|(_, count)| *count < 2 * MAX_EVENTS) {
            Some((mut file, count)) => {
                file.write_all(lines(new).as_bytes()).map(|()| (file, count + new.len()))
            }
            None => self.replace(&all()),
        };
        if let (Err(error), false) = (&written, self.is_failing) {
            warn!(
                "cannot write the events to {}: {error}; they are kept in memory until it can be written",
                self.path.display()
            );
        }
        (self.is_failing, self.open) = (written.is_err(), written.ok());
    }

    fn replace(&self, events: &[Event]) -> io::Result<(File, usize)> {
        let temporary = with_suffix(&self.path, ".new");
        let _ = fs::remove_file(&temporary);
        let mut file = File::create_new(&temporary)?;
        let written = write!(file, "{{\"version\":{VERSION}}}\n{}", lines(events));
        let replaced =
            written.and_then(|()| file.sync_all()).and_then(|()| fs::rename(&temporary, &self.path));
        replaced.inspect_err(|_| drop(fs::remove_file(&temporary))).map(|()| (file, events.len()))
    }
}
