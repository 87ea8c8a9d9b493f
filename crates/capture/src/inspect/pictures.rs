//! Groups ordered packets into pictures, and checks how each picture follows the one before.

use std::collections::VecDeque;

use jpegxs::{FrameRate, MAX_PICTURE, Malformed};
use wire::Field;

use super::captured::{Captured, Follows};
use super::finding::{Findings, Kind};
use super::picture::{Flaw, Picture, Stamp};
use super::video::VideoCheck;

/// With T=0, packets of this many pictures may be mixed.
const MAX_OPEN_PICTURES: usize = 3;
/// The most packets that SEP and P can count together (RFC 9134, section 4.3).
const MAX_PACKETS: usize = 1 << 22;

pub(super) struct Pictures {
    open: VecDeque<Picture>,
    previous: Option<Stamp>,
    payload_size: Option<usize>,
    /// How the next packet follows, when empty packets in between were left out.
    follows: Follows,
    pub(super) video: VideoCheck,
    pub(super) whole: u64,
    pub(super) damaged: u64,
    /// The pictures that are cut by the start or the end of the capture, or by a restart.
    pub(super) partial: u64,
}

impl Pictures {
    pub(super) fn new(rate: Option<FrameRate>) -> Self {
        Self {
            open: VecDeque::new(),
            previous: None,
            payload_size: None,
            follows: Follows::Directly,
            video: VideoCheck::new(rate),
            whole: 0,
            damaged: 0,
            partial: 0,
        }
    }

    pub(super) fn add(&mut self, mut packet: Captured, findings: &mut Findings) {
        if packet.follows == Follows::Directly {
            packet.follows = self.follows;
        }
        self.follows = Follows::Directly;
        match packet.follows {
            Follows::Nothing => self.finish(findings),
            Follows::Loss => self.open.iter_mut().for_each(|picture| picture.loss_follows = true),
            Follows::Directly => {}
        }
        let stamp = Stamp::of(&packet);
        let own = if packet.header.sequential {
            self.open.back_mut().filter(|picture| continues(picture, &packet))
        } else {
            self.open.iter_mut().find(|picture| picture.stamp == stamp)
        };
        match own {
            _ if packet.is_filler() => self.follows = packet.follows,
            Some(picture) if picture.bytes <= MAX_PICTURE as usize && picture.packets.len() < MAX_PACKETS => {
                picture.push(packet)
            }
            Some(_) => {}
            None if packet.data.is_empty() => self.follows = packet.follows,
            None => {
                let keep = if packet.header.sequential { 0 } else { MAX_OPEN_PICTURES - 1 };
                while self.open.len() > keep {
                    self.close_oldest(false, findings);
                }
                self.open.push_back(Picture::new(packet));
            }
        }
    }

    /// Closes all open pictures, because the capture ends or the sender restarts.
    pub(super) fn finish(&mut self, findings: &mut Findings) {
        while !self.open.is_empty() {
            self.close_oldest(self.open.len() == 1, findings);
        }
        (self.previous, self.payload_size) = (None, None);
        self.video.restart();
    }

    fn close_oldest(&mut self, at_end: bool, findings: &mut Findings) {
        // With T=0 the second field may have been begun before the first.
        if let [a, b, ..] = self.open.make_contiguous()
            && (a.stamp.field, b.stamp.field, a.stamp.frame) == (Field::Second, Field::First, b.stamp.frame)
        {
            std::mem::swap(a, b);
        }
        let Some(mut picture) = self.open.pop_front() else { return };
        let (number, follows) = (picture.packets[0].number, picture.packets[0].follows);
        let last_number = picture.packets[picture.packets.len() - 1].number;
        let previous = self.previous.replace(picture.stamp);
        if let Some(previous) = previous.filter(|_| follows == Follows::Directly) {
            check_succession(previous, picture.stamp, number, findings);
        }
        let may_lack_start = !picture.packets[0].header.sequential || !picture.packets[0].starts_picture();
        let at_edge = (previous.is_none() && may_lack_start) || at_end;
        let fault = match picture.walk(findings) {
            Ok((bytes, layout)) => {
                self.whole += 1;
                picture.check(&bytes, &layout, &mut self.payload_size, findings);
                let interlaced = Some(picture.stamp.field.is_interlaced());
                return self.video.check(&bytes, &layout, interlaced, picture.packets[0].number, findings);
            }
            Err(Flaw::Unfinished) if at_edge && !picture.loss_follows && follows != Follows::Loss => {
                self.partial += 1;
                return;
            }
            Err(Flaw::Unfinished) if follows != Follows::Loss && !picture.loss_follows => {
                Some((Malformed::Truncated, last_number))
            }
            Err(Flaw::Unfinished | Flaw::Holed) => None,
            Err(Flaw::Malformed(fault, number)) => Some((fault, number)),
        };
        self.damaged += 1;
        match fault {
            Some((fault, number)) => findings.explain(Kind::Malformed, number, fault),
            None => findings.add(Kind::Damaged, number),
        }
    }
}

/// Whether a packet sent in order belongs to `picture`. Neither the stamp nor M and L can be trusted alone.
fn continues(picture: &Picture, packet: &Captured) -> bool {
    let last = &picture.packets[picture.packets.len() - 1];
    let restamped = Stamp::of(packet) != Stamp::of(last);
    let after_end = last.rtp.marker || (last.header.last && !last.header.slice_mode);
    if packet.data.is_empty() {
        !restamped && !after_end
    } else if packet.starts_picture() {
        !restamped && !after_end && !picture.packets[0].starts_picture()
    } else {
        !(restamped && (after_end || packet.follows == Follows::Loss))
    }
}

/// Checks that the timestamp (RFC 9134, section 4.2), F and I (section 4.3) go on from the picture before.
fn check_succession(before: Stamp, stamp: Stamp, number: u64, findings: &mut Findings) {
    let frames = stamp.frame.wrapping_sub(before.frame) % 32;
    let ticks = stamp.timestamp.wrapping_sub(before.timestamp) as i32;
    let same_frame = (before.field, stamp.field) == (Field::First, Field::Second);
    match (same_frame, frames) {
        (true, 0) | (false, 1) => {}
        (true, 1) => findings.add(Kind::FramePerField, number),
        _ => findings.add(Kind::FrameStep, number),
    }
    match (same_frame, ticks) {
        (_, 1..) => {}
        (true, 0) => findings.add(Kind::SharedTimestamp, number),
        _ => findings.add(Kind::TimestampStalls, number),
    }
    findings.add_if(stamp.field.is_interlaced() && stamp.field == before.field, Kind::FieldOrder, number);
}
