//! What the stages say to each other. A stage writes to one of these traits, and never knows who listens.

use std::ops::Range;

use jpegxs::{FrameRate, Header};
use wire::{Field, RtpHeader};

use crate::packet::{Packet, PictureKey};
use crate::step::Step;
use crate::{Counters, Io, Nanos, Outgoing};

/// The counter that says why a packet was dropped.
pub(crate) type DropReason = fn(&mut Counters) -> &mut u64;

/// Takes what the ordering stage makes of the packets. Ordering needs no buffers of its own, so it sees no [`Io`].
pub(crate) trait MergeSink<B> {
    fn packet(&mut self, packet: Packet<B>);
    /// As in [`PacketSink`].
    fn gap(&mut self, packets: u64);
    /// As in [`PacketSink`].
    fn restart(&mut self);
    fn discard(&mut self, packet: Packet<B>, reason: DropReason);
    fn counters(&mut self) -> &mut Counters;
}

/// Takes received packets in order.
pub(crate) trait PacketSink<I: Io> {
    fn packet(&mut self, packet: Packet<I::Buffer>, step: &mut Step<'_, I>);
    /// Says that this many packets before the next one are lost.
    fn gap(&mut self, packets: u64);
    /// The next packet is the first of a sender that has started afresh.
    fn restart(&mut self, step: &mut Step<'_, I>);
}

/// A [`PacketSink`] that reads the codestream, and so knows what the payload headers cannot say.
pub(crate) trait CodestreamSink<I: Io>: PacketSink<I> {
    /// Whether the picture's EOC has been seen.
    fn has_ended(&self, picture: PictureKey) -> bool;
    /// Whether another packet of this picture could have the same SEP and P.
    fn counters_may_wrap(&self, packet: &Packet<I::Buffer>) -> bool;
}

/// Takes the bytes of pictures. `arrived` is when they came in.
pub(crate) trait PictureSink<I: Io> {
    fn write(&mut self, bytes: &[u8], arrived: Nanos, step: &mut Step<'_, I>);
    /// As `write` and then [`PictureEvent::UnitGoesOn`], for the bytes `data` of a buffer that it may reuse.
    fn take(&mut self, buffer: I::Buffer, data: Range<usize>, arrived: Nanos, step: &mut Step<'_, I>);
    fn event(&mut self, event: PictureEvent<'_>, step: &mut Step<'_, I>);
    /// Whether every byte of the picture has been passed on so far.
    fn is_whole(&self) -> bool;
    /// Whether the picture that has just started is left out on purpose.
    fn is_skipped(&self) -> bool;
}

#[derive(Clone, Copy)]
pub(crate) enum PictureEvent<'a> {
    Start(&'a PictureStart),
    /// The codestream header has been read. `length` is that of the picture segment, if it declares one.
    Header {
        header: &'a Header,
        length: Option<u32>,
        is_new_format: bool,
    },
    /// The next byte starts a slice. `after_unit` says that the byte before it was written too.
    Slice {
        index: u32,
        after_unit: bool,
    },
    /// `bytes` of the picture lie before this slice.
    Progress {
        header: &'a Header,
        length: Option<u32>,
        slice: u32,
        bytes: u32,
    },
    /// The last byte written does not end a slice or the picture.
    UnitGoesOn,
    /// The last byte written ends a slice or the header segment, though what follows is lost.
    UnitEnd,
    /// This many bytes are lost.
    Gap(usize),
    /// An unknown number of bytes is lost.
    Break,
    /// After a `Break`, the picture goes on with this one of its slices.
    Resume {
        slice: u32,
        slices: u32,
    },
    /// EOC has been written. If the picture was walked throughout, its header and length are given.
    End(Option<(&'a Header, u32)>),
    /// The picture gets no more bytes. `rest_is_lost` is false where the sender never sent them.
    CutShort {
        rest_is_lost: bool,
    },
}

pub(crate) struct PictureStart {
    /// The header of the first packet that arrived, but with the output's timestamp.
    pub(crate) rtp: RtpHeader,
    pub(crate) field: Field,
    /// The frame's number, in the widest counter that an output has.
    pub(crate) frame: u16,
    pub(crate) time: PictureTime,
    pub(crate) rate_in_boxes: Option<FrameRate>,
    /// The frame rate that the timestamps have shown, or until then that of the settings.
    pub(crate) estimated_rate: Option<FrameRate>,
    /// The timestamp of the picture's frame. A second field without its first has none.
    pub(crate) frame_timestamp: Option<u32>,
    /// For numbering by the clock: the codestream header, if the first packet has it, and the length that it declares.
    pub(crate) header: Option<(Header, Option<u32>)>,
}

#[derive(Clone, Copy)]
pub(crate) struct PictureTime {
    /// The timestamp of this frame or field. A second field has its own here, even if the sender gave it its
    /// frame's.
    pub(crate) timestamp: u32,
    pub(crate) arrived: Nanos,
    /// How far the leg that brought it runs behind the other leg of a pair.
    pub(crate) lag: Nanos,
    pub(crate) period: Nanos,
    pub(crate) period_is_guess: bool,
    /// Pictures lost whole just before this one.
    pub(crate) missing: u64,
    /// The picture is the first since the sender restarted.
    pub(crate) follows_restart: bool,
}

/// Takes packets that are ready to be sent.
pub(crate) trait OutputSink<I: Io> {
    /// The next packet of the picture under way.
    fn push(&mut self, packet: Outgoing<I::Buffer>, step: &mut Step<'_, I>);
    /// Takes a passthrough packet, which is to leave at `due`.
    fn hold(&mut self, packet: Outgoing<I::Buffer>, due: Nanos, step: &mut Step<'_, I>);
    fn event(&mut self, event: OutputEvent<'_>, step: &mut Step<'_, I>);
    /// Whether the frame that is about to start must be skipped, because the output is too far behind.
    fn must_skip(&mut self, _time: &PictureTime, _step: &Step<'_, I>) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(crate) enum OutputEvent<'a> {
    /// A picture starts. The number is its expected packet count, or 0 if nothing is known.
    PictureStart(&'a PictureTime, u32),
    /// The picture is now expected to take this many packets.
    Forecast(u32),
    /// Earlier pictures say nothing about the packet rate any more.
    NewFormat,
    PictureEnd,
}
