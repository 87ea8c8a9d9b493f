//! What the engine needs from the world around it.

use std::net::Ipv4Addr;
use std::ops::Range;

use wire::{PAYLOAD_HEADER, RTP_HEADER, RTP_OFFSET};

use crate::Nanos;

/// Where the JPEG XS data of an outgoing packet lies in its buffer.
pub(crate) const DATA_OFFSET: usize = RTP_OFFSET + RTP_HEADER + PAYLOAD_HEADER;

/// A packet-sized block of memory. Dropping it frees it.
pub trait Buffer {
    /// Returns the bytes of a received frame.
    fn frame(&self) -> &[u8];
    /// Returns all the memory of a buffer from [`Io::allocate`], which is at least
    /// [`Settings::room`](crate::Settings::room) bytes. For a received buffer, the memory starts with the frame.
    fn room(&mut self) -> &mut [u8];
    /// Hints that the buffer will soon be used.
    fn prefetch(&self) {}
}

impl Buffer for Vec<u8> {
    fn frame(&self) -> &[u8] {
        self
    }

    fn room(&mut self) -> &mut [u8] {
        self
    }
}

/// Supplies the engine with buffers, and takes the packets that it sends.
pub trait Io {
    /// The type of the buffers that packets are received and sent in.
    type Buffer: Buffer;

    /// Returns a buffer for an outgoing packet, or `None` if no buffer is free.
    fn allocate(&mut self) -> Option<Self::Buffer>;

    /// Tries to turn a received buffer into one like those from [`allocate`](Self::allocate), which saves a
    /// copy. The new buffer has `room` bytes, and holds the bytes `kept` of the received frame at `offset`.
    /// Returns whether it succeeded.
    fn reuse(
        &mut self,
        _buffer: &mut Self::Buffer,
        _kept: Range<usize>,
        _offset: usize,
        _room: usize,
    ) -> bool {
        false
    }

    /// Sees each packet once, as soon as it is finished and while it is still in the cache. The engine does not use
    /// the buffer again, and passes the stream's packets to [`send`](Self::send) in the same order.
    fn prepare(&mut self, _stream: StreamId, _packet: &mut Outgoing<Self::Buffer>) {}

    /// Takes a finished packet of a stream, when it is to leave.
    fn send(&mut self, stream: StreamId, packet: Outgoing<Self::Buffer>);

    /// Undoes [`prepare`](Self::prepare), so that a stream's protection can change the packet.
    fn unprepare(&mut self, _packet: &mut Outgoing<Self::Buffer>) {}

    /// Takes the place of [`send`](Self::send) for a stream with [`Protection`](crate::Protection) on an output. It also
    /// takes the RTCP of a RIST input. The packet has not been prepared. By default it is dropped.
    fn send_on(&mut self, _stream: StreamId, _channel: Channel, packet: Outgoing<Self::Buffer>) {
        self.release(packet.buffer);
    }

    /// Shows a frame from the sender of a RIST input, so that [`Channel::ReceiverRtcp`] can be sent back to it. The frame
    /// holds RTCP if `is_rtcp`, and otherwise RTP.
    fn note_sender(&mut self, _stream: StreamId, _leg: usize, _frame: &[u8], _is_rtcp: bool) {}

    /// Works as [`wire::xor_into`]. An implementation can supply a faster version.
    fn xor_into(to: &mut [u8], from: &[u8]) {
        wire::xor_into(to, from);
    }

    /// Works as [`wire::copy_and_sum`]. An implementation can supply a faster version.
    fn copy_and_sum(to: &mut [u8], from: &[u8]) -> u16 {
        wire::copy_and_sum(to, from)
    }

    /// Hints that the cache line at this address will soon be used. The address need not be valid.
    fn prefetch(_address: *const u8) {}

    /// Takes back a buffer that the engine has finished with.
    fn release(&mut self, buffer: Self::Buffer) {
        drop(buffer);
    }
}

/// What a packet of a protected stream is, and where it goes. A set of outputs has a bit for each, from the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Channel {
    /// An RTP packet for a set of outputs. The set with the first output gets each packet first.
    Media(u16),
    /// A packet that is sent again, on the media's flow of a set of outputs.
    Resend(u16),
    /// A column's parity, for a set of outputs.
    ColumnParity(u16),
    /// A row's parity, for a set of outputs.
    RowParity(u16),
    /// RTCP for the receivers of a set of outputs.
    SenderRtcp(u16),
    /// RTCP for the sender of this input leg.
    ReceiverRtcp(u8),
}

/// A flow that a protected stream receives beside its media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SideFlow {
    /// The parity of this input leg, of its columns or its rows.
    Parity(u8),
    /// RTCP from the sender of this input leg.
    SenderRtcp(u8),
    /// RTCP from the receivers of this output, with their requests.
    ReceiverRtcp(u8),
}

/// Starts loading `lines` cache lines, beginning at `start`.
#[inline(always)]
pub(crate) fn prefetch_lines<I: Io>(start: &impl Sized, lines: usize) {
    (0..lines).for_each(|line| I::prefetch(std::ptr::from_ref(start).cast::<u8>().wrapping_add(64 * line)));
}

/// Identifies a stream within its engine. It is the lowest index that was free when the stream was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StreamId(pub(crate) u16);

impl StreamId {
    /// Returns the identifier as an index below [`MAX_STREAMS`](crate::MAX_STREAMS).
    #[inline]
    pub fn index(self) -> usize {
        // The remainder changes nothing, but spares each table of streams its bounds check.
        usize::from(self.0) % crate::MAX_STREAMS
    }
}

/// A received UDP datagram.
pub struct Datagram<B> {
    /// The buffer that holds the received frame.
    pub buffer: B,
    /// The position of the UDP payload in the buffer's frame.
    pub payload: Range<usize>,
    /// The sender's IP address.
    pub source: Ipv4Addr,
}

/// An RTP packet that is ready to be sent.
pub struct Outgoing<B> {
    /// The buffer, which holds the RTP packet at [`RTP_OFFSET`].
    pub buffer: B,
    /// The length of the RTP packet, with its headers.
    pub rtp_len: usize,
    /// The number of JPEG XS bytes in the packet.
    pub data_len: usize,
    /// The sum of the 16-bit words of those bytes, if [`Settings::sums_data`](crate::Settings::sums_data) is
    /// set.
    pub data_sum: Option<u32>,
    /// The time at which the packet's last byte was received.
    pub arrived: Nanos,
    /// The time at which the schedule wanted the packet sent, if the stream has a schedule.
    pub due: Option<Nanos>,
    /// The time at which the packet is to leave.
    pub departure: Nanos,
}

impl<B: Buffer> Outgoing<B> {
    /// Returns the RTP packet.
    pub fn rtp(&mut self) -> &[u8] {
        &self.buffer.room()[RTP_OFFSET..RTP_OFFSET + self.rtp_len]
    }
}
