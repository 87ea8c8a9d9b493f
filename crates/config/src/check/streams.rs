//! Checks each stream's keys against one another, the ports and the other streams.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use engine::Uncarried;

use super::port_of;
use crate::fault::{Fault, refuse};
use crate::{Config, Flow, Input, MAX_OUTPUTS, MAX_STREAMS, Protection, Stream};

pub(super) fn check(config: &Config) -> Result<(), Fault> {
    if config.streams.len() > MAX_STREAMS {
        refuse!(
            "stream.{MAX_STREAMS}",
            "a gateway carries at most {MAX_STREAMS} streams; split them over two"
        );
    }
    let mut flows = Flows::default();
    for index in 0..config.streams.len() {
        check_stream(config, index, &mut flows).map_err(|fault| fault.in_stream(index))?;
    }
    Ok(())
}

fn check_stream<'a>(config: &'a Config, index: usize, flows: &mut Flows<'a>) -> Result<(), Fault> {
    let stream = &config.streams[index];
    if config.streams[..index].iter().any(|earlier| earlier.name == stream.name) {
        refuse!("name", "two streams are named `{}`; rename one", stream.name);
    }
    if !(1..=2).contains(&stream.inputs.len()) {
        refuse!("input", "a stream needs one input, or two for an ST 2022-7 pair");
    }
    if stream.backup.len() > 2 {
        refuse!("backup", "a backup is one flow, or two for an ST 2022-7 pair");
    }
    flows.inputs(config, stream, "input", &stream.inputs)?;
    flows.inputs(config, stream, "backup", &stream.backup)?;
    flows.outputs(config, stream)?;
    rtcp(config, stream)?;
    settings(stream)?;
    super::protection::check(stream)
}

fn settings(stream: &Stream) -> Result<(), Fault> {
    let is_encrypted = stream.protected_outputs().any(|(_, protection)| protection.flow.keys.is_some());
    stream
        .continuity()
        .check(&stream.settings(), is_encrypted)
        .map_err(|fault| Fault::new(fault.key(), fault))?;
    match stream.settings().check(false) {
        Err(fault @ Uncarried::PayloadSize) => refuse!("payload_size", "{fault}"),
        Err(fault) => refuse!("constant_packets", "{fault}"),
        Ok(()) => Ok(()),
    }
}

fn rtcp(config: &Config, stream: &Stream) -> Result<(), Fault> {
    for (number, output) in stream.outputs.iter().enumerate().filter(|(_, output)| output.circuit_breaker) {
        if stream.rtcp_of_output(number).is_none() {
            refuse!(
                "output.{number}.circuit_breaker",
                "a circuit breaker acts on RTCP reports; add rtcp = true to the stream"
            );
        }
        if output.address.0.ip().is_multicast() {
            refuse!(
                "output.{number}.circuit_breaker",
                "circuit breakers are for unicast outputs; remove this one"
            );
        }
    }
    let inputs =
        stream.all_inputs().map(|it| (&it.port, it.address, &it.protection, stream.rtcp_of_input(it)));
    let outputs = stream.protected_outputs().enumerate();
    let outputs = outputs
        .map(|(number, (it, protection))| (&it.port, it.address, protection, stream.rtcp_of_output(number)));
    for (name, media, protection, ports) in inputs.chain(outputs) {
        let Some(ports) = ports else { continue };
        if ports.destination == 0 || ports.source == 0 {
            refuse!("rtcp", "RTCP needs the UDP port after 65535; use a lower one");
        }
        if ports.destination == media.0.port() {
            refuse!("rtcp", "RTCP cannot share the UDP port of {}; give it another `rtcp_port`", media.0);
        }
        if protection.flow.rist && ports.destination - 1 != media.0.port() {
            refuse!(
                "rtcp",
                "RIST has its RTCP on the UDP port after that of {}; remove `rtcp_port`",
                media.0
            );
        }
        if config.port_index(name).is_some_and(|port| !config.ports[port].may_have_address()) {
            refuse!("rtcp", "RTCP on port `{name}` needs an `address` there; add one");
        }
    }
    Ok(())
}

/// What a flow carries for a protection, or `None` if it carries media.
type Purpose = Option<&'static str>;

/// The flows taken so far, with the names of their streams.
#[derive(Default)]
struct Flows<'a> {
    received: HashMap<(usize, Flow), Vec<Receiver<'a>>>,
    sent: HashMap<(usize, Flow, Option<u16>), (&'a str, Purpose)>,
}

