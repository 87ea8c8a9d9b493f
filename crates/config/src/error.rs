//! Errors that show the file, the line and the fix.

use std::ops::Range;
use std::path::{Path, PathBuf};

/// Of a long line, this many characters are shown on each side of the fault.
const CONTEXT: usize = 80;

/// Why a configuration file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This file cannot be read.
    #[error("{0}: cannot read the configuration: {1}")]
    Unreadable(PathBuf, std::io::Error),
    /// This file is longer than [`MAX_FILE_SIZE`](crate::MAX_FILE_SIZE).
    #[error("{0}: a configuration may be at most 1 MiB; is this the right file?")]
    TooLarge(PathBuf),
    /// This file is binary.
    #[error("{0}: this is not a text file; a configuration is TOML")]
    NotText(PathBuf),
    /// The file is not TOML, or a key in it is wrong.
    #[error("{}", with_place(file, place.as_ref(), message))]
    Invalid {
        /// The path of the configuration file.
        file: PathBuf,
        /// The place of the fault in the file. It is `None` if the fault is that something is absent.
        place: Option<Place>,
        /// The cause and the fix.
        message: String,
    },
}

// Callers rely on these, and the I/O errors inside are never changed.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

/// A place in a file, with the text around it.
#[derive(Debug)]
pub struct Place {
    /// The line, counted from 1.
    pub line: usize,
    /// The character in the line, counted from 1.
    pub column: usize,
    excerpt: String,
    underline: String,
}

impl Error {
    pub(crate) fn at(file: &Path, text: &str, span: Option<Range<usize>>, message: String) -> Self {
        Self::Invalid { file: file.to_owned(), place: span.and_then(|span| Place::of(text, span)), message }
    }

    pub(crate) fn of_toml(file: &Path, text: &str, error: &toml::de::Error) -> Self {
        let source = error.span().and_then(|span| text.get(span)).unwrap_or_default();
        Self::at(file, text, error.span(), in_plain_words(error.message().trim_end(), source))
    }
}

impl Place {
    fn of(text: &str, span: Range<usize>) -> Option<Self> {
        let (before, after) = text.split_at_checked(span.start)?;
        let line = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next()?;
        let after = after.lines().next().unwrap_or_default();
        let column = before.chars().count();
        let shown = before.chars().skip(column.saturating_sub(CONTEXT)).chain(after.chars().take(CONTEXT));
        let width = after.get(..span.len()).unwrap_or(after).chars().count().clamp(1, CONTEXT);
        Some(Self {
            line,
            column: column + 1,
            excerpt: shown.map(|letter| if letter.is_control() { ' ' } else { letter }).collect(),
            underline: " ".repeat(column.min(CONTEXT)) + &"^".repeat(width),
        })
    }
}

fn with_place(file: &Path, place: Option<&Place>, message: &str) -> String {
    let file = file.display();
    match place {
        None => format!("{file}: {message}"),
        Some(Place { line, column, excerpt, underline }) => {
            format!("{file}:{line}:{column}: {message}\n{line:>5} | {excerpt}\n      | {underline}")
        }
    }
}

pub(crate) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(CONTEXT).collect();
    let likeness =
        |name: &str| strsim::jaro_winkler(&word, name) + strsim::normalized_damerau_levenshtein(&word, name);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// The tables that have this key.
fn tables_with(key: &str) -> Vec<&'static str> {
    /// A table knows a key unless it refuses that as unknown.
    fn knows<T: serde::de::DeserializeOwned>(key: &str) -> bool {
        T::deserialize(serde_json::json!({ key: null }))
            .err()
            .is_none_or(|error| !error.to_string().starts_with("unknown field"))
    }
    let tables = [
        ("[dpdk]", knows::<crate::Dpdk>(key)),
        ("[control]", knows::<crate::Control>(key)),
        ("[nmos]", knows::<crate::Nmos>(key)),
        ("[[port]]", knows::<crate::Port>(key)),
        ("[[stream]]", knows::<crate::Stream>(key)),
        ("an `input`", knows::<crate::Input>(key)),
        ("an `output`", knows::<crate::Output>(key)),
        ("a `fec` table", knows::<crate::FecKeys>(key)),
        ("[clock]", knows::<crate::Clock>(key)),
    ];
    tables.into_iter().filter(|table| table.1).map(|table| table.0).collect()
}

/// Rewords serde's and the TOML parser's messages, which name the fault but not the fix.
pub(crate) fn in_plain_words(message: &str, source: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    match quoted.as_slice() {
        [word, known @ ..] if message.starts_with("unknown ") && !known.is_empty() => {
            let kind = if message.starts_with("unknown field") { "key" } else { "value" };
            let homes = if kind == "key" { tables_with(word) } else { Vec::new() };
            if !homes.is_empty() {
                return format!(
                    "unknown key `{word}` here; it belongs in {}. Known here: {}",
                    homes.join(" or "),
                    known.join(", ")
                );
            }
            let guess = nearest(word, known.iter().copied()).unwrap_or_default();
            format!("unknown {kind} `{word}`; did you mean `{guess}`? Known here: {}", known.join(", "))
        }
        [key] if message.starts_with("missing field") => format!("this table needs the key `{key}`; add it"),
        _ if source.contains(['“', '”', '‘', '’']) => {
            "typographic quotes are not TOML; use plain \" marks".into()
        }
        _ if message.ends_with("expected a sequence") => match source.strip_prefix('[') {
            Some(name) => format!("there can be several of these tables, so write [[{name}]"),
            None => "this must be a list; put it in square brackets".into(),
        },
        _ if message.contains("IPv4 address syntax") => {
            format!(r#"{source} is not an IPv4 address; write it like "192.0.2.7""#)
        }
        _ if message.starts_with("duplicate key") => format!("`{source}` is given twice; remove one"),
        _ if message.starts_with("invalid float")
            || message.contains("number") && message.starts_with("invalid") =>
        {
            format!("{message}; put addresses, durations and rates in quotes")
        }
        _ => message.replace("usize", "a core's number"),
    }
}
