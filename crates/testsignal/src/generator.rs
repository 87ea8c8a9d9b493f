//! Endless streams of a test card, interleaved packet by packet.

use std::net::SocketAddrV4;

use dpdk::{Mbuf, Pool};
use engine::{Mode, Packer};
use wire::{
    Checksums, DraftHeader, HeaderTemplate, Mac, PAYLOAD_HEADER, PayloadHeader, RTP_HEADER, RTP_OFFSET,
    Route, RtpHeader,
};

use crate::card::{TestCard, flow_of};

/// The headers of a test stream, from the port that has the address `mac`.
pub(crate) fn test_route(destination: SocketAddrV4, mac: Mac) -> Route {
    let destination_mac =
        if destination.ip().is_multicast() { Mac::of_group(*destination.ip()) } else { Mac::BROADCAST };
    let source = SocketAddrV4::new([192, 0, 2, 7].into(), destination.port());
    Route { source_mac: mac, destination_mac, source, destination, vlan: None, dscp: 0, ttl: 1 }
}

struct Template {
    rtp: RtpHeader,
    header: PayloadHeader,
    data: Vec<u8>,
    /// Which of the card's pictures it is from.
    picture: u64,
}

pub(crate) struct Generator {
    card: TestCard,
    templates: Vec<Template>,
    streams: Vec<HeaderTemplate>,
    pool: Pool,
    /// Where it has got to: in the streams, in the templates, and in rounds of the card.
    stream: usize,
    template: usize,
    round: u64,
    sequence: u16,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// Of all the streams together.
    pub(crate) pictures: u64,
}

impl Generator {
    /// `legs` has the first flow of each leg. Every packet is sent on all of them, and counted on each.
    pub(crate) fn new(
        card: &TestCard,
        mode: Mode,
        legs: &[SocketAddrV4],
        streams: usize,
        mac: Mac,
        pool: Pool,
    ) -> Self {
        let first = RtpHeader { payload_type: 112, ssrc: 1, ..RtpHeader::default() };
        let size = engine::Settings::new(mode, 1).payload_size;
        let (mut packer, mut templates) =
            (Packer::new(mode, size, card.rate, card.interlaced, first), Vec::new());
        for (picture, (segment, layout)) in (0..).zip(&card.pictures) {
            packer.pack(segment, layout, |_, packet| {
                let header = PayloadHeader::parse(&packet[RTP_HEADER..]).unwrap_or_default();
                let rtp = RtpHeader { marker: packet[1] >> 7 == 1, ..first };
                templates.push(Template {
                    rtp,
                    header,
                    data: packet[RTP_HEADER + PAYLOAD_HEADER..].to_vec(),
                    picture,
                });
            });
        }
        let headers = |destination| HeaderTemplate::new(&test_route(destination, mac));
        let flows = legs.iter().flat_map(|&first| (0..streams).map(move |stream| flow_of(first, stream)));
        let (card, streams) = (card.clone(), flows.map(headers).collect());
        Self {
            card,
            templates,
            streams,
            pool,
            stream: 0,
            template: 0,
            round: 0,
            sequence: 0,
            packets: 0,
            bytes: 0,
            pictures: 0,
        }
    }

    /// Whether every stream has just ended a picture.
    pub(crate) fn is_between_pictures(&self) -> bool {
        self.stream == 0 && (self.template == 0 || self.templates[self.template - 1].rtp.marker)
    }

    /// Fills `burst` to its capacity, while there are buffers. With `finishing`, it starts no new picture.
    pub(crate) fn fill(&mut self, burst: &mut Vec<Mbuf>, finishing: bool) {
        while burst.len() < burst.capacity()
            && !(finishing && self.is_between_pictures())
            && let Some(packet) = self.pool.allocate()
        {
            burst.push(self.make(packet));
        }
    }

    fn make(&mut self, mut packet: Mbuf) -> Mbuf {
        let (Template { rtp, header, data, picture }, halve) =
            (&self.templates[self.template], u8::from(self.card.interlaced));
        let picture = self.round * self.card.pictures.len() as u64 + picture;
        let rtp = RtpHeader {
            sequence: self.sequence,
            timestamp: (self.card.rate.ticks(picture) >> halve) as u32,
            ..*rtp
        };
        let header = match DraftHeader::parse(&header.to_bytes()) {
            Some(draft) => DraftHeader { picture: picture as u16, ..draft }.to_bytes(),
            None => PayloadHeader { frame: (picture >> halve) as u8, ..*header }.to_bytes(),
        };
        let mut at = RTP_OFFSET;
        for part in [&rtp.to_bytes()[..], &header, data] {
            packet.room()[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        let frame = self.streams[self.stream].write(packet.room(), at - RTP_OFFSET, Checksums::Software);
        packet.set_frame(frame);

        (self.packets, self.bytes) = (self.packets + 1, self.bytes + data.len() as u64);
        self.pictures += u64::from(rtp.marker);
        self.stream = (self.stream + 1) % self.streams.len();
        if self.stream == 0 {
            (self.sequence, self.template) =
                (self.sequence.wrapping_add(1), (self.template + 1) % self.templates.len());
            self.round += u64::from(self.template == 0);
        }
        packet
    }
}
