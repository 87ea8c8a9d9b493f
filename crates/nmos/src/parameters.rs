//! What IS-05 sets on a sender or a receiver, and how that is written in a stream's table.

use std::net::{Ipv4Addr, SocketAddrV4};

use control::ApiError;
use model::{Report, StreamReport};
use sdp::Description;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::identity::Kind;
use crate::{fec, rtcp};

/// IS-05 has at most two legs. A stream's further outputs are left as they are.
pub(crate) const LEGS: usize = 2;
const AUTO: &str = "auto";
const USUAL_PORT: u16 = 5004;

/// The active or staged settings of a sender or a receiver.
#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    kind: Kind,
    pub(crate) is_enabled: bool,
    /// The id of the sender or receiver at the other end.
    pub(crate) peer: Option<String>,
    transport_file: Option<String>,
    legs: Vec<Value>,
    /// The local addresses that each leg may have. The first is the address of the leg's port.
    own_addresses: Vec<Vec<Ipv4Addr>>,
}

impl Kind {
    /// Returns four keys: those of IS-05 for the peer's id and the local address, and those of the stream's
    /// table for the flows and for `master_enable`.
    fn keys(self) -> [&'static str; 4] {
        match self {
            Self::Sender => ["receiver_id", "source_ip", "output", "send"],
            _ => ["sender_id", "interface_ip", "input", "receive"],
        }
    }
}

fn wrong(key: &str, wanted: &str) -> ApiError {
    ApiError::invalid(format!("`{key}` must be {wanted}"))
}

fn address(value: &Value) -> Option<Ipv4Addr> {
    value.as_str()?.parse().ok()
}

/// Returns a leg's input or output from the stream's table. One input with an SDP can stand for both legs.
fn written_flow(table: &Value, side: &str, leg: usize) -> Value {
    table[side].get(leg).unwrap_or(&table[side][0]).clone()
}

fn read_for(
    stream: &config::Stream,
    text: &str,
    address: Option<SocketAddrV4>,
) -> Result<Description, sdp::Error> {
    Description::parse_for(text.as_bytes(), stream.wanted(address))
}

/// For each leg of a receiver, the leg of the description that it takes.
fn assign_legs(description: &Description, stream: &config::Stream) -> [Option<usize>; LEGS] {
    let mut used = description.used_legs().map(|leg| leg.0);
    match (&stream.inputs[..], &description.legs[..]) {
        _ if description.is_inactive() => [None; LEGS],
        ([_], _) => [used.next(), None],
        // A stream that is sent twice to one address arrives whole on one input.
        ([one, other], [a, b])
            if one.port == other.port && (a.destination, a.source) == (b.destination, b.source) =>
        {
            [used.next(), None]
        }
        _ => [0, 1].map(|leg| used.clone().find(|&index| index == leg)),
    }
}

