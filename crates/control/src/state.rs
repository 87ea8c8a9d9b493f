//! The changes made over HTTP, and the file that keeps them.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Change {
    pub(crate) name: String,
    /// The stream's table. None if it was removed.
    pub(crate) stream: Option<Value>,
    /// The configuration's table of that name when the change was made. Once that is edited, it is the newer.
    pub(crate) replaces: Option<Value>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    version: u64,
    changes: Vec<Change>,
}

/// A file that is not there holds no changes.
pub(crate) fn load(file: &Path) -> anyhow::Result<Vec<Change>> {
    let bytes = match fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        read => read.with_context(|| format!("cannot read {}", file.display()))?,
    };
    if bytes.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    let damaged = || {
        format!(
            "{} is not a state file; mend it, or remove it to lose the changes made over HTTP",
            file.display()
        )
    };
    let value: Value = serde_json::from_slice(&bytes).with_context(damaged)?;
    if let Some(version) = value["version"].as_u64().filter(|&version| version > VERSION) {
        bail!(
            "{} has format version {version}, and this xsgate reads up to {VERSION}; run a newer one",
            file.display()
        );
    }
    Ok(State::deserialize(value).with_context(damaged)?.changes)
}

/// The next state, on disk beside the file. A crash at any moment leaves the old one or the new, whole.
pub(crate) struct Draft {
    draft: PathBuf,
    file: PathBuf,
}

impl Draft {
    pub(crate) fn write(file: &Path, changes: &[Change]) -> anyhow::Result<Self> {
        let file = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
        let mut draft = file.clone().into_os_string();
        draft.push(".new");
        let draft = Self { draft: draft.into(), file };
        let text =
            serde_json::to_string_pretty(&State { version: VERSION, changes: changes.to_vec() })? + "\n";
        // One left by a crash is removed first, so that no link is followed.
        let _ = fs::remove_file(&draft.draft);
        let written = File::create_new(&draft.draft)
            .and_then(|mut opened| opened.write_all(text.as_bytes()).and_then(|()| opened.sync_all()));
        written.with_context(|| format!("cannot write {}", draft.draft.display()))?;
        Ok(draft)
    }

    pub(crate) fn commit(self) -> anyhow::Result<()> {
        fs::rename(&self.draft, &self.file)
            .with_context(|| format!("cannot replace {}", self.file.display()))?;
        // Against a power cut. The change stands even where a folder cannot be synced.
        let folder =
            self.file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
    }
}
