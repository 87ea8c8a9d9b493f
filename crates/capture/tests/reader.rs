//! The reader on damaged input. The forms of capture that it reads are tested through the binary.

use std::io::Write;

use proptest::prelude::*;
use xsgate_capture::{ReadError, Reader, Writer};

const FRAMES: usize = 5;

fn frame(number: usize) -> Vec<u8> {
    vec![number as u8; 40 + 4 * number]
}

fn pcap() -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file).unwrap();
    (0..FRAMES).for_each(|number| writer.write(number as u64 * 1000, &frame(number)).unwrap());
    file
}

fn pcapng() -> Vec<u8> {
    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let length = (12 + 4 * words.len() + data.len()) as u32;
        let start = [&[kind, length], words].concat().into_iter().flat_map(u32::to_le_bytes);
        start.chain(data.iter().copied()).chain(length.to_le_bytes()).collect::<Vec<_>>()
    };
    let mut file = block(0x0A0D_0D0A, &[0x1A2B_3C4D, 1, u32::MAX, u32::MAX], &[]);
    file.extend(block(1, &[1, 0, 1 << 16 | 9, 6, 8 << 16 | 14, 0, 0, 0], &[]));
    for number in 0..FRAMES {
        let length = frame(number).len() as u32;
        file.extend(block(6, &[0, 0, number as u32, length, length], &frame(number)));
    }
    file
}

fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

fn files() -> [Vec<u8>; 4] {
    [pcap(), pcapng(), gzip(&pcap()), gzip(&pcapng())]
}

type Timed = (u64, Vec<u8>);

/// Each record, and whether the file was cut short.
fn read(file: &[u8]) -> Result<(Vec<Timed>, bool), ReadError> {
    let (mut reader, mut records) = (Reader::new(file)?, Vec::new());
    while let Some(record) = reader.next_record()? {
        records.push((record.time, record.frame.unwrap_or_default().to_vec()));
    }
    Ok((records, reader.cut_short()))
}

#[test]
fn a_file_cut_anywhere_gives_the_records_before_the_cut() {
    let all: Vec<_> = (0..FRAMES).map(|number| (number as u64 * 1000, frame(number))).collect();
    for file in files() {
        assert_eq!(read(&file).unwrap(), (all.clone(), false));
        let (mut most, mut unnoticed) = (0, 0);
        for length in 0..file.len() {
            let Ok((records, cut_short)) = read(&file[..length]) else {
                assert!(length < 48, "only a cut in the file's header is an error, not one at {length}");
                continue;
            };
            assert!(all.starts_with(&records) && records.len() >= most);
            (most, unnoticed) = (records.len(), unnoticed + usize::from(!cut_short));
        }
        assert!(most >= FRAMES - 1);
        assert!(unnoticed <= FRAMES + 1, "only a cut between two records can go unnoticed");
    }
}

#[test]
fn an_absurd_length_is_damage_rather_than_a_short_file() {
    let mut file = pcap();
    file[24 + 16 + 40 + 8..][..4].fill(0xFF);
    assert!(matches!(read(&file), Err(ReadError::Damaged { after: 1, .. })));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: prop::test_runner::RngSeed::Fixed(9134),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_never_panics_or_yields_more_than_the_file_holds(
        which in 0..4_usize,
        changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut file = files()[which].clone();
        changes.iter().for_each(|(at, value)| *at.get_mut(&mut file) = *value);
        if let Ok((records, _)) = read(&file) {
            prop_assert!(records.iter().map(|record| record.1.len()).sum::<usize>() <= file.len());
        }
    }
}
