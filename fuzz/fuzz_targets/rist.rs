//! Any bytes as RIST's RTCP, to a sender and to a receiver: no panic or hang, and every buffer comes back.
#![no_main]

mod protected;

use engine::SideFlow;

libfuzzer_sys::fuzz_target!(|input: Vec<(u8, Vec<u8>)>| {
    let (mut stream, mut sequence) = (protected::Protected::new(wire::FecFormat::St2022_5), 65_500u16);
    for (packets, rtcp) in input.iter().take(50) {
        for _ in 0..packets % 32 {
            sequence = sequence.wrapping_add(1 + u16::from(packets / 224));
            stream.receive_media(sequence);
        }
        stream.receive(Some(SideFlow::ReceiverRtcp(0)), rtcp);
        stream.receive(Some(SideFlow::SenderRtcp(0)), rtcp);
    }
    stream.finish();
});
