//! Finds a flow's frame rate from the timestamps of its pictures.

use jpegxs::{FrameRate, RateEstimator};
use wire::Field;

use crate::probe::Packet;

#[derive(Clone, Copy)]
struct Start {
    ssrc: u32,
    timestamp: u32,
    frame: u8,
}

#[derive(Default)]
pub(crate) struct RateMeter {
    /// The start of the last frame or first field.
    last_frame: Option<Start>,
    last_second_field: Option<Start>,
    /// Both fields of a frame have the same F (RFC 9134, section 4.3). Some senders step it on every field.
    fields_share_f: bool,
    estimator: Option<Box<RateEstimator>>,
    /// The first three timestamp steps between frames. If there are only two and they disagree, either could
    /// be a jump.
    first_steps: Vec<u32>,
    /// The step from a first field to its second, for a capture of a single frame.
    field_step: Option<u32>,
}

impl RateMeter {
    /// Takes the first packet of a picture.
    pub(crate) fn add(&mut self, packet: &Packet) {
        let (rtp, field) = (packet.rtp.header, packet.header.field);
        let start = Start { ssrc: rtp.ssrc, timestamp: rtp.timestamp, frame: packet.header.frame };
        let since = |before: Option<Start>| {
            let before = before.filter(|before| before.ssrc == start.ssrc)?;
            Some((
                start.timestamp.wrapping_sub(before.timestamp),
                start.frame.wrapping_sub(before.frame) % 32,
            ))
        };
        let steps = since(self.last_frame);
        if field == Field::Second {
            self.last_second_field = Some(start);
            if let Some((ticks, frames @ 0..=1)) = steps {
                self.fields_share_f |= frames == 0;
                self.field_step.get_or_insert(ticks);
            }
            return;
        }
        self.last_frame = Some(start);
        // With T=0 the second field may come first.
        self.fields_share_f |= matches!(since(self.last_second_field), Some((_, 0)));
        let steps_twice = field == Field::First && self.last_second_field.is_some() && !self.fields_share_f;
        // F shows whether a frame was missed in between. Some senders never step it.
        if let Some((ticks, frames)) = steps
            && (frames == 1 + u8::from(steps_twice) || frames == 0)
            && FrameRate::from_ticks(ticks).is_some()
        {
            self.count(ticks);
        }
    }

    fn count(&mut self, ticks: u32) {
        self.estimator.get_or_insert_with(|| Box::new(RateEstimator::new(None))).add(ticks);
        self.first_steps.extend((self.first_steps.len() < 3).then_some(ticks));
    }

    /// Returns the frame rate, or `None` if the capture is too short to tell or the rate changes.
    pub(crate) fn rate(&self) -> Option<FrameRate> {
        let Some(estimator) = &self.estimator else {
            let mut estimator = RateEstimator::new(None);
            estimator.add(self.field_step?.checked_mul(2)?);
            return estimator.rate();
        };
        let two_disagree = matches!(self.first_steps[..], [one, other] if one.abs_diff(other) > one / 8);
        estimator.best_rate().filter(|_| estimator.changes() == 0 && !two_disagree)
    }
}
