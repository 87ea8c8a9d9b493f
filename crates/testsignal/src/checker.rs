//! Compares streams that arrive in order with the test card.

use std::net::SocketAddrV4;
use std::time::Instant;

use dpdk::Mbuf;
use engine::{Assembler, Nanos};
use serde::Serialize;
use wire::{Rtp, Udp};

use crate::card::{TestCard, flow_of};
use crate::lag::Lag;

/// A packet that is up to this far behind its flow is repeated or late, and does not follow an outage.
const MAX_DISORDER: u16 = 1024;

/// What a checker has found in the packets that it was given.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Verdict {
    /// Packets received.
    pub packets: u64,
    /// Packets missing from the sequence numbers. A repeated or late packet also counts as one.
    pub packets_lost: u64,
    /// Pictures that were compared with the card byte for byte, and found the same.
    pub pictures_exact: u64,
    /// Pictures that were compared, and found incomplete or changed.
    pub pictures_wrong: u64,
}

impl Verdict {
    /// Whether some pictures came, and nothing was lost or changed.
    pub fn is_perfect(&self) -> bool {
        self.pictures_exact > 0 && self.pictures_wrong == 0 && self.packets_lost == 0
    }
}

#[derive(Default)]
struct CheckedStream {
    assembler: Assembler,
    next_sequence: Option<u16>,
    pictures_ended: u64,
    /// Which of the card's pictures came last.
    last: Option<usize>,
    lag: Lag,
}

pub(crate) struct Checker {
    card: TestCard,
    /// The first flow of each leg.
    legs: Vec<SocketAddrV4>,
    /// Each leg's streams in turn.
    streams: Vec<CheckedStream>,
    started: Instant,
    /// One picture in so many is compared.
    sample: u64,
    /// Holds the frame of a chain.
    joined: Vec<u8>,
    /// Opens the packets, if they are SRTP.
    pub(crate) srtp: Option<srtp::Receiver>,
    /// The frames of other flows, such as parity.
    pub(crate) other_packets: u64,
    pub(crate) verdict: Verdict,
}

impl Checker {
    pub(crate) fn new(card: &TestCard, legs: &[SocketAddrV4], streams: usize, sample: u64) -> Self {
        Self {
            card: card.clone(),
            legs: legs.to_vec(),
            streams: (0..legs.len() * streams).map(|_| CheckedStream::default()).collect(),
            started: Instant::now(),
            sample,
            joined: Vec::new(),
            srtp: None,
            other_packets: 0,
            verdict: Verdict::default(),
        }
    }

    /// The flows that have brought nothing, or clearly fewer pictures than another flow. Sequence numbers cannot
    /// show that a flow has stopped. The margin is for flows that are out of step when the checking ends.
    pub(crate) fn incomplete_flows(&self) -> usize {
        let most = self.streams.iter().map(|stream| stream.pictures_ended).max().unwrap_or(0);
        let least = most.saturating_sub(2 + most / 20);
        self.streams.iter().filter(|it| it.next_sequence.is_none() || it.pictures_ended < least).count()
    }

    /// The most by which any flow has fallen behind its timestamps.
    pub(crate) fn latency_growth(&self) -> Nanos {
        self.streams.iter().map(|stream| stream.lag.growth()).max().unwrap_or(0)
    }

    /// The index in `streams` of the flow to `destination`.
    fn find(&self, destination: SocketAddrV4) -> Option<usize> {
        let count = self.streams.len() / self.legs.len();
        self.legs.iter().enumerate().find_map(|(leg, &first)| {
            let stream = usize::from(destination.port().wrapping_sub(first.port()) / 2);
            (stream < count && flow_of(first, stream) == destination).then_some(leg * count + stream)
        })
    }

    /// Takes a packet that may be a chain. A payload that has a segment of its own is read where it is.
    pub(crate) fn take(&mut self, packet: &Mbuf) {
        if !packet.is_chained() {
            return self.take_frame(packet.frame(), None);
        }
        let (head, mut frame) = (packet.frame(), std::mem::take(&mut self.joined));
        frame.resize(packet.packet_len(), 0);
        frame[..head.len()].copy_from_slice(head);
        let payload = Udp::parse(&frame)
            .ok()
            .filter(|udp| udp.payload.start == head.len())
            .and_then(|udp| packet.segments().nth(1).filter(|segment| segment.len() == udp.payload.len()));
        if payload.is_none() {
            frame.clear();
            packet.segments().for_each(|segment| frame.extend_from_slice(segment));
        }
        self.take_frame(&frame, payload);
        self.joined = frame;
    }

