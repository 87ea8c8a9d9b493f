//! How sequence numbers and timestamps run together, by which a packet is placed after a gap.
//!
//! Sixteen bits of sequence number can wrap several times within the skew of a pair or an outage. The
//! timestamp says roughly where a packet belongs, and the sequence number then says exactly.

use crate::{MILLISECOND, Nanos, ticks_between, ticks_to_nanos};

/// Timestamps up to this far apart (0.2 s) can belong to neighbouring packets.
pub(super) const NEAR_TICKS: i64 = 18_000;
/// The longest usual frame.
pub(super) const FRAME_TICKS: i64 = 3754;
/// The packet rate is measured over one to two spans of this length.
const RATE_SPAN_TICKS: i64 = 90_000;
/// Over half a second of pictures at any usual rate.
const MARKS: usize = 64;
/// Leaves room below the first packet for those that a slow leg brings.
const FIRST_PLACE: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Point {
    pub(super) place: u64,
    pub(super) timestamp: u32,
}

/// The place nearest to `near` that has this sequence number.
#[inline]
pub(super) fn nearest_place(near: u64, sequence: u16) -> u64 {
    near.wrapping_add_signed((sequence.wrapping_sub(near as u16) as i16).into())
}

pub(super) struct Timeline {
    /// The first packets seen of the latest pictures, round and round, and how many there have been.
    marks: Box<[Point; MARKS]>,
    marked: usize,
    /// The furthest packet seen.
    pub(super) head: Point,
    /// The first packet seen of the latest picture, and of two earlier ones.
    picture: Point,
    recent: Option<Point>,
    old: Option<Point>,
    picture_packets: u64,
    picture_ticks: i64,
    /// With T=0, timestamps step back and forth where two pictures' packets mingle.
    pub(super) mingles: bool,
}

impl Timeline {
    pub(super) fn new() -> Self {
        Self {
            marks: Box::new([Point::default(); MARKS]),
            marked: 0,
            head: Point::default(),
            picture: Point::default(),
            recent: None,
            old: None,
            picture_packets: 0,
            picture_ticks: 0,
            mingles: false,
        }
    }

    pub(super) fn begin_run(&mut self, sequence: u16, timestamp: u32, at_picture_start: bool) {
        let head = Point { place: FIRST_PLACE + u64::from(sequence), timestamp };
        (self.marks[0], self.marked, self.head, self.picture) = (head, 1, head, head);
        self.recent = at_picture_start.then_some(head);
        (self.old, self.picture_packets, self.picture_ticks) = (self.recent, 0, 0);
    }

    #[inline(always)]
    pub(super) fn extend(&mut self, point: Point) {
        if point.place > self.head.place {
            if point.timestamp != self.picture.timestamp {
                self.mark_picture(point);
            }
            self.head = point;
        }
    }

    /// Whether a further packet with this timestamp would start no picture.
    pub(super) fn is_in_picture(&self, timestamp: u32) -> bool {
        timestamp == self.picture.timestamp
    }

    #[cold]
    fn mark_picture(&mut self, point: Point) {
        let ticks = ticks_between(self.picture.timestamp, point.timestamp);
        if self.mingles && (-NEAR_TICKS..0).contains(&ticks) {
            return;
        }
        let packets = point.place - self.picture.place;
        if (1..=NEAR_TICKS).contains(&ticks) {
            (self.picture_packets, self.picture_ticks) = (packets.max(self.picture_packets * 7 / 8), ticks);
        } else if ticks < 0 || point.place == self.head.place + 1 {
            (self.recent, self.old) = (None, None); // The timestamps have jumped by themselves.
        }
        self.picture = point;
        self.marks[self.marked % MARKS] = point;
        self.marked += 1;
        if self.recent.is_none_or(|recent| ticks_between(recent.timestamp, point.timestamp) > RATE_SPAN_TICKS)
        {
            self.old = self.recent.replace(point).or(Some(point));
        }
    }

    /// The place of a packet whose sequence number lies in a recent picture with its very timestamp. This holds
    /// even where timestamps jump while sequence numbers run on, as they do after a gateway whose input restarted.
    pub(super) fn recognise(&self, sequence: u16, timestamp: u32) -> Option<u64> {
        let mut end = self.head.place + 2;
        (self.marked.saturating_sub(MARKS)..self.marked).rev().find_map(|index| {
            let mark = self.marks[index % MARKS];
            let (place, end) = (nearest_place(mark.place, sequence), std::mem::replace(&mut end, mark.place));
            (mark.timestamp == timestamp && (mark.place..end).contains(&place)).then_some(place)
        })
    }

    /// Timestamps never step back as places rise, except by one picture where two of them mingle.
    pub(super) fn could_follow(&self, earlier: Point, later: Point) -> bool {
        let back = ticks_between(later.timestamp, earlier.timestamp);
        let same_frame = self.picture_ticks == 0
            || back <= self.picture_ticks + 1 && later.place - earlier.place <= 2 * self.picture_packets();
        back <= 0 || self.mingles && same_frame
    }

    pub(super) fn picture_packets(&self) -> u64 {
        self.picture_packets.max(self.head.place - self.picture.place)
    }

    /// The time from one timestamp to the next.
    pub(super) fn picture_time(&self) -> Nanos {
        if self.picture_ticks > 0 { ticks_to_nanos(self.picture_ticks) as Nanos } else { 20 * MILLISECOND }
    }

    /// The place of a packet whose timestamp is at most `reach` ticks from the head's, if its sequence number
    /// agrees. While the rate is unknown, only timestamps within `blind_reach` are placed.
    pub(super) fn locate(&self, sequence: u16, timestamp: u32, reach: i64, blind_reach: i64) -> Option<u64> {
        let from_head = ticks_between(self.head.timestamp, timestamp);
        let by_sequence = nearest_place(self.head.place, sequence);
        let packets = self.picture_packets();
        if from_head == 0 && by_sequence.abs_diff(self.head.place) <= (2 * packets).max(4096) {
            return Some(by_sequence);
        }
        let old = self.old.unwrap_or(self.picture);
        let span = ticks_between(old.timestamp, self.picture.timestamp);
        let by_rate = || {
            let ticks = ticks_between(self.picture.timestamp, timestamp);
            let distance = (i128::from(ticks) * i128::from(self.picture.place - old.place))
                .checked_div(span.into())? as i64;
            let expected = self.picture.place.checked_add_signed(distance)? + packets / 2;
            let place = nearest_place(expected, sequence);
            let slack = packets * 3 / 2 + distance.unsigned_abs() / 2 + 64;
            (from_head.abs() <= reach && place.abs_diff(expected) <= slack).then_some(place)
        };
        // Mingled pictures blur the marks, so that it takes several frames to be sure of the rate.
        let rate_is_unsure = span < if self.mingles { NEAR_TICKS } else { 1 };
        let same_way = from_head.abs() <= if self.mingles { FRAME_TICKS } else { 0 }
            || (from_head > 0) == (by_sequence > self.head.place);
        let pictures = from_head.abs().checked_div(self.picture_ticks).map(|pictures| pictures as u64 + 1);
        let near_enough = pictures
            .is_none_or(|pictures| by_sequence.abs_diff(self.head.place) <= 4096 + 3 * packets * pictures);
        by_rate().or((rate_is_unsure && same_way && near_enough && from_head.abs() <= blind_reach)
            .then_some(by_sequence))
    }
}
