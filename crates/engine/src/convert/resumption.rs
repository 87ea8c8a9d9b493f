//! Takes up a picture's walk again at the first slice that can be found after a loss.

use jpegxs::{Header, Walker};

use super::search::Found;
use super::{Converter, State};
use crate::arrival::Arrival;
use crate::io::Step;
use crate::{Buffer, Io};

impl<B: Buffer> Converter<B> {
    /// A picture that lost its header is taken to have the same slices as the one before. Returns whether
    /// there is a header to search by.
    pub(super) fn aim_search(&mut self, own: Option<Header>) -> bool {
        self.header_is_borrowed |= own.is_none();
        let header = own.or(self.format.map(|format| format.header));
        header.inspect(|header| self.search.begin(header, self.walker.slices_begun())).is_some()
    }

    /// For slice mode, which sends nothing until the slice is found.
    pub(super) fn begin_search(&mut self, header: Option<Header>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.withheld = false;
        self.skip_the_rest(step);
        if self.aim_search(header) {
            self.state = State::Searching;
        }
    }

    /// Lets go of the packets that the search holds, and of what it has seen in them.
    pub(super) fn forget_search(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        while let Some(packet) = self.search.take_held() {
            self.take_unwalked(packet, step);
        }
        self.search.forget();
    }

    pub(super) fn search_in(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if let Some(index) = packet.starts_slice().filter(|&index| self.search.could_come_next(index)) {
            self.forget_search(step);
            return match self.resume_at(index, &[], step) {
                true => self.walk_packet(packet, true, step),
                false => self.take_unwalked(packet, step),
            };
        }
        if self.habits.marks_slices || self.search.is_full() {
            self.forget_search(step);
            return self.take_unwalked(packet, step);
        }
        let is_last = packet.claims_end() && self.state != State::Searching;
        let found = self.search.examine(packet);
        step.holding = true;
        while let Some(packet) = self.search.take_passed() {
            self.take_unwalked(packet, step);
        }
        if let Some(found) = found {
            self.walk_held(found, step);
        }
        if found.is_some() || is_last {
            self.forget_search(step);
        }
    }

    fn walk_held(&mut self, Found { index, offset }: Found, step: &mut Step<'_, impl Io<Buffer = B>>) {
        let Some(first) = self.search.take_held() else { return };
        let (before, slice) = first.data().split_at(offset);
        self.cutter.arriving = first.arrived;
        if !self.resume_at(index, before, step) {
            return self.take_unwalked(first, step);
        }
        self.walk(slice, step);
        step.io.release(first.buffer);
        while self.state == State::Walking
            && let Some(packet) = self.search.take_held()
        {
            self.cutter.arriving = packet.arrived;
            self.walk(packet.data(), step);
            step.io.release(packet.buffer);
        }
    }

    /// `before` is what lies between the last packet taken and the slice. Returns false if the picture has
    /// been given up meanwhile.
    fn resume_at(&mut self, slice: u32, before: &[u8], step: &mut Step<'_, impl Io<Buffer = B>>) -> bool {
        let header = self.search.header();
        let walker = Walker::before_slice(header, slice);
        self.walker = match self.state {
            State::Searching => {
                // The gap is as wide as the omitted packets probably were, so that receivers count the loss fairly.
                let usual = u64::from(self.forecast.packets) * u64::from(slice) / u64::from(header.slices());
                self.cutter.omit((usual as u32 + 1).saturating_sub(self.cutter.slots).max(1));
                walker
            }
            State::Counting { offset, .. } => {
                self.cutter.write(before, step);
                walker.at(offset + before.len() as u32, self.walker.soc())
            }
            _ => return false,
        };
        self.state = State::Walking;
        true
    }
}
