//! The changes made over HTTP, and the file that keeps them.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

const VERSION: u64 = 1;

/// Why the state file cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// This file cannot be read.
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    /// This file is not a state file.
    #[error("{0} is not a state file; mend it, or remove it to lose the changes made over HTTP: {1}")]
    Damaged(PathBuf, serde_json::Error),
    /// This file has this format version, which is of a later release.
    #[error("{0} has format version {1}, and this xsgate reads up to {VERSION}; run a newer one")]
    TooNew(PathBuf, u64),
    /// The next state could not be written to this file.
    #[error("cannot write {0}: {1}")]
    Unwritable(PathBuf, io::Error),
    /// The next state could not take the place of this file.
    #[error("cannot replace {0}: {1}")]
    NotReplaced(PathBuf, io::Error),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Change {
    pub(crate) name: String,
    /// The stream's table. None if it was removed.
    pub(crate) stream: Option<Value>,
    /// The configuration's table of that name when the change was made. If that table is edited later, the edit wins.
    pub(crate) replaces: Option<Value>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    version: u64,
    changes: Vec<Change>,
}

/// A file that is not there holds no changes.
pub(crate) fn load(file: &Path) -> Result<Vec<Change>, StateError> {
    let bytes = match fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        read => read.map_err(|error| StateError::Unreadable(file.into(), error))?,
    };
    if bytes.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    let damaged = |error| StateError::Damaged(file.into(), error);
    let value: Value = serde_json::from_slice(&bytes).map_err(damaged)?;
    if let Some(version) = value["version"].as_u64().filter(|&version| version > VERSION) {
        return Err(StateError::TooNew(file.into(), version));
    }
    let mut changes = State::deserialize(value).map_err(damaged)?.changes;
    changes
        .iter_mut()
        .flat_map(|it| it.stream.iter_mut().chain(&mut it.replaces))
        .for_each(config::remove_sdp_keys);
    Ok(changes)
}

/// The next state, on disk beside the file. A crash at any moment leaves the old one or the new, whole.
pub(crate) struct PendingState {
    temporary: PathBuf,
    file: PathBuf,
}

impl PendingState {
    pub(crate) fn write(file: &Path, changes: &[Change]) -> Result<Self, StateError> {
        let file = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
        let mut name = file.clone().into_os_string();
        name.push(".new");
        let pending = Self { temporary: name.into(), file };
        let text = serde_json::to_string_pretty(&State { version: VERSION, changes: changes.to_vec() })
            .expect("JSON values can be written")
            + "\n";
        // A file left by a crash is removed first, so that no link is followed.
        let _ = fs::remove_file(&pending.temporary);
        let written = File::create_new(&pending.temporary)
            .and_then(|mut opened| opened.write_all(text.as_bytes()).and_then(|()| opened.sync_all()));
        written.map_err(|error| StateError::Unwritable(pending.temporary.clone(), error))?;
        Ok(pending)
    }

    pub(crate) fn commit(self) -> Result<(), StateError> {
        fs::rename(&self.temporary, &self.file)
            .map_err(|error| StateError::NotReplaced(self.file.clone(), error))?;
        // Syncing the folder guards against a power cut. The change stands even where a folder cannot be synced.
        let folder =
            self.file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for PendingState {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
