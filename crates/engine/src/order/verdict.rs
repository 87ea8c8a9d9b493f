//! Decides where a packet belongs when it does not simply continue its leg.

use super::timeline::{FRAME_TICKS, NEAR_TICKS, Point, nearest_place};
use super::{Order, SILENCE};
use crate::arrival::Arrival;
use crate::{Buffer, SECOND, nanos_to_ticks, ticks_between};

/// A step in sequence numbers up to this is believed without consulting the timeline.
pub(super) const SHORT_STEP: i64 = 64;

pub(super) enum Verdict {
    Belongs(u64),
    /// It does not continue its leg, but the other leg has brought its picture.
    Rejoins(u64),
    /// It has the place of a packet that this leg has passed.
    Repeats(u64),
    /// A slow leg brings it from before the run began.
    Stale,
    Foreign,
    Suspect,
}

impl<B: Buffer> Order<B> {
    pub(super) fn judge(&mut self, packet: &Arrival<B>) -> Verdict {
        if Some(packet.rtp.ssrc) != self.ssrc {
            return Verdict::Foreign;
        }
        let leg = usize::from(packet.leg & 1);
        match self.legs[leg].position {
            None if self.brings_old_run(packet) => return Verdict::Stale,
            None => self.legs[leg].stale_until = 0,
            Some(own) => {
                let verdict = match self.legs[leg].stale_until {
                    0 => self.judge_by_leg(packet, Stride::between(own, packet)),
                    _ => self.judge_stale_leg(packet, Stride::between(own, packet)),
                };
                if let Some(verdict) = verdict {
                    return verdict;
                }
            }
        }
        self.judge_by_timeline(packet)
    }

    /// The leg was still bringing the old run when the other restarted.
    fn judge_stale_leg(&mut self, packet: &Arrival<B>, stride: Stride) -> Option<Verdict> {
        let leg = &mut self.legs[usize::from(packet.leg & 1)];
        let goes_on = stride.is_near() && (-SHORT_STEP..=16 * SHORT_STEP).contains(&stride.steps);
        if packet.arrived < leg.stale_until && goes_on {
            leg.note(Point { place: stride.place, timestamp: packet.rtp.timestamp });
            return Some(Verdict::Stale);
        }
        leg.forget_run();
        None
    }

    /// By the leg's last packet, and those that it holds in probation.
    fn judge_by_leg(&self, packet: &Arrival<B>, stride: Stride) -> Option<Verdict> {
        let leg = &self.legs[usize::from(packet.leg & 1)];
        let (Stride { own, place, steps, ticks }, near) = (stride, stride.is_near());
        if packet.source != leg.source && packet.arrived < leg.heard + SILENCE && !(near && steps == 1) {
            return Some(Verdict::Foreign);
        }
        if leg.probation.is_proven || leg.probation.rewrites(packet, own) {
            return Some(Verdict::Suspect);
        }
        if self.paired
            && let Some(verdict) = self.judge_by_other_leg(packet, stride)
        {
            return Some(verdict);
        }
        if steps > SHORT_STEP && leg.probation.runs_into(packet) {
            return Some(Verdict::Suspect);
        }
        if leg.probation.claims(packet, own)
            && !(self.timeline.mingles && ticks.abs() <= FRAME_TICKS)
            && !(steps <= 0 && near && self.queue.wants(place))
        {
            return Some(if steps <= 0 && ticks <= 0 { Verdict::Repeats(place) } else { Verdict::Suspect });
        }
        if steps == 1 && packet.starts_picture() || (1..=SHORT_STEP).contains(&steps) && near {
            return Some(Verdict::Belongs(place));
        }
        let is_earlier = (-NEAR_TICKS - nanos_to_ticks(self.window as i64)..=0).contains(&ticks)
            || near && (self.timeline.mingles || packet.len() == 0);
        let verdict = if self.queue.wants(place) { Verdict::Belongs(place) } else { Verdict::Repeats(place) };
        (steps <= 0 && is_earlier).then_some(verdict)
    }

    fn judge_by_other_leg(&self, packet: &Arrival<B>, stride: Stride) -> Option<Verdict> {
        let probation = &self.legs[usize::from(packet.leg & 1)].probation;
        let Stride { own, place, steps, ticks } = stride;
        if steps <= 0
            && steps.unsigned_abs() + probation.run as u64 > self.timeline.picture_packets() * 3 / 4
            && probation.runs_into(packet)
        {
            return Some(Verdict::Repeats(place)); // A loop, even where it could fill a hole.
        }
        if steps == 1 && probation.is_empty() {
            return None;
        }
        let known = self.timeline.recognise(packet.rtp.sequence, packet.rtp.timestamp)?;
        let is_short_step = stride.is_near() && ticks >= 0 && known == place && steps <= SHORT_STEP;
        match known > own.place {
            true if is_short_step => Some(Verdict::Belongs(known)),
            true => Some(Verdict::Rejoins(known)),
            false => (self.queue.wants(known) && ticks > 0).then_some(Verdict::Belongs(known)),
        }
    }

    /// By where the stream's rate says that its timestamp lies.
    fn judge_by_timeline(&mut self, packet: &Arrival<B>) -> Verdict {
        let (sequence, timestamp) = (packet.rtp.sequence, packet.rtp.timestamp);
        let leg = &self.legs[usize::from(packet.leg & 1)];
        let quiet = packet.arrived.saturating_sub(self.heard).min(3600 * SECOND);
        let reach = nanos_to_ticks((quiet + self.window + SECOND / 2) as i64);
        // Before the rate is known, sequence numbers could wrap in any skew longer than a frame.
        let blind_reach =
            if leg.position.is_some() { NEAR_TICKS + nanos_to_ticks(quiet as i64) } else { FRAME_TICKS };
        let behind = -ticks_between(self.timeline.head.timestamp, timestamp);
        match (self.timeline.locate(sequence, timestamp, reach, blind_reach), leg.position) {
            (Some(place), Some(own)) if place <= own.place => Verdict::Repeats(place),
            (Some(place), Some(own)) if !self.timeline.could_follow(own, Point { place, timestamp }) => {
                Verdict::Suspect
            }
            (Some(place), _) => Verdict::Belongs(place),
            (None, None) if (1..=reach).contains(&behind) && quiet < SILENCE => Verdict::Stale,
            (None, _) => Verdict::Suspect,
        }
    }
}

/// From a leg's position to a packet.
#[derive(Clone, Copy)]
struct Stride {
    own: Point,
    /// The nearest that has the packet's sequence number.
    place: u64,
    steps: i64,
    ticks: i64,
}

impl Stride {
    fn between<B>(own: Point, packet: &Arrival<B>) -> Self {
        let place = nearest_place(own.place, packet.rtp.sequence);
        let ticks = ticks_between(own.timestamp, packet.rtp.timestamp);
        Self { own, place, steps: place.wrapping_sub(own.place) as i64, ticks }
    }

    fn is_near(&self) -> bool {
        self.ticks.abs() <= NEAR_TICKS
    }
}
