//! Errors that show the file, the line and the fix.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Of a long line, this many characters are shown on each side of the fault.
const CONTEXT: usize = 80;

#[derive(Debug)]
pub struct Error {
    file: PathBuf,
    message: String,
    place: Option<Place>,
}

#[derive(Debug)]
struct Place {
    line: usize,
    column: usize,
    excerpt: String,
    underline: String,
}

impl Error {
    pub(crate) fn whole_file(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.to_owned(), message: message.into(), place: None }
    }

    pub(crate) fn at(file: &Path, text: &str, span: Option<Range<usize>>, message: String) -> Self {
        Self { place: span.and_then(|span| Place::of(text, span)), ..Self::whole_file(file, message) }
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

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (file, message) = (self.file.display(), &self.message);
        match &self.place {
            None => write!(out, "{file}: {message}"),
            Some(Place { line, column, excerpt, underline }) => {
                write!(out, "{file}:{line}:{column}: {message}\n{line:>5} | {excerpt}\n      | {underline}")
            }
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(CONTEXT).collect();
    let likeness =
        |name: &str| strsim::jaro_winkler(&word, name) + strsim::normalized_damerau_levenshtein(&word, name);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Rewords serde's and the TOML parser's messages, which name the fault but not the fix.
pub(crate) fn in_plain_words(message: &str, source: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    match quoted.as_slice() {
        [word, known @ ..] if message.starts_with("unknown ") && !known.is_empty() => {
            let kind = if message.starts_with("unknown field") { "key" } else { "value" };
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
