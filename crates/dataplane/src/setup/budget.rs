//! How many buffers each worker gets.

use config::{Config, Stream};
use dpdk::{Pool, Stash};
use engine::{Mode, Nanos, Pacing, Settings};

use super::attachment::{Attachment, JUMBO_ROOM, STANDARD_ROOM, room_for};
use super::placement::Placement;
use super::purse::Purse;
use crate::worker::{BACKLOG, INBOX, SHARED_TX_RING};

/// In each RX and TX ring of a NIC.
pub(super) const DESCRIPTORS: usize = 2048;
pub(super) const JUMBO_BUFFERS: usize = 4096;
/// 7680 × 4320 at 6 bits a pixel.
const PICTURE_8K: usize = 7680 * 4320 * 6 / 8;
/// Bits a second that a stream with no `max_rate` is taken to have: one may be 8K, the rest HD.
const RATE_8K: u64 = 6_000_000_000;
pub(super) const RATE_HD: u64 = 400_000_000;
/// The payload of a sender that leaves room for tunnels; held input takes a buffer a packet.
const SMALL_PAYLOAD: usize = 1200;
/// Keeps very small payloads from asking for gigabytes.
const MOST_FOR_PICTURES: usize = 1 << 17;
/// What a worker guarantees its streams together; beyond 64 of them, each has a smaller part.
const MOST_SHARED_OUT: usize = 1 << 17;
/// A stream with a `max_rate` is guaranteed its waits and one picture, up to a limit.
const PICTURE_TIME: Nanos = 20_000_000;
const MOST_GUARANTEED: usize = 1 << 15;
/// One second at 20 Gb/s.
const MOST_HELD: usize = 1 << 21;
const MOST_READ_AHEAD: usize = 1 << 15;
const LEAST_RESERVE: usize = 2048;
/// What is set aside for streams that are added later, without and with a listener.
const FOR_LATER: [usize; 2] = [1 << 13, 1 << 15];
const SHORT_WAITS: usize = 256;
/// What the pool must always have for bursts under way, and for the control thread's frames.
const WORKING_STOCK: usize = 4096;
/// DPDK's own tables and rings.
const EAL_BYTES: usize = 16 << 20;

pub(super) struct Budget {
    pub(super) workers: Vec<PoolPlan>,
    /// Whether a pool is needed to gather chained frames into.
    pub(super) jumbo: bool,
}

pub(super) struct PoolPlan {
    pub(super) room: usize,
    preloaded: usize,
    rings: usize,
    /// The most that a stream with no `max_rate` is guaranteed.
    fair_share: usize,
    shares: usize,
    /// What the streams need of the reserve for waits that are too long for their shares.
    unshared_waits: usize,
    pub(super) reserve: usize,
    /// How much of the reserve is for the streams that there are at the start.
    needed: usize,
    /// The `mbufs` key.
    least_count: usize,
}

impl Budget {
    pub(super) fn new(config: &Config, ports: &[Attachment], placement: &Placement) -> Self {
        let plan = |worker| PoolPlan::new(config, ports, placement, worker);
        let jumbo = ports.iter().zip(&placement.receives).any(|(port, &receives)| receives && port.may_chain);
        Self { workers: (0..placement.worker_count).map(plan).collect(), jumbo }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes_with(|plan| plan.count())
    }

    /// With every reserve shrunk as far as it goes.
    pub(super) fn least_bytes(&self) -> usize {
        self.bytes_with(|plan| plan.count() - plan.reserve + plan.least_reserve())
    }

    fn bytes_with(&self, count: impl Fn(&PoolPlan) -> usize) -> usize {
        let pools: usize =
            self.workers.iter().map(|plan| count(plan) * Pool::bytes_per_buffer(plan.room)).sum();
        EAL_BYTES + pools + usize::from(self.jumbo) * JUMBO_BUFFERS * Pool::bytes_per_buffer(JUMBO_ROOM)
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        while self.bytes() > bytes
            && self.workers.iter_mut().map(PoolPlan::shrink).filter(|&shrank| shrank).count() > 0
        {}
    }
}

