//! Finds a flow's frame rate from the timestamps of its pictures.

use jpegxs::FrameRate;
use wire::Field;

use crate::probe::Packet;

const MAX_CADENCES: usize = 16;
const RTP_CLOCK: u64 = 90_000;

/// Timestamp steps of about one size.
struct Cadence {
    first: u32,
    steps: u64,
    ticks: u64,
}

#[derive(Default)]
pub(crate) struct RateMeter {
    /// The SSRC, timestamp and F of the last frame.
    previous: Option<(u32, u32, u8)>,
    second_field_stepped_f: bool,
    cadences: Vec<Cadence>,
    /// The step from a first field to its second, for a capture of a single frame.
    field_step: Option<u32>,
}

impl RateMeter {
    /// Takes the first packet of a picture.
    pub(crate) fn add(&mut self, start: &Packet) {
        let (ssrc, timestamp, frame) =
            (start.rtp.header.ssrc, start.rtp.header.timestamp, start.header.frame);
        let steps = self.previous.filter(|before| before.0 == ssrc).map(|(_, before, frame_before)| {
            (timestamp.wrapping_sub(before), frame.wrapping_sub(frame_before) % 32)
        });
        if start.header.field == Field::Second {
            if let Some((ticks, frames @ 0..=1)) = steps {
                self.second_field_stepped_f = frames == 1;
                self.field_step.get_or_insert(ticks);
            }
            return;
        }
        self.previous = Some((ssrc, timestamp, frame));
        // F shows whether a frame was missed in between. Some senders never step it.
        let one_frame = 1 + u8::from(self.second_field_stepped_f);
        if let Some((ticks, frames)) = steps
            && (frames == one_frame || frames == 0)
            && FrameRate::from_ticks(ticks).is_some()
        {
            self.count(ticks);
        }
    }

    fn count(&mut self, ticks: u32) {
        let room = self.cadences.len() < MAX_CADENCES;
        // Some senders stamp from a clock that jitters.
        let near = |cadence: &&mut Cadence| cadence.first.abs_diff(ticks) <= 1 + ticks / 50;
        match self.cadences.iter_mut().find(near) {
            Some(cadence) => {
                (cadence.steps, cadence.ticks) = (cadence.steps + 1, cadence.ticks + u64::from(ticks))
            }
            None if room => self.cadences.push(Cadence { first: ticks, steps: 1, ticks: ticks.into() }),
            None => {}
        }
    }

    /// `None` if the capture is too short to tell, or the rate changes.
    pub(crate) fn rate(&self) -> Option<FrameRate> {
        let Some(main) = self.cadences.iter().max_by_key(|cadence| cadence.steps) else {
            return self
                .field_step
                .filter(|&ticks| ticks > 0)
                .and_then(|ticks| rate_of(u64::from(ticks) * 2, 1, 2));
        };
        // A lone odd step among many is a jump of the timestamps, not a change of rate.
        let rival = |other: &Cadence| other.first != main.first && (other.steps > 1 || main.steps == 1);
        if self.cadences.iter().any(rival) {
            return None;
        }
        rate_of(main.ticks, main.steps, 1 + main.steps / 8)
    }
}

/// The rate at which `frames` last `ticks`: the nearest broadcast rate, if that is within `slack` ticks.
fn rate_of(ticks: u64, frames: u64, slack: u64) -> Option<FrameRate> {
    let error = |rate: &FrameRate| (ticks as f64 - (frames * RTP_CLOCK) as f64 / rate.per_second()).abs();
    let nearest = FrameRate::broadcast_rates().min_by(|a, b| error(a).total_cmp(&error(b)));
    nearest.filter(|rate| error(rate) < slack as f64).or_else(|| match ticks % frames {
        0 => FrameRate::new(RTP_CLOCK as u32, (ticks / frames) as u32),
        _ => FrameRate::new(((frames * RTP_CLOCK * 1000 + ticks / 2) / ticks) as u32, 1000),
    })
}
