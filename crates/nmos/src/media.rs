//! What a stream carries, in NMOS's words. All of it is read from the output's SDP, so that the two agree.

use engine::{InputFormat, Mode};
use model::StreamReport;
use sdp::{Description, Essence};
use serde_json::{Value, json};

/// The default payload size in bytes, and the size of an IP packet that holds it. Their ratio gives a bit
/// rate that the codestream does not declare.
const PAYLOAD_IN_PACKET: (u64, u64) = (1432, 1476);

/// Adds to `object` the members of `more` that are not null.
pub(crate) fn merged(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more.into_iter().filter(|(_, value)| !value.is_null()));
    }
    object
}

pub(crate) struct Media<'a> {
    stream: &'a StreamReport,
    /// The output's SDP. It is `None` for a passthrough stream of which nothing is known.
    sdp: Option<&'a Description>,
}

impl<'a> Media<'a> {
    pub(crate) fn of(stream: &'a StreamReport) -> Self {
        Self { stream, sdp: stream.description.as_ref().map(|known| &known.description) }
    }

    fn text(&self, parameter: &str) -> Option<&'a str> {
        self.sdp?.parameters.get(parameter)
    }

    fn number(&self, parameter: &str) -> Option<u64> {
        self.text(parameter)?.parse().ok()
    }

    /// Returns one part of `a=rtpmap`: 0 is the name, 1 the clock rate, and 2 the number of channels.
    fn encoding(&self, part: usize) -> Option<&'a str> {
        self.sdp?.encoding.split('/').nth(part).filter(|part| !part.is_empty())
    }

    fn media_type(&self) -> Option<String> {
        Some(format!("{}/{}", self.sdp?.media, self.encoding(0)?))
    }

    fn format(&self) -> Essence {
        self.stream.config.essence()
    }

    fn format_urn(&self) -> String {
        format!("urn:x-nmos:format:{}", self.format())
    }

    fn grain_rate(&self) -> Option<Value> {
        self.sdp?
            .rate()
            .map(|rate| json!({ "numerator": rate.numerator(), "denominator": rate.denominator() }))
    }

    fn interlace_mode(&self) -> &'static str {
        let has = |flag| self.sdp.is_some_and(|sdp| sdp.parameters.has(flag));
        match (has("interlace"), has("segmented")) {
            (false, _) => "progressive",
            (true, false) if self.stream.description.as_ref().is_some_and(|it| it.is_bottom_field_first) => {
                "interlaced_bff"
            }
            (true, false) => "interlaced_tff",
            (true, true) => "interlaced_psf",
        }
    }

    /// Returns the width, height and depth. An IS-04 flow must have them, so defaults stand in where the SDP
    /// has none.
    fn size_and_depth(&self) -> [u64; 3] {
        [("width", 1920), ("height", 1080), ("depth", 10)]
            .map(|(name, usual)| self.number(name).unwrap_or(usual))
    }

    fn components(&self) -> Value {
        let (sampling, [width, height, depth]) =
            (self.text("sampling").unwrap_or("YCbCr-4:2:2"), self.size_and_depth());
        let names: &[&str] = match sampling.split('-').next() {
            Some("YCbCr") => &["Y", "Cb", "Cr"],
            Some("CLYCbCr") => &["Yc", "Cbc", "Crc"],
            Some("ICtCp") => &["I", "Ct", "Cp"],
            Some("RGB") => &["R", "G", "B"],
            Some("XYZ") => &["X", "Y", "Z"],
            Some("KEY") => &["Key"],
            _ => &["Y"],
        };
        let (across, down) =
            (1 + u64::from(sampling.contains("4:2")), 1 + u64::from(sampling.ends_with(":0")));
        let component = |(index, name): (usize, &&str)| {
            let (across, down) = if index == 0 { (1, 1) } else { (across, down) };
            json!({ "name": name, "width": width.div_ceil(across), "height": height.div_ceil(down), "bit_depth": depth })
        };
        names.iter().enumerate().map(component).collect()
    }

    fn is_rfc_9134(&self) -> bool {
        self.sdp.and_then(Description::payload_format) == Some(InputFormat::Rfc9134)
    }

    fn codestream_kilobits(&self) -> Option<u64> {
        let declared = self.stream.status.format.filter(|format| format.header.lcod > 0).and_then(|format| {
            let (rate, bits) =
                (format.rate?, (8 * u64::from(format.header.lcod)) << u8::from(format.interlaced));
            Some((bits * u64::from(rate.numerator())).div_ceil(1000 * u64::from(rate.denominator())))
        });
        declared.or_else(|| {
            Some(
                self.sdp?
                    .kilobits_per_second?
                    .saturating_mul(PAYLOAD_IN_PACKET.0)
                    .div_ceil(PAYLOAD_IN_PACKET.1),
            )
        })
    }

    pub(crate) fn source(&self) -> Value {
        let count = self.encoding(2).and_then(|count| count.parse::<u8>().ok()).unwrap_or(1).max(1);
        let channels =
            (1..=count).map(|number| json!({ "label": format!("Channel {number}") })).collect::<Value>();
        let channels = (self.format() == Essence::Audio).then_some(channels);
        merged(
            json!({ "format": self.format_urn() }),
            json!({ "grain_rate": self.grain_rate(), "channels": channels }),
        )
    }

    pub(crate) fn flow(&self) -> Value {
        // A flow must name a media type of its essence, even before an SDP has given one.
        let unknown = match self.format() {
            Essence::Video => "video/unknown",
            Essence::Audio => "audio/unknown",
            _ => "application/octet-stream",
        };
        let media_type = self.media_type().unwrap_or(unknown.into());
        let [width, height, _] = self.size_and_depth();
        let own = match self.format() {
            Essence::Video => json!({
                "frame_width": width,
                "frame_height": height,
                "interlace_mode": self.interlace_mode(),
                "colorspace": self.text("colorimetry").unwrap_or("UNSPECIFIED"),
                "transfer_characteristic": self.text("TCS"),
                "components": self.components(),
                "profile": self.text("profile"),
                "level": self.text("level"),
                "sublevel": self.text("sublevel"),
                "bit_rate": self.codestream_kilobits().filter(|_| self.encoding(0) != Some("raw")),
            }),
            Essence::Audio => json!({
                "sample_rate": { "numerator": self.encoding(1).and_then(|rate| rate.parse().ok()).unwrap_or(48_000) },
                "bit_depth": self.encoding(0).and_then(|name| name.strip_prefix('L')?.parse::<u8>().ok()),
            }),
            _ => Value::Null,
        };
        let flow = merged(json!({ "format": self.format_urn(), "media_type": media_type }), own);
        merged(flow, json!({ "grain_rate": self.grain_rate() }))
    }

    pub(crate) fn sender(&self) -> Value {
        let mode = match (self.text("packetmode"), self.text("transmode")) {
            (Some("1"), Some("0")) => "slice_out_of_order",
            (Some("1"), _) => "slice_sequential",
            _ => "codestream",
        };
        json!({
            "bit_rate": self.sdp.and_then(|sdp| sdp.kilobits_per_second),
            "packet_transmission_mode": self.is_rfc_9134().then_some(mode),
            "st2110_21_sender_type": self.text("TP"),
        })
    }

    /// Describes the receiver (BCP-006-01). It takes any JPEG XS, but prefers the current format, which the
    /// devices downstream expect.
    pub(crate) fn receiver(&self) -> Value {
        if self.stream.mode == Mode::Passthrough {
            let caps = merged(json!({}), json!({ "media_types": self.media_type().map(|name| [name]) }));
            return json!({ "format": self.format_urn(), "caps": caps });
        }
        let one_of = |value: Value| (!value.is_null()).then(|| json!({ "enum": [value] }));
        let modes = json!({ "enum": ["codestream", "slice_sequential", "slice_out_of_order"] });
        let set = |label: &str, preference: i8, more: Value| {
            let all = json!({
                "urn:x-nmos:cap:meta:label": label,
                "urn:x-nmos:cap:meta:preference": preference,
                "urn:x-nmos:cap:transport:packet_transmission_mode": modes,
            });
            let named = more
                .as_object()
                .into_iter()
                .flatten()
                .map(|(name, it)| (format!("urn:x-nmos:cap:format:{name}"), it.clone()));
            merged(all, named.collect())
        };
        let [width, height, depth] = self.size_and_depth();
        let present = json!({
            "frame_width": one_of(width.into()),
            "frame_height": one_of(height.into()),
            "grain_rate": one_of(self.grain_rate().into()),
            "interlace_mode": one_of(self.interlace_mode().into()),
            "color_sampling": one_of(self.text("sampling").into()),
            "component_depth": one_of(depth.into()),
            "profile": one_of(self.text("profile").into()),
            "level": one_of(self.text("level").into()),
            "sublevel": one_of(self.text("sublevel").into()),
        });
        let any_size = json!({ "minimum": 1, "maximum": 32_767 });
        let any = json!({ "frame_width": any_size, "frame_height": any_size });
        let sets = [set("The present format", 100, present), set("Any JPEG XS", 0, any)];
        let media_types: &[_] = match self.stream.config.input_format {
            Some(InputFormat::Rfc9134) => &["video/jxsv"],
            Some(InputFormat::Draft2018) => &["video/jpeg-xs"],
            None => &["video/jxsv", "video/jpeg-xs"],
        };
        json!({ "format": "urn:x-nmos:format:video", "caps": { "media_types": media_types, "constraint_sets": sets } })
    }

    /// Describes the clock that the stream's timestamps refer to. The clock is named after its grandmaster,
    /// so that streams share it.
    pub(crate) fn clock(&self) -> Value {
        let reference =
            self.sdp.and_then(|sdp| sdp.reference_clocks.first()).map(|clock| clock.to_lowercase());
        let Some(master) = reference.as_ref().and_then(|clock| clock.strip_prefix("ptp=")?.split(':').nth(1))
        else {
            return internal_clock();
        };
        let identity = u64::from_str_radix(&master.replace('-', ""), 16).unwrap_or(u64::MAX);
        let gmid = identity.to_be_bytes().map(|byte| format!("{byte:02x}")).join("-");
        json!({
            "name": format!("clk1{identity}"),
            "ref_type": "ptp",
            "version": "IEEE1588-2008",
            "gmid": gmid,
            "traceable": master == "traceable",
            "locked": true,
        })
    }
}

pub(crate) fn internal_clock() -> Value {
    json!({ "name": "clk0", "ref_type": "internal" })
}
