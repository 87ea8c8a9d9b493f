//! Answers an offer (RFC 3264, section 6). RFC 9134, section 8.2 allows only two answers: the same
//! parameters, or a rejection. The 2018 draft (section 6.2.5) has unknown parameters left out instead.

use std::fmt::{Display, Formatter, Result};
use std::net::{Ipv4Addr, SocketAddrV4};

use engine::InputFormat;

use crate::write::write_refusal;
use crate::{Description, Leg};

/// The answer to an offer. `Display` writes its SDP, with a media section for each one in the offer.
pub struct Answer {
    description: Description,
    host: Ipv4Addr,
    /// Why the stream is rejected, if it is.
    pub refusal: Option<String>,
}

impl Description {
    /// Answers this description as an offer. Each unicast leg is asked for at the next address in
    /// `receive_at`, or at the offered address if none is left.
    pub fn answer(mut self, receive_at: &[SocketAddrV4], session_id: u64) -> Answer {
        // Legs that share a section share its answer.
        self.legs.truncate(self.sections.iter().filter(|section| section.1.is_some()).count().max(1));
        let refusal = match self.check_convertible() {
            _ if self.legs.iter().all(|leg| leg.destination.port() == 0) => {
                Some("its port is 0, so the stream is not to be used".into())
            }
            _ if self
                .sections
                .iter()
                .any(|(line, leg)| leg.is_some() && line.to_uppercase().contains("TCP")) =>
            {
                Some("it asks for TCP, and only UDP is supported".into())
            }
            Err(reason) => Some(reason.to_string()),
            Ok(()) if self.payload_format() == Some(InputFormat::Draft2018) => {
                self.parameters.forget_unknown();
                None
            }
            Ok(()) if !self.parameters.has("packetmode") => Some("the offer must give packetmode".into()),
            Ok(()) => {
                self.parameters = self.as_offered.take().unwrap_or(self.parameters);
                None
            }
        };
        let is_unicast = |leg: &Leg| !leg.destination.ip().is_multicast() && leg.destination.port() != 0;
        let unicast = self.legs.iter_mut().filter(|leg| is_unicast(leg));
        for (leg, &address) in unicast.zip(receive_at) {
            (leg.destination, leg.source) = (address, None);
        }
        // A unicast answer reverses the direction (RFC 3264, section 6.1). A multicast answer repeats it
        // (section 6.2).
        if self.legs.iter().any(is_unicast) {
            let direction = match self.direction.as_deref() {
                Some("recvonly") => "sendonly",
                Some("inactive") => "inactive",
                _ => "recvonly",
            };
            self.direction = Some(direction.into());
        }
        if refusal.is_some() {
            self.legs.clear();
        }
        // The sections of any parity are rejected.
        self.set_protection([]);
        self.set_rtcp_ports([]);
        self.origin = (session_id, session_id);
        Answer {
            description: self,
            host: receive_at.first().map_or(Ipv4Addr::UNSPECIFIED, |address| *address.ip()),
            refusal,
        }
    }
}

impl Display for Answer {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        self.description.write_session(out, self.host)?;
        self.description.sections.iter().try_for_each(|(offered, leg)| {
            match leg.filter(|_| self.refusal.is_none()) {
                Some(leg) => self.description.write_leg(out, leg),
                None => write_refusal(out, offered),
            }
        })
    }
}
