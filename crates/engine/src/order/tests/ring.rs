use super::super::Likeness;
use super::super::ring::{Held, Ring};
use super::*;

fn at(index: u64) -> Position {
    Position { index, label: video(index).label() }
}

/// A ring that has delivered these packets.
fn ring_of(indices: impl Iterator<Item = u64>) -> Ring<Vec<u8>> {
    let mut ring = Ring::new(&Settings { preallocate: false, ..Settings::new(Mode::Slice, 1) });
    for index in indices {
        ring.skip_to(index);
        ring.advance(at(index).label.fingerprint);
    }
    ring
}

#[test]
fn it_recalls_4096_packets_and_256_gaps() {
    let mut ring = ring_of(without(1000..6000, 1500..1510));
    let recall = |ring: &Ring<_>, index| ring.recall(&at(index));
    let [copy, late] = [Likeness::Copy, Likeness::Late].map(Some);
    assert_eq!(
        [935, 936, 999, 1000].map(|it| recall(&ring, it)),
        [Some(Likeness::Unknown), late, late, None]
    );
    assert_eq!([1499, 1500, 1509, 1510].map(|it| recall(&ring, it)), [None, late, late, None]);
    assert_eq!([1903, 1904, 5999].map(|it| recall(&ring, it)), [None, copy, copy]);
    assert_eq!(ring.recall(&Position { index: 5999, ..at(5998) }), Some(Likeness::Contradiction));
    assert_eq!([1509, 1510, 6000, 6001].map(|it| ring.is_unbroken_from(it)), [false, true, true, false]);
    assert_eq!([1000, 1001].map(|it| ring_of(1000..1010).is_unbroken_from(it)), [false, true]);
    ring.close();
    assert!(!ring.is_open());

    let ring = ring_of((1..259).map(|gap| 100 * gap));
    assert_eq!([150, 250, 25_701].map(|it| recall(&ring, it)), [None, late, late]);
}

#[test]
fn packets_wait_in_order_of_their_indices() {
    let mut ring = ring_of(1..2);
    let held = |index| Held { packet: video(index).packet(), position: at(index), in_turn: false };
    assert_eq!([7, 9, 3, 7].map(|it| ring.insert(held(it)).is_some()), [false, false, false, true]);
    let around = |index| ring.neighbours(index).map(|it| it.map(|it| it.index));
    assert_eq!(
        [2, 7, 8, 9].map(around),
        [[None, Some(3)], [Some(3), Some(9)], [Some(7), Some(9)], [Some(7), None]]
    );
    assert!(ring.get(8).is_none() && ring.get(9).is_some() && ring.get_mut(3).is_some());
    assert!(std::iter::from_fn(|| ring.pop()).map(|it| it.position.index).eq([3, 7, 9]));
}
