//! The Video Support and Colour Specification boxes in front of a codestream (ISO/IEC 21122-3; RFC 9134,
//! section 3.3).

use crate::marker::{CAP, SOC};
use crate::{FrameRate, Header, Sampling, number};

/// What the boxes claim. Real senders get them wrong, so the codestream header and RTP come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Boxes {
    /// The Video Information box (`jpvi`), if there is one.
    pub video: Option<VideoInformation>,
    /// Ppih and Plev, from the Profile and Level box (`jxpl`).
    pub profile_and_level: Option<(u16, u16)>,
    /// The Colour Specification box (`colr`), if there is one and it uses the code points of ITU-T H.273.
    pub colour: Option<Colour>,
}

/// The fields of the Video Information box (`jpvi`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VideoInformation {
    /// The highest bit rate, rounded up (brat).
    pub megabits_per_second: u32,
    /// The scan: 0 is progressive, 1 is top field first, and 2 is bottom field first.
    pub interlace_mode: u8,
    /// The frame rate (frat), unless it is unknown or out of range.
    pub rate: Option<FrameRate>,
    /// The bits in a sample, if the schar field is marked valid.
    pub depth: Option<u8>,
    /// The sampling, if schar is marked valid: 0 is YCbCr 4:2:2, 1 YCbCr 4:4:4, 2 RGB and 3 YCbCr 4:2:0.
    pub sampling_code: Option<u8>,
    /// The hour, minute, second and frame, in binary (tcod). Frames count from 1.
    pub timecode: [u8; 4],
}

/// The colour space, as code points of ITU-T H.273.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Colour {
    /// The colour primaries, such as 1 for BT.709 or 9 for BT.2020.
    pub primaries: u16,
    /// The transfer characteristics, such as 1 for BT.709, 16 for PQ or 18 for HLG.
    pub transfer: u16,
    /// The matrix coefficients, such as 0 for RGB or 1 for BT.709.
    pub matrix: u16,
    /// Whether samples use all their codes, rather than the narrow range of studio video.
    pub full_range: bool,
}

const H273_METHOD: u8 = 5;
const SCHAR_VALID: u16 = 0x8000;

/// Yields each box's type and body, and stops at the first box that is incomplete.
fn each_box(mut bytes: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let (start, length) = match number(bytes.get(..4)?) {
            1 => (16, number(bytes.get(8..16)?)),
            length => (8, length),
        };
        let body = bytes.get(start..usize::try_from(length).ok()?)?;
        let kind = &bytes[4..8];
        bytes = &bytes[start + body.len()..];
        Some((kind, body))
    })
}

impl Boxes {
    /// Reads what it can from the start of a picture segment.
    pub fn parse(prefix: &[u8]) -> Self {
        let mut boxes = Self::default();
        for (kind, body) in each_box(prefix) {
            match kind {
                b"jpvs" => each_box(body).for_each(|(kind, body)| boxes.read(kind, body)),
                _ => boxes.read(kind, body),
            }
        }
        boxes
    }

    fn read(&mut self, kind: &[u8], body: &[u8]) {
        let word = |at: usize| number(&body[at..at + 2]) as u16;
        match (kind, body.len()) {
            (b"jpvi", 14..) => {
                let (frames, schar) = (u32::from(word(6)), word(8));
                let valid = schar & SCHAR_VALID != 0;
                self.video = Some(VideoInformation {
                    megabits_per_second: number(&body[..4]) as u32,
                    interlace_mode: body[4] >> 6,
                    rate: match body[4] & 63 {
                        1 => FrameRate::new(frames, 1),
                        2 => FrameRate::new(frames * 1000, 1001),
                        _ => None,
                    },
                    depth: valid.then_some((schar >> 4 & 15) as u8 + 1),
                    sampling_code: valid.then_some((schar & 15) as u8),
                    timecode: [body[10], body[11], body[12], body[13]],
                });
            }
            (b"jxpl", 4..) => self.profile_and_level = Some((word(0), word(2))),
            (b"colr", 10..) if body[0] == H273_METHOD => {
                let full_range = body[9] & 0x80 != 0;
                self.colour =
                    Some(Colour { primaries: word(3), transfer: word(5), matrix: word(7), full_range });
            }
            _ => {}
        }
    }
}

/// Whether `bytes` start as a picture segment does, with a box or with SOC. Too few bytes to tell count as yes.
pub fn looks_like_picture_start(bytes: &[u8]) -> bool {
    let Some(start) = bytes.first_chunk::<8>() else {
        return matches!(bytes, [0 | 0xFF] | [0, ..] | [0xFF, 0x10, ..]);
    };
    let is_box = start[0] == 0 && start[4..].iter().all(|byte| (b' '..=b'~').contains(byte));
    is_box || number(&start[..4]) == u64::from(SOC) << 16 | u64::from(CAP)
}

/// Builds the boxes for frame number `frame` of a video. `largest` is the length in bytes of the video's
/// longest codestream.
///
/// A codestream gives neither its colour space nor its field order, so the boxes say BT.709 and top field
/// first.
pub fn boxes_for(header: &Header, largest: usize, rate: FrameRate, interlaced: bool, frame: u64) -> [u8; 60] {
    let bits_a_frame = (largest as u64 * 8) << u8::from(interlaced);
    let brat =
        (bits_a_frame * u64::from(rate.numerator())).div_ceil(u64::from(rate.denominator()) * 1_000_000);
    let nominal = rate.numerator().div_ceil(rate.denominator());
    let frat = u32::from(interlaced) << 30
        | match rate.denominator() {
            1 => 1 << 24 | nominal,
            _ if FrameRate::new(nominal * 1000, 1001) == Some(rate) => 2 << 24 | nominal,
            _ => 0,
        };
    let sampling = header.sampling();
    let schar = match sampling {
        Sampling::Yuv422 => Some(0),
        Sampling::Yuv444 => Some(1),
        Sampling::Rgb => Some(2),
        Sampling::Yuv420 => Some(3),
        _ => None,
    }
    .map_or(0, |code| SCHAR_VALID | u16::from(header.depth.wrapping_sub(1) & 15) << 4 | code);
    let (seconds, within) = (frame / u64::from(nominal), frame % u64::from(nominal));
    let tcod = [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60, within + 1].map(|part| part as u8);
    let matrix = u8::from(!matches!(sampling, Sampling::Rgb | Sampling::Bayer));

    let parts: [&[u8]; 12] = [
        b"\0\0\0\x2Ajpvs\0\0\0\x16jpvi",
        &(brat as u32).to_be_bytes(),
        &frat.to_be_bytes(),
        &schar.to_be_bytes(),
        &tcod,
        b"\0\0\0\x0Cjxpl",
        &header.ppih.to_be_bytes(),
        &header.plev.to_be_bytes(),
        b"\0\0\0\x12colr",
        &[H273_METHOD, 0, 0],
        &[0, 1, 0, 1, 0, matrix],
        &[0],
    ];
    let mut boxes = [0; 60];
    boxes.iter_mut().zip(parts.into_iter().flatten()).for_each(|(to, from)| *to = *from);
    boxes
}
