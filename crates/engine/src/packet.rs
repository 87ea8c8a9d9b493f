//! A received RTP packet on its way through a stream.

use std::net::Ipv4Addr;
use std::ops::Range;

use jpegxs::{looks_like_picture_start, slice_header_index};
use wire::{Field, HEADER_SEGMENT, PAYLOAD_HEADER, PayloadHeader, Rtp, RtpHeader};

use crate::{Buffer, Datagram, Mode, Nanos};

pub(crate) struct Packet<B> {
    pub(crate) buffer: B,
    pub(crate) arrived: Nanos,
    /// The extended sequence number, once ordering has given it one.
    pub(crate) index: u64,
    /// How far its leg runs behind the other leg of a pair, in nanoseconds.
    pub(crate) lag: u32,
    pub(crate) rtp: RtpHeader,
    /// The payload header as RFC 9134 would write it, whatever the payload format is.
    pub(crate) header: PayloadHeader,
    pub(crate) mode: Mode,
    /// The payload format's own picture counter.
    pub(crate) picture_number: u16,
    /// The offset of a slice from the start of the RTP header, if the payload format gives one. Otherwise it
    /// is 0.
    pub(crate) slice_pointer: u16,
    pub(crate) source: Ipv4Addr,
    pub(crate) leg: u8,
    /// This offset and the two below count from the start of the frame.
    rtp_start: u16,
    rtp_len: u16,
    payload_start: u32,
    data_start: u32,
    data_len: u16,
}

/// The header fields that all the packets of one picture share (RFC 9134, sections 4.2 and 4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PictureKey {
    pub(crate) timestamp: u32,
    pub(crate) field: Field,
    pub(crate) frame: u16,
}

impl PictureKey {
    #[inline(always)]
    pub(crate) fn of(timestamp: u32, header: &PayloadHeader) -> Self {
        Self { timestamp, field: header.field, frame: header.frame.into() }
    }
}

impl<B: Buffer> Packet<B> {
    /// Reads the RTP header and, unless the payload is `opaque`, a payload header as RFC 9134 has it. A packet
    /// too short for one counts as empty. Gives the buffer back if it holds no RTP packet.
    #[inline(always)]
    pub(crate) fn parse(datagram: Datagram<B>, leg: u8, opaque: bool, now: Nanos) -> Result<Self, B> {
        let Datagram { buffer, payload, source } = datagram;
        let bytes = buffer.frame().get(payload.clone()).filter(|bytes| bytes.len() <= u16::MAX.into());
        let Some((bytes, rtp)) = bytes.and_then(|bytes| Some((bytes, Rtp::parse(bytes).ok()?))) else {
            return Err(buffer);
        };
        let header =
            PayloadHeader::parse(&bytes[rtp.payload.clone()]).filter(|_| !opaque).unwrap_or_default();
        let start = rtp.payload.end.min(rtp.payload.start + if opaque { 0 } else { PAYLOAD_HEADER });
        let mode = match (opaque, header.slice_mode) {
            (true, _) => Mode::Passthrough,
            (false, true) => Mode::Slice,
            (false, false) => Mode::Codestream,
        };
        Ok(Self {
            buffer,
            arrived: now,
            index: 0,
            lag: 0,
            rtp: rtp.header,
            header,
            mode,
            picture_number: header.frame.into(),
            slice_pointer: 0,
            source,
            leg,
            rtp_start: payload.start as u16,
            rtp_len: payload.len() as u16,
            payload_start: (payload.start + rtp.payload.start) as u32,
            data_start: (payload.start + start) as u32,
            data_len: (rtp.payload.end - start) as u16,
        })
    }

    /// Returns the offset in the packet's data at which the slice pointer says that a slice starts.
    pub(crate) fn pointed_slice(&self) -> Option<usize> {
        let headers = self.data_start as usize - usize::from(self.rtp_start);
        usize::from(self.slice_pointer).checked_sub(headers).filter(|&offset| offset < self.len())
    }

    #[inline(always)]
    pub(crate) fn data(&self) -> &[u8] {
        &self.buffer.frame()[self.data_range()]
    }

    /// Returns the position of the JPEG XS data in the frame.
    #[inline(always)]
    pub(crate) fn data_range(&self) -> Range<usize> {
        self.data_start as usize..self.data_start as usize + self.len()
    }

    /// The payload header and the data.
    #[inline(always)]
    pub(crate) fn payload(&self) -> &[u8] {
        &self.buffer.frame()[self.payload_start as usize..self.data_range().end]
    }

    /// Returns the position of the RTP packet in the frame.
    #[inline(always)]
    pub(crate) fn rtp_range(&self) -> Range<usize> {
        self.rtp_start.into()..usize::from(self.rtp_start) + usize::from(self.rtp_len)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.data_len.into()
    }

    #[inline]
    pub(crate) fn picture(&self) -> PictureKey {
        PictureKey { frame: self.picture_number, ..PictureKey::of(self.rtp.timestamp, &self.header) }
    }

    #[inline]
    pub(crate) fn is_shuffled(&self) -> bool {
        self.header.is_shuffled()
    }

    /// Returns whether SEP and P are those of a picture's first packet. In slice mode SEP should then be 2047
    /// (RFC 9134, section 4.3), but some senders write 0.
    pub(crate) fn is_counted_first(&self) -> bool {
        let PayloadHeader { sep, packet, slice_mode, .. } = self.header;
        packet == 0 && (sep == 0 || slice_mode && sep == HEADER_SEGMENT)
    }

    /// M ends a picture (RFC 9134, section 4.2), and so does L in codestream mode (section 4.3).
    pub(crate) fn claims_end(&self) -> bool {
        self.rtp.marker || self.header.last && !self.header.slice_mode
    }

    /// Returns whether the output can begin with this packet. A passthrough stream can begin with any.
    #[inline]
    pub(crate) fn starts_picture(&self) -> bool {
        self.mode == Mode::Passthrough || self.is_counted_first() && looks_like_picture_start(self.data())
    }

    /// Returns the index of the slice that starts at the packet's first byte, if the counters and the data
    /// agree on it.
    pub(crate) fn starts_slice(&self) -> Option<u32> {
        let counted = |index: &u32| index % u32::from(HEADER_SEGMENT) == self.header.sep.into();
        slice_header_index(self.data())
            .filter(counted)
            .filter(|_| self.header.slice_mode && self.header.packet == 0)
    }
}
