//! Tests of the walker and the boxes, on real and generated picture segments.

use proptest::prelude::*;
use xsgate_jpegxs::synthetic::{Random, Shape, seeded};
use xsgate_jpegxs::{Boxes, Event, Layout, Malformed, Sampling, Walker, boxes_for};

const TEST_CARD: &[u8] = include_bytes!("../../../testcard/1080p.jxs");

/// The slice offsets and the end, from a walk in the given pieces.
fn walk<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<usize>, Malformed> {
    let (mut walker, mut cuts) = (Walker::default(), Vec::new());
    for mut piece in pieces {
        while !piece.is_empty() {
            let (used, event) = walker.advance(piece)?;
            piece = &piece[used..];
            match event {
                Event::More => assert!(piece.is_empty()),
                Event::Slice(index) => {
                    assert_eq!(index as usize, cuts.len());
                    cuts.push(walker.offset() as usize - 2);
                }
                Event::End => return Ok([cuts, vec![walker.offset() as usize]].concat()),
            }
        }
    }
    Err(Malformed::Truncated)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_split_point_gives_the_same_cuts(shape in Shape::any(), seed: u64) {
        let picture = shape.picture(&mut Random(seed));
        let expected = Ok([picture.slices, vec![picture.bytes.len()]].concat());
        for size in [1, 2, 3, 5, 64] {
            prop_assert_eq!(&walk(picture.bytes.chunks(size)), &expected);
        }
        for at in 0..picture.bytes.len().min(6000) {
            let (first, second) = picture.bytes.split_at(at);
            prop_assert_eq!(&walk([first, second]), &expected);
        }
    }

    #[test]
    fn the_quick_passes_agree_with_the_walk_even_on_damage(shape in Shape::any(), seed: u64, size in 1..400usize) {
        let mut random = Random(seed);
        let mut bytes = shape.picture(&mut random).bytes;
        for _ in 0..random.below(30) {
            let at = random.below(bytes.len());
            bytes[at] = random.number() as u8;
        }
        let mut walker = Walker::default();
        'picture: for mut piece in bytes.chunks(size) {
            let mut quick = walker;
            if quick.pass_within_slice(piece) {
                prop_assert_eq!(walker.advance(piece), Ok((piece.len(), Event::More)));
                prop_assert!(!walker.slice_may_follow());
                piece = &[];
            } else if let Some((start, index)) = quick.pass_into_next_slice(piece) {
                prop_assert_eq!(walker.advance(piece), Ok((start + 2, Event::Slice(index))));
                prop_assert_eq!(walker.advance(&piece[start + 2..]), Ok((piece.len() - start - 2, Event::More)));
                prop_assert!(!walker.slice_may_follow());
                piece = &[];
            }
            prop_assert_eq!(format!("{quick:?}"), format!("{walker:?}"));
            while !piece.is_empty() {
                let Ok((used, Event::More | Event::Slice(_))) = walker.advance(piece) else { break 'picture };
                piece = &piece[used..];
            }
        }
    }

    #[test]
    fn damage_gives_the_same_verdict_however_it_is_split(shape in Shape::any(), seed: u64) {
        let mut random = Random(seed);
        let picture = shape.picture(&mut random);
        for _ in 0..50 {
            let mut bytes = picture.bytes.clone();
            let at = random.below(bytes.len().min(picture.slices[0] + 100));
            bytes[at] = random.number() as u8;
            prop_assert_eq!(walk([&bytes[..]]), walk(bytes.chunks(1)));
        }
    }
}

#[test]
fn the_quick_passes_take_nearly_all_of_the_test_card() {
    let (mut walker, mut slow) = (Walker::default(), 0);
    for mut piece in TEST_CARD.chunks(1432) {
        if !walker.pass_within_slice(piece) && walker.pass_into_next_slice(piece).is_none() {
            slow += 1;
            while !piece.is_empty() {
                piece = &piece[walker.advance(piece).unwrap().0..];
            }
        }
    }
    assert!(slow < 8, "{slow} of 544 packets");
}

#[test]
fn reads_the_test_card() {
    let layout = Layout::of(TEST_CARD).unwrap();
    let header = layout.header;
    assert_eq!((header.width, header.height, header.depth, header.lcod), (1920, 1080, 10, 777_600));
    assert_eq!((header.sampling(), layout.slices.len(), layout.end), (Sampling::Yuv422, 68, 777_600));
    assert_eq!(Layout::of(&TEST_CARD[..777_599]), Err(Malformed::Truncated));
}

#[test]
fn walks_more_slices_than_sep_can_count() {
    let shape = Shape { slice_height: 1, ..Shape::video(16, 20_000, 3) };
    let picture = shape.picture(&mut Random(1));
    assert_eq!(picture.slices.len(), 5000);
    assert_eq!(Layout::of(&picture.bytes).unwrap().slices, picture.slices);
}

#[test]
fn refuses_sizes_over_the_limits_without_waiting_for_the_data() {
    assert_eq!(Layout::of(b"\0\x10\0\x01jpvs"), Err(Malformed::HeaderTooLarge));
    assert_eq!(Layout::of(b"\0\0\0\x01jpvs\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF"), Err(Malformed::HeaderTooLarge));
    assert_eq!(Layout::of(b"\0\0\0\0jpvs"), Err(Malformed::Box));
    let mut huge = TEST_CARD[..100].to_vec();
    huge[12] = 5;
    assert_eq!(Layout::of(&huge), Err(Malformed::PictureTooLarge));

    let shape =
        Shape { precinct_bytes: (1_000_000, 1_000_000), gives_length: false, ..Shape::video(16, 280, 3) };
    assert_eq!(Layout::of(&shape.picture(&mut Random(1)).bytes), Err(Malformed::PictureTooLarge));
}

#[test]
fn boxes_hold_the_standard_fields() {
    let mut header = Layout::of(TEST_CARD).unwrap().header;
    (header.ppih, header.plev) = (0x4A40, 0x1004);
    let rate = "59.94".parse().unwrap();
    let boxes = boxes_for(&header, 777_600, rate, false, 0);
    let hex: String = boxes.iter().map(|byte| format!("{byte:02X}")).collect();
    let video = "0000002A6A707673000000166A707669000001750200003C8090000000010000000C6A78706C4A401004";
    assert_eq!(hex, format!("{video}00000012636F6C7205000000010001000100"));
    assert_eq!((header.profile(), header.level()), (Some("High444.12"), Some("2k-1")));
    assert_eq!((header.sublevel(), header.fbb_level()), (Some("Sublev3bpp"), None));

    let read = Boxes::parse(&boxes_for(&header, 388_800, rate, true, 3661)).video.unwrap();
    assert_eq!((read.rate, read.interlace_mode, read.depth), (Some(rate), 1, Some(10)));
    assert_eq!((read.megabits_per_second, read.timecode), (373, [0, 1, 1, 2]));
}
