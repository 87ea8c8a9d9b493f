//! What whole pictures say of the video, and whether their boxes agree.

use std::ops::Range;

use jpegxs::{Boxes, FrameRate, Header, Layout, Sampling, VideoInformation};
use serde::Serialize;

use super::finding::{Findings, Kind};

/// Where the timecode lies in the body of `jpvi`.
const TIMECODE: Range<usize> = 10..14;

/// The format of the first whole picture, and the sizes of all.
#[derive(Debug, Serialize)]
pub struct Video {
    /// The width in pixels.
    pub width: u16,
    /// The height of a frame in lines. For interlaced video it is twice the codestream's.
    pub height: u32,
    /// Whether the video is interlaced. It is `None` for bare codestreams, which do not say.
    pub interlaced: Option<bool>,
    /// The colour sampling, such as `4:2:2`.
    pub sampling: String,
    /// The number of bits in a sample.
    pub depth: u8,
    /// The name of the profile, if the codestream gives a known one.
    pub profile: Option<&'static str>,
    /// The name of the level, if the codestream gives a known one.
    pub level: Option<&'static str>,
    /// The name of the sublevel, if the codestream gives a known one.
    pub sublevel: Option<&'static str>,
    /// The number of slices in a picture.
    pub slices: u32,
    /// Whether any picture uses temporal differential coding (TDC).
    pub tdc: bool,
    pub(crate) variable_bit_rate: bool,
    /// Whether the first picture has boxes in front of its codestream.
    pub boxes: bool,
    /// Bytes from SOC through EOC.
    pub(crate) smallest_picture: usize,
    pub(crate) largest_picture: usize,
}

/// A picture's boxes, without the timecode.
#[derive(Default)]
struct Prefix {
    /// The type and length of each box and sub-box.
    layout: Vec<([u8; 4], usize)>,
    values: Vec<u8>,
}

impl Prefix {
    fn read(&mut self, mut bytes: &[u8], nested: bool) {
        while let Some((&[a, b, c, d, kind @ ..], rest)) = bytes.split_first_chunk::<8>() {
            let (header, length) = match (u32::from_be_bytes([a, b, c, d]), rest.first_chunk()) {
                (1, Some(&long)) => (16, u64::from_be_bytes(long) as usize),
                (length, _) => (8, length as usize),
            };
            let Some(body) = bytes.get(header..length) else { return };
            self.layout.push((kind, length));
            match &kind {
                b"jpvs" if !nested => self.read(body, true),
                b"jpvi" if body.len() >= TIMECODE.end => {
                    self.values.extend(body[..TIMECODE.start].iter().chain(&body[TIMECODE.end..]))
                }
                _ => self.values.extend(body),
            }
            bytes = &bytes[length..];
        }
    }
}

pub(super) struct VideoCheck {
    /// From the timestamps.
    rate: Option<FrameRate>,
    pub(super) video: Option<Video>,
    format: Option<(u16, u16, u8, Sampling, Option<bool>)>,
    prefix: Option<Prefix>,
    /// The highest rate so far, in Mb/s.
    peak_rate: f64,
    /// The first picture whose boxes claim far more than it uses, and their claim.
    overstated: Option<(u64, u32)>,
    overstating_pictures: u64,
}

impl VideoCheck {
    pub(super) fn new(rate: Option<FrameRate>) -> Self {
        Self {
            rate,
            video: None,
            format: None,
            prefix: None,
            peak_rate: 0.0,
            overstated: None,
            overstating_pictures: 0,
        }
    }

    pub(super) fn restart(&mut self) {
        self.prefix = None;
    }

    /// `interlaced` is what the I bits say, and so is `None` for a file, which also needs no boxes.
    pub(super) fn check(
        &mut self,
        bytes: &[u8],
        layout: &Layout,
        interlaced: Option<bool>,
        place: u64,
        findings: &mut Findings,
    ) {
        let (header, length) = (&layout.header, layout.end - layout.soc);
        let boxes = Boxes::parse(&bytes[..layout.soc]);
        let scan = interlaced.or(boxes.video.map(|video| video.interlace_mode != 0));
        self.describe(layout, scan);
        let format = (header.width, header.height, header.depth, header.sampling(), scan);
        findings.add_if(
            self.format.replace(format).is_some_and(|old| old != format),
            Kind::FormatChanges,
            place,
        );
        if header.lcod != 0 && header.lcod as usize != length {
            findings.explain(Kind::WrongLcod, place, format_args!("{} against {length}", header.lcod));
        }
        if layout.soc == 0 {
            return findings.add_if(interlaced.is_some(), Kind::NoBoxes, place);
        }
        self.check_constancy(&bytes[..layout.soc], place, findings);
        if let Some((ppih, plev)) = boxes.profile_and_level {
            // Zero means unrestricted, which contradicts nothing.
            let differs = |claimed, actual| claimed != 0 && actual != 0 && claimed != actual;
            if differs(ppih, header.ppih) || differs(plev, header.plev) {
                let detail = format!("{ppih:04X}/{plev:04X} against {:04X}/{:04X}", header.ppih, header.plev);
                findings.explain(Kind::BoxProfile, place, detail);
            }
        }
        if let Some(claims) = boxes.video {
            check_samples(&claims, header, place, findings);
            self.check_timing(&claims, layout, scan == Some(true), place, findings);
        }
    }

