//! One input of a stream, followed by itself so that a slow leg is never mistaken for a jump.

use std::net::Ipv4Addr;

use super::gaps::Gaps;
use super::probation::Probation;
use super::timeline::Point;
use crate::{Buffer, LegStatus, Nanos, Settings, nanos_to_ticks, ticks_between};

pub(super) struct Leg<B> {
    /// The furthest packet of its own run.
    pub(super) position: Option<Point>,
    pub(super) heard: Nanos,
    pub(super) source: Ipv4Addr,
    /// After a restart on the other leg, this one may bring the old run until then. Otherwise 0.
    pub(super) stale_until: Nanos,
    pub(super) status: LegStatus,
    pub(super) probation: Probation<B>,
    /// Sixteen times the jitter, and the timestamp and arrival that it was last worked out from.
    pub(super) jitter: u64,
    last_picture: Option<(u32, Nanos)>,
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
            jitter: 0,
            last_picture: None,
            gaps: Gaps::new(),
        }
    }

    /// Notes a packet of its own run, and returns whether that took the leg further.
    #[inline(always)]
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

    /// Only a picture's first packet counts: the others share its timestamp, but not its time.
    pub(super) fn time_picture(&mut self, timestamp: u32, arrived: Nanos) {
        if let Some((before, then)) = self.last_picture {
            let ticks = ticks_between(before, timestamp);
            if ticks <= 0 {
                return;
            }
            let deviation = nanos_to_ticks(arrived.saturating_sub(then) as i64).abs_diff(ticks);
            self.jitter = self.jitter - self.jitter / 16 + deviation.min(u32::MAX.into());
        }
        self.last_picture = Some((timestamp, arrived));
    }

    pub(super) fn forget_run(&mut self) {
        self.last_picture = None;
        (self.position, self.stale_until) = (None, 0);
        self.gaps.clear();
    }
}
