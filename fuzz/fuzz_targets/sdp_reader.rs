//! Any file is read or refused, and what is read can be written, read again, converted and answered.
#![no_main]

use sdp::{Cadence, Description};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(description) = Description::parse(file) else { return };
    let _ = Description::parse(description.to_string().as_bytes());
    let cadence = Cadence { mode: engine::Mode::Slice, pacing: engine::Pacing::Narrow, constant: true };
    assert!(description.clone().converted(cadence).to_string().contains("packetmode=1"));
    assert!(description.answer(&[], 1).to_string().contains("\r\nm="));
});
