//! Tells JPEG XS from other traffic by its content, also in packets that cannot be used.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use engine::InputFormat;
use jpegxs::{Event, Walker};
use wire::{DraftHeader, Ethernet, HEADER_SEGMENT, Ipv4, PAYLOAD_HEADER, PayloadHeader, Rtp};

/// A UDP payload read as RFC 9134, which almost any RTP packet can be, or else as the 2018 draft.
pub(crate) struct Packet<'a> {
    pub(crate) rtp: Rtp,
    pub(crate) header: PayloadHeader,
    /// The draft's header, if the packet is read in that format. `header` is then a translation of it.
    pub(crate) draft: Option<DraftHeader>,
    pub(crate) data: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(datagram: &'a [u8], format: InputFormat) -> Option<Self> {
        let rtp = Rtp::parse(datagram).ok()?;
        let payload = &datagram[rtp.payload.clone()];
        let (header, draft) = match format {
            InputFormat::Rfc9134 => (PayloadHeader::parse(payload)?, None),
            InputFormat::Draft2018 => {
                let draft = DraftHeader::parse(payload)?;
                (draft.as_codestream_mode(rtp.header.marker), Some(draft))
            }
        };
        Some(Self { rtp, header, draft, data: &payload[PAYLOAD_HEADER..] })
    }

    /// Parses a packet of a flow whose format is unknown. Only a picture's first packet can show that the
    /// format is the draft's.
    pub(crate) fn guess(datagram: &'a [u8]) -> Option<Self> {
        let draft = Self::parse(datagram, InputFormat::Draft2018).filter(Self::starts_picture);
        draft.or_else(|| Self::parse(datagram, InputFormat::Rfc9134))
    }

    pub(crate) fn starts_picture(&self) -> bool {
        counters_start_picture(&self.header) && starts_picture(self.data)
    }

    /// Whether it starts with bytes that other traffic would not hold by chance.
    pub(crate) fn has_signature(&self) -> bool {
        match self.data {
            _ if self.header.packet != 0 => false,
            [0, _, _, _, b'j', b'p', b'v', b's', ..] => true,
            [0xFF, 0x10, 0xFF, 0x50, 0, length, rest @ ..] => {
                let after_cap = rest.get(usize::from(*length).saturating_sub(2)..);
                after_cap.is_some_and(|next| next.starts_with(&[0xFF, 0x12]))
            }
            data => jpegxs::slice_header_index(data).is_some_and(|index| {
                self.header.slice_mode && index % u32::from(HEADER_SEGMENT) == u32::from(self.header.sep)
            }),
        }
    }
}

/// The header segment should have SEP 2047 in slice mode (RFC 9134, section 4.3), but some senders give it 0.
pub(crate) fn counters_start_picture(header: &PayloadHeader) -> bool {
    header.packet == 0 && matches!(header.sep, 0 | HEADER_SEGMENT)
}

pub(crate) fn starts_picture(bytes: &[u8]) -> bool {
    bytes.len() >= 8 && jpegxs::looks_like_picture_start(bytes)
}

/// What the packets to one destination have shown so far.
#[derive(Default)]
pub(crate) struct Evidence {
    pub(crate) is_jpeg_xs: bool,
    /// The start that showed it to be JPEG XS had the 2018 draft's header.
    pub(crate) is_draft: bool,
    pub(crate) rtp_packets: u64,
    /// Packets whose P counter went on from the packet before.
    counted: u64,
    /// Packets that their counters put at the start of a picture.
    starts: u64,
    previous: Option<(u16, PayloadHeader)>,
    /// Follows a start that has no signature, such as a long box of an unknown kind.
    walk: Option<Box<Walker>>,
}

impl Evidence {
    pub(crate) fn add(&mut self, packet: &Packet) {
        self.rtp_packets += 1;
        if self.is_jpeg_xs {
            return;
        }
        let (sequence, header) = (packet.rtp.header.sequence, packet.header);
        let previous = self.previous.replace((sequence, header));
        let previous = previous.filter(|(before, _)| before.wrapping_add(1) == sequence).map(|pair| pair.1);
        self.counted += u64::from(previous.is_some_and(|before| follows(&before, &header)));
        self.starts += u64::from(counters_start_picture(&header) && !packet.data.is_empty());
        if counters_start_picture(&header) && jpegxs::looks_like_picture_start(packet.data) {
            *self.walk.get_or_insert_default().as_mut() = Walker::default();
            self.is_draft = packet.draft.is_some();
        } else if previous.is_none() {
            self.walk = None;
        }
        let walked = self.walk.as_mut().map(|walker| walker.advance(packet.data));
        if let Some(Err(_)) = walked {
            self.walk = None;
        }
        self.is_jpeg_xs = packet.has_signature() || matches!(walked, Some(Ok((_, Event::Slice(_)))));
        self.is_draft &= !header.slice_mode;
    }

    /// Whether the payload headers count as RFC 9134's do, whatever comes after them.
    pub(crate) fn has_payload_headers(&self) -> bool {
        self.counted >= 3 && self.counted * 2 > self.rtp_packets
    }

    pub(crate) fn saw_start(&self) -> bool {
        self.starts > 0
    }
}

fn follows(before: &PayloadHeader, after: &PayloadHeader) -> bool {
    let same_mode = (before.sequential, before.slice_mode) == (after.sequential, after.slice_mode);
    same_mode
        && if before.last {
            after.packet == 0 && after != before
        } else {
            after.packet == (before.packet + 1) % 2048 && after.frame == before.frame
        }
}

/// The destination and what there is of the payload, for a UDP datagram that is cut short, is the first
/// of its fragments, or is in IPv6.
pub(crate) fn parse_partial_udp(frame: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let ethernet = Ethernet::parse(frame)?;
    let ip = &frame[ethernet.length..];
    let (host, udp): (IpAddr, _) = match (ethernet.ether_type, ip) {
        (Ethernet::IPV4, &[first, _, _, _, _, _, flags, offset, _, Ipv4::UDP, ..])
            if (flags & 0x1F, offset) == (0, 0) =>
        {
            let host = Ipv4Addr::from(*ip.get(16..)?.first_chunk::<4>()?);
            (host.into(), ip.get(usize::from(first & 15) * 4..)?)
        }
        (Ethernet::IPV6, &[_, _, _, _, _, _, Ipv4::UDP, ..]) => {
            (Ipv6Addr::from(*ip.get(24..)?.first_chunk::<16>()?).into(), &ip[40..])
        }
        _ => return None,
    };
    let (header, payload) = udp.split_first_chunk::<8>()?;
    Some((SocketAddr::new(host, u16::from_be_bytes([header[2], header[3]])), payload))
}
