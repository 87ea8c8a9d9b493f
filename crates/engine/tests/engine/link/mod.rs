//! A whole link from a seed: senders that restart, routes that change, and every fault anywhere. What comes out is
//! held against what could have been delivered.

mod rules;
mod scene;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use xsgate_engine::{Mode, Settings};

use self::scene::Scene;

/// Runs seeds on every core until so many packets have gone in.
fn simulate_packets(at_least: usize) {
    let first = std::env::var("FIRST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (next_seed, packets) = (AtomicU64::new(first), AtomicUsize::new(0));
    let work = || {
        let mut failed = Vec::new();
        while packets.load(Relaxed) < at_least && failed.len() < 20 {
            let seed = next_seed.fetch_add(1, Relaxed);
            let scene = Scene::new(seed);
            packets.fetch_add(scene.arrived.len(), Relaxed);
            if let Err(panic) =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| rules::check(&scene)))
            {
                let why = panic.downcast_ref::<String>().map_or("", String::as_str).replace('\n', " ");
                println!("SEED={seed}: {why}; {:?}", scene.story);
                failed.push(seed);
            }
        }
        failed
    };
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    println!("{packets:?} packets in {next_seed:?} scenes");
    assert!(failed.is_empty(), "`one_scene` runs each of these seeds by itself: {failed:?}");
}

#[test]
fn the_rules_hold_on_a_faulty_link() {
    simulate_packets(2_000_000);
}

#[test]
#[ignore = "takes half an hour"]
fn the_rules_hold_over_a_billion_packets() {
    simulate_packets(std::env::var("PACKETS").map_or(1_000_000_000, |count| count.parse().unwrap()));
}

#[test]
#[ignore = "for looking into a seed that fails"]
fn one_scene() {
    let scene = Scene::new(std::env::var("SEED").map_or(0, |seed| seed.parse().unwrap()));
    println!("{:?}\n{:?}", scene.story, scene.settings);
    rules::check(&scene);
}

/// A dressed packet is never predicted, and takes the general way through the stages.
#[test]
fn the_fast_path_changes_nothing_on_a_faulty_link() {
    for scene in (0..100).map(Scene::new).filter(|scene| !scene.story.is_audio) {
        crate::simulation::assert_same_on_both_paths(&scene.settings, &scene.arrived);
    }
}

#[test]
fn the_fast_path_changes_nothing_in_passthrough() {
    let (mut fast, mut all) = (0, 0);
    for scene in (0..60).map(Scene::new) {
        let settings = Settings { mode: Mode::Passthrough, payload_size: 9200, ..scene.settings };
        fast += crate::simulation::assert_same_on_both_paths(&settings, &scene.arrived);
        all += scene.arrived.len() as u64;
    }
    assert!(fast > all / 4, "{fast} of {all}");
}
