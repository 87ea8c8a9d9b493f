//! Gives shares of a worker's buffers to the streams that come or change while it runs.

use anyhow::ensure;
use config::Stream;
use engine::Settings;

use super::attachment::room_for;
use super::budget::{fair_share, least_share, share, with_share};

/// A stream that is added later takes this part of what is spare, so that there is always some for the next.
const LATECOMERS: usize = 64;

/// The part of a worker's pool that is for its streams: their shares, and the reserve, which is the rest.
pub(crate) struct Purse {
    pub(super) room: usize,
    pub(super) buffers: usize,
    /// What no stream can be charged for.
    pub(super) floor: usize,
    /// Whether the pool has room for the long waits of all the first streams.
    pub(super) covers_waits: bool,
}

impl Purse {
    pub(crate) fn reserve(&self, shared_out: usize) -> usize {
        self.buffers.saturating_sub(shared_out)
    }

    /// For one change, after which the worker has so many streams.
    pub(crate) fn deal(&self, streams: usize) -> Deal<'_> {
        Deal { purse: self, fair_share: fair_share(streams), shared_out: 0, charged: 0, claims: 0 }
    }
}

/// Every stream is first kept or expected, and then those that were expected are admitted.
pub(crate) struct Deal<'a> {
    purse: &'a Purse,
    fair_share: usize,
    shared_out: usize,
    /// The shares, and the waits that the first streams have in the reserve.
    charged: usize,
    /// What must be left for the streams that are yet to be admitted, by any that can do without it.
    claims: usize,
}

impl Deal<'_> {
    pub(crate) fn keep(&mut self, settings: &Settings) {
        let waits = if self.purse.covers_waits { least_share(settings) } else { 0 };
        self.shared_out += settings.share;
        self.charged += settings.share.max(waits);
    }

    /// A changed stream has `old` settings.
    pub(crate) fn expect(&mut self, stream: &Stream, old: Option<&Settings>) {
        self.claims += self.claim(&stream.settings(), old);
    }

    fn claim(&self, settings: &Settings, old: Option<&Settings>) -> usize {
        self.need(settings, old).max(old.map_or(0, |old| old.share.min(self.fair_share)))
    }

    /// Where the pool is short, a stream whose waits do not grow may go on as short as it was.
    fn need(&self, settings: &Settings, old: Option<&Settings>) -> usize {
        let least = least_share(settings);
        let old = old.filter(|old| !self.purse.covers_waits && least <= least_share(old));
        old.map_or(least, |old| least.min(old.share))
    }

    pub(crate) fn admit(&mut self, stream: &Stream, old: Option<&Settings>) -> anyhow::Result<Settings> {
        ensure!(
            room_for(stream.needed_mtu()) <= self.purse.room,
            "the gateway has no buffers for jumbo frames; lower `payload_size`, or restart with a port's `mtu` raised"
        );
        let (settings, had) = (stream.settings(), old.map_or(0, |old| old.share));
        self.claims -= self.claim(&settings, old);
        let spare = self.purse.reserve(self.charged).saturating_sub(self.purse.floor);
        let unclaimed = spare.saturating_sub(self.claims);
        let offer = (unclaimed / LATECOMERS).max(had).min(unclaimed).min(self.fair_share);
        let share = share(&settings, offer).max(self.need(&settings, old));
        ensure!(
            share <= spare,
            "it needs {share} buffers, and {spare} are free; lower `max_rate`, `delay` or `reorder_window`, or restart \
             with more `mbufs`"
        );
        self.shared_out += share;
        self.charged += share;
        Ok(with_share(share, self.purse.reserve(self.shared_out), settings))
    }
}
