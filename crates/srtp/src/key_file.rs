//! Key files. No error or debug output of this module shows any part of a key.

use std::fmt;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::key::{Key, SALT};

pub(crate) const MAX_KEYS: usize = 2;
const MAX_FILE_SIZE: u64 = 4096;

/// Why a key file cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The file cannot be read.
    #[error("cannot read the key file {0}: {1}; `xsgate keygen` writes one")]
    Unreadable(PathBuf, io::Error),
    /// The file does not hold one or two keys.
    #[error(
        "{0} is not a key file; it must have one or two lines, each a master key and salt of 28 or 44 bytes in \
         base64, as `xsgate keygen` writes it"
    )]
    Malformed(PathBuf),
    /// The file cannot be made.
    #[error("cannot write the key file {0}: {1}")]
    Unwritable(PathBuf, io::Error),
    /// A file of that name exists.
    #[error("{0} exists, and may hold a key that is in use; choose another name")]
    Exists(PathBuf),
}

/// The keys of one key file. The first key seals, and a packet that either has sealed is accepted.
#[derive(Clone, PartialEq)]
pub struct Keys {
    pub(crate) keys: Arc<[Key]>,
    path: Arc<Path>,
}

impl fmt::Debug for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Keys").field(&self.path).finish()
    }
}

impl Keys {
    /// Reads a key file. Each line is a master key and then its salt, in base64 (RFC 4568, section 6.1).
    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let (unreadable, mut bytes) = (|error| KeyError::Unreadable(path.into(), error), Vec::new());
        // Opening a pipe could wait for ever.
        if path.metadata().map_err(unreadable)?.is_file() {
            File::open(path)
                .and_then(|file| file.take(MAX_FILE_SIZE).read_to_end(&mut bytes))
                .map_err(unreadable)?;
        }
        let text = String::from_utf8_lossy(&bytes);
        let key = |line: &str| {
            Key::new(&STANDARD_NO_PAD.decode(line.trim_start_matches("inline:").trim_end_matches('=')).ok()?)
        };
        let keys: Option<Arc<[Key]>> =
            text.trim_start_matches('\u{FEFF}').split_whitespace().map(key).collect();
        let keys = keys.filter(|keys| (1..=MAX_KEYS).contains(&keys.len()));
        Ok(Self { keys: keys.ok_or_else(|| KeyError::Malformed(path.into()))?, path: path.into() })
    }

    /// Writes a new random key to a new file that only its owner can read. The key has 256 bits if `is_long`, and
    /// otherwise 128.
    pub fn generate(path: &Path, is_long: bool) -> Result<(), KeyError> {
        let write = || {
            let master = crate::random::<{ 32 + SALT }>();
            let line = STANDARD.encode(&master[if is_long { 0 } else { 16 }..]) + "\n";
            let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            let written = file.write_all(line.as_bytes()).and_then(|()| file.sync_all());
            written.inspect_err(|_| drop(std::fs::remove_file(path)))
        };
        write().map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists(path.into()),
            _ => KeyError::Unwritable(path.into(), error),
        })
    }

    /// The file that the keys were read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether every user of the machine may read that file.
    pub fn is_world_readable(&self) -> bool {
        self.path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0)
    }
}