impl PoolPlan {
    fn new(config: &Config, ports: &[Attachment], placement: &Placement, worker: usize) -> Self {
        let workers = placement.worker_count;
        let owned = config.streams.iter().zip(&placement.workers).filter(|&(_, &owner)| owner == worker);
        let owned: Vec<&Stream> = owned.map(|(stream, _)| stream).collect();
        let mut room =
            owned.iter().map(|stream| room_for(stream.needed_mtu())).max().unwrap_or(STANDARD_ROOM);
        let mut rings = WORKING_STOCK + workers * (Pool::MOST_CACHED + Stash::MOST_HELD);
        let (mut preloaded, mut polls) = (0, Vec::new());
        for (index, port) in ports.iter().enumerate() {
            let descriptors = if port.is_pci { DESCRIPTORS } else { 0 };
            for queue in placement.rx_queues_of(worker, index) {
                room = room.max(port.rx_room);
                rings += descriptors;
                preloaded += port.preloaded.get(queue).unwrap_or(&0);
                polls.push(config.ports[index].name.as_str());
            }
            // Any port may come to have an output.
            let shared = if placement.queues[index].tx < workers { SHARED_TX_RING } else { 0 };
            rings += BACKLOG + descriptors + shared;
        }
        rings += (workers - 1) * INBOX;

        // Packets that wait in another worker's stream are still in buffers of the worker that received them.
        let fed = |stream: &Stream| stream.inputs.iter().any(|input| polls.contains(&input.port.as_str()));
        let served = config.streams.iter().zip(&placement.workers);
        let served = served.filter(|&(stream, &owner)| owner == worker || fed(stream));
        let to_come = [Settings::new(Mode::Slice, 1)];
        let served: Vec<Settings> = served.map(|(stream, _)| stream.settings()).chain(to_come).collect();
        let fair_share = fair_share(owned.len());
        let shares = owned.iter().map(|stream| share(&stream.settings(), fair_share)).sum();
        let unshared = |stream: Settings| least_share(&stream).saturating_sub(share(&stream, fair_share));
        let unshared_waits = owned.iter().map(|stream| unshared(stream.settings())).sum();
        let least_count = config.dpdk.mbufs.unwrap_or(0);
        let (needed, for_later) = (reserve(&served), FOR_LATER[usize::from(config.control.listen.is_some())]);
        let reserve = (needed + for_later).max(least_count.saturating_sub(preloaded + rings + shares));
        Self { room, preloaded, rings, fair_share, shares, unshared_waits, reserve, needed, least_count }
    }

    pub(super) fn count(&self) -> usize {
        self.preloaded + self.rings + self.shares + self.reserve
    }

    fn least_reserve(&self) -> usize {
        LEAST_RESERVE.max(self.least_count.saturating_sub(self.count() - self.reserve))
    }

    /// Gives up a quarter of the reserve, unless it is at its least.
    pub(super) fn shrink(&mut self) -> bool {
        let before = self.reserve;
        self.reserve = (before - before / 4).max(self.least_reserve());
        self.reserve < before
    }

    /// The reserve that streams added later cannot take: all that the first streams need but one 8K picture.
    fn floor(&self) -> usize {
        (self.needed - PICTURE_8K / SMALL_PAYLOAD).min(self.reserve * 3 / 4)
    }

    /// Whether the streams that there are at the start have less than they need.
    pub(super) fn is_short(&self) -> bool {
        self.reserve < self.needed
    }

    /// Buffers in use beyond which a replay waits: well before any stream is refused one.
    pub(super) fn replay_limit(&self) -> usize {
        self.preloaded + (self.floor() * 9 / 10).min(MOST_READ_AHEAD)
    }

    /// A stream's settings, with its part of this pool.
    pub(super) fn settings(&self, stream: &Stream) -> Settings {
        let settings = stream.settings();
        with_share(share(&settings, self.fair_share), self.reserve, settings)
    }

