//! Launch times and times of arrival, in the mbufs.

use dpdk::{Mbuf, Stamp};
use engine::Nanos;

use super::map::ClockMap;
use crate::nic::Timing;

/// Packets are handed to a NIC that times them at least this long before they leave, and at most this long.
/// A queue is first in, first out, so a packet that comes late waits behind all that were handed over.
pub(crate) const LEAD: Nanos = 20_000;
pub(crate) const HORIZON: Nanos = 200_000;
/// No packet waits longer than this in an RX queue, so an older stamp is from a clock that has been set.
const OLDEST_ARRIVAL: Nanos = 100_000_000;

/// Stamps the packets of one TX queue.
#[derive(Clone, Copy)]
pub(crate) struct Stamper {
    field: Stamp,
    mask: u64,
    min_lead: Nanos,
    pub(crate) map: ClockMap,
    /// The last stamp that the queue took, before masking.
    last: u64,
}

impl Stamper {
    pub(crate) fn new(field: Stamp, timing: &Timing, map: ClockMap) -> Self {
        let field = if timing.needs_offload_flag { field.with_offload_flag() } else { field };
        Self { field, mask: timing.stamp_mask, min_lead: timing.min_lead, map, last: 0 }
    }

    /// Stamps every packet, since Intel's drivers use the field whatever the flag says. No stamp is in the
    /// past, which some NICs would read as the future, and none is before an earlier one.
    pub(crate) fn stamp(&self, packets: &mut [Mbuf], departures: impl Iterator<Item = Nanos>, now: Nanos) {
        let mut stamp = self.floor(now);
        for (packet, departure) in packets.iter_mut().zip(departures) {
            stamp = stamp.max(self.map.nic_time(departure));
            packet.set_stamp(self.field, stamp & self.mask);
        }
    }

    /// The queue took packets, of which the latest departs at `departure`.
    pub(crate) fn taken(&mut self, departure: Nanos, now: Nanos) {
        self.last = self.floor(now).max(self.map.nic_time(departure));
    }

    /// When a packet handed over now would leave.
    pub(crate) fn next_free(&self, now: Nanos) -> Nanos {
        self.map.our_time(self.floor(now))
    }

    fn floor(&self, now: Nanos) -> u64 {
        let clock_was_set_back = self.last > self.map.nic_time(now + 10 * HORIZON);
        self.map.nic_time(now + self.min_lead).max(if clock_was_set_back { 0 } else { self.last })
    }
}

/// Reads the times at which a NIC received its packets.
#[derive(Clone, Copy)]
pub(crate) struct ArrivalClock {
    pub(crate) field: Stamp,
    pub(crate) map: ClockMap,
}

impl ArrivalClock {
    #[inline]
    pub(crate) fn arrival(&self, packet: &Mbuf, now: Nanos) -> Nanos {
        let stamped = packet.stamp(self.field).map(|stamp| self.map.our_time(stamp));
        stamped.filter(|&time| time <= now && now - time < OLDEST_ARRIVAL).unwrap_or(now)
    }
}
