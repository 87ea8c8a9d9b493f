//! Decides which streams the gateway has: those of its file, with the changes made over HTTP laid over them.
//!
//! Every change, from whichever side, goes through here, one at a time, and is made whole or not at all.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow};
use axum::http::StatusCode;
use config::{Config, Stream};
use dataplane::Remote;
use serde::Serialize;
use serde_json::Value;
use tracing::{info, warn};

use crate::Refusal;
use crate::state::{self, Change, Draft};

/// A configuration and the saved changes to it.
#[derive(Clone)]
pub struct Plan {
    file: Option<PathBuf>,
    base: Arc<Config>,
    changes: Vec<Change>,
    /// Both together.
    config: Arc<Config>,
}

fn named<'a>(config: &'a Config, name: &str) -> Option<&'a Stream> {
    config.streams.iter().find(|stream| stream.name == name)
}

/// A new stream goes last.
fn set(streams: &mut Vec<Stream>, name: &str, stream: Option<Stream>) {
    match (streams.iter().position(|stream| stream.name == name), stream) {
        (Some(index), Some(stream)) => streams[index] = stream,
        (Some(index), None) => drop(streams.remove(index)),
        (None, stream) => streams.extend(stream),
    }
}

impl Plan {
    /// Reads a configuration file and its state file, and changes neither.
    pub fn load(file: &Path) -> anyhow::Result<Self> {
        let base = Config::load(file)?;
        let changes = base.control.state_file.as_deref().map(state::load).transpose()?.unwrap_or_default();
        let advice =
            base.control.state_file.as_ref().map(|state| {
                format!("mend the configuration, or take that change out of {}", state.display())
            });
        Self::overlay(Some(file.to_owned()), base, changes)
            .map_err(|error| anyhow!("{error:#}; {}", advice.unwrap_or_default()))
    }

    /// Of a gateway that has no file.
    pub fn of(config: Config) -> Self {
        let config = Arc::new(config);
        Self { file: None, base: config.clone(), changes: Vec::new(), config }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// How many streams are not as the file has them.
    pub fn changes(&self) -> usize {
        self.changes.len()
    }

    fn overlay(file: Option<PathBuf>, base: Config, mut changes: Vec<Change>) -> anyhow::Result<Self> {
        changes.retain(|change| {
            let stands = named(&base, &change.name).map(|stream| &stream.table) == change.replaces.as_ref();
            if !stands {
                info!("stream {}: the configuration has been edited since it was changed over HTTP, and prevails", change.name);
            }
            stands
        });
        let mut plan = Self { file, changes, ..Self::of(base) };
        let mut streams = plan.base.streams.clone();
        for Change { name, stream, .. } in &plan.changes {
            let stream = stream.clone().map(|table| Stream::from_table(table, plan.folder())).transpose();
            let stream =
                stream.map_err(|reason| anyhow!("stream `{name}`, as changed over HTTP: {reason}"))?;
            set(&mut streams, name, stream);
        }
        let config = plan.base.with_streams(streams).map_err(|reason| anyhow!(reason));
        plan.config = Arc::new(config.context("a change made over HTTP does not fit the configuration")?);
        Ok(plan)
    }

    fn folder(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// With each of these streams set to its table, or removed.
    fn with(&self, tables: Vec<(String, Option<Value>)>) -> Result<Self, Refusal> {
        let (mut changes, mut streams) = (self.changes.clone(), self.config.streams.clone());
        for (name, table) in tables {
            let replaces = named(&self.base, &name).map(|stream| stream.table.clone());
            if let Some(table) = &table {
                refuse_files(table, replaces.as_ref())?;
            }
            let stream = table
                .map(|table| Stream::from_table(table, self.folder()))
                .transpose()
                .map_err(|reason| Refusal::invalid(reason).about(&name))?;
            let table = stream.as_ref().map(|stream| stream.table.clone());
            set(&mut streams, &name, stream);
            match changes.iter_mut().find(|old| old.name == name) {
                Some(old) => old.stream = table,
                None => changes.push(Change { name, stream: table, replaces }),
            }
        }
        changes.retain(|change| change.stream != change.replaces);
        let config = self.base.with_streams(streams).map_err(Refusal::invalid)?;
        Ok(Self { file: self.file.clone(), base: self.base.clone(), changes, config: Arc::new(config) })
    }
}

/// A request can name no file. It may only keep one that the configuration gives the same side of that stream.
fn refuse_files(table: &Value, configured: Option<&Value>) -> Result<(), Refusal> {
    fn files<'a>(table: &'a Value, side: &str) -> impl Iterator<Item = &'a Value> {
        table[side].as_array().into_iter().flatten().map(|flow| &flow["sdp"]).filter(|file| !file.is_null())
    }
    for side in ["input", "output"] {
        let is_configured =
            |file: &Value| configured.is_some_and(|table| files(table, side).any(|known| known == file));
        if !files(table, side).all(is_configured) {
            return Err(Refusal::invalid(
                "a request cannot name a file in `sdp`; give an input its description in `sdp_text`, and get an \
                 output's from /api/v1/streams/NAME/sdp",
            ));
        }
    }
    Ok(())
}

/// The names of the streams that a change touched.
#[derive(Default, Serialize)]
pub(crate) struct Difference {
    added: Vec<String>,
    changed: Vec<String>,
    removed: Vec<String>,
}