    pub(super) fn purse(&self) -> Purse {
        let (floor, covers_waits) = (self.floor(), !self.is_short());
        // A stream is charged for its waits, so that they are free again when it goes.
        let charged = if covers_waits { self.unshared_waits } else { 0 };
        let floor = floor.saturating_sub(charged).max(floor.min(PICTURE_8K / SMALL_PAYLOAD));
        Purse { room: self.room, buffers: self.shares + self.reserve, floor, covers_waits }
    }
}

/// The most that each of a worker's streams is guaranteed, unless its `max_rate` or its waits need more.
pub(super) fn fair_share(streams: usize) -> usize {
    MOST_SHARED_OUT / streams.max(1)
}

pub(super) fn with_share(share: usize, reserve: usize, settings: Settings) -> Settings {
    let cap = settings.cap.max(pictures(&settings) + buffers_held(&settings, RATE_8K, 0));
    Settings { share, cap: cap.min(share + reserve), ..settings }
}

/// How long a stream may keep a packet.
fn holding_time(stream: &Settings) -> Nanos {
    stream.reorder_window
        + if stream.pacing == Pacing::Off && stream.mode != Mode::Passthrough { 0 } else { stream.delay }
}

fn buffers(stream: &Settings, bytes: usize) -> usize {
    bytes.div_ceil(stream.payload_size.min(SMALL_PAYLOAD))
}

fn buffers_held(stream: &Settings, assumed_rate: u64, extra: Nanos) -> usize {
    let bits = u128::from(stream.max_rate.unwrap_or(assumed_rate)) * u128::from(holding_time(stream) + extra)
        / 1_000_000_000;
    buffers(stream, (bits / 8) as usize).min(MOST_HELD)
}

pub(super) fn share(stream: &Settings, fair_share: usize) -> usize {
    stream.share.min(fair_share).max(buffers_held(stream, 0, PICTURE_TIME).min(MOST_GUARANTEED))
}

pub(super) fn least_share(stream: &Settings) -> usize {
    // Long waits must fit its own share, or it would borrow what the others count on.
    let waits = Some(buffers_held(stream, RATE_HD, 0)).filter(|&held| held > SHORT_WAITS).unwrap_or(0);
    share(stream, 0).max(waits)
}

fn pictures(stream: &Settings) -> usize {
    buffers(stream, 2 * PICTURE_8K).min(MOST_FOR_PICTURES)
}

