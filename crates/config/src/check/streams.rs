//! Checks each stream's keys against one another, the ports and the other streams.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use engine::Uncarried;

use super::port_of;
use crate::fault::{Fault, refuse};
use crate::{Config, Flow, MAX_OUTPUTS, MAX_STREAMS, PACKET_OVERHEAD, Stream};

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
    flows.inputs(config, stream)?;
    flows.outputs(config, stream)?;
    rtcp(config, stream)?;
    settings(stream)
}

fn settings(stream: &Stream) -> Result<(), Fault> {
    match stream.settings().check(false) {
        Err(fault @ Uncarried::PayloadSize) => refuse!("payload_size", "{fault}"),
        Err(fault) => refuse!("constant_packets", "{fault}"),
        Ok(()) => Ok(()),
    }
}

fn rtcp(config: &Config, stream: &Stream) -> Result<(), Fault> {
    for (number, output) in stream.outputs.iter().enumerate().filter(|(_, output)| output.circuit_breaker) {
        if !stream.rtcp {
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
    let inputs = stream.inputs.iter().map(|input| (&input.port, input.address.0.port()));
    let outputs = stream
        .outputs
        .iter()
        .map(|output| (&output.port, output.address.0.port().max(output.source_port.unwrap_or(0))));
    for (name, udp_port) in inputs.chain(outputs).filter(|_| stream.rtcp) {
        // RTCP uses the UDP port after RTP's (RFC 3550, section 11).
        if udp_port == u16::MAX {
            refuse!("rtcp", "RTCP needs the UDP port after {udp_port}; use a lower one");
        }
        if config.port_index(name).is_some_and(|port| !config.ports[port].may_have_address()) {
            refuse!("rtcp", "RTCP on port `{name}` needs an `address` there; add one");
        }
    }
    Ok(())
}

/// The flows taken so far, with the names of their streams.
#[derive(Default)]
struct Flows<'a> {
    received: HashMap<(usize, Flow), Vec<Receiver<'a>>>,
    sent: HashMap<(usize, Flow, Option<u16>), &'a str>,
}

struct Receiver<'a> {
    source: Option<Ipv4Addr>,
    stream: &'a str,
}

impl<'a> Flows<'a> {
    fn inputs(&mut self, config: &Config, stream: &'a Stream) -> Result<(), Fault> {
        if !(1..=2).contains(&stream.inputs.len()) {
            refuse!("input", "a stream needs one input, or two for an ST 2022-7 pair");
        }
        for (leg, input) in stream.inputs.iter().enumerate() {
            let key = format!("input.{leg}");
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
            let receivers = self.received.entry((port, input.address)).or_default();
            let overlaps = |other: &&Receiver| other.source.zip(input.source).is_none_or(|(a, b)| a == b);
            if let Some(other) = receivers.iter().find(overlaps) {
                let message = format!(
                    "stream `{}` receives {} on port `{}` too; give each input its own address or `source`, \
                     or give one stream several outputs",
                    other.stream, input.address.0, input.port
                );
                return Err(Fault::new(format!("{key}.address"), message).clashing_with(other.stream));
            }
            receivers.push(Receiver { source: input.source, stream: &stream.name });
        }
        Ok(())
    }

    fn outputs(&mut self, config: &Config, stream: &'a Stream) -> Result<(), Fault> {
        if !(1..=MAX_OUTPUTS).contains(&stream.outputs.len()) {
            refuse!("output", "a stream needs 1 to {MAX_OUTPUTS} outputs");
        }
        for (number, output) in stream.outputs.iter().enumerate() {
            let key = format!("output.{number}");
            let port = port_of(config, &key, &output.port)?;
            if output.enabled
                && let Some(other) = self.sent.insert((port, output.address, output.vlan), &stream.name)
            {
                let message = format!(
                    "stream `{other}` sends to {} on port `{}` too; give each output its own address",
                    output.address.0, output.port
                );
                return Err(Fault::new(format!("{key}.address"), message).clashing_with(other));
            }
            if let Some(mtu) = config.ports[port].known_mtu().filter(|&mtu| mtu < stream.needed_mtu()) {
                refuse!(
                    "payload_size",
                    "packets of {} bytes exceed the MTU of port `{}`, {mtu}; set `payload_size` to {} or less, \
                     or raise the port's `mtu`",
                    stream.needed_mtu(),
                    output.port,
                    mtu - PACKET_OVERHEAD
                );
            }
        }
        Ok(())
    }
}
