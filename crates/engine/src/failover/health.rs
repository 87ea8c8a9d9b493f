//! Judges one source by its packets: whether its pictures are whole, and when its next packet is due.

use jpegxs::{Event, Walker};
use wire::Field;

use crate::packet::{Packet, PictureKey};
use crate::{Buffer, MILLISECOND, Mode, Nanos, ticks_between};

/// The time between pictures until it has been seen: that of 24 frames a second.
const LONGEST_PERIOD: Nanos = 42 * MILLISECOND;
/// A source keeps delivering damaged pictures if the last three were damaged, or this many of the last 64.
const MAX_DAMAGED: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
enum Picture {
    /// The codestream is walked to its EOC, which proves it whole.
    Walking,
    /// The packets come in any order or are not JPEG XS, so only a loss shows damage.
    Unread,
    Judged,
}

/// What a packet begins.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Begins {
    Nothing,
    /// A second field, or a picture whose start is lost.
    Picture,
    Frame,
}

pub(super) struct Health {
    key: Option<PictureKey>,
    picture: Picture,
    walker: Walker,
    /// A bit for each of the latest pictures that was damaged, with the newest lowest.
    damaged: u64,
    has_had_whole: bool,
    /// When the latest picture began, and the usual time between two.
    began: Nanos,
    pub(super) period: Nanos,
    /// When its latest packet came, and when the next was due at the latest. Both are 0 before the first.
    pub(super) heard: Nanos,
    pub(super) due: Nanos,
    /// When its latest silence ended, and when its latest silence or damage did.
    pub(super) heard_since: Nanos,
    pub(super) sound_since: Nanos,
}

impl Health {
    pub(super) fn new() -> Self {
        Self {
            key: None,
            picture: Picture::Judged,
            walker: Walker::default(),
            damaged: 0,
            has_had_whole: false,
            began: 0,
            period: LONGEST_PERIOD,
            heard: 0,
            due: 0,
            heard_since: 0,
            sound_since: 0,
        }
    }

    /// Takes the source's packets in order. `follows_loss` says that some before this one are lost.
    pub(super) fn follow<B: Buffer>(&mut self, packet: &Packet<B>, follows_loss: bool) -> Begins {
        let (key, is_opaque) = (packet.picture(), packet.mode == Mode::Passthrough);
        let is_read = !is_opaque && !packet.is_shuffled();
        let is_new = self.key.is_none_or(|old| match is_read {
            true => packet.len() > 0 && (old != key || packet.starts_picture()),
            false if is_opaque => old.timestamp != key.timestamp,
            // Both fields of a frame may be mixed.
            false => old.frame != key.frame && ticks_between(old.timestamp, key.timestamp) != 0,
        });
        let interval = packet.arrived.saturating_sub(self.began);
        let has_lost_pictures = is_new && follows_loss && interval > self.period * 3 / 2;
        match self.picture {
            Picture::Walking | Picture::Unread if follows_loss => self.judge(false, packet.arrived),
            Picture::Walking | Picture::Unread if is_new => {
                self.judge(self.picture == Picture::Unread, packet.arrived)
            }
            _ if has_lost_pictures => self.judge(false, packet.arrived),
            _ => {}
        }
        if is_new {
            // An outage must not lengthen the period much, and a burst must not shorten it much.
            self.period = interval.clamp(self.period * 3 / 4, 2 * self.period + 1).min(1000 * MILLISECOND);
            (self.key, self.began, self.walker) = (Some(key), packet.arrived, Walker::default());
            self.picture = if is_read { Picture::Walking } else { Picture::Unread };
        }
        self.walk(packet);
        match is_new {
            false => Begins::Nothing,
            true if !is_read || packet.starts_picture() && key.field != Field::Second => Begins::Frame,
            true => Begins::Picture,
        }
    }

    fn walk<B: Buffer>(&mut self, packet: &Packet<B>) {
        let mut data = packet.data();
        while self.picture == Picture::Walking && !data.is_empty() {
            match self.walker.advance(data) {
                Ok((_, Event::End)) => self.judge(true, packet.arrived),
                Ok((used, _)) => data = &data[used..],
                Err(_) => self.judge(false, packet.arrived),
            }
        }
    }

    fn judge(&mut self, is_whole: bool, now: Nanos) {
        (self.picture, self.damaged) = (Picture::Judged, self.damaged << 1 | u64::from(!is_whole));
        self.has_had_whole |= is_whole;
        self.sound_since = if is_whole { self.sound_since } else { now };
    }

    /// Notes when the source's latest packet came, which may still wait behind a hole. A pause is a silence once it
    /// has lasted `silence` longer than expected.
    pub(super) fn hear(&mut self, time: Nanos, silence: Nanos) {
        if time > self.heard && (self.heard == 0 || time > self.due + silence) {
            (self.heard_since, self.sound_since) = (time, time);
        }
        self.heard = time;
        // A sender may send each picture in a burst, and then pause until the next.
        let is_between_pictures = self.picture != Picture::Walking && self.key.is_some();
        self.due = if is_between_pictures { time.max(self.began + self.period) } else { time };
    }

    /// The time until which the source counts as up. It is 0 if none of its last three pictures was whole.
    pub(super) fn up_until(&self, silence: Nanos) -> Nanos {
        if self.has_had_whole && self.damaged & 7 != 7 { self.due + silence } else { 0 }
    }

    pub(super) fn keeps_failing(&self) -> bool {
        self.damaged & 7 == 7 || self.damaged.count_ones() >= MAX_DAMAGED
    }

    /// Whether it has had far less damage lately. Between two sources that are equally poor, a switch would not help.
    pub(super) fn is_better_than(&self, other: &Self) -> bool {
        3 * self.damaged.count_ones() <= other.damaged.count_ones()
    }
}
