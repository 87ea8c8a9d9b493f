//! What the real payload says of the video, and where a description says otherwise.

use engine::{Format, Mode};
use jpegxs::{Colour, Sampling};

use crate::{Description, Parameters};

/// Whether the boxes agree with the video. Some senders send the same boxes whatever the video is.
fn boxes_match_video(format: &Format) -> bool {
    format.boxes.video.is_some_and(|video| {
        (video.interlace_mode != 0) == format.interlaced
            && video.depth.is_none_or(|depth| depth == format.header.depth)
            && video.rate.zip(format.rate).is_none_or(|(claimed, real)| claimed == real)
    })
}

/// Colorimetry and TCS, from the code points of ITU-T H.273.
fn colour_names(colour: Colour) -> [Option<&'static str>; 2] {
    let transfer = match colour.transfer {
        1 | 6 | 14 | 15 => Some("SDR"),
        16 => Some("PQ"),
        18 => Some("HLG"),
        _ => None,
    };
    let colorimetry = match colour.primaries {
        1 => Some("BT709"),
        5 | 6 => Some("BT601"),
        7 => Some("SMPTE240M"),
        9 if matches!(transfer, Some("PQ" | "HLG")) => Some("BT2100"),
        9 => Some("BT2020"),
        10 => Some("XYZ"),
        _ => None,
    };
    [colorimetry, transfer]
}

/// Derives the parameters from the payload. One that the payload does not settle comes from `claimed`, or
/// else takes its likeliest value.
pub(crate) fn parameters_of(format: &Format, claimed: &Parameters) -> Parameters {
    let (header, boxes_match_video) = (&format.header, boxes_match_video(format));
    let true_colour = format.boxes.colour.filter(|_| boxes_match_video);
    let mut all = Parameters::default();
    all.set("packetmode", Some(u8::from(format.input_mode == Mode::Slice)));
    all.set("transmode", Some(u8::from(format.input_sequential)));
    // A codestream that calls itself unrestricted may still keep to a profile.
    for (name, value) in [
        ("profile", header.profile()),
        ("level", header.level()),
        ("sublevel", header.sublevel()),
        ("fbblevel", header.fbb_level()),
    ] {
        all.set(name, value.or(claimed.get(name)));
    }
    let says_rgb =
        boxes_match_video && format.boxes.video.is_some_and(|video| video.sampling_code == Some(2));
    let (usual, alike): (_, &[&str]) = match header.sampling() {
        Sampling::Yuv420 => ("YCbCr-4:2:0", &["4:2:0"]),
        Sampling::Yuv422 => ("YCbCr-4:2:2", &["4:2:2"]),
        Sampling::Yuv444 if !says_rgb => ("YCbCr-4:4:4", &["4:4:4", "RGB", "XYZ"]),
        Sampling::Yuv444 | Sampling::Rgb => ("RGB", &["XYZ"]),
        Sampling::Grey => ("UNSPECIFIED", &["KEY"]),
        _ => ("UNSPECIFIED", &[]),
    };
    all.set(
        "sampling",
        claimed.get("sampling").filter(|name| alike.iter().any(|end| name.ends_with(end))).or(Some(usual)),
    );
    all.set("depth", Some(header.depth));
    all.set("width", Some(header.width));
    all.set("height", Some(format.height()));
    all.set("exactframerate", format.rate);
    all.add_flag("interlace", format.interlaced);
    all.add_flag("segmented", format.interlaced && claimed.has("segmented"));
    let [certain, likely] =
        [true_colour, format.boxes.colour].map(|colour| colour.map_or([None; 2], colour_names));
    for (index, name) in ["colorimetry", "TCS"].into_iter().enumerate() {
        all.set(name, certain[index].or(claimed.get(name)).or(likely[index]).or(Some("UNSPECIFIED")));
    }
    let range = match (true_colour, claimed.get("RANGE")) {
        (Some(Colour { full_range: true, .. }), Some("FULLPROTECT")) => "FULLPROTECT",
        (Some(colour), _) => ["NARROW", "FULL"][usize::from(colour.full_range)],
        (None, Some(claimed)) => claimed,
        // These are the defaults of RFC 9134, section 7.1.
        (None, None) if all.get("colorimetry") == Some("UNSPECIFIED") => "FULL",
        (None, None) => "NARROW",
    };
    all.set("RANGE", Some(range));
    all
}

impl Description {
    /// Returns a sentence for each parameter that contradicts the payload. The gateway goes by the payload.
    pub fn disagreements(&self, format: &Format) -> Vec<String> {
        let (claimed, real) = (&self.parameters, parameters_of(format, &self.parameters));
        let names = [
            "packetmode",
            "transmode",
            "profile",
            "level",
            "sublevel",
            "fbblevel",
            "sampling",
            "depth",
            "width",
            "height",
            "TCS",
            "RANGE",
        ];
        let differs = |name: &str| {
            let (claimed, real) = claimed.get(name).zip(real.get(name))?;
            (!claimed.eq_ignore_ascii_case(real) && claimed != "UNSPECIFIED")
                .then(|| format!("{name}={claimed}, but it is {real}"))
        };
        let mut all: Vec<_> = names.into_iter().filter_map(differs).collect();
        // BT709-2 is BT709 by another name.
        all.extend(differs("colorimetry").filter(|_| {
            claimed.get("colorimetry").and_then(|name| name.split('-').next()) != real.get("colorimetry")
        }));
        let rates = self
            .rate()
            .zip(format.rate)
            .filter(|(claimed, real)| claimed.ticks(1).abs_diff(real.ticks(1)) > 0);
        all.extend(rates.map(|(claimed, real)| format!("exactframerate={claimed}, but it is {real}")));
        let scans = ["progressive", "interlaced"];
        let (said, is) =
            (scans[usize::from(claimed.has("interlace"))], scans[usize::from(format.interlaced)]);
        all.extend((said != is).then(|| format!("{said}, but it is {is}")));
        all
    }
}
