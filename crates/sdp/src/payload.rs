//! Descriptions made from the real payload, and held against it.

use engine::{Format, Mode, Nanos, Pacing};
use jpegxs::{Colour, FrameRate, Sampling};
use wire::Mac;

use crate::{DRAFT_2018, Description, JPEG_XS, Leg, Parameters};

/// IPv4, UDP, RTP and the payload header.
const PACKET_OVERHEAD: u64 = 44;
/// The UDP datagram's share of that, and the longest datagram that needs no MAXUDP.
const UDP_OVERHEAD: usize = 24;
const STANDARD_UDP_SIZE: usize = 1460;
const LONGEST_UDP_SIZE: usize = 8960;
const STANDARD: &str = "ST2110-22:2022";
/// In every named profile.
const LINES_A_SLICE: u64 = 16;

/// How the packets leave.
#[derive(Clone, Copy)]
pub struct Cadence {
    pub mode: Mode,
    pub pacing: Pacing,
    /// Every picture has the same number of bytes and of packets.
    pub constant: bool,
}

/// What the payload cannot tell of a stream.
pub struct Sending<'a> {
    pub name: &'a str,
    pub legs: Vec<Leg>,
    pub payload_type: u8,
    /// Of each leg's interface, or of one for both.
    pub macs: Vec<Mac>,
    /// The grandmaster and domain that the timestamps are known to agree with.
    pub grandmaster: Option<(&'a str, u8)>,
    /// Whether the timestamps agree with our clock, and so count from its epoch.
    pub locked: bool,
    /// For a gateway's output: how long it holds the stream, and what its input says of itself.
    pub delay: Option<Nanos>,
    pub upstream: Option<&'a Description>,
}

/// Some senders send the same boxes whatever the video is.
fn boxes_are_true(format: &Format) -> bool {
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

/// What the payload says for certain; and of what it does not, what `claimed` says, or else the likeliest.
fn parameters_of(format: &Format, claimed: &Parameters) -> Parameters {
    let (header, boxes_are_true) = (&format.header, boxes_are_true(format));
    let true_colour = format.boxes.colour.filter(|_| boxes_are_true);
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
    let says_rgb = boxes_are_true && format.boxes.video.is_some_and(|video| video.sampling_code == Some(2));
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
        (None, claimed) => claimed.unwrap_or("NARROW"),
    };
    all.set("RANGE", Some(range));
    all
}

fn kilobits(bytes_a_frame: u64, rate: FrameRate) -> u64 {
    (bytes_a_frame * 8 * u64::from(rate.numerator())).div_ceil(1000 * u64::from(rate.denominator()))
}

impl Description {
    /// `format` gives the largest picture as it is sent, in packets of up to `payload_size`.
    pub fn of_video(format: &Format, cadence: Cadence, payload_size: usize, sending: Sending) -> Self {
        let none = Parameters::default();
        let picture = u64::from(format.picture_bytes) + u64::from(format.picture_packets) * PACKET_OVERHEAD;
        let mut description = Self {
            media: "video".into(),
            parameters: parameters_of(
                format,
                sending.upstream.map_or(&none, |upstream| &upstream.parameters),
            ),
            kilobits_per_second: format
                .rate
                .map(|rate| kilobits(picture << u8::from(format.interlaced), rate)),
            ..Self::default()
        };
        description.set_cadence(cadence);
        let needs_maxudp = payload_size + UDP_OVERHEAD > STANDARD_UDP_SIZE;
        description.parameters.set("MAXUDP", needs_maxudp.then_some(LONGEST_UDP_SIZE));
        description.sent(sending)
    }

    /// Of the commonest video, for a stream of which nothing is known yet.
    pub fn presumed(cadence: Cadence) -> Self {
        const PARAMETERS: &str = "packetmode=0; transmode=1; profile=High444.12; level=2k-1; sublevel=Sublev3bpp; \
            sampling=YCbCr-4:2:2; depth=10; width=1920; height=1080; exactframerate=60000/1001; colorimetry=BT709; \
            TCS=SDR; RANGE=NARROW";
        let description = Self {
            media: "video".into(),
            payload_type: 112,
            parameters: Parameters::parse(PARAMETERS, true).unwrap_or_default(),
            kilobits_per_second: Some(384_382),
            ..Self::default()
        };
        description.converted(cadence)
    }

