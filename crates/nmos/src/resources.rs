//! The resources of IS-04, without their versions.

use model::{Report, StreamReport};
use serde_json::{Value, json};

use crate::groups::{self, GroupHint};
use crate::identity::{Identity, Kind};
use crate::media::{Media, merged};
use crate::parameters::{LEGS, Settings};

pub(crate) const TRANSPORT: &str = "urn:x-nmos:transport:rtp";

fn core(identity: &Identity, kind: Kind, stream: &str, label: &str, more: Value) -> Value {
    let description = format!("A {} of the xsgate JPEG XS gateway", kind.name());
    let mut resource = more;
    (resource["id"], resource["tags"]) = (identity.id(kind, stream).into(), json!({}));
    (resource["label"], resource["description"]) = (label.into(), description.into());
    resource
}

pub(crate) fn node(identity: &Identity, report: &Report, clocks: Vec<Value>) -> Value {
    let interface = |port: &model::PortReport| json!({ "name": port.name, "chassis_id": null, "port_id": port.mac.to_string().replace(':', "-") });
    let endpoint = json!({ "host": identity.host, "port": identity.port, "protocol": identity.scheme });
    let node = json!({
        "href": identity.url(""),
        "hostname": identity.hostname,
        "api": { "versions": ["v1.3"], "endpoints": [endpoint] },
        "caps": {},
        "services": [],
        "clocks": clocks,
        "interfaces": report.ports.iter().map(interface).collect::<Value>(),
    });
    core(identity, Kind::Node, "", &identity.label, node)
}

pub(crate) fn device(identity: &Identity, report: &Report) -> Value {
    let ids = |kind| report.streams.iter().map(|stream| identity.id(kind, &stream.name)).collect::<Value>();
    let device = json!({
        "type": "urn:x-nmos:device:generic",
        "node_id": identity.id(Kind::Node, ""),
        "senders": ids(Kind::Sender),
        "receivers": ids(Kind::Receiver),
        "controls": [
            { "type": "urn:x-nmos:control:sr-ctrl/v1.1", "href": identity.url("x-nmos/connection/v1.1/") },
            { "type": "urn:x-nmos:control:ncp/v1.0", "href": identity.url("x-nmos/ncp/v1.0").replacen("http", "ws", 1) },
        ],
    });
    core(identity, Kind::Device, "", &identity.label, device)
}

pub(crate) fn of_stream(
    identity: &Identity,
    report: &Report,
    stream: &StreamReport,
    hint: &GroupHint,
) -> [(Kind, Value); 4] {
    let (media, id) = (Media::of(stream), |kind| identity.id(kind, &stream.name));
    let [sending, receiving] =
        [Kind::Sender, Kind::Receiver].map(|kind| Settings::active(kind, stream, report));
    let is_unicast = stream.outputs.iter().take(LEGS).all(|output| !output.address.ip().is_multicast());
    let manifest =
        identity.url(&format!("x-nmos/connection/v1.1/single/senders/{}/transportfile", id(Kind::Sender)));
    let source = json!({ "caps": {}, "parents": [], "clock_name": media.clock()["name"] });
    let flow = json!({ "source_id": id(Kind::Source), "parents": [] });
    let sender = json!({
        "flow_id": id(Kind::Flow),
        "transport": TRANSPORT,
        "manifest_href": stream.description.is_some().then_some(manifest),
        "interface_bindings": stream.outputs.iter().take(LEGS).map(|output| &*output.port).collect::<Value>(),
        "subscription": { "receiver_id": sending.peer.filter(|_| sending.is_enabled && is_unicast), "active": sending.is_enabled },
    });
    let receiver = json!({
        "transport": TRANSPORT,
        "interface_bindings": stream.inputs.iter().map(|input| &*input.port).collect::<Value>(),
        "subscription": { "sender_id": receiving.peer.filter(|_| receiving.is_enabled), "active": receiving.is_enabled },
    });
    [
        (Kind::Source, merged(source, media.source())),
        (Kind::Flow, merged(flow, media.flow())),
        (Kind::Sender, merged(sender, media.sender())),
        (Kind::Receiver, merged(receiver, media.receiver())),
    ]
    .map(|(kind, own)| {
        let own = merged(own, json!({ "device_id": identity.id(Kind::Device, "") }));
        let mut resource = core(identity, kind, &stream.name, &stream.name, own);
        if kind >= Kind::Sender {
            resource["tags"][groups::TAG] = json!([hint.for_kind(kind)]);
        }
        (kind, resource)
    })
}