impl Settings {
    pub(crate) fn active(kind: Kind, stream: &StreamReport, report: &Report) -> Self {
        let (config, nmos) = (&stream.config, &stream.config.nmos);
        let own = |name: &str| {
            report
                .ports
                .iter()
                .find(|port| port.name == name)
                .map_or(Ipv4Addr::UNSPECIFIED, |port| port.address)
        };
        let written = |leg| written_flow(&config.table, kind.keys()[2], leg);
        let is_on = |leg| written(leg)["enabled"] != false;
        let output = |(number, (output, protection)): (usize, (&config::Output, &config::Protection))| {
            let (own, flow) = (own(&output.port), output.address.0);
            let mut leg = json!({
                "source_ip": own,
                "destination_ip": flow.ip(),
                "source_port": output.source_port.unwrap_or(flow.port()),
                "destination_port": flow.port(),
                "rtp_enabled": is_on(number),
            });
            fec::read(&mut leg, kind, protection.fec_keys.as_ref());
            rtcp::read(&mut leg, kind, config.rtcp_of_output(number).is_some(), &written(number));
            (leg, vec![own])
        };
        let input = |(number, input): (usize, &config::Input)| {
            let (own, flow) = (own(&input.port), input.address.0);
            let group = Some(*flow.ip()).filter(Ipv4Addr::is_multicast);
            let interface = if group.is_some() { own } else { *flow.ip() };
            let mut leg = json!({
                "source_ip": input.source,
                "multicast_ip": group,
                "interface_ip": interface,
                "destination_port": flow.port(),
                "rtp_enabled": is_on(number) && (input.enabled || !nmos.receive),
            });
            fec::read(&mut leg, kind, input.protection.fec_keys.as_ref());
            rtcp::read(&mut leg, kind, config.rtcp_of_input(input).is_some(), &written(number));
            (leg, if interface == own { vec![own] } else { vec![own, interface] })
        };
        if kind == Kind::Sender {
            let (legs, own_addresses) = config.protected_outputs().take(LEGS).enumerate().map(output).unzip();
            return Self {
                kind,
                is_enabled: nmos.send,
                peer: nmos.receiver_id.clone(),
                transport_file: None,
                legs,
                own_addresses,
            };
        }
        let (legs, own_addresses) = config.inputs.iter().enumerate().map(input).unzip();
        let is_remembered = nmos.last_sdp.is_some();
        let transport_file = nmos
            .transport_file
            .clone()
            .or_else(|| Some(config.description.as_ref().filter(|_| !is_remembered)?.to_string()));
        Self {
            kind,
            is_enabled: nmos.receive,
            peer: nmos.sender_id.clone(),
            transport_file,
            legs,
            own_addresses,
        }
    }

    /// The settings with no `auto` left, as IS-05 requires of the active ones.
    pub(crate) fn resolved(mut self) -> Self {
        self.legs.iter_mut().for_each(fec::resolve);
        self.legs.iter_mut().for_each(rtcp::resolve);
        self
    }

    pub(crate) fn to_json(&self, activation: Value) -> Value {
        let mut json = json!({ "master_enable": self.is_enabled, "transport_params": self.legs, "activation": activation });
        json[self.kind.keys()[0]] = self.peer.clone().into();
        if self.kind == Kind::Receiver {
            let kind = self.transport_file.as_ref().map(|_| "application/sdp");
            json["transport_file"] = json!({ "data": self.transport_file, "type": kind });
        }
        json
    }

    pub(crate) fn constraints(&self) -> Value {
        let of_leg = |(leg, own): (&Value, &Vec<Ipv4Addr>)| {
            let mut all: Value =
                leg.as_object().into_iter().flatten().map(|(name, _)| (name.clone(), json!({}))).collect();
            all[self.kind.keys()[1]] = json!({ "enum": own });
            fec::constrain(&mut all, self.kind);
            all
        };
        self.legs.iter().zip(&self.own_addresses).map(of_leg).collect()
    }

    /// Applies every part of a PATCH except its activation.
    pub(crate) fn patch(
        &mut self,
        patch: &Map<String, Value>,
        stream: &config::Stream,
    ) -> Result<(), ApiError> {
        for (key, value) in patch {
            match (key.as_str(), value) {
                ("activation" | "transport_params", _) => {}
                ("master_enable", _) => {
                    self.is_enabled = value.as_bool().ok_or_else(|| wrong(key, "true or false"))?
                }
                ("transport_file", _) if self.kind == Kind::Receiver => self.take_file(value, stream)?,
                (peer, _) if peer == self.kind.keys()[0] => {
                    let id = value
                        .as_str()
                        .filter(|id| id.parse::<Uuid>().is_ok_and(|uuid| uuid.to_string() == *id));
                    if id.is_none() && !value.is_null() {
                        return Err(wrong(key, "a UUID in lower case, or null"));
                    }
                    self.peer = id.map(Into::into);
                }
                _ => return Err(ApiError::invalid(format!("a {} has no `{key}`", self.kind.name()))),
            }
        }
        // Transport parameters override the transport file, so they are applied after it (IS-05).
        let Some(legs) = patch.get("transport_params") else { return Ok(()) };
        let legs =
            legs.as_array().filter(|legs| legs.len() == self.legs.len() && legs.iter().all(Value::is_object));
        let legs = legs.ok_or_else(|| {
            wrong("transport_params", &format!("a list of {} objects, one a leg", self.legs.len()))
        })?;
        for (leg, parameters) in legs.iter().enumerate() {
            for (name, value) in parameters.as_object().into_iter().flatten() {
                self.check(leg, name, value)?;
                self.legs[leg][name] = value.clone();
            }
        }
        Ok(())
    }

