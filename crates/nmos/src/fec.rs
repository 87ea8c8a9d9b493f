//! The FEC parameters of IS-05, and how they are written in the `fec` table of an input or an output.

use std::net::SocketAddrV4;

use config::FecKeys;
use control::ApiError;
use engine::Fec;
use serde_json::{Value, json};

use crate::identity::Kind;

const AUTO: &str = "auto";
/// Each port of the parity, the port of the media that it follows, and by how much.
const PORTS: [(&str, &str, u64); 4] = [
    ("fec1D_destination_port", "destination_port", 2),
    ("fec2D_destination_port", "destination_port", 4),
    ("fec1D_source_port", "source_port", 2),
    ("fec2D_source_port", "source_port", 4),
];

fn or_auto(value: Option<impl Into<Value>>) -> Value {
    value.map_or(AUTO.into(), Into::into)
}

/// Sets a leg's parameters from its keys. What follows from the media's address stays `auto`, so that it goes on
/// following when a controller changes only that.
pub(crate) fn read(leg: &mut Value, kind: Kind, keys: Option<&FecKeys>) {
    let row_parity = keys.and_then(|keys| keys.row_parity);
    leg["fec_enabled"] = keys.is_some_and(|keys| keys.enabled).into();
    leg["fec_destination_ip"] = or_auto(keys.and_then(|keys| Some(keys.address?.to_string())));
    leg["fec_mode"] = or_auto(
        row_parity.or((kind == Kind::Sender).then_some(false)).map(|it| if it { "2D" } else { "1D" }),
    );
    leg[PORTS[0].0] = or_auto(keys.and_then(|keys| keys.column_port));
    leg[PORTS[1].0] = or_auto(keys.and_then(|keys| keys.row_port));
    if kind == Kind::Sender {
        (leg["fec_type"], leg[PORTS[2].0], leg[PORTS[3].0]) = ("XOR".into(), AUTO.into(), AUTO.into());
        leg["fec_block_width"] = keys.and_then(|keys| keys.columns).unwrap_or(Fec::DEFAULT_SIZE).into();
        leg["fec_block_height"] = keys.and_then(|keys| keys.rows).unwrap_or(Fec::DEFAULT_SIZE).into();
    }
}

/// Replaces each `auto` in the parameters of an active leg.
pub(crate) fn resolve(leg: &mut Value) {
    let address = ["destination_ip", "multicast_ip", "interface_ip"].map(|key| leg[key].clone());
    let address = address.into_iter().find(|address| !address.is_null()).unwrap_or_default();
    let ports = PORTS
        .map(|(key, media, offset)| (key, json!((leg[media].as_u64().unwrap_or(0) + offset).min(65_535))));
    for (key, value) in [("fec_destination_ip", address), ("fec_mode", "2D".into())].into_iter().chain(ports)
    {
        if leg[key] == AUTO {
            leg[key] = value;
        }
    }
}

/// The constraints that go beyond IS-05's schema.
pub(crate) fn constrain(constraints: &mut Value, kind: Kind) {
    if kind == Kind::Sender {
        constraints["fec_type"] = json!({ "enum": ["XOR"] });
    }
}

/// Whether the value of a parameter other than a port or an address is allowed, and what it must be.
pub(crate) fn check(kind: Kind, name: &str, value: &Value) -> (bool, &'static str) {
    match name {
        "fec_type" => (value == "XOR", "XOR"),
        "fec_mode" if kind == Kind::Sender => (value == "1D" || value == "2D", "1D or 2D"),
        "fec_mode" => (value == "1D" || value == "2D" || value == AUTO, "1D, 2D or auto"),
        _ => (value.as_u64().is_some_and(|size| (4..=200).contains(&size)), "a number from 4 to 200"),
    }
}

/// Writes a leg's parameters into `table`, which is the flow's `fec`. Its `format` stays, since IS-05 has none.
pub(crate) fn write(
    table: &mut Value,
    leg: &Value,
    kind: Kind,
    destination: SocketAddrV4,
    source_port: u64,
) -> Result<(), ApiError> {
    let (is_enabled, is_sender) = (leg["fec_enabled"] == true, kind == Kind::Sender);
    let unusual = |(key, media, offset): (&str, &str, u64)| {
        let usual = offset + if media == "source_port" { source_port } else { destination.port().into() };
        leg[key].as_u64().filter(|&port| port != usual && port != 0)
    };
    let address =
        leg["fec_destination_ip"].as_str().filter(|&it| it != AUTO && it != destination.ip().to_string());
    if is_sender && is_enabled && (address.is_some() || unusual(PORTS[2]).or(unusual(PORTS[3])).is_some()) {
        return Err(ApiError::invalid(
            "a sender's parity goes to the media's address, from the source ports 2 and 4 above the media's; set \
             `fec_destination_ip`, `fec1D_source_port` and `fec2D_source_port` to auto",
        ));
    }
    let mut keys = vec![
        ("address", address.filter(|_| !is_sender).into()),
        ("column_port", unusual(PORTS[0]).into()),
        ("row_port", unusual(PORTS[1]).into()),
        ("row_parity", (leg["fec_mode"] == if is_sender { "2D" } else { "1D" }).then_some(is_sender).into()),
    ];
    let size =
        |name: &str| Value::from(leg[name].as_u64().filter(|&size| size != u64::from(Fec::DEFAULT_SIZE)));
    keys.extend(
        [("columns", size("fec_block_width")), ("rows", size("fec_block_height"))]
            .into_iter()
            .filter(|_| is_sender),
    );
    // A flow that has never had parity gets no table.
    if is_enabled || !table.is_null() || keys.iter().any(|(_, value): &(_, Value)| !value.is_null()) {
        keys.push(("enabled", (!is_enabled).then_some(false).into()));
        keys.into_iter().for_each(|(key, value)| table[key] = value);
    }
    Ok(())
}
