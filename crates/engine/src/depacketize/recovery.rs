//! Goes on after a loss, sending only bytes whose place is certain.

use jpegxs::{Header, MAX_PICTURE, Malformed, Walker};

use super::{Depacketizer, State};
use crate::format::Framing;
use crate::packet::Packet;
use crate::sink::{PictureEvent, PictureSink};
use crate::step::Step;
use crate::{Buffer, Io};

/// The header that the walker has, or would have if the first slice came next.
pub(super) fn header_so_far(mut walker: Walker) -> Option<Header> {
    if walker.header().is_none() && walker.slice_may_follow() {
        walker.advance(&[0xFF, 0x20][usize::from(walker.last_byte_undecided())..]).ok()?;
    }
    walker.header().copied()
}

impl<B: Buffer> Depacketizer<B> {
    /// Takes a packet that follows a loss, or that belongs to a picture in which the walker has lost its
    /// place.
    pub(super) fn recover<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        lost: u64,
        headless: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let after_loss = lost > 0 || headless;
        if after_loss {
            let counted = self.counting.missing_bytes(&packet.header, packet.len(), lost);
            // Without a packet counter, nothing tells how much of a picture's start is gone.
            let counted = counted.filter(|_| !(headless && Framing::of(packet.mode) == Framing::Pointers));
            self.bridge(counted.or_else(|| self.missing_by_lengths(&packet, lost)), out, step);
        }
        self.walk_again_at(&packet);
        if !matches!(self.state, State::Walking | State::Ended) {
            self.counting.follow(packet.header.to_bytes(), packet.len(), after_loss);
        }
        match self.state {
            State::Walking => self.walk_packet(packet, after_loss, out, step),
            State::Searching => self.search_in(packet, out, step),
            State::Counting { .. } if self.framing == Framing::Pointers => self.search_in(packet, out, step),
            _ => self.take_unwalked(packet, out, step),
        }
    }

    /// The bytes lost, where the loss took the end of a slice whose last precinct length had arrived. An extension
    /// marker after that precinct would be lost unseen, so a sender that has used one is not counted on.
    fn missing_by_lengths(&self, packet: &Packet<B>, lost: u64) -> Option<usize> {
        let is_plain =
            self.sender.marks_slices && !self.sender.extends_slices && !self.walker.saw_extension();
        let applies = self.state == State::Walking && self.framing != Framing::Slices && is_plain;
        let rest = self.walker.rest_of_slice().filter(|&rest| rest > 0 && applies)?;
        let next = self.walker.slices_begun();
        let before = match packet.header.packet {
            0 => packet.starts_slice().filter(|&index| index == next).map(|_| 0),
            _ => self.counting.bytes_into_slice(next, &packet.header, packet.len(), lost),
        };
        Some(rest as usize + before?)
    }

    /// Resumes walking at a packet that starts a slice, so that the slice's lengths can bridge the next loss.
    fn walk_again_at(&mut self, packet: &Packet<B>) {
        if let State::Counting { offset, .. } = self.state
            && self.framing == Framing::Bytes
            && self.sender.marks_slices
            && !self.is_malformed
            && let Some(header) = self.walker.header()
            && let Some(index) = packet.starts_slice()
            && (self.walker.slices_begun()..header.slices()).contains(&index)
        {
            self.sender.extends_slices |= self.walker.saw_extension();
            self.walker = Walker::before_slice(header, index).at(offset, self.walker.soc());
            self.state = State::Walking;
        }
    }

    /// Sends a packet's data by its offset if that is known, and otherwise drops it.
    pub(super) fn take_unwalked<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        match self.state {
            State::Counting { offset, end } => {
                self.count_on(packet.data(), offset, end, packet.claims_end(), out, step);
                step.io.release(packet.buffer);
            }
            State::Ended => {
                self.count_padding(packet.len(), step);
                step.io.release(packet.buffer);
            }
            _ => step.discard(packet, |counters| &mut counters.dropped_unplaceable),
        }
    }

    /// Crosses a hole of `missing` bytes, if that is known.
    fn bridge<I: Io<Buffer = B>>(
        &mut self,
        missing: Option<usize>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if missing == Some(0) {
            return;
        }
        self.forget_search(out, step);
        let (offset, end) = match (self.state, missing) {
            (State::Ended | State::Skipping | State::Waiting | State::Searching, _) => return,
            (State::Walking, Some(bytes)) if self.walker.pass_over(bytes) => {
                return out.event(PictureEvent::Gap(bytes), step);
            }
            (State::Walking, _) if self.framing == Framing::Slices => {
                self.break_off_slice(out, step);
                return self.begin_search(header_so_far(self.walker), out, step);
            }
            (State::Walking, _) => (self.walker.offset(), self.declared_length()),
            (State::Counting { offset, end }, _) => (offset, end),
        };
        let limit = end.unwrap_or(MAX_PICTURE) as usize;
        // Without a length, padding could not be told from the picture.
        match missing.filter(|bytes| offset as usize + bytes < limit && (end.is_some() || !self.sender.pads))
        {
            Some(bytes) => {
                out.event(PictureEvent::Gap(bytes + usize::from(std::mem::take(&mut self.withheld))), step);
                self.count_from(offset + bytes as u32, end, out, step);
            }
            None => self.skip_the_rest(out, step),
        }
    }

    fn count_from<I: Io<Buffer = B>>(
        &mut self,
        offset: u32,
        end: Option<u32>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if self.state == State::Walking
            && self.framing == Framing::Pointers
            && !self.aim_search(header_so_far(self.walker))
        {
            return self.skip_the_rest(out, step);
        }
        self.state = State::Counting { offset, end };
    }

    pub(super) fn skip_the_rest<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        out.event(PictureEvent::Break, step);
        self.state = State::Skipping;
    }

    /// Sends the end of a unit whose bytes have all come, although the marker that would prove its end is
    /// lost.
    pub(super) fn break_off_slice<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.sender.extends_slices |= self.walker.saw_extension();
        let nothing_can_follow = self.walker.header().is_some() && !self.sender.extends_slices;
        let sender_says_so = self.counting.unit_ended() && !self.withheld;
        if self.walker.slice_may_follow()
            && self.walker.offset() > 1
            && (sender_says_so || nothing_can_follow)
        {
            out.event(PictureEvent::UnitEnd, step);
        }
    }

    /// Forwards bytes by their offset alone.
    fn count_on<I: Io<Buffer = B>>(
        &mut self,
        data: &[u8],
        offset: u32,
        end: Option<u32>,
        claims_end: bool,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let remaining = match end {
            Some(end) => {
                Some(end.saturating_sub(offset) as usize).filter(|&remaining| remaining <= data.len())
            }
            None if claims_end => Some(data.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)),
            None => None,
        };
        match remaining.map(|remaining| &data[..remaining]) {
            None if offset < MAX_PICTURE => {
                out.write(data, self.arriving, step);
                if !self.framing.needs_slices() {
                    out.event(PictureEvent::UnitGoesOn, step);
                }
                self.state = State::Counting { offset: offset + data.len() as u32, end };
            }
            Some(last @ ([.., 0xFF, 0x11] | [0x11])) => {
                out.write(last, self.arriving, step);
                self.end_picture(0, data.len() - last.len(), out, step);
            }
            _ => self.skip_the_rest(out, step),
        }
    }

    /// Handles invalid JPEG XS in `data`, which is not yet written and starts `offset` bytes into the
    /// picture.
    #[cold]
    pub(super) fn walk_failed<I: Io<Buffer = B>>(
        &mut self,
        fault: Malformed,
        data: &[u8],
        offset: u32,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let too_large = matches!(fault, Malformed::HeaderTooLarge | Malformed::PictureTooLarge);
        step.counters.pictures_too_large += u64::from(too_large);
        step.counters.pictures_malformed += u64::from(!too_large);
        self.is_malformed = true;
        match self.walker.header().copied().filter(|_| !too_large) {
            None => self.skip_the_rest(out, step),
            header if self.framing == Framing::Slices => self.begin_search(header, out, step),
            _ => {
                let end = self.declared_length();
                self.write_withheld(out, step);
                self.count_from(offset, end, out, step);
                self.count_on(data, offset, end, false, out, step);
            }
        }
    }
}