/// Two 8K pictures, and the longest wait at 8K's rate or every stream's wait at HD's.
fn reserve(streams: &[Settings]) -> usize {
    let pictures = streams.iter().map(pictures).max();
    let widest = streams.iter().map(|stream| buffers_held(stream, RATE_8K, 0)).max();
    let all: usize = streams.iter().map(|stream| buffers_held(stream, RATE_HD, 0)).sum();
    (pictures.unwrap_or(0) + widest.unwrap_or(0).max(all)).max(LEAST_RESERVE)
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;
    use std::path::Path;

    use super::*;

    fn config(streams: usize, head: &str, keys: &str) -> Config {
        let mut text = format!(
            "{head}\n[[port]]\nname='a'\ndevice='net_null0'\n[[port]]\nname='b'\ndevice='net_null1'\n"
        );
        for number in 1..=streams {
            let flow = |port| format!("[{{port='{port}', address='239.0.0.1:{number}'}}]");
            let (input, output) = (flow("a"), flow("b"));
            writeln!(
                text,
                "[[stream]]\nname='{number}'\nmode='slice'\ninput={input}\noutput={output}\n{keys}"
            )
            .unwrap();
        }
        Config::parse(&text, Path::new("test.toml")).unwrap()
    }

    /// The budget for streams between two NICs.
    fn budget(streams: usize, workers: usize, head: &str, keys: &str) -> Budget {
        let config = config(streams, head, keys);
        let mut ports: Vec<_> = (0..2).map(|port| Attachment::new(&config, port, workers).unwrap()).collect();
        ports.iter_mut().for_each(|port| port.is_pci = true);
        Budget::new(
            &config,
            &ports,
            &Placement::new(&config, workers, ports.iter().map(|port| port.queues).collect(), &ports),
        )
    }

    #[test]
    fn sixty_four_streams_fit_in_two_gigabytes() {
        for workers in [1, 2, 4] {
            assert!(budget(64, workers, "", "").bytes() < 2_000_000_000);
        }
    }

    #[test]
    fn the_reserve_covers_the_reorder_window() {
        let packets_in_window = 2_000_000_000 / 8 * 450 / 1000 / 1432;
        let plan = &budget(1, 1, "", "reorder_window='450ms'\nmax_rate='2Gb/s'").workers[0];
        assert!(plan.shares + plan.reserve > packets_in_window + 2 * PICTURE_8K / 1432);
    }

    #[test]
    fn the_first_streams_fit_again_whether_all_have_changed_or_gone() {
        let long_waits =
            ["delay='10ms'", "reorder_window='450ms'", "reorder_window='450ms'\nmax_rate='2Gb/s'"];
        for keys in ["", "max_rate='400Mb/s'"].into_iter().chain(long_waits) {
            for count in [1, 64, 300, 1024] {
                let (streams, plan) =
                    (config(count, "", keys).streams, &budget(count, 1, "", keys).workers[0]);
                let purse = plan.purse();
                for old in [Some(&plan.settings(&streams[0])), None] {
                    let had = old.map_or(0, |old| old.share);
                    let mut deal = purse.deal(count);
                    streams.iter().for_each(|stream| deal.expect(stream, old));
                    let shares: Vec<_> =
                        streams.iter().map(|it| deal.admit(it, old).unwrap().share).collect();
                    assert!(shares.iter().all(|&share| share >= had), "{count} of {keys}");
                    assert!(purse.reserve(shares.iter().sum()) >= PICTURE_8K / SMALL_PAYLOAD);
                }
            }
        }
    }

    #[test]
    fn a_short_pool_takes_any_change_but_to_longer_waits() {
        let mut short = budget(300, 1, "", "delay='30ms'");
        short.shrink_to(0);
        let (purse, old) = (short.workers[0].purse(), &config(1, "", "delay='30ms'").streams[0]);
        let old = short.workers[0].settings(old);
        for (keys, fits) in
            [("delay='30ms'\npayload_type=100", true), ("delay='20ms'", true), ("delay='31ms'", false)]
        {
            let (streams, mut deal) = (config(300, "", keys).streams, purse.deal(300));
            streams.iter().for_each(|stream| deal.expect(stream, Some(&old)));
            assert_eq!(streams.iter().all(|stream| deal.admit(stream, Some(&old)).is_ok()), fits, "{keys}");
        }
    }

    #[test]
    fn no_latecomer_takes_the_waits_of_the_first_streams() {
        let keys = "delay='100ms'";
        let (streams, plan) = (config(300, "", keys).streams, &budget(300, 1, "", keys).workers[0]);
        let purse = plan.purse();
        let mut deal = purse.deal(400);
        streams.iter().for_each(|stream| deal.keep(&plan.settings(stream)));
        (0..100).for_each(|_| deal.expect(&streams[0], None));
        let taken: usize = (0..100).map_while(|_| Some(deal.admit(&streams[0], None).ok()?.share)).sum();
        let waits = 300 * buffers_held(&streams[0].settings(), RATE_HD, 0);
        assert!(taken > 0 && plan.shares + plan.reserve - taken > waits + PICTURE_8K / SMALL_PAYLOAD);
    }

    #[test]
    fn shrinking_stops_at_the_mbufs_key() {
        let mut free = budget(1, 1, "", "");
        let least = free.least_bytes();
        free.shrink_to(0);
        assert_eq!((free.workers[0].reserve, free.bytes()), (LEAST_RESERVE, least));

        let mut fixed = budget(1, 1, "dpdk.mbufs = 500000", "");
        fixed.shrink_to(0);
        assert_eq!(fixed.workers[0].count(), 500_000);
    }
}