    /// Frames of other flows are ignored. `payload` takes the place of the frame's own UDP payload.
    fn take_frame(&mut self, frame: &[u8], payload: Option<&[u8]>) {
        let Ok(udp) = Udp::parse(frame) else { return };
        let packet = payload.unwrap_or(&frame[udp.payload]);
        let Some((number, rtp)) = self.find(udp.destination).zip(Rtp::parse(packet).ok()) else {
            return self.other_packets += 1;
        };
        let stream = &mut self.streams[number];
        self.verdict.packets += 1;
        let sequence = rtp.header.sequence;
        let skipped = sequence.wrapping_sub(stream.next_sequence.unwrap_or(sequence));
        if skipped > u16::MAX - MAX_DISORDER {
            self.verdict.packets_lost += 1;
        } else {
            self.verdict.packets_lost += u64::from(skipped);
            stream.next_sequence = Some(sequence.wrapping_add(1));
        }
        if (stream.pictures_ended + number as u64).is_multiple_of(self.sample) {
            let opened = self.srtp.as_mut().map(|srtp| {
                // Any time will do that rises fast enough for each packet's rollover counter to be searched for.
                let (mut packet, time) = (packet.to_vec(), self.verdict.packets << 20);
                let length = srtp.open_repair(0, &mut packet, time).unwrap_or(0);
                packet.truncate(length);
                packet
            });
            let whole = stream.assembler.push(opened.as_deref().unwrap_or(packet));
            let found = whole.and_then(|whole| {
                self.card.pictures.iter().position(|(segment, _)| segment == whole.segment)
            });
            let due =
                stream.last.filter(|_| self.sample == 1).map(|last| (last + 1) % self.card.pictures.len());
            match found.filter(|&found| {
                due.is_none_or(|due| self.card.pictures[due].0 == self.card.pictures[found].0)
            }) {
                Some(_) => self.verdict.pictures_exact += 1,
                // The first may have been joined late.
                None => {
                    self.verdict.pictures_wrong += u64::from(rtp.header.marker && stream.pictures_ended > 0)
                }
            }
            stream.last = if rtp.header.marker { found } else { stream.last };
        }
        if rtp.header.marker {
            stream.pictures_ended += 1;
            stream.lag.note_picture(rtp.header.timestamp, self.started.elapsed().as_nanos() as Nanos);
        }
    }
}

#[cfg(test)]
mod tests {
    use engine::{Mode, Packer};
    use wire::{Mac, Route, RtpHeader};

    use super::*;

    #[test]
    fn a_changed_byte_a_lost_packet_and_a_repeated_picture_are_all_found() {
        let card = TestCard::new(include_bytes!("../../../testcard/180p.jxs"), "50".parse().unwrap(), false)
            .unwrap();
        let (flow, mac) = ("239.1.1.1:5004".parse().unwrap(), Mac::default());
        let route = Route {
            source_mac: mac,
            destination_mac: mac,
            source: flow,
            destination: flow,
            vlan: None,
            dscp: 0,
            ttl: 1,
        };
        let verdict = |order: [usize; 3], harm: fn(&mut Vec<Vec<u8>>)| {
            let (mut packer, mut frames) =
                (Packer::new(Mode::Slice, 1432, card.rate, false, RtpHeader::default()), Vec::new());
            for (segment, layout) in order.map(|picture| &card.pictures[picture]) {
                packer.pack(segment, layout, |_, packet| frames.push(route.frame(packet)));
            }
            harm(&mut frames);
            let mut checker = Checker::new(&card, &[flow], 1, 1);
            frames.iter().for_each(|frame| checker.take_frame(frame, None));
            (checker.verdict.pictures_exact, checker.verdict.pictures_wrong, checker.verdict.packets_lost)
        };
        assert_eq!(verdict([0, 1, 2], |_| {}), (3, 0, 0));
        assert_eq!(verdict([0, 1, 2], |frames| frames[30][200] ^= 1), (2, 1, 0));
        assert_eq!(verdict([0, 1, 2], |frames| drop(frames.remove(30))), (2, 1, 1));
        assert_eq!(verdict([0, 1, 2], |frames| frames.insert(30, frames[29].clone())), (2, 1, 1));
        assert_eq!(verdict([0, 1, 2], |frames| frames.swap(30, 31)), (2, 1, 2));
        assert_eq!(verdict([0, 1, 1], |_| {}), (2, 1, 0));
    }
}
