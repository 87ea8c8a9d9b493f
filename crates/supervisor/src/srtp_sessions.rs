//! Gives each stream the SRTP sessions that it seals with. A stream keeps them through a change, so that it keeps its SSRC.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use config::{Config, Stream};
use srtp::{Keys, Ledger, LedgerError, Role, Session};

use crate::origin::Origin;

/// The sessions of one stream.
#[derive(Clone, Default)]
pub(crate) struct Sessions {
    /// For all its outputs, if any is encrypted.
    pub(crate) sender: Option<Arc<Session>>,
    /// For the RTCP of its encrypted inputs, if they send any.
    pub(crate) receiver: Option<Arc<Session>>,
    /// The mode that the sender's session was made for. Another mode needs another SSRC.
    mode: Option<engine::Mode>,
}

pub(crate) struct SrtpSessions {
    ledger: Ledger,
    /// By stream.
    pub(crate) running: Vec<Sessions>,
}

impl SrtpSessions {
    pub(crate) fn new(config: &Config) -> Self {
        // systemd names the folder that the service may write to.
        let of_service = std::env::var_os("STATE_DIRECTORY").map(PathBuf::from);
        let folder = config.control.state_file.as_deref().and_then(Path::parent).or(of_service.as_deref());
        Self { ledger: Ledger::new(folder), running: Vec::new() }
    }

    /// The sessions for the streams of a change. An error has the name of its stream.
    pub(crate) fn prepare(
        &mut self,
        config: &Config,
        origins: &[Origin],
    ) -> Result<Vec<Sessions>, (String, LedgerError)> {
        let of_stream = |(stream, origin): (&Stream, &Origin)| {
            let running = origin.index().map(|index| self.running[index].clone()).unwrap_or_default();
            if matches!(origin, Origin::Same(_)) {
                return Ok(running);
            }
            let mut session = |role, keys: Vec<&Keys>, running: Option<Arc<Session>>| {
                let session = (!keys.is_empty()).then(|| self.ledger.session(role, &keys, running.as_ref()));
                session.transpose().map_err(|error| (stream.name.clone(), error))
            };
            let outputs = stream.protected_outputs().flat_map(|(_, protection)| &protection.flow.keys);
            let inputs = stream
                .all_inputs()
                .filter(|it| it.protection.flow.rist || stream.rtcp_of_input(it).is_some());
            let inputs = inputs.flat_map(|input| &input.protection.flow.keys);
            Ok(Sessions {
                sender: session(
                    Role::Sender,
                    outputs.collect(),
                    running.sender.filter(|_| running.mode == Some(stream.mode)),
                )?,
                mode: Some(stream.mode),
                receiver: session(Role::Receiver, inputs.collect(), running.receiver)?,
            })
        };
        config.streams.iter().zip(origins).map(of_stream).collect()
    }
}
