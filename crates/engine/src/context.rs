//! What the two stages of protection need during one call into a stream.

use wire::{CompoundWriter, RTP_OFFSET};

use crate::{Buffer, Channel, Counters, Io, MILLISECOND, Nanos, Outgoing, StreamId};

/// The time between RIST's reports, which must come at least every 100 ms (TR-06-1, section 5.2.1).
pub(crate) const REPORT_INTERVAL: Nanos = 50 * MILLISECOND;
/// An echo request is answered at most this often.
pub(crate) const ECHO_INTERVAL: Nanos = 20 * MILLISECOND;
const MAX_RTCP: usize = 1400;

pub(crate) struct Context<'a, I> {
    pub(crate) io: &'a mut I,
    pub(crate) counters: &'a mut Counters,
    pub(crate) stream: StreamId,
    pub(crate) now: Nanos,
    pub(crate) tai_offset: i64,
    /// Set by a stage that holds more buffers than before, or has an earlier deadline.
    pub(crate) needs_review: bool,
}

impl<'a, I: Io> Context<'a, I> {
    #[inline(always)]
    pub(crate) fn new(
        io: &'a mut I,
        counters: &'a mut Counters,
        stream: StreamId,
        now: Nanos,
        tai_offset: i64,
    ) -> Self {
        Self { io, counters, stream, now, tai_offset, needs_review: false }
    }

    /// Returns a buffer with room for `length` bytes, or counts the lack of one.
    #[inline(always)]
    pub(crate) fn allocate(&mut self, length: usize) -> Option<I::Buffer> {
        match self.io.allocate() {
            Some(mut buffer) => match buffer.room().len() >= length {
                true => return Some(buffer),
                false => self.io.release(buffer),
            },
            None => crate::rarely(),
        }
        self.counters.dropped_no_buffer += 1;
        None
    }

    /// Returns a buffer that has `packet` at `RTP_OFFSET`, and `spare` bytes after it.
    #[inline]
    pub(crate) fn copy_of(&mut self, packet: &[u8], spare: usize) -> Option<I::Buffer> {
        let mut buffer = self.allocate(RTP_OFFSET + packet.len() + spare)?;
        buffer.room()[RTP_OFFSET..][..packet.len()].copy_from_slice(packet);
        Some(buffer)
    }

    /// Sends a packet that is not the stream's own. It leaves at `departure` if it has one, and otherwise at once.
    #[inline]
    pub(crate) fn send(
        &mut self,
        channel: Channel,
        buffer: I::Buffer,
        rtp_len: usize,
        departure: Option<Nanos>,
    ) {
        let (arrived, due, departure) = (self.now, departure, departure.unwrap_or(self.now));
        let packet = Outgoing { buffer, rtp_len, data_len: 0, data_sum: None, arrived, due, departure };
        self.io.send_on(self.stream, channel, packet);
    }

    /// Sends the RTCP that `write` makes. `seal` is given the room and the length, and returns the length to send.
    pub(crate) fn send_rtcp(
        &mut self,
        channel: Channel,
        ssrc: u32,
        write: impl FnOnce(&mut CompoundWriter),
        seal: impl FnOnce(&mut [u8], usize) -> Option<usize>,
    ) {
        let Some(mut buffer) = self.allocate(RTP_OFFSET + srtp::RTCP_TRAILER) else { return };
        let room = &mut buffer.room()[RTP_OFFSET..];
        let limit = MAX_RTCP.min(room.len() - srtp::RTCP_TRAILER);
        let mut writer = CompoundWriter::new(&mut room[..limit], ssrc);
        write(&mut writer);
        let length = writer.written();
        match seal(room, length) {
            Some(length) => self.send(channel, buffer, length, None),
            None => self.io.release(buffer),
        }
    }

    /// Counts a packet that SRTP or SRTCP has rejected.
    pub(crate) fn count_rejection(&mut self, rejection: srtp::Rejection) {
        match rejection {
            srtp::Rejection::Replayed => self.counters.dropped_replayed += 1,
            _ => self.counters.dropped_not_authentic += 1,
        }
    }

    /// Checks an RTCP datagram of RIST, and opens it if the flow has a key. What is dropped is counted.
    pub(crate) fn read_rtcp<'p>(
        &mut self,
        srtcp: Option<&'p mut srtp::RtcpReceiver>,
        datagram: &'p [u8],
    ) -> Option<wire::Compound<'p>> {
        let opened = srtcp.map_or(Ok(datagram), |srtcp| srtcp.open(datagram, self.now));
        let compound = wire::Compound::parse(opened.inspect_err(|&it| self.count_rejection(it)).ok()?);
        self.counters.dropped_bad_rtcp += u64::from(compound.is_none());
        compound
    }
}
