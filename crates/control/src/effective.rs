//! The streams that the gateway should have: those of its file, with the changes made over HTTP laid over them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use config::{Config, Stream, StreamError};
use serde_json::Value;
use tracing::info;

use crate::error::ApiError;
use crate::state::{self, Change, StateError};

/// Why a configuration file and its saved changes cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The configuration file is wrong.
    #[error(transparent)]
    Config(#[from] config::Error),
    /// The state file is unreadable or damaged.
    #[error(transparent)]
    State(#[from] StateError),
    /// A change in this state file no longer fits the configuration.
    #[error("{1}; mend the configuration, or take that change out of {0}")]
    SavedChange(PathBuf, OverlayError),
}

/// Why the changes made over HTTP cannot be laid over a configuration.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OverlayError {
    /// The saved table of the stream with this name is wrong.
    #[error("stream `{0}`, as changed over HTTP: {1}")]
    Table(String, Box<StreamError>),
    /// The saved tables do not fit the ports or the other streams.
    #[error("a change made over HTTP does not fit the configuration: {0}")]
    Misfit(Box<StreamError>),
}

/// A configuration and the saved changes to it.
#[derive(Clone)]
pub struct EffectiveConfig {
    file: Option<PathBuf>,
    /// The configuration as its file has it.
    pub(crate) base: Arc<Config>,
    pub(crate) changes: Vec<Change>,
    /// The configuration with the changes.
    config: Arc<Config>,
}

pub(crate) fn named<'a>(config: &'a Config, name: &str) -> Option<&'a Stream> {
    config.streams.iter().find(|stream| stream.name == name)
}

/// Replaces, removes or adds the stream of this name. A new stream goes last.
fn set(streams: &mut Vec<Stream>, name: &str, stream: Option<Stream>) {
    match (streams.iter().position(|stream| stream.name == name), stream) {
        (Some(index), Some(stream)) => streams[index] = stream,
        (Some(index), None) => drop(streams.remove(index)),
        (None, stream) => streams.extend(stream),
    }
}

impl EffectiveConfig {
    /// Reads a configuration file and its state file, and changes neither.
    pub fn read(file: &Path) -> Result<Self, LoadError> {
        let base = Config::load(file)?;
        let changes = base.control.state_file.as_deref().map(state::load).transpose()?.unwrap_or_default();
        let state_file = base.control.state_file.clone().unwrap_or_default();
        Self::overlay(Some(file.to_owned()), base, changes)
            .map_err(|error| LoadError::SavedChange(state_file, error))
    }

    /// The configuration of a gateway that has no file.
    pub fn of(config: Config) -> Self {
        let config = Arc::new(config);
        Self { file: None, base: config.clone(), changes: Vec::new(), config }
    }

    /// The configuration, with the changes made over HTTP.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The file that the configuration was read from.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// How many streams differ from the file because of changes made over HTTP.
    pub fn changes(&self) -> usize {
        self.changes.len()
    }

    pub(crate) fn overlay(
        file: Option<PathBuf>,
        base: Config,
        mut changes: Vec<Change>,
    ) -> Result<Self, OverlayError> {
        changes.retain(|change| {
            let stands = named(&base, &change.name).map(|stream| &stream.table) == change.replaces.as_ref();
            if !stands {
                info!("stream {}: the configuration has been edited since it was changed over HTTP, and prevails", change.name);
            }
            stands
        });
        let mut effective = Self { file, changes, ..Self::of(base) };
        let mut streams = effective.base.streams.clone();
        for Change { name, stream, .. } in &effective.changes {
            let stream = stream.clone().map(|table| Stream::from_json(table, effective.folder())).transpose();
            let stream = stream.map_err(|error| OverlayError::Table(name.clone(), error.into()))?;
            set(&mut streams, name, stream);
        }
        let config =
            effective.base.replace_streams(streams).map_err(|error| OverlayError::Misfit(error.into()))?;
        effective.config = Arc::new(config);
        Ok(effective)
    }

    fn folder(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// The same configuration, with each named stream set to its table, or removed if it has none.
    pub(crate) fn with(&self, tables: Vec<(String, Option<Value>)>) -> Result<Self, ApiError> {
        let (mut changes, mut streams) = (self.changes.clone(), self.config.streams.clone());
        for (name, table) in tables {
            let replaces = named(&self.base, &name).map(|stream| stream.table.clone());
            if let Some(table) = &table {
                refuse_files(table, replaces.as_ref())?;
                refuse_key_files(table, &self.base)?;
            }
            let stream = table
                .map(|table| Stream::from_json(table, self.folder()))
                .transpose()
                .map_err(|error| ApiError::from(error).in_stream(&name))?;
            let table = stream.as_ref().map(|stream| stream.table.clone());
            set(&mut streams, &name, stream);
            match changes.iter_mut().find(|old| old.name == name) {
                Some(old) => old.stream = table,
                None => changes.push(Change { name, stream: table, replaces }),
            }
        }
        changes.retain(|change| change.stream != change.replaces);
        let config = self.base.replace_streams(streams)?;
        Ok(Self { file: self.file.clone(), base: self.base.clone(), changes, config: Arc::new(config) })
    }
}

/// The files that the flows on one side of a stream's table name in `key`.
fn files<'a>(table: &'a Value, side: &str, key: &'a str) -> impl Iterator<Item = &'a Value> + use<'a> {
    table[side].as_array().into_iter().flatten().map(move |flow| &flow[key]).filter(|file| !file.is_null())
}

/// A request can name only the key files that the configuration names, in any of its streams.
fn refuse_key_files(table: &Value, base: &Config) -> Result<(), ApiError> {
    let key_files = |table| {
        ["input", "backup", "output"].into_iter().flat_map(move |side| files(table, side, "srtp_key_file"))
    };
    let known: Vec<_> = base.streams.iter().flat_map(|stream| key_files(&stream.table)).collect();
    if key_files(table).all(|file| known.contains(&file)) {
        return Ok(());
    }
    Err(ApiError::invalid(
        "a request can name a key file in `srtp_key_file` only as the configuration file does; add it there",
    ))
}

/// A request can name no SDP file. It may only keep one that the configuration gives the same side of that stream.
fn refuse_files(table: &Value, configured: Option<&Value>) -> Result<(), ApiError> {
    for side in ["input", "backup", "output"] {
        let is_configured = |file: &Value| {
            configured.is_some_and(|table| files(table, side, "sdp").any(|known| known == file))
        };
        if !files(table, side, "sdp").all(is_configured) {
            return Err(ApiError::invalid(
                "a request cannot name a file in `sdp`; give an input its description in `sdp_text`, and get an \
                 output's from /api/v1/streams/NAME/sdp",
            ));
        }
    }
    Ok(())
}
