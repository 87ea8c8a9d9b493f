//! Relates the streams after a change to those before it.

use std::collections::HashMap;

use config::Stream;

/// Where a stream was in the list before a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    New,
    Changed(usize),
    Same(usize),
}

impl Origin {
    /// The origin of each of the `new` streams. Streams are matched by name.
    pub(crate) fn of_each(old: &[Stream], new: &[Stream]) -> Vec<Self> {
        let by_name: HashMap<_, _> = old.iter().map(|stream| &stream.name).zip(0..).collect();
        let origin = |stream: &Stream| match by_name.get(&stream.name) {
            None => Self::New,
            Some(&index) if old[index] == *stream => Self::Same(index),
            Some(&index) => Self::Changed(index),
        };
        new.iter().map(origin).collect()
    }

    pub(crate) fn index(self) -> Option<usize> {
        match self {
            Self::New => None,
            Self::Changed(index) | Self::Same(index) => Some(index),
        }
    }
}

/// Brings a list that has an item for each stream through a change. An unchanged stream keeps its item. For any other,
/// `make` is given the stream's new index, and its old item if it had one.
pub(crate) fn carry_over<T>(
    list: &mut Vec<T>,
    origins: &[Origin],
    mut make: impl FnMut(usize, Option<T>) -> T,
) {
    let mut old: Vec<_> = list.drain(..).map(Some).collect();
    for (index, &origin) in origins.iter().enumerate() {
        list.push(match (origin, origin.index().and_then(|before| old[before].take())) {
            (Origin::Same(_), Some(item)) => item,
            (_, item) => make(index, item),
        });
    }
}
