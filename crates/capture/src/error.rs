use std::io;
use std::path::PathBuf;

use crate::ReadError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, ReadError),
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, io::Error),
    #[error("will not write {0}, because it is the same file as {1}: give it another name")]
    SameFile(PathBuf, PathBuf),
    /// The file can be read, but what it holds does not allow what was asked.
    #[error("{0}: {1}")]
    Content(PathBuf, String),
}
