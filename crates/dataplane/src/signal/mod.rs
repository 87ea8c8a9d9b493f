//! A test signal and its checker, and the commands that are made of them.

mod bench;
mod checker;
mod demo;
mod generator;
mod tools;

use std::net::SocketAddrV4;

use anyhow::ensure;
pub use bench::{BenchCase, BenchResult, bench};
use checker::Checker;
pub use checker::Verdict;
pub use demo::{DemoOutcome, DemoSignal, demo};
use generator::Generator;
use jpegxs::{FrameRate, Layout};
pub use tools::{Generated, TestPort};

/// The pictures that a test signal repeats, each with its boxes.
#[derive(Clone)]
pub struct Card {
    pictures: Vec<(Vec<u8>, Layout)>,
    rate: FrameRate,
    pub interlaced: bool,
}

impl Card {
    pub fn new(mut codestreams: &[u8], rate: FrameRate, interlaced: bool) -> anyhow::Result<Self> {
        let mut pictures = Vec::new();
        while !codestreams.is_empty() {
            let layout = Layout::of(codestreams)?;
            let (codestream, frame) =
                (&codestreams[layout.soc..layout.end], (pictures.len() >> u8::from(interlaced)) as u64);
            let segment =
                [&jpegxs::boxes_for(&layout.header, codestream.len(), rate, interlaced, frame), codestream]
                    .concat();
            codestreams = &codestreams[layout.end..];
            let layout = Layout::of(&segment)?;
            pictures.push((segment, layout));
        }
        ensure!(
            !pictures.is_empty() && (!interlaced || pictures.len().is_multiple_of(2)),
            "it holds no whole frame"
        );
        Ok(Self { pictures, rate, interlaced })
    }

    /// Of one stream in real time.
    pub fn bits_per_second(&self) -> f64 {
        let bytes: usize = self.pictures.iter().map(|(segment, _)| segment.len()).sum();
        (bytes << u8::from(self.interlaced)) as f64 * 8.0 * self.rate.per_second()
            / self.pictures.len() as f64
    }
}

/// The streams of a test signal share an address, and take every second UDP port.
fn flow_of(first: SocketAddrV4, stream: usize) -> SocketAddrV4 {
    SocketAddrV4::new(*first.ip(), first.port().wrapping_add(2 * stream as u16))
}