impl Difference {
    fn between(old: &Config, new: &Config) -> Self {
        let mut difference = Self::default();
        for stream in &new.streams {
            match named(old, &stream.name) {
                None => difference.added.push(stream.name.clone()),
                Some(before) if before != stream => difference.changed.push(stream.name.clone()),
                Some(_) => {}
            }
        }
        let gone = old.streams.iter().filter(|stream| named(new, &stream.name).is_none());
        difference.removed = gone.map(|stream| stream.name.clone()).collect();
        difference
    }

    fn log(&self) {
        for (verb, names) in [("added", &self.added), ("changed", &self.changed), ("removed", &self.removed)]
        {
            names.iter().for_each(|name| info!("stream {name}: {verb}"));
        }
    }
}

/// Its methods wait for the disk and for the gateway.
pub struct Steward {
    plan: Mutex<Plan>,
    remote: Remote,
}

impl Steward {
    /// `remote` is of a gateway that was started with `plan`.
    pub fn new(plan: Plan, remote: Remote) -> anyhow::Result<Arc<Self>> {
        // Now, so that a state file that cannot be written is not found out on air.
        if let Some(file) = &plan.base.control.state_file {
            Draft::write(file, &plan.changes)?.commit()?;
        }
        Ok(Arc::new(Self { plan: Mutex::new(plan), remote }))
    }

    pub fn remote(&self) -> &Remote {
        &self.remote
    }

    fn lock(&self) -> MutexGuard<'_, Plan> {
        self.plan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the stream is new.
    pub(crate) fn put(&self, name: &str, mut table: Value) -> Result<bool, Refusal> {
        let object = table
            .as_object_mut()
            .ok_or(Refusal::invalid("the body must be a [[stream]] table as a JSON object"))?;
        if *object.entry("name").or_insert(name.into()) != name {
            return Err(Refusal::invalid("`name` differs from the name in the path; leave it out"));
        }
        if [".", ".."].contains(&name) {
            return Err(Refusal::invalid(
                "no browser could ask for a stream of that name again; choose another",
            ));
        }
        let mut plan = self.lock();
        let (is_new, next) =
            (named(&plan.config, name).is_none(), plan.with(vec![(name.into(), Some(table))])?);
        self.adopt(&mut plan, next).map(|_| is_new)
    }

    pub(crate) fn delete(&self, name: &str) -> Result<(), Refusal> {
        let mut plan = self.lock();
        named(&plan.config, name).ok_or_else(|| Refusal::no_stream(name))?;
        let next = plan.with(vec![(name.into(), None)])?;
        self.adopt(&mut plan, next).map(drop)
    }

    /// Replaces each stream for which `edit` gives a table, all in one change. No other change comes between.
    /// A refusal that is one stream's fault has the words ``stream `NAME` ``.
    pub fn edit(&self, edit: impl Fn(&Stream) -> Result<Option<Value>, Refusal>) -> Result<(), Refusal> {
        let (mut plan, mut tables) = (self.lock(), Vec::new());
        for stream in &plan.config.streams {
            let table = edit(stream).map_err(|refusal| refusal.about(&stream.name))?;
            tables.extend(table.map(|table| (stream.name.clone(), Some(table))));
        }
        let next = plan.with(tables)?;
        self.adopt(&mut plan, next).map(drop)
    }

    /// Reads the configuration file again. The outcome is logged.
    pub fn reload(&self) -> Result<Value, Refusal> {
        let outcome = self.try_reload();
        match &outcome {
            Ok(_) => info!("the configuration has been reloaded"),
            Err(refusal) => warn!("the reload is refused, and nothing has changed: {refusal}"),
        }
        serde_json::to_value(outcome?).map_err(Refusal::failed)
    }

    fn try_reload(&self) -> Result<Difference, Refusal> {
        let mut plan = self.lock();
        let file = plan
            .file
            .clone()
            .ok_or(Refusal::new(StatusCode::CONFLICT, "this gateway has no configuration file"))?;
        let base = Config::load(&file).map_err(|error| Refusal::invalid(error.to_string()))?;
        if let Some(table) = base.differing_table(&plan.base) {
            return Err(Refusal::conflict(anyhow!(
                "[{table}] has changed, which takes a restart; only streams can be reloaded"
            )));
        }
        let next = Plan::overlay(Some(file), base, plan.changes.clone()).map_err(Refusal::conflict)?;
        self.adopt(&mut plan, next)
    }

    fn adopt(&self, plan: &mut Plan, next: Plan) -> Result<Difference, Refusal> {
        let file = next.base.control.state_file.as_deref().filter(|_| next.changes != plan.changes);
        let draft =
            file.map(|file| Draft::write(file, &next.changes)).transpose().map_err(Refusal::failed)?;
        self.remote.change((*next.config).clone()).map_err(Refusal::conflict)?;
        if let Some(Err(error)) = draft.map(Draft::commit) {
            // What would not survive a restart must not seem to have been done.
            if self.remote.change((*plan.config).clone()).is_err() {
                *plan = next;
            }
            return Err(Refusal::failed(error));
        }
        let difference = Difference::between(&plan.config, &next.config);
        difference.log();
        *plan = next;
        Ok(difference)
    }
}
