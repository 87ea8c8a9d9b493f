//! The node's resources as they are now, each with the time that it last changed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use model::{OutputDescription, Report, StreamReport};
use serde_json::Value;

use crate::groups::GroupHint;
use crate::identity::{Identity, Kind};
use crate::media::{Media, internal_clock};
use crate::{resources, tai};

pub(crate) type Key = (Kind, String);

pub(crate) struct Resource {
    /// The name of the resource's stream. It is empty for the node and the device.
    pub(crate) stream: String,
    pub(crate) version: Duration,
    /// When the resource's `caps` last changed. BCP-004-01 gives them a version of their own.
    caps_version: Duration,
    data: Value,
}

impl Resource {
    pub(crate) fn to_json(&self) -> Value {
        let mut json = self.data.clone();
        json["version"] = tai::format(self.version).into();
        if json["caps"]["constraint_sets"].is_array() {
            json["caps"]["version"] = tai::format(self.caps_version).into();
        }
        json
    }
}

/// What a stream's resources were built from. The gateway replaces these values rather than alter them, so
/// comparing pointers finds a change.
struct StreamSource {
    config: Arc<config::Stream>,
    description: Option<Arc<OutputDescription>>,
    clock: Value,
    hint: GroupHint,
}

impl StreamSource {
    fn is_from(&self, stream: &StreamReport) -> bool {
        let address = |description: &Option<Arc<OutputDescription>>| description.as_ref().map(Arc::as_ptr);
        Arc::ptr_eq(&self.config, &stream.config)
            && address(&self.description) == address(&stream.description)
    }
}

#[derive(Default)]
pub(crate) struct Catalogue {
    /// The resources, in the order in which they are registered.
    pub(crate) resources: BTreeMap<Key, Resource>,
    sources: HashMap<String, StreamSource>,
    latest: Duration,
}

impl Catalogue {
    /// Rebuilds only the resources that have changed, since this runs for every request.
    pub(crate) fn update(&mut self, identity: &Identity, report: &Report) {
        let is_current = |sources: &HashMap<_, StreamSource>, stream: &StreamReport| {
            sources.get(&stream.name).is_some_and(|it| it.is_from(stream))
        };
        let are_current = report.streams.iter().all(|stream| is_current(&self.sources, stream));
        if are_current && self.sources.len() == report.streams.len() && !self.resources.is_empty() {
            return;
        }
        for (stream, hint) in report.streams.iter().zip(GroupHint::of_each(&report.streams)) {
            if is_current(&self.sources, stream) && self.sources[&stream.name].hint == hint {
                continue;
            }
            for (kind, data) in resources::of_stream(identity, report, stream, &hint) {
                self.set((kind, identity.id(kind, &stream.name)), &stream.name, data, report);
            }
            let (config, description) = (stream.config.clone(), stream.description.clone());
            self.sources.insert(
                stream.name.clone(),
                StreamSource { config, description, clock: Media::of(stream).clock(), hint },
            );
        }
        self.sources =
            report.streams.iter().filter_map(|stream| self.sources.remove_entry(&stream.name)).collect();
        self.resources
            .retain(|_, resource| resource.stream.is_empty() || self.sources.contains_key(&resource.stream));

        let mut clocks: Vec<_> =
            self.sources.values().map(|sources| sources.clock.clone()).chain([internal_clock()]).collect();
        clocks.sort_by_cached_key(|clock| clock["name"].to_string());
        clocks.dedup();
        for (kind, data) in [
            (Kind::Node, resources::node(identity, report, clocks)),
            (Kind::Device, resources::device(identity, report)),
        ] {
            self.set((kind, identity.id(kind, "")), "", data, report);
        }
    }

    fn set(&mut self, key: Key, stream: &str, data: Value, report: &Report) {
        let old = self.resources.get(&key);
        if old.is_some_and(|old| old.data == data) {
            return;
        }
        let caps_version = old.filter(|old| old.data["caps"] == data["caps"]).map(|old| old.caps_version);
        let version = self.next_version(report);
        let caps_version = caps_version.unwrap_or(version);
        self.resources.insert(key, Resource { stream: stream.into(), version, caps_version, data });
    }

    /// Returns a version later than every earlier one, even if the clock has gone back.
    fn next_version(&mut self, report: &Report) -> Duration {
        self.latest = tai::now(&report.clock).max(self.latest + Duration::from_nanos(1));
        self.latest
    }

    pub(crate) fn touch(&mut self, key: &Key, report: &Report) {
        let version = self.next_version(report);
        self.resources.get_mut(key).into_iter().for_each(|resource| resource.version = version);
    }

    pub(crate) fn list(&self, kind: Kind) -> impl Iterator<Item = (&String, &Resource)> {
        self.resources.iter().filter(move |(key, _)| key.0 == kind).map(|(key, resource)| (&key.1, resource))
    }
}
