//! Parity alone.

use std::collections::HashMap;

use jpegxs::synthetic::{Random, Shape};
use wire::FecFormat::{self, St2022_1, St2022_5};
use xsgate_engine::{Channel, Fec};

use super::path::*;
use crate::MS;

/// The packets of one matrix that the link loses: the media row by row, then the columns' parity, then the rows'.
type Pattern = Vec<bool>;

/// Works on the pattern alone, and shares nothing with the engine.
fn can_be_mended(fec: Fec, pattern: &Pattern) -> bool {
    let (columns, rows) = (usize::from(fec.columns()), usize::from(fec.rows()));
    let (mut lost, parity_lost) = (pattern[..columns * rows].to_vec(), &pattern[columns * rows..]);
    let mut lines: Vec<Vec<_>> =
        (0..columns).map(|column| (column..columns * rows).step_by(columns).collect()).collect();
    lines.extend(
        (0..rows).filter(|_| fec.has_row_parity()).map(|row| (row * columns..(row + 1) * columns).collect()),
    );
    while let Some((line, _)) = lines
        .iter()
        .zip(parity_lost)
        .find(|(line, gone)| !**gone && line.iter().filter(|&&at| lost[at]).count() == 1)
    {
        line.iter().for_each(|&at| lost[at] = false);
    }
    !lost.contains(&true)
}

/// Adds losses at random, as long as the matrix can still be mended. Most patterns end up needing several rounds.
fn random_pattern(fec: Fec, random: &mut Random) -> Pattern {
    let (columns, rows) = (usize::from(fec.columns()), usize::from(fec.rows()));
    let mut pattern = vec![false; columns * rows + columns + rows];
    for _ in 0..random.below(3 * (columns + rows).min(30)) {
        let at = random.below(pattern.len());
        pattern[at] = true;
        pattern[at] = can_be_mended(fec, &pattern);
    }
    pattern
}

/// A link that loses the pattern that `next` gives for each matrix in turn.
fn patterned(fec: Fec, mut next: impl FnMut() -> Pattern) -> impl FnMut(&mut Flight) -> bool {
    let (columns, rows) = (usize::from(fec.columns()), usize::from(fec.rows()));
    let (mut patterns, mut counts) = (HashMap::new(), [0; 3]);
    move |flight| {
        let (kind, each, offset) = match flight.channel {
            Channel::Media(_) => (0, columns * rows, 0),
            Channel::ColumnParity(_) => (1, columns, columns * rows),
            _ => (2, rows, columns * rows + columns),
        };
        let (matrix, place) = (counts[kind] / each, counts[kind] % each);
        counts[kind] += 1;
        patterns.retain(|&old, _| old + 3 > matrix);
        !patterns.entry(matrix).or_insert_with(&mut next)[offset + place]
    }
}

fn matrix(format: FecFormat, columns: u16, rows: u16, row_parity: bool) -> Fec {
    Fec::new(format, columns, rows, row_parity).unwrap()
}

fn mends_random_patterns(plan: Plan, packets: u64) {
    let (fec, mut random) = (plan.flow.fec.unwrap(), Random(packets));
    let path = carry(&plan, packets, &mut patterned(fec, || random_pattern(fec, &mut random)));
    let (counters, leg) = (path.assert_perfect(), path.receiver.status().legs[0]);
    assert!(
        counters.packets_repaired_fec > packets / u64::from(fec.columns() * fec.rows()) / 2,
        "{counters:?}"
    );
    assert_eq!((counters.dropped_bad_parity, counters.packets_reordered), (0, 0));
    // The leg does not know of the packets that it lost before its first.
    assert!(counters.packets_repaired_fec.abs_diff(leg.packets_lost) < 20, "{leg:?} {counters:?}");
    assert!(fec.columns() == 1 || (leg.fec_columns, leg.fec_rows) == (Some(fec.columns()), Some(fec.rows())));
}

