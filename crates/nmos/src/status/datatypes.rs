//! The datatypes of MS-05-02 and of the monitoring feature set, as the class manager describes them.

use serde_json::{Value, json};

use crate::media::merged;

/// A named value, written as `name: Type`. `Type[]` is a sequence, `Type?` may be null, and `*` is any type.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub(super) name: &'static str,
    pub(super) type_name: Option<&'static str>,
    pub(super) is_sequence: bool,
    pub(super) is_nullable: bool,
}

impl Field {
    /// Reads fields that are separated by commas.
    pub(super) fn list(text: &'static str) -> impl Iterator<Item = Self> {
        text.split(',').filter_map(|field| field.split_once(':')).map(|(name, kind)| Self {
            name: name.trim(),
            type_name: Some(kind.trim_matches([' ', '[', ']', '?'])).filter(|&name| name != "*"),
            is_sequence: kind.contains("[]"),
            is_nullable: kind.contains('?'),
        })
    }

    pub(super) fn descriptor(self) -> Value {
        json!({
            "description": null,
            "name": self.name,
            "typeName": self.type_name,
            "isNullable": self.is_nullable,
            "isSequence": self.is_sequence,
            "constraints": null,
        })
    }
}

const PRIMITIVES: &str =
    "NcBoolean NcInt16 NcInt32 NcInt64 NcUint16 NcUint32 NcUint64 NcFloat32 NcFloat64 NcString";

const TYPEDEFS: &str = "NcClassId: NcInt32[], NcId: NcUint32, NcName: NcString, NcOid: NcUint32, NcOrganizationId: NcInt32, \
    NcRegex: NcString, NcRolePath: NcString[], NcTimeInterval: NcInt64, NcUri: NcString, NcUuid: NcString, \
    NcVersionCode: NcString";

const HEALTH: &str = "Inactive Healthy PartiallyHealthy Unhealthy";

/// An item without a value has that of its place.
#[rustfmt::skip]
const ENUMS: &[(&str, &str)] = &[
    ("NcDatatypeType", "Primitive Typedef Struct Enum"),
    ("NcDeviceGenericState", "Unknown NormalOperation Initializing Updating LicensingError InternalError"),
    ("NcMethodStatus", "Ok=200 PropertyDeprecated=298 MethodDeprecated=299 BadCommandFormat=400 Unauthorized=401 \
        BadOid=404 Readonly=405 InvalidRequest=406 Conflict=409 BufferOverflow=413 IndexOutOfBounds=414 \
        ParameterError=417 Locked=423 DeviceError=500 MethodNotImplemented=501 PropertyNotImplemented=502 \
        NotReady=503 Timeout=504"),
    ("NcPropertyChangeType", "ValueChanged SequenceItemAdded SequenceItemChanged SequenceItemRemoved"),
    ("NcResetCause", "Unknown PowerOn InternalError Upgrade ControllerRequest ManualReset"),
    ("NcOverallStatus", HEALTH),
    ("NcConnectionStatus", HEALTH),
    ("NcStreamStatus", HEALTH),
    ("NcTransmissionStatus", HEALTH),
    ("NcEssenceStatus", HEALTH),
    ("NcLinkStatus", "AllUp=1 SomeDown=2 AllDown=3"),
    ("NcSynchronizationStatus", "NotUsed Healthy PartiallyHealthy Unhealthy"),
];

const NUMBER_LIMITS: &str = "maximum: *?, minimum: *?, step: *?";
const STRING_LIMITS: &str = "maxCharacters: NcUint32?, pattern: NcRegex?";
const FIELD: &str = "name: NcName, typeName: NcName?, isNullable: NcBoolean, isSequence: NcBoolean, constraints: NcParameterConstraints?";

