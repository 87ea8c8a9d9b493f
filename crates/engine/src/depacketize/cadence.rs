//! Follows one picture to the next: the frame rate, pictures that went missing, and the output's F and
//! timestamps.

use jpegxs::{FrameRate, RateEstimator};
use wire::Field;

use crate::format::PICTURE_NUMBERS;
use crate::packet::PictureKey;
use crate::{Settings, Timestamps, ticks_between};

/// Half a frame at 29.97 Hz, the commonest interlaced rate. It is used for the one frame before the rate is
/// known.
const USUAL_FIELD_TICKS: u32 = 1501;

pub(super) struct Cadence {
    previous: Option<PictureKey>,
    /// The timestamp of the picture before that, if nothing is missing since.
    before_previous: Option<u32>,
    /// Whether `previous` came from the run that goes on now.
    continuous: bool,
    /// The frame number, in the widest counter that any output format has.
    frame: u16,
    rate: Box<RateEstimator>,
    pub(super) fields_share_timestamp: bool,
    timestamps: Timestamps,
}

pub(super) struct PictureNumbering {
    /// Pictures lost whole just before this one.
    pub(super) missing: u64,
    pub(super) frame: u16,
    pub(super) timestamp: u32,
    /// The timestamp of this frame or field. A second field has its own here, even if the sender gave it its
    /// frame's.
    pub(super) instant: u32,
    /// The input's timestamp of the frame. A second field without its first has none.
    pub(super) frame_timestamp: Option<u32>,
}

impl Cadence {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            previous: None,
            before_previous: None,
            continuous: false,
            frame: 0,
            rate: Box::new(RateEstimator::new(settings.rate)),
            fields_share_timestamp: false,
            timestamps: settings.timestamps,
        }
    }

    pub(super) fn restart(&mut self) {
        self.continuous = false;
    }

    pub(super) fn inherit_from(&mut self, old: &Self) {
        (self.previous, self.frame) = (old.previous, old.frame);
    }

    /// `max_missing` is how many pictures the packets lost since the last one could have held.
    pub(super) fn next(
        &mut self,
        key: PictureKey,
        max_missing: u64,
        rate_hint: Option<FrameRate>,
    ) -> PictureNumbering {
        let second = key.field == Field::Second;
        let previous = self.previous.filter(|_| self.continuous);
        let missing = if max_missing > 0 { self.missing_before(key).min(max_missing) } else { 0 };
        let partner = previous.filter(|previous| second && previous.field == Field::First && missing == 0);
        if let Some(first) = partner {
            self.fields_share_timestamp = first.timestamp == key.timestamp;
        }
        // Until the rate is known, only F can show that a loss took no whole picture.
        let is_next =
            |previous: &PictureKey| key.frame.wrapping_sub(previous.frame) % 32 == u16::from(!second);
        let neighbour =
            previous.filter(|it| missing == 0 && (max_missing == 0 || self.rate().is_some() || is_next(it)));
        if let Some(neighbour) = neighbour {
            self.learn_rate(neighbour, key);
        }

        self.frame = match self.previous {
            None => key.frame,
            Some(previous) if key.field.is_interlaced() && previous.field.is_interlaced() => {
                let fields_on = u64::from(previous.field == Field::Second) + 1 + missing;
                let frames_on = (fields_on + u64::from(!second)) / 2;
                self.frame.wrapping_add(frames_on as u16)
            }
            Some(_) => self.frame.wrapping_add(1).wrapping_add(missing as u16),
        } % PICTURE_NUMBERS;
        let has_same_scan = |other: &PictureKey| other.field.is_interlaced() == key.field.is_interlaced();
        self.before_previous = neighbour.filter(has_same_scan).map(|neighbour| neighbour.timestamp);
        (self.previous, self.continuous) = (Some(key), true);

        let half = self.rate().or(rate_hint).map_or(USUAL_FIELD_TICKS, |rate| (rate.ticks(1) / 2) as u32);
        let (frame_timestamp, instant) = match (second, self.fields_share_timestamp) {
            (false, _) => (key.timestamp, key.timestamp),
            (true, true) => (key.timestamp, key.timestamp.wrapping_add(half)),
            (true, false) => {
                (partner.map_or(key.timestamp.wrapping_sub(half), |first| first.timestamp), key.timestamp)
            }
        };
        let timestamp = match self.timestamps {
            Timestamps::Keep => key.timestamp,
            Timestamps::PerField => instant,
            Timestamps::PerFrame => frame_timestamp,
        };
        let frame_timestamp = (!second || partner.is_some()).then_some(frame_timestamp);
        PictureNumbering { missing, frame: self.frame, timestamp, instant, frame_timestamp }
    }

    pub(super) fn rate(&self) -> Option<FrameRate> {
        self.rate.rate()
    }

    fn missing_before(&self, key: PictureKey) -> u64 {
        let Some(previous) = self.previous.filter(|_| self.continuous) else { return 0 };
        let fields = i64::from(key.field == Field::Second) - i64::from(previous.field == Field::Second);
        let frames = match self.rate() {
            Some(rate) => {
                let (period, ticks) =
                    (rate.ticks(1000) as i64, 1000 * ticks_between(previous.timestamp, key.timestamp));
                let between_frames =
                    if self.fields_share_timestamp { ticks } else { ticks - fields * period / 2 };
                (between_frames + period / 4).div_euclid(period)
            }
            // F should count frames (RFC 9134, section 4.3), but some senders count fields, so only the I
            // bits are used.
            None if key.field.is_interlaced() => i64::from(fields <= 0),
            None => (key.frame.wrapping_sub(previous.frame) % 32).into(),
        };
        let pictures = if key.field.is_interlaced() { 2 * frames + fields } else { frames };
        (pictures - 1).max(0) as u64
    }

    fn learn_rate(&mut self, previous: PictureKey, key: PictureKey) {
        let ticks_since = |timestamp| u32::try_from(ticks_between(timestamp, key.timestamp)).ok();
        if key.field.is_interlaced() != previous.field.is_interlaced() {
            return *self.rate = RateEstimator::new(None);
        }
        let step = match (key.field, self.before_previous) {
            (Field::Progressive | Field::Reserved, _) => ticks_since(previous.timestamp),
            (Field::First, same_field) => same_field.and_then(ticks_since),
            (Field::Second, _) if self.rate().is_some() => None,
            (Field::Second, Some(same_field)) => ticks_since(same_field),
            (Field::Second, None) => ticks_since(previous.timestamp).map(|half| 2 * half),
        };
        step.into_iter().for_each(|ticks| self.rate.add(ticks));
    }
}
