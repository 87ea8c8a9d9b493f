//! Descriptions of a stream as it is sent.

use engine::{Format, Mode, Nanos, Pacing};
use jpegxs::FrameRate;
use wire::Mac;

use crate::payload::parameters_of;
use crate::{DRAFT_2018, Description, JPEG_XS, Leg, Parameters};

/// The bytes of IPv4, UDP, RTP and payload headers in each packet.
const PACKET_OVERHEAD: u64 = 44;
/// The bytes of those headers that are inside the UDP datagram.
const UDP_OVERHEAD: usize = 24;
/// The longest UDP datagram that needs no `MAXUDP` parameter (ST 2110-10).
const STANDARD_UDP_SIZE: usize = 1460;
/// The longest UDP datagram that `MAXUDP` allows (ST 2110-10).
const MAX_UDP_SIZE: usize = 8960;
const STANDARD: &str = "ST2110-22:2022";
/// The height of a slice in every named profile.
const LINES_PER_SLICE: u64 = 16;

/// How a stream is packetized and paced.
#[derive(Clone, Copy)]
pub struct Cadence {
    /// The packetization mode, which gives the encoding and `packetmode`.
    pub mode: Mode,
    /// The pacing, which gives the sender type in `TP` (ST 2110-21).
    pub pacing: Pacing,
    /// Whether every picture has the same number of bytes and of packets, as ST 2110-22 requires.
    pub constant: bool,
}

/// The facts about a sent stream that its payload does not give.
pub struct Sending<'a> {
    /// The session's name, for the `s=` line.
    pub name: &'a str,
    /// The stream's flow, or the two flows of an ST 2022-7 pair.
    pub legs: Vec<Leg>,
    /// The RTP payload type, from 0 to 127.
    pub payload_type: u8,
    /// The MAC address of each leg's interface, for a `localmac` clock. One address may serve both legs.
    pub macs: Vec<Mac>,
    /// The grandmaster and domain that the timestamps are known to agree with.
    pub grandmaster: Option<(&'a str, u8)>,
    /// Whether the timestamps agree with the gateway's clock, and so count from its epoch.
    pub locked: bool,
    /// How long a gateway holds the stream, from which `TSDELAY` is made. It is `None` for an original
    /// sender.
    pub delay: Option<Nanos>,
    /// The description of the gateway's input, if it has one.
    pub upstream: Option<&'a Description>,
}

fn kilobits(bytes_a_frame: u64, rate: FrameRate) -> u64 {
    (bytes_a_frame * 8 * u64::from(rate.numerator())).div_ceil(1000 * u64::from(rate.denominator()))
}

impl Description {
    /// Describes a JPEG XS stream. `format` gives its largest picture as it is sent, in packets of up to
    /// `payload_size` bytes.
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
        description.parameters.set("MAXUDP", needs_maxudp.then_some(MAX_UDP_SIZE));
        description.sent(sending)
    }

    /// Describes the commonest video, 1080p59.94, for a stream of which nothing is known yet.
    pub fn presumed(cadence: Cadence) -> Self {
        const PARAMETERS: &str = "packetmode=0; transmode=1; profile=High444.12; level=2k-1; sublevel=Sublev3bpp; \
            sampling=YCbCr-4:2:2; depth=10; width=1920; height=1080; exactframerate=60000/1001; colorimetry=BT709; \
            TCS=SDR; RANGE=NARROW";
        let description = Self {
            media: "video".into(),
            payload_type: 112,
            parameters: Parameters::parse(PARAMETERS),
            kilobits_per_second: Some(384_382),
            ..Self::default()
        };
        description.converted(cadence)
    }

    /// Describes the same payload with the name, addresses and clocks of a new sender.
    pub fn sent(mut self, sending: Sending) -> Self {
        let Sending { name, legs, payload_type, macs, grandmaster, locked, delay, upstream } = sending;
        (self.name, self.legs, self.payload_type, self.direction) = (name.into(), legs, payload_type, None);
        // The first sender's protection ends here.
        self.set_protection([]);
        self.set_rtcp_ports([]);
        self.unused_leg = None;
        // IPMX needs the first sender's RTCP reports, which end here too.
        self.parameters.remove(&["FECPROFILE", "IPMX"]);
        // Timestamps are kept, so they still refer to the first sender's clock (RFC 7273, section 4.3;
        // ST 2110-10).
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
            // TSDELAY is in microseconds and includes the upstream delay (ST 2110-10). A locked stream's
            // delay counts from its timestamps, so it includes that already.
            let before = said("TSDELAY").and_then(|micros| micros.parse::<u64>().ok()).filter(|_| !locked);
            self.parameters.set("TSMODE", said("TSMODE").filter(|&mode| mode == "SAMP").or(Some("PRES")));
            self.parameters.set(
                "TSDELAY",
                Some(before.unwrap_or(0).saturating_add(delay.div_ceil(1000).max(1)).min(u32::MAX.into())),
            );
        }
        self
    }

    /// Sets `TSDELAY` to the time from a picture's timestamp to its first packet, where that has been measured.
    pub fn set_timestamp_delay(&mut self, delay: Nanos) {
        self.parameters.set("TSDELAY", Some(delay.div_ceil(1000).max(1)));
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
        // The draft always requires SSN. Otherwise ST 2110-22 is claimed only for a paced, constant stream.
        self.parameters
            .set("SSN", (is_draft || sender_type.is_some() && cadence.constant).then_some(STANDARD));
        self.parameters.remove(if is_draft { &["packetmode", "transmode"] } else { &[] });
    }

    /// Describes the stream after conversion, as far as that can be known without its payload.
    pub fn converted(mut self, cadence: Cadence) -> Self {
        let to_slices = cadence.mode == Mode::Slice && self.parameters.get("packetmode") != Some("1");
        let height = self.parameters.get("height").and_then(|height| height.parse::<u64>().ok());
        if let (Some(bandwidth), Some(rate), Some(height), true) =
            (self.kilobits_per_second, self.rate(), height, to_slices)
        {
            // Slice mode adds at most one packet for each slice.
            let fields = 1 + u64::from(self.parameters.has("interlace"));
            let extra = height.div_ceil(fields * LINES_PER_SLICE) * fields * PACKET_OVERHEAD;
            self.kilobits_per_second = Some(bandwidth.saturating_add(kilobits(extra, rate)));
        }
        let constant = cadence.constant
            || cadence.mode == Mode::Codestream
                && self.parameters.get("packetmode") == Some("0")
                && self.parameters.has("SSN");
        self.set_cadence(Cadence { constant, ..cadence });
        self.parameters.set("transmode", self.parameters.has("transmode").then_some(1));
        // These parameters describe the first sender's packets and timing.
        self.parameters.remove(&["CMAX", "TROFF", "MAXUDP", "IPMX"]);
        self.attributes.retain(|attribute| !attribute.starts_with("extmap:"));
        self.origin.1 = self.origin.1.wrapping_add(1);
        self
    }
}
