//! The `[control]` table: where the gateway listens, and who may change it.

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::fault::{Fault, refuse};
use crate::values::{file_identity, listen_address};

const MAX_TOKEN_BYTES: usize = 1024;

/// The `[control]` table, which sets up the HTTP server. Its paths are relative to the configuration file.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [control] table")]
#[non_exhaustive]
pub struct Control {
    /// The name that the dashboard shows. The default is the host's name.
    pub name: Option<String>,
    /// The address and TCP port to listen on. Without it, there is no server.
    #[serde(default, deserialize_with = "listen_address")]
    pub listen: Option<SocketAddr>,
    /// The file with the bearer token that changes need. It is required unless `listen` is a loopback
    /// address.
    pub token_file: Option<PathBuf>,
    /// The file in which changes to the streams are kept across restarts.
    pub state_file: Option<PathBuf>,
    /// The PEM file with the server's certificate. With it and `tls_key`, the server uses HTTPS.
    pub tls_certificate: Option<PathBuf>,
    /// The PEM file with the certificate's private key.
    pub tls_key: Option<PathBuf>,
}

/// Why a token file cannot be used. No message shows any of the file's content.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// This file cannot be read.
    #[error("cannot read the token in {0}: {1}; make one with `openssl rand -hex 32 > {0}`")]
    Unreadable(PathBuf, std::io::Error),
    /// This file does not hold a token.
    #[error(
        "{0} must hold one line of 1 to {MAX_TOKEN_BYTES} ASCII characters; make one with `openssl rand -hex 32 > {0}`"
    )]
    Malformed(PathBuf),
}

/// Reads the bearer token in a file.
pub fn load_token(file: &Path) -> Result<String, TokenError> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(4 * MAX_TOKEN_BYTES as u64).read_to_end(&mut bytes))
        .map_err(|error| TokenError::Unreadable(file.into(), error))?;
    let token = sdp::decode(&bytes).trim().to_owned();
    let is_printable = token.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
    if is_printable && (1..=MAX_TOKEN_BYTES).contains(&token.len()) {
        Ok(token)
    } else {
        Err(TokenError::Malformed(file.into()))
    }
}

impl Control {
    pub(crate) fn resolve_paths(&mut self, folder: &Path) {
        let files =
            [&mut self.token_file, &mut self.state_file, &mut self.tls_certificate, &mut self.tls_key];
        files.into_iter().flatten().for_each(|file| *file = folder.join(&file));
    }

    /// Checks the table. `config_file` is the file that it was read from.
    pub(crate) fn check(&self, config_file: &Path) -> Result<(), Fault> {
        match (&self.token_file, self.listen) {
            (None, Some(listen)) if !listen.ip().to_canonical().is_loopback() => refuse!(
                "control.listen",
                "listening on {listen}, beyond loopback, needs a token; add `token_file`, or listen on 127.0.0.1"
            ),
            (Some(file), _) => {
                load_token(file).map_err(|error| Fault::new("control.token_file", error))?;
            }
            _ => {}
        }
        if self.tls_certificate.is_some() != self.tls_key.is_some() {
            refuse!("control", "TLS needs both `tls_certificate` and `tls_key`; add the other");
        }
        let Some(state) = &self.state_file else { return Ok(()) };
        let others = [&self.token_file, &self.tls_certificate, &self.tls_key].into_iter().flatten();
        if others
            .map(PathBuf::as_path)
            .chain([config_file])
            .any(|other| file_identity(other) == file_identity(state))
        {
            refuse!(
                "control.state_file",
                "{} is in use, and would be overwritten; name another file",
                state.display()
            );
        }
        if state.is_dir()
            || state.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())
        {
            refuse!("control.state_file", "{} must be a file in a folder that exists", state.display());
        }
        Ok(())
    }
}
