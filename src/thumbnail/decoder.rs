//! The child process: it reads a codestream or a capture on stdin, and writes a small JPEG on stdout.

use std::io::Write;
use std::net::SocketAddrV4;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use image::RgbImage;
use image::codecs::jpeg::JpegEncoder;
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::offline::Key;

const TIME_LIMIT: Duration = Duration::from_secs(20);
const MEMORY_LIMIT: u64 = 2 << 30;
const NICENESS: i32 = 10;
/// The longest side of a thumbnail, in pixels.
const SIZE: u32 = 480;
const QUALITY: u8 = 80;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The codestream is one field of a frame
    #[arg(long)]
    field: bool,
    /// The input is a capture, and the picture is the first of the flow to this destination
    #[arg(long)]
    flow: Option<SocketAddrV4>,
    #[command(flatten)]
    key: Key,
}

impl Arguments {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        limit_this_process()?;
        let stdin = Path::new("/dev/stdin");
        let (codestream, is_field) = match self.flow {
            Some(flow) => {
                let selection = capture::Selection { flows: vec![flow], ..Default::default() };
                capture::first_picture(&self.key.open(stdin)?, &selection)?
            }
            None => (std::fs::read(stdin)?, self.field),
        };
        let (picture, mut jpeg) = (decode(codestream)?, Vec::new());
        let (width, height) = (picture.width(), picture.height() << u8::from(is_field));
        let scaled = |side: u32| (side * SIZE / width.max(height).max(SIZE)).max(1);
        let small = image::imageops::thumbnail(&picture, scaled(width), scaled(height));
        JpegEncoder::new_with_quality(&mut jpeg, QUALITY).encode_image(&small)?;
        Ok(std::io::stdout().write_all(&jpeg)?)
    }
}

fn limit_this_process() -> anyhow::Result<()> {
    let limit = |resource, most: u64| {
        let most = rustix::process::getrlimit(resource).maximum.map_or(most, |hard| hard.min(most));
        setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) })
    };
    limit(Resource::As, MEMORY_LIMIT)?;
    limit(Resource::Core, 0)?;
    rustix::process::nice(NICENESS)?;
    std::thread::spawn(|| {
        std::thread::sleep(TIME_LIMIT);
        std::process::exit(1);
    });
    Ok(())
}

fn decode(mut codestream: Vec<u8>) -> anyhow::Result<RgbImage> {
    let uses_tdc = jpegxs::Layout::of(&codestream).is_ok_and(|layout| layout.tdc);
    ensure!(!uses_tdc, "the picture uses TDC, so it cannot be decoded without the pictures before it");
    clear_profile_and_level(&mut codestream);
    let decoded = oxideav_jpegxs::decode_rgb8(&codestream)
        .map_err(|error| anyhow!("the picture cannot be decoded: {error}"))?;
    RgbImage::from_raw(decoded.width, decoded.height, decoded.data)
        .context("the decoder has given too few pixels")
}

/// The decoder refuses the profiles and levels that it does not know, although decoding does not depend on them.
fn clear_profile_and_level(codestream: &mut [u8]) -> Option<()> {
    // SOC and CAP come first. In PIH, Ppih and Plev follow the marker, its length and Lcod.
    let header = 4 + usize::from(u16::from_be_bytes(*codestream.get(4..)?.first_chunk()?));
    codestream.get_mut(header + 8..header + 12).map(|codes| codes.fill(0))
}