    /// Checks one transport parameter. The error says what the value must be.
    fn check(&self, leg: usize, name: &str, value: &Value) -> Result<(), ApiError> {
        let (address, own) =
            (address(value).filter(|address| !address.is_unspecified()), &self.own_addresses[leg]);
        let is_port =
            |least| value == AUTO || value.as_u64().is_some_and(|port| (least..=65_535).contains(&port));
        let (is_sound, wanted): (_, String) = match name {
            _ if self.legs[leg].get(name).is_none() => {
                (false, "left out: this gateway has no such parameter".into())
            }
            _ if name == self.kind.keys()[1] => (
                value == AUTO || address.is_some_and(|address| own.contains(&address)),
                format!("{} or auto", own[0]),
            ),
            "rtp_enabled" | "fec_enabled" | "rtcp_enabled" => (value.is_boolean(), "true or false".into()),
            "source_port" | "fec1D_source_port" | "fec2D_source_port" | "rtcp_source_port" => {
                (is_port(0), "a UDP port or auto".into())
            }
            "destination_port"
            | "fec1D_destination_port"
            | "fec2D_destination_port"
            | "rtcp_destination_port" => (is_port(1), "a UDP port or auto".into()),
            "destination_ip" | "fec_destination_ip" | "rtcp_destination_ip" => {
                (value == AUTO || address.is_some(), "an IPv4 address or auto".into())
            }
            _ if name.starts_with("fec") => {
                let (is_sound, wanted) = fec::check(self.kind, name, value);
                (is_sound, wanted.into())
            }
            "multicast_ip" => (
                value.is_null() || address.is_some_and(|it| it.is_multicast()),
                "an IPv4 group or null".into(),
            ),
            _ => (
                value.is_null() || address.is_some_and(|it| !it.is_multicast()),
                "a host's IPv4 address or null".into(),
            ),
        };
        if is_sound { Ok(()) } else { Err(wrong(name, &wanted)) }
    }

    fn take_file(&mut self, file: &Value, stream: &config::Stream) -> Result<(), ApiError> {
        let text = match (file.get("data"), file.get("type"), file.as_object().map(Map::len)) {
            // Some controllers disconnect with an empty text.
            (Some(data), Some(Value::Null | Value::String(_)), Some(2)) if data.is_null() || data == "" => {
                self.transport_file = None;
                return Ok(());
            }
            (Some(Value::String(text)), Some(kind), Some(2)) if kind == "application/sdp" => text,
            _ => {
                return Err(ApiError::invalid(
                    "`transport_file` must have `data`, and the `type` application/sdp",
                ));
            }
        };
        let unusable = |reason| ApiError::invalid(format!("the transport file: {reason}"));
        let description = stream.check_sdp(read_for(stream, text, None)).map_err(unusable)?;
        let described = assign_legs(&description, stream);
        for (number, leg) in self.legs.iter_mut().enumerate() {
            leg["rtp_enabled"] = described[number].is_some().into();
            if let Some(index) = described[number] {
                let sdp::Leg { destination, source, .. } = &description.legs[index];
                let source = source.filter(|source| !source.is_unspecified());
                let group = Some(destination.ip()).filter(|address| address.is_multicast());
                (leg["source_ip"], leg["multicast_ip"]) = (json!(source), json!(group));
                leg["destination_port"] = destination.port().into();
                // The gateway's reports need an address to come from.
                let rtcp_port =
                    description.rtcp_port(index).filter(|_| !self.own_addresses[number][0].is_unspecified());
                let rtcp_port = rtcp_port.filter(|&port| port != destination.port());
                leg["rtcp_enabled"] = (stream.rtcp || rtcp_port.is_some()).into();
                leg["rtcp_destination_ip"] = AUTO.into();
                leg["rtcp_destination_port"] = rtcp_port.map_or(AUTO.into(), Value::from);
                let parity = description.protection(index).parity;
                fec::read(
                    leg,
                    self.kind,
                    parity.map(|it| config::FecKeys::described(&it, *destination)).as_ref(),
                );
            }
        }
        self.transport_file = Some(sdp::without_keys(text));
        Ok(())
    }

