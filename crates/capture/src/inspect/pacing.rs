//! Judges a flow's timing by the network compatibility model of ST 2110-21.
//!
//! The bucket drains at a rate that depends on the packets in a picture, so it takes two passes: one to count
//! them, and one to measure.

use engine::Pacing;
use hdrhistogram::Histogram;
use jpegxs::FrameRate;
use serde::Serialize;
use wire::Field;

use crate::probe::Packet;
use crate::read::SECOND;

/// The first pictures are not judged. A sender may need them to learn its own rate, and a capture may start
/// inside one.
const SETTLING_PICTURES: u64 = 2;
/// ST 2110-21 defines type W only below this packet rate.
const MAX_WIDE_PACKET_RATE: u64 = 900_000;
pub(super) const COLUMNS: usize = 400;

/// How a flow's timing compares with the network compatibility model of ST 2110-21.
#[derive(Debug, Serialize)]
pub struct PacingReport {
    /// The strictest of `2110TPNL` and `2110TPW` that the flow meets.
    pub sender_type: Option<&'static str>,
    /// The value that `sender_type` names, or `Off` if the flow meets neither type.
    #[serde(skip)]
    pub(crate) pacing: Pacing,
    /// The highest level of the model's bucket (CINST), in packets.
    pub peak_cinst: u64,
    /// The highest level that a narrow linear sender may reach at this packet rate (CMAX).
    pub cmax_narrow: u64,
    /// The highest level that a wide sender may reach at this packet rate (CMAX).
    pub cmax_wide: u64,
    /// The most packets in a picture, with the empty ones.
    pub packets_per_picture: u64,
    /// Whether every picture has the same number of packets, as ST 2110-22 requires.
    pub constant_packets: bool,
    /// The times between packets.
    pub spacing_ns: Spacing,
    /// The furthest that the time from one picture's start to the next lies from the period.
    pub(crate) start_jitter_ns: u64,
    #[serde(skip)]
    pub(super) trace: Trace,
}

/// The times between successive packets, in nanoseconds.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Spacing {
    /// The spacing that a perfectly even sender would have.
    pub nominal: u64,
    /// The shortest spacing.
    pub min: u64,
    /// The median spacing.
    pub p50: u64,
    /// The 99th percentile of the spacing.
    pub p99: u64,
    /// The longest spacing.
    pub max: u64,
}

/// The judged time in equal columns, for drawing.
#[derive(Debug, Default)]
pub(super) struct Trace {
    pub(super) from: u64,
    pub(super) to: u64,
    pub(super) columns: Vec<Option<Column>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Column {
    pub(super) peak_cinst: u64,
    pub(super) min_spacing: u64,
    pub(super) max_spacing: u64,
}

/// Counts pictures as their first packets pass.
#[derive(Default)]
struct Starts {
    /// The last two pictures, because with T=0 their packets can be interleaved.
    recent: [Option<(u32, Field)>; 2],
    count: u64,
}

impl Starts {
    fn begins(&mut self, packet: Option<&Packet>) -> bool {
        let Some(packet) = packet.filter(|packet| !packet.data.is_empty()) else { return false };
        let key = Some((packet.rtp.header.timestamp, packet.header.field));
        let begins = !self.recent.contains(&key);
        if begins {
            (self.recent, self.count) = ([key, self.recent[0]], self.count + 1);
        }
        begins
    }
}

/// The first pass, which counts the packets of each picture.
#[derive(Default)]
pub(super) struct PictureCounter {
    starts: Starts,
    interlaced: bool,
    packets: u64,
    /// The fewest and the most packets in a judged picture. The last picture is left out, since it may be cut
    /// short.
    counts: Option<(u64, u64)>,
    first_time: u64,
    judged_from: u64,
    last_time: u64,
}

impl PictureCounter {
    pub(super) fn add(&mut self, time: u64, packet: Option<Packet>) {
        if self.starts.begins(packet.as_ref()) {
            self.interlaced = packet.is_some_and(|packet| packet.header.field.is_interlaced());
            match self.starts.count - 1 {
                0 => self.first_time = time,
                SETTLING_PICTURES => self.judged_from = time,
                1 => {}
                _ => {
                    let (least, most) = self.counts.unwrap_or((u64::MAX, 0));
                    self.counts = Some((least.min(self.packets), most.max(self.packets)));
                }
            }
            self.packets = 0;
        }
        self.packets += 1;
        self.last_time = self.last_time.max(time);
    }

