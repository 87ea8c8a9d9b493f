//! Former functions, whose errors are text, kept for programs that use them.

use std::path::Path;

use sdp::Description;
use serde_json::Value;

use crate::{Config, Stream, load_token};

/// As [`load_token`], with the error as text.
#[deprecated(note = "use `load_token`")]
pub fn read_token(file: &Path) -> Result<String, String> {
    load_token(file).map_err(|error| error.to_string())
}

impl Stream {
    /// As [`from_json`](Self::from_json), with the error as text.
    #[deprecated(note = "use `from_json`")]
    pub fn from_table(table: Value, folder: &Path) -> Result<Self, String> {
        Self::from_json(table, folder).map_err(|error| error.to_string())
    }

    /// As [`check_sdp`](Self::check_sdp), with the error as text.
    #[deprecated(note = "use `check_sdp`")]
    pub fn usable(&self, read: Result<Description, sdp::Error>) -> Result<Description, String> {
        self.check_sdp(read).map_err(|error| error.to_string())
    }
}

impl Config {
    /// As [`replace_streams`](Self::replace_streams), with the error as text.
    #[deprecated(note = "use `replace_streams`")]
    pub fn with_streams(&self, streams: Vec<Stream>) -> Result<Self, String> {
        self.replace_streams(streams).map_err(|error| error.to_string())
    }
}
