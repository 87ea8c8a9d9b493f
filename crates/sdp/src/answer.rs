//! The offer/answer model of RFC 3264, as RFC 9134 narrows it: accept with the very same parameters, or reject.
//! The 2018 draft instead has unknown parameters left out.

use std::fmt::{Display, Formatter, Result};
use std::net::{Ipv4Addr, SocketAddrV4};

use engine::InputFormat;

use crate::Description;
use crate::write::write_refusal;

/// `Display` is its SDP, with a section for each of the offer's.
pub struct Answer {
    description: Description,
    host: Ipv4Addr,
    /// Why the stream is rejected, if it is.
    pub refusal: Option<String>,
}

impl Description {
    /// A unicast stream is asked for at `receive_at`, or else where the offer says.
    pub fn answer(mut self, receive_at: &[SocketAddrV4], session_id: u64) -> Answer {
        let refusal = match self.check_convertible() {
            Err(reason) => Some(reason.to_string()),
            Ok(()) if self.payload_format() == Some(InputFormat::Draft2018) => {
                self.parameters.forget_unknown();
                None
            }
            Ok(()) => (!self.parameters.has("packetmode")).then(|| "the offer must give packetmode".into()),
        };
        let unicast = self.legs.iter_mut().filter(|leg| !leg.destination.ip().is_multicast());
        for (leg, &address) in unicast.zip(receive_at) {
            (leg.destination, leg.source) = (address, None);
        }
        // For multicast the direction is the same for all, and is repeated.
        if self.legs.iter().any(|leg| !leg.destination.ip().is_multicast()) {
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
