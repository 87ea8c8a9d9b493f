//! Streams that are given as JSON while the gateway runs.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::check::{Fault, check};
use crate::error::in_plain_words;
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

impl Fault {
    /// Without a file to point into, the stream and the key are named.
    fn in_words<'a>(self, name_of: impl Fn(usize) -> Option<&'a str>) -> String {
        let mut steps = self.key.splitn(3, '.');
        let name = steps
            .next()
            .filter(|&table| table == "stream")
            .and_then(|_| name_of(steps.next()?.parse().ok()?));
        match name.zip(steps.next()) {
            Some((name, key)) => format!("stream `{name}`, {key}: {}", self.message),
            None => self.message,
        }
    }
}

impl Stream {
    /// From a `[[stream]]` table, whose paths start at `folder`.
    pub fn from_table(mut table: Value, folder: &Path) -> Result<Self, String> {
        drop_nulls(&mut table);
        let is_table =
            |flows: &Value| flows.as_array().is_none_or(|flows| flows.iter().all(Value::is_object));
        if !(table.is_object()
            && is_table(&table["input"])
            && is_table(&table["output"])
            && !table["nmos"].is_array())
        {
            return Err("a stream, and each of its inputs and outputs, must be a JSON object".into());
        }
        let mut stream: Self = serde_path_to_error::deserialize(&table).map_err(|error| {
            match (error.path().to_string(), in_plain_words(&error.inner().to_string(), "this")) {
                (path, words) if path == "." => words,
                (path, words) => format!("{path}: {words}"),
            }
        })?;
        let name = stream.name.clone();
        stream.resolve_descriptions(0, folder).map_err(|fault| fault.in_words(|_| Some(&name)))?;
        stream.table = table;
        Ok(stream)
    }
}

impl Config {
    /// Keeps each table as it is written. `text` has been read into `self`.
    pub(crate) fn keep_tables(&mut self, text: &str) {
        let read =
            toml::Deserializer::parse(text).ok().and_then(|text| serde_json::Map::deserialize(text).ok());
        self.tables = read.unwrap_or_default();
        if let Some(Value::Array(tables)) = self.tables.remove("stream") {
            self.streams.iter_mut().zip(tables).for_each(|(stream, table)| stream.table = table);
        }
    }

    /// The same gateway with these streams, if they fit it and each other.
    pub fn with_streams(&self, streams: Vec<Stream>) -> Result<Self, String> {
        let config = Self { streams, ..self.clone() };
        check(&config).map_err(|fault| fault.in_words(|index| Some(&config.streams.get(index)?.name)))?;
        Ok(config)
    }

    /// A table other than the streams' that is not the same in both.
    pub fn differing_table<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let mut names = self.tables.keys().chain(other.tables.keys());
        names.find(|&name| self.tables.get(name) != other.tables.get(name)).map(String::as_str)
    }
}
