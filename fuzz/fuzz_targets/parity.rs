//! Any bytes as parity, between the packets of a stream: no panic or hang, and every buffer comes back.
#![no_main]

mod protected;

use wire::FecFormat;

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(i8, u8, Vec<u8>)>)| {
    let (mut stream, mut sequence) = (protected::Protected::new(FecFormat::ALL[usize::from(input.0)]), 0u16);
    for (step, packets, parity) in input.1.iter().take(100) {
        sequence = sequence.wrapping_add_signed((step / 8).into());
        for _ in 0..packets % 16 {
            stream.receive_media(sequence);
            sequence = sequence.wrapping_add(1);
        }
        stream.receive(Some(engine::SideFlow::Parity(0)), parity);
    }
    stream.finish();
});
