//! The pictures that a test signal repeats.

use std::net::SocketAddrV4;

use jpegxs::{FrameRate, Layout, Malformed};

/// Why codestreams cannot be a test card.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CardError {
    /// A codestream is not sound JPEG XS.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// There is no picture, or a first field has no second.
    #[error("it holds no whole frame")]
    NoWholeFrame,
}

/// The pictures that a test signal repeats, each with its boxes.
#[derive(Clone)]
pub struct TestCard {
    pub(crate) pictures: Vec<(Vec<u8>, Layout)>,
    pub(crate) rate: FrameRate,
    /// Whether the pictures are first and second fields in turn.
    pub interlaced: bool,
}

impl TestCard {
    /// Makes a card of codestreams that lie back to back. `rate` is in frames, also for interlaced video.
    pub fn new(mut codestreams: &[u8], rate: FrameRate, interlaced: bool) -> Result<Self, CardError> {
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
        if pictures.is_empty() || interlaced && !pictures.len().is_multiple_of(2) {
            return Err(CardError::NoWholeFrame);
        }
        Ok(Self { pictures, rate, interlaced })
    }

    /// The bit rate of one stream in real time.
    pub fn bits_per_second(&self) -> f64 {
        let bytes: usize = self.pictures.iter().map(|(segment, _)| segment.len()).sum();
        (bytes << u8::from(self.interlaced)) as f64 * 8.0 * self.rate.per_second()
            / self.pictures.len() as f64
    }
}

/// The streams of a test signal share an address, and take every second UDP port.
pub(crate) fn flow_of(first: SocketAddrV4, stream: usize) -> SocketAddrV4 {
    SocketAddrV4::new(*first.ip(), first.port().wrapping_add(2 * stream as u16))
}