    /// The same payload, sent anew.
    pub fn sent(mut self, sending: Sending) -> Self {
        let Sending { name, legs, payload_type, macs, grandmaster, locked, delay, upstream } = sending;
        (self.name, self.legs, self.payload_type, self.direction) = (name.into(), legs, payload_type, None);
        // Timestamps are kept, so they still refer to the first sender's clock.
        let ours = |mac: &Mac| match grandmaster.filter(|_| locked) {
            Some((identity, domain)) => format!("ptp=IEEE1588-2008:{identity}:{domain}"),
            None => format!("localmac={}", mac.to_string().replace(':', "-").to_uppercase()),
        };
        (self.reference_clocks, self.second_clock) =
            match upstream.map(|upstream| &upstream.reference_clocks).filter(|clocks| !clocks.is_empty()) {
                Some(clocks) => (clocks.clone(), None),
                None => (Vec::from_iter(macs.first().map(ours)), macs.get(1).map(ours)),
            };
        let media_clock = upstream.and_then(|upstream| upstream.media_clock.clone());
        self.media_clock = media_clock.or(Some(if locked { "direct=0" } else { "sender" }.into()));
        if let Some(delay) = delay {
            let said = |name| upstream.and_then(|upstream| upstream.parameters.get(name));
            // A locked stream's delay counts from its timestamps, and so holds all that came before.
            let before = said("TSDELAY").and_then(|micros| micros.parse::<u64>().ok()).filter(|_| !locked);
            self.parameters.set("TSMODE", said("TSMODE").filter(|&mode| mode == "SAMP").or(Some("PRES")));
            self.parameters.set(
                "TSDELAY",
                Some(before.unwrap_or(0).saturating_add(delay.div_ceil(1000).max(1)).min(u32::MAX.into())),
            );
        }
        self
    }

    fn set_cadence(&mut self, cadence: Cadence) {
        let sender_type = match cadence.pacing {
            Pacing::Narrow => Some("2110TPNL"),
            Pacing::Wide => Some("2110TPW"),
            Pacing::Off => None,
        };
        let is_draft = cadence.mode == Mode::Draft2018;
        self.encoding = if is_draft { DRAFT_2018 } else { JPEG_XS }.into();
        self.parameters.set("packetmode", Some(u8::from(cadence.mode == Mode::Slice)));
        self.parameters.set("TP", sender_type);
        // The draft always asks for it.
        self.parameters
            .set("SSN", (is_draft || sender_type.is_some() && cadence.constant).then_some(STANDARD));
        self.parameters.remove(if is_draft { &["packetmode", "transmode"] } else { &[] });
    }

    /// The stream after conversion, as far as that can be told without its payload.
    pub fn converted(mut self, cadence: Cadence) -> Self {
        let to_slices = cadence.mode == Mode::Slice && self.parameters.get("packetmode") != Some("1");
        let height = self.parameters.get("height").and_then(|height| height.parse::<u64>().ok());
        if let (Some(bandwidth), Some(rate), Some(height), true) =
            (self.kilobits_per_second, self.rate(), height, to_slices)
        {
            // At most one more packet for each slice.
            let fields = 1 + u64::from(self.parameters.has("interlace"));
            let extra = height.div_ceil(fields * LINES_A_SLICE) * fields * PACKET_OVERHEAD;
            self.kilobits_per_second = Some(bandwidth.saturating_add(kilobits(extra, rate)));
        }
        let constant = cadence.constant
            || cadence.mode == Mode::Codestream
                && self.parameters.get("packetmode") == Some("0")
                && self.parameters.has("SSN");
        self.set_cadence(Cadence { constant, ..cadence });
        self.parameters.set("transmode", self.parameters.has("transmode").then_some(1));
        // These spoke of the first sender's packets and timing.
        self.parameters.remove(&["CMAX", "TROFF", "MAXUDP", "IPMX"]);
        self.attributes.retain(|attribute| !attribute.starts_with("extmap:"));
        self.origin.1 = self.origin.1.wrapping_add(1);
        self
    }

    /// Where it says otherwise than the payload, which prevails.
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
