//! The keys that a receiver accepts: those of its file, and for a while the key that it used before the file changed.

use crate::key::Key;
use crate::key_file::MAX_KEYS;
use crate::{Keys, Nanos};

/// The former key is accepted for this long after the first packet under a new one, for resends and slow legs.
const OVERLAP: Nanos = 2_000_000_000;
/// The former key's number. Those of the file's keys are lower.
const FORMER: usize = MAX_KEYS;

pub(crate) struct KeyRing {
    keys: Keys,
    /// A key of an earlier file, by its number there.
    former: Option<(Keys, usize)>,
    former_ends: Option<Nanos>,
    /// The number of the key that sealed the latest packet.
    in_use: usize,
}

impl KeyRing {
    pub(crate) fn new(keys: Keys) -> Self {
        Self { keys, former: None, former_ends: None, in_use: 0 }
    }

    /// The file and the number in it of a key.
    #[inline]
    fn find(&self, number: usize) -> (&Keys, usize) {
        match &self.former {
            Some((keys, former)) if number == FORMER => (keys, *former),
            _ => (&self.keys, number),
        }
    }

    #[inline]
    fn accepts_former(&self, now: Nanos) -> bool {
        self.former.is_some() && self.former_ends.is_none_or(|end| now < end)
    }

    /// The key that the peer is using.
    pub(crate) fn in_use(&self) -> &Key {
        let (keys, number) = self.find(self.in_use);
        &keys.keys[number]
    }

    /// The key, if no other is accepted.
    #[inline]
    pub(crate) fn only(&self, now: Nanos) -> Option<&Key> {
        (self.keys.keys.len() == 1 && !self.accepts_former(now)).then(|| &self.keys.keys[0])
    }

    /// Calls `opens` with each accepted key until it succeeds, beginning with the key that is in use.
    pub(crate) fn try_each<T>(&mut self, now: Nanos, mut opens: impl FnMut(&Key) -> Option<T>) -> Option<T> {
        let accepted = (0..self.keys.keys.len()).chain(self.accepts_former(now).then_some(FORMER));
        let (first, others) =
            (accepted.clone().filter(|&it| it == self.in_use), accepted.filter(|&it| it != self.in_use));
        let (number, opened) = first.chain(others).find_map(|number| {
            let (keys, at) = self.find(number);
            Some((number, opens(&keys.keys[at])?))
        })?;
        // A late packet under the former key does not bring that key back into use.
        if number != FORMER {
            self.in_use = number;
            self.former_ends.get_or_insert(now + OVERLAP);
        }
        Some(opened)
    }

    /// Goes on accepting the key that `old` has in use, until the peer has changed to one of the new keys.
    pub(crate) fn inherit_from(&mut self, old: &Self) {
        match self.keys.keys.iter().position(|key| key == old.in_use()) {
            Some(number) => {
                (self.in_use, self.former, self.former_ends) = (number, old.former.clone(), old.former_ends)
            }
            None => {
                let (keys, number) = old.find(old.in_use);
                (self.in_use, self.former) = (FORMER, Some((keys.clone(), number)));
            }
        }
    }
}