struct Receiver<'a> {
    source: Option<Ipv4Addr>,
    stream: &'a str,
    purpose: Purpose,
}

/// A flow and those that its protection needs beside it, each with its purpose.
fn with_side_flows(media: Flow, protection: &Protection) -> Vec<(Flow, Purpose)> {
    let parity = protection.parity_flows().filter(|_| !protection.is_described).map(|flow| (flow, "parity"));
    let rtcp =
        protection.flow.rist.then(|| (SocketAddrV4::new(*media.0.ip(), media.0.port() + 1), "RIST's RTCP"));
    [(media, None)]
        .into_iter()
        .chain(parity.chain(rtcp).map(|(flow, purpose)| (Flow(flow), Some(purpose))))
        .collect()
}

/// Says that a flow is in use already.
fn clash(key: &str, verb: &str, flow: Flow, port: &str, other: &str, purposes: [Purpose; 2]) -> Fault {
    let (side, fix) = match (verb, purposes) {
        ("receives", [None, None]) => ("input", " or `source`"),
        ("receives", _) => ("input", ""),
        _ => ("output", ""),
    };
    let message = match purposes.into_iter().flatten().next() {
        None => format!(
            "stream `{other}` {verb} {} on port `{port}` too; give each {side} its own address{fix}",
            flow.0
        ),
        Some(purpose) => format!(
            "stream `{other}` {verb} {} on port `{port}` too, and {purpose} needs that; keep the UDP ports of protected \
             flows 6 apart",
            flow.0
        ),
    };
    Fault::new(format!("{key}.address"), message).clashing_with(other)
}

impl<'a> Flows<'a> {
    /// Several streams may take one flow, if they take it for the same purpose.
    fn inputs(
        &mut self,
        config: &Config,
        stream: &'a Stream,
        side: &str,
        inputs: &[Input],
    ) -> Result<(), Fault> {
        for (leg, input) in inputs.iter().enumerate() {
            let key = format!("{side}.{leg}");
            let port = port_of(config, &key, &input.port)?;
            if input.source.is_some_and(|source| source.is_multicast() || source.is_unspecified()) {
                refuse!(
                    "{key}.source",
                    "`source` is the sender's own address; remove it to accept any sender"
                );
            }
            if !input.enabled {
                continue;
            }
            for (flow, purpose) in with_side_flows(input.address, &input.protection) {
                let receivers = self.received.entry((port, flow)).or_default();
                let overlaps = |other: &&Receiver| other.source.zip(input.source).is_none_or(|(a, b)| a == b);
                let cannot_share =
                    |other: &&Receiver| other.stream == stream.name || other.purpose != purpose;
                if let Some(other) = receivers.iter().filter(overlaps).find(cannot_share) {
                    return Err(clash(
                        &key,
                        "receives",
                        flow,
                        &input.port,
                        other.stream,
                        [purpose, other.purpose],
                    ));
                }
                receivers.push(Receiver { source: input.source, stream: &stream.name, purpose });
            }
        }
        Ok(())
    }

    fn outputs(&mut self, config: &Config, stream: &'a Stream) -> Result<(), Fault> {
        if !(1..=MAX_OUTPUTS).contains(&stream.outputs.len()) {
            refuse!("output", "a stream needs 1 to {MAX_OUTPUTS} outputs");
        }
        for (number, (output, protection)) in stream.protected_outputs().enumerate() {
            let key = format!("output.{number}");
            let port = port_of(config, &key, &output.port)?;
            for (flow, purpose) in
                with_side_flows(output.address, protection).into_iter().filter(|_| output.enabled)
            {
                if let Some((other, its)) =
                    self.sent.insert((port, flow, output.vlan), (&stream.name, purpose))
                {
                    return Err(clash(&key, "sends to", flow, &output.port, other, [purpose, its]));
                }
            }
            if protection.flow.rist && output.source_port == Some(u16::MAX) {
                refuse!(
                    "{key}.source_port",
                    "RIST's requests come to the UDP port after this; use a lower one"
                );
            }
            let needed = stream.needed_mtu_on(&output.port);
            if let Some(mtu) = config.ports[port].known_mtu().filter(|&mtu| mtu < needed) {
                refuse!(
                    "payload_size",
                    "packets of {needed} bytes exceed the MTU of port `{}`, {mtu}; set `payload_size` to {} or less, \
                     or raise the port's `mtu`",
                    output.port,
                    stream.max_payload_on(&output.port, mtu)
                );
            }
        }
        Ok(())
    }
}
