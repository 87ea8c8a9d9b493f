//! The payload formats, a module each. The stages see them only through the types here.

mod agreement;
mod draft2018;
mod label;
mod passthrough;
mod rfc9134;

use wire::{DraftCount, Field, PAYLOAD_HEADER};

pub(crate) use self::agreement::Agreement;
use self::draft2018::Groups;
pub(crate) use self::draft2018::PICTURE_NUMBERS;
pub(crate) use self::label::{Label, Payload, fingerprint};
pub(crate) use self::passthrough::{Opaque, Passthrough};
use self::rfc9134::UnitCounters;
use crate::packet::Packet;
use crate::{Buffer, InputFormat, Mode, Settings};

/// What a payload format does at the start of a slice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// The format ignores slices, and a picture is one run of bytes.
    Bytes,
    /// The format starts a new packet (RFC 9134, section 4.1).
    Slices,
    /// The format points at the slice from the payload header (2018 draft, section 4.2). It has no packet
    /// counter and no interlaced video.
    Pointers,
}

impl Framing {
    #[inline]
    pub(crate) fn of(mode: Mode) -> Self {
        match mode {
            Mode::Slice => Self::Slices,
            Mode::Draft2018 => Self::Pointers,
            Mode::Codestream | Mode::Passthrough => Self::Bytes,
        }
    }

    /// Whether a packet cannot be finished without knowing where slices start.
    #[inline]
    pub(crate) fn needs_slices(self) -> bool {
        self != Self::Bytes
    }
}

/// Reads the payload headers of the input.
pub(crate) enum Reader {
    Opaque,
    Rfc9134(draft2018::Detector),
    Draft2018(DraftCount),
}

impl Reader {
    pub(crate) fn new(settings: &Settings) -> Self {
        match settings.input_format {
            _ if settings.mode == Mode::Passthrough => Self::Opaque,
            InputFormat::Rfc9134 => Self::Rfc9134(draft2018::Detector::default()),
            InputFormat::Draft2018 => Self::Draft2018(DraftCount::default()),
        }
    }

    #[inline]
    pub(crate) fn is_opaque(&self) -> bool {
        matches!(self, Self::Opaque)
    }

    /// Whether the headers on the wire are those that the stages read, so that they can be predicted.
    #[inline]
    pub(crate) fn is_native(&self) -> bool {
        matches!(self, Self::Rfc9134(_))
    }

    /// Takes a packet that has been parsed as RFC 9134. Returns whether it is in the stream's format.
    #[inline]
    pub(crate) fn read<B: Buffer>(&mut self, packet: &mut Packet<B>) -> bool {
        match self {
            Self::Opaque => true,
            Self::Rfc9134(detector) => !detector.is_draft(packet),
            Self::Draft2018(_) => draft2018::translate(packet),
        }
    }

    /// Takes packets in order, and gives them the counters that their format lacks.
    #[inline]
    pub(crate) fn complete<B: Buffer>(&mut self, packet: &mut Packet<B>) {
        if let Self::Draft2018(count) = self {
            draft2018::count(count, packet);
        }
    }
}

/// Writes the payload headers of the output.
pub(crate) struct Writer {
    counters: UnitCounters,
    /// Takes the place of the counters in the 2018 draft's format.
    groups: Option<Groups>,
}

impl Writer {
    pub(crate) fn new(mode: Mode) -> Self {
        let groups = (mode == Mode::Draft2018).then(Groups::default);
        Self { counters: UnitCounters::new(mode == Mode::Slice), groups }
    }

    #[inline(always)]
    pub(crate) fn has_pointers(&self) -> bool {
        self.groups.is_some()
    }

    pub(crate) fn begin_picture(&mut self, field: Field, number: u16) {
        self.counters.begin_picture(field, number as u8);
        self.groups = self.groups.take().map(|_| Groups::of_picture(number));
    }

    /// Slice `index` starts right after the packet being filled, which is full.
    pub(crate) fn slice_follows(&mut self, index: u32) {
        self.groups.iter_mut().for_each(|groups| groups.slice_follows(index));
    }

    /// Slice `index` starts `offset` bytes into the packet being filled.
    #[inline]
    pub(crate) fn slice_starts(&mut self, index: u32, offset: usize) {
        match &mut self.groups {
            None => self.counters.begin_slice(index),
            Some(groups) => groups.slice_starts(index, offset),
        }
    }

    /// The header of a packet that ends no unit, for a format without pointers.
    #[inline(always)]
    pub(crate) fn next_within_unit(&mut self) -> [u8; PAYLOAD_HEADER] {
        self.counters.next(false)
    }

    /// The header of the packet being filled.
    #[inline(always)]
    pub(crate) fn next(&mut self, ends_unit: bool, ends_picture: bool) -> [u8; PAYLOAD_HEADER] {
        match &mut self.groups {
            None => self.counters.next(ends_unit),
            Some(groups) => groups.finish_packet(ends_picture),
        }
    }

    /// Advances the counters past packets that are omitted.
    pub(crate) fn skip(&mut self, packets: u32) {
        self.counters.skip(packets);
        if let Some(groups) = self.groups.as_mut().filter(|_| packets > 0) {
            groups.finish_packet(false);
        }
    }
}
