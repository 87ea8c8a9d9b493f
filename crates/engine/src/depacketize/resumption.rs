//! Resumes walking a picture at the first slice that can be found after a loss.

use jpegxs::{Header, Walker};

use super::search::Found;
use super::{Depacketizer, State};
use crate::packet::Packet;
use crate::sink::{PictureEvent, PictureSink};
use crate::step::Step;
use crate::{Buffer, Io};

impl<B: Buffer> Depacketizer<B> {
    /// A picture that lost its header is taken to have the same slices as the one before. Returns whether
    /// there is a header to search by.
    pub(super) fn aim_search(&mut self, own: Option<Header>) -> bool {
        self.header_is_borrowed |= own.is_none();
        let header = own.or(self.format.map(|format| format.header));
        header.inspect(|header| self.search.begin(header, self.walker.slices_begun())).is_some()
    }

    /// Starts a search for slice-mode output, which sends nothing until the slice is found.
    pub(super) fn begin_search<I: Io<Buffer = B>>(
        &mut self,
        header: Option<Header>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        self.withheld = false;
        self.skip_the_rest(out, step);
        if self.aim_search(header) {
            self.state = State::Searching;
        }
    }

    /// Lets go of the packets that the search holds, and of what it has seen in them.
    pub(super) fn forget_search<I: Io<Buffer = B>>(
        &mut self,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        while let Some(packet) = self.search.take_held() {
            self.take_unwalked(packet, out, step);
        }
        self.search.forget();
    }

    pub(super) fn search_in<I: Io<Buffer = B>>(
        &mut self,
        packet: Packet<B>,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        if let Some(index) = packet.starts_slice().filter(|&index| self.search.could_come_next(index)) {
            self.forget_search(out, step);
            return match self.resume_at(index, &[], out, step) {
                true => self.walk_packet(packet, true, out, step),
                false => self.take_unwalked(packet, out, step),
            };
        }
        if self.sender.marks_slices || self.search.is_full() {
            self.forget_search(out, step);
            return self.take_unwalked(packet, out, step);
        }
        let is_last = packet.claims_end() && self.state != State::Searching;
        let found = self.search.examine(packet);
        step.holding = true;
        while let Some(packet) = self.search.take_passed() {
            self.take_unwalked(packet, out, step);
        }
        if let Some(found) = found {
            self.walk_held(found, out, step);
        }
        if found.is_some() || is_last {
            self.forget_search(out, step);
        }
    }

    fn walk_held<I: Io<Buffer = B>>(
        &mut self,
        Found { index, offset }: Found,
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) {
        let Some(first) = self.search.take_held() else { return };
        let (before, slice) = first.data().split_at(offset);
        self.arriving = first.arrived;
        if !self.resume_at(index, before, out, step) {
            return self.take_unwalked(first, out, step);
        }
        self.walk(slice, out, step);
        step.io.release(first.buffer);
        while self.state == State::Walking
            && let Some(packet) = self.search.take_held()
        {
            self.arriving = packet.arrived;
            self.walk(packet.data(), out, step);
            step.io.release(packet.buffer);
        }
    }

    /// `before` is what lies between the last packet taken and the slice. Returns false if the picture has
    /// been given up meanwhile.
    fn resume_at<I: Io<Buffer = B>>(
        &mut self,
        slice: u32,
        before: &[u8],
        out: &mut impl PictureSink<I>,
        step: &mut Step<'_, I>,
    ) -> bool {
        let header = self.search.header();
        let walker = Walker::before_slice(header, slice);
        self.walker = match self.state {
            State::Searching => {
                out.event(PictureEvent::Resume { slice, slices: header.slices() }, step);
                walker
            }
            State::Counting { offset, .. } => {
                out.write(before, self.arriving, step);
                walker.at(offset + before.len() as u32, self.walker.soc())
            }
            _ => return false,
        };
        self.state = State::Walking;
        true
    }
}
