//! A received RTP packet on its way through a stream.

use std::net::Ipv4Addr;
use std::ops::Range;

use jpegxs::{looks_like_picture_start, slice_header_index};
use wire::{DraftHeader, Field, HEADER_SEGMENT, PAYLOAD_HEADER, PayloadHeader, Rtp, RtpHeader};

use crate::{Buffer, Datagram, Nanos};

pub(crate) struct Arrival<B> {
    pub(crate) buffer: B,
    pub(crate) arrived: Nanos,
    /// The sequence number without its wraps, once the packet has a place in the stream.
    pub(crate) place: u64,
    pub(crate) rtp: RtpHeader,
    pub(crate) header: PayloadHeader,
    /// If it came with this header, of which `header` is a translation.
    pub(crate) draft: Option<DraftHeader>,
    pub(crate) source: Ipv4Addr,
    pub(crate) leg: u8,
    /// Its payload is not JPEG XS, or may not be read as such.
    opaque: bool,
    /// In the frame.
    rtp_start: u16,
    rtp_len: u16,
    data_start: u32,
    data_len: u16,
}

/// What all the packets of one picture share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PictureKey {
    pub(crate) timestamp: u32,
    pub(crate) field: Field,
    /// F, or the draft's picture number.
    pub(crate) frame: u16,
}

impl PictureKey {
    #[inline(always)]
    pub(crate) fn of(rtp: &RtpHeader, header: &PayloadHeader) -> Self {
        Self { timestamp: rtp.timestamp, field: header.field, frame: header.frame.into() }
    }
}

impl<B: Buffer> Arrival<B> {
    /// Gives the buffer back if it holds no RTP packet. One too short for a payload header counts as empty.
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
        Ok(Self {
            buffer,
            arrived: now,
            place: 0,
            rtp: rtp.header,
            header,
            draft: None,
            source,
            leg,
            opaque,
            rtp_start: payload.start as u16,
            rtp_len: payload.len() as u16,
            data_start: (payload.start + start) as u32,
            data_len: (rtp.payload.end - start) as u16,
        })
    }

    /// Where in its data SliceGrpStart says that a slice starts.
    pub(crate) fn group_start(&self) -> Option<usize> {
        let headers = self.data_start as usize - usize::from(self.rtp_start);
        usize::from(self.draft?.group_start).checked_sub(headers).filter(|&offset| offset < self.len())
    }

    #[inline(always)]
    pub(crate) fn data(&self) -> &[u8] {
        &self.buffer.frame()[self.data_range()]
    }

    /// In the frame.
    #[inline(always)]
    pub(crate) fn data_range(&self) -> Range<usize> {
        self.data_start as usize..self.data_start as usize + self.len()
    }

    /// The RTP packet.
    pub(crate) fn whole(&self) -> &[u8] {
        &self.buffer.frame()[self.rtp_start.into()..][..self.rtp_len.into()]
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.data_len.into()
    }

    #[inline]
    pub(crate) fn picture(&self) -> PictureKey {
        let key = PictureKey::of(&self.rtp, &self.header);
        PictureKey { frame: self.draft.map_or(key.frame, |draft| draft.picture), ..key }
    }

    #[inline]
    pub(crate) fn is_shuffled(&self) -> bool {
        self.header.is_shuffled()
    }

    /// Whether its counters are those of a picture's first packet. Some senders in slice mode count from 0.
    pub(crate) fn is_counted_first(&self) -> bool {
        let PayloadHeader { sep, packet, slice_mode, .. } = self.header;
        packet == 0 && (sep == 0 || slice_mode && sep == HEADER_SEGMENT)
    }

    pub(crate) fn claims_end(&self) -> bool {
        self.rtp.marker || self.header.last && !self.header.slice_mode
    }

    /// An opaque stream can be taken up at any packet.
    pub(crate) fn starts_picture(&self) -> bool {
        self.opaque || self.is_counted_first() && looks_like_picture_start(self.data())
    }

    /// The index of the slice that starts with its first byte, where counters and data agree on one.
    pub(crate) fn starts_slice(&self) -> Option<u32> {
        let counted = |index: &u32| index % u32::from(HEADER_SEGMENT) == self.header.sep.into();
        slice_header_index(self.data())
            .filter(counted)
            .filter(|_| self.header.slice_mode && self.header.packet == 0)
    }
}
