//! Any file is read to its end or to an error.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(mut reader) = capture::Reader::new(file) else { return };
    while let Ok(Some(record)) = reader.next_record() {
        if let Ok(frame) = record.frame
            && let Ok(udp) = wire::Udp::parse(frame)
        {
            assert!(udp.payload.end <= frame.len());
        }
    }
});
