//! The RTCP parameters of IS-05, and how they are written in an input or an output.

use std::net::SocketAddrV4;

use control::ApiError;
use serde_json::Value;

use crate::identity::Kind;

const AUTO: &str = "auto";

/// Sets a leg's parameters from its `flow` table. What follows from the media's address stays `auto`.
pub(crate) fn read(leg: &mut Value, kind: Kind, is_enabled: bool, flow: &Value) {
    let or_auto = |key: &str| flow.get(key).cloned().unwrap_or(AUTO.into());
    (leg["rtcp_enabled"], leg["rtcp_destination_ip"]) = (is_enabled.into(), AUTO.into());
    leg["rtcp_destination_port"] = or_auto("rtcp_port");
    if kind == Kind::Sender {
        leg["rtcp_source_port"] = or_auto("rtcp_source_port");
    }
}

/// Replaces each `auto` in the parameters of an active leg.
pub(crate) fn resolve(leg: &mut Value) {
    let addresses = ["destination_ip", "multicast_ip", "interface_ip"].map(|key| leg[key].clone());
    leg["rtcp_destination_ip"] = addresses.into_iter().find(Value::is_string).unwrap_or_default();
    for (key, of_media) in
        [("rtcp_destination_port", "destination_port"), ("rtcp_source_port", "source_port")]
    {
        if leg[key] == AUTO {
            leg[key] = leg[of_media].as_u64().map(|port| (port + 1).min(65_535)).into();
        }
    }
}

/// Writes a leg's parameters into its `flow` table. `by_default` is the stream's own `rtcp` key.
pub(crate) fn write(
    flow: &mut Value,
    leg: &Value,
    by_default: bool,
    media: SocketAddrV4,
    source_port: u64,
) -> Result<(), ApiError> {
    let (is_enabled, address) = (leg["rtcp_enabled"] == true, &leg["rtcp_destination_ip"]);
    if is_enabled && *address != AUTO && *address != media.ip().to_string() {
        return Err(ApiError::invalid(format!(
            "`rtcp_destination_ip` must be {} or auto, since RTCP goes to the address of the media",
            media.ip()
        )));
    }
    let unless_usual =
        |key: &str, of_media: u64| leg[key].as_u64().filter(|&port| port != 0 && port != of_media + 1);
    flow["rtcp"] = (is_enabled != by_default).then_some(is_enabled).into();
    flow["rtcp_port"] = unless_usual("rtcp_destination_port", media.port().into()).into();
    flow["rtcp_source_port"] = unless_usual("rtcp_source_port", source_port).into();
    Ok(())
}
