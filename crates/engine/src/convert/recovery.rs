//! Goes on after a loss, sending only bytes whose place is certain.

use jpegxs::{Header, MAX_PICTURE, Malformed, Walker};

use super::{Converter, State};
use crate::arrival::Arrival;
use crate::io::Step;
use crate::{Buffer, Io};

/// The header that the walker has, or would have if the first slice came next.
pub(super) fn header_so_far(mut walker: Walker) -> Option<Header> {
    if walker.header().is_none() && walker.slice_may_follow() {
        walker.advance(&[0xFF, 0x20][usize::from(walker.last_byte_undecided())..]).ok()?;
    }
    walker.header().copied()
}

impl<B: Buffer> Converter<B> {
    /// Takes a packet that follows a loss, or that belongs to a picture whose walk has been lost.
    pub(super) fn recover(
        &mut self,
        packet: Arrival<B>,
        lost: u64,
        headless: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let after_loss = lost > 0 || headless;
        if after_loss {
            // The draft has no counter to tell how much of a picture's start is gone.
            let missing = self.counting.missing_bytes(&packet.header, packet.len(), lost);
            self.bridge(missing.filter(|_| !(headless && packet.draft.is_some())), step);
        }
        if !matches!(self.state, State::Walking | State::Ended) {
            self.counting.follow(packet.header.to_bytes(), packet.len(), after_loss);
        }
        match self.state {
            State::Walking => self.walk_packet(packet, after_loss, step),
            State::Searching => self.search_in(packet, step),
            State::Counting { .. } if self.cutter.writes_draft() => self.search_in(packet, step),
            _ => self.take_unwalked(packet, step),
        }
    }

    /// Sends a packet's data by its offset if that is known, and otherwise drops it.
    pub(super) fn take_unwalked(&mut self, packet: Arrival<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        match self.state {
            State::Counting { offset, end } => {
                self.count_on(packet.data(), offset, end, packet.claims_end(), step);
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
    fn bridge(&mut self, missing: Option<usize>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if missing == Some(0) {
            return;
        }
        self.forget_search(step);
        let (offset, end) = match (self.state, missing) {
            (State::Ended | State::Skipping | State::Waiting | State::Searching, _) => return,
            (State::Walking, Some(bytes)) if self.walker.pass_over(bytes) => {
                return self.cutter.skip(bytes, step);
            }
            (State::Walking, _) if self.cutter.cuts_slices() => {
                self.break_off_slice(step);
                return self.begin_search(header_so_far(self.walker), step);
            }
            (State::Walking, _) => (self.walker.offset(), self.declared_length()),
            (State::Counting { offset, end }, _) => (offset, end),
        };
        let limit = end.unwrap_or(MAX_PICTURE) as usize;
        // Without a length, padding could not be told from the picture.
        match missing.filter(|bytes| offset as usize + bytes < limit && (end.is_some() || !self.habits.pads))
        {
            Some(bytes) => {
                self.cutter.skip(bytes + usize::from(std::mem::take(&mut self.withheld)), step);
                self.count_from(offset + bytes as u32, end, step);
            }
            None => self.skip_the_rest(step),
        }
    }

    fn count_from(&mut self, offset: u32, end: Option<u32>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.state == State::Walking
            && self.cutter.writes_draft()
            && !self.aim_search(header_so_far(self.walker))
        {
            return self.skip_the_rest(step);
        }
        self.state = State::Counting { offset, end };
    }

    pub(super) fn skip_the_rest(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.cutter.writes_draft() {
            self.cutter.send_if_full(step);
        }
        self.cutter.abandon_unit(step);
        self.state = State::Skipping;
    }

    /// Sends the end of a unit that was complete but for the marker after it, which alone could prove that.
    pub(super) fn break_off_slice(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.habits.extends_slices |= self.walker.saw_extension();
        let nothing_can_follow = self.walker.header().is_some() && !self.habits.extends_slices;
        let sender_says_so = self.counting.unit_ended() && !self.withheld;
        if self.walker.slice_may_follow()
            && self.walker.offset() > 1
            && (sender_says_so || nothing_can_follow)
        {
            self.cutter.end_unit(false, step);
        }
    }

    /// Forwards bytes by their offset alone.
    fn count_on(
        &mut self,
        data: &[u8],
        offset: u32,
        end: Option<u32>,
        claims_end: bool,
        step: &mut Step<'_, impl Io<Buffer = B>>,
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
                self.cutter.write(data, step);
                if !self.cutter.needs_slices() {
                    self.cutter.send_if_full(step);
                }
                self.state = State::Counting { offset: offset + data.len() as u32, end };
            }
            Some(last @ ([.., 0xFF, 0x11] | [0x11])) => {
                self.cutter.write(last, step);
                self.end_picture(0, data.len() - last.len(), step);
            }
            _ => self.skip_the_rest(step),
        }
    }

    /// The walk met something impossible in `data`, which is not yet written and starts `offset` bytes into the picture.
    #[cold]
    pub(super) fn walk_failed(
        &mut self,
        fault: Malformed,
        data: &[u8],
        offset: u32,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let too_large = matches!(fault, Malformed::HeaderTooLarge | Malformed::PictureTooLarge);
        step.counters.pictures_too_large += u64::from(too_large);
        step.counters.pictures_malformed += u64::from(!too_large);
        match self.walker.header().copied().filter(|_| !too_large) {
            None => self.skip_the_rest(step),
            header if self.cutter.cuts_slices() => self.begin_search(header, step),
            _ => {
                let end = self.declared_length();
                self.write_withheld(step);
                // The walk may be taken up again, and the picture is then still not whole.
                self.cutter.omitted |= self.cutter.writes_draft();
                self.count_from(offset, end, step);
                self.count_on(data, offset, end, false, step);
            }
        }
    }
}
