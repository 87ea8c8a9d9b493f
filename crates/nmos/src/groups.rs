//! The group hints of BCP-002-01, by which a controller shows a video together with its audio and data.

use std::collections::HashMap;

use model::StreamReport;

use crate::identity::Kind;

pub(crate) const TAG: &str = "urn:x-nmos:tag:grouphint/v1.0";
const ESSENCE_WORDS: [&str; 6] = ["video", "audio", "data", "anc", "mux", "meta"];

/// A stream's group, and its role there, such as `audio 2`.
#[derive(Clone, PartialEq)]
pub(crate) struct GroupHint {
    group: String,
    role: String,
}

impl GroupHint {
    /// The hint of each stream. A role is numbered in the order of the streams, since it must be unique in its group.
    pub(crate) fn of_each(streams: &[StreamReport]) -> Vec<Self> {
        let mut counts = HashMap::<_, usize>::new();
        let hint = |stream: &StreamReport| {
            let group = stream.config.group().unwrap_or(without_essence(&stream.name)).replace(':', " ");
            let essence = stream.config.essence();
            let number = counts.entry((group.clone(), essence)).and_modify(|count| *count += 1).or_insert(1);
            Self { group, role: format!("{essence} {number}") }
        };
        streams.iter().map(hint).collect()
    }

    /// The tag's value. Senders and receivers may not share a role, so each kind has a group of its own.
    pub(crate) fn for_kind(&self, kind: Kind) -> String {
        format!("{} {}:{}", self.group, if kind == Kind::Sender { "output" } else { "input" }, self.role)
    }
}

/// `cam1` for `cam1-audio2`.
fn without_essence(name: &str) -> &str {
    let is_separator = |letter: char| "-_. ".contains(letter);
    let unnumbered = name.trim_end_matches(|letter: char| letter.is_ascii_digit() || is_separator(letter));
    match unnumbered.rsplit_once(is_separator) {
        Some((group, word)) if !group.is_empty() && ESSENCE_WORDS.contains(&&*word.to_lowercase()) => group,
        _ => name,
    }
}