    /// Makes the meter for the second pass. Returns `None` if there are too few pictures to judge, or the
    /// rate is unknown.
    pub(super) fn into_meter(self, rate: Option<FrameRate>) -> Option<CinstMeter> {
        let (least, most) = self.counts.unwrap_or((self.packets, self.packets));
        let from = self.judged_from.saturating_sub(self.first_time);
        (self.starts.count > SETTLING_PICTURES).then_some(CinstMeter {
            starts: Starts::default(),
            rate: rate?,
            pictures_a_frame: 1 + u64::from(self.interlaced),
            packets: most.max(self.packets),
            constant: least == most && self.packets <= most && self.counts.is_some(),
            level: 0,
            peak: 0,
            previous: None,
            spacing: Histogram::new(3).ok()?,
            last_start: None,
            start_jitter: 0,
            origin: self.first_time,
            trace: Trace {
                from,
                to: self.last_time.saturating_sub(self.first_time),
                columns: vec![None; COLUMNS],
            },
        })
    }
}

/// The second pass, which measures CINST and the spacing.
pub(super) struct CinstMeter {
    starts: Starts,
    rate: FrameRate,
    pictures_a_frame: u64,
    packets: u64,
    constant: bool,
    level: u64,
    peak: u64,
    previous: Option<u64>,
    spacing: Histogram<u64>,
    last_start: Option<u64>,
    start_jitter: u64,
    origin: u64,
    trace: Trace,
}

impl CinstMeter {
    fn period(&self) -> u64 {
        self.rate.nanos(1) / self.pictures_a_frame
    }

    /// How many packets go in `time`, at `tenths` tenths of the flow's rate.
    fn packets_in(&self, time: u64, tenths: u64) -> u128 {
        let per_frame = u128::from(self.packets * self.pictures_a_frame * tenths);
        u128::from(time).saturating_mul(per_frame * u128::from(self.rate.numerator()))
            / (u128::from(10 * SECOND) * u128::from(self.rate.denominator()))
    }

    pub(super) fn add(&mut self, time: u64, packet: Option<Packet>) {
        let begins = self.starts.begins(packet.as_ref());
        if self.starts.count <= SETTLING_PICTURES {
            return;
        }
        let time = time.max(self.previous.unwrap_or(0));
        if begins && let Some(last) = self.last_start.replace(time) {
            self.start_jitter = self.start_jitter.max((time - last).abs_diff(self.period()));
        }
        let previous = self.previous.replace(time);
        // The bucket drains at 110% of the packet rate, at instants counted from the epoch.
        let drained = self.packets_in(time, 11) - self.packets_in(previous.unwrap_or(time), 11);
        self.level = u128::from(self.level).saturating_sub(drained) as u64 + 1;
        self.peak = self.peak.max(self.level);

        let Some(spacing) = previous.map(|previous| time - previous) else { return };
        let _ = self.spacing.record(spacing); // It grows to hold any value short of centuries.
        let Trace { from, to, columns } = &mut self.trace;
        let elapsed = u128::from(time.saturating_sub(self.origin).saturating_sub(*from));
        let at = (elapsed * COLUMNS as u128 / u128::from(to.saturating_sub(*from).max(1)))
            .min(COLUMNS as u128 - 1);
        let column = columns[at as usize].get_or_insert(Column {
            peak_cinst: 0,
            min_spacing: spacing,
            max_spacing: 0,
        });
        column.peak_cinst = column.peak_cinst.max(self.level);
        column.min_spacing = column.min_spacing.min(spacing);
        column.max_spacing = column.max_spacing.max(spacing);
    }

    pub(super) fn finish(self) -> PacingReport {
        let rate = self.packets_in(SECOND, 10) as u64;
        let (cmax_narrow, cmax_wide) = ((rate / 43_200).max(4), (rate / 21_600).max(16));
        let (pacing, sender_type) = if self.peak <= cmax_narrow {
            (Pacing::Narrow, Some("2110TPNL"))
        } else if self.peak <= cmax_wide && rate < MAX_WIDE_PACKET_RATE {
            (Pacing::Wide, Some("2110TPW"))
        } else {
            (Pacing::Off, None)
        };
        PacingReport {
            sender_type,
            pacing,
            peak_cinst: self.peak,
            cmax_narrow,
            cmax_wide,
            packets_per_picture: self.packets,
            constant_packets: self.constant,
            spacing_ns: Spacing {
                nominal: self.period() / self.packets,
                min: self.spacing.min(),
                p50: self.spacing.value_at_quantile(0.5),
                p99: self.spacing.value_at_quantile(0.99),
                max: self.spacing.max(),
            },
            start_jitter_ns: self.start_jitter,
            trace: self.trace,
        }
    }
}

impl PacingReport {
    pub(super) fn verdict(&self) -> String {
        let (peak, narrow, wide) = (self.peak_cinst, self.cmax_narrow, self.cmax_wide);
        match self.sender_type {
            Some(name) if peak <= narrow => {
                format!("narrow ({name}): peak CINST {peak}, within CMAX {narrow}")
            }
            Some(name) => format!("wide ({name}): peak CINST {peak}, within CMAX {wide} but not {narrow}"),
            None => {
                format!("too bursty for ST 2110-21: peak CINST {peak}, CMAX {narrow} narrow or {wide} wide")
            }
        }
    }
}

/// Writes a duration in the unit that suits it, to about three figures.
pub(super) fn duration(nanos: u64) -> String {
    let units = [(SECOND, "s"), (1_000_000, "ms"), (1000, "µs")];
    let (size, unit) = units.into_iter().find(|unit| nanos >= unit.0).unwrap_or((1, "ns"));
    let value = nanos as f64 / size as f64;
    let scale = if value < 10.0 { 100.0 } else { 10.0 };
    format!("{} {unit}", (value * scale).round() / scale)
}
