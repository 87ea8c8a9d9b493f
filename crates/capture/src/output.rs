//! An output file that appears whole or not at all.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::Error;

const MAX_LINKS: usize = 40;

/// An output file that appears whole or not at all. If it is dropped before [`finish`](Self::finish), the
/// path keeps what it had before.
pub struct Output {
    path: PathBuf,
    file: BufWriter<File>,
    /// The temporary file and the name that it will take. Devices and pipes are written directly.
    pending: Option<(TempPath, PathBuf)>,
}

impl Output {
    /// Begins a file at `path`. Fails if that path leads, by any link, to the same file as one of `others`.
    pub fn create(path: &Path, others: &[&Path]) -> Result<Self, Error> {
        if let Some(other) = others.iter().find(|other| same_file(path, other)) {
            return Err(Error::SameFile(path.into(), other.into()));
        }
        Self::open(path).map_err(|error| Error::Write(path.into(), error))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        let (file, pending) = match follow_links(path)? {
            Some(target) if existing.as_ref().is_none_or(fs::Metadata::is_file) => {
                if existing.is_some() {
                    // Renaming would replace a file that the user may not write.
                    OpenOptions::new().write(true).open(&target)?;
                }
                let temporary = tempfile::Builder::new()
                    .prefix(".xsgate-")
                    .suffix(".part")
                    .permissions(Permissions::from_mode(0o666))
                    .tempfile_in(folder_of(&target))?;
                if let Some(existing) = existing {
                    temporary.as_file().set_permissions(existing.permissions())?;
                }
                let (file, temporary) = temporary.into_parts();
                (file, Some((temporary, target)))
            }
            _ => (OpenOptions::new().append(true).open(path)?, None),
        };
        Ok(Self { path: path.into(), file: BufWriter::with_capacity(1 << 18, file), pending })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the temporary file, which should be removed if the process is interrupted.
    pub fn temporary_path(&self) -> Option<&Path> {
        self.pending.as_ref().map(|(temporary, _)| &**temporary)
    }

    /// Returns whether the output is the same file or pipe as standard output.
    pub fn is_stdout(&self) -> bool {
        match (self.file.get_ref().metadata(), fs::metadata("/dev/stdout")) {
            (Ok(ours), Ok(stdout)) => {
                !ours.file_type().is_char_device() && (ours.dev(), ours.ino()) == (stdout.dev(), stdout.ino())
            }
            _ => false,
        }
    }

    /// Wraps an error from writing to this output, so that it names the path.
    pub fn unwritable(&self, error: io::Error) -> Error {
        Error::Write(self.path.clone(), error)
    }

    /// Flushes the output, and gives the temporary file its final name.
    pub fn finish(mut self) -> Result<(), Error> {
        self.file.flush().map_err(|error| self.unwritable(error))?;
        match self.pending.take() {
            Some((temporary, target)) => {
                temporary.persist(target).map_err(|failed| self.unwritable(failed.error))
            }
            None => Ok(()),
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The name at the end of any symbolic links, which need not exist yet. `None` if they lead through
/// /proc, as /dev/stdout does: that is a file someone holds open, and must not be replaced.
fn follow_links(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let folder = fs::canonicalize(folder_of(&path))?;
        if folder.starts_with("/proc") {
            return Ok(None);
        }
        match fs::read_link(&path) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(path.file_name().map(|name| folder.join(name))),
        }
    }
    Err(io::Error::other("too many levels of symbolic links"))
}

fn same_file(a: &Path, b: &Path) -> bool {
    match (fs::metadata(a), fs::metadata(b)) {
        (Ok(a), Ok(b)) => a.is_file() && (a.dev(), a.ino()) == (b.dev(), b.ino()),
        _ => matches!((follow_links(a), follow_links(b)), (Ok(Some(a)), Ok(Some(b))) if a == b),
    }
}
