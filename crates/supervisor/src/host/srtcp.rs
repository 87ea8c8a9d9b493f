//! Seals and opens the control thread's RTCP on a flow that is encrypted. On any other flow it does nothing.

use std::sync::Arc;

use config::Protection;
use engine::Nanos;
use srtp::{Keys, RTCP_TRAILER, RtcpReceiver, Session};

pub(super) struct Srtcp(Option<Encrypted>);

struct Encrypted {
    keys: Keys,
    receiver: RtcpReceiver,
    /// The stream's worker seals RIST's RTCP with the same session, so the two never use one index.
    session: Option<Arc<Session>>,
}

impl Srtcp {
    pub(super) fn new(protection: &Protection, session: &Option<Arc<Session>>) -> Self {
        let encrypted = |keys: Keys| Encrypted {
            receiver: RtcpReceiver::new(keys.clone()),
            keys,
            session: session.clone(),
        };
        Self(protection.flow.keys.clone().map(encrypted))
    }

    pub(super) fn inherit_from(&mut self, old: &mut Self) {
        if let Some((new, old)) = self.0.as_mut().zip(old.0.as_mut()) {
            new.receiver.inherit_from(&mut old.receiver);
        }
    }

    /// Returns `None` for a packet that is not authentic, or is a replay.
    pub(super) fn open<'a>(&'a mut self, datagram: &'a [u8], now: Nanos) -> Option<&'a [u8]> {
        self.0.as_mut().map_or(Some(datagram), |it| it.receiver.open(datagram, now).ok())
    }

    /// Seals a sender's report.
    pub(super) fn seal(&self, report: Vec<u8>) -> Option<Vec<u8>> {
        self.seal_with(report, |it, session, room, length| session.seal_rtcp(&it.keys, room, length))
    }

    /// Seals a receiver's report, with the key that the sender is using.
    pub(super) fn seal_reply(&self, report: Vec<u8>) -> Option<Vec<u8>> {
        self.seal_with(report, |it, session, room, length| it.receiver.seal_reply(session, room, length))
    }

    fn seal_with(
        &self,
        mut report: Vec<u8>,
        seal: impl Fn(&Encrypted, &Session, &mut [u8], usize) -> Option<usize>,
    ) -> Option<Vec<u8>> {
        let (Some(encrypted), length) = (&self.0, report.len()) else { return Some(report) };
        report.resize(length + RTCP_TRAILER, 0);
        seal(encrypted, encrypted.session.as_ref()?, &mut report, length).map(|_| report)
    }
}
