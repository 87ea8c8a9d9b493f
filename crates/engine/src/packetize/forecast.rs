//! How many packets a picture will take, before it has ended.
//!
//! In slice mode each slice wastes part of its last packet. The safe bound, a whole packet for each, can be a
//! tenth too high, which would pace too fast. So the waste is measured, and the forecast is renewed at each
//! slice from the bytes still to come: its error shrinks to nothing as the picture ends.

use jpegxs::Header;

use crate::{Mode, Settings};

/// The first guess is that a slice wastes half a packet. It weighs as much as this many measured slices.
const WEIGHT_OF_GUESS: u64 = 2;
/// The constant count is lowered once this many pictures in a row have needed clearly fewer packets.
const SMALLER_PICTURES: u32 = 100;

pub(super) struct Forecast {
    size: u64,
    slice_mode: bool,
    /// The size of the last whole picture in this format, without fillers. It is 0 if there was none.
    pub(super) bytes: u32,
    pub(super) packets: u32,
    wants_constant: bool,
    /// The count that pictures are filled up to; 0 if none has been chosen.
    pub(super) constant: u32,
    /// How many pictures in a row have needed clearly less, and the least and most bytes that they had.
    smaller: (u32, u32, u32),
}

impl Forecast {
    pub(super) fn new(settings: &Settings, wants_constant: bool) -> Self {
        Self {
            size: settings.payload_size.max(1) as u64,
            slice_mode: settings.mode == Mode::Slice,
            bytes: 0,
            packets: 0,
            wants_constant,
            constant: 0,
            smaller: (0, 0, 0),
        }
    }

    pub(super) fn forget(&mut self) {
        (self.bytes, self.packets, self.constant) = (0, 0, 0);
    }

    /// The most packets that a picture of `bytes` can take, wherever its slices end.
    pub(super) fn bound(&self, header: &Header, bytes: u32) -> u32 {
        u64::from(bytes).div_ceil(self.size) as u32 + if self.slice_mode { header.slices() } else { 0 }
    }

    /// Makes the constant count large enough for a picture. Returns whether an earlier one had to change.
    pub(super) fn make_room(&mut self, header: &Header, bytes: u32) -> bool {
        let had = self.constant;
        if self.wants_constant && self.bound(header, bytes) > had {
            // A picture that outgrows the count, or declares no length, has a variable rate.
            let varies = had > 0 || header.lcod == 0;
            self.constant = self.bound(header, if varies { bytes + bytes / 8 } else { bytes });
        }
        had != 0 && had != self.constant
    }

    /// Takes a whole picture, once it has been filled up. Returns whether the constant count has come down.
    pub(super) fn review_constant(&mut self, header: &Header, bytes: u32) -> bool {
        let (count, least, most) = if self.smaller.0 > 0 { self.smaller } else { (0, bytes, bytes) };
        let (count, least, most) = (count + 1, least.min(bytes), most.max(bytes));
        // A count that varying pictures only just fit would soon have to rise again.
        let is_steady = header.lcod > 0 && least == most;
        let needed = self.bound(header, if is_steady { most } else { most + most / 8 });
        let is_smaller =
            self.wants_constant && needed < self.constant - if is_steady { 0 } else { self.constant / 8 };
        let comes_down = is_smaller && count == SMALLER_PICTURES;
        self.smaller = (if is_smaller && !comes_down { count } else { 0 }, least, most);
        if comes_down {
            self.constant = needed;
        }
        comes_down
    }

    /// The packets that the last whole picture took, with its fillers.
    pub(super) fn usual_packets(&self) -> u32 {
        self.packets.max(self.constant)
    }

    /// Forecasts the packets of a picture of `total` bytes, if that is known. The picture has used `slots`
    /// packets for the `done` bytes before `slice`.
    pub(super) fn packets_in_picture(
        &self,
        header: &Header,
        total: Option<u32>,
        slice: u32,
        done: u32,
        slots: u32,
    ) -> u32 {
        if self.constant > 0 {
            return self.constant;
        }
        let (slices, slice, done) = (u64::from(header.slices()), u64::from(slice), u64::from(done));
        let (last_bytes, last_packets) = (u64::from(self.bytes), u64::from(self.packets));
        let total = match total {
            Some(total) => total.into(),
            None if last_bytes > 0 => done + last_bytes * (slices - slice) / slices,
            None if slice > 0 => done * slices / slice,
            None => u64::from(header.width) * u64::from(header.height) / 2, // 4 bits a pixel
        };
        if !self.slice_mode {
            return total.div_ceil(self.size) as u32;
        }
        let waste_a_slice = if last_bytes.abs_diff(total) <= total / 50 {
            (last_packets.saturating_sub(1) * self.size).saturating_sub(last_bytes) / slices
        } else {
            let wasted = (u64::from(slots.saturating_sub(1)) * self.size).saturating_sub(done);
            (wasted + WEIGHT_OF_GUESS * self.size / 2) / (slice + WEIGHT_OF_GUESS)
        };
        let to_come = total.saturating_sub(done) + (slices - slice) * waste_a_slice.min(self.size);
        slots.saturating_add(((to_come + self.size / 2) / self.size) as u32)
    }
}
