//! The device model: a root block that holds two managers, and a monitor for each receiver and each sender.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use model::Report;
use serde_json::{Value, json};

use super::classes::{self, BLOCK, CLASS_MANAGER, CLASSES, DEVICE_MANAGER, RECEIVER_MONITOR, SENDER_MONITOR};
use super::datatypes;
use super::facts::{Facts, Synchronization};
use super::monitor::Monitor;
use crate::catalogue::Key;
use crate::identity::{Identity, Kind};
use crate::media::merged;
use crate::state::NodeState;

pub(super) const ROOT: u64 = 1;

pub(super) struct Object {
    pub(super) class: &'static [u64],
    /// By name. A property that is absent is null.
    pub(super) properties: Value,
    pub(super) monitor: Option<Monitor>,
}

pub(super) struct Device {
    /// By oid.
    pub(super) objects: BTreeMap<u64, Object>,
    /// By stream: the oids of its receiver's monitor and of its sender's.
    monitors: HashMap<String, [u64; 2]>,
    /// No oid is used twice, so a subscription cannot come to mean another stream.
    next_oid: u64,
    /// The changes that the sessions have not been told yet.
    pub(super) notifications: Vec<Value>,
}

impl Device {
    pub(super) fn new(identity: &Identity) -> Self {
        let mut device = Self {
            objects: BTreeMap::new(),
            monitors: HashMap::new(),
            next_oid: ROOT,
            notifications: Vec::new(),
        };
        device.add(BLOCK, "root", &identity.label, json!({ "enabled": true }));
        let product = json!({
            "name": "xsgate",
            "key": "xsgate",
            "revisionLevel": env!("CARGO_PKG_VERSION"),
            "brandName": null,
            "uuid": null,
            "description": "A JPEG XS gateway",
        });
        let of_device = json!({
            "ncVersion": "v1.0.0",
            "manufacturer": { "name": "xsgate", "organizationId": null, "website": null },
            "product": product,
            "serialNumber": identity.id(Kind::Node, ""),
            "deviceName": identity.label,
            "operationalState": { "generic": 1, "deviceSpecificDetails": null },
            "resetCause": 0,
        });
        device.add(DEVICE_MANAGER, "DeviceManager", "Device manager", of_device);
        let of_classes = json!({
            "controlClasses": Value::from_iter(CLASSES.iter().map(|class| class.descriptor(false))),
            "datatypes": Value::from_iter(datatypes::descriptors(false)),
        });
        device.add(CLASS_MANAGER, "ClassManager", "Class manager", of_classes);
        device.list_members();
        device
    }

    fn add(&mut self, class: &'static [u64], role: &str, label: &str, own: Value) -> u64 {
        let oid = self.next_oid;
        let common = json!({
            "classId": class,
            "oid": oid,
            "constantOid": ![RECEIVER_MONITOR, SENDER_MONITOR].contains(&class),
            "owner": (oid != ROOT).then_some(ROOT),
            "role": role,
            "userLabel": label,
        });
        self.objects.insert(oid, Object { class, properties: merged(common, own), monitor: None });
        self.next_oid += 1;
        oid
    }

    fn add_monitor(&mut self, identity: &Identity, kind: Kind, stream: &str) -> u64 {
        let (id, name) = (identity.id(kind, stream), kind.name());
        let touchpoint =
            json!({ "contextNamespace": "x-nmos", "resource": { "resourceType": name, "id": id } });
        let class = if kind == Kind::Sender { SENDER_MONITOR } else { RECEIVER_MONITOR };
        let own = json!({ "touchpoints": [touchpoint], "enabled": true });
        let oid = self.add(class, &format!("{name}-{id}"), &format!("{stream} {name}"), own);
        self.objects.entry(oid).and_modify(|object| object.monitor = Some(Monitor::new((kind, id))));
        self.show_monitor(oid);
        oid
    }

    pub(super) fn list_members(&mut self) {
        let member = |object: &Object| {
            let keys = ["description", "role", "oid", "constantOid", "classId", "userLabel", "owner"];
            Value::from_iter(keys.map(|key| (key, object.properties[key].clone())))
        };
        self.set(ROOT, "members", self.objects.range(ROOT + 1..).map(|it| member(it.1)).collect());
    }

    /// Sets a property, and notes the change for the sessions.
    pub(super) fn set(&mut self, oid: u64, name: &str, value: Value) {
        let Some(object) = self.objects.get_mut(&oid).filter(|object| object.properties[name] != value)
        else {
            return;
        };
        let id = classes::properties(object.class).find(|it| it.field.name == name).map(|it| it.id);
        self.notifications.push(json!({
            "oid": oid,
            "eventId": { "level": 1, "index": 1 },
            "eventData": { "propertyId": id, "changeType": 0, "value": value, "sequenceItemIndex": null },
        }));
        object.properties[name] = value;
    }

    /// Brings a monitor's properties up to date with its state.
    pub(super) fn show_monitor(&mut self, oid: u64) {
        let properties = self.monitor(oid).map(|monitor| monitor.properties());
        properties.into_iter().flatten().for_each(|(name, value)| self.set(oid, &name, value));
    }

    pub(super) fn monitor(&mut self, oid: u64) -> Option<&mut Monitor> {
        self.objects.get_mut(&oid)?.monitor.as_mut()
    }

    pub(super) fn note_activation(&mut self, key: &Key) {
        let monitors = self.objects.values_mut().filter_map(|object| object.monitor.as_mut());
        monitors.filter(|monitor| monitor.key == *key).for_each(Monitor::note_activation);
    }

    pub(super) fn review(&mut self, node: &NodeState, report: &Report, now: Instant) {
        let (next_oid, synchronization) = (self.next_oid, Synchronization::of(report, &node.clock));
        for stream in &report.streams {
            let kinds = [Kind::Receiver, Kind::Sender];
            let oids = self.monitors.get(&stream.name).copied().unwrap_or_else(|| {
                let oids = kinds.map(|kind| self.add_monitor(&node.identity, kind, &stream.name));
                self.monitors.insert(stream.name.clone(), oids);
                oids
            });
            for (oid, kind) in oids.into_iter().zip(kinds) {
                let facts = Facts::of(kind, stream, report, &synchronization);
                if self.monitor(oid).is_some_and(|monitor| monitor.review(facts, now)) {
                    self.show_monitor(oid);
                }
            }
        }
        let has_gone = self.monitors.len() > report.streams.len();
        if has_gone {
            let gone = self.monitors.extract_if(|name, _| report.stream(name).is_none());
            gone.flat_map(|it| it.1).for_each(|oid| drop(self.objects.remove(&oid)));
        }
        if has_gone || self.next_oid != next_oid {
            self.list_members();
        }
    }
}
