//! The SSRC and the payload type that a stream's output keeps where its configuration gives none.

use config::Stream;
use engine::{Numbering, Settings};

#[derive(Clone, Copy, Default)]
pub(crate) struct RtpIdentity {
    /// It is drawn when `mode` changes, since K may not change under one SSRC (RFC 9134, section 4.3).
    ssrc: Option<u32>,
    /// It has been given out in an SDP.
    pub(crate) payload_type: Option<u8>,
}

/// Twins must follow their sender to stay alike, and SRTP that passes through has sealed its headers.
fn follows_input(stream: &Stream) -> bool {
    stream.continuity().numbering == Numbering::Clock || stream.passes_srtp()
}

impl RtpIdentity {
    /// The identity of a stream after a change. `before` has the stream and its identity until then, unless it is new.
    pub(crate) fn of(stream: &Stream, before: Option<(&Stream, Self)>) -> Self {
        let (settings, mut identity) = (stream.settings(), before.map(|it| it.1).unwrap_or_default());
        if follows_input(stream) {
            return Self::default();
        }
        if before.is_some_and(|(old, _)| old.mode != stream.mode) {
            identity.ssrc = Some(2 * fastrand::u32(1..1 << 31));
        }
        Self {
            ssrc: identity.ssrc.filter(|_| settings.ssrc.is_none()),
            payload_type: identity
                .payload_type
                .or(stream.nmos.payload_type)
                .filter(|_| settings.payload_type.is_none()),
        }
    }

    /// Whether a payload type that is given out now has to be kept.
    pub(crate) fn can_keep_payload_type(&self, stream: &Stream) -> bool {
        self.payload_type.is_none() && stream.settings().payload_type.is_none() && !follows_input(stream)
    }

    pub(crate) fn applied_to(self, settings: &Settings) -> Settings {
        let (ssrc, payload_type) = (settings.ssrc.or(self.ssrc), settings.payload_type.or(self.payload_type));
        Settings { ssrc, payload_type, ..settings.clone() }
    }
}
