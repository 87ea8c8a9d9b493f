//! Makes every change, from the API, NMOS or a reload, one at a time and whole or not at all.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use config::{Config, Stream};
use model::GatewayHandle;
use serde::Serialize;
use serde_json::Value;
use tracing::{info, warn};

use crate::effective::{EffectiveConfig, named};
use crate::error::ApiError;
use crate::state::{PendingState, StateError};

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

/// Makes every change to a running gateway, and keeps the state file in step. Its methods block.
pub struct ConfigManager {
    current: Mutex<EffectiveConfig>,
    gateway: GatewayHandle,
}

impl ConfigManager {
    /// Takes charge of a gateway that was started with the configuration `current`.
    pub fn start(current: EffectiveConfig, gateway: GatewayHandle) -> Result<Arc<Self>, StateError> {
        // It is written now, so that a state file that cannot be written is not found out on air.
        if let Some(file) = &current.base.control.state_file {
            PendingState::write(file, &current.changes)?.commit()?;
        }
        Ok(Arc::new(Self { current: Mutex::new(current), gateway }))
    }

    /// The handle to the gateway.
    pub fn gateway(&self) -> &GatewayHandle {
        &self.gateway
    }

    fn lock(&self) -> MutexGuard<'_, EffectiveConfig> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds or replaces a stream, and returns whether it is new.
    pub(crate) fn put(&self, name: &str, mut table: Value) -> Result<bool, ApiError> {
        let object = table
            .as_object_mut()
            .ok_or(ApiError::invalid("the body must be a [[stream]] table as a JSON object"))?;
        if *object.entry("name").or_insert(name.into()) != name {
            return Err(ApiError::invalid("`name` differs from the name in the path; leave it out"));
        }
        if [".", ".."].contains(&name) {
            return Err(ApiError::invalid(
                "no browser could ask for a stream of that name again; choose another",
            ));
        }
        let mut current = self.lock();
        let (is_new, next) =
            (named(current.config(), name).is_none(), current.with(vec![(name.into(), Some(table))])?);
        self.apply(&mut current, next).map(|_| is_new)
    }

    pub(crate) fn delete(&self, name: &str) -> Result<(), ApiError> {
        let mut current = self.lock();
        named(current.config(), name).ok_or_else(|| ApiError::no_stream(name))?;
        let next = current.with(vec![(name.into(), None)])?;
        self.apply(&mut current, next).map(drop)
    }

    /// Replaces each stream for which `edit` gives a table, all in one change. No other change comes between.
    /// [`ApiError::streams`] names the streams at fault, if the error is not the whole gateway's.
    pub fn edit(&self, edit: impl Fn(&Stream) -> Result<Option<Value>, ApiError>) -> Result<(), ApiError> {
        let (mut current, mut tables) = (self.lock(), Vec::new());
        for stream in &current.config().streams {
            let table = edit(stream).map_err(|error| error.in_stream(&stream.name))?;
            tables.extend(table.map(|table| (stream.name.clone(), Some(table))));
        }
        let next = current.with(tables)?;
        self.apply(&mut current, next).map(drop)
    }

    /// Reads the configuration file again, and logs the outcome. Returns the names of the streams that were `added`,
    /// `changed` and `removed`.
    pub fn reload(&self) -> Result<Value, ApiError> {
        let outcome = self.try_reload();
        match &outcome {
            Ok(_) => info!("the configuration has been reloaded"),
            Err(error) => warn!("the reload is refused, and nothing has changed: {error}"),
        }
        serde_json::to_value(outcome?).map_err(ApiError::internal)
    }

    fn try_reload(&self) -> Result<Difference, ApiError> {
        let mut current = self.lock();
        let file =
            current.file().ok_or(ApiError::Conflict("this gateway has no configuration file".into()))?;
        let base = Config::load(file)?;
        if let Some(table) = base.differing_table(&current.base) {
            return Err(ApiError::Conflict(format!(
                "[{table}] has changed, which takes a restart; only streams can be reloaded"
            )));
        }
        let next = EffectiveConfig::overlay(Some(file.into()), base, current.changes.clone());
        let next = next.map_err(|error| ApiError::Conflict(error.to_string()))?;
        self.apply(&mut current, next)
    }

    /// Writes the next state beside the state file, changes the gateway, and only then replaces the state file.
    fn apply(&self, current: &mut EffectiveConfig, next: EffectiveConfig) -> Result<Difference, ApiError> {
        let file = next.base.control.state_file.as_deref().filter(|_| next.changes != current.changes);
        let pending = file.map(|file| PendingState::write(file, &next.changes)).transpose()?;
        self.gateway.apply(next.config().clone())?;
        if let Some(Err(error)) = pending.map(PendingState::commit) {
            // A change that would not survive a restart is undone.
            if self.gateway.apply(current.config().clone()).is_err() {
                *current = next;
            }
            return Err(error.into());
        }
        let difference = Difference::between(current.config(), next.config());
        difference.log();
        *current = next;
        Ok(difference)
    }
}
