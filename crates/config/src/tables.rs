//! Streams that are given as JSON while the gateway runs.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::check::check;
use crate::error::in_plain_words;
use crate::fault::Fault;
use crate::{Config, Stream};

/// TOML has no null, so in JSON it stands for a key that is absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(table) => {
            table.values_mut().for_each(drop_nulls);
            table.retain(|key, value| !value.is_null() && (key != "nmos" || *value != serde_json::json!({})));
        }
        Value::Array(list) => list.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Removes any SRTP key from the SDP texts in a stream's table, which is shown in reports and saved in the state file.
pub fn remove_sdp_keys(table: &mut Value) {
    let texts =
        table.as_object_mut().into_iter().flatten().flat_map(|(key, value)| match (key.as_str(), value) {
            ("input" | "backup", Value::Array(inputs)) => {
                inputs.iter_mut().filter_map(|it| it.get_mut("sdp_text")).collect()
            }
            ("nmos", nmos) => nmos.as_object_mut().into_iter().flat_map(|keys| keys.values_mut()).collect(),
            _ => Vec::new(),
        });
    for text in texts {
        if let Value::String(text) = text {
            *text = sdp::without_keys(text);
        }
    }
}

/// Why a stream that was given as JSON cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    /// The table, or one of its inputs or outputs, is not a JSON object.
    #[error("a stream, and each of its inputs and outputs, must be a JSON object")]
    NotAnObject,
    /// A key is unknown or absent, or has a value that it cannot have. The text names the key and the fix.
    #[error("{0}")]
    Malformed(String),
    /// A key does not fit the stream's other keys, the ports, or another stream.
    #[error("stream `{stream}`, {key}: {message}")]
    #[non_exhaustive]
    Invalid {
        /// The stream's name.
        stream: String,
        /// The name of the stream that has the same address, if that is the fault.
        other_stream: Option<String>,
        /// The path of the key in the stream's table, such as `input.0.port`.
        key: String,
        /// The cause and the fix.
        message: String,
    },
    /// The fault is no single stream's, as when there are too many. The text names the cause and the fix.
    #[error("{0}")]
    Gateway(String),
}

impl StreamError {
    fn of(stream: &Stream, Fault { other_stream, key, message, .. }: Fault) -> Self {
        Self::Invalid { stream: stream.name.clone(), other_stream, key, message }
    }
}

impl Stream {
    /// Reads a `[[stream]]` table, whose paths start at `folder`.
    pub fn from_json(mut table: Value, folder: &Path) -> Result<Self, StreamError> {
        drop_nulls(&mut table);
        remove_sdp_keys(&mut table);
        let is_table =
            |flows: &Value| flows.as_array().is_none_or(|flows| flows.iter().all(Value::is_object));
        if !(table.is_object()
            && ["input", "backup", "output"].iter().all(|side| is_table(&table[side]))
            && !table["nmos"].is_array())
        {
            return Err(StreamError::NotAnObject);
        }
        let mut stream: Self = serde_path_to_error::deserialize(&table).map_err(|error| {
            StreamError::Malformed(
                match (error.path().to_string(), in_plain_words(&error.inner().to_string(), "this")) {
                    (path, words) if path == "." => words,
                    (path, words) => format!("{path}: {words}"),
                },
            )
        })?;
        stream.resolve_descriptions(folder).map_err(|fault| StreamError::of(&stream, fault))?;
        stream.table = table;
        Ok(stream)
    }
}

impl Config {
    /// Keeps each table as the file gives it. `text` is the TOML that `self` was parsed from.
    pub(crate) fn keep_tables(&mut self, text: &str) {
        let read =
            toml::Deserializer::parse(text).ok().and_then(|text| serde_json::Map::deserialize(text).ok());
        self.tables = read.unwrap_or_default();
        if let Some(Value::Array(mut tables)) = self.tables.remove("stream") {
            tables.iter_mut().for_each(remove_sdp_keys);
            self.streams.iter_mut().zip(tables).for_each(|(stream, table)| stream.table = table);
        }
    }

    /// Returns this configuration with other streams, after checking them against the ports and one another.
    pub fn replace_streams(&self, streams: Vec<Stream>) -> Result<Self, StreamError> {
        let config = Self { streams, ..self.clone() };
        check(&config).map_err(|fault| match fault.stream {
            Some(index) => StreamError::of(&config.streams[index], fault),
            None => StreamError::Gateway(fault.message),
        })?;
        Ok(config)
    }

    /// Returns the name of a table that differs between two configurations. Streams are not compared.
    pub fn differing_table<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let mut names = self.tables.keys().chain(other.tables.keys());
        names.find(|&name| self.tables.get(name) != other.tables.get(name)).map(String::as_str)
    }
}
