//! Writes a description, with CRLF line ends (RFC 8866).

use std::fmt::{Display, Formatter, Result};
use std::net::{Ipv4Addr, SocketAddrV4};

use wire::FecFormat;

use crate::{Description, Leg};

const DEFAULT_TTL: u8 = 64;

fn line(out: &mut Formatter<'_>, text: impl Display) -> Result {
    // Line breaks become spaces, so that no name or value can inject a line.
    let is_break = |letter: char| letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}');
    write!(out, "{}\r\n", text.to_string().replace(is_break, " "))
}

impl Description {
    fn mid(&self, leg: usize) -> &str {
        self.legs[leg].mid.as_deref().unwrap_or(["primary", "secondary"][leg.min(1)])
    }

    pub(crate) fn write_session(&self, out: &mut Formatter<'_>, host: Ipv4Addr) -> Result {
        line(out, "v=0")?;
        line(out, format_args!("o=- {} {} IN IP4 {host}", self.origin.0, self.origin.1))?;
        line(out, format_args!("s={}", if self.name.is_empty() { "-" } else { &self.name }))?;
        line(out, "t=0 0")?;
        if self.legs.len() == 2 {
            line(out, format_args!("a=group:DUP {} {}", self.mid(0), self.mid(1)))?;
        }
        for leg in (0..self.legs.len()).filter(|&leg| self.protection(leg).parity.is_some()) {
            let mids: Vec<_> = self.parity_flows(leg).map(|(mid, _)| mid).collect();
            line(out, format_args!("a=group:FEC-FR {} {}", self.mid(leg), mids.join(" ")))?;
        }
        Ok(())
    }

    pub(crate) fn write_leg(&self, out: &mut Formatter<'_>, leg: usize) -> Result {
        let (Leg { destination, source, ttl, mid }, payload_type) = (&self.legs[leg], self.payload_type);
        let (address, protection) = (destination.ip(), self.protection(leg));
        let profile = if protection.is_encrypted { "RTP/SAVP" } else { "RTP/AVP" };
        line(out, format_args!("m={} {} {profile} {payload_type}", self.media, destination.port()))?;
        write_connection(out, *address, *ttl)?;
        let optional = [
            self.kilobits_per_second.map(|rate| format!("b=AS:{rate}")),
            source.map(|source| format!("a=source-filter: incl IN IP4 {address} {source}")),
            (!self.encoding.is_empty()).then(|| format!("a=rtpmap:{payload_type} {}", self.encoding)),
            (!self.parameters.is_empty()).then(|| format!("a=fmtp:{payload_type} {}", self.parameters)),
        ];
        optional.into_iter().flatten().try_for_each(|text| line(out, text))?;
        self.attributes.iter().try_for_each(|attribute| line(out, format_args!("a={attribute}")))?;
        let clocks = if leg == 1 && self.second_clock.is_some() {
            self.second_clock.as_slice()
        } else {
            &self.reference_clocks
        };
        clocks.iter().try_for_each(|clock| line(out, format_args!("a=ts-refclk:{clock}")))?;
        let optional = [
            self.media_clock.as_ref().map(|clock| format!("a=mediaclk:{clock}")),
            self.privacy.as_ref().map(|privacy| format!("a=privacy:{privacy}")),
            self.rtcp_port(leg).map(|port| format!("a=rtcp:{port}")),
            if self.unused_leg == Some(leg) { Some("inactive") } else { self.direction.as_deref() }
                .map(|direction| format!("a={direction}")),
            protection.parity.map(|_| format!("a=fec-source-flow: id={leg}")),
            (mid.is_some() || self.legs.len() == 2 || protection.parity.is_some())
                .then(|| format!("a=mid:{}", self.mid(leg))),
        ];
        optional.into_iter().flatten().try_for_each(|text| line(out, text))
    }

    /// The `a=mid` and the destination of each of a leg's parity flows.
    fn parity_flows(&self, leg: usize) -> impl Iterator<Item = (String, SocketAddrV4)> {
        let flows = self.protection(leg).parity.into_iter().flat_map(|parity| parity.flows());
        ["columns", "rows"].into_iter().map(move |kind| format!("{}-{kind}", self.mid(leg))).zip(flows)
    }

    /// Writes a section for each parity flow: ST 2022-5 as IS-05 does, and ST 2022-1 as RFC 6015 does.
    fn write_parity(&self, out: &mut Formatter<'_>, leg: usize) -> Result {
        let (Leg { source, ttl, .. }, Some(parity)) = (&self.legs[leg], self.protection(leg).parity) else {
            return Ok(());
        };
        let shapes = parity.matrix.map(|[columns, rows]| [[columns, rows], [1, columns]]);
        for (number, (mid, flow)) in self.parity_flows(leg).enumerate() {
            let is_rtp = parity.format == FecFormat::St2022_1;
            line(
                out,
                format_args!(
                    "m=application {} {}",
                    flow.port(),
                    if is_rtp { "RTP/AVP 96" } else { "UDP/FEC" }
                ),
            )?;
            write_connection(out, *flow.ip(), *ttl)?;
            let attributes = [
                source.map(|source| format!("source-filter: incl IN IP4 {} {source}", flow.ip())),
                Some(
                    if is_rtp {
                        "rtpmap:96 1d-interleaved-parityfec/90000"
                    } else {
                        "fec-repair-flow: encoding-id=10"
                    }
                    .into(),
                ),
                shapes
                    .filter(|_| is_rtp)
                    .map(|it| format!("fmtp:96 L={}; D={}", it[number][0], it[number][1])),
                Some(format!("mid:{mid}")),
            ];
            attributes.into_iter().flatten().try_for_each(|text| line(out, format_args!("a={text}")))?;
        }
        Ok(())
    }
}

fn write_connection(out: &mut Formatter<'_>, address: Ipv4Addr, ttl: Option<u8>) -> Result {
    let scope =
        if address.is_multicast() { format!("/{}", ttl.unwrap_or(DEFAULT_TTL)) } else { String::new() };
    line(out, format_args!("c=IN IP4 {address}{scope}"))
}

/// Rejects a media section of an offer, by repeating it with port 0 (RFC 3264, section 6).
pub(crate) fn write_refusal(out: &mut Formatter<'_>, offered: &str) -> Result {
    let words =
        offered.split_whitespace().enumerate().map(|(index, word)| if index == 1 { "0" } else { word });
    line(out, format_args!("m={}", words.collect::<Vec<_>>().join(" ")))?;
    line(out, "c=IN IP4 0.0.0.0")
}

impl Display for Description {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        self.write_session(
            out,
            self.legs.iter().find_map(|leg| leg.source).unwrap_or(Ipv4Addr::UNSPECIFIED),
        )?;
        (0..self.legs.len()).try_for_each(|leg| self.write_leg(out, leg))?;
        (0..self.legs.len()).try_for_each(|leg| self.write_parity(out, leg))
    }
}