/// The name, the parent and the fields of each struct.
#[rustfmt::skip]
const STRUCTS: &[(&str, &str, &str)] = &[
    ("NcElementId", "", "level: NcUint16, index: NcUint16"),
    ("NcEventId", "NcElementId", ""),
    ("NcMethodId", "NcElementId", ""),
    ("NcPropertyId", "NcElementId", ""),

    ("NcDescriptor", "", "description: NcString?"),
    ("NcBlockMemberDescriptor", "NcDescriptor",
        "role: NcString, oid: NcOid, constantOid: NcBoolean, classId: NcClassId, userLabel: NcString?, owner: NcOid"),
    ("NcClassDescriptor", "NcDescriptor", "classId: NcClassId, name: NcName, fixedRole: NcString?, \
        properties: NcPropertyDescriptor[], methods: NcMethodDescriptor[], events: NcEventDescriptor[]"),
    ("NcPropertyDescriptor", "NcDescriptor", "id: NcPropertyId, name: NcName, typeName: NcName?, isReadOnly: NcBoolean, \
        isNullable: NcBoolean, isSequence: NcBoolean, isDeprecated: NcBoolean, constraints: NcParameterConstraints?"),
    ("NcMethodDescriptor", "NcDescriptor", "id: NcMethodId, name: NcName, resultDatatype: NcName, \
        parameters: NcParameterDescriptor[], isDeprecated: NcBoolean"),
    ("NcEventDescriptor", "NcDescriptor", "id: NcEventId, name: NcName, eventDatatype: NcName, isDeprecated: NcBoolean"),
    ("NcFieldDescriptor", "NcDescriptor", FIELD),
    ("NcParameterDescriptor", "NcDescriptor", FIELD),
    ("NcEnumItemDescriptor", "NcDescriptor", "name: NcName, value: NcUint16"),
    ("NcDatatypeDescriptor", "NcDescriptor", "name: NcName, type: NcDatatypeType, constraints: NcParameterConstraints?"),
    ("NcDatatypeDescriptorPrimitive", "NcDatatypeDescriptor", ""),
    ("NcDatatypeDescriptorTypeDef", "NcDatatypeDescriptor", "parentType: NcName, isSequence: NcBoolean"),
    ("NcDatatypeDescriptorStruct", "NcDatatypeDescriptor", "fields: NcFieldDescriptor[], parentType: NcName?"),
    ("NcDatatypeDescriptorEnum", "NcDatatypeDescriptor", "items: NcEnumItemDescriptor[]"),

    ("NcMethodResult", "", "status: NcMethodStatus"),
    ("NcMethodResultError", "NcMethodResult", "errorMessage: NcString"),
    ("NcMethodResultPropertyValue", "NcMethodResult", "value: *?"),
    ("NcMethodResultId", "NcMethodResult", "value: NcId"),
    ("NcMethodResultLength", "NcMethodResult", "value: NcUint32?"),
    ("NcMethodResultBlockMemberDescriptors", "NcMethodResult", "value: NcBlockMemberDescriptor[]"),
    ("NcMethodResultClassDescriptor", "NcMethodResult", "value: NcClassDescriptor"),
    ("NcMethodResultDatatypeDescriptor", "NcMethodResult", "value: NcDatatypeDescriptor"),
    ("NcMethodResultCounters", "NcMethodResult", "value: NcCounter[]"),
    ("NcCounter", "", "name: NcString, value: NcUint64, description: NcString?"),

    ("NcParameterConstraints", "", "defaultValue: *?"),
    ("NcParameterConstraintsNumber", "NcParameterConstraints", NUMBER_LIMITS),
    ("NcParameterConstraintsString", "NcParameterConstraints", STRING_LIMITS),
    ("NcPropertyConstraints", "", "propertyId: NcPropertyId, defaultValue: *?"),
    ("NcPropertyConstraintsNumber", "NcPropertyConstraints", NUMBER_LIMITS),
    ("NcPropertyConstraintsString", "NcPropertyConstraints", STRING_LIMITS),
    ("NcPropertyChangedEventData", "",
        "propertyId: NcPropertyId, changeType: NcPropertyChangeType, value: *?, sequenceItemIndex: NcId?"),

    ("NcDeviceOperationalState", "", "generic: NcDeviceGenericState, deviceSpecificDetails: NcString?"),
    ("NcManufacturer", "", "name: NcString, organizationId: NcOrganizationId?, website: NcUri?"),
    ("NcProduct", "", "name: NcString, key: NcString, revisionLevel: NcString, brandName: NcString?, uuid: NcUuid?, \
        description: NcString?"),

    ("NcTouchpoint", "", "contextNamespace: NcString"),
    ("NcTouchpointNmos", "NcTouchpoint", "resource: NcTouchpointResourceNmos"),
    ("NcTouchpointNmosChannelMapping", "NcTouchpoint", "resource: NcTouchpointResourceNmosChannelMapping"),
    ("NcTouchpointResource", "", "resourceType: NcString"),
    ("NcTouchpointResourceNmos", "NcTouchpointResource", "id: NcUuid"),
    ("NcTouchpointResourceNmosChannelMapping", "NcTouchpointResourceNmos", "ioId: NcString"),
];

/// The descriptor of every datatype. With `inherits`, a struct has its ancestors' fields too.
pub(super) fn descriptors(inherits: bool) -> impl Iterator<Item = Value> {
    let base = |name: &str, kind: u8| json!({ "description": null, "name": name, "type": kind, "constraints": null });
    let primitives = PRIMITIVES.split(' ').map(move |name| base(name, 0));
    let typedefs = Field::list(TYPEDEFS).map(move |it| {
        merged(base(it.name, 1), json!({ "parentType": it.type_name, "isSequence": it.is_sequence }))
    });
    let structs = STRUCTS.iter().map(move |&(name, parent, _)| {
        let mut descriptor = base(name, 2);
        descriptor["parentType"] = Some(parent).filter(|parent| !parent.is_empty()).into();
        descriptor["fields"] = fields_of(name, inherits).into();
        descriptor
    });
    let item = |(place, item): (u16, &str)| {
        let (name, value) = item.split_once('=').unwrap_or((item, ""));
        json!({ "description": null, "name": name, "value": value.parse().unwrap_or(place) })
    };
    let enums = ENUMS.iter().map(move |&(name, items)| {
        merged(base(name, 3), json!({ "items": Value::from_iter((0..).zip(items.split(' ')).map(item)) }))
    });
    primitives.chain(typedefs).chain(structs).chain(enums)
}

fn fields_of(name: &str, inherits: bool) -> Vec<Value> {
    let Some(&(_, parent, own)) = STRUCTS.iter().find(|it| it.0 == name) else { return Vec::new() };
    let inherited = if inherits { fields_of(parent, true) } else { Vec::new() };
    Field::list(own).map(Field::descriptor).chain(inherited).collect()
}