    /// Writes the settings into the table of `stream`, with `auto` resolved. `is_taken` says whether another
    /// stream sends to an address.
    pub(crate) fn write(
        &self,
        stream: &config::Stream,
        table: &mut Value,
        is_taken: impl Fn(SocketAddrV4) -> bool,
    ) -> Result<(), ApiError> {
        let [peer, own, side, switch] = self.kind.keys();
        let flows = if self.kind == Kind::Sender { stream.outputs.len() } else { stream.inputs.len() };
        if flows.min(LEGS) != self.legs.len() {
            return Err(ApiError::invalid(
                "the stream's legs have changed since this was staged; stage it again",
            ));
        }
        let mut flows: Vec<_> = (0..flows).map(|leg| written_flow(table, side, leg)).collect();
        let first_flow =
            address(&self.legs[0]["multicast_ip"]).zip(self.legs[0]["destination_port"].as_u64());
        let first_flow = first_flow.map(|(group, port)| SocketAddrV4::new(group, port as u16));
        let description =
            self.transport_file.as_ref().and_then(|text| read_for(stream, text, first_flow).ok());
        for (number, (leg, flow)) in self.legs.iter().zip(&mut flows).enumerate() {
            let mut port = leg["destination_port"].as_u64().unwrap_or(USUAL_PORT.into());
            let destination = if self.kind == Kind::Sender {
                let before = *stream.outputs[number].address.0.ip();
                let destination = address(&leg["destination_ip"]).unwrap_or(before);
                if leg["destination_port"] == AUTO && is_taken(SocketAddrV4::new(destination, USUAL_PORT)) {
                    port = stream.outputs[number].address.0.port().into();
                }
                flow["source_port"] =
                    leg["source_port"].as_u64().filter(|&source| source != 0 && source != port).into();
                // A configured MAC address belongs to the old destination, and a circuit breaker needs a
                // unicast one.
                if destination != before {
                    flow["mac"] = Value::Null;
                }
                if destination.is_multicast() {
                    flow["circuit_breaker"] = Value::Null;
                }
                destination
            } else {
                (flow["source"], flow["sdp"], flow["sdp_text"]) =
                    (leg["source_ip"].clone(), Value::Null, Value::Null);
                address(&leg["multicast_ip"]).or(address(&leg[own])).unwrap_or(self.own_addresses[number][0])
            };
            let source_port = flow["source_port"].as_u64().unwrap_or(port);
            fec::write(
                &mut flow["fec"],
                leg,
                self.kind,
                SocketAddrV4::new(destination, port as u16),
                source_port,
            )?;
            rtcp::write(flow, leg, stream.rtcp, SocketAddrV4::new(destination, port as u16), source_port)?;
            // Only a transport file can name the format of the parity.
            let described =
                description.as_ref().and_then(|it| it.protection(assign_legs(it, stream)[number]?).parity);
            if let Some(parity) = described.filter(|_| !flow["fec"].is_null()) {
                flow["fec"]["format"] = parity.format.name().into();
            }
            flow["address"] = format!("{destination}:{port}").into();
            flow["enabled"] = (leg["rtp_enabled"] == false).then_some(false).into();
        }
        table[side] = flows.into();
        table["nmos"][switch] = (!self.is_enabled).then_some(false).into();
        table["nmos"][peer] = self.peer.clone().into();
        if self.kind == Kind::Receiver {
            table["nmos"]["transport_file"] = self.transport_file.clone().into();
            table["nmos"]["last_sdp"] =
                description.as_ref().or(stream.description.as_ref()).map(Description::to_string).into();
            if table["nmos"]["payload_type"].is_null() {
                table["nmos"]["payload_type"] = description.map(|it| it.payload_type).into();
            }
        }
        Ok(())
    }
}
