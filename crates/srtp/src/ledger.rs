//! Gives out SSRCs that have never been used under a key, and records them on disk before they are used.
//!
//! A ledger file has a line for each claim: the first SSRC of a block, and a random mark of the process that made the
//! claim. A block belongs to the first line that names it. A process appends its line and then reads the file, so no
//! lock is needed. Blocks are drawn at random, so a ledger that is lost, copied or restored does not make a repeat
//! certain, as a counter would.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::session::RECEIVER_INDICES;
use crate::{Keys, Role, Session, random};

/// The SSRCs in a block, of which the even ones are used. A process rarely needs a second block.
const BLOCK: u32 = 1 << 13;
const MAX_DRAWS: usize = 64;

/// Why no SSRC can be given out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    /// The ledger with this path cannot be read or written.
    #[error(
        "cannot record the SSRCs that are used with a key in {0}: {1}; let the gateway write to that folder, or give it \
         a `state_file`"
    )]
    Unwritable(PathBuf, io::Error),
    /// Nearly all blocks have been claimed.
    #[error(
        "a key has no unused SSRCs left; replace it, and then delete its ledger, whose name ends in .ssrcs"
    )]
    Full,
}

/// One process's view of the ledgers of its keys.
pub struct Ledger {
    /// The ledger for the keys whose own folders cannot be written.
    fallback: Option<PathBuf>,
    mark: u64,
    unused: Range<u32>,
    drawn: HashSet<u32>,
    /// The blocks that this process owns, for each key file.
    owned: HashSet<(PathBuf, u32)>,
}

impl Ledger {
    /// A key's ledger is beside its file. If that cannot be written, a ledger in `state_folder` is used.
    pub fn new(state_folder: Option<&Path>) -> Self {
        let fallback = state_folder.map(|folder| folder.join("xsgate.ssrcs"));
        Self {
            fallback,
            mark: u64::from_ne_bytes(random()),
            unused: 0..0,
            drawn: HashSet::new(),
            owned: HashSet::new(),
        }
    }

    /// Returns a session that may seal with all of `keys`. It is `running` if that session may, and else a new one.
    pub fn session(
        &mut self,
        role: Role,
        keys: &[&Keys],
        running: Option<&Arc<Session>>,
    ) -> Result<Arc<Session>, LedgerError> {
        if let Some(running) = running
            && self.claim_for_all(keys, running.ssrc)?
        {
            return Ok(running.clone());
        }
        for _ in 0..MAX_DRAWS {
            let [ssrc, first_rtcp] = [random(), random()].map(u32::from_ne_bytes);
            let wanted = 2 * role.ssrcs();
            if self.unused.len() >= wanted as usize && self.claim_for_all(keys, self.unused.start)? {
                self.unused.start += wanted;
                let first_rtcp =
                    if role == Role::Sender { 0 } else { u64::from(first_rtcp) % RECEIVER_INDICES };
                return Ok(Session::new(self.unused.start - wanted, role, first_rtcp).into());
            }
            // Starting anywhere in the block keeps two processes apart even if they share no ledger and draw one block.
            let is_usable = ssrc >= BLOCK && self.drawn.insert(ssrc / BLOCK);
            self.unused = if is_usable { ssrc & !1..ssrc | (BLOCK - 1) } else { 0..0 };
        }
        Err(LedgerError::Full)
    }

    fn claim_for_all(&mut self, keys: &[&Keys], ssrc: u32) -> Result<bool, LedgerError> {
        for keys in keys {
            let file = fs::canonicalize(keys.path()).unwrap_or_else(|_| keys.path().into());
            let claim = (file, ssrc - ssrc % BLOCK);
            if !self.owned.contains(&claim) && !self.claim(&claim.0, claim.1)? {
                return Ok(false);
            }
            self.owned.insert(claim);
        }
        Ok(true)
    }

    /// Returns whether the block now belongs to this process.
    fn claim(&self, key_file: &Path, block: u32) -> Result<bool, LedgerError> {
        let mut beside = key_file.as_os_str().to_owned();
        beside.push(".ssrcs");
        let ledgers: Vec<PathBuf> = [beside.into()].into_iter().chain(self.fallback.clone()).collect();
        let fault = |error| LedgerError::Unwritable(ledgers[0].clone(), error);
        let name = format!("{block:08x} ");
        let line = format!("{name}{:016x}", self.mark);
        let first_claim = |ledger: &PathBuf| {
            let text = fs::read(ledger).unwrap_or_default();
            String::from_utf8_lossy(&text).lines().find(|it| it.starts_with(&name)).map(str::to_owned)
        };
        let written = append(&ledgers[0], &line)
            .map(|()| &ledgers[0])
            .or_else(|error| ledgers.get(1).filter(|it| append(it, &line).is_ok()).ok_or(error))
            .map_err(fault)?;
        let is_ours = |ledger: &PathBuf| first_claim(ledger).map_or(ledger != written, |first| first == line);
        Ok(ledgers.iter().all(is_ours))
    }
}

/// Appends a line in one write, and waits until it would survive a power cut.
fn append(ledger: &Path, line: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().read(true).append(true).create(true).open(ledger)?;
    file.write_all(format!("{line}\n").as_bytes())?;
    file.sync_all()?;
    File::open(ledger.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()
}