#[test]
fn matrices_of_every_shape_mend_what_they_can() {
    let shapes =
        [(10, 10, true), (10, 10, false), (1, 4, false), (20, 5, true), (4, 20, true), (2, 16, false)];
    for (number, (columns, rows, row_parity)) in shapes.into_iter().enumerate() {
        let fec = matrix([St2022_5, St2022_1][number % 2], columns, rows, row_parity);
        let is_passthrough = number % 3 == 2;
        mends_random_patterns(Plan { is_passthrough, ..Plan::small(Some(fec), false, None) }, 15_000);
    }
    mends_random_patterns(Plan::hd(Some(matrix(St2022_5, 100, 20, true)), false, None), 30_000);
}

#[test]
fn a_slow_stream_waits_as_long_as_its_parity_takes() {
    let plan = Plan::hd(Some(matrix(St2022_5, 10, 10, true)), false, None);
    mends_random_patterns(Plan { shape: Shape::video(320, 180, 3), ..plan }, 8000);
}

#[test]
#[ignore = "it takes a minute; run it with --release"]
fn ten_million_packets_lose_no_picture() {
    mends_random_patterns(Plan::hd(Some(matrix(St2022_5, 10, 10, true)), false, None), 10_000_000);
    mends_random_patterns(Plan::hd(Some(matrix(St2022_1, 20, 5, false)), false, None), 10_000_000);
}

#[test]
#[ignore = "it takes a minute; run it with --release"]
fn every_pattern_of_the_smallest_matrix_is_mended() {
    // Each of the 24 bits says whether one packet, of media or of parity, is lost.
    let fec = matrix(St2022_5, 4, 4, true);
    let all = (0..1 << 24).map(|bits: u32| Pattern::from_iter((0..24).map(|bit| bits >> bit & 1 == 1)));
    let mut mendable = Vec::from_iter(all.filter(|pattern| can_be_mended(fec, pattern)));
    let (packets, mut next) = (16 * mendable.len() as u64, || mendable.pop().unwrap_or(vec![false; 24]));
    println!("{} patterns in {packets} packets", packets / 16);
    carry(&Plan::hd(Some(fec), false, None), packets, &mut patterned(fec, &mut next)).assert_perfect();
}

#[test]
fn parity_is_spread_evenly_and_comes_in_time_for_the_delay() {
    let (plan, mut times) = (Plan::hd(Some(matrix(St2022_5, 10, 10, true)), false, None), Vec::new());
    let mut count = 0;
    let path = carry(&Plan { window: Some(7 * MS), ..plan }, 20_000, &mut |flight| {
        times.extend(matches!(flight.channel, Channel::ColumnParity(_)).then_some(flight.time));
        count += u64::from(matches!(flight.channel, Channel::Media(_)));
        !matches!(flight.channel, Channel::Media(_)) || count < 2000 || count % 1000 >= 10
    });
    assert_eq!(path.assert_perfect().packets_late, 0);
    // Ten packets take about 290 µs.
    let gaps = times[100..1900].windows(2).map(|pair| pair[1] - pair[0]);
    assert!(
        gaps.clone().all(|gap| (250_000..350_000).contains(&gap)),
        "{:?} {:?}",
        gaps.clone().min(),
        gaps.max()
    );
}

#[test]
fn what_parity_cannot_mend_and_what_is_wrong_in_it_never_changes_a_picture() {
    let (mut loss, mut random) = (lossy(0.5, 6, 1), Random(1));
    let path = carry(&Plan::small(Some(matrix(St2022_5, 5, 5, true)), false, None), 40_000, &mut |flight| {
        if !matches!(flight.channel, Channel::Media(_)) && random.one_in(3) {
            match random.below(3) {
                0 => flight.bytes.truncate(random.below(200)),
                1 => flight.bytes[22] ^= 1 << random.below(8),
                _ => flight.bytes[12] |= 0x80,
            }
        }
        loss(flight)
    });
    let counters = path.receiver.status().counters;
    assert!(counters.dropped_bad_parity > 3000 && counters.packets_repaired_fec > 20, "{counters:?}");
    assert!((1..path.pictures_sent / 4).contains(&path.pictures_lost()), "{counters:?}");
}
