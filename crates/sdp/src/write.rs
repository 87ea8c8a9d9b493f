//! Writes a description, with CRLF line ends (RFC 8866).

use std::fmt::{Display, Formatter, Result};
use std::net::Ipv4Addr;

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
        Ok(())
    }

    pub(crate) fn write_leg(&self, out: &mut Formatter<'_>, leg: usize) -> Result {
        let (Leg { destination, source, ttl, mid }, payload_type) = (&self.legs[leg], self.payload_type);
        let address = destination.ip();
        line(out, format_args!("m={} {} RTP/AVP {payload_type}", self.media, destination.port()))?;
        let scope =
            if address.is_multicast() { format!("/{}", ttl.unwrap_or(DEFAULT_TTL)) } else { String::new() };
        line(out, format_args!("c=IN IP4 {address}{scope}"))?;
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
            self.direction.as_ref().map(|direction| format!("a={direction}")),
            (mid.is_some() || self.legs.len() == 2).then(|| format!("a=mid:{}", self.mid(leg))),
        ];
        optional.into_iter().flatten().try_for_each(|text| line(out, text))
    }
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
        (0..self.legs.len()).try_for_each(|leg| self.write_leg(out, leg))
    }
}
