//! Measures the skew of a pair by timing one packet at a time on both legs.

use crate::{Nanos, SECOND};

#[derive(Default)]
pub(super) struct Skew {
    /// A packet that only one leg has brought so far: its place, that leg, and when.
    probe: Option<(u64, u8, Nanos)>,
    /// How far leg 1 is behind leg 0.
    pub(super) measured: Option<i64>,
}

impl Skew {
    /// `first_copy` says that no leg has been this far before.
    #[inline]
    pub(super) fn observe(&mut self, leg: u8, place: u64, first_copy: bool, now: Nanos) {
        match self.probe {
            Some((probed, probed_leg, sent)) if leg != probed_leg && place >= probed => {
                if place == probed {
                    let lag = now.saturating_sub(sent) as i64;
                    self.measured = Some(if leg == 1 { lag } else { -lag });
                }
                self.probe = None;
            }
            Some((.., sent)) if now.saturating_sub(sent) < SECOND => {}
            _ => self.probe = first_copy.then_some((place, leg, now)),
        }
    }

    pub(super) fn forget_probe(&mut self) {
        self.probe = None;
    }

    /// How far `leg` is behind the other.
    #[inline]
    pub(super) fn lag_of(&self, leg: u8) -> Nanos {
        self.measured.map_or(0, |skew| if leg == 1 { skew } else { -skew }.max(0) as Nanos)
    }
}
