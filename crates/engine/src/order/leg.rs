//! One input of a stream, followed by itself so that a slow leg is never mistaken for a jump.

use std::net::Ipv4Addr;

use super::gaps::Gaps;
use super::probation::Probation;
use super::timeline::Point;
use crate::{Buffer, LegStatus, Nanos, Settings};

pub(super) struct Leg<B> {
    /// The furthest packet of its own run.
    pub(super) position: Option<Point>,
    pub(super) heard: Nanos,
    pub(super) source: Ipv4Addr,
    /// After a restart on the other leg, this one may bring the old run until then. Otherwise 0.
    pub(super) stale_until: Nanos,
    pub(super) status: LegStatus,
    pub(super) probation: Probation<B>,
    gaps: Gaps,
}

impl<B: Buffer> Leg<B> {
    pub(super) fn new(settings: &Settings, used: bool) -> Self {
        Self {
            position: None,
            heard: 0,
            source: Ipv4Addr::UNSPECIFIED,
            stale_until: 0,
            status: LegStatus::default(),
            probation: Probation::new(if used { settings.queue_capacity(usize::MAX) } else { 0 }),
            gaps: Gaps::new(),
        }
    }

    /// Notes a packet of its own run, and returns whether that took the leg further.
    #[inline]
    pub(super) fn note(&mut self, point: Point) -> bool {
        match self.position {
            Some(position) if point.place <= position.place => {
                self.status.packets_lost -= u64::from(self.gaps.fill(point.place));
                return false;
            }
            Some(position) if point.place > position.place + 1 => {
                self.status.packets_lost += point.place - position.place - 1;
                self.gaps.open(position.place + 1..point.place);
            }
            _ => {}
        }
        self.position = Some(point);
        true
    }

    pub(super) fn forget_run(&mut self) {
        (self.position, self.stale_until) = (None, 0);
        self.gaps.clear();
    }
}
