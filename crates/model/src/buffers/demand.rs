//! How many buffers a worker should start with for its streams.

use engine::{Mode, Settings};

use super::guarantee::{
    Holding, PICTURE_8K_BUFFERS, RATE_8K, full_share, guarantee, held, held_with_margin, two_pictures,
};
use super::quota::BufferQuota;
use crate::load::RATE_HD;

/// Set aside for streams that a reload adds.
const FOR_RELOADS: usize = 1 << 13;
/// Set aside in place of that when the gateway listens, and so can be given streams over HTTP.
const FOR_THE_API: usize = 1 << 15;
const MIN_RESERVE: usize = 2048;

/// The buffers that a worker's streams ask for at start-up: a share for each, and a reserve that can shrink.
#[derive(Clone, Debug)]
pub struct PoolDemand {
    shares: usize,
    reserve: usize,
    min_reserve: usize,
    /// The part of the reserve that is for the streams of the configuration, rather than for later ones.
    needed_reserve: usize,
    always_shared: usize,
    /// By how much the guarantees exceed the shares, and so rely on the reserve.
    guaranteed_from_reserve: usize,
}

impl PoolDemand {
    /// `own` are the worker's streams. `received` are the streams of other workers whose input it receives, since
    /// their packets wait in its buffers. The demand is never below `min_total`.
    pub fn new(own: &[Holding], received: &[Holding], is_listening: bool, min_total: usize) -> Self {
        let share = |stream: &Holding| full_share(own.len()).max(held_with_margin(stream));
        let shares = own.iter().map(share).sum();

        // A worker with no stream yet is sized for one.
        let later = Holding::from(Settings::new(Mode::Slice, 1));
        let all = || own.iter().chain(received).chain([&later]);
        let pictures = all().map(two_pictures).max().unwrap_or(0);
        let one_at_8k = all().map(|stream| held(stream, RATE_8K)).max().unwrap_or(0);
        let waiting = one_at_8k.max(all().map(|stream| held(stream, RATE_HD)).sum());
        let needed_reserve = pictures + waiting;

        let min_reserve = MIN_RESERVE.max(min_total.saturating_sub(shares));
        let for_later = if is_listening { FOR_THE_API } else { FOR_RELOADS };
        // A stream with no `max_rate` may be far faster than its guarantee assumes, so later streams are not
        // promised most of what was set aside for that.
        let for_fast_stream = (waiting * 3 / 4).saturating_sub(own.iter().map(guarantee).sum());
        Self {
            shares,
            reserve: (needed_reserve + for_later).max(min_reserve),
            min_reserve,
            needed_reserve,
            always_shared: PICTURE_8K_BUFFERS + for_fast_stream,
            guaranteed_from_reserve: own.iter().map(|it| guarantee(it).saturating_sub(share(it))).sum(),
        }
    }

    /// The buffers that are asked for.
    pub fn total(&self) -> usize {
        self.shares + self.reserve
    }

    /// The buffers that are asked for once [`shrink`](Self::shrink) can do no more.
    pub fn min_total(&self) -> usize {
        self.shares + self.min_reserve
    }

    /// Gives up a quarter of the reserve, because memory is short. Returns false if there is nothing to give up.
    pub fn shrink(&mut self) -> bool {
        let before = self.reserve;
        self.reserve = (before - before / 4).max(self.min_reserve);
        self.reserve < before
    }

    /// Whether it has shrunk below what large pictures and long hold times need.
    pub fn is_short(&self) -> bool {
        self.reserve < self.needed_reserve
    }

    /// The buffers that a replayed file may fill ahead of their time, and still leave room for a large picture.
    pub fn read_ahead(&self) -> usize {
        (self.needed_reserve - PICTURE_8K_BUFFERS).min(self.reserve * 3 / 4) * 9 / 10
    }

    /// The quota of a pool that has the buffers that are asked for.
    pub fn quota(&self) -> BufferQuota {
        BufferQuota {
            total: self.total(),
            always_shared: self.always_shared.min(self.reserve * 3 / 4),
            overdraft: if self.is_short() { self.guaranteed_from_reserve } else { 0 },
        }
    }
}