    /// Judges what can be judged only when every picture has been seen.
    pub(super) fn finish(&self, findings: &mut Findings) {
        if let Some((place, claimed)) = self.overstated
            && overstates(claimed, self.peak_rate)
        {
            findings.explain(
                Kind::BoxBitRate,
                place,
                format!("{claimed} against {:.0} Mb/s", self.peak_rate),
            );
            findings.add_many(Kind::BoxBitRate, place, self.overstating_pictures - 1);
        }
    }

    fn describe(&mut self, layout: &Layout, interlaced: Option<bool>) {
        let (header, length) = (&layout.header, layout.end - layout.soc);
        let video = self.video.get_or_insert_with(|| Video {
            width: header.width,
            height: u32::from(header.height) << u8::from(interlaced == Some(true)),
            interlaced,
            sampling: header.sampling().to_string(),
            depth: header.depth,
            profile: header.profile(),
            level: header.level(),
            sublevel: header.sublevel(),
            slices: header.slices(),
            tdc: false,
            variable_bit_rate: header.lcod == 0,
            boxes: layout.soc > 0,
            smallest_picture: length,
            largest_picture: length,
        });
        video.tdc |= layout.tdc;
        video.smallest_picture = video.smallest_picture.min(length);
        video.largest_picture = video.largest_picture.max(length);
    }

    /// Checks that both boxes are there (RFC 9134, section 3.4) and keep their layout (section 4.4).
    fn check_constancy(&mut self, boxes: &[u8], place: u64, findings: &mut Findings) {
        let mut prefix = Prefix::default();
        prefix.read(boxes, false);
        let position = |kind: &[u8; 4]| prefix.layout.iter().position(|found| found.0 == *kind);
        let in_order = position(b"jpvs").zip(position(b"colr")).is_some_and(|(video, colour)| video < colour);
        findings.add_if(!in_order, Kind::MissingBox, place);
        match &self.prefix {
            Some(before) if before.layout != prefix.layout => findings.add(Kind::BoxLayoutChanges, place),
            Some(before) if before.values != prefix.values => findings.add(Kind::BoxValuesChange, place),
            _ => {}
        }
        self.prefix = Some(prefix);
    }

    fn check_timing(
        &mut self,
        claims: &VideoInformation,
        layout: &Layout,
        interlaced: bool,
        place: u64,
        findings: &mut Findings,
    ) {
        // An frat of all zeros means unknown.
        let states_scan = claims.rate.is_some() || claims.interlace_mode != 0;
        if states_scan && (claims.interlace_mode != 0) != interlaced {
            let detail =
                if interlaced { "progressive against interlaced" } else { "interlaced against progressive" };
            findings.explain(Kind::BoxScan, place, detail);
        }
        let Some(rate) = self.rate else { return };
        // A short capture shows a period only to within a tick.
        let ticks = |rate: FrameRate| 90_000.0 / rate.per_second();
        if let Some(claimed) = claims.rate.filter(|&claimed| (ticks(claimed) - ticks(rate)).abs() >= 1.0) {
            findings.explain(Kind::BoxFrameRate, place, format_args!("{claimed} against {rate}"));
        }
        let bits_a_frame = ((layout.end - layout.soc) * 8) << u8::from(interlaced);
        let (claimed, actual) = (claims.megabits_per_second, bits_a_frame as f64 * rate.per_second() / 1e6);
        self.peak_rate = self.peak_rate.max(actual);
        if claimed != 0 && f64::from(claimed) + 1.0 < actual * 0.99 {
            findings.explain(Kind::BoxBitRate, place, format_args!("{claimed} against {actual:.0} Mb/s"));
        } else if layout.header.lcod != 0 && overstates(claimed, actual) {
            self.overstated.get_or_insert((place, claimed));
            self.overstating_pictures += 1;
        }
    }
}

/// The boxes give a maximum, so only one far above a constant rate is wrong.
fn overstates(claimed: u32, actual: f64) -> bool {
    f64::from(claimed) > 2.0 * actual + 1.0
}

fn check_samples(claims: &VideoInformation, header: &Header, place: u64, findings: &mut Findings) {
    if let Some(depth) = claims.depth.filter(|&depth| depth != header.depth) {
        findings.explain(Kind::BoxDepth, place, format_args!("{depth} against {} bits", header.depth));
    }
    let claimed = match (claims.sampling_code, header.sampling()) {
        (Some(0), Sampling::Yuv422) | (Some(1 | 2), Sampling::Yuv444 | Sampling::Rgb) => return,
        (Some(0), _) => "4:2:2",
        (Some(1), _) => "4:4:4",
        (Some(2), _) => "RGB",
        // Implementations disagree on the other codes.
        _ => return,
    };
    findings.explain(Kind::BoxSampling, place, format_args!("{claimed} against {}", header.sampling()));
}
