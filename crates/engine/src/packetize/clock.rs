//! Numbers pictures by their timestamps, so that gateways with no link between them send identical packets.
//!
//! ```text
//! frame    = the timestamp, unwrapped by TAI, ÷ the frame period
//! sequence = (frame, or 2 × frame + field) × packets in a picture
//! ```

use jpegxs::FrameRate;
use wire::Field;

use crate::format::PICTURE_NUMBERS;
use crate::sink::PictureStart;
use crate::{NumberingFault, nanos_to_ticks, ticks_between};

/// The packet count must hold for this many pictures after it has changed. Numbers that followed a count which
/// varies would jump with every picture.
const STEADY_PICTURES: u8 = 25;
/// So many pictures are left out while the frame rate is not known. It takes two frames.
const MAX_WITHHELD: u8 = 8;
/// A clock that lacks the leap seconds is still near enough.
const MAX_CLOCK_ERROR_TICKS: i64 = 60 * 90_000;

/// How a picture is numbered.
pub(super) enum Place {
    At {
        sequence: u16,
        frame: u16,
    },
    /// It cannot be numbered by the clock, and follows on from the picture before it.
    RunsOn,
    /// It is not sent, since too little is known yet. A twin sends it.
    Withheld,
}

#[derive(Default)]
pub(super) struct ClockNumbering {
    /// The packets of the latest picture whose header was seen. It is 0 if that declared no length.
    pub(super) packets: Option<u32>,
    unsteady: u8,
    withheld: u8,
    configured_rate: Option<FrameRate>,
    /// The rate that is trusted, and the timestamps of the two latest frames.
    rate: Option<FrameRate>,
    frames: [Option<i64>; 2],
    /// The number of the latest picture since the start of TAI.
    latest: Option<i64>,
    pub(super) fault: Option<NumberingFault>,
}

impl ClockNumbering {
    pub(super) fn new(configured_rate: Option<FrameRate>) -> Self {
        Self { configured_rate, ..Self::default() }
    }

    pub(super) fn note_packets(&mut self, packets: u32) {
        if self.packets.replace(packets).is_some_and(|before| before != packets) || packets == 0 {
            self.unsteady = STEADY_PICTURES;
        }
    }

    /// `packets` is the picture's own count, if its first packet shows that.
    pub(super) fn place(&mut self, start: &PictureStart, packets: Option<u32>, tai_offset: i64) -> Place {
        if start.time.follows_restart {
            *self = Self::new(self.configured_rate);
        }
        packets.into_iter().for_each(|packets| self.note_packets(packets));
        self.fault = None;
        if self.unsteady > 0 {
            (self.unsteady, self.fault) = (self.unsteady - 1, Some(NumberingFault::VariableRate));
            return Place::RunsOn;
        }
        let Some((packets, timestamp)) = self.packets.zip(start.frame_timestamp) else {
            return Place::Withheld;
        };
        let now = nanos_to_ticks((start.time.arrived as i64).saturating_add(tai_offset));
        let error = ticks_between(now as u32, timestamp);
        self.review_rate(now + error, start);
        let Some((frame, _)) = self.rate.map(|rate| frame_at(now + error, rate)) else {
            self.withheld = self.withheld.saturating_add(1);
            self.fault = (self.withheld > MAX_WITHHELD).then_some(NumberingFault::IrregularTimestamps);
            return if self.fault.is_some() { Place::RunsOn } else { Place::Withheld };
        };
        let picture = match start.field {
            Field::First | Field::Second => 2 * frame + i64::from(start.field == Field::Second),
            _ => frame,
        };
        if self.latest.replace(picture).is_some_and(|latest| (latest - 1..=latest).contains(&picture)) {
            self.fault = Some(NumberingFault::IrregularTimestamps);
            return Place::RunsOn;
        }
        self.fault = (error.abs() > MAX_CLOCK_ERROR_TICKS).then_some(NumberingFault::NotLocked);
        Place::At {
            sequence: (picture as u16).wrapping_mul(packets as u16),
            frame: frame as u16 % PICTURE_NUMBERS,
        }
    }

    /// A wrong rate gives wrong numbers. A stated rate is therefore trusted only if the timestamps are exactly those of
    /// its frames, and an estimate only once two steps in a row have fitted it.
    fn review_rate(&mut self, ticks: i64, start: &PictureStart) {
        if start.field == Field::Second {
            return;
        }
        let [before, earlier] = self.frames;
        self.frames = [Some(ticks), before];
        // How far each known timestamp is from where the rate puts it, in thousandths of a tick.
        let errors = |rate: FrameRate| {
            [(1, before), (2, earlier)].map(|(steps, then)| {
                then.map(|then| (1000 * (ticks - then)).abs_diff(rate.ticks(1000 * steps) as i64))
            })
        };
        let exact =
            [start.rate_in_boxes, self.configured_rate, start.estimated_rate.filter(|_| before.is_some())]
                .into_iter()
                .flatten()
                .flat_map(|rate| [Some(rate), counterpart(rate)])
                .flatten()
                .find(|&rate| {
                    frame_at(ticks, rate).1 && errors(rate).into_iter().flatten().all(|error| error < 1000)
                });
        let fits = |&rate: &FrameRate| {
            errors(rate).iter().all(|error| error.is_some_and(|it| it <= rate.ticks(125)))
        };
        self.rate = exact.or(start.estimated_rate.filter(fits)).or(self.rate);
    }
}

/// 60 for 60000/1001, and the reverse. The two are easily confused, by people and by an estimate.
fn counterpart(rate: FrameRate) -> Option<FrameRate> {
    match rate.denominator() {
        1 => FrameRate::new(rate.numerator().checked_mul(1000)?, 1001),
        1001 => FrameRate::new(rate.numerator(), 1000),
        _ => None,
    }
}

/// The number of the frame that has this timestamp without its wraps, and whether it starts exactly there.
fn frame_at(ticks: i64, rate: FrameRate) -> (i64, bool) {
    // In these units a tick is `numerator`, and a frame period is whole.
    let (tick, period) = (i128::from(rate.numerator()), 90_000 * i128::from(rate.denominator()));
    // A locked sender's frames lie on multiples of the period (ST 2110-10). Others are rounded at an unlikely phase.
    let frame = (i128::from(ticks) * tick + period * 3 / 10).div_euclid(period);
    (frame as i64, (i128::from(ticks) * tick - frame * period).abs() <= 2 * tick)
}
