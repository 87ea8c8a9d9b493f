//! The control classes of MS-05-02 and of the monitoring feature set.

use serde_json::{Value, json};

use super::datatypes::Field;
use crate::media::merged;

pub(super) const BLOCK: &[u64] = &[1, 1];
pub(super) const DEVICE_MANAGER: &[u64] = &[1, 3, 1];
pub(super) const CLASS_MANAGER: &[u64] = &[1, 3, 2];
pub(super) const RECEIVER_MONITOR: &[u64] = &[1, 2, 2, 1];
pub(super) const SENDER_MONITOR: &[u64] = &[1, 2, 2, 2];

const WRITABLE: [&str; 7] = [
    "NcObject.userLabel",
    "NcWorker.enabled",
    "NcDeviceManager.userInventoryCode",
    "NcDeviceManager.deviceName",
    "NcDeviceManager.deviceRole",
    "NcStatusMonitor.statusReportingDelay",
    "*.autoResetCountersAndMessages",
];

/// A class. The length of its id is the level of its members, and their order gives their indices.
pub(super) struct Class {
    id: &'static [u64],
    name: &'static str,
    properties: &'static str,
    /// The name, the parameters and the result of each method.
    methods: &'static [(&'static str, &'static str, &'static str)],
}

#[rustfmt::skip]
pub(super) const CLASSES: &[Class] = &[
    Class {
        id: &[1], name: "NcObject",
        properties: "classId: NcClassId, oid: NcOid, constantOid: NcBoolean, owner: NcOid?, role: NcString, \
            userLabel: NcString?, touchpoints: NcTouchpoint[]?, runtimePropertyConstraints: NcPropertyConstraints[]?",
        methods: &[
            ("Get", "id: NcPropertyId", "NcMethodResultPropertyValue"),
            ("Set", "id: NcPropertyId, value: *?", "NcMethodResult"),
            ("GetSequenceItem", "id: NcPropertyId, index: NcId", "NcMethodResultPropertyValue"),
            ("SetSequenceItem", "id: NcPropertyId, index: NcId, value: *?", "NcMethodResult"),
            ("AddSequenceItem", "id: NcPropertyId, value: *?", "NcMethodResultId"),
            ("RemoveSequenceItem", "id: NcPropertyId, index: NcId", "NcMethodResult"),
            ("GetSequenceLength", "id: NcPropertyId", "NcMethodResultLength"),
        ],
    },
    Class {
        id: BLOCK, name: "NcBlock", properties: "enabled: NcBoolean, members: NcBlockMemberDescriptor[]",
        methods: &[
            ("GetMemberDescriptors", "recurse: NcBoolean", "NcMethodResultBlockMemberDescriptors"),
            ("FindMembersByPath", "path: NcRolePath", "NcMethodResultBlockMemberDescriptors"),
            ("FindMembersByRole", "role: NcString, caseSensitive: NcBoolean, matchWholeString: NcBoolean, \
                recurse: NcBoolean", "NcMethodResultBlockMemberDescriptors"),
            ("FindMembersByClassId", "classId: NcClassId, includeDerived: NcBoolean, recurse: NcBoolean",
                "NcMethodResultBlockMemberDescriptors"),
        ],
    },
    Class { id: &[1, 2], name: "NcWorker", properties: "enabled: NcBoolean", methods: &[] },
    Class { id: &[1, 3], name: "NcManager", properties: "", methods: &[] },
    Class {
        id: DEVICE_MANAGER, name: "NcDeviceManager", methods: &[],
        properties: "ncVersion: NcVersionCode, manufacturer: NcManufacturer, product: NcProduct, serialNumber: NcString, \
            userInventoryCode: NcString?, deviceName: NcString?, deviceRole: NcString?, \
            operationalState: NcDeviceOperationalState, resetCause: NcResetCause, message: NcString?",
    },
    Class {
        id: CLASS_MANAGER, name: "NcClassManager",
        properties: "controlClasses: NcClassDescriptor[], datatypes: NcDatatypeDescriptor[]",
        methods: &[
            ("GetControlClass", "classId: NcClassId, includeInherited: NcBoolean", "NcMethodResultClassDescriptor"),
            ("GetDatatype", "name: NcName, includeInherited: NcBoolean", "NcMethodResultDatatypeDescriptor"),
        ],
    },
    Class {
        id: &[1, 2, 2], name: "NcStatusMonitor", methods: &[],
        properties: "overallStatus: NcOverallStatus, overallStatusMessage: NcString?, statusReportingDelay: NcUint32",
    },
    Class {
        id: RECEIVER_MONITOR, name: "NcReceiverMonitor",
        properties: "linkStatus: NcLinkStatus, linkStatusMessage: NcString?, linkStatusTransitionCounter: NcUint64, \
            connectionStatus: NcConnectionStatus, connectionStatusMessage: NcString?, \
            connectionStatusTransitionCounter: NcUint64, externalSynchronizationStatus: NcSynchronizationStatus, \
            externalSynchronizationStatusMessage: NcString?, externalSynchronizationStatusTransitionCounter: NcUint64, \
            synchronizationSourceId: NcString?, streamStatus: NcStreamStatus, streamStatusMessage: NcString?, \
            streamStatusTransitionCounter: NcUint64, autoResetCountersAndMessages: NcBoolean",
        methods: &[
            ("GetLostPacketCounters", "", "NcMethodResultCounters"),
            ("GetLatePacketCounters", "", "NcMethodResultCounters"),
            ("ResetCountersAndMessages", "", "NcMethodResult"),
        ],
    },
    Class {
        id: SENDER_MONITOR, name: "NcSenderMonitor",
        properties: "linkStatus: NcLinkStatus, linkStatusMessage: NcString?, linkStatusTransitionCounter: NcUint64, \
            transmissionStatus: NcTransmissionStatus, transmissionStatusMessage: NcString?, \
            transmissionStatusTransitionCounter: NcUint64, externalSynchronizationStatus: NcSynchronizationStatus, \
            externalSynchronizationStatusMessage: NcString?, externalSynchronizationStatusTransitionCounter: NcUint64, \
            synchronizationSourceId: NcString?, essenceStatus: NcEssenceStatus, essenceStatusMessage: NcString?, \
            essenceStatusTransitionCounter: NcUint64, autoResetCountersAndMessages: NcBoolean",
        methods: &[
            ("GetTransmissionErrorCounters", "", "NcMethodResultCounters"),
            ("ResetCountersAndMessages", "", "NcMethodResult"),
        ],
    },
];

