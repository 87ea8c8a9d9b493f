use engine::{Mode, Pacing, Settings};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::guarantee::PICTURE_8K_BUFFERS;
use super::{Holding, PoolDemand, guarantee};
use crate::error::AdmissionError;

const MS: u64 = 1_000_000;
const GIGABIT: u64 = 1_000_000_000;

fn paced(window_ms: u64, delay_ms: u64, max_rate: Option<u64>) -> Holding {
    let (reorder_window, delay) = (window_ms * MS, delay_ms * MS);
    Settings { pacing: Pacing::Narrow, reorder_window, delay, max_rate, ..Settings::new(Mode::Slice, 1) }
        .into()
}

fn usual() -> Holding {
    paced(1, 2, None)
}

#[test]
fn the_guarantee_is_rate_times_hold_time_over_payload_size_plus_a_margin() {
    assert_eq!(guarantee(&usual()), 125);
    assert_eq!(guarantee(&paced(10, 12, None)), 917);
    assert_eq!(guarantee(&Settings { pacing: Pacing::Off, ..usual().settings }.into()), 42);
    assert_eq!(guarantee(&Settings { payload_size: 600, ..usual().settings }.into()), 250);
    assert_eq!(guarantee(&paced(1, 2, Some(GIGABIT))), 2396);
    assert_eq!(guarantee(&paced(1, 300, Some(GIGABIT))), 32_768);
    assert_eq!(guarantee(&paced(1, 500, Some(GIGABIT))), 52_188);
}

#[test]
fn streams_start_with_a_full_share_and_two_8k_pictures_to_borrow() {
    for (count, share) in [(1, 2048), (64, 2048), (256, 512), (1024, 128)] {
        let streams = vec![usual(); count];
        let allocation = PoolDemand::new(&streams, &[], false, 0).quota().allocate(&streams);
        assert_eq!(allocation.shares, vec![share; count]);
        assert!(allocation.shared > 2 * PICTURE_8K_BUFFERS);
    }
}

#[test]
fn the_first_stream_whose_guarantee_does_not_fit_is_refused() {
    let pair = paced(10, 12, None);
    let quota = PoolDemand::new(std::slice::from_ref(&pair), &[], true, 0).quota();
    let fitting = quota.limit() / 917;
    assert_eq!(quota.admit(&vec![pair.clone(); fitting]), Ok(()));
    let refusal = AdmissionError::NoBuffers { needed: 917, free: quota.limit() % 917 };
    assert_eq!(quota.admit(&vec![pair; fitting + 5]), Err((fitting, refusal)));
}

#[test]
fn small_streams_are_never_refused_and_take_nothing_from_a_large_one() {
    let mut streams = vec![paced(1, 500, Some(GIGABIT))];
    let quota = PoolDemand::new(&streams, &[], false, 0).quota();
    streams.resize(1024, usual());
    assert_eq!(quota.admit(&streams), Ok(()));
    let allocation = quota.allocate(&streams);
    assert_eq!(allocation.shares[0], 52_188);
    assert!(allocation.shares[1] < 125 && allocation.shared >= PICTURE_8K_BUFFERS);
}

#[test]
fn a_short_pool_keeps_its_streams_but_takes_no_longer_delay() {
    let mut demand = PoolDemand::new(&vec![paced(1, 30, None); 300], &[], false, 0);
    while demand.shrink() {}
    assert!(demand.is_short() && demand.total() == demand.min_total());
    for (delay, fits) in [(30, true), (20, true), (31, false)] {
        assert_eq!(demand.quota().admit(&vec![paced(1, delay, None); 300]).is_ok(), fits, "{delay} ms");
    }
}

#[test]
fn shrinking_stops_at_the_minimum_that_was_asked_for() {
    let mut demand = PoolDemand::new(&[usual()], &[], false, 500_000);
    assert!(!demand.shrink());
    assert_eq!(demand.total(), 500_000);
}

fn any_streams() -> impl Strategy<Value = Vec<Holding>> {
    let time = || prop_oneof![4 => 0..15_u64, 1 => 0..1000_u64];
    let kind = (time(), time(), prop::option::of(1_000_000..8 * GIGABIT), 64..2000_usize, 1..300_usize);
    let repeated = |(window, delay, rate, payload_size, count)| {
        vec![Holding::from(Settings { payload_size, ..paced(window, delay, rate).settings }); count]
    };
    prop::collection::vec(kind.prop_map(repeated), 0..4).prop_map(|kinds| kinds.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn start_up_passes_the_rule_for_live_changes(streams in any_streams(), shrinks in 0..30) {
        let mut demand = PoolDemand::new(&streams, &[], false, 0);
        (0..shrinks).for_each(|_| _ = demand.shrink());
        let (quota, allocation) = (demand.quota(), demand.quota().allocate(&streams));
        prop_assert_eq!(quota.admit(&streams), Ok(()));
        prop_assert_eq!(allocation.shares.iter().sum::<usize>() + allocation.shared, demand.total());
        for (stream, &share) in streams.iter().zip(&allocation.shares) {
            prop_assert!(demand.is_short() || share >= guarantee(stream));
            prop_assert!(quota.cap(stream) >= share);
        }
    }

    #[test]
    fn no_later_streams_take_the_buffers_that_are_always_shared(first in any_streams(), later in any_streams()) {
        let allocation = PoolDemand::new(&first, &[], true, 0).quota().allocate(&later);
        prop_assert!(allocation.shared >= PICTURE_8K_BUFFERS);
    }
}
