//! Makes every change, from the API, NMOS or a reload, one at a time and whole or not at all.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use axum::http::StatusCode;
use config::{Config, Stream};
use model::GatewayHandle;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use tracing::{info, warn};

use crate::effective::{EffectiveConfig, named};
use crate::error::ApiError;
use crate::events::{Event, Events, Watcher};
use crate::graphs::Graphs;
use crate::state::{PendingState, StateError};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);

/// The entity tag of a stream's table (RFC 9110, section 8.8.3).
pub(crate) fn entity_tag(stream: &Stream) -> String {
    let mut hasher = DefaultHasher::new();
    stream.table.to_string().hash(&mut hasher);
    format!("\"{:016x}\"", hasher.finish())
}

/// Who asks for a change of one stream, and on what condition.
pub(crate) struct Requester {
    pub(crate) address: IpAddr,
    pub(crate) if_match: Option<String>,
    pub(crate) if_none_match: Option<String>,
}

impl Requester {
    fn check(&self, stream: Option<&Stream>) -> Result<(), ApiError> {
        let matches = |tags: &String| {
            stream
                .map(entity_tag)
                .is_some_and(|own| tags.split(',').any(|tag| ["*", &own].contains(&tag.trim())))
        };
        let reason = match (self.if_match.as_ref().map(matches), self.if_none_match.as_ref().map(matches)) {
            (Some(false), _) => {
                "someone else has changed or removed the stream since you read it; read it again"
            }
            (_, Some(true)) => "a stream of this name exists already; choose another name",
            _ => return Ok(()),
        };
        Err(ApiError::new(StatusCode::PRECONDITION_FAILED, reason))
    }
}

/// The names of the streams that a change touched.
#[derive(Default, Serialize, JsonSchema)]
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

    /// Logs each change, and returns an event for it.
    fn log(&self, by: Option<IpAddr>) -> Vec<Event> {
        let mut events = Vec::new();
        for (verb, names) in [("added", &self.added), ("changed", &self.changed), ("removed", &self.removed)]
        {
            for name in names {
                let text =
                    format!("stream {name}: {verb}{}", by.map(|by| format!(" by {by}")).unwrap_or_default());
                info!(by = by.map(tracing::field::display), "stream {name}: {verb}");
                let mut event = Event::new("change", Some(name), text);
                event.by = by.map(|by| by.to_string());
                events.push(event);
            }
        }
        events
    }
}

/// Makes every change to a running gateway, and keeps the state file in step. Its methods block.
pub struct ConfigManager {
    current: Mutex<EffectiveConfig>,
    gateway: GatewayHandle,
    pub(crate) name: String,
    pub(crate) events: Events,
    graphs: Mutex<Graphs>,
}

impl ConfigManager {
    /// Takes charge of a gateway that was started with the configuration `current`.
    pub fn start(current: EffectiveConfig, gateway: GatewayHandle) -> Result<Arc<Self>, StateError> {
        // It is written now, so that a state file that cannot be written is not found out on air.
        if let Some(file) = &current.base.control.state_file {
            PendingState::write(file, &current.changes)?.commit()?;
        }
        let control = &current.base.control;
        let host =
            || std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
        let (name, events) =
            (control.name.clone().unwrap_or_else(host), Events::open(control.state_file.as_deref()));
        events.record(vec![Event::new(
            "start",
            None,
            concat!("xsgate ", env!("CARGO_PKG_VERSION"), " has started"),
        )]);
        let manager =
            Arc::new(Self { current: Mutex::new(current), gateway, name, events, graphs: Mutex::default() });
        let watched = Arc::downgrade(&manager);
        std::thread::spawn(move || Self::watch(&watched));
        Ok(manager)
    }

    /// Keeps the events and the graphs, on a thread of their own, so that a slow or full disk holds up nothing else.
    fn watch(manager: &Weak<Self>) {
        let mut watcher = Watcher::default();
        while let Some(manager) = manager.upgrade() {
            let report = manager.gateway.report();
            manager.graphs().note(&report);
            manager.events.record(watcher.news(&report));
            drop((manager, report));
            std::thread::sleep(WATCH_INTERVAL);
        }
    }

    /// Notes in the events that the gateway is stopping as it was told to.
    pub fn note_stop(&self) {
        self.events.record(vec![Event::new("stop", None, "xsgate is stopping")]);
    }

    pub(crate) fn graphs(&self) -> MutexGuard<'_, Graphs> {
        self.graphs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The handle to the gateway.
    pub fn gateway(&self) -> &GatewayHandle {
        &self.gateway
    }

    fn lock(&self) -> MutexGuard<'_, EffectiveConfig> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds or replaces a stream, and returns whether it is new.
    pub(crate) fn put(&self, name: &str, mut table: Value, requester: &Requester) -> Result<bool, ApiError> {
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
        requester.check(named(current.config(), name))?;
        let (is_new, next) =
            (named(current.config(), name).is_none(), current.with(vec![(name.into(), Some(table))])?);
        self.apply(&mut current, next, Some(requester.address)).map(|_| is_new)
    }

    pub(crate) fn delete(&self, name: &str, requester: &Requester) -> Result<(), ApiError> {
        let mut current = self.lock();
        requester.check(Some(named(current.config(), name).ok_or_else(|| ApiError::no_stream(name))?))?;
        let next = current.with(vec![(name.into(), None)])?;
        self.apply(&mut current, next, Some(requester.address)).map(drop)
    }

    /// Replaces each stream for which `edit` gives a table, all in one change. No other change comes between.
    /// [`ApiError::streams`] names the streams at fault, if the error is not the whole gateway's.
    pub fn edit(&self, edit: impl Fn(&Stream) -> Result<Option<Value>, ApiError>) -> Result<(), ApiError> {
        self.edit_by(None, edit)
    }

    /// Works as [`edit`](Self::edit), and names the address that has asked for it in the events.
    pub fn edit_by(
        &self,
        by: Option<IpAddr>,
        edit: impl Fn(&Stream) -> Result<Option<Value>, ApiError>,
    ) -> Result<(), ApiError> {
        let (mut current, mut tables) = (self.lock(), Vec::new());
        for stream in &current.config().streams {
            let table = edit(stream).map_err(|error| error.in_stream(&stream.name))?;
            tables.extend(table.map(|table| (stream.name.clone(), Some(table))));
        }
        let next = current.with(tables)?;
        self.apply(&mut current, next, by).map(drop)
    }

    /// Reads the configuration file again, and logs the outcome. Returns the names of the streams that were `added`,
    /// `changed` and `removed`.
    pub fn reload(&self) -> Result<Value, ApiError> {
        self.reload_by(None)
    }

    pub(crate) fn reload_by(&self, by: Option<IpAddr>) -> Result<Value, ApiError> {
        let outcome = self.try_reload(by);
        match &outcome {
            Ok(_) => info!("the configuration has been reloaded"),
            Err(error) => warn!("the reload is refused, and nothing has changed: {error}"),
        }
        serde_json::to_value(outcome?).map_err(ApiError::internal)
    }

    fn try_reload(&self, by: Option<IpAddr>) -> Result<Difference, ApiError> {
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
        self.apply(&mut current, next, by)
    }

    /// Writes the next state beside the state file, changes the gateway, and only then replaces the state file.
    fn apply(
        &self,
        current: &mut EffectiveConfig,
        next: EffectiveConfig,
        by: Option<IpAddr>,
    ) -> Result<Difference, ApiError> {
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
        self.events.record(difference.log(by));
        *current = next;
        Ok(difference)
    }
}