/// A property of a class, with its id.
pub(super) struct Property {
    pub(super) id: Value,
    pub(super) field: Field,
    pub(super) is_writable: bool,
}

/// The class with this id and its ancestors.
fn lineage(id: &[u64]) -> impl Iterator<Item = &'static Class> {
    CLASSES.iter().rev().filter(move |class| id.starts_with(class.id))
}

/// All the properties that an object of this class has.
pub(super) fn properties(id: &[u64]) -> impl Iterator<Item = Property> {
    lineage(id).flat_map(Class::properties)
}

/// The name and the parameters of the method that has this id in this class.
pub(super) fn method(class: &[u64], id: &Value) -> Option<(&'static str, &'static str)> {
    let class = lineage(class).find(|class| id["level"] == class.id.len())?;
    let (name, parameters, _) =
        class.methods.get(usize::try_from(id["index"].as_u64()?.checked_sub(1)?).ok()?)?;
    Some((name, parameters))
}

/// The descriptor of the class with this id.
pub(super) fn descriptor_of(id: &[u64], inherits: bool) -> Option<Value> {
    Some(CLASSES.iter().find(|class| class.id == id)?.descriptor(inherits))
}

impl Class {
    fn member_id(&self, index: usize) -> Value {
        json!({ "level": self.id.len(), "index": index + 1 })
    }

    fn properties(&'static self) -> impl Iterator<Item = Property> {
        Field::list(self.properties).enumerate().map(|(index, field)| {
            let mut writable = WRITABLE.iter().filter_map(|it| it.split_once('.'));
            let is_writable =
                writable.any(|(class, name)| name == field.name && ["*", self.name].contains(&class));
            Property { id: self.member_id(index), field, is_writable }
        })
    }

    fn method_descriptors(&'static self) -> impl Iterator<Item = Value> {
        self.methods.iter().enumerate().map(|(index, (name, parameters, result))| {
            json!({
                "description": null,
                "id": self.member_id(index),
                "name": name,
                "resultDatatype": result,
                "parameters": Value::from_iter(Field::list(parameters).map(Field::descriptor)),
                "isDeprecated": false,
            })
        })
    }

    pub(super) fn descriptor(&self, inherits: bool) -> Value {
        let classes = || lineage(self.id).filter(|class| inherits || class.id == self.id);
        let property = |it: Property| {
            merged(
                it.field.descriptor(),
                json!({ "id": it.id, "isReadOnly": !it.is_writable, "isDeprecated": false }),
            )
        };
        let event = |class: &Class| {
            json!({
                "description": null,
                "id": class.member_id(0),
                "name": "PropertyChanged",
                "eventDatatype": "NcPropertyChangedEventData",
                "isDeprecated": false,
            })
        };
        json!({
            "description": null,
            "classId": self.id,
            "name": self.name,
            "fixedRole": self.name.strip_prefix("Nc").filter(|_| [DEVICE_MANAGER, CLASS_MANAGER].contains(&self.id)),
            "properties": Value::from_iter(classes().flat_map(Class::properties).map(property)),
            "methods": Value::from_iter(classes().flat_map(Class::method_descriptors)),
            "events": Value::from_iter(classes().filter(|class| class.id.len() == 1).map(event)),
        })
    }
}
