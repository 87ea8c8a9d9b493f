//! Any bytes get one verdict, however they are split.
#![no_main]

use jpegxs::synthetic::{Random, Shape};
use jpegxs::{Boxes, Event, Malformed, Walker};

fn walk(bytes: &[u8], piece: usize) -> Result<Vec<u32>, Malformed> {
    let (mut walker, mut cuts) = (Walker::default(), Vec::new());
    for mut rest in bytes.chunks(piece) {
        while !rest.is_empty() {
            let (used, event) = walker.advance(rest)?;
            rest = &rest[used..];
            cuts.extend((event != Event::More).then_some(walker.offset()));
            if event == Event::End {
                return Ok(cuts);
            }
        }
    }
    Err(Malformed::Truncated)
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u16, u8)>, &[u8])| {
    let (piece, edits, raw) = input;
    // Edits to a sound picture reach the slices, which raw bytes seldom do.
    let shape = Shape { precinct_bytes: (1, 9), tdc_odds: 2, extension_odds: 1, ..Shape::video(32, 40, 3) };
    let mut edited = shape.picture(&mut Random(1)).bytes;
    let length = edited.len();
    edits.into_iter().for_each(|(at, byte)| edited[usize::from(at) % length] = byte);
    for bytes in [raw, &edited] {
        Boxes::parse(bytes);
        assert_eq!(walk(bytes, usize::MAX), walk(bytes, usize::from(piece) + 1));
    }
});
