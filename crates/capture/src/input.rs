//! An input file that can be read more than once, and tells how far each reading has come.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::read::{ReadError, Reader, Source};
use crate::{ContentError, Error, probe};

/// Is called with the name of the pass over the file, the bytes read so far, and the bytes in all.
type ProgressCallback = Box<dyn Fn(&'static str, u64, u64)>;

/// An input file that can be read more than once.
pub struct Input {
    path: PathBuf,
    file: File,
    /// The length when the file was opened. Every pass then sees the same bytes of a capture that is still
    /// growing.
    length: u64,
    on_progress: ProgressCallback,
    pub(crate) keys: Option<srtp::Keys>,
}

impl Input {
    /// Opens a file. A pipe or device is first copied to a temporary file.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let open = || {
            let mut file = File::open(path)?;
            if !file.metadata()?.is_file() {
                file = spool(file)?;
            }
            io::Result::Ok((file.metadata()?.len(), file))
        };
        let (length, file) = open().map_err(|error| Error::Read(path.into(), error.into()))?;
        Ok(Self { path: path.into(), file, length, on_progress: Box::new(|_, _, _| {}), keys: None })
    }

    /// Sets a function that is told the progress: the name of the pass, the bytes read so far, and the bytes
    /// in all.
    pub fn watch(&mut self, on_progress: impl Fn(&'static str, u64, u64) + 'static) {
        self.on_progress = Box::new(on_progress);
    }

    /// Gives the keys with which the capture's SRTP is opened.
    pub fn set_keys(&mut self, keys: srtp::Keys) {
        self.keys = Some(keys);
    }

    /// Returns the path that the file was opened with.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn pass(&self, name: &'static str) -> Pass<'_> {
        self.round(name, 0, 1)
    }

    /// Starts one of several passes that are reported as one piece of work.
    pub(crate) fn round(&self, name: &'static str, round: u64, rounds: u64) -> Pass<'_> {
        let [before, total] = [round, rounds].map(|count| count.saturating_mul(self.length));
        Pass { input: self, name, position: 0, before, total }
    }

    /// Starts a pass that reports no progress, for looking at the first bytes.
    pub(crate) fn peek(&self) -> Pass<'_> {
        self.round("", 0, 0)
    }

    pub(crate) fn capture(&self, pass: &'static str) -> Result<Reader<Pass<'_>>, Error> {
        Reader::new(self.pass(pass)).map_err(|error| match error {
            ReadError::NotCapture if self.holds_codestreams() => self.refuse(ContentError::ExpectedCapture),
            error => self.unreadable(error),
        })
    }

    pub(crate) fn holds_codestreams(&self) -> bool {
        let mut start = Vec::new();
        let read = Source::new(self.peek()).and_then(|source| source.take(64).read_to_end(&mut start));
        read.is_ok() && probe::starts_picture(&start)
    }

    pub(crate) fn unreadable(&self, error: impl Into<ReadError>) -> Error {
        Error::Read(self.path.clone(), error.into())
    }

    pub(crate) fn refuse(&self, reason: ContentError) -> Error {
        Error::Unusable(self.path.clone(), reason)
    }
}

/// A pipe can be read only once, so it goes to a nameless temporary file.
fn spool(mut pipe: File) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    // An endless source of something else, such as /dev/zero, must not fill the disk.
    let mut start = Vec::new();
    pipe.by_ref().take(64).read_to_end(&mut start)?;
    let is_known = start.starts_with(&[0x1F, 0x8B])
        || probe::starts_picture(&start)
        || !matches!(Reader::new(&start[..]), Err(ReadError::NotCapture));
    io::copy(&mut start.chain(pipe.take(if is_known { u64::MAX } else { 1 << 20 })), &mut copy)?;
    Ok(copy)
}

/// One reading of an [`Input`] from its start.
pub(crate) struct Pass<'a> {
    input: &'a Input,
    name: &'static str,
    position: u64,
    /// Bytes read in earlier rounds, and in all rounds.
    before: u64,
    total: u64,
}

impl Read for Pass<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.input.length - self.position).min(bytes.len() as u64) as usize;
        let count = self.input.file.read_at(&mut bytes[..wanted], self.position)?;
        self.position += count as u64;
        if self.total > 0 {
            (self.input.on_progress)(self.name, self.before.saturating_add(self.position), self.total);
        }
        Ok(count)
    }
}
