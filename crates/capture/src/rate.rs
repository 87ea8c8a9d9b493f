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

#[derive(Clone, Copy)]
struct Start {
    ssrc: u32,
    timestamp: u32,
    frame: u8,
}

#[derive(Default)]
pub(crate) struct RateMeter {
    /// Of the last frame or first field.
    last_frame: Option<Start>,
    last_second_field: Option<Start>,
    /// Some senders step F on every field.
    fields_share_f: bool,
    cadences: Vec<Cadence>,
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

/// The rate at which `frames` last `ticks`: a broadcast or whole rate, if one is within `slack` ticks.
fn rate_of(ticks: u64, frames: u64, slack: u64) -> Option<FrameRate> {
    let error = |rate: &FrameRate| (ticks as f64 - (frames * RTP_CLOCK) as f64 / rate.per_second()).abs();
    let nearest = FrameRate::broadcast_rates().min_by(|a, b| error(a).total_cmp(&error(b)));
    let millihertz = ((frames * RTP_CLOCK * 1000 + ticks / 2) / ticks) as u32;
    let whole = FrameRate::new(millihertz.saturating_add(500) / 1000, 1);
    let round = nearest.into_iter().chain(whole).find(|rate| error(rate) < slack as f64);
    round.or_else(|| match ticks % frames {
        0 => FrameRate::new(RTP_CLOCK as u32, (ticks / frames) as u32),
        _ => FrameRate::new(millihertz, 1000),
    })
}
