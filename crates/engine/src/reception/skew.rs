//! Measures the skew of an ST 2022-7 pair by timing one packet at a time on both legs.

use crate::{Nanos, SECOND};

#[derive(Default)]
pub(crate) struct Skew {
    /// A packet that only one leg has brought so far: its index, that leg, and when.
    probe: Option<(u64, u8, Nanos)>,
    /// How far leg 1 is behind leg 0.
    pub(crate) measured: Option<i64>,
}

impl Skew {
    /// `first_copy` says that no leg has been this far before.
    #[inline]
    pub(crate) fn observe(&mut self, leg: u8, index: u64, first_copy: bool, now: Nanos) {
        match self.probe {
            Some((probed, probed_leg, sent)) if leg != probed_leg && index >= probed => {
                if index == probed {
                    let lag = now as i64 - sent as i64;
                    self.measured = Some(if leg == 1 { lag } else { -lag });
                }
                self.probe = None;
            }
            Some((.., sent)) if now.saturating_sub(sent) < SECOND => {}
            _ => self.probe = first_copy.then_some((index, leg, now)),
        }
    }

    /// How far `leg` is behind the other.
    #[inline]
    pub(crate) fn lag_of(&self, leg: u8) -> Nanos {
        self.measured.map_or(0, |skew| if leg == 1 { skew } else { -skew }.max(0) as Nanos)
    }
}
